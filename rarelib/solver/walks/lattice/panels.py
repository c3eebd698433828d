"""Fit polynomials to the tail of a continuous law, on intervals that are called panels.

A panel is split until its polynomial is accurate. So the panels close in on every kink, jump and narrow part of a law,
and the lattices that come later never have to call the law again.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rarelib.core.diagnostics import rounding_error
from rarelib.walk.step import SF_NOISE, SF_RELATIVE, Step

Function = Callable[[np.ndarray], np.ndarray]

NODES = chebyshev.chebpts2(16)  # where a panel is read, on a scale from −1 to 1
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))  # from values to coefficients
SMALLEST = 1e-290  # smaller values count as 0, since they are about to underflow

_POWERS_OF_FOUR = 4.0 ** np.arange(-470, 471)  # the first edges, which span the range of floats
_NEAR = (
    1e5  # a law is read further out than this only if its tail has not ended, since some laws are slow there
)
_TOLERANCE = 1e-12  # probabilities that differ by less than this differ by rounding alone
_PARTS = 4  # a panel is split into this many
_STALLED = 30  # if splitting gains less than this factor in most of the parts, then the error is noise
_NARROWEST = 1e-15  # the relative width at which floats cannot split a panel any further
_MOST_PANELS = 50_000  # enough for a histogram with several hundred bins


class Panels(NamedTuple):
    """Adjoining panels in rising order. Each has a row of `values` at its nodes, and a bound on its error."""

    left: np.ndarray
    right: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    abrupt: np.ndarray  # whether the function still changes too much within a few floats

    def take(self, index: np.ndarray | slice) -> "Panels":
        """Return some of the panels."""
        return Panels(*(array[index] for array in self))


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


def fit_tail(step: Step, origin: float, low: float, high: float) -> Panels:
    """Fit P(Y > origin + t) for the standard step Y, from t = `low`, which is 0 or −∞, to `high`."""
    sf, noise = (step.sf, 0.0) if step.has_tails else _integrated_density(step)
    edges, values = _survey(sf, origin, _first_edges(low, high))
    # An sf that is one minus a cdf gives itself away, since it ends without any tiny values. The density can do better.
    if (
        step.has_tails
        and step.has_density
        and values[-1] < _TOLERANCE
        and not np.any((values > 0) & (values < SF_NOISE**2))
    ):
        with suppress(ValueError):
            integral, missed = _integrated_density(step)
            if not missed and np.allclose(integral(origin + edges), values, 10 * _TOLERANCE, 10 * SF_NOISE):
                sf, (edges, values) = integral, _survey(integral, origin, _first_edges(low, high))
    matters = _changes(values)
    matters[0] |= low == 0
    matters[-1] |= edges[-1] == high
    if not matters[-1]:  # A tail that stays level for ever shows the rounding error of the law.
        noise += min(abs(values[-1]), SF_RELATIVE)
    if matters.sum() < 2:
        raise ValueError(f"the sf of the step law {step.name} does not fall as it must")
    fitted = _fit(lambda t: np.nan_to_num(sf(origin + t), nan=1.0), edges[matters], origin)
    fitted = fitted.take(slice(1 + np.flatnonzero(np.append(1, fitted.values[1:, 0] > SMALLEST))[-1]))
    return fitted._replace(errors=_tail_errors(fitted, origin) + noise)


def _survey(sf: Function, origin: float, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return edges and their tails, up to where the tail has vanished, or where it rises because the sf has failed."""
    values = sf(origin + edges[edges <= _NEAR])
    if values[-1] > SMALLEST and edges[-1] > _NEAR:
        values = np.append(values, sf(origin + edges[edges > _NEAR]))
    sound = np.append(True, (values[:-1] > SMALLEST) & (np.diff(values) < SF_RELATIVE))
    count = np.logical_and.accumulate(sound).sum()
    return edges[:count], values[:count]


def _tail_errors(fitted: Panels, origin: float) -> np.ndarray:
    """Return bounds on the errors of a fitted tail. A misfit that only moves it by a few floats does not count."""
    left, right, values, errors, abrupt = fitted
    moved = (values[:, 0] - values[:, -1]) / (right - left) * 10 * _NARROWEST * (np.abs(right) + abs(origin))
    rises = values - np.minimum.accumulate(values.ravel()).reshape(values.shape)
    least = values.min(where=values > 0, initial=SF_NOISE)  # The law gives no digits below its least value.
    return np.where(abrupt | (errors < moved), 0.0, errors) + rises.max(axis=1) + least


def _integrated_density(step: Step) -> tuple[Function, float]:
    """Return an sf and its error, for a law that has only a density. SciPy's own integral is slow and fails far out."""
    origin = step.lower if step.lower > -np.inf else 0.0

    def density(t: np.ndarray) -> np.ndarray:
        return np.nan_to_num(step.law.pdf(origin + t), posinf=0.0)

    edges = _first_edges(step.lower - origin, step.upper - origin)
    matters = _changes(density(edges))
    matters[[0, -1]] = True
    fitted = _fit(density, edges[matters], origin)
    edges = np.append(fitted.left, fitted.right[-1])
    series = integrals(edges, TO_SERIES @ fitted.values.T)
    mass = chebyshev.chebval(-1, series[:, 0])
    if not abs(mass - 1) < SF_RELATIVE:
        raise ValueError(
            f"the density of the step law {step.name} integrates to {mass:.7g}, not to 1. If the rest is a point mass "
            "at the largest claim, use `limit` for it; otherwise give the law a cdf"
        )
    return lambda y: evaluate(edges, series, y - origin)[1], abs(mass - 1) * (abs(mass - 1) > _TOLERANCE)


def _first_edges(low: float, high: float) -> np.ndarray:
    edges = np.r_[-_POWERS_OF_FOUR[::-1], _POWERS_OF_FOUR, high]
    return np.unique(edges[(low < edges) & (edges <= high) & np.isfinite(edges)])


def _changes(values: np.ndarray) -> np.ndarray:
    """Return which values differ from a neighbour."""
    differs = np.diff(values) != 0
    return np.append(differs, False) | np.append(False, differs)


def _fit(function: Function, edges: np.ndarray, origin: float) -> Panels:
    """Split the panels between `edges` until they fit. The function adds `origin` to its argument, and so rounds it."""
    left, right, parent_errors = edges[:-1], edges[1:], None
    finished: list[Panels] = []
    while len(left):
        values = function(nodes_of(left, right).ravel()).reshape(len(left), -1)
        errors = 2 * np.abs((values - values[:, :1]) @ TO_SERIES[-3:].T).sum(axis=1)
        largest = values.max(axis=1).clip(min=SMALLEST)
        rough = errors > rounding_error(np.log(largest)) * largest + SMALLEST
        abrupt = rough & (right - left <= _NARROWEST * (np.abs(right) + abs(origin)) + _POWERS_OF_FOUR[0] * 2)
        if parent_errors is not None:
            stalled = np.sort(errors.reshape(-1, _PARTS))[:, 1] > parent_errors / _STALLED
            rough &= ~np.repeat(stalled & (parent_errors < SF_RELATIVE), _PARTS)
        room = sum(len(one.left) for one in finished) + _PARTS * len(left) < _MOST_PANELS
        split = rough & ~abrupt & room
        finished.append(Panels(left, right, values, errors, abrupt).take(~split))
        parts = np.linspace(left[split], right[split], _PARTS + 1, axis=1)
        left, right, parent_errors = parts[:, :-1].ravel(), parts[:, 1:].ravel(), errors[split]
    joined = Panels(*map(np.concatenate, zip(*finished, strict=True)))
    return joined.take(np.lexsort((joined.right, joined.left)))
