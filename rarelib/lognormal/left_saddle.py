"""The tilt whose largest weight is least: the saddle point of the left tail's ψ(Z; μ), as in Botev (2017).

Minimising ψ over μ leaves the strictly concave φ(Z) = −‖Z‖²/2 + Σⱼ B(αⱼ − Zⱼ), where B falls to −∞ like a
logarithm as the slack αⱼ − Zⱼ closes. Newton's method maximises φ from inside the event.

The bound does not rest on that search. Since αⱼ depends only on earlier coordinates, ∂ψ/∂Z = 0 can be solved
for μ by back substitution at any Z. As ψ is concave, that Z is then its maximum for that μ.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.lognormal.left_tilt import half_space
from rarelib.lognormal.terms import Terms
from rarelib.numerics.interval import minimax_terms


class Saddle(NamedTuple):
    """A tilt μ, the maximum of ψ(Z; μ) over the event, and the Z that attains it."""

    tilt: np.ndarray
    log_bound: float
    point: np.ndarray


class _Point(NamedTuple):
    z: np.ndarray
    x: np.ndarray  # the terms, over γ
    room: np.ndarray  # 1 − the sum of the earlier terms
    slack: np.ndarray
    value: float  # φ
    slope: np.ndarray  # B′
    curvature: np.ndarray  # −B″


def saddle_point(terms: Terms, gamma: float) -> Saddle:
    """Return the tilt that minimises the maximum of ψ, with that maximum."""
    point = _maximise(terms, gamma)
    limits, gradients = point.z + point.slack, np.tril(_pressures(terms.factor.lower, point)[1], -1)
    tilt = np.zeros(terms.dim)
    for j in range(terms.dim - 1, 0, -1):
        tilt -= _hazard(limits[j] - tilt[j]) * gradients[j]
    log_bound = tilt @ (tilt / 2 - point.z) + special.log_ndtr(limits - tilt).sum()
    return Saddle(tilt, float(log_bound), point.z)


def _maximise(terms: Terms, gamma: float) -> _Point:
    lower, centre, common = terms.factor.lower, terms.mean - math.log(gamma), terms.common

    def log_sum(z: np.ndarray) -> float:
        return np.logaddexp.reduce(centre + lower @ z)

    # Start just inside the event's likeliest point.
    z, margin = np.zeros(terms.dim), 1 / np.linalg.norm(common)
    if log_sum(z) > 0:
        weights, distance, normal = half_space(terms, gamma)
        z, margin = -distance * normal, 1 / (1 / margin + distance / np.linalg.norm(weights @ lower))
    point = _evaluate(lower, centre, z - max(log_sum(z) + margin, 0) * common)
    if point is None:
        raise ValueError(f"S ≤ {gamma:g} is too far in the tail to sample: rounding hides the event's edge")

    for _ in range(200):
        earlier, closing = _pressures(lower, point)
        force = point.slope / np.diag(lower)
        own = point.x * np.append(np.cumsum((force / point.room)[:0:-1])[::-1], 0.0)
        parts = zip((point.curvature, force, own), (closing, earlier, lower), strict=True)
        root = np.vstack([np.sqrt(weight)[:, None] * rows for weight, rows in parts])
        gradient = -point.z - point.slope @ closing
        step = np.linalg.solve(np.eye(terms.dim) + root.T @ root, gradient)
        gain, rounding = gradient @ step, 1e-14 * (1 + abs(point.value))
        level, rise = log_sum(point.z), special.softmax(centre + lower @ point.z) @ lower @ step
        for length in 0.5 ** np.arange(40):
            z = point.z + length * step
            trial = _evaluate(lower, centre, z)
            if trial is None:  # the edge curves away from the step: follow it
                trial = _evaluate(lower, centre, z - (log_sum(z) - level - length * rise) * common)
            if trial is not None and trial.value >= point.value + 0.1 * length * gain - rounding:
                point = trial
                break
        else:
            break
        if gain < 100 * rounding:
            break
    return point


def _pressures(lower: np.ndarray, point: _Point) -> tuple[np.ndarray, np.ndarray]:
    """Return minus the gradients in Z of ln(room) and of the slack, a row for each term."""
    earlier = np.zeros_like(lower)
    earlier[1:] = np.cumsum(point.x[:-1, None] * lower[:-1], axis=0) / point.room[1:, None]
    return earlier, (earlier + lower) / np.diag(lower)[:, None]


def _evaluate(lower: np.ndarray, centre: np.ndarray, z: np.ndarray) -> _Point | None:
    """Return φ and what its derivatives need, or None outside the event."""
    y = centre + lower @ z
    x = np.exp(np.minimum(y, 1.0))
    room = 1 - np.append(0.0, np.cumsum(x))
    if not room[-1] > 1e-15:
        return None
    slack = (np.log(room[:-1]) - y) / np.diag(lower)
    barrier, slope, curvature = minimax_terms(np.full(len(z), -math.inf), slack)
    slope = np.maximum(-slope, 0.0)  # This is B′, which rounding must not make negative.
    return _Point(z, x, room[:-1], slack, barrier.sum() - z @ z / 2, slope, curvature)


def _hazard(c: np.ndarray) -> np.ndarray:
    """Return the derivative of ln Φ."""
    return math.sqrt(2 / math.pi) / special.erfcx(-c / math.sqrt(2))
