import math

import numpy as np
import pytest
from scipy import special, stats

from rarelib import finance

pytestmark = pytest.mark.usefixtures("both_ways")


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


@pytest.mark.parametrize("n", [None, 2**21])
def test_barrier_of_the_normal_tail_paper(n):
    price = finance.barrier_price(100, 130, 0.03, 0.1, 1 / 3, 264, barrier=100, n=n, rtol=3e-3, rng=0)
    assert_close(price, 1.901631e-6 * math.exp(-0.01), rounding=5e-13)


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


def black_scholes(forward, strike, sd):
    distance = math.log(forward / strike) / sd + sd / 2
    return forward * stats.norm.cdf(distance) - strike * stats.norm.cdf(distance - sd)


def test_a_basket_of_perfectly_correlated_stocks():
    black_scholes = 100 * (2 * stats.norm.cdf(0.2 * math.sqrt(5)) - 1)
    assert_close(finance.basket_price([100] * 4, 100, 0, 0.4, 5, 1, rng=0), black_scholes)


def test_a_spread_of_futures():
    futures = {"weights": [1, -1], "dividend_yield": 0.05, "rng": 0}
    assert_close(finance.basket_price([109.998, 100], 5, 0.05, [0.1, 0.15], 1, 0.3, **futures), 8.698257)


@pytest.mark.parametrize("volatilities", [(0.3, 0.2), (3, 2.8), (0.3, 0), (0, 0.3)])
@pytest.mark.parametrize("rho", [-1, 0.5, 0.99, 1])
def test_an_exchange_option_has_margrabes_price(volatilities, rho):
    a, b = volatilities
    truth = black_scholes(
        90 * math.exp(-0.01), 100 * math.exp(-0.04), math.sqrt(a * a + b * b - 2 * rho * a * b)
    )
    options = {"weights": [1, -1], "dividend_yield": [0.01, 0.04], "rng": 0}
    assert_close(finance.basket_price([90, 100], 0, 0.03, volatilities, 1, rho, **options), truth)


def test_an_asian_with_a_dividend_yield():
    assert_close(finance.asian_price(100, 100, 0.04, 0.2, 1, 52, dividend_yield=0.04, rng=0), 4.40084, 1e-4)


@pytest.mark.parametrize("dates", [6, np.arange(1, 7) / 12])
@pytest.mark.parametrize(("kind", "truth"), [("call", 1.11623), ("put", 2.83687)])
def test_an_asian_that_has_begun(dates, kind, truth):
    begun = {"past_fixings": [95] * 6, "include_spot": False, "kind": kind, "rng": 0}
    assert_close(finance.asian_price(100, 100, 0.05, 0.2, 0.5, dates, **begun), truth, 1e-4)


def test_a_last_fixing_before_the_payment():
    price = finance.asian_price(100, 105, 0.05, 0.2, 1, [0.3], past_fixings=[90], dividend_yield=0.02, rng=0)
    assert_close(price, math.exp(-0.05) * black_scholes(100 * math.exp(0.009), 125, 0.2 * 0.3**0.5) / 3)


def test_contracts_with_nothing_left_to_chance():
    ended = finance.asian_price(100, 90, 0.05, 0.2, 1, [], past_fixings=[100, 110], include_spot=False)
    assert ended.value == pytest.approx(15 * math.exp(-0.05))
    spread = finance.basket_price([100, 80], [5, 30], 0.05, 0, 1, 0.5, weights=[1, -1], dividend_yield=0.05)
    assert spread.value == pytest.approx([15 * math.exp(-0.05), 0])
    paid = [finance.barrier_price(100, strike, 0.05, 0, 1, 12, 90).value for strike in (105, 106)]
    assert paid == pytest.approx([math.exp(-0.05), 0])


def test_a_barrier_on_uneven_dates_against_crude_simulation():
    times = np.array([0.1, 0.15, 0.7, 1])
    steps = np.random.default_rng(0).standard_normal((10**6, 4)) * np.sqrt(np.diff(times, prepend=0))
    paths = 100 * np.exp((0.03 - 0.06 - 0.02) * times + 0.2 * steps.cumsum(axis=1))
    paid = math.exp(-0.03) * ((paths[:, :3].min(axis=1) >= 95) & (paths[:, 3] > 85))
    price = finance.barrier_price(100, 85, 0.03, 0.2, 1, times[:3], 95, dividend_yield=0.06, rng=0)
    assert_close(price, paid.mean(), rounding=4 * paid.std() / 1000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: finance.asian_price(100, 100, 0, 0.2, 1, [0.5, 0.2]), "times that rise"),
        (lambda: finance.asian_price(100, 100, 0, 0.2, 1, [-0.1, 1]), "past_fixings"),
        (lambda: finance.asian_price(100, 100, 0, 0.2, 1, [30, 60]), "years from today"),
        (lambda: finance.asian_price(100, 100, 0, 0.2, 1, [0, 1]), "today would count twice"),
        (lambda: finance.asian_price(100, 100, 0, 0.2, 1, [np.datetime64("2030-01-01")]), "must be numbers"),
        (lambda: finance.asian_price(100, 100, 0, 0.2, 1, 6, past_fixings=6), "a list of positive prices"),
        (lambda: finance.basket_price([1, -1], 1, 0, 0.2, 1, 0.5), "negative weight"),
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
