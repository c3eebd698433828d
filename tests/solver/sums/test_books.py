"""Short positions, singular covariances and constants, in every call."""

import math

import numpy as np
import pytest
from scipy import special, stats

import rarelib as rl
from audit.truths import books
from rarelib.solver.sums.lines.marching import integrate_mixed

OPPOSED = np.array([[1.0, -1], [-1, 1]])
SPREAD = rl.LognormalSum(0, np.diag([1, 0.25]), [1, -1])
BUMP = rl.LognormalSum(0, np.outer([0.2, 0.4], [0.2, 0.4]), [1, -1])  # u − u², which is at most 1/4


def assert_close(estimate, truth, error=0.0):
    assert np.all(estimate.reliable) and np.all(estimate.rel_error <= 1e-3)
    assert np.all(np.abs(estimate.value - truth) <= 4 * np.hypot(estimate.rel_error * estimate.value, error))


def test_a_spread_in_both_tails():
    for tail, inverse, x, p in ("sf", "isf", 30, 2.935748e-4), ("cdf", "ppf", -30, 3.013255e-12):
        assert_close(getattr(SPREAD, tail)(x, rng=0), p)
        assert_close(getattr(SPREAD, inverse)(p, rng=0), x)
    assert_close(SPREAD.sf(0, rng=0), 0.5)
    assert SPREAD.ppf([0, 1]).value.tolist() == [-math.inf, math.inf]


def test_a_spread_far_beyond_the_range_of_a_float():
    tail = SPREAD.cdf(-1e100, rng=0)
    assert tail.reliable and tail.log_value == pytest.approx(special.log_ndtr(-200 * math.log(10)), abs=4e-3)


# With every term short, the upper tail is the lower tail of a long book, so these cases cover both tails of each kind.
@pytest.mark.parametrize(("short", "tail"), [(0, "upper"), (0.4, "lower"), (1, "upper")])
def test_fifty_assets_over_36_months_against_counting(short, tail):
    rng = np.random.default_rng(1)
    returns = 0.1 * (rng.standard_normal((36, 50)) + rng.standard_normal((36, 1)))
    weights = rng.uniform(1, 3, 50) * np.where(np.arange(50) < 50 * short, -1, 1)
    book, root = (
        rl.LognormalSum(0, np.cov(returns.T), weights),
        (returns - returns.mean(axis=0)) / math.sqrt(35),
    )
    terms = weights * np.exp(rng.standard_normal((200_000, 36)) @ root)

    x = (book.isf if tail == "upper" else book.ppf)(0.03, rng=0)
    beyond = terms[(terms.sum(axis=1) > x.value) == (tail == "upper")]
    assert x.reliable and len(beyond) == pytest.approx(6000, abs=4 * math.sqrt(6000))
    shortfall, parts = book.expected_shortfall(0.03, tail, rng=0), book.contributions(x.value, tail, rng=0)
    assert_close(shortfall, beyond.sum(axis=1).mean(), stats.sem(beyond.sum(axis=1)))
    assert_close(parts, beyond.mean(axis=0), stats.sem(beyond))
    assert parts.value.sum() == pytest.approx(shortfall.value, rel=4e-3)


@pytest.mark.parametrize("weights", [[2, 3], [-2, -3]])
@pytest.mark.parametrize(("tail", "x"), [("sf", 40), ("cdf", 1.5)])
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_shortfall_and_contributions_against_quadrature(weights, tail, x, method):
    cov, sign = np.array([[1, 0.2], [0.2, 0.25]]), np.sign(weights[0])
    p, _, parts = books.shifted_side(
        np.zeros(2), *books.split_shift(cov, np.ones(2)), np.abs(weights), 2, x, tail
    )
    book, side = rl.LognormalSum(0, cov, weights), "upper" if (tail == "sf") == (sign > 0) else "lower"
    assert_close(book.expected_shortfall(p, side, method=method, rng=0), sign * parts.sum() / p)
    assert_close(book.contributions(sign * x, side, method=method, rng=0), sign * parts / p)


def test_contributions_of_constants_and_at_several_thresholds():
    parts = rl.LognormalSum(0, np.diag([1, 0, 4]), [1, -5, 0]).contributions([-math.inf, 5], rng=0)
    beyond = math.exp(0.5) * special.ndtr(1 - math.log(10)) / special.ndtr(-math.log(10))
    np.testing.assert_allclose(parts.value, [[math.exp(0.5), -5, 0], [beyond, -5, 0]], rtol=1e-6)
    assert not parts.diagnostics["fell_short"].any()


def test_contributions_that_do_not_add_up_are_doubted(monkeypatch):
    from rarelib.solver.sums import contributions

    def skewed(method, terms, x, run, quantity, honest=contributions.at_threshold):
        return honest(method, terms, x + (quantity == "call"), run, quantity)

    monkeypatch.setattr(contributions, "at_threshold", skewed)
    with pytest.warns(rl.ReliabilityWarning, match="do not add up"):
        SPREAD.contributions(10, rng=0)


@pytest.mark.parametrize("method", ["auto", "exact", "tilted"])
def test_zero_variances_and_zero_weights(method):
    assert_close(rl.LognormalSum(0, np.diag([1, 0])).sf(11, method=method, rng=0), 0.01065110, 1e-8)
    assert_close(rl.LognormalSum(0, np.eye(2), [1, 0]).sf(10, method=method, rng=0), 0.01065110, 1e-8)


def test_a_sum_that_is_constant():
    for book in (
        rl.LognormalSum(0, np.diag([0, 1]), [2, 0]),
        rl.LognormalSum(0, [[1, 1, 0], [1, 1, 0], [0, 0, 0]], [3, -3, 2]),
    ):
        assert book.cdf([1.9, 2, 2.1]).value.tolist() == [0, 1, 1]
        assert book.isf(0.01).value == book.expected_shortfall(0.01, "lower").value == pytest.approx(2)


def test_borrowed_cash_makes_a_quantile_negative():
    low = rl.LognormalSum(0, np.diag([1, 0]), [1, -5]).ppf(0.01, rng=0)
    truth = math.exp(special.ndtri(0.01)) - 5
    assert_close(low, truth)
    assert (
        low.log_value == pytest.approx(math.log(-truth), abs=1e-4) and low.ci()[0] < truth < low.ci()[1] < 0
    )


def test_a_quantile_at_zero_falls_short_and_its_interval_has_both_signs():
    with pytest.warns(rl.ReliabilityWarning, match="fell short"):
        median = rl.LognormalSum(0, np.eye(4), [1, 1, -1, -1]).ppf(0.5, rng=0)
    low, high = median.ci(0.9999)
    assert -0.01 < low < 0 < high < 0.01


def test_opposed_terms_have_a_floor_that_jitter_would_break():
    book = rl.LognormalSum(0, OPPOSED)  # 2 cosh Z
    below = book.cdf([1.9, 2], rng=0)
    assert below.value.tolist() == [0, 0] and below.reliable.all()
    for x in 2 + 1e-8, 2.001, 3:
        assert_close(book.cdf(x, rng=0), 2 * special.ndtr(math.acosh(x / 2)) - 1)
    assert_close(book.sf(100, rng=0), 2 * special.ndtr(-math.acosh(50)))
    assert_close(book.ppf([0, 1e-12, 0.5], rng=0), [2, 2, 2 * math.cosh(special.ndtri(0.75))])
    assert_close(book.expected_shortfall(1e-12, "lower", rng=0), 2)


def test_a_hedge_with_a_ceiling():
    roots = np.log((1 + np.array([-1, 1]) * math.sqrt(1 - 4 * 0.2499)) / 2) / 0.2
    assert_close(BUMP.sf(0.2499, rng=0), np.diff(special.ndtr(roots)))
    assert BUMP.sf(0.3, rng=0).value == 0
    assert_close(BUMP.isf(1e-12, rng=0), 0.25)
    assert_close(BUMP.expected_shortfall(1e-12, rng=0), 0.25)
    two = rl.LognormalSum(0, np.kron(np.eye(2), np.outer([0.2, 0.4], [0.2, 0.4])), [1, -1] * 2)
    for call, value in (two.sf, 0), (two.cdf, 1):
        with pytest.warns(rl.ReliabilityWarning, match="No route"):
            assert call(0.6, rng=0).value == value


@pytest.mark.parametrize("hedge", [45.8, 275 / 6])
def test_a_hedge_whose_losses_lie_in_a_narrow_cone(hedge):
    loadings = (
        np.array([[-4, 4, -18, 1], [12, 6, 24, 12], [-10, -12, 1, -4], [-2, 3, -2, -12], [1, 2, -3, -7]])
        / 100
    )
    weights = np.array([50, hedge, 50, -25, 100])
    totals = np.exp(np.random.default_rng(0).standard_normal((2 * 10**6, 4)) @ loadings.T) @ weights
    book, x = rl.LognormalSum(0, loadings @ loadings.T, weights), np.quantile(totals, 1e-3)
    for seed in range(5):
        assert_close(book.cdf(x, rng=seed), 1e-3, math.sqrt(1e-3 / len(totals)))


def test_a_narrow_peak_is_found_beside_a_distant_route():
    """Three bumps u − u² pass 0.749 only near their common top. A tiny position adds a route far out."""
    loadings = np.vstack([np.kron(np.eye(3), [[0.3], [0.6]]), [0, 4, 0]])
    book = rl.LognormalSum([0] * 6 + [-27], loadings @ loadings.T, [1, -1] * 3 + [1])
    # In the coordinates u, the event is a ball about 1/2.
    radius, rng = math.sqrt(0.001), np.random.default_rng(0)
    u = 0.5 + radius * rng.uniform(-1, 1, (10**6, 3))
    weights = 8 * radius**3 * stats.lognorm(0.3).pdf(u).prod(axis=1) * (np.sum(u - u**2, axis=1) > 0.749)
    assert_close(book.sf(0.749, rng=0), weights.mean(), stats.sem(weights))


def test_a_small_position_that_wins_long_after_the_others_have_peaked():
    loadings = np.array([0.2, 0.4, 0.6])
    tail = rl.LognormalSum([0, 0, -8], np.outer(loadings, loadings), [1, -1, 1]).sf(0.3, rng=0)
    u = np.roots([math.exp(-8), -1, 1, -0.3]).real.max()
    assert tail.reliable and tail.log_value == pytest.approx(special.log_ndtr(-math.log(u) / 0.2), abs=1e-5)


def test_a_term_that_is_constant_but_for_rounding():
    book = rl.LognormalSum(0, np.diag([0.04, 1e-30]))
    assert_close(book.sf(2.5, rng=0), special.ndtr(-math.log(1.5) / 0.2))
    assert_close(book.cdf(1.5, rng=0), special.ndtr(math.log(0.5) / 0.2))


@pytest.mark.parametrize("x", [-0.0846, -0.02, -1e-3, 0.01])
def test_a_quantile_beside_a_spike_of_the_density(x):
    mean, loadings, weights = np.array([0.987, -0.661]), np.array([0.669, 1.405]), np.array([-1, 1])
    p = books.one_line(mean, loadings, weights, x, "sf").probability
    assert_close(rl.LognormalSum(mean, np.outer(loadings, loadings), weights).isf(p, rng=0), x, 1e-9)


def test_a_march_finds_every_root_of_a_polynomial_in_exp():
    roots = np.array([-3, -1, -0.999, 0.5, 2])
    coefficients = np.poly(np.exp(roots))[::-1]
    y, v = np.log(np.abs(coefficients))[:, None], np.arange(6.0) - 2
    found = integrate_mixed(coefficients > 0, y, v, 0.0, "sf", np.array([0.5]), None, 0.0)
    assert math.exp(found[0]) == pytest.approx(special.ndtr(-roots) @ [1, -1, 1, -1, 1], rel=1e-9)


@pytest.mark.parametrize("x", [5.2, 8])
def test_exact_draws_from_a_singular_sum_against_rejection(x):
    loadings = np.array([[0.5, 0.1], [0.5, 0.1], [0.2, -0.6], [-0.1, 0.4], [0, 0], [1, 1]])
    weights = np.array([1, 2, 1, 1, 1, 0])
    plain = weights * np.exp(np.random.default_rng(0).standard_normal((100_000, 2)) @ loadings.T)
    plain = plain[plain.sum(axis=1) <= x]
    draws = rl.LognormalSum(0, loadings @ loadings.T, weights).sample_below(x, 5000, rng=1)
    assert draws.sum(axis=1).max() <= x and np.all(draws[:, 4:] == [1, 0])
    np.testing.assert_allclose(draws[:, 1], 2 * draws[:, 0], rtol=1e-12)
    assert min(stats.ks_2samp(draws[:, i], plain[:, i]).pvalue for i in (0, 2, 3)) > 1e-3


def test_the_result_does_not_depend_on_the_workers():
    one, two = (SPREAD.sf(3, n=2**19, rng=0, workers=workers) for workers in (1, 2))
    assert (one.log_value, one.rel_error) == (two.log_value, two.rel_error)
    counted = SPREAD.sf(3, n=2**19, rng=0, method="crude")
    assert_close(one, counted.value, counted.value * counted.rel_error)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SPREAD.sf(3, method="tilted"), "needs weights that are not negative. Use method='auto'"),
        (lambda: SPREAD.isf(0.1, method="exact"), "needs weights that are not negative"),
        (
            lambda: rl.LognormalSum(0, np.ones((2, 2))).cdf(1, method="tilted"),
            "needs a covariance of full rank",
        ),
        (lambda: rl.LognormalSum(0, OPPOSED).sf(3, method="exact"), "method='auto'"),
        (lambda: rl.LognormalSum(0, OPPOSED).sample_below(1.9, 5), "above 2"),
        (lambda: SPREAD.sample_below(0, 5), "contributions"),
        (lambda: SPREAD.expected_shortfall(0.1, "left"), "choose from upper, lower"),
        (lambda: BUMP.contributions(0.3), "probability 0"),
        (lambda: BUMP.isf(0), "tiny probability"),
    ],
)
def test_what_is_unsupported_names_its_cause_and_cure(call, message):
    with pytest.raises(ValueError, match=message):
        call()
