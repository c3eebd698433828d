import csv
import json
import os
import random
import shutil
import signal
from pathlib import Path

import pytest

import rarelib
from rarelib.compendium.batch import job
from rarelib.compendium.batch.sweep import plan

RESULTS = Path("output/sweeps/grid/results.csv")


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def values(folder):
    return [float(row["value"]) for row in rows(folder / RESULTS)]


def expected(*xs):
    return [x + random.Random(1).random() for x in xs]


def test_a_grid_becomes_one_table_of_plain_text(command, write_notebook, tmp_path):
    save = "open(out + '/t.csv', 'w').write(f'n,seen\\n7,{n * seed}|{sum(xs)}|{plot}|{len(label)}\\n')"
    write_notebook("a", "out = ''\nseed = 1\nn = None\nxs = [0.0]\nplot = True\nlabel = ''", save)
    (tmp_path / "grid.yaml").write_text(
        "notebook: a.py\nparameters:\n  n: 1e6\n  plot: false\n  label: =1+2\n"
        "grid:\n  xs: [[1, 2], 1_000]\nseeds: [2, 3]\n"
    )
    assert command("sweep", "grid.yaml").code == 0
    table = rows(tmp_path / RESULTS)
    assert [(row["xs"], row["seed"], row["seen"]) for row in table] == [
        ("[1.0, 2.0]", "2", "2000000|3.0|False|4"),
        ("[1.0, 2.0]", "3", "3000000|3.0|False|4"),
        ("[1000.0]", "2", "2000000|1000.0|False|4"),
        ("[1000.0]", "3", "3000000|1000.0|False|4"),
    ]
    assert {(row["param_n"], row["n"], row["table"], row["label"]) for row in table} == {
        ("1000000", "7", "t", "'=1+2")
    }


@pytest.mark.parametrize(
    "text, cause",
    [
        ("grid: {sede: [1]}", "did you mean 'seed'"),
        ("grid: {x: [1, 2, two]}", "'x' must be a whole number, not 'two'"),
        ("grid: {x: 3}", "needs a list"),
        ("grid: {x: []}", "needs a list"),
        ("grid: {x: [1000, 1e3]}", "same value twice"),
        ("grid: [1, 2]", "name: value"),
        ("gird: {x: [1]}", "did you mean 'grid'"),
        ("parameters: {x: 1}\ngrid: {x: [1]}", "two sections"),
        ("parameters: {seed: 1}\nseeds: [2]", "two sections"),
        ("grid:\n  x: [1]\n  x: [2]", "line 4: 'x' appears twice"),
        ("grid: {x: [1}", "line 2"),
        ("parameters: {out: here}", "--out"),
        (f"grid: {{x: {list(range(101))}}}\nseeds: {list(range(100))}", "10,100 runs"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_sweep_is_refused_before_anything_runs(command, obedient, tmp_path, text, cause):
    (tmp_path / "grid.yaml").write_text(f"notebook: obedient.py\n{text}")
    result = command("sweep", "grid.yaml")
    assert result.code == 2 and cause in result.err and result.err.count("\n") == 1
    assert not (tmp_path / "output").exists()


def test_tables_can_be_chosen_without_running_again(command, write_notebook, tmp_path):
    write_notebook(
        "a", "out = ''", "for name in ('one', 'two'): open(f'{out}/{name}.csv', 'w').write('x\\n1')"
    )

    def sweep(tables):
        (tmp_path / "grid.yaml").write_text(f"notebook: a.py\ntables: {tables}")
        return command("sweep", "grid.yaml")

    assert "no run saved a table 'twoo'; did you mean 'two'" in sweep("[twoo]").err
    for tables, found in [("[]", ["one", "two"]), ("two", ["two"])]:
        assert "0 to run" in sweep(tables).out
        assert [row["table"] for row in rows(tmp_path / RESULTS)] == found


def test_the_example_is_valid_and_the_command_line_can_pin_its_grid(root):
    jobs = plan(root / "examples" / "sweep.yaml", {})
    assert len({job.key for job in jobs}) == len(jobs) > 2
    pinned = plan(root / "examples" / "sweep.yaml", {"seed": "1e1"})
    assert len(pinned) < len(jobs) and {job.parameters["seed"] for job in pinned} == {10}


def test_failures_do_not_stop_the_others_and_only_they_are_redone(command, obedient, tmp_path):
    (tmp_path / "grid.yaml").write_text("notebook: obedient.py\ngrid: {x: [1, 2, 3]}")
    orders = [obedient.tell("fail", 1), obedient.tell("die", 2)]
    result = command("sweep", "grid.yaml")
    assert result.code == 1
    assert "x=1: cell 3 (`import os, random, time`): ArithmeticError: told to fail" in result.err
    assert "x=2: cell 3 (`import os, random, time`): the kernel died" in result.err
    assert values(tmp_path) == expected(3)
    assert len(list(tmp_path.glob("output/**/half.txt"))) == 1

    for order in orders:
        order.unlink()
    assert command("sweep", "grid.yaml").code == 0
    assert values(tmp_path) == expected(1, 2, 3)
    assert [len(obedient.kernels(x)) for x in (1, 2, 3)] == [2, 2, 1]


@pytest.fixture
def edit_library(tmp_path, monkeypatch):
    """Have runs depend on a copy of the package, and return a function that edits the copy."""
    assert Path(rarelib.__file__).resolve().parent == job.LIBRARY
    copy = shutil.copytree(
        job.LIBRARY, tmp_path / "site/rarelib", ignore=shutil.ignore_patterns("__pycache__")
    )
    monkeypatch.setattr(job, "LIBRARY", copy)

    def edit():
        with (copy / "core" / "estimate.py").open("a") as file:
            file.write("EDITED = True\n")
        job.library_digest.cache_clear()

    yield edit
    job.library_digest.cache_clear()
    job.commit.cache_clear()


def test_a_changed_grid_input_result_or_library_is_noticed(command, obedient, edit_library, tmp_path):
    def sweep(xs, *options):
        (tmp_path / "grid.yaml").write_text(
            f"notebook: obedient.py\nparameters: {{data: d}}\ngrid: {{x: {xs}}}"
        )
        return command("sweep", "grid.yaml", *options).out.splitlines()[0]

    (tmp_path / "d").write_text("1")
    assert sweep([1]) == "1 to run, 0 up to date"
    assert sweep([1, 2]) == "1 to run, 1 up to date"
    assert sweep([2]) == "0 to run, 1 up to date"
    assert values(tmp_path) == expected(2)
    assert sweep([2], "--force") == "1 to run, 0 up to date"
    (tmp_path / "d").write_text("10")
    assert sweep([2]) == "1 to run, 0 up to date"
    for table in tmp_path.glob("output/**/table.csv"):
        table.write_text("value\n0\n")
    assert sweep([2]) == "1 to run, 0 up to date"
    assert values(tmp_path) == expected(20)
    assert sweep([2]) == "0 to run, 1 up to date"
    edit_library()
    assert sweep([2]) == "1 to run, 0 up to date"
    assert len(obedient.kernels(2)) == 5


def test_a_sweep_that_is_stopped_in_any_way_leaves_no_kernel_and_resumes(
    obedient, command, spawn, exit_code, wait_until, is_running, tmp_path, monkeypatch
):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    (tmp_path / "grid.yaml").write_text("notebook: obedient.py\ngrid: {x: [1, 2, 3]}")
    hold = obedient.tell("hold", 2)

    def stop_in_the_second_run(how):
        earlier = set(obedient.kernels(2))
        sweep = spawn("rarelib", "sweep", "grid.yaml", "--jobs", 1)
        [kernel] = wait_until(lambda: set(obedient.kernels(2)) - earlier)
        wait_until(lambda: earlier or "[1/3]" in sweep.log.read_text())
        shown = len(sweep.log.read_text().splitlines())
        os.kill(sweep.pid, how)
        code = exit_code(sweep)
        wait_until(lambda: not is_running(kernel))
        manifest = json.loads((tmp_path / RESULTS).with_name("manifest.json").read_text())
        assert [run["parameters"] for run in manifest["runs"].values()] == [{"x": 1}]
        assert shown == (1 if earlier else 2)
        return code, sweep.log.read_text().splitlines()[shown:]

    farewell = "rarelib: interrupted; finished runs are kept, and the same command resumes"
    for how in (signal.SIGINT, signal.SIGTERM):
        assert stop_in_the_second_run(how) == (130, [farewell]), how.name
        assert not list(tmp_path.glob("rarelib-*")), how.name
    assert stop_in_the_second_run(signal.SIGKILL) == (-signal.SIGKILL, [])

    hold.unlink()
    assert command("sweep", "grid.yaml", "--jobs", 1).code == 0
    assert values(tmp_path) == expected(1, 2, 3)
    assert [len(obedient.kernels(x)) for x in (1, 2, 3)] == [1, 4, 1]
