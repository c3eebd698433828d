"""Random walks. Where `auto` could answer without sampling, half of the problems force the sampler."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import rarelib as rl
from audit.families.lognormal import rarity
from audit.family import Problem, family, log_uniform
from audit.truths import claims, walks

GROUP = "walks"


def two_part(common: Any, rare: Any, chance: float) -> Any:
    """Return a mixture as a user would write it: a density and two tails, and no quantile function."""

    def mixed(name: str) -> Any:
        return lambda self, x: (1 - chance) * getattr(common, name)(x) + chance * getattr(rare, name)(x)

    law = type("TwoPart", (stats.rv_continuous,), {f"_{name}": mixed(name) for name in ("pdf", "cdf", "sf")})
    return law(a=min(common.support()[0], rare.support()[0]), name="two_part")()


def named(count: Any) -> str:
    return f"{count.dist.name}{np.round(count.args, 4).tolist()}" if hasattr(count, "dist") else str(count)


def either(rng: Generator) -> str:
    return str(rng.choice(["auto", "tilted"]))


def ask(
    label: str, step: Any, m: Any, x: float, log_truth: float, error: float = 1e-11, **options: Any
) -> Problem:
    call = partial(rl.RandomWalk(step, m).sf, x, **options)
    return Problem(f"{named(m)} steps of {label} above {x:.6g} {options or ''}", call, log_truth, error)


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
    return ask(f"the histogram {counts}", step, m, x, walks.histogram_tail(counts, m, x), method=either(rng))


@family(GROUP)
def rare_blocks(rng: Generator) -> Problem:
    """Uniform steps, of which as few as one in 10¹² come from a far block. The law does not say where it ends."""
    m, far, odds = int(rng.integers(2, 9)), int(log_uniform(rng, 2, 60)), int(log_uniform(rng, 10, 1e12))
    x, step = (
        rng.uniform(0.3 * m, far + 0.7 * m),
        two_part(stats.uniform(), stats.uniform(far), 1 / (odds + 1)),
    )
    truth = walks.histogram_tail([odds, *[0] * (far - 1), 1], m, x)
    return ask(f"U(0, 1), or U({far}, {far + 1}) at 1 to {odds:.2g}", step, m, x, truth, method=either(rng))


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


def any_count(rng: Generator, most: float) -> Any:
    """Draw a law for the number of steps, with a mean up to `most`. Its tail ends well within the limit on steps."""
    mean, size = log_uniform(rng, 1, most), log_uniform(rng, 1, 30)
    spread_out, top = min(mean, 20 * size), math.ceil(2 * mean)
    values = [0, math.ceil(mean / 4), top]
    laws = [
        stats.poisson(mean),
        stats.poisson(log_uniform(rng, 0.001, most)),
        stats.poisson(mean, int(size) // 4),
        stats.nbinom(size, size / (size + spread_out)),
        stats.binom(top, rng.uniform(0.05, 0.95)),
        stats.geom(1 / (1 + min(mean, 20))),
        stats.randint(0, top + 1),
        stats.rv_discrete(
            values=(values, special.softmax(rng.uniform(-12, 0, 3))), name=f"one of {values}"
        )(),
    ]
    return laws[rng.integers(len(laws))]


def known_sums(rng: Generator, kinds: list[str]) -> tuple[str, Any, Callable[..., np.ndarray]]:
    """Draw a step with a formula for the log-tail of m steps. The library is not told of that formula."""
    a, shift = log_uniform(rng, 0.3, 30), rng.choice([0, 1]) * rng.uniform(-0.5, 2)
    laws = {
        "gamma": (stats.gengamma(a, 1, shift), lambda m, x: stats.gamma.logsf(x - m * shift, m * a)),
        "invgauss": (stats.invgauss(1 / a), lambda m, x: stats.invgauss.logsf(x / m**2, 1 / (a * m))),
        "norm": (stats.Normal(mu=shift), lambda m, x: special.log_ndtr((m * shift - x) / np.sqrt(m))),
        "levy": (stats.invgamma(0.5, shift, 0.5), lambda m, x: stats.levy.logsf((x - m * shift) / m**2)),
        "cauchy": (stats.t(1, shift), lambda m, x: np.log(np.arctan2(m, x - m * shift) / np.pi)),
    }
    kind = str(rng.choice(kinds))
    return f"{kind} (a = {a:.3g}, shift = {shift:.3g})", *laws[kind]


def positive_level(rng: Generator, count: Any, log_tail: Callable[..., np.ndarray]) -> tuple[float, float]:
    """Draw a probability below P(S > 0), and return it with its quantile."""
    p = rarity(rng, 1e-35) * math.exp(walks.compound_tail(count, log_tail, 0.0))
    return p, walks.compound_quantile(count, log_tail, p)


def ask_compound(rng: Generator, kinds: list[str], most: float, **options: Any) -> Problem:
    count, (label, step, log_tail) = any_count(rng, most), known_sums(rng, kinds)
    _, x = positive_level(rng, count, log_tail)
    return ask(label, step, count, x, walks.compound_tail(count, log_tail, x), 1e-10, **options)


@family(GROUP)
def counted_light_claims(rng: Generator) -> Problem:
    """A random number, up to thousands, of light claims, by convolution or on the lattice."""
    return ask_compound(rng, ["gamma", "invgauss"], 3000, method=str(rng.choice(["auto", "exact"])))


@family(GROUP, models=35)
def counted_heavy_claims(rng: Generator) -> Problem:
    """A Poisson or negative binomial number of log-normal, Pareto or Weibull claims, by either method."""
    mean, size, a = log_uniform(rng, 0.01, 100), log_uniform(rng, 2, 20), rng.uniform(1.2, 2.5)
    count = [stats.poisson(mean), stats.nbinom(size, size / (size + mean))][rng.integers(2)]
    step = [stats.lognorm(a), stats.lomax(a), stats.weibull_min(a / 4)][rng.integers(3)]
    x = mean * step.mean() + step.isf(rarity(rng, 1e-5) / (1 + mean))
    truth = claims.recursive(step.sf, count, x).log_tail()
    return ask(f"{step.dist.name}({step.args[0]:.3g})", step, count, x, *truth, method=either(rng))


@family(GROUP, models=40)
def sampled_counts(rng: Generator) -> Problem:
    """The sampler on a random number of light or heavy steps, of one sign or both, to 1 %."""
    return ask_compound(rng, ["gamma", "norm", "levy", "cauchy"], 30, method="tilted", rtol=0.01)


@family(GROUP, models=20)
def counted_two_part_claims(rng: Generator) -> Problem:
    """A random number of gamma claims, of which a few are far larger, to 0.3 %."""
    small, large, chance = log_uniform(rng, 0.5, 5), log_uniform(rng, 20, 3000), log_uniform(rng, 1e-9, 0.1)
    count, rare = any_count(rng, 20), np.arange(40)[:, None]

    def log_tail(m: np.ndarray, x: float) -> np.ndarray:
        tails = stats.gamma.logsf(x, m * small + rare * (large - small))
        return special.logsumexp(stats.binom.logpmf(rare, m, chance) + tails, axis=0)

    usual = 2 * (count.mean() + 1) * small
    x, step = (
        log_uniform(rng, usual, usual + 2 * large),
        two_part(stats.gamma(small), stats.gamma(large), chance),
    )
    label = f"gamma({small:.3g}), or {large:.4g} at {chance:.1e}"
    return ask(
        label, step, count, x, walks.compound_tail(count, log_tail, x), 1e-10, method=either(rng), rtol=0.003
    )


@family(GROUP, models=20)
def walk_quantiles(rng: Generator) -> Problem:
    """Positive quantiles for fixed and random counts, from either tail, to 0.3 %."""
    label, step, log_tail = known_sums(rng, ["gamma", "invgauss", "norm", "levy", "cauchy"])
    m = int(log_uniform(rng, 1, 30))
    fixed = rng.random() < 0.4
    count = stats.randint(m, m + 1) if fixed else any_count(rng, 8)
    p, x = positive_level(rng, count, log_tail)
    if rng.random() < 0.3 and walks.compound_tail(count, log_tail, 0.0) > -1e-6:
        p = 1 - rarity(rng, 1e-5)
        x = walks.compound_quantile(count, log_tail, p)
    steps, options = m if fixed else count, {"method": either(rng), "rtol": 0.003}
    call = partial(rl.RandomWalk(step, steps).isf, p, **options)
    return Problem(f"isf({p:.6g}) of {named(steps)} steps of {label} {options}", call, math.log(x), 1e-9)


@family("named methods")
def named_walks(rng: Generator) -> Problem:
    """The poster's chain and its rivals, on heavy and light tails."""
    method = str(rng.choice(["mcmc", "asmussen_kroese", "importance", "crude"]))
    return ask(*known_sum(rng, 12), method=method, n=2**14)
