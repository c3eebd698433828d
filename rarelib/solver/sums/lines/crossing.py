"""Integrating one normal coordinate exactly, along lines y + v r with r standard normal.

Here the threshold is 1: y holds the logarithms of the terms over the threshold, a column for each line.
ln S is convex along a line, so S ≤ 1 on one interval, which may be empty or unbounded.
"""

from __future__ import annotations

import math

import numpy as np

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_SQRT_2PI, exp, log, log_sum_exp
from rarelib.numerics.truncated import draw_below, draw_between
from rarelib.solver.sums.lines.partition import Share

_TILE = 64  # lines searched together, so that they stay in the fastest cache
_STILL = 1e-100  # a term that moves more slowly than this never reaches the threshold
_CLIP = 300.0  # on a term's logarithm, so that sums of squares stay finite
_UNCLIPPED = 200.0  # within this of the threshold, no term that matters has been clipped
_MOST_STEPS = 100  # Newton's method needs a handful, except on a line that grazes the event
_SAG, _LEFT_OVER = 1e-3, 1e-10  # the last step's second-order correction, and its third-order remainder
_STRETCH, _BEYOND = 1.5, 40.0  # lines end this far past the route's own crossing, where no mass is left


@compiled
def crossing(
    y: np.ndarray, v: np.ndarray, start: float, limit: float, root: np.ndarray, slope: np.ndarray
) -> None:
    """Fill `root` with the r at which ln S rises through 0, and `slope` with its derivative there.

    The search begins at `start`. A line with no such r above −limit gets −∞, and one that is still below
    the threshold at `limit` gets `limit`. Both get an infinite slope. By convexity, Newton's steps approach
    the root from the right without passing it.
    """
    low = high = v[0]
    for j in range(v.size):
        low, high = min(low, v[j]), max(high, v[j])
    ceiling, s0, s1, s2 = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    for first in range(0, root.size, _TILE):
        r, tile_slope = root[first : first + _TILE], slope[first : first + _TILE]
        for i in range(r.size):
            ceiling[i] = limit
        for j in range(v.size):  # the root lies before any rising term reaches the threshold alone
            if v[j] > _STILL:
                row, inverse = y[j, first : first + _TILE], -1.0 / v[j]
                for i in range(r.size):
                    ceiling[i] = row[i] * inverse if row[i] * inverse < ceiling[i] else ceiling[i]
        for i in range(r.size):
            r[i] = max(min(start, ceiling[i]), -limit)
        for iteration in range(_MOST_STEPS):
            for i in range(r.size):
                s0[i] = s1[i] = s2[i] = 0.0
            for j in range(v.size):
                row, speed = y[j, first : first + _TILE], v[j]
                for i in range(r.size):
                    x = row[i] + speed * r[i]
                    term = exp(-_CLIP if x < -_CLIP else (_CLIP if x > _CLIP else x))
                    s0[i] += term
                    s1[i] += speed * term
                    s2[i] += speed * speed * term
            for i in range(r.size):
                s0[i], s1[i], s2[i] = log(s0[i]), s1[i] / s0[i], s2[i] / s0[i]
            unsettled = 0
            for i in range(r.size):
                h, rise, bend = s0[i], s1[i], s2[i] - s1[i] * s1[i]
                step = -h / rise
                reach, sag = (high - low) * abs(step), bend * step / rise
                tile_slope[i] = math.inf
                if r[i] == -math.inf or (h < 0.0 and r[i] >= limit):
                    continue
                if not rise > 0.0:
                    retry = r[i] < ceiling[i] and (h < 0.0 or iteration == 0)
                    r[i] = ceiling[i] if retry else -math.inf
                    unsettled += retry
                elif r[i] + step < -limit:
                    r[i] = -math.inf
                elif (
                    abs(h) < _UNCLIPPED and reach < 1.0 and abs(sag) < _SAG and abs(sag) * reach < _LEFT_OVER
                ):
                    r[i], tile_slope[i] = r[i] + step * (1.0 - 0.5 * sag), rise * (1.0 + sag)
                else:
                    r[i] = min(r[i] + step, ceiling[i])
                    unsettled += 1
            if unsettled == 0:
                break


def integrate(
    y: np.ndarray,
    v: np.ndarray,
    start: float,
    quantity: str,
    u: np.ndarray,
    share: Share | None = None,
    drift: float = 0.0,
) -> np.ndarray:
    """Return, for each line, the logarithm of an unbiased estimate of a quantity given that line.

    The quantities are "cdf", "sf", "pdf" (of ln S), "put" for E(1 − S)⁺ and "call" for E(S − 1)⁺.
    `share` is a further factor of the integrand on the right side. Without it the first three are exact.
    Otherwise `u` picks one point on the line. `drift` is the rate at which a call's payoff grows along it.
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
    return np.logaddexp(total, _beyond(y, -v, *ends[1], quantity, u, share and share.reversed(), 0.0))


def integrate_shift(log_sums: np.ndarray, b: float, quantity: str, u: np.ndarray) -> np.ndarray:
    """Integrate along the shift that all terms share, of deviation 1/b. `log_sums` is ln S without it."""
    where = u if quantity in ("call", "put") else np.full(len(u), 0.5)
    start = -b * float(log_sums.mean())
    return integrate(
        log_sums[None], np.array([1 / b]), start, quantity, where, drift=(quantity == "call") / b
    )


def _beyond(
    y: np.ndarray,
    v: np.ndarray,
    root: np.ndarray,
    slope: np.ndarray,
    quantity: str,
    u: np.ndarray,
    share: Share | None,
    drift: float,
) -> np.ndarray:
    """Return the part of "sf", "pdf" or "call" that comes from one crossing and what lies beyond it."""
    if quantity == "pdf":
        r = np.where(np.isfinite(root), root, 0.0)
        part = -0.5 * r**2 - LOG_SQRT_2PI - np.log(slope)
        share = share and share.for_density(y + v[:, None] * r)
    else:
        centre = drift if share is None else share.centre(root, drift)
        r, part = np.empty_like(root), np.empty_like(root)
        draw_below(centre - root, u, r, part)
        r = centre - r
        part += centre * (0.5 * centre - r)
        if quantity == "call":
            h = log_sum_exp(y + v[:, None] * r)
            part += h + log_gap(h)
    return part if share is None else part + share.log(r)


def _ends(y: np.ndarray, v: np.ndarray, start: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the root and slope of the crossing along v, and along −v if S can rise that way too."""
    limit = _STRETCH * abs(start) + _BEYOND
    root, slope = np.empty(y.shape[1]), np.empty(y.shape[1])
    crossing(y, v, start, limit, root, slope)
    if v.min() >= 0:
        return [(root, slope)]
    back, back_slope = np.empty_like(root), np.empty_like(root)
    crossing(y, -v, limit, limit, back, back_slope)
    back = np.maximum(back, -root)
    return [(root, slope)] + ([(back, back_slope)] if back.min() < limit else [])


def log_gap(h: np.ndarray) -> np.ndarray:
    """Return ln(1 − exp(−h)), or −∞ where h ≤ 0."""
    with np.errstate(divide="ignore"):
        return np.log(-np.expm1(-np.maximum(h, 0.0)))
