"""The probability of a polytope with many faces, by integrating along rays from its middle.

Hundreds of faces that each cut off a little defeat the sequential sampler, which meets most of them only at its
last variable. A ray meets them all at once (Deák 1980). With Z = c + tBθ for a unit vector θ in r dimensions,

    P = |B| · (area of the sphere) · E ∫₀^T φ(c + tBθ) t^(r−1) dt,

where T is the distance to the first face. That holds for any inner point c and any B. The integral varies least
with θ if they are the mean and a root of the covariance of Z in the polytope, which expectation propagation
approximates (Cunningham, Hennig and Lacoste-Julien 2011, "Gaussian probabilities and expectation propagation").
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from rarelib.core.draws import Draws
from rarelib.gaussian.box import Box
from rarelib.numerics.interval import all_moments
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp, log

_QUADRATURE_ERROR = 1e-6  # relative; the rule along a ray is at least this good
_SWEEPS = 60  # of expectation propagation; a rough fit costs only efficiency
_DAMPING = 0.3  # all faces move at once, so those that are nearly parallel would overshoot
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)  # enough for the single peak along a ray
_DROP = 18.0  # the integrand is followed until its logarithm has fallen by this much
_CHUNK = 2**17  # coordinates at a time, to fit the cache


class Rays(NamedTuple):
    """The centre c and the axes B of the rays."""

    centre: np.ndarray
    axes: np.ndarray
    faces: np.ndarray  # a row for each face, whose product with θ is 1 over the distance to it along the ray
    rounding: float  # the error of a log-weight, from quadrature and from the rounding of a short distance

    @classmethod
    def of(cls, box: Box, root: np.ndarray) -> Self | None:
        """Return the rays for X = root @ Z, or None if the approximation fails to find a point inside."""
        with np.errstate(all="ignore"):
            centre, axes = _propagate(box, root)
            room = np.array([box.lower, box.upper]) - root @ centre
        if not (np.all(room[0] < 0) and np.all(room[1] > 0)):
            return None
        faces = (root @ axes / room[:, :, None])[np.isfinite(room)]
        terms = len(centre) * (1 + np.linalg.norm(centre))
        return cls(centre, axes, faces, float(_QUADRATURE_ERROR + 1e-15 * terms / np.abs(room).min()))

    def log_weights(self, draws: Draws) -> np.ndarray:
        """Return the log-weight of each random line, which is the average of its two rays."""
        theta, r = draws.normal(), len(self.centre)
        theta /= np.linalg.norm(theta, axis=0)
        ahead, behind = np.zeros((2, draws.size))
        size = max(_CHUNK // draws.size, 1)
        for first in range(0, len(self.faces), size):
            nearness = self.faces[first : first + size] @ theta
            ahead, behind = np.maximum(ahead, nearness.max(axis=0)), np.maximum(behind, -nearness.min(axis=0))
        direction = self.axes @ theta
        a, b = np.sum(direction**2, axis=0), self.centre @ direction
        both = np.logaddexp(_log_integrals(r - 1.0, a, b, ahead), _log_integrals(r - 1.0, a, -b, behind))
        constant = np.log(np.abs(np.diag(self.axes))).sum() - r / 2 * math.log(2) - special.gammaln(r / 2)
        return both + constant - self.centre @ self.centre / 2


def _propagate(box: Box, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the approximate mean of Z in the box, and a triangular root of its covariance.

    Each interval is replaced by a factor exp(pull · x − precision · x²/2) that gives x the same two moments.
    """
    precision, pull = np.zeros((2, box.dim))
    identity = np.eye(root.shape[1])
    for _ in range(_SWEEPS):
        triangle = np.linalg.qr(np.vstack([identity, np.sqrt(precision)[:, None] * root]), mode="r")
        axes = linalg.solve_triangular(triangle, identity, check_finite=False)
        rows = root @ axes
        centre, variance = axes @ (pull @ rows), np.sum(rows**2, axis=1)
        # Find the law of each x without its own factor, and then its moments within its interval.
        others = 1 / (1 / variance - precision)
        mean, sd = others * (root @ centre / variance - pull), np.sqrt(others)
        lower, upper = (box.lower - mean) / sd, (box.upper - mean) / sd
        peak, _, beyond, shrink = all_moments(lower, upper, box.width / sd)
        wanted = np.maximum(1 / shrink - 1, 0) / others
        precision += _DAMPING * (wanted - precision)
        pull += _DAMPING * (wanted * mean + (peak + beyond) / (shrink * sd) - pull)
    return centre, axes


@compiled
def _log_integrals(power: float, a: np.ndarray, b: np.ndarray, nearness: np.ndarray) -> np.ndarray:
    """Return ln ∫ t^power exp(−at²/2 − bt) dt from 0 to 1/nearness, by Gauss–Legendre about its peak."""
    out, terms, k = np.empty(a.size), np.empty(_NODES.size), _DROP / power
    for i in range(a.size):
        end, radical = 1 / nearness[i], math.sqrt(b[i] ** 2 + 4 * a[i] * power)
        peak = min(2 * power / (radical + b[i]) if b[i] > 0 else (radical - b[i]) / (2 * a[i]), end)
        fall, curvature = a[i] * peak + b[i], a[i] + power / peak**2
        slope = power / peak - fall
        left = min(2 * _DROP / (slope + math.sqrt(slope**2 + 2 * _DROP * curvature)), peak)
        right = min(math.sqrt(2 * _DROP / a[i]), peak * (k + math.sqrt(k * k + 2 * k)), end - peak)
        half, bend = (left + right) / 2, a[i] / 2
        for j in range(_NODES.size):
            s = half * (1 + _NODES[j]) - left
            terms[j] = _WEIGHTS[j] * exp(power * log(1 + s / peak) - s * (fall + bend * s))
        out[i] = math.log(terms.sum() * half) + power * math.log(peak) - peak * (bend * peak + b[i])
    return out
