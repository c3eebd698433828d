import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import rarelib as rl
from rarelib.compendium import equicorrelated, published, reference

pytestmark = pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")

METHODS = ["push_out", "conditional"]
TABLE5 = np.zeros(32), equicorrelated(0.5, np.ones(32))
TABLE6 = np.arange(-9.0, 1), np.diag(np.arange(1.0, 11))


def z_score(estimate, log_truth):
    return np.abs(np.expm1(log_truth - estimate.log_value)) / estimate.rel_error


@pytest.mark.parametrize(
    ("table", "model", "method"),
    [
        ("sln_table5", TABLE5, "push_out"),
        ("sln_table5", TABLE5, "conditional"),
        ("sln_table6", TABLE6, "push_out"),
    ],
)
def test_the_papers_tables(table, model, method):
    rows = reference(table).query("quantity == 'pdf'").iloc[2::2]
    printed = published(table).query("method == @method").set_index("gamma").loc[rows["gamma"], "value"]
    estimate = rl.LognormalSum(*model).pdf(rows["gamma"], method=method, n=40_000, rng=1)
    assert np.all(z_score(estimate, np.log(rows["value"].to_numpy())) < 4)
    assert 100 * estimate.rel_error / 5 == pytest.approx(printed.to_numpy(), rel=0.25)


def test_one_term():
    model, law, x = rl.LognormalSum([0.5], [[4.0]]), stats.lognorm(2, scale=math.exp(0.5)), [1e-60, 1, 20]
    assert model.pdf(x, method="conditional", n=100, rng=2).log_value == pytest.approx(
        law.logpdf(x), rel=1e-12
    )
    assert np.all(z_score(model.pdf(x, method="push_out", n=20_000, rng=2), law.logpdf(x)) < 4)


@pytest.mark.parametrize(("method", "gamma"), [("push_out", 1e-12), ("push_out", 3), ("conditional", 3)])
def test_two_negatively_correlated_terms_against_quadrature(method, gamma):
    mean, cov = np.array([0.3, -0.2]), equicorrelated(-0.6, [0.5, 1.5])
    logit = np.linspace(-30, 30, 20_001)
    y = math.log(gamma) + special.log_expit([logit, -logit]).T
    log_f = stats.multivariate_normal(mean, cov).logpdf(y) - math.log(gamma)
    log_truth = log_f.max() + math.log(integrate.trapezoid(np.exp(log_f - log_f.max()), logit))
    estimate = rl.LognormalSum(mean, cov).pdf(gamma, method=method, n=100_000, rng=3)
    assert z_score(estimate, log_truth) < 4 and estimate.rel_error < 0.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("structure", ["dense", "autoregressive"])
def test_against_a_histogram(method, structure):
    rng = np.random.default_rng(4)
    loadings, lags = rng.normal(size=(6, 6)) * 0.2, np.abs(np.subtract.outer(range(6), range(6)))
    cov = loadings @ loadings.T + 0.1 * np.eye(6) if structure == "dense" else 0.3 * (-0.6) ** lags
    sums = np.exp(rng.multivariate_normal(np.zeros(6), cov, 500_000, method="cholesky")).sum(axis=1)
    hits = np.sum(np.abs(sums - 6.5) < 0.05)
    estimate = rl.LognormalSum(np.zeros(6), cov).pdf(6.5, method=method, n=100_000, rng=5)
    error = math.hypot(estimate.rel_error, hits**-0.5)
    assert abs(estimate.value / (hits / 50_000) - 1) < 4 * error < 0.06


@pytest.mark.parametrize("method", METHODS)
def test_far_in_the_right_tail_neither_is_called_reliable(method):
    assert not rl.LognormalSum(*TABLE5).pdf(1e5, method=method, n=10_000, rng=6).reliable


def test_the_conditional_estimator_is_doubted_where_the_other_terms_must_move_too():
    s = rl.LognormalSum(np.linspace(-1, 0, 6), np.diag(np.linspace(0.1, 1, 6)) + 0.2)
    with pytest.warns(rl.ReliabilityWarning):
        assert not s.pdf([200] * 20, method="conditional", n=8192, rng=0).reliable.any()
