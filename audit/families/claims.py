"""Sums of claims as actuaries have them: with limits, deductibles, atoms, spliced laws and large counts."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import optimize, special, stats

import rarelib as rl
from audit.families.lognormal import rarity
from audit.families.walks import GROUP, any_count
from audit.family import Problem, family, log_uniform
from audit.truths import claims, walks


def spliced(body: Any, share: float, index: float, functions: tuple[str, ...] = ("pdf", "cdf")) -> Any:
    """Return a law that follows `body` for a share of the claims, and then a generalised Pareto tail."""
    u = body.ppf(share)
    tail = stats.genpareto(index, u, u)
    formulas = {
        "pdf": lambda self, x: np.where(x < u, body.pdf(x), (1 - share) * tail.pdf(x)),
        "cdf": lambda self, x: np.where(x < u, body.cdf(x), share + (1 - share) * tail.cdf(x)),
        "sf": lambda self, x: np.where(x < u, body.sf(x), (1 - share) * tail.sf(x)),
    }
    law = type("Spliced", (stats.rv_continuous,), {f"_{name}": formulas[name] for name in functions})
    return law(a=0, name=f"spliced_{'_'.join(functions)}")()


def ask(walk: rl.RandomWalk, call: str, at: float, log_truth: float, error: float = 1e-11) -> Problem:
    return Problem(f"{walk!r}.{call}({at:.6g})", partial(getattr(walk, call), at), log_truth, error)


def usual_count(rng: Generator, most: float) -> Any:
    """Draw a Poisson or a negative binomial count with a mean up to `most`."""
    mean, size = log_uniform(rng, 0.2, most), log_uniform(rng, 1, 30)
    return [stats.poisson(mean), stats.nbinom(size, size / (size + mean))][rng.integers(2)]


def usual_claims(rng: Generator) -> Any:
    """Draw a law of claims that has a finite mean."""
    a, scale = rng.uniform(0.5, 2), log_uniform(rng, 0.01, 1e5)
    laws = [stats.lognorm, stats.gamma, stats.weibull_min, lambda a, scale: stats.lomax(1 + a, scale=scale)]
    return laws[rng.integers(len(laws))](a, scale=scale)


@family(GROUP)
def limited_exponentials(rng: Generator) -> Problem:
    """Exponential claims with a limit and perhaps a deductible, often at an atom of the sum, down to 1e-30."""
    scale, limit, deductible = (
        log_uniform(rng, 0.01, 1e5),
        log_uniform(rng, 0.1, 6),
        rng.choice([0, 1.5 * rng.random()]),
    )
    count = usual_count(rng, 8)
    multiple = rng.uniform(0.1, 1) * (count.mean() + 8 * count.std() + 4)
    x = limit * (math.ceil(multiple) if rng.random() < 0.5 else multiple)
    walk = rl.RandomWalk(stats.expon(scale=scale), count, scale * deductible, scale * limit)
    return ask(walk, "sf", scale * x, claims.capped_exponential_tail(count, math.exp(-deductible), limit, x))


def layer(
    rng: Generator, deductible_share: float, limit_share: float
) -> tuple[rl.RandomWalk, float, claims.Recursion]:
    """Draw a walk whose deductible and limit cut off about these shares of its claims, and a threshold for it."""
    law, count = usual_claims(rng), usual_count(rng, 30)
    deductible = law.ppf(deductible_share)
    limit = law.isf(limit_share * (1 - deductible_share)) - deductible
    walk = rl.RandomWalk(law, count, deductible, limit)
    # The walk only proposes the threshold, which is then rounded to an eighth of the limit.
    x = walk.isf(rarity(rng, 1e-6) * walk.sf(0).value).value
    eighths = math.ceil(8 * x / limit) if limit_share else 1
    x = eighths * limit / 8 if limit_share else x
    cells = eighths * max(1024 // eighths, 1)
    return walk, x, claims.recursive(lambda z: law.sf(z + deductible), count, x, limit, cells)


@family(GROUP, models=30)
def limited_claims(rng: Generator) -> Problem:
    """Log-normal, gamma, Weibull and Pareto claims with a limit, and often a deductible too."""
    walk, x, truth = layer(rng, rng.choice([0, rng.uniform(0, 0.9)]), log_uniform(rng, 1e-3, 0.5))
    return ask(walk, "sf", x, *truth.log_tail())


@family(GROUP, models=30)
def deductible_claims(rng: Generator) -> Problem:
    """The same claims with no limit, and with a deductible that up to 99 % of them fail to reach."""
    walk, x, truth = layer(rng, 1 - log_uniform(rng, 0.01, 0.9), 0.0)
    return ask(walk, "sf", x, *truth.log_tail())


@family(GROUP, models=200)
def discrete_claims(rng: Generator) -> Problem:
    """Tails, quantiles and shortfalls of claims that take a few multiples of one unit, such as 0.1 or 250."""
    values = np.sort(rng.choice(np.arange(1, 30), rng.integers(1, 7), replace=False))
    chances, unit = rng.dirichlet(np.ones(len(values))), rng.choice([1, 0.1, 0.37, 250])
    count = usual_count(rng, 20) if rng.random() < 0.7 or len(values) == 1 else int(rng.integers(12, 60))
    size = int(values[-1] * (count.isf(1e-15) * 2 + 20 if hasattr(count, "dist") else count + 1))
    sums = claims.discrete_sums(np.bincount(values, chances), count, size)
    tails = np.cumsum(sums[:0:-1])[::-1]
    p = rarity(rng, 1e-12) * tails[0]
    q = int(np.sum(tails > p))
    walk, call = rl.RandomWalk(stats.rv_discrete(values=(unit * values, chances)), count), rng.integers(3)
    if call == 0:
        return ask(walk, "sf", unit * (q - 1), math.log(tails[q - 1]))
    amount = q if call == 1 else q + tails[q:].sum() / p
    return ask(walk, "isf" if call == 1 else "expected_shortfall", p, math.log(unit * amount))


@family(GROUP)
def unaligned_claims(rng: Generator) -> Problem:
    """Two to four amounts with no common unit, and up to 10,000 claims. The threshold is often an atom of the sum."""
    size = rng.integers(2, 5)
    others = [rng.uniform(1, 10, 3), log_uniform(rng, 1, 1e4, 3), np.arange(2, 5) + rng.uniform(0, 1e-3, 3)]
    amounts = np.sort(np.append(1, others[rng.integers(3)][: size - 1]))
    shares, mean = rng.dirichlet(np.full(size, 2)), log_uniform(rng, 1, 1e4 if size < 4 else 100)
    means, depth = mean * shares, rng.uniform(1, 6)
    times = means + depth * means * amounts / math.sqrt(means @ amounts**2)  # a likely way to be that far out
    x = (np.ceil(times) if rng.random() < 0.5 else times) @ amounts
    walk = rl.RandomWalk(stats.rv_discrete(values=(amounts, shares)), stats.poisson(mean))
    return ask(walk, "sf", x, claims.few_amounts_tail(amounts, means, x), 1e-9)


@family(GROUP, models=30)
def spliced_claims(rng: Generator) -> Problem:
    """Tails and quantiles for a user's own law: a log-normal body and a Pareto tail, given by any of its functions."""
    parts = stats.lognorm(rng.uniform(0.3, 1.5)), rng.choice([0.8, 0.95, 0.98]), rng.uniform(0.1, 0.9)
    functions = [("pdf",), ("cdf",), ("pdf", "cdf"), ("pdf", "cdf", "sf")][rng.integers(4)]
    count, known = usual_count(rng, 100), spliced(*parts, ("cdf", "sf"))
    u = parts[0].ppf(parts[1])
    x = u * 2 ** math.ceil(math.log2(count.mean() * known.median() / u + log_uniform(rng, 2, 50)))
    walk, truth = rl.RandomWalk(spliced(*parts, functions), count), claims.recursive(known.sf, count, x)
    if rng.random() < 0.5:
        return ask(walk, "sf", x, *truth.log_tail())
    return ask(walk, "isf", truth.tail, math.log(x), 2 * truth.log_tail()[1])


@family(GROUP)
def large_counts(rng: Generator) -> Problem:
    """Either tail or quantile of up to 100,000 gamma claims, which may be so nearly equal that the tail has stairs."""
    mean, size, shape = log_uniform(rng, 1e3, 1e5), log_uniform(rng, 3, 300), log_uniform(rng, 0.1, 1e4)
    counts = [
        stats.poisson(mean),
        stats.nbinom(size, size / (size + mean)),
        stats.binom(int(2 * mean), 0.5),
        int(mean),
    ]
    count = counts[rng.integers(len(counts))]
    spread = math.sqrt(1 / (mean * shape) + (count.var() / mean**2 if hasattr(count, "dist") else 0))
    upper = rng.random() < 0.7
    x = int(mean) * shape * math.exp(spread * (rng.uniform(1, 5) if upper else -rng.uniform(1, 4)))
    p = claims.gamma_sums(count, shape, x)[not upper]
    walk = rl.RandomWalk(stats.gengamma(shape, 1), count)
    if rng.random() < 0.6:
        return ask(walk, "sf" if upper else "cdf", x, math.log(p), 1e-8)
    return ask(walk, "isf" if upper else "ppf", p, math.log(x), 1e-8)


@family(GROUP)
def claims_shortfall(rng: Generator) -> Problem:
    """The expected shortfall of gamma claims with any count, and of heavy claims with a Poisson-like count."""
    if rng.random() < 0.5:
        count, shape = any_count(rng, 3000), log_uniform(rng, 0.2, 30)
        p = rarity(rng, 1e-12) * (1 - count.pmf(0))
        x = walks.compound_quantile(count, lambda m, x: stats.gamma.logsf(x, m * shape), p)
        truth = x + claims.gamma_sums(count, shape, x)[2] / p
        return ask(
            rl.RandomWalk(stats.gengamma(shape, 1), count), "expected_shortfall", p, math.log(truth), 1e-9
        )
    law, count = usual_claims(rng), usual_count(rng, 30)
    x = count.mean() * law.mean() + law.isf(rarity(rng, 1e-4) / (1 + count.mean()))
    p, p_error, put, put_error = claims.recursive(law.sf, count, x)
    excess = put + count.mean() * law.mean() - x
    error = (put_error + excess * p_error / p) / (p * x + excess)
    return ask(rl.RandomWalk(law, count), "expected_shortfall", p, math.log(x + excess / p), error)


@family(GROUP, models=20)
def two_sided_shortfall(rng: Generator) -> Problem:
    """The shortfall of normal steps, on the lattice for a random count, or by sampling for a fixed one."""
    steps = int(log_uniform(rng, 2, 30)) if rng.random() < 0.5 else None
    count, drift, p = (
        stats.randint(steps, steps + 1) if steps else any_count(rng, 30),
        rng.uniform(0, 1),
        rarity(rng, 1e-10),
    )
    m = np.arange(1, 1000)
    chances, p = count.pmf(m), p * (1 - count.pmf(0)) / 2

    def miss(x: float) -> float:
        return chances @ special.ndtr((drift * m - x) / np.sqrt(m)) - p

    q = optimize.brentq(miss, 0, 2000, xtol=1e-13)
    z = (drift * m - q) / np.sqrt(m)
    truth = q + chances @ (np.sqrt(m) * (stats.norm.pdf(z) + z * special.ndtr(z))) / p
    walk = rl.RandomWalk(stats.Normal(mu=drift), steps or count)
    call = partial(walk.expected_shortfall, p, method="tilted" if steps else "auto")
    return Problem(f"{walk!r}.expected_shortfall({p:.6g})", call, math.log(truth), 1e-9)
