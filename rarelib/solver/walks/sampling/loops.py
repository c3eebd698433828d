"""The compiled loops that draw and weigh tilted steps."""

import math

import numpy as np

from rarelib.numerics.jit import compiled, inlined
from rarelib.numerics.lookup import Knots, search_rows, to_steps
from rarelib.numerics.special import exp, log, log_sum_exp


@inlined
def _between(low: float, high: float, part: float) -> float:
    """Return the logit that leaves `part` of a cell's probability below it. No cell straddles 0."""
    near, part = (low, part) if low >= 0 else (-high, 1 - part)
    unit, drop = exp(-min(near, 100.0)), exp(low - high)
    tail = (1 - part) / (1 + unit) + part * drop / (1 + unit * drop)  # in units that cannot underflow
    size = near + log(1 / tail - unit)
    return size if low >= 0 else -size


@compiled
def add_steps(
    knots: Knots,
    edges: np.ndarray,
    midpoints: np.ndarray,
    gap: int,
    cumulative: np.ndarray,
    which: np.ndarray,
    u: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Draw steps from laws that reweight the cells between the logits `edges`, and keep F's shape in each.

    Column i of `u` uses the law in row ``which[i]`` of `cumulative`. The steps are added to the four rows of `sums`:
    their sum, the sum of their cells' `midpoints`, their largest logit, and how many lie in cells from `gap` on.
    """
    size, width, flat = u.shape[1], cumulative.shape[1], cumulative.ravel()
    at = np.empty(size, np.uint64)
    low, high, t = np.empty(size), np.empty(size), np.empty(size)
    for j in range(u.shape[0]):
        for i in range(size):
            at[i] = which[i] * width
        search_rows(flat, width - 1, u[j], at)
        for i in range(size):
            k = np.int64(at[i])
            cell = k - which[i] * width
            low[i], high[i] = edges[cell], edges[cell + 1]
            t[i] = (u[j, i] - flat[k]) / (flat[k + 1] - flat[k])
            sums[1, i] += midpoints[cell]
            sums[3, i] += cell >= gap
        for i in range(size):
            t[i] = _between(low[i], high[i], t[i])
        for i in range(size):
            sums[2, i] = max(sums[2, i], t[i])
        to_steps(knots, t)
        for i in range(size):
            sums[0, i] += t[i]


@compiled
def mixture_log_density(
    constants: np.ndarray, thetas: np.ndarray, boosts: np.ndarray, caps: np.ndarray, sums: np.ndarray
) -> np.ndarray:
    """Return ln Σ exp(constant + θ·midpoint_sum + λ·rare) for each walk, over the laws whose cap allows it."""
    midpoint_sum, largest, rare = sums[1], sums[2], sums[3]
    terms = np.empty((thetas.size, midpoint_sum.size))
    for j in range(thetas.size):
        row, constant, theta, boost, cap = terms[j], constants[j], thetas[j], boosts[j], caps[j] + 1e-10
        for i in range(row.size):
            row[i] = theta * midpoint_sum[i]
        for i in range(row.size):
            row[i] = -math.inf if cap < largest[i] else row[i] + constant
        if boost:
            row += boost * rare
    return log_sum_exp(terms)
