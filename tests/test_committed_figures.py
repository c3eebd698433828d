"""The comparison that `.ci/run` makes between `figures/` and a new run passes rounding, and fails a stale table."""

import runpy
import shutil

import pandas as pd
import pytest


@pytest.fixture
def compared(root, tmp_path):
    """Compare a copy of `figures/` with a run that is another copy, after an edit to one table of the first."""
    shutil.copytree(root / "figures", tmp_path / "committed")
    shutil.copytree(root / "figures", tmp_path / "run/figures")
    shutil.copytree(root / "figures/records", tmp_path / "run/records")
    differences = runpy.run_path(str(root / ".ci/compare_figures.py"))["differences"]

    def compare(table=None, rows=None, **factors):
        if table:
            path = tmp_path / f"committed/{table}.csv"
            frame = pd.read_csv(path)
            for column, factor in factors.items():
                frame.loc[rows, column] *= factor
            frame.to_csv(path, index=False)
        return list(differences(tmp_path / "committed", tmp_path / "run"))

    return compare


def test_timings_and_rounding_pass(compared):
    assert compared("sln_table9", slice(None), seconds=3, estimate=1 + 1e-7, truth_rel_error=1.01) == []


@pytest.mark.parametrize(
    "table, row, column",
    [
        ("sln_table7", 20, "estimate"),  # It is about 1e-60, far below any absolute tolerance.
        ("sln_table9", 6, "log_estimate"),
        ("sln_table1", 0, "rel_error"),
        ("mvn_fig2", 3, "autocorrelation"),
        ("own_risk", 0, "estimate"),
        ("own_risk", 0, "rel_error"),
        ("sln_formulas", 4, "asymptotic"),
    ],
)
def test_one_stale_number_fails(compared, table, row, column):
    [fault] = compared(table, row, **{column: 1.001})
    assert fault.startswith(f"{table}.csv: line {row + 2} has {column} =")


def test_auto_may_draw_one_row_afresh_but_not_two(compared):
    assert compared("sln_formulas", 4, asymptotic=1.0002, truth_rel_error=0.9) == []
    assert compared("sln_formulas", 5, asymptotic=1.0002, truth_rel_error=0.9) != []


def test_a_missing_file_a_lost_row_and_a_stale_caption_fail(compared, tmp_path):
    (tmp_path / "committed/sln_fig1.csv").unlink()
    table, record = tmp_path / "committed/sln_table2.csv", tmp_path / "committed/records/04_sln_cdf.json"
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:-1]))
    record.write_text(record.read_text(encoding="utf-8").replace("20 independent", "21 independent"), "utf-8")
    assert [fault.split()[0] for fault in compared()] == [
        "records/04_sln_cdf.json",
        "sln_fig1.csv",
        "sln_table2.csv:",
    ]
