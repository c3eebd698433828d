"""Sums with weights of any sign and a covariance of low rank, by closed forms and the trapezoid rule.

Each law takes x and a tail, "sf" or "cdf", and returns a `Tail`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from audit.truths.grid import nodes

REACH = 11.0  # standard deviations, which serves probabilities down to 1e-14


class Tail(NamedTuple):
    probability: float
    density: float
    parts: np.ndarray  # E[weighted term; tail]


def _between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.where(low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low))


def one_line(mean: np.ndarray, loadings: np.ndarray, weights: np.ndarray, x: float, tail: str) -> Tail:
    """Y = mean + loadings · Z. The sum is monotone between its turning points, so each piece has one root at most."""

    def derivative(z, order):
        return np.exp(mean + np.multiply.outer(z, loadings)) @ (weights * loadings**order) - x * (order == 0)

    points = np.linspace(-1, 1, 4001) * (REACH + 4 + np.abs(loadings).max())
    ends = points[[0, -1]]
    for order in 1, 0:
        changes = np.flatnonzero(np.diff(derivative(points, order) > 0))
        roots = [optimize.brentq(derivative, *points[k : k + 2], args=(order,), xtol=1e-15) for k in changes]
        points = np.r_[ends[0], roots, ends[1]]
    inside = (derivative((points[1:] + points[:-1]) / 2, 0) > 0) == (tail == "sf")
    low, high = points[:-1][inside, None], points[1:][inside, None]
    parts = weights * np.exp(mean + loadings**2 / 2) * _between(low - loadings, high - loadings).sum(axis=0)
    density = np.sum(stats.norm.pdf(points[1:-1]) / np.abs(derivative(points[1:-1], 1)))
    return Tail(_between(low, high).sum(), density, parts)


def shifted_side(
    mean: np.ndarray,
    loadings: np.ndarray,
    sd: float,
    weights: np.ndarray,
    fineness: float,
    x: float,
    tail: str,
) -> Tail:
    """Y = mean + loadings @ Z, plus a normal shift with this `sd` of the long terms alone. x must be positive.

    Given Z, the shift must lift the long side over the short side and x, which is a closed form.
    """
    masses, y = np.ones(1), mean[None]
    for loading in loadings.T:
        steepness = np.ptp(np.append(loading, 0))
        step = min(0.6, min(0.7 * sd, 0.25) / steepness) / fineness
        z = nodes(-REACH - steepness, REACH + steepness, step)
        masses = np.outer(masses, stats.norm.pdf(z) * step).ravel()
        y = (y[:, None] + z[:, None] * loading).reshape(-1, len(mean))
    terms, long, side = weights * np.exp(y), weights > 0, 1 if tail == "sf" else -1
    needed = x - terms[:, ~long].sum(axis=1)
    z = np.log(terms[:, long].sum(axis=1) / needed) / sd
    chance, biased = masses * special.ndtr(side * z), masses * special.ndtr(side * (z + sd))
    parts = np.where(long, math.exp(sd**2 / 2) * biased @ terms, chance @ terms)
    return Tail(chance.sum(), masses @ (stats.norm.pdf(z) / needed) / sd, parts)


def split_shift(cov: np.ndarray, long: np.ndarray) -> tuple[np.ndarray, float]:
    """Write a covariance of full rank as `shifted_side` needs it."""
    variance = 1 / (long @ np.linalg.solve(cov, long))
    values, vectors = np.linalg.eigh(cov - variance * np.outer(long, long))
    return vectors[:, 1:] * np.sqrt(values[1:]), math.sqrt(variance)


def lowest_point(mean: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, float]:
    """Return where the sum of exp(mean + loadings @ z) is least, and its value, by Newton's method."""
    z = np.zeros(loadings.shape[1])
    for _ in range(100):
        terms = np.exp(mean + loadings @ z)
        z -= np.linalg.solve((loadings.T * terms) @ loadings, terms @ loadings)
    return z, np.exp(mean + loadings @ z).sum()


def in_the_bowl(mean: np.ndarray, loadings: np.ndarray, x: float, angles: int) -> float:
    """Return P(S ≤ x) for two factors and a sum with a lowest point, in polar coordinates about that point."""
    centre, angle = lowest_point(mean, loadings)[0], np.linspace(0, 2 * math.pi, angles, endpoint=False)
    shape = np.linalg.inv(np.linalg.cholesky((loadings.T * np.exp(mean + loadings @ centre)) @ loadings))
    rays = np.column_stack([np.cos(angle), np.sin(angle)]) @ shape
    low, high = np.zeros(angles), (REACH + np.linalg.norm(centre)) / np.linalg.norm(rays, axis=1)
    for _ in range(60):
        middle = (low + high) / 2
        inside = np.exp(mean + (centre + middle[:, None] * rays) @ loadings.T).sum(axis=1) < x
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    nodes, weights = np.polynomial.legendre.leggauss(80)
    radii = np.outer((nodes + 1) / 2, low)
    density = np.exp(-0.5 * np.sum((centre + radii[..., None] * rays) ** 2, axis=2))
    return float(np.mean(weights @ (density * radii) * low / 2) * abs(np.linalg.det(shape)))
