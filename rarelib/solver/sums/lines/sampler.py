"""Line sampling: draw Y across a route, and integrate along it exactly."""

from __future__ import annotations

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

_WIDEST = 0.6  # the most precision that a fit may take from a direction; at 1 the proposal is flat
_FITTING_WORK = 2e7  # multiplications for the fits, at d³ each: about the time of the first round of draws
_ALWAYS_FITTED = 4  # routes that get a fit whatever it costs
_WORTH_FITTING = 1e-4  # of the heaviest route's mass; a lighter one's error is lost in the others'
_LEAST_IMPORTANCE = 1e-3  # shared among the terms, so that even those with no share get an order
_ROUNDING = 1e-14  # of a variance; less than this is left of a term that the others explain
_STABLE = 1e-4  # of the largest share of a variance that is left; a smaller pivot would magnify the rounding
_MANY, _ORDERED = 300, 24  # with more terms than the first, only as many as the second are put in order
_TIE = 1e-6  # pivots closer than this are taken in order, so that every processor picks the same


class _Line(NamedTuple):
    route: Routes  # one of them
    # Y across the route from rank − 1 normals; or the plain factor, to be projected.
    across: np.ndarray | Factor
    curvature: np.ndarray  # the proposal is the prior times exp(½ Σ curvature·y²), normalised
    log_scale: float


def line_strata(
    terms: Terms, routes: Routes, quantity: str, fitting: float = 1.0
) -> tuple[list[Stratum], list[Layout]]:
    """Return a stratum for each route, and for the first few how they make Y.

    `fitting` scales the curvature of the Laplace approximations.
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
        dim += partition is not None or quantity in ("call", "put") or dim == 0
        kernel = partial(_log_weights, along, terms.mean, _Line(route, *fit), partition, k, quantity)
        strata.append(Stratum(kernel, dim, mass[k]))
    return strata, layouts


def _laplace(terms: Terms, route: Routes, pull: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit a normal law across a route to the prior times S^pull: wider on the right, narrower on the left."""
    shares, variances = route.shares, np.diag(terms.cov)
    if terms.rank == 1:
        return np.zeros((terms.dim, 0)), np.zeros(terms.dim), 0.0
    floor = np.where(variances > 0, _ROUNDING * variances, math.inf)
    # Across the route wᵀY is fixed, so the leading term follows from the others. Its own variance there can
    # be mere rounding, which must never be a pivot.
    floor[np.argmax(np.round(np.log(route.normal**2 * variances + 1e-300), 3))] = math.inf
    importance = np.abs(shares) + _LEAST_IMPORTANCE / terms.dim
    prior = _ordered_factor(terms, route.velocity, importance, floor)
    hessian = pull * (prior.T * shares) @ prior
    damping = 1.0
    if np.any(pull * shares > 0) and linalg.lapack.dpotrf(_WIDEST * np.eye(len(hessian)) - hessian)[1]:
        damping = _WIDEST / max(np.linalg.eigvalsh(hessian)[-1], _WIDEST)
    # An upper triangular root of the precision keeps the directions in their order of importance.
    root = np.linalg.cholesky((np.eye(len(hessian)) - damping * hessian)[::-1, ::-1])[::-1, ::-1]
    across = np.ascontiguousarray(linalg.solve_triangular(root, prior.T, check_finite=False).T)
    return across, damping * pull * shares, -float(np.log(np.diag(root)).sum())


def _ordered_factor(
    terms: Terms, velocity: np.ndarray, importance: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Factor the covariance across a route. Order matters only at first, so LAPACK does the rest if it can."""
    cov = terms.cov - np.outer(velocity, velocity)
    factor, first = np.zeros((terms.dim, terms.rank - 1)), 0
    if terms.dim > _MANY and not terms.singular:
        _pivot(cov, importance, floor, factor, 0, first := _ORDERED)
        rest = np.flatnonzero(floor < math.inf)
        lower, failed = linalg.lapack.dpotrf(cov[np.ix_(rest, rest)], lower=True)
        if (
            not failed
            and len(rest) == terms.rank - 1 - first
            and np.all(np.diag(lower) > _STABLE * terms.sd[rest])
        ):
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
