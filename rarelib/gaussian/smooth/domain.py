"""The domain g(z) ≥ 0 of a user's function, and the search for its most likely points: program (9)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from rarelib.gaussian.program import least_distance

MAX_MODES = 256
SPARE_MODES = 8  # found beyond the limit, to see what a mixture of the others would miss
_PATIENCE = 24  # starts in a row that lead to nothing new, before the search ends
_FARTHEST = 1e3  # standard deviations
_SPREADS = np.repeat([1.5, 2.0, 4.0, 8.0, 16.0], [256, 512, 512, 512, 256])  # of the scouts


@dataclass(frozen=True)
class Domain:
    """The points z of a `dim`-dimensional space at which every component of g is at least 0."""

    g: Callable[[np.ndarray], ArrayLike]
    dim: int

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return g on the rows of z, as an (n, k) array. The search goes far out, where g may be NaN."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.g(z.copy()))
        if values.dtype.kind not in "fiu":
            hint = "; write the condition a >= b as a - b" if values.dtype == bool else ""
            raise ValueError(f"g must return real numbers; got {values.dtype}{hint}")
        if values.ndim not in (1, 2) or len(values) != len(z) or not values.size:
            raise ValueError(
                f"g must map an array of shape (n, {self.dim}), a point in each row, to shape (n,) or (n, k); "
                f"for n = {len(z)} it returned shape {values.shape}"
            )
        return values.reshape(len(z), -1).astype(float, copy=False)

    def contains(self, z: np.ndarray, *, strict: bool = False) -> np.ndarray:
        """Return which rows are in the domain. A NaN counts as outside, or if `strict` is an error."""
        if not len(z):
            return np.zeros(0, dtype=bool)
        values = self.values(z)
        if strict and np.isnan(values).any():
            point = np.array2string(z[np.isnan(values).any(axis=1).argmax()], precision=3, threshold=8)
            raise ValueError(f"g returned NaN at z = {point}; return a negative number outside the domain")
        return np.all(values >= 0, axis=1)


@lru_cache(maxsize=1)
def _nudges(dim: int) -> np.ndarray:
    return np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)]) * 1e-5


def _tangents(domain: Domain, z: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Return the tangent planes' unit normals and how far inside each z lies, or None if g gives no lead.

    Also returned: which components of g have a plane, and the lengths of their gradients.
    """
    values = domain.values(z + _nudges(domain.dim))
    gradients = (values[1 : domain.dim + 1] - values[domain.dim + 1 :]).T / 2e-5
    norms = np.linalg.norm(gradients, axis=1)
    used = np.isfinite(norms * values[0]) & (norms > 0)
    if not used.any() or not np.all(values[0, ~used] >= 0):
        return None
    return gradients[used] / norms[used, None], values[0, used] / norms[used], used, norms[used]


def nearest_corner(domain: Domain, z: np.ndarray) -> np.ndarray | None:
    """Search as `nearest_point` does, but keep every tangent plane: Kelley's (1960) cutting planes.

    A minimum inside g shows one face at a time, and only this finds the corner where many of them meet.
    """
    normals, levels = np.empty((0, domain.dim)), np.empty(0)
    with np.errstate(all="ignore"):
        for cuts in range(100):
            if (planes := _tangents(domain, z)) is None:
                return None
            if cuts and planes[1].min() > -1e-4:
                return z
            normals, levels = np.vstack([normals, planes[0]]), np.append(levels, planes[0] @ z - planes[1])
            multipliers = least_distance(normals, levels)
            if multipliers is None or np.linalg.norm(z := multipliers @ normals) > _FARTHEST:
                return None
    return None


def nearest_point(domain: Domain, z: np.ndarray, depth: float = 0.0) -> np.ndarray | None:
    """Return a point of the domain that is locally nearest to the origin, or None if the search from z fails.

    Each step solves program (4) for the tangent planes of g, and is shortened until a merit function falls:
    the method of Hasofer, Lind, Rackwitz and Fiessler, as safeguarded by Zhang and Der Kiureghian (1995). It
    is blind to the scale of g, and unlike SLSQP it keeps no dense Hessian. With a `depth`, the point is that far
    inside each boundary.
    """
    lengths = 0.5 ** np.arange(14)
    with np.errstate(all="ignore"):
        for _ in range(100):
            if (planes := _tangents(domain, z)) is None:
                return None
            normals, slack, used, norms = planes
            slack = slack - depth
            multipliers = least_distance(normals, normals @ z - slack)
            if multipliers is None:  # the tangent planes have no point in common: head for the worst one
                multipliers = np.where(slack == slack.min(), np.linalg.norm(z) + abs(slack.min()), 0.0)
                step = -slack.min() * normals[slack.argmin()]
            else:
                step = multipliers @ normals - z
            size = np.linalg.norm(step)
            if size < 1e-5:
                return z + step
            step *= min(1.0, (5 + np.linalg.norm(z)) / size)
            trials = z + np.outer(np.append(0.0, lengths), step)
            shortfall = np.maximum(depth - domain.values(trials)[:, used] / norms, 0.0)
            penalty = 2 * np.minimum(np.maximum(multipliers, np.linalg.norm(z) + 1), 1e6)
            merit = np.nan_to_num(np.sum(trials**2, axis=1) / 2 + shortfall @ penalty, nan=np.inf)
            if not (best := merit.argmin()) or np.linalg.norm(z := trials[best]) > _FARTHEST:
                break
    return z if slack.min() > -1e-3 and np.linalg.norm(z) <= _FARTHEST else None


def find_modes(domain: Domain, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the locally most likely points that a search finds, nearest first, and other points of the domain.

    Those others are the scouts' hits that no most likely point accounts for.

    The search starts from the origin and from random points. But g can hide one part of a union behind the
    values of another, so scouts from wide normal laws also look for the domain itself, by the sign of g alone.
    """
    origin = np.zeros(domain.dim)
    modes = [origin] if domain.contains(origin[None])[0] else []

    def explore(start: np.ndarray) -> bool:
        mode = nearest_point(domain, start)
        mode = nearest_corner(domain, start) if mode is None else mode
        if mode is None or (modes and np.linalg.norm(modes - mode, axis=1).min() < 0.3):
            return False
        modes.append(mode)
        return True

    starts = rng.standard_normal((8, domain.dim)) * np.array([[1.0], [1.0], [3.0], [3.0]] * 2)
    for start in (origin, *starts, *-starts):
        explore(start)
    while True:
        known, idle = len(modes), 0
        stretch = max(min((np.linalg.norm(mode) for mode in modes), default=0.0) / 8, 1.0)
        scouts = rng.standard_normal((len(_SPREADS), domain.dim)) * (stretch * _SPREADS[:, None])
        strays = _pull_in(domain, scouts[domain.contains(scouts)])
        for mode in modes:
            strays = strays[~_explains(domain, strays, mode)]
        left = strays
        tried = np.reshape(modes, (-1, domain.dim))
        likeness = np.max(_directions(left) @ _directions(tried).T, axis=1, initial=-1.0)
        while len(left) and idle < _PATIENCE and len(modes) < MAX_MODES + SPARE_MODES:
            start = left[np.round(likeness, 6).argmin()]  # the direction least like any tried so far
            found = explore(start)
            idle = 0 if found else idle + 1
            likeness = np.maximum(likeness, _directions(left) @ _directions(start[None])[0])
            keep = likeness < 1 - 1e-9
            if found:
                keep &= ~_explains(domain, left, modes[-1])
            left, likeness = left[keep], likeness[keep]
        if len(modes) in (known, MAX_MODES + SPARE_MODES):
            found_modes = np.reshape(modes, (-1, domain.dim))
            return found_modes[
                np.argsort(np.linalg.norm(found_modes, axis=1).round(3), kind="stable")
            ], strays


def _directions(z: np.ndarray) -> np.ndarray:
    return z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300)


def _pull_in(domain: Domain, z: np.ndarray) -> np.ndarray:
    """Move points of the domain along their rays towards the origin, by bisection, and keep them inside."""
    share = np.ones((len(z), 1))
    for step in 0.5 ** np.arange(1, 10):
        share[domain.contains(z * (share - step))] -= step
    return z * share


def _explains(domain: Domain, z: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """Return which points lie behind a mode's tangent plane, with no gap in the domain half-way to it."""
    behind = z @ mode >= mode @ mode - 0.1 * np.linalg.norm(mode)
    behind[behind] = domain.contains((z[behind] + mode) / 2 + 0.1 * _directions(mode[None]))
    return behind
