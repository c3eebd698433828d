"""Estimate the left tail by drawing from the damped density f(y) exp(−λS), under which S is near the threshold.

The damping is a product over the terms, so `skewed` can draw from that density closely. Each draw then stands for its
whole line along the common shift, on which we integrate exactly. The threshold is 1 throughout.
"""

import math
from functools import partial

import numpy as np
from scipy import linalg, special

from rarelib.core.draws import Draws, to_normal
from rarelib.core.sampling import Stratum
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import as_factor
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_HUGE, LOG_SQRT_2PI, LOG_TINY, exp, log, log_sum_exp
from rarelib.solver.probes import Layout
from rarelib.solver.sums.lines.crossing import integrate_shift
from rarelib.solver.sums.tilting.skewed import NONE_GIVEN, Skewed, draw, skewed

_SPAN = 8.0  # standard deviations of a density that are integrated; it has fallen to 1e-14 there
_STEP = 0.7  # of the trapezoid rule, in widths of the integrand's peak, which leaves an error below 1e-13
_STEP_IN_B = 0.3  # the step is also at most this times b, since the damping falls off over that distance


def damped_stratum(terms: Terms, rates: np.ndarray, quantity: str) -> tuple[Stratum, Layout]:
    """Return the stratum for a "cdf", "pdf" or "put", and its layout. The `rates` come from `damping_rates`."""
    order = np.argsort(-np.round(np.log(rates + 1e-300), 3), kind="stable")
    terms, rates = terms.reordered(order), rates[order]
    lower = terms.factor.lower
    precision_root = np.linalg.cholesky(np.eye(terms.dim) + (lower.T * rates) @ lower)
    root = linalg.solve_triangular(precision_root, lower.T, lower=True)
    factor = as_factor(np.linalg.cholesky(root.T @ root))
    log_constant = -rates @ terms.cov @ rates / 2 - np.log(np.diag(lower)).sum()
    centre = terms.mean - terms.cov @ rates
    proposal = skewed(centre, factor, -rates, rates, -rates.sum(), float(log_constant))
    common = linalg.solve_triangular(lower.T, terms.common)
    b = math.sqrt(common.sum())
    kernel = partial(_log_weights, proposal, common / b, b, quantity)
    return Stratum(kernel, terms.dim + (quantity == "put")), Layout(proposal.centre, factor.lower)


def _log_weights(proposal: Skewed, common: np.ndarray, b: float, quantity: str, draws: Draws) -> np.ndarray:
    """Weigh a block of draws. The common shift has the standard deviation 1/b, and `common` @ Y is its normal score."""
    u, damping = draws.uniform(), proposal.bends.sum()
    y, log_ratio = draw(proposal, to_normal(u[-len(common) :]), *NONE_GIVEN)
    shift = common @ y - damping / b
    y += proposal.centre[:, None]
    log_total = log_sum_exp(y)
    unshifted = log_total - shift / b
    log_damped = log_ratio - damping * np.exp(log_total)  # the draw's weight under the damped density
    # We multiply by the quantity on the draw's line, and divide by the mean of the damping on that line.
    exact = integrate_shift(unshifted, b, quantity, u[0])
    omega = special.wrightomega(unshifted + math.log(damping) - 2 * math.log(b))
    return log_damped + exact - _log_mean_damping(omega, b)


@compiled
def _log_mean_damping(omega: np.ndarray, b: float) -> np.ndarray:
    """Return ln E exp(−c exp(Z/b)) for c = b²ω exp(ω), by the trapezoid rule about the integrand's mode at −bω."""
    total = np.zeros(omega.size)
    step = min(_STEP / math.sqrt(1.0 + omega.max()), _STEP_IN_B * b)
    for node in range(-int(_SPAN / step), int(_SPAN / step) + 1):
        x = node * step
        prior, bend = -0.5 * x * x, b * b * (math.expm1(min(x / b, LOG_HUGE)) - x / b)
        for i in range(omega.size):
            total[i] += exp(max(prior - omega[i] * bend, LOG_TINY))
    for i in range(omega.size):
        total[i] = log(total[i] * step) - LOG_SQRT_2PI - b * b * omega[i] * (1.0 + 0.5 * omega[i])
    return total
