"""`auto` on seeded random models unlike the tables', against answers that share none of its sampling."""

import math

import numpy as np
import pytest
from scipy import linalg

import rarelib as rl

pytestmark = [
    pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning"),
    pytest.mark.usefixtures("sampled"),
]

WITNESSES = {"cdf": ["tilted"], "sf": ["modified_asmussen_kroese", "m_estimator_line", "tilted"]}


def random_model(rng, kind):
    d = int(rng.choice([2, 3, 5, 8, 12, 20, 40]))
    if kind == "block":
        sizes = np.unique(rng.integers(d // 3 + 1, size=d), return_counts=True)[1]
        corr = linalg.block_diag(*[np.where(np.eye(k), 1, rng.uniform(0, 0.95)) for k in sizes])
    elif kind == "autoregressive":
        corr = linalg.toeplitz(rng.uniform(-0.9, 0.97) ** np.arange(d))
    else:
        loadings = rng.normal(rng.uniform(0, 1), 1, (d, rng.integers(1, 4)))
        corr = loadings @ loadings.T + np.diag(rng.uniform(0.1, 2, d))
    low, high = np.sort(rng.uniform(math.log(0.05), math.log(3), 2))
    scale = np.exp(rng.uniform(low, high, d)) / np.sqrt(np.diag(corr))
    return rl.LognormalSum(rng.normal(0, 1, d), corr * np.outer(scale, scale), rng.lognormal(0, 0.5, d))


def witness(tail, x, methods, rng):
    for method in methods:
        estimate = tail(x, method=method, n=60_000, rng=rng)
        if estimate.reliable:
            return estimate
    return None


@pytest.mark.parametrize("batch", range(2))
def test_no_reliable_estimate_is_far_from_an_independent_answer(batch):
    scores = []
    for seed in range(40 * batch, 40 * batch + 40):
        rng = np.random.default_rng(seed)
        s, quantity = (
            random_model(rng, ["block", "autoregressive", "factor"][seed % 3]),
            ["cdf", "sf"][seed % 2],
        )
        p = 10 ** -math.exp(rng.uniform(math.log(0.302), math.log(100)))
        x = (s.ppf if quantity == "cdf" else s.isf)(p, rtol=0.01, n=2**16, rng=rng).value
        tail = getattr(s, quantity)
        estimate = tail(x, rtol=0.003, n=2**18, rng=rng)
        assert abs(estimate.log_value - math.log(p)) < 0.5 and 0 < estimate.rel_error < 0.1, seed
        other = witness(tail, x, ["crude"] * (p > 0.01) + WITNESSES[quantity], rng)
        if estimate.reliable and other is not None:
            scores.append(
                (estimate.log_value - other.log_value) / math.hypot(estimate.rel_error, other.rel_error)
            )
            assert abs(scores[-1]) < 6, seed
    assert len(scores) >= 36 and np.std(scores) < 1.5


@pytest.mark.parametrize("x", [18.44, 18.5, 18.6])
def test_a_hedged_sum_near_its_floor(x):
    """Two factors pull twenty terms in all directions, so that the sum can hardly fall below 18.42."""
    angles = np.arange(20) * np.pi / 10
    loadings = np.column_stack([np.cos(angles), np.sin(angles)]) * np.linspace(0.2, 2, 20)[:, None]
    s = rl.LognormalSum(np.zeros(20), loadings @ loadings.T + 1e-6 * np.eye(20))
    counted, estimate = s.cdf(x, method="crude", n=2_000_000, rng=0), s.cdf(x, rtol=0.005, rng=0)
    assert estimate.reliable
    assert abs(estimate.log_value - counted.log_value) < 4.5 * math.hypot(
        estimate.rel_error, counted.rel_error
    )
    assert s.ppf(estimate.value, rng=0).value == pytest.approx(x, rel=1e-3)


def test_a_term_that_dwarfs_the_others_is_never_a_pivot_across_its_own_route():
    sd = np.linspace(0.05, 2.99, 100)
    s = rl.LognormalSum(np.zeros(100), linalg.toeplitz(0.6 ** np.arange(100)) * np.outer(sd, sd))
    for x in 1e12, 1e25:
        estimate, single = s.sf(x, rtol=0.01, rng=0), s.sf(x, method="asymptotic")
        assert estimate.reliable and abs(estimate.log_value - single.log_value) < 0.05
