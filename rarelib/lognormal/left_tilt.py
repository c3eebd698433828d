"""The tilt of the left-tail estimator: program (3) of Botev, Salomone and Mackinlay (2019).

For w in the simplex, Jensen's inequality puts {S ≤ γ} inside the half-space wᵀY ≤ ln γ + wᵀ ln w, whose
probability is Φ̄(a) with a(w) = (wᵀν − ln γ − wᵀ ln w)/√(wᵀΣw). Program (3) separates: w maximises a, and
μ has the direction of −Lᵀw and the length t that minimises t² + ln Φ̄(a + t).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.lognormal.terms import Terms

_CORNERS = 4  # corners of the simplex tried as starts where the program is not convex


class HalfSpace(NamedTuple):
    """The smallest of Jensen's half-spaces, {Z: normal · Z ≤ −distance}, which contains the event."""

    weights: np.ndarray
    distance: float  # negative where Z = 0 lies inside
    normal: np.ndarray  # of length 1


def paper_tilt(terms: Terms, gamma: float) -> np.ndarray:
    """Return the μ that solves program (3)."""
    _, distance, normal = half_space(terms, gamma)
    length = 0.0
    for _ in range(55):  # the hazard rate has a slope below 1, so each pass halves the error
        length = math.sqrt(0.5 / math.pi) / float(special.erfcx((distance + length) / math.sqrt(2)))
    return -length * normal


def half_space(terms: Terms, gamma: float) -> HalfSpace:
    """Maximise a(w) over the simplex."""
    centre = terms.mean - math.log(gamma)
    search = _from_outside if special.logsumexp(centre) > 1e-8 else _from_inside
    weights = search(centre, terms.cov)
    normal = weights @ terms.factor.lower
    distance = float(_distance(centre, terms.cov, weights)[0])
    return HalfSpace(weights, distance, normal / np.linalg.norm(normal))


def _distance(centre: np.ndarray, cov: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a(w) and √(wᵀΣw), for one w or a row of each."""
    spread = np.sqrt(np.maximum(np.sum(weights @ cov * weights, axis=-1), 1e-300))
    return (weights @ centre + special.entr(weights).sum(axis=-1)) / spread, spread


def _from_outside(centre: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Find the point of the convex event that is nearest to Z = 0, by Newton's method on the dual.

    The dual minimises the convex uᵀΣu/2 − uᵀ(ν − ln γ) + uᵀ ln w over u > 0, where w = u/Σᵢuᵢ.
    """

    def dual(log_u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        u = np.exp(log_u)
        pull = cov @ u
        gradient = pull - centre + log_u - np.logaddexp.reduce(log_u)
        return u @ (gradient - pull / 2), gradient, u

    starts = special.log_softmax(np.outer([1.0, 0.0], centre), axis=1)
    distances, spreads = _distance(centre, cov, np.exp(starts))
    best = distances.argmax()
    log_u, log_variances = starts[best] + math.log(distances[best] / spreads[best]), np.log(np.diag(cov))
    value, gradient, u = dual(log_u)
    for _ in range(200):
        root, total = np.sqrt(u), u.sum()
        hessian = np.outer(root, root) * (cov - 1 / total) + np.eye(len(u))
        step = -root * np.linalg.solve(hessian, root * gradient)
        relative = step.sum() / total - gradient - cov @ step  # step / u, also where u underflows
        rounding = 1e-14 * total * (1 + np.abs(centre).max() + np.abs(cov).max() * total)
        # Steps are straight in x + ln x, x = Σᵢᵢuᵢ: a large uᵢ moves by a sum, and a small one by a factor.
        log_x = log_u + log_variances
        x = np.exp(log_x)
        for length in 0.5 ** np.arange(40):
            target = x + log_x + length * (1 + x) * relative
            moved = special.wrightomega(target)
            log_u = np.where(moved > 1, np.log(np.maximum(moved, 1)), target - moved) - log_variances
            trial = dual(log_u)
            if trial[0] <= value + 0.1 * length * (gradient @ step) + rounding:
                break
        value, gradient, u = trial
        if np.abs(relative).max() < 1e-6:
            break
    return u / u.sum()


def _from_inside(centre: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Find the point of the boundary that is nearest to Z = 0. There may be several, so try several starts.

    Each pass replaces w by the terms' shares at the nearest point of its hyperplane, which never lowers a.
    """
    likeliest = np.argsort(np.round(-centre / np.sqrt(np.diag(cov)), 9), kind="stable")[:_CORNERS]
    even = np.full(len(centre), 1 / len(centre))
    weights = np.vstack([special.softmax(centre), even, np.eye(len(centre))[likeliest]])
    for _ in range(200):
        distances, spreads = _distance(centre, cov, weights)
        nearest = centre - (distances / spreads)[:, None] * (weights @ cov)
        previous, weights = weights, special.softmax(nearest, axis=1)
        if np.abs(weights - previous).max() < 1e-10:
            break
    return weights[np.argmax(distances >= distances.max() - 1e-9)]
