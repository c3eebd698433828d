"""A user's own notebook runs as they wrote it."""

import csv
import os
import re

import nbformat
import pytest

from rarelib.compendium.batch.source import plan
from rarelib.compendium.catalogue import read_notebook

OWN = """\
%matplotlib inline
import datetime
from pathlib import Path
import numpy as np

n, chain_n, seed = 10, 0.5, -1
profile = "steep"
workers = "auto"
out = Path("results") / "mine"
data = Path("2024")
shape = (1, 2)
xs = np.linspace(0, 1, 3)
rate = 1 / 3
day = datetime.date(2020, 1, 1)"""
SHOW = """\
seen = [n, chain_n, seed, profile, workers, data.name, shape, (2 * xs).tolist(), rate, day.year]
(out / "t.csv").write_text(f'seen\\n"{seen}"\\n')"""


def seen(path):
    with path.open() as file:
        return [row["seen"] for row in csv.DictReader(file)]


def test_a_sweep_keeps_the_meaning_and_the_type_of_each_parameter(command, write_notebook, tmp_path):
    write_notebook("a", OWN, SHOW)
    (tmp_path / "grid.yaml").write_text(
        "notebook: a.py\nparameters: {n: 1, chain_n: 0.25, profile: flat, data: 007, shape: [3, 4], xs: [1, 2],"
        " rate: 2, day: 2021-05-06}\ngrid: {workers: [auto, all]}\nseeds: [-2]"
    )
    result = command("sweep", "grid.yaml", "--out", "out")
    assert result.code == 0, result.err
    assert seen(tmp_path / "out/results.csv") == [
        str([1, 0.25, -2, "flat", workers, "007", (3, 4), [2.0, 4.0], 2.0, 2021])
        for workers in ("auto", "all")
    ]


def test_reproduce_leaves_the_users_defaults_alone(command, write_notebook, tmp_path):
    assert command("reproduce", write_notebook("a", OWN, SHOW), "--profile", "paper").code == 0
    expected = [10, 0.5, -1, "steep", "auto", "2024", (1, 2), [0.0, 1.0, 2.0], 1 / 3, 2020]
    assert seen(tmp_path / "output/t.csv") == [str(expected)]


@pytest.mark.parametrize(
    "named, edited, runs, is_told",
    [
        ("a.ipynb", None, "x = 1", False),
        ("a.ipynb", "a.ipynb", "x = 2", True),
        ("a.ipynb", "a.py", "x = 2", True),
        ("a.py", "a.ipynb", "x = 1", True),
        ("a.py", "a.py", "x = 2", False),
        ("a.py a.ipynb", "a.ipynb", "x = 2", True),
    ],
)
def test_no_edit_to_a_pair_is_passed_over_in_silence(
    write_notebook, tmp_path, capsys, named, edited, runs, is_told
):
    script = write_notebook("a", "x = 1")
    nbformat.write(read_notebook(script), tmp_path / "a.ipynb")
    for name in ("a.py", "a.ipynb"):
        os.utime(tmp_path / name, (1e9, 1e9))
    if edited:
        (tmp_path / edited).write_text((tmp_path / edited).read_text().replace("x = 1", "x = 2"))

    [job] = plan([str(tmp_path / name) for name in named.split()], None, {})

    assert (job.notebook.cells[1].source, f"x = {job.defaults['x']}") == (runs, runs)
    assert (f"{edited} differs from" in capsys.readouterr().err) == is_told


def test_a_value_that_will_not_follow_its_parameter_gets_a_warning(write_notebook, capsys):
    path = write_notebook(
        "a", "out = Path('o')\ntable = out / 't.csv'\nx = y = 1\ntwice = 2 * x\nhalf = y / 2"
    )
    plan([str(path)], None, {"x": "2"})
    assert re.findall(r"computes (\w+) from the default of (\w+)", capsys.readouterr().err) == [
        ("table", "out"),
        ("twice", "x"),
    ]


def test_a_plain_script_is_one_cell_and_a_header_may_name_another_format(tmp_path):
    (tmp_path / "plain.py").write_text("plot()\n\nsave()\n")
    (tmp_path / "light.py").write_text(
        '# ---\n# jupyter:\n#   jupytext:\n#     formats: ipynb,py:light\n# ---\n\n# + tags=["parameters"]\nx = 1\n'
    )
    light, plain = plan([str(tmp_path / "light.py"), str(tmp_path / "plain.py")], None, {})
    assert (len(plain.notebook.cells), light.defaults) == (1, {"x": 1})
