"""Events given by a function: `smooth_probability`, asked for 1 %, and `splitting`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import integrate, special, stats

import rarelib as rl
from audit.family import Problem, family, log_uniform
from audit.truths import modes
from audit.truths.modes import SHAPES, Mode, rotated, series

GROUP = "smooth domains"


def smooth(mode: Mode, **options: Any) -> Problem:
    call = partial(rl.smooth_probability, mode.g, mode.dim, **(options or {"rtol": 0.01, "n": 2**21}))
    return Problem(f"{mode.name} {options or ''}", call, math.log(mode.p), 1e-8)


def split(mode: Mode) -> Problem:
    return Problem(mode.name, partial(rl.splitting, mode.g, mode.dim, 0.0), math.log(mode.p), 1e-8)


def system(rng: Generator, choose: Callable[[], list[Any]], units: float = 1.0, on_top: bool = False) -> Mode:
    """Return a series system of modes with comparable probabilities, whose units differ up to `units` times."""
    while True:
        shapes = choose()
        chances = log_uniform(rng, 1e-8, 1e-3) * log_uniform(rng, 0.1, 10, len(shapes))
        parts = [shape(rng, p) for shape, p in zip(shapes, chances, strict=True)]
        scales = log_uniform(rng, 1, units, len(shapes))
        if modes.all_show(parts, scales, rng, on_top=on_top):
            return series(parts, scales)


def any_shapes(rng: Generator, least: int, most: int) -> list[Any]:
    return [SHAPES[i] for i in rng.integers(len(SHAPES), size=rng.integers(least, most + 1))]


@family(GROUP)
def hidden_wear(rng: Generator) -> Problem:
    """A plane whose value hides a mode that needs many variables to move together."""
    return smooth(system(rng, lambda: [modes.plane, modes.wear]))


@family(GROUP)
def hidden_ball(rng: Generator) -> Problem:
    """A plane whose value hides a ball."""
    return smooth(system(rng, lambda: [modes.plane, modes.ball]))


@family(GROUP, models=35)
def series_systems(rng: Generator) -> Problem:
    """Two to four modes of any shapes, in units up to 1,000 times apart, rotated."""
    return smooth(rotated(system(rng, partial(any_shapes, rng, 2, 4), 1000), rng))


@family(GROUP)
def single_modes(rng: Generator) -> Problem:
    """One curved mode, among up to 40 idle variables."""
    return smooth(
        rotated(any_shapes(rng, 1, 1)[0](rng, log_uniform(rng, 1e-12, 1e-2)), rng, rng.integers(40))
    )


@family(GROUP)
def parallel_systems(rng: Generator) -> Problem:
    """Up to 30 conditions, as columns in different units."""
    d = int(log_uniform(rng, 2, 31))
    bounds, units = rng.uniform(0, 10 / d) + rng.normal(0.3, 0.3, d), log_uniform(rng, 0.01, 100, d)
    return smooth(Mode(f"{d} columns", lambda z: (z - bounds) * units, d, special.ndtr(-bounds).prod()))


@family(GROUP, models=30)
def curved_corners(rng: Generator) -> Problem:
    """Two to eight conditions that must all hold, and that a further variable bends, often very slightly."""
    count, bend = int(rng.integers(2, 9)), log_uniform(rng, 1e-4, 0.1) * rng.choice([-1, 1, 1, 1])
    beta, as_columns = stats.norm.isf(log_uniform(rng, 1e-9, 1e-2) ** (1 / count)), rng.random() < 0.5
    mode = modes.curved_corner(count, beta, bend, as_columns)
    return smooth(rotated(mode, rng, rng.integers(10)))


@family(GROUP)
def physical_variables(rng: Generator) -> Problem:
    """A load over a strength, each mapped by `law.ppf(norm.cdf(z))`, which is infinite beyond z = 8.3."""
    load = [stats.gumbel_r(1, rng.uniform(0.1, 0.5)), stats.lognorm(rng.uniform(0.1, 0.5))][rng.integers(2)]
    strength = [stats.weibull_min(rng.uniform(3, 12)), stats.lognorm(rng.uniform(0.1, 0.3))][rng.integers(2)]
    p = log_uniform(rng, 1e-5, 0.03)
    ratio, z = load.isf(p) / strength.ppf(math.sqrt(p)), np.linspace(-9, 8, 4001)
    truth = integrate.simpson(stats.norm.pdf(z) * load.sf(ratio * strength.ppf(special.ndtr(z))), x=z)

    def g(z: np.ndarray) -> np.ndarray:
        u = special.ndtr(z)
        return load.ppf(u[:, 0]) / strength.ppf(u[:, 1]) - ratio

    return smooth(Mode(f"{load.dist.name} over {strength.dist.name} above {ratio:.3g}", g, 2, truth))


@family("named methods")
def named_domains(rng: Generator) -> Problem:
    """The paper's single shift, on one or two modes."""
    return smooth(system(rng, partial(any_shapes, rng, 1, 2), 10), method="mean_shift", n=2**15)


@family("splitting")
def planes_in_other_units(rng: Generator) -> Problem:
    """Two or three planes, in units up to 100 times apart."""
    return split(system(rng, lambda: [modes.plane] * rng.integers(2, 4), 100))


@family("splitting", models=35)
def split_systems(rng: Generator) -> Problem:
    """Two modes of any shapes, in units up to 100 times apart."""
    return split(rotated(system(rng, partial(any_shapes, rng, 2, 2), 100, on_top=True), rng))


@family("splitting")
def split_single_modes(rng: Generator) -> Problem:
    """One curved mode."""
    return split(any_shapes(rng, 1, 1)[0](rng, log_uniform(rng, 1e-9, 1e-2)))


@family("splitting")
def counts(rng: Generator) -> Problem:
    """More than k of d parts fail: a score of whole numbers."""
    d, beta = int(rng.integers(4, 21)), rng.uniform(0.5, 2.2)
    k = min(stats.binom.isf(log_uniform(rng, 1e-7, 1e-2), d, stats.norm.sf(beta)), d - 1)
    p = stats.binom.sf(k, d, stats.norm.sf(beta))
    return split(Mode(f"more than {k:g} of {d}", lambda z: (z > beta).sum(axis=1) - k, d, p))
