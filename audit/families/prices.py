"""Option prices."""

import math
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from audit.families.lognormal import convolved, rarity, refined
from audit.family import Problem, family, log_uniform
from audit.truths.boxes import chain_box
from audit.truths.sums import brownian, covariance, few_terms, random_correlation
from rarelib import finance

GROUP = "prices"
SAMPLED = {"n": 2**23, "rtol": 1e-3}  # the default budget and precision, given so that `auto` samples


def contract(rng: Generator) -> tuple[str, str, float]:
    """Draw the kind of an option, the tail in which its strike lies, and that tail's probability."""
    kind, out_of_the_money = str(rng.choice(["call", "call", "put"])), rng.random() < 0.7
    return kind, "sf" if (kind == "call") == out_of_the_money else "cdf", rarity(rng, 1e-10)


def basket(rng: Generator, weights: np.ndarray, volatilities: np.ndarray, correlation: np.ndarray) -> Problem:
    rate, maturity, (kind, tail, p) = rng.uniform(0, 0.06), rng.uniform(0.5, 6), contract(rng)
    mean = np.log(100 * weights) + (rate - volatilities**2 / 2) * maturity
    coarse, truth = refined(partial(few_terms, mean, covariance(volatilities, correlation) * maturity))
    strike = coarse.threshold(tail, p)
    log_payoff, error = truth(kind, strike)
    spots = [100] * len(weights)
    call = partial(
        finance.basket_price,
        spots,
        strike,
        rate,
        volatilities,
        maturity,
        correlation,
        weights=weights,
        kind=kind,
        **SAMPLED,
    )
    label = (
        f"{kind} at {strike:.5g} in {maturity:.2f}: weights {weights.round(4)}, vols {volatilities.round(2)}"
    )
    return Problem(label, call, log_payoff - rate * maturity, error)


@family(GROUP, models=100)
def small_volatile_baskets(rng: Generator) -> Problem:
    """A calm stock with a small holding of a wild one."""
    small, volatilities = log_uniform(rng, 1e-4, 0.2), np.array([rng.uniform(0.1, 0.6), rng.uniform(0.6, 2)])
    correlation = covariance(np.ones(2), rng.choice([0, rng.uniform(-0.7, 0.9)]))
    return basket(rng, np.array([1 - small, small]), volatilities, correlation)


@family(GROUP)
def hedged_baskets(rng: Generator) -> Problem:
    """Three stocks with correlations of both signs."""
    return basket(rng, rng.dirichlet(np.ones(3)), log_uniform(rng, 0.15, 0.9, 3), random_correlation(rng, 3))


@family(GROUP)
def large_baskets(rng: Generator) -> Problem:
    """Calls on up to 50 like stocks."""
    d, volatility, rho = int(log_uniform(rng, 4, 51)), log_uniform(rng, 0.15, 3), rng.uniform(0.1, 0.9)
    mean, cov = np.full(d, math.log(100 / d) - volatility**2 / 2), covariance(np.full(d, volatility), rho)
    strike = 100 * math.exp(rng.uniform(-1, 4) * volatility * math.sqrt(rho))
    (log_tail, error), (log_moved, more) = (convolved(m, cov)("sf", strike) for m in (mean, mean + cov[0]))
    gain, cost = 100 * math.exp(log_moved), strike * math.exp(log_tail)
    call = partial(
        finance.basket_price,
        [100] * d,
        strike,
        0.0,
        volatility,
        1.0,
        rho,
        **(SAMPLED if rng.random() < 0.7 else {}),
    )
    label = f"{d} stocks at {strike:.5g}, volatility {volatility:.3g}, correlation {rho:.2f}"
    return Problem(label, call, math.log(gain - cost), (error + more) * gain / (gain - cost))


@family(GROUP)
def asians(rng: Generator) -> Problem:
    """Asian calls and puts, with volatilities from 2 to 150 %."""
    dates, rate, maturity = int(log_uniform(rng, 2, 53)), rng.uniform(-0.01, 0.1), rng.uniform(0.2, 5)
    volatility, (kind, tail, p), gap = log_uniform(rng, 0.02, 1.5), contract(rng), maturity / dates
    each = 100 / (dates + 1)
    law = partial(
        brownian, math.log(each), (rate - volatility**2 / 2) * gap, volatility * math.sqrt(gap), dates
    )
    coarse, truth = refined(law)
    excess = coarse.threshold(tail, p)
    log_payoff, error = truth(kind, excess)
    call = partial(finance.asian_price, 100, each + excess, rate, volatility, maturity, dates, kind=kind)
    label = f"{kind} at {each + excess:.5g} in {maturity:.2f}: {dates} dates, volatility {volatility:.3g}"
    return Problem(label, call, log_payoff - rate * maturity, error)


@family(GROUP)
def seasoned_asians(rng: Generator) -> Problem:
    """Asian options with past fixings, a dividend yield, and up to three uneven dates left."""
    times, past = (
        np.cumsum(rng.uniform(0.1, 1, rng.integers(1, 4))),
        rng.uniform(60, 140, rng.integers(0, 12)),
    )
    rate, dividend, volatility = rng.uniform(0, 0.08), rng.uniform(0, 0.1), log_uniform(rng, 0.05, 1)
    maturity, fixings, (kind, tail, p) = (
        times[-1] + rng.choice([0, 0.1]),
        len(times) + len(past),
        contract(rng),
    )
    mean = math.log(100 / fixings) + (rate - dividend - volatility**2 / 2) * times
    coarse, truth = refined(partial(few_terms, mean, volatility**2 * np.minimum.outer(times, times)))
    excess = coarse.threshold(tail, p)
    (log_payoff, error), strike = truth(kind, excess), excess + past.sum() / fixings
    terms = {"kind": kind, "include_spot": False, "past_fixings": past, "dividend_yield": dividend}
    call = partial(finance.asian_price, 100, strike, rate, volatility, maturity, times, **terms)
    label = f"{kind} at {strike:.5g}: {len(past)} past, dates {times.round(2)}, volatility {volatility:.3g}"
    return Problem(label, call, log_payoff - rate * maturity, error + 1e-14 * strike / excess / volatility)


@family(GROUP)
def vanishing_volatility(rng: Generator) -> Problem:
    """Asian options with a volatility of 0, or so small that the average is normal."""
    dates, rate, sign = int(rng.integers(1, 25)), rng.uniform(0, 0.08), rng.choice([1, -1])
    volatility = rng.choice([0.0, log_uniform(rng, 1e-200, 1e-13), *log_uniform(rng, 1e-13, 1e-6, 2)])
    times = np.arange(dates + 1) / dates
    parts = 100 * np.exp(rate * times) / (dates + 1)
    sd = volatility * math.sqrt(parts @ np.minimum.outer(times, times) @ parts)
    near = volatility > 1e-10 and rng.random() < 0.7
    gain = sd * rng.uniform(-3, 3) if near else rng.uniform(0.1, 20)
    payoff = gain * special.ndtr(gain / sd) + sd * stats.norm.pdf(gain / sd) if near else gain
    kind = "call" if sign > 0 else "put"
    call = partial(
        finance.asian_price, 100, parts.sum() - sign * gain, rate, volatility, 1.0, dates, kind=kind
    )
    error = 30 * volatility + 3e-13 / sd if near else 1e-12  # the skew, and rounding of the strike
    return Problem(
        f"{kind}, {gain:.3g} in the money, volatility {volatility:.3g}", call, math.log(payoff) - rate, error
    )


@family(GROUP)
def barriers(rng: Generator) -> Problem:
    """Digital down-and-out calls."""
    dates, rate, volatility = int(log_uniform(rng, 2, 61)), rng.uniform(0, 0.08), log_uniform(rng, 0.05, 1)
    barrier, strike = 100 * np.exp(volatility * np.array([rng.uniform(-3, 0.2), rng.uniform(-3, 6)]))
    lower = np.log(np.r_[[barrier] * (dates - 1), max(barrier, strike)] / 100)
    lower -= (rate - volatility**2 / 2) * np.arange(1, dates + 1) / dates
    upper, sd = np.full(dates, max(lower.max(), 0) + 7 * volatility), volatility / math.sqrt(dates)
    coarse, fine = (chain_box(1.0, sd, sd, lower, upper, fineness) for fineness in (1, 1.5))
    call = partial(finance.barrier_price, 100, strike, rate, volatility, 1.0, dates, barrier)
    label = f"strike {strike:.4g}, barrier {barrier:.4g}, {dates} dates, volatility {volatility:.3g}"
    return Problem(label, call, fine - rate, abs(fine - coarse) + 1e-10)
