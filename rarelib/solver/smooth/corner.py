"""A proposal for the part of a domain behind a design point: the normal law cut off by the tangent planes there.

It is the minimax sampler of that polyhedron. Where the boundary is flat it is all but exact, however many faces
meet, which no normal law can be. Where the boundary curves, the rest of the mixture makes up for it.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from rarelib.gaussian.box import Box
from rarelib.gaussian.domain import Domain, tangents
from rarelib.solver.boxes.saddle import Tilt, minimax_tilt

_NEAR = 3.0  # standard deviations; a face further behind the point cuts off almost nothing
_NEW = 0.05  # the least sine between a face and the span of the others; a smaller one is a face already known
_SKEW = 1e-9  # nearly dependent faces can leave the axes further from orthonormal, and the density wrong
_ASIDE = 0.002  # standard deviations off the point itself, where a gradient would blend the faces that meet
_LOOSE = 0.1  # standard deviations; a thicker sliver holds so much that the pilot runs fit a law to it
_INSIDE = 0.02  # standard deviations to step inside the known faces, so that the next one shows


class Corner(NamedTuple):
    """Along the orthonormal `axes`, the coordinates come from the sampler `tilt`. Across them they stay normal."""

    axes: np.ndarray
    tilt: Tilt

    @classmethod
    def at(cls, domain: Domain, design_point: np.ndarray) -> Self | None:
        """Return the corner at a point of the boundary, or None if g has no usable tangent planes there."""
        with np.errstate(all="ignore"):
            normals, offsets = _faces(domain, design_point)
        if not len(offsets):
            return None
        tilt = minimax_tilt(Box.of(np.zeros(len(offsets)), normals @ normals.T, offsets, np.inf))
        root = tilt.scale[:, None] * tilt.factor.lower
        axes = linalg.solve_triangular(root, normals[tilt.order], lower=True)
        return cls(axes, tilt) if np.allclose(axes @ axes.T, np.eye(len(axes)), rtol=0, atol=_SKEW) else None

    def loosened(self) -> Self:
        """Return the corner with its faces moved outwards, to cover the slivers that a curved boundary adds."""
        bounds = self.tilt.bounds - _LOOSE / self.tilt.scale  # Only the lower bounds are finite.
        return self._replace(tilt=self.tilt._replace(bounds=bounds))

    def transform(self, normal: np.ndarray) -> np.ndarray:
        """Turn rows of standard normal numbers into draws."""
        scores = self.axes @ normal.T
        self.tilt.propose(along := special.ndtr(-scores))  # This overwrites the uniform numbers with draws.
        return normal + (along - scores).T @ self.axes

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Return the log-density of each row, without the constant of the standard normal."""
        along, shift = z @ self.axes.T, self.tilt.shift
        floors = self.tilt.bounds[0] - along @ np.tril(self.tilt.factor.lower, -1).T
        inside, log_ratio = np.all(along >= floors, axis=1), np.full(len(z), -np.inf)
        log_rooms = special.log_ndtr(shift - floors[inside]).sum(axis=1)
        log_ratio[inside] = (along[inside] - shift / 2) @ shift - log_rooms
        return log_ratio - np.einsum("ij,ij->i", z, z) / 2


def _faces(domain: Domain, design_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return independent faces, as normals @ z ≥ offsets. A minimum inside g shows its faces one at a time."""
    normals, offsets = np.empty((0, domain.dim)), np.empty(0)
    point = start = design_point + _ASIDE * np.cos(np.arange(domain.dim))
    while (planes := tangents(domain, point)) is not None:
        known = len(offsets)
        for i in np.argsort(planes[1].round(6), kind="stable"):
            normal, slack = planes[0][i], planes[1][i]
            rest = normal - np.linalg.lstsq(normals.T, normal)[0] @ normals
            if abs(slack) < _NEAR and np.linalg.norm(rest) > _NEW:
                normals, offsets = np.vstack([normals, normal]), np.append(offsets, normal @ point - slack)
        if len(offsets) == known:
            break
        point = start + _INSIDE * np.linalg.lstsq(normals, np.ones(len(offsets)))[0]
    # Among several planes, one may be a blend from a gradient across an edge. The domain goes on beyond a blend.
    moves = offsets - normals @ start + _INSIDE * (1 - 2 * np.eye(len(offsets)))  # to just beyond one face
    real = ~domain.contains(start + np.linalg.lstsq(normals, moves.T)[0].T) | (len(offsets) == 1)
    return normals[real], offsets[real]
