import numpy as np
import pytest
from scipy import optimize, special, stats

from rarelib import Estimate, RandomWalk, ReliabilityWarning
from rarelib.solver.walks.compound import Compound

quiet = pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")
SUMS_OF_FOUR = {
    "normal": (RandomWalk(stats.norm(-1, 2), 4), stats.norm(-4, 4)),
    "cauchy": (RandomWalk(stats.cauchy(), 4), stats.cauchy(0, 4)),
    "gamma": (RandomWalk(stats.gengamma(2, 1), 4), stats.gamma(8)),
    "levy": (RandomWalk(stats.invgamma(0.5, scale=0.5), 4), stats.invgamma(0.5, scale=8)),
}
GEOMETRIC = RandomWalk(stats.weibull_min(1), stats.geom(0.25, loc=-1))
STUDENT = RandomWalk(stats.t(3), 5)
TWO_BLOCKS = RandomWalk(stats.rv_histogram(([1, 0, 0, 1], np.arange(1, 6)))(), 2)


def assert_agrees(estimate, truth, within):
    assert estimate.reliable and estimate.rel_error <= within
    assert abs(estimate.value / truth - 1) < (4 if estimate.n else 1) * estimate.rel_error + 1e-13


@pytest.mark.parametrize("method", ["exact", "tilted"])
@pytest.mark.parametrize("p", [1e-30, 0.7, 1 - 2.0**-40])
@pytest.mark.parametrize("name", SUMS_OF_FOUR)
def test_a_fixed_count_has_the_quantiles_of_its_sum(name, p, method):
    walk, total = SUMS_OF_FOUR[name]
    estimate = walk.isf(p, method=method, rtol=0.003, rng=1)
    assert_agrees(estimate, total.isf(p) if p < 0.5 else total.ppf(1 - p), 0.003 if estimate.n else 1e-6)
    assert estimate.diagnostics["signed"] == (total.support()[0] < 0)


@pytest.mark.parametrize(("p", "method"), [(0.01, "auto"), (0.7, "auto"), (0.7, "tilted")])
def test_a_geometric_number_of_exponential_claims(p, method):
    estimate = GEOMETRIC.isf(p, method=method, rtol=0.003, rng=2)
    assert_agrees(estimate, 4 * np.log(0.75 / p), 0.003 if estimate.n else 1e-6)


def test_a_far_quantile_that_comes_from_a_huge_count():
    estimate = RandomWalk(stats.expon(), stats.geom(0.25, loc=-1)).isf(1e-30, method="exact")
    assert_agrees(estimate, 4 * np.log(0.75 / 1e-30), 1e-6)


def test_the_capital_for_log_normal_claims():
    estimate = RandomWalk(stats.lognorm(2), stats.poisson(100)).isf(9.9998e-4)
    assert estimate.reliable and estimate.value == pytest.approx(5853.1, abs=0.02)


@pytest.mark.parametrize("step", [stats.norm(), stats.Normal()], ids=["sum", "draws"])
def test_quantiles_on_both_sides_of_the_atom_and_inside_it(step):
    m = np.arange(1, 40)
    x = optimize.brentq(
        lambda x: stats.poisson.pmf(m, 1) @ special.ndtr(-x / m**0.5) - 0.125, 0, 9, xtol=1e-14
    )
    estimates = RandomWalk(step, stats.poisson(1)).isf([[0.125, 0.35], [0.65, 0.875]], rng=3)
    assert_agrees(estimates[0, 0], x, 1e-3)
    assert_agrees(estimates[1, 1], -x, 1e-3)
    assert estimates.value[[0, 1], [1, 0]].tolist() == [0, 0] and estimates.reliable.all()
    assert estimates.sign.tolist() == [[1, 1], [1, -1]]


def test_the_edge_of_the_atom():
    walk = RandomWalk(stats.pareto(2), stats.bernoulli(0.25))
    assert walk.isf([0.25, 0.9]).value.tolist() == [0, 0]
    assert_agrees(walk.isf(0.2499, rtol=1e-6), (0.25 / 0.2499) ** 0.5, 1e-6)
    with pytest.warns(ReliabilityWarning, match="0 or near it"):
        RandomWalk(stats.t(3), stats.poisson(2)).isf((1 - np.exp(-2)) / 2, rng=4)


@pytest.mark.parametrize(
    ("step", "count", "ends"),
    [
        (stats.t(3), 5, [np.inf, -np.inf]),
        (stats.uniform(1, 2), 3, [9, 3]),
        (stats.uniform(1, 2), stats.poisson(3), [np.inf, 0]),
        (stats.uniform(1, 2), stats.randint(2, 5), [12, 2]),
        (stats.uniform(-3, 1), stats.binom(4, 0.5), [0, -12]),
        (stats.uniform(-3, 1), stats.geom(0.5), [-2, -np.inf]),
        (stats.t(3), stats.poisson(0), [0, 0]),
    ],
)
def test_the_ends_of_the_support(step, count, ends):
    estimates = RandomWalk(step, count).isf([0, 1])
    np.testing.assert_allclose(estimates.value, ends, rtol=1e-14)
    assert estimates.reliable.all()


@pytest.mark.parametrize("method", ["auto", "tilted"])
def test_a_quantile_within_rounding_of_an_end(method):
    assert_agrees(RandomWalk(stats.uniform(), 3).isf(1e-80, method=method, rtol=1e-6, rng=5), 3, 1e-6)


@quiet
@pytest.mark.parametrize(("p", "truth"), [(0.25, 7), (0.2499, 8 + 0.0008**0.5), (0.2501, 7 - 0.0004**0.5)])
@pytest.mark.parametrize("method", ["auto", "tilted"])
def test_a_flat_stretch_of_the_tail_is_inside_the_error_bar(p, truth, method):
    """Two steps from (1, 2) or (4, 5) add up to less than 7 or more than 8, the latter with probability 1/4."""
    estimate = TWO_BLOCKS.isf(p, method=method, rng=6)
    assert abs(estimate.value - truth) <= 2 * estimate.rel_error * estimate.value


@quiet
def test_a_median_of_zero_has_an_interval_about_it():
    low, high = STUDENT.isf(0.5, rng=7).ci(0.999)
    assert -0.01 < low < 0 < high < 0.01


def test_a_quantile_below_the_smallest_float_is_doubted():
    with pytest.warns(ReliabilityWarning):
        assert not RandomWalk(stats.gamma(0.01), 2).isf(1 - 1e-12).reliable


@pytest.mark.parametrize("options", [{"n": 2048}, {"rtol": 0.002}])
def test_intervals_cover(options, monkeypatch):
    """The search gets true tails with honest noise. The audit's family `walk_quantiles` gives it sampled ones."""

    def noisy_tail(self, method, x, run, upper, depth):
        n = min(run.n or np.inf, int(run.rtol**-2) + 1 if run.rtol else np.inf)
        noise = run.generator(hash(x) % 2**32).normal(0, n**-0.5)
        return Estimate(np.log(np.arctan2(3, x if upper else -x) / np.pi) + noise, n**-0.5, n)

    monkeypatch.setattr(Compound, "tail", noisy_tail)
    estimates = RandomWalk(stats.t(1), 3).isf(np.full(100, 0.9), rng=8, **options)
    (low, high), truth = estimates.ci(), stats.cauchy.isf(0.9, scale=3)
    assert np.mean((low < truth) & (truth < high)) > 0.85 and estimates.reliable.all()


def test_sampled_quantiles_given_n_have_honest_errors():
    estimates = RandomWalk(stats.t(1), 3).isf(np.full(8, 0.9), n=2048, rng=8, workers=1)
    z = (stats.cauchy.isf(0.9, scale=3) / estimates.value - 1) / estimates.rel_error
    assert estimates.reliable.all() and np.sum(z**2) < stats.chi2.isf(1e-3, len(z))


def test_a_spent_budget_is_reported():
    with pytest.warns(ReliabilityWarning, match="budget ran out"):
        assert STUDENT.isf(0.01, n=4096, rtol=1e-5, rng=9).diagnostics["fell_short"]


def test_workers_do_not_matter():
    """These tails have enough draws to be split among the workers."""
    walk = RandomWalk(stats.t(3), 2)
    assert len({walk.isf(1e-4, n=2**18, rng=10, workers=w).value for w in (1, 3)}) == 1


@pytest.mark.parametrize(
    ("step", "count", "p", "method", "message"),
    [
        (stats.norm(), 3, 1.5, "auto", "between 0 and 1"),
        (stats.norm(), 3, np.nan, "auto", "p is NaN"),
        (stats.norm(), 3, 0.1, "mcmc", "quantiles have only"),
        (stats.t(3), 3, 0.1, "exact", "does not apply"),
        (stats.levy(), 3, 1e-200, "auto", "sums overflow"),
        (stats.expon(), stats.geom(0.01), 1e-50, "tilted", "above the limit"),
    ],
)
def test_bad_input_names_its_cause(step, count, p, method, message):
    with pytest.raises(ValueError, match=message):
        RandomWalk(step, count).isf(p, method=method)
