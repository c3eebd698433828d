"""What holds for any log-normal sum, whatever the method: proven bounds, and the limit that rounding sets."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from rarelib.core.estimate import Estimate, annotate, widen
from rarelib.lognormal.terms import Terms
from rarelib.numerics.special import LOG_SQRT_2PI
from rarelib.solver.safeguards import BOUND, guarded

# Each quantity scales like this power of the unit.
POWERS = {"cdf": 0, "sf": 0, "pdf": -1, "put": 1, "call": 1}
_JENSEN_STEPS = 12  # every step of this search gives a valid bound, so stopping early costs only tightness
_LEFT_STEP = 0.3  # of a full step in that search, since full steps overshoot in the left tail
_HEDGED_DENSITY = 1e6  # the density of ln S that we allow for where terms offset each other
_EPS = float(np.finfo(float).eps)


class Bounds:
    """The logarithms of a `lower` and an `upper` bound on each quantity at a level, in that level's unit.

    `scaled` holds the terms in that unit.
    """

    def __init__(self, terms: Terms, level: float) -> None:
        self.scaled = scaled = terms.scaled(level)
        log_means = scaled.mean + scaled.sd**2 / 2
        self._log_long = float(np.logaddexp.reduce(log_means[scaled.signs > 0]))
        self._log_short = float(np.logaddexp.reduce(log_means[scaled.signs < 0])) if terms.mixed else 0.0
        self._rounding = 4 * _EPS * (1 + abs(level) + float(np.abs(terms.mean).max()))
        put = float(_log_excess(self._log_short, self._log_long))
        call = float(_log_excess(self._log_long, self._log_short))
        self.lower = {"cdf": -math.inf, "sf": -math.inf, "pdf": -math.inf, "put": put, "call": call}
        self.upper = {"cdf": 0.0, "sf": 0.0, "pdf": math.inf, "put": self._log_short, "call": self._log_long}
        spread = float(np.linalg.norm(special.softmax(terms.mean) * terms.sd))
        clearance = abs(level - terms.floor)
        self._highest_density = _HEDGED_DENSITY + 1 / max(spread, 1e-300) + 1 / max(clearance, _EPS)
        if not (terms.mixed or terms.singular):
            # The common shift is normal, so its standard deviation limits the density of ln S.
            self.upper["pdf"] = math.log(limit := float(np.linalg.norm(terms.common))) - LOG_SQRT_2PI
            self._highest_density = min(self._highest_density, limit)
        if terms.mixed:
            self._tighten_mixed(scaled)
        else:
            self._tighten(scaled)

    def _tighten_mixed(self, terms: Terms) -> None:
        """Add a bound for long and short terms.

        One side has the larger sum of medians. For the other to overtake it, some term must move half of that lead.
        """
        lead = np.subtract(*(np.logaddexp.reduce(terms.mean[terms.signs == sign]) for sign in (1, -1)))
        log_swap = min(math.log(terms.dim) + float(special.log_ndtr(-abs(lead) / 2 / terms.sd.max())), 0.0)
        tail, option = ("cdf", "put") if lead > 0 else ("sf", "call")
        self.upper[tail] = log_swap
        self.upper[option] = _log_mean_within(terms, terms.signs * lead <= 0, log_swap)

    def _tighten(self, terms: Terms) -> None:
        """Add the bounds that hold for long terms and a threshold of 1.

        For any shares w, Jensen's inequality gives ln S ≥ wᵀY − wᵀ ln w, a normal variable. And the sum can pass
        the threshold only if some term passes its part of it, however those parts are chosen.
        """
        mean, sd = terms.mean, terms.sd
        distance, log_means = _jensen_distance(mean, terms), mean + sd**2 / 2
        log_below, log_above = float(special.log_ndtr(distance)), _log_union(mean, sd)
        log_beyond = _log_mean_within(terms, terms.signs > 0, log_above)
        log_calls = _log_excess(log_means + special.log_ndtr(mean / sd + sd), special.log_ndtr(mean / sd))
        self.lower |= {
            "cdf": float(_log_excess(0.0, log_above)),
            "sf": float(special.log_ndtr(-distance)),
            "call": float(max(np.logaddexp.reduce(log_calls), self.lower["call"])),
        }
        self.upper |= {"cdf": log_below, "sf": log_above, "put": log_below, "call": log_beyond}

    @property
    def forward(self) -> float:
        """E[S] less the threshold."""
        return math.exp(self._log_short) * math.expm1(self._log_long - self._log_short)

    def checked(self, estimate: Estimate, quantity: str) -> Estimate:
        """Add to the error what rounding the inputs can do, and doubt an estimate that breaks a bound.

        The rounding matters when the variances are tiny.
        """
        if math.isfinite(estimate.log_value):
            # The logarithm of a normal tail of exp(−L) has a slope below 2√L, per standard deviation.
            slope = 2 * (math.sqrt(abs(estimate.log_value)) + abs(POWERS[quantity])) * self._highest_density
            if POWERS[quantity] == 1:  # A payoff moves by no more than its strike does.
                slope = math.exp(min(math.log(slope), max(-estimate.log_value, 0.0)))
            estimate = widen(estimate, self._rounding * slope)
        return guarded(estimate, log_bounds=(self.lower[quantity], self.upper[quantity]))


def rescaled(estimate: Estimate, quantity: str, log_unit: float) -> Estimate:
    """Turn an estimate for S / exp(log_unit) into one for S, its bounds too."""
    shift = POWERS[quantity] * log_unit
    bounds = {name: value + shift for name, value in estimate.diagnostics.items() if name.endswith(BOUND)}
    return annotate(replace(estimate, log_value=estimate.log_value + shift), **bounds)


def _log_excess(a: np.ndarray | float, b: np.ndarray | float) -> np.ndarray:
    """Return ln (exp(a) − exp(b))⁺, rounded down."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return a + np.log(-np.expm1(np.fmin(b - a + 2 * _EPS * (1 + np.minimum(np.abs(a), np.abs(b))), 0.0)))


def _log_mean_within(terms: Terms, chosen: np.ndarray, log_p: float) -> float:
    """Bound the mean of some terms over an event of probability p. The worst event for a term is its own top p."""
    mean, sd = terms.mean[chosen], terms.sd[chosen]
    return float(np.logaddexp.reduce(mean + sd**2 / 2 + special.log_ndtr(sd + special.ndtri_exp(log_p))))


def _log_union(mean: np.ndarray, sd: np.ndarray) -> float:
    """Bound the tail by giving each term an equal part of the threshold, or a part in proportion to its median."""
    rooms = np.array([-math.log(len(mean)) - mean, np.full(len(mean), -np.logaddexp.reduce(mean))])
    return min(float(np.logaddexp.reduce(special.log_ndtr(-rooms / sd), axis=1).min()), 0.0)


def _jensen_distance(mean: np.ndarray, terms: Terms) -> float:
    """Return the least distance, in standard deviations, from the mean of Jensen's normal variable up to 0.

    The search over the shares w starts from all the terms together, and from the likeliest term alone.
    """
    shares = np.zeros((2, terms.dim))
    shares[0], shares[1, np.argmax(mean / terms.sd)] = special.softmax(mean), 1.0
    least = math.inf
    for _ in range(_JENSEN_STEPS):
        velocity = shares @ terms.cov
        sd = np.sqrt(np.maximum(np.vecdot(shares, velocity), _EPS * (shares @ terms.sd) ** 2))
        distances = -(shares @ mean + special.entr(shares).sum(axis=1)) / sd
        least = min(least, float(distances.min()))
        arrived = special.softmax(mean + distances[:, None] * (velocity / sd[:, None]), axis=1)
        shares = arrived if least > 0 else shares + _LEFT_STEP * (arrived - shares)
    return least
