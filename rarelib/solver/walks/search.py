"""The search for a threshold at which a tail, exact or sampled, meets a target."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate
from rarelib.numerics.lookup import LARGEST, Knots, stretch, unstretch
from rarelib.solver.walks.compound import Compound
from rarelib.walk.step import quiet
from rarelib.walk.tabulation import applied

NOISIEST = 0.1  # a tail's error counts as no larger than this, so that a wild estimate cannot end the search
_CLOSE = 1.5  # errors by which a point may miss its aim, since noise would defeat a closer search
_GUESS_QUANTILES = (np.arange(32) + 0.5) / 32  # these give a step a mean and a spread, whatever its tail
_STRIDES = 80  # strides double, so this many cross the range of floats
_PAST = 1.3  # a stride goes this many times as far as the root seems to be, so as to enclose it
_FAR_OFF = 1e4  # if a log-probability is off by a larger factor, it only tells the search which way to go
_FINEST = 1e-14  # the relative difference in v that rounding lets the search tell apart
_SMALLEST = 1e-300  # the smallest difference in x, which is near the smallest float


class Axis(NamedTuple):
    """A coordinate v that stretches the range of x to the whole line. Its unit is about the spread of the sum."""

    frame: Knots
    outwards: int  # 1 for the upper tail and −1 for the lower, so that the tail falls as v rises

    def x(self, v: float) -> float:
        return float(applied(unstretch, self.frame, self.outwards * v))

    def v(self, x: float) -> float:
        """Return the v of x, or 0 if x is out of range."""
        return float(np.nan_to_num(self.outwards * applied(stretch, self.frame, x), posinf=0, neginf=0))

    def resolution(self, v: float) -> float:
        """Return the change in x that the search cannot resolve."""
        x = self.x(v)
        return abs(self.x(v + _FINEST * (1 + abs(v))) - x) + abs(x) * rounding_error(0.0) + _SMALLEST


def first_guess(walk: Compound, low: float, high: float, target: float, outwards: int) -> tuple[Axis, float]:
    """Return an axis for sums between `low` and `high`, and a first v, from a normal law or from one big step."""
    step, count = walk.step, walk.count
    m, shares = count.m[count.m > 0], special.softmax(count.log_p[count.m > 0])
    mean, variance = shares @ m, shares @ (m - shares @ m) ** 2
    with quiet():
        steps = step.loc + step.scale * np.asarray(step.ppf(_GUESS_QUANTILES))
        centre = float(mean * steps.mean())
        spread = math.hypot(math.sqrt(mean) * steps.std(), math.sqrt(variance) * steps.mean())
    spread = float(np.clip(np.nan_to_num(spread), max(_FINEST * abs(centre), _SMALLEST), LARGEST))
    log_p = min(target - float(special.logsumexp(count.log_p[count.m > 0])), math.log(0.5))
    distance = -spread * float(special.ndtri_exp(log_p))
    with suppress(ValueError):  # A closed form needs no table.
        jump, median = walk.table.quantile([outwards * (math.log(mean) - log_p), 0.0])
        distance = max(distance, step.scale * abs(jump - median))
    frame = Knots(np.zeros(2), np.zeros(2), low, high, centre, spread)
    if math.isfinite(low) or math.isfinite(high):  # Then v is a logarithm of the distance to an end.
        spread = min(spread, (high - low) / 4)
        centre = min(max(centre, low + spread), high - spread)
        logarithm = applied(stretch, frame._replace(centre=0.0, scale=1.0), centre)
        frame = frame._replace(centre=float(logarithm), scale=spread / min(centre - low, high - centre))
    axis = Axis(frame, outwards)
    return axis, axis.v(centre + outwards * distance)


class Search:
    """A tail along an axis, with every value that has been seen. `target` is a log-probability."""

    def __init__(self, tail: Callable[[float], Estimate], axis: Axis, target: float) -> None:
        self._tail, self._axis, self._target = cache(tail), axis, target
        self._tried: set[float] = set()

    def tail(self, v: float) -> Estimate:
        self._tried.add(v)
        return self._tail(self._axis.x(v))

    def find(self, errors: float, start: float, stride: float) -> float:
        """Return a v at which the tail lies about so many of its errors above the target."""
        from scipy import optimize

        def miss(v: float) -> float:
            """Return the miss on the scale ln(−ln P), where most tails are nearly straight. It is 0 near the aim."""
            tail = self.tail(v)
            error = min(tail.rel_error, NOISIEST)
            shifted = tail.log_value - errors * error
            if abs(shifted - self._target) <= _CLOSE * error:
                return 0.0
            return math.log(np.clip(shifted / self._target, 1 / _FAR_OFF, _FAR_OFF))

        v = start
        for _ in range(_STRIDES):
            self.tail(v)
            tried = sorted(self._tried)
            misses = np.array([miss(one) for one in tried])
            if not misses.all():
                return tried[int(np.abs(misses).argmin())]
            if len(crossings := np.flatnonzero(np.diff(misses > 0))):
                ends = tried[crossings[0] : crossings[0] + 2]
                root = optimize.brentq(miss, *ends, xtol=_FINEST / 4, rtol=_FINEST / 4, disp=False)
                # Where the tail jumps from one float to the next, a flank must still lie on its own side.
                return min((v for v in self._tried if errors * miss(v) <= 0), key=lambda v: abs(v - root))
            way = 1 if misses[0] < 0 else -1
            v = self._onward(tried[::-way], np.abs(misses[::-way]), way, start, stride)
        return v

    def _onward(self, tried: list[float], misses: np.ndarray, way: int, start: float, stride: float) -> float:
        """Return the next v to try, when all the points tried miss on one side. The nearest of them comes first."""
        if abs(self._axis.x(tried[0])) >= LARGEST:
            raise ValueError(f"the quantile is past ±{LARGEST:g}, where sums overflow; use a less extreme p")
        stride = max(stride, abs(tried[0] - start))
        if len(tried) > 1 and misses[1] > misses[0]:
            stride = min(stride, _PAST * abs(tried[0] - tried[1]) * misses[0] / (misses[1] - misses[0]))
        return tried[0] + way * max(stride, _FINEST * (1 + abs(tried[0])))
