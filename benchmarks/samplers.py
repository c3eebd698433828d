"""The log-normal estimators: against plain NumPy, and as the threads, the draws and the dimension grow."""

import math
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median

import numpy as np
import plain
from measuring import Result, check_agreement, peak_megabytes, race
from sums import five_factors

import rarelib as rl
from rarelib.compendium.problems import table_problems
from rarelib.lognormal.left_tilt import paper_tilt
from rarelib.lognormal.right_tilt import tilts
from rarelib.lognormal.terms import Terms

ROWS = {"sln_table1": 4.0, "sln_table7": 75.0, "sln_table10": 1500.0}
N = 2**20


def _problem(table):
    return next(problem for problem in table_problems() if problem.table == table)


def _tilted(problem, seed, n=N, workers=1):
    estimate = getattr(problem.model, problem.quantity)
    return estimate(ROWS[problem.table], method="tilted", n=n, rng=seed, workers=workers)


def against_numpy(repeats: int) -> Iterator[Result]:
    for table, gamma in ROWS.items():
        problem = _problem(table)
        terms, left = Terms.of(problem.mean, problem.cov), problem.quantity == "cdf"
        tilt = paper_tilt(terms, gamma) if left else tilts(terms, math.log(gamma))[0]
        baseline = partial(
            plain.sequential if left else plain.tilted, problem.mean, problem.cov, gamma, tilt, N
        )
        _tilted(problem, 0, n=1000)
        (ours, estimates), (theirs, answers) = race(repeats, partial(_tilted, problem), baseline)
        value, error = answers[0]
        check_agreement(table, estimates[0].value, value, 5 * math.hypot(error, estimates[0].rel_error))
        ns = 1e9 / N / terms.dim
        work = f"{'sequential sampler' if left else 'tilted right tail'}, `{table}`"
        ours_text = f"{ours * ns:.1f} ns a coordinate"
        yield Result(work, ours_text, f"NumPy {theirs * ns:.1f} ns", theirs / ours, least=4 if left else 2)


def structures(repeats: int) -> Iterator[Result]:
    """The cost of a coordinate stays level if a draw costs O(d). Set-up is taken out, by using two sizes."""
    covariances = {
        "diagonal": lambda t: np.diag(t),
        "one-factor": lambda t: np.diag(t) + np.outer(t, t),
        "Brownian": lambda t: np.minimum.outer(t, t),
    }
    for name, covariance in covariances.items():
        ns = []
        for d in 50, 800:
            model, n = rl.LognormalSum(np.zeros(d), covariance(np.arange(1, d + 1) / d)), 2**24 // d
            call = partial(model.sf, 1.3 * d, method="crude", workers=1)
            (short, _), (long, _) = race(repeats, *(partial(_seeded, call, n=k * n) for k in (1, 3)))
            ns.append(1e9 * (long - short) / (2 * n * d))
        other = f"{ns[0]:.1f} ns at d = 50"
        yield Result(
            f"{name} covariance, d = 800", f"{ns[1]:.1f} ns a coordinate", other, ns[1] / ns[0], most=2
        )


def _seeded(call, seed, **options):
    return call(rng=seed, **options)


def threads(repeats: int) -> Iterator[Result]:
    """Two processes that share nothing show what the machine's second core is worth at that moment."""
    with ProcessPoolExecutor(2) as pool:
        for table in ROWS:
            call = partial(_tilted, _problem(table), n=8 * N)

            def halves(seed, call=call):
                return list(pool.map(partial(call, n=4 * N), [seed, seed]))

            halves(0)
            (two, these), (one, those), (apart, _) = race(repeats, partial(call, workers=2), call, halves)
            check_agreement(table, these[0].value, those[0].value, 0)
            other = f"one thread {one:.2f} s, two processes {apart:.2f} s"
            yield Result(f"two threads, `{table}`", f"{two:.2f} s", other, one / two, least=1.7)


def scaling(repeats: int) -> Iterator[Result]:
    calls = [partial(_tilted, _problem("sln_table1"), n=n) for n in (10**7, 10**6)]
    (long, _), (short, _) = race(repeats, *calls)
    yield Result(
        "10⁷ draws, time", f"{long:.2f} s", f"10⁶ draws {short:.2f} s", long / short, least=9, most=11
    )
    large, small = (peak_megabytes(partial(call, 0)) for call in calls)
    yield Result(
        "10⁷ draws, peak memory", f"{large:.1f} MB", f"10⁶ draws {small:.1f} MB", large / small, most=1.1
    )


def auto(repeats: int) -> Iterator[Result]:
    """One run of each row of the tables, by sampling. The median over the rows needs no repeats."""
    seconds = []
    for problem in table_problems():
        if problem.method != "sequential":  # the same rows as another problem
            estimate = getattr(problem.model, problem.quantity)
            estimate(problem.gammas[0], n=4096, rng=0)
            for gamma, truth in zip(problem.gammas, problem.truth(problem.gammas), strict=True):
                ((time, (found,)),) = race(
                    1, partial(_seeded, partial(estimate, gamma, workers=1, points="sobol"))
                )
                check_agreement(
                    problem.table, found.value, truth.value, 6 * found.rel_error + truth.rel_error
                )
                seconds.append(time)
    spread = f"nine in ten within {np.quantile(seconds, 0.9):.2f} s, the slowest {max(seconds):.2g} s"
    yield Result(
        f"`auto` by sampling, median of {len(seconds)} rows", spread, "", median(seconds), "s", most=0.1
    )


def books(repeats: int) -> Iterator[Result]:
    """The 1e-4 quantiles of 100 assets with five factors and yearly volatilities of 15 to 45 %."""
    rng, d = np.random.default_rng(0), 100
    loadings = five_factors(rng, d)
    full, sampled = loadings @ loadings.T, np.cov(loadings @ rng.standard_normal((d + 5, 36)))
    long = rng.uniform(0.5, 1.5, d)
    hedged = long * np.resize([1, -1], d)
    cases = {
        "rank 35": (sampled, long),
        "long-short": (full, hedged),
        "long-short, rank 35": (sampled, hedged),
    }
    for name, (cov, weights) in cases.items():

        def quantile(call, seed, cov=cov, weights=weights):
            return getattr(rl.LognormalSum(0, cov, weights), call)(1e-4, rng=seed, workers=1)

        quantile("ppf", 0)
        (low, floors), (high, ceilings) = race(repeats, partial(quantile, "ppf"), partial(quantile, "isf"))
        for found in floors, ceilings:
            if not all(one.reliable and one.rel_error <= 1e-3 for one in found):
                raise SystemExit(f"{name}: a quantile is in doubt, or short of the default rtol")
            check_agreement(name, found[0].value, found[-1].value, 6e-3)
        times = f"`ppf` {low:.2f} s, `isf` {high:.2f} s"
        yield Result(f"1e-4 quantile of 100 assets, {name}", times, "", max(low, high), "s", most=1)
