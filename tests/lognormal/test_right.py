import math

import numpy as np
import pytest
from scipy import stats

import rarelib as rl
from rarelib.compendium import equicorrelated

pytestmark = pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")

GENERAL = [
    "crude",
    "tilted",
    "single_shift",
    "variance_boosted",
    "isve",
    "modified_asmussen_kroese",
    "m_estimator",
    "m_estimator_line",
]
MEAN = np.array([0.3, -0.5, 0.0, -1.0])
COV = np.array([[0.5, -0.3, 0.1, 0.2], [-0.3, 1.0, 0.2, -0.4], [0.1, 0.2, 0.6, 0.3], [0.2, -0.4, 0.3, 1.5]])
TABLE7 = rl.LognormalSum(np.zeros(30), np.eye(30) / 16)
INDEX = np.arange(1.0, 11)


def assert_agree(estimate, truth, truth_error=0.0):
    assert estimate.rel_error < 0.1
    assert abs(estimate.value / truth - 1) < 4.5 * math.hypot(estimate.rel_error, truth_error)


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("gamma", [4.0, 12.0])
def test_every_method_matches_counting_with_mixed_signs(method, gamma):
    y = np.random.default_rng(0).multivariate_normal(MEAN, COV, 1_000_000, method="cholesky")
    hits = np.sum(np.exp(y).sum(axis=1) > gamma)
    estimate = rl.LognormalSum(MEAN, COV).sf(gamma, method=method, n=200_000, rng=1)
    if (method, gamma) == ("single_shift", 12):  # The event already has several most likely points.
        assert not estimate.reliable
    else:
        assert_agree(estimate, hits / 1e6, hits**-0.5)


@pytest.mark.parametrize(
    "method", ["tilted", "asmussen_kroese", "modified_asmussen_kroese", "m_estimator_line"]
)
def test_the_far_tail_of_independent_terms(method):
    s = rl.LognormalSum(np.zeros(5), np.eye(5))
    estimate = s.sf(300, method=method, n=200_000, rng=0)
    assert estimate.reliable
    assert_agree(estimate, s.sf(300, method="exact").value)


@pytest.mark.parametrize("method", ["m_estimator", "m_estimator_line"])
def test_the_m_estimators_intervals_cover_though_the_chains_are_slow(method):
    s = rl.LognormalSum(INDEX - 10, equicorrelated(0.99, INDEX**0.5))
    truth = s.sf(5e5, method="exact").value
    low, high = s.sf([5e5] * 100, method=method, n=40_000, rng=0).ci()
    assert np.mean((low < truth) & (truth < high)) >= 0.88


@pytest.mark.parametrize("method", [*GENERAL, "auto"])
def test_workers_do_not_matter(method):
    one, three = (
        rl.LognormalSum(MEAN, COV).sf(15, method=method, n=300_000, rng=1, workers=w) for w in (1, 3)
    )
    assert one.log_value == three.log_value and one.rel_error == three.rel_error


def test_the_formulas():
    s, single = rl.LognormalSum(np.zeros(10), equicorrelated(0.9, [0.25] * 10)), stats.lognorm(0.25)
    first, second = 10 * single.sf(20), 90 * math.exp(0.19 / 32) * 20**0.9 * single.pdf(20)
    assert s.sf(20, method="asymptotic").value == pytest.approx(first, rel=1e-10)
    assert s.sf(20, method="second_order").value == pytest.approx(first + second, rel=1e-10)


@pytest.mark.parametrize("n", [10_000, 200_000])
def test_asmussen_kroese_is_doubted_where_all_terms_are_large(n):
    with pytest.warns(rl.ReliabilityWarning, match="method='auto'"):
        estimates = TABLE7.sf([42, 45, 48, 51, 54], method="asmussen_kroese", n=n, rng=0)
    assert not estimates.reliable.any()


def test_isve_is_doubted_where_it_loses_the_residual():
    s = rl.LognormalSum(np.zeros(30), equicorrelated(0.9, [0.25] * 30))
    with pytest.warns(rl.ReliabilityWarning, match="method='auto'"):
        estimates = s.sf([150, 200, 400, 1e3, 1e4], method="isve", n=200_000, rng=0)
    assert not estimates.reliable.any()


def test_a_single_shift_is_doubted_where_it_sees_one_term_of_thirty():
    estimate = TABLE7.sf(90, method="single_shift", n=50_000, rng=0)
    assert not estimate.reliable
    assert_agree(estimate, TABLE7.sf(90, method="exact").value / 30)


def test_asmussen_kroese_refuses_dependent_terms():
    with pytest.raises(ValueError, match="independent"):
        rl.LognormalSum(MEAN, COV).sf(10, method="asmussen_kroese")
