"""Integrate exactly along lines y + vr. Here v is a route's velocity, r is standard normal, and no term is short.

Each column of y is the start of one line. It holds the logarithms of the terms, in units in which the threshold is 1.
The sum S(r) = Σ exp(y + vr) has a convex logarithm. So S ≤ 1 holds on one interval, which may be empty or unbounded.
"""

import math

import numpy as np

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_HUGE, LOG_SQRT_2PI, STILL, exp, log, log_sum_exp
from rarelib.numerics.truncated import draw_below, draw_between
from rarelib.solver.sums.lines.partition import RouteShare

_TILE = 64  # lines that are searched together, so that they stay in the fastest cache
_UNCLIPPED = 200.0  # if ln S is within this of 0, no term that matters has been cut off at LOG_HUGE
_MOST_STEPS = 100  # Newton's method needs a handful, except on a line that grazes the event
_LAST_CORRECTION = 1e-3  # a step whose second-order correction is smaller may be the last
_LAST_REMAINDER = 1e-10  # it is the last if that correction times the terms' spread is also below this
_LENGTH_FACTOR = 1.5  # times the route's distance, since other lines cross further out, plus the margin
_LENGTH_MARGIN = 40.0  # standard deviations, beyond which no mass is left


@compiled
def crossing(y: np.ndarray, v: np.ndarray, start: float, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Return for each line the r at which ln S rises through 0, and the slope of ln S there.

    The search begins at `start`. A line with no such r above −limit gets −∞, and one that is still below
    the threshold at `limit` gets `limit`. Both get an infinite slope. By convexity, Newton's steps approach
    the root from the right without passing it. A line that grazes the event too closely to settle also keeps an
    infinite slope, and so adds nothing to a density.
    """
    root, slope = np.empty(y.shape[1]), np.empty(y.shape[1])
    slowest = fastest = v[0]
    for j in range(v.size):
        slowest, fastest = min(slowest, v[j]), max(fastest, v[j])
    ceiling, total, first, second = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    for offset in range(0, root.size, _TILE):
        r, tile_slope = root[offset : offset + _TILE], slope[offset : offset + _TILE]
        for i in range(r.size):
            ceiling[i] = limit
        for j in range(v.size):  # The root lies before any rising term reaches the threshold alone.
            if v[j] > STILL:
                row, inverse = y[j, offset : offset + _TILE], -1.0 / v[j]
                for i in range(r.size):
                    ceiling[i] = row[i] * inverse if row[i] * inverse < ceiling[i] else ceiling[i]
        for i in range(r.size):
            r[i] = max(min(start, ceiling[i]), -limit)
        for iteration in range(_MOST_STEPS):
            for i in range(r.size):
                total[i] = first[i] = second[i] = 0.0
            for j in range(v.size):
                row, velocity = y[j, offset : offset + _TILE], v[j]
                for i in range(r.size):
                    x = row[i] + velocity * r[i]
                    term = exp(-LOG_HUGE if x < -LOG_HUGE else (LOG_HUGE if x > LOG_HUGE else x))
                    total[i] += term
                    first[i] += velocity * term
                    second[i] += velocity * velocity * term
            for i in range(r.size):  # These become ln S and the first two moments of the velocities.
                total[i], first[i], second[i] = log(total[i]), first[i] / total[i], second[i] / total[i]
            unsettled = 0
            for i in range(r.size):
                log_s, rise, curvature = total[i], first[i], second[i] - first[i] * first[i]
                step = -log_s / rise
                spread, correction = (fastest - slowest) * abs(step), curvature * step / rise
                close = abs(log_s) < _UNCLIPPED and spread < 1.0 and abs(correction) < _LAST_CORRECTION
                tile_slope[i] = math.inf
                if r[i] == -math.inf or (log_s < 0.0 and r[i] >= limit):
                    continue
                if not rise > 0.0:  # S is falling here, so any root lies to the right.
                    # We restart at the ceiling, unless we came from there and S has stayed above 1.
                    retry = r[i] < ceiling[i] and (log_s < 0.0 or iteration == 0)
                    r[i] = ceiling[i] if retry else -math.inf
                    unsettled += retry
                elif r[i] + step < -limit:
                    r[i] = -math.inf
                elif close and abs(correction) * spread < _LAST_REMAINDER:
                    r[i], tile_slope[i] = r[i] + step * (1.0 - 0.5 * correction), rise * (1.0 + correction)
                else:
                    r[i] = min(r[i] + step, ceiling[i])
                    unsettled += 1
            if unsettled == 0:
                break
    return root, slope


def integrate(
    y: np.ndarray,
    v: np.ndarray,
    start: float,
    quantity: str,
    u: np.ndarray,
    share: RouteShare | None = None,
    drift: float = 0.0,
) -> np.ndarray:
    """Return, for each line, the logarithm of an unbiased estimate of a quantity on that line.

    The quantities are "cdf", "sf", "pdf" (of ln S), "put" for E(1 − S)⁺ and "call" for E(S − 1)⁺. `start` is the
    route's own distance. If the right tail has several routes, the integrand is multiplied by this one's `share`.
    The left tail has only one. For a payoff or a shared tail, the uniform numbers `u` pick one point on each line,
    and otherwise they are not used. `drift` is the rate at which the logarithm of a call's payoff grows along v.
    """
    ends = _ends(y, v, start)
    if quantity in ("cdf", "put"):
        upper = ends[0][0]
        r, log_p = np.empty_like(upper), np.empty_like(upper)
        if len(ends) == 1:
            draw_below(upper, u, r, log_p)
        else:
            draw_between(-ends[1][0], upper, math.nan, u, r, log_p)
        return log_p if quantity == "cdf" else log_p + log_gap(-log_sum_exp(y + v[:, None] * r))

    total = _beyond(y, v, *ends[0], quantity, u, share, drift)
    if len(ends) == 1:
        return total
    return np.logaddexp(total, _beyond(y, -v, *ends[1], quantity, u, share and share.reversed(), drift=0.0))


def integrate_shift(log_sums: np.ndarray, b: float, quantity: str, u: np.ndarray) -> np.ndarray:
    """Integrate along the common shift, whose standard deviation is 1/b. `log_sums` holds ln S without that shift."""
    start, drift = -b * float(log_sums.mean()), 1 / b if quantity == "call" else 0.0
    uniform = u if quantity in ("call", "put") else np.full(len(u), 0.5)  # Only a payoff needs them.
    return integrate(log_sums[None], np.array([1 / b]), start, quantity, uniform, drift=drift)


def _beyond(
    y: np.ndarray,
    v: np.ndarray,
    root: np.ndarray,
    slope: np.ndarray,
    quantity: str,
    u: np.ndarray,
    share: RouteShare | None,
    drift: float,
) -> np.ndarray:
    """Return the part of "sf", "pdf" or "call" that comes from one crossing and what lies beyond it."""
    if quantity == "pdf":
        r = np.where(np.isfinite(root), root, 0.0)
        part = -0.5 * r**2 - LOG_SQRT_2PI - np.log(slope)
        share = share and share.for_density(y + v[:, None] * r)
    else:
        centre = drift if share is None else share.centre(root, drift)
        # Where calm terms pass the threshold early, a call pays far short of the centre, so we draw more widely.
        sd = np.maximum(np.minimum(centre - root, drift), 1.0)
        z, part = np.empty_like(root), np.empty_like(root)
        # Draw r from N(centre, sd²) beyond the root, and weigh it by the ratio of φ(r) to that density.
        draw_below((centre - root) / sd, u, z, part)
        r = centre - sd * z
        part += centre * (0.5 * centre - r) + np.log(sd) + 0.5 * (1 - sd**2) * z**2
        if quantity == "call":
            h = log_sum_exp(y + v[:, None] * r)
            part += h + log_gap(h)
    return part if share is None else part + share.log(r)


def _ends(y: np.ndarray, v: np.ndarray, start: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the root and slope of the crossing along v, and along −v if S can rise that way too."""
    limit = _LENGTH_FACTOR * abs(start) + _LENGTH_MARGIN
    root, slope = crossing(y, v, start, limit)
    if v.min() >= 0:
        return [(root, slope)]
    back, back_slope = crossing(y, -v, limit, limit)
    back = np.maximum(back, -root)  # If S > 1 on the whole line, this counts the line only once.
    return [(root, slope)] + ([(back, back_slope)] if back.min() < limit else [])


def log_gap(h: np.ndarray) -> np.ndarray:
    """Return ln(1 − exp(−h)), or −∞ where h ≤ 0."""
    with np.errstate(divide="ignore"):
        return np.log(-np.expm1(-np.maximum(h, 0.0)))
