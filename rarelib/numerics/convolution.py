"""The law of a sum of independent positive variables, with relative accuracy in both tails.

Each variable is held as the log-density of its logarithm (a curve of `log_curve`). With g for that density
and s for the logistic function, adding two variables is one smooth integral over the log-ratio v of the two:

    g_{A+B}(t) = integral of g_A(t + ln s(v)) g_B(t + ln s(-v)) dv.

Everything in it is positive, so nothing cancels, however far out t is.
"""

import math

import numpy as np

from rarelib.numerics import special
from rarelib.numerics.jit import compiled, inlined
from rarelib.numerics.log_curve import (
    LEFT,
    MARGIN,
    MAX_PANELS,
    NODES,
    RIGHT,
    WIDTH,
    continue_ends,
    evaluate,
    fit_panel,
    mode,
)
from rarelib.numerics.log_trapezoid import MAX_HALVINGS, first_steps, halve

SIDES = {"cdf": 0, "sf": 1, "pdf": 2}
_MAX_POINTS = 2**13


@inlined
def _log_ratio(log_share: float) -> float:
    """Return the v at which ln s(v) = log_share."""
    return log_share - math.log(-math.expm1(log_share)) if log_share < 0 else math.inf


@compiled
def _density_of_sum(
    a: np.ndarray, b: np.ndarray, t: float, floor: float, tol: float, work: np.ndarray
) -> float:
    """Return ln g_{A+B}(t). `work` holds two grids and a row of scratch."""
    lower = max(_log_ratio(a[0, LEFT] - t), -_log_ratio(b[-1, RIGHT] - t))
    upper = min(_log_ratio(a[-1, RIGHT] - t), -_log_ratio(b[0, LEFT] - t))
    if not lower < upper:
        return -math.inf
    # Far out there is a sharp peak for each number of large terms in A, so the search starts finer.
    steps = first_steps(tol) + int(min(-floor / 50, 200.0))
    step, size, result = (upper - lower) / steps, steps + 1, math.nan
    # However wide A and B are, s has poles at v = ±iπ, which leave an error of exp(−2π²/step) times the integrand.
    kink = evaluate(a, t - math.log(2)) + evaluate(b, t - math.log(2))
    grid, finer, scratch = work[0], work[1], work[2]
    for i in range(size):
        grid[0, i], grid[1, i] = i, math.nan
    for _ in range(MAX_HALVINGS):
        count = 0
        for i in range(size):
            scratch[0, count] = lower + step * grid[0, i]
            count += math.isnan(grid[1, i])
        for i in range(count):
            scratch[1, i] = t - special.log(1 + special.exp(-abs(scratch[0, i])))
        count = 0
        for i in range(size):
            if math.isnan(grid[1, i]):
                v, larger = scratch[0, count], scratch[1, count]
                grid[1, i] = evaluate(a, larger + min(v, 0.0)) + evaluate(b, larger - max(v, 0.0))
                count += 1
        log_sum, size, converged = halve(grid, size, -math.inf, tol, finer)
        result = log_sum + math.log(step)
        converged &= kink - 2 * math.pi**2 / step < result + math.log(tol)
        if converged or size == 0 or size > _MAX_POINTS:
            break
        grid, finer, step = finer, grid, step / 2
    return result


@compiled
def convolve(a: np.ndarray, b: np.ndarray, floor: float, tol: float) -> tuple[np.ndarray, bool]:
    """Return the curve of A + B from the curves of A and B, and whether it met the tolerance."""
    work = np.empty((3, 2, 2 * _MAX_POINTS + 1))
    centre = np.logaddexp(mode(a), mode(b))
    ends = np.empty(2)
    for side in range(2):  # Bisect for where the density is about MARGIN below the floor.
        inner, outer = centre, np.logaddexp(a[-side, side], b[-side, side])
        t = np.logaddexp(a[-side, 1 - side], b[-side, 1 - side])
        for _ in range(60):
            excess = _density_of_sum(a, b, t, floor, 1e-2, work) - (floor - MARGIN)
            if abs(excess) < 0.5:
                break
            inner, outer = (t, outer) if excess > 0 else (inner, t)
            t = (inner + outer) / 2
        ends[side] = t
    curve, values = np.empty((MAX_PANELS + 64, WIDTH)), np.empty(len(NODES))
    pending = np.empty(60)  # Right ends of the panels still to fit, the nearest last.
    left, pending[0], pending[1] = ends[0], ends[1], centre
    waiting, row, converged = 2, 1, True
    while waiting:
        right = pending[waiting - 1]
        for j in range(len(NODES)):
            t = left + (right - left) * (1 + NODES[j]) / 2
            # Noise as large as `tol` would split panels for ever.
            values[j] = _density_of_sum(a, b, t, floor, tol / 30, work)
        fits = fit_panel(curve[row], left, right, values, floor, tol) <= 1
        if fits or row >= MAX_PANELS or waiting == len(pending):
            left, waiting, row, converged = right, waiting - 1, row + 1, converged and fits
        else:
            pending[waiting] = (left + right) / 2
            waiting += 1
    curve = curve[: row + 1].copy()
    continue_ends(curve, floor)
    return curve, converged


def add_up(curves: list[np.ndarray], counts: list[int], floor: float, tol: float) -> tuple[np.ndarray, bool]:
    """Return the curve of a sum with ``counts[i]`` copies of ``curves[i]``, and whether it converged.

    Copies are added by repeated doubling, then neighbours in the list pair by pair.
    """
    converged = True

    def add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        nonlocal converged
        curve, fits = convolve(a, b, floor, tol)
        converged &= fits
        return curve

    def copies(curve: np.ndarray, count: int) -> np.ndarray:
        if count == 1:
            return curve
        half = copies(curve, count // 2)
        return add(add(half, half), curve) if count % 2 else add(half, half)

    def total(first: int, stop: int) -> np.ndarray:
        if stop - first == 1:
            return copies(curves[first], counts[first])
        return add(total(first, (first + stop) // 2), total((first + stop) // 2, stop))

    return total(0, len(curves)), converged
