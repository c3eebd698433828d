"""Mills' ratio in many dimensions: Savage's formula (1), and theorem 1 of the paper (Hashorva and Hüsler)."""

import math
from collections.abc import Callable

import numpy as np

from rarelib.core.estimate import Estimate, doubt
from rarelib.core.run import Run
from rarelib.gaussian.box import Box
from rarelib.gaussian.program import Mode, most_likely_point
from rarelib.numerics.special import LOG_SQRT_2PI


def savage(box: Box, run: Run) -> Estimate:
    """Return the density at the corner over the product of the multipliers."""
    mode = _corner(box)
    if len(mode.active) < box.dim:
        raise ValueError(
            f"Savage's formula needs every constraint to be active, and only {len(mode.active)} of the "
            f"{box.dim} are; use method='asymptotic'"
        )
    return _formula(box, mode, 0.0)


def asymptotic(box: Box, run: Run, probability: Callable[[Box, Run], Estimate]) -> Estimate:
    """Return Savage's formula on the active constraints, times the chance that the others hold given those.

    The theorem takes that chance in the limit. One box does not tell its limit, so the chance is taken as it
    stands. It is a box probability itself, which `probability` estimates with the options of `run`.
    """
    mode = _corner(box)
    active, rest = mode.active, np.flatnonzero(mode.multipliers == 0)
    if not len(rest):
        return _formula(box, mode, 0.0)
    root = np.linalg.cholesky(box.take(np.concatenate([active, rest])).corr)[len(active) :, len(active) :]
    others = Box.of(mode.x[rest], root @ root.T, box.lower[rest], box.upper[rest])
    return _formula(box, mode, probability(others, run).log_value)


def _corner(box: Box) -> Mode:
    box.require_full_rank("an asymptotic formula")
    mode = most_likely_point(box)
    if not len(mode.active):
        raise ValueError("an asymptotic formula needs a tail, but the box holds the mean; use method='auto'")
    if np.isfinite(box.width[mode.active]).any():
        raise ValueError(
            "an asymptotic formula needs one-sided bounds on the active coordinates; use method='auto'"
        )
    return mode


def _formula(box: Box, mode: Mode, log_others: float) -> Estimate:
    active = mode.active
    log_density = -mode.z @ mode.z / 2 - np.linalg.slogdet(box.take(active).corr)[1] / 2
    log_value = log_density - np.sum(np.log(np.abs(mode.multipliers[active])) + LOG_SQRT_2PI) + log_others
    estimate = Estimate(float(log_value), math.nan, diagnostics={"active": len(active)})
    return doubt(estimate, "An asymptotic formula has no error bar. Use method='auto' for one.")
