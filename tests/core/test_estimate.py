import dataclasses
import math
import pickle

import numpy as np
import pytest
from scipy import stats

from rarelib.core.estimate import Estimate, affine, doubt, signed, stack


@pytest.mark.parametrize(
    ("value", "rel_error", "text"),
    [
        (0.123456, 0.01, "0.1235 ± 1%"),
        (0.123456, 0.05, "0.123 ± 5%"),
        (28.00737, 2e-4, "28.007 ± 0.02%"),
        (9.99996e-9, 1e-3, "1.0000e-08 ± 0.1%"),
        (3.2e-20, 0.9, "3e-20 ± 90%"),
        (1.0, 0.0, "1"),
    ],
)
def test_prints_only_supported_digits(value, rel_error, text):
    assert str(Estimate(math.log(value), rel_error)) == text


def test_lives_below_the_smallest_float():
    estimate = Estimate(-1000 * math.log(10) + math.log(2.5), 0.02)
    assert estimate.value == 0
    assert str(estimate) == "2.50e-1000 ± 2%"


def test_interval_is_student_t_and_never_negative():
    half = stats.t(7).ppf(0.995) * 0.02
    np.testing.assert_allclose(Estimate(math.log(2), 0.01, dof=7).ci(0.99), (2 - half, 2 + half))
    assert Estimate(0.0, 3.0).ci()[0] == 0
    assert Estimate(-math.inf, math.inf).ci() == (0, math.inf)
    with pytest.raises(ValueError, match="between 0 and 1"):
        Estimate(0.0).ci(95)


def test_is_frozen_and_picklable():
    estimate = Estimate(0.0, diagnostics={"ess": 3.0})
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.n = 2
    with pytest.raises(TypeError):
        estimate.diagnostics["ess"] = 4
    assert pickle.loads(pickle.dumps(estimate)).diagnostics == {"ess": 3.0}


def test_arrays_index_back_to_single_estimates():
    both = stack([Estimate(0.0, 0.1, diagnostics={"ess": 9}), doubt(Estimate(-1.0, 0.2), "Why.")])
    assert both.reliable.tolist() == [True, False]
    assert [e.rel_error for e in both] == [0.1, 0.2]
    assert both[0].diagnostics["ess"] == 9 and both[1].doubts == "Why."
    assert both.ci()[0].shape == (2,)


def test_complement_keeps_the_absolute_error():
    rest = affine(Estimate(math.log(0.2), 0.01), 1.0, -1)
    assert rest.value == pytest.approx(0.8) and rest.rel_error == pytest.approx(0.0025)
    assert not affine(Estimate(0.1, 0.01), 1.0, -1).reliable


def test_a_negative_estimate():
    both = stack([Estimate(math.log(2), 0.01, sign=-1), Estimate(math.log(2), 1.0)])
    low, wide = both
    assert (
        both.value == pytest.approx([-2, 2]) and float(low) == pytest.approx(-2) and str(low) == "-2.000 ± 1%"
    )
    assert low.ci() == pytest.approx((-2.0392, -1.9608)) and wide.ci() == pytest.approx((0, 5.92), abs=1e-3)
    assert signed(wide, 2, 2).ci() == pytest.approx((-1.92, 5.92), abs=1e-3)
