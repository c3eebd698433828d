"""The portfolio: every estimator that `auto` may use for a problem, the likeliest to succeed first."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.core.run import DEFAULT_RTOL, Run
from rarelib.core.sampling import REPLICATES, Stratum
from rarelib.lognormal.terms import MIRRORED, Terms
from rarelib.numerics.factor import correlate
from rarelib.solver.probes import Probes, probe
from rarelib.solver.sums.choice.conditional import conditional_stratum
from rarelib.solver.sums.lines.mixed_routes import explore_mixed
from rarelib.solver.sums.lines.routes import CALM_VARIANCE, MAX_ROUTES, Routes, explore, select
from rarelib.solver.sums.lines.sampler import line_strata
from rarelib.solver.sums.tilting.damped import damped_stratum
from rarelib.solver.sums.tilting.damping import MILD, damping_rates, left_route
from rarelib.solver.sums.tilting.largest import largest_strata
from rarelib.solver.sums.tilting.suitability import suitability

SIDES = {"cdf": ("cdf", "sf"), "sf": ("cdf", "sf"), "pdf": ("pdf", "pdf")}
SIDES |= {"put": ("put", "call"), "call": ("put", "call")}

# These decide only which plans are tried, and in what order.
_SCOUTS = 256  # plain draws that tell the tails from the body
_BODY = 2  # if at least this many scouts fall on each side of the threshold, both sides are tried
_SKEWED = 1.5  # more fully skewed terms than this, besides the line's own, and a normal proposal fits badly
_SKEWED_APART = 0.3  # the same, where the terms have routes of their own
_SLIGHTLY_SKEWED, _MANY = 0.05, 16  # with less skew, or fewer terms, lines are hard to beat in the right tail
_UPPER, _VOLATILE, _NEAR = 0.75, 1.0, 2.5  # a share of the scouts, a deviation, and a number of deviations
_WIDE = 0.5  # of the Laplace curvature: the target keeps the prior's width on the side where a term vanishes

_NEGLECT = 1e-3  # routes may go unsampled up to this share of rtol; their mass joins the error bar
_FINEST = 1e-5  # stands in for rtol when only n is given

# The cost of a draw in coordinates, fitted once to timings, so that no choice depends on a clock.
_DRAW_COST, _ROUTE_COST, _PRODUCT_COST = 5.0, 0.3, 1 / 250  # of a draw, each route, and a multiplication
_SKEWED_FACTOR, _SKEWED_COST = 1.5, 10.0  # for table look-ups, and for integrating the tilt along a line


class Plan(NamedTuple):
    """An estimator of `quantity`, which is the one asked for or its counterpart on the other side."""

    name: str
    quantity: str
    strata: list[Stratum]
    probes: list[Probes]
    cost: float
    neglected: float = 0.0  # the relative mass of routes too slight for samplers of their own


def plans(terms: Terms, quantity: str, run: Run) -> Iterator[Plan]:
    """Yield plans for scaled terms, each set up only when asked for. In the body, both sides serve."""
    left, right = SIDES[quantity]
    z = run.generator(0).standard_normal((terms.dim, _SCOUTS))
    above = np.sum(terms.levels(correlate(terms.factor, terms.mean, z)) > 0)
    sides = [_mirrored(terms, left, run) if terms.mixed else _left(terms, left), _right(terms, right, run)]
    if 2 * above < _SCOUTS:
        sides.reverse()
    if quantity == "pdf" and above < _UPPER * _SCOUTS and _fills_gaps(terms):
        stratum, layout = conditional_stratum(terms)
        yield Plan("each term", quantity, [stratum], probe([stratum], [layout]), draw_cost(terms, terms.dim))
    yield from sides[0]
    if _BODY <= above <= _SCOUTS - _BODY:
        yield from sides[1]


def _fills_gaps(terms: Terms) -> bool:
    """Return whether some volatile term often reaches the threshold alone, so that plain draws find the event."""
    near = (terms.sd > _VOLATILE) & (terms.mean > -_NEAR * terms.sd)
    return bool(near.any()) and not (terms.mixed or terms.singular)


def _left(terms: Terms, quantity: str) -> Iterator[Plan]:
    rates = damping_rates(terms)
    route = left_route(terms, rates)
    narrowing = rates * terms.sd**2
    skews = (narrowing / (1 + narrowing)) ** 2

    def damped() -> Plan:
        stratum, layout = damped_stratum(terms, rates, quantity)
        return Plan("damped", quantity, [stratum], probe([stratum], [layout]), _skewed_cost(terms))

    wide = partial(_lines, "left line", terms, route, quantity, _WIDE)
    narrow = partial(_lines, "narrow left line", terms, route, quantity)
    builds: list[Callable[[], Plan]] = [narrow, wide] if narrowing.max() < MILD else [wide, narrow]
    if not terms.singular:  # the damped plan moves each term by itself
        builds.insert(0 if skews.sum() - skews.max() > _SKEWED else 1, damped)
    for build in builds:
        yield build()


def _mirrored(terms: Terms, quantity: str, run: Run) -> Iterator[Plan]:
    """With short terms, the left tail is the right tail of −S."""
    for plan in _right(terms.negated(), MIRRORED[quantity], run):
        yield plan._replace(quantity=quantity)


def _right(terms: Terms, quantity: str, run: Run) -> Iterator[Plan]:
    neglect = _NEGLECT * min(run.rtol or _FINEST, DEFAULT_RTOL)
    most = int(min(MAX_ROUTES, max((run.n or math.inf) / REPLICATES / 2, 1)))
    call = quantity == "call"
    for name, typical in ("right lines", True), ("right lines at the modes", False):
        if terms.mixed:
            found = explore_mixed(terms, call, typical, run.generator(3))
        else:
            found = explore(terms.mean, terms.cov, call, typical)
        if not len(found.distance):
            continue
        routes, neglected = select(found, call, neglect, most)
        skew = suitability(terms, routes) if typical else 0.0
        ladder = _largest(terms, quantity, neglect, most) if skew > _SLIGHTLY_SKEWED else iter([])
        # With a route for most terms, lines are costly to set up, so less skew tips the balance.
        limit = _SKEWED_APART if 2 * len(routes.distance) > terms.dim else _SKEWED
        first = list(ladder) if skew > limit and terms.dim >= _MANY else []
        yield from first
        yield _lines(name, terms, routes, quantity)._replace(neglected=neglected)
        if terms.mixed:  # short terms narrow the fit, as in a left tail
            yield _lines(f"wide {name}", terms, routes, quantity, _WIDE)._replace(neglected=neglected)
        if first:  # the lines were there only to check it
            return
        yield from ladder
        if not terms.mixed and terms.sd.max() ** 2 <= CALM_VARIANCE:  # The second search would be the same.
            return


def _largest(terms: Terms, quantity: str, neglect: float, most: int) -> Iterator[Plan]:
    strata, layouts, neglected = largest_strata(terms, quantity, neglect)
    if 0 < len(strata) <= most:
        probes = probe(strata, layouts)
        yield Plan("largest term", quantity, strata, probes, _skewed_cost(terms), neglected)


def _lines(name: str, terms: Terms, routes: Routes, quantity: str, fitting: float = 1.0) -> Plan:
    strata, layouts = line_strata(terms, routes, quantity, fitting)
    return Plan(name, quantity, strata, probe(strata, layouts), draw_cost(terms, len(strata)))


def draw_cost(terms: Terms, routes: int) -> float:
    """Return the cost of a draw along one of so many routes, in coordinates."""
    return _DRAW_COST + terms.dim + _ROUTE_COST * routes + _PRODUCT_COST * terms.dim * (terms.dim + routes)


def _skewed_cost(terms: Terms) -> float:
    return _SKEWED_FACTOR * draw_cost(terms, 1) + _SKEWED_COST
