"""Black–Scholes prices of Asian, basket and digital barrier options, however far out of the money.

Each function builds a log-normal sum or a normal box, and returns the discounted price as an `Estimate`.
`n`, `rtol`, `rng` and `workers` are as for `LognormalSum`. Rates and volatilities are yearly, times in years.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.core.covariance import mean_and_cov
from rarelib.core.diagnostics import MOST_DISTANT, rounding_error
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run, Seed, Workers, estimate_each
from rarelib.gaussian import Gaussian
from rarelib.lognormal.auto import auto
from rarelib.lognormal.model import MAX_DIM
from rarelib.lognormal.terms import Terms

__all__ = ["asian_price", "barrier_price", "basket_price"]

_CERTAIN = 1e-15  # a logarithm with a smaller standard deviation varies only by rounding


def asian_price(
    spot: float,
    strike: ArrayLike,
    rate: float,
    volatility: float,
    maturity: float,
    dates: int,
    *,
    kind: str = "call",
    include_spot: bool = True,
    n: float | None = None,
    rtol: float | None = None,
    rng: Seed = None,
    workers: Workers = None,
) -> Estimate:
    """Price a "call" or a "put" on the arithmetic average of a stock.

    The average is over `dates` equally spaced future dates, the last at maturity, and over today's price
    too if `include_spot` is true. `volatility` may be 0.

    Examples
    --------
    >>> round(asian_price(100, 100, 0.0367, 0.17801, maturity=1, dates=12, rng=1).value, 2)
    4.88
    """
    if include_spot not in (True, False):
        raise ValueError(f"include_spot must be True or False; got {include_spot!r}")
    dates = checks.count("dates", dates, most=MAX_DIM)
    volatility = checks.positive("volatility", volatility, or_zero=True)
    mean, cov = _log_prices(spot, rate, volatility, maturity, dates)
    fixings = len(mean) + bool(include_spot)
    known, run = spot / fixings * bool(include_spot), Run.create(n, rtol, rng, workers)
    return _price(mean - math.log(fixings), cov, known, strike, kind, rate * maturity, run)


def basket_price(
    spots: ArrayLike,
    strike: ArrayLike,
    rate: float,
    volatilities: ArrayLike,
    maturity: float,
    correlation: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    kind: str = "call",
    n: float | None = None,
    rtol: float | None = None,
    rng: Seed = None,
    workers: Workers = None,
) -> Estimate:
    """Price a "call" or a "put" on a weighted sum of stocks at maturity.

    `correlation` is a matrix, or one number for every pair. `weights` are positive, and 1/d by default.

    Examples
    --------
    >>> round(basket_price([100] * 4, 100, 0.0, 0.4, maturity=5, correlation=0.5, rng=1).value, 1)
    28.0
    """
    d = np.size(checks.real_array("spots", spots))
    checks.count("the number of assets", d, least=0, most=MAX_DIM)
    spots, volatilities = _per_asset("spots", spots, d), _per_asset("volatilities", volatilities, d)
    weights = _per_asset("weights", 1 / d if weights is None else weights, d)
    rate, maturity = _rate(rate), checks.positive("maturity", maturity)
    correlation = checks.real_array("correlation", correlation)
    if correlation.ndim == 0:
        correlation = correlation + (1 - correlation) * np.eye(d)
    if correlation.shape != (d, d) or not np.allclose(np.diag(correlation), 1):
        raise ValueError(f"correlation must be one number, or a ({d}, {d}) matrix with 1 on its diagonal")
    if np.linalg.eigvalsh(correlation)[0] <= 0:
        raise ValueError(
            f"correlation must be positive definite; as one number, between {-1 / max(d - 1, 1):.3g} and 1"
        )
    mean = np.log(weights * spots) + (rate - volatilities**2 / 2) * maturity
    cov = correlation * np.outer(volatilities, volatilities) * maturity
    mean, cov = mean_and_cov(mean, cov, MAX_DIM)
    return _price(mean, cov, 0.0, strike, kind, rate * maturity, Run.create(n, rtol, rng, workers))


def barrier_price(
    spot: float,
    strike: float,
    rate: float,
    volatility: float,
    maturity: float,
    dates: int,
    barrier: float,
    *,
    method: str = "auto",
    n: float | None = None,
    rtol: float | None = None,
    rng: Seed = None,
    workers: Workers = None,
) -> Estimate:
    """Price a digital down-and-out call. `method` is as for `Gaussian.probability`.

    It pays 1 if the stock is at or above `barrier` on each of `dates` equally spaced dates, and above
    `strike` on the last of them, which is maturity.

    Examples
    --------
    >>> print(f"{barrier_price(100, 130, 0.03, 0.1, 1 / 3, dates=264, barrier=100, rng=1).value:.1e}")
    1.9e-06
    """
    dates = checks.count("dates", dates, most=2000)
    mean, cov = _log_prices(spot, rate, checks.positive("volatility", volatility), maturity, dates)
    lower = np.full(len(mean), math.log(checks.positive("barrier", barrier)))
    lower[-1] = max(lower[-1], math.log(checks.positive("strike", strike)))
    paid = Gaussian(mean, cov).probability(lower, method=method, n=n, rtol=rtol, rng=rng, workers=workers)
    return replace(paid, log_value=paid.log_value - rate * maturity)


def _log_prices(
    spot: float, rate: float, volatility: float, maturity: float, dates: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the risk-neutral mean and covariance of the log-price on equally spaced dates."""
    times = np.arange(1, dates + 1) * checks.positive("maturity", maturity) / dates
    variance = volatility**2
    mean = math.log(checks.positive("spot", spot)) + (_rate(rate) - variance / 2) * times
    return mean, variance * np.minimum.outer(times, times)


def _price(
    mean: np.ndarray, cov: np.ndarray, known: float, strike: ArrayLike, kind: str, discount: float, run: Run
) -> Estimate:
    """Price an option on a known amount plus the sum of exp(Y), for Y with this mean and covariance."""
    sign = 1 if checks.choice("kind", kind, ["call", "put"]) == "call" else -1
    log_forward, sd = float(np.logaddexp.reduce(mean + np.diag(cov) / 2)), math.sqrt(np.diag(cov).max())
    terms = Terms.of(mean, cov) if sd > _CERTAIN else None

    def at(strike: float, run: Run) -> Estimate:
        if terms and strike > known and abs(log_forward - math.log(strike - known)) < MOST_DISTANT * sd:
            payoff = auto(terms, strike - known, run, kind)
        else:  # the side of the strike on which the option ends is known already
            payoff = _intrinsic(math.exp(log_forward) + known, strike, sign)
        return replace(payoff, log_value=payoff.log_value - discount)

    return estimate_each(at, checks.real_array("strike", strike), "auto", run, stacklevel=4)


def _intrinsic(forward: float, strike: float, sign: int) -> Estimate:
    if (gain := sign * (forward - strike)) <= 0:
        return Estimate(-math.inf)
    return Estimate(math.log(gain), rounding_error(0.0) * max(forward / gain, 1.0))


def _rate(rate: float) -> float:
    number = checks.real_array("rate", rate)
    if number.ndim:
        raise ValueError(f"rate must be a single number; got {rate!r}")
    return float(number)


def _per_asset(name: str, values: ArrayLike, d: int) -> np.ndarray:
    array = checks.real_array(name, values)
    if d == 0 or array.shape not in ((), (d,)) or array.min() <= 0:
        raise ValueError(
            f"{name} must be one positive number, or one for each of the {d} assets; got {values!r}"
        )
    return np.broadcast_to(array, d)
