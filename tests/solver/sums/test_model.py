import math

import numpy as np
import pytest

import rarelib as rl
from audit.truths.sums import few_terms
from rarelib.lognormal.terms import Terms
from rarelib.solver.sums.bounds import Bounds

S = rl.LognormalSum([0, 0.5], [[1, 0.3], [0.3, 0.5]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rl.LognormalSum([0, 0], [[1, 0.5], [0.4, 1]]), r"not symmetric: cov\[0, 1\]"),
        (lambda: rl.LognormalSum([0, 0], [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: rl.LognormalSum([0, 0, 0], np.eye(2)), "shapes differ"),
        (lambda: rl.LognormalSum([0, np.nan], np.eye(2)), r"mean\[1\] is NaN"),
        (lambda: rl.LognormalSum([0, 0], np.eye(2), [1]), "shapes differ"),
        (lambda: rl.LognormalSum(np.zeros(1001), np.eye(1001)), "above the limit of 1,000"),
        (lambda: rl.LognormalSum([100], [[1e4]]), "logarithms"),
        (lambda: S.sf(np.nan), "x is NaN"),
        (lambda: S.sf("big"), "real number"),
        (lambda: S.sf(3, n=1), "n must be at least 2"),
        (lambda: S.sf(3, n=10.5), "whole number"),
        (lambda: S.sf(3, n=1e13), "above the limit"),
        (lambda: S.sf(3, rtol=0), "rtol"),
        (lambda: S.sf(3, rng="x"), "rng"),
        (lambda: S.sf(3, workers=0), "workers"),
        (lambda: S.sf(3, method="tilt"), "Did you mean 'tilted'"),
        (lambda: S.sf(3, method="push_out"), "estimates the pdf, not the sf"),
        (lambda: S.sf(3, theta=0.5), "theta applies"),
        (lambda: S.isf(99), "between 0 and 1"),
        (lambda: S.expected_shortfall(0), "above 0"),
        (lambda: S.sample_below(0, 5), "impossible"),
        (lambda: S.sample_below(1, 10**9), "GiB"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_certain_and_impossible_events():
    x = [-1, 0, math.inf]
    assert S.cdf(x).value.tolist() == [0, 0, 1]
    assert S.sf(x).value.tolist() == [1, 1, 0]
    assert S.pdf(x).value.tolist() == [0, 0, 0]
    assert S.ppf([0, 1]).value.tolist() == [0, math.inf]
    assert S.cdf(x).reliable.all()


def test_weights_shift_the_mean_and_arrays_keep_their_shape():
    x = np.array([[3.0, 5.0], [8.0, 13.0]])
    weighted = rl.LognormalSum([0, 0], np.eye(2), [2, 3]).sf(x, rng=0)
    np.testing.assert_array_equal(
        weighted.value, rl.LognormalSum(np.log([2, 3]), np.eye(2)).sf(x, rng=0).value
    )
    assert weighted.value.shape == weighted.n.shape == weighted.reliable.shape == (2, 2)


def test_a_generator_moves_on_and_a_seed_repeats():
    rng = np.random.default_rng(0)
    assert S.sf(9, n=4096, rng=rng).value != S.sf(9, n=4096, rng=rng).value
    assert S.sf(9, n=4096, rng=3).value == S.sf(9, n=4096, rng=3).value


def test_no_hits_warns_at_the_callers_line():
    with pytest.warns(rl.ReliabilityWarning, match="None of the 1,000 draws.*method='auto'") as caught:
        assert not S.sf(1e6, method="crude", n=1000, rng=0).reliable
    assert caught[0].filename == __file__


@pytest.mark.parametrize("gamma", [0.01, 1.0, 4.0, 30.0, 1e5])
@pytest.mark.parametrize("quantity", ["cdf", "sf"])
def test_bounds_hold_the_exact_value(gamma, quantity):
    mean, cov = np.array([0, 0.5, -1]), np.diag([1, 0.2, 2]) + 0.3
    bounds, levels = Bounds(Terms.of(mean, cov), math.log(gamma)), np.log([gamma])
    law = few_terms(mean - levels, cov, 1.0)
    for name in (quantity, "pdf", {"cdf": "put", "sf": "call"}[quantity]):
        assert bounds.lower[name] - 1e-9 <= law.log_value(name, 1.0) <= bounds.upper[name] + 1e-9
