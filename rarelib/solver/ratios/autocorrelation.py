"""Measure what the order of the draws does to an M-estimate's error.

To first order, each draw moves ln ℓ by an amount that is called its influence. We cut every density's draws into the
same number of segments, and add up the influences in the b-th segments of all the densities. That also allows for
chains that depend on each other, as in parallel tempering. For independent draws, the sums over long segments scatter
as much as the single draws predict. A chain's *memory* is its autocorrelation time.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from rarelib.core.diagnostics import autocorrelation, autocorrelation_time
from rarelib.mestimation.pool import Pool

BATCHES = 32  # if the draws are correlated and the caller named no number; the error is then good to 13 %
_FEWEST_SEGMENTS = 1024  # their scatter is then known to 5 %, so it shows even a weak correlation
_LONGEST_SERIES = 256  # segments whose autocorrelation is summed, so that a few dozen lags span any memory
_SCALES = (1, 4, 16, 64)  # segments that are joined for the test of independence, since the memory is unknown
_FALSE_ALARM = 1e-4  # the chance that independent draws fail that test at one scale
_FEWEST_TURNS = 4  # draws of each walker, for its memory to show
_COINCIDENCES = 20  # expected at each lag; with fewer, chance can look like correlation
_ECHO = 6.0  # standard errors; independent draws pass it at one of 4,000 lags once in 100,000 times
_EXACT = 1e-28  # a variance below this is the rounding of an exact estimate


class Influences(NamedTuple):
    """The influences on each ln(ℓₖ/ℓ₁): summed over segments, a row each, and their variance if independent."""

    sums: np.ndarray
    independent: np.ndarray
    typical: int  # draws in a chain

    @classmethod
    def of(cls, pool: Pool, moves: Callable[[np.ndarray], np.ndarray], batches: int) -> Self:
        """Measure it in one pass. `moves` gives the influences of a block of draws."""
        count = batches * 2 ** max(int(np.ceil(np.log2(_FEWEST_SEGMENTS / batches))), 0)
        sums, independent = np.zeros((count, len(pool.counts))), np.zeros(len(pool.counts))
        for k in pool.sampled:
            edges = np.arange(count + 1) * pool.counts[k] // count
            parts = pool.by_segments(partial(_moments, moves), k, edges)
            own, squares = np.concatenate([part[0] for part in parts]), sum(part[1] for part in parts)
            mean = own.sum(axis=0) / pool.counts[k]
            sums += own - np.outer(np.diff(edges), mean)
            independent += squares * (1 + 1e-12) - pool.counts[k] * mean**2
        return cls(sums, independent + _EXACT, int(np.median(pool.counts[pool.sampled])))

    def joined(self, batches: int) -> np.ndarray:
        """Return the sums over fewer, longer segments."""
        return self.sums.reshape(batches, -1, self.sums.shape[1]).sum(axis=1)

    def covariance(self, batches: int) -> np.ndarray:
        """Return the covariance by batch means."""
        sums = self.joined(batches)
        return sums.T @ sums * batches / (batches - 1)

    def correlated(self) -> bool:
        """Return whether, for any ratio and at any scale, the segments scatter more than independent draws can."""
        # Short chains and rare jumps leave segments nearly empty. The fourth moment counts the informative ones.
        squares = self.sums**2 / self.independent
        informative = 3 * squares.sum(axis=0) ** 2 / (np.sum(squares**2, axis=0) + 1e-300)
        for batches in len(self.sums) // np.array(_SCALES):
            dof = np.clip(informative, 1, batches - 1)
            ratios = np.sum(self.joined(batches) ** 2, axis=0) / self.independent
            if np.any(ratios * dof > special.chdtri(dof, _FALSE_ALARM / len(dof))):
                return True
        return False

    def long_run(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each ratio's variance from the segments' autocorrelation, and their memory as a share of a chain."""
        count = len(self.sums)
        while count > min(_LONGEST_SERIES, self.typical) and count % 2 == 0:
            count //= 2
        sums = self.joined(count)
        times = np.array([autocorrelation_time(series) if series.any() else 1.0 for series in sums.T])
        return np.sum(sums**2, axis=0) * times, (times - 1) / count


def walkers(series: np.ndarray) -> tuple[int, float]:
    """Return how many chains seem to take turns in a series, and how many draws they remember. The default is 1, 0.

    An ensemble sampler's walkers do so once its output is flattened. Segments cannot show that, because each holds
    every walker. They agree all the better when the walkers are stuck.
    """
    high = (series > np.median(series)).astype(float)  # A few extreme values cannot sway this.
    correlation = autocorrelation(high)[: len(high) // _FEWEST_TURNS]
    if len(correlation) < 3 or min(high.sum(), len(high) - high.sum()) ** 2 < _COINCIDENCES * len(high):
        return 1, 0.0
    echoes, noise = correlation[2:], 1 / np.sqrt(len(high))
    if echoes.max() - max(correlation[1], 0) < _ECHO * noise:
        return 1, 0.0
    strongest = echoes > echoes.max() - _ECHO * noise / 2  # The lag's multiples are as strong, within noise.
    count = 2 + int(strongest.argmax())
    return count, count * autocorrelation_time(high[: len(high) // count * count].reshape(-1, count).T)


def _moments(
    moves: Callable[[np.ndarray], np.ndarray], block: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of the influences between the edges, a row each, and the sum of their squares."""
    influences, sums = moves(block), np.zeros((len(edges) - 1, len(block)))
    filled = np.diff(edges) > 0
    sums[filled] = np.add.reduceat(influences, edges[:-1][filled], axis=1).T
    return sums, np.einsum("ij,ij->i", influences, influences)
