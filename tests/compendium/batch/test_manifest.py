"""Notebooks that share an output folder never lose or mix their results."""

import json
from itertools import permutations

import pytest

from rarelib.compendium.batch.job import Outcome
from rarelib.compendium.batch.manifest import Manifest
from rarelib.compendium.batch.source import Source
from rarelib.compendium.catalogue import find_notebook


@pytest.fixture
def job(write_notebook, tmp_path):
    """The job of the compendium's notebook 06, or of a user's notebook at a given path."""

    def make(name):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        path = find_notebook(name) if name == "06" else write_notebook(name, "x = 1")
        return Source(path, tmp_path).job(path.stem, {})

    return make


@pytest.fixture
def run(job, tmp_path):
    """Store, as one command would, some runs that each save `t.csv` and a file with a name of its own."""

    def store(*names, shared="t.csv"):
        manifest = Manifest(tmp_path / "out")
        for name, adopted in [(name, manifest.adopt(job(name))) for name in names]:
            files = dict.fromkeys([shared, f"{name.replace('/', '-')}.csv"], name.encode())
            manifest.record(adopted, Outcome(files))
        return {
            path.relative_to(manifest.out).as_posix(): path.read_text()
            for path in manifest.out.rglob("*.csv")
        }

    return store


def results(name, folder=""):
    return {f"{folder}t.csv": name, f"{folder}{name}.csv": name}


@pytest.mark.parametrize("order", list(permutations(["06", "a", "b"])), ids="-".join)
@pytest.mark.parametrize("together", [True, False])
def test_the_compendium_keeps_the_top_in_whatever_order_runs_finish(run, job, tmp_path, order, together):
    expected = results("06") | results("a", "runs/a/") | results("b", "runs/b/")
    assert (run(*order) if together else [run(name) for name in order][-1]) == expected
    assert all(Manifest(tmp_path / "out").is_current(job(name)) for name in order)
    assert run(*order) == expected


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_of_two_in_one_command_the_first_by_name_keeps_the_top(run, order):
    assert run(*order) == results("a") | results("b", "runs/b/")


def test_a_later_command_moves_no_results_of_the_user_for_another_of_theirs(run):
    assert run("b") == results("b")
    assert run("a") == results("b") | results("a", "runs/a/")


@pytest.mark.parametrize("pair", [("06", "copy/06_sln_paths"), ("one/a", "two/a")], ids=str)
@pytest.mark.parametrize("step", [1, -1])
def test_two_notebooks_of_one_name_are_two_runs(run, pair, step):
    for name in pair[::step] * 2:
        found = run(name)
    assert sorted(found.values()) == sorted(pair * 2)
    assert found["t.csv"] == ("06" if "06" in pair else pair[::step][0])


def test_a_notebook_that_was_moved_replaces_its_own_results(run, tmp_path):
    run("one/a")
    (tmp_path / "one/a.py").unlink()
    assert set(run("two/a").values()) == {"two/a"}


def test_notebooks_of_one_name_stay_apart_when_the_output_folder_is_moved(run, job, tmp_path):
    run("one/a")
    (tmp_path / "archive").mkdir()
    manifest = Manifest((tmp_path / "out").rename(tmp_path / "archive/out"))
    assert [manifest.adopt(job(name)).key for name in ("one/a", "two/a")] == ["a", "a~2"]


def test_a_file_named_like_one_of_ours_is_kept(run):
    assert run("a", shared="figures/scorecard.csv") == {
        "runs/a/figures/scorecard.csv": "a",
        "runs/a/a.csv": "a",
    }


@pytest.mark.parametrize("again", ["06", "a"])
def test_a_folder_in_which_two_runs_claim_one_file_is_sorted_out(run, tmp_path, again):
    run("06", "a")
    path = tmp_path / "out/manifest.json"
    content = json.loads(path.read_text().replace("runs/a/", ""))
    for entry in content["runs"].values():
        del entry["source"], entry["aside"]
    path.write_text(json.dumps(content))
    for name in results("a"):
        (path.parent / "runs/a" / name).replace(path.parent / name)
    ours = results("06") if again == "06" else {"06.csv": "06"}
    assert run(again) == ours | results("a", "runs/a/")
