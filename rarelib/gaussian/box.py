"""The event lower ≤ Y ≤ upper for a normal vector Y, in standard units."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from rarelib.core import checks
from rarelib.numerics.factor import low_rank_root
from rarelib.numerics.interval import log_probability

_NEVER = 1e100  # standard deviations; a bound this far behind the mean is no bound
_CANCELLED = 1e-3  # a smaller difference from 1 has lost too many digits to serve as a bound
_REGULAR = 1e-9  # about the least eigenvalue of `corr` at which a Cholesky factor keeps six digits


@dataclass(frozen=True)
class Box:
    """The event lower ≤ X ≤ upper, where X = (Y − mean) / sd has the correlation matrix `corr`.

    `width` is upper − lower. It is taken before the mean is subtracted, which could round it away. `ends` holds
    the bounds on Y as they were given, and `cov` is the matrix that `corr` was rounded from, if that is known.
    A constant has sd = 0 and stands as an independent X. That X has no bounds if the constant is within its own,
    and otherwise it has no width. The bounds may have leading axes, for many boxes, but the samplers take one box.
    """

    mean: np.ndarray
    sd: np.ndarray
    corr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    width: np.ndarray
    ends: np.ndarray
    cov: np.ndarray | None = None

    @classmethod
    def of(cls, mean: np.ndarray, cov: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> Self:
        """Check the bounds, and standardise them by a checked mean and covariance."""
        bound = partial(checks.one_or_each, size=len(mean), finite=False)
        return cls.between(mean, cov, np.array([bound("lower", lower), bound("upper", upper)]))

    @classmethod
    def between(cls, mean: np.ndarray, cov: np.ndarray, ends: np.ndarray) -> Self:
        """Standardise lower and upper bounds, stacked in an array of shape (2, ..., d)."""
        if np.any(crossed := ends[0] > ends[1]):
            at, (low, high) = np.argwhere(crossed)[0].tolist(), ends[:, crossed][:, 0]
            raise ValueError(f"lower{at} = {low} is above upper{at} = {high}")
        sd = np.sqrt(np.diag(cov))
        unit = np.where(constant := sd == 0, 1.0, sd)
        corr = cov / np.outer(unit, unit)
        np.fill_diagonal(corr, 1.0)
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = (ends - mean) / unit
            width = np.where(ends[0] == ends[1], 0.0, (ends[1] - ends[0]) / unit)
        holds = constant & (ends[0] <= mean) & (mean <= ends[1])
        low[holds], high[holds], width[..., constant], width[holds] = -math.inf, math.inf, 0.0, math.inf
        low[low < -_NEVER], high[high > _NEVER] = -math.inf, math.inf
        width[(low > _NEVER) | (high < -_NEVER)] = 0.0
        width[(width > 0) & (np.isinf(low) | np.isinf(high))] = math.inf
        return cls(mean, sd, corr, low, high, width, ends, cov)

    @property
    def dim(self) -> int:
        return len(self.mean)

    @property
    def bounds(self) -> np.ndarray:
        """`lower`, `upper` and `width` for each of m boxes, with shape (m, 3, d)."""
        return np.stack([self.lower, self.upper, self.width], axis=-2).reshape(-1, 3, self.dim)

    @property
    def empty(self) -> Any:
        """Whether some interval has probability 0."""
        return np.any(self.width == 0, axis=-1)

    @property
    def bounded(self) -> np.ndarray:
        """Which coordinates have a bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def distance(self) -> Any:
        """The most standard deviations between a coordinate's mean and its interval."""
        return np.max(np.maximum(self.lower, -self.upper), axis=-1, initial=0.0)

    @cached_property
    def regular(self) -> bool:
        """Whether the correlation matrix is far from singular."""
        if np.count_nonzero(self.corr) == self.dim:
            return True
        factor, failed = lapack.dpotrf(self.corr.T, lower=True)
        return not failed and lapack.dpocon(factor, 1.0, uplo="L")[0] > _REGULAR

    @cached_property
    def root(self) -> np.ndarray:
        """A (d, rank) matrix R such that X = RZ for a standard normal Z."""
        return np.linalg.cholesky(self.corr) if self.regular else low_rank_root(self.corr)

    @property
    def rank(self) -> int:
        return (self.dim if self.regular else self.root.shape[1]) - int(np.count_nonzero(self.sd == 0))

    def require_full_rank(self, what: str, cure: str = "use method='auto'") -> None:
        """Refuse a singular covariance."""
        if self.rank < self.dim:
            raise ValueError(
                f"{what} needs a covariance of full rank, but that of {self.dim} coordinates is singular, with "
                f"rank {self.rank}; {cure}"
            )

    def log_bounds(self) -> tuple[Any, Any]:
        """Return Bonferroni's lower bound on the log-probability, and the least likely interval as an upper one."""
        logs = log_probability(self.lower, self.upper, self.width)
        rest = 1 + np.expm1(logs).sum(axis=-1)
        return np.log(rest, where=rest > _CANCELLED, out=np.full_like(rest, -math.inf)), logs.min(axis=-1)

    def take(self, index: np.ndarray) -> Self:
        """Return the box of some coordinates alone."""
        if np.array_equal(index, np.arange(self.dim)):
            return self
        block = np.ix_(index, index)
        cov = None if self.cov is None else self.cov[block]
        lower, upper, width, ends = (a[..., index] for a in (self.lower, self.upper, self.width, self.ends))
        return type(self)(self.mean[index], self.sd[index], self.corr[block], lower, upper, width, ends, cov)

    def rows(self, index: Any) -> Self:
        """Return one or some of many boxes."""
        lower, upper, width = self.lower[index], self.upper[index], self.width[index]
        return replace(self, lower=lower, upper=upper, width=width, ends=self.ends[:, index])

    def contains(self, x: np.ndarray) -> np.ndarray:
        """Return which columns of a (d, m) array, in standard units, are in the box."""
        return np.all((x >= self.lower[:, None]) & (x <= self.upper[:, None]), axis=0)

    def restore(self, x: np.ndarray, index: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Overwrite rows of the coordinates `index` of X with those of Y. Rounding cannot leave the box."""
        x *= self.sd[index]
        x += self.mean[index]
        return np.clip(x, self.ends[0, index], self.ends[1, index], out=x)
