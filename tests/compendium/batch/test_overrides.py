"""A value that the user sets reaches the code as it was meant, or the run says why not."""

import json
from dataclasses import replace

import nbformat
import pytest

from rarelib.compendium.batch import inputs
from rarelib.compendium.batch.runner import execute
from rarelib.compendium.batch.source import Source, plan

SAVE = 'open(f"{out}/t.csv", "w").write(f"a\\n{a}\\n")'


@pytest.mark.parametrize(
    "cells",
    [
        ['# %% tags=["parameters"]\na = 1'],
        ["a = 1"],
        ["a = int(a)", "a = 1"],
        ["def f():\n    return a", "a = 1"],
        ["print(a)", "assert a > 0\nb, a = 2, 1"],
        ["for a in range(3):\n    pass"],
        ["from math import pi as a"],
        ["%%time\na: int = 1"],
    ],
)
def test_a_sweep_refuses_a_parameter_that_the_notebook_sets_again(cells, command, write_notebook, tmp_path):
    write_notebook("nb", "a = 1\nout = ''", *cells, SAVE)
    (tmp_path / "grid.yaml").write_text("notebook: nb.py\ngrid: {a: [5, 6]}")
    result = command("sweep", "grid.yaml")
    assert result.code == 2 and "nb sets a again" in result.err and not (tmp_path / "output").exists()


@pytest.mark.parametrize(
    "cell, error",
    [
        ("from settings import *", "the notebook replaced the parameter a = 5 by 1"),
        ("if True:\n    a = 1", "the notebook replaced the parameter a = 5 by 1"),
        ("if False:\n    a = 1", None),
        ("a = 2 * a\na //= 2", None),
        ("def f():\n    a = 1\nb = [a for a in range(3)]", None),
    ],
)
def test_what_only_a_run_can_tell_fails_that_run(cell, error, write_notebook, tmp_path):
    (tmp_path / "settings.py").write_text("a = 1")
    [job] = plan([str(write_notebook("nb", "a = 1\nout = ''", cell, SAVE))], None, {"a": "5"})
    outcome = execute(job)
    assert outcome.error == (error and f"ValueError: {error}")
    assert outcome.files.get("t.csv") == (None if error else b"a\n5\n")
    assert b"_given" not in outcome.files["notebooks/nb.ipynb"] or error


@pytest.mark.parametrize(
    "cells",
    [[SAVE, "a = 3"], ["def f():\n    return a\nb = f()", "a = 3"], ["print(2 * a)", "a = 3"], ["a[0] = 3"]],
)
def test_a_name_that_is_reused_after_its_use_gets_a_warning(cells, write_notebook, capsys):
    plan([str(write_notebook("nb", "a = [1]\nout = ''", *cells))], None, {"a": "5"})
    assert " = 3`, so only the code before that line gets your value" in capsys.readouterr().err


@pytest.mark.parametrize("line", ["b = {}\nb['a'] = a", "def f(x=a):\n    pass"])
def test_any_use_within_the_parameters_cell_gets_a_warning(line, write_notebook, capsys):
    plan([str(write_notebook("nb", f"a = 1\n{line}"))], None, {"a": "5"})
    assert "from the default of a" in capsys.readouterr().err


def test_the_keys_and_items_of_a_mapping_keep_their_types(write_notebook):
    cases = {
        "whole": ("{1: 0.5, 2: 0.5}", "{1: 0.2, 3: 1}", {1: 0.2, 3: 1.0}),
        "mixed": ("{1: 'a', 'b': 'c'}", "{1: 007, b: no}", {1: "007", "b": "no"}),
        "truths": ("{True: 1}", "{false: 2}", {False: 2}),
        "nested": ("[{0.5: (1, 2)}]", "[{1: [3, 4]}]", [{1.0: [3, 4]}]),
        "unknown": ("None", "{1: {2.5: inf}}", {1: {2.5: float("inf")}}),
        "computed": ("dict([('1', 0.5), (2, 0.5)])", "{1: 1, 2: 3}", {"1": 1.0, 2: 3.0}),
    }
    defaults = "\n".join(f"{name} = {case[0]}" for name, case in cases.items())
    path = write_notebook("nb", defaults, f"print([{', '.join(cases)}])")
    [job] = plan([str(path)], None, {name: case[1] for name, case in cases.items()})
    shown = nbformat.reads(execute(job).files["notebooks/nb.ipynb"].decode(), 4).cells[-1].outputs[0].text
    assert shown == f"{[case[2] for case in cases.values()]}\n" and job.fingerprint


@pytest.mark.parametrize(
    "default, value, cause",
    [
        ("{'a': 1}", "{a: 0.5}", "in which 'a' is a whole number"),
        ("{'a': {'b': 1}}", "{a: {b: x}}", "in which 'a' is a mapping in which 'b' is a whole number"),
        ("{1: 1}", "{x: 1}", "in which 'x' is a whole number"),
        ("{1: 1}", "{1: 1, 1.0: 2}", "in which '1.0' is given only once"),
        ("{'a': 'b'}", "{a:c}", "a space after each colon"),
    ],
)
def test_a_refusal_names_the_key(default, value, cause, write_notebook):
    with pytest.raises(ValueError, match=cause):
        plan([str(write_notebook("nb", f"o = {default}"))], None, {"o": value})


@pytest.mark.parametrize("named", ["data", "data/", ".", "data/*/*.xlsx", "data/deep/a.xlsx:Sheet", "large"])
def test_an_edit_to_what_a_parameter_names_is_noticed(named, write_notebook, tmp_path, monkeypatch):
    if named == "large":
        named = "data"
        monkeypatch.setattr(inputs, "MOST_BYTES", 0)
    path, file = write_notebook("nb", f"data = {named!r}"), tmp_path / "data/deep/a.xlsx"
    file.parent.mkdir(parents=True)
    file.write_text("1")

    def fingerprint():
        return Source(path, tmp_path).job("nb", {}).fingerprint

    before = fingerprint()
    (tmp_path / "data/output").mkdir()
    (tmp_path / "data/output/.lock").touch()
    (tmp_path / "data/output/results.xlsx").touch()
    assert fingerprint() == before
    file.write_text("22")
    assert fingerprint() != before


@pytest.mark.parametrize("named", ["data", "../work/data", "{}/work/data"])
def test_a_folder_travels_to_a_cluster(named, write_notebook, tmp_path):
    file = tmp_path / "work/data/a.txt"
    file.parent.mkdir(parents=True)
    file.write_text("7")
    path = write_notebook("nb", "data = ''\nout = ''", "a = open(f'{data}/a.txt').read()", SAVE)
    job = Source(path, tmp_path / "work").job("nb", {"data": named.format(tmp_path)})
    file.unlink()
    assert execute(replace(job, folder=None)).files["t.csv"] == b"a\n7\n"


def test_a_folder_keeps_its_closing_slash_on_a_cluster(write_notebook, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/a.txt").write_text("7")
    path = write_notebook("nb", "data = ''\nout = ''", "a = open(data + 'a.txt').read()", SAVE)
    job = Source(path, tmp_path).job("nb", {"data": f"{tmp_path}/data/"})
    assert execute(replace(job, folder=None)).files["t.csv"] == b"a\n7\n"


@pytest.mark.parametrize("cell", ["%nonsense 1", "%%nonsense\n1"])
def test_an_unknown_magic_is_named(cell, write_notebook):
    [job] = plan([str(write_notebook("nb", "a = 1", cell))], None, {})
    assert "UsageError" in (error := execute(job).error) and "%nonsense` not found" in error


MARKDOWN = {
    "jupytext": '# Title\n\n```python tags=["parameters"]\na = 1\nout = ""\n```\n\n```python\n{}\n```\n',
    "myst": "---\njupytext:\n  text_representation: {{extension: .md, format_name: myst}}\n---\n\n"
    '```{{code-cell}}\n:tags: [parameters]\na = 1\nout = ""\n```\n\n```{{code-cell}}\n{}\n```\n',
}


@pytest.mark.parametrize("kind", MARKDOWN)
def test_a_notebook_in_markdown_runs(kind, command, tmp_path):
    (tmp_path / "nb.md").write_text(MARKDOWN[kind].format(SAVE))
    assert command("reproduce", "nb.md", "-p", "a", "5").code == 0
    assert (tmp_path / "output/t.csv").read_text() == "a\n5\n"


def test_a_file_of_another_kind_is_told_so(command, tmp_path):
    (tmp_path / "nb.R").touch()
    assert "nb.R is not a notebook that rarelib runs" in command("reproduce", "nb.R").err


def test_pictures_and_plain_html_reach_the_report(command, write_notebook, tmp_path):
    prose = (
        '# %% [markdown]\n# ![plot](pics/a%20b.png) <img src="pics/a b.png" width=9 onerror="x()"> H<sub>2</sub>O<br>\n'
        '# <!-- aside --> <script>x()</script> <a href="javascript:x()">link</a>\n#\n# <!--\n#\n# hidden\n# -->'
    )
    write_notebook("nb", "a = 1", prose)
    (tmp_path / "pics").mkdir()
    for content, encoded in ((b"one", "b25l"), (b"two", "dHdv")):
        (tmp_path / "pics/a b.png").write_bytes(content)
        assert command("reproduce", "nb.py").code == 0
        html = (tmp_path / "output/site/nb.html").read_text(encoding="utf-8")
        assert html.count(f'<img src="data:image/png;base64,{encoded}"') == 2
    assert "H<sub>2</sub>O<br>" in html and "&lt;script&gt;" in html
    assert not any(word in html for word in ("aside", "hidden", "onerror", "javascript"))
    assert json.loads((tmp_path / "output/manifest.json").read_bytes())["failures"] == {}
