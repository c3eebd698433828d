"""The answers that need no lattice: those at the ends of the sum's range, and those that only need its mean."""

import math

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate, signed
from rarelib.solver.walks.count import Count
from rarelib.solver.walks.discrete import log_total
from rarelib.solver.walks.lattice.payment import SAME, TIE, Payment
from rarelib.walk.step import quiet

_NO_MASS = 1e-300  # stands in for a probability of 0, whose logarithm would spoil the generating function


@quiet()
def settled(payment: Payment, count: Count, kind: str, upper: bool, value: float) -> Estimate | None:
    """Return a "tail", a "quantile" or a "shortfall" if it needs no lattice, and otherwise None."""
    lowest, highest = count.ends(payment.lower, payment.upper)
    if kind == "tail":
        if value >= highest or math.isclose(value, highest, rel_tol=SAME):
            return Estimate(-math.inf if upper else 0.0)
        if math.isclose(value, lowest, rel_tol=SAME) and value > -math.inf:
            return _at_the_end(payment, count, False, complement=upper)
        return Estimate(0.0 if upper else -math.inf) if value <= lowest else None

    # A quantile is at an end of the range if the atom there holds the smaller tail, or all of the other one.
    small, top = (value, upper) if value <= 0.5 else (1 - value, not upper)
    log_small, end = np.log(small) + (TIE if top else -TIE), None
    if not small or lowest == highest or log_small < _at_the_end(payment, count, top).log_value:
        end = highest if top else lowest
    elif log_small > _at_the_end(payment, count, not top, complement=True).log_value:
        end = lowest if top else highest
    if end is not None and (kind == "quantile" or end == highest):
        return signed(Estimate(0.0), end, 0.0 if math.isinf(end) else rounding_error(0.0) * abs(end))
    if kind == "quantile":
        return None
    mean, error = _mean(payment, count)
    if mean < math.inf and end is None:
        return None
    outside = (
        0.0 if value == 1 or end is None else end * (1 - value)
    )  # what the other outcomes add to the mean
    return signed(Estimate(0.0), (mean - outside) / value, error / value)


def _at_the_end(payment: Payment, count: Count, top: bool, complement: bool = False) -> Estimate:
    """Return the probability that the sum is at the top of its range or at the bottom, or else that it is not."""
    end = count.ends(payment.lower, payment.upper)[top]
    each = payment.upper if top else payment.lower
    there = (payment.widths == 0) & np.isclose(payment.points, each if end else 0.0, rtol=SAME, atol=0)
    mass = payment.masses[there].sum()
    log_mass = np.log(mass or _NO_MASS) if mass < 0.5 else np.log1p(-payment.masses[~there].sum())
    if math.isinf(end) or (not mass and (end or count.least)):
        return Estimate(0.0 if complement else -math.inf)
    if end:  # It takes the least number of steps, or the largest one, and each must be at the same end.
        steps = round(end / each)
        log_atom = steps * log_mass + log_total(count.log_p[count.m == steps])
    else:
        log_atom, log_steps = count.generating.tilted(log_mass)
        steps = np.exp(log_steps)
    log_value = float(np.log(-np.expm1(log_atom)) if complement else log_atom)
    change = steps * (mass and payment.errors[-top] / mass + 10 * SAME * abs(log_mass))
    error = np.exp(np.log([change, count.generating.lost]) + [log_atom - log_value, -log_value]).sum()
    return Estimate(log_value, float(np.nan_to_num(error, nan=np.inf)) + rounding_error(log_value))


def _mean(payment: Payment, count: Count) -> tuple[float, float]:
    """Return E S and a bound on its error."""
    generating, least = count.generating, payment.points[0]
    excess, unsure = payment.excess(least)
    each = least + excess
    if each == math.inf or (generating.mean_lost == math.inf and each > unsure):
        return math.inf, 0.0
    unsure += 10 * SAME * (abs(least) + excess)
    return generating.mean * each, generating.mean * unsure + generating.mean_lost * abs(each)
