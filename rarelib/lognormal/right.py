"""The right tail by shifting the mean: once, or once for each term that may be the largest.

Botev, Salomone and Mackinlay, "Accurate computation of the distribution of sums of dependent
log-normals", section 3.3.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rarelib.core.draws import Draws
from rarelib.core.sampling import Stratum
from rarelib.lognormal.asymptotics import term_shares
from rarelib.lognormal.right_tilt import nearest_points, tilts
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp

ANY = -1  # in place of the index of the term that must be largest


class Estimator(NamedTuple):
    """An estimator of P(S > γ), which is the sum of its strata's mean weights.

    `log_weights` takes points y = ln(X/γ) of the event, a column each. For each it returns the logarithm of the
    weight that a draw there gets, divided by its stratum's share of the draws.
    """

    strata: list[Stratum]
    log_weights: Callable[[np.ndarray], np.ndarray]


def tilted(terms: Terms, gamma: float) -> Estimator:
    """Estimate P(S > γ) as Σ_k P(S > γ, X_k is largest), each part with its own shift: (12) to (14)."""
    level = math.log(gamma)
    shifts, shares = _whitened(terms, tilts(terms, level)[0]), term_shares(terms, level)
    kernel = partial(_kernel, terms, level)
    strata = [Stratum(partial(kernel, k, shifts[k]), terms.dim, shares[k]) for k in range(terms.dim)]

    def log_weights(y: np.ndarray) -> np.ndarray:
        largest = y.argmax(axis=0)
        return _log_ratios(terms, level, shifts[largest], y) - np.log(shares[largest])

    return Estimator(strata, log_weights)


def single_shift(terms: Terms, gamma: float) -> Estimator:
    """Estimate P(S > γ) with the mean moved to the most likely point of the event: (11)."""
    level = math.log(gamma)
    shifts, squares = nearest_points(terms, level)
    shift = _whitened(terms, shifts[[np.argmax(squares < squares.min() + 1e-6)]])
    stratum = Stratum(partial(_kernel, terms, level, ANY, shift[0]), terms.dim)
    return Estimator([stratum], partial(_log_ratios, terms, level, shift))


def _whitened(terms: Terms, shifts: np.ndarray) -> np.ndarray:
    """Turn rows of shifts of Y into shifts of Z."""
    return np.ascontiguousarray(linalg.solve_triangular(terms.factor.lower, shifts.T, lower=True).T)


def _kernel(terms: Terms, level: float, k: int, shift: np.ndarray, draws: Draws) -> np.ndarray:
    """Weigh the draws of Z + shift in which the sum exceeds γ and term k is the largest."""
    z = draws.normal()
    log_weights = -(shift @ z) - shift @ shift / 2
    y = correlate(terms.factor, terms.mean - level + terms.factor.lower @ shift, z)
    total, top = sum_and_top(y)
    return np.where((total > 1) & (k == ANY or y[k] == top), log_weights, -np.inf)


def _log_ratios(terms: Terms, level: float, shifts: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the log-likelihood ratio at each column of y, under the shift of Z in the same row of `shifts`."""
    z = _whitened(terms, y.T + level - terms.mean)
    return np.sum(shifts * (shifts / 2 - z), axis=1)


@compiled
def sum_and_top(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Σ exp(y) and max y down each column. With y = ln(X/γ), the first is S/γ."""
    total, top = np.zeros(y.shape[1]), np.full(y.shape[1], -math.inf)
    for j in range(y.shape[0]):
        for i in range(total.size):
            total[i] += exp(y[j, i])
            top[i] = y[j, i] if y[j, i] > top[i] else top[i]
    return total, top
