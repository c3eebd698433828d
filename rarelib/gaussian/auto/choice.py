"""The default estimator of a box's probability."""

from __future__ import annotations

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.gaussian.auto.outside import by_complement, log_crossings
from rarelib.gaussian.auto.tilted import tilted
from rarelib.gaussian.box import Box
from rarelib.numerics.interval import log_probability

NEARLY_CERTAIN = 0.1  # a union bound on the outside below which the outside is the easier event


def auto(box: Box, run: Run) -> Estimate:
    """Multiply independent coordinates out, sample the outside of a nearly certain box, and else tilt."""
    if np.count_nonzero(box.corr) == box.dim:
        log_value = float(log_probability(box.lower, box.upper, box.width).sum())
        return Estimate(log_value, rounding_error(log_value))
    if np.exp(log_crossings(box)).sum() < NEARLY_CERTAIN:
        return by_complement(box, run)
    return tilted(box, run)
