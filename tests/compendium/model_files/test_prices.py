"""The files in `prices/` hold the simulated prices of `clean.csv`, in the shapes that people download."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from rarelib.compendium.model_files import read_matrix, read_prices, workbooks

FILES = Path(__file__).with_name("prices")
CLEAN = pd.read_csv(FILES / "clean.csv", index_col=0, parse_dates=True)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    Path("p.csv").write_text(text, encoding="utf-8")
    return read_prices("p.csv", **options)


def assert_same(prices, expected=CLEAN):
    assert list(prices.index) == list(expected.index) and list(prices) == list(expected)
    np.testing.assert_array_equal(prices, expected)


@pytest.mark.parametrize(
    "name, expected, note",
    [
        *((name, CLEAN, "") for name in ("clean", "day_first", "time_zones", "dollars")),
        ("three_header_rows", CLEAN, "headed Close, and not High, Low, Open, Volume"),
        ("one_ticker", CLEAN[["AAA"]].set_axis(["Close"], axis=1), "headed Close"),
        ("long", CLEAN.set_axis(["14001", "10002", "86003"], axis=1), ""),
        ("appended_twice", CLEAN, "repeat an earlier one are not used: 32,"),
        ("average_row", CLEAN, "no date are not used: 32"),
    ],
)
def test_a_download_gives_its_prices_and_says_what_was_left_out(name, expected, note):
    prices = read_prices(FILES / f"{name}.csv")
    assert_same(prices, expected)
    assert [note in text for text in prices.attrs["notes"]] == [True] * bool(note)


def test_no_return_is_taken_across_a_gap():
    with pytest.warns(UserWarning, match="gap in the dates: 2024-03-08 to 2025-03-10"):
        returns = np.log(read_prices(FILES / "gap.csv")).diff().dropna()
    np.testing.assert_array_equal(returns, np.log(CLEAN).diff().dropna().drop("2024-03-11"))


@pytest.mark.parametrize("step", ["B", "W", "ME", "QS", "YE", "h"])
def test_a_gap_is_judged_by_the_usual_step(step):
    table = CLEAN.set_axis(pd.date_range("1990-01-01", periods=30, freq=step))
    assert read(table.to_csv()).attrs["notes"] == []
    if step != "h":
        missing = table.index[10 : 20 if step == "B" else 11]
        assert len(read(table.drop(missing).to_csv()).diff().dropna()) == 28 - len(missing)


def test_an_asset_that_starts_late_is_named():
    with pytest.warns(UserWarning, match="of the 30 dates: CCC has 3$"):
        read_prices(FILES / "late_start.csv")


SAVED = {
    "newest first": lambda path: CLEAN[::-1].to_csv(path),
    "us": lambda path: CLEAN.to_csv(path, date_format="%m/%d/%y %I:%M %p"),
    "german": lambda path: CLEAN.to_csv(
        path, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16"
    ),
    "digits": lambda path: CLEAN.to_csv(path, date_format="%Y%m%d", sep="|"),
    "words": lambda path: CLEAN.to_csv(path, date_format="%d-%b-%y", sep="\t"),
    "long words": lambda path: CLEAN.to_csv(path, date_format="%A, %B %d, %Y"),
    "serial": lambda path: CLEAN.set_axis((CLEAN.index - pd.Timestamp("1899-12-30")).days).to_csv(path),
    "unix": lambda path: CLEAN.set_axis(CLEAN.index.as_unit("s").astype("int64")).to_csv(path),
    "numbered": lambda path: CLEAN.reset_index().to_csv(path),
    "dates last": lambda path: CLEAN.assign(Date=CLEAN.index).to_csv(path, index=False),
    "title": lambda path: Path(path).write_text("Closing prices, daily\n\n" + CLEAN.to_csv() + "Source: us"),
    "header twice": lambda path: Path(path).write_text(CLEAN[:20].to_csv() + CLEAN[10:].to_csv()),
    "exponents": lambda path: CLEAN.to_csv(path, float_format="%.18e"),
    "weekends": lambda path: CLEAN.asfreq("D").to_csv(path, na_rep="."),
    "listed": lambda path: CLEAN.stack().rename_axis(["Date", "Firm"]).rename("PX").swaplevel().to_csv(path),
    "xlsx": lambda path: CLEAN.to_excel(path, engine="openpyxl"),
}


@pytest.mark.parametrize("how", SAVED)
def test_other_spellings_give_the_same_prices_and_their_covariance_by_the_advice(how):
    path = "t.xlsx" if how == "xlsx" else "t.csv"
    SAVED[how](path)
    assert_same(read_prices(path))
    with pytest.raises(ValueError, match="looks like a table by date") as refusal:
        read_matrix(path)
    eval(re.search("`(.*)`", str(refusal.value))[1], {"np": np, "read_prices": read_prices})
    np.testing.assert_allclose(read_matrix("t_cov.csv").values, np.cov(np.diff(np.log(CLEAN), axis=0).T))


FIELDS = pd.concat({"Open": 3 * CLEAN, "Close": 2 * CLEAN, "Adj Close": CLEAN, "Volume": 0 * CLEAN}, axis=1)
SHAPES = {
    "fields on top": FIELDS,
    "assets on top": FIELDS.swaplevel(axis=1).sort_index(axis=1),
    "joined": FIELDS.set_axis([f"{asset}.{field}" for field, asset in FIELDS], axis=1),
    "tuples": FIELDS.set_axis(list(map(str, FIELDS)), axis=1),
    "listed": FIELDS.stack(future_stack=True).rename_axis(["Date", "Ticker"]).reset_index("Ticker"),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("path", ["t.csv", "t.xlsx"])
def test_an_adjusted_close_is_preferred(shape, path):
    SHAPES[shape].to_csv(path) if path == "t.csv" else SHAPES[shape].to_excel(path)
    with pytest.warns(UserWarning, match="the prices are those headed (AAA.|..)?Adj Close"):
        assert_same(read_prices(path))


def test_the_notice_of_a_dividend_is_no_second_price():
    text = (FILES / "one_ticker.csv").read_text() + "2024-02-21,,0.24 Dividend,,,\n"
    assert_same(read(text), read_prices(FILES / "one_ticker.csv"))


def workbook_with(place, value):
    CLEAN.to_excel("t.xlsx")
    book = openpyxl.load_workbook("t.xlsx")
    book.active[place] = value
    book.create_sheet("About")["A1"] = "Simulated prices"
    book.save("t.xlsx")
    return "t.xlsx"


@pytest.mark.parametrize("value, price", [("#N/A", np.nan), (None, np.nan), (1.125, 1.125), ("79.5", 79.5)])
@pytest.mark.parametrize("slowly", [False, True])
def test_both_readers_of_workbooks_give_the_same_prices(value, price, slowly, monkeypatch):
    if slowly:
        monkeypatch.setattr(workbooks, "_is_plain", lambda xml: False)
    else:
        monkeypatch.delattr(workbooks, "workbook_rows")
    expected = CLEAN.copy()
    expected.iloc[1, 0] = price
    assert_same(read_prices(workbook_with("B3", value)), expected)


@pytest.mark.parametrize("value, cause", [("#DIV/0!", "not a number"), ("=B2*2", "no stored value")])
def test_a_failed_formula_is_not_taken_for_a_missing_price(value, cause):
    with pytest.raises(ValueError, match=f"B3 .* {cause}"):
        read_prices(workbook_with("B3", value))


def test_a_stray_cell_far_away_does_not_fill_the_memory():
    with pytest.raises(ValueError, match="spans 90,000 rows and 16,384 columns"):
        read_prices(workbook_with("XFD90000", "x"))
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD90000"] = 4.0, " "
    book.save("cov.xlsx")
    assert read_matrix("cov.xlsx").values.tolist() == [[4.0]]


def test_assets_that_are_named_like_fields_are_assets():
    for names in (["LOW", "OPEN", "ID"], ["T. Rowe Price", "Close Brothers", "Gold"]):
        table = CLEAN.set_axis(names, axis=1)
        assert_same(read(table.to_csv()), table)


@pytest.mark.parametrize(
    "headings, chosen",
    [
        ("4. close,2. high,3. low,1. open,5. volume", "4. close"),
        ("<CLOSE>,<HIGH>,<LOW>,<OPEN>,<VOL>", "<CLOSE>"),
        ("Zuletzt,Hoch,Tief,Eröffn.,Vol.", "Zuletzt"),
        ("Adj. Close,High,Low,Close,Volume", "Adj. Close"),
        (
            "Adj Close Adjusted for dividends,High,Low,Close Close price adjusted for splits,Volume",
            "Adj Close Adjusted for dividends",
        ),
        ("Slot,Hoog,Laag,Opening,Volume", None),
    ],
)
def test_the_fields_of_one_asset_never_become_assets_in_silence(headings, chosen):
    prices = read((FILES / "one_ticker.csv").read_text().replace("Close,High,Low,Open,Volume", headings))
    if chosen:
        assert_same(prices, CLEAN[["AAA"]].set_axis([chosen], axis=1))
    else:
        assert "Volume" not in prices and "open, high, low and close of one" in prices.attrs["notes"][-1]


def test_times_short_years_and_whole_prices_are_read_as_meant():
    intraday = read("Date,Time,Close\n" + "".join(f"2024-01-10,1{k}:00,{k + 1}.5\n" for k in range(4)))
    assert list(intraday.index.hour) == [10, 11, 12, 13] and list(intraday) == ["Close"]
    assert list(read("Date,A\n31.12.68,1.5\n02.01.69,2.5").index.year) == [1968, 1969]
    assert list(read("Date,A Stock,B\n2024-01-10,2000,1.5\n2024-01-11,2100,2.5")) == ["A Stock", "B"]
    with pytest.raises(ValueError, match="C2 .* starts a second column of dates"):
        read("Date,A,Date,B\n2024-01-10,1.5,2024-01-12,2.5\n2024-01-11,1.6,2024-01-15,2.6")


def test_an_ambiguous_date_asks_for_the_option_by_name():
    text = "Date,A\n01/02/2024,1.5\n01/03/2024,2.5\n"
    with pytest.raises(ValueError, match="A2 .* 01 February 2024 or 02 January 2024; .*date_order='dmy'"):
        read(text)
    assert read(text, date_order="dmy").index[1] == pd.Timestamp("2024-03-01")
    assert read(text, date_order="mdy").index[1] == pd.Timestamp("2024-01-03")


def test_thousands_follow_the_other_numbers_or_the_option():
    text = 'Date,A\n2024-01-01,"1,250"\n2024-01-02,"{}"\n'
    assert list(read(text.format("999.5"))["A"]) == [1250, 999.5]
    assert list(read(text.format("0,750"))["A"]) == [1.25, 0.75]
    assert list(read(text.format("1,300"), decimal="comma")["A"]) == [1.25, 1.3]
    with pytest.raises(ValueError, match="decimal comma"):
        read(text.format("1,300"))


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("79.43", "0", r"B3 \('0'\) is not positive"),
        ("79.43", "seventy", r"B3 \('seventy'\) is not a number"),
        ("2024-02-21", "2024-02-31", r"A4 \('2024-02-31'\) is not a date"),
        ("2024-02-19", "2024-13-19", r"A2 \('2024-13-19'\) is not a date"),
        ("2024-02-21", "2024-02-20", "rows 3 and 4 have the same date but different prices"),
        ("2024-02-21", "Date,BBB,AAA,CCC\n2024-02-21", "A4 .* starts a table with other headings"),
        ("1527.81", "1,527.81", "E1 .* needs a label"),
        ("BBB", "AAA", "repeats the label"),
        ("2024-", "day ", "no column of dates"),
    ],
)
def test_a_fault_is_refused_with_its_place(old, new, cause):
    with pytest.raises(ValueError, match=cause):
        read((FILES / "clean.csv").read_text().replace(old, new))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_an_empty_line_counts_as_a_row_with_any_line_end(end):
    Path("m.csv").write_bytes(end.join(["Title", "", "1,0.5", "0.5,-1"]).encode())
    with pytest.raises(ValueError, match="cell B4"):
        read_matrix("m.csv", decimal="point")
