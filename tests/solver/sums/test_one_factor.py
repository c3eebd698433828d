import numpy as np
import pytest

from rarelib.solver.sums.exact import one_factor


@pytest.mark.parametrize("seed", range(40))
def test_any_one_factor_covariance_is_rebuilt(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(1, 9)
    loadings = rng.normal(size=d) * (rng.random(d) < 0.7) * 10 ** rng.uniform(-2, 1, d)
    cov = np.outer(loadings, loadings) + np.diag(10 ** rng.uniform(-3, 1, d))
    found, residual = one_factor(cov)
    np.testing.assert_allclose(np.outer(found, found) + np.diag(residual**2), cov, rtol=1e-13)


def test_equal_loadings_come_out_exactly_equal():
    loadings, _ = one_factor(np.diag(np.linspace(0.1, 2, 30)) + 0.3)
    assert np.ptp(loadings) == 0


@pytest.mark.parametrize(
    "cov",
    [
        [[1, 2, 2, 2], [2, 5, 4, 4], [2, 4, 4.5, 4], [2, 4, 4, 4.5]],
        1.2 * np.eye(3) - 0.2,
        0.5 ** np.abs(np.subtract.outer(range(5), range(5))),
        np.kron(np.eye(2), [[1, 0.5], [0.5, 1]]),
        [[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]],
        np.eye(4) + 1 + 1e-9 * np.eye(4)[::-1],
    ],
)
def test_other_covariances_are_refused(cov):
    with pytest.raises(ValueError, match="one common factor.*Monte Carlo"):
        one_factor(np.array(cov, dtype=float))
