"""The M-estimator's equations and two ways to solve them.

Botev and Ridder, "An M-estimator for rare-event probability estimation". With zₖ = ln(nₖ/ℓₖ), the estimate
minimises the convex function D(z) = Σⱼ ln Σₖ wₖ(Xⱼ) exp(zₖ) − Σₖ nₖzₖ, which is n times their equation (5).

Here z is a `base`, which takes up any huge offsets between rows once, plus a small `shift`.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.mestimation.pool import Pool, floored_exp

MAX_ITERATIONS = {"newton": 200, "jacobi": 10_000}


class Objective(NamedTuple):
    """D, up to a constant, and its first two derivatives."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray


def shares(block: np.ndarray, base: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return each density's share of the mixture at each draw, the mixture's log, and its part of D."""
    x = block + base[:, None]
    x -= (peak := x.max(axis=0))
    x += shift[:, None]
    x -= (top := x.max(axis=0))
    total = floored_exp(x).sum(axis=0)
    x /= total
    rest = top + np.log(total)
    return x, peak + rest, float(rest.sum())


def _sums(sampled: np.ndarray, base: np.ndarray, shift: np.ndarray, block: np.ndarray) -> np.ndarray:
    p, _, value = shares(block if len(block) == len(sampled) else block[sampled], base, shift)
    return np.append(p @ p.T, value)


def objective(pool: Pool, base: np.ndarray, shift: np.ndarray) -> Objective:
    """Evaluate D in one pass over the draws."""
    sums, counts = pool.total(partial(_sums, pool.sampled, base, shift)), pool.counts[pool.sampled]
    overlap = sums[:-1].reshape(len(base), len(base))
    return Objective(sums[-1] - counts @ shift, overlap.sum(axis=1) - counts, laplacian(overlap))


def laplacian(overlap: np.ndarray) -> np.ndarray:
    """Return D's Hessian from the sums of products of shares, with no cancellation on its diagonal."""
    links = overlap - np.diag(np.diag(overlap))
    return np.diag(links.sum(axis=1)) - links


def solve_pinned(hessian: np.ndarray, right: np.ndarray, n: int) -> np.ndarray:
    """Solve a system in D's Hessian with the first unknown held at 0.

    The ridge is felt only where densities share far less than one draw, and keeps the answer finite there.
    """
    solution = np.zeros_like(right)
    solution[1:] = np.linalg.solve(hessian[1:, 1:] + 1e-13 * n * np.eye(len(hessian) - 1), right[1:])
    return solution


def newton(pool: Pool, base: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the shifts that damped Newton steps reach, until a step is 1e-6 standard errors long."""
    n, shift, radius = int(pool.counts.sum()), np.zeros(len(base)), 4.0
    here = objective(pool, base, shift)
    while True:
        step = -solve_pinned(here.hessian, here.gradient, n)
        length = np.abs(step).max()
        if -here.gradient @ step < 1e-12:
            yield shift + step * (length < 1)
            return
        step *= min(1.0, radius / length)
        there = objective(pool, base, shift + step)
        rounding = 1e-13 * (n * (1 + np.abs(shift).max()) + abs(here.value))
        if there.value <= here.value + 0.1 * here.gradient @ step + rounding:
            shift, here, radius = shift + step, there, 2 * radius
        else:
            radius = min(radius, length) / 4
        yield shift


def jacobi(pool: Pool, base: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the shifts of the fixed-point iteration on equation (6), until no ℓ moves by 1e-10 of itself."""
    counts, shift = pool.counts[pool.sampled], np.zeros(len(base))
    while True:
        step = -np.log(np.maximum(1 + objective(pool, base, shift).gradient / counts, 1e-16))
        step[0] = 0.0
        shift = shift + step
        yield shift
        if np.abs(step).max() < 1e-10:
            return


SOLVERS = {"newton": newton, "jacobi": jacobi}
