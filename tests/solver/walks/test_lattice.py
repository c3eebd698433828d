"""What the lattice shares between values, what it reads from a law, and the lower tail and the shortfall."""

import math

import numpy as np
import pytest
from scipy import special, stats

from audit.families.claims import spliced
from audit.truths import claims
from rarelib import RandomWalk
from rarelib.solver.walks.lattice import answers

GAMMA = stats.gengamma(2, 1)  # gamma(2), in a form for which the library knows no closed sum


def assert_agrees(estimate, truth, within=1e-3):
    assert estimate.reliable and estimate.rel_error <= within
    assert abs(truth / estimate.value - 1) <= (4 if estimate.n else 1) * estimate.rel_error + 1e-11


@pytest.mark.parametrize("call", ["sf", "cdf", "isf", "ppf", "expected_shortfall"])
@pytest.mark.parametrize("step", [stats.gamma(2), stats.lognorm(1)])
def test_an_array_shares_one_lattice(step, call, monkeypatch):
    layouts, layout = [], answers.Layout
    monkeypatch.setattr(answers, "Layout", lambda *arguments: layouts.append(arguments) or layout(*arguments))
    values = np.linspace(60, 120, 200) if call in ("sf", "cdf") else np.geomspace(1e-2, 1e-6, 200)
    estimate = getattr(RandomWalk(step, stats.poisson(20), limit=50), call)
    together = estimate(values.reshape(2, 100))
    assert len(layouts) <= 1 + (
        call == "ppf"
    )  # The first guess at a lower quantile is too low, and is replaced.
    assert together.value.shape == (2, 100) and together.rel_error.max() <= 1e-3
    alone = estimate(values[77], rtol=1e-6)
    assert abs(alone.value / together.value[0, 77] - 1) <= together.rel_error[0, 77] + alone.rel_error


def test_thresholds_that_span_many_decades_each_meet_rtol():
    x = np.geomspace(1e-2, 1e30, 33)
    estimates = RandomWalk(stats.invgamma(0.5, scale=0.5), 3).sf(x)
    for estimate, truth in zip(estimates, stats.levy.sf(x / 9), strict=True):
        assert_agrees(estimate, truth)


@pytest.mark.parametrize("method", ["auto", "exact", "tilted"])
@pytest.mark.parametrize("count", [5, stats.poisson(30)], ids=["fixed", "random"])
def test_the_lower_tail_and_its_quantiles(count, method):
    walk = RandomWalk(GAMMA, count)
    for x in (0.5, 8):
        p = claims.gamma_sums(count, 2, x)[1]
        assert_agrees(walk.cdf(x, method=method, rtol=0.01, rng=1), p, 0.01)
    assert_agrees(walk.ppf(p, method=method, rtol=0.01, rng=2), 8, 0.01)


def test_the_lower_tail_of_two_sided_steps():
    walk = RandomWalk(stats.t(1), 4)
    assert_agrees(walk.cdf(-100, rng=1), stats.cauchy.cdf(-25))
    assert_agrees(walk.ppf(1e-20, rng=2), 4 * stats.cauchy.ppf(1e-20))
    assert_agrees(walk.cdf(-3, method="crude", n=10**5, rng=3), stats.cauchy.cdf(-0.75), 0.02)


def test_the_atom_of_no_claims():
    walk, nothing = RandomWalk(stats.lognorm(1), stats.poisson(3), deductible=1), math.exp(-1.5)
    assert_agrees(walk.cdf(0), nothing, 1e-9)
    assert walk.ppf([0, 0.1, nothing]).value.tolist() == [0, 0, 0] and walk.ppf(nothing + 1e-4).value > 0
    assert walk.ppf(1).value == walk.isf(0).value == math.inf
    # With a hundred claims, a level within 1e-9 of 1 is still far from that atom.
    assert RandomWalk(GAMMA, stats.poisson(100)).isf(1 - 1e-9).value > 50


def test_the_atom_at_the_top_of_the_range():
    walk = RandomWalk(stats.expon(), 2, limit=1)
    assert walk.isf([0, 0.1]).value.tolist() == walk.expected_shortfall([1e-9, 0.1]).value.tolist() == [2, 2]
    assert walk.isf(math.exp(-2) + 0.01).value < 2 and walk.sf(2).value == 0


@pytest.mark.parametrize("method", ["auto", "exact", "tilted"])
@pytest.mark.parametrize("p", [0.3, 1e-10])
def test_the_shortfall_of_normal_steps(p, method):
    truth = -15 + 2 * 5**0.5 * stats.norm.pdf(stats.norm.isf(p)) / p
    estimate = RandomWalk(stats.norm(-3, 2), 5).expected_shortfall(p, method=method, rtol=0.01, rng=1)
    assert_agrees(estimate, truth, 1e-8 if method == "exact" else 0.01)


def test_the_shortfall_of_a_step_with_two_heavy_tails():
    step, p = stats.t(1.2), 1e-4
    q = step.isf(p)
    assert_agrees(RandomWalk(step, 1).expected_shortfall(p), (1.2 + q**2) / 0.2 * step.pdf(q) / p)


def test_the_sampled_shortfall_of_heavy_claims_agrees_with_the_lattice():
    walk = RandomWalk(stats.lomax(1.1), 5)
    assert_agrees(
        walk.expected_shortfall(0.01, n=4096, rng=1), walk.expected_shortfall(0.01, rtol=1e-6).value
    )


def test_the_shortfall_at_large_levels_comes_from_the_mean():
    walk, mean = RandomWalk(stats.lomax(1.5), stats.poisson(0.1)), 0.1 / 0.5
    assert_agrees(walk.expected_shortfall(1), mean)
    assert_agrees(walk.expected_shortfall(0.5), mean / 0.5)
    with pytest.raises(ValueError, match="p must be above 0"):
        walk.expected_shortfall([0.1, 0])


@pytest.mark.parametrize(
    ("step", "count"),
    [
        (stats.pareto(1), 3),
        (stats.invweibull(0.9), stats.poisson(2)),
        (stats.cauchy(), 2),
        (stats.zipf(2), 2),
        (spliced(stats.lognorm(1), 0.98, 1.2, ("cdf",)), 2),
        (stats.expon(), stats.zipf(2)),
        (stats.mielke(2, 1), 2),
        (stats.skewcauchy(0.5), 2),
        (spliced(stats.lognorm(1), 0.98, 1.0, ("pdf",)), 2),
    ],
)
def test_an_infinite_mean_gives_an_infinite_shortfall(step, count):
    estimate = RandomWalk(step, count).expected_shortfall(0.01)
    assert estimate.value == math.inf and estimate.reliable


@pytest.mark.parametrize("index", [1.01, 3.0])
def test_a_mean_that_is_barely_finite_or_made_finite_by_a_limit(index):
    assert_agrees(
        RandomWalk(stats.pareto(index), 1).expected_shortfall(0.01), 100 ** (1 / index) / (1 - 1 / index)
    )
    assert_agrees(
        RandomWalk(stats.pareto(1), 1, limit=1e4).expected_shortfall(0.01), 100 * (1 + math.log(100))
    )


@pytest.mark.parametrize("functions", [("pdf",), ("cdf",), ("pdf", "cdf"), ("pdf", "cdf", "sf")])
def test_a_spliced_law_may_give_any_of_its_functions(functions):
    """One step exceeds the point u of the splice with the probability 0.02, and has a Pareto tail from there."""
    body = stats.lognorm(1)
    walk, u = RandomWalk(spliced(body, 0.98, 0.5, functions), 1), body.ppf(0.98)
    tail = stats.genpareto(0.5, u, u)
    for p in (1e-3, 1e-30) if "pdf" in functions else (1e-3,):
        assert_agrees(walk.isf(p), tail.isf(p / 0.02))
    assert_agrees(walk.expected_shortfall(0.02), tail.mean())


def test_a_cdf_that_stops_just_short_of_one_has_no_endless_tail():
    law = type("Own", (stats.rv_continuous,), {"_cdf": lambda self, x: -np.expm1(-x) * (1 - 2.0**-52)})
    assert_agrees(RandomWalk(law(a=0)(), 1, deductible=1).expected_shortfall(0.01), math.log(100))


@pytest.mark.parametrize(("k", "s"), [(10, 1.1), (10, 1.5), (1, 1.1)])
def test_the_mean_of_a_heavy_law_whose_sf_is_noise_and_whose_density_overflows(k, s):
    mean = k / s * special.beta((k + 1) / s, 1 - 1 / s)
    assert_agrees(RandomWalk(stats.mielke(k, s), 1).expected_shortfall(1), mean)


def test_the_mean_of_two_sided_steps():
    assert_agrees(RandomWalk(stats.t(3, loc=5), 2).expected_shortfall(1), 10)
    assert RandomWalk(stats.laplace(), 3).expected_shortfall(1).value == 0
    with pytest.raises(ValueError, match="too little of its tails"):
        RandomWalk(stats.levy_l(), 3).expected_shortfall(1)


@pytest.mark.parametrize("loc", [-1.2, 0, 3])
def test_a_quantile_beyond_the_first_cap_is_not_taken_for_the_cap(loc):
    for p in (0.00958, 0.03, 0.2):
        assert_agrees(RandomWalk(stats.expon(loc), 1).ppf(p), stats.expon(loc).ppf(p))


def test_a_density_that_vanishes_at_the_top_is_read_to_its_end():
    step = stats.triang(0.5)
    for p in (3e-5, 2e-6, 1e-9):
        assert_agrees(RandomWalk(step, 1).isf(p), step.isf(p))
    assert_agrees(RandomWalk(step, 2).cdf(1.998), 1 - 16 * 0.002**4 / 24)


def test_a_tighter_rtol_loses_no_precision_when_the_lattice_runs_out_of_points():
    walk = RandomWalk(stats.lognorm(1), stats.poisson(100_000))
    usual, tight = walk.sf(169_700), walk.sf(169_700, rtol=5e-5)
    assert tight.rel_error <= 5e-5
    assert_agrees(usual, tight.value)
