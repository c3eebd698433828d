"""Read the tail of a continuous law as far as it works, from its sf or from its density, and find its errors."""

from contextlib import suppress

import numpy as np
from numpy.polynomial import chebyshev

from rarelib.solver.walks.lattice import panels
from rarelib.solver.walks.lattice.panels import NARROWEST, SMALLEST, TO_SERIES, Function, Panels
from rarelib.walk.step import SF_NOISE, SF_RELATIVE, BadLaw, Step

_POWERS_OF_FOUR = 4.0 ** np.arange(-470, 471)  # the first edges, which span the range of floats
_CLOSER = np.geomspace(1e-6, 1e12, 4000)  # more edges, for a density whose mass lies between the first ones
_NEAR = 1e5  # a law is read beyond this only if its tail has not ended, since some laws are slow there
_SAME = 1e-12  # probabilities that differ by less than this differ by rounding alone
_FLATTEST = 0.01  # the least power that a tail is taken to fall with, where its density has underflowed


def fit_tail(step: Step, origin: float, low: float, high: float) -> Panels | None:
    """Fit P(Y > origin + t) for the standard step Y, from t = `low`, which is 0 or −∞, to `high`.

    Return None if that tail is 0 from the start.
    """
    first_edges = _edges(_POWERS_OF_FOUR, low, high)
    sf, noise = (step.sf, 0.0) if step.has_tails else _integrated_density(step)
    edges, values, wobble = _survey(sf, origin, first_edges)
    # An sf that is one minus a cdf ends without any tiny values. The integral of the density then has more digits.
    is_difference = values[-1] < _SAME and not np.any((values > 0) & (values < SF_NOISE**2))
    if step.has_tails and step.defines("_pdf") and is_difference:
        with suppress(ValueError):
            integral, missed = _integrated_density(step)
            if missed < _SAME and np.allclose(integral(origin + edges), values, 10 * _SAME, 10 * SF_NOISE):
                sf, noise, (edges, values, wobble) = integral, missed, _survey(integral, origin, first_edges)
    if values[0] <= SMALLEST:
        return None
    matters = _changes(values)
    matters[0] |= low == 0
    matters[-1] |= edges[-1] == high
    if matters.sum() < 2 or (not matters[-1] and values[-1] > SF_RELATIVE):
        raise BadLaw(
            f"the cdf of the step law {step.name} does not rise to 1, but stops at {1 - values[-1]:.7g}"
        )
    noise += wobble + abs(values[-1]) * (not matters[-1])  # A tail that stays level for ever is noise too.
    fitted = panels.fit(lambda t: np.nan_to_num(sf(origin + t), nan=1.0), edges[matters], origin)
    fitted = fitted.take(slice(1 + np.flatnonzero(np.append(1, fitted.values[1:, 0] > SMALLEST))[-1]))
    errors = _errors(fitted, origin) + noise
    errors[0] += (abs(1 - values[0]) + SF_NOISE) * (low < 0)  # what lies to the left of the first edge
    return fitted._replace(errors=errors)


def _survey(sf: Function, origin: float, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the edges between which the sf works, and its values there. Last comes the noise that ended it, if any."""
    values = sf(origin + edges[edges <= _NEAR])
    if values[-1] > SMALLEST and edges[-1] > _NEAR:
        values = np.append(values, sf(origin + edges[edges > _NEAR]))
    fails = ~(np.diff(values) <= SF_RELATIVE * np.abs(values[:-1]))  # A tail cannot rise.
    start = np.flatnonzero(np.append(True, fails & (edges[1 : len(values)] < 0)))[-1]
    stop = start + np.argmax(np.append(fails | (values[:-1] <= SMALLEST), True)[start:]) + 1
    wobble = np.abs(values[stop - 1 : stop + 1]).max() if stop < len(values) and fails[stop - 1] else 0.0
    return edges[start:stop], values[start:stop], wobble if wobble < SF_RELATIVE else 0.0


def _errors(fitted: Panels, origin: float) -> np.ndarray:
    """Return bounds on the errors of a fitted tail. A misfit that only moves it by a few floats does not count."""
    left, right, values, errors, abrupt = fitted
    moved = (values[:, 0] - values[:, -1]) / (right - left) * 10 * NARROWEST * (np.abs(right) + abs(origin))
    rises = values - np.minimum.accumulate(values.ravel()).reshape(values.shape)
    # If the tail all but vanishes, then its least value shows how few digits the law has.
    least = values.min(where=values > 0, initial=1.0)
    noise = SF_NOISE * np.abs(values[:, 0]) + min(least, SF_NOISE) * (least < _SAME)
    return np.where(abrupt | (errors < moved), 0.0, errors) + rises.max(axis=1) + noise


def _integrated_density(step: Step) -> tuple[Function, float]:
    """Return an sf and its error, from the law's density. SciPy's own integral is slow, and fails far out."""
    origin = step.lower if step.lower > -np.inf else 0.0

    def density(t: np.ndarray) -> np.ndarray:
        return np.nan_to_num(step.law.pdf(origin + t), posinf=0.0)

    for sizes in (_POWERS_OF_FOUR, np.append(_POWERS_OF_FOUR, _CLOSER)):
        edges = _edges(sizes, step.lower - origin, step.upper - origin)
        matters = _changes(density(edges))
        matters[[0, -1]] = True
        fitted = panels.fit(density, edges[matters], origin)
        series = panels.integrals(fitted.edges, TO_SERIES @ fitted.values.T)
        if (missed := abs(1 - (mass := chebyshev.chebval(-1, series[:, 0])))) < SF_RELATIVE:
            break
    else:
        raise BadLaw(
            f"the density of the step law {step.name} integrates to {mass:.7g}, not to 1. If the rest is a point mass "
            "at the largest claim, use `limit` for it. If the density has a very narrow peak, give the law a cdf"
        )
    # A heavy tail goes on beyond the point at which its density underflows.
    last = np.flatnonzero(fitted.values[:, 0] > SMALLEST)[-1]
    beyond = abs(fitted.left[last]) * fitted.values[last, 0] / _FLATTEST
    error = missed * (missed > _SAME) + beyond * (beyond < _SAME)
    return lambda y: panels.evaluate(fitted.edges, series, y - origin)[1], error


def _edges(sizes: np.ndarray, low: float, high: float) -> np.ndarray:
    edges = np.r_[-sizes, sizes, high]
    return np.unique(edges[(low < edges) & (edges <= high) & np.isfinite(edges)])


def _changes(values: np.ndarray) -> np.ndarray:
    """Return which values differ from a neighbour."""
    differs = np.diff(values) != 0
    return np.append(differs, False) | np.append(False, differs)
