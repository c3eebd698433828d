"""What holds for any log-normal sum, whatever the method: proven bounds, and the limit that rounding sets."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from rarelib.core.estimate import Estimate
from rarelib.lognormal.terms import Terms
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_SQRT_2PI
from rarelib.solver.safeguards import BOUND, guarded

POWERS = {"cdf": 0, "sf": 0, "pdf": -1, "put": 1, "call": 1}  # of the threshold, in each quantity's unit
_JENSEN_STEPS = 12  # every step gives a valid bound, so stopping early costs only tightness
_LEFT_STEP = 0.3  # on the left, full steps overshoot
_OFFSETTING = 1e6  # how sharp the law may be where terms offset each other, or one of them is nearly constant
_EPS = float(np.finfo(float).eps)


class Bounds:
    """The bounds at a level, as logarithms, in that level's unit."""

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
        self._sharpness = _OFFSETTING + 1 / max(spread, 1e-300) + 1 / max(abs(level - terms.floor), _EPS)
        if not (terms.mixed or terms.singular):
            # Moving every term together is a normal shift, whose deviation limits how sharp the law is.
            ones = linalg.solve_triangular(
                terms.factor.lower, np.ones(terms.dim), lower=True, check_finite=False
            )
            self.upper["pdf"] = math.log(limit := float(np.linalg.norm(ones))) - LOG_SQRT_2PI
            self._sharpness = min(self._sharpness, limit)
        if terms.mixed:
            self._tighten_mixed(scaled)
        else:
            self._tighten(scaled)

    def _tighten_mixed(self, terms: Terms) -> None:
        """For the sides to swap places, some term must move half of the way that lies between their medians."""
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

    def widened(self, estimate: Estimate, quantity: str) -> Estimate:
        """Add to the error what rounding the inputs can do. That matters when the variances are tiny."""
        if not math.isfinite(estimate.log_value):
            return estimate
        # The logarithm of a normal tail of exp(−L) has a slope below 2√L, per standard deviation.
        slope = 2 * (math.sqrt(abs(estimate.log_value)) + abs(POWERS[quantity])) * self._sharpness
        if POWERS[quantity] == 1:  # a payoff moves by no more than its strike does
            slope = math.exp(min(math.log(slope), max(-estimate.log_value, 0.0)))
        return replace(estimate, rel_error=math.hypot(estimate.rel_error, self._rounding * slope))

    def checked(self, estimate: Estimate, quantity: str) -> Estimate:
        """Widen an estimate for rounding, and doubt it if it breaks a bound."""
        return guarded(
            self.widened(estimate, quantity), log_bounds=(self.lower[quantity], self.upper[quantity])
        )


def rescaled(estimate: Estimate, quantity: str, log_unit: float) -> Estimate:
    """Turn an estimate for S / exp(log_unit) into one for S, its bounds too."""
    shift = POWERS[quantity] * log_unit
    found = {
        name: value + shift if name.endswith(BOUND) else value for name, value in estimate.diagnostics.items()
    }
    return replace(estimate, log_value=estimate.log_value + shift, diagnostics=found)


def _log_excess(a: np.ndarray | float, b: np.ndarray | float) -> np.ndarray:
    """Return ln (exp(a) − exp(b))⁺, rounded down."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return a + np.log(-np.expm1(np.fmin(b - a + 2 * _EPS * (1 + np.minimum(np.abs(a), np.abs(b))), 0.0)))


def _log_mean_within(terms: Terms, chosen: np.ndarray, log_p: float) -> float:
    """Bound some terms' mean over an event of probability p. None holds more of a term than its own tail does."""
    mean, sd = terms.mean[chosen], terms.sd[chosen]
    return float(np.logaddexp.reduce(mean + sd**2 / 2 + special.log_ndtr(sd + special.ndtri_exp(log_p))))


def _log_union(mean: np.ndarray, sd: np.ndarray) -> float:
    """Bound the tail by giving each term an equal part of the threshold, or a part in proportion to its median."""
    rooms = np.array([-math.log(len(mean)) - mean, np.full(len(mean), -np.logaddexp.reduce(mean))])
    return min(float(np.logaddexp.reduce(special.log_ndtr(-rooms / sd), axis=1).min()), 0.0)


def _jensen_distance(mean: np.ndarray, terms: Terms) -> float:
    """Return the least standardised distance to the threshold found over shares, from two starts."""
    shares = np.zeros((2, terms.dim))
    shares[0], shares[1, np.argmax(mean / terms.sd)] = special.softmax(mean), 1.0
    least = math.inf
    for _ in range(_JENSEN_STEPS):
        least = _jensen_step(mean, terms.sd, shares, shares @ terms.cov, least)
    return least


@compiled
def _jensen_step(
    mean: np.ndarray, sd: np.ndarray, shares: np.ndarray, velocity: np.ndarray, least: float
) -> float:
    """Return the least distance so far, and move each row of shares towards those where its line arrives."""
    arrived = np.empty(mean.size)
    for k in range(shares.shape[0]):
        w, variance, gross, lead = shares[k], 0.0, 0.0, 0.0
        for j in range(w.size):
            variance, gross = variance + w[j] * velocity[k, j], gross + w[j] * sd[j]
            lead += w[j] * (mean[j] - math.log(w[j])) if w[j] > 0.0 else 0.0
        slope = math.sqrt(max(variance, _EPS * gross * gross))
        least, top, total = min(least, -lead / slope), -math.inf, 0.0
        for j in range(w.size):
            arrived[j] = mean[j] - lead / slope * (velocity[k, j] / slope)
            top = max(top, arrived[j])
        for j in range(w.size):
            arrived[j] = math.exp(arrived[j] - top)
            total += arrived[j]
        for j in range(w.size):
            w[j] = arrived[j] / total if least > 0 else w[j] + _LEFT_STEP * (arrived[j] / total - w[j])
    return least
