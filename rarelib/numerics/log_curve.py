"""A smooth log-density on the real line, stored as polynomials on panels.

A curve is a plain array, so that compiled code can pass it around. Each row is a panel: its ends, the centre
and scale of its variable, and its coefficients. The first and last rows are parabolas that continue the curve
without a kink; their outer ends mark where the density has dropped out of sight.

A curve is made for a `floor` and a tolerance `tol`: the density has relative error `tol` where its logarithm
is above the floor, and absolute error tol * exp(floor) below. Convolution preserves both.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev, legendre

from rarelib.numerics.jit import compiled, inlined

LEFT, RIGHT, _CENTRE, _SCALE, _FIRST = range(5)
ORDER = 20
WIDTH = _FIRST + ORDER
NODES = -np.cos(np.pi * np.arange(ORDER) / (ORDER - 1))
MARGIN = 30.0  # Panels reach this far below the floor, and the parabolas as far again.
MAX_PANELS = 300

_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(NODES, ORDER - 1))
_POLYNOMIALS = [chebyshev.cheb2poly(unit) for unit in np.eye(ORDER)]
_TO_POWERS = np.array([np.pad(powers, (0, ORDER - len(powers))) for powers in _POLYNOMIALS])
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(16)
_EPS = float(np.finfo(float).eps)


@inlined
def evaluate(curve: np.ndarray, t: float) -> float:
    """Return the log-density at `t`."""
    row = 0
    for i in range(1, len(curve)):
        row += t >= curve[i, LEFT]
    x = (t - curve[row, _CENTRE]) * curve[row, _SCALE]
    square, even, odd = x * x, 0.0, 0.0
    for k in range(WIDTH - 2, _FIRST - 1, -2):
        even = even * square + curve[row, k]
        odd = odd * square + curve[row, k + 1]
    return even + x * odd


@compiled
def normal_curve(mean: float, sd: float, floor: float) -> np.ndarray:
    """Return the curve of a normal law."""
    curve = np.zeros((3, WIDTH))
    peak = -math.log(sd * math.sqrt(2 * math.pi))
    inner = sd * math.sqrt(2 * (max(peak, 0.0) - floor + MARGIN))
    outer = sd * math.sqrt(2 * (max(peak, 0.0) - floor + 2 * MARGIN))
    edges = (mean - outer, mean - inner, mean + inner, mean + outer)
    for i in range(3):
        curve[i, LEFT], curve[i, RIGHT] = edges[i], edges[i + 1]
        curve[i, _CENTRE], curve[i, _SCALE] = mean, 1 / sd
        curve[i, _FIRST], curve[i, _FIRST + 2] = peak, -0.5
    return curve


def size_biased(curve: np.ndarray, log_mean: float) -> np.ndarray:
    """Return the curve whose density is this one's times exp(t − log_mean)."""
    biased = curve.copy()
    biased[:, _FIRST] += curve[:, _CENTRE] - log_mean
    biased[:, _FIRST + 1] += 1 / curve[:, _SCALE]
    return biased


@compiled
def fit_panel(
    panel: np.ndarray, left: float, right: float, values: np.ndarray, floor: float, tol: float
) -> float:
    """Interpolate `values`, taken at NODES mapped to [left, right]; return the error over what is allowed."""
    top, bottom = -math.inf, math.inf
    for value in values:
        top, bottom = max(top, value), min(bottom, value)
    for k in range(WIDTH):
        panel[k] = 0.0
    panel[LEFT], panel[RIGHT] = left, right
    panel[_CENTRE], panel[_SCALE], panel[_FIRST] = (left + right) / 2, 2 / (right - left), top
    error = 0.0
    for k in range(ORDER):
        coefficient = 0.0
        for j in range(ORDER):
            coefficient += _TO_CHEBYSHEV[k, j] * (values[j] - top)
        for j in range(k + 1):
            panel[_FIRST + j] += coefficient * _TO_POWERS[k, j]
        if k >= ORDER - 3:
            error = max(error, abs(coefficient))
    rounding = 8 * _EPS * (abs(top) + (top - bottom) * (1 + abs(left + right) / 2) / (right - left))
    return error / (min(tol * math.exp(max(floor - top, 0.0)), 1e-3) + rounding)


@compiled
def continue_ends(curve: np.ndarray, floor: float) -> None:
    """Fill the first and last rows with falling parabolas that match the panels next to them."""
    for side in range(2):
        row, inner, sign = (len(curve) - 1, len(curve) - 2, 1.0) if side else (0, 1, -1.0)
        value, slope, bend = 0.0, 0.0, 0.0
        for k in range(WIDTH - 1, _FIRST - 1, -1):
            bend = bend * sign + slope
            slope = slope * sign + value
            value = value * sign + curve[inner, k]
        fall, bend = max(-sign * slope, 1e-3), min(bend, 0.0)
        drop = MARGIN + max(value - floor + MARGIN, 0.0)
        reach = 2 * drop / (fall + math.sqrt(fall * fall - 4 * bend * drop))
        for k in range(WIDTH):
            curve[row, k] = 0.0
        edge, scale = curve[inner, side], curve[inner, _SCALE]
        curve[row, 1 - side], curve[row, side] = edge, edge + sign * reach / scale
        curve[row, _CENTRE], curve[row, _SCALE] = edge, scale
        curve[row, _FIRST], curve[row, _FIRST + 1], curve[row, _FIRST + 2] = value, -sign * fall, bend


@compiled
def mode(curve: np.ndarray) -> float:
    """Return a point near the top of the curve."""
    best, top = 0.0, -math.inf
    for row in range(1, len(curve) - 1):
        left, right, centre = curve[row, LEFT], curve[row, RIGHT], 0.0
        height = -math.inf
        for _ in range(24):
            step = (right - left) / 6
            for j in range(7):
                value = evaluate(curve, left + j * step)
                if value > height:
                    centre, height = left + j * step, value
            if height - min(evaluate(curve, left), evaluate(curve, right)) < 4:
                break
            left, right = max(centre - step, left), min(centre + step, right)
        if height > top:
            best, top = centre, height
    return best


@compiled
def _log_tail(curve: np.ndarray, t: float, side: int) -> float:
    """Integrate the density from `t` outwards, over pieces so short that it changes little on each."""
    sign = 2.0 * side - 1
    last = len(curve) - 1 if side else 0
    end, start = curve[last, 1 - side], evaluate(curve, t)
    total, step = 0.0, abs(end - t)
    while sign * (end - t) > 0:
        room = math.inf
        for row in range(1, len(curve) - 1):
            if sign * (curve[row, side] - t) > 0:
                room = min(room, sign * (curve[row, side] - t))
        length = min(step, room)
        top, bottom, piece = -math.inf, math.inf, 0.0
        for j in range(len(_GAUSS_NODES)):
            value = evaluate(curve, t + sign * length * (1 + _GAUSS_NODES[j]) / 2) - start
            top, bottom = max(top, value), min(bottom, value)
            piece += _GAUSS_WEIGHTS[j] * math.exp(value) * length / 2
        top = max(top, evaluate(curve, t) - start)
        smooth = top - bottom < 3 or length < 1e3 * _EPS * abs(t)
        if smooth or math.exp(top) * length < 1e-17 * total:
            total, t = total + piece, t + sign * max(length, _EPS * abs(t))
            step = max(step, length * (1.3 if smooth else 8.0))
        else:
            step = length * max(2.5 / (top - bottom), 0.01)
    # Past the panels, a tangent stands in for the parabola: exact for a power law, and negligible otherwise.
    x = (end - curve[last, _CENTRE]) * curve[last, _SCALE]
    slope = (curve[last, _FIRST + 1] + 2 * curve[last, _FIRST + 2] * x) * curve[last, _SCALE]
    return start + math.log(total + math.exp(evaluate(curve, end) - start) / abs(slope))


def log_mass(curve: np.ndarray) -> float:
    """Return the logarithm of the density's integral, which `log_law` takes to be 0."""
    centre = mode(curve)
    return math.log(math.exp(_log_tail(curve, centre, 0)) + math.exp(_log_tail(curve, centre, 1)))


@compiled
def log_law(curve: np.ndarray, points: np.ndarray, side: int) -> np.ndarray:
    """Return at `points` the logarithm of the cdf (`side` 0), of the tail (1) or of the density (2).

    Past the panels, far below the floor, it follows the chord from the mode. Unlike the parabolas, the chord
    hardly depends on where the panels happen to end, so that a search can follow it back to the mass.
    """
    result = np.empty(len(points))
    centre = mode(curve)
    for i, t in enumerate(points):
        outer, inside = int(t > centre), min(max(t, curve[0, RIGHT]), curve[-1, LEFT])
        value = evaluate(curve, inside) if side == 2 else _log_tail(curve, inside, outer)
        if t != inside:
            value *= (t - centre) / (inside - centre)
        result[i] = value if side in (outer, 2) else math.log1p(-min(math.exp(value), 1 - _EPS))
    return result
