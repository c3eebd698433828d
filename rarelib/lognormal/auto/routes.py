"""The routes by which a log-normal sum becomes large.

A route is a vector w of shares of the sum. Y reaches the threshold with those shares most cheaply by moving
along Σw, for a distance β in standard deviations. One large term and all terms large together are two
routes; blocks and changes of regime give others. The threshold is 1 throughout.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp

_BLENDS = (0.1, 0.2, 0.35, 0.55)  # shares of one term on the ridge between its own route and the common one
_SNAPSHOTS = (0, 1, 3, 7, 15)  # iterations whose routes are kept; they move less and less, so the gaps double
_COVERED = 2.0  # a route needs no sampler of its own while another's log-weights rise by less than this there
# Standard deviations past its peak, within which a call's route holds nearly all its mass.
_PAYOFF_REACH = 2.0
_FAINTEST = 40.0  # routes this far below the heaviest, in logarithms, are lost in its rounding
MAX_ROUTES = 1500  # one for each of 1,000 terms, and half as many again

# The search for a route's distance, which need only be good enough to steer by.
_MOST_STEPS, _TOLERANCE = 60, 1e-7
_STILL = 1e-100  # a term that moves more slowly than this never reaches the threshold
_LEAST_LOG, _MOST_LOG = -100.0, 300.0  # of a term's size, so that the sum is neither subnormal nor infinite


class Routes(NamedTuple):
    """Routes, a row or an entry for each."""

    shares: np.ndarray  # w
    velocity: np.ndarray  # Σw / slope: how Y moves per standard deviation
    slope: np.ndarray  # √(wᵀΣw): how ln S moves
    distance: np.ndarray  # β

    def take(self, index: np.ndarray) -> Routes:
        return Routes(*(column[index] for column in self))

    def centre(self, call: bool) -> np.ndarray:
        """Return where on each route the integrand peaks. A call's payoff can pull that past the threshold."""
        if not call:
            return self.distance
        return (self.distance + self.slope) / 2 + np.hypot((self.distance - self.slope) / 2, 1)

    def log_mass(self, call: bool, further: float = 0.0) -> np.ndarray:
        """Return the logarithm of the integrand on each route, at its peak or some way further."""
        r = self.centre(call) + further
        if not call:
            return -(r**2) / 2
        gain = self.slope * np.maximum(r - self.distance, 1 / (1 + self.distance))
        return gain + np.log(-np.expm1(-gain)) - r**2 / 2


def explore(mean: np.ndarray, cov: np.ndarray, typical: bool) -> Routes:
    """Return many candidate routes, the common one first, by iterating w ← the shares where w's route arrives.

    With `typical`, each term counts at its mean over the other directions rather than at its median, which is
    where the mass lies when there are many terms.
    """
    d = len(mean)
    start = np.vstack([np.full(d, 1 / d), np.eye(d)])
    found = []
    for iteration in range(_SNAPSHOTS[-1] + 1):
        routes, start = _follow(mean, cov, start, typical)
        if iteration in _SNAPSHOTS:
            found.append(routes)
    common = routes.shares[0]
    start = np.vstack([share * np.eye(d) + (1 - share) * common for share in _BLENDS])
    for _ in range(2):
        routes, start = _follow(mean, cov, start, typical)
        found.append(routes)
    found.insert(0, found.pop(len(_SNAPSHOTS) - 1))
    return Routes(*(np.concatenate(column) for column in zip(*found, strict=True)))


def _follow(
    mean: np.ndarray, cov: np.ndarray, shares: np.ndarray, typical: bool
) -> tuple[Routes, np.ndarray]:
    velocity = shares @ cov
    slope = np.sqrt(np.einsum("ij,ij->i", shares, velocity))
    velocity /= slope[:, None]
    distance, arrived = np.empty(len(shares)), np.empty_like(shares)
    _arrive(mean, np.diag(cov) * typical, velocity, distance, arrived)
    return Routes(shares, velocity, slope, distance), arrived


@compiled
def _arrive(
    mean: np.ndarray, variance: np.ndarray, velocity: np.ndarray, distance: np.ndarray, shares: np.ndarray
) -> None:
    """Find the distance at which each route reaches the threshold, and the terms' shares there."""
    d = mean.size
    rate = np.empty(d)
    for k in range(velocity.shape[0]):
        v, size = velocity[k], shares[k]
        low, high = 0.0, math.inf
        for j in range(d):
            if v[j] > _STILL:
                high = min(high, max(-mean[j] / v[j], 0.0))
        r, total = high, 1.0
        for _ in range(_MOST_STEPS):
            for j in range(d):
                # A term's mean counts only up to the threshold: beyond it, the term is on its own route.
                median, spread = mean[j] + v[j] * r, max(variance[j] - v[j] * v[j], 0.0)
                damping = min(-median / spread, 1.0) if median < 0.0 else 1.0
                x = median + 0.5 * spread if damping == 1.0 else 0.5 * median * damping
                size[j] = exp(min(max(x, _LEAST_LOG), _MOST_LOG))
                rate[j] = size[j] * damping * v[j]
            total = rise = 0.0
            for j in range(d):
                total, rise = total + size[j], rise + rate[j]
            h = math.log(total)
            low, high = (low, r) if h > 0.0 else (r, high)
            target = r - h * total / rise if rise > 0.0 else -1.0
            if abs(target - r) < _TOLERANCE or high - low < _TOLERANCE:
                break
            r = (
                target
                if low < target < high
                else (0.0 if low == 0.0 < r and target <= 0.0 else 0.5 * (low + high))
            )
        distance[k] = r
        for j in range(d):
            size[j] /= total


def select(routes: Routes, call: bool, neglect: float, most: int) -> tuple[Routes, float]:
    """Return the routes that need samplers, heaviest first, and the relative mass of those left uncovered.

    A route is dropped if a chosen one covers it, or if its mass is below `neglect` of the heaviest. Covered
    means that the chosen one's weights stay bounded there, not that its draws will come: `probes` allows for that.
    """
    log_mass = routes.log_mass(call)
    heaviest = log_mass.max()
    log_mass = log_mass - heaviest
    # A call's payoff keeps growing past the peak, so its routes must be covered further out as well.
    offsets = [0.0, _PAYOFF_REACH] if call else [0.0]
    radii = np.array([routes.centre(call) + offset for offset in offsets])
    heights = np.array([routes.log_mass(call, offset) - heaviest for offset in offsets])
    order = np.argsort(-np.round(log_mass, 3), kind="stable")  # rounded, so that ties fall alike on every CPU
    order = order[log_mass[order] > -_FAINTEST]
    chosen: list[int] = []
    while order.size and len(chosen) < most and np.exp(log_mass[order]).sum() > neglect:
        best, order = order[0], order[1:]
        chosen.append(best)
        along = radii[:, order] * np.maximum(
            routes.velocity[order] @ routes.shares[best] / routes.slope[best], 0
        )
        short = np.maximum(routes.slope[best] - along, 0) * call  # of where a call's draws on the line fall
        rise = heights[:, order] + (radii[:, order] ** 2 - along**2 + short**2) / 2 - log_mass[best]
        order = order[rise.max(axis=0) > _COVERED]
    neglected = np.exp(log_mass[order]).sum() / np.exp(log_mass[chosen]).sum()
    return routes.take(np.array(chosen)), float(neglected)
