"""Fit polynomials to a function, on intervals that are called panels.

A panel is split until its polynomial is accurate. So the panels close in on every kink, jump and narrow part of a law,
and the lattices that come later never have to call the law again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rarelib.core.diagnostics import rounding_error
from rarelib.walk.step import SF_RELATIVE

Function = Callable[[np.ndarray], np.ndarray]

NODES = chebyshev.chebpts2(16)  # where a panel is read, on a scale from −1 to 1
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))  # from values to coefficients
SMALLEST = 1e-290  # smaller values count as 0, since they are about to underflow
NARROWEST = 1e-15  # the relative width at which floats cannot split a panel any further
NEAREST = 1e-280  # the same as an absolute width, for a panel at 0

_PARTS = 4  # a panel is split into this many
_STALLED = 30  # if splitting gains less than this factor in most of the parts, then the error is noise
_MOST_PANELS = 50_000  # enough for a histogram with several hundred bins


class Panels(NamedTuple):
    """Adjoining panels in rising order. Each has a row of `values` at its nodes, and a bound on its error."""

    left: np.ndarray
    right: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    abrupt: np.ndarray  # whether the function still changes too much within a few floats

    @property
    def edges(self) -> np.ndarray:
        return np.append(self.left, self.right[-1])

    def take(self, index: np.ndarray | slice) -> "Panels":
        """Return some of the panels."""
        return Panels(*(array[index] for array in self))


def fit(function: Function, edges: np.ndarray, origin: float) -> Panels:
    """Split the panels between `edges` until they fit. The function adds `origin` to its argument, and so rounds it."""
    left, right, parent_errors = edges[:-1], edges[1:], None
    finished: list[Panels] = []
    while len(left):
        values = function(nodes_of(left, right).ravel()).reshape(len(left), -1)
        errors = 2 * np.abs((values - values[:, :1]) @ TO_SERIES[-3:].T).sum(axis=1)
        largest = values.max(axis=1).clip(min=SMALLEST)
        rough = errors > rounding_error(np.log(largest)) * largest + SMALLEST
        abrupt = rough & (right - left <= NARROWEST * (np.abs(right) + abs(origin)) + NEAREST)
        if parent_errors is not None:
            stalled = np.sort(errors.reshape(-1, _PARTS))[:, 1] > parent_errors / _STALLED
            rough &= ~np.repeat(stalled & (parent_errors < SF_RELATIVE), _PARTS)
        has_room = sum(len(one.left) for one in finished) + _PARTS * len(left) < _MOST_PANELS
        split = rough & ~abrupt & has_room
        finished.append(Panels(left, right, values, errors, abrupt).take(~split))
        parts = np.linspace(left[split], right[split], _PARTS + 1, axis=1)
        left, right, parent_errors = parts[:, :-1].ravel(), parts[:, 1:].ravel(), errors[split]
    joined = Panels(*map(np.concatenate, zip(*finished, strict=True)))
    return joined.take(np.lexsort((joined.right, joined.left)))


def nodes_of(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return a row of nodes for each panel."""
    return np.column_stack([left[:, None] + np.outer(right - left, (1 + NODES[:-1]) / 2), right])


def evaluate(edges: np.ndarray, series: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the panel of each t, and the value there of a series that has a column for each panel."""
    panel = np.searchsorted(edges[1:-1], t, side="right")
    place = 2 * (t - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
    return panel, chebyshev.chebval(np.nan_to_num(place).clip(-1, 1), series[:, panel], tensor=False)


def integrals(edges: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return the series of the integral from t to the last edge. Adding from the right keeps a far tail's digits."""
    within = chebyshev.chebint(series, lbnd=1) * -np.diff(edges) / 2
    within[0, :-1] += np.cumsum(np.flip(chebyshev.chebval(-1, within[:, 1:])))[::-1]
    return within
