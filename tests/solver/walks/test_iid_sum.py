import math

import numpy as np
import pytest
from scipy import special, stats

from rarelib.solver.walks.exact.iid_sum import iid_sum


def assert_within_bounds(estimates, log_truth):
    for estimate, truth in zip(estimates, log_truth, strict=True):
        assert estimate.reliable
        assert abs(estimate.log_value - truth) <= estimate.rel_error < 1e-8


@pytest.mark.parametrize("quantity", ["cdf", "sf", "pdf"])
@pytest.mark.parametrize("shape, count, start", [(1.0, 7, 0.0), (0.3, 6, 0.0), (1.0, 1, 0.0), (1.0, 4, -2.0)])
def test_gamma_steps_add_their_shapes(shape, count, start, quantity):
    x = count * start + np.array([1e-3, 1, 30, 200])
    truth = getattr(stats.gamma(shape * count, loc=count * start), "log" + quantity)(x)
    assert_within_bounds(iid_sum(stats.gamma(shape, loc=start), count, x, quantity), truth)


def test_levy_steps_are_stable():
    x = np.array([1, 30, 1e8, 1e100])
    assert_within_bounds(iid_sum(stats.levy(), 10, x), np.log(special.erf(np.sqrt(50 / x))))
    assert_within_bounds(iid_sum(stats.levy(), 10, x, "cdf"), np.log(special.erfc(np.sqrt(50 / x))))


def test_one_big_jump_below_the_smallest_float():
    assert_within_bounds(iid_sum(stats.lomax(2), 20, [1e200]), [math.log(20) - 400 * math.log(10)])


def test_thresholds_below_the_support():
    assert [e.value for e in iid_sum(stats.pareto(2), 3, [-1, 3])] == [1, 1]
    assert iid_sum(stats.pareto(2), 3, [2], "cdf")[0].value == 0


@pytest.mark.parametrize("step", [stats.cauchy(), stats.uniform()])
def test_other_supports_are_refused(step):
    with pytest.raises(ValueError, match="needs steps on"):
        iid_sum(step, 3, [2.0])


def test_a_kink_in_the_density_is_not_passed_off_as_exact():
    (estimate,) = iid_sum(stats.loglaplace(2), 2, [25.0])
    assert "did not converge" in estimate.doubts
