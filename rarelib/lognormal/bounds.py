"""Bounds that the tail of a log-normal sum must obey. They expose an estimate that missed part of the event."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from rarelib.lognormal.terms import Terms


def log_bounds(terms: Terms, gamma: float, quantity: str) -> tuple[float, float]:
    """Return the logarithms of a lower and an upper bound on the "cdf" or the "sf" at gamma.

    For any shares w, Jensen's inequality gives ln S ≥ wᵀY − wᵀ ln w, a normal variable. And the sum can
    pass gamma only if some term passes gamma / d.
    """
    mean = terms.mean - math.log(gamma)
    distance = _jensen_distance(mean, terms)
    if quantity == "cdf":
        return -math.inf, float(special.log_ndtr(distance))
    union = np.logaddexp.reduce(special.log_ndtr((mean + math.log(terms.dim)) / terms.sd))
    return float(special.log_ndtr(-distance)), min(float(union), 0.0)


def _jensen_distance(mean: np.ndarray, terms: Terms) -> float:
    """Return the least standardised distance to the threshold found over shares, from two starts."""
    shares = np.zeros((2, terms.dim))
    shares[0], shares[1, np.argmax(mean / terms.sd)] = 1 / terms.dim, 1.0
    least = math.inf
    for _ in range(12):
        velocity = shares @ terms.cov
        slope = np.sqrt((shares * velocity).sum(axis=1))
        distance = -(shares @ mean + special.entr(shares).sum(axis=1)) / slope
        least = min(least, float(distance.min()))
        arrived = special.softmax(mean + (distance / slope)[:, None] * velocity, axis=1)
        shares = arrived if least > 0 else 0.7 * shares + 0.3 * arrived  # on the left, full steps overshoot
    return least
