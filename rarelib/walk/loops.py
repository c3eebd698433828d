"""The compiled loops of a random walk, all of which read a step law from a table.

A step y is known by its logit t = ln(F(y) / F̄(y)), which is precise in both tails. The table is t against
a stretched coordinate v, with straight lines in between, so that its inverse is exact.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rarelib.numerics.jit import compiled, inlined
from rarelib.numerics.special import exp, log, log_sum_exp

LARGEST = 1e290  # steps are cut off here, so that their sums stay finite


class Curve(NamedTuple):
    """A tabulated law.

    On the whole line v = asinh((y − centre)/scale). Otherwise v = (g(y) − centre)/scale, where g is the
    logarithm of the distance to the lower end, less that of the distance to the upper end, if they exist.
    """

    v: np.ndarray
    t: np.ndarray
    lower: float
    upper: float
    centre: float
    scale: float


@compiled
def stretch(c: Curve, y: np.ndarray) -> None:
    """Overwrite steps with their v."""
    _, _, lower, upper, centre, scale = c
    if lower == -math.inf and upper == math.inf:
        for i in range(y.size):
            y[i] = math.asinh((y[i] - centre) / scale)
        return
    for i in range(y.size):
        left = log(y[i] - lower) if lower > -math.inf else 0.0
        right = log(upper - y[i]) if upper < math.inf else 0.0
        y[i] = -math.inf if y[i] <= lower else math.inf if y[i] >= upper else (left - right - centre) / scale


@compiled
def unstretch(c: Curve, v: np.ndarray) -> None:
    """Overwrite values of v with their steps."""
    _, _, lower, upper, centre, scale = c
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
def _search(grid: np.ndarray, intervals: int, x: np.ndarray, at: np.ndarray) -> None:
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
    _search(xs, xs.size - 1, x, at)
    for i in range(x.size):
        left, right = at[i], at[i] + np.uint64(1)
        x[i] = ys[left] + (x[i] - xs[left]) / (xs[right] - xs[left]) * (ys[right] - ys[left])


@compiled
def to_logits(c: Curve, y: np.ndarray) -> None:
    """Overwrite steps with their logits."""
    stretch(c, y)
    _look_up(c.v, c.t, y)


@compiled
def to_steps(c: Curve, t: np.ndarray) -> None:
    """Overwrite logits with their steps."""
    _look_up(c.t, c.v, t)
    unstretch(c, t)


@compiled
def sweep(c: Curve, b: float, steps: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Advance chains by a Gibbs sweep for each of the (sweeps, steps, chains) uniforms; say where M > b.

    A sweep redraws each step in turn, given that it exceeds b less the others. The sum of the others is
    built afresh from both sides, since subtracting a huge step from the total would round them away.
    """
    sweeps, m, chains = u.shape
    big, before, after = np.zeros((chains, sweeps), np.bool_), np.empty(chains), np.zeros((m, chains))
    for s in range(sweeps):
        for i in range(chains):
            before[i] = 0.0
            for j in range(m - 1, 0, -1):
                after[j - 1, i] = after[j, i] + steps[j, i]
        for j in range(m):
            row, uniform = steps[j], u[s, j]
            for i in range(chains):
                row[i] = b - before[i] - after[j, i]
            to_logits(c, row)
            for i in range(chains):
                row[i] = _above(row[i], uniform[i])
            to_steps(c, row)
            for i in range(chains):
                before[i] += row[i]
                big[i, s] |= row[i] > b
    return big


@inlined
def _above(t: float, u: float) -> float:
    """Return the logit whose upper tail is u times that of t."""
    top = max(t, 0.0)
    return top + log((exp(t - top) + (1 - u) * exp(-top)) / u)


@inlined
def _between(low: float, high: float, part: float) -> float:
    """Return the logit that leaves `part` of a cell's probability below it. No cell straddles 0."""
    near, part = (low, part) if low >= 0 else (-high, 1 - part)
    unit, drop = exp(-min(near, 100.0)), exp(low - high)
    tail = (1 - part) / (1 + unit) + part * drop / (1 + unit * drop)  # in units that cannot underflow
    size = near + log(1 / tail - unit)
    return size if low >= 0 else -size


@compiled
def tilted_sums(
    c: Curve,
    edges: np.ndarray,
    marks: np.ndarray,
    gap: int,
    cumulative: np.ndarray,
    which: np.ndarray,
    u: np.ndarray,
) -> np.ndarray:
    """Draw steps from laws that reweight the cells between the logits `edges`, and keep F's shape in each.

    Column i of `u` uses the law in row ``which[i]`` of `cumulative`. Returns four rows: the sum of the
    steps, the sum of their cells' `marks`, the largest logit, and the number of steps in cells from `gap` on.
    """
    size, width, flat = u.shape[1], cumulative.shape[1], cumulative.ravel()
    out, at = np.zeros((4, size)), np.empty(size, np.uint64)
    low, high, t = np.empty(size), np.empty(size), np.empty(size)
    for j in range(u.shape[0]):
        for i in range(size):
            at[i] = which[i] * width
        _search(flat, width - 1, u[j], at)
        for i in range(size):
            k = np.int64(at[i])
            cell = k - which[i] * width
            low[i], high[i], t[i] = (
                edges[cell],
                edges[cell + 1],
                (u[j, i] - flat[k]) / (flat[k + 1] - flat[k]),
            )
            out[1, i] += marks[cell]
            out[3, i] += cell >= gap
        for i in range(size):
            t[i] = _between(low[i], high[i], t[i])
        for i in range(size):
            out[2, i] = max(out[2, i], t[i]) if j else t[i]
        to_steps(c, t)
        for i in range(size):
            out[0, i] += t[i]
    return out


@compiled
def mixture_log_density(
    constants: np.ndarray, thetas: np.ndarray, boosts: np.ndarray, caps: np.ndarray, sums: np.ndarray
) -> np.ndarray:
    """Return ln Σ exp(constant + θ·marks + λ·rare) over the laws whose cap allows a walk, from its `tilted_sums`."""
    marked, largest, rare = sums[1], sums[2], sums[3]
    terms = np.empty((thetas.size, marked.size))
    for j in range(thetas.size):
        row, constant, theta, boost, cap = terms[j], constants[j], thetas[j], boosts[j], caps[j] + 1e-10
        for i in range(row.size):
            row[i] = theta * marked[i]
        for i in range(row.size):
            row[i] = -math.inf if cap < largest[i] else row[i] + constant
        if boost:
            row += boost * rare
    return log_sum_exp(terms)
