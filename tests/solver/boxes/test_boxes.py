import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import rarelib as rl
from audit.truths.boxes import factor_box
from rarelib.compendium import equicorrelated

INF = math.inf


def assert_agree(estimate, truth, truth_error=0.0):
    assert estimate.reliable
    assert abs(estimate.value / truth - 1) < 4.5 * math.hypot(estimate.rel_error, truth_error)


def random_box(seed):
    rng = np.random.default_rng(seed)
    d = int(rng.integers(2, 8))
    root = rng.standard_normal((d, d + 1)) * rng.lognormal(0, 1, (d, 1))
    mean, cov = rng.normal(0, 3, d), root @ root.T
    lower = mean + np.sqrt(np.diag(cov)) * rng.uniform(-2.5, -0.3, d)
    upper = lower + np.sqrt(np.diag(cov)) * rng.uniform(1.5, 4, d)
    sides = rng.integers(3, size=d)
    lower[sides == 0], upper[sides == 1] = -INF, INF
    y = rng.multivariate_normal(mean, cov, 300_000, method="cholesky")
    return rl.Gaussian(mean, cov), lower, upper, y[np.all((lower < y) & (y < upper), axis=1)]


@pytest.mark.parametrize("seed", range(6))
def test_probabilities_and_draws_match_rejection_from_plain_draws(seed):
    y, lower, upper, kept = random_box(seed)
    for method in "auto", "mean_shift", "crude":
        estimate = y.probability(lower, upper, method=method, n=2**16, rng=seed)
        assert_agree(estimate, len(kept) / 300_000, len(kept) ** -0.5)
    draws = y.sample(lower, upper, 4000, rng=seed)
    assert np.all((lower <= draws) & (draws <= upper))
    for ours, theirs in zip([*draws.T, draws.sum(axis=1)], [*kept.T, kept.sum(axis=1)], strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-5


@pytest.mark.parametrize("rho", [-0.99, -0.4, 0.3, 0.999])
def test_exact_matches_sheppards_orthant(rho):
    estimate = rl.Gaussian([0, 0], equicorrelated(rho, [1, 5])).probability(lower=0, method="exact")
    assert estimate.value == pytest.approx(0.25 + math.asin(rho) / (2 * math.pi), rel=1e-8)


@pytest.mark.parametrize("method", ["exact", "auto"])
def test_a_random_walk_stays_positive_as_sparre_andersen_says(method):
    times = np.arange(1.0, 61)
    estimate = rl.Gaussian(0 * times, np.minimum.outer(times, times)).probability(
        0, method=method, points="sobol", rng=0
    )
    assert_agree(estimate, math.comb(120, 60) / 4**60, 1e-9)


@pytest.mark.parametrize(("d", "gamma"), [(10, 3), (50, 3), (100, 2), (5, 25)])
def test_equicorrelated_tails_match_an_integral_over_the_factor(d, gamma):
    z = np.linspace(-10, 60, 70_001)
    log_integrand = stats.norm.logpdf(z) + d * special.log_ndtr(z - gamma * math.sqrt(2))
    truth = integrate.trapezoid(np.exp(log_integrand), z)
    y = rl.Gaussian(np.zeros(d), equicorrelated(0.5, np.ones(d)))
    assert y.probability(gamma, method="exact").value == pytest.approx(truth, rel=1e-8)
    assert_agree(estimate := y.probability(gamma, points="sobol", rng=0), truth)
    assert estimate.rel_error <= 1e-3


def repeated(loadings, lower, upper, rows, **options):
    """Return the estimates of one box that is repeated in a batch, and their real errors."""
    cov = loadings @ loadings.T + np.diag(1 - np.sum(loadings**2, axis=1))
    found = rl.Gaussian(0, cov).probability(np.tile(lower, (rows, 1)), upper, rng=0, workers=1, **options)
    assert found.reliable.all() and set(found.diagnostics["plan"]) == {"tilted"}
    return found, np.abs(found.log_value - factor_box(loadings, lower, upper, 1.5))


@pytest.mark.parametrize(("d", "strength"), [(4, 0.2), (5, 0.45), (6, 0.65)])
def test_the_error_bars_of_a_batch_cover_and_are_not_too_wide(d, strength):
    rng = np.random.default_rng(d)
    lower = rng.normal(-0.5, 1, d)
    found, errors = repeated(
        strength * rng.uniform(-1, 1, (d, 2)), lower, lower + np.resize([2, INF], d), 100
    )
    assert np.mean(errors > 2 * found.rel_error) <= 0.07
    assert np.linalg.norm(found.rel_error) < 3 * np.linalg.norm(errors)


@pytest.mark.parametrize("edge", [3.5, 4.2, 5.5])
def test_the_error_bar_covers_a_cliff_that_the_draws_seldom_reach(edge):
    """The weights are constant, except that they drop to 0 where the second coordinate passes its edge."""
    found, errors = repeated(np.full((2, 1), 0.9999), np.array([0, -INF]), np.array([INF, edge]), 50, n=2048)
    assert np.mean(errors > 2 * found.rel_error) <= 0.07


def test_a_nearly_certain_box_keeps_the_digits_of_its_complement():
    z = np.linspace(-10, 20, 30_001)
    outside = -np.expm1(6 * special.log_ndtr(7 * math.sqrt(2) - z))
    y = rl.Gaussian(np.zeros(6), equicorrelated(0.5, np.ones(6)))
    found = -math.expm1(y.probability(upper=7, points="sobol", rng=0).log_value)
    assert found == pytest.approx(integrate.trapezoid(stats.norm.pdf(z) * outside, z), rel=5e-3)


@pytest.mark.parametrize(("method", "others"), [("savage", 1.0), ("asymptotic", 1.0), ("asymptotic", 0.25)])
def test_the_formulas_close_in_on_the_truth(method, others):
    y, misses = rl.Gaussian(np.zeros(3), equicorrelated(0.5, np.ones(3))), []
    for gamma in 15, 60:
        lower = gamma * np.array([1, others, others])
        formula = y.probability(lower, method=method, rng=0)
        assert not formula.reliable and math.isnan(formula.rel_error)
        misses.append(abs(formula.log_value - y.probability(lower, method="exact").log_value))
    assert misses[1] < misses[0] / 8 and misses[1] < 0.01


def test_the_formula_does_not_depend_on_the_order_of_the_coordinates():
    cov, lower = np.array([[1, 0.5, 0.8], [0.5, 1, 0.3], [0.8, 0.3, 1]]), np.array([9, 4, 7])
    orders = [0, 1, 2], [2, 1, 0]
    found = [
        rl.Gaussian(0, cov[np.ix_(i, i)]).probability(lower[i], method="asymptotic", rng=0) for i in orders
    ]
    assert found[0].log_value == pytest.approx(found[1].log_value, abs=0.01)


def test_workers_do_not_matter():
    y = rl.Gaussian(np.zeros(40), equicorrelated(0.4, np.ones(40)))
    for method in "auto", "mean_shift":
        one, three = (y.probability(0.5, method=method, n=2**18, rng=1, workers=w) for w in (1, 3))
        assert one.log_value == three.log_value and one.rel_error == three.rel_error
    assert np.array_equal(*(y.sample(1, size=5000, rng=1, workers=w) for w in (1, 3)))


DENSE = rl.Gaussian(np.zeros(4), [[4, 1, 2, -1], [1, 4, 0.5, 2], [2, 0.5, 4, 1], [-1, 2, 1, 4]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rl.Gaussian([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: rl.Gaussian([0, 0], [[1, 0.5], [0.1, 1]]), "symmetric"),
        (lambda: rl.Gaussian(np.zeros(2001), np.eye(2001)), "2,?000"),
        (lambda: DENSE.probability([0, 0]), "lower"),
        (lambda: DENSE.probability(math.nan), "NaN"),
        (lambda: DENSE.probability(2, 1), "lower"),
        (lambda: DENSE.probability(1, method="exact"), "exact"),
        (lambda: DENSE.probability([9, -9, -9, -9], method="savage"), "every constraint"),
        (lambda: DENSE.probability(-1, method="asymptotic"), "needs a tail"),
        (lambda: DENSE.sample(INF, INF), "probability 0"),
        (lambda: DENSE.sample(0, size=10**9), "memory|GiB"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
