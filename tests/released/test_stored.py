"""What a user stored with the release still opens, whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rarelib.compendium import wide
from rarelib.compendium.batch.sweep import plan
from rarelib.compendium.model_files import read_model


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("stored.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)


def read_json(path):
    return json.loads(Path(path).read_bytes())


def test_verify_finds_every_stored_table_and_claim(command):
    def compared():
        card = pd.read_csv("output/figures/scorecard.csv").query("notebook == '08_mvn_tail'")
        assert "unexplained" not in set(card["verdict"])
        found = card.query("verdict != 'missing'")
        return set(found[["table", "gamma", "method", "field", "ours"]].map(str).itertuples(index=False))

    before = compared()
    Path("output/figures/scorecard.csv").unlink()
    result = command("verify", "output")
    assert (result.code, result.err) == (1, ""), "only the notebooks that were never run are missing"
    assert len(before) > 30 and before <= compared()


def test_a_stored_table_can_be_shown():
    table = pd.read_csv("output/figures/mvn_table2.csv")
    assert len(wide(table, ["gamma", "active"])) == len(table.groupby(["gamma", "active"]))


def test_a_result_folder_takes_a_new_run_and_keeps_the_old_ones(command):
    before = read_json("output/manifest.json")
    old = before["runs"]["08_mvn_tail"]
    files = {name: Path("output", name).read_bytes() for name in old["files"]}
    shutil.copy("mine.py", "other.py")

    assert command("reproduce", "other.py").code == 0

    after = read_json("output/manifest.json")
    assert old.items() <= after["runs"]["08_mvn_tail"].items() and "other" in after["runs"]
    assert before["failures"]["mine"].items() <= after["failures"]["mine"].items()
    assert {name: Path("output", name).read_bytes() for name in files} == files
    record, report = read_json("output/records/08_mvn_tail.json"), Path("output/index.html").read_text()
    assert all(f"figures/{file}" in report for item in record["items"].values() for file in item["files"])
    assert Path("output/site/08_mvn_tail.html").is_file()


def test_a_sweep_goes_on_in_its_folder_with_the_same_runs_and_results(command):
    runs, results = read_json("swept/manifest.json")["runs"], Path("swept/results.csv").read_bytes()
    Path("swept/results.csv").unlink()
    assert command("sweep", "grid.yaml", "--out", "swept").code == 0
    assert Path("swept/results.csv").read_bytes() == results
    assert read_json("swept/manifest.json")["runs"].keys() == runs.keys()


def test_a_sweep_file_of_a_compendium_notebook_means_the_same_runs():
    shared = {"n": 4000, "table5_d": 8, "table5_gammas": [20.0, 5.0, 1.0]}
    expected = [shared | {"table5_rho": rho, "seed": seed} for rho in (0.1, 0.5, 0.9) for seed in (1, 2)]
    assert [job.parameters for job in plan(Path("example.yaml"), {})] == expected


@pytest.mark.parametrize("cov", ["portfolio_cov.csv", "cov.xlsx", "cov.npy"])
def test_model_files_mean_the_same_model(cov):
    model = read_model("model/portfolio_mean.csv", f"model/{cov}", "model/weights.csv")
    for name, value in read_json("model/as_read.json").items():
        assert np.array_equal(getattr(model, name), value), name


def test_estimate_prints_the_same_fields_and_agrees_with_the_stored_answer(command):
    files = "--mean model/portfolio_mean.csv --cov model/portfolio_cov.csv --weights model/weights.csv"
    printed = command("estimate", *files.split(), "--sf", 1000, "--isf", 1e-4, "--seed", 1, "--json").out
    old, new = read_json("model/estimate.json"), json.loads(printed)
    assert old.keys() <= new.keys()
    for was, now in zip(old["results"], new["results"], strict=True):
        assert was.keys() <= now.keys()
        assert abs(now["log_value"] - was["log_value"]) < 5 * np.hypot(now["rel_error"], was["rel_error"])
