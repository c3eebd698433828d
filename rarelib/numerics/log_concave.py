"""Integrals of φ(t) p(t) over an interval, for a log-concave probability p, however sharp or far the peak.

A panel is sampled at Chebyshev points. The integrand has a single peak, so its logarithms there show where the mass
is, and since both ends are among the points no edge can hide. A panel that is mostly empty is cut down to the rest.
One whose highest Chebyshev coefficients vanish is summed by the Clenshaw–Curtis rule, whose weights are positive. Any
other is split: beside a cliff if it ends in one, and else in the middle.

The caller owns the loop, since compiled code that takes a function cannot be cached: after `begin`, it evaluates the
last open panel and calls `advance`, until none is open. Panels are measured from the point of the interval that is
nearest to 0, so that no width is rounded away.
"""

import math

import numpy as np

from rarelib.numerics.interval import log_between
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_SQRT_2PI, exp

DROP = 36.0  # the integrand is followed until its logarithm has fallen by this much, to a float's last digit
_POINTS = 64  # in a panel; enough for a whole normal density, and a multiple of every vector length
ROUNDING = 1e-15  # of a logarithm, relative to its size
_TOLERANCE = 2e-12  # of a panel, relative to the integral; dozens of panels stay within 1e-10
_MOST_OPEN = 60  # panels; so many halvings pass the resolution of a float
_MOST_PANELS = 1000  # ten times what the sharpest integrand takes; the error shows what is then left
_CLIFF = 10.0  # a fall in the logarithm between two nodes that no broad peak makes
_SHOULDER = 3  # nodes beside a cliff that are cut off with it, so that the rest is smooth

_ANGLES = np.linspace(0, math.pi, _POINTS)
NODES = np.sin(_ANGLES / 2) ** 2
_TO_SERIES = np.linalg.inv(np.cos(np.outer(_ANGLES, np.arange(_POINTS))))
_WEIGHTS = 1 / (1 - np.arange(0, _POINTS, 2) ** 2) @ _TO_SERIES[::2]
_HIGHEST = _TO_SERIES[-4:].copy()  # two even and two odd, lest one vanish by symmetry or by chance


@compiled
def begin(lower: float, upper: float, width: float, log_height: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a stack with one open panel, and the sums: ln(integral), its relative error, and the panels seen.

    `log_height` is ln p(t) − t²/2 at the origin of the panels. As p ≤ 1, it limits how far out the mass can be.
    """
    origin, reach = min(max(0.0, lower), upper), math.sqrt(2 * (DROP - log_height * (1 + 10 * ROUNDING)))
    panels, sums = np.empty((_MOST_OPEN, 2)), np.zeros(3)
    panels[0, 0] = max(lower, -reach) - origin
    panels[0, 1] = (lower - origin) + width if width < 1 else min(upper, reach) - origin
    sums[0] = -math.inf
    return panels, sums


@compiled
def advance(panels: np.ndarray, count: int, values: np.ndarray, sums: np.ndarray, noise: float) -> int:
    """Sum or replace the last of `count` open panels, and return how many are then open.

    `values` holds ln p(t) − t²/2 at its `NODES`, with the relative error `noise`, and is used up.
    """
    start, stop = panels[count - 1, 0], panels[count - 1, 1]
    length, best, peak = stop - start, 0, values[0]
    for i in range(_POINTS):
        if values[i] > peak:
            best, peak = i, values[i]
    first, last = 0, _POINTS - 1
    while first + 1 < best and values[first + 1] < peak - DROP:
        first += 1
    while last - 1 > best and values[last - 1] < peak - DROP:
        last -= 1
    left, right = start + length * NODES[first], stop - length * NODES[_POINTS - 1 - last]
    sums[2] += 1
    spent = sums[2] > _MOST_PANELS or count == _MOST_OPEN
    if 0 < right - left < length / 2 and not spent:
        panels[count - 1, 0], panels[count - 1, 1] = left, right
        return count

    middle = (left + right) / 2
    if last - first > 2 * _SHOULDER and values[first + 1] - values[first] > _CLIFF:
        middle = start + length * NODES[first + _SHOULDER]
    elif last - first > 2 * _SHOULDER and values[last - 1] - values[last] > _CLIFF:
        middle = start + length * NODES[last - _SHOULDER]
    for i in range(_POINTS):
        values[i] = exp(values[i] - peak)
    mass = a = b = c = d = 0.0
    for i in range(_POINTS):
        mass += _WEIGHTS[i] * values[i]
        a, b = a + _HIGHEST[0, i] * values[i], b + _HIGHEST[1, i] * values[i]
        c, d = c + _HIGHEST[2, i] * values[i], d + _HIGHEST[3, i] * values[i]
    log_part = peak + (math.log(mass) + math.log(length) - LOG_SQRT_2PI)
    log_total = max(sums[0], log_part) + math.log1p(math.exp(-abs(sums[0] - log_part)))
    error = (abs(a) + abs(b) + abs(c) + abs(d)) / mass * math.exp(log_part - log_total)
    if error > _TOLERANCE + noise * (1 + abs(peak)) and left < middle < right and not spent:
        # The part with the peak goes on top, so that the other is judged beside it.
        lower, upper = (count, count - 1) if start + length * NODES[best] < middle else (count - 1, count)
        panels[lower, 0], panels[lower, 1], panels[upper, 0], panels[upper, 1] = left, middle, middle, right
        return count + 1
    sums[0], sums[1] = log_total, sums[1] * math.exp(sums[0] - log_total) + error
    return count - 1


@compiled
def over_factor(bounds: np.ndarray, loadings: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return two rows: the log-probability of each of m boxes, and the relative error of its quadrature.

    `bounds` has shape (m, 3, 1 + k): lower ends, upper ends and widths, first for a standard normal T, and then for
    k coordinates ``loadings * T + sd * Z`` with independent Z.
    """
    out, values = np.empty((2, len(bounds))), np.empty(_POINTS)
    for row in range(len(bounds)):
        box = bounds[row]
        _fill(values[:1], box, loadings, sd, 0.0, 0.0)
        panels, sums = begin(box[0, 0], box[1, 0], box[2, 0], values[0])
        count = np.int64(1)
        while count:
            _fill(values, box, loadings, sd, panels[count - 1, 0], panels[count - 1, 1])
            count = advance(panels, count, values, sums, ROUNDING)
        out[0, row], out[1, row] = sums[0], sums[1]
    return out


@compiled
def _fill(
    values: np.ndarray, box: np.ndarray, loadings: np.ndarray, sd: np.ndarray, start: float, stop: float
) -> None:
    """Fill in the logarithms of the integrand of `over_factor` on a panel."""
    origin = min(max(0.0, box[0, 0]), box[1, 0])
    for i in range(values.size):
        values[i] = -0.5 * (origin + start + (stop - start) * NODES[i]) ** 2
    for k in range(loadings.size):
        # Large terms cancel once for the whole panel, so that rounding leaves the values smooth.
        lower = (box[0, k + 1] - loadings[k] * origin - loadings[k] * start) / sd[k]
        upper = (box[1, k + 1] - loadings[k] * origin - loadings[k] * start) / sd[k]
        width, sweep = box[2, k + 1] / sd[k], loadings[k] * (stop - start) / sd[k]
        for i in range(values.size):
            values[i] += log_between(lower - sweep * NODES[i], upper - sweep * NODES[i], width)
