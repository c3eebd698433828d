"""The options of one estimating call: its sample size, stopping rule, random streams and workers."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the thread controller looks for it)
from threadpoolctl import ThreadpoolController

from rarelib.core import checks
from rarelib.core.estimate import ADVICE, Estimate, ReliabilityWarning, stack

T = TypeVar("T")
Seed = int | Sequence[int] | np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | None
Workers = int | Executor | None

DEFAULT_RTOL = 1e-3
WAKE_SECONDS = 0.2  # every wait is cut into pieces this long, since on Windows an untimed one ignores Ctrl-C


@dataclass(frozen=True)
class Run:
    """Checked options. With an `rtol`, `n` is the budget; without one, it is the sample size."""

    n: int | None
    rtol: float | None
    key: tuple[int, ...]
    workers: int | Executor
    sobol: bool | None = None
    clock_offset: list[float] = field(default_factory=lambda: [0.0])  # shared with the run's children
    # The caller's `rtol`, if they gave neither `n` nor `points`. Then "auto" need not sample.
    free_rtol: float | None = None

    @classmethod
    def create(
        cls,
        n: float | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        workers: Workers = None,
        points: str | None = None,
    ) -> Self:
        """Check a caller's options. With neither `n` nor `rtol`, the default `rtol` applies."""
        size = None if n is None else checks.count("n", n, least=2)
        if rtol is not None and (rtol := checks.positive("rtol", rtol)) >= 1:
            raise ValueError(f"rtol is a relative error and must be below 1; got {rtol:g}")
        sobol = None if points is None else checks.choice("points", points, ["random", "sobol"]) == "sobol"
        try:
            key = np.random.default_rng(rng).integers(2**32, size=4)
        except (TypeError, ValueError):
            raise ValueError(f"rng must be None, an integer from 0 or a Generator; got {rng!r}") from None
        rtol = DEFAULT_RTOL if size is None and rtol is None else rtol
        free_rtol = rtol if n is None and points is None else None
        return cls(size, rtol, tuple(key.tolist()), _workers(workers), sobol, free_rtol=free_rtol)

    def child(self, *key: int, **changes: Any) -> Self:
        """Return a run with random streams of its own, and any other fields changed."""
        return replace(self, key=(*self.key, *key), **changes)

    def generator(self, *key: int) -> np.random.Generator:
        """Return the random stream of this name."""
        return stream((*self.key, *key))

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Apply a picklable function to each item on the workers, and return the results in order."""
        if not isinstance(self.workers, int):
            futures = [self.workers.submit(_remote, function, item) for item in items]
            replies = [_result(future) for future in futures]
            self.clock_offset[0] += sum(seconds for _, seconds, pid in replies if pid != os.getpid())
            return [result for result, _, _ in replies]
        with one_blas_thread():
            if self.workers == 1 or len(items) < 2:
                return [function(item) for item in items]
            pool = ThreadPoolExecutor(self.workers)
            try:
                return [_result(future) for future in [pool.submit(function, item) for item in items]]
            finally:
                pool.shutdown(cancel_futures=True)

    def cpu_seconds(self) -> float:
        """Return the CPU clock of this process plus the time spent in other processes for this run."""
        return time.process_time() + self.clock_offset[0]

    @contextmanager
    def untimed(self) -> Iterator[None]:
        """Stop the run's clock, so that a method is not charged for the checks on it."""
        start = self.cpu_seconds()
        yield
        self.clock_offset[0] -= self.cpu_seconds() - start


def stream(key: tuple[int, ...]) -> np.random.Generator:
    """Return the generator named by a run's key and any further indices."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(key[:4], spawn_key=key[4:])))


def count_cores() -> int:
    """Return the number of cores that we may use: ``RARELIB_WORKERS`` if that is set."""
    if setting := os.environ.get("RARELIB_WORKERS"):
        return checks.count("RARELIB_WORKERS", int(setting) if setting.isdecimal() else setting, most=1024)
    return _all_cores()


def _all_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _workers(workers: Any) -> int | Executor:
    if hasattr(workers, "get_executor"):  # a Dask client
        return workers.get_executor()
    if hasattr(workers, "submit"):
        return workers
    if workers is None:
        return count_cores()
    if isinstance(workers, int) and workers == -1:
        return _all_cores()
    return checks.count("workers", workers, most=1024)


def _result(future: Future[T]) -> T:
    while isinstance(future, Future) and not future.done():
        wait([future], WAKE_SECONDS)
    return future.result()


def _remote(function: Callable[[Any], T], item: Any) -> tuple[T, float, int]:
    start = time.thread_time()
    with one_blas_thread():
        return function(item), time.thread_time() - start, os.getpid()


_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_holders: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread: the workers fill the cores, and sums must not depend on a thread count."""
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limiter = _holders.pop()
            if not _holders:
                limiter.restore_original_limits()


def estimate_each(
    function: Callable[[Any, Run], Estimate],
    inputs: Any,
    method: str,
    run: Run,
    stacklevel: int = 3,
    place: str = "at {:g}",
) -> Estimate:
    """Finish a public call: estimate at each input with streams of its own, name and time it, and warn.

    `inputs` is a checked array of thresholds, or None for a call that has none. A warning names one by `place`.
    """
    values = [None] if inputs is None else inputs.ravel().tolist()
    estimates = []
    for index, value in enumerate(values):
        start = run.cpu_seconds()
        with one_blas_thread():
            estimate = function(value, run.child(index))
        doubts = estimate.doubts
        # The advice points to the default method, unless that is the one in doubt.
        if method not in ("auto", "splitting") and "method='auto'" not in doubts:
            doubts = doubts.replace(ADVICE, "Raise n, or use method='auto'.")
        estimates.append(replace(estimate, method=method, seconds=run.cpu_seconds() - start, doubts=doubts))
    _warn(estimates, values, run.rtol, stacklevel + 1, place)
    return estimates[0] if np.ndim(inputs) == 0 else stack(estimates, inputs.shape)


def _warn(
    estimates: list[Estimate], values: list[Any], rtol: float | None, stacklevel: int, place: str
) -> None:
    troubles = []
    for estimate, value in zip(estimates, values, strict=True):
        name = f"The {estimate.method} estimate" + ("" if value is None else f" {place.format(value)}")
        if np.isnan(estimate.rel_error):  # an asymptotic formula: the caller asked for no error bar
            continue
        if not estimate.reliable:
            troubles.append(f"{name} is not reliable. {estimate.doubts}")
        elif rtol is not None and estimate.rel_error > rtol:
            reached = f"at a relative error of {estimate.rel_error:.2g}"
            reason = f"the precision of its inputs stopped it {reached}, and more draws would not help."
            if cause := estimate.diagnostics.get("limited_by"):
                reason = f"it stopped {reached}, because {cause}."
            if estimate.diagnostics.get("fell_short"):
                reason = f"its budget ran out after {estimate.n:,} draws, {reached}. "
                reason += "Pass a larger n beside rtol to go on."
            if estimate.diagnostics.get("signed"):
                reason += " If the value may be near 0, judge it by its ci() instead."
            troubles.append(f"{name} fell short of rtol = {rtol:g}: {reason}")
    if troubles:
        others = f" {len(troubles) - 1} more of the {len(values)} have a warning too." * (len(troubles) > 1)
        warnings.warn(troubles[0] + others, ReliabilityWarning, stacklevel=stacklevel)
