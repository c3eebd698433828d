import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import rarelib as rl
from rarelib.compendium import equicorrelated, published, reference

pytestmark = pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")

METHODS = ["sequential", "tilted", "gulisashvili_tankov"]
TABLES = {
    "sln_table1": (np.zeros(20), np.diag(np.arange(1.0, 21))),
    "sln_table2": (np.arange(-9.0, 1), np.diag(np.arange(1.0, 11))),
    "sln_table3": (np.linspace(0, 0.25, 50), equicorrelated(0.25, np.full(50, 0.25))),
}
LEADER = np.array([[1, 2, 2, 2], [2, 5, 4, 4], [2, 4, 4.5, 4], [2, 4, 4, 4.5]])


def z_score(estimate, log_truth):
    return np.abs(np.expm1(log_truth - estimate.log_value)) / estimate.rel_error


def log_cdf_of_two(mean, cov, gamma):
    """Integrate over the first term's share of gamma."""
    logit = np.linspace(-150, 40, 100_001)
    first, room = math.log(gamma) + special.log_expit([logit, -logit])
    slope = cov[0, 1] / cov[0, 0]
    second = stats.norm(mean[1] + slope * (first - mean[0]), math.sqrt(cov[1, 1] - slope * cov[0, 1]))
    log_f = stats.norm(mean[0], math.sqrt(cov[0, 0])).logpdf(first) + second.logcdf(room)
    log_f += special.log_expit(-logit)
    return log_f.max() + math.log(integrate.trapezoid(np.exp(log_f - log_f.max()), logit))


@pytest.mark.parametrize("points", ["random", "sobol"])
@pytest.mark.parametrize("table", TABLES)
def test_tilted_agrees_with_the_reference(table, points):
    rows = reference(table).query("value > 1e-20").iloc[::3]
    estimate = rl.LognormalSum(*TABLES[table]).cdf(
        rows["gamma"], method="tilted", n=2**15, rng=1, points=points
    )
    assert np.all(z_score(estimate, np.log(rows["value"].to_numpy())) < 4)
    assert np.all(estimate.rel_error < 0.1)


def test_tilted_has_the_published_relative_errors():
    rows = published("sln_table1").query("method == 'tilted' and field == 'rel_error_pct'")
    estimate = rl.LognormalSum(*TABLES["sln_table1"]).cdf(rows["gamma"], method="tilted", n=10**6, rng=2)
    assert 100 * estimate.rel_error == pytest.approx(rows["value"].to_numpy(), rel=0.25)


def test_too_few_draws_deep_in_the_tail_are_not_called_reliable():
    for method in METHODS:
        assert not rl.LognormalSum(*TABLES["sln_table2"]).cdf(1e-6, method=method, n=2000, rng=2).reliable


@pytest.mark.parametrize(
    ("method", "rho", "sd", "gamma"),
    [("tilted", 0.5, [0.05, 0.05], 0.1)]
    + [
        (method, *case)
        for method in ("tilted", "gulisashvili_tankov")
        for case in [(-0.9, [1, 1], 0.05), (0.9, [0.3, 2], 1e-3), (0, [3, 1], 1e-30)]
    ],
)
def test_two_terms_against_quadrature_down_to_below_the_smallest_float(method, rho, sd, gamma):
    mean, cov = np.array([0.2, -0.1]), equicorrelated(rho, sd)
    estimate = rl.LognormalSum(mean, cov).cdf(gamma, method=method, n=200_000, rng=3)
    assert z_score(estimate, log_cdf_of_two(mean, cov, gamma)) < 4
    assert estimate.rel_error < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_a_dense_covariance_against_counting(method):
    rng = np.random.default_rng(4)
    loadings = rng.normal(size=(7, 7)) * 0.3
    mean, cov = np.zeros(7), loadings @ loadings.T + 0.5 * np.eye(7)
    share = np.mean(np.exp(rng.multivariate_normal(mean, cov, 400_000, method="cholesky")).sum(axis=1) <= 7)
    estimate = rl.LognormalSum(mean, cov).cdf(7, method=method, n=100_000, rng=5)
    error = math.hypot(estimate.rel_error * estimate.value, math.sqrt(share / 400_000))
    assert abs(estimate.value - share) < 4 * error < 0.1 * share


def test_one_term_is_exact_without_a_tilt():
    estimate = rl.LognormalSum([1.0], [[4.0]]).cdf(1e-100, method="sequential", n=100, rng=6)
    assert estimate.log_value == pytest.approx(special.log_ndtr((math.log(1e-100) - 1) / 2), rel=1e-13)


def test_the_error_vanishes_wherever_the_leading_term_stands():
    order = [2, 1, 0, 3]
    model = rl.LognormalSum(np.full(4, 4.0), LEADER[np.ix_(order, order)])
    errors = model.cdf([10, 0.1, 1e-3], method="sequential", n=50_000, rng=7).rel_error
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


def test_equal_weights_do_not_give_an_error_bar_near_zero():
    mean, cov = np.full(2, 4.0), LEADER[:2, :2]
    estimates = rl.LognormalSum(mean, cov).cdf([1e-4] * 40, method="sequential", n=1000, rng=8)
    assert np.all(z_score(estimates, log_cdf_of_two(mean, cov, 1e-4)) < 4)


def test_a_huge_threshold_gives_one():
    model = rl.LognormalSum(*TABLES["sln_table2"])
    assert model.cdf(1e300, method="tilted", n=1000, rng=9).value == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_workers_do_not_change_the_result(method):
    model = rl.LognormalSum(*TABLES["sln_table1"])
    one, three = (model.cdf(12, method=method, n=400_000, rng=10, workers=w) for w in (1, 3))
    assert (one.log_value, one.rel_error) == (three.log_value, three.rel_error)
