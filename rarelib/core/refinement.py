"""An estimate from quadrature, with an error bound from repeating it on a finer grid."""

import math
from collections.abc import Callable

import numpy as np

from rarelib.core.estimate import Estimate, doubt

_COARSE = 1e-8  # the tolerance of the first pass, whose distance from the second bounds the error
_FINE = 1e-10  # the tolerance of the second pass, which is about what rounding allows
_SHALLOWEST = 16.0  # minus the highest floor, so that common events share one grid
_DEEPEST = 2.0**27  # minus the lowest floor; rounding would swamp a deeper one


def refine(
    compute: Callable[[float, float], tuple[np.ndarray, np.ndarray]], depth: float, terms: int
) -> list[Estimate]:
    """Repeat a computation on finer grids, and bound its error by the change.

    ``compute(floor, tol)`` returns log-values and, for each, whether its grids met the tolerance. `depth` is
    a guess at minus the smallest log-value; the floor is lowered until every value lies above it. Each of the
    sum's `terms` adds to the rounding error.
    """
    while True:
        floor = -min(2 ** (math.ceil(4 * math.log2(max(depth + 4, _SHALLOWEST))) / 4), _DEEPEST)
        coarse, _ = compute(floor, _COARSE)
        if not coarse.min() < floor or floor == -_DEEPEST:
            break
        depth = min(-coarse.min(), -4 * floor)
    fine, converged = compute(floor, _FINE)
    bounds = np.abs(fine - coarse) + 5 * _FINE + (1e3 * terms + 50 * np.abs(fine)) * np.finfo(float).eps
    estimates = []
    for value, bound, sound in zip(fine, bounds, converged, strict=True):
        estimate = Estimate(float(value), float(bound), method="exact")
        if value < floor - 1:
            estimate = doubt(estimate, "The threshold lies beyond the widest grid. Take the value as 0.")
        elif not (sound and bound < 1e-5):
            estimate = doubt(estimate, "The quadrature did not converge. Use a Monte Carlo method.")
        estimates.append(estimate)
    return estimates
