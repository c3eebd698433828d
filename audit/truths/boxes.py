"""The probability of a normal box with common factors, along a Markov chain, or of low rank."""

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
        return near + np.log(-np.expm1(np.minimum(far - near, 0)))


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


def polygon(rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, fineness: float) -> float:
    """Return ln P(lower < rows @ Z < upper) for Z in the plane. No row may lie along the first axis.

    The second coordinate has a closed form, and Gauss rules take the first from corner to corner.
    """
    corners = _corners(np.vstack([rows, -rows]), np.concatenate([lower, -upper]))
    if len(corners) < 3:
        return -math.inf

    def log_integrand(x: np.ndarray) -> np.ndarray:
        a, b = ((bound - np.outer(x, rows[:, 0])) / rows[:, 1] for bound in (lower, upper))
        low, high = np.minimum(a, b).max(axis=1), np.maximum(a, b).min(axis=1)
        return log_between(low, np.maximum(low, high)) + stats.norm.logpdf(x)

    start, stop = corners[:, 0].min(), corners[:, 0].max()
    for _ in range(4):
        x = np.linspace(start, stop, 81)
        values = log_integrand(x)
        alive = np.flatnonzero(values > values.max() - 40)
        start, stop = x[max(alive[0] - 1, 0)], x[min(alive[-1] + 1, 80)]
    breaks = np.unique(np.clip([*corners[:, 0], *np.linspace(start, stop, 12)], start, stop))
    edges = np.linspace(breaks[:-1], breaks[1:], 1 + int(4 * fineness))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges, axis=0).reshape(-1, 1) / 2
    x = edges[:-1].reshape(-1, 1) + half * (nodes + 1)
    return float(special.logsumexp(log_integrand(x.ravel()), b=(half * weights).ravel()))


def _corners(normals: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the corners of normals @ z ≥ levels, by cutting each side off a large square."""
    corners = 200.0 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    for normal, level in zip(normals[np.isfinite(levels)], levels[np.isfinite(levels)], strict=True):
        slack, kept = corners @ normal - level, []
        for i in range(len(corners)):
            if slack[i - 1] * slack[i] < 0:
                kept.append(corners[i] + (corners[i - 1] - corners[i]) * slack[i] / (slack[i] - slack[i - 1]))
            if slack[i] >= 0:
                kept.append(corners[i])
        corners = np.reshape(kept, (-1, 2))
    return corners


def normal_range(count: int, width: float) -> float:
    """Return the log-probability that independent standard normals all lie within `width` of each other."""
    least, step = np.linspace(-12, 12, 4001, retstep=True)
    values = stats.norm.logpdf(least) + (count - 1) * log_between(least, least + width)
    return float(special.logsumexp(values) + math.log(count * step))


def by_directions(
    cov: np.ndarray, lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator, n: int = 2**12
) -> tuple[float, float]:
    """Return the log-probability of a box around the mean 0, and its standard error.

    The radius has a chi law, and its direction is averaged over 16 sets of n Sobol points.
    """
    values, vectors = np.linalg.eigh(cov)
    root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-13][:, ::-1]
    rank, means = root.shape[1], []
    for _ in range(16):
        z = special.ndtri(stats.qmc.Sobol(rank, rng=rng).random(n) + 2.0**-31)
        speed = root @ (z.T / np.linalg.norm(z, axis=1))
        a, b = lower[:, None] / speed, upper[:, None] / speed
        near = np.minimum(a, b).max(axis=0, initial=0)
        far = np.maximum(np.maximum(a, b).min(axis=0), near)
        means.append(np.mean(special.chdtr(rank, far**2) - special.chdtr(rank, near**2)))
    return math.log(np.mean(means)), float(stats.sem(means) / np.mean(means))
