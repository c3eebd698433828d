"""Checking a mean and a covariance, which may be singular."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from rarelib.core.checks import real_array
from rarelib.numerics.factor import low_rank_root

_ASYMMETRY = 1e-10  # of a correlation
# Entries that were written with six digits move the eigenvalues of a correlation matrix by up to this times √d.
_PRINTED = 1e-5
_HARMLESS = 1e-14  # times d; an eigenvalue that is less negative than this is the arithmetic's own rounding


def mean_and_cov(mean: Any, cov: Any, max_dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a mean vector, and a symmetric semi-definite covariance of the same size. One mean serves for all."""
    mean, cov = real_array("mean", mean), np.atleast_2d(real_array("cov", cov))
    if mean.ndim == 0:
        mean = np.full(len(cov), mean)
    if mean.ndim != 1 or mean.size == 0:
        raise ValueError(f"mean must be a number or a vector with at least one entry; got shape {mean.shape}")
    d = mean.size
    if d > max_dim:
        raise ValueError(f"the dimension {d:,} is above the limit of {max_dim:,}")
    if cov.shape != (d, d):
        raise ValueError(f"shapes differ: mean has {d} entries, so cov must be ({d}, {d}); got {cov.shape}")
    return mean, semi_definite("cov", cov)


def semi_definite(name: str, cov: np.ndarray) -> np.ndarray:
    """Return a square matrix without what rounding left in it, or refuse one that is no covariance.

    Rounding scatters the zero eigenvalues of a singular matrix to both sides of 0. The most negative one measures
    it, and all of that size become 0 again. The variances are kept.
    """
    cov, sd = _with_constants(name, cov)
    corr = cov / np.outer(sd, sd)
    asymmetry = np.abs(corr - corr.T)
    if asymmetry.max() > _ASYMMETRY:
        i, j = divmod(int(asymmetry.argmax()), len(cov))
        entries = f"{name}[{i}, {j}] = {cov[i, j]} but {name}[{j}, {i}] = {cov[j, i]}"
        raise ValueError(f"{name} is not symmetric: {entries}")
    cov = (cov + cov.T) / 2
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(corr + _HARMLESS * len(cov) * np.eye(len(cov)))
        return cov
    smallest = np.linalg.eigvalsh(corr)[0]
    if smallest < -_PRINTED * math.sqrt(len(cov)):
        raise ValueError(
            f"{name} is not positive definite, or even semi-definite: the smallest eigenvalue of its correlation "
            f"matrix is {smallest:.2g}, so some combination would have a negative variance. If it was rounded, "
            "give it with all its digits. If it was estimated pair by pair, use only the rows that are complete. "
            "Otherwise replace it with the nearest semi-definite matrix, by setting its negative eigenvalues to 0"
        )
    root = low_rank_root(cov)
    return root @ root.T


def _with_constants(name: str, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clear the rows of the coordinates with no variance. Return the matrix, and deviations that are 1 there."""
    variances = np.diag(cov)
    constant = variances <= 0
    stray = np.abs(cov) * (constant | constant[:, None])
    if stray.max() > _HARMLESS * len(cov) * max(variances.max(), 0):
        i, j = divmod(int(stray.argmax()), len(cov))
        k = i if constant[i] else j
        beside = f", but {name}[{i}, {j}] is {cov[i, j]:g}" if variances[k] == 0 else ""
        raise ValueError(
            f"{name} is not positive definite, or even semi-definite: the variance {name}[{k}, {k}] is "
            f"{variances[k]:g}{beside}. A variance cannot be negative, and a constant has no covariances"
        )
    return np.where(stray > 0, 0.0, cov), np.sqrt(np.where(constant, 1.0, variances))
