import errno
import json

import pandas as pd
import pytest

from rarelib.compendium import catalogue
from rarelib.compendium.batch.manifest import claim
from rarelib.compendium.batch.source import plan
from rarelib.compendium.lab import records

SAVES_A_TABLE = """\
from pathlib import Path

Path(out, "figures").mkdir()
Path(out, "figures", f"{name}.csv").write_text(f"n\\n{n or {'paper': 1000, 'quick': 10}[profile]}\\n")"""


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_results_are_made_replaced_and_left_whole_by_a_failure(command, write_notebook, tmp_path):
    parameters = 'profile = "quick"\nseed = 1\nout = "output"\nn = None\nname = "first"\ndivisor = 1'
    write_notebook("tiny", parameters, SAVES_A_TABLE, "1 / divisor")
    out = tmp_path / "my {results}"

    assert command("reproduce", "tiny.py", "--out", out, "--profile", "paper").code == 0
    assert (out / "figures/first.csv").read_text() == "n\n1000\n"
    assert (out / "index.html").is_file()
    manifest = json.loads((out / "manifest.json").read_text())
    run = manifest["runs"]["tiny"]
    assert (manifest["format"], run["parameters"], run["seed"]) == (1, {"profile": "paper"}, 1)
    assert run["started"] < run["finished"] and "numpy" in run["versions"] and "commit" in run
    assert "0 to run, 1 up to date" in command("reproduce", "tiny.py", "--out", out, "--profile", "paper").out

    before = snapshot(out / "figures") | snapshot(out / "notebooks")
    result = command("reproduce", "tiny.py", "--out", out, "-p", "divisor", "0")
    assert result.code == 1
    assert "tiny: cell 4 (`1 / divisor`): ZeroDivisionError" in result.err
    assert "ZeroDivisionError" in (out / "failed/tiny.ipynb").read_text()
    assert snapshot(out / "figures") | snapshot(out / "notebooks") == before

    assert command("reproduce", "tiny.py", "--out", out, "-p", "name", "second", "-p", "n", "1e2").code == 0
    assert (out / "figures/second.csv").read_text() == "n\n100\n"
    assert not (out / "figures/first.csv").exists() and not (out / "failed/tiny.ipynb").exists()
    assert json.loads((out / "manifest.json").read_text())["failures"] == {}


def test_an_edited_copy_runs_beside_its_original_and_both_are_in_the_report(command, tmp_path, monkeypatch):
    # The compendium is cut down to notebook 06, and that to the cells up to its first figure.
    whole = catalogue.find_notebook("06").read_text(encoding="utf-8")
    text = whole[: whole.index("\n# %%", whole.index("lab.save_figure("))].replace("40_000", "400")
    (tmp_path / "compendium").mkdir()
    (tmp_path / "compendium/06_sln_paths.py").write_text(text, encoding="utf-8")
    monkeypatch.setattr(catalogue, "notebook_folder", lambda: tmp_path / "compendium")
    (tmp_path / "mine.py").write_text(text.replace("= 30.0", "= 40.0"), encoding="utf-8")
    arguments = ("reproduce", "06", "mine.py", "-p", "n", "200")

    result = command(*arguments)

    assert result.code == 0 and "The results of mine are in output/runs/mine" in result.out
    folders = tmp_path / "output", tmp_path / "output/runs/mine"
    changed = [records.load(folder)[0].changed_settings for folder in folders]
    original, copy = (pd.read_csv(folder / "figures/sln_fig4.csv")["estimate"].item() for folder in folders)
    assert changed == [[], ["fig4_strike"]] and original < 1e-9 and copy > 1e-5
    report = (tmp_path / "output/index.html").read_text(encoding="utf-8")
    assert '"figures/sln_fig4.png' in report and '"runs/mine/figures/sln_fig4.png' in report
    assert "0 to run, 2 up to date" in command(*arguments).out


def test_an_override_goes_to_the_notebooks_that_have_it(write_notebook):
    names = [str(write_notebook("a", "x = 1\nprofile = 'quick'")), str(write_notebook("b", "y = [1.0]"))]
    jobs = plan(names, "paper", {"x": "1e3", "y": "2"})
    assert [job.parameters for job in jobs] == [{"profile": "paper", "x": 1000}, {"y": [2.0]}]
    with pytest.raises(ValueError, match="unknown parameter 'z'"):
        plan(names, "paper", {"z": "1"})


def test_two_commands_cannot_share_a_folder(command, obedient, tmp_path):
    with claim(tmp_path / "output"):
        result = command("reproduce", obedient.path)
    assert result.code == 2 and "another rarelib command" in result.err


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_can_be_written_to(tmp_path, monkeypatch, code):
    def refuse(*arguments):
        raise OSError(code, "no locks here")

    monkeypatch.setattr("fcntl.flock", refuse)
    (tmp_path / ".lock").touch()
    with claim(tmp_path) as manifest:
        assert manifest.out == tmp_path


@pytest.mark.parametrize(
    "text, cause",
    [('{"format": 2}', "has format 2"), ("[]", "not a rarelib manifest"), ("{", "not a rarelib")],
)
def test_a_foreign_manifest_is_not_overwritten(command, obedient, tmp_path, text, cause):
    (tmp_path / "manifest.json").write_text(text)
    result = command("reproduce", obedient.path, "--out", tmp_path)
    assert result.code == 2 and cause in result.err
    assert (tmp_path / "manifest.json").read_text() == text
