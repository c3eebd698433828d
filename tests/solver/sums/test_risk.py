import math

import numpy as np
import pytest
from scipy import optimize, special

import rarelib as rl
from audit.truths.sums import covariance, few_terms

pytestmark = pytest.mark.usefixtures("both_ways")

MEAN, COV = np.array([0.0, -1.0, 0.5]), np.diag([0.3, 2.0, 0.004]) + np.outer(*[[0.5, -0.7, 0.05]] * 2)
S = rl.LognormalSum(MEAN, COV)


def exact_quantile(tail, p, near):
    levels = near.log_value + np.linspace(-0.02, 0.02, 9)
    logs = getattr(S, tail)(np.exp(levels), method="exact").log_value
    curve = np.polynomial.Polynomial.fit(levels, logs - math.log(p), 8)
    return math.exp(optimize.brentq(curve, levels[0], levels[-1], xtol=1e-14))


def assert_close(estimate, truth):
    assert estimate.reliable and estimate.rel_error <= 1e-3
    assert abs(estimate.value / truth - 1) < 4.5 * estimate.rel_error + 1e-8  # the truth's own error


@pytest.mark.parametrize("p", [0.9, 0.3, 1e-3, 1e-12])
def test_risk_measures_match_exact_convolution(p):
    lower, upper = S.ppf(p, rng=0), S.isf(p, rng=0)
    assert_close(lower, exact_quantile("cdf", p, lower))
    assert_close(upper, q := exact_quantile("sf", p, upper))
    # E[X_i; S > q] is E[X_i] times the tail of the model whose mean has moved by Σe_i.
    tails = [rl.LognormalSum(MEAN + row, COV).sf(q, method="exact").value for row in COV]
    assert_close(S.expected_shortfall(p, rng=0), np.exp(MEAN + np.diag(COV) / 2) @ tails / p)


@pytest.mark.parametrize("sd", [0.05, 3.0])
def test_one_term(sd):
    s, p = rl.LognormalSum([1.0], [[sd**2]]), np.array([0.6, 1e-12])
    z = -special.ndtri(p)
    np.testing.assert_allclose(s.isf(p, rng=0, rtol=1e-7).value, np.exp(1 + sd * z), rtol=1e-6)
    for estimate, truth in zip(s.expected_shortfall(p, rng=0), special.ndtr(sd - z) / p, strict=True):
        assert_close(estimate, math.exp(1 + sd**2 / 2) * truth)
    assert s.expected_shortfall(1).value == pytest.approx(math.exp(1 + sd**2 / 2))


@pytest.mark.parametrize("correlation", [0.0, 0.6, -0.5])
def test_the_exact_method_against_a_quadrature_of_two_terms(correlation):
    mean, cov = np.array([0.0, -6.0]), covariance(np.array([0.4, 3.2]), correlation)
    s, law = rl.LognormalSum(mean, cov), few_terms(mean, cov, 1.0)
    for x in (0.5, 40.0):
        below, above, beyond = (math.exp(law.log_value(name, x)) for name in ("cdf", "sf", "beyond"))
        found = (
            s.ppf(below, method="exact"),
            s.isf(above, method="exact"),
            s.expected_shortfall(above, method="exact"),
        )
        for estimate, truth in zip(found, (x, x, beyond / above), strict=True):
            assert estimate.reliable and abs(estimate.value / truth - 1) < estimate.rel_error + 1e-11 < 1e-7


@pytest.mark.parametrize("call", [S.ppf, S.isf, S.expected_shortfall])
def test_random_points_agree_and_are_less_precise(call):
    random, sobol = (call(0.01, n=2**14, points=points, rng=0) for points in ("random", "sobol"))
    assert abs(random.log_value - sobol.log_value) < 4.5 * random.rel_error > 9 * sobol.rel_error
