"""The left tail by one shift of the mean: equation (65) of Gulisashvili and Tankov (2016)."""

import math
from functools import partial

import numpy as np
from scipy import linalg

from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.core.sampling import sample
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import Factor, correlate
from rarelib.numerics.special import log_sum_exp


def gulisashvili_tankov(terms: Terms, gamma: float, run: Run) -> Estimate:
    """Estimate P(S ≤ gamma), with the mean of each Yᵢ that matters moved to ln(gamma wᵢ).

    The weights w are those of least variance. Terms with wᵢ = 0 follow the others by their correlation.
    """
    weights = least_variance_weights(terms)
    support, centre = np.flatnonzero(weights), terms.mean - math.log(gamma)
    gaps = np.log(weights[support]) - centre[support]
    multipliers = np.linalg.solve(terms.cov[np.ix_(support, support)], gaps)
    shift = multipliers @ terms.factor.lower[support]
    kernel = partial(_log_weights, terms.factor, centre + terms.factor.lower @ shift, shift)
    return sample(kernel, terms.dim, run)


def least_variance_weights(terms: Terms) -> np.ndarray:
    """Minimise wᵀΣw on the simplex. Up to scale, w is the u ≥ 0 that minimises ‖Lᵀu − L⁻¹1‖."""
    lower, target = terms.factor.lower, terms.common
    u = linalg.solve_triangular(lower.T, target)
    if u.min() < -1e-10 * u.max():
        from scipy.optimize import nnls

        u = nnls(lower.T, target, maxiter=100 * terms.dim)[0]
    u[u < 1e-10 * u.max()] = 0.0  # rounding must not decide the support
    return u / u.sum()


def _log_weights(factor: Factor, centre: np.ndarray, shift: np.ndarray, draws: Draws) -> np.ndarray:
    z = draws.normal()
    log_ratio = -(shift @ z) - shift @ shift / 2
    return np.where(log_sum_exp(correlate(factor, centre, z)) <= 0.0, log_ratio, -np.inf)
