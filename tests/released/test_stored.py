"""What a user stored with any release still opens, whole."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rarelib.compendium import wide
from rarelib.compendium.batch.sweep import plan
from rarelib.compendium.model_files import read_model

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/stored.zip"))
LAYOUTS = json.loads(zipfile.Path(HERE / "98c69c6/stored.zip", "model/layouts.json").read_bytes())
# The arguments with which each release printed its `model/estimate.json`.
ESTIMATE_ARGUMENTS = {
    "9e5010a": "--mean model/portfolio_mean.csv --cov model/portfolio_cov.csv --weights model/weights.csv "
    "--sf 1000 --isf 1e-4",
    "98c69c6": "--mean model/plain_mean.csv --cov model/correlations.csv --vol model/vol.csv "
    "--weights model/signed_weights.csv --cdf -5 --expected-shortfall 0.01 --contributions -5 --tail lower",
}


@pytest.fixture(autouse=True, params=RELEASES)
def release(request, tmp_path, monkeypatch):
    """Unpack what one release stored into the working folder, and return the release's name."""
    shutil.unpack_archive(HERE / request.param / "stored.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return request.param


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


@pytest.mark.parametrize("release", ["98c69c6"], indirect=True)
def test_a_notebook_that_was_set_aside_is_known_by_its_source_and_stays_aside(command):
    before = read_json("output/manifest.json")["runs"]
    tables = {path: path.read_bytes() for path in Path("output").rglob("shares.csv")}
    assert before["twin~2"]["aside"] and len(set(tables.values())) == 2
    Path("output/runs/twin~2/shares.csv").unlink()

    assert command("reproduce", "second/twin.py", "-p", "scale", 4).code == 0

    after = read_json("output/manifest.json")["runs"]
    assert after.keys() == before.keys() and after["twin"] == before["twin"]
    for field in ("aside", "inputs", "imported", "parameters"):
        assert after["twin~2"][field] == before["twin~2"][field], field
    assert after["twin~2"]["source"][0] == before["twin~2"]["source"][0]
    assert {path: path.read_bytes() for path in Path("output").rglob("shares.csv")} == tables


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


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("release", ["98c69c6"], indirect=True)
def test_a_layout_of_model_files_means_the_same_model(layout):
    model = read_model(**{role: f"model/{name}" for role, name in LAYOUTS[layout]["files"].items()})
    for name, value in LAYOUTS[layout]["as_read"].items():
        assert np.array_equal(getattr(model, name), value), name


def test_estimate_prints_the_same_fields_and_agrees_with_the_stored_answer(release, command):
    printed = command("estimate", *ESTIMATE_ARGUMENTS[release].split(), "--seed", 1, "--json").out
    old, new = read_json("model/estimate.json"), json.loads(printed)
    assert old.keys() <= new.keys()
    for was, now in zip(old["results"], new["results"], strict=True):
        assert was.keys() <= now.keys()
        assert all(now[field] == was[field] for field in was.keys() & {"quantity", "x", "p", "tail", "term"})
        assert np.sign(now["value"]) == np.sign(was["value"])
        assert abs(now["log_value"] - was["log_value"]) < 5 * np.hypot(now["rel_error"], was["rel_error"])
