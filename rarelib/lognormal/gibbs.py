"""Conditional laws inside {S > γ}: of one term given the rest, and along the regression line on one term.

The coordinate sweep is that of Botev and Ridder, "An M-estimator for rare-event probability estimation",
section 5. Everything is in y = ln(X/γ), a column for each chain, so that the event is Σ exp(y) > 1.
"""

import math

import numpy as np

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp, log
from rarelib.numerics.truncated import draw_below, draw_between


@compiled
def sweep(centre: np.ndarray, precision: np.ndarray, y: np.ndarray, u: np.ndarray) -> None:
    """Redraw each row of `y` in turn given the others and the event, from the uniform numbers `u`."""
    d, m = y.shape
    sizes, total = np.empty((d, m)), np.zeros(m)
    mean, bound, z, unused = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    for j in range(d):
        for i in range(m):
            sizes[j, i] = exp(min(y[j, i], 1.0))  # a size above 1 frees the other terms, however large it is
            total[i] += sizes[j, i]
    for j in range(d):
        sd = 1.0 / math.sqrt(precision[j, j])
        for i in range(m):
            mean[i] = y[j, i]
        for k in range(d):
            weight, middle = precision[j, k] * sd * sd, centre[k]
            for i in range(m):
                mean[i] -= weight * (y[k, i] - middle)
        for i in range(m):
            total[i] -= sizes[j, i]
            bound[i] = (mean[i] - log(max(1.0 - total[i], 0.0))) / sd
        draw_below(bound, u[j], z, unused)
        for i in range(m):
            y[j, i] = mean[i] - sd * z[i]
            sizes[j, i] = exp(min(y[j, i], 1.0))
            total[i] += sizes[j, i]


@compiled
def stretches(base: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the t for which y = base + slopes · t has Σ exp(y) > 1 and no entry above t.

    Each column has one row with base 0 and slope 1, whose term is thus the largest. The logarithm of the sum
    is convex in t, so the set is two intervals, returned as four rows of ends. Either may be empty, and the
    lower one always is unless a slope is negative.
    """
    d, m = base.shape
    ends, falling = np.empty((4, m)), False
    first, last, second, top = ends[0], ends[1], ends[2], ends[3]
    for i in range(m):
        first[i], top[i] = -math.log(d), math.inf
    for j in range(d):
        for i in range(m):
            gain = 1.0 - slopes[j, i]
            tie = base[j, i] / gain  # for a parallel term: +∞ if it is always larger, else −∞ or NaN
            first[i] = tie if gain >= 0.0 and tie > first[i] else first[i]
            top[i] = tie if gain < 0.0 and tie < top[i] else top[i]
            falling |= slopes[j, i] < 0.0
    for i in range(m):
        last[i] = first[i] = min(first[i], top[i], 1e300)
        top[i] = top[i] if first[i] < 1e300 else 1e300
        second[i] = max(min(top[i], 0.0), first[i])
    _approach(base, slopes, second, first)
    if falling:
        _approach(base, slopes, last, second)
    return ends


@compiled
def _approach(base: np.ndarray, slopes: np.ndarray, t: np.ndarray, stop: np.ndarray) -> None:
    """Move t towards `stop` until Σ exp(y) falls to 1, by Newton's method, which cannot overshoot here."""
    total, rate = np.empty(t.size), np.empty(t.size)
    for _ in range(60):
        for i in range(t.size):
            total[i] = rate[i] = 0.0
        for j in range(base.shape[0]):
            for i in range(t.size):
                size = exp(min(base[j, i] + slopes[j, i] * t[i], 1.0))
                total[i] += size
                rate[i] += size * slopes[j, i]
        moving = 0
        for i in range(t.size):
            room, step = stop[i] - t[i], -log(total[i]) * total[i] / rate[i]
            arrives = not (step * room > 0.0 and abs(step) < abs(room))
            moved = t[i] if total[i] <= 1.0 else (stop[i] if arrives else t[i] + step)
            moving += abs(moved - t[i]) > 1e-8
            t[i] = moved
        if not moving:
            return


@compiled
def line_move(centre: np.ndarray, cov: np.ndarray, y: np.ndarray, u: np.ndarray) -> None:
    """Redraw each column along Σe_k, where k is its largest term, given the event and that k stays largest.

    Along that line y_k has its own normal law and the other terms follow their regressions on it. A column
    in the lower of two stretches stays where it is, which also leaves the conditional law unchanged.
    """
    d, m = y.shape
    base, slopes, largest = np.empty((d, m)), np.empty((d, m)), np.zeros(m, np.int64)
    height, sd, lower, upper = np.full(m, -math.inf), np.empty(m), np.empty(m), np.empty(m)
    for j in range(d):
        for i in range(m):
            largest[i] = j if y[j, i] > height[i] else largest[i]
            height[i] = y[j, i] if y[j, i] > height[i] else height[i]
    for j in range(d):
        for i in range(m):
            slopes[j, i] = cov[j, largest[i]] / cov[largest[i], largest[i]]
            base[j, i] = y[j, i] - slopes[j, i] * height[i]
    ends = stretches(base, slopes)
    for i in range(m):
        k = largest[i]
        sd[i] = math.sqrt(cov[k, k])
        lower[i], upper[i] = (ends[2, i] - centre[k]) / sd[i], (ends[3, i] - centre[k]) / sd[i]
    z = np.empty(m)
    draw_between(lower, upper, math.nan, u, z, np.empty(m))
    for i in range(m):
        if ends[2, i] <= height[i] < ends[3, i]:
            height[i] = centre[largest[i]] + sd[i] * z[i]
    for j in range(d):
        for i in range(m):
            y[j, i] = base[j, i] + slopes[j, i] * height[i]


@compiled
def advance(
    centre: np.ndarray, cov: np.ndarray, precision: np.ndarray, y: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """Make a sweep for each layer of `u`, with a line move if it has a spare row. Count the terms above γ."""
    d, m = y.shape
    counts = np.zeros((u.shape[0], m), np.int64)
    for step in range(u.shape[0]):
        sweep(centre, precision, y, u[step])
        if u.shape[1] > d:
            line_move(centre, cov, y, u[step, d])
        for j in range(d):
            for i in range(m):
                counts[step, i] += y[j, i] > 0.0
    return counts
