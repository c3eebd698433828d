"""Normal boxes. Their coordinates are shuffled and put in wildly different units."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg

import rarelib as rl
from audit.family import Problem, family, log_uniform
from audit.truths.boxes import chain_box, factor_box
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
    """Join independent parts into one box."""
    corr, bounds = linalg.block_diag(*[part[0] for part in parts]), np.hstack([part[1] for part in parts])
    coarse, fine = np.sum([part[2] for part in parts], axis=0)
    order = rng.permutation(d := len(corr))
    units = rng.choice([-1, 1], d) * 2.0 ** rng.integers(-20, 20, d)
    model = rl.Gaussian(np.zeros(d), covariance(units, corr[np.ix_(order, order)]))
    call = partial(model.probability, *np.sort(bounds[:, order] * units, axis=0), **options)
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


@family("named methods")
def named_boxes(rng: Generator) -> Problem:
    """The paper's mean shift, and counting."""
    return ask(
        rng, [one_factor(rng, 6)], method=str(rng.choice(["mean_shift", "mean_shift", "crude"])), n=2**15
    )
