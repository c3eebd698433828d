"""A run is redone when any code of the user's that it ran has changed, and only then."""

import os
import py_compile
import re
from pathlib import Path

import pytest

from rarelib.compendium.batch.source import Source

FILES = {
    "helper.py": "",
    "unrelated.py": "",
    "broken.py": "def (",
    "circle.py": "import square",
    "square.py": "import circle",
    "script.py": "import helper",
    "mymodel/__init__.py": "from . import first",
    "mymodel/first.py": "def later():\n    from .deep.last import x",
    "mymodel/unused.py": "",
    "mymodel/deep/last.py": "from ..second import y",
    "mymodel/second.py": "",
    "src/model.py": "",
    "src/finder.py": "import sys\nsys.path.append(str(Path(__file__).parents[1] / 'lib'))\nimport tool",
    "tables/__init__.py": "RATES = (Path(__file__).parent / 'rates.csv').read_text()",
    "tables/rates.csv": "",
    "lib/tool.py": "",
    "lib/set up.py": "import tool",
    "../common/far.py": "",
    "rarelib/__init__.py": "",
}
MYMODEL = "mymodel/__init__.py mymodel/first.py mymodel/deep/last.py mymodel/second.py"


def write(folder, files):
    for name, text in files.items():
        path = Path(os.path.normpath(folder / name))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


@pytest.mark.parametrize(
    "code, expected",
    [
        ("import math, helper", "helper.py"),
        ("x = 1; import helper as h", "helper.py"),
        ("if True:\n    try:\n        from helper import (\n  a, b)\n    finally: pass", "helper.py"),
        ("%matplotlib inline\nimport helper", "helper.py"),
        ("%time import helper", "helper.py"),
        ("%%time\nimport helper", "helper.py"),
        ("importlib.import_module('helper')", "helper.py"),
        ("%run -i script", "script.py helper.py"),
        ("import circle, broken", "circle.py square.py broken.py"),
        ("import mymodel", MYMODEL),
        ("from mymodel import *", f"{MYMODEL} mymodel/unused.py"),
        ("import src.model", "src/model.py"),
        ("from src import model", "src/model.py"),
        ("from src.model import f", "src/model.py"),
        ("sys.path.insert(0, 'src')\nimport model", "src/model.py"),
        ("sys.path = ['src'] + sys.path\nimport model", "src/model.py"),
        ("site.addsitedir(os.path.join(os.pardir, 'common'))\nimport far", "../common/far.py"),
        ("%run 'lib/set up.py'", "lib/set up.py lib/tool.py"),
        ("import tables", "tables/__init__.py tables/rates.csv"),
        ("import src.finder", "src/finder.py lib/tool.py"),
        (
            "up = Path.cwd().parent\nsys.path += [str(up / 'common')]\nimport far",
            "../common/far.py",
        ),
        ("import model, rarelib\n'import helper'  # import unrelated", ""),
    ],
)
def test_local_code_is_found_however_it_is_imported(write_notebook, tmp_path, code, expected):
    write(tmp_path / "project", FILES)
    path = write_notebook("project/a", "x = 1", code)
    assert set(Source(path, path.parent).job("a", {}).inputs) == set(re.findall(r"\S.*?\.\w{2,}", expected))


def test_a_file_that_a_path_names_is_an_input(write_notebook, tmp_path):
    write(tmp_path, {"data/x.csv": "1", "script.py": "import helper", "helper.py": ""})
    path = write_notebook("a", "top = 'data'\ndata = Path(f'{top}/x' + '.csv')\nmodel = 'script.py'")
    assert set(Source(path, tmp_path).job("a", {}).inputs) == {"data/x.csv", "script.py", "helper.py"}


# Each way to reach a module as the notebook runs, by the file that it reaches.
IMPORTS = {
    "mymodel/__init__.py": "from mymodel import VALUE",
    "notebooks/beside.py": "from beside import VALUE",
    "script.py": "name = 'script'\n%run {name}.py",
    "helper.py": "VALUE = __import__('hel' + 'per').VALUE",
}


def test_an_edit_reaches_the_results_even_if_it_keeps_size_and_time(command, write_notebook, tmp_path):
    def set_value(file, value):
        write(tmp_path, {file: f"VALUE = {value}"})
        os.utime(tmp_path / file, (1e9, 1e9))

    def sweep():
        first_line = command("sweep", "grid.yaml", "--out", "out").out.splitlines()[0]
        return first_line, (tmp_path / "out/results.csv").read_text().split(",")[-1].strip()

    write(tmp_path, {"grid.yaml": "notebook: notebooks/a.py", "notebooks/unrelated.py": ""})
    cells = [f"{code}\nseen += str(VALUE)" for code in IMPORTS.values()]
    save = "open(out + '/t.csv', 'w').write(f'x\\n{seen}')"
    write_notebook("notebooks/a", "out = ''", "seen = ''", *cells, save)
    for file in IMPORTS:
        set_value(file, 1)
    assert sweep() == ("1 to run, 0 up to date", "1111")
    for file, seen in zip(IMPORTS, ["2111", "2211", "2221", "2222"], strict=True):
        assert sweep()[0] == "0 to run, 1 up to date"
        py_compile.compile(tmp_path / file, invalidation_mode=py_compile.PycInvalidationMode.TIMESTAMP)
        set_value(file, 2)
        assert sweep() == ("1 to run, 0 up to date", seen), file
