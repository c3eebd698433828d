"""The expected shortfall of a walk that has no lattice, from a quadrature over its tails.

The shortfall is q + E(S − q)⁺ / p, and E(S − q)⁺ is the integral of P(S > x) from q on. Far out, that tail is either
negligible or comes from one big step. So the quadrature stops there, and the step's own law supplies the rest.
"""

import math
from dataclasses import replace

import numpy as np

from rarelib.core.estimate import Estimate, signed
from rarelib.core.run import DEFAULT_RTOL, Run
from rarelib.core.sampling import finished
from rarelib.solver.walks.compound import Compound, OutOfReach
from rarelib.solver.walks.lattice.payment import Payment
from rarelib.solver.walks.quantile import PILOT_RTOL, pilot, quantile
from rarelib.solver.walks.search import first_guess
from rarelib.walk.step import quiet

_QUANTILE_DRAWS = 2**15  # these suffice, since the error of q counts only squared
_FIRST_STRIDE = 0.1  # in spreads of the sum
_GROWTH = 3.0  # of the distance from q, in the search for the end of the quadrature
_ORDERS = 8, 12, 18, 27, 40, 60  # of the Gauss rules, which are tried until two in a row agree
_LEAST_LEVERAGE = 0.25  # a shortfall near 0 is pursued no further, since no precision might meet rtol


@quiet()
def shortfall(walk: Compound, payment: Payment, method: str, p: float, run: Run) -> Estimate:
    """Estimate the mean of S in the worst share p of outcomes. The mean of a step must be finite."""
    found = quantile(walk, method, p, run.child(0, n=run.n or _QUANTILE_DRAWS, rtol=None))
    q, rtol, tails = found.value, run.rtol or DEFAULT_RTOL, [found]
    axis, _ = first_guess(walk, -math.inf, math.inf, math.log(p), 1)
    width, step, count = axis.x(axis.v(q) + _FIRST_STRIDE) - q, walk.step, walk.count.generating.mean

    def tail(distance: float, options: Run) -> tuple[float, float]:
        """Return P(S > q + distance) / p, and its error."""
        try:
            tails.append(walk.tail(method, q + distance, options.child(len(tails)), depth=-math.log(p)))
        except OutOfReach as refusal:
            return 0.0, math.exp(refusal.log_bound) / p
        return tails[-1].value / p, tails[-1].value / p * min(tails[-1].rel_error, 1.0)

    # Go out until the tail is that of one big step, which the other steps shift by about their total mean.
    distance, rough, unsure, shift = width / _GROWTH, 0.0, math.inf, count * abs(payment.mean(payment.end))
    while unsure > rtol / 10 * rough:
        distance *= _GROWTH
        value, error = tail(distance, pilot(run))
        one_step = count * float(step.sf((q + distance - step.loc) / step.scale)) / p
        rest, rest_error = count * np.array(payment.excess(q + distance)) / p
        unsure = (abs(value - one_step) + error) * max(
            distance, one_step and rest / one_step
        ) + one_step * shift
        rough += value * distance * (1 - 1 / _GROWTH)

    # The integral is only a part of the result, so it may be less precise. It is taken over the logarithm of x.
    leverage = max(abs(q + rough + rest) / (rough + rest or 1.0), _LEAST_LEVERAGE)
    precise = replace(run, rtol=run.rtol and min(run.rtol * leverage / 2, PILOT_RTOL))
    half, excess, first = math.log1p(distance / width) / 2, math.inf, len(tails)
    for order in _ORDERS:
        nodes, weights = np.polynomial.legendre.leggauss(order)
        distances = width * np.expm1(half * (1 + nodes))
        terms, errors = (
            np.array([tail(one, precise) for one in distances]).T * (width + distances) * half * weights
        )
        change, excess = abs(terms.sum() - excess), terms.sum()
        if change <= max(rtol / 2 * leverage * excess, 3 * np.linalg.norm(errors)):
            break
    bias = unsure + rest_error + (q * found.rel_error) ** 2 / (excess or width)
    if not bias < math.inf:
        raise ValueError(
            f"{step.name} gives too little of its tail to tell the shortfall; use a law with an accurate sf"
        )
    doubts = next((one.doubts for one in tails[first:] if one.doubts and one.value > rtol * p), found.doubts)
    estimate = Estimate(0.0, n=sum(one.n for one in tails), doubts=doubts)
    estimate = signed(estimate, q + excess + rest, math.hypot(change, *errors) + bias)
    return finished(estimate, run) if estimate.n else estimate
