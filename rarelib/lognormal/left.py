"""The left tail by sequential truncation: estimators (1) and (2) of Botev, Salomone and Mackinlay (2019).

With Y = ν + LZ, the first j terms sum to at most γ exactly when Zⱼ ≤ αⱼ(Z₁, …, Zⱼ₋₁). Drawing each Zⱼ from
N(μⱼ, 1) below αⱼ puts every draw in the event, with the log-weight ψ = ‖μ‖²/2 − μᵀZ + Σⱼ ln Φ(αⱼ − μⱼ).
"""

import math
from functools import partial

import numpy as np

from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.core.sampling import sample
from rarelib.lognormal.left_tilt import paper_tilt
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import Factor, offset
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp, log
from rarelib.numerics.truncated import draw_below


def sequential(terms: Terms, gamma: float, run: Run) -> Estimate:
    """Estimate P(S ≤ gamma) by (1), with no tilt.

    A term i with Σᵢᵢ < Σᵢⱼ for every other j goes first. The relative error then vanishes as gamma falls.
    """
    leaders = np.flatnonzero((terms.cov > np.diag(terms.cov)[:, None]).sum(axis=1) == terms.dim - 1)
    if leaders.size:
        terms = terms.reordered(np.argsort(np.arange(terms.dim) != leaders[0], kind="stable"))
    return sample(partial(_log_weights, terms, gamma, np.zeros(terms.dim)), terms.dim, run)


def tilted(terms: Terms, gamma: float, run: Run) -> Estimate:
    """Estimate P(S ≤ gamma) by (2), with the tilt of program (3)."""
    return sample(partial(_log_weights, terms, gamma, paper_tilt(terms, gamma)), terms.dim, run)


def propose(terms: Terms, gamma: float, tilt: np.ndarray, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Return draws of Z inside the event, as a (d, size) array, and their log-weights ψ."""
    z, psi = draws.uniform(), np.zeros(draws.size)
    _truncate_in_turn(terms.factor, terms.mean - math.log(gamma), tilt, z, psi)
    return z, psi


def _log_weights(terms: Terms, gamma: float, tilt: np.ndarray, draws: Draws) -> np.ndarray:
    return propose(terms, gamma, tilt, draws)[1]


@compiled
def _truncate_in_turn(
    factor: Factor, centre: np.ndarray, tilt: np.ndarray, z: np.ndarray, psi: np.ndarray
) -> None:
    """Turn the uniform numbers in `z` into draws, and add their log-weights to `psi`. Here γ is 1."""
    d, m = z.shape
    log_room = np.zeros(m)  # ln(1 − the sum so far)
    running, upper, drawn, log_p = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    for j in range(d):
        nu, mu, scale, row = centre[j], tilt[j], factor.lower[j, j], z[j]
        offset(factor, j, z, running, upper)
        inverse = 1.0 / scale
        for i in range(m):
            upper[i] = (log_room[i] - nu - upper[i]) * inverse - mu
        draw_below(upper, row, drawn, log_p)
        for i in range(m):
            row[i] = drawn[i] + mu
            psi[i] += log_p[i] - mu * (drawn[i] + 0.5 * mu)
        if j == d - 1:
            break
        for i in range(m):  # the share of the room that term j leaves, which rounding must not make 0
            left = 1.0 - exp(max(scale * (drawn[i] - upper[i]), -50.0))
            upper[i] = left if left > 1e-16 else 1e-16
        for i in range(m):
            log_room[i] += log(upper[i])
