"""Smaller boxes for the same event: without coordinates that repeat others, or that are given a value."""

import numpy as np
from scipy import linalg

from rarelib.gaussian.box import Box

_LAST_DIGIT = 1e-15  # what rounding may do to a correlation, or to a bound relative to its terms
_NO_SPREAD = 1e-8  # a standard deviation whose square is lost in the rounding of a correlation
_SLIP = 1e-6  # standard deviations; the eigenvalues that count as 0 can explain a misfit of this size
_AT_BOUND = 1e-9  # standard deviations; a fixed value that passes a bound by less is taken to be on it


def without_copies(box: Box) -> tuple[Box, np.ndarray, np.ndarray]:
    """Merge the coordinates with a correlation of ±1 into one, whose interval is the common part of theirs.

    Return that box, in standard units, and `source` and `sign` such that X = sign * merged[source].
    """
    first = np.argmax(np.abs(box.corr) >= 1 - _LAST_DIGIT, axis=1)
    while np.any(first[first] != first):
        first = first[first]
    kept, source = np.unique(first, return_inverse=True)
    sign = np.sign(box.corr[first, np.arange(box.dim)])
    lows, highs = np.sort(sign * [box.lower, box.upper], axis=0)
    groups = [np.flatnonzero(first == i) for i in kept]
    i = np.array([group[lows[group].argmax()] for group in groups])
    j = np.array([group[highs[group].argmin()] for group in groups])
    lower, upper = lows[i], highs[j]
    terms = np.abs(box.mean) / np.where(box.sd > 0, box.sd, 1.0) + box.distance
    gap = np.where(upper - lower > _LAST_DIGIT * (terms[i] + terms[j]), upper - lower, 0.0)
    width, ends = np.where(i == j, box.width[i], gap), np.array([lower, upper])
    part = box.take(kept)
    merged = Box(np.zeros(part.dim), np.ones(part.dim), part.corr, lower, upper, width, ends, part.cov)
    return merged, source, sign


def given_equalities(box: Box) -> Box:
    """Return the box of Y given that each coordinate with lower == upper has that value, and so is a constant."""
    low, high = box.ends
    given = (low == high) & (box.sd > 0) & np.isfinite(box.lower) & np.isfinite(box.upper)
    if not given.any():
        return box
    left, singular, right = linalg.svd(box.root[given], lapack_driver="gesvd")
    rank = np.count_nonzero(singular > _NO_SPREAD)
    centre = box.root @ (box.lower[given] @ left[:, :rank] / singular[:rank] @ right[:rank])
    spread = box.root @ right[rank:].T
    fixed = given | (np.linalg.norm(spread, axis=1) < _NO_SPREAD)
    spread[fixed] = 0.0

    mean, scale = box.mean + box.sd * centre, 1 + np.abs(box.lower[given]).max()
    excess = np.maximum(box.lower - centre, centre - box.upper) / np.where(given, _SLIP, _AT_BOUND)
    if np.any(fixed & (excess > scale)):
        i = np.where(fixed, excess, 0).argmax()
        cause = (
            f"coordinate {i} cannot equal {low[i]} when the others have theirs"
            if given[i]
            else f"they fix coordinate {i} at {mean[i]:.9g}, outside its bounds {low[i]} and {high[i]}"
        )
        raise ValueError(
            f"the values given by lower == upper are inconsistent with the singular covariance: {cause}. "
            "Change a value, or free a coordinate"
        )
    spread *= box.sd[:, None]
    mean = np.where(fixed & (box.sd > 0), np.clip(mean, low, high), mean)
    return Box.of(mean, spread @ spread.T, low, high)
