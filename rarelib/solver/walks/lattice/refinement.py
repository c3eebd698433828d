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
from rarelib.solver.walks.lattice.payment import SAME, snapped

Errors = dict[str, np.ndarray]  # bounds on the errors of some values, by their cause

_FIRST_POINTS = 2**10  # in the period of the coarsest level, at least
_FEW_POINTS = 2**17  # an exact level with no more points than this is quicker than any refinement
_LEVELS = 4
_TRIALS = 200  # the points that a search tries at a time
TIE = 1e-9  # if a discrete sum has a tail this close to p, then the two are equal but for rounding
_LOG_NEAREST = math.log(4 * SAME)  # the least relative error of a quantile that is no atom


class Lattice(NamedTuple):
    """One exact level, or four levels that each halve the spacing. Tails are in the unit of the layout."""

    layout: Layout
    levels: list[Level]

    def tail(self, x: np.ndarray) -> tuple[np.ndarray, Errors]:
        """Return the upper tail at x if the tilt is positive, and otherwise the lower one."""
        value, error = self._extrapolated(lambda level: level.tail(x))
        return value, {"spacing": error, **self.levels[-1].errors(x), **self.layout.errors(x)}

    def quantile(self, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least x at which the upper tail has fallen, or the lower one risen, to `tails`, and its error."""
        layout, finest = self.layout, self.levels[-1]
        upper, h = layout.tilt > 0, finest.spacing
        tails = tails * (1 + math.copysign(TIE, layout.tilt) * finest.is_exact)

        def is_outwards(x: np.ndarray) -> np.ndarray:
            return self._extrapolated(lambda level: level.tail(x))[0] <= tails

        # The search comes from the far end of the tail, since rounding swamps the values at the other end.
        outwards = math.copysign(layout.period, layout.tilt)
        x = _first_failure(is_outwards, np.full(len(tails), layout.aim + outwards), -2 * outwards, 2.0**60)
        node, size = h * np.rint(x / h), np.maximum(np.abs(x), h)
        x = np.where(np.abs(x - node) < 2 * SAME * size, node, x)

        def too_near(log_distance: np.ndarray) -> np.ndarray:
            """Return whether the tail fails to be clearly on both sides of its target, this far from x."""
            sides = np.multiply.outer([-1, 1] if upper else [1, -1], size * np.exp(log_distance))
            value, errors = self.tail(x + sides)
            error = sum(errors.values())
            return ~((value[0] - error[0] > tails) & (value[1] + error[1] <= tails))

        log_distance = _first_failure(too_near, np.full(len(tails), _LOG_NEAREST), -_LOG_NEAREST, 100)
        # A sum that can be negative may have its quantile in an atom at 0, which has no relative error.
        is_zero = (log_distance < _LOG_NEAREST + 1) & (x == 0) & (layout.payment.lower < 0)
        return x, np.where(log_distance < -0.01, size * np.exp(log_distance) * ~is_zero, np.inf)

    def excess(self, x: np.ndarray) -> tuple[np.ndarray, Errors]:
        """Return E(S − x)⁺, in the unit of the layout."""
        layout, finest = self.layout, self.levels[-1]
        payment, count, unit = layout.payment, layout.count.generating, np.exp(layout.log_scale)
        value, error = self._extrapolated(lambda level: level.option(x))
        errors = {cause: bound * layout.period for cause, bound in self.tail(x)[1].items()}
        cell = np.abs(finest.tail(x - finest.spacing) - finest.tail(x + finest.spacing)) * (
            not finest.is_exact
        )
        errors["spacing"] = error + cell * finest.spacing
        errors["spikes"] *= finest.spacing * (1 + math.sqrt(count.mean)) / layout.period
        # Whatever the steps pay above the cap adds to the excess in full.
        above_cap, unsure = payment.excess(layout.cap)
        value += count.mean * above_cap / unit
        errors["mean"] = np.full(x.shape, count.mean * unsure / unit)
        capped_mean = payment.mean(layout.cap)
        errors["count"] += count.mean_lost and count.mean_lost * (abs(capped_mean) + above_cap) / unit
        if layout.tilt < 0:  # E(S − x)⁺ = E(x − S)⁺ + E S − x
            value += (count.mean * capped_mean - x) / unit
            errors["rounding"] += 10 * SAME * (count.mean * abs(capped_mean) + np.abs(x)) / unit
        return value, errors

    def _extrapolated(self, read: Callable[[Level], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return what a level would give if blurring added no variance, and a bound on the error."""
        values = [read(level) for level in self.levels]
        if len(values) == 1:
            return values[0], np.zeros_like(values[0])
        # The added variance falls fourfold from level to level, or only twofold while most steps lie within a cell.
        variances = np.array([level.added_variance for level in self.levels])
        falls = np.fmin(np.fmax(4 * variances[:-1] / variances[1:], 2), 4)
        first, second, last = (values[i + 1] + (values[i + 1] - values[i]) / (falls[i] - 1) for i in range(3))
        return last, 2 * np.abs(last - second) + np.abs(second - first) / 2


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
    while layout.period / spacing <= MOST_POINTS:
        levels = [*levels[1 - _LEVELS :], Level(layout, spacing)]
        if levels[-1].is_exact:
            yield Lattice(layout, levels[-1:])
            return
        if len(levels) == _LEVELS:
            yield Lattice(layout, levels)
        spacing /= 2
