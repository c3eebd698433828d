"""The strata of line sampling. Each draws Y across its route, and integrates exactly along the route.

The boundary of the event is curved, so some lines hold far more probability than others. We therefore draw across the
route from a normal law that is fitted to that curvature, which is Laplace's approximation.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from rarelib.core.draws import Draws, to_normal
from rarelib.core.sampling import Stratum
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import Factor, correlate
from rarelib.numerics.jit import compiled
from rarelib.solver.probes import Layout
from rarelib.solver.sums.lines.crossing import integrate
from rarelib.solver.sums.lines.marching import integrate_mixed
from rarelib.solver.sums.lines.partition import Partition
from rarelib.solver.sums.lines.routes import Routes

_WIDEST = 0.6  # the most precision that a fit may take from a direction; at 1 the proposal would be flat
_FITTING_WORK = 2e7  # multiplications for all the fits, which take as long as a first round of draws
_ALWAYS_FITTED = 4  # routes that get a fit whatever it costs, since the heaviest decide the error
_WORTH_FITTING = 1e-4  # of the heaviest route's mass; a lighter route's error is lost in the others'
_LEAST_IMPORTANCE = 1e-3  # is spread over the terms, so that even those with no share get an order
_EXPLAINED = 1e-14  # of a term's variance; if no more is left, the other terms explain it up to rounding
_STABLE = 1e-4  # of the largest share of a variance that is left; a smaller pivot would magnify the rounding
_SLOW_TO_ORDER = 300  # with more terms than this, putting them all in order would take longer than the draws
_ORDERED = 24  # terms that are then put in order, since only Sobol's first coordinates gain from it
_TIE = 1e-6  # pivots closer than this are taken in order, so that every processor picks the same


class _Line(NamedTuple):
    """One route, and the proposal across it."""

    route: Routes
    # A fit maps rank − 1 normal numbers to Y. Without a fit, we draw all of Y and remove its part along the route.
    across: np.ndarray | Factor
    curvature: np.ndarray  # the proposal is the true density times exp(Σ curvature · y² / 2 − log_scale)
    log_scale: float


def line_strata(
    terms: Terms, routes: Routes, quantity: str, fitting: float = 1.0
) -> tuple[list[Stratum], list[Layout]]:
    """Return a stratum for each route, and the layouts of the first few for the probes.

    `fitting` scales the curvature of the fits, so a smaller value keeps them nearer to the true law of Y.
    """
    mass = np.exp(routes.log_mass - routes.log_mass.max())
    partition = Partition.of(routes, terms.signs) if len(mass) > 1 else None
    along = partial(integrate_mixed, terms.signs > 0) if terms.mixed else integrate
    affordable = max(_ALWAYS_FITTED, _FITTING_WORK / terms.dim**3)
    strata = []
    layouts: list[Layout] = []
    fit: tuple[Any, np.ndarray, float]
    for k, route in enumerate(map(Routes._make, zip(*routes, strict=True))):
        if k == len(layouts) < affordable and mass[k] > _WORTH_FITTING:
            fit, dim = _laplace(terms, route, fitting * float(route.pull)), terms.rank - 1
            layouts.append(Layout(terms.mean + route.centre * route.velocity, fit[0]))
        else:
            fit, dim = (terms.factor, np.empty(0), 0.0), terms.dim
        # One more coordinate picks a point on the line, unless the integral along it is exact.
        dim += partition is not None or quantity in ("call", "put") or dim == 0
        kernel = partial(_log_weights, along, terms.mean, _Line(route, *fit), partition, k, quantity)
        strata.append(Stratum(kernel, dim, mass[k]))
    return strata, layouts


def _laplace(terms: Terms, route: Routes, pull: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit a normal law across a route to the density of Y times S^pull. Return the last three fields of a `_Line`.

    The fit is wider than the law of Y in the right tail, where `pull` is positive, and narrower in the left tail.
    """
    shares, variances = route.shares, np.diag(terms.cov)
    if terms.rank == 1:
        return np.zeros((terms.dim, 0)), np.zeros(terms.dim), 0.0
    floor = np.where(variances > 0, _EXPLAINED * variances, math.inf)
    # Across the route wᵀY is fixed, so the leading term follows from the others. Its own variance there can
    # be mere rounding, which must never be a pivot.
    floor[np.argmax(np.round(np.log(route.normal**2 * variances + 1e-300), 3))] = math.inf
    importance = np.abs(shares) + _LEAST_IMPORTANCE / terms.dim
    prior = _ordered_factor(terms, route.velocity, importance, floor)
    hessian = pull * (prior.T * shares) @ prior
    kept = 1.0
    if np.any(pull * shares > 0) and linalg.lapack.dpotrf(_WIDEST * np.eye(len(hessian)) - hessian)[1]:
        kept = _WIDEST / max(np.linalg.eigvalsh(hessian)[-1], _WIDEST)
    # An upper triangular root of the precision keeps the directions in their order of importance.
    root = np.linalg.cholesky((np.eye(len(hessian)) - kept * hessian)[::-1, ::-1])[::-1, ::-1]
    across = np.ascontiguousarray(linalg.solve_triangular(root, prior.T, check_finite=False).T)
    return across, kept * pull * shares, -float(np.log(np.diag(root)).sum())


def _ordered_factor(
    terms: Terms, velocity: np.ndarray, importance: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Factor the covariance across a route, with the most important directions first."""
    cov = terms.cov - np.outer(velocity, velocity)
    factor, first = np.zeros((terms.dim, terms.rank - 1)), 0
    if terms.dim > _SLOW_TO_ORDER and not terms.singular:
        _pivot(cov, importance, floor, factor, 0, first := _ORDERED)
        rest = np.flatnonzero(floor < math.inf)
        lower, failed = linalg.lapack.dpotrf(cov[np.ix_(rest, rest)], lower=True)
        complete = not failed and len(rest) == terms.rank - 1 - first
        if complete and np.all(np.diag(lower) > _STABLE * terms.sd[rest]):
            others = np.flatnonzero(floor == math.inf)
            factor[rest, first:] = lower
            factor[others, first:] = linalg.solve_triangular(lower, cov[np.ix_(rest, others)], lower=True).T
            return factor
    _pivot(cov, importance, floor, factor, first, terms.rank - 1)
    return factor


@compiled
def _pivot(
    cov: np.ndarray, importance: np.ndarray, floor: np.ndarray, factor: np.ndarray, first: int, stop: int
) -> None:
    """Fill some columns of a factor, taking first the terms that explain the most. They are taken out of `cov`.

    Sobol's first coordinates are its best. For a Brownian motion this order is nearly the Brownian bridge.
    A term whose remaining variance is below its `floor` is not taken.
    """
    d = len(importance)
    explained, column = np.empty(d), np.empty(d)
    for step in range(first, stop):
        margin = 1.0
        for j in range(d):
            explained[j], margin = 0.0, max(margin, _STABLE * cov[j, j] / floor[j])
        for i in range(d):
            for j in range(d):
                explained[j] += importance[i] * cov[i, j] * cov[i, j]
        pivot, best = -1, 0.0
        for j in range(d):
            if cov[j, j] > margin * floor[j] and explained[j] / cov[j, j] > best * (1.0 + _TIE):
                pivot, best = j, explained[j] / cov[j, j]
        if pivot < 0:
            break
        scale = 1.0 / math.sqrt(cov[pivot, pivot])
        for j in range(d):
            factor[j, step] = column[j] = cov[pivot, j] * scale
        for i in range(d):
            for j in range(d):
                cov[i, j] -= column[i] * column[j]
        floor[pivot] = math.inf


def _log_weights(
    along: Callable[..., np.ndarray],
    mean: np.ndarray,
    line: _Line,
    partition: Partition | None,
    index: int,
    quantity: str,
    draws: Draws,
) -> np.ndarray:
    u, route = draws.uniform(), line.route
    if isinstance(line.across, Factor):
        y = correlate(line.across, np.zeros(len(mean)), to_normal(u[-len(mean) :]))
        y -= np.outer(route.velocity, route.normal @ y)
        log_ratio = 0.0
    else:
        y = line.across @ to_normal(u[len(u) - line.across.shape[1] :])
        log_ratio = line.log_scale - 0.5 * (line.curvature @ (y * y))
    share = None if partition is None else partition.along(y, route.velocity, index)
    y += mean[:, None]
    where = u[0] if partition or quantity in ("call", "put") else np.full(draws.size, 0.5)
    return log_ratio + along(y, route.velocity, route.distance, quantity, where, share, route.drift)
