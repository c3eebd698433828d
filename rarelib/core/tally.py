"""Running summaries of log-weights, in memory that does not grow with the number of draws."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp

KEPT = 101  # how many of the largest weights are kept, to judge their tail


@dataclass(frozen=True)
class Tally:
    """Sums of weights, each in units of exp(scale)."""

    n: int
    hits: int  # weights that are not 0
    scale: float
    sums: np.ndarray  # one for each replicate
    central: np.ndarray  # sums of the 2nd, 3rd and 4th powers of deviations from the mean
    largest: np.ndarray  # log-weights, not scaled and in no order

    @classmethod
    def of(cls, log_weights: np.ndarray, signs: np.ndarray | None, replicates: int) -> Self:
        """Summarise one block, which holds each replicate in turn."""
        log_weights = np.ascontiguousarray(log_weights, dtype=float)
        n = log_weights.size
        largest = np.partition(log_weights, n - KEPT)[-KEPT:].copy() if n > KEPT else log_weights
        scale = float(largest.max())
        if not scale < math.inf:
            raise FloatingPointError("an importance weight came out as NaN or infinite")
        scale = max(scale, -1e300)
        signs = np.empty(0) if signs is None else np.ascontiguousarray(signs, dtype=float)
        sums, central = np.zeros(replicates), np.zeros(3)
        hits = _summarise(log_weights, signs, scale, sums, central)
        return cls(n, hits, scale, sums, central, largest)

    @property
    def mean(self) -> float:
        return float(self.sums.sum()) / self.n

    def __add__(self, other: Self) -> Self:
        n, scale = self.n + other.n, max(self.scale, other.scale)
        parts = [(t, math.exp(t.scale - scale)) for t in (self, other)]
        sums = parts[0][1] * self.sums + parts[1][1] * other.sums
        mean, central = float(sums.sum()) / n, np.zeros(3)
        for t, unit in parts:
            m2, m3, m4 = (m * unit**power for power, m in enumerate(t.central.tolist(), start=2))
            s = t.mean * unit - mean
            central += (
                m2 + t.n * s**2,
                m3 + 3 * s * m2 + t.n * s**3,
                m4 + 4 * s * m3 + 6 * s**2 * m2 + t.n * s**4,
            )
        largest = np.sort(np.concatenate([self.largest, other.largest]))[-KEPT:]
        return type(self)(n, self.hits + other.hits, scale, sums, central, largest)


@compiled
def _summarise(
    log_w: np.ndarray, signs: np.ndarray, scale: float, sums: np.ndarray, central: np.ndarray
) -> int:
    weights, hits = np.empty(log_w.size), 0
    for i in range(log_w.size):
        # The floor keeps the fourth powers clear of subnormal numbers, which are very slow.
        weights[i] = exp(max(log_w[i] - scale, -150.0)) if log_w[i] > -math.inf else 0.0
        hits += log_w[i] > -math.inf
    for i in range(signs.size):
        weights[i] *= signs[i]
    size, mean = log_w.size // sums.size, 0.0
    for r in range(sums.size):
        total = 0.0
        for i in range(r * size, (r + 1) * size):
            total += weights[i]
        sums[r] = total
        mean += total / log_w.size
    m2 = m3 = m4 = 0.0
    for i in range(log_w.size):
        deviation = weights[i] - mean
        square = deviation * deviation
        m2, m3, m4 = m2 + square, m3 + square * deviation, m4 + square * square
    central[0], central[1], central[2] = m2, m3, m4
    return hits
