import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

from audit.families.walks import two_part
from audit.truths import claims, walks
from rarelib import RandomWalk, ReliabilityWarning

GAMMA = stats.gengamma(2, 1)  # gamma(2), in a form for which the library knows no closed sum
RARE_MODE = stats.rv_discrete(values=([0, 3, 200], [0.9, 0.1, 1e-20]))


def gamma_tails(m, x):
    return stats.gamma.logsf(x, 2 * m)


def normal_tails(m, x):
    return special.log_ndtr((0.5 * m - x) / np.sqrt(m))


def assert_agrees(estimate, log_truth, within, truth_error=1e-11):
    assert estimate.reliable and estimate.rel_error < within
    assert abs(estimate.log_value - log_truth) < (4 if estimate.n else 1) * estimate.rel_error + truth_error


def test_a_poisson_number_of_log_normal_claims():
    walk = RandomWalk(stats.lognorm(2), stats.poisson(100))
    truth, error = claims.recursive(stats.lognorm(2).sf, stats.poisson(100), 5853.1, cells=2**12).log_tail()
    assert np.exp(truth) == pytest.approx(9.9998e-4, abs=5e-9)
    for method, within in [("auto", 1e-5), ("exact", 1e-7), ("tilted", 1e-3)]:
        assert_agrees(walk.sf(5853.1, method=method, rng=1), truth, within, error)


@pytest.mark.parametrize(
    ("count", "x"),
    [
        (stats.poisson(0.001), 90),
        (stats.poisson(20), 12),
        (stats.poisson(5, loc=3), 40),
        (stats.nbinom(3, 0.2), 500),
        (stats.binom(30, 0.4), 150),
        (stats.randint(0, 40), 120),
        (RARE_MODE, 64),
        (RARE_MODE(loc=1), 420),
    ],
)
def test_light_claims_follow_their_series(count, x):
    truth, walk = walks.compound_tail(count, gamma_tails, x), RandomWalk(GAMMA, count)
    assert_agrees(RandomWalk(stats.gamma(2), count).sf(x, method="exact"), truth, 1e-6)
    assert_agrees(walk.sf(x, method="exact"), truth, 1e-6)
    sampled = walk.sf(x, method="tilted", n=2**13, rng=2)
    assert_agrees(sampled, truth, 0.04 if sampled.n else 1e-6)


def test_thousands_of_claims_are_interpolated_within_the_bound():
    count, x = stats.poisson(2500), [5000, 6500]
    for estimate, one in zip(RandomWalk(GAMMA, count).sf(x, method="exact"), x, strict=True):
        assert_agrees(estimate, walks.compound_tail(count, gamma_tails, one), 1e-6)


@pytest.mark.parametrize(
    ("step", "method"), [(stats.expon(), "auto"), (stats.weibull_min(1), "auto"), (stats.expon(), "tilted")]
)
def test_a_far_tail_that_comes_from_a_huge_count(step, method):
    """A geometric sum of exponential claims is exponential. Here the count must be some 70 times its mean."""
    estimate = RandomWalk(step, stats.geom(0.25)).sf(400, method=method, n=2**12, rng=3)
    assert_agrees(estimate, -100, 0.02 if estimate.n else 1e-6)


@pytest.mark.parametrize("x", [-25, -1, 0, 3, 60])
@pytest.mark.parametrize("step", [stats.norm(0.5), stats.Normal(mu=0.5)], ids=["sum", "draws"])
def test_steps_of_both_signs(step, x):
    count = stats.poisson(2)
    estimate = RandomWalk(step, count).sf(x, rtol=0.003, rng=4)
    assert_agrees(estimate, walks.compound_tail(count, normal_tails, x), 0.003)


@pytest.mark.parametrize("x", [-12, -3, 0, 4])
def test_counting(x):
    count = stats.nbinom(2, 0.5)
    estimate = RandomWalk(stats.norm(0.5), count).sf(x, method="crude", n=10**5, rng=5)
    assert_agrees(estimate, walks.compound_tail(count, normal_tails, x), 0.02)


@pytest.mark.parametrize("method", ["exact", "tilted"])
def test_one_big_claim_far_out(method):
    estimate = RandomWalk(stats.pareto(1.5), stats.nbinom(4, 0.2)).sf(1e25, method=method, rng=6)
    assert_agrees(estimate, np.log(16 * 1e25**-1.5), 1e-3)


@pytest.mark.parametrize(("chance", "x"), [(0.01, 40), (1e-6, 40), (1e-6, 450)])
def test_claims_with_a_rare_part_beyond_a_gap(chance, x):
    def log_tails(m, x):
        rare = np.arange(30)[:, None]
        terms = stats.binom.logpmf(rare, m, chance) + stats.gamma.logsf(x, 2 * m + 298 * rare)
        return special.logsumexp(terms, axis=0)

    count, step = stats.poisson(4), two_part(stats.gamma(2), stats.gamma(300), chance)
    estimate = RandomWalk(step, count).sf(x, rtol=0.005, rng=7)
    assert_agrees(estimate, walks.compound_tail(count, log_tails, x), 0.005)


def test_bounded_claims_need_enough_of_them():
    walk = RandomWalk(stats.uniform(), stats.binom(5, 0.5))
    assert_agrees(walk.sf(4.999, rtol=0.01, rng=8), np.log(1e-15 / 120 / 32), 0.01)
    assert walk.sf(5).value == 0


@pytest.mark.parametrize("method", ["auto", "exact", "tilted", "crude"])
def test_no_claims_give_an_atom_at_zero(method):
    x, some = [-np.inf, -1e-300, 0, 0.5, np.inf], 1 - np.exp(-2)
    gains = RandomWalk(stats.pareto(2), stats.poisson(2)).sf(x, method=method)
    np.testing.assert_allclose(gains.value, [1, 1, some, some, 0], rtol=1e-13)
    losses = RandomWalk(stats.uniform(-2, 1), stats.poisson(2)).sf(x, method=method)
    np.testing.assert_allclose(losses.value, [1, 1 - some, 0, 0, 0], rtol=1e-13)
    assert RandomWalk(stats.t(3), stats.poisson(0)).sf([-1, 0], method=method).value.tolist() == [1, 0]


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="this SciPy has no discrete random variables")
def test_a_discrete_random_variable():
    estimate = RandomWalk(stats.gamma(2), stats.Binomial(n=30, p=0.4)).sf(150)
    assert_agrees(estimate, walks.compound_tail(stats.binom(30, 0.4), gamma_tails, 150), 1e-9)


def test_a_count_with_only_a_pmf_keeps_its_far_tail():
    class Poisson(stats.rv_discrete):
        def _pmf(self, m):
            return stats.poisson.pmf(m, 5)

    estimate = RandomWalk(stats.gamma(2), Poisson()).sf(200)
    assert_agrees(estimate, walks.compound_tail(stats.poisson(5), gamma_tails, 200), 1e-9)


def test_walks_above_the_limit_join_the_error_or_go_to_the_lattice():
    walk = RandomWalk(stats.expon(), stats.geom(0.002))
    estimate = walk.sf(5000)
    assert_agrees(estimate, -10, 1e-4)
    assert abs(estimate.log_value + 10) > estimate.rel_error / 2 > 1e-5
    assert_agrees(walk.sf(9900), -19.8, 1e-3)
    assert_agrees(walk.sf(9900, method="exact"), -19.8, 1e-5)
    for method in ("tilted", "crude"):
        with pytest.raises(ValueError, match="above the limit of 10,000 steps"):
            walk.sf(9900, method=method)


def test_intervals_cover():
    count = stats.poisson(8)
    estimates = RandomWalk(stats.Normal(mu=0.5), count).sf(np.full(60, 25.0), n=2048, rng=9, workers=1)
    (low, high), truth = estimates.ci(), np.exp(walks.compound_tail(count, normal_tails, 25))
    assert np.mean((low < truth) & (truth < high)) > 0.85 and estimates.reliable.all()


def test_counting_that_sees_nothing_is_doubted():
    with pytest.warns(ReliabilityWarning, match="None of the"):
        assert not RandomWalk(stats.norm(), stats.poisson(3)).sf(30, method="crude", n=1000, rng=10).reliable


def test_neither_workers_nor_earlier_calls_matter():
    walk = RandomWalk(GAMMA, stats.binom(3, 0.5))
    with ThreadPoolExecutor(2) as executor:
        for method in ("tilted", "crude"):
            values = {walk.sf(8, method=method, n=2**18, rng=11, workers=w).value for w in (1, 3, executor)}
            assert len(values) == 1
    walk.sf([10, 200])
    assert (
        pickle.loads(pickle.dumps(walk)).sf(30).value == RandomWalk(GAMMA, stats.binom(3, 0.5)).sf(30).value
    )


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (stats.poisson, "frozen distribution: call poisson"),
        (stats.poisson(3, loc=-1), "cannot be negative"),
        (stats.dlaplace(0.5), "cannot be negative"),
        (stats.poisson(3, loc=0.5), "whole numbers"),
        (stats.rv_discrete(values=([1, 1.5], [1 - 1e-9, 1e-9])), "whole numbers"),
        (stats.expon(), "expon is continuous"),
        (stats.Normal(), "is continuous"),
        (stats.poisson([1, 2]), "array of parameters"),
        (stats.poisson(-1), "not valid"),
        (stats.zipf(1.2), "above the limit of 200,000 steps"),
        (stats.poisson(1e7), "above the limit of 200,000 steps"),
        ("poisson", "whole number"),
    ],
)
def test_a_bad_count_names_its_cause(count, message):
    with pytest.raises(ValueError, match=message):
        RandomWalk(stats.expon(), count)


@pytest.mark.parametrize("method", ["mcmc", "mcmc_poster", "asmussen_kroese", "importance"])
def test_methods_for_a_fixed_count_say_so(method):
    with pytest.raises(ValueError, match=r"needs a fixed number of steps, but n_steps is poisson\(3\)"):
        RandomWalk(stats.lomax(2), stats.poisson(3)).sf(10, method=method)


def test_steps_beyond_the_law_or_unfit_for_convolution_are_refused():
    with pytest.raises(ValueError, match=r"sf of logistic\(\) underflows"):
        RandomWalk(stats.logistic(), stats.binom(3, 0.2)).sf(1e5)
    with pytest.raises(ValueError, match="does not apply"):
        RandomWalk(stats.t(3), stats.poisson(3)).sf(5, method="exact")
