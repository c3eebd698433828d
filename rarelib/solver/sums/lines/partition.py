"""Give each route its own part of the event, by a smooth partition of unity.

A route's share of a point is the softmax of affine functions of Y, which we call the logits. The shares add up to 1
whatever the routes are. So a poor choice of routes raises the variance, but never causes a bias.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from rarelib.numerics.jit import compiled
from rarelib.numerics.search import bisect
from rarelib.numerics.special import LOG_TINY, exp, log
from rarelib.solver.sums.lines.routes import Routes

_LEAST_SHARPNESS = 2.0  # the least slope of a logit, so that it still tells the routes apart in the body
_HALVINGS = 6  # in the search for a peak; a proposal's centre need only be good to a fraction of its width


class RouteShare(NamedTuple):
    """One route's share along lines y + v r, as a function of r."""

    logits: np.ndarray  # at r = 0, with a row for each route and a column for each line
    rates: np.ndarray  # the derivative of each route's logit in r
    route: int
    velocities: np.ndarray  # of all the routes, times the terms' signs

    def reversed(self) -> Self:
        """Return the share along −v."""
        return self._replace(rates=-self.rates)

    def for_density(self, y: np.ndarray) -> Self:
        """Weigh each route's share by the slope of S along that route, at the points y where S is at the threshold.

        A line's density is divided by that slope. Without this factor the weights would have a spike where another
        route's terms nearly fill the threshold, and for volatile terms it is too narrow for any draw to find.
        """
        slopes = np.abs(self.velocities @ np.exp(np.maximum(y - y.max(axis=0), LOG_TINY)))
        return self._replace(logits=self.logits + np.log(slopes + 1e-300))

    def log(self, r: np.ndarray) -> np.ndarray:
        """Return the logarithm of the share at one point on each line."""
        return _log_and_slope(self.logits, self.rates, self.route, r)[0]

    def slope(self, r: np.ndarray) -> np.ndarray:
        """Return the derivative of that logarithm."""
        return _log_and_slope(self.logits, self.rates, self.route, r)[1]

    def centre(self, start: np.ndarray, drift: float, stop: np.ndarray | None = None) -> np.ndarray:
        """Return the mean of the normal proposal that suits N(drift, 1) times the share, from `start` to `stop`.

        The logarithm of the share is concave, so it lies under its tangent at the integrand's peak, and a
        proposal tilted by that tangent has bounded weights. Where another route has already passed the
        threshold, this one's part of the line lies far out, and an untilted proposal would never find it.
        """
        # No peak lies before the drift, less the steepest fall that the share can have.
        low = np.maximum(start, drift + self.rates[self.route] - self.rates.max())
        centre = drift + self.slope(low)
        if (inside := np.flatnonzero(centre > low)).size:
            some = self._replace(logits=np.ascontiguousarray(self.logits[:, inside]))
            ends = bisect(lambda r: drift + some.slope(r) > r, low[inside], centre[inside], _HALVINGS)
            centre[inside] = sum(ends) / 2
        if stop is not None and np.any(centre > stop):
            return np.where(centre > stop, drift + self.slope(stop), centre)
        return centre


class Partition(NamedTuple):
    """The logits as affine functions of Y − mean, a row for each route."""

    gradients: np.ndarray
    offsets: np.ndarray
    velocities: np.ndarray

    @classmethod
    def of(cls, routes: Routes, signs: np.ndarray) -> Self:
        """Return the shares that a mixture of normal laws, one at each route's peak, would give them."""
        sharpness = np.maximum(routes.centre, _LEAST_SHARPNESS)
        offsets = routes.log_mass + routes.centre**2 / 2 - sharpness * routes.centre
        return cls(routes.normal * sharpness[:, None], offsets, routes.velocity * signs)

    def along(self, y: np.ndarray, velocity: np.ndarray, route: int) -> RouteShare:
        """Return a route's share along the lines through the columns of y."""
        logits = self.gradients @ y + self.offsets[:, None]
        return RouteShare(logits, self.gradients @ velocity, route, self.velocities)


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
            term = exp(x if x > LOG_TINY else LOG_TINY)
            total[i] += term
            rise[i] += rate * term
    row, rate = logits[route], rates[route]
    for i in range(r.size):
        rise[i] = rate - rise[i] / total[i]
        top[i] = row[i] + rate * r[i] - top[i] - log(total[i])
    return top, rise
