"""Decide from the routes to a right tail whether the ladder would help, and whether it can cover them all."""

import math

import numpy as np
from scipy import special

from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlations
from rarelib.solver.sums.lines.routes import Routes
from rarelib.solver.sums.tilting.ladder import typical_sizes

# Beyond any of these limits, the ladder may miss a route with no sign of it in the weights.
_WEAK = 1 / 3  # the largest correlation, since the ladder's normal fits are only right to second order in it
_MOST_RISE = 4.5  # of the ladder's log-weights at the end of a route, by a rough reckoning
_GROWN = 30.0  # a term stands out on a route if it grows this many times more than most terms do
_FELT = 0.2  # and if the route also pulls it by this many standard deviations; only one term may do both


def suitability(terms: Terms, routes: Routes) -> float:
    """Return the skew that line sampling along these routes would miss, or 0 if the ladder could miss a route.

    The ladder has one large term at a time. So it cannot stand in for a route on which several terms grow together.
    """
    shares, d = routes.shares, terms.dim
    if terms.mixed or terms.singular or d < 3:
        return 0.0
    if np.max(correlations(terms.cov)) > _WEAK:
        return 0.0
    typical = typical_sizes(terms.mean, terms.sd**2) + 1e-300
    usual = typical * np.median(shares / typical, axis=1, keepdims=True)
    forces = routes.pull[:, None] * (shares - usual)  # what a route asks of each term beyond the common tilt
    moves = routes.distance[:, None] * routes.velocity
    grown = moves - np.median(moves, axis=1, keepdims=True) > math.log(_GROWN)
    if np.any(np.sum(grown & (forces * terms.sd > _FELT), axis=1) > 1):
        return 0.0
    links = terms.cov - (terms.cov.sum() - terms.cov.trace()) / (d * (d - 1))
    np.fill_diagonal(links, 0.0)
    rises = np.abs(np.sum(forces @ links * forces, axis=1)) / 2  # what the terms gain by rising together
    if np.max(routes.log_mass + rises) > routes.log_mass.max() + _MOST_RISE:
        return 0.0
    skews = (routes.pull[:, None] * shares * terms.sd**2) ** 2
    return float(special.softmax(routes.log_mass) @ (skews.sum(axis=1) - skews.max(axis=1)))
