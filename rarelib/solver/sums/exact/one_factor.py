"""Recognise a covariance under which the terms are independent given one normal factor."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from rarelib.numerics.factor import common_loadings

_FACTOR_VALUES = 60  # about how many need a law of their own, unless the loadings are equal
_NEEDS = (
    "method='exact' needs a covariance that is diagonal, or diagonal plus one common factor "
    "(cov[i, j] = b[i] * b[j] for i != j), and {}. Use a Monte Carlo method, such as method='auto'."
)


def one_factor(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return loadings b and residual deviations s > 0 with ``cov = outer(b, b) + diag(s**2)``.

    Raise a ValueError if there are none.
    """
    sd = np.sqrt(np.diag(cov))
    if (loadings := common_loadings(cov)) is None:
        raise ValueError(_NEEDS.format("this one is neither"))
    if np.any(np.abs(loadings) > sd * (1 - 1e-13)):
        term = int(np.argmax(np.abs(loadings) / sd))
        raise ValueError(_NEEDS.format(f"here the factor would leave term {term} no variance of its own"))
    return loadings, np.sqrt(np.diag(cov) - loadings**2)


def additions(mean: np.ndarray, cov: np.ndarray) -> float:
    """Count the convolutions behind the law of the sum. Like terms are added by doubling."""
    try:
        loadings, sd = one_factor(cov)
    except ValueError:
        return math.inf
    counts = Counter(zip(mean.tolist(), sd.tolist(), loadings.tolist(), strict=True)).values()
    total = sum(count.bit_length() + count.bit_count() - 1 for count in counts) - 1
    return total * (_FACTOR_VALUES if np.ptp(loadings) else 1)
