"""The most likely point of a box: quadratic program (4) and its active set."""

import math
from typing import NamedTuple

import numpy as np

from rarelib.gaussian.box import Box
from rarelib.numerics.factor import Factor, factorise_any


class Mode(NamedTuple):
    """The solution x = Lz of program (4), in standard units.

    The multipliers λ solve x = corr @ λ. They are positive on an active lower bound, negative on an active
    upper bound, and 0 elsewhere. Those of Y are λ / sd.
    """

    x: np.ndarray
    z: np.ndarray
    multipliers: np.ndarray
    factor: Factor

    @property
    def active(self) -> np.ndarray:
        """The coordinates with an active constraint."""
        return np.flatnonzero(self.multipliers)


def most_likely_point(box: Box) -> Mode:
    """Minimise xᵀ corr⁻¹ x over a box that is not empty.

    Examples
    --------
    >>> mode = most_likely_point(Box.of(np.zeros(2), np.array([[1, 0.5], [0.5, 1]]), [4, 1], np.inf))
    >>> mode.x.round(9), mode.active
    (array([4., 2.]), array([0]))
    """
    factor = factorise_any(box.corr)
    offsets = np.concatenate([box.lower, -box.upper])
    faces = np.flatnonzero(np.isfinite(offsets))
    k, sign = faces % box.dim, np.where(faces < box.dim, 1.0, -1.0)
    dual = least_distance(sign[:, None] * factor.lower[k], offsets[faces])
    if dual is None:
        raise ValueError("the covariance is too nearly singular to find a design point; use method='auto'")
    multipliers = np.bincount(k, sign * dual, minlength=box.dim).astype(float)
    multipliers[np.abs(multipliers) < 1e-11 * np.abs(multipliers).max()] = 0.0  # touching is not active
    z = multipliers @ factor.lower
    return Mode(np.clip(factor.lower @ z, box.lower, box.upper), z, multipliers, factor)


def least_distance(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray | None:
    """Return λ ≥ 0 such that z = λ @ normals is the shortest vector with normals @ z ≥ offsets.

    The rows of `normals` have length 1. The dual is a non-negative least-squares problem (Lawson and Hanson
    1974, chapter 23). Return None if no vector meets the constraints.
    """
    from scipy.optimize import nnls

    unit = offsets.max(initial=0.0)
    if unit == 0:
        return np.zeros(len(offsets))
    target = np.append(np.zeros(normals.shape[1]), 1.0)
    for _ in range(2):  # the second pass has z near length 1, where no digits are lost
        weights, residual = nnls(np.vstack([normals.T, offsets / unit]), target, maxiter=30 * len(offsets))
        if residual < 1e-12:
            return None
        if residual > 0.01:
            return weights * unit / residual**2
        unit *= math.sqrt(1 / residual**2 - 1)
    return None
