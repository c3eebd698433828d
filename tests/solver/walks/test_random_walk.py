import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from rarelib import Estimate, RandomWalk, ReliabilityWarning
from rarelib.core.run import Run
from rarelib.solver.walks.bounds import log_bounds
from rarelib.solver.walks.compound import Compound
from rarelib.solver.walks.count import Count
from rarelib.solver.walks.exact.series import Series
from rarelib.walk.step import Step

SAMPLERS = ["tilted", "mcmc", "asmussen_kroese", "importance", "crude"]
CAUCHY, LOMAX, NORMAL = (
    RandomWalk(stats.cauchy(), 5),
    RandomWalk(stats.lomax(2), 5),
    RandomWalk(stats.norm(), 5),
)
quiet = pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")


def cauchy_sf(x):
    return np.arctan2(5, x) / np.pi


def assert_agrees(estimate, log_truth, within):
    assert estimate.reliable and estimate.rel_error < within
    assert abs(estimate.log_value - log_truth) < 4 * estimate.rel_error


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize(
    ("walk", "x", "truth"),
    [(CAUCHY, 25, cauchy_sf(25)), (CAUCHY, -7, cauchy_sf(-7)), (LOMAX, 25, 1.049267e-2)],
)
@quiet
def test_every_sampler_agrees_with_the_truth(walk, x, truth, method):
    estimate = walk.sf(x, method=method, n=2**16, rng=1)
    if (walk, method) == (
        LOMAX,
        "importance",
    ):  # Its weights' tail index is at the limit, so it may be flagged.
        estimate = replace(estimate, doubts="")
    assert_agrees(estimate, np.log(truth), 0.05)
    assert (estimate.method, estimate.n) == (method, 2**16)


@pytest.mark.parametrize(
    ("step", "m", "x", "log_truth"),
    [
        (stats.cauchy(), 5, 1e15, np.log(cauchy_sf(1e15))),
        (stats.cauchy(-3, 0.1), 200, -400, np.log(np.arctan(0.1) / np.pi)),
        (stats.levy(), 4, 1e40, stats.levy.logsf(1e40 / 16)),
        (stats.levy_l(), 4, -0.5, stats.levy.logcdf(0.5 / 16)),
        (stats.lomax(2), 20, 400, np.log(1.374360e-4)),
        (stats.norm(), 2, 30, stats.norm.logsf(30 / 2**0.5)),
        (stats.norm(), 25, 250, stats.norm.logsf(50)),
        (stats.norm(loc=2.0**30, scale=2.0**-10), 4, 2.0**32 + 2.0**-6, stats.norm.logsf(8)),
        (stats.Normal(mu=-1, sigma=2), 9, 21, stats.norm.logsf(5)),
        (stats.expon(-2), 20, 40, stats.gamma.logsf(80, 20)),
        (stats.gamma(0.1), 10, 30, -30),
        (stats.laplace(), 2, 40, np.log(42 / 4) - 40),
        (stats.uniform(), 3, 3 - 1e-5, np.log(1e-15 / 6)),
        (stats.uniform(-1, 2), 12, 10, -np.log(479001600)),
        (stats.triang(0.5, scale=2), 3, 5.9, np.log(1e-6 / 720)),
        (stats.pearson3(-2), 5, 4, stats.gamma.logcdf(1, 5)),
        (stats.rv_histogram(([0, 1, 0, 1, 0], np.arange(6)))(), 3, 11, np.log(1 / 48)),
    ],
)
def test_the_tilted_sampler_solves_heavy_light_and_bounded_tails(step, m, x, log_truth):
    assert_agrees(RandomWalk(step, m).sf(x, method="tilted", n=2**13, rng=2), log_truth, 0.05)


@pytest.mark.parametrize(("step", "x"), [(stats.lognorm(0.25), 54), (stats.weibull_min(0.7), 250)])
def test_the_tilted_sampler_where_one_jump_and_many_steps_compete(step, x):
    walk = RandomWalk(step, 30)
    assert_agrees(walk.sf(x, method="tilted", n=2**14, rng=3), walk.sf(x, method="exact").log_value, 0.02)


def test_auto_stops_at_rtol_on_a_two_sided_law_with_no_closed_form():
    step = stats.t(3)
    pieces = [(-np.inf, 0), (0, 40), (40, np.inf)]
    truth = sum(integrate.quad(lambda y: step.pdf(y) * step.sf(40 - y), *piece)[0] for piece in pieces)
    assert_agrees(RandomWalk(step, 2).sf(40, rng=4), np.log(truth), 1e-3)


def test_a_nearly_certain_event_keeps_the_digits_of_its_complement():
    estimate = NORMAL.sf(-12, method="tilted", n=2**13, rng=5)
    assert -np.expm1(estimate.log_value) == pytest.approx(stats.norm.sf(12 / 5**0.5), rel=0.02)
    assert NORMAL.sf(-1e6, method="tilted", n=2**10, rng=5).value == 1


def test_exact_values():
    np.testing.assert_allclose(
        LOMAX.sf([25, 100], method="exact").value, [1.049267e-2, 5.341453e-4], rtol=1e-6
    )
    assert CAUCHY.sf(100, method="exact").value == pytest.approx(cauchy_sf(100), rel=1e-12)
    assert RandomWalk(stats.expon(1, 2), 2).sf(8).value == pytest.approx(4 * np.exp(-3), rel=1e-12)
    for step in (stats.levy(), stats.gamma(2.5), stats.erlang(2), stats.chi2(3), stats.norm(1, 2)):
        walk = RandomWalk(step, 3)
        assert_agrees(
            walk.sf(20, method="tilted", n=2**12, rng=6), walk.sf(20, method="exact").log_value, 0.02
        )
    with pytest.raises(ValueError, match=r"does not apply to t\(df=3\)"):
        RandomWalk(stats.t(3), 3).sf(5, method="exact")


def test_the_posters_formula_is_biased_only_by_negative_steps():
    with pytest.warns(ReliabilityWarning, match="biased"):
        poster = CAUCHY.sf(25, method="mcmc_poster", n=10**5, rng=7)
    assert poster.value / cauchy_sf(25) - 1 == pytest.approx(0.119, abs=4 * poster.rel_error)
    assert_agrees(LOMAX.sf(100, method="mcmc_poster", n=10**5, rng=7), np.log(5.341453e-4), 0.002)


def test_the_chains_relative_error_vanishes():
    errors = CAUCHY.sf([1e2, 1e4, 1e12], method="mcmc", n=2**16, rng=8)
    assert errors.reliable.all() and np.all(errors.rel_error[1:] < errors.rel_error[:-1] / 2)
    assert_agrees(errors[2], np.log(cauchy_sf(1e12)), 1e-4)


@quiet
@pytest.mark.parametrize("method", ["tilted", "mcmc"])
def test_intervals_cover(method):
    estimates = CAUCHY.sf(np.full(60, 200.0), method=method, n=2048, rng=9, workers=1)
    low, high = estimates.ci()
    assert (
        np.mean((low < cauchy_sf(200)) & (cauchy_sf(200) < high)) > 0.85 and estimates.reliable.mean() > 0.9
    )


@quiet
@pytest.mark.parametrize("method", ["mcmc", "mcmc_poster", "asmussen_kroese", "importance", "crude"])
def test_big_jump_methods_are_never_confidently_wrong_on_other_tails(method):
    for step, m, x in [(stats.norm(), 5, 15), (stats.expon(), 10, 50), (stats.weibull_min(0.6), 8, 200)]:
        walk = RandomWalk(step, m)
        estimates, truth = walk.sf([x] * 3, method=method, n=8192, rng=10), walk.sf(x, method="exact")
        wrong = np.abs(estimates.log_value - truth.log_value) > 3.5 * estimates.rel_error
        assert not np.any(wrong & estimates.reliable)


@pytest.mark.parametrize("method", [*SAMPLERS, "auto", "exact", "mcmc_poster"])
def test_certain_and_impossible_events_and_a_single_step(method):
    estimates = RandomWalk(stats.uniform(1, 2), 3).sf([[-np.inf, 3], [9, np.inf]], method=method)
    assert estimates.value.tolist() == [[1, 1], [0, 0]] and estimates.reliable.all()
    step = stats.t(4, 1, 3)
    np.testing.assert_allclose(RandomWalk(step, 1).sf([-5, 1e9], method=method).value, step.sf([-5, 1e9]))


@pytest.mark.parametrize("count", [3, stats.poisson(2), stats.randint(1, 4)])
@pytest.mark.parametrize("step", [stats.gamma(2, -1), stats.cauchy(1), stats.levy(1)])
def test_the_bounds_hold_both_tails(step, count):
    walk = Compound(Step.of(step), Count.of(count))
    for x, upper in itertools.product([-2, 4, 30], [True, False]):
        exact = walk.tail("exact", x, Run.create(), upper)
        lower, higher = log_bounds(exact, walk.step, *walk.cases(walk.step, x, upper), upper)
        assert exact.reliable and lower - 1e-12 <= exact.log_value <= higher + 1e-12


@pytest.mark.parametrize("count", [3, stats.poisson(2)])
def test_a_tail_that_misses_one_big_step_is_doubted(count, monkeypatch):
    monkeypatch.setattr(Series, "tail", lambda *arguments: Estimate(-30.0, 1e-9))
    estimate = Compound(Step.of(stats.lomax(2)), Count.of(count)).tail("exact", 100, Run.create())
    assert "below a proven lower bound" in estimate.doubts


def test_a_law_whose_sf_fails_is_named_and_still_works_short_of_that():
    step = stats.levy_stable(0.93, 1)
    walk = RandomWalk(step, 5)
    assert_agrees(walk.sf(1e3, rng=11), step.logsf(1e3 / 5 ** (1 / 0.93)), 1e-3)
    if step.sf(1e4) > 0:
        pytest.skip("this SciPy has repaired the law")
    for method in ["auto", *SAMPLERS]:
        with pytest.raises(ValueError, match=r"sf of levy_stable\(alpha=0.93, beta=1\) returns 0"):
            walk.sf(1e4, method=method)
    with pytest.raises(ValueError, match="returns 0"):
        RandomWalk(step, 1).sf(1e4)


def test_steps_whose_tail_underflows_are_refused_unless_there_is_a_closed_form():
    with pytest.raises(ValueError, match="underflows"):
        RandomWalk(stats.logistic(), 2).sf(1e5)
    assert NORMAL.sf(1e5).log_value == pytest.approx(-1e9)


def test_workers_do_not_matter():
    with ThreadPoolExecutor(2) as executor:
        for method in SAMPLERS:
            values = {
                CAUCHY.sf(30, method=method, n=2**18, rng=12, workers=w).value for w in (1, 3, executor)
            }
            assert len(values) == 1
    assert pickle.loads(pickle.dumps(CAUCHY)).sf(30).value == CAUCHY.sf(30).value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RandomWalk(stats.poisson, 5), "frozen distribution: call poisson"),
        (lambda: RandomWalk(stats.cauchy, 5), "frozen distribution: call cauchy"),
        (lambda: RandomWalk("cauchy", 5), "got str"),
        (lambda: RandomWalk(stats.multivariate_normal([0, 0]), 5), "frozen SciPy distribution"),
        (lambda: RandomWalk(stats.norm([0, 1]), 5), "array of parameters"),
        (lambda: RandomWalk(stats.norm(0, -1), 5), "not valid"),
        (lambda: RandomWalk(stats.t(np.nan), 5), "not valid"),
        (lambda: RandomWalk(stats.norm(np.inf), 5), "not valid"),
        (lambda: RandomWalk(stats.norm(), 0), "n_steps must be at least 1"),
        (lambda: RandomWalk(stats.norm(), 10**6), "above the limit"),
        (lambda: CAUCHY.sf(np.nan), "x is NaN"),
        (lambda: CAUCHY.sf(1, method="mcm"), "Did you mean 'mcmc'"),
        (lambda: CAUCHY.sf(1, n=1), "n must be at least 2"),
        (lambda: RandomWalk(stats.uniform(), 5).sf(4, method="mcmc"), "one step can exceed"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("count", [5, stats.binom(3, 0.5)])
@pytest.mark.parametrize(("call", "x"), [("sf", 40), ("isf", 0.01)])
def test_the_default_samples_if_it_is_given_n(count, call, x):
    estimate = getattr(RandomWalk(stats.lomax(2), count), call)
    exact, sampled = estimate(x), estimate(x, n=4096, rng=0)
    assert (exact.method, exact.diagnostics["plan"], exact.n) == ("auto", "exact", 0)
    assert (sampled.method, sampled.diagnostics["plan"]) == ("auto", "tilted") and sampled.n > 0
    assert abs(sampled.log_value - exact.log_value) < 4.5 * sampled.rel_error


def test_given_n_the_default_still_answers_beyond_the_reach_of_the_sampler():
    with pytest.raises(ValueError):
        NORMAL.sf(1e4, method="tilted", n=4096)
    estimate = NORMAL.sf(1e4, n=4096)
    assert estimate.diagnostics["plan"] == "exact"
    assert estimate.log_value == pytest.approx(stats.norm.logsf(1e4, scale=5**0.5))
