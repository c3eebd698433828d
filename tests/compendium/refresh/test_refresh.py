import json

import nbformat
import pytest
from nbformat.v4 import new_output

from rarelib.compendium.batch.job import Outcome
from rarelib.compendium.batch.manifest import Manifest
from rarelib.compendium.batch.source import Source
from rarelib.compendium.catalogue import latest_edit, read_notebook
from rarelib.compendium.refresh import pairs
from rarelib.compendium.refresh.__main__ import main
from rarelib.compendium.refresh.rewrite import refresh_figures, refresh_notebook

TIMED_CELL = '# %% tags=["nbval-ignore-output"]\nsave("speed"), claim("faster")'


def snapshot(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*.*")}


def test_running_a_notebook_twice_gives_the_same_committed_file(command, write_notebook, tmp_path):
    timed = '# %% tags=["nbval-ignore-output"]\nprint("took", time.time_ns(), "ns")'
    pieces = "import time\nprint(1, flush=True)\nprint(2, flush=True)\n6 * 7"
    source = write_notebook("a", 'profile = "quick"\nout = "output"', pieces, timed)
    texts = []
    for out in ("first", "second"):
        assert command("reproduce", source, "--out", out).code == 0
        refresh_notebook(source, Manifest(tmp_path / out))
        texts.append(source.with_suffix(".ipynb").read_text())
    assert texts[0] == texts[1]
    assert "papermill" not in texts[0] and "injected" not in texts[0] and str(tmp_path) not in texts[0]
    assert pairs.problems(source) == []
    printed, answer = nbformat.reads(texts[0], 4).cells[2].outputs
    assert (printed.text, answer.data["text/plain"], answer.execution_count) == ("1\n2\n", "42", 2)

    refresh_notebook(source, Manifest(tmp_path / "second"), new_timings=True)
    assert source.with_suffix(".ipynb").read_text() != texts[0]


def executed(source, *texts):
    notebook = read_notebook(source)
    for cell, text in zip(pairs.code_cells(notebook), texts, strict=True):
        cell.outputs = [new_output("stream", text=text)]
    return notebook


@pytest.mark.parametrize(
    "result, timing, kept", [("a", "took 20 s", True), ("b", "took 20 s", False), ("a", "ran for 2 s", False)]
)
def test_old_timings_stay_only_while_nothing_else_changes(write_notebook, result, timing, kept):
    source = write_notebook("a", "x = 1", TIMED_CELL)
    old = pairs.committed_form(source, executed(source, "a", "took 1.5 s"))
    new = pairs.committed_form(source, executed(source, result, timing), old)
    assert new.cells[-1].outputs[0].text == ("took 1.5 s" if kept else timing)


def test_outputs_fit_new_prose_but_not_new_code(write_notebook):
    source = write_notebook("a", "x = 1")
    run = executed(source, "a")
    ids = [cell.id for cell in pairs.committed_form(source, run).cells]
    source.write_text(source.read_text() + "\n# %% [markdown]\n# More prose\n")
    assert [cell.id for cell in pairs.committed_form(source, run).cells][:-1] == ids
    source.write_text(source.read_text().replace("x = 1", "x = 2"))
    with pytest.raises(ValueError, match="has changed since it was run"):
        pairs.committed_form(source, run)


@pytest.mark.parametrize(
    "damage, complaint",
    [
        (lambda cells: cells[1].update(source="x = 2"), "drifted"),
        (lambda cells: cells[0].update(source="# Another title"), "drifted"),
        (lambda cells: cells[1].metadata.tags.append("nbval-skip"), "drifted"),
        (lambda cells: cells[2].update(execution_count=None), "not executed"),
        (lambda cells: cells[2].update(execution_count=7), "not executed"),
        (lambda cells: cells[2].outputs[0].update(name="stderr"), "warning"),
    ],
)
def test_a_damaged_pair_is_found(write_notebook, damage, complaint):
    source = write_notebook("a", "x = 1", "print(x)")
    assert pairs.problems(source) == ["a.ipynb is missing"]
    notebook = pairs.committed_form(source, executed(source, "", "1"))
    damage(notebook.cells)
    nbformat.write(notebook, source.with_suffix(".ipynb"))
    [problem] = pairs.problems(source)
    assert complaint in problem


@pytest.fixture
def refreshed(write_notebook, tmp_path):
    """Refresh figures/ from a run with the given results, and return the names of the files that changed."""
    source = write_notebook("a", "x = 1", TIMED_CELL)

    def refresh(seconds=1.0, estimate=0.5, plot="plot", pixels="p", holds=True):
        table = f"estimate,seconds,wnrv_ratio\n{estimate},{seconds},{1 / seconds}\n".encode()
        files = {"table.csv": table, "speed.csv": table, "speed.png": b"%f" % seconds}
        files[f"{plot}.png"] = pixels.encode()
        claims = {"faster": {"holds": holds, "evidence": f"{seconds} times"}}
        record = json.dumps({"items": {name: {"files": [name]} for name in files}, "claims": claims})
        made = {f"figures/{name}": data for name, data in files.items()} | {"records/a.json": record.encode()}
        run = Manifest(tmp_path / "run")
        run.record(Source(source, tmp_path).job("a", {}), Outcome(made))
        before = snapshot(tmp_path / "figures")
        refresh_figures([source], run, tmp_path / "figures")
        return {name for name, _ in before.items() ^ snapshot(tmp_path / "figures").items()}

    refresh()
    return refresh


def test_timings_and_round_off_alone_change_no_figure(refreshed):
    assert refreshed(seconds=23.5, estimate=0.5 + 1e-12) == set()


def test_real_changes_reach_the_figures(refreshed):
    timed = {"speed.csv", "speed.png", "records/a.json"}
    assert refreshed(seconds=2.0, estimate=0.51) == timed | {"table.csv"}
    assert refreshed(seconds=3.0, estimate=0.51, pixels="q") == timed | {"plot.png"}
    assert refreshed(seconds=4.0, estimate=0.51, pixels="q", holds=False) == timed
    assert refreshed(seconds=5.0, estimate=0.51, plot="new") == timed | {"plot.png", "new.png"}


def test_a_figure_of_timings_is_redrawn_when_its_cell_changes(refreshed, tmp_path):
    (tmp_path / "a.py").write_text((tmp_path / "a.py").read_text() + "add_a_legend()\n")
    assert "speed.png" in refreshed(seconds=2.0)


def test_a_run_with_other_settings_is_not_committed(tmp_path, capsys):
    runs = {"04_sln_cdf": {"parameters": {"profile": "paper", "n": 100}}}
    (tmp_path / "manifest.json").write_text(json.dumps({"format": 1, "runs": runs, "failures": {}}))
    assert main(["04", "--only", "figures", "--from", str(tmp_path)]) == 2
    assert "no run of 04_sln_cdf at the paper profile with its defaults" in capsys.readouterr().err


def test_edits_made_in_the_ipynb_alone_are_not_overwritten(write_notebook, capsys):
    source = write_notebook("a", "x = 1")
    notebook = read_notebook(source)
    notebook.cells.append(nbformat.v4.new_code_cell("precious = True"))
    nbformat.write(notebook, source.with_suffix(".ipynb"))
    assert main([str(source), "--only", "notebooks"]) == 2
    assert "has edits that a.py lacks" in capsys.readouterr().err
    assert "precious" in source.with_suffix(".ipynb").read_text()


def test_a_stray_empty_cell_is_drift_but_no_edit(write_notebook):
    source = write_notebook("a", "x = 1")
    notebook = pairs.committed_form(source, executed(source, "a"))
    notebook.cells.append(nbformat.v4.new_code_cell(""))
    nbformat.write(notebook, source.with_suffix(".ipynb"))
    assert pairs.problems(source) == ["a.ipynb has drifted from a.py"]
    assert latest_edit(source) is None
