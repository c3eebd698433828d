"""The routes by which a log-normal sum becomes large.

A route is a vector w of shares of the sum. Y reaches the threshold with those shares most cheaply by moving
along Σw, for a distance β in standard deviations. One large term and all terms large together are two
routes; blocks and changes of regime give others. The threshold is 1 throughout.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp

_BLENDS = (0.1, 0.2, 0.35, 0.55)  # shares of one term on the ridge between its own route and the common one
_SNAPSHOTS = (0, 1, 3, 7, 15)  # iterations whose routes are kept; they move less and less, so the gaps double
_MERGED, _STOPPED = 0.5, 0.01  # standard deviations from the common route, and of a route's last move
_FAR_ALONG, _TAME = 4.0, 0.25  # standard deviations past the threshold, and a share of a term's precision
CALM_VARIANCE = 1.0  # a term with more variance than this across a route is seldom near its mean
_FEW = 50  # terms
_OVERSHOT = 2.5  # standard deviations; a call's draws that fall further past a route's peak seldom come to it
_COVERED = 2.0  # a route needs no sampler of its own while another's log-weights rise by less than this there
# Standard deviations past its peak, within which a call's route holds nearly all its mass.
PAYOFF_REACH = 2.0
_FAINTEST = 40.0  # routes this far below the heaviest, in logarithms, are lost in its rounding
_OFFSET = 1e-4  # shares whose terms offset each other as closely as this lead nowhere, and are unbalanced
MAX_ROUTES = 1500  # one for each of 1,000 terms, and half as many again

# The search for a route's distance, which need only be good enough to steer by.
_MOST_STEPS, _TOLERANCE = 60, 1e-7
_STILL = 1e-100  # a term that moves more slowly than this never reaches the threshold
_LEAST_LOG, _MOST_LOG = -100.0, 300.0  # of a term's size, so that the sum is neither subnormal nor infinite


class Routes(NamedTuple):
    """Routes, a row or an entry for each."""

    normal: np.ndarray  # reads off from Y how far along the route it is
    velocity: np.ndarray  # how Y moves per standard deviation
    distance: np.ndarray  # β
    centre: np.ndarray  # where the integrand peaks; a call's payoff can pull that past the threshold
    drift: np.ndarray  # the rate at which a call's payoff grows, and otherwise 0
    shares: np.ndarray  # w
    pull: np.ndarray  # across the route, the integrand's logarithm bends like pull · Σ w y² / 2
    log_mass: np.ndarray  # of the integrand at its peak
    log_further: np.ndarray  # and PAYOFF_REACH past it, for a call

    @classmethod
    def of(
        cls, shares: np.ndarray, velocity: np.ndarray, slope: np.ndarray, distance: np.ndarray, call: bool
    ) -> Routes:
        """Describe routes of long terms, along which ln S has the slope √(wᵀΣw)."""

        def height(r: np.ndarray) -> np.ndarray:
            gain = slope * np.maximum(r - distance, 1 / (1 + distance))
            return gain + np.log(-np.expm1(-gain)) - r**2 / 2

        centre, heights = distance, [-(distance**2) / 2] * 2
        if call:
            centre = (distance + slope) / 2 + np.hypot((distance - slope) / 2, 1)
            heights = [height(centre), height(centre + PAYOFF_REACH)]
        normal = shares / slope[:, None]
        return cls(normal, velocity, distance, centre, slope * call, shares, centre / slope, *heights)

    def take(self, index: np.ndarray) -> Routes:
        return Routes(*(column[index] for column in self))


class _Ends(NamedTuple):
    """Where some routes reach the threshold."""

    shares: np.ndarray
    velocity: np.ndarray
    slope: np.ndarray
    distance: np.ndarray


def explore(mean: np.ndarray, cov: np.ndarray, call: bool, typical: bool) -> Routes:
    """Return many candidate routes, the common one first, by iterating w ← the shares where w's route arrives.

    It starts from all terms together, from each alone, from groups of terms, and from the ridge between one term and
    all. With `typical`, each term counts at its mean over the other directions rather than at its median, which is
    where the mass lies when there are many terms.
    """
    d, follow = len(mean), partial(_follow, mean, cov, typical)
    found = _snapshots(follow, cov, np.full(d, 1 / d))
    # From equal shares, a few tiny but volatile terms can take over, and hide the route that the rest have in common.
    by_size = _snapshots(follow, cov, special.softmax(mean))
    common, hubs = found[0], [found[0]]
    if _apart(common, by_size[0].shares, by_size[0].shares @ cov)[0] > _MERGED:
        found, hubs = found + by_size, [common, by_size[0]]

    groups = _groups(mean, cov)
    start, velocity = np.vstack([np.eye(d), groups]), np.vstack([cov, groups @ cov])
    for iteration in range(_SNAPSHOTS[-1] + 1):
        ends, start = follow(start, velocity)
        velocity = start @ cov
        # A step costs d² for each route, so those that have stopped or joined the common one go no further.
        joined = _apart(common, start, velocity) < _MERGED
        done = joined | (_apart(ends, start, velocity) < _STOPPED)
        if iteration == 0:
            kept = distinct = ~(joined & _tame(mean, cov, ends, common))
        else:
            kept = done | (iteration in _SNAPSHOTS)
        found.append(_Ends(*(column[kept] for column in ends)))
        if done.all():
            break
        start, velocity = start[~done], velocity[~done]

    alone = np.eye(d)[distinct[:d]]
    start = np.vstack([share * alone + (1 - share) * hub.shares for hub in hubs for share in _BLENDS])
    for _ in range(2):
        ends, start = follow(start, start @ cov)
        found.append(ends)
    shares, velocity, slope, distance = (np.concatenate(column) for column in zip(*found, strict=True))
    return Routes.of(shares, velocity, slope, distance, call)


def _snapshots(
    follow: Callable[..., tuple[_Ends, np.ndarray]], cov: np.ndarray, shares: np.ndarray
) -> list[_Ends]:
    """Return where one start leads, the latest first."""
    start, found = shares[None], []
    for iteration in range(_SNAPSHOTS[-1] + 1):
        ends, start = follow(start, start @ cov)
        if iteration in _SNAPSHOTS:
            found.append(ends)
    return found[::-1]


def _groups(mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return the shares of some groups that may grow together: a term, and those most closely tied to it.

    A group's route can be the shortest although each of its terms, started alone, stays alone.
    """
    sd = np.sqrt(np.diag(cov))
    links = cov / np.outer(sd, sd)
    np.fill_diagonal(links, 0.0)
    closest, usual = links.max(axis=1), links.sum(axis=1) / max(len(mean) - 1, 1)
    members = links > np.maximum((closest + usual) / 2, 0)[:, None] + _OFFSET
    groups, covered = [], ~members.any(axis=1)
    for k in np.argsort(-np.round(mean + sd, 6), kind="stable"):
        if not covered[k]:
            members[k, k] = True
            covered |= members[k]
            groups.append(special.softmax(np.where(members[k], mean, -math.inf)))
    return np.reshape(groups, (-1, len(mean)))


def _tame(mean: np.ndarray, cov: np.ndarray, ends: _Ends, common: _Ends) -> np.ndarray:
    """Return which routes the common one's normal fit covers: longer ones, on which no term stands out even far along.

    Dropping them only saves set-up, so among few terms none counts.
    """
    shares = special.softmax(mean + (ends.distance[:, None] + _FAR_ALONG) * ends.velocity, axis=1)
    pull = max(common.distance[0], 1.0) / common.slope[0]
    calm = pull * np.max(shares * np.diag(cov), axis=1) < _TAME
    return calm & (ends.distance >= common.distance) & (len(mean) > _FEW)


def _apart(ends: _Ends, shares: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return how far the ends of some routes are from the lines of other shares, in standard deviations."""
    variance = np.einsum("ij,ij->i", shares, velocity)
    along = np.einsum("ij,ij->i", shares, np.broadcast_to(ends.velocity, shares.shape))
    cosine = along / np.sqrt(np.maximum(variance, 1e-300))
    return np.maximum(ends.distance, 1.0) * np.sqrt(np.maximum(2 - 2 * cosine, 0.0))


def _follow(
    mean: np.ndarray, cov: np.ndarray, typical: bool, shares: np.ndarray, velocity: np.ndarray
) -> tuple[_Ends, np.ndarray]:
    """Return the ends of the routes of some shares w, and the shares there. `velocity` is Σw, and is used up."""
    sd = np.sqrt(np.diag(cov))
    for k in np.flatnonzero(np.einsum("ij,ij->i", shares, velocity) < (_OFFSET * shares @ sd) ** 2):
        shares[k, np.argmax(shares[k] * sd)] *= 2
        velocity[k] = shares[k] @ cov
    slope = np.sqrt(np.einsum("ij,ij->i", shares, velocity))
    velocity /= slope[:, None]
    distance, arrived = np.empty(len(shares)), np.empty_like(shares)
    _arrive(mean, np.diag(cov), math.inf if typical else CALM_VARIANCE, velocity, distance, arrived)
    return _Ends(shares, velocity, slope, distance), arrived


@compiled
def _arrive(
    mean: np.ndarray,
    variance: np.ndarray,
    most_spread: float,
    velocity: np.ndarray,
    distance: np.ndarray,
    shares: np.ndarray,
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
                median, spread = mean[j] + v[j] * r, min(max(variance[j] - v[j] * v[j], 0.0), most_spread)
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
    heaviest = routes.log_mass.max()
    log_mass = routes.log_mass - heaviest
    # A call's payoff keeps growing past the peak, so its routes must be covered further out as well.
    radii = np.array([routes.centre, routes.centre + PAYOFF_REACH][: 1 + call])
    heights = np.array([routes.log_mass, routes.log_further][: 1 + call]) - heaviest
    order = np.argsort(-np.round(log_mass, 3), kind="stable")  # rounded, so that ties fall alike on every CPU
    order = order[log_mass[order] > -_FAINTEST]
    chosen: list[int] = []
    while order.size and len(chosen) < most and np.exp(log_mass[order]).sum() > neglect:
        best, order = order[0], order[1:]
        chosen.append(best)
        along = radii[:, order] * np.maximum(routes.velocity[order] @ routes.normal[best], 0)
        short = np.maximum(routes.drift[best] - along, 0)  # of where a call's draws on the line fall
        rise = heights[:, order] + (radii[:, order] ** 2 - along**2 + short**2) / 2 - log_mass[best]
        order = order[(rise.max(axis=0) > _COVERED) | (short[0] > _OVERSHOT)]
    neglected = np.exp(log_mass[order]).sum() / np.exp(log_mass[chosen]).sum()
    return routes.take(np.array(chosen)), float(neglected)
