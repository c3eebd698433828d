"""Cholesky factors, and products with them that cost O(d) a draw where the covariance allows."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from rarelib.numerics.jit import compiled

_NOISE = 1e-15  # times the norm of a correlation matrix; a smaller eigenvalue is rounding
_WELL_POSED = 1e-11  # a correlation matrix with a larger reciprocal condition number plainly has full rank


class Factor(NamedTuple):
    """A lower triangular L with LLᵀ = Σ.

    For diagonal, one-factor, Brownian and autoregressive covariances, L[j, k] = row[j] * column[k] below
    the diagonal. Then `structured` is true, and one running sum replaces each inner product.
    """

    lower: np.ndarray
    row: np.ndarray
    column: np.ndarray
    structured: bool

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.lower.any(axis=0)))


def factorise_any(cov: np.ndarray) -> Factor:
    """Return a factor of a semi-definite matrix. The columns beyond its rank are 0."""
    sd = np.sqrt(np.diag(cov))
    lower, failed = linalg.lapack.dpotrf(cov, lower=True)
    if not failed:
        norm = np.abs(cov / np.outer(sd, sd)).sum(axis=0).max()
        if linalg.lapack.dpocon(lower / sd[:, None], norm, uplo="L")[0] > _WELL_POSED:
            return as_factor(lower)
    root = low_rank_root(cov)
    upper = np.zeros_like(cov)
    upper[: root.shape[1]] = np.linalg.qr(root.T, mode="r")
    return as_factor(upper.T * np.where(np.diag(upper) < 0, -1, 1))


def low_rank_root(cov: np.ndarray) -> np.ndarray:
    """Return a (d, rank) matrix R with RRᵀ = Σ, for a Σ that is semi-definite up to rounding.

    Eigenvalues of the correlation matrix count as 0 if rounding can explain them. R is unique only up to a
    rotation, which may differ between BLAS builds.

    Examples
    --------
    >>> np.abs(low_rank_root(np.array([[4.0, 6, 0], [6, 9, 0], [0, 0, 0]]))).round(12).tolist()
    [[2.0], [3.0], [0.0]]
    """
    sd = np.sqrt(np.diag(cov))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    kept = values > max(_NOISE * values[-1], -2 * values[0], 0.0)
    root = vectors[:, kept] * np.sqrt(values[kept])
    return root * (sd / np.where(sd > 0, np.linalg.norm(root, axis=1), 1.0))[:, None]


def common_loadings(cov: np.ndarray, tolerance: float = 2e-14) -> np.ndarray | None:
    """Return loadings b such that cov[i, j] = b[i] * b[j] off the diagonal, or None if there are none.

    Each correlation must match within the tolerance. By default that allows only for rounding, because far in a
    tail a small change in a correlation is a large change in the probability.

    Examples
    --------
    >>> common_loadings(np.array([[5.0, 4, 4], [4, 5, 4], [4, 4, 13]])).tolist()
    [2.0, 2.0, 2.0]
    """
    sd = np.sqrt(np.diag(cov))
    links = correlations(cov)
    i, j = np.unravel_index(np.argmax(np.abs(links)), links.shape)
    if abs(links[i, j]) < _NOISE:
        return np.zeros(len(cov))

    def fits(loadings: np.ndarray) -> bool:
        misfit = np.outer(loadings / sd, loadings / sd) - links
        np.fill_diagonal(misfit, 0)
        return bool(np.abs(misfit).max() < tolerance)

    # A third coordinate that is linked to both fixes how i and j share their link. Without one they share it evenly.
    k = np.argmax(np.abs(links[i] * links[j]))
    unique = abs(links[i, k] * links[j, k]) > _NOISE**2
    first = np.sqrt(abs(links[i, j] * (links[i, k] / links[j, k] if unique else 1.0)))
    standard = links[i] / first
    standard[i] = first
    equal = np.full(len(cov), np.sqrt(abs(cov[i, j])))  # These are preferred, since they only shift a sum.
    if fits(equal) and (unique or np.all(equal < 0.99 * sd)):
        return equal
    return standard * sd if fits(standard * sd) else None


def correlations(cov: np.ndarray) -> np.ndarray:
    """Return the correlations between different coordinates, with 0 on the diagonal."""
    sd = np.sqrt(np.diag(cov))
    links = cov / np.outer(sd, sd)
    np.fill_diagonal(links, 0.0)
    return links


def as_factor(lower: np.ndarray) -> Factor:
    """Detect the structure of a lower triangular matrix."""
    lower = np.ascontiguousarray(lower)
    strict = np.tril(lower, -1)
    row = strict[:, 0].copy()
    with np.errstate(over="ignore", invalid="ignore"):
        column = strict[-1] / row[-1] if row[-1] else np.zeros(len(row))
        misfit = np.abs(np.tril(np.outer(row, column), -1) - strict)
    return Factor(lower, row, column, bool(np.all(misfit <= 1e-12 * np.diag(lower)[:, None])))


@compiled
def offset(factor: Factor, j: int, z: np.ndarray, running: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with Σ_{k<j} L[j, k] z[k] for a (d, m) array z whose first j rows are known.

    Call it for j = 0, 1, 2, … in turn with the same work row `running`.
    """
    m = out.size
    if j == 0 or not factor.structured:
        for i in range(m):
            running[i] = out[i] = 0.0
    if j > 0 and factor.structured:
        a, b = factor.row[j], factor.column[j - 1]
        for i in range(m):
            running[i] += b * z[j - 1, i]
            out[i] = a * running[i]
        return
    weights = factor.lower[j]
    for k in range(0, j - 3, 4):
        a, b, c, e = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for i in range(m):
            out[i] += (a * z[k, i] + b * z[k + 1, i]) + (c * z[k + 2, i] + e * z[k + 3, i])
    for k in range(j - j % 4, j):
        a = weights[k]
        for i in range(m):
            out[i] += a * z[k, i]


@compiled
def _correlate_structured(factor: Factor, mean: np.ndarray, z: np.ndarray) -> None:
    running = np.zeros(z.shape[1])
    for j in range(z.shape[0]):
        centre, a, b, diagonal = mean[j], factor.row[j], factor.column[j], factor.lower[j, j]
        for i in range(running.size):
            normal = z[j, i]
            z[j, i] = centre + a * running[i] + diagonal * normal
            running[i] += b * normal


def correlate(factor: Factor, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return mean + Lz for a (d, m) array z, which may be overwritten."""
    if factor.structured:
        _correlate_structured(factor, np.array(mean, dtype=float), z)
        return z
    y = factor.lower @ z
    y += mean[:, None]
    return y
