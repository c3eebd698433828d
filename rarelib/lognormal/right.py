"""The right tail by shifting the mean: once, or once for each term that may be the largest.

Botev, Salomone and Mackinlay, "Accurate computation of the distribution of sums of dependent
log-normals", section 3.3.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import linalg, special

from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate, annotate, doubt, format_percent
from rarelib.core.run import Run
from rarelib.core.sampling import Stratum, sample, sample_strata
from rarelib.lognormal.asymptotics import exchangeable, term_shares
from rarelib.lognormal.right_tilt import for_each_term, nearest_points, tilts
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp

ANY = -1  # in place of the index of the term that must be largest
_SCOUTS = 8192  # draws sent to the places that an estimator's own draws did not reach


def tilted(terms: Terms, gamma: float, run: Run) -> Estimate:
    """Estimate P(S > γ) as Σ_k P(S > γ, X_k is largest), each part with its own shift: (12) to (14)."""
    level = math.log(gamma)
    best, other = (_whitened(terms, shifts) for shifts in tilts(terms, level))
    shares = term_shares(terms, level)
    strata = [
        Stratum(partial(_log_weights, terms, level, k, best[k], None), terms.dim, shares[k])
        for k in range(terms.dim)
    ]
    return _scout(sample_strata(strata, run), terms, level, best, other, run)


def single_shift(terms: Terms, gamma: float, run: Run) -> Estimate:
    """Estimate P(S > γ) with the mean moved to the most likely point of the event: (11)."""
    level, d = math.log(gamma), terms.dim
    shifts, squares = nearest_points(terms, level)
    best = _whitened(terms, shifts[[np.argmax(squares < squares.min() + 1e-6)]])[0]
    estimate = sample(partial(_log_weights, terms, level, ANY, best, None), d, run)
    if exchangeable(terms):
        shifts = for_each_term(shifts[0])
    return _scout(estimate, terms, level, np.tile(best, (d, 1)), _whitened(terms, shifts[:d]), run)


def _whitened(terms: Terms, shifts: np.ndarray) -> np.ndarray:
    """Turn rows of shifts of Y into shifts of Z."""
    return np.ascontiguousarray(linalg.solve_triangular(terms.factor.lower, shifts.T, lower=True).T)


def _log_weights(
    terms: Terms,
    level: float,
    k: int,
    shift: np.ndarray,
    fence: tuple[np.ndarray, float] | None,
    draws: Draws,
) -> np.ndarray:
    """Weigh draws of Z + shift. A `fence` (a, b) keeps only those with aᵀZ > b."""
    z = draws.normal()
    log_weights = -(shift @ z) - shift @ shift / 2
    if fence is not None:
        log_weights[fence[0] @ z <= fence[1]] = -np.inf
    y = correlate(terms.factor, terms.mean - level + terms.factor.lower @ shift, z)
    total, top = sum_and_top(y)
    return np.where((total > 1) & (k == ANY or y[k] == top), log_weights, -np.inf)


@compiled
def sum_and_top(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Σ exp(y) and max y down each column. With y = ln(X/γ), the first is S/γ."""
    total, top = np.zeros(y.shape[1]), np.full(y.shape[1], -math.inf)
    for j in range(y.shape[0]):
        for i in range(total.size):
            total[i] += exp(y[j, i])
            top[i] = y[j, i] if y[j, i] > top[i] else top[i]
    return total, top


def _scout(
    estimate: Estimate, terms: Terms, level: float, used: np.ndarray, other: np.ndarray, run: Run
) -> Estimate:
    """Doubt an estimate if another way for the event to happen lay out of reach of its draws, and matters.

    No statistic of the weights can show that. So a small separate sample, about each term's `other` shift,
    measures the probability that lies further from the `used` shift than one draw in n goes.
    """
    reach = -special.ndtri(1 / estimate.n)
    distances, costs = np.linalg.norm(other - used, axis=1), np.sum(other**2, axis=1) / 2
    relevant = -costs > estimate.log_value + math.log(estimate.rel_error) - 15 if estimate.reliable else False
    strata = []
    for k in np.flatnonzero(relevant & (distances > max(reach - 2, 1))).tolist():
        fence = ((other[k] - used[k]) / distances[k], reach - distances[k])
        share = math.exp(max(costs.min() - costs[k], -3))
        strata.append(Stratum(partial(_log_weights, terms, level, k, other[k], fence), terms.dim, share))
    if not strata:
        return annotate(estimate, unseen_share=0.0)
    missed = sample_strata(strata, run.child(1, n=_SCOUTS, rtol=None, sobol=False))
    return check_unseen(estimate, missed.log_value)


def check_unseen(estimate: Estimate, log_unseen: float) -> Estimate:
    """Doubt an estimate whose draws cannot have seen a part of the event that rivals its standard error."""
    share = float(special.expit(log_unseen - estimate.log_value))
    estimate = annotate(estimate, unseen_share=share)
    if share <= min(estimate.rel_error / 2, 0.05):
        return estimate
    reason = f"Its draws never reached a part of the event that holds {format_percent(share)} of it or so."
    return doubt(estimate, f"{reason} Use method='auto'.")
