"""The pooled sample of an M-estimator: its checks, its connectivity, and sums over it in blocks.

The matrix of log-weights is never copied. Every sum over draws is taken block by block, in a fixed order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.core.run import Run

MAX_DENSITIES = 2000
_BLOCK = 2**16  # entries in a block, so that it stays in the processor's cache
_BLOCKS_IN_A_TASK = 16
_FLOOR = -300.0  # logarithms are cut off here, so that no product of two weights is subnormal, which is slow


@dataclass(frozen=True)
class Pool:
    """Log-weights, a row for each density and a column for each draw, and the number of draws from each."""

    log_weights: np.ndarray
    counts: np.ndarray
    run: Run

    @classmethod
    def create(cls, log_weights: ArrayLike, counts: ArrayLike, run: Run) -> Self:
        """Check the shapes. The entries are checked by `first_guess`, which has to read them anyway."""
        if isinstance(log_weights, np.ndarray) and log_weights.dtype.kind == "f":
            matrix = np.asarray(log_weights)
        else:
            matrix = checks.real_array("log_weights", log_weights, finite=False)
        if matrix.ndim != 2 or matrix.size == 0:
            raise ValueError(
                f"log_weights needs a row for each density and a column for each draw; got {matrix.shape}"
            )
        s, n = matrix.shape
        sizes = checks.real_array("counts", counts)
        if sizes.shape != (s,):
            hint = " Is log_weights transposed?" * (sizes.shape == (n,))
            raise ValueError(
                f"shapes differ: log_weights has {s} rows, but counts has shape {sizes.shape}.{hint}"
            )
        checks.count("the number of densities", s, most=MAX_DENSITIES)
        whole = np.array([checks.count(f"counts[{k}]", c, least=0) for k, c in enumerate(sizes.tolist())])
        if whole.sum() != n:
            raise ValueError(f"counts add up to {whole.sum():,}, but log_weights has {n:,} columns")
        checks.count("the number of draws", n, least=2)
        return cls(matrix, whole, run)

    @property
    def sampled(self) -> np.ndarray:
        """The indices of the densities that have draws."""
        return np.flatnonzero(self.counts)

    def draws_from(self, k: int) -> np.ndarray:
        """Return the columns that came from density k."""
        start = self.counts[:k].sum()
        return self.log_weights[:, start : start + self.counts[k]]

    def total(
        self, function: Callable[[np.ndarray], Any], columns: np.ndarray | None = None, add: Any = np.add
    ) -> Any:
        """Add up a picklable function over the blocks of these columns, by default all."""
        columns = self.log_weights if columns is None else columns
        width = max(_BLOCK // len(columns), len(columns))
        tasks = _cut(columns, width * _BLOCKS_IN_A_TASK)
        return reduce(add, self.run.map(partial(_task, function, add, width), tasks))

    def by_segments(self, function: Callable[..., Any], k: int, edges: np.ndarray) -> list[Any]:
        """Apply a picklable function to blocks of whole segments of density k's draws, and to the edges in each."""
        columns = self.draws_from(k)
        step = max(_BLOCK * (len(edges) - 1) // columns.size, 1)
        cuts = [edges[first : first + step + 1] for first in range(0, len(edges) - 1, step)]
        blocks = [(columns[:, cut[0] : cut[-1]], cut - cut[0]) for cut in cuts]
        tasks = [blocks[i : i + _BLOCKS_IN_A_TASK] for i in range(0, len(blocks), _BLOCKS_IN_A_TASK)]
        return [result for results in self.run.map(partial(_each, function), tasks) for result in results]


def _each(function: Callable[..., Any], blocks: list[tuple[np.ndarray, np.ndarray]]) -> list[Any]:
    return [function(*block) for block in blocks]


def _cut(columns: np.ndarray, width: int) -> list[np.ndarray]:
    return [columns[:, start : start + width] for start in range(0, columns.shape[1], width)]


def _task(function: Callable[[np.ndarray], Any], add: Any, width: int, columns: np.ndarray) -> Any:
    return reduce(add, map(function, _cut(columns, width)))


def floored_exp(x: np.ndarray) -> np.ndarray:
    """Overwrite logarithms with their exponentials, none smaller than 1e-130."""
    return np.exp(np.maximum(x, _FLOOR, out=x), out=x)


def first_guess(pool: Pool) -> np.ndarray:
    """Check the entries and the connectivity, and return a rough log ℓ for each density that has draws.

    The draws of density i give an importance-sampling estimate of ℓₖ/ℓᵢ for every k. The guess chains these
    along the tree of pairs whose two estimates agree best, so offsets between rows do not matter.
    """
    from scipy.sparse import csgraph

    sampled = pool.sampled
    rows = [pool.total(partial(_log_ratio_sums, k), pool.draws_from(k), np.logaddexp) for k in sampled]
    sums = np.array(rows)
    if np.isposinf(sums).any():
        _refuse_entries(pool)
    ratios = sums[:, sampled] - np.log(pool.counts[sampled])[:, None]
    reaches = ratios > -np.inf
    _check_connected(reaches, sampled)

    ratios[~reaches] = 0.0
    both = reaches & reaches.T
    gaps = np.where(both, 1 + np.abs(ratios + ratios.T), 1e100 * (reaches | reaches.T))
    order, parents = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(gaps), 0, directed=False)
    guess = np.zeros(len(sampled))
    for k, i in zip(order[1:], parents[order[1:]], strict=True):
        guess[k] = guess[i] + (ratios[i, k] - ratios[k, i]) / (1 + both[i, k])
    return guess


def _log_ratio_sums(own: int, block: np.ndarray) -> np.ndarray:
    """Return ln Σ wₖ/w_own for each k, or +∞ if the block holds an entry that cannot be."""
    with np.errstate(invalid="ignore"):
        x = np.subtract(block, block[own], dtype=float)
    top = x.max(axis=1)
    if not np.all(top < np.inf):
        return np.full(len(block), np.inf)
    x -= np.where(top > -np.inf, top, 0.0)[:, None]
    return top + np.log(floored_exp(x).sum(axis=1))


def _refuse_entries(pool: Pool) -> None:
    starts = np.cumsum(pool.counts) - pool.counts
    for k, row in enumerate(pool.log_weights):
        if not row[j := int(np.argmin(row < np.inf))] < np.inf:
            found = "NaN" if np.isnan(row[j]) else "+inf"
            raise ValueError(f"log_weights[{k}, {j}] is {found}; it must be a finite number or -inf")
    for k in pool.sampled:
        if (outside := np.flatnonzero(np.isneginf(pool.draws_from(k)[k]))).size:
            raise ValueError(
                f"log_weights[{k}, {starts[k] + outside[0]}] is -inf, but by counts that draw came from "
                f"density {k}. The columns must be in order: the draws from density 0, then from 1, and so on"
            )
    raise ValueError("log_weights holds numbers so large that their differences overflow")


def _check_connected(reaches: np.ndarray, sampled: np.ndarray) -> None:
    """Vardi's (1985) condition for a unique solution: draws must lead from every density to every other."""
    from scipy.sparse import csgraph

    groups, labels = csgraph.connected_components(reaches, connection="strong")
    for group in range(groups if groups > 1 else 0):
        inside = labels == group
        if not reaches[np.ix_(inside, ~inside)].any():
            raise ValueError(
                f"the densities are not connected: no draw from densities {sampled[inside].tolist()} has a "
                f"positive weight under any of {sampled[~inside].tolist()}, so the ratio between the groups "
                "cannot be estimated. Draw more, or add a density that overlaps both"
            )
