"""`m_estimate` beside pymbar, on 20 overlapping normal densities and a million draws.

Both return the log ratios with their standard errors. Run as a script to print the comparison.
"""

from __future__ import annotations

import logging
import time
import tracemalloc
from collections.abc import Callable
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

import rarelib as rl

Answer = tuple[np.ndarray, np.ndarray]


def measure(repeats: int, densities: int = 20, draws: int = 10**6) -> list[dict]:
    """Return a row for each library: median CPU seconds on one thread, and peak memory beyond the input."""
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    import numexpr
    import pymbar

    centres, precisions = np.linspace(0, 10, densities), np.linspace(1, 4, densities)
    counts = np.full(densities, draws // densities)
    x = np.random.default_rng(0).normal(np.repeat(centres, counts), np.repeat(precisions**-0.5, counts))
    log_weights = -precisions[:, None] * (x - centres[:, None]) ** 2 / 2
    energies = -log_weights

    def ours() -> Answer:
        estimate = rl.m_estimate(log_weights, counts, workers=1)
        return estimate.log_value, estimate.rel_error

    def theirs() -> Answer:
        result = pymbar.MBAR(energies, counts).compute_free_energy_differences()
        return -result["Delta_f"][0], result["dDelta_f"][0]

    rl.m_estimate(np.zeros((2, 100)), [50, 50])  # loads the modules that are imported on first use
    threads = numexpr.set_num_threads(1)
    try:
        with threadpool_limits(1):
            (answer, *cost), (peer_answer, *peer_cost) = _cost(ours, repeats), _cost(theirs, repeats)
    finally:
        numexpr.set_num_threads(threads)
    np.testing.assert_allclose(answer, peer_answer, rtol=1e-5, atol=1e-7)
    work = f"m_estimate, {densities} densities × {counts.sum():,} draws"
    return [
        {"work": work, "who": who, "seconds": seconds, "peak_mb": peak, "ratio": seconds / cost[0]}
        for who, (seconds, peak) in (("rarelib", cost), ("pymbar", peer_cost))
    ]


def _cost(function: Callable[[], Answer], repeats: int) -> tuple[Answer, float, float]:
    """Time the runs while tracing their memory. Both allocate so seldom that tracing costs little."""
    seconds = []
    tracemalloc.start()
    try:
        for _ in range(repeats):
            start = time.process_time()
            answer = function()
            seconds.append(time.process_time() - start)
        return answer, median(seconds), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


if __name__ == "__main__":
    print(*measure(1), sep="\n")
