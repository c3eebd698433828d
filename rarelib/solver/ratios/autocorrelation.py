"""What the order of the draws says about an M-estimate's error. Autocorrelation is measured, never assumed absent.

To first order each draw moves ln ℓ by its influence. Every density's draws are cut into the same number of
stretches, and the influences in the b-th stretches are added up. So chains may also depend on each other, as in
parallel tempering. For independent draws, sums over long stretches scatter as much as the single draws predict.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.core.diagnostics import autocorrelation, autocorrelation_time
from rarelib.mestimation.pool import Pool

BATCHES = 32  # if the draws prove to be correlated and the caller named no number
_FINEST = 1024  # stretches, at least; their scatter is known to 5 %, so it shows even a weak correlation
# Stretches, at most, whose own autocorrelation is summed; a few dozen lags then span any walkers.
_SERIES = 256
_SCALES = 1, 4, 16, 64  # stretches joined for the test of independence
_FALSE_ALARM = 1e-4  # the chance that independent draws fail it at one scale
_FEWEST_TURNS = 4  # of each walker, for its memory to show
_COINCIDENCES = 20  # expected at each lag; with fewer, as among tied weights, a chance one looks like an echo
_ECHO = 6.0  # standard errors; independent draws pass it at one of 4,000 lags once in 100,000 times
_ROUNDING = 1e-28  # a variance below this is that of an exact estimate


class Memory(NamedTuple):
    """The influences on each ln(ℓₖ/ℓ₁): summed over stretches, a row each, and their variance if independent."""

    sums: np.ndarray
    independent: np.ndarray
    typical: int  # draws in a chain

    @classmethod
    def of(cls, pool: Pool, moves: Callable[[np.ndarray], np.ndarray], batches: int) -> Memory:
        """Measure it in one pass. `moves` gives the influences of a block of draws."""
        count = batches * 2 ** max(int(np.ceil(np.log2(_FINEST / batches))), 0)
        sums, independent = np.zeros((count, len(pool.counts))), np.zeros(len(pool.counts))
        for k in pool.sampled:
            edges = np.arange(count + 1) * pool.counts[k] // count
            parts = pool.by_stretches(partial(_moments, moves), k, edges)
            own, squares = np.concatenate([part[0] for part in parts]), sum(part[1] for part in parts)
            mean = own.sum(axis=0) / pool.counts[k]
            sums += own - np.outer(np.diff(edges), mean)
            independent += squares * (1 + 1e-12) - pool.counts[k] * mean**2
        return cls(sums, independent + _ROUNDING, int(np.median(pool.counts[pool.sampled])))

    def joined(self, batches: int) -> np.ndarray:
        """Return the sums over fewer, longer stretches."""
        return self.sums.reshape(batches, -1, self.sums.shape[1]).sum(axis=1)

    def covariance(self, batches: int) -> np.ndarray:
        """Return the covariance by batch means."""
        sums = self.joined(batches)
        return sums.T @ sums * batches / (batches - 1)

    def correlated(self) -> bool:
        """Return whether, for any ratio and at any scale, the stretches scatter more than independent draws can."""
        # Short chains leave stretches empty, and rare jumps leave them nearly so. Normal sums would give their number.
        squares = self.sums**2 / self.independent
        informative = 3 * squares.sum(axis=0) ** 2 / (np.sum(squares**2, axis=0) + 1e-300)
        for batches in len(self.sums) // np.array(_SCALES):
            dof = np.clip(informative, 1, batches - 1)
            ratios = np.sum(self.joined(batches) ** 2, axis=0) / self.independent
            if np.any(ratios * dof > special.chdtri(dof, _FALSE_ALARM / len(dof))):
                return True
        return False

    def long_run(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each ratio's variance from the stretches' autocorrelation, and their memory as a share of a chain."""
        count = len(self.sums)
        while count > min(_SERIES, self.typical) and count % 2 == 0:
            count //= 2
        sums = self.joined(count)
        times = np.array([autocorrelation_time(series) if series.any() else 1.0 for series in sums.T])
        return np.sum(sums**2, axis=0) * times, (times - 1) / count


def walkers(series: np.ndarray) -> tuple[int, float]:
    """Return how many chains seem to take turns in a series, and how many draws they remember; or 1 and 0.

    Stretches cannot show this. Each holds every walker, so they agree all the better when the walkers are stuck.
    """
    high = (series > np.median(series)).astype(float)  # which a few extreme values cannot sway
    correlation = autocorrelation(high)[: len(high) // _FEWEST_TURNS]
    if len(correlation) < 3 or min(high.sum(), len(high) - high.sum()) ** 2 < _COINCIDENCES * len(high):
        return 1, 0.0
    echoes, noise = correlation[2:], 1 / np.sqrt(len(high))
    if echoes.max() - max(correlation[1], 0) < _ECHO * noise:
        return 1, 0.0
    strongest = echoes > echoes.max() - _ECHO * noise / 2  # and its multiples, within noise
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
