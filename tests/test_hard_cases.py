"""Small inputs of the kinds that break other tools, each with others of its kind.

The remaining kinds are tested with their methods: vanishing overlap and densities without draws in
mestimation/test_estimator.py, a failing `sf` in solver/walks/test_random_walk.py, and the option
prices in test_finance.py.
"""

import math

import mpmath
import numpy as np
import pytest
from scipy import special

import rarelib as rl
from rarelib.compendium import equicorrelated

INF = math.inf


def standard(d, rho=0.0):
    return rl.Gaussian(np.zeros(d), equicorrelated(rho, np.ones(d)))


def assert_close(estimate, log_truth, rounding):
    assert estimate.reliable and estimate.rel_error <= 1e-2
    assert abs(estimate.log_value - log_truth) <= 4.5 * estimate.rel_error + rounding


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize(("d", "truth"), [(1, 1.128588406e-19), (2, 1.273711790e-38), (3, 1.437496359e-57)])
def test_a_tail_and_its_mirror_image(d, truth, method):
    assert_close(standard(d).probability(lower=9, method=method, rng=0), math.log(truth), 1e-9)
    assert_close(standard(d).probability(upper=-9, method=method, rng=0), math.log(truth), 1e-9)


def test_a_correlated_tail_and_its_mirror_image():
    y = standard(4, 0.6)
    truth = y.probability(lower=9, method="exact").log_value
    assert_close(y.probability(lower=9, points="sobol", rng=0), truth, 1e-9)
    assert_close(y.probability(upper=-9, points="sobol", rng=1), truth, 1e-9)


def test_a_very_narrow_interval():
    assert_close(standard(1).probability(0, 1e-20), -46.970640393, 1e-9)


@pytest.mark.parametrize(
    ("lower", "width"), [(0, 1e-300), (-1e-12, 2e-12), (5, 1e-13), (-40, 1e-9), (300, 1e-4)]
)
def test_narrow_intervals_anywhere(lower, width):
    upper = lower + width
    with mpmath.workdps(400):
        ends = [mpmath.ncdf(mpmath.mpf(end) * (-1 if lower > 0 else 1)) for end in (lower, upper)]
        truth = float(mpmath.log(abs(ends[1] - ends[0])))
    assert_close(standard(1).probability(lower, upper), truth, 1e-9)


def test_a_narrow_interval_of_a_correlated_coordinate():
    """The first coordinate is pinned at 0, which leaves the second normal with variance 1 − ρ²."""
    truth = -46.970640393 + special.log_ndtr(-5 / 0.6)
    assert_close(standard(2, 0.8).probability([0, 5], [1e-20, INF], points="sobol", rng=0), truth, 1e-9)


def test_narrow_and_far_at_once():
    box = [-1.281552, 7.089083, 0.5193308], [-1.200552, INF, INF]
    assert_close(standard(3).probability(*box, rng=0), math.log(3.0478311968e-15), 1e-9)
    y = standard(3, 0.4)
    assert_close(
        y.probability(*box, points="sobol", rng=0), y.probability(*box, method="exact").log_value, 1e-9
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_far_tail_sampling(sign):
    lower, upper = sorted([100 * sign, 101 * sign])
    draws = standard(1).sample(lower, upper, 100_000, rng=0)
    assert np.all((lower <= draws) & (draws <= upper))
    assert abs(sign * draws.mean() - 100.009998) < 4.5 * 0.01 / math.sqrt(100_000)


def test_badly_scaled_and_nearly_singular():
    links = [-0.03, -0.03, -1336226.98]
    cov = np.diag([0.05, 0.06, 1336227.01, 1336227.07]) + np.diag(links, 1) + np.diag(links, -1)
    y = rl.Gaussian([-0.08, -0.51, -17.52, 16.37], cov)
    assert_close(y.probability(lower=0, points="sobol", rng=0), math.log(1.331405e-15), 1e-6)
    try:
        assert y.sample(lower=0, size=20, rng=0).min() >= 0
    except ValueError as error:
        assert "accept" in str(error)


def test_the_units_of_the_coordinates_do_not_matter():
    sd = np.array([1e-8, 1.0, 1e9])
    scaled = rl.Gaussian(3 * sd, equicorrelated(0.7, sd)).probability(lower=8 * sd, points="sobol", rng=0)
    assert_close(scaled, standard(3, 0.7).probability(lower=5, method="exact").log_value, 1e-9)


def test_high_dimension():
    y = standard(1000, 0.5)
    assert_close(y.probability(lower=0, method="exact"), -math.log(1001), 1e-9)
    assert_close(y.probability(lower=0, rtol=0.01, points="sobol", rng=0), -math.log(1001), 0)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_below_the_smallest_float(method):
    estimate = standard(30, 0.3).probability(lower=40, method=method, points="sobol", rng=0)
    assert_close(estimate, -2541.411064, 1e-6)
    assert estimate.value == 0 and "e-1104" in str(estimate)


def test_a_sum_below_the_smallest_float():
    s = rl.LognormalSum(np.zeros(5), equicorrelated(0.3, np.full(5, 0.2)))
    for tail, x in (s.cdf, 1e-3), (s.sf, 1e5):
        truth = tail(x, method="exact")
        assert truth.log_value < -1000
        assert_close(tail(x, rtol=0.01, rng=0), truth.log_value, truth.rel_error)


@pytest.mark.filterwarnings("error")
def test_certain_and_impossible_events():
    y, s = standard(3, 0.5), rl.LognormalSum(np.zeros(3), np.eye(3))
    assert y.probability(upper=5000, rng=0).value == y.probability().value == 1
    assert y.probability(1, 1).value == y.probability([0, 2, 0], [1, 2, 1]).value == 0
    assert s.cdf(0).value == s.cdf(-1).value == s.sf(INF).value == 0
    assert s.sf(0).value == s.cdf(INF).value == 1
