"""Recognise a covariance under which the terms are independent given one normal factor."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

_FACTOR_VALUES = 60  # about how many need a law of their own, unless the loadings are equal
_NEEDS = (
    "method='exact' needs a covariance that is diagonal, or diagonal plus one common factor "
    "(cov[i, j] = b[i] * b[j] for i != j), and {}. Use a Monte Carlo method, such as method='auto'."
)


def one_factor(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return loadings b and residual deviations s > 0 with ``cov = outer(b, b) + diag(s**2)``.

    Raises ValueError if there are none. The match must hold to rounding error, because far in a tail a small
    change in a correlation is a large change in the probability.

    Examples
    --------
    >>> loadings, residual = one_factor(np.array([[5.0, 4, 4], [4, 5, 4], [4, 4, 13]]))
    >>> loadings.tolist(), residual.tolist()
    ([2.0, 2.0, 2.0], [1.0, 1.0, 3.0])
    """
    variance = np.diag(cov)
    sd = np.sqrt(variance)
    links = cov / np.outer(sd, sd)
    np.fill_diagonal(links, 0)
    i, j = np.unravel_index(np.argmax(np.abs(links)), links.shape)
    if abs(links[i, j]) < 1e-15:
        return np.zeros(len(cov)), sd

    def fits(loadings: np.ndarray) -> bool:
        misfit = np.outer(loadings / sd, loadings / sd) - links
        np.fill_diagonal(misfit, 0)
        return bool(np.abs(misfit).max() < 2e-14)

    # A third term linked to both fixes how i and j share their link. Without one they share it evenly.
    k = np.argmax(np.abs(links[i] * links[j]))
    unique = abs(links[i, k] * links[j, k]) > 1e-30
    first = np.sqrt(abs(links[i, j] * (links[i, k] / links[j, k] if unique else 1.0)))
    standard = links[i] / first
    standard[i] = first
    loadings = standard * sd
    equal = np.full(len(cov), np.sqrt(abs(cov[i, j])))  # Preferred, because they need only one convolution.
    if fits(equal) and (unique or np.all(equal < 0.99 * sd)):
        loadings = equal
    if not fits(loadings):
        raise ValueError(_NEEDS.format("this one is neither"))
    if np.any(np.abs(loadings) > sd * (1 - 1e-13)):
        term = int(np.argmax(np.abs(loadings) / sd))
        raise ValueError(_NEEDS.format(f"here the factor would leave term {term} no variance of its own"))
    return loadings, np.sqrt(variance - loadings**2)


def additions(mean: np.ndarray, cov: np.ndarray) -> float:
    """Count the convolutions behind the law of the sum. Like terms are added by doubling."""
    try:
        loadings, sd = one_factor(cov)
    except ValueError:
        return math.inf
    counts = Counter(zip(mean.tolist(), sd.tolist(), loadings.tolist(), strict=True)).values()
    total = sum(count.bit_length() + count.bit_count() - 1 for count in counts) - 1
    return total * (_FACTOR_VALUES if np.ptp(loadings) else 1)
