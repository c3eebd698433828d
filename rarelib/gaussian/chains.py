"""Markov chains on a box: the paper's independence sampler (algorithm 1) and its random-walk rival (8).

The first chain's proposals do not depend on its state, and nor do the second chain's steps. So the workers make them
in blocks, and one compiled loop accepts or rejects them in order.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.core.draws import Draws
from rarelib.core.progress import progress
from rarelib.core.run import Run, Seed, Workers, one_blas_thread
from rarelib.gaussian.box import Box
from rarelib.gaussian.program import Mode, most_likely_point
from rarelib.numerics.factor import Factor, correlate
from rarelib.numerics.jit import compiled

_BLOCK = 2**17  # coordinates in a block of proposals, so that it stays in the processor's cache
_WAVE = 8  # blocks that are held at a time, which bounds the memory


class Chain(NamedTuple):
    """The output of a chain, in the units of Y."""

    trace: np.ndarray  # (n, coordinates kept)
    last: np.ndarray  # the whole last state
    acceptance: float


def independence_chain(
    box: Box,
    n: float,
    *,
    keep: ArrayLike | None = None,
    start: ArrayLike | None = None,
    rng: Seed = None,
    workers: Workers = None,
) -> Chain:
    """Run algorithm 1, which proposes from the normal law centred on the most likely point.

    Parameters
    ----------
    box
        The event to condition on.
    n
        The number of steps.
    keep
        The coordinates to record at each step; by default all. Nothing else grows with `n`.
    start
        A point of the box; by default the most likely one, which is the slowest to leave.

    Examples
    --------
    >>> box = Box.of(np.zeros(1), np.eye(1), 4, np.inf)
    >>> print(f"{independence_chain(box, 100_000, rng=1).trace.mean():.1f}")
    4.2
    """
    mode, run = _mode(box), Run.create(rng=rng, workers=workers)
    return _run(box, mode, partial(_shifted, mode), False, n, keep, start, run)


def random_walk_chain(
    box: Box,
    n: float,
    scale: float,
    dof: float = 100,
    *,
    keep: ArrayLike | None = None,
    start: ArrayLike | None = None,
    rng: Seed = None,
    workers: Workers = None,
) -> Chain:
    """Run Metropolis steps (8): `scale` times a Student-t vector with the covariance as its scale matrix.

    The other arguments are those of `independence_chain`.

    Examples
    --------
    >>> box = Box.of(np.zeros(1), np.eye(1), 4, np.inf)
    >>> print(f"{random_walk_chain(box, 100_000, scale=0.5, rng=1).trace.mean():.1f}")
    4.2
    """
    mode = _mode(box)
    propose = partial(_student, mode.factor, checks.positive("scale", scale), checks.positive("dof", dof))
    return _run(box, mode, propose, True, n, keep, start, Run.create(rng=rng, workers=workers))


def log_regeneration(box: Box, log_probability: float) -> float:
    """Return ln(1/c), where c is the largest ratio of the target density to the proposal of algorithm 1.

    At each step the chain forgets its past with probability 1/c. `log_probability` is that of the box.
    """
    z = _mode(box).z
    log_chance = float(checks.real_array("log_probability", log_probability)) + float(z @ z) / 2
    if log_chance > 0.1:
        raise ValueError(f"log_probability cannot be that of this box, which is at most {-(z @ z) / 2:.6g}")
    return min(log_chance, -1e-16)


def total_variation_bound(log_chance: float, steps: ArrayLike) -> np.ndarray:
    """Return proposition 1's bound 2(1 − 1/c)ᵗ on the distance from the target, given ln(1/c).

    Examples
    --------
    >>> total_variation_bound(math.log(0.5), [1, 3]).round(9)
    array([1.  , 0.25])
    """
    return 2 * np.exp(checks.real_array("steps", steps) * math.log1p(-math.exp(log_chance)))


def chain_length(log_chance: float, epsilon: float) -> float:
    """Return the fewest steps that bring `total_variation_bound` down to `epsilon`, given ln(1/c).

    Examples
    --------
    >>> chain_length(math.log(0.03), 0.01)
    174.0
    """
    if checks.positive("epsilon", epsilon) >= 1:
        raise ValueError(f"epsilon is a distance between probabilities and must be below 1; got {epsilon}")
    rate = -math.log1p(-math.exp(log_chance))
    return float(np.ceil(math.log(2 / epsilon) / rate)) if rate else math.inf


def _mode(box: Box) -> Mode:
    if box.empty:
        raise ValueError("the box has probability 0")
    with one_blas_thread():
        box.require_full_rank("a chain", "use Gaussian.sample")
        return most_likely_point(box)


Proposals = tuple[np.ndarray, np.ndarray, np.ndarray]  # Z and X = LZ, a column each, and exponential numbers


def _shifted(mode: Mode, size: int, rng: np.random.Generator) -> Proposals:
    """Return proposals of algorithm 1. Of each Z only its product with z* matters."""
    z = Draws(len(mode.z), size, rng).normal()
    along = (mode.z @ z + mode.z @ mode.z)[None]
    return along, correlate(mode.factor, mode.x, z), rng.standard_exponential(size)


def _student(factor: Factor, scale: float, dof: float, size: int, rng: np.random.Generator) -> Proposals:
    z = Draws(len(factor.lower), size, rng).normal()
    z *= scale * np.sqrt(dof / np.maximum(rng.chisquare(dof, size), 1e-200))
    return z, correlate(factor, np.zeros(len(z)), z.copy()), rng.standard_exponential(size)


def _run(
    box: Box,
    mode: Mode,
    propose: Callable[[int, np.random.Generator], Proposals],
    walk: bool,
    n: float,
    keep: ArrayLike | None,
    start: ArrayLike | None,
    run: Run,
) -> Chain:
    n = checks.count("n", n)
    wanted = range(box.dim) if keep is None else np.ravel(keep)
    index = np.array([checks.count("a coordinate to keep", k, 0, box.dim - 1) for k in wanted], dtype=np.intp)
    checks.fits_in_memory("the trace", n, len(index))
    x = mode.x.copy()
    if start is not None:
        y = np.atleast_1d(checks.real_array("start", start))
        if y.shape != x.shape or np.any((y < box.ends[0]) | (y > box.ends[1])):
            raise ValueError(f"start must be a point of the box, with {box.dim} coordinates")
        x = (y - box.mean) / box.sd
    z = np.linalg.solve(mode.factor.lower, x)
    z = z if walk else np.array([mode.z @ z])
    trace, accepted, block = np.empty((n, len(index))), 0, max(_BLOCK // box.dim, 64)
    with progress() as show:
        for first in range(0, n, block * _WAVE):
            starts = range(first, min(first + block * _WAVE, n), block)
            made = run.map(partial(propose, block), [run.generator(i // block) for i in starts])
            for i, proposals in zip(starts, made, strict=True):
                rows = trace[i : i + block]
                accepted += _metropolis(walk, *proposals, box.lower, box.upper, z, x, index, rows)
            show(first, n)
    return Chain(box.restore(trace, index), box.restore(x), accepted / n)


@compiled
def _metropolis(
    walk: bool,
    new_z: np.ndarray,
    new_x: np.ndarray,
    allowance: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    z: np.ndarray,
    x: np.ndarray,
    keep: np.ndarray,
    trace: np.ndarray,
) -> int:
    """Advance the state (z, x) a step for each row of `trace`. A walk adds its proposals to the state."""
    accepted, carry = 0, 1.0 if walk else 0.0
    for t in range(trace.shape[0]):
        cost = 0.0  # minus the logarithm of the Metropolis–Hastings ratio
        for j in range(z.size):
            cost += new_z[j, t] * (z[j] + 0.5 * new_z[j, t]) if walk else new_z[j, t] - z[j]
        accept, j = cost < allowance[t], 0
        while accept and j < x.size:
            accept, j = lower[j] <= carry * x[j] + new_x[j, t] <= upper[j], j + 1
        if accept:
            accepted += 1
            for j in range(z.size):
                z[j] = carry * z[j] + new_z[j, t]
            for j in range(x.size):
                x[j] = carry * x[j] + new_x[j, t]
        for j in range(keep.size):
            trace[t, j] = x[keep[j]]
    return accepted
