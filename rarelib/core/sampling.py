"""The one sampling loop: streams, blocks, Sobol replicates, workers and stopping.

An estimator is a kernel: a picklable function from a block of `Draws` to their log-weights, or to a pair of
log-weights and signs. The loop averages the weights. Blocks and their streams are fixed by the sample size
alone and are added in order, so the result is the same, bit for bit, for any workers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from rarelib.core.diagnostics import summarise
from rarelib.core.draws import Draws, scramblings
from rarelib.core.estimate import Estimate, annotate
from rarelib.core.progress import progress
from rarelib.core.run import Run, stream
from rarelib.core.tally import Tally

Kernel = Callable[[Draws], np.ndarray | tuple[np.ndarray, np.ndarray]]

REPLICATES = 32  # independent scramblings behind a Sobol error bar
FIRST_ROUND = 4096  # draws before the first look at the error
_BLOCK = 2**17  # coordinates in a block, so that it stays in the processor's cache
_TASK = 2**22  # coordinates in a task; with fewer, threads queue for the interpreter
_LEAST_COST = 32  # coordinates that a draw counts for, which bounds the weights that a task holds
_LOOP = 2**32 - 1  # sets the loop's streams apart from those that an estimator names
_MAX_SOBOL = 2**29  # points in a replicate

# glibc hands freed memory back to the system, which must then zero it again for the next block; that can
# double a run's time. Once it has seen one large array freed, it keeps up to twice that size.
np.empty(2**21)


class Stratum(NamedTuple):
    """One term of a sum: its kernel, the coordinates in a draw, and its share of the draws."""

    kernel: Kernel
    dim: int
    share: float = 1.0


class _Span(NamedTuple):
    """The draws from `start` to `stop` in each replicate of a stratum."""

    which: int
    stratum: Stratum
    key: tuple[int, ...]
    replicates: int
    start: int
    stop: int


def default_budget(dim: int) -> int:
    """Return the most draws spent on reaching an `rtol` when the caller gives no `n`."""
    return min(2**23, 2 ** int(math.log2(2**29 / dim)))


def sample(kernel: Kernel, dim: int, run: Run, *, sobol: bool = False) -> Estimate:
    """Estimate the mean weight of a kernel. `sobol` is the default for a caller who chose no `points`."""
    return sample_strata([Stratum(kernel, dim)], run, sobol=sobol)


def sample_strata(
    strata: Sequence[Stratum],
    run: Run,
    *,
    sobol: bool = False,
    conclude: Callable[[list[Tally]], Estimate] = summarise,
    first: int = FIRST_ROUND,
) -> Estimate:
    """Estimate the sum of the mean weights of several kernels. Each is sampled, however small its share.

    `conclude` turns the tallies into the estimate that the stopping rule sees, after `first` draws and then more.
    """
    replicates = REPLICATES if (sobol if run.sobol is None else run.sobol) else 1
    shares = np.array([stratum.share for stratum in strata], dtype=float)
    budget = run.n or default_budget(max(stratum.dim for stratum in strata))
    n = budget if run.rtol is None else min(first, budget)
    tallies: dict[int, Tally] = {}
    with progress() as show:
        while True:
            extend(tallies, strata, allocate(shares, n, replicates), replicates, run, show)
            estimate = conclude(list(tallies.values()))
            n = _next_size(estimate, n, budget, run.rtol, sobol=replicates > 1)
            if n == 0:
                return finished(estimate, run)


def until_precise(attempt: Callable[[int, Run], Estimate], run: Run, *, first: int, budget: int) -> Estimate:
    """Apply the stopping rule by fresh attempts of growing size, to an estimator that must see a whole run."""
    budget = run.n or budget
    n = budget if run.rtol is None else min(first, budget)
    with progress() as show:
        while True:
            estimate = attempt(n, run.child(n % 2**32))
            done, n = n, _next_size(estimate, n, budget, run.rtol, sobol=False)
            if n == 0:
                return finished(estimate, run)
            show(done, n)


def finished(estimate: Estimate, run: Run) -> Estimate:
    """Note whether an estimate fell short of the run's `rtol`, if it has one."""
    return estimate if run.rtol is None else annotate(estimate, fell_short=estimate.rel_error > run.rtol)


def _next_size(estimate: Estimate, n: int, budget: int, rtol: float | None, *, sobol: bool) -> int:
    """Return the size of the next round, or 0 to stop. A small error alone does not stop the loop."""
    if rtol is None or n >= budget or (estimate.reliable and estimate.rel_error <= rtol):
        return 0
    excess = min(max(estimate.rel_error / rtol, 1.0), 100.0)
    growth = 2 ** min(max(round(math.log2(excess)), 1), 3) if sobol else min(max(1.2 * excess**2, 2), 16)
    return min(int(n * growth), budget)


def allocate(shares: np.ndarray, n: int, replicates: int) -> np.ndarray:
    """Return the draws for each replicate of each stratum: n in all, unless the strata need more.

    Sobol points come in powers of two, so that the total may then fall short of n by up to half.
    """
    shares = shares / shares.sum()
    if replicates == 1:
        edges = np.rint(np.cumsum(shares) * max(n - 2 * len(shares), 0))
        return 2 + np.diff(edges, prepend=0).astype(int)
    ideal = np.clip(shares * (n // replicates), 1, _MAX_SOBOL)
    sizes = 2 ** np.floor(np.log2(ideal)).astype(int)
    spare = n // replicates - sizes.sum()
    for i in np.argsort(np.round(sizes / ideal, 6), kind="stable"):
        if sizes[i] <= spare and sizes[i] < ideal[i]:
            spare, sizes[i] = spare - sizes[i], 2 * sizes[i]
    while spare < 0 and sizes.max() > 1:
        sizes[i := sizes.argmax()] //= 2
        spare += sizes[i]
    return sizes


def extend(
    tallies: dict[int, Tally],
    strata: Sequence[Stratum],
    sizes: np.ndarray,
    replicates: int,
    run: Run,
    show: Callable[[int, int], None] = lambda done, planned: None,
) -> None:
    """Sample until each replicate of each stratum holds its size. `tallies` is keyed by stratum."""
    starts = [tallies[i].n // replicates if i in tallies else 0 for i in range(len(strata))]
    tasks = _tasks(strata, starts, sizes.tolist(), replicates, (*run.key, _LOOP))
    wave = 32 * run.workers if isinstance(run.workers, int) else 256
    while batch := list(islice(tasks, wave)):
        for task, results in zip(batch, run.map(_work, batch), strict=True):
            for span, tally in zip(task, results, strict=True):
                tallies[span.which] = tallies[span.which] + tally if span.which in tallies else tally
        show(sum(tally.n for tally in tallies.values()), int(sizes.sum()) * replicates)


def _block_size(dim: int, replicates: int) -> int:
    """Return the draws of each replicate in a block. Rows stay long enough to pay for their loops."""
    # The estimators that default to random points hold few arrays, and can afford twice the block.
    coordinates, least = (_BLOCK, 1024) if replicates > 1 else (2 * _BLOCK, 512)
    return min(max(2 ** int(math.log2(max(coordinates / dim, 1))), least), 2**14) // replicates


def _tasks(
    strata: Sequence[Stratum], starts: list[int], stops: list[int], replicates: int, key: tuple[int, ...]
) -> Iterator[list[_Span]]:
    """Cut large strata into spans, and gather small ones, so that each task is worth sending to a worker."""
    task: list[_Span] = []
    load = 0
    for i, stratum in enumerate(strata):
        block = _block_size(stratum.dim, replicates)
        cost = replicates * max(stratum.dim, _LEAST_COST)
        step = block * max(_TASK // (block * cost), 4)
        for start in range(starts[i], stops[i], step):
            task.append(_Span(i, stratum, (*key, i), replicates, start, min(start + step, stops[i])))
            load += (task[-1].stop - start) * cost
            if 2 * load >= _TASK:
                yield task
                task, load = [], 0
    if task:
        yield task


def _work(task: list[_Span]) -> list[Tally]:
    return [_sample_span(span) for span in task]


def _sample_span(span: _Span) -> Tally:
    kernel, dim, _ = span.stratum
    keys = scramblings(stream(span.key), span.replicates, dim) if span.replicates > 1 else None
    rng, block = stream((*span.key, *divmod(span.start, 2**32))), _block_size(dim, span.replicates)
    blocks = []
    for start in range(span.start, span.stop, block):
        result = kernel(Draws(dim, min(block, span.stop - start) * span.replicates, rng, keys, start))
        blocks.append(np.reshape(result, (1 + isinstance(result, tuple), span.replicates, -1)))
    log_weights, *signs = np.concatenate(blocks, axis=2).reshape(len(blocks[0]), -1)
    return Tally.of(log_weights, signs[0] if signs else None, span.replicates)
