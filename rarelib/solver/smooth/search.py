"""Look for every part of a domain, in several ways that fail differently.

Local searches follow g from near the origin. But if g is the maximum of several failure modes, it shows only one of
them at each point. So we also run gradient ascent on g from thousands of random points, and from points at which a
descent has pushed the visible mode down. We also sample with larger variances, and look only at the sign of g.
A point that any of these finds in the domain is a *hit*, and hits start further local searches.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from rarelib.gaussian.domain import FARTHEST, NUDGE, Domain, nearest_point, tangents
from rarelib.gaussian.program import least_distance
from rarelib.numerics.search import bisect

MAX_DESIGN_POINTS = 256  # in a mixture, since each one slows every draw
_MOST_FOUND = MAX_DESIGN_POINTS + 8  # the spare design points show what the mixture would miss
_PATIENCE = 24  # local searches in a row that find nothing new, before we give up
_SAME = 0.3  # standard deviations; normal laws about two points this close are much the same
_WIDE_DRAWS = {1: 8192, 1.5: 8192, 2: 8192, 3: 2048, 4: 512, 8: 512, 16: 256}  # at each standard deviation
_MOST_HITS = 1024  # at each standard deviation; more would only repeat the commonest mode
_KEPT_HITS = 4  # for each design point, to test later whether its part is well sampled
_OUTWARDS = 1.25  # a hit that is moved this far out leaves a small bounded part, and seldom enters another
_ASCENTS = 4096  # enough to start a few times where a mode shows in one draw of 1,000
_ASCENT_VALUES = 2**17  # of g in one step of all the ascents, which limits their number in many dimensions
_ASCENT_STEPS = 24  # a minimum inside g needs one step for each of its faces
_STRIDES = np.array([0.25, 0.5, 1.05, 1.5, 2, 4])  # multiples of Newton's step, since g may curve either way
_DESCENTS = 8  # starting points, and descents from each; a descent uncovers at most one mode
_LENGTHS = np.geomspace(0.25, FARTHEST, 13)  # of a descent; modes in units 1,000 times apart need the longest
_BLOCK = 2**20  # coordinates that are handed to g at a time, to bound the memory


def find_design_points(domain: Domain, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the design points that a search finds, nearest first, and other points of the domain.

    The other points are the hits that no design point explains, and a few of the hits that each one does explain.
    """
    origin = np.zeros(domain.dim)
    found = [origin] if domain.contains(origin[None])[0] else []

    def add(point: np.ndarray | None) -> bool:
        if point is None or (found and np.linalg.norm(found - point, axis=1).min() < _SAME):
            return False
        found.append(point)
        return True

    def search_from(start: np.ndarray) -> bool:
        point = nearest_point(domain, start)
        return add(_nearest_corner(domain, start) if point is None else point)

    starts = rng.standard_normal((8, domain.dim)) * np.array([[1.0], [1.0], [3.0], [3.0]] * 2)
    for start in (origin, *starts, *-starts):
        search_from(start)
    ascended = _ascent_hits(domain, rng)
    while True:
        known, failures = len(found), 0
        stretch = max(min((np.linalg.norm(point) for point in found), default=0.0) / 8, 1.0)
        hits = np.vstack([ascended, _wide_hits(domain, float(stretch), rng)])
        edges, kept = _last_inside(domain, hits, origin), []
        for point in found:
            explained = _explains(domain, point, edges)
            kept.append(edges[explained][:_KEPT_HITS])
            hits, edges = hits[~explained], edges[~explained]
        untried, directions = np.arange(len(edges)), _directions(edges)
        likeness = np.max(directions @ _directions(np.reshape(found, (-1, domain.dim))).T, axis=1, initial=-1)
        unbounded = domain.contains(_OUTWARDS * hits)
        while len(untried) and failures < _PATIENCE and len(found) < _MOST_FOUND:
            # Bounded and unbounded parts take turns, so that the many hits in one part cannot use up our patience.
            # Within a turn, we take the direction that is least like any tried so far.
            i = untried[np.lexsort((likeness[untried].round(6), unbounded[untried] != failures % 2))[0]]
            count = len(found)
            if not (search_from(edges[i]) and unbounded[i]):
                add(_nearest_corner(domain, origin, anchor=hits[i]))
            failures = 0 if len(found) > count else failures + 1
            likeness = np.maximum(likeness, directions @ directions[i])
            untried = untried[likeness[untried] < 1 - 1e-9]
            for point in found[count:]:
                untried = untried[~_explains(domain, point, edges[untried])]
        if len(found) == known or len(found) >= _MOST_FOUND:
            found.sort(key=lambda point: round(float(np.linalg.norm(point)), 3))
            return np.reshape(found, (-1, domain.dim)), np.vstack([edges, *kept])


def _directions(z: np.ndarray) -> np.ndarray:
    return z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300)


def _explains(domain: Domain, point: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return which rows lie behind a design point's tangent plane, with no gap in the domain half-way to it."""
    behind = z @ point >= point @ point - 0.1 * np.linalg.norm(point)
    halfway = (z[behind] + point) / 2
    # A step inwards allows for a boundary that curves round the origin, but it would pass through a thin part.
    behind[behind] = domain.contains(halfway) | domain.contains(halfway + 0.1 * _directions(point[None]))
    return behind


def _wide_hits(domain: Domain, stretch: float, rng: np.random.Generator) -> np.ndarray:
    """Return some hits of plain and of widened normal draws."""
    draws = (stretch * sd * rng.standard_normal((size, domain.dim)) for sd, size in _WIDE_DRAWS.items())
    return np.vstack([z[domain.contains(z)][:_MOST_HITS] for z in draws])


def _ascent_hits(domain: Domain, rng: np.random.Generator) -> np.ndarray:
    """Return the hits of gradient ascent, which starts from normal draws and from the ends of descents."""
    shape = min(_ASCENTS, _ASCENT_VALUES // (domain.dim + 1)), domain.dim
    searches = [partial(_ascend, domain, sd * rng.standard_normal(shape)) for sd in (1, 2)]
    hits = [np.empty((0, domain.dim))]
    for search in (*searches, partial(_uncover, domain, rng)):
        # The function g has worked on plain draws, but it may refuse points that are far out.
        with np.errstate(all="ignore"), suppress(Exception):
            hits.append((z := search())[domain.contains(z)])
    return np.vstack(hits)


def _uncover(domain: Domain, rng: np.random.Generator) -> np.ndarray:
    """Return the points that are reached by descending g, and then ascending whichever mode shows there.

    An ascent follows the gradient alone, which leaves the other modes pushed down. Afterwards each descent is undone
    if that keeps the point inside the domain.
    """
    z, descents, hits = rng.standard_normal((_DESCENTS, domain.dim)), [], []
    for _ in range(_DESCENTS):
        directions = _directions(_gradients(domain, z)[1])
        values = np.nan_to_num(_margins(domain, z - _LENGTHS[:, None, None] * directions).T, nan=np.inf)
        # Take the first length that gets nearly as low as any. Beyond it, another mode has taken over.
        lowest = values.min(axis=1, keepdims=True)
        length = _LENGTHS[np.argmax(values <= lowest + 1e-6 * np.abs(lowest), axis=1)]
        descents.append(-length[:, None] * directions)
        z = z + descents[-1]
        top = _ascend(domain, z.copy())
        for descent in descents:
            undone = domain.contains(top - descent)
            top[undone] -= descent[undone]
        hits.append(top)
    return np.vstack(hits)


def _ascend(domain: Domain, z: np.ndarray) -> np.ndarray:
    """Move each row up the gradient until it is inside the domain, or can get no higher."""
    active = np.arange(len(z))
    for _ in range(_ASCENT_STEPS):
        values, gradients = _gradients(domain, z[active])
        distances = np.minimum(-values / np.linalg.norm(gradients, axis=1), FARTHEST)
        steps = np.nan_to_num(distances)[:, None] * _directions(gradients)
        trials = np.nan_to_num(_margins(domain, z[active] + _STRIDES[:, None, None] * steps).T, nan=-np.inf)
        best = np.minimum(trials, 0.0).argmax(axis=1)  # the shortest stride that arrives, or else the highest
        reached = trials[np.arange(len(best)), best]
        rose = (values < 0) & (reached >= values)
        z[active[rose]] += _STRIDES[best[rose], None] * steps[rose]
        if not (active := active[rose & (reached < 0) & steps.any(axis=1)]).size:
            break
    return z


def _gradients(domain: Domain, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least component of g at each row, and its gradient. A gradient that is not finite becomes 0."""
    nudges = NUDGE * np.eye(domain.dim + 1, domain.dim, -1)
    blocks = np.array_split(z, 1 + len(z) * nudges.size // _BLOCK)
    values = np.concatenate([_margins(domain, block[:, None] + nudges) for block in blocks])
    gradients = (values[:, 1:] - values[:, :1]) / NUDGE
    gradients[~np.isfinite(np.linalg.norm(gradients, axis=1))] = 0.0
    return values[:, 0], gradients


def _margins(domain: Domain, z: np.ndarray) -> np.ndarray:
    """Return the least component of g for a table of points, whose coordinates are along the last axis."""
    return domain.margin(z.reshape(-1, domain.dim)).reshape(z.shape[:-1])


def _nearest_corner(domain: Domain, z: np.ndarray, anchor: np.ndarray | None = None) -> np.ndarray | None:
    """Search as `nearest_point` does, but keep every tangent plane. These are Kelley's (1960) cutting planes.

    A minimum inside g shows one face at a time, and only this search finds the corner where many of them meet.
    Given an `anchor` in the domain, each plane is taken where the line from the anchor leaves the domain. At such
    a point no other failure mode can hide the one that the anchor lies in.
    """
    normals, offsets = np.empty((0, domain.dim)), np.empty(0)
    with np.errstate(all="ignore"):
        for cuts in range(100 if anchor is None else 40):
            point = z if anchor is None else _last_inside(domain, anchor[None], z[None])[0]
            if (planes := tangents(domain, point)) is None:
                return None
            if cuts and planes[1].min() > -1e-4 and np.linalg.norm(point - z) < 0.05:
                return point
            normals = np.vstack([normals, planes[0]])
            offsets = np.append(offsets, planes[0] @ point - planes[1])
            multipliers = least_distance(normals, offsets)
            if multipliers is None or np.linalg.norm(z := multipliers @ normals) > FARTHEST:
                return None
    return None


def _last_inside(domain: Domain, inside: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Move each row of `inside` towards its target, as far as it stays in the domain."""
    return bisect(lambda z: domain.contains(z)[:, None], inside, target, halvings=10)[0]
