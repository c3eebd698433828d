"""rarelib beside SciPy, pymbar and OpenTURNS. All run on one thread, and set-up counts."""

import logging
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from measuring import Result, check_agreement, peak_megabytes, race, real_error
from scipy import stats

import rarelib as rl
from rarelib.compendium import equicorrelated


def _boxes():
    """Yield a name, a covariance and lower bounds. Last comes a covariance with no exact method."""
    times = np.arange(1, 265) / 3 / 264
    floors = np.append(np.ones(263), 1.3)
    yield "barrier", np.minimum.outer(times, times), (np.log(floors) - 0.025 * times) / 0.1
    for d in 10, 50, 100:
        yield f"equicorrelated, d = {d}", equicorrelated(0.5, np.ones(d)), np.full(d, 3.0)
    root = np.random.default_rng(0).standard_normal((20, 40))
    yield "random, d = 20", root @ root.T / 40, np.full(20, 0.5)


def _ours(cov, lower, n, seed):
    return rl.Gaussian(np.zeros(len(cov)), cov).probability(lower, n=n, rng=seed, workers=1).value


def _scipy(cov, lower, seed):
    return stats.multivariate_normal.cdf(-lower, cov=cov, rng=seed)


def scipy_boxes(repeats: int) -> Iterator[Result]:
    """Time the fewest draws whose real error, over repeats, is no larger than SciPy's at its defaults."""
    for name, cov, lower in _boxes():
        options = {"n": 2**23, "rng": 0} if "random" in name else {"method": "exact"}
        truth = rl.Gaussian(np.zeros(len(cov)), cov).probability(lower, **options).value
        count = max(repeats, 4 if name == "barrier" else 16)  # SciPy takes half a minute on the barrier
        ((theirs, answers),) = race(count, partial(_scipy, cov, lower))
        check_agreement(name, truth, np.mean(answers), 5 * np.std(answers) / truth)
        target = real_error(answers, truth)
        for n in 2 ** np.arange(6, 24):
            ((ours, answers),) = race(max(count, 8), partial(_ours, cov, lower, n))
            if (error := real_error(answers, truth)) <= target:
                break
        texts = f"{1e3 * ours:,.1f} ms, RE {error:.0e}", f"SciPy {1e3 * theirs:,.0f} ms, RE {target:.0e}"
        yield Result(f"normal box, {name}", *texts, theirs / ours, least=5)


def pymbar(repeats: int, densities: int = 20, draws: int = 10**6) -> Iterator[Result]:
    """Both return the log ratios of overlapping normal densities, with their standard errors."""
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    import numexpr
    from pymbar import MBAR

    numexpr.set_num_threads(1)
    centres, precisions = np.linspace(0, 10, densities), np.linspace(1, 4, densities)
    counts = np.full(densities, draws // densities)
    x = np.random.default_rng(0).normal(np.repeat(centres, counts), np.repeat(precisions**-0.5, counts))
    energies = precisions[:, None] * (x - centres[:, None]) ** 2 / 2
    log_weights = -energies

    def ours(seed=0):
        estimate = rl.m_estimate(log_weights, counts, workers=1)
        return estimate.log_value, estimate.rel_error

    def theirs(seed=0):
        result = MBAR(energies, counts).compute_free_energy_differences()
        return -result["Delta_f"][0], result["dDelta_f"][0]

    ours()
    small, large = peak_megabytes(ours), peak_megabytes(theirs)
    (fast, these), (slow, those) = race(min(repeats, 3), ours, theirs)
    np.testing.assert_allclose(these[0], those[0], rtol=1e-5, atol=1e-7)
    work = f"`m_estimate`, {densities} × 10⁶"
    yield Result(f"{work}, time", f"{fast:.2f} s", f"pymbar {slow:.1f} s", slow / fast, least=3)
    yield Result(
        f"{work}, memory beyond the input",
        f"{small:.0f} MB",
        f"pymbar {large:,.0f} MB",
        large / small,
        least=1,
    )


def openturns(repeats: int) -> Iterator[Result]:
    """The row γ = 20 of table 11. OpenTURNS gets its own compiled formula, and 10,000 draws a level."""
    import openturns as ot

    ot.TBB.SetThreadsNumber(1)
    ot.Log.Show(ot.Log.NONE)
    d, gamma, cov = 10, 20.0, equicorrelated(0.2, np.full(10, 0.25))
    names = [f"y{i}" for i in range(d)]

    def theirs(seed):
        ot.RandomGenerator.SetSeed(seed)
        total = ot.SymbolicFunction(names, ["+".join(f"exp({name})" for name in names)])
        y = ot.RandomVector(ot.Normal([0.0] * d, ot.CovarianceMatrix(cov)))
        subset = ot.SubsetSampling(ot.ThresholdEvent(ot.CompositeRandomVector(total, y), ot.Greater(), gamma))
        subset.setMaximumOuterSampling(10)
        subset.setBlockSize(1000)
        subset.run()
        return subset.getResult().getProbabilityEstimate()

    def ours(seed):
        return rl.LognormalSum(np.zeros(d), cov).sf(gamma, rng=seed, workers=1, points="sobol").value

    truth, count = rl.LognormalSum(np.zeros(d), cov).sf(gamma, method="exact").value, max(repeats, 20)
    wnrv, texts = [], []
    for seconds, answers in race(count, ours, theirs):
        check_agreement(
            "subset sampling", truth, np.mean(answers), 5 * np.std(answers) / truth / math.sqrt(count)
        )
        wnrv.append(real_error(answers, truth) ** 2 * seconds)
        texts.append(f"{1e3 * seconds:,.0f} ms, RE {real_error(answers, truth):.0e}")
    yield Result(
        f"WNRV of `auto`, a tail of {truth:.0e}",
        texts[0],
        f"OpenTURNS {texts[1]}",
        wnrv[1] / wnrv[0],
        least=1000,
    )
