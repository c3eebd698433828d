"""Bounds on P(S > b) from the step law's own sf. They share nothing with its table or its convolution."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from rarelib.core.estimate import Estimate
from rarelib.solver.safeguards import guarded
from rarelib.solver.walks.count import Count
from rarelib.walk.step import Step, quiet

_WIDEST = 690.0  # the logarithm of a distance, near the largest float
# A real part of a law has this share of its mass per unit of log-distance, or more, at its middle.
_THINNEST = 1e-3


def checked(estimate: Estimate, step: Step, m: int, b: float) -> Estimate:
    """Doubt an estimate that breaks a bound, unless the sf behind that bound is at fault.

    The sum passes b if every step passes some q, and one of them passes b − (m − 1)q. It cannot unless one passes
    b / m. We try the end of the support for q, and the quantile that leaves a fair chance for all m steps.
    """
    if not step.has_tails:
        return estimate
    with quiet():
        floors = np.array([step.lower, float(step.ppf(1 / (m + 1)))])
        floors = floors[np.isfinite(floors)]
        jumps = np.maximum(b - (m - 1) * floors, floors)
        least, most = step.tail_bounds(np.r_[floors, jumps, b / m])
        above, beyond = least[:-1].reshape(2, -1)
        above[floors == step.lower] = 1.0
        lowers = m * np.log(above) + np.log(-np.expm1(m * np.log1p(-np.minimum(beyond / above, 1))))
        upper = float(np.log(-np.expm1(m * np.log1p(-most[-1]))))
        for i in np.flatnonzero(lowers > estimate.log_value + estimate.rel_error):
            if not has_mass_beyond(jumps[i], lambda y: step.tail_bounds(np.array([y]))[0][0], step.law.pdf):
                lowers[i] = -math.inf
    return guarded(estimate, log_bounds=(float(np.fmax.reduce(lowers, initial=-np.inf)), upper))


def checked_by_largest(estimate: Estimate, step: Step, count: Count, x: float, upper: bool) -> Estimate:
    """Check a tail for a random count. Steps that are never negative pass x if the largest of them does."""
    b = (x - step.loc) / step.scale

    def tail(y: float) -> float:
        return float(step.tail_bounds(np.array([y]))[0][0])

    if x < 0 or step.loc + step.scale * step.lower < 0 or not step.has_tails:
        return estimate
    with quiet():
        log_none = special.xlog1py(count.m, -tail(b))
        if upper:
            bounds = float(special.logsumexp(count.log_p + np.log(-np.expm1(log_none)))), 0.0
        else:
            bounds = -math.inf, float(special.logsumexp(count.log_p + log_none))
        judged = guarded(estimate, log_bounds=bounds)
        if judged.doubts == estimate.doubts or has_mass_beyond(b, tail, step.law.pdf):
            return judged
    return estimate


def has_mass_beyond(y: float, tail: Callable[[float], float], density: Callable[[float], float]) -> bool:
    """Return whether a density bears out what a tail claims at y. An sf that is a quadrature can be anything far out.

    Bisection finds where the tail has halved. A real part of the law has density there, and an error has none.
    """
    mass, low, high = tail(y), -_WIDEST, _WIDEST
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if tail(y + math.exp(middle)) > mass / 2 else (low, middle)
    return bool(density(y + math.exp(high)) * math.exp(high) > _THINNEST * mass)
