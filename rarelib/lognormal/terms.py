"""The law of the terms of a log-normal sum, as the estimators see it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, special

from rarelib.numerics.factor import Factor, as_factor, factorise_any
from rarelib.numerics.special import log_sum_exp

# What each quantity of S at x is called for −S at −x.
MIRRORED = {"cdf": "sf", "sf": "cdf", "pdf": "pdf", "put": "call", "call": "put"}

_SAME = 1e-15  # of a variance; two logarithms whose difference has less are one and the same
_CANCELLED = 1e-15  # of the sizes of such terms; a smaller net position is rounding
_BOTTOMLESS = -2000.0  # if ln S can fall this far, it can fall without end
_STALLED_SLOPE = 1e-7  # a search for the least ln S that stops on a steeper slope has stalled
_RESTARTS = 5  # of a stalled search, after which ln S counts as having no least value


@dataclass(frozen=True, eq=False)
class Terms:
    """S = constant + Σ signs · exp(Y), with Y ~ N(mean, cov). The sizes of the weights are folded into the mean.

    The papers have only positive terms, and need only `mean`, `cov`, `sd` and the Cholesky `factor` L.

    A threshold is handled as a *level*, so that it need not fit in a float. If the terms are all long, the threshold
    less the constant is exp(level). If they are `mixed`, it is a multiple of sinh(level). The *unit* of a level is
    the derivative of the threshold with respect to it.
    """

    mean: np.ndarray
    cov: np.ndarray
    sd: np.ndarray
    factor: Factor
    signs: Any = None  # all 1 by default
    constant: float = 0.0

    def __post_init__(self) -> None:
        if self.signs is None:
            object.__setattr__(self, "signs", np.ones(self.dim))

    @classmethod
    def of(cls, mean: np.ndarray, cov: np.ndarray) -> Self:
        """Build long terms from a checked mean and covariance."""
        factor = factorise_any(cov) if len(mean) else Factor(cov, mean, mean, False)
        return cls(mean, cov, np.sqrt(np.diag(cov)), factor)

    @classmethod
    def weighted(cls, mean: np.ndarray, cov: np.ndarray, weights: np.ndarray, constant: float = 0.0) -> Self:
        """Build the terms that vary, from weights of any sign. The others join the constant."""
        kept = varying(cov, weights)
        terms = cls.of(mean[kept] + np.log(np.abs(weights[kept])), cov[np.ix_(kept, kept)])
        constant += math.fsum(fixed_values(mean, cov, weights))
        return replace(terms, signs=np.sign(weights[kept]), constant=constant)

    @property
    def dim(self) -> int:
        return len(self.mean)

    @cached_property
    def rank(self) -> int:
        return self.factor.rank

    @property
    def singular(self) -> bool:
        return self.rank < self.dim

    @cached_property
    def mixed(self) -> bool:
        """Whether there are both long and short terms."""
        return len(np.unique(self.signs)) > 1

    @cached_property
    def common(self) -> np.ndarray:
        """L⁻¹1, the move of Z that adds 1 to every Yᵢ. The covariance must have full rank."""
        return linalg.solve_triangular(self.factor.lower, np.ones(self.dim), lower=True, check_finite=False)

    @cached_property
    def precision(self) -> np.ndarray:
        """Σ⁻¹. The covariance must have full rank."""
        return np.ascontiguousarray(linalg.cho_solve((self.factor.lower, True), np.eye(self.dim)))

    @property
    def either_sign(self) -> bool:
        """Whether the sum can be negative, given that some term is long."""
        return self.mixed or self.constant < 0

    def reordered(self, order: np.ndarray) -> Self:
        """Return the same long terms in another order."""
        return self.of(self.mean[order], self.cov[np.ix_(order, order)])

    def negated(self) -> Self:
        """Return the terms of −S."""
        return replace(self, signs=-self.signs, constant=-self.constant)

    def upright(self, quantity: str) -> tuple[Self, str, int]:
        """Return the terms of S, or of −S if all are short; what the quantity is then called; and that sign."""
        terms = self.merged()
        if terms.dim and terms.signs.max() < 0:
            return terms.negated(), MIRRORED[quantity], -1
        return terms, quantity, 1

    def merged(self) -> Self:
        """Return the same sum with one term for each set that moves as one, such as a share held long and short."""
        if not self.singular:
            return self
        variances = self.sd**2
        same = variances + variances[:, None] - 2 * self.cov <= _SAME * variances
        leaders, group = np.unique(same.argmax(axis=1), return_inverse=True)
        if len(leaders) == self.dim:
            return self
        largest = np.full(len(leaders), -np.inf)
        np.maximum.at(largest, group, self.mean)
        sizes = np.exp(self.mean - largest[group])
        net = np.bincount(group, self.signs * sizes)
        net[np.abs(net) <= _CANCELLED * (1 + np.abs(largest)) * np.bincount(group, sizes)] = 0.0
        return self.weighted(largest, self.cov[np.ix_(leaders, leaders)], net, self.constant)

    @cached_property
    def floor(self) -> float:
        """The least level that the sum can reach. It is finite for long terms that offset each other exactly."""
        if self.mixed or not self.singular:
            return -math.inf
        from scipy import optimize

        basis = np.linalg.qr(self.factor.lower[:, : self.rank])[0]

        def log_sum(z: np.ndarray) -> tuple[float, np.ndarray]:
            y = self.mean - self.mean.max() + basis @ z
            value = float(np.logaddexp.reduce(y))
            return max(value, _BOTTOMLESS), np.exp(y - value) @ basis * (value > _BOTTOMLESS)

        z = np.zeros(self.rank)
        for _ in range(_RESTARTS):
            found = optimize.minimize(log_sum, z, jac=True, options={"gtol": 1e-14})
            if found.fun > _BOTTOMLESS and np.abs(found.jac).max() < _STALLED_SLOPE:
                return float(found.fun + self.mean.max())
            z = found.x
        return -math.inf

    @cached_property
    def _log_scale(self) -> float:
        """A size that both sides nearly always exceed. Within it, the level of mixed terms is linear."""
        low = self.mean - 3 * self.sd
        return float(min(np.logaddexp.reduce(low[self.signs == sign]) for sign in (1, -1)))

    def level(self, gamma: float) -> float:
        """Return the level at which the terms add up to gamma."""
        if not self.mixed:
            return math.log(gamma) if gamma > 0 else -math.inf
        return float(self._arcsinh(math.log(abs(gamma)), math.copysign(1, gamma))) if gamma else 0.0

    def levels(self, y: np.ndarray) -> np.ndarray:
        """Return the level of the sum for each column of logarithms."""
        if not self.mixed:
            return log_sum_exp(y)
        return self._arcsinh(*special.logsumexp(y, axis=0, b=self.signs[:, None], return_sign=True))

    def _arcsinh(self, log_size: np.ndarray | float, sign: np.ndarray | float) -> np.ndarray:
        ratio = np.subtract(log_size, self._log_scale)
        return sign * (np.arcsinh(np.exp(np.minimum(ratio, 20.0))) + np.maximum(ratio - 20.0, 0.0))

    def threshold(self, level: float) -> tuple[float, float]:
        """Return the logarithm of the unit at a level, and the threshold in that unit."""
        if not self.mixed:
            return level, 1.0
        return self._log_scale + float(np.logaddexp(level, -level)) - math.log(2), math.tanh(level)

    def scaled(self, level: float) -> Self:
        """Return the terms in the unit at a level. The threshold is then 1, or for mixed terms it is 0.

        To that end, mixed terms take their threshold as one more term, which has no variance.
        """
        log_unit, threshold = self.threshold(level)
        mean = self.mean - log_unit
        if not self.mixed or threshold == 0:
            return replace(self, mean=mean)
        mean, signs = np.append(mean, math.log(abs(threshold))), np.append(self.signs, -np.sign(threshold))
        factor = as_factor(np.pad(self.factor.lower, (0, 1)))
        return type(self)(mean, np.pad(self.cov, (0, 1)), np.append(self.sd, 0.0), factor, signs)


def varying(cov: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the indices of the weighted terms that are not constant."""
    return np.flatnonzero((weights != 0) & (np.diag(cov) > 0))


def fixed_values(mean: np.ndarray, cov: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the value of each weighted term that is constant, and 0 for the others."""
    with np.errstate(over="ignore"):
        values = weights * np.exp(np.where((weights != 0) & (np.diag(cov) == 0), mean, -np.inf))
    for i in np.flatnonzero(np.isinf(values)):
        raise ValueError(f"the constant term {i} overflows a float; its mean {mean[i]:g} is a logarithm")
    return values
