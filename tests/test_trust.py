"""Ordinary problems on which an error bar is easily wrong, each at many seeds, against values found without rarelib.

Each stands for a family of `make audit`.
"""

import math
from functools import partial

import numpy as np
import pytest
from scipy import linalg, signal, special, stats

import rarelib as rl
from audit.families.walks import two_part

pytestmark = pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")

RADIO = rl.LognormalSum(np.zeros(6), np.eye(6) * (1.2 * math.log(10)) ** 2)
POSITION = rl.LognormalSum([0, -11], np.diag([0.4, 3.2]) ** 2)
CLAIMS = rl.RandomWalk(two_part(stats.gamma(2), stats.gamma(300), 0.01), 10)
CATASTROPHES = rl.RandomWalk(two_part(stats.expon(), stats.pareto(2, scale=100), 0.002), 20)
FAR_NORMAL = stats.Mixture([stats.Normal(), stats.Normal(mu=20, sigma=1)], weights=[1 - 1e-5, 1e-5])


def wear(z):
    return np.maximum(z[:, 0] - 4.2, 7 + special.log_ndtr(-z[:, 1:]).sum(axis=1))


def ball(z):
    return np.maximum(z[:, 0] - 4, 4 - np.sum((z - 3 * np.eye(10)[1]) ** 2, axis=1))


def flood(z):
    """A Gumbel flow and a normal friction, both cut off at 0. Their quantiles are infinite where u rounds to 1."""
    u, dry, smooth = special.ndtr(z), math.exp(-math.exp(1013 / 558)), special.ndtr(-4)
    flow = 1013 - 558 * np.log(-np.log(dry + u[:, 0] * (1 - dry)))
    friction = 30 + 7.5 * special.ndtri(smooth + u[:, 1] * (1 - smooth))
    return (flow / (300 * friction * np.sqrt((5 + 2 * u[:, 3] - 2 * u[:, 2]) / 5000))) ** 0.6 - 6


def other_units(z):
    return np.maximum(z[:, 0] - 4.5, 10 * (z[:, 1] - 4.5))


CASES = {  # the call, its truth to seven digits, and how many seeds it gets
    "radio tail": (partial(RADIO.sf, 1e4), 2.633414e-3, 40),
    "radio quantile": (partial(RADIO.isf, 1e-3), 20402.4, 8),
    "volatile shortfall": (partial(POSITION.expected_shortfall, 0.025), 2.608466, 40),
    "volatile basket": (
        partial(rl.finance.basket_price, [100, 100], 100, 0.03, [0.5, 1.2], 5, 0, weights=[0.99, 0.01]),
        46.53021,
        40,
    ),
    "volatile tail": (partial(rl.LognormalSum([0, -20], [[0.04, 0.24], [0.24, 16]]).sf, 1.5), 0.02131959, 40),
    "two-part claims": (partial(CLAIMS.sf, 40), 0.09577737, 2),
    "catastrophes": (partial(CATASTROPHES.sf, 40), 0.03941843, 4),
    "far normal steps": (partial(rl.RandomWalk(FAR_NORMAL, 10).sf, 15), 9.535431e-5, 4),
    "hidden wear": (partial(rl.smooth_probability, wear, 21, rtol=0.01), 5.774763e-5, 2),
    "hidden ball": (partial(rl.smooth_probability, ball, 10, rtol=0.01), 2.193808e-3, 3),
    "twenty conditions": (partial(rl.smooth_probability, lambda z: z - 0.5, 20), 6.111674e-11, 2),
    "flood": (partial(rl.smooth_probability, flood, 4, rtol=0.01), 5.252725e-3, 3),
    "modes in other units": (partial(rl.splitting, other_units, 2, 0.0), 6.795335e-6, 4),
}


def assert_honest(estimates, truth):
    """No more reliable runs miss than a rate of 7 % explains, and none is far off."""
    trusted = [e for e in estimates if e.reliable]
    off = np.array([max(abs(truth / e.value - 1) - 2e-7, 0) / e.rel_error for e in trusted])
    assert np.sum(off > 2.04) <= stats.binom.isf(0.01, len(estimates), 0.07) and np.all(off < 6)


@pytest.mark.parametrize("name", CASES)
def test_answered_with_an_honest_error_bar(name):
    """A default call may integrate a sum, so at all seeds but the first they are made to sample."""
    call, truth, seeds = CASES[name]
    integrated = name.startswith(("radio", "volatile", "two-part", "catastrophes"))
    options = {"n": 2**23, "rtol": 1e-3} if integrated else {}
    estimates = [call(rng=0, workers=1), *(call(rng=seed, workers=1, **options) for seed in range(1, seeds))]
    assert all(e.reliable and not e.diagnostics.get("fell_short") for e in estimates)
    assert_honest(estimates, truth)


@pytest.mark.parametrize(("walk", "truth"), [(CLAIMS, 0.09577737), (CATASTROPHES, 0.03941843)])
def test_a_convolution_that_cannot_see_the_whole_law_gives_way_to_the_lattice(walk, truth):
    estimate = walk.sf(40, method="exact")
    assert estimate.reliable and "lattice_points" in estimate.diagnostics
    assert estimate.value == pytest.approx(truth, abs=1e-8)


@pytest.mark.parametrize(
    ("d", "sd", "call", "x"),
    [(3, 10, "pdf", 4.6e13), (3, 10, "pdf", 1e5), (8, 7, "pdf", 1e9), (17, 8, "sf", 3.5e9)],
)
def test_extremely_volatile_terms(d, sd, call, x):
    """A second term matters only in a sliver, where it nearly fills the threshold."""
    estimate = getattr(rl.LognormalSum(0, sd**2 * np.eye(d)), call)
    found = estimate([x] * 12, n=2**17, rtol=2e-3, rng=0, workers=1)
    assert found.reliable.all()
    assert_honest(found, estimate(x, method="exact").value)


def test_a_light_route_is_not_counted_twice():
    """The common route holds two millionths. The other routes' draws seldom come to the part that they leave to it."""
    s = rl.LognormalSum(0, 9.9**2 * np.eye(3))
    assert_honest(s.pdf([1.9e23] * 20, points="sobol", rng=0), s.pdf(1.9e23, method="exact").value)


def test_the_density_of_a_hedge_near_its_peak():
    """Many lines only graze the threshold there, so the weights have a spike. The truth integrates one term out."""
    sd, rho, x = np.array([0.87, 1.785]), 0.998, 0.25
    z, step = np.linspace(-12, 12, 40_001, retstep=True)
    long = stats.lognorm(sd[0] * math.sqrt(1 - rho**2), scale=np.exp(rho * sd[0] * z))
    truth = step * stats.norm.pdf(z) @ long.pdf(x + np.exp(sd[1] * z))
    hedge = rl.LognormalSum(0, np.outer(sd, sd) * [[1, rho], [rho, 1]], [1, -1])
    found = hedge.pdf([x] * 30, n=2**13, rng=0, workers=1)
    errors_off = ((truth / found.value - 1) / found.rel_error)[found.reliable]
    assert len(errors_off) > 15 and np.mean(errors_off**2) < 1


def test_a_volatile_group_beside_a_calm_crowd():
    s = rl.LognormalSum(
        [-4.475] * 3 + [0] * 32, linalg.block_diag(1.892 + 0.99 * np.eye(3), 0.255 * np.eye(32))
    )
    found = s.sf([55.5487] * 12, n=2**17, rtol=3e-3, rng=0, workers=1)
    assert found.reliable.all() and not found.diagnostics["fell_short"].any()
    assert_honest(found, 5.299055e-05)  # by quadrature over the crowd's share of the threshold


@pytest.mark.parametrize(("rho", "x"), [(-0.1, 13.5), (0, 25), (0, 45)])
def test_the_papers_right_tail_is_doubted_where_its_shifts_do_not_reach(rho, x):
    """At the first two thresholds the event is changing from many large terms to one. At the last it has changed."""
    s = rl.LognormalSum(0, (rho + (1 - rho) * np.eye(10)) / 16)
    found = s.sf([x] * 30, method="tilted", n=2**15, rng=0, workers=1)
    if x == 45:
        assert found.reliable.mean() > 0.9
        assert_honest(found, s.sf(x, method="exact").value)
    else:
        assert not found.reliable.any() and any("never reached" in doubt for doubt in found.doubts)


@pytest.mark.parametrize("strike", [100, 150])
def test_a_prices_error_bar_is_not_much_wider_than_its_scatter(strike):
    prices = rl.finance.asian_price(100, [strike] * 40, 0.03, 0.3, 1, 12, rng=0, workers=1)
    assert 0.7 < prices.rel_error.mean() / prices.log_value.std(ddof=1) < 3


@pytest.mark.parametrize("same_draws", [True, False])
def test_bridge_sampling_with_a_fitted_proposal(same_draws):
    estimates = []
    for rng in map(np.random.default_rng, range(20)):
        x, others = rng.standard_normal((2, 2000, 10))
        data = x if same_draws else others
        fitted = stats.multivariate_normal(data.mean(axis=0), np.cov(data.T))
        pooled = np.vstack([x, rng.multivariate_normal(fitted.mean, fitted.cov, 2000, method="cholesky")])
        log_weights = [stats.norm.logpdf(pooled).sum(axis=1), fitted.logpdf(pooled)]
        estimates.append(rl.m_estimate(log_weights, [2000, 2000])[1])
    if same_draws:
        assert sum("fitted to these same draws" in e.doubts for e in estimates) >= 19
    else:
        assert sum(e.reliable for e in estimates) >= 19
        assert_honest(estimates, 1.0)


def test_a_huge_gamma_sum_keeps_its_digits():
    estimate = rl.RandomWalk(stats.gamma(1000), 5000).sf(4.989e6)
    assert estimate.reliable and estimate.value == pytest.approx(0.9999995735, abs=1e-10)


def chains(distance, memory, seed):
    noise = np.random.default_rng(seed).standard_normal((2, 7000))
    x = signal.lfilter([math.sqrt(1 - memory**2)], [1, -memory], noise)[:, 1000:] + [[0], [distance]]
    return [-(x.ravel() ** 2) / 2, -((x.ravel() - distance) ** 2) / 2]


def test_a_wider_density_without_draws():
    samples = np.random.default_rng(0).standard_normal((200, 5000))
    estimates = [rl.m_estimate([-(x**2) / 2, -(x**2) / 8], [5000, 0])[1] for x in samples]
    assert_honest(estimates, 2.0)
    assert all(
        "cover density 1 poorly" in e.doubts or "overlap" in e.doubts for e in estimates if not e.reliable
    )


def test_slow_chains_that_barely_overlap():
    estimates = [rl.m_estimate(chains(5, 0.98, seed), [6000, 6000], batches=10)[1] for seed in range(100)]
    assert_honest(estimates, 1.0)


def test_chains_are_noticed_without_batches():
    estimates = [rl.m_estimate(chains(1, 0.9, seed), [6000, 6000])[1] for seed in range(100)]
    assert_honest(estimates, 1.0)
    assert np.mean([e.reliable for e in estimates]) > 0.8
    assert np.median([e.diagnostics["autocorrelation_time"] for e in estimates]) == pytest.approx(
        19, rel=0.25
    )


def test_walkers_that_take_turns_are_named():
    x = signal.lfilter([0.14], [1, -0.99], np.random.default_rng(0).standard_normal((900, 20)), axis=0)[500:]
    x = np.append(x[:200], x[200:] + 1)
    assert "lag of 20" in rl.m_estimate([-(x**2) / 2, -((x - 1) ** 2) / 2], [4000, 4000])[1].doubts


@pytest.mark.parametrize(("factor", "cause"), [(-1, "sign"), (0.5, "scale"), (1, "")])
def test_weights_that_do_not_fit_the_draws(factor, cause):
    k = np.arange(8)[:, None]
    x = np.random.default_rng(0).normal(k, 1 + 0.1 * k, (8, 500)).ravel()
    last = rl.m_estimate(factor * -(((x - k) / (1 + 0.1 * k)) ** 2) / 2, [500] * 8)[-1]
    assert cause in last.doubts and last.reliable == (factor == 1)


@pytest.mark.parametrize("volatility", [0, 1e-200, 1e-11, 1e-8, 1e-5])
def test_an_asian_option_without_volatility(volatility):
    call, put = (rl.finance.asian_price(100, 100, 0.05, volatility, 0.5, 12, kind=k) for k in ("call", "put"))
    assert call.reliable and call.value == pytest.approx(1.229789327, rel=1e-9) and put.value == 0


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_tiny_variance(method):
    estimate = rl.LognormalSum([0.7], [[1e-12]]).cdf(math.exp(0.7 - 3e-6), method=method, rng=0)
    assert estimate.reliable and abs(estimate.value / special.ndtr(-3) - 1) < estimate.rel_error < 1e-7


def test_a_threshold_out_of_reach_of_floats():
    s = rl.LognormalSum([0, 0], 1e-20 * np.eye(2))
    assert s.cdf(3).value == s.sf(1).value == 1 and s.cdf(3).reliable
    assert s.sf(3).value == 0 and "Take the value as 0" in s.sf(3).doubts


def test_too_many_assets_are_refused_before_any_matrix_is_made():
    with pytest.raises(ValueError, match="assets = 30,000 is above the limit"):
        rl.finance.basket_price([100] * 30_000, 100, 0, 0.2, 1, 0.5)


def test_a_nan_that_matters_is_still_an_error():
    with pytest.raises(ValueError, match="NaN"):
        rl.smooth_probability(lambda z: np.where(z[:, 0] > 5.2, np.nan, z[:, 0] - 5), 2, rng=0)


def test_advice_names_auto_only_to_those_who_did_not_use_it():
    assert RADIO.sf(1e9, method="crude", n=100, rng=0).doubts.endswith("Raise n, or use method='auto'.")
    box = rl.Gaussian(np.zeros(3), 0.5 + 0.5 * np.eye(3))
    for flagged in (
        RADIO.sf(1e4, n=32, rng=0),
        RADIO.isf(0.01, n=32, rng=0),
        box.probability(2, n=32, rng=0),
    ):
        assert flagged.doubts.endswith("Raise n.") and "auto" not in flagged.doubts


@pytest.mark.parametrize("limit", [5.5, 10])
@pytest.mark.filterwarnings("ignore:splitting could not look")
def test_a_score_that_only_works_in_a_sensible_range(limit):
    def score(z):
        assert z.min() > -limit - 0.4
        return z[:, 0]

    assert_honest([rl.splitting(score, 2, 4.5, rng=seed) for seed in range(8)], special.ndtr(-4.5))


def test_a_limit_state_that_only_works_in_a_sensible_range():
    def g(z):
        assert np.abs(z).max() < 100
        return z[:, 0] - 3

    estimate = rl.smooth_probability(g, 3, rng=1)
    assert estimate.reliable and estimate.value == pytest.approx(special.ndtr(-3), rel=4e-3)


def test_an_sf_that_fails_far_out_does_not_discredit_the_convolution():
    step = stats.geninvgauss(2, 1)
    estimate = rl.RandomWalk(step, 6).sf(10 * step.mean(), method="exact")
    counted = np.mean(step.rvs((6, 200_000), random_state=0).sum(axis=0) > 10 * step.mean())
    assert (
        estimate.reliable and estimate.rel_error < 1e-8 and estimate.value == pytest.approx(counted, rel=0.08)
    )


def test_an_undeclared_end_of_the_support_costs_no_precision():
    estimate = rl.RandomWalk(stats.pearson3(-1), 6).sf(3, rng=1)
    assert abs(estimate.value / stats.gamma.cdf(18, 24) - 1) < 4.5 * estimate.rel_error < 4.5e-3


@pytest.mark.parametrize("tied", [False, True])
def test_independent_draws_are_not_called_autocorrelated(tied):
    size, rng = 1000 if tied else 50, np.random.default_rng(0)
    for _ in range(200):
        x = (
            rng.exponential(size=(2, size)) + [[0], [0.01]]
            if tied
            else rng.normal([[0], [0.5]], size=(2, size))
        )
        x = x.ravel()
        ratio = rl.m_estimate([0 * x, np.where(x >= 0.01, 0, -np.inf) if tied else x / 2], [size, size])[1]
        assert ratio.reliable and ratio.diagnostics["autocorrelation_time"] == 1


def test_a_sum_that_needs_either_one_rare_step_and_luck_or_two():
    step = stats.Mixture([stats.Normal(), stats.Normal(mu=55, sigma=0.2)], weights=[1 - 1e-9, 1e-9])
    k = np.arange(9)
    truth = stats.binom.pmf(k, 8, 1e-9) @ special.ndtr((55 * k - 67) / np.sqrt(8 - 0.96 * k))
    estimate = rl.RandomWalk(step, 8).sf(67, rng=0)
    assert estimate.reliable and abs(estimate.value / truth - 1) < 4.5 * estimate.rel_error < 4.5e-3
