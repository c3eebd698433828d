"""Look up the law of a random walk's step in a table, in compiled loops.

A step y is identified by its logit t = ln(F(y) / F̄(y)), which is precise in both tails. The table holds t against a
stretched coordinate v that covers the whole line. Straight lines join its knots, so that its inverse is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp, log

LARGEST = 1e290  # steps are cut off here, so that their sums stay finite


class Knots(NamedTuple):
    """The knots (v, t) of a table, the ends of the law's support, and the centre and scale that define v.

    If the support is the whole line, v = asinh((y − centre)/scale). Otherwise v = (g(y) − centre)/scale,
    where g(y) = ln(y − lower) − ln(upper − y), without the term for an end that is infinite.
    """

    v: np.ndarray
    t: np.ndarray
    lower: float
    upper: float
    centre: float
    scale: float


@compiled
def stretch(knots: Knots, y: np.ndarray) -> None:
    """Overwrite steps with their v."""
    _, _, lower, upper, centre, scale = knots
    if lower == -math.inf and upper == math.inf:
        for i in range(y.size):
            y[i] = math.asinh((y[i] - centre) / scale)
        return
    for i in range(y.size):
        left = log(y[i] - lower) if lower > -math.inf else 0.0
        right = log(upper - y[i]) if upper < math.inf else 0.0
        y[i] = -math.inf if y[i] <= lower else math.inf if y[i] >= upper else (left - right - centre) / scale


@compiled
def unstretch(knots: Knots, v: np.ndarray) -> None:
    """Overwrite values of v with their steps."""
    _, _, lower, upper, centre, scale = knots
    for i in range(v.size):
        g = centre + scale * v[i]
        if lower == -math.inf and upper == math.inf:
            y = centre + scale * (exp(v[i]) - exp(-v[i])) / 2
        elif lower == -math.inf or upper == math.inf:
            y = lower + exp(g) if upper == math.inf else upper - exp(-g)
        else:
            gap = (upper - lower) / (1 + exp(abs(g)))
            y = lower + gap if g < 0 else upper - gap
        v[i] = min(max(y, -LARGEST), LARGEST)


@compiled
def search_rows(grid: np.ndarray, intervals: int, x: np.ndarray, at: np.ndarray) -> None:
    """Move each index in `at` on to the last of the next `intervals` nodes that does not exceed its x.

    All the binary searches advance together, so that the processor can overlap their reads.
    """
    while intervals > 1:
        half = np.uint64(intervals >> 1)
        for i in range(x.size):
            at[i] += half * np.uint64(grid[at[i] + half] <= x[i])
        intervals -= intervals >> 1


@compiled
def _look_up(xs: np.ndarray, ys: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with the broken line through xs and ys, continued straight past its ends."""
    at = np.zeros(x.size, np.uint64)
    search_rows(xs, xs.size - 1, x, at)
    for i in range(x.size):
        left, right = at[i], at[i] + np.uint64(1)
        x[i] = ys[left] + (x[i] - xs[left]) / (xs[right] - xs[left]) * (ys[right] - ys[left])


@compiled
def to_logits(knots: Knots, y: np.ndarray) -> None:
    """Overwrite steps with their logits."""
    stretch(knots, y)
    _look_up(knots.v, knots.t, y)


@compiled
def to_steps(knots: Knots, t: np.ndarray) -> None:
    """Overwrite logits with their steps."""
    _look_up(knots.t, knots.v, t)
    unstretch(knots, t)
