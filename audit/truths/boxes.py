"""The probability of a normal box with common factors, or along a Markov chain."""

import math

import numpy as np
from scipy import special, stats


def log_between(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return ln P(lower < Z < upper), from the tail that keeps the digits."""
    flip = lower > 0
    near, far = (
        special.log_ndtr(np.where(flip, -lower, upper)),
        special.log_ndtr(np.where(flip, -upper, lower)),
    )
    with np.errstate(divide="ignore"):
        return near + np.log(-np.expm1(far - near))


def factor_box(loadings: np.ndarray, lower: np.ndarray, upper: np.ndarray, fineness: float) -> float:
    """Return the log-probability of a box for unit variances and (d, 1) or (d, 2) loadings.

    The integrand over the factors is log-concave, so a grid can close in on where it lives.
    """
    own, rank = np.sqrt(1 - np.sum(loadings**2, axis=1)), loadings.shape[1]
    ends = np.tile([-200.0, 200.0], (rank, 1))
    for size in (41, 41, 41, 41, int(fineness * (3000 if rank == 1 else 100))):
        axes = np.linspace(*ends.T, size, axis=1)
        t = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, rank)
        centres, steps = t @ loadings.T, axes[:, 1] - axes[:, 0]
        values = log_between((lower - centres) / own, (upper - centres) / own).sum(axis=1)
        values += stats.norm.logpdf(t).sum(axis=1)
        alive = t[values > values.max() - 40]
        ends = np.column_stack([alive.min(axis=0) - 2 * steps, alive.max(axis=0) + 2 * steps])
    return float(special.logsumexp(values) + np.log(steps).sum())


def chain_box(
    pull: float, sd: float, start: float, lower: np.ndarray, upper: np.ndarray, fineness: float
) -> float:
    """Return ln P(lower < X < upper) for X₁ ~ N(0, start²) and X' = pull · X + N(0, sd²). Bounds are finite."""
    nodes, weights = np.polynomial.legendre.leggauss(10)
    x, masses, log_scale = np.zeros(1), np.ones(1), 0.0
    for date, (low, high) in enumerate(zip(lower, upper, strict=True)):
        edges = np.linspace(low, high, 1 + math.ceil(fineness * (1 + (high - low) / (2 * sd))))
        half, noise = (edges[1] - edges[0]) / 2, sd if date else start
        following = np.add.outer(edges[:-1], half * (nodes + 1)).ravel()
        density = np.exp(-0.5 * ((following[:, None] - pull * x) / noise) ** 2) @ masses
        x, masses = following, density * np.resize(half * weights, len(following)) / noise
        log_scale += math.log(masses.sum() / math.sqrt(2 * math.pi))
        masses /= masses.sum()
    return log_scale
