"""Integrate along lines y + vr when some terms are short. The threshold is one of the terms, so the event is S > 0.

Write S = A − B, where A is the sum of the long terms and B that of the short ones. We call these the two *sides*. Both
ln A and ln B are convex in r, so S may change sign many times. We march along the line in steps that are too short to
hide a change. The side that is ahead lies above its tangent, and the other lies under a parabola, so nothing can happen
before those two meet. Near a root these are the steps of Newton's method.
"""

import math
from typing import NamedTuple

import numpy as np

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_SQRT_2PI, LOG_TINY, exp, log, log_sum_exp
from rarelib.numerics.truncated import draw_between
from rarelib.solver.sums.lines.crossing import log_gap
from rarelib.solver.sums.lines.partition import RouteShare

_LENGTH_FACTOR = 1.2  # a line ends at this multiple of the route's own distance, plus the margin below
_LENGTH_MARGIN = 10.0  # standard deviations; every step costs time, and the mass beyond is below 1e-20
_LEAST_STEP = 1e-7  # carries the march across a root; a secant over so short a step is exact to rounding
_LEAST_MOVE = 1e-12  # of the terms' logarithms in a step, which must be more than their rounding
_LONG_MARCH = 10.0  # steps, after which the least step grows, so that a march ends even where S stays near 0


class _Side(NamedTuple):
    """The long or the short terms along one line."""

    y: np.ndarray
    v: np.ndarray
    fastest: float
    span: float  # the fastest speed less the slowest


@compiled
def _side(y: np.ndarray, v: np.ndarray) -> _Side:
    return _Side(y, v, v.max(), v.max() - v.min())


@compiled
def _log_size(side: _Side, r: float, work: np.ndarray) -> tuple[float, float, float]:
    """Return the logarithm of a side's sum at r, and its first two derivatives."""
    y, v, top = side.y, side.v, -math.inf
    for j in range(y.size):
        work[j] = y[j] + v[j] * r
        top = max(top, work[j])
    for j in range(y.size):
        work[j] = exp(max(work[j] - top, LOG_TINY))
    total = first = second = 0.0
    for j in range(y.size):
        total, first, second = total + work[j], first + work[j] * v[j], second + work[j] * v[j] * v[j]
    rise, second = first / total, second / total
    return top + log(total), rise, max(second - rise * rise, 1e-15 * second)


@compiled
def _safe_step(lead: float, rise: float, behind: _Side, its_rise: float, its_curvature: float) -> float:
    """Return a step in which the side that is `behind` cannot make up the other's `lead` in logarithms.

    `rise` is the slope of the leading side's logarithm. The last two arguments describe the side that is behind.
    """
    if behind.fastest <= rise:
        return math.inf
    step, most_curvature = lead / (behind.fastest - rise), 0.25 * behind.span**2
    if behind.fastest <= its_rise or its_curvature == 0.0:
        return step
    # The curvature is the variance of the speeds under the terms' shares, and grows at most exponentially.
    growth = max(0.5 * math.log(most_curvature / its_curvature), 1.0)
    near = growth / (behind.fastest - its_rise), its_curvature * math.exp(growth)
    for reach, curvature in (near, (math.inf, most_curvature)):
        gain = rise - its_rise
        root = math.sqrt(gain * gain + 2.0 * curvature * lead)
        step = max(step, min(reach, (root + gain) / curvature if gain >= 0.0 else 2.0 * lead / (root - gain)))
    return step


@compiled
def _march(long: _Side, short: _Side, r: float, stop: float, found: np.ndarray) -> tuple[bool, int, float]:
    """Fill the rows of `found` with the roots of S from r to `stop`, each with ln |S′|, until it is full.

    Return whether S starts above 0, the number of roots, and where ln A − ln B was greatest.
    """
    work = np.empty(max(long.y.size, short.y.size))
    least = _LEAST_STEP + _LEAST_MOVE / (abs(long.fastest) + long.span + abs(short.fastest) + short.span)
    a, b = _log_size(long, r, work), _log_size(short, r, work)
    starts_above, count, steps, best, highest = a[0] > b[0], 0, 0, r, a[0] - b[0]
    while r < stop and count < len(found):
        h, slope, size = a[0] - b[0], a[1] - b[1], a[0]
        step = _safe_step(h, a[1], short, b[1], b[2]) if h > 0.0 else _safe_step(-h, b[1], long, a[1], a[2])
        step = min(max(step, least * (1.0 + (steps / _LONG_MARCH) ** 2)), stop - r)
        r, steps = (r + step if step < stop - r else stop), steps + 1
        a, b = _log_size(long, r, work), _log_size(short, r, work)
        if (a[0] > b[0]) != (h > 0.0):
            share = h / (h - (a[0] - b[0]))
            found[count, 0] = r - (1.0 - share) * step
            slope += share * (a[1] - b[1] - slope)
            found[count, 1] = size + share * (a[0] - size) + math.log(abs(slope) + 1e-300)
            count += 1
        if a[0] - b[0] > highest:
            best, highest = r, a[0] - b[0]
    return starts_above, count, best


@compiled
def _entries(y: tuple[np.ndarray, np.ndarray], v: tuple[np.ndarray, np.ndarray], stop: float) -> np.ndarray:
    out, found = np.empty((2, len(y[0]))), np.empty((1, 2))
    for i in range(len(y[0])):
        inside, count, best = _march(_side(y[0][i], v[0][i]), _side(y[1][i], v[1][i]), 0.0, stop, found)
        out[0, i], out[1, i] = 0.0 if inside else (found[0, 0] if count else best), inside or count > 0
    return out


def first_entries(
    y: np.ndarray, v: np.ndarray, long: np.ndarray, stop: float
) -> tuple[np.ndarray, np.ndarray]:
    """Follow rays, a row each, up to `stop`. Return where each enters the event or comes closest, and which enter."""
    distance, entered = _entries(_split(y, long), _split(v, long), stop)
    return distance, entered > 0


def _split(rows: np.ndarray, long: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.ascontiguousarray(rows[..., long]), np.ascontiguousarray(rows[..., ~long])


@compiled
def _ends(y: tuple[np.ndarray, np.ndarray], v: tuple[np.ndarray, np.ndarray], limit: float) -> np.ndarray:
    """Return the ends of the intervals on which S > 0, in pairs. Each row has a line, an r, and ln |S′| there."""
    long, short = _side(y[0][0], v[0]), _side(y[1][0], v[1])
    found = np.empty((long.v.size + short.v.size, 2))  # A sum of exponentials has fewer roots than terms.
    out = [0.0 for _ in range(0)]
    for i in range(len(y[0])):
        long, short = _Side(y[0][i], *long[1:]), _Side(y[1][i], *short[1:])
        starts_above, count, _ = _march(long, short, -limit, limit, found)
        if starts_above:
            out.extend((float(i), -limit, math.inf))
        for k in range(count):
            out.extend((float(i), found[k, 0], found[k, 1]))
        if starts_above != (count % 2 == 1):
            out.extend((float(i), limit, math.inf))
    return np.array(out).reshape(-1, 3)


def integrate_mixed(
    long: np.ndarray,
    y: np.ndarray,
    v: np.ndarray,
    start: float,
    quantity: str,
    u: np.ndarray,
    share: RouteShare | None,
    drift: float,
) -> np.ndarray:
    """Return the logarithm of an unbiased estimate of "sf", "pdf" or "call" on each line, as `crossing` does."""
    limit = _LENGTH_FACTOR * abs(start) + _LENGTH_MARGIN + float(np.abs(v).max())
    lines, ends, log_rates = _ends(_split(y.T, long), _split(v, long), limit).T
    lines = lines.astype(int)[:: 1 if quantity == "pdf" else 2]
    share = share and share._replace(logits=np.ascontiguousarray(share.logits[:, lines]))
    if quantity == "pdf":
        r = ends.copy()
        parts = -0.5 * r**2 - LOG_SQRT_2PI - log_rates
        share = share and share.for_density(y[:, lines] + v[:, None] * r)
    else:
        low, high = ends[::2].copy(), ends[1::2].copy()
        centre = drift if share is None else share.centre(low, drift, high)
        r, parts = np.empty_like(low), np.empty_like(low)
        draw_between(low - centre, high - centre, math.nan, u[lines], r, parts)
        r += centre
        parts += centre * (0.5 * centre - r)
    if quantity == "call" and lines.size:
        at = y[:, lines] + v[:, None] * r
        log_long, log_short = (log_sum_exp(np.ascontiguousarray(at[side])) for side in (long, ~long))
        parts += log_long + log_gap(log_long - log_short)
    total = np.full(y.shape[1], -np.inf)
    np.logaddexp.at(total, lines, parts if share is None else parts + share.log(r))
    return total
