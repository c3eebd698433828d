import numpy as np
import pytest
from scipy import special, stats

from rarelib.walk.mcmc import sweep
from rarelib.walk.step import Step
from rarelib.walk.table import tabulate


@pytest.mark.parametrize(
    "law",
    [
        stats.cauchy(),
        stats.norm(),
        stats.laplace(),
        stats.dgamma(1.1),
        stats.gumbel_r(),
        stats.pareto(0.2),
        stats.lognorm(0.001),
        stats.weibull_max(2),
        stats.beta(0.5, 3),
        stats.triang(0.2),
    ],
    ids=lambda law: law.dist.name,
)
def test_the_table_follows_the_law(law):
    table = tabulate(Step.of(law))
    t = np.linspace(-15, 15, 3001)
    y = table.quantile(t)
    np.testing.assert_allclose(law.logcdf(y) - law.logsf(y), t, atol=1e-6)
    np.testing.assert_allclose(table.logit(y), t, atol=1e-8)
    np.testing.assert_allclose(table.mirrored().quantile(-t), -y, rtol=1e-12, atol=1e-14)


def test_far_tails_keep_their_relative_precision():
    y = np.geomspace(1, 1e140, 200)
    np.testing.assert_allclose(tabulate(Step.of(stats.lomax(2))).log_sf(y), -2 * np.log1p(y), atol=1e-5)


def test_a_law_with_only_a_cdf_is_asked_a_bounded_number_of_times():
    asked = []

    class Logistic(stats.rv_continuous):
        def _cdf(self, x):
            asked.append(np.size(x))
            return special.expit(x)

    table = tabulate(Step.of(Logistic()()))
    assert sum(asked) < 6000
    np.testing.assert_allclose(table.logit([-12, -1, 0.3, 12]), [-12, -1, 0.3, 12], atol=1e-6)


def test_a_law_that_is_not_one_is_refused():
    class Broken(stats.rv_continuous):
        def _cdf(self, x):
            return special.expit(-x)

        def _ppf(self, p):
            return special.logit(p)

    with pytest.raises(ValueError, match="do not rise and fall"):
        tabulate(Step.of(Broken()()))


def test_gibbs_sweeps_reach_the_conditional_law():
    steps, rng = np.full((3, 4000), 10.0), np.random.default_rng(0)
    sweep(tabulate(Step.of(stats.expon())).knots, 8.0, steps, rng.random((30, 3, 4000)))
    total = steps.sum(axis=0)
    assert stats.kstest(stats.gamma.sf(total, 3) / stats.gamma.sf(8, 3), "uniform").pvalue > 1e-3
    assert stats.kstest(steps[0] / total, stats.beta(1, 2).cdf).pvalue > 1e-3
