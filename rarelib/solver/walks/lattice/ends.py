"""The answers that need no lattice: those at the ends of the sum's range, and those that only need its mean."""

import math

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate, signed
from rarelib.solver.walks.count import Count
from rarelib.solver.walks.discrete import log_total
from rarelib.solver.walks.lattice.payment import SAME, TIE, Payment
from rarelib.walk.step import quiet

_VAGUE = 0.1  # a mean with a larger relative error is no answer
_LOST = 1e-9  # a mean that is this small beside the steps, and smaller than its error, is 0
_LEFT_TAIL = 100  # an unread lower tail holds at most this many times its start times its probability
_NO_MASS = 1e-300  # stands in for a probability of 0, whose logarithm would spoil the generating function


@quiet()
def settled(payment: Payment, count: Count, kind: str, upper: bool, value: float) -> Estimate | None:
    """Return a "tail", a "quantile" or a "shortfall" if it needs no lattice, and otherwise None."""
    if kind == "tail":
        return _tail(payment, count, upper, value)
    end = _quantile(payment, count, upper, value)
    if end is not None and (kind == "quantile" or end == count.ends(payment.lower, payment.upper)[1]):
        return signed(Estimate(0.0), end, 0.0 if math.isinf(end) else rounding_error(0.0) * abs(end))
    return None if kind == "quantile" else _shortfall(payment, count, value, end)


def _tail(payment: Payment, count: Count, upper: bool, x: float) -> Estimate | None:
    """Return the tail at a threshold that is not inside the range of the sum."""
    lowest, highest = count.ends(payment.lower, payment.upper)
    never_pays = x >= 0 and not payment.points.any()
    if upper and never_pays and x < highest:
        raise ValueError(
            "the chance that a claim pays anything is too small for a float; lower the deductible"
        )
    if x >= highest or math.isclose(x, highest, rel_tol=SAME) or never_pays:
        return Estimate(-math.inf if upper else 0.0)
    if math.isclose(x, lowest, rel_tol=SAME) and x > -math.inf:
        return _at_the_end(payment, count, False, complement=upper)
    return Estimate(0.0 if upper else -math.inf) if x <= lowest else None


def _quantile(payment: Payment, count: Count, upper: bool, p: float) -> float | None:
    """Return an end of the range, if the atom there holds the smaller tail or all of the other one."""
    lowest, highest = count.ends(payment.lower, payment.upper)
    small, top = (p, upper) if p <= 0.5 else (1 - p, not upper)
    log_small = np.log(small) + (TIE if top else -TIE)
    if not small or lowest == highest or log_small < _at_the_end(payment, count, top).log_value:
        return highest if top else lowest
    if log_small > _at_the_end(payment, count, not top, complement=True).log_value:
        return lowest if top else highest
    return None


def _shortfall(payment: Payment, count: Count, p: float, lowest: float | None) -> Estimate | None:
    """Return the shortfall if the mean is infinite, or if the quantile is the `lowest` value of the sum."""
    generating, least = count.generating, payment.points[0]
    excess, error = payment.excess(least)
    each = least + excess  # the mean of one payment
    if each == math.inf or (generating.mean_lost == math.inf and each > error):
        return Estimate(math.inf)
    if lowest is None:
        return None
    error += 10 * SAME * (abs(least) + excess) + generating.mean_lost / generating.mean * abs(each)
    error += _LEFT_TAIL * abs(least) * payment.errors[0] * (payment.lower == -math.inf)
    # The error is judged by the quartiles of a payment too, since its mean may be 0.
    usual = np.abs(payment.points[np.searchsorted(np.cumsum(payment.masses), [0.25, 0.75])]).max()
    if not error <= _VAGUE * max(abs(each), usual) and payment.points.any():
        raise ValueError(
            "the step law, or that of n_steps, gives too little of its tails to tell the mean of the sum"
        )
    if abs(each) < error < _LOST * usual:
        each = error = 0.0
    others = lowest * (1 - p) if p < 1 else 0.0  # what the outcomes outside the share p add to the mean
    return signed(Estimate(0.0), (generating.mean * each - others) / p, generating.mean * error / p)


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
