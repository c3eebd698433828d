"""Look for every part of a domain, in ways that fail differently.

Local searches follow g from near the origin. But the maximum of a union shows only one mode's values at a time. So
thousands of normal draws each climb the mode that shows where they are, walkers push that mode down until another
shows, and scouts from wider laws look for the domain by the sign of g alone. Their hits start further searches.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from rarelib.gaussian.domain import FARTHEST, Domain, nearest_point, tangents
from rarelib.gaussian.program import least_distance

MAX_MODES = 256
SPARE_MODES = 8  # found beyond the limit, to see what a mixture of the others would miss
_PATIENCE = 24  # starts in a row that lead to nothing new, before the search ends
_SAME = 0.3  # standard deviations; normal laws about two points this close are much the same
# How many of each spread.
_SCOUTS = {1.0: 8192, 1.5: 8192, 2.0: 8192, 3.0: 2048, 4.0: 512, 8.0: 512, 16.0: 256}
_MOST_HITS = 1024  # of each spread; more would only repeat the commonest mode
# Draws of each spread that climb g, and the most values of g in one step of theirs.
_CLIMBERS, _CLIMBING = 4096, 2**17
_SAMPLES = 4  # hits kept for each most likely point, to test later whether its part is well sampled
_OUTWARDS = 1.25  # a hit moved this far out leaves a small bounded part, and seldom enters another
_WALKERS, _DESCENTS = 8, 8  # each descent uncovers at most one mode
_LENGTHS = np.geomspace(0.25, FARTHEST, 13)  # of a descent; modes in units 1,000 times apart need the longest
# Of Newton's step in a climb, since g may curve either way.
_STRIDES = np.array([0.25, 0.5, 1.05, 1.5, 2.0, 4.0])
_BLOCK = 2**20  # coordinates handed to g at a time
_CLIMBS = 24  # steps; a minimum inside g needs one for each of its faces


def find_modes(domain: Domain, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the locally most likely points that a search finds, nearest first, and other points of the domain.

    Those others are the hits that no most likely point accounts for, and a few of those that each does.
    """
    origin = np.zeros(domain.dim)
    modes = [origin] if domain.contains(origin[None])[0] else []

    def is_new(mode: np.ndarray | None) -> bool:
        if mode is None or (modes and np.linalg.norm(modes - mode, axis=1).min() < _SAME):
            return False
        modes.append(mode)
        return True

    def explore(start: np.ndarray) -> bool:
        mode = nearest_point(domain, start)
        return is_new(nearest_corner(domain, start) if mode is None else mode)

    starts = rng.standard_normal((8, domain.dim)) * np.array([[1.0], [1.0], [3.0], [3.0]] * 2)
    for start in (origin, *starts, *-starts):
        explore(start)
    climbers = _climbers(domain, rng)
    while True:
        known, idle = len(modes), 0
        stretch = max(min((np.linalg.norm(mode) for mode in modes), default=0.0) / 8, 1.0)
        hits = np.vstack([climbers, _scout(domain, float(stretch), rng)])
        strays, samples = last_inside(domain, hits, origin), []
        for mode in modes:
            kept = ~_explains(domain, strays, mode)
            samples.append(strays[~kept][:_SAMPLES])
            hits, strays = hits[kept], strays[kept]
        left, tried = np.arange(len(strays)), np.reshape(modes, (-1, domain.dim))
        directions = _directions(strays)
        likeness = np.max(directions @ _directions(tried).T, axis=1, initial=-1.0)
        # Parts that end further out come first, since wide laws serve the others even without a mode.
        is_open = domain.contains(_OUTWARDS * hits)
        while len(left) and idle < _PATIENCE and len(modes) < MAX_MODES + SPARE_MODES:
            # Among those, the direction least like any tried so far.
            i = left[np.lexsort((np.round(likeness[left], 6), is_open[left]))[0]]
            count, found = len(modes), explore(strays[i])
            if not (found and is_open[i]):
                found |= is_new(nearest_corner(domain, origin, anchor=hits[i]))
            idle = 0 if found else idle + 1
            likeness = np.maximum(likeness, directions @ directions[i])
            left = left[likeness[left] < 1 - 1e-9]
            for mode in modes[count:]:
                left = left[~_explains(domain, strays[left], mode)]
        if len(modes) == known or len(modes) >= MAX_MODES + SPARE_MODES:
            points = np.reshape(modes, (-1, domain.dim))
            order = np.argsort(np.linalg.norm(points, axis=1).round(3), kind="stable")
            return points[order], np.vstack([strays, *samples])


def _directions(z: np.ndarray) -> np.ndarray:
    return z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300)


def _explains(domain: Domain, z: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """Return which points lie behind a mode's tangent plane, with no gap in the domain half-way to it."""
    behind = z @ mode >= mode @ mode - 0.1 * np.linalg.norm(mode)
    behind[behind] = domain.contains((z[behind] + mode) / 2 + 0.1 * _directions(mode[None]))
    return behind


def _scout(domain: Domain, stretch: float, rng: np.random.Generator) -> np.ndarray:
    """Return some hits of plain and of widened normal draws."""
    hits = []
    for spread, size in _SCOUTS.items():
        z = rng.standard_normal((size, domain.dim)) * (stretch * spread)
        hits.append(z[domain.contains(z)][:_MOST_HITS])
    return np.vstack(hits)


def _climbers(domain: Domain, rng: np.random.Generator) -> np.ndarray:
    """Return points of the domain, reached by climbing g from draws and from where walkers uncover a mode."""
    shape = min(_CLIMBERS, _CLIMBING // (domain.dim + 1)), domain.dim
    searches = [partial(_climb, domain, spread * rng.standard_normal(shape)) for spread in (1, 2)]
    hits = [np.empty((0, domain.dim))]
    for search in (*searches, partial(_uncover, domain, rng)):
        # g has worked on plain draws, but may refuse points far out.
        with np.errstate(all="ignore"), suppress(Exception):
            hits.append((z := search())[domain.contains(z)])
    return np.vstack(hits)


def _uncover(domain: Domain, rng: np.random.Generator) -> np.ndarray:
    """Return the points reached by walking down g and then climbing whichever mode shows there.

    A climb follows the gradient alone, which leaves the other modes pushed down. Afterwards each descent is undone
    if that keeps the point inside.
    """
    z, descents, hits = rng.standard_normal((_WALKERS, domain.dim)), [], []
    for _ in range(_DESCENTS):
        directions = _directions(_gradients(domain, z)[1])
        values = np.nan_to_num(_along(domain, z, -directions, _LENGTHS), nan=np.inf)
        # The first length that gets nearly as low as any. Beyond it, another mode has taken over.
        lowest = values.min(axis=1, keepdims=True)
        length = _LENGTHS[np.argmax(values <= lowest + 1e-6 * np.abs(lowest), axis=1)]
        descents.append(-length[:, None] * directions)
        z = z + descents[-1]
        top = _climb(domain, z.copy())
        for descent in descents:
            undone = domain.contains(top - descent)
            top[undone] -= descent[undone]
        hits.append(top)
    return np.vstack(hits)


def _climb(domain: Domain, z: np.ndarray) -> np.ndarray:
    """Move each row up the gradient until it is inside the domain, or can get no higher."""
    active = np.arange(len(z))
    for _ in range(_CLIMBS):
        values, gradients = _gradients(domain, z[active])
        distances = np.minimum(-values / np.linalg.norm(gradients, axis=1), FARTHEST)
        steps = np.nan_to_num(distances)[:, None] * _directions(gradients)
        trials = np.nan_to_num(_along(domain, z[active], steps, _STRIDES), nan=-np.inf)
        best = np.minimum(trials, 0.0).argmax(axis=1)  # the shortest stride that arrives, or else the highest
        reached = trials[np.arange(len(best)), best]
        rose = (values < 0) & (reached >= values)
        z[active[rose]] += _STRIDES[best[rose], None] * steps[rose]
        if not (active := active[rose & (reached < 0) & steps.any(axis=1)]).size:
            break
    return z


def _gradients(domain: Domain, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least component of g at each row, and its gradient, which is 0 where g gives no lead."""
    nudges = 1e-5 * np.eye(domain.dim + 1, domain.dim, -1)
    parts = np.array_split(z, 1 + len(z) * nudges.size // _BLOCK)
    values = np.concatenate(
        [domain.margin((part[:, None] + nudges).reshape(-1, domain.dim)) for part in parts]
    )
    values = values.reshape(len(z), -1)
    gradients = (values[:, 1:] - values[:, :1]) / 1e-5
    gradients[~np.isfinite(np.linalg.norm(gradients, axis=1))] = 0.0
    return values[:, 0], gradients


def _along(domain: Domain, z: np.ndarray, steps: np.ndarray, multiples: np.ndarray) -> np.ndarray:
    """Return the least component of g at multiples of each row's step."""
    points = z[:, None] + multiples[:, None] * steps[:, None]
    return domain.margin(points.reshape(-1, domain.dim)).reshape(len(z), -1)


def nearest_corner(domain: Domain, z: np.ndarray, anchor: np.ndarray | None = None) -> np.ndarray | None:
    """Search as `nearest_point` does, but keep every tangent plane: Kelley's (1960) cutting planes.

    A minimum inside g shows one face at a time, and only this finds the corner where many of them meet. Given an
    `anchor` in the domain, each plane is taken where the way from there leaves the domain. No other mode of a
    union can hide the anchor's own at such a point.
    """
    normals, levels = np.empty((0, domain.dim)), np.empty(0)
    with np.errstate(all="ignore"):
        for cuts in range(100 if anchor is None else 40):
            point = z if anchor is None else last_inside(domain, anchor[None], z[None])[0]
            if (planes := tangents(domain, point)) is None:
                return None
            if cuts and planes[1].min() > -1e-4 and np.linalg.norm(point - z) < 0.05:
                return point
            normals, levels = (
                np.vstack([normals, planes[0]]),
                np.append(levels, planes[0] @ point - planes[1]),
            )
            multipliers = least_distance(normals, levels)
            if multipliers is None or np.linalg.norm(z := multipliers @ normals) > FARTHEST:
                return None
    return None


def last_inside(domain: Domain, inside: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Move each row of `inside` towards its target by bisection, as far as it stays in the domain."""
    share = np.zeros((len(inside), 1))
    for step in 0.5 ** np.arange(1, 11):
        share[domain.contains(inside + (share + step) * (target - inside))] += step
    return inside + share * (target - inside)
