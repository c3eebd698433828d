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
_SNAPSHOTS = (0, 1, 3, 7, 15)
_COVERED = 2.0  # a route needs no sampler of its own while another's log-weights rise by less than this there
MAX_ROUTES = 1500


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
        return np.maximum(self.distance, self.slope) if call else self.distance

    def log_mass(self, call: bool) -> np.ndarray:
        """Return the logarithm of the integrand at its peak on each route."""
        centre = self.centre(call)
        return self.slope * (centre - self.distance) - centre**2 / 2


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
            if v[j] > 1e-100:
                high = min(high, max(-mean[j] / v[j], 0.0))
        r, total = high, 1.0
        for _ in range(60):
            for j in range(d):
                # A term's mean counts only up to the threshold: beyond it, the term is on its own route.
                median, spread = mean[j] + v[j] * r, max(variance[j] - v[j] * v[j], 1e-12)
                damping = min(-median / spread, 1.0) if median < 0.0 else 1.0
                x = median + 0.5 * spread if damping == 1.0 else 0.5 * median * damping
                size[j] = exp(min(max(x, -100.0), 300.0))
                rate[j] = size[j] * damping * v[j]
            total = rise = 0.0
            for j in range(d):
                total, rise = total + size[j], rise + rate[j]
            h = math.log(total)
            low, high = (low, r) if h > 0.0 else (r, high)
            target = r - h * total / rise if rise > 0.0 else -1.0
            if abs(target - r) < 1e-7 or high - low < 1e-7:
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

    A route is dropped if a chosen one covers it, or if its mass is below `neglect` of the heaviest.
    """
    centre, log_mass = routes.centre(call), routes.log_mass(call)
    log_mass = log_mass - log_mass.max()
    order = np.argsort(-np.round(log_mass, 3), kind="stable")  # rounded, so that ties fall alike on every CPU
    order = order[log_mass[order] > -40]
    chosen: list[int] = []
    while order.size and len(chosen) < most and np.exp(log_mass[order]).sum() > neglect:
        best, order = order[0], order[1:]
        chosen.append(best)
        cosine = routes.velocity[order] @ routes.shares[best] / routes.slope[best]
        sideways = centre[order] ** 2 * (1 - np.maximum(cosine, 0) ** 2)
        order = order[log_mass[order] + sideways / 2 - log_mass[best] > _COVERED]
    return routes.take(np.array(chosen)), float(
        np.exp(log_mass[order]).sum() / np.exp(log_mass[chosen]).sum()
    )
