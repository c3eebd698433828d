"""A smooth partition of unity that gives each route its own part of the event.

A route's share at a point is the softmax of affine functions of Y. The shares add up to 1 for any routes, so a
poor choice of routes costs variance and never bias.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp, log
from rarelib.solver.sums.lines.routes import Routes

_SHARPEST = 2.0  # the least slope of a logit, so that it still tells routes apart in the body
_HALVINGS = 6  # of the bracket on a peak; a proposal's centre need only be good to a fraction of its width
_VANISHED = -100.0  # smaller logarithms are cut off, since subnormal numbers are slow


class Share(NamedTuple):
    """One route's share along lines y + v r, as a function of r. `logits` has a column for each line."""

    logits: np.ndarray
    rates: np.ndarray
    route: int
    velocities: np.ndarray

    def reversed(self) -> Share:
        """Return the share along −v."""
        return self._replace(rates=-self.rates)

    def for_density(self, y: np.ndarray) -> Share:
        """Weigh each route's share by the slope of S along that route, at the points y where S is at the threshold.

        A line's density is divided by that slope. Without this factor the weights would have a spike where another
        route's terms nearly fill the threshold, and for volatile terms it is too narrow for any draw to find.
        """
        slopes = np.abs(self.velocities @ np.exp(np.maximum(y - y.max(axis=0), _VANISHED)))
        return self._replace(logits=self.logits + np.log(slopes + 1e-300))

    def log(self, r: np.ndarray) -> np.ndarray:
        """Return the logarithm of the share at one point on each line."""
        return _log_and_slope(*self[:3], r)[0]

    def centre(self, start: np.ndarray, drift: float, stop: np.ndarray | None = None) -> np.ndarray:
        """Return the mean of the normal proposal that suits N(drift, 1) times the share, from `start` to `stop`.

        The logarithm of the share is concave, so it lies under its tangent at the integrand's peak, and a
        proposal tilted by that tangent has bounded weights. Where another route has already passed the
        threshold, this one's part of the line lies far out, and an untilted proposal would never find it.
        """
        # No peak lies before the drift, less the steepest fall that the share can have.
        low = np.maximum(start, drift + self.rates[self.route] - self.rates.max())
        centre = drift + _log_and_slope(*self[:3], low)[1]
        if (inside := np.flatnonzero(centre > low)).size:
            logits, low, high = np.ascontiguousarray(self.logits[:, inside]), low[inside], centre[inside]
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                rising = drift + _log_and_slope(logits, self.rates, self.route, middle)[1] > middle
                low, high = np.where(rising, middle, low), np.where(rising, high, middle)
            centre[inside] = (low + high) / 2
        if stop is not None and np.any(centre > stop):
            return np.where(centre > stop, drift + _log_and_slope(*self[:3], stop)[1], centre)
        return centre


class Partition(NamedTuple):
    """The affine functions of Y − mean, a row for each route."""

    gradients: np.ndarray
    offsets: np.ndarray
    velocities: np.ndarray

    @classmethod
    def of(cls, routes: Routes, signs: np.ndarray) -> Partition:
        """Return the shares that a mixture of normal laws, one at each route's peak, would give them."""
        sharpness = np.maximum(routes.centre, _SHARPEST)
        offsets = routes.log_mass + routes.centre**2 / 2 - sharpness * routes.centre
        return cls(routes.normal * sharpness[:, None], offsets, routes.velocity * signs)

    def along(self, y: np.ndarray, velocity: np.ndarray, route: int) -> Share:
        """Return a route's share along the lines through the columns of y."""
        return Share(
            self.gradients @ y + self.offsets[:, None], self.gradients @ velocity, route, self.velocities
        )


@compiled
def _log_and_slope(
    logits: np.ndarray, rates: np.ndarray, route: int, r: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    top, total, rise = np.full(r.size, -math.inf), np.zeros(r.size), np.zeros(r.size)
    for j in range(rates.size):
        row, rate = logits[j], rates[j]
        for i in range(r.size):
            x = row[i] + rate * r[i]
            top[i] = x if x > top[i] else top[i]
    for j in range(rates.size):
        row, rate = logits[j], rates[j]
        for i in range(r.size):
            x = row[i] + rate * r[i] - top[i]
            term = exp(x if x > _VANISHED else _VANISHED)
            total[i] += term
            rise[i] += rate * term
    row, rate = logits[route], rates[route]
    for i in range(r.size):
        rise[i] = rate - rise[i] / total[i]
        top[i] = row[i] + rate * r[i] - top[i] - log(total[i])
    return top, rise
