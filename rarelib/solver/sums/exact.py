"""The law of a log-normal sum without Monte Carlo, when one common factor carries all the dependence.

Write Yᵢ = meanᵢ + bᵢZ + sᵢeᵢ, where Z and the eᵢ are independent standard normal variables. Given Z = z the terms are
independent, so the law of ln S comes from convolution. One more integral averages that law over z. If the loadings b
are equal, z only shifts ln S, and one convolution serves every z.
"""

import math
from collections import Counter
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import special

from rarelib.core.estimate import Estimate
from rarelib.core.refinement import refine
from rarelib.numerics.convolution import SIDES, add_up
from rarelib.numerics.factor import common_loadings
from rarelib.numerics.log_curve import MARGIN, log_law, normal_curve, size_biased
from rarelib.numerics.log_trapezoid import log_integral

_MAX_CURVES = 3000  # for one halving of the step in z; an integral that needs more is given up as too slow
_FACTOR_VALUES = 60  # about how many values of z need a convolution of their own, if the loadings differ
_CERTAIN_SCORE = 8.5  # standard deviations, beyond which a normal probability is 1 in floating point
_NEEDS = (
    "method='exact' needs a covariance that is diagonal, or diagonal plus one common factor "
    "(cov[i, j] = b[i] * b[j] for i != j), and {}. Use a Monte Carlo method, such as method='auto'."
)

Term = tuple[float, float, float]  # its sᵢ, its mean and its loading


def one_factor(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the loadings b and the standard deviations s > 0 of a covariance, or refuse one that has none."""
    if (loadings := common_loadings(cov)) is None:
        raise ValueError(_NEEDS.format("this one is neither"))
    explained = loadings**2 / np.diag(cov)
    if explained[term := explained.argmax()] > 1 - 2e-13:
        raise ValueError(_NEEDS.format(f"here the factor would leave term {term} no variance of its own"))
    return loadings, np.sqrt(np.diag(cov) - loadings**2)


def convolutions(mean: np.ndarray, sd: np.ndarray, loadings: np.ndarray) -> int:
    """Count the convolutions behind the law of the sum. Identical terms are added by repeated doubling."""
    counts = Counter(zip(mean.tolist(), sd.tolist(), loadings.tolist(), strict=True)).values()
    total = sum(count.bit_length() + count.bit_count() - 1 for count in counts) - 1
    return total * (_FACTOR_VALUES if np.ptp(loadings) else 1)


def at_levels(mean: np.ndarray, cov: np.ndarray, levels: np.ndarray, quantity: str) -> list[Estimate]:
    """Return a quantity of S / γ at 1, for each threshold γ = exp(level). Its error is a bound, typically below 1e-8.

    The quantity is "cdf", "sf", "pdf", "call" or "put". It may also be "beyond" for E[S; S > 1], or "below" for
    E[S; S ≤ 1].
    """
    loadings, sd = one_factor(cov)
    if parts := {"call": ("beyond", "sf"), "put": ("cdf", "below")}.get(quantity):
        return list(map(_difference, *(at_levels(mean, cov, levels, part) for part in parts)))
    centre = float(special.logsumexp(mean))  # Working near ln S = 0 keeps the most digits.
    terms = tuple(sorted(zip(sd.tolist(), (mean - centre).tolist(), loadings.tolist(), strict=True)))
    points, tail = levels - centre, {"beyond": "sf", "below": "cdf"}.get(quantity, quantity)
    biased = tail != quantity

    def compute(floor: float, tol: float) -> tuple[np.ndarray, np.ndarray]:
        law = _law(terms, floor - biased * _reach(mean - centre - points.min(), cov, floor), tol)
        values, converged = zip(*(law.at(float(t), SIDES[tail], biased) for t in points), strict=True)
        return np.array(values), np.array(converged)

    estimates = refine(compute, _depth(mean - centre, cov, points, tail), len(mean))
    log_most = 0.0 if quantity in ("cdf", "sf") else math.inf
    return [replace(e, log_value=min(e.log_value, log_most)) for e in estimates]


def _difference(a: Estimate, b: Estimate) -> Estimate:
    """Return a − b, which is known to be positive, and so is no less than its own error."""
    error = a.rel_error + b.rel_error
    rest = max(-math.expm1(b.log_value - a.log_value), error)
    doubts = a.doubts or b.doubts
    return replace(a, log_value=a.log_value + math.log(rest), rel_error=error / rest, doubts=doubts)


def _reach(mean: np.ndarray, cov: np.ndarray, floor: float) -> int:
    """Return a value of ln S so large that the part of E[S] beyond it is below exp(floor)."""
    sd = np.sqrt(np.diag(cov))
    spare = math.sqrt(2 * (MARGIN - floor + max(special.logsumexp(mean + sd**2 / 2), 0)))
    return max(math.ceil(special.logsumexp(mean + sd * (sd + spare))), 0)


def _depth(mean: np.ndarray, cov: np.ndarray, points: np.ndarray, quantity: str) -> float:
    """Guess minus the smallest log-value, from a geometric mean of the terms and from the largest term."""
    weights = np.exp(mean)
    spread = math.sqrt(weights @ cov @ weights)
    left = -points.min() / spread
    right = min(points.max() / spread, np.min((points.max() - mean) / np.sqrt(np.diag(cov))))
    if np.any(cov < 0):  # The geometric mean may then be nearly constant, and its left tail no guide.
        left = min(left, 6.0)
    return max({"cdf": left, "sf": right, "pdf": max(left, right)}[quantity], 0.0) ** 2 / 2


class _Law:
    """The law of ln S. Its density has the relative error `tol` wherever its logarithm is above `floor`.

    All thresholds share one grid of z, and so share its convolutions.
    """

    def __init__(self, terms: tuple[Term, ...], floor: float, tol: float) -> None:
        self.floor, self.tol = floor, tol
        self.counts = Counter(terms)
        self.sd, self.mean, self.loadings = np.array(terms).T
        self.curves: dict[float, tuple[np.ndarray, bool]] = {}

    def given(self, z: float) -> tuple[np.ndarray, bool]:
        """Return the curve of ln S given the factor, and whether it converged."""
        if z not in self.curves:
            floor = min(self.floor + z * z / 2, -4.0)
            singles = [normal_curve(mean + b * z, sd, floor) for sd, mean, b in self.counts]
            self.curves[z] = add_up(singles, list(self.counts.values()), floor, self.tol)
        return self.curves[z]

    def certain(self, t: float, z: np.ndarray, side: int) -> np.ndarray:
        """Return where the event is certain given z, which spares a convolution."""
        if side == SIDES["pdf"]:
            return np.zeros(len(z), dtype=bool)
        found = []
        for part in np.array_split(z, 1 + len(z) // 4096):
            means = self.mean + np.outer(part, self.loadings)
            if side == SIDES["cdf"]:
                found.append(np.logaddexp.reduce(means + _CERTAIN_SCORE * self.sd, axis=1) < t)
            else:  # S exceeds each of its terms, and any weighted geometric mean of them.
                log_sum = np.logaddexp.reduce(means, axis=1)
                spread = np.linalg.norm(np.exp(means - log_sum[:, None]) * self.sd, axis=1)
                largest = np.max(means - _CERTAIN_SCORE * self.sd, axis=1)
                found.append(np.maximum(log_sum - _CERTAIN_SCORE * spread, largest) > t)
        return np.concatenate(found)

    def log_mean(self, z: np.ndarray | float) -> np.ndarray:
        """Return ln E[S] given the factor."""
        return np.logaddexp.reduce(self.mean + self.sd**2 / 2 + np.multiply.outer(z, self.loadings), axis=-1)

    def at(self, t: float, side: int, biased: bool) -> tuple[float, bool]:
        """Return the log of the cdf, tail or density of ln S at t, and whether it converged.

        If `biased`, each outcome counts in proportion to S / exp(t).
        """
        converged = True

        def given(z: float, points: np.ndarray) -> np.ndarray:
            nonlocal converged
            curve, fits = self.given(z)
            converged &= fits
            return log_law(size_biased(curve, float(self.log_mean(z))) if biased else curve, points, side)

        if not self.loadings.any():
            return given(0.0, np.array([t]))[0] + biased * (self.log_mean(0.0) - t), converged

        def integrand(z: np.ndarray) -> np.ndarray | None:
            values = -z * z / 2 - math.log(2 * math.pi) / 2
            if biased:
                values += self.log_mean(z) - t
            if np.ptp(self.loadings) == 0:
                return values + given(0.0, t - self.loadings[0] * z)
            needed = np.flatnonzero(~self.certain(t, z, side))
            if len(needed) > _MAX_CURVES:
                return None
            for i in needed:
                values[i] += given(float(z[i]), np.array([t]))[0]
            return values

        reach = math.sqrt(2 * (MARGIN - self.floor))
        value, resolved = log_integral(integrand, -reach, reach, self.tol, self.floor - 3)
        return value, converged and resolved


_law = lru_cache(maxsize=16)(_Law)
