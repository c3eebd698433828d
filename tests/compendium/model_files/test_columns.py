"""Files that hold more than one vector or a plain covariance."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from rarelib.compendium.model_files import read_matrix, read_model

NAMES = ["A", "B", "C"]
MEAN, VOL, WEIGHTS = [0.05, -0.02, 0.1], [0.2, 0.35, 0.1], [10, -4, 0]
CORR = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])
COV = CORR * np.outer(VOL, VOL)
MEAN_CSV = "name,mean\nA,0.05\nB,-0.02\nC,0.1\n"
CORR_CSV = ",A,B,C\nA,1,0.5,-0.2\nB,0.5,1,0.3\nC,-0.2,0.3,1\n"
COV_CSV = pd.DataFrame(COV, NAMES, NAMES).to_csv(float_format="%.6g")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(mean=MEAN_CSV, cov=CORR_CSV, weights=None, vol=None):
    for name, text in {"mean": mean, "cov": cov, "weights": weights, "vol": vol}.items():
        Path(name).write_text(text or "", encoding="utf-8")
    return read_model("mean", "cov", weights and "weights", vol_path=vol and "vol")


def plus(text, column):
    """Add a column, whose heading and cells are parted by bars."""
    return "".join(
        f"{line},{cell}\n" for line, cell in zip(text.splitlines(), column.split("|"), strict=True)
    )


def assert_implied(model):
    assert model.mean.tolist() == MEAN
    np.testing.assert_allclose(model.cov, COV, rtol=1e-12)
    assert "is read as a correlation matrix, with volatilities of 0.1 to 0.35" in " ".join(model.notes)
    assert "not used" not in " ".join(model.notes)


@pytest.mark.parametrize(
    "column",
    [
        *(f"{name}|0.2|0.35|0.1" for name in ("vol", "Volatility", "sd", "SD", "std", "stdev", "StdDev")),
        *(f"{name}|0.2|0.35|0.1" for name in ("sigma", "σ", "sdlog", "ann_vol", "Volatilität")),
        "Std. Dev.|0.2|0.35|0.1",
        "Standard deviation (annual)|20%|35 %|0.1",
        "Vol (%)|20|35|10",
        "Vol (%)|20%|35%|10%",
        "vol_pct|20|35|10",
        "vol [bp]|2000|3500|1000",
        *(f"{name}|0.04|0.1225|0.01" for name in ("variance", "var", "σ²", "sigma^2")),
    ],
)
def test_volatilities_in_any_file_turn_correlations_into_a_covariance(column):
    assert_implied(read(plus(MEAN_CSV, column)))
    assert_implied(read(weights=plus("name,weight\nA,1\nB,2\nC,3", column)))
    assert_implied(read(cov=plus(CORR_CSV, column)))
    assert_implied(read(vol=plus("name\nA\nB\nC", column)))


@pytest.mark.parametrize(
    "files",
    [
        {"mean": "vol (%),mean\n20,0.05\n35,-0.02\n10,0.1"},
        {"mean": "name;Vol %;Mean %\nA;20,0;5\nB;35;-2\nC;10;10"},
        {"mean": "name,mean,vol\n,,%\nA,0.05,20\nB,-0.02,35\nC,0.1,10"},
        {"mean": ",A,B,C\nmean,0.05,-0.02,0.1\nvol,0.2,0.35,0.1"},
        {"mean": ",A,B,C\nvol,0.2,0.35,0.1\nweight,1,2,3\nmean,0.05,-0.02,0.1"},
        {"mean": plus(MEAN_CSV, "vol|0.2|0.35|0.1"), "cov": ",C,A,B\nC,1\nA,-0.2,1\nB,0.3,0.5,1"},
        {"weights": "name,sd,weight\nC,0.1,1\nA,0.2,1\nB,0.35,1"},
        {"mean": '"mean" "vol"\n"1" 0.05 0.2\n"2" -0.02 0.35\n"3" 0.1 0.1'},
        {"vol": "Annual vol (%)\n20\n35\n10"},
        {"mean": "name mean vol (%)\nA 0.05 20\nB -0.02 35\nC 0.1 10"},
        {"vol": "C,0.1\nA,0.2\nB,0.35"},
        {"vol": "20%\n35%\n10%", "cov": "100%,50%,-20%\n,100%,30%\n,,100%"},
        {"vol": "0.2 0.35 0.1", "cov": "100,50,-20\n50,100,30\n-20,30,100"},
        {"cov": ",Vol (%),C,A,B\nC,10,1\nA,20,-0.2,1\nB,35,0.3,0.5,1"},
        {"cov": ",A,B,C,vol\nA,1,,,0.2\nB,0.5,1,,0.35\nC,-0.2,0.3,1,0.1"},
        {"cov": "vol,A,B,C\n0.2,1,0.5,-0.2\n0.35,0.5,1,0.3\n0.1,-0.2,0.3,1"},
        {"cov": "A B C sd\nA 1 0.5 -0.2 0.2\nB 0.5 1 0.3 0.35\nC -0.2 0.3 1 0.1"},
        {"cov": ",0,1,2,vol\n0,1,0.5,-0.2,0.2\n1,0.5,1,0.3,0.35\n2,-0.2,0.3,1,0.1"},
        {"cov": ",0,1,2\n0,1,0.5,-0.2\n1,0.5,1,0.3\n2,-0.2,0.3,1\nvol,0.2,0.35,0.1"},
        {"cov": CORR_CSV + "\nvol,0.2,0.35,0.1"},
        {"cov": ",C,A,B\nVol (%),10,20,35\nA,-0.2,1,0.5\nB,0.3,0.5,1\nC,1,-0.2,0.3"},
    ],
)
def test_layouts_of_volatilities(files):
    assert_implied(read(**files))


def test_two_assets_with_a_row_each_for_mean_and_vol():
    model = read(",A,B\nmean,1,2\nvol,0.5,0.25", "1,0.5\n0.5,1")
    assert (model.mean.tolist(), model.cov.tolist()) == ([1, 2], [[0.25, 0.0625], [0.0625, 0.0625]])


def test_the_summary_and_correlations_of_pandas_give_its_covariance():
    logs = pd.DataFrame(np.random.default_rng(1).normal(0, 0.2, (30, 3)), columns=NAMES)
    model = read(logs.describe().to_csv(), logs.corr().to_csv())
    np.testing.assert_allclose(model.cov, logs.cov())
    np.testing.assert_allclose(model.mean, logs.mean())


def test_one_table_may_hold_the_whole_model():
    Path("all").write_text(
        plus(plus(plus(CORR_CSV, "mean|0.05|-0.02|0.1"), "vol|.2|.35|.1"), "weight|10|-4|0")
    )
    model = read_model("all", "all")
    assert_implied(model)
    assert model.weights.tolist() == WEIGHTS


@pytest.mark.parametrize("style, vols", [("0.0%", VOL), ("0.0", [20, 35, 10]), ('0.0"%"', [20, 35, 10])])
def test_a_workbook_with_per_cent_cells_and_a_sheet_left_over(style, vols):
    book = openpyxl.Workbook()
    for name, rows in {
        "Mean": [["name", "mean", "Vol (%)"], *zip(NAMES, MEAN, vols, strict=True)],
        "Corr": CORR.tolist(),
        "Holdings": [WEIGHTS],
    }.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cell in book["Mean"]["C"]:
        cell.number_format = style
    book.save("b.xlsx")
    assert_implied(read_model("b.xlsx:mean", "b.xlsx:Corr", "b.xlsx:Holdings"))
    assert "the sheet b.xlsx:Holdings is not used" in read_model("b.xlsx:mean", "b.xlsx:Corr").notes


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("names", [["SD", "MU", "W"], ["A", "B", "VOL"]])
def test_tickers_that_look_like_headings_stay_labels(names, index, header):
    for rows, columns in (names, names), (names, None), (None, names):
        cov = pd.DataFrame(COV, rows, columns).to_csv(index=index, header=header)
        model = read(pd.Series(MEAN, names, name="x").to_csv(), cov)
        assert (model.mean.tolist(), model.cov.tolist(), model.notes) == (MEAN, COV.tolist(), ())


@pytest.mark.parametrize("corner", ["Sigma", "var"])
@pytest.mark.parametrize("rows, columns", [(None, None), (NAMES, None), (None, NAMES)])
def test_a_corner_that_looks_like_a_heading_is_none(corner, rows, columns):
    model = read(cov=pd.DataFrame(COV, rows, columns).to_csv(index_label=corner))
    assert (model.cov.tolist(), model.notes) == (COV.tolist(), ())


def test_one_asset_with_its_volatility_beside_the_matrix():
    assert read("A,0", ",A,vol\nA,1,0.5").cov.tolist() == [[0.25]]
    assert read("SD,0", ",0\nSD,0.5").cov.tolist() == [[0.5]]


@pytest.mark.parametrize(
    "column", ["vol|0.2|0.35|0.1", "vol|20|35|10", "Vol (%)|0.2|0.35|0.1", "var|0.04|0.12|0.01"]
)
def test_volatilities_that_agree_leave_a_covariance_alone(column):
    model = read(plus(MEAN_CSV, column), COV_CSV)
    np.testing.assert_allclose(model.cov, COV)
    assert len(model.notes) == 1 and "agrees with the diagonal of cov" in model.notes[0]


def test_volatilities_of_another_horizon_leave_a_covariance_alone_with_a_warning():
    model = read(plus(MEAN_CSV, "vol|0.4|0.7|0.2"), COV_CSV)
    np.testing.assert_allclose(model.cov, COV)
    assert len(model.notes) == 1 and "DISAGREES" in model.notes[0] and "'B' is 0.7" in model.notes[0]


def test_correlations_with_no_volatilities_open_as_a_covariance_with_a_note():
    model = read()
    assert model.cov.tolist() == CORR.tolist()
    assert "cov looks like a correlation matrix" in model.notes[0]


def test_a_file_of_its_own_comes_before_a_column():
    model = read(plus(plus(MEAN_CSV, "vol|1|2|3"), "weight|1|n/a|3"), weights="10,-4,0", vol="0.2,0.35,0.1")
    np.testing.assert_allclose(model.cov, COV)
    assert model.weights.tolist() == WEIGHTS
    assert "column C ('vol') of mean is not used: the volatilities are row 1 of vol" in model.notes
    assert "column D ('weight') of mean is not used: the weights are row 1 of weights" in model.notes


@pytest.mark.parametrize(
    "mean, weights",
    [
        (plus(MEAN_CSV, "weight|10|-4|0"), WEIGHTS),
        (plus(MEAN_CSV, "Portfolio weight (%)|10|−4|0"), WEIGHTS),
        (plus(MEAN_CSV, 'Exposure|"(1,234)"|"$2,000"|0'), [-1234, 2000, 0]),
        ("name\tmean\tw\nA\t0,05\t1.250\nB\t-0,02\t2\nC\t0,1\t3", [1250, 2, 3]),
        ("weight,mean\n1,0.05\n2,-0.02\n3,0.1", [1, 2, 3]),
    ],
)
def test_a_column_of_weights_is_used_with_a_note(mean, weights):
    model = read(mean, COV_CSV)
    assert (model.mean.tolist(), model.weights.tolist()) == (MEAN, weights)
    assert model.notes[0].startswith("the weights are column") and "not used" not in " ".join(model.notes)


def test_weights_as_accountants_write_them():
    assert read(weights='A,"$ (1,234.00)"\nB, $ - \nC,−5').weights.tolist() == [-1234, 0, -5]
    Path("weights").write_text("1,500\n(1,234)\n2,500")
    assert read_model("mean", "cov", "weights", decimal="point").weights.tolist() == [1500, -1234, 2500]


def test_zero_variances_and_singular_matrices_pass():
    assert read(cov="4,0,2\n0,0,0\n2,0,1").cov.tolist() == [[4, 0, 2], [0, 0, 0], [2, 0, 1]]
    assert not read(cov="0\n0,0\n0,0,0").cov.any()
    assert read(vol="1,0,2").cov.tolist() == [[1, 0, -0.4], [0, 0, 0], [-0.4, 0, 4]]


@pytest.mark.parametrize(
    "files, note",
    [
        ({"mean": plus(MEAN_CSV, "price|5|6|7")}, "column C ('price') of mean is not used"),
        ({"mean": plus(MEAN_CSV, "VaR|5|6|7")}, "column C ('VaR') of mean is not used"),
        ({"mean": plus(MEAN_CSV, "side|long|short|long")}, "column C ('side') of mean is not used"),
        ({"mean": plus(MEAN_CSV, "exposure|EU|US|US")}, "column C ('exposure') of mean is not used"),
        (
            {"mean": plus(MEAN_CSV, "vol|0.2||0.1")},
            "column C ('vol') of mean is not used, and cannot be checked",
        ),
        ({"mean": MEAN_CSV + "Total,0.13"}, "row 5 ('Total') of mean is not used"),
        ({"mean": "Horizon:,10\n" + MEAN_CSV}, "row 1 ('Horizon:') of mean is not used"),
        ({"mean": "mean,0.05,-0.02,0.1\nunits,1,2,4"}, "row 2 ('units') of mean is not used"),
        ({"weights": plus(MEAN_CSV, "weight|5|6|7")}, "column B ('mean') of weights is not used"),
        ({"cov": plus(COV_CSV, "mean|5|6|7")}, "column E ('mean') of cov is not used"),
        ({"cov": plus(COV_CSV, "unit|EUR|USD|EUR")}, "column E ('unit') of cov is not used"),
        ({"cov": "Scale:,100\n" + COV_CSV}, "row 1 ('Scale:') of cov is not used"),
    ],
)
def test_what_is_not_used_is_named(files, note):
    model = read(**{"cov": COV_CSV} | files)
    assert model.mean.tolist() == MEAN
    assert len(model.notes) == 1 and model.notes[0].startswith(note)


@pytest.mark.parametrize(
    "files, message",
    [
        ({"mean": "vol\n0.2\n0.35\n0.1"}, "headed 'vol', but are given as the mean"),
        ({"mean": "name,Std Dev (%)\nA,20\nB,35\nC,10"}, "but are given as the mean"),
        ({"mean": "Annual volatility\n0.2\n0.35\n0.1"}, "but are given as the mean"),
        ({"mean": '"sd"\n"A" 0.2\n"B" 0.35\n"C" 0.1'}, "but are given as the mean"),
        ({"mean": "variance,0.2,0.35,0.1"}, "but are given as the mean"),
        ({"weights": "sigma\n0.2\n0.35\n0.1"}, "but are given as the weights"),
        ({"mean": ",x\n3,\n1,\n2,"}, r"no numbers under cell B1"),
        ({"vol": MEAN_CSV}, "but are given as the vol"),
        ({"vol": "0.2,-0.35,0.1"}, "vol: cell B1.*cannot be negative"),
        ({"vol": "0.2\n0.35"}, "vol has 2 numbers"),
        ({"vol": "20,35,10"}, r"vol: cell B1 \('35'\) may be in per cent"),
        ({"vol": "vol (%)\n0.2\n0.35\n0.1"}, "cell A3.*may be 0.35% or 35"),
        ({"vol": "variance (%)\n4\n12\n1"}, "cell A3.*no unit in the heading"),
        ({"vol": "sigma (dB)\n4\n3\n1"}, "cell A2.*is in dB"),
        ({"mean": plus(MEAN_CSV, "vol|0.2||0.1")}, r"mean: cell C3 \(empty\) is not a number"),
        ({"mean": plus(MEAN_CSV, "weight|2|tbd|1")}, r"mean: cell C3 \('tbd'\) is not a number"),
        ({"mean": plus(plus(MEAN_CSV, "weight|2|3|1"), "exposure|4|6|2")}, "different weights.*--weights"),
        ({"mean": plus(plus(MEAN_CSV, "vol|.2|.3|.1"), "daily vol|.02|.03|.01")}, "'B'.*pass --vol"),
        (
            {"vol": "0.2,0.37,0.1", "cov": COV_CSV},
            "'B' is 0.37 by row 1 of vol, but 0.35 by the diagonal of cov",
        ),
    ],
)
def test_what_can_be_read_in_two_ways_is_refused(files, message):
    with pytest.raises(ValueError, match=message):
        read(**files)


SHUFFLE = [2, 0, 1]


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    "mean", [",mean\n|{0},{2}", '"","x"\n|"{0}",{2}', "|{0},{2}", "|V{0},{2}", "|{0},{1},{2}"]
)
@pytest.mark.parametrize(
    "names", ["V1 V2 V3", "X1 X2 X3", "0 1 2", "1 2 3", "x_0 x_1 x_2", "Asset1 Asset2 Asset3"]
)
@pytest.mark.parametrize("index", [True, False])
def test_shuffled_row_numbers_are_matched_by_number(first, mean, names, index):
    header, row = mean.split("|")
    rows = [row.format(i + first, NAMES[i], MEAN[i]) for i in SHUFFLE]
    cov = pd.DataFrame(COV, [1, 2, 3], names.split()).to_csv(index=index)
    model = read(header + "\n".join(rows), cov)
    assert model.mean.tolist() == [MEAN[i] for i in SHUFFLE]
    assert model.cov.tolist() == COV[np.ix_(SHUFFLE, SHUFFLE)].tolist()


@pytest.mark.parametrize(
    "rows, columns, values",
    [
        ("3 1 2", "V1 V2 V3", COV[SHUFFLE]),
        ("3 1 2", "V1 V2 V3", COV[np.ix_(SHUFFLE, SHUFFLE)]),
        ("1 2 3", "V3 V1 V2", COV[np.ix_(SHUFFLE, SHUFFLE)]),
    ],
)
def test_a_matrix_with_shuffled_numbers(rows, columns, values):
    model = read("V1,0\nV2,1\nV3,2", pd.DataFrame(values, rows.split(), columns.split()).to_csv())
    order = np.argsort(model.mean)
    assert model.cov[np.ix_(order, order)].tolist() == COV.tolist()


@pytest.mark.parametrize(
    "mean, order",
    [
        ('"", "x"\n"3", 0.1\n"1", 0.05\n"2", -0.02', SHUFFLE),
        (",mean\n3.0,0.1\n1.0,0.05\n2.0,-0.02", SHUFFLE),
        ("mean,id\n0.1,3\n0.05,1\n-0.02,2", SHUFFLE),
        ("rank,name,mean\n3,A,0.05\n1,B,-0.02\n2,C,0.1", [0, 1, 2]),
        ("mean,units\n0.05,3\n-0.02,1\n0.1,2", [0, 1, 2]),
        ("Bond 3,0.05\nBond 1,-0.02\nBond 2,0.1", [0, 1, 2]),
    ],
)
def test_row_numbers_are_told_from_other_whole_numbers(mean, order):
    model = read(mean, pd.DataFrame(COV, columns=["V1", "V2", "V3"]).to_csv(index=False))
    assert model.mean.tolist() == [MEAN[i] for i in order]
    assert model.cov.tolist() == COV[np.ix_(order, order)].tolist()
    assert model.notes


def test_shuffled_numbers_beside_a_file_with_none():
    mean, bare = "3,0.1\n1,0.05\n2,-0.02", pd.DataFrame(COV).to_csv(index=False, header=False)
    assert "numbered out of order" in read(",mean\n" + mean, bare).notes[0]
    with pytest.raises(ValueError, match="weights needs labels"):
        read(mean, "V1,V2,V3\n" + bare, "5\n6\n7")


def prices(days):
    logs = np.random.default_rng(2).normal(0, 0.02, (days, 3)).cumsum(axis=0)
    return pd.DataFrame(100 * np.exp(logs), pd.date_range("2024-01-30", periods=days), NAMES)


@pytest.mark.parametrize("rows", [3, 40])
@pytest.mark.parametrize("kind", ["prices", "returns"])
def test_a_table_by_date_is_refused_even_if_it_is_square(rows, kind):
    (prices(rows) if kind == "prices" else prices(rows + 1).pct_change()[1:]).to_csv("t")
    with pytest.raises(ValueError, match=r"read_prices\('t'\).* If it holds returns"):
        read_matrix("t")


@pytest.mark.parametrize("rows", [3, 40])
def test_observations_with_no_dates_get_a_hint(rows):
    stream = io.BytesIO()
    np.save(stream, prices(rows))
    for data in prices(rows).to_csv(index=False).encode(), stream.getvalue():
        Path("t").write_bytes(data)
        with pytest.raises(ValueError, match="if its rows are prices or returns"):
            read_matrix("t")


def test_a_covariance_of_maturities_is_no_history():
    dates = ["2025-03-01", "2025-06-01", "2025-09-01"]
    text = pd.DataFrame(COV, dates, dates).to_csv(float_format="%.6g")
    np.testing.assert_allclose(read("1,2,3", text).cov, COV)
    with pytest.raises(ValueError, match="not symmetric"):
        read("1,2,3", text.replace("0.035", "0.053", 1))
