"""A box with a singular covariance, seen as the polytope lower ≤ RZ ≤ upper of a shorter normal vector Z."""

from typing import NamedTuple, Self

import numpy as np

from rarelib.gaussian.box import Box
from rarelib.gaussian.program import least_distance

NOISE = 1e-11  # rounding may leave this much in an entry of R, so a thinner polytope has no inside
_NARROWEST = 1e-9  # times its distance; in a narrower interval, RZ has too few digits to steer by
_MARGINS = 0.1 ** np.arange(11)  # standard deviations from the faces, down to just above the noise


class Polytope(NamedTuple):
    """The rows of R have length 1. Very narrow intervals are widened, so this serves only to aim a sampler."""

    root: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, box: Box) -> Self:
        """Return the polytope of a box."""
        extra = np.maximum(_NARROWEST * (1 + box.distance) - box.width, 0) / 2
        return cls(box.root, box.lower - extra, box.upper + extra)

    def faces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row of each finite bound, and normals and offsets such that normals @ Z ≥ offsets."""
        offsets = np.concatenate([self.lower, -self.upper])
        finite = np.flatnonzero(np.isfinite(offsets))
        return finite % len(self.root), np.vstack([self.root, -self.root])[finite], offsets[finite]

    def inner_point(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return a point that is clear of every face and near the most likely one, and the rows active there.

        Return None if there is no such point.
        """
        rows, normals, offsets = self.faces()
        point = None
        for margin in _MARGINS:
            margins = np.minimum(margin, (self.upper - self.lower)[rows] / 4)
            multipliers = least_distance(normals, offsets + margins)
            if multipliers is None:
                continue
            z = multipliers @ normals
            if margin > NOISE * np.linalg.norm(z) and np.all(normals @ z - offsets > margins / 2):
                point = z, rows[multipliers > 0]
                # The margins cost at most this much log-density, and a typical point pays 1 for each face.
                if multipliers @ margins <= np.count_nonzero(multipliers):
                    break
        return point


def contradictory(box: Box) -> bool:
    """Return whether the bounds of dependent coordinates leave no room between them."""
    return not box.regular and Polytope.of(box).inner_point() is None
