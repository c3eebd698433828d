import math
import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import signal, stats

import rarelib as rl
from rarelib.core import progress
from rarelib.core.diagnostics import autocorrelation_time
from rarelib.core.draws import Draws, directions, scramblings
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.core.sampling import Stratum, sample, sample_strata
from rarelib.core.tally import Tally
from rarelib.numerics.factor import correlate, factorise_any
from rarelib.solver.safeguards import guarded


def lognormal(draws):
    return 0.3 * draws.normal().sum(axis=0) - 2000


LOG_MEAN = 4 * 0.09 / 2 - 2000  # of that kernel in four dimensions


@pytest.mark.parametrize("points", ["random", "sobol"])
def test_intervals_cover_far_below_the_smallest_float(points):
    estimates = [sample(lognormal, 4, Run.create(4096, rng=seed, points=points)) for seed in range(300)]
    z = np.array([math.expm1(e.log_value - LOG_MEAN) / e.rel_error for e in estimates])
    assert np.mean(np.abs(z) < 2.04) > 0.92 and 0.6 < z.std() < 1.15
    assert all(e.reliable for e in estimates)


@pytest.mark.parametrize("points", ["random", "sobol"])
def test_any_workers_give_the_same_bits(points):
    s = rl.LognormalSum([0, 0.1, 0.2], 0.1 + 0.2 * np.eye(3))
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(1, spawn) as processes:
        results = [s.sf(20, n=2**20, rng=5, points=points, workers=w) for w in (1, 2, 5, threads, processes)]
    assert len({(e.log_value, e.rel_error) for e in results}) == 1


def test_stops_at_rtol_or_says_that_it_fell_short():
    met = sample(lognormal, 4, Run.create(rtol=2e-3, rng=0))
    assert 1e-3 < met.rel_error <= 2e-3 and not met.diagnostics["fell_short"]
    with pytest.warns(rl.ReliabilityWarning, match="fell short of rtol"):
        short = rl.LognormalSum([0], [[1]]).sf(1, method="crude", rtol=1e-4, n=10_000, rng=0)
    assert short.n == 10_000 and short.diagnostics["fell_short"] and short.reliable


def test_every_stratum_is_sampled_however_small_its_share():
    def constant(value):
        return lambda draws: np.full(draws.size, math.log(value))

    total = sample_strata(
        [Stratum(constant(1), 1, 1.0), Stratum(constant(2), 1, 0.0)], Run.create(100, rng=0)
    )
    assert total.value == pytest.approx(3) and total.n == 100


def test_signed_weights():
    def cosine(draws):
        values = np.cos(draws.normal()[0])
        return np.log(np.abs(values)), np.sign(values)

    estimate = sample(cosine, 1, Run.create(50_000, rng=0))
    assert abs(estimate.value / math.exp(-0.5) - 1) < 4 * estimate.rel_error < 0.02


def test_tallies_add_like_their_samples():
    log_w = np.random.default_rng(0).normal(size=900) + np.repeat([0, 3, -2], 300)
    total = Tally.of(log_w[:300], None, 1) + Tally.of(log_w[300:], None, 1)
    w = np.exp(log_w - log_w.max())
    np.testing.assert_allclose(total.central, [np.sum((w - w.mean()) ** k) for k in (2, 3, 4)], rtol=1e-11)
    np.testing.assert_array_equal(total.largest, np.sort(log_w)[-len(total.largest) :])


def test_memory_does_not_grow_with_the_draws():
    def peak(n):
        tracemalloc.start()
        sample(lognormal, 4, Run.create(n, rng=0, workers=1))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(100)
    assert peak(5_000_000) < 1.2 * peak(500_000)


def test_doubts():
    run = Run.create(10_000, rng=0)
    assert "None of the" in sample(lambda d: np.full(d.size, -np.inf), 1, run).doubts
    assert not sample(lambda d: -0.95 * np.log(d.uniform()[0]), 1, run).reliable
    with pytest.raises(FloatingPointError):
        sample(lambda d: np.where(d.uniform()[0] < 0.001, np.nan, 0.0), 1, run)
    assert "lower bound" in guarded(Estimate(0.0, 0.01), log_bounds=(0.1, 1.0)).doubts
    assert "upper bound" in guarded(Estimate(0.0, 0.01), log_bounds=(-1.0, -0.1)).doubts
    assert guarded(Estimate(0.0, 0.01), log_bounds=(0.02, 1.0)).reliable


def test_long_runs_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", -1.0)
    for setting, shown in ("1", True), ("0", False):
        monkeypatch.setenv("RARELIB_PROGRESS", setting)
        sample(lognormal, 4, Run.create(1000, rng=0))
        assert ("draws" in capsys.readouterr().err) == shown


def test_direction_numbers_are_scipys():
    points = stats.qmc.Sobol(len(directions()), scramble=False).random_base2(9)
    for bit in range(9):  # in Gray-code order, point 2^(k+1) − 1 is direction k
        np.testing.assert_array_equal(directions()[:, bit] / 2**32, points[2 ** (bit + 1) - 1])


def test_scrambled_points_keep_their_net_and_are_uniform():
    rng = np.random.default_rng(0)
    keys = scramblings(rng, 1, 50)
    u = np.hstack([Draws(50, 64, rng, keys, start).uniform() for start in range(0, 256, 64)])
    assert u.min() > 0 and u.max() < 1
    assert all(len(np.unique(np.floor(256 * row))) == 256 for row in u)
    assert len(np.unique(16 * np.floor(16 * u[0]) + np.floor(16 * u[1]))) == 256
    first = Draws(2, 4000, rng, scramblings(rng, 4000, 2)).uniform()
    assert stats.kstest(first[0], "uniform").pvalue > 0.001


def test_autocorrelation_time_of_an_autoregression():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(20, 20_000)))
    assert autocorrelation_time(chains) == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.08)


T = np.arange(1.0, 8)


@pytest.mark.parametrize(
    ("cov", "structured"),
    [
        (np.diag(T), True),
        (np.diag(T) + np.outer(np.sin(T), np.sin(T)), True),
        (np.minimum.outer(T, T), True),
        ((-0.7) ** np.abs(np.subtract.outer(T, T)), True),
        (np.eye(7) + np.cos(np.subtract.outer(T, T)), False),
    ],
)
def test_structured_products_equal_dense_ones(cov, structured):
    z = np.random.default_rng(0).normal(size=(7, 5))
    expected = T[:, None] + np.linalg.cholesky(cov) @ z
    assert factorise_any(cov).structured == structured
    np.testing.assert_allclose(correlate(factorise_any(cov), T, z), expected, atol=1e-12)


def test_each_lane_of_random_numbers_is_numpys_sfc64():
    seeds = np.random.SFC64(0).random_raw((3, 128))
    u = Draws(7, 1000, np.random.Generator(np.random.SFC64(0))).uniform().ravel()
    for lane in 0, 57, 127:
        bits = np.random.SFC64()
        bits.state = bits.state | {"state": {"state": np.append(seeds[:, lane], np.uint64(0))}}
        np.testing.assert_allclose(
            u[lane::128], np.random.Generator(bits).random(len(u[lane::128])), atol=2**-52
        )
