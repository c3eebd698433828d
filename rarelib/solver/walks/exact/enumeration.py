"""The tail of a sum of discrete claims, from a list of how often each amount can occur.

A lattice blurs amounts that have no common unit. That matters only while single atoms of the sum are large, and then
there are few enough of them to be listed.

The amounts are taken from the largest down. Of the claims that are left, a binomial number have the next amount. Most
of those numbers decide the event, whatever the smaller claims are. Each of the others becomes a row of the next list.
"""

import math

import numpy as np

from rarelib.core.estimate import Estimate
from rarelib.solver.walks.count import Count
from rarelib.solver.walks.lattice.payment import SAME, Payment

_ROUNDING = 1e-11  # the relative error of SciPy's binomial probabilities, with a wide margin
_OVERHEAD = 200  # each amount takes as much time as this many rows


def enumerated_tail(
    payment: Payment, count: Count, x: float, upper: bool, negligible: float, budget: int
) -> Estimate | None:
    """Return a tail, or None if it needs more than `budget` rows. Rows with a `negligible` weight join the error."""
    from scipy.stats import binom

    budget -= _OVERHEAD * len(payment.points)
    if budget <= 0:
        return None
    amounts, shares = payment.points, payment.masses / np.cumsum(payment.masses)
    claims, weights, lost = count.generating.listed(negligible, budget)
    room = x + SAME * (abs(x) + claims * max(-amounts[0], 0))  # what the claims that are left may add up to
    lost += count.generating.mean * payment.largest_error
    known, budget = 0.0, budget - len(claims)
    # A share that is close to 1 leaves few digits for the chance of a smaller claim.
    rounding = _ROUNDING + count.error + claims.max(initial=0) * np.sum(math.ulp(1.0) / (1 - shares[1:]))
    for i in range(len(amounts) - 1, 0, -1):
        # With up to `safe` claims of this amount, the sum cannot pass x. With more than `most`, it must.
        safe, most = (
            np.floor((room - claims * other) / (amounts[i] - other)).clip(-1, claims)
            for other in (amounts[i - 1], amounts[0])
        )
        known += weights @ (
            binom.sf(most, claims, shares[i]) if upper else binom.cdf(safe, claims, shares[i])
        )

        # By Bernstein's inequality, the numbers beyond this reach have a negligible weight on either side.
        means, depths = claims * shares[i], np.log(weights / negligible).clip(min=0)
        reach = np.sqrt(2 * depths * means * (1 - shares[i])) + 2 * depths / 3
        low, high = np.maximum(safe + 1, np.ceil(means - reach)), np.minimum(most, np.floor(means + reach))
        lost += 2 * negligible * np.sum(safe < most)
        sizes = (high - low + 1).clip(min=0).astype(int)
        budget -= sizes.sum()
        if budget < 0:
            return None
        parents = np.repeat(np.arange(len(sizes)), sizes)
        numbers = np.arange(len(parents)) + (low - np.cumsum(sizes) + sizes)[parents]
        weights = weights[parents] * binom.pmf(numbers, claims[parents], shares[i])
        claims, room = claims[parents] - numbers, room[parents] - numbers * amounts[i]
    return Estimate(math.log(min(known, 1)), float(lost / known + rounding)) if known else None
