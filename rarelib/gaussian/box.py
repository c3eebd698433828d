"""The event lower ≤ Y ≤ upper for a normal vector Y, in standard units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.numerics.interval import log_probability

_NEVER = 1e100  # standard deviations; a bound this far behind the mean is no bound
_CANCELLED = 1e-3  # a smaller difference from 1 has lost too many digits to serve as a bound


@dataclass(frozen=True)
class Box:
    """The event lower ≤ X ≤ upper, where X = (Y − mean) / sd has the correlation matrix `corr`.

    `width` is upper − lower, taken before the mean is subtracted, which could round it away.
    `ends` holds the bounds on Y, as given.
    """

    mean: np.ndarray
    sd: np.ndarray
    corr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    width: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, cov: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> Box:
        """Check the bounds, and standardise them by a checked mean and covariance."""
        ends = np.array([_bound("lower", lower, len(mean)), _bound("upper", upper, len(mean))])
        if np.any(crossed := ends[0] > ends[1]):
            i = crossed.argmax()
            raise ValueError(f"lower[{i}] = {ends[0, i]} is above upper[{i}] = {ends[1, i]}")
        sd = np.sqrt(np.diag(cov))
        corr = cov / np.outer(sd, sd)
        np.fill_diagonal(corr, 1.0)
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = (ends - mean) / sd
            width = np.where(ends[0] == ends[1], 0.0, (ends[1] - ends[0]) / sd)
        low[low < -_NEVER], high[high > _NEVER] = -math.inf, math.inf
        width[(low > _NEVER) | (high < -_NEVER)] = 0.0
        width[(width > 0) & (np.isinf(low) | np.isinf(high))] = math.inf
        return cls(mean, sd, corr, low, high, width, ends)

    @property
    def dim(self) -> int:
        return len(self.mean)

    @property
    def empty(self) -> bool:
        """Whether the probability is 0."""
        return bool(np.any(self.width == 0))

    @property
    def bounded(self) -> np.ndarray:
        """Which coordinates have a bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def distance(self) -> float:
        """The most standard deviations between a coordinate's mean and its interval."""
        return float(np.max(np.maximum(self.lower, -self.upper), initial=0.0))

    def log_bounds(self) -> tuple[float, float]:
        """Return bounds on the log-probability for any correlations: Bonferroni's, and the least likely interval."""
        logs = log_probability(self.lower, self.upper, self.width)
        rest = 1 + np.expm1(logs).sum()
        return math.log(rest) if rest > _CANCELLED else -math.inf, float(logs.min())

    def take(self, index: np.ndarray) -> Box:
        """Return the box of some coordinates alone."""
        corr = self.corr[np.ix_(index, index)]
        bounds = self.lower[index], self.upper[index], self.width[index], self.ends[:, index]
        return Box(self.mean[index], self.sd[index], corr, *bounds)

    def contains(self, x: np.ndarray) -> np.ndarray:
        """Return which columns of a (d, m) array, in standard units, are in the box."""
        return np.all((x >= self.lower[:, None]) & (x <= self.upper[:, None]), axis=0)

    def restore(self, x: np.ndarray, index: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Overwrite rows of the coordinates `index` of X with those of Y. Rounding cannot leave the box."""
        x *= self.sd[index]
        x += self.mean[index]
        return np.clip(x, self.ends[0, index], self.ends[1, index], out=x)


def _bound(name: str, values: ArrayLike, dim: int) -> np.ndarray:
    bound = checks.real_array(name, values, finite=False)
    if bound.shape not in ((), (dim,)):
        raise ValueError(
            f"shapes differ: {name} must be one number or {dim} of them; got shape {bound.shape}"
        )
    return np.full(dim, bound)
