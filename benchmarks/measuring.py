"""How the benchmarks time a call, check an answer and report a result."""

import math
import time
import tracemalloc
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import numpy as np


class Result(NamedTuple):
    """A row of the report. `figure` must lie between `least` and `most`."""

    work: str
    ours: str
    other: str
    figure: float
    unit: str = "×"
    least: float = 0.0
    most: float = math.inf

    def __str__(self) -> str:
        bounds = [f"≥ {self.least:,g}"] * (self.least > 0) + [f"≤ {self.most:g}"] * (self.most < math.inf)
        target = ", ".join(bounds) + ("" if self.least <= self.figure <= self.most else " **missed**")
        figure = f"{float(f'{self.figure:.2g}'):,.10g}"
        return f"| {self.work} | {self.ours} | {self.other} | {figure} {self.unit} | {target} |"


def race(repeats: int, *calls: Callable[[int], object]) -> list[tuple[float, list]]:
    """Return each call's median wall time and its answers. A call takes a seed.

    The calls take turns, so that a change in the machine's speed hits them all.
    """
    seconds, answers = [[] for _ in calls], [[] for _ in calls]
    for seed in range(repeats):
        for call, times, found in zip(calls, seconds, answers, strict=True):
            start = time.perf_counter()
            found.append(call(seed))
            times.append(time.perf_counter() - start)
    return [(median(times), found) for times, found in zip(seconds, answers, strict=True)]


def peak_megabytes(call: Callable[[], object]) -> float:
    """Return the most memory that a call holds at once, as Python, NumPy and numba report it."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def real_error(values: list[float], truth: float) -> float:
    """Return the root mean square of the relative misses."""
    return float(np.sqrt(np.mean((np.array(values) / truth - 1) ** 2)))


def check_agreement(work: str, ours: float, theirs: float, tolerance: float) -> None:
    """Stop the benchmark if two answers differ by more than a relative tolerance."""
    if not abs(theirs / ours - 1) <= tolerance:
        raise SystemExit(
            f"{work}: the answers {ours:.6g} and {theirs:.6g} differ by more than {tolerance:.2g}"
        )
