"""Singular covariances, equalities and labels."""

import itertools
import math
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import rarelib as rl
from audit.truths.boxes import factor_box, log_between, normal_range, polygon
from rarelib.gaussian import chains
from rarelib.gaussian.box import Box

INF = math.inf
pytestmark = pytest.mark.filterwarnings("error")


def linear(rows, mean=0.0):
    rows = np.array(rows, dtype=float)
    return rl.Gaussian(mean, rows @ rows.T)


def differences(count):
    return np.array([a - b for a, b in itertools.combinations(np.eye(count), 2)])


def kernel(places, rate):
    return np.exp(-rate * np.sum((places[:, None] - places) ** 2, axis=2))


def assert_agree(estimate, log_truth, truth_error=0.0):
    assert estimate.reliable
    assert abs(estimate.log_value - log_truth) < 4.5 * math.hypot(estimate.rel_error, truth_error)


def assert_same_law(ours, theirs):
    for a, b in zip(ours.T, theirs.T, strict=True):
        assert stats.ks_2samp(a, b).pvalue > 1e-5


GRID = np.array(list(itertools.product(range(10), repeat=2)), dtype=float)
LINE = np.linspace(0, 1, 60)[:, None]
TRIANGLE = linear([[1, 0], [0, 1], [1, 1]])


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_perfect_correlation_is_one_interval(method):
    same = rl.Gaussian(1.72, np.ones((2, 2))).probability(upper=1.96, method=method)
    assert same.value == pytest.approx(0.5948349, abs=1e-7)
    mirrored = linear([[0.3], [-7.0], [1.1]]).probability([12, -280.07, 0], method=method)
    assert mirrored.log_value == pytest.approx(log_between(np.array(40.0), np.array(40.01)), rel=1e-11)


@pytest.mark.parametrize("method", ["auto", "crude", "mean_shift"])
def test_pairwise_differences(method):
    estimate = linear(differences(5) / math.sqrt(2)).probability(-2.7, 2.7, method=method, rng=0)
    assert_agree(estimate, math.log(0.9460617), 1e-7)


def test_a_nearly_certain_polytope_keeps_the_digits_of_its_complement():
    outside = -math.expm1(linear(differences(8)).probability(-8, 8, rng=0).log_value)
    assert outside == pytest.approx(-math.expm1(normal_range(8, 8)), rel=5e-3)


def test_three_constraints_on_two_variables():
    rows, cov = np.array([[1, 1], [1, -1], [0.5, -1]]), np.array([[1, 0.2], [0.2, 1]])
    y = rl.Gaussian(0, rows @ cov @ rows.T)
    assert_agree(y.probability(-1, 1, rng=0), math.log(0.2747825), 1e-6)
    plain = np.random.default_rng(0).multivariate_normal([0, 0], cov, 100_000, method="cholesky") @ rows.T
    draws = y.sample(-1, 1, 20_000, rng=0)
    assert_same_law(draws, plain[np.abs(plain).max(axis=1) < 1])
    assert np.abs(draws @ [1, -3, 4]).max() < 1e-13


def test_a_smooth_field():
    estimate = rl.Gaussian(0, kernel(GRID, 0.05)).probability(upper=2, rng=0)
    assert estimate.reliable and estimate.rel_error <= 1e-3
    assert abs(estimate.value - 0.742) < 0.001 + 4 * estimate.rel_error * estimate.value


@pytest.mark.parametrize("nugget", [0, 1e-8])
def test_a_smooth_field_far_out_matches_plain_importance_sampling(nugget):
    cov, rng = kernel(LINE, 0.5) + nugget * np.eye(60), np.random.default_rng(0)
    values, vectors = np.linalg.eigh(cov)
    root = (vectors * np.sqrt(np.abs(values)))[:, -12:]
    shift = np.linalg.lstsq(root[[0, -1]], [11, 11])[0]
    z = rng.standard_normal((200_000, 12))
    weights = np.exp(-z @ shift) * ((z + shift) @ root.T > 11).all(axis=1)
    truth = math.log(weights.mean()) - shift @ shift / 2
    estimate = rl.Gaussian(0, cov).probability(11, rng=0)
    assert estimate.value < 1e-30 and estimate.rel_error <= 1e-3
    assert_agree(estimate, truth, stats.sem(weights) / weights.mean())


def test_draws_of_a_smooth_field():
    cov = kernel(LINE, 5)
    plain = np.random.default_rng(0).multivariate_normal(np.zeros(60), cov, 100_000)
    pair = rl.Gaussian(0, cov).sample(0, size=5000, rng=0), plain[plain.min(axis=1) > 0]
    assert_same_law(*(np.column_stack([x[:, ::20], x.min(axis=1), np.diff(x, 3)[:, 9]]) for x in pair))


@pytest.mark.parametrize(
    ("rows", "lower"),
    [
        ([[1, 1e-3], [-1, 1e-3], [0, 1], [1, 1]], [0.02, 0.02, 3, 0]),  # a thin wedge, 20 out
        ([[1, 0.1], [0.1, 1], [1, 0.9], [-1, 1.1]], [5, 5, 30, 2]),  # the sum and difference are active
        ([[1, 0.1], [0.1, 1], [-1, -1]], [11, 11, -20.001]),  # a tiny triangle
    ],
)
def test_far_corners(rows, lower):
    truth = polygon(np.array(rows), np.array(lower), np.full(len(rows), INF), 6)
    estimate = linear(rows).probability(lower, rng=0)
    assert truth < math.log(1e-30) and estimate.rel_error <= 1e-3
    assert_agree(estimate, truth)


def test_a_tiny_simplex_has_its_volume_times_the_density():
    y, lower, upper = linear([*np.eye(10), np.ones(10)]), [0] * 10 + [-INF], [INF] * 10 + [1e-3]
    truth = 10 * math.log(1e-3 * stats.norm.pdf(0)) - special.gammaln(11)
    assert_agree(y.probability(lower, upper, rtol=0.004, rng=0), truth, 1e-6)
    draws = y.sample(lower, upper, 5000, rng=0) / 1e-3
    assert stats.kstest(draws[:, 0], stats.beta(1, 10).cdf).pvalue > 1e-5
    assert stats.kstest(draws[:, -1], stats.beta(10, 1).cdf).pvalue > 1e-5


def test_hundreds_of_faces_match_counting_from_a_narrower_normal():
    rng, sd = np.random.default_rng(0), 0.36
    rows = rng.standard_normal((300, 12))
    rows /= np.linalg.norm(rows, axis=1)[:, None]
    z = sd * rng.standard_normal((100_000, 12))
    weights = sd**12 * np.exp(np.sum(z**2, axis=1) * (sd**-2 - 1) / 2) * (np.abs(z @ rows.T) < 1).all(axis=1)
    estimate = linear(rows).probability(-1, 1, rng=0)
    assert estimate.rel_error <= 1e-3 and estimate.diagnostics["rank"] == 12
    assert_agree(estimate, math.log(weights.mean()), stats.sem(weights) / weights.mean())


@pytest.mark.parametrize("nugget", [1e-7, 1e-11])
def test_many_faces_with_a_tiny_nugget(nugget):
    rows = np.random.default_rng(0).standard_normal((100, 2))
    rows /= np.linalg.norm(rows, axis=1)[:, None]
    lower, upper = rows @ [9, 8] - 2, rows @ [9, 8] + 2
    estimate = rl.Gaussian(0, rows @ rows.T + nugget * np.eye(100)).probability(
        lower, upper, rtol=0.01, rng=0
    )
    assert_agree(estimate, polygon(rows, lower, upper, 3), 10 * math.sqrt(nugget))


def test_a_very_narrow_interval_is_a_density():
    width = 2.0**-45
    estimate = TRIANGLE.probability([1, 0, -INF], [1 + width, INF, 3], rng=0)
    assert_agree(estimate, math.log(width * stats.norm.pdf(1) * (special.ndtr(2) - 0.5)))


def test_a_correlation_just_short_of_one():
    rho = 1 - 1e-12
    y = rl.Gaussian(0, [[1, rho], [rho, 1]])
    assert_agree(y.probability(12, points="sobol", rng=0), special.log_ndtr(-12), 1e-5)
    assert_agree(
        y.probability([0, -INF], [INF, 0], points="sobol", rng=0), math.log(math.acos(rho) / (2 * math.pi))
    )
    with pytest.warns(rl.ReliabilityWarning, match="last digits"):
        y.probability([1, -INF], [INF, 0], n=4096, rng=0)


def test_eigenvalues_just_below_zero():
    rows = differences(5) / math.sqrt(2) * np.linspace(1, 2, 10)[:, None]
    cov, half = (rows @ rows.T).round(6), 2 * np.linspace(1, 2, 10)
    assert np.linalg.eigvalsh(cov)[0] < -1e-8
    assert_agree(rl.Gaussian(0, cov).probability(-half, half, rng=0), normal_range(5, 2 * math.sqrt(2)), 1e-5)


@pytest.mark.parametrize("method", ["auto", "crude", "mean_shift", "exact"])
@pytest.mark.parametrize(
    ("y", "lower", "upper"),
    [
        (TRIANGLE, [1, 1, -INF], [INF, INF, 1.999999]),
        (TRIANGLE, [0, 0, -INF], [INF, INF, 0]),
        (linear(differences(6)), [0.1, -INF, -INF, -INF, -INF] + [0.1] * 10, [INF, 0.1] + [INF] * 13),
        (linear([[1], [-2]]), 1, INF),
        (linear([[0.1], [0.3]]), [0.07, -INF], [INF, 0.21]),
        (rl.Gaussian([0, 5], np.diag([1, 0])), -INF, 4),
    ],
)
def test_contradictory_bounds(y, lower, upper, method):
    estimate = y.probability(lower, upper, method=method)
    assert (estimate.log_value, estimate.rel_error, estimate.reliable) == (-INF, 0, True)
    with pytest.raises(ValueError, match="probability 0"):
        y.sample(lower, upper)


@pytest.mark.parametrize("ends", [(5, 5), (5, 6), (4, 5)])
def test_a_constant_may_sit_on_its_bounds(ends):
    y, (lower, upper) = rl.Gaussian([0, 5], np.diag([1, 0])), zip((1, INF), ends, strict=True)
    assert y.probability(lower, upper).value == pytest.approx(special.ndtr(-1))
    draws = y.sample(lower, upper, 2000, rng=0)
    assert np.all(draws[:, 1] == 5) and stats.kstest(draws[:, 0], stats.truncnorm(1, INF).cdf).pvalue > 1e-5
    assert rl.Gaussian(5, 0).probability(*ends).value == 1 and rl.Gaussian(5, 0).sample(*ends) == 5


def test_draws_of_copies_stay_copies():
    draws = linear([[1], [-2], [3]], [0, 1, 2]).sample([30, -59.1, -INF], size=2000, rng=0)
    assert np.allclose(draws, draws[:, :1] * [1, -2, 3] + [0, 1, 2], rtol=1e-14)
    assert stats.kstest(draws[:, 0], stats.truncnorm(30, 30.05).cdf).pvalue > 1e-5


def test_an_equality_conditions_the_draws():
    y, upper = rl.Gaussian(0.5, 0.5 + 0.5 * np.eye(4)), [0, INF, INF, INF]
    draws = y.sample(0, upper, 50_000, rng=0)
    plain = np.random.default_rng(0).multivariate_normal([0.25] * 3, 0.25 + 0.5 * np.eye(3), 200_000)
    assert np.all(draws[:, 0] == 0) and draws[:, 1:].mean() == pytest.approx(0.900, abs=0.008)
    assert_same_law(draws[:, 1:], plain[plain.min(axis=1) > 0])
    assert y.probability(0, upper).value == 0


def test_equalities_with_a_singular_covariance():
    draws = TRIANGLE.sample([0, 0, 3], [INF, INF, 3], 5000, rng=0)
    assert np.allclose(draws @ [1, 1, -1], 0, atol=1e-13) and np.all(draws[:, 2] == 3)
    sd = math.sqrt(0.5)
    assert stats.kstest(draws[:, 0], stats.truncnorm(-1.5 / sd, 1.5 / sd, 1.5, sd).cdf).pvalue > 1e-5
    assert TRIANGLE.sample([0.1, 0.2, 0.3], [0.1, 0.2, 0.3]).tolist() == [[0.1, 0.2, 0.3]]
    assert TRIANGLE.sample([0.1, 0.2, -INF], [0.1, 0.2, 0.3])[0] == pytest.approx([0.1, 0.2, 0.3])


def test_a_smooth_field_through_given_values():
    cov, given, values = kernel(LINE, 5), [0, 25, 59], np.array([1, -0.5, 2])
    lower, upper = np.full(60, -INF), np.full(60, INF)
    lower[given] = upper[given] = values
    weights = np.linalg.solve(cov[np.ix_(given, given)], cov[given, 40])
    law = stats.norm(weights @ values, math.sqrt(1 - weights @ cov[given, 40]))
    assert stats.kstest(rl.Gaussian(0, cov).sample(lower, upper, 5000, rng=0)[:, 40], law.cdf).pvalue > 1e-5


def test_labels_are_matched_by_name():
    loadings, names = np.array([[0.9], [0.2], [-0.6]]), ["a", "b", "c"]
    cov = pd.DataFrame(loadings @ loadings.T + np.diag(1 - loadings[:, 0] ** 2), names, names)
    y = rl.Gaussian(pd.Series({"c": 3, "a": 1, "b": 2}), cov.loc[["b", "c", "a"]])
    lower, upper = pd.Series({"b": 2, "a": 3, "c": 0}), pd.Series({"a": 4, "c": 1, "b": INF})
    truth = factor_box(loadings, np.array([2, 0, -3]), np.array([3, INF, -2]), 1)
    assert y.labels == ("c", "a", "b") and TRIANGLE.labels is None
    assert_agree(y.probability(lower, upper, rng=0), truth)
    draws = y.sample(lower, upper, 100, rng=0)
    assert isinstance(draws, np.ndarray) and np.all((draws >= [0, 3, 2]) & (draws <= [1, 4, INF]))
    with pytest.raises(ValueError, match="labels differ"):
        y.probability(lower.rename({"a": "z"}))


def test_plain_arrays_load_no_pandas():
    code = "import sys, rarelib; rarelib.Gaussian(0, 1).probability(1); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_workers_do_not_matter():
    y = linear(np.random.default_rng(0).standard_normal((80, 6)))
    with ProcessPoolExecutor(1) as pool:
        for half in 1, 5:
            assert (
                len({y.probability(-half, half, n=2**18, rng=1, workers=w).value for w in (1, 3, pool)}) == 1
            )
    assert np.array_equal(*(y.sample(-2, 2, 20_000, rng=1, workers=w) for w in (1, 3)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TRIANGLE.probability(1, method="exact"), "full rank.*rank 2.*auto"),
        (lambda: TRIANGLE.probability(1, method="savage"), "full rank.*auto"),
        (lambda: TRIANGLE.probability(1, method="asymptotic"), "full rank.*auto"),
        (lambda: chains.independence_chain(Box.of(np.zeros(2), np.ones((2, 2)), 1, INF), 9), "full rank"),
        (lambda: TRIANGLE.sample([1, 1, 3], [1, 1, 3]), "inconsistent"),
        (lambda: TRIANGLE.sample([1, 1, 3], [1, 1, INF]), "fix coordinate 2 at 2"),
        (lambda: TRIANGLE.sample([1, 1, 1], [INF, INF, 1]), "probability 0"),
    ],
)
def test_what_cannot_be_done_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
