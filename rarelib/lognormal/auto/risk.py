"""Quantiles and expected shortfall of a log-normal sum, from `auto`'s probabilities."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import Run
from rarelib.lognormal.auto.portfolio import auto
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
from rarelib.numerics.special import log_sum_exp

_ROUGH = {"n": 2**14, "rtol": 0.02}  # the budget and precision of a step in the search
_LINEAR = 0.02  # a probability with this relative error moves the quantile in proportion


def quantile(terms: Terms, p: float, run: Run, tail: str) -> Estimate:
    """Estimate the x at which the "cdf" or the "sf" equals p.

    The probit of the probability is nearly straight in ln x. A rough search comes close, and Newton's step
    from a fresh, precise probability ends it. The error is the probability's, over the slope.
    """
    if p > 0.5:
        p, tail = 1 - p, "sf" if tail == "cdf" else "cdf"
    sign = 1.0 if tail == "cdf" else -1.0
    if p == 0:
        return Estimate(-sign * math.inf)
    target = sign * float(special.ndtri(p))
    level = _search(terms, target, tail, run.child(0, **_ROUGH))
    for attempt in range(1, 6):
        shifted = replace(terms, mean=terms.mean - level)
        density = auto(shifted, 1.0, run.child(attempt, 0, n=2**18, rtol=0.02), "pdf")
        slope = math.exp(np.clip(density.log_value - math.log(p), -50, 50))
        rtol = run.rtol and min(0.9 * run.rtol * slope, _LINEAR)
        probability = auto(shifted, 1.0, run.child(attempt, 1, rtol=rtol), tail)
        if not (-math.inf < probability.log_value < 0 and math.isfinite(density.log_value)):
            return doubt(Estimate(level, math.inf), "The search for the quantile lost the event. Raise n.")
        score = sign * float(special.ndtri_exp(probability.log_value))
        step = (target - score) * math.exp(-(score**2) / 2 - density.log_value) / math.sqrt(2 * math.pi)
        noise = probability.rel_error * math.exp(probability.log_value - density.log_value)
        # The step is uncertain by its slope's error, and by the curvature that it ignores.
        slip = abs(step) * math.hypot(density.rel_error, (probability.log_value - math.log(p)) / 2)
        level += step
        if slip <= max(noise / 2, (run.rtol or 0) / 4, rounding_error(level)):
            break
    estimate = replace(
        probability, log_value=level, rel_error=max(math.hypot(noise, slip), rounding_error(level))
    )
    if slip > noise and not density.reliable:
        estimate = doubt(estimate, density.doubts)
    return _stopped(estimate, run)


def _search(terms: Terms, target: float, tail: str, run: Run) -> float:
    """Return a ln x whose probit is near the target: bracket it from a log-normal fit, then close in."""
    from scipy import optimize

    sign = 1.0 if tail == "cdf" else -1.0

    @cache
    def miss(level: float) -> float:
        """Return the probit less the target, or 0 when that is close enough. Every call has the same points."""
        estimate = auto(replace(terms, mean=terms.mean - level), 1.0, run.child(1), tail)
        gap = sign * float(special.ndtri_exp(np.clip(estimate.log_value, -1e12, -1e-300))) - target
        return 0.0 if abs(gap) * (1 + abs(target)) < max(0.05, 2 * min(estimate.rel_error, 0.3)) else gap

    z = run.generator(0).standard_normal((terms.dim, 512))
    log_sums = log_sum_exp(correlate(terms.factor, terms.mean, z))
    low, median, high = np.quantile(log_sums, special.ndtr([-1, 0, 1])).tolist()
    spread = max(high - median if target > 0 else median - low, 1e-300)
    # The sum exceeds each term, so its quantile does too.
    level = max(median + spread * target, float(np.max(terms.mean + terms.sd * target)))
    for doubling in range(60):
        beyond = level - miss(level) * spread * 2**doubling
        if miss(level) * miss(beyond) <= 0:
            return float(optimize.brentq(miss, level, beyond, xtol=1e-6 * spread, maxiter=40, disp=False))
        level = beyond
    return level


def expected_shortfall(terms: Terms, p: float, run: Run) -> Estimate:
    """Estimate E[S | S > q], where P(S > q) = p, as q + E(S − q)⁺ / p.

    That expression is least at the true q (Rockafellar and Uryasev, 2000), so the error of q counts only squared.
    """
    if p == 1:
        return Estimate(float(special.logsumexp(terms.mean + terms.sd**2 / 2)))
    q = quantile(terms, p, run.child(0), "sf")
    if not math.isfinite(q.rel_error):
        return q
    scaled = replace(terms, mean=terms.mean - q.log_value)
    rough = auto(scaled, 1.0, run.child(1, **_ROUGH), "call")
    share = max(float(special.expit(rough.log_value - math.log(p))), 1e-9)  # of the excess in the result
    call = auto(scaled, 1.0, run.child(2, rtol=run.rtol and min(0.9 * run.rtol / share, _LINEAR)), "call")
    log_excess = call.log_value - math.log(p)
    log_value = q.log_value + float(np.logaddexp(0, log_excess))
    rel_error = math.hypot(share * call.rel_error, q.rel_error**2 / share, rounding_error(log_value))
    estimate = replace(call, log_value=log_value, rel_error=rel_error, n=call.n + q.n)
    return _stopped(estimate if q.reliable else doubt(estimate, q.doubts), run)


def _stopped(estimate: Estimate, run: Run) -> Estimate:
    return estimate if run.rtol is None else annotate(estimate, fell_short=estimate.rel_error > run.rtol)
