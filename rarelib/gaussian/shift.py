"""Estimator (7) of the paper, which moves the mean to the most likely point, and crude Monte Carlo."""

from functools import partial

import numpy as np

from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate, annotate
from rarelib.core.run import Run
from rarelib.core.sampling import sample
from rarelib.gaussian.box import Box
from rarelib.gaussian.program import most_likely_point
from rarelib.numerics.factor import Factor, correlate, factorise_any


def mean_shift(box: Box, run: Run) -> Estimate:
    """Draw X from N(x*, corr), and weigh the draws that fall in the box by their likelihood ratio.

    No weight exceeds the ratio at x*, which the diagnostics give as ``log_upper_bound``.
    """
    mode = most_likely_point(box)
    estimate = sample(partial(_log_weights, box, mode.factor, mode.z), box.dim, run)
    return annotate(estimate, active=len(mode.active), log_upper_bound=-(mode.z @ mode.z) / 2)


def crude(box: Box, run: Run) -> Estimate:
    """Return the share of draws that fall in the box."""
    kernel = partial(_log_weights, box, factorise_any(box.corr), np.zeros(box.dim))
    return annotate(sample(kernel, box.dim, run), log_upper_bound=0.0)


def _log_weights(box: Box, factor: Factor, shift: np.ndarray, draws: Draws) -> np.ndarray:
    z = draws.normal()
    log_ratio = -(shift @ z) - shift @ shift / 2
    return np.where(box.contains(correlate(factor, factor.lower @ shift, z)), log_ratio, -np.inf)
