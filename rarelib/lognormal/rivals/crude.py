"""Crude Monte Carlo: draw the sum, and count."""

from functools import partial

import numpy as np

from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.core.sampling import sample
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate


def crude(terms: Terms, gamma: float, run: Run, quantity: str) -> Estimate:
    """Estimate the "cdf" or the "sf" at gamma by the share of draws in the event."""
    return sample(partial(_hits, terms, terms.level(gamma), quantity == "sf"), terms.dim, run)


def _hits(terms: Terms, level: float, above: bool, draws: Draws) -> np.ndarray:
    levels = terms.levels(correlate(terms.factor, terms.mean, draws.normal()))
    return np.where((levels > level) == above, 0.0, -np.inf)
