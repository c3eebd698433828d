"""Bounds on a walk's tail from the step law's own sf. They share nothing with its table or its convolution.

The sum of m steps passes b if every step passes some minimum q, and one of them jumps past b − (m − 1)q. It cannot
pass b unless some step passes b / m. For a random count, one jump and one value of b / m serve all the cases.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from rarelib.core.estimate import Estimate
from rarelib.numerics.search import bisect
from rarelib.solver.walks.count import Cases
from rarelib.solver.walks.discrete import log_total
from rarelib.walk.step import Step, quiet

_LOG_FARTHEST = 690.0  # the logarithm of a distance that is near the largest float
_THINNEST = 1e-3  # a real part of a law has at least this share of its mass per unit of log-distance


def log_bounds(
    estimate: Estimate, step: Step, cases: Cases, log_known: float = -math.inf, upper: bool = True
) -> tuple[float, float] | None:
    """Return log-bounds on P(S > x), or on P(S ≤ x). A bound that the estimate breaks is dropped if the sf errs."""
    if not step.has_tails:
        return None
    m, b, log_p = cases
    most, low, high = m.max(initial=1), -math.inf, 0.0

    def total(log_given_count: np.ndarray) -> float:
        return log_total(np.append(log_p + log_given_count, log_known))

    with quiet():
        # We try two minima: the end of the support, and a quantile that all the steps pass with a fair chance.
        minima = np.array([q for q in (step.lower, float(step.ppf(1 / (most + 1)))) if math.isfinite(q)])
        jumps = [np.max(b - (m - 1) * q, initial=q) for q in minima]
        at_least, at_most = step.tail_bounds(np.r_[minima, jumps, np.min(b / m, initial=np.inf)])
        if upper and most > 1:  # For one step this bound is the sf itself, which may be slightly off.
            high = total(_log_not(special.xlog1py(m, -at_most[-1])))
        for q, jump, past_q, past_jump in zip(minima, jumps, *at_least[:-1].reshape(2, -1), strict=True):
            each = past_q if q > step.lower else 1.0
            log_all, log_no_jump = m * np.log(each), special.xlog1py(m, -np.fmin(past_jump / each, 1))
            log_fails = np.logaddexp(_log_not(log_all), log_all + log_no_jump)
            bound = total(log_all + _log_not(log_no_jump) if upper else log_fails)
            broken = (bound - estimate.log_value) * (1 if upper else -1) > estimate.rel_error
            if not broken or has_mass_beyond(jump, lambda y: step.tail_bounds(y)[0], step.law.pdf):
                low, high = (max(low, bound), high) if upper else (low, min(high, bound))
    return low, high


def _log_not(log_p: np.ndarray) -> np.ndarray:
    return np.log(-np.expm1(log_p))


def has_mass_beyond(y: float, tail: Callable[[float], float], density: Callable[[float], float]) -> bool:
    """Return whether a density bears out what a tail claims at y. An sf that is a quadrature can be anything far out.

    Bisection finds where the tail has halved. A real part of the law has density there, and an error has none.
    """
    mass = tail(y)
    _, log_distance = bisect(lambda t: tail(y + math.exp(t)) > mass / 2, -_LOG_FARTHEST, _LOG_FARTHEST, 60)
    return bool(density(y + math.exp(log_distance)) * math.exp(log_distance) > _THINNEST * mass)
