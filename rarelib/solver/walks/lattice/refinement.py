"""Ever finer levels, and the tails, quantiles and shortfalls that they give, each with a bound on its error.

Blurring changes a smooth tail in proportion to the square of the spacing, and Richardson's rule removes that change.
We apply the rule to three pairs of levels. The differences between the three results bound the error of the last one,
even where a kink makes the error fall only in proportion to the spacing.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rarelib.solver.walks.lattice.layout import MOST_POINTS, Layout
from rarelib.solver.walks.lattice.level import Level
from rarelib.solver.walks.lattice.payment import SAME, TIE, snapped

Errors = dict[str, np.ndarray]  # bounds on the errors of some values, by their cause

_FIRST_POINTS = 2**10  # in the period of the coarsest level, at least
_FEW_POINTS = 2**17  # an exact level with no more points than this is quicker than any refinement
_LEVELS = 4
_NEARLY_FOUR = 3.7  # the added variances are too rough to tell a larger ratio from 4
_VARIANCE_ERROR = 0.01  # of an extrapolation, for each unit by which that ratio falls short of 4
_TRIALS = 200  # the points that a search tries at a time
_HARMLESS = 1e-4  # a smaller relative error of the tail hardly moves a quantile
_LEAP = 8.0  # the next aim is this many times further off, if the quantile lies beyond the cap
_LOG_NEAREST = math.log(4 * SAME)  # the least relative error of a quantile


class Lattice(NamedTuple):
    """One exact level, or four levels that each halve the spacing.

    The three questions return their values, bounds on the errors, and the parts of those errors by cause.
    """

    layout: Layout
    levels: list[Level]

    def log_probability(self, x: np.ndarray, upper: bool) -> tuple[np.ndarray, np.ndarray, Errors]:
        """Return ln P(S > x) if `upper`, and otherwise ln P(S ≤ x). The bounds are on relative errors."""
        tails, errors = self._tail(x)
        logs = np.minimum(np.log(tails.clip(min=0)) + self.layout.log_scale, 0.0)
        if (self.layout.tilt > 0) != upper:
            logs = np.log1p(-np.exp(logs))
        return logs, _total(errors) * np.exp(self.layout.log_scale - logs), errors

    def quantile(self, p: np.ndarray, upper: bool) -> tuple[np.ndarray, np.ndarray, Errors]:
        """Return the least x with P(S > x) ≤ p if `upper`, and otherwise with P(S ≤ x) ≥ p."""
        layout, h, targets = self.layout, self.levels[-1].spacing, self._targets(p, upper)
        outwards = math.copysign(1, layout.tilt)

        def is_outside(x: np.ndarray) -> np.ndarray:
            return self._extrapolated(lambda level: level.tail(x))[0] <= targets

        # The search comes from the far end of the tail, since rounding swamps the values at the other end.
        start = np.full(len(p), layout.aim + outwards * layout.period)
        x = _first_failure(is_outside, start, -2 * outwards * layout.period, 2.0**60).clip(*layout.ends)
        node, size = h * np.rint(x / h), np.maximum(np.abs(x), h)
        x = np.where(np.abs(x - node) < 2 * SAME * size, node, x)

        def is_too_near(log_distance: np.ndarray) -> np.ndarray:
            """Return whether the tail fails to be clearly on both sides of its target, this far from x."""
            distance = outwards * size * np.exp(log_distance)
            (inner, outer), errors = self._tail(np.array([x - distance, x + distance]))
            error = _total(errors)
            is_past_the_end = (x + distance < layout.ends[0]) | (x + distance > layout.ends[1])
            return ~((inner - error[0] > targets) & ((outer + error[1] <= targets) | is_past_the_end))

        log_distance = _first_failure(is_too_near, np.full(len(p), _LOG_NEAREST), -_LOG_NEAREST, 100)
        # A sum that can be negative may have its quantile in an atom at 0, which has no relative error.
        is_zero = (log_distance < _LOG_NEAREST + 1) & (x == 0) & (layout.payment.lower < 0)
        errors = self._tail(x)[1]
        errors["spacing"] += _HARMLESS * targets
        return x, np.where(log_distance < -0.01, size * np.exp(log_distance) * ~is_zero, np.inf), errors

    def shortfall(self, p: np.ndarray, upper: bool) -> tuple[np.ndarray, np.ndarray, Errors]:
        """Return q + E(S − q)⁺ / p. Its slope in q is 1 − P(S > q) / p, which is nearly 0 at the true quantile."""
        q, q_error, q_errors = self.quantile(p, upper)
        excess, errors = self._excess(q)
        (before, after), tail_errors = self._tail(np.array([q - q_error, q + q_error]))
        slope = np.abs(before - after) + _total(tail_errors).sum(axis=0)
        errors[max(q_errors, key=lambda cause: q_errors[cause][0])] += q_error * slope
        per_p = np.exp(self.layout.log_scale - np.log(p))
        # The shortfall also lies between the quantile and the top of the range, which may be the better bound.
        highest, error = self.layout.ends[1], _total(errors) * per_p
        return np.fmin(np.fmax(q + excess * per_p, q), highest), np.fmin(error, highest - q + q_error), errors

    def better_aim(self, p: float, upper: bool) -> float:
        """Return where to aim next. That is the same aim, unless the quantile is clearly too far from it."""
        layout, h, target = self.layout, self.levels[-1].spacing, self._targets(np.array([p]), upper)[0]
        (x,), _, errors = self.quantile(np.array([p]), upper)
        tail, tail_errors = self._tail(np.array(layout.aim))
        lowest, highest = layout.ends
        is_far = abs((x - layout.aim) * layout.tilt) > 1 or _LEAP * (x - lowest) < layout.aim - lowest
        if not (is_far and abs(tail - target) > 2 * _total(tail_errors)):
            return layout.aim
        if errors["cap"][0] > _HARMLESS * target and layout.cap < layout.payment.end and x > layout.aim:
            x += _LEAP * (x - layout.aim)  # The capped steps have put x too low.
        # The top of the range is approached by stages, since an aim that is too near it gets an extreme tilt.
        return float(np.clip(x, lowest + h / 2, layout.aim + (highest - layout.aim) * (1 - 1 / _LEAP)))

    def _targets(self, p: np.ndarray, upper: bool) -> np.ndarray:
        """Return the values that `_tail` has at the quantiles. A tie with a discrete sum goes to the smaller x."""
        tails = p if (self.layout.tilt > 0) == upper else 1 - p
        ties = math.copysign(TIE, self.layout.tilt) * np.minimum(p, 1 - p) * self.levels[-1].is_exact
        return np.exp(np.log(tails + ties) - self.layout.log_scale)

    def _tail(self, x: np.ndarray) -> tuple[np.ndarray, Errors]:
        """Return the upper tail if the tilt is positive, and otherwise the lower one, over the layout's scale."""
        value, error = self._extrapolated(lambda level: level.tail(x))
        errors = {**self.layout.errors(x), "spacing": error, **self.levels[-1].errors(x)}
        # If the value overflows, then the spacing is at fault, and not the law.
        errors["law"] += self.layout.relative_error * np.abs(np.nan_to_num(value))
        if not self.levels[-1].is_exact:  # A capped step may be shared with the point below the cap.
            errors["cap"] = self.layout.errors(x + self.levels[0].spacing)["cap"]
        return value, errors

    def _excess(self, x: np.ndarray) -> tuple[np.ndarray, Errors]:
        """Return E(S − x)⁺, over the layout's scale."""
        layout, finest, h = self.layout, self.levels[-1], self.levels[-1].spacing
        payment, count, scale = layout.payment, layout.count.generating, np.exp(layout.log_scale)
        value, error = self._extrapolated(lambda level: level.excess(x))
        # The excess is an integral of the tail, and so are its errors. Those from blurring cover only a few cells.
        errors = {cause: bound * layout.period for cause, bound in self._tail(x)[1].items()}
        interpolation = 0.0 if finest.is_exact else h * np.abs(finest.tail(x - h) - finest.tail(x + h))
        errors["spacing"] = error + interpolation
        errors["spikes"] *= h * (1 + math.sqrt(count.mean)) / layout.period
        # Whatever the steps pay above the cap adds to the excess in full.
        (above_cap, unsure), capped_mean = payment.excess(layout.cap), payment.mean(layout.cap)
        value += count.mean * above_cap / scale
        errors["mean"] = np.full(x.shape, count.mean * unsure / scale)
        errors["count"] += count.mean_lost * (abs(capped_mean) + above_cap) / scale
        if layout.tilt < 0:  # E(S − x)⁺ = E(x − S)⁺ + E S − x
            value += (count.mean * capped_mean - x) / scale
            errors["rounding"] += 10 * SAME * (count.mean * abs(capped_mean) + np.abs(x)) / scale
        return value, errors

    def _extrapolated(self, read: Callable[[Level], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return what a level would give if blurring added no variance, and a bound on the error."""
        values = [read(level) for level in self.levels]
        if len(values) == 1:
            return values[0], np.zeros_like(values[0])
        # The added variance falls fourfold from level to level, or only twofold while most steps lie within a cell.
        variances = np.array([level.added_variance for level in self.levels])
        falls = np.fmax(4 * variances[:-1] / variances[1:], 2)
        falls[falls > _NEARLY_FOUR] = 4
        changes = [(values[i + 1] - values[i]) / (falls[i] - 1) for i in range(3)]
        first, second, last = np.add(values[1:], changes)
        unsure = _VARIANCE_ERROR * (4 - falls[-1]) * np.abs(changes[-1])
        return last, 3 * np.abs(last - second) + np.abs(second - first) + unsure


def _total(errors: Errors) -> np.ndarray:
    return np.sum(list(errors.values()), axis=0)


def _first_failure(
    holds: Callable[[np.ndarray], np.ndarray], start: np.ndarray, length: float, gain: float
) -> np.ndarray:
    """Return where a condition first fails after each start, to within `length` / `gain`.

    This is bisection with more than two parts, since a few values take hardly longer than one.
    """
    parts = max(_TRIALS // len(start), 4)
    for _ in range(math.ceil(math.log(gain, parts))):
        length /= parts
        held = holds(start + length * np.arange(1, parts)[:, None])
        start = start + length * np.logical_and.accumulate(held).sum(axis=0)
    return start + length


def refinements(layout: Layout) -> Iterator[Lattice]:
    """Yield ever finer lattices, up to the limit on points. The spacing divides the atoms once it is fine enough."""
    unit = layout.unit or 1.0
    spacing = unit * 2.0 ** math.floor(math.log2(layout.period / _FIRST_POINTS / unit))
    if layout.payment.discrete and layout.period / unit <= _FEW_POINTS:
        unit_fits = not np.any(snapped(np.minimum(layout.payment.points, layout.cap) / unit) % 1)
        spacing = unit if unit_fits else spacing
    levels: list[Level] = []
    while spacing >= max(layout.period / MOST_POINTS, layout.payment.finest):
        levels = [*levels[1 - _LEVELS :], Level(layout, spacing)]
        if levels[-1].is_exact:
            yield Lattice(layout, levels[-1:])
            return
        if len(levels) == _LEVELS:
            yield Lattice(layout, levels)
        spacing /= 2
