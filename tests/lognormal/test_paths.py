import math

import numpy as np
import pytest
from scipy import special, stats

import rarelib as rl
from rarelib.compendium import equicorrelated
from rarelib.core.run import Run
from rarelib.lognormal import paths
from rarelib.lognormal.terms import Terms

MEAN = np.array([0.5, -0.5, 0.0, 0.2])
COV = np.array([[2.0, -0.3, 0.2, 0.4], [-0.3, 0.3, 0.1, 0.0], [0.2, 0.1, 1.0, -0.2], [0.4, 0.0, -0.2, 0.5]])


@pytest.mark.parametrize("gamma", [2.5, 8.0, 1e300])
def test_draws_follow_the_law_of_plain_rejection_in_the_callers_order(gamma):
    weights = np.array([1.0, 0.5, 2.0, 1.0])
    plain = weights * np.exp(
        np.random.default_rng(1).multivariate_normal(MEAN, COV, 400_000, method="cholesky")
    )
    plain = plain[plain.sum(axis=1) <= gamma][:20_000]
    draws = paths.sample_below(Terms.of(MEAN + np.log(weights), COV), gamma, 20_000, Run.create(rng=2))
    assert draws.shape == (20_000, 4) and draws.sum(axis=1).max() <= gamma
    for ours, theirs in zip([*draws.T, draws.sum(axis=1)], [*plain.T, plain.sum(axis=1)], strict=True):
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-4


def test_one_term_far_out_is_a_truncated_normal():
    draws = paths.sample_below(Terms.of(np.zeros(1), np.eye(1)), math.exp(-100), 5000, Run.create(rng=3))
    uniform = np.exp(special.log_ndtr(np.log(draws[:, 0])) - special.log_ndtr(-100))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    bound = paths.best_proposal(Terms.of(np.zeros(1), np.eye(1)), math.exp(-100)).saddle.log_bound
    assert bound == pytest.approx(special.log_ndtr(-100), abs=1e-9), "every proposal is accepted"


def test_two_terms_far_out_against_quadrature():
    cov, gamma = equicorrelated(-0.5, [1, 2]), 1e-10
    first = np.linspace(-3, -1e-9, 100_001)  # ln(X₁/γ); given Y₁ = y, Y₂ is N(−y, 3)
    y = first + math.log(gamma)
    log_f = -(y**2) / 2 + special.log_ndtr((np.log(-gamma * np.expm1(first)) + y) / math.sqrt(3))
    draws = rl.LognormalSum(np.zeros(2), cov).sample_below(gamma, 20_000, rng=4)
    uniform = np.interp(np.log(draws[:, 0]), y, np.cumsum(special.softmax(log_f)))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_the_asian_put_is_sampled_at_a_useful_rate():
    t = np.arange(1, 89) / 264
    terms = Terms.of(math.log(50) + (0.07 - 0.25**2 / 2) * t, 0.25**2 * np.minimum.outer(t, t))
    draws = paths.sample_below(terms, 89 * 30 - 50, 500, Run.create(rng=5))
    log_event = rl.LognormalSum(terms.mean, terms.cov).cdf(89 * 30 - 50, rng=5).log_value
    assert log_event - paths.best_proposal(terms, 89 * 30 - 50).saddle.log_bound > math.log(0.04)
    assert (50 + draws.sum(axis=1)).max() / 89 <= 30


def test_workers_do_not_change_the_draws():
    one, three = (rl.LognormalSum(MEAN, COV).sample_below(0.5, 100_000, rng=6, workers=w) for w in (1, 3))
    assert np.array_equal(one, three) and len(np.unique(one[:, 0])) == 100_000


def test_a_hopeless_acceptance_rate_is_refused():
    with pytest.raises(ValueError, match="acceptance rate"):
        rl.LognormalSum(np.zeros(200), np.eye(200)).sample_below(1.0, 10, rng=7)


def test_a_bound_that_is_too_low_is_an_error(monkeypatch):
    solve = paths.saddle_point

    def too_low(terms, gamma):
        saddle = solve(terms, gamma)
        return saddle._replace(log_bound=saddle.log_bound - 0.1)

    monkeypatch.setattr(paths, "saddle_point", too_low)
    with pytest.raises(FloatingPointError, match="exceeds its bound"):
        rl.LognormalSum(MEAN, COV).sample_below(1.0, 1000, rng=8)


@pytest.mark.parametrize(("size", "message"), [(-1, "at least"), (2.5, "whole number"), (10**9, "memory")])
def test_bad_sizes(size, message):
    with pytest.raises(ValueError, match=message):
        rl.LognormalSum(MEAN, COV).sample_below(1.0, size)
