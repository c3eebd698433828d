"""Find the routes by which long terms overtake short ones. The threshold is one of the terms, so the event is S > 0.

Write Y = mean + Lz, and let A and B be the sums of the long and of the short terms. We try many rays from z = 0. A ray
that enters the event at a design point is parallel to the gradient of ln A − ln B there. Turning a ray all the way to
that gradient, as `routes` does, overshoots when terms are short. So each ray turns only as far as brings it nearer.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from rarelib.core.diagnostics import MOST_DISTANT
from rarelib.lognormal.terms import Terms
from rarelib.solver.sums.lines.crossing import log_gap
from rarelib.solver.sums.lines.marching import first_entries
from rarelib.solver.sums.lines.routes import CALM_VARIANCE, PAYOFF_REACH, Routes

_BLENDS = (0.25, 1.0)  # one long term's share, in the rays that start towards that term
_RANDOM_RAYS = 512  # random directions, of which the best start rays that need no gradient
_RANDOM_SCALES = (1, 2, 4)  # standard deviations at which they are compared, since the event may lie far out
_RANDOM_KEPT = 8  # at each scale, which is enough to give each large part of the event a ray
_CURVED_AXES = 3  # directions in which the long side gains fastest at second order; each starts two rays
_KEPT_STEPS = (0, 1, 3, 7, 15, 31, 63)  # after which rays are kept; they move less and less
_ARRIVED = 0.1  # standard deviations; a ray that ends this near the line of its gradient has arrived
_LEAST_TURN = 1e-7  # of the way to the gradient; a ray that gains nothing by so small a turn is stuck
_SIGHT = 12.0  # standard deviations past the nearest possible entry, beyond which a route has no mass
_HIDDEN = 4.0  # a ray that enters this much later at the means than at the medians enters another part
_PAYOFF_POINTS = 12  # along each ray, which place the peak of a call's integrand well enough to steer by
_LEAST_GAIN = 1e-12  # of the long side; keeps a call's integrand finite on a ray that barely enters the event


class _Rays(NamedTuple):
    """Rays, a row or an entry for each, at the point where they enter the event or come closest to it."""

    direction: np.ndarray  # in z
    velocity: np.ndarray
    y: np.ndarray  # the terms' logarithms where the ray starts
    distance: np.ndarray
    lack: np.ndarray  # ln B − ln A, and exactly 0 for a ray that enters
    shares: np.ndarray  # of each term in its own side, with its sign

    def take(self, index: np.ndarray) -> Self:
        return type(self)(*(column[index] for column in self))


class _Search:
    """A search for rays. If `typical` is true, a term counts at its mean across a ray, and otherwise at its median."""

    def __init__(self, terms: Terms, typical: bool) -> None:
        self.terms, self.typical, self.long = terms, typical, terms.signs > 0
        self.root = terms.factor.lower[:, : terms.rank]
        log_long, log_short, self.shares = self.sides(terms.mean[None])
        # Neither side moves faster than its most volatile term.
        self.sight = _SIGHT + terms.sd.max() + max(log_short[0] - log_long[0], 0) / terms.sd.max()

    def sides(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ln A, ln B and the signed shares, for each row of logarithms."""
        logs, shares = [], np.empty_like(y)
        for side in self.long, ~self.long:
            top = y[:, side].max(axis=1, keepdims=True)
            sizes = np.exp(y[:, side] - top)
            shares[:, side] = sizes / sizes.sum(axis=1, keepdims=True)
            logs.append(top[:, 0] + np.log(sizes.sum(axis=1)))
        return logs[0], logs[1], shares * self.terms.signs

    def follow(self, direction: np.ndarray) -> _Rays:
        """Follow rays in some directions, a row each, until they enter the event or pass out of sight."""
        direction = _unit(np.where(direction.any(axis=1, keepdims=True), direction, 1.0))
        velocity = direction @ self.root.T
        spread = np.clip(self.terms.sd**2 - velocity**2, 0, CALM_VARIANCE * self.typical)
        y = self.terms.mean + spread / 2
        distance, entered = first_entries(y, velocity, self.long, self.sight)
        log_long, log_short, shares = self.sides(y + velocity * distance[:, None])
        lack = np.where(entered, 0.0, np.maximum(log_short - log_long, 1e-300))
        return _Rays(direction, velocity, y, distance, lack, shares)

    def improve(self, direction: np.ndarray) -> list[_Rays]:
        """Turn rays towards their gradients, by steps of Barzilai and Borwein (1988). Return them, latest first."""
        rays, found = self.follow(direction), []
        turn, bearing = np.ones(len(direction)), self._bearing(rays)
        for count in range(_KEPT_STEPS[-1] + 1):
            off = np.linalg.norm(bearing, axis=1) * rays.distance
            moving = ((off > _ARRIVED) | (rays.lack > 0)) & (turn > _LEAST_TURN)
            found.append(rays.take(~moving | (count in _KEPT_STEPS)))
            rays, turn, bearing = rays.take(moving), turn[moving], bearing[moving]
            if not moving.any():
                break
            at_the_limit = rays.distance.max() == self.sight < MOST_DISTANT
            if at_the_limit and all(some.lack.all() for some in (rays, *found)):  # No ray has entered yet.
                self.sight *= 2
            trial = self.follow(rays.direction + turn[:, None] * bearing)
            better = np.where(rays.lack > 0, trial.lack < rays.lack, trial.distance < rays.distance)
            better &= trial.lack <= rays.lack
            moved, new = trial.direction - rays.direction, self._bearing(trial)
            curvature = np.sum(moved * (bearing - new), axis=1) / (np.sum(moved**2, axis=1) + 1e-300)
            turn = np.minimum(1 / np.maximum(curvature, 1.0), np.where(better, 1.0, turn / 3))
            for column, replacement in zip((*rays, bearing), (*trial, new), strict=True):
                column[better] = replacement[better]
        return found[::-1]

    def _bearing(self, rays: _Rays) -> np.ndarray:
        """Return the part of the unit gradient that lies across each ray."""
        gradient = _unit(rays.shares @ self.root)
        return gradient - rays.direction * np.sum(gradient * rays.direction, axis=1, keepdims=True)

    def log_payoff(self, rays: _Rays, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithm of a call's integrand on each ray, and each term's signed size over A."""
        log_long, log_short, shares = self.sides(rays.y + rays.velocity * r[:, None])
        gain = np.maximum(log_long - log_short, _LEAST_GAIN)
        shares[:, ~self.long] *= np.exp(-gain)[:, None]
        return log_long + log_gap(gain) - r**2 / 2, shares


def explore_mixed(terms: Terms, call: bool, typical: bool, rng: np.random.Generator) -> Routes:
    """Return many candidate routes, the common one first. There are none if no ray reaches the event."""
    search = _Search(terms, typical)
    root, long = search.root, search.long
    rays = _entering(search, rng)
    centre, log_mass, shares = rays.distance, -(rays.distance**2) / 2, rays.shares
    log_further, drift = log_mass, np.zeros(len(centre))
    if call and len(centre):
        rays = _with_payoff_rays(search, rays)
        steps = np.geomspace(0.5 / (1 + rays.distance), 2 + terms.sd.max(), _PAYOFF_POINTS)
        heights = np.array([search.log_payoff(rays, rays.distance + step)[0] for step in steps])
        centre = rays.distance + np.take_along_axis(steps, heights.argmax(axis=0)[None], axis=0)[0]
        log_mass, shares = search.log_payoff(rays, centre)
        log_further = search.log_payoff(rays, centre + PAYOFF_REACH)[0]
        drift = np.sum(shares * long * rays.velocity, axis=1)
    pull = centre / np.maximum(np.linalg.norm(shares @ root, axis=1), 1e-8 * terms.sd.max())
    basis, triangle = np.linalg.qr(root)
    normal = rays.direction @ linalg.solve_triangular(triangle, basis.T)
    return Routes(normal, rays.velocity, rays.distance, centre, drift, shares, pull, log_mass, log_further)


def _entering(search: _Search, rng: np.random.Generator) -> _Rays:
    """Return the rays that enter the event, from every kind of start."""
    root, long = search.root, search.long
    gradient, blind = search.shares @ root, np.vstack(list(_hedge_starts(search, rng)))
    common = _joined(search.improve(gradient)).take(np.arange(1))
    sides = [common.shares * side @ root for side in (long, ~long)]
    starts = [share * root[long] + (1 - share) * sides[0] + sides[1] for share in _BLENDS]
    found = [common, *search.improve(np.vstack([*starts, blind]))]
    if search.typical:  # Counting terms at their means can hide a narrow part of the event.
        narrow = _joined(_Search(search.terms, False).improve(np.vstack([gradient, blind])))
        seen = search.follow(narrow.direction)
        found.append(narrow.take((seen.lack > 0) | (seen.distance > narrow.distance + _HIDDEN)))
    if (rays := _joined(found)).lack.all():  # A small term may still win, long after the others have peaked.
        search.sight = MOST_DISTANT
        rays = _joined(search.improve(blind))
    return rays.take(rays.lack == 0)


def _hedge_starts(search: _Search, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield directions that need no gradient. A hedge has none at z = 0, and its event may be a narrow cone."""
    root = search.root
    axes = np.linalg.eigh((root.T * search.shares) @ root)[1][:, -_CURVED_AXES:].T
    # An eigenvector's own sign is arbitrary.
    axes *= np.sign(axes @ rng.standard_normal(len(root.T)))[:, None]
    yield np.vstack([axes, -axes])
    z = rng.standard_normal((_RANDOM_RAYS, len(root.T)))
    moves = z @ root.T
    for width in _RANDOM_SCALES:
        log_long, log_short, _ = search.sides(search.terms.mean + width * moves)
        # Draws that hit come first, in their own order, so that each part of the event gets its share of them.
        yield z[np.argsort(np.maximum(log_short - log_long, 0), kind="stable")[:_RANDOM_KEPT]]


def _with_payoff_rays(search: _Search, rays: _Rays) -> _Rays:
    """Add the rays that a call's payoff favours. It moves z by the loadings of the long terms that make it up."""
    moves = rays.shares * search.long @ search.root
    rest = np.maximum(rays.distance - np.sum(moves * rays.direction, axis=1), 0)
    more = search.follow(np.vstack([moves + rest[:, None] * rays.direction, search.root[search.long]]))
    return _joined([more.take(more.lack == 0), rays])


def _joined(parts: list[_Rays]) -> _Rays:
    return _Rays(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), math.ulp(0.0))
