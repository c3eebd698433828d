"""Quantiles of a walk, from its tails alone.

The sum may have no density to divide by: it can have an atom at 0, and stretches where its tail is flat. So the search
finds three points: one where the tail meets its target, and two flanks where it is clearly above and clearly below. The
quantile lies between the flanks, and their distance turns the tail's error into that of x. A sampled tail is made more
precise, round by round, until that error meets rtol.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import ADVICE, Estimate, annotate, doubt, signed
from rarelib.core.run import Run
from rarelib.walk.compound import Compound, OutOfReach
from rarelib.walk.count import log_total
from rarelib.walk.loops import LARGEST, Curve, stretch, unstretch
from rarelib.walk.step import Step, quiet
from rarelib.walk.survey import applied

Tail = Callable[[float, Run], Estimate]

_ROUGH, _ROUGH_DRAWS = 0.02, 2**15  # the precision of the tail in the first round, and its budget
_ROUNDS, _GAIN = 8, 10.0  # each round makes the tail at most this many times more precise
_AIM = 0.75  # of rtol, so that a round seldom just misses it
_HOPELESS = 30.0  # a tail this many times more precise than rtol is beyond any budget
_FLANK, _CLOSE = 5.0, 1.5  # errors from the target to a flank, and how near to its aim a point must come
_NOISIEST = 0.1  # the largest error of a tail that the search heeds
_UNEVEN = (
    3.0  # slopes that differ by this factor show a flat stretch, and then only the flanks can be trusted
)
_TIE = 1e-12  # an edge of the atom that is this close to p differs from it by rounding alone
_GUESS = (np.arange(32) + 0.5) / 32  # quantiles of a step that give the first guess
_STRIDE, _STRIDES = 0.5, 80  # the first stride of the search, in spreads of the sum, and the most it takes
_PAST = 1.3  # a stride goes this far past where the root seems to be, so as to enclose it
_RATIOS = 1e-4, 1e4  # of log-probabilities; beyond these, a point only tells the search which way to go
_FINEST, _SMALLEST = 1e-14, 1e-300  # what the search can tell apart, in v and in x
_LOST = f"The search for the quantile lost the event. {ADVICE}"


def quantile(walk: Compound, method: str, p: float, run: Run) -> Estimate:
    """Estimate the least x with P(S > x) ≤ p, from the smaller of the two tails."""
    support: Step | Curve = walk.step
    with suppress(ValueError):  # The table knows if a law stops short of its declared ends.
        support = walk.table.curve
    lowest, highest = walk.ends(support, walk.count.least)
    if p in (0, 1) or lowest == highest:
        estimate = _valued(Estimate(0.0), lowest if p else highest, 0.0)
    else:
        estimate = _inner(walk, method, p, run, *walk.ends(support, max(walk.count.least, 1)))
    return annotate(estimate, signed=lowest < 0)


def _inner(walk: Compound, method: str, p: float, run: Run, low: float, high: float) -> Estimate:
    """Find a quantile that is 0, or lies between `low` and `high`."""
    upper = p <= 0.5
    target = math.log(p if upper else 1 - p)

    def tail(x: float, run: Run) -> Estimate:
        try:
            return walk.tail(method, x, run, upper, -target)
        except OutOfReach as refusal:  # The search may overshoot, and then needs only to know that it did.
            if refusal.log_bound > target - _FLANK * _NOISIEST:
                raise
            return doubt(Estimate(refusal.log_bound, _NOISIEST), _LOST)

    if walk.count.log_none > target + math.log(_TIE):
        found = _at_the_atom(tail, walk.count.log_none, target, upper, run.child(0))
        if isinstance(found, Estimate):
            return found
        low, high = (max(low, 0.0), high) if found > 0 else (low, min(high, 0.0))
    estimate = _refined(tail, _frame(walk, low, high), target, upper, run.child(1))
    if run.rtol is None or not estimate.n:
        return estimate
    return annotate(estimate, fell_short=estimate.rel_error > run.rtol)


def _at_the_atom(tail: Tail, log_atom: float, target: float, upper: bool, run: Run) -> Estimate | int:
    """Return the sign of the quantile or, if it is 0, its estimate."""
    outwards, rounds = 1 if upper else -1, [_rough(run), run]
    for i, options in enumerate(rounds):
        outside = tail(0.0 if upper else -math.ulp(0.0), options.child(i))  # the tail without the atom
        near, far = outside.log_value, log_total([outside.log_value, log_atom])
        margin = outside.rel_error * (_FLANK if outside.n else 1.0)
        far_margin = margin * math.exp(near - far) + rounding_error(far)
        if target < near - margin:
            return outwards
        if target > far + far_margin:
            return -outwards
        zero = replace(_valued(outside, 0.0, 0.0), doubts="")
        if margin < _TIE or near + margin < target < far - far_margin:
            return zero
    reason = (
        "The quantile is 0 or close to it, since p is within its error of an edge of the chance of no steps."
    )
    return doubt(zero, f"{reason} Lower rtol, or move p.")


def _rough(run: Run) -> Run:
    return replace(run, n=min(run.n or _ROUGH_DRAWS, _ROUGH_DRAWS), rtol=_ROUGH)


def _refined(tail: Tail, frame: Curve, target: float, upper: bool, run: Run) -> Estimate:
    """Locate the quantile from ever more precise tails."""
    start, stride, options, last_width = 0.0, _STRIDE, _rough(run), math.inf
    for i in range(_ROUNDS):
        search = _Search(partial(tail, run=options.child(i)), frame, target, 1 if upper else -1)
        v = [search.find(errors, start, stride) for errors in (0.0, _FLANK, -_FLANK)]
        x, tails = np.array([search.x(one) for one in v]), [search.tail(one) for one in v]
        middle, gaps = tails[0], np.array([one.log_value - target for one in tails])
        if not middle.n:  # An exact tail has a bound for its error, and the flanks give one for x.
            estimate = _valued(middle, x[0], np.abs(x - x[0]).max() + search.resolution(v[0]))
            break
        with quiet():
            widths = np.nan_to_num(
                np.abs((x[1:] - x[0]) / (gaps[1:] - gaps[0]))
            )  # of x, for each unit of ln P
        value = np.interp(0.0, gaps[[2, 0, 1]], x[[2, 0, 1]])
        even = widths.max() < _UNEVEN * min(widths.min(), last_width)
        error = middle.rel_error * widths.max() if even else np.abs(x - value).max()
        estimate = _valued(middle, value, error + search.resolution(v[0]))
        start, stride, last_width = search.v(value), max(np.ptp(v) / _FLANK, _TIE), widths.max()
        if run.rtol is None:
            if i:
                break
            options = run
            continue
        sound = all(one.reliable for one in tails)
        spent = i > 0 and (not sound or middle.rel_error > (options.rtol or 0))
        excess = estimate.rel_error / run.rtol
        if (sound and excess <= 1) or spent or middle.rel_error < min(2, excess / _HOPELESS) * run.rtol:
            break
        options = replace(run, rtol=min(middle.rel_error * max(_AIM / excess, 1 / _GAIN), _ROUGH))
    if not gaps[1] >= 0 >= gaps[2]:
        return doubt(replace(estimate, rel_error=math.inf), _LOST)
    for one in tails:
        estimate = estimate if one.reliable else doubt(estimate, one.doubts)
    return estimate


class _Search:
    """A tail as a function of a stretched coordinate v, in which a unit is about the spread of the sum."""

    def __init__(self, tail: Callable[[float], Estimate], frame: Curve, target: float, outwards: int) -> None:
        self._tail, self._frame, self._target, self._outwards = tail, frame, target, outwards
        self._seen: dict[float, Estimate] = {}
        self._tried: list[float] = []

    def x(self, v: float) -> float:
        return float(applied(unstretch, self._frame, self._outwards * v))

    def v(self, x: float) -> float:
        return float(np.nan_to_num(self._outwards * applied(stretch, self._frame, x), posinf=0, neginf=0))

    def resolution(self, v: float) -> float:
        """Return the change in x that the search cannot resolve."""
        x = self.x(v)
        return abs(self.x(v + _FINEST * (1 + abs(v))) - x) + abs(x) * rounding_error(0.0) + _SMALLEST

    def tail(self, v: float) -> Estimate:
        if (x := self.x(v)) not in self._seen:
            self._seen[x] = self._tail(x)
            self._tried.append(v)
        return self._seen[x]

    def find(self, errors: float, start: float, stride: float) -> float:
        """Return a v at which the tail lies about so many of its errors above the target."""
        from scipy import optimize

        def miss(v: float) -> float:
            """Rises with v, on the scale ln(−ln P), where most tails are nearly straight."""
            tail = self.tail(v)
            error = min(tail.rel_error, _NOISIEST)
            shifted = tail.log_value - errors * error
            if abs(shifted - self._target) <= _CLOSE * error:
                return 0.0
            return math.log(np.clip(shifted / self._target, *_RATIOS))

        self.tail(start)
        for _ in range(_STRIDES):
            tried = sorted(self._tried)
            misses = np.array([miss(v) for v in tried])
            if not misses.all():
                return tried[int(np.abs(misses).argmin())]
            if len(crossings := np.flatnonzero(np.diff(misses > 0))):
                ends = tried[crossings[0] : crossings[0] + 2]
                return float(optimize.brentq(miss, *ends, xtol=_FINEST / 4, rtol=_FINEST / 4, disp=False))
            way, order = (1, slice(None, None, -1)) if misses[0] < 0 else (-1, slice(None))
            points, heights = tried[order], np.abs(misses[order])
            step = max(stride, abs(points[0] - start))
            if (
                len(points) > 1 and heights[1] > heights[0]
            ):  # go no further than a little past the secant's root
                step = min(step, _PAST * abs(points[0] - points[1]) * heights[0] / (heights[1] - heights[0]))
            if abs(self.x(points[0])) >= LARGEST:
                raise ValueError(
                    f"the quantile lies beyond ±{LARGEST:g}, where sums overflow; use a less extreme p"
                )
            self._tried.append(points[0] + way * max(step, _FINEST * (1 + abs(points[0]))))
        return tried[-1]


def _frame(walk: Compound, low: float, high: float) -> Curve:
    """Return a coordinate that stretches the range to the whole line, from a normal guess at the sum."""
    step, count = walk.step, walk.count
    with quiet():
        steps = step.loc + step.scale * np.asarray(step.ppf(_GUESS))
        m = count.m[count.m > 0]
        shares = np.exp(count.log_p[count.m > 0] - log_total(count.log_p[count.m > 0]))
        mean = shares @ m
        centre = mean * steps.mean()
        spread = math.hypot(math.sqrt(mean) * steps.std(), math.sqrt(shares @ (m - mean) ** 2) * steps.mean())
    spread = float(np.clip(np.nan_to_num(spread), max(_TIE * abs(centre), _SMALLEST), LARGEST))
    frame = Curve(np.zeros(2), np.zeros(2), low, high, 0.0, 1.0)
    if math.isinf(low) and math.isinf(high):
        return frame._replace(centre=float(centre), scale=spread)
    spread = min(spread, (high - low) / 4)
    centre = min(max(centre, low + spread), high - spread)
    distance = min(centre - low, high - centre)
    return frame._replace(centre=float(applied(stretch, frame, centre)), scale=spread / distance)


def _valued(tail: Estimate, x: float, error: float) -> Estimate:
    """Return the estimate of a quantile, with the draws and the diagnostics of the tail behind it."""
    found = {name: value for name, value in tail.diagnostics.items() if not name.endswith("_bound")}
    x = float(x) or float(error) * _TIE  # an uncertain 0 needs a size to carry its error
    return signed(replace(tail, diagnostics=found), x, float(error))
