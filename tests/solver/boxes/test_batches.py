"""Many boxes in one call, and the default method's choice between quadrature and sampling."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import rarelib as rl
from rarelib.solver.boxes import batch, methods

INF = math.inf
PAIR = rl.Gaussian([1, -2], [[4, 1.2], [1.2, 1]])
COV = np.array([[4, 1, 2, -1], [1, 4, 0.5, 2], [2, 0.5, 4, 1], [-1, 2, 1, 4]])
DENSE = rl.Gaussian(0, COV)
NAMED = rl.Gaussian(pd.Series({"a": 1, "b": -2}), PAIR.cov)
pytestmark = pytest.mark.filterwarnings("error")


def varied(m, d):
    """Return bounds that are near or far, narrow or wide, and sometimes missing or equal."""
    rng = np.random.default_rng(0)
    lower = rng.normal(size=(m, d)) * rng.choice([1, 20], (m, 1))
    upper = lower + rng.choice([0, 1e-9, 1, 3, INF], (m, d), p=[0.02, 0.08, 0.2, 0.2, 0.5])
    lower[rng.random((m, d)) < 0.3] = -INF
    lower[::9], upper[::9] = -15, 14
    return lower, upper


def test_many_pairs_match_scipy_and_take_no_step_for_each(monkeypatch):
    monkeypatch.delattr(batch, "one_box")
    lower, upper = varied(3000, 2)
    found = PAIR.probability(lower, upper)
    theirs = stats.multivariate_normal.cdf(upper, PAIR.mean, PAIR.cov, lower_limit=lower, rng=0)
    assert found.value == pytest.approx(theirs, abs=1e-5)
    assert found.reliable.all() and found.rel_error.max() < 1e-9 and not found.n.any()
    assert set(found.diagnostics["plan"]) == {"exact"} and set(found.method) == {"auto"}
    assert not found.log_value.flags.writeable


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize(
    "cov",
    [
        [[2.0]],
        PAIR.cov,
        [[1, 0.999], [0.999, 1]],
        [[1, -2], [-2, 4]],
        [[0, 0], [0, 1]],
        COV[:3, :3],
        np.eye(9),
        linalg.block_diag(PAIR.cov, 1, COV[1:, 1:]),
    ],
)
def test_a_box_has_the_same_bits_in_a_batch_and_alone(cov, method):
    y, (lower, upper) = rl.Gaussian(0.5, cov), varied(30, len(cov))
    for one, low, high in zip(y.probability(lower, upper, method=method), lower, upper, strict=True):
        alone = y.probability(low, high, method=method)
        assert (one.log_value, one.rel_error) == (alone.log_value, alone.rel_error)
        np.testing.assert_equal(
            {name: one.diagnostics[name] for name in alone.diagnostics}, dict(alone.diagnostics)
        )


@pytest.mark.parametrize("cov", [0.5 + 0.5 * np.eye(5), linalg.toeplitz(0.7 ** np.arange(5))])
def test_batches_of_factor_and_markov_boxes(cov):
    y, (lower, upper) = rl.Gaussian(0, cov), varied(12, 5)
    alone = [y.probability(*box, method="exact").log_value for box in zip(lower, upper, strict=True)]
    assert y.probability(lower, upper, method="exact").log_value.tolist() == alone


def test_each_row_gets_the_plan_that_suits_it():
    lower = [[1, 1, 1, 1], [1, 1, -INF, 1], [-INF] * 4, [1e7, 0, 0, 0], [-9] * 4, [INF] * 4, [1, 1, 1, 1]]
    with pytest.warns(rl.ReliabilityWarning, match="of row 3 is not reliable") as caught:
        found = DENSE.probability(lower, rng=0)
    assert caught[0].filename == __file__
    assert " ".join(found.diagnostics["plan"]) == "tilted exact exact bounds outside exact tilted"
    assert found.reliable.tolist() == [True] * 3 + [False] + [True] * 3
    assert found.value[[2, 5]].tolist() == [1, 0]
    assert 0 < abs(found.log_value[0] - found.log_value[6]) < 4.5 * math.hypot(*found.rel_error[[0, 6]])


@pytest.mark.parametrize("method", ["auto", "mean_shift", "crude"])
def test_sampled_rows(method):
    lower = np.array([[1, -2], [2, -1.5], [INF, 0]])
    one, three = (PAIR.probability(lower, method=method, n=2**14, rng=0, workers=w) for w in (1, 3))
    assert np.array_equal(one.log_value, three.log_value) and one.n.tolist() == [2**14, 2**14, 0]
    assert np.all(np.abs(one.value - PAIR.probability(lower).value) <= 4.5 * one.rel_error * one.value)


@pytest.mark.parametrize(
    ("lower", "upper", "shape"),
    [
        ((5, 2), (), (5,)),
        ((2,), (5, 2), (5,)),
        ((1, 2), (), (1,)),
        ((0, 2), (2,), (0,)),
        ((3, 1, 2), (4, 2), (3, 4)),
    ],
)
def test_bounds_broadcast(lower, upper, shape):
    rng = np.random.default_rng(0)
    lower, upper = -rng.random(lower), rng.random(upper)
    found = PAIR.probability(lower, upper)
    assert found.value.shape == found.ci()[0].shape == found.reliable.shape == shape
    lower, upper = (np.broadcast_to(bound, (*shape, 2)) for bound in (lower, upper))
    for i in np.ndindex(shape):
        assert found[i].value == PAIR.probability(lower[i], upper[i]).value


@pytest.mark.parametrize("m", [1, 2, 3])
def test_columns_are_matched_by_name(m):
    lower = np.arange(2.0 * m).reshape(m, 2)
    frame, truth = pd.DataFrame(lower, columns=["a", "b"]), PAIR.probability(lower, [7, 9]).log_value
    for table in frame, frame[["b", "a"]], frame[["b", "a"]].to_dict("list"), lower:
        assert np.array_equal(NAMED.probability(table, {"a": 7, "b": 9}).log_value, truth)
    assert NAMED.probability(pd.DataFrame({"x": {"b": 1, "a": 0}})).value == PAIR.probability([0, 1]).value


TABLE = pd.DataFrame({"b": [0, 1], "a": [2, 3]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PAIR.probability(np.zeros((2, 1))), r"shape \(m, 2\).*\(2, 1\)"),
        (lambda: PAIR.probability(np.zeros((3, 2)), np.ones((4, 2))), r"\(3, 2\).*\(4, 2\)"),
        (lambda: PAIR.probability([[0, 0], [0, math.nan]]), r"lower\[1, 1\] is NaN"),
        (lambda: PAIR.probability([[0, 0], [0, 0], [2, 0]], 1), r"lower\[2, 0\] = 2.0 is above"),
        (lambda: DENSE.probability([[1, 1, 1, -INF], [1, 1, 1, 1]], method="exact"), "row 1: .*exact"),
        (lambda: NAMED.probability(TABLE.rename(columns={"b": "z"})), "labels differ: 'z'"),
        (lambda: NAMED.probability(TABLE.T), "transpose"),
        (lambda: NAMED.probability(TABLE, TABLE[::-1] + 9), "rows.*different orders"),
        (lambda: NAMED.probability(TABLE, [[8, 9], [9, 8]]), "upper needs labels"),
        (lambda: PAIR.sample(np.zeros((3, 2))), "shapes differ"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_default_integrates_unless_draws_are_asked_for():
    y = rl.Gaussian(0, COV[:3, :3])
    found = y.probability(1)
    assert (found.method, found.diagnostics["plan"], found.n) == ("auto", "exact", 0)
    assert found.log_value == y.probability(1, method="exact").log_value
    for options in {"n": 4096}, {"n": 4096, "rtol": 0.01}, {"points": "sobol"}, {"points": "random"}:
        sampled = y.probability(1, rng=0, **options)
        assert sampled.diagnostics["plan"] == "tilted" and sampled.n > 0
        assert abs(sampled.log_value - found.log_value) < 4.5 * sampled.rel_error


def test_a_slow_quadrature_is_chosen_only_for_a_tight_rtol():
    chain = rl.Gaussian(0, linalg.toeplitz(0.1 ** np.arange(50)))
    assert chain.probability(-1, rng=0).diagnostics["plan"] == "tilted"
    assert chain.probability(-1, rtol=1e-8).diagnostics["plan"] == "exact"


def test_a_large_group_that_is_nearly_certain_is_sampled_for_its_complement():
    y = rl.Gaussian(0, 0.5 + 0.5 * np.eye(6))
    assert y.probability(upper=[[3] * 6, [8] * 6], rng=0).diagnostics["plan"].tolist() == ["exact", "outside"]


@pytest.mark.parametrize("result", [[-3.0, 0.01], [-0.001, 1e-12], [math.nan, math.nan]])
def test_an_unreliable_quadrature_gives_way_to_sampling(monkeypatch, result):
    truth = PAIR.probability(0).log_value
    monkeypatch.setattr(methods, "integrate", lambda parts, bounds: np.array(result)[:, None])
    for found in PAIR.probability(0, rng=0), PAIR.probability([[0, 0]], rng=0)[0]:
        assert found.diagnostics["plan"] == "tilted" and abs(found.log_value - truth) < 4.5 * found.rel_error


def test_no_draws_are_spent_on_a_doubt_that_comes_from_rounding():
    rho = 1 - 1e-12
    with pytest.warns(rl.ReliabilityWarning, match="row 1.*rounding"):
        found = rl.Gaussian(0, [[1, rho], [rho, 1]]).probability([[0, 0], [3, 0]], [4, 1])
    assert found.reliable.tolist() == [True, False] and not found.n.any()
    assert found.log_value[1] == pytest.approx(-(2**2) / (4 * (1 - rho)), rel=1e-6)
