import math

import numpy as np
import pytest
from scipy import special, stats

from rarelib import RandomWalk
from rarelib.core.run import Run
from rarelib.solver.walks.compound import Compound
from rarelib.solver.walks.count import Count
from rarelib.walk.step import Step


def assert_both_tails(step, count, thresholds, log_sf, log_cdf):
    walk = Compound(Step.of(step), Count.of(count))
    for upper, truths in ((True, log_sf), (False, log_cdf)):
        for x, truth in zip(thresholds, truths, strict=True):
            estimate = walk.tail("exact", x, Run.create(), upper, -truth)
            assert estimate.reliable
            assert abs(estimate.log_value - truth) <= estimate.rel_error < 1e-8


@pytest.mark.parametrize("shape, count, start", [(1.0, 7, 0.0), (0.3, 6, 0.0), (1.0, 1, 0.0), (1.0, 4, -2.0)])
def test_gamma_steps_add_their_shapes(shape, count, start):
    """The library knows no closed form for `gengamma`, so it has to convolve."""
    x, total = count * start + np.array([1e-3, 1, 30, 200]), stats.gamma(shape * count, loc=count * start)
    assert_both_tails(stats.gengamma(shape, 1, loc=start), count, x, total.logsf(x), total.logcdf(x))


def test_levy_steps_are_stable():
    x = np.array([1, 30, 1e8, 1e100])
    tails = np.log(special.erf(np.sqrt(50 / x))), np.log(special.erfc(np.sqrt(50 / x)))
    assert_both_tails(stats.invgamma(0.5, scale=0.5), 10, x, *tails)


def test_one_big_jump_below_the_smallest_float():
    estimate = RandomWalk(stats.lomax(2), 20).sf(1e200, method="exact")
    assert estimate.reliable
    assert abs(estimate.log_value - math.log(20) + 400 * math.log(10)) <= estimate.rel_error < 1e-8


def test_thresholds_below_the_support():
    walk = Compound(Step.of(stats.pareto(2)), Count.of(3))
    assert [walk.tail("exact", x, Run.create()).value for x in (-1, 3)] == [1, 1]
    assert walk.tail("exact", 2, Run.create(), upper=False).value == 0


@pytest.mark.parametrize("step", [stats.logistic(), stats.uniform()])
def test_other_supports_are_refused(step):
    with pytest.raises(ValueError, match="bounded below and not above"):
        Compound(Step.of(step), Count.of(3)).tail("exact", 2, Run.create())


def test_a_kink_in_the_density_is_not_passed_off_as_exact():
    step = Step.of(stats.loglaplace(2))
    assert "did not converge" in Compound(step, Count.of(2)).tail("exact", 25, Run.create()).doubts
    with pytest.raises(ValueError, match="needs a step density that is smooth"):
        Compound(step, Count.of(stats.poisson(2))).tail("exact", 25, Run.create())
