"""Restate a question about any sum for the estimators, or answer it at once if the signs of the terms settle it."""

import math
from collections.abc import Callable

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.lognormal.terms import Terms
from rarelib.solver.sums.bounds import rescaled

# Takes long or mixed terms, a level, a run and a quantity. Estimates that quantity in the level's unit.
Method = Callable[[Terms, float, Run, str], Estimate]


def at_threshold(method: Method, terms: Terms, x: float, run: Run, quantity: str) -> Estimate:
    """Estimate the "cdf", "sf", "pdf", "put" or "call" of S at x."""
    terms, quantity, sign = terms.upright(quantity)
    if known := settled(terms, sign * x, quantity):
        return known
    level = terms.level(sign * x - terms.constant)
    return rescaled(method(terms, level, run, quantity), quantity, terms.threshold(level)[0])


def settled(terms: Terms, x: float, quantity: str) -> Estimate | None:
    """Answer if the sum is always on one side of x, and otherwise return None. The terms must not all be short."""
    gamma = x - terms.constant
    if terms.dim and math.isfinite(terms.level(gamma)):
        return None
    if quantity in ("put", "call"):
        return intrinsic(terms, x, quantity)
    if quantity == "pdf":
        return Estimate(math.inf if gamma == terms.dim == 0 else -math.inf)
    above = gamma <= 0 if terms.dim else gamma < 0
    return Estimate(0.0 if above == (quantity == "sf") else -math.inf)


def intrinsic(terms: Terms, x: float, quantity: str) -> Estimate:
    """Return the payoff of a "put" or a "call" at the mean of S: its value if S stays on one side of x."""
    parts = np.append(terms.signs * np.exp(terms.mean + terms.sd**2 / 2), terms.constant)
    gain = (math.fsum(parts) - x) * (1 if quantity == "call" else -1)
    if gain <= 0:
        return Estimate(-math.inf)
    return Estimate(math.log(gain), rounding_error(0.0) * max(np.abs(parts).sum() / gain, 1.0))
