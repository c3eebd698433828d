import numpy as np
import pytest

from rarelib.core.covariance import mean_and_cov
from rarelib.numerics.factor import factorise_any


def sample_cov(assets, months):
    rng = np.random.default_rng(assets)
    return np.cov(
        rng.normal(size=(assets, months)) * rng.uniform(1e-3, 1, (assets, 1)) + rng.normal(size=months)
    )


@pytest.mark.parametrize(("assets", "months"), [(2, 2), (10, 10), (50, 36), (200, 12), (5, 50)])
def test_the_rank_is_that_of_the_data(assets, months):
    cov = sample_cov(assets, months)
    factor = factorise_any(mean_and_cov(0, cov, 1000)[1])
    assert factor.rank == min(assets, months - 1) and not factor.lower[:, factor.rank :].any()
    np.testing.assert_allclose(factor.lower @ factor.lower.T, cov, atol=1e-12)


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda x: float(f"{x:.6g}"))])
def test_rounding_adds_no_rank_and_keeps_the_variances(rounded):
    cov = rounded(sample_cov(50, 36))
    mended = mean_and_cov(0, cov, 1000)[1]
    assert factorise_any(mended).rank == 35
    np.testing.assert_allclose(np.diag(mended), np.diag(cov), rtol=1e-14)


def test_a_small_variance_is_not_mistaken_for_rounding():
    assert factorise_any(mean_and_cov(0, np.diag([1, 1e-40, 0]), 10)[1]).rank == 2


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        (
            [[1, 1.001], [1.001, 1]],
            "smallest eigenvalue of its correlation matrix is -0.001,.*nearest semi-definite",
        ),
        ([[1, 0], [0, -1e-6]], r"cov\[1, 1\] is -1e-06"),
        ([[1, 0.1], [0.1, 0]], r"cov\[1, 1\] is 0, but cov\[0, 1\] is 0.1"),
    ],
)
def test_an_indefinite_matrix_is_refused(cov, message):
    with pytest.raises(ValueError, match=message):
        mean_and_cov(0, cov, 10)
