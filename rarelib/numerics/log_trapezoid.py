"""Integrals of exp(f) for a smooth f, by trapezoids that are halved only where the mass is.

For an analytic integrand that vanishes at both ends, the error of the trapezoid rule is the integrand's
Fourier transform at the sampling frequency, and falls exponentially as the step shrinks (Trefethen and
Weideman, "The exponentially convergent trapezoidal rule", 2014). Peaks are found from the logarithm, which
stays smooth on a coarse grid long after the integrand itself has become a spike.
"""

import math
from collections.abc import Callable

import numpy as np

from rarelib.numerics.jit import compiled

MAX_HALVINGS = 40
_MAX_POINTS = 2**20
_PHASES = np.exp(2j * np.pi * 0.4 * np.arange(5))


@compiled
def first_steps(tol: float) -> int:
    """Return the number of steps to start from. It varies so that passes at two tolerances share no grid."""
    return 4 + int(-math.log10(tol) + 0.5)


@compiled
def halve(
    grid: np.ndarray, size: int, floor: float, tol: float, finer: np.ndarray
) -> tuple[float, int, bool]:
    """Sum a grid, and lay out the next one.

    The first `size` columns of `grid` hold whole-numbered positions, in order, over the values of f.
    Stretches without mass are absent. `finer`, with room for twice as many, receives the grid of half the
    step, with NaN for the values still to be computed. Returns ln(sum of exp f), the size of `finer`, and whether
    the sum has converged. The error allowed is `tol` times the sum, or times exp(floor) if that is more.
    """
    top = -math.inf
    for i in range(size):
        top = max(top, grid[1, i])
    cut = max(top, floor) + math.log(tol)
    resolved, previous_matters, count = True, False, 0
    for i in range(size):
        position, value = grid[0, i], grid[1, i]
        joined = i > 0 and grid[0, i - 1] == position - 1
        bend = 0.0
        if joined and i + 1 < size and grid[0, i + 1] == position + 1:
            bend = 2 * value - grid[1, i - 1] - grid[1, i + 1]
        # A peak next to this point is at most `bend` higher, and if it is a parabola it is summed with
        # relative error exp(-2 pi^2 / bend).
        if bend > 0 and value + bend - 2 * math.pi**2 / bend > cut:
            resolved = False
        matters = value + 1.5 * abs(bend) > cut - 5  # A sharp valley, too, can hide a peak beside it.
        if joined and (matters or previous_matters):
            if count == 0 or finer[0, count - 1] != 2 * position - 2:
                finer[0, count], finer[1, count] = 2 * position - 2, grid[1, i - 1]
                count += 1
            finer[0, count], finer[1, count] = 2 * position - 1, math.nan
            finer[0, count + 1], finer[1, count + 1] = 2 * position, value
            count += 2
        previous_matters = matters
    total, wave = 0.0, 0j
    for i in range(size):
        if grid[1, i] > top + math.log(tol) - 8:
            height = math.exp(grid[1, i] - top)
            total += height
            wave += height * _PHASES[int(grid[0, i]) % 5]
    # The transform at 0.4 of the sampling frequency, extrapolated exponentially, estimates the error.
    converged = resolved and (abs(wave) < total * tol**0.4 / 3 or top < cut)
    return top + math.log(total), count, converged or count == 0


def log_integral(
    f: Callable[[np.ndarray], np.ndarray | None],
    lower: float,
    upper: float,
    tol: float,
    floor: float = -math.inf,
) -> tuple[float, bool]:
    """Return the logarithm of the integral of exp(f), and whether it reached relative error `tol`.

    `f` is vectorised and finite, and may return None to end the refinement when it has cost too much.
    Accuracy is relative only where f rises above `floor`.

    Examples
    --------
    >>> value, converged = log_integral(lambda x: -1000 - (x - 3) ** 2 / 2e-8, -50.0, 50.0, 1e-10)
    >>> round(value - math.log(math.sqrt(2e-8 * math.pi)), 8), converged
    (-1000.0, True)
    """
    steps = first_steps(tol)
    grid = np.array([np.arange(steps + 1.0), np.full(steps + 1, np.nan)])
    step, size, result = (upper - lower) / steps, steps + 1, math.nan
    for _ in range(MAX_HALVINGS):
        new = np.flatnonzero(np.isnan(grid[1, :size]))
        values = f(lower + step * grid[0, new]) if size < _MAX_POINTS else None
        if values is None:
            break
        grid[1, new] = values
        finer = np.empty((2, 2 * size))
        log_sum, size, converged = halve(grid, size, floor, tol, finer)
        result = log_sum + math.log(step)
        if converged:
            return result, True
        grid, step = finer, step / 2
    return result, False
