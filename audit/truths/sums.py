"""The law of a log-normal sum by the trapezoid rule, for a few terms or for a Brownian path.

Both leave one normal shift of every term unintegrated. So ln S is a mixture of normal laws with one variance, and
each quantity is an average of closed forms. The integrands are analytic, so the rule converges exponentially.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

from audit.truths.grid import nodes

REACH = 14.0  # standard deviations, which serves probabilities down to 1e-25


class LogSum(NamedTuple):
    """ln S is one of the `centres`, plus a normal variable with this `sd`."""

    log_masses: np.ndarray
    centres: np.ndarray
    sd: float

    def log_value(self, quantity: str, x: float) -> float:
        """Return ln of the "cdf", "sf", "pdf", "call" or "put" at x, or of the mean "beyond" x: E[S; S > x]."""
        sd, level = self.sd, math.log(x)
        z, log_means = (self.centres - level) / sd, self.centres + sd**2 / 2
        if quantity == "pdf":
            parts = stats.norm.logpdf(z) - math.log(sd) - level
        elif quantity == "beyond":
            parts = log_means + special.log_ndtr(z + sd)
        elif quantity == "call":
            parts = _log_difference(log_means + special.log_ndtr(z + sd), level + special.log_ndtr(z))
        elif quantity == "put":
            parts = _log_difference(level + special.log_ndtr(-z), log_means + special.log_ndtr(-z - sd))
        else:
            parts = special.log_ndtr({"sf": z, "cdf": -z}[quantity])
        return float(special.logsumexp(self.log_masses + parts))

    def threshold(self, tail: str, p: float) -> float:
        """Return an x at which the "cdf" or the "sf" is about p."""
        low, high = self.centres.min() - REACH * self.sd, self.centres.max() + REACH * self.sd

        def miss(level: float) -> float:
            return special.ndtri_exp(min(self.log_value(tail, math.exp(level)), -1e-30)) - special.ndtri(p)

        return math.exp(optimize.brentq(miss, low, high, xtol=self.sd / 10))


def _log_difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return a + np.log(-np.expm1(np.minimum(b - a, 0)))


def few_terms(mean: np.ndarray, cov: np.ndarray, fineness: float) -> LogSum:
    """Return the law of up to three terms, on a grid of their differences."""
    d = len(mean)
    if d == 1:
        return LogSum(np.zeros(1), mean, math.sqrt(cov[0, 0]))
    variance = 1 / np.linalg.solve(cov, np.ones(d)).sum()
    values, vectors = np.linalg.eigh(cov - variance)
    loadings = (vectors[:, 1:] * np.sqrt(values[1:])).T
    log_masses, y = np.zeros(1), mean[None]
    for loading in loadings:
        steepness = np.abs(loading).max()
        step = min(0.6, min(0.7 * math.sqrt(variance), 0.25) / steepness) / fineness
        z = nodes(-REACH - steepness, REACH + steepness, step)
        log_masses = np.add.outer(log_masses, stats.norm.logpdf(z) + math.log(step)).ravel()
        y = (y[:, None] + z[:, None] * loading).reshape(-1, d)
    return LogSum(log_masses, np.logaddexp.reduce(y, axis=1), math.sqrt(variance))


def brownian(log_first: float, drift: float, sd: float, dates: int, fineness: float) -> LogSum:
    """Return the law of the sum of exp(log_first + W) over the dates, where W has N(drift, sd²) steps.

    The sum is R₁(1 + R₂(1 + …)) for the returns R, so its law follows from the last date backwards.
    """
    spread, step = REACH * sd * math.sqrt(dates) + sd**2 * dates, min(0.6 * sd, 0.25) / fineness
    log_masses, centres, middle = np.zeros(1), np.array([drift]), drift
    offsets = nodes(-spread, spread, step)
    for _ in range(dates - 1):
        grid = middle + offsets
        kernel = np.exp(-0.5 * ((grid[:, None] - centres) / sd) ** 2) * step / (sd * math.sqrt(2 * math.pi))
        log_masses = np.log(kernel @ np.exp(log_masses) + 1e-300)
        centres, middle = drift + np.logaddexp(0, grid), drift + np.logaddexp(0, middle)
    return LogSum(log_masses, log_first + centres, sd)


def scaled_copies(law: LogSum, levels: np.ndarray, quantity: str, x: float, cells: int) -> float:
    """Return ln of the "sf" or "pdf" at x of the sum of independent copies of a law, each times exp(level)."""
    grid, step = np.linspace(0, x, cells + 1, retstep=True)
    grid[0], masses = 1e-300, np.exp(law.log_masses)

    @cache
    def copy(level: float) -> tuple[np.ndarray, np.ndarray]:
        z = (law.centres + level - np.log(grid)[:, None]) / law.sd
        return np.exp(-(z**2) / 2) @ masses / (math.sqrt(2 * math.pi) * law.sd * grid), special.ndtr(
            z
        ) @ masses

    density, tail = copy(levels[0])
    for own_density, own_tail in map(copy, levels[1:]):
        # The sum passes x if the new copy does, or else if the others pass what it leaves.
        tail = own_tail + step * (np.convolve(own_density, tail)[: cells + 1] - own_density * tail[0] / 2)
        density = step * np.convolve(own_density, density)[: cells + 1]
    return math.log({"pdf": density, "sf": tail}[quantity][-1])


def covariance(sd: np.ndarray, correlation: float | np.ndarray) -> np.ndarray:
    """Return a covariance from a correlation matrix, or from one correlation for every pair."""
    return np.where(np.eye(len(sd)), 1.0, correlation) * np.outer(sd, sd)


def random_correlation(rng: np.random.Generator, d: int) -> np.ndarray:
    """Draw a correlation matrix with entries of both signs, away from singular."""
    rows = rng.standard_normal((d, d + 1))
    rows /= linalg.norm(rows, axis=1, keepdims=True)
    return 0.9 * rows @ rows.T + 0.1 * np.eye(d)
