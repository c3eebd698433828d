"""Quantiles and expected shortfall of a log-normal sum, from the probabilities of `auto` or of `exact`.

The search for a quantile works on the probit of the probability, which is its normal quantile. The probit is nearly a
straight line in the level. Rough estimates bring the search close, and a Newton step from a precise one ends it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import ADVICE, Estimate, annotate, doubt
from rarelib.core.run import Run
from rarelib.core.sampling import finished
from rarelib.lognormal.terms import MIRRORED, Terms
from rarelib.numerics.factor import correlate
from rarelib.numerics.special import LOG_SQRT_2PI
from rarelib.solver.safeguards import DISAGREEMENT, without_bounds
from rarelib.solver.sums.thresholds import Method

_LINEAR = 0.02  # a probability with this relative error moves the quantile in proportion
_ROUGH = {"n": 2**14, "rtol": _LINEAR}  # the budget and the precision of each estimate in the rough search
_SLOPE = {"n": 2**18, "rtol": _LINEAR}  # the same for the density, which only scales a small step
_CLOSE = 0.05  # the rough search ends when the probability is within about this share of its target
_NOISIEST = 0.3  # it also ends within two standard errors, but no error counts as larger than this
_FEW_FACTORS = 8  # up to this rank, offsetting terms can give the density spikes, so `_CLOSE` is unsafe
_IMPOSSIBLE = 3.0  # the distance from the target, in probits, that the search assumes where it finds no event
_AT_THE_END = 1e-9  # a quantile whose level is this near the end of the sum's range takes no Newton step
_PLAIN_DRAWS = 512  # enough for the median and the spread, which give the first guess
_NEWTON_STEPS = 6  # from a miss of 5 %, these reach the last digit of an exact probability
_UNSETTLED = 0.1  # a last step that leaves the level this uncertain is no longer linear
_SAMPLING_SHARE = 0.85  # of rtol; the rest is room for a second error of half its size
_NEAR_ZERO = 0.02  # of its tail's own scale; a smaller result may be 0, which no relative error can describe
_NEAR_ZERO_BUDGET = 2**18  # the draws that are then spent, since more might never meet rtol
_LOG_STEEPEST = 50.0  # keeps a ratio of errors finite where the search has lost the event

Part = tuple[float, float]  # the amount exp(first) * second, so that it need not fit in a float


def quantile(method: Method, terms: Terms, p: float, run: Run, tail: str) -> Estimate:
    """Estimate the x at which the "cdf" or the "sf" equals p."""
    terms, tail, sign = terms.upright(tail)
    if not terms.dim:
        return _amount(terms, Estimate(0.0), [], -math.inf, sign)
    if p in (0, 1):
        return _end(terms, (tail == "sf") == (p == 0), sign)
    return finished(_amount_at(terms, _locate(method, terms, p, run, tail), sign), run)


def expected_shortfall(method: Method, terms: Terms, p: float, run: Run, tail: str) -> Estimate:
    """Estimate the mean of S in the share p of outcomes that makes up the "sf" or the "cdf".

    For the "sf" that is q + E(S − q)⁺ / p at the quantile q. The expression is least at the true q (Rockafellar and
    Uryasev, 2000), so the error of q counts only squared, times the density there. The "cdf" is its mirror image.
    """
    terms, tail, sign = terms.upright(tail)
    if p == 1 or not terms.dim:
        means = list(zip(terms.mean + terms.sd**2 / 2, terms.signs, strict=True))
        return _amount(terms, Estimate(0.0), means, -math.inf, sign)
    q = _locate(method, terms, p, run.child(0), tail)
    level, (log_unit, threshold) = q.log_value, terms.threshold(q.log_value)
    if "log_density" not in q.diagnostics:  # The search failed, or the whole tail is within q's error.
        return _amount_at(terms, q, sign)
    quantity, direction = ("call", 1.0) if tail == "sf" else ("put", -1.0)

    def parts(option: Estimate) -> list[Part]:
        return [(log_unit, threshold), (log_unit + option.log_value - math.log(p), direction)]

    precise = run.child(2)
    if run.rtol is not None:  # The option's error counts in proportion to its part of the result.
        rough = parts(method(terms, level, run.child(1, **_ROUGH), quantity))
        precise = _leveraged(terms, precise, _total(terms.constant, rough)[0] - rough[1][0])
    option = method(terms, level, precise, quantity)
    errors = [log_unit + q.diagnostics["log_density"] - math.log(p) + 2 * math.log(q.rel_error)]
    if option.log_value > -math.inf:
        errors.append(parts(option)[1][0] + math.log(option.rel_error))
    doubts = option.doubts or q.doubts
    found = replace(option, n=option.n + q.n, doubts=doubts, diagnostics=without_bounds(option))
    log_error = np.logaddexp.reduce(2 * np.array(errors)) / 2
    return finished(_amount(terms, found, parts(option), log_error, sign), run)


def _locate(method: Method, terms: Terms, p: float, run: Run, tail: str) -> Estimate:
    """Return the quantile's level as `log_value`, and that level's standard error as `rel_error`.

    That error is the probability's own, divided by the density.
    """
    if p > 0.5:
        p, tail = 1 - p, MIRRORED[tail]
    sign = 1.0 if tail == "cdf" else -1.0
    target = sign * float(special.ndtri(p))
    level = _search(method, terms, target, tail, run.child(0, **_ROUGH))
    if terms.singular and (pinned := _at_the_end(method, terms, level, p, tail, run.child(0, 2, **_ROUGH))):
        return pinned
    for attempt in range(1, 1 + _NEWTON_STEPS):
        log_unit, threshold = terms.threshold(level)
        # The size of the quantile in the level's unit, to which rtol is relative.
        log_size = _total(terms.constant, [(log_unit, threshold)])[0] - log_unit
        density = method(terms, level, run.child(attempt, 0, **_SLOPE), "pdf")
        precise = _leveraged(terms, run.child(attempt, 1), density.log_value - math.log(p) + log_size)
        probability = method(terms, level, precise, tail)
        has_slope = math.isfinite(density.log_value + density.rel_error)
        if not (has_slope and -math.inf < probability.log_value < 0):
            return doubt(Estimate(level, math.inf), f"The search for the quantile lost the event. {ADVICE}")
        score = sign * float(special.ndtri_exp(probability.log_value))
        step = (target - score) * math.exp(-(score**2) / 2 - LOG_SQRT_2PI - density.log_value)
        noise = probability.rel_error * math.exp(probability.log_value - density.log_value)
        # The step is uncertain by its slope's error, and by the curvature that it ignores.
        slip = abs(step) * math.hypot(density.rel_error, probability.log_value - math.log(p))
        level += step
        if slip <= max(noise / 2, (run.rtol or 0) / 4 * math.exp(min(log_size, 0)), rounding_error(level)):
            break
    found = without_bounds(probability)
    found["log_density"] = density.log_value  # of the level
    error = max(math.hypot(noise, slip), rounding_error(level))
    estimate = replace(probability, log_value=level, rel_error=error, diagnostics=found)
    if slip > max(noise, _UNSETTLED):
        return doubt(estimate, f"The search for the quantile did not settle. {ADVICE}")
    return doubt(estimate, density.doubts) if slip > noise and not density.reliable else estimate


def _search(method: Method, terms: Terms, target: float, tail: str, run: Run) -> float:
    """Return a level whose probit is near the target: bracket it from a normal fit, then close in."""
    from scipy import optimize

    sign = 1.0 if tail == "cdf" else -1.0
    spiky = (terms.mixed or terms.singular) and terms.rank <= _FEW_FACTORS

    @cache
    def miss(level: float) -> float:
        """Return the probit less the target, or 0 when that is close enough. Every call has the same points."""
        estimate = method(terms, level, run.child(1), tail)
        if estimate.log_value == -math.inf:
            return -sign * _IMPOSSIBLE
        gap = sign * float(special.ndtri_exp(np.clip(estimate.log_value, -1e12, -1e-300))) - target
        close = max(0.0 if spiky else _CLOSE, 2 * min(estimate.rel_error, _NOISIEST))
        return 0.0 if abs(gap) * (1 + abs(target)) < close else gap

    z = run.generator(0).standard_normal((terms.dim, _PLAIN_DRAWS))
    levels = terms.levels(correlate(terms.factor, terms.mean, z))
    low, median, high = np.quantile(levels, special.ndtr([-1, 0, 1])).tolist()
    spread = max(high - median if target > 0 else median - low, 1e-300)
    level = median + spread * target
    if not terms.mixed:  # The sum exceeds each term, so its quantile does too.
        level = max(level, float(np.max(terms.mean + terms.sd * target)))
    for doubling in range(60):
        beyond = level - miss(level) * spread * 2**doubling
        if miss(level) * miss(beyond) <= 0:
            xtol = _AT_THE_END / 10 * min(spread, 1)
            return float(optimize.brentq(miss, level, beyond, xtol=xtol, maxiter=80, disp=False))
        level = beyond
    return level


def _at_the_end(method: Method, terms: Terms, level: float, p: float, tail: str, run: Run) -> Estimate | None:
    """Return the level if it is at the end of the sum's range, where the probability jumps from 0 to over p."""
    hair = _AT_THE_END * min(terms.sd.max(), 1.0) + rounding_error(level)
    inwards = hair if tail == "cdf" else -hair
    outer = method(terms, level - inwards, run, tail)
    if outer.log_value > -math.inf:
        return None
    inner = method(terms, level + inwards, run, tail)
    if not inner.log_value - DISAGREEMENT * inner.rel_error > math.log(p):
        return None
    return Estimate(level, hair, inner.n, doubts=inner.doubts or outer.doubts)


def _end(terms: Terms, upper: bool, sign: int) -> Estimate:
    """Return the upper or the lower end of the sum's range, times `sign`."""
    if not (upper or terms.mixed):
        return _amount(terms, Estimate(0.0), [(terms.floor, 1.0)], terms.floor + math.log(_AT_THE_END), sign)
    ahead = (terms.signs > 0) == upper
    # A term wins in the end if it outruns every term of the other side along its own route.
    wins = np.all(terms.cov[np.ix_(ahead, ~ahead)] < terms.sd[ahead, None] ** 2, axis=1)
    if terms.singular and not wins.any():
        raise ValueError(
            "with a singular covariance, the range of a long-short sum may end anywhere, and its ends are not "
            "computed. Ask for a tiny probability such as 1e-12 instead"
        )
    return Estimate(math.inf, sign=sign if upper else -sign)


def _leveraged(terms: Terms, run: Run, log_leverage: float) -> Run:
    """Return the run for an estimate whose relative error is divided by the leverage on its way into the result."""
    if run.rtol is None:
        return run
    leverage = math.exp(np.clip(log_leverage, -_LOG_STEEPEST, _LOG_STEEPEST))
    n = _NEAR_ZERO_BUDGET if run.n is None and terms.either_sign and leverage < _NEAR_ZERO else run.n
    return replace(run, n=n, rtol=min(_SAMPLING_SHARE * run.rtol * leverage, _LINEAR))


def _total(constant: float, parts: Sequence[Part]) -> Part:
    """Add some amounts to a constant."""
    logs, factors = np.array([*parts, (0.0, constant)]).T
    with np.errstate(divide="ignore"):
        logs = logs + np.log(np.abs(factors))
    log_size, sign = special.logsumexp(logs, b=np.sign(factors), return_sign=True)
    return (float(log_size), float(sign)) if logs.max() > -math.inf else (-math.inf, 0.0)


def _amount_at(terms: Terms, level: Estimate, sign: int) -> Estimate:
    """Turn a level and its error, as `_locate` gives them, into a value of the sum."""
    log_unit, threshold = terms.threshold(level.log_value)
    return _amount(terms, level, [(log_unit, threshold)], log_unit + math.log(level.rel_error), sign)


def _amount(terms: Terms, found: Estimate, parts: Sequence[Part], log_error: float, sign: int) -> Estimate:
    """Give an estimate the value sign · (constant + parts), with an absolute error and what rounding adds to it."""
    log_size, own_sign = _total(terms.constant, parts)
    rel_error = 0.0 if log_error < math.inf else math.inf
    if own_sign:
        log_gross = _total(abs(terms.constant), [(a, abs(b)) for a, b in parts])[0]
        leverage, error = np.exp(np.minimum([log_gross - log_size, log_error - log_size], _LOG_STEEPEST))
        rel_error += max(float(error), rounding_error(log_gross) * float(leverage))
    estimate = replace(found, log_value=log_size, rel_error=rel_error, sign=-1 if sign * own_sign < 0 else 1)
    return annotate(estimate, signed=True) if terms.either_sign else estimate
