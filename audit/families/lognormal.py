"""Log-normal sums.

Up to three terms, and Brownian paths, have truths from `truths.sums`. For more terms the truth is the library's
`exact`, which shares no code with the samplers, and which the family `exact_sums` tests in turn.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg, special

import rarelib as rl
from audit.family import Problem, family, log_uniform
from audit.truths.grid import nodes
from audit.truths.sums import LogSum, brownian, covariance, few_terms, random_correlation, scaled_copies

GROUP = "log-normal sums"
DECIBEL = math.log(10) / 10
TAILS = {"cdf": "cdf", "ppf": "cdf", "sf": "sf", "isf": "sf", "expected_shortfall": "sf"}

Model = tuple[np.ndarray, np.ndarray]
Truth = Callable[[str, float], tuple[float, float]]  # the log of a quantity at x, and its error


def rarity(rng: Generator, rarest: float = 1e-14) -> float:
    """Draw a probability. The mild ones that users ask about most are the likeliest."""
    return math.exp(-log_uniform(rng, 1.0, -math.log(rarest)))


def refined(law: Callable[[float], LogSum]) -> tuple[LogSum, Truth]:
    """Return a coarse law, and truths from a finer one. The change, and rounding, bound their error."""
    coarse, fine = law(1.0), law(1.4)

    def truth(quantity: str, x: float) -> tuple[float, float]:
        value = fine.log_value(quantity, x)
        rounding = 1e-15 * (1 + abs(math.log(x))) * (10 + abs(value)) / min(fine.sd, 1)
        return value, abs(value - coarse.log_value(quantity, x)) + rounding

    return coarse, truth


def convolved(mean: np.ndarray, cov: np.ndarray) -> Truth:
    """Return truths from `exact`. E[Xᵢ; S > x] is E[Xᵢ] times the tail with the mean moved by Σeᵢ."""

    def truth(quantity: str, x: float) -> tuple[float, float]:
        if quantity == "beyond":
            tails, errors = np.array([convolved(mean + row, cov)("sf", x) for row in cov]).T
            return special.logsumexp(mean + np.diag(cov) / 2 + tails), errors.max()
        found = getattr(rl.LognormalSum(mean, cov), quantity)(x, method="exact")
        return found.log_value, found.rel_error

    return truth


def ask(model: Model, call: str, x: float, truth: Truth, **options: Any) -> Problem:
    """Return a call at the threshold x, or at the probability that leads to x. By default, `auto` must sample."""
    log_truth, error = truth(TAILS.get(call, call), x)
    argument = x if call in ("cdf", "sf", "pdf") else math.exp(log_truth)
    if call in ("ppf", "isf"):
        log_truth, error = math.log(x), error * argument / x / math.exp(truth("pdf", x)[0]) + 1e-14
    elif call == "expected_shortfall":
        log_beyond, more = truth("beyond", x)
        log_truth, error = log_beyond - log_truth, error + more
    mean, sd = model[0], np.sqrt(np.diag(model[1]))
    label = f"{call}({argument:.6g}) {options or ''} of {len(mean)}: means {mean[:4].round(2)}, sd {sd[:4].round(3)}"
    options = options if "method" in options else {"points": "sobol"} | options
    return Problem(
        label, partial(getattr(rl.LognormalSum(*model), call), argument, **options), log_truth, error
    )


def ask_few(rng: Generator, model: Model, calls: str, law: Any = None, **options: Any) -> Problem:
    """Ask one of the `calls` of a model whose law is known, by default one of up to three terms."""
    call = str(rng.choice(calls.split()))
    coarse, truth = refined(law or partial(few_terms, *model))
    x = coarse.threshold(TAILS.get(call) or rng.choice(["cdf", "sf"]), rarity(rng))
    return ask(model, call, x, truth, **options)


def ask_many(rng: Generator, model: Model, calls: str, truth: Truth | None = None, **options: Any) -> Problem:
    """Ask one of the `calls` of a larger model, at a threshold extrapolated from plain draws."""
    (mean, cov), call = model, str(rng.choice(calls.split()))
    sums = special.logsumexp(
        mean + rng.standard_normal((1000, len(mean))) @ np.linalg.cholesky(cov).T, axis=1
    )
    low, median, high = np.quantile(sums, special.ndtr([-1, 0, 1]))
    z = -special.ndtri(rarity(rng, 1e-10))
    if (TAILS.get(call) or rng.choice(["cdf", "sf"])) == "cdf":
        level = median - z * (median - low)
    else:
        level = max(median + z * (high - median), np.max(mean + z * np.sqrt(np.diag(cov))))
    return ask(model, call, math.exp(level), truth or convolved(mean, cov), **options)


def any_pair(rng: Generator) -> Model:
    """Two terms of any sizes, volatilities and correlation."""
    return rng.normal(0, log_uniform(rng, 0.1, 8), 2), covariance(
        log_uniform(rng, 0.03, 40 * DECIBEL, 2), math.tanh(rng.uniform(-2, 3))
    )


def volatile_pair(rng: Generator, correlation: float) -> Model:
    """A calm term, and a tiny one that matches it some standard deviations out."""
    sd = np.array([log_uniform(rng, 0.05, 0.8), rng.uniform(1.5, 6)])
    return np.array([0, -sd[1] * rng.uniform(2.5, 6.5)]), covariance(sd, correlation)


def mixed_terms(rng: Generator, most: int) -> Model:
    """Terms of wildly different size and volatility, the smaller ones often the wilder, with a common shift."""
    sd = log_uniform(rng, 0.1, log_uniform(rng, 0.5, 6), d := int(log_uniform(rng, 3, most + 1)))
    mean = rng.normal(0, 2, d) - rng.uniform(0, 5) * sd
    return mean, np.diag(sd**2) + rng.choice([0, 0.3, 3]) * sd.min() ** 2


def two_sectors(rng: Generator, sectors: list[Model]) -> tuple[Model, Truth]:
    """Shuffle two independent sectors together. `exact` must apply to each."""
    first, second = (rl.LognormalSum(*sector) for sector in sectors)

    def truth(quantity: str, x: float) -> tuple[float, float]:
        """Integrate over the first sector's share of x. Beyond x, it fills the right tail alone."""
        tiniest = sectors[1][0].min() - 7 * math.sqrt(sectors[1][1].max())  # of the second, as a logarithm
        v = nodes(-24, max(24, math.log(x) - tiniest), step := 0.05)
        a, b = x * special.expit(v), x * special.expit(-v)
        parts = (
            first.pdf(a, method="exact").log_value + getattr(second, quantity)(b, method="exact").log_value
        )
        parts += np.log(a * b / x * step)
        alone = first.sf(x, method="exact").log_value if quantity == "sf" else -math.inf
        fine = special.logsumexp([alone, *parts])
        return fine, abs(fine - special.logsumexp([alone, *parts[::2] + math.log(2)])) + 1e-7

    mean, cov = np.concatenate([s[0] for s in sectors]), linalg.block_diag(*[s[1] for s in sectors])
    order = rng.permutation(len(mean))
    return (mean[order], cov[np.ix_(order, order)]), truth


def change_over(rng: Generator, mean: np.ndarray, cov: np.ndarray) -> float:
    """Draw a threshold near where a common rise and one large term are about equally likely, within 12 deviations."""
    sd, z = np.sqrt(np.diag(cov)), np.linspace(12, 2, 101)
    sizes = np.exp(mean + sd**2 / 2)
    together = sizes.sum() * np.exp(z * math.sqrt(sizes @ cov @ sizes) / sizes.sum())
    alone = sizes.sum() + np.exp(mean + z[:, None] * sd).max(axis=1)
    i = np.argmin(np.abs(np.log(together / alone)))
    return float(sizes.sum() + (max(together[i], alone[i]) - sizes.sum()) * log_uniform(rng, 0.6, 2))


@family(GROUP, models=100)
def decibels(rng: Generator) -> Problem:
    """Interference from like sources with a spread of 6 to 40 dB."""
    d, sd = int(rng.integers(2, 20)), log_uniform(rng, 6, 40) * DECIBEL
    return ask_many(rng, (np.zeros(d), covariance(np.full(d, sd), rng.choice([0, 0, 0.3, 0.7]))), "sf isf")


@family(GROUP)
def decibel_densities(rng: Generator) -> Problem:
    """The density of a few like sources with a spread of 6 to 60 dB."""
    d, sd = int(rng.integers(2, 8)), log_uniform(rng, 6, 60) * DECIBEL
    return ask_many(rng, (np.zeros(d), covariance(np.full(d, sd), rng.choice([0, 0, 0.3, 0.7]))), "pdf")


@family(GROUP, models=100)
def small_volatile_tail(rng: Generator) -> Problem:
    """Either tail of a calm term with a small, volatile one."""
    return ask_few(rng, volatile_pair(rng, rng.uniform(-0.6, 0.8)), "sf sf isf cdf")


@family(GROUP, models=100)
def small_volatile_shortfall(rng: Generator) -> Problem:
    """The expected shortfall of a calm term with a small, volatile one."""
    return ask_few(rng, volatile_pair(rng, rng.choice([0, rng.uniform(-0.6, 0.8)])), "expected_shortfall")


@family(GROUP, models=100)
def tiny_variances(rng: Generator) -> Problem:
    """One or two terms with standard deviations from 1e-9 to 1e-2."""
    d = int(rng.integers(1, 3))
    sd = log_uniform(rng, 1e-9, 1e-2) * rng.uniform(1, 3, d)
    return ask_few(rng, (rng.normal(0, 2, d), covariance(sd, rng.uniform(-0.8, 0.8))), "cdf sf pdf ppf isf")


@family(GROUP, models=100)
def pair_tails(rng: Generator) -> Problem:
    """Either tail of any two terms."""
    return ask_few(rng, any_pair(rng), "cdf sf")


@family(GROUP, models=100)
def pair_densities(rng: Generator) -> Problem:
    """The density of any two terms."""
    return ask_few(rng, any_pair(rng), "pdf")


@family(GROUP, models=100)
def pair_risks(rng: Generator) -> Problem:
    """Quantiles and expected shortfall of any two terms."""
    return ask_few(rng, any_pair(rng), "ppf isf expected_shortfall")


@family(GROUP, models=100)
def hedged_triples(rng: Generator) -> Problem:
    """Every call on three terms with correlations of both signs."""
    model = rng.normal(0, 1.5, 3), covariance(log_uniform(rng, 0.3, 2, 3), random_correlation(rng, 3))
    return ask_few(rng, model, "cdf sf pdf ppf isf expected_shortfall")


@family(GROUP, models=100)
def mixed_tails(rng: Generator) -> Problem:
    """Tails and quantiles of up to 30 terms of wildly different size and volatility."""
    return ask_many(rng, mixed_terms(rng, 30), "cdf sf sf ppf isf")


@family(GROUP, models=100)
def mixed_densities(rng: Generator) -> Problem:
    """The density of up to 30 terms of wildly different size and volatility."""
    return ask_many(rng, mixed_terms(rng, 30), "pdf")


@family(GROUP, models=100)
def mixed_shortfall(rng: Generator) -> Problem:
    """The expected shortfall of up to 8 terms of wildly different size and volatility."""
    return ask_many(rng, mixed_terms(rng, 8), "expected_shortfall")


@family(GROUP, models=100)
def many_alike(rng: Generator) -> Problem:
    """Up to 100 exchangeable terms, to 1 %."""
    d, sd = int(log_uniform(rng, 10, 101)), log_uniform(rng, 0.1, 3)
    model = np.zeros(d), covariance(np.full(d, sd), rng.choice([0, 0.05, 0.5, 0.95]))
    return ask_many(rng, model, "cdf sf sf pdf", rtol=0.01)


@family(GROUP)
def hidden_sectors(rng: Generator) -> Problem:
    """Two independent sectors of correlated terms, shuffled together."""
    sectors = []
    for size in rng.integers(2, 9, 2):
        sd = np.full(size, log_uniform(rng, 0.2, 2.5))
        sectors.append((np.full(size, rng.normal(0, 1.5)), covariance(sd, rng.uniform(0.1, 0.95))))
    model, truth = two_sectors(rng, sectors)
    return ask_many(rng, model, "cdf sf sf pdf", truth)


@family(GROUP, models=30)
def hidden_groups(rng: Generator) -> Problem:
    """A few tiny, volatile, correlated terms that rival a crowd of calm, independent ones in the right tail."""
    d, size, sd = int(rng.integers(16, 40)), int(rng.choice([2, 3, 5, 10])), rng.uniform(1, 3)
    crowd = np.zeros(d), rng.uniform(0.35, 0.7) ** 2 * np.eye(d)
    x = change_over(rng, *crowd)
    depth = -special.ndtri_exp(convolved(*crowd)("sf", x)[0]) + rng.uniform(0, 1)
    group = np.full(size, math.log(x / 2) - depth * sd), covariance(np.full(size, sd), rng.uniform(0.1, 0.7))
    model, truth = two_sectors(rng, [crowd, group])
    return ask(model, str(rng.choice(["sf", "sf", "pdf"])), x, truth, rtol=0.003)


@family(GROUP)
def volatile_alike(rng: Generator) -> Problem:
    """The right tail of up to 60 volatile terms with a common shift of any strength."""
    d, sd = int(rng.integers(16, 61)), log_uniform(rng, 0.8, 4)
    model = np.zeros(d), covariance(np.full(d, sd), log_uniform(rng, 0.01, 0.7))
    return ask_many(rng, model, "sf", rtol=0.003)


@family(GROUP)
def many_weak(rng: Generator) -> Problem:
    """Up to 80 unlike terms with little or no correlation, where the right tail changes from all terms to one."""
    d = int(log_uniform(rng, 8, 81))
    sd = log_uniform(rng, 0.2, 1.5) * np.exp(rng.normal(0, rng.choice([0, 0.05, 0.3]), d))
    mean = rng.normal(0, rng.choice([0, 0.2, 0.7]), d)
    model = mean, np.diag(sd**2) + rng.choice([0, 0.02, 0.1]) * sd.min() ** 2
    call = str(rng.choice(["sf", "sf", "pdf", "isf"]))
    return ask(model, call, change_over(rng, *model), convolved(*model), rtol=0.003)


@family(GROUP)
def weak_sectors(rng: Generator) -> Problem:
    """Up to ten independent sectors, shuffled together, where the event changes from all terms to a sector or one."""
    count, size = int(rng.choice([2, 4, 10])), int(rng.integers(3, 11))
    sd, rho = log_uniform(rng, 0.25, 1.2), log_uniform(rng, 0.03, 0.5)
    levels, order = np.linspace(-1, 1, count) * rng.choice([0, 0.3]), rng.permutation(count * size)
    cov = np.kron(np.eye(count), covariance(np.full(size, sd), rho))
    model = np.repeat(levels, size)[order], cov[np.ix_(order, order)]
    own, shared = sd * math.sqrt(1 - rho), sd * math.sqrt(rho)

    def truth(quantity: str, x: float) -> tuple[float, float]:
        """A sector is a common shift times a sum of independent terms."""
        step = min(shared, own / math.sqrt(size)) / 2
        t = nodes(math.log(size) - 8 * own / math.sqrt(size), math.log(x) + 6 * own, step)
        log_densities = rl.LognormalSum(0, own**2 * np.eye(size)).pdf(np.exp(t), method="exact").log_value
        sector = LogSum(log_densities + t + math.log(step), t, shared)
        coarse, fine = (scaled_copies(sector, levels, quantity, x, cells) for cells in (3000, 4500))
        return fine, abs(fine - coarse) + 1e-7

    return ask(model, str(rng.choice(["sf", "sf", "pdf"])), change_over(rng, *model), truth, rtol=0.003)


@family(GROUP, models=100)
def default_calls(rng: Generator) -> Problem:
    """Every call with no options, so that `auto` may integrate, on two or three terms."""
    triple = rng.normal(0, 2, 3), np.diag(log_uniform(rng, 0.1, 3, 3) ** 2) + rng.choice([0, 0.3])
    model = [any_pair(rng), volatile_pair(rng, 0.0), triple][rng.integers(3)]
    return ask_few(rng, model, "cdf sf pdf ppf isf expected_shortfall", points=None)


@family(GROUP, models=100)
def brownian_sums(rng: Generator) -> Problem:
    """Every call on a geometric Brownian path of up to 40 dates."""
    times = np.arange(1, int(log_uniform(rng, 3, 41)) + 1)
    sd, drift = log_uniform(rng, 0.05, 4) / math.sqrt(len(times)), rng.normal(0, 0.2)
    model, law = (
        (drift * times, sd**2 * np.minimum.outer(times, times)),
        partial(brownian, 0, drift, sd, len(times)),
    )
    return ask_few(rng, model, "cdf sf pdf ppf isf expected_shortfall", law)


@family(GROUP, models=100)
def other_options(rng: Generator) -> Problem:
    """Random points, a fixed n, or a tight rtol, on small and volatile terms."""
    options = [{"points": "random", "rtol": 0.01}, {"n": 2**14}, {"rtol": 1e-5}][rng.integers(3)]
    model = volatile_pair(rng, rng.uniform(-0.5, 0.8)) if rng.random() < 0.5 else any_pair(rng)
    return ask_few(rng, model, "cdf sf isf expected_shortfall", **options)


@family(GROUP, models=100)
def exact_sums(rng: Generator) -> Problem:
    """Every call with method="exact", on two terms."""
    model = (
        rng.normal(0, 4, 2),
        covariance(log_uniform(rng, 0.03, 6, 2), rng.choice([0, rng.uniform(-0.8, 0.9)])),
    )
    return ask_few(rng, model, "cdf sf pdf ppf isf expected_shortfall", method="exact")


@family("named methods", models=100)
def named_right_tail(rng: Generator) -> Problem:
    """The papers' right-tail estimators and their rivals, on terms that they were not made for."""
    methods = "crude tilted single_shift variance_boosted isve modified_asmussen_kroese m_estimator m_estimator_line"
    return ask_many(rng, mixed_terms(rng, 10), "sf", method=str(rng.choice(methods.split())), n=2**15)


@family("named methods", models=100)
def named_left_tail(rng: Generator) -> Problem:
    """The papers' left-tail and density estimators and their rivals, likewise."""
    calls = {
        "cdf": ["crude", "sequential", "tilted", "gulisashvili_tankov"],
        "pdf": ["push_out", "conditional"],
    }
    call = str(rng.choice(list(calls)))
    return ask_many(rng, mixed_terms(rng, 10), call, method=str(rng.choice(calls[call])), n=2**15)


@family("named methods", models=100)
def named_change_over(rng: Generator) -> Problem:
    """The paper's tilted right tail, where the event changes from many large terms to one."""
    d, sd = int(log_uniform(rng, 4, 31)), log_uniform(rng, 0.15, 0.7)
    rho = rng.choice([0, rng.uniform(0, 0.3), -rng.uniform(0.3, 0.95) / (d - 1)])
    model = np.zeros(d), covariance(np.full(d, sd), rho)
    x = d * math.exp(sd**2 / 2) + (change_over(rng, *model) - d) * log_uniform(rng, 0.7, 3)

    def sampled(quantity: str, x: float) -> tuple[float, float]:
        """`exact` cannot take negative correlations, so their truth is a long run of `auto`, with four errors."""
        with warnings.catch_warnings():  # A run that falls short of its rtol only makes a rougher truth.
            warnings.filterwarnings("ignore", ".*fell short", rl.ReliabilityWarning)
            found = rl.LognormalSum(*model).sf(x, n=2**18, rtol=0.002, rng=rng, workers=1)
        return found.log_value, 4 * found.rel_error

    truth = sampled if rho < 0 else convolved(*model)
    return ask(model, "sf", x, truth, method="tilted", n=int(rng.choice([2**13, 2**15, 2**17])))
