"""Failure modes of known probability, and systems of them. A mode fails where its g(z) is positive."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, special, stats


class Mode(NamedTuple):
    name: str
    g: Callable[[np.ndarray], np.ndarray]
    dim: int
    p: float


def plane(rng: np.random.Generator, p: float) -> Mode:
    beta = stats.norm.isf(p)
    return Mode("plane", lambda z: z[:, 0] - beta, 1, p)


def wear(rng: np.random.Generator, p: float) -> Mode:
    """A sum of exponential lifetimes is too short."""
    dim = int(rng.integers(3, 25))
    least = stats.gamma.ppf(p, dim)
    return Mode(f"wear({dim})", lambda z: least + special.log_ndtr(-z).sum(axis=1), dim, p)


def load(rng: np.random.Generator, p: float) -> Mode:
    """A sum of exponential loads is too large."""
    dim = int(rng.integers(2, 12))
    most = stats.gamma.isf(p, dim)
    return Mode(f"load({dim})", lambda z: -special.log_ndtr(-z).sum(axis=1) - most, dim, p)


def ball(rng: np.random.Generator, p: float) -> Mode:
    dim = int(rng.integers(2, 11))
    centre = np.eye(dim)[0] * rng.uniform(0.5, 1.1) * stats.norm.isf(p)
    square = stats.ncx2.ppf(p, dim, centre[0] ** 2)
    exact = stats.ncx2.cdf(square, dim, centre[0] ** 2)
    return Mode(f"ball({dim})", lambda z: square - np.sum((z - centre) ** 2, axis=1), dim, exact)


def outside(rng: np.random.Generator, p: float) -> Mode:
    dim = int(rng.integers(2, 9))
    square = stats.chi2.isf(p, dim)
    return Mode(f"outside({dim})", lambda z: np.sum(z**2, axis=1) - square, dim, p)


def spares(rng: np.random.Generator, p: float) -> Mode:
    """A parallel system: every part must fail."""
    dim = int(rng.integers(2, 7))
    beta = stats.norm.isf(p ** (1 / dim))
    return Mode(f"spares({dim})", lambda z: z.min(axis=1) - beta, dim, p)


def curved_corner(count: int, beta: float, bend: float, as_columns: bool) -> Mode:
    """A parallel system whose parts share a load, which is `bend` times the square of one more variable."""

    def g(z: np.ndarray) -> np.ndarray:
        margins = z[:, 1:] + bend * z[:, :1] ** 2 - beta
        return margins if as_columns else margins.min(axis=1)

    w = np.linspace(-14, 14, 4001)
    p = integrate.simpson(stats.norm.pdf(w) * special.ndtr(bend * w**2 - beta) ** count, x=w)
    return Mode(f"corner({count}, {beta:.3g}, {bend:.2g})", g, count + 1, p)


def both_ways(rng: np.random.Generator, p: float) -> Mode:
    share = rng.uniform(0.02, 0.5)
    high, low = stats.norm.isf([p * (1 - share), p * share])
    return Mode("both ways", lambda z: (z[:, 0] - high) * (z[:, 0] + low), 1, p)


def paraboloid(rng: np.random.Generator, p: float) -> Mode:
    across = int(rng.integers(1, 8))
    bend = rng.uniform(-0.3, 1.0)

    def chance(beta: float) -> float:
        r = np.linspace(0, 14, 4001)
        return integrate.simpson(stats.chi.pdf(r, across) * special.ndtr(-beta - bend * r**2), x=r)

    beta = optimize.brentq(lambda beta: math.log(chance(beta) / p), -5, 25, xtol=0.01)

    def g(z: np.ndarray) -> np.ndarray:
        return z[:, 0] - beta - bend * np.sum(z[:, 1:] ** 2, axis=1)

    return Mode(f"paraboloid({across}, {bend:.2f})", g, 1 + across, chance(beta))


SHAPES = [plane, wear, load, ball, outside, spares, both_ways, paraboloid]


def series(modes: list[Mode], units: np.ndarray) -> Mode:
    """Return the system that fails if any mode does. Each has its own variables, and its own unit."""
    cuts = np.cumsum([mode.dim for mode in modes])

    def g(z: np.ndarray) -> np.ndarray:
        parts = zip(modes, units, np.split(z, cuts[:-1], axis=1), strict=True)
        return np.max([unit * mode.g(part) for mode, unit, part in parts], axis=0)

    names = [f"{unit:.2g} {mode.name} at {mode.p:.1e}" for mode, unit in zip(modes, units, strict=True)]
    return Mode(" or ".join(names), g, int(cuts[-1]), -math.expm1(sum(math.log1p(-mode.p) for mode in modes)))


def all_show(modes: list[Mode], units: np.ndarray, rng: np.random.Generator, *, on_top: bool) -> bool:
    """Return whether each mode decides the system's value in one of 1,000 normal draws, plain or widened.

    A mode that does not is a needle in a haystack, which no method that only evaluates g can promise to find.
    Splitting follows no gradient, so for it the mode must show `on_top`: in a hit, or in the highest tenth.
    """
    shown = np.zeros(len(modes))
    for spread in (1, 2, 4, 8):
        values = units[:, None] * [mode.g(spread * rng.standard_normal((10_000, mode.dim))) for mode in modes]
        system, deciding = values.max(axis=0), values.argmax(axis=0)
        if on_top:
            deciding = deciding[system > (np.quantile(system, 0.9) if spread == 1 else 0)]
        shown = np.maximum(shown, np.bincount(deciding, minlength=len(modes)) / len(system))
    return bool(shown.min() >= 1e-3)


def rotated(mode: Mode, rng: np.random.Generator, idle: int = 0) -> Mode:
    """Hide a mode's axes by a rotation, among `idle` further variables that do not matter."""
    dim = mode.dim + idle
    basis = np.linalg.qr(rng.standard_normal((dim, mode.dim)))[0]
    return Mode(f"{mode.name}, in {dim} dimensions", lambda z: mode.g(z @ basis), dim, mode.p)
