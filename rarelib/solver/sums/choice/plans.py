"""The plans that `auto` may use for a problem, in the order in which they are likely to succeed."""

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
from rarelib.solver.sums.choice.each_term import each_term_stratum
from rarelib.solver.sums.lines.mixed_routes import explore_mixed
from rarelib.solver.sums.lines.routes import CALM_VARIANCE, MAX_ROUTES, Routes, explore, select
from rarelib.solver.sums.lines.sampler import line_strata
from rarelib.solver.sums.tilting.damped import damped_stratum
from rarelib.solver.sums.tilting.damping import MILD, damping_rates, left_route
from rarelib.solver.sums.tilting.largest import largest_strata
from rarelib.solver.sums.tilting.suitability import suitability

# For each quantity, the one that is estimated in the left tail and the one that is estimated in the right tail.
SIDES = {"cdf": ("cdf", "sf"), "sf": ("cdf", "sf"), "pdf": ("pdf", "pdf")}
SIDES |= {"put": ("put", "call"), "call": ("put", "call")}

_PLAIN_DRAWS = 256  # enough to tell whether the threshold lies in a tail or in the body
_BODY = 2  # if at least this many plain draws fall on each side of the threshold, both sides are tried
_LEFT_TAIL = 0.75  # with this share of plain draws above the threshold, few leave a gap for a term to fill
_VOLATILE = 1.0  # a term with a larger standard deviation can fill gaps of very different sizes
_NEAR = 2.5  # standard deviations; a term this near the threshold reaches it in a pilot run's plain draws
# Skew is counted in terms: one that the event bends as much as its own variance does counts for about 1.
_SKEWED = 1.5  # with more skew than this, a normal proposal fits badly, so the tilted plans come first
_SKEWED_APART = 0.3  # the same limit where most terms have a route of their own, which makes lines costly
_SLIGHTLY_SKEWED = 0.05  # with less skew than this, the ladder is not tried at all
_MANY_TERMS = 16  # with fewer terms, line sampling is hard to beat in the right tail
_WIDE = 0.5  # of the fitted curvature, since the true law stays wide on the side where a term vanishes
_NEGLECT = 1e-3  # of rtol; routes with this little mass may go unsampled, and their mass joins the error bar
_FINEST_RTOL = 1e-5  # stands in for rtol when only n is given


class Plan(NamedTuple):
    """An estimator of `quantity`, which is the one asked for or its counterpart on the other side."""

    name: str
    quantity: str
    strata: list[Stratum]
    probes: list[Probes]
    neglected: float = 0.0  # the relative mass of routes too slight for samplers of their own
    grazing: bool = False  # whether it is a density on lines that can touch the threshold without crossing it


def plans(terms: Terms, quantity: str, run: Run) -> Iterator[Plan]:
    """Yield the plans for terms that are scaled to a threshold of 1. Each is set up only when it is asked for."""
    left, right = SIDES[quantity]
    z = run.generator(0).standard_normal((terms.dim, _PLAIN_DRAWS))
    above = np.sum(terms.levels(correlate(terms.factor, terms.mean, z)) > 0)
    sides = [_mirrored(terms, left, run) if terms.mixed else _left(terms, left), _right(terms, right, run)]
    if 2 * above < _PLAIN_DRAWS:
        sides.reverse()
    fills_gaps = np.any((terms.sd > _VOLATILE) & (terms.mean > -_NEAR * terms.sd))
    has_gaps = above < _LEFT_TAIL * _PLAIN_DRAWS
    if quantity == "pdf" and has_gaps and fills_gaps and not (terms.mixed or terms.singular):
        stratum, layout = each_term_stratum(terms)
        yield Plan("each term", quantity, [stratum], probe([stratum], [layout]))
    yield from sides[0]
    if _BODY <= above <= _PLAIN_DRAWS - _BODY:
        yield from sides[1]


def _left(terms: Terms, quantity: str) -> Iterator[Plan]:
    """Yield the plans for the left tail of long terms: two widths of line sampling, and the damped law."""
    rates = damping_rates(terms)
    route = left_route(terms, rates)
    narrowing = rates * terms.sd**2
    skews = (narrowing / (1 + narrowing)) ** 2

    def damped() -> Plan:
        stratum, layout = damped_stratum(terms, rates, quantity)
        return Plan("damped", quantity, [stratum], probe([stratum], [layout]))

    wide = partial(_lines, "left line", terms, route, quantity, _WIDE)
    narrow = partial(_lines, "narrow left line", terms, route, quantity)
    builds: list[Callable[[], Plan]] = [narrow, wide] if narrowing.max() < MILD else [wide, narrow]
    if not terms.singular:  # The damped plan must be able to move each term by itself.
        builds.insert(0 if skews.sum() - skews.max() > _SKEWED else 1, damped)
    for build in builds:
        yield build()


def _mirrored(terms: Terms, quantity: str, run: Run) -> Iterator[Plan]:
    """With short terms, the left tail is the right tail of −S."""
    for plan in _right(terms.negated(), MIRRORED[quantity], run):
        yield plan._replace(quantity=quantity)


def _right(terms: Terms, quantity: str, run: Run) -> Iterator[Plan]:
    """Yield the plans for the right tail: line sampling along the routes of two searches, and the ladder."""
    neglect = _NEGLECT * min(run.rtol or _FINEST_RTOL, DEFAULT_RTOL)
    most = int(min(MAX_ROUTES, max((run.n or math.inf) / REPLICATES / 2, 1)))
    call = quantity == "call"
    for name, typical in ("right lines", True), ("right lines at the modes", False):
        if terms.mixed:
            found = explore_mixed(terms, call, typical, run.generator(3))
        else:
            found = explore(terms.mean, terms.cov, call, typical)
        if not len(found.distance):
            continue
        routes, neglected = select(found, quantity, neglect, most)
        skew = suitability(terms, routes) if typical else 0.0
        ladder = _largest(terms, quantity, neglect, most) if skew > _SLIGHTLY_SKEWED else iter([])
        limit = _SKEWED_APART if 2 * len(routes.distance) > terms.dim else _SKEWED
        first = list(ladder) if skew > limit and terms.dim >= _MANY_TERMS else []
        yield from first
        yield _lines(name, terms, routes, quantity)._replace(neglected=neglected)
        if terms.mixed:  # Short terms narrow the fit, as a left tail does.
            yield _lines(f"wide {name}", terms, routes, quantity, _WIDE)._replace(neglected=neglected)
        if first:  # The lines were there only to check the ladder.
            return
        yield from ladder
        if not terms.mixed and terms.sd.max() ** 2 <= CALM_VARIANCE:  # The second search would be the same.
            return


def _largest(terms: Terms, quantity: str, neglect: float, most: int) -> Iterator[Plan]:
    strata, layouts, neglected = largest_strata(terms, quantity, neglect)
    if 0 < len(strata) <= most:
        yield Plan("largest term", quantity, strata, probe(strata, layouts), neglected)


def _lines(name: str, terms: Terms, routes: Routes, quantity: str, fitting: float = 1.0) -> Plan:
    strata, layouts = line_strata(terms, routes, quantity, fitting)
    grazing = quantity == "pdf" and bool(np.any(routes.velocity * terms.signs < 0))
    return Plan(name, quantity, strata, probe(strata, layouts), grazing=grazing)
