"""Bounds on P(S > b) from the step law's own sf. They share nothing with its table or its convolution."""

from __future__ import annotations

import numpy as np

from rarelib.walk.step import Step, quiet


def log_bounds(step: Step, m: int, b: float) -> tuple[float, float]:
    """Return the logarithms of a lower and an upper bound.

    The sum passes b if every step passes some q, and one of them passes b − (m − 1)q. It cannot unless one passes
    b / m. We try the end of the support for q, and the quantile that leaves a fair chance for all m steps.
    """
    with quiet():
        floors = np.array([step.lower, float(step.ppf(1 / (m + 1)))])
        floors = floors[np.isfinite(floors)]
        least, most = step.tail_bounds(np.r_[floors, np.maximum(b - (m - 1) * floors, floors), b / m])
        above, jump = least[:-1].reshape(2, -1)
        above[floors == step.lower] = 1.0
        lower = m * np.log(above) + np.log(-np.expm1(m * np.log1p(-np.minimum(jump / above, 1))))
        upper = np.log(-np.expm1(m * np.log1p(-most[-1])))
    return float(np.fmax.reduce(lower, initial=-np.inf)), float(upper)
