import math

import numpy as np
import pytest
from scipy import special

from rarelib.numerics.log_trapezoid import log_integral


def log_normal_density(x, mean, sd):
    return -(((x - mean) / sd) ** 2) / 2 - math.log(sd * math.sqrt(2 * math.pi))


def test_a_faint_narrow_peak_is_found_beside_a_wide_one():
    def f(x):
        return np.logaddexp(log_normal_density(x, -20, 1), math.log(1e-6) + log_normal_density(x, 31.4, 0.5))

    value, converged = log_integral(f, -50, 50, 1e-12)
    assert converged
    assert value == pytest.approx(math.log1p(1e-6), abs=1e-12)


@pytest.mark.parametrize("shape", [0.5, 3, 5000])
def test_the_gamma_function(shape):
    value, converged = log_integral(lambda x: shape * x - np.exp(x), -80, 12, 1e-11)
    assert converged
    assert value == pytest.approx(special.gammaln(shape), abs=1e-10)


def test_a_jump_is_not_called_converged():
    assert not log_integral(lambda x: np.where(x < 0.3, -x * x, -x * x - 1), -9, 9, 1e-14)[1]
