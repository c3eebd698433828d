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
from rarelib.solver.walks.quantile import pilot, quantile
from rarelib.solver.walks.search import first_guess

_QUANTILE_DRAWS = 2**15  # these suffice, since the error of q counts only squared
_FIRST_STRIDE = 0.02  # in spreads of the sum
_GROWTH = 3.0  # of the distance from q, in the search for the end of the quadrature
_MOST_PIECES = 12  # of the quadrature, each of which takes 21 tails


def shortfall(walk: Compound, payment: Payment, method: str, p: float, run: Run) -> Estimate:
    """Estimate the mean of S in the worst share p of outcomes. The mean of a step must be finite."""
    from scipy import integrate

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

    errors, leverage = [], abs(q + rough + rest) / (rough + rest or 1.0)
    precise = replace(run, rtol=run.rtol and min(max(run.rtol * leverage, run.rtol / 4) / 2, 0.02))
    del tails[1:]

    def integrand(t: float) -> float:
        errors.append(np.array(tail(width * math.expm1(t), precise)) * width * math.exp(t))
        return errors[-1][0]

    allowed = rtol / 2 * max(leverage, 1 / 4) * rough
    options = {"epsabs": allowed, "epsrel": 0, "limit": _MOST_PIECES, "full_output": True}
    excess, error, *_ = integrate.quad(integrand, 0, math.log1p(distance / width), **options)
    total, noise = np.sum(errors, axis=0)
    error += (
        excess * noise / (total or 1.0) + unsure + rest_error + (q * found.rel_error) ** 2 / (excess or width)
    )
    doubts = next((one.doubts for one in tails[1:] if one.doubts and one.value > rtol * p), "")
    estimate = Estimate(0.0, n=sum(one.n for one in tails), doubts=doubts or found.doubts * (q != 0))
    estimate = signed(estimate, q + excess + rest, error)
    return finished(estimate, run) if estimate.n else estimate
