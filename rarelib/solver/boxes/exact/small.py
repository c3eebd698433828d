"""Boxes in two or three dimensions, with any covariance of full rank.

Given its first coordinate, the rest of a box is a smaller box, whose probability is log-concave in that coordinate. So
one rule serves for the inner and the outer integral. Boxes come in the form of `Box.bounds`. Results are two rows:
the log-probabilities, and their relative errors.
"""

import math
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from rarelib.numerics.log_concave import DROP, NODES, ROUNDING, advance, begin, over_factor
from rarelib.solver.boxes.outside import NEARLY_CERTAIN, crossings

_NO_SPARE = 1e-32  # stands for a variance that rounding has left at 0 or below; the error then passes 1


class Small(NamedTuple):
    """The dependence within a group of two or three coordinates."""

    r: np.ndarray  # the correlations with the first coordinate, and then that of the other two given it
    sd: np.ndarray  # √(1 − r²) for each of those

    @classmethod
    def of(cls, cov: np.ndarray) -> Self:
        """Work in exact fractions, since near ±1 a rounded correlation has lost the digits of 1 − r²."""
        c = [[Fraction(entry) for entry in row] for row in cov.tolist()]
        pairs = [(c[0][0], c[0][j], c[j][j]) for j in range(1, len(c))]
        if len(c) == 3:
            given = (c[i][j] - c[0][i] * c[0][j] / c[0][0] for i, j in ((1, 1), (1, 2), (2, 2)))
            pairs.append((next(given), next(given), next(given)))
        squares = [between**2 / (one * other) for one, between, other in pairs]
        signs = [-1 if between < 0 else 1 for _, between, _ in pairs]
        spare = np.maximum([float(1 - square) for square in squares], _NO_SPARE)
        return cls(np.sqrt([float(square) for square in squares]) * signs, np.sqrt(spare))

    @property
    def thinnest(self) -> float:
        """About the least standard deviation of one of three coordinates given the others. It divides the rounding."""
        return float(self.sd[:2].min() * self.sd[2])

    def integrate(self, bounds: np.ndarray) -> np.ndarray:
        """Integrate each box or, if it is nearly certain, its outside, so that the complement keeps its digits."""
        faces = crossings(bounds)
        sure = faces.sum(axis=(1, 2)) < NEARLY_CERTAIN
        out = np.empty((2, len(bounds)))
        out[:, ~sure] = self._inside(bounds[~sure])
        if sure.any():
            outside, error = self._outside(bounds[sure], faces[sure])
            out[:, sure] = np.log1p(-outside), error / (1 - outside)
        return out

    def _inside(self, bounds: np.ndarray) -> np.ndarray:
        if bounds.shape[2] == 2:
            out, ends = over_factor(bounds, self.r[:1], self.sd[:1]), np.abs(bounds[:, :2])
            size, thinnest = ends.max(axis=(1, 2), where=np.isfinite(ends), initial=0.0), self.sd[0]
        else:
            out = np.reshape([self._triple(box) for box in bounds], (-1, 2)).T
            size, thinnest = math.inf, self.thinnest
        # Rounding moves a coordinate in proportion to its size, and ln P has a slope of up to depth / thinnest.
        depth = np.sqrt(2 * np.abs(out[0]))
        out[1] += ROUNDING * (1 + np.minimum(size, depth)) * (1 + depth) / thinnest
        return out

    def _outside(self, bounds: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add up the boxes in which coordinate k is the first to be out. Return the sums and their absolute errors."""
        outside, error = faces[:, :, 0].sum(axis=1), np.zeros(len(bounds))
        for k in range(1, bounds.shape[2]):
            for side, beyond in enumerate([-math.inf, math.inf]):
                rows = faces[:, side, k] > 0
                part = bounds[rows, :, : k + 1].copy()
                part[:, 1 - side, k] = part[:, side, k]
                part[:, side, k], part[:, 2, k] = beyond, math.inf
                log_value, rel_error = self._inside(part)
                outside[rows] += (value := np.exp(log_value))
                error[rows] += value * rel_error
        return outside, error

    def _triple(self, box: np.ndarray) -> tuple[float, float]:
        lower, upper, width = box[:, 0].tolist()
        origin, pull = min(max(0.0, lower), upper), np.outer([1, 1, 0], self.r[:2])
        rest = box[:, 1:] - origin * pull

        def given(offsets: np.ndarray) -> np.ndarray:
            out = over_factor((rest - offsets[:, None, None] * pull) / self.sd[:2], self.r[2:], self.sd[2:])
            out[0] -= (origin + offsets) ** 2 / 2
            return out

        panels, sums = begin(lower, upper, width, given(np.zeros(1))[0, 0])
        count, seen = 1, []
        while count:
            start, stop = panels[count - 1]
            seen.append(given(start + (stop - start) * NODES))
            count = advance(panels, count, seen[-1][0].copy(), sums, ROUNDING / self.thinnest)
        values, errors = np.hstack(seen)
        return sums[0], sums[1] + errors.max(where=values >= values.max() - DROP, initial=0.0)
