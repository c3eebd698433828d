import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import rarelib as rl

NAMES = ["A", "B", "C"]
MEAN = pd.Series([0.1, -0.2, 0.3], NAMES)
COV = pd.DataFrame([[0.04, 0.01, 0.0], [0.01, 0.25, -0.05], [0.0, -0.05, 0.09]], NAMES, NAMES)
WEIGHTS = pd.Series([90.0, 10.0, -20.0], NAMES)
PLAIN = rl.LognormalSum(MEAN.to_numpy(), COV.to_numpy(), WEIGHTS.to_numpy())


def tail(*model):
    return rl.LognormalSum(*model).sf(150, rng=0).value


def test_weights_in_another_order():
    cov = pd.DataFrame(np.diag([0.01, 0.25]), ["A", "B"], ["A", "B"])
    for mean in pd.Series({"A": 0, "B": 0}), [0, 0], 0:
        assert tail(mean, cov, pd.Series({"B": 10, "A": 90})) == pytest.approx(4.824244e-4, rel=4e-3)


@pytest.mark.parametrize(
    "model",
    [
        (MEAN, COV.loc[["C", "A", "B"], ["B", "C", "A"]], WEIGHTS[::-1]),
        (MEAN.reset_index(drop=True), COV, WEIGHTS.tolist()),
        (MEAN, COV.iloc[::-1, ::-1].reset_index(drop=True), WEIGHTS),
        (MEAN.astype("Float64"), COV.convert_dtypes(), WEIGHTS[::-1].astype("Int64")),
        (MEAN.reset_index(drop=True), pd.DataFrame(COV.to_numpy()), WEIGHTS.reset_index(drop=True)[::-1]),
        (MEAN.set_axis(list("AAB")), COV.to_numpy(), WEIGHTS.set_axis(list("AAB"))),
        (MEAN.to_frame("mean"), COV, WEIGHTS[::-1].to_dict()),
        (MEAN.to_numpy(), COV.set_axis(["V1", "V2", "V3"], axis=1), WEIGHTS),
        (
            MEAN.set_axis([1, 2, 5]),
            pd.DataFrame(COV.to_numpy(), [1, 2, 5], list("125")),
            WEIGHTS.set_axis([1, 2, 5])[::-1],
        ),
    ],
    ids=[
        "shuffled",
        "unnamed",
        "named on one side",
        "nullable",
        "numbers",
        "repeats in one order",
        "frame and dict",
        "R",
        "numeric tickers",
    ],
)
def test_labelled_inputs_give_the_same_bits_as_plain_ones(model):
    assert tail(*model) == PLAIN.sf(150, rng=0).value


def test_the_first_labelled_input_sets_the_order_of_the_terms():
    model = rl.LognormalSum(MEAN[::-1], COV, WEIGHTS)
    assert model.labels == ("C", "B", "A") and PLAIN.labels is None
    ours, plain = (one.contributions(150, rng=0).value for one in (model, PLAIN))
    np.testing.assert_allclose(ours[::-1], plain, rtol=5e-3)


def test_a_basket_is_matched_by_name():
    sd = pd.Series(np.sqrt(np.diag(COV)), NAMES)
    spots, yields, corr = 1 + MEAN, sd / 10, COV / np.outer(sd, sd)

    def price(spots, sd, corr, weights, yields):
        return rl.finance.basket_price(
            spots, 100, 0.02, sd, 1, corr, weights=weights, dividend_yield=yields, rng=0
        )

    plain = price(*(one.to_numpy() for one in (spots, sd, corr, WEIGHTS, yields)))
    assert (
        price(spots, sd[::-1], corr.iloc[[1, 2, 0], ::-1], WEIGHTS[::-1], yields[::-1]).value == plain.value
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            (MEAN, COV, WEIGHTS.rename({"B": "X"})),
            "'X' in weights but not in mean; 'B' in mean but not in weights",
        ),
        ((MEAN, COV, WEIGHTS[:2]), "'C' in mean but not in weights"),
        ((0, COV.rename(columns={"A": "Z"})), "'Z' in the columns of cov but not in its rows"),
        ((MEAN, COV, WEIGHTS[["A", "B", "C", "A"]]), "weights repeats 'A'"),
        ((MEAN[::-1], COV, [1, 2, 3]), "mean and cov are in different orders, so weights needs labels too"),
        ((MEAN, COV.to_numpy(), WEIGHTS[::-1]), "cov needs labels too"),
        ((MEAN, COV, WEIGHTS.reindex(NAMES[::-1]).where(WEIGHTS > 0)), r"weights\[2\] is NaN"),
    ],
)
def test_labels_that_cannot_be_matched_are_listed(model, message):
    with pytest.raises(ValueError, match=message):
        rl.LognormalSum(*model)


def test_the_library_loads_no_pandas():
    code = "import sys, rarelib; rarelib.LognormalSum(0, [[1]], [2]); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
