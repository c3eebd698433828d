"""The density of the sum by conditional Monte Carlo, the rival of estimator (4)."""

import math
from functools import partial

import numpy as np
from scipy import linalg

from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.core.sampling import sample
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_SQRT_2PI, exp, log, log_sum_exp


def conditional(terms: Terms, gamma: float, run: Run) -> Estimate:
    """Estimate the density at gamma by conditional Monte Carlo, as in Asmussen (2018).

    Each draw averages, over i, the density of term i given the others, at the value that makes the sum gamma.
    Its weights look tame even where a tail needs the other terms to move too.
    """
    inverse = linalg.solve_triangular(terms.factor.lower, np.eye(terms.dim), lower=True)
    precision = np.linalg.norm(inverse, axis=0)
    return sample(partial(_conditional, terms, math.log(gamma), inverse.T, precision), terms.dim, run)


def _conditional(
    terms: Terms, level: float, inverse: np.ndarray, precision: np.ndarray, draws: Draws
) -> np.ndarray:
    z = draws.normal()
    residual = inverse @ z  # Σ⁻¹(Y − ν)
    y = correlate(terms.factor, terms.mean - level, z)
    _log_densities(precision, residual, y)
    return log_sum_exp(y) - (level + math.log(terms.dim) + LOG_SQRT_2PI)


@compiled
def _log_densities(precision: np.ndarray, residual: np.ndarray, y: np.ndarray) -> None:
    """Overwrite each Yⱼ with ln(√(2π) × the density of term j, given the others, at 1 − their sum).

    Given the others, Yⱼ has the standard deviation 1/precision[j], and lies residual[j]/precision[j]² above
    its mean. The others are summed from both ends, since taking a large term off the total loses digits.
    """
    d, m = y.shape
    x, after = np.empty((d, m)), np.zeros((d, m))
    room, log_gap = np.ones(m), np.empty(m)
    for j in range(d):
        for i in range(m):
            x[j, i] = exp(y[j, i])
    for j in range(d - 1, 0, -1):
        later, term, total = after[j], x[j], after[j - 1]
        for i in range(m):
            total[i] = later[i] + term[i]
    for j in range(d):
        p, inverse, log_p = precision[j], 1.0 / precision[j], math.log(precision[j])
        for i in range(m):
            log_gap[i] = log(room[i] - after[j, i])
            room[i] -= x[j, i]
        for i in range(m):
            standard = (log_gap[i] - y[j, i]) * p + residual[j, i] * inverse
            value = log_p - log_gap[i] - 0.5 * standard * standard
            y[j, i] = value if log_gap[i] > -math.inf else -math.inf
