"""Find the routes by which a sum of long terms reaches the threshold, which is 1 throughout.

Suppose that the terms are to have the shares w of the sum. The most likely way to get there is to move Y along Σw, for
a distance β in standard deviations. That ray is a route. Its end is a design point if the terms really have the shares
w there. So we search by following a route, reading off the shares at its end, and starting again from those.

One large term makes a route, and so do all terms large together, which we call the *common route*. The event often has
mass all the way between the two, so the search keeps the routes that it passes as well as those that it ends on.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from rarelib.numerics.factor import correlations
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_HUGE, LOG_TINY, STILL, exp

MAX_ROUTES = 1500  # one for each of 1,000 terms, and half as many again
PAYOFF_REACH = 2.0  # standard deviations past its peak, within which a call's route holds nearly all its mass
CALM_VARIANCE = 1.0  # a term with more variance than this across a route is seldom near its mean

_BLENDS = (0.1, 0.2, 0.35, 0.55)  # one term's share, in the starts between its own route and the common one
_KEPT_STEPS = (0, 1, 3, 7, 15)  # after which routes are kept; they move less and less
_MERGED = 0.5  # standard deviations; a route this near the common one has become that route
_STOPPED = 0.01  # standard deviations; a route that moved less in its last step has arrived
_FAR_ALONG = 4.0  # standard deviations past the threshold, beyond which a route has no mass to speak of
_TAME = 0.25  # of a term's precision; if the event takes less away, a normal fit covers that term
_FEW_TERMS = 50  # with no more terms than this, dropping routes would save no time
_OFFSETTING = 1e-4  # shares whose terms cancel this closely give no direction, so we change them a little
_CLEARLY_CLOSER = 1e-4  # a correlation must pass its limit by this much, so equal ones form no group
_FAINTEST = 40.0  # a route this far below the heaviest in log-mass is lost in the rounding of the sum
_COVERED = 2.0  # a route needs no stratum if another's log-weights rise by less than this at its end
_OVERSHOT = 0.5  # standard deviations; a call's draws centred further past a route give it unbounded weights
_FLATTER = 0.2  # of a route's own slope; if the slope falls lower at another's end, a density's weights spike
_MOST_STEPS = 60  # of the search for a route's distance, which is enough even for bisection
_TOLERANCE = 1e-7  # of that distance, which only steers the sampler


class Routes(NamedTuple):
    """Routes, a row or an entry for each."""

    normal: np.ndarray  # normal @ (Y − mean) is how far along the route Y is
    velocity: np.ndarray  # how far each Yᵢ moves for one standard deviation along the route
    distance: np.ndarray  # β
    centre: np.ndarray  # the distance at which the integrand peaks, which for a call is past the threshold
    drift: np.ndarray  # the rate at which a call's payoff grows, and otherwise 0
    shares: np.ndarray  # w
    pull: np.ndarray  # a move y across the route adds about pull · Σ w y² / 2 to the log of the integrand
    log_mass: np.ndarray  # the log of the integrand at its peak, and so roughly the route's log-probability
    log_further: np.ndarray  # the same at PAYOFF_REACH past the peak, for a call

    @classmethod
    def of(
        cls, shares: np.ndarray, velocity: np.ndarray, slope: np.ndarray, distance: np.ndarray, call: bool
    ) -> Self:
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

    def take(self, index: np.ndarray) -> Self:
        return type(self)(*(column[index] for column in self))


class _Ends(NamedTuple):
    """Where some routes reach the threshold."""

    shares: np.ndarray
    velocity: np.ndarray
    slope: np.ndarray
    distance: np.ndarray


def explore(mean: np.ndarray, cov: np.ndarray, call: bool, typical: bool) -> Routes:
    """Return many candidate routes, with the common one first.

    The search starts from all terms together, from each term alone, from groups of terms, and from blends of one term
    with all. The scatter across a route raises the sum too, so each term counts at its mean over that scatter. Unless
    `typical` is true, a volatile term counts nearer to its median, since its mean comes from rare draws.
    """
    d = len(mean)
    found = _iterate(mean, cov, typical, np.full(d, 1 / d))
    # From equal shares, a few tiny but volatile terms can take over, and hide the route that the rest have in common.
    by_size = _iterate(mean, cov, typical, special.softmax(mean)) if np.ptp(mean) else found
    common, centres = found[0], [found[0]]
    if _apart(common, by_size[0].shares, by_size[0].shares @ cov)[0] > _MERGED:
        found, centres = found + by_size, [common, by_size[0]]

    groups = _groups(mean, cov)
    start, velocity = np.vstack([np.eye(d), groups]), np.vstack([cov, groups @ cov])
    for iteration in range(_KEPT_STEPS[-1] + 1):
        ends, start = _follow(mean, cov, typical, start, velocity)
        velocity = start @ cov
        # A step costs d² for each route, so those that have stopped or joined the common one go no further.
        joined = _apart(common, start, velocity) < _MERGED
        done = joined | (_apart(ends, start, velocity) < _STOPPED)
        if iteration == 0:
            kept = distinct = ~(joined & _tame(mean, cov, ends, common))
        else:
            kept = done | (iteration in _KEPT_STEPS)
        found.append(_Ends(*(column[kept] for column in ends)))
        if done.all():
            break
        start, velocity = start[~done], velocity[~done]

    alone = np.eye(d)[distinct[:d]]
    blends = [share * alone + (1 - share) * centre.shares for centre in centres for share in _BLENDS]
    start = np.vstack(blends)
    for _ in range(2):
        ends, start = _follow(mean, cov, typical, start, start @ cov)
        found.append(ends)
    shares, velocity, slope, distance = (np.concatenate(column) for column in zip(*found, strict=True))
    return Routes.of(shares, velocity, slope, distance, call)


def _iterate(mean: np.ndarray, cov: np.ndarray, typical: bool, shares: np.ndarray) -> list[_Ends]:
    """Return the routes to which the search leads from one start, with the latest first."""
    start, found = shares[None], []
    for iteration in range(_KEPT_STEPS[-1] + 1):
        ends, start = _follow(mean, cov, typical, start, start @ cov)
        if iteration in _KEPT_STEPS:
            found.append(ends)
    return found[::-1]


def _groups(mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return the shares of some groups that may grow together: a term, and those most closely tied to it.

    A group's route can be the shortest although each of its terms, started alone, stays alone.
    """
    sd, links = np.sqrt(np.diag(cov)), correlations(cov)
    closest, usual = links.max(axis=1), links.sum(axis=1) / max(len(mean) - 1, 1)
    members = links > np.maximum((closest + usual) / 2, 0)[:, None] + _CLEARLY_CLOSER
    groups, covered = [], ~members.any(axis=1)
    for k in np.argsort(-np.round(mean + sd, 6), kind="stable"):
        if not covered[k]:
            members[k, k] = True
            covered |= members[k]
            groups.append(special.softmax(np.where(members[k], mean, -math.inf)))
    return np.reshape(groups, (-1, len(mean)))


def _tame(mean: np.ndarray, cov: np.ndarray, ends: _Ends, common: _Ends) -> np.ndarray:
    """Return which routes are longer than the common one, and so like it that its normal fit covers them."""
    if len(mean) <= _FEW_TERMS:
        return np.zeros(len(ends.distance), dtype=bool)
    shares = special.softmax(mean + (ends.distance[:, None] + _FAR_ALONG) * ends.velocity, axis=1)
    pull = max(common.distance[0], 1.0) / common.slope[0]
    calm = pull * np.max(shares * np.diag(cov), axis=1) < _TAME
    return calm & (ends.distance >= common.distance)


def _apart(ends: _Ends, shares: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return how far the ends of some routes are from the lines of other shares, in standard deviations."""
    variance = np.einsum("ij,ij->i", shares, velocity)
    along = np.einsum("ij,ij->i", shares, np.broadcast_to(ends.velocity, shares.shape))
    cosine = along / np.sqrt(np.maximum(variance, 1e-300))
    return np.maximum(ends.distance, 1.0) * np.sqrt(np.maximum(2 - 2 * cosine, 0.0))


def _follow(
    mean: np.ndarray, cov: np.ndarray, typical: bool, shares: np.ndarray, velocity: np.ndarray
) -> tuple[_Ends, np.ndarray]:
    """Return the ends of the routes for rows of shares w, and the shares there. `velocity` is Σw, and is reused."""
    sd = np.sqrt(np.diag(cov))
    for k in np.flatnonzero(np.einsum("ij,ij->i", shares, velocity) < (_OFFSETTING * shares @ sd) ** 2):
        shares[k, np.argmax(shares[k] * sd)] *= 2
        velocity[k] = shares[k] @ cov
    slope = np.sqrt(np.einsum("ij,ij->i", shares, velocity))
    velocity /= slope[:, None]
    distance, arrived = _arrive(mean, np.diag(cov), math.inf if typical else CALM_VARIANCE, velocity)
    return _Ends(shares, velocity, slope, distance), arrived


@compiled
def _arrive(
    mean: np.ndarray, variance: np.ndarray, most_spread: float, velocity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distance at which each route reaches the threshold, and the terms' shares there."""
    d = mean.size
    distance, shares, rate = np.empty(len(velocity)), np.empty(velocity.shape), np.empty(d)
    for k in range(velocity.shape[0]):
        v, size = velocity[k], shares[k]
        low, high = 0.0, math.inf
        for j in range(d):
            if v[j] > STILL:
                high = min(high, max(-mean[j] / v[j], 0.0))
        r, total = high, 1.0
        for _ in range(_MOST_STEPS):
            for j in range(d):
                # A term's mean counts only up to the threshold: beyond it, the term is on its own route.
                median, spread = mean[j] + v[j] * r, min(max(variance[j] - v[j] * v[j], 0.0), most_spread)
                within = min(-median / spread, 1.0) if median < 0.0 else 1.0
                x = median + 0.5 * spread if within == 1.0 else 0.5 * median * within
                size[j] = exp(min(max(x, LOG_TINY), LOG_HUGE))
                rate[j] = size[j] * within * v[j]
            total = rise = 0.0
            for j in range(d):
                total, rise = total + size[j], rise + rate[j]
            h = math.log(total)
            low, high = (low, r) if h > 0.0 else (r, high)
            target = r - h * total / rise if rise > 0.0 else -1.0
            if abs(target - r) < _TOLERANCE or high - low < _TOLERANCE:
                break
            if not low < target < high:  # Newton's step has left the bracket.
                target = 0.0 if low == 0.0 < r and target <= 0.0 else 0.5 * (low + high)
            r = target
        distance[k] = r
        for j in range(d):
            size[j] /= total
    return distance, shares


def select(routes: Routes, quantity: str, neglect: float, most: int) -> tuple[Routes, float]:
    """Return the routes that need strata, with the heaviest first, and the relative mass of those left uncovered.

    A route is dropped if a chosen one covers it, or if its mass is below `neglect` times the heaviest. To cover a route
    means to have bounded weights there. The draws may still seldom come there, and the probes allow for that.
    """
    call, heaviest = quantity == "call", routes.log_mass.max()
    log_mass = routes.log_mass - heaviest
    # A call's payoff keeps growing past the peak, so its routes must be covered further out as well.
    radii = np.array([routes.centre, routes.centre + PAYOFF_REACH][: 1 + call])
    heights = np.array([routes.log_mass, routes.log_further][: 1 + call]) - heaviest
    order = np.argsort(-np.round(log_mass, 3), kind="stable")  # Rounding makes ties fall alike on every CPU.
    order = order[log_mass[order] > -_FAINTEST]
    chosen: list[int] = []
    while order.size and len(chosen) < most and np.exp(log_mass[order]).sum() > neglect:
        best, order = order[0], order[1:]
        chosen.append(best)
        # Work out how much the chosen route's log-weights rise at the peak of each other route.
        along = radii[:, order] * np.maximum(routes.velocity[order] @ routes.normal[best], 0)
        short = np.maximum(routes.drift[best] - along, 0)  # how far short of a call's draws that peak lies
        rise = heights[:, order] + (radii[:, order] ** 2 - along**2 + short**2) / 2 - log_mass[best]
        uncovered = (rise.max(axis=0) > _COVERED) | (short[0] > _OVERSHOT)
        if quantity == "pdf":  # A density's weights are divided by the slope of S, so that must not vanish.
            slopes = routes.shares @ routes.velocity[best]
            uncovered |= np.abs(slopes[order]) < _FLATTER * slopes[best]
        order = order[uncovered]
    neglected = np.exp(log_mass[order]).sum() / np.exp(log_mass[chosen]).sum()
    return routes.take(np.array(chosen)), float(neglected)
