import math

import numpy as np
import pytest
from scipy import special

from rarelib import finance


def assert_close(estimate, truth, rounding=0.0):
    assert estimate.reliable
    assert abs(estimate.value - truth) < 4.5 * estimate.rel_error * truth + rounding


def test_basket_call_of_choi_2018():
    price = finance.basket_price([100] * 4, 100, 0.0, 0.4, 5, 0.5, rtol=2e-5, rng=0)
    assert_close(price, 28.00737, rounding=5e-6)


def test_asian_call_of_cerny_and_kyriakou_2011():
    assert_close(
        finance.asian_price(100, 100, 0.0367, 0.17801, 1, 12, rtol=2e-5, rng=0), 4.88196, rounding=5e-6
    )


def test_barrier_of_the_normal_tail_paper():
    price = finance.barrier_price(100, 130, 0.03, 0.1, 1 / 3, 264, barrier=100, rtol=3e-3, rng=0)
    assert_close(price, 1.901631e-6 * math.exp(-0.01))


@pytest.mark.parametrize("strike", [5.0, 80.0, 100.0, 130.0, 3000.0])
@pytest.mark.parametrize(("kind", "sign"), [("call", 1), ("put", -1)])
def test_one_date_is_black_scholes_far_out_of_the_money(strike, kind, sign):
    d = (math.log(100 / strike) + 0.05) / 0.2 + 0.1
    truth = sign * (100 * special.ndtr(sign * d) - strike * math.exp(-0.05) * special.ndtr(sign * (d - 0.2)))
    assert_close(
        finance.asian_price(100, strike, 0.05, 0.2, 1, 1, kind=kind, include_spot=False, rng=0), truth
    )


def test_basket_with_negative_correlation_against_crude_simulation():
    spots, sd, correlation = np.array([50, 80.0]), np.array([0.5, 0.3]), np.array([[1, -0.8], [-0.8, 1]])
    y = np.random.default_rng(0).multivariate_normal(-(sd**2) / 2, correlation * np.outer(sd, sd), 10**6)
    payoff = np.maximum(np.exp(y) @ spots - 170, 0)
    price = finance.basket_price(spots, 170, 0.0, sd, 1, correlation, weights=1, rng=0)
    assert_close(price, payoff.mean(), rounding=4 * payoff.std() / 1000)


def test_a_strike_below_the_known_part_of_the_average():
    prices = [finance.asian_price(100, 20, 0.0, 0.3, 1, 3, kind=kind).value for kind in ("call", "put")]
    assert prices == pytest.approx([80, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: finance.asian_price(100, 100, 0, -0.2, 1, 12), "volatility"),
        (lambda: finance.asian_price(100, 100, 0, 0.2, 1, 12, kind="Put"), "Did you mean 'put'"),
        (lambda: finance.basket_price([1, 1], 1, 0, [0.2] * 3, 1, 0.5), "volatilities"),
        (lambda: finance.basket_price([1, 1], 1, 0, 0.2, 1, 1.5), "correlation must be positive definite"),
        (lambda: finance.asian_price(100, 100, 0, 0.2, 1, 12, include_spot="no"), "include_spot"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
