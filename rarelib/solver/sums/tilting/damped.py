"""The left tail through the damped law π(y) ∝ f(y) exp(−λS), under which S is typically at the threshold.

The damping is a product over terms, so `skewed` can draw from it closely. The common shift of all terms is then
integrated exactly. The threshold is 1 throughout.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import linalg

from rarelib.core.draws import Draws, to_normal
from rarelib.core.sampling import Stratum
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import factorise
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_SQRT_2PI, exp, log, log_sum_exp
from rarelib.solver.probes import Layout
from rarelib.solver.sums.lines.crossing import integrate_shift
from rarelib.solver.sums.tilting.skewed import Skewed, draw, skewed

_WIDTH = 8.0  # standard deviations of a density that are integrated, where it has fallen to 1e-14
_STEP, _STEP_IN_B = 0.7, 0.3  # trapezoid steps, in the peak's width and in b, that leave an error below 1e-13
_OMEGA_STEPS = 6  # of Newton's method, which is then at rounding for any argument
_VANISHED = -100.0  # smaller logarithms are cut off, since subnormal numbers are slow


def damped_stratum(terms: Terms, rates: np.ndarray, quantity: str) -> tuple[Stratum, Layout]:
    """Return the estimator of "cdf", "pdf" or "put" that draws from the damped law, and about how it makes Y."""
    order = np.argsort(-np.round(np.log(rates + 1e-300), 3), kind="stable")
    terms, rates = terms.reordered(order), rates[order]
    lower = terms.factor.lower
    precision_root = np.linalg.cholesky(np.eye(terms.dim) + (lower.T * rates) @ lower)
    root = linalg.solve_triangular(precision_root, lower.T, lower=True)
    factor = factorise(root.T @ root)
    log_constant = -rates @ terms.cov @ rates / 2 - np.log(np.diag(lower)).sum()
    proposal = skewed(
        terms.mean - terms.cov @ rates, factor, -rates, rates, -rates.sum(), float(log_constant)
    )
    common = linalg.cho_solve((lower, True), np.ones(terms.dim))
    b = math.sqrt(common.sum())
    stratum = Stratum(
        partial(_log_weights, proposal, common / b, b, quantity), terms.dim + (quantity == "put")
    )
    return stratum, Layout(proposal.centre, factor.lower)


def _log_weights(proposal: Skewed, common: np.ndarray, b: float, quantity: str, draws: Draws) -> np.ndarray:
    """`common` is Σ⁻¹1 / b, which reads off the common shift, and b is √(1ᵀΣ⁻¹1)."""
    u, damping = draws.uniform(), proposal.bends.sum()
    y, log_ratio = draw(proposal, to_normal(u[-len(common) :]))
    shift = common @ y - damping / b
    y += proposal.centre[:, None]
    log_total = log_sum_exp(y)
    unshifted = log_total - shift / b
    # f/q exp(−λS) estimates the mean of the damping. Swap its mean along this line for the quantity's.
    exact = integrate_shift(unshifted, b, quantity, u[0])
    return (
        log_ratio - damping * np.exp(log_total) + exact - _log_mean_damping(unshifted + math.log(damping), b)
    )


@compiled
def _wright_omega(x: float) -> float:
    """Solve w + ln w = x."""
    u = x if x < 1.0 else math.log(x)
    for _ in range(_OMEGA_STEPS):
        w = exp(u)
        u -= (w + u - x) / (w + 1.0)
    return max(exp(u), 1e-300)


@compiled
def _log_mean_damping(log_force: np.ndarray, b: float) -> np.ndarray:
    """Return ln E exp(−exp(log_force + Z/b)), by the trapezoid rule about each integrand's mode."""
    omega, total = np.empty(log_force.size), np.zeros(log_force.size)
    largest = 0.0
    for i in range(omega.size):
        omega[i] = _wright_omega(log_force[i] - 2.0 * math.log(b))
        largest = max(largest, omega[i])
    step = min(_STEP / math.sqrt(1.0 + largest), _STEP_IN_B * b)
    for node in range(-int(_WIDTH / step), int(_WIDTH / step) + 1):
        x = node * step
        prior, bend = -0.5 * x * x, b * b * (math.expm1(min(x / b, -3 * _VANISHED)) - x / b)
        for i in range(omega.size):
            total[i] += exp(max(prior - omega[i] * bend, _VANISHED))
    for i in range(omega.size):
        total[i] = log(total[i] * step) - LOG_SQRT_2PI - b * b * omega[i] * (1.0 + 0.5 * omega[i])
    return total
