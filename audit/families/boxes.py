"""Normal boxes. Their coordinates are shuffled and put in wildly different units."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import linalg, optimize

import rarelib as rl
from audit.family import Problem, family, log_uniform
from audit.truths.boxes import by_directions, chain_box, factor_box, normal_range, polygon
from audit.truths.sums import covariance

GROUP = "boxes"

Part = tuple[
    np.ndarray, np.ndarray, list[float]
]  # correlations, both bounds, a coarse and a fine log-probability


def random_bounds(rng: Generator, d: int, depth: float) -> np.ndarray:
    """Draw intervals near `depth`: mostly half-lines, with some of any width."""
    lower = depth + rng.normal(0, rng.uniform(0, 1.5), d)
    return np.array([lower, lower + np.where(rng.random(d) < 0.7, np.inf, log_uniform(rng, 1e-3, 5, d))])


def factor_part(loadings: np.ndarray, bounds: np.ndarray) -> Part:
    truths = [factor_box(loadings, *bounds, fineness) for fineness in (1, 1.5)]
    return covariance(np.ones(len(loadings)), loadings @ loadings.T), bounds, truths


def one_factor(rng: Generator, most: int) -> Part:
    d = int(log_uniform(rng, 2, most + 1))
    loadings = rng.uniform(rng.choice([-0.9, 0.2, 0.2]), 0.97, (d, 1))
    return factor_part(loadings, random_bounds(rng, d, rng.uniform(-2, 5)))


def ask(rng: Generator, parts: list[Part], **options: Any) -> Problem:
    """Join independent parts into one box. It is sampled, unless a method is named."""
    points = None if "method" in options else "sobol"
    corr, bounds = linalg.block_diag(*[part[0] for part in parts]), np.hstack([part[1] for part in parts])
    coarse, fine = np.sum([part[2] for part in parts], axis=0)
    order = rng.permutation(d := len(corr))
    units = rng.choice([-1, 1], d) * 2.0 ** rng.integers(-20, 20, d)
    model = rl.Gaussian(np.zeros(d), covariance(units, corr[np.ix_(order, order)]))
    call = partial(model.probability, *np.sort(bounds[:, order] * units, axis=0), points=points, **options)
    label = f"{d} coordinates {options or ''}, from {bounds[0, :4].round(2)}, correlations {corr[0, 1:4].round(3)}"
    return Problem(label, call, fine, abs(fine - coarse) + 1e-11 * (d + abs(fine)))


@family(GROUP)
def one_factor_boxes(rng: Generator) -> Problem:
    """Up to 40 coordinates with one common factor."""
    return ask(rng, [one_factor(rng, 40)])


@family(GROUP)
def two_factor_boxes(rng: Generator) -> Problem:
    """Up to 12 coordinates with two common factors."""
    angles = rng.normal(0, rng.uniform(0.3, 2), d := int(rng.integers(3, 13)))
    loadings = rng.uniform(0.3, 0.95, (d, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    return ask(rng, [factor_part(loadings, random_bounds(rng, d, rng.uniform(-2, 3)))])


@family(GROUP)
def hidden_block_boxes(rng: Generator) -> Problem:
    """Several independent groups, each with a factor of its own."""
    return ask(rng, [one_factor(rng, 8) for _ in range(rng.integers(2, 6))])


@family(GROUP)
def nearly_singular_boxes(rng: Generator) -> Problem:
    """Correlations from 0.99 to 0.99999."""
    loadings = np.sqrt(1 - log_uniform(rng, 1e-5, 1e-2, d := int(rng.integers(2, 13))))[:, None]
    lower = rng.uniform(-3, 6) + rng.normal(0, log_uniform(rng, 0.003, 1), d)
    upper = np.where(rng.random(d) < 0.7, np.inf, lower.max() + log_uniform(rng, 0.01, 4, d))
    return ask(rng, [factor_part(loadings, np.array([lower, upper]))])


@family(GROUP)
def nearly_certain_boxes(rng: Generator) -> Problem:
    """Wide boxes, as in simultaneous confidence intervals."""
    loadings = rng.uniform(0.1, 0.99, (d := int(log_uniform(rng, 2, 61)), 1))
    half = rng.uniform(2, 5.5) + rng.uniform(0, 0.5, d)
    return ask(rng, [factor_part(loadings, np.array([-half, half]))])


@family(GROUP)
def chain_boxes(rng: Generator) -> Problem:
    """An autoregressive series that must stay in a winding corridor."""
    d, pull = int(log_uniform(rng, 3, 41)), rng.uniform(-0.8, 0.98)
    middle = rng.uniform(0, 2) * np.sin(rng.uniform(0, 0.5) * np.arange(d) + rng.uniform(0, 2 * math.pi))
    bounds = middle + np.outer([-1, 1], log_uniform(rng, 0.2, 3) * rng.uniform(0.5, 1.5, d))
    truths = [chain_box(pull, math.sqrt(1 - pull**2), 1.0, *bounds, fineness) for fineness in (2, 3)]
    return ask(rng, [(linalg.toeplitz(pull ** np.arange(d)), bounds, truths)])


@family(GROUP)
def exact_boxes(rng: Generator) -> Problem:
    """Independent groups with method="exact"."""
    return ask(rng, [one_factor(rng, 20) for _ in range(rng.integers(1, 4))], method="exact")


@family(GROUP)
def default_boxes(rng: Generator) -> Problem:
    """Independent groups, where the default method chooses between quadrature and sampling."""
    return ask(rng, [one_factor(rng, 12) for _ in range(rng.integers(1, 4))], method="auto")


@family(GROUP)
def batched_boxes(rng: Generator) -> Problem:
    """Four to six coordinates with two common factors, weak or strong, as a row of a batch with default options."""
    d = int(rng.integers(4, 7))
    loadings = rng.uniform(0.3, 0.99) * rng.uniform(0.4, 1, (d, 1)) * unit_rows(rng.uniform(0, 7, d))
    lower = rng.normal(rng.uniform(-2, 1), 1, (3, d))
    upper = lower + np.where(
        rng.random((3, d)) < rng.choice([0, 0.5, 1]), np.inf, rng.uniform(0.5, 4, (3, d))
    )
    cov, _, (coarse, fine) = factor_part(loadings, np.array([lower[1], upper[1]]))

    def call(**options: Any) -> rl.Estimate:
        return rl.Gaussian(0, cov).probability(lower, upper, **options)[1]

    label = f"{d} coordinates, from {lower[1].round(2)}, correlations {cov[0, 1:].round(3)}"
    return Problem(label, call, fine, abs(fine - coarse) + 1e-11 * (d + abs(fine)))


@family(GROUP)
def exact_pairs(rng: Generator) -> Problem:
    """Two coordinates with correlations up to ±0.9999995, out to 50 standard deviations, as a row among others."""
    rows = unit_rows(
        rng.uniform(0, 7) + np.array([0, log_uniform(rng, 1e-3, 1.6) + math.pi * rng.integers(2)])
    )
    middles = unit_rows(rng.uniform(0, 7, 20)) @ rows.T * log_uniform(rng, 0.3, 50)
    room = log_uniform(rng, 0.01, 5, (2, 20, 2))
    room[1, rng.random((20, 2)) < 0.5] = np.inf
    lower, upper = middles - room[0], middles + room[1]
    cov, _, (coarse, fine) = polygon_part(rows, np.array([lower[7], upper[7]]))

    def call(**options: Any) -> rl.Estimate:
        return rl.Gaussian(0, cov).probability(lower, upper, **options)[7]

    # The truth knows the rows, and the library only their rounded correlation.
    rounding = (1e-12 + 1e-15 / (1 - cov[0, 1] ** 2)) * (1 + abs(fine))
    label = f"correlation {cov[0, 1]:.7f}, from {lower[7].round(2)}"
    return Problem(label, call, fine, abs(fine - coarse) + rounding)


@family(GROUP)
def exact_triples(rng: Generator) -> Problem:
    """Three coordinates with two common factors, out to 15 standard deviations, with method="exact"."""
    loadings = rng.uniform(0.3, 0.95, (3, 1)) * unit_rows(rng.normal(0, rng.uniform(0.3, 2), 3))
    return ask(rng, [factor_part(loadings, random_bounds(rng, 3, rng.uniform(-2, 15)))], method="exact")


def unit_rows(angles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(angles), np.sin(angles)])


def random_polygon(rng: Generator, most: int, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """Draw constraints in the plane that hold near a point `depth` out. Some form thin wedges and slabs."""
    m, spread = int(log_uniform(rng, 3, most + 1)), rng.choice([log_uniform(rng, 1e-3, 1), 10])
    rows = unit_rows(rng.uniform(0, 7) + rng.normal(0, spread, m) + math.pi * rng.integers(2, size=m))
    middle = rows @ unit_rows(rng.uniform(0, 7, 1))[0] * depth
    room = log_uniform(rng, 0.01, 3) * rng.uniform(0.3, 1.5, (2, m))
    room[1, rng.random(m) < rng.choice([0, 0.7, 1])] = np.inf
    return rows, middle + room * [[-1], [1]]


def polygon_part(rows: np.ndarray, bounds: np.ndarray) -> Part:
    return rows @ rows.T, bounds, [polygon(rows, *bounds, fineness) for fineness in (2, 3)]


@family(GROUP)
def polygon_boxes(rng: Generator) -> Problem:
    """Up to 200 linear constraints on two variables, from the body to 30 standard deviations out."""
    return ask(rng, [polygon_part(*random_polygon(rng, 200, log_uniform(rng, 0.3, 30)))])


@family(GROUP)
def polytope_boxes(rng: Generator) -> Problem:
    """Up to 12 hidden pairs of variables, each with up to 30 linear constraints; to 1 %."""
    depth, count = log_uniform(rng, 0.3, 10), int(log_uniform(rng, 2, 13))
    return ask(rng, [polygon_part(*random_polygon(rng, 30, depth)) for _ in range(count)], rtol=0.01)


@family(GROUP, models=30)
def crowded_boxes(rng: Generator) -> Problem:
    """Up to 200 linear constraints in random directions, around the mean of up to 14 variables; to 2 %."""
    rows = rng.standard_normal((m := int(rng.integers(50, 201)), rng.integers(3, 15)))
    rows /= np.linalg.norm(rows, axis=1)[:, None]
    upper = log_uniform(rng, 0.3, 2.5) * rng.uniform(0.8, 1.2, m)
    lower = -upper if rng.random() < 0.5 else np.full(m, -np.inf)
    truth, error = by_directions(rows @ rows.T, lower, upper, rng)
    call = partial(rl.Gaussian(0, rows @ rows.T).probability, lower, upper, rtol=0.02)
    return Problem(f"{rows.shape} constraints, below {upper[0]:.2f}", call, truth, 3 * error)


@family(GROUP)
def pairwise_boxes(rng: Generator) -> Problem:
    """All differences of up to 20 normals, as in Tukey's test, from tiny ranges to wide ones; to 0.5 %."""
    count, width = int(rng.integers(3, 21)), log_uniform(rng, 0.2, 8)
    rows = np.array([a - b for a, b in itertools.combinations(np.eye(count), 2)])
    bounds = np.outer([-1, 1], np.full(len(rows), width / math.sqrt(2)))
    return ask(rng, [(rows @ rows.T / 2, bounds, [normal_range(count, width)] * 2)], rtol=0.005)


@family(GROUP)
def repeated_boxes(rng: Generator) -> Problem:
    """Copies, mirror images and constants, as pandas objects that each have an order of their own."""
    corr, (lower, upper), (coarse, fine) = one_factor(rng, 8)
    # Each bound is held by one copy, and the other copies have looser ones.
    d, constants = len(corr), int(rng.integers(3))
    source = np.concatenate([np.arange(d), np.arange(d), rng.integers(d, size=rng.integers(6) + constants)])
    slack = rng.exponential(1, (2, len(source))) * rng.choice([0, 1, np.inf], (2, len(source)))
    slack[0, :d] = slack[1, d : 2 * d] = 0
    units = rng.choice([-1, 1], len(source)) * log_uniform(rng, 1e-3, 1e3, len(source))
    mean = units * rng.normal(0, 3, len(source))
    bounds = np.sort(mean + units * [lower[source] - slack[0], upper[source] + slack[1]], axis=0)
    for i in range(len(source) - constants, len(source)):
        units[i], bounds[:, i] = 0, mean[i] + np.array([-1, 1]) * rng.integers(2, size=2)
    names = [f"y{i}" for i in range(len(source))]
    cov = pd.DataFrame(np.outer(units, units) * corr[np.ix_(source, source)], names, names)
    means, *ends = (pd.Series(values, names)[rng.permutation(names)] for values in (mean, *bounds))
    model = rl.Gaussian(means, cov.loc[rng.permutation(names), rng.permutation(names)])
    label = f"{len(source)} coordinates that repeat {d}, from {lower[:4].round(2)}"
    return Problem(
        label,
        partial(model.probability, *ends, points="sobol"),
        fine,
        abs(fine - coarse) + 1e-10 * (d + abs(fine)),
    )


@family(GROUP, models=30)
def smooth_field_boxes(rng: Generator) -> Problem:
    """A field with a Gaussian kernel at up to 60 places, sometimes with a tiny nugget; to 0.5 %."""
    d, scale = int(rng.integers(15, 61)), log_uniform(rng, 0.3, 3)
    places = rng.random((d, rng.integers(1, 3)))
    cov = np.exp(-np.sum((places[:, None] - places) ** 2, axis=2) / (2 * scale**2))
    cov += rng.choice([0, 0, log_uniform(rng, 1e-14, 1e-8)]) * np.eye(d)
    upper = rng.uniform(0.7, 2.5) + rng.uniform(-0.5, 0.5) * places[:, 0]
    lower = -upper if rng.random() < 0.5 else np.full(d, -np.inf)
    truth, error = by_directions(cov, lower, upper, rng)
    call = partial(rl.Gaussian(0, cov).probability, lower, upper, rtol=0.005)
    return Problem(f"{places.shape} places, scale {scale:.2f}, below {upper[0]:.2f}", call, truth, 3 * error)


@family(GROUP)
def polygon_draws(rng: Generator) -> Problem:
    """The share of 20,000 exact draws from a polygon that fall on one side of a line through it."""
    rows, bounds = random_polygon(rng, 30, depth := log_uniform(rng, 0.3, 30))
    whole, wanted = polygon(rows, *bounds, 3), rng.uniform(0.05, 0.95)
    rows, size = np.vstack([rows, unit_rows(rng.uniform(0, 7, 1))]), 20_000

    def log_share(cut: float, fineness: float = 1) -> float:
        return polygon(rows, *np.column_stack([bounds, [cut, np.inf]]), fineness) - whole

    cut = optimize.brentq(lambda cut: math.exp(log_share(cut)) - wanted, -depth - 9, depth + 9, xtol=1e-5)
    model, ends = rl.Gaussian(0, rows @ rows.T), np.column_stack([bounds, [-np.inf, np.inf]])

    def call(**options: Any) -> rl.Estimate:
        share = np.mean(model.sample(*ends, size, **options)[:, -1] > cut)
        return rl.Estimate(math.log(share), math.sqrt((1 - share) / (share * size)), size)

    truth = log_share(cut, 3)
    return Problem(f"{len(rows) - 1} constraints, {depth:.1f} out", call, truth, abs(truth - log_share(cut)))


@family("named methods")
def named_boxes(rng: Generator) -> Problem:
    """The paper's mean shift, and counting."""
    return ask(
        rng, [one_factor(rng, 6)], method=str(rng.choice(["mean_shift", "mean_shift", "crude"])), n=2**15
    )
