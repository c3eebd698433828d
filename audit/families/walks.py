"""Random walks. Where `auto` could answer without sampling, half of the problems force the sampler."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import rarelib as rl
from audit.families.lognormal import rarity
from audit.family import Problem, family, log_uniform
from audit.truths import walks

GROUP = "walks"


def two_part(common: Any, rare: Any, chance: float) -> Any:
    """Return a mixture as a user would write it: a density and two tails, and no quantile function."""

    def mixed(name: str) -> Any:
        return lambda self, x: (1 - chance) * getattr(common, name)(x) + chance * getattr(rare, name)(x)

    law = type("TwoPart", (stats.rv_continuous,), {f"_{name}": mixed(name) for name in ("pdf", "cdf", "sf")})
    return law(a=min(common.support()[0], rare.support()[0]), name="two_part")()


def either(rng: Generator) -> str:
    return str(rng.choice(["auto", "tilted"]))


def ask(
    label: str, step: Any, m: int, x: float, log_truth: float, error: float = 1e-11, **options: Any
) -> Problem:
    call = partial(rl.RandomWalk(step, m).sf, x, **options)
    return Problem(f"{m} steps of {label} above {x:.6g} {options or ''}", call, log_truth, error)


@family(GROUP)
def two_part_claims(rng: Generator) -> Problem:
    """Gamma claims, of which a few are far larger."""
    small, large = log_uniform(rng, 0.5, 5), log_uniform(rng, 20, 3000)
    m, chance = int(log_uniform(rng, 2, 31)), log_uniform(rng, 1e-9, 0.1)
    x = log_uniform(rng, 2 * m * small, 2 * m * small + 2 * large)
    truth = walks.mix(m, chance, stats.gamma.logsf(x, m * small + np.arange(m + 1) * (large - small)))
    step = two_part(stats.gamma(small), stats.gamma(large), chance)
    return ask(f"gamma({small:.3g}), or {large:.4g} at {chance:.1e}", step, m, x, truth, method=either(rng))


@family(GROUP)
def catastrophes(rng: Generator) -> Problem:
    """Exponential claims, and rare Pareto claims that begin beyond the threshold."""
    m, chance = int(log_uniform(rng, 2, 41)), log_uniform(rng, 1e-10, 0.03)
    x = stats.gamma.isf(rarity(rng), m)
    rare = stats.pareto(rng.uniform(0.7, 3), scale=x * log_uniform(rng, 1, 1000))
    truth = walks.mix(m, chance, np.r_[stats.gamma.logsf(x, m), np.zeros(m)])
    label = f"expon, or Pareto from {rare.support()[0]:.4g} at {chance:.1e}"
    return ask(label, two_part(stats.expon(), rare, chance), m, x, truth, method=either(rng))


@family(GROUP)
def normal_mixtures(rng: Generator) -> Problem:
    """A `stats.Mixture` of a standard normal law and a rare, far one, on either side."""
    m, chance = int(log_uniform(rng, 2, 31)), log_uniform(rng, 1e-9, 0.3)
    far, sd = rng.choice([-1, 1, 1]) * log_uniform(rng, 3, 300), log_uniform(rng, 0.05, 10)
    x, k = rng.uniform(0, 1.5) * max(far, 5 * math.sqrt(m)), np.arange(m + 1)
    truth = walks.mix(m, chance, special.log_ndtr((k * far - x) / np.sqrt(m - k + k * sd**2)))
    step = stats.Mixture([stats.Normal(), stats.Normal(mu=far, sigma=sd)], weights=[1 - chance, chance])
    return ask(f"N(0, 1), or N({far:.4g}, {sd:.3g}²) at {chance:.1e}", step, m, x, truth)


@family(GROUP, models=100)
def huge_shapes(rng: Generator) -> Problem:
    """Thousands of nearly constant gamma steps, from almost certain to very rare."""
    m, shape = int(log_uniform(rng, 100, 10_000)), log_uniform(rng, 10, 1e5)
    x = m * shape + rng.uniform(-8, 10) * math.sqrt(m * shape)
    return ask(f"gamma({shape:.4g})", stats.gamma(shape), m, x, walks.gamma_tail(m * shape, x), 1e-10)


@family(GROUP)
def gapped_histograms(rng: Generator) -> Problem:
    """Histograms with empty bins, and counts that differ by up to a million times."""
    counts = (
        (log_uniform(rng, 1, log_uniform(rng, 10, 1e6), 12) * (rng.random(12) < 0.5)).astype(int).tolist()
    )
    counts[rng.integers(3)] += 10
    m, top = int(rng.integers(2, 9)), np.flatnonzero(counts)[-1] + 1
    x, step = m * top * rng.uniform(0.3, 0.99), stats.rv_histogram((counts, np.arange(13)))()
    return ask(f"the histogram {counts}", step, m, x, walks.histogram_tail(counts, m, x))


@family(GROUP)
def rare_blocks(rng: Generator) -> Problem:
    """Uniform steps, of which as few as one in 10¹² come from a far block. The law does not say where it ends."""
    m, far, odds = int(rng.integers(2, 9)), int(log_uniform(rng, 2, 60)), int(log_uniform(rng, 10, 1e12))
    x, step = (
        rng.uniform(0.3 * m, far + 0.7 * m),
        two_part(stats.uniform(), stats.uniform(far), 1 / (odds + 1)),
    )
    truth = walks.histogram_tail([odds, *[0] * (far - 1), 1], m, x)
    return ask(f"U(0, 1), or U({far}, {far + 1}) at 1 to {odds:.2g}", step, m, x, truth)


def known_sum(rng: Generator, most: int) -> tuple[str, Any, int, float, float]:
    """Draw a walk with a heavy or a light tail whose sum has a closed form."""
    m, p, shape = int(log_uniform(rng, 2, most + 1)), rarity(rng), log_uniform(rng, 0.1, 10)
    name, step, total = [
        ("cauchy", stats.cauchy(), stats.cauchy(scale=m)),
        ("levy", stats.levy(), stats.levy(scale=m**2)),
        ("norm", stats.norm(), stats.norm(scale=math.sqrt(m))),
        (f"gamma({shape:.3g})", stats.gamma(shape), stats.gamma(m * shape)),
        (f"invgauss({shape:.3g})", stats.invgauss(shape), stats.invgauss(shape / m, scale=m**2)),
        ("laplace", stats.laplace(), None),
    ][rng.integers(6)]
    x = total.isf(p) if total else stats.gamma.isf(p, m) - m / 2
    return name, step, m, x, total.logsf(x) if total else walks.laplace_tail(m, x)


@family(GROUP)
def sampled_closed_forms(rng: Generator) -> Problem:
    """The sampler on up to 100 steps with heavy and light tails, to 0.3 %."""
    return ask(*known_sum(rng, 100), method="tilted", rtol=0.003)


@family(GROUP)
def any_two_steps(rng: Generator) -> Problem:
    """Two steps from laws with no closed form for their sum."""
    a, b = log_uniform(rng, 0.4, 6, 2).round(2).tolist()
    laws = [stats.t(a), stats.lognorm(a), stats.weibull_min(a), stats.lomax(a), stats.beta(1 + a, 1 + b)]
    laws += [stats.logistic(), stats.gumbel_r(), stats.invgamma(a), stats.burr12(a, b)]
    step = laws[rng.integers(len(laws))]
    x = step.isf(rarity(rng, 1e-10)) + step.median()
    return ask(f"{step.dist.name}{step.args}", step, 2, x, *walks.two_steps_tail(step, x), method=either(rng))


@family("named methods")
def named_walks(rng: Generator) -> Problem:
    """The poster's chain and its rivals, on heavy and light tails."""
    method = str(rng.choice(["mcmc", "asmussen_kroese", "importance", "crude"]))
    return ask(*known_sum(rng, 12), method=method, n=2**14)
