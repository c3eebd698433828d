import mpmath as mp
import numba
import numpy as np
import pytest

from rarelib.core.draws import to_normal
from rarelib.numerics import special, truncated

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def precision():
    with mp.workdps(60):
        yield


def over(function, x):
    """Apply a scalar kernel in a loop, where it is vectorised as in the library."""

    @numba.njit(error_model="numpy", fastmath={"contract"})
    def loop(x, out):
        for i in range(x.size):
            out[i] = function(x[i])

    out = np.empty_like(x)
    loop(x, out)
    return out


def assert_close(values, truths):
    assert max(abs(mp.mpf(v) / t - 1) for v, t in zip(values, truths, strict=True)) < 1e-13


def log_ndtr(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


def quantile(p, start):
    return mp.findroot(lambda z: log_ndtr(z) - mp.log(p), (start, start + 1e-9))


def test_exp():
    x = np.concatenate([RNG.uniform(-708, 709.7, 500), RNG.normal(size=100)])
    assert_close(over(special.exp, x), map(mp.exp, x))
    edges = over(special.exp, np.array([-np.inf, -800, -745, 0, 710, np.inf, np.nan]))
    np.testing.assert_array_equal(edges, [0, 0, 5e-324, 1, np.inf, np.inf, np.nan])


def test_log():
    x = np.concatenate([np.exp(RNG.uniform(-744, 709, 500)), 1 + RNG.normal(size=100) * 1e-9])
    assert_close(over(special.log, x), map(mp.log, x))
    edges = over(special.log, np.array([0, 1, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, 0, np.inf, np.nan, np.nan])


def test_normal_tails():
    x = RNG.uniform(-37, 37, 600)
    assert_close(over(numba.njit(lambda v: special.tails(v)[0]), x), map(mp.ncdf, x))
    x = np.concatenate([x, -(10 ** RNG.uniform(1, 8, 100))])
    assert_close(over(special.log_ndtr, x), map(log_ndtr, x))


def test_quantile():
    p = np.concatenate([10 ** RNG.uniform(-307, -1, 150), 10 ** RNG.uniform(-7, -3, 50), RNG.random(100)])
    p = np.concatenate([p, 1 - 10 ** RNG.uniform(-15, -1, 30), 0.5 + RNG.normal(size=10) * 1e-9])
    z = to_normal(p.copy())
    assert_close(z, map(quantile, p, z))


def test_log_sum_exp():
    y = RNG.normal(size=(7, 50)) * 900
    assert_close(special.log_sum_exp(y), (mp.log(mp.fsum(map(mp.exp, column))) for column in y.T))
    assert special.log_sum_exp(np.full((2, 1), -np.inf))[0] == -np.inf


INTERVALS = [(-np.inf, -300), (-np.inf, -24), (-np.inf, 3), (-1, 2), (0, 1e-20), (7, 7.001), (7, 7.1)]
INTERVALS += [(100, 101), (-101, -100), (9, np.inf), (40, 40.00001), (-0.004, 0.005), (-np.inf, np.inf)]


@pytest.mark.parametrize(("lower", "upper"), INTERVALS)
def test_truncated_draws_invert_the_conditional_cdf(lower, upper):
    def mass(a, b):
        return mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)

    u = np.linspace(0.001, 0.999, 9)
    z, log_p = np.empty(9), np.empty(9)
    rows = np.full(9, float(lower)), np.full(9, float(upper))
    fills = [lambda: truncated.draw_between(*rows, np.nan, u, z, log_p)]
    fills += [lambda: truncated.draw_below(rows[1], u, z, log_p)] * (lower == -np.inf)
    for fill in fills:
        fill()
        np.testing.assert_allclose(log_p, float(mp.log(mass(lower, upper))), rtol=1e-13, atol=1e-15)
        np.testing.assert_allclose([float(mass(lower, v) / mass(lower, upper)) for v in z], u, atol=1e-8)
