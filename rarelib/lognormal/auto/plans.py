"""The portfolio: every estimator that `auto` may use for a problem, the likeliest to succeed first."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rarelib.core.run import Run
from rarelib.core.sampling import REPLICATES, Stratum
from rarelib.lognormal.auto.damped import damped_stratum, damping_rates, left_route
from rarelib.lognormal.auto.lines import line_strata
from rarelib.lognormal.auto.routes import MAX_ROUTES, explore, select
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
from rarelib.numerics.special import log_sum_exp

_SIDES = {"cdf": ("cdf", "sf"), "sf": ("cdf", "sf"), "pdf": ("pdf", "pdf")}
_SIDES |= {"put": ("put", "call"), "call": ("put", "call")}


class Plan(NamedTuple):
    """An estimator of `quantity`, which is the one asked for or its counterpart on the other side."""

    name: str
    quantity: str
    strata: list[Stratum]
    cost: float  # of a draw, roughly in coordinates; never measured, so that no choice depends on a clock
    neglected: float = 0.0  # the relative mass of routes too slight for samplers of their own


def plans(terms: Terms, quantity: str, run: Run) -> Iterator[Plan]:
    """Yield plans for a threshold of 1, each set up only when asked for. In the body, both sides serve."""
    left, right = _SIDES[quantity]
    z = run.generator(0).standard_normal((terms.dim, 256))
    above = np.mean(log_sum_exp(correlate(terms.factor, terms.mean, z)) > 0)
    sides = [_left(terms, left), _right(terms, right, run)]
    if above < 0.5:
        sides.reverse()
    yield from sides[0]
    if 0.005 < above < 0.995:
        yield from sides[1]


def _left(terms: Terms, quantity: str) -> Iterator[Plan]:
    rates = damping_rates(terms)
    route = left_route(terms, rates)
    skews = (rates * terms.sd**2 / (1 + rates * terms.sd**2)) ** 2
    skewed = skews.sum() - skews.max() > 1.5  # a line takes care of the most skewed term

    def line() -> Plan:
        # Half the Laplace curvature: the target keeps the prior's width on the side where a term vanishes.
        return Plan("left line", quantity, line_strata(terms, route, quantity, 0.5), _cost(terms, 1))

    def damped() -> Plan:
        return Plan("damped", quantity, [damped_stratum(terms, rates, quantity)], 1.5 * _cost(terms, 1) + 10)

    for build in (damped, line) if skewed else (line, damped):
        yield build()
    yield Plan("narrow left line", quantity, line_strata(terms, route, quantity), _cost(terms, 1))


def _right(terms: Terms, quantity: str, run: Run) -> Iterator[Plan]:
    neglect = 1e-3 * min(run.rtol or 1e-5, 1e-3)
    most = int(min(MAX_ROUTES, max((run.n or math.inf) / REPLICATES / 2, 1)))
    for name, typical in ("right lines", True), ("right lines at the modes", False):
        routes, neglected = select(explore(terms.mean, terms.cov, typical), quantity == "call", neglect, most)
        strata = line_strata(terms, routes, quantity)
        yield Plan(name, quantity, strata, _cost(terms, len(strata)), neglected)


def _cost(terms: Terms, routes: int) -> float:
    return 5 + terms.dim + 0.3 * routes + terms.dim * (terms.dim + routes) / 250
