"""The default estimator of a box's probability: quadrature where it is the cheaper, and otherwise sampling."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from rarelib.core.estimate import Estimate, annotate
from rarelib.core.run import Run
from rarelib.gaussian.box import NEARLY_CERTAIN, Box, crossings
from rarelib.solver.boxes.exact.groups import exact, integrate, rules
from rarelib.solver.boxes.outside import by_complement
from rarelib.solver.boxes.tilted import FIRST_DRAWS, tilted

_SET_UP = 150_000  # operations that the sampler's tilt and checks are worth
# A smaller outside would lose its digits in the quadrature of a large group, so it is sampled.
_LEAST_OUTSIDE = 1e-6


def auto(box: Box, run: Run) -> Estimate:
    """Multiply independent coordinates out, sample the outside of a nearly certain box, and else tilt."""
    if np.count_nonzero(box.corr) == box.dim:
        return annotate(exact(box, run), plan="exact")
    if crossings(box.bounds).sum() < NEARLY_CERTAIN:
        return annotate(by_complement(box, run), plan="outside")
    return annotate(tilted(box, run), plan="tilted")


def exact_where_cheaper(box: Box, run: Run) -> np.ndarray:
    """Return what `groups.integrate` does for one or many boxes, with NaN for those that are to be sampled.

    A coordinate of a draw counts as one operation. The sampler's error is taken as 1 / n for every two coordinates
    that are strongly correlated with another. That flatters it, so a slow quadrature does not replace a quick sample.
    """
    bounds = box.bounds
    out = np.full((2, len(bounds)), math.nan)
    if run.free_rtol is not None:
        with suppress(ValueError):  # There is no exact rule, or its grids would be too large.
            parts, outside = rules(box), crossings(bounds).sum(axis=(1, 2))
            dependence = np.square(box.corr - np.eye(box.dim)).max(axis=0).sum()
            rtol = run.free_rtol / np.where(outside < NEARLY_CERTAIN, outside + _LEAST_OUTSIDE, 1)
            draws = max(dependence / 2, 1) / rtol
            rows = sum(rule.operations for rule in parts) < _SET_UP + box.dim * np.maximum(draws, FIRST_DRAWS)
            if not all(rule.keeps_complement for rule in parts):
                rows &= outside > _LEAST_OUTSIDE
            out[:, rows] = integrate(parts, bounds[rows])
    return out
