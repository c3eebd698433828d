"""The law of the terms of a log-normal sum, as the estimators see it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rarelib.numerics.factor import Factor, factorise


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms exp(Y) with Y ~ N(mean, cov). Weights are already folded into the mean."""

    mean: np.ndarray
    cov: np.ndarray
    sd: np.ndarray
    factor: Factor

    @classmethod
    def of(cls, mean: np.ndarray, cov: np.ndarray) -> Terms:
        """Build the terms from a checked mean and covariance."""
        return cls(mean, cov, np.sqrt(np.diag(cov)), factorise(cov))

    @property
    def dim(self) -> int:
        return len(self.mean)

    def reordered(self, order: np.ndarray) -> Terms:
        """Return the same terms in another order."""
        return Terms.of(self.mean[order], self.cov[np.ix_(order, order)])
