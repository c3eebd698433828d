"""`auto` takes `exact` in place of sampling if the caller left that open, and a count of operations favours it."""

from __future__ import annotations

import math

import numpy as np

from rarelib.core.diagnostics import unsampled
from rarelib.core.estimate import Estimate
from rarelib.core.run import DEFAULT_RTOL, Run
from rarelib.core.sampling import FIRST_ROUND, default_budget
from rarelib.lognormal.auto.plans import draw_cost
from rarelib.lognormal.bounds import Bounds
from rarelib.lognormal.terms import Terms

# Costs in coordinates of a draw, fitted once to timings, so that no choice depends on a clock.
_SAMPLING_START, _EXACT_START, _ADDITION = 160_000, 100_000, 70_000
_DEPTH = 500.0  # minus the log-probability at which an addition costs twice as much
_DRAWS, _SOBOL_GAIN = 2**16, 1.5  # what a hard problem needs at the default rtol, and its power of 1 / rtol


def exact_if_cheaper(terms: Terms, level: float, bounds: Bounds, run: Run, quantity: str) -> Estimate | None:
    """Return a quantity by quadrature, or None if it should be sampled."""
    if not run.may_integrate or run.rtol is None or terms.mixed or terms.singular:
        return None
    draws = min(
        max(_DRAWS * (DEFAULT_RTOL / run.rtol) ** _SOBOL_GAIN, FIRST_ROUND), default_budget(terms.dim)
    )
    depth = -min(bounds.upper["cdf"], bounds.lower["sf"])
    laws = 2 if quantity in ("put", "call") else 1
    cost = laws * (_EXACT_START + _ADDITION * terms.additions) * (1 + depth / _DEPTH)
    if not cost < _SAMPLING_START + draws * draw_cost(terms, 1):
        return None
    from rarelib.lognormal.exact.quadrature import at_levels

    (estimate,) = at_levels(terms.mean, terms.cov, np.array([level]), quantity)
    sound = estimate.reliable and estimate.rel_error <= run.rtol and math.isfinite(estimate.log_value)
    return unsampled(estimate) if sound else None
