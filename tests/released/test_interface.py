"""A program or a notebook written against any release still finds every name, argument, flag and parameter."""

import ast
import dataclasses
import importlib
import inspect
import json
import re
import runpy
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rarelib as rl
from rarelib.compendium.lab.parameters import defaults

HERE = Path(__file__).parent
RELEASES = {path.parent.name: json.loads(path.read_bytes()) for path in sorted(HERE.glob("*/interface.json"))}
each_notebook = pytest.mark.parametrize(
    "release, notebook",
    [
        pytest.param(release, notebook, id=f"{release}-{notebook.stem}")
        for release in RELEASES
        for notebook in sorted(zipfile.Path(HERE / release / "notebooks.zip").iterdir(), key=str)
    ],
)


def pinned(section):
    """Map each entry of a section to its values, one for each release that has the entry."""
    entries = {}
    for interface in RELEASES.values():
        for key, value in interface.get(section, {}).items():
            entries.setdefault(key, []).append(value)
    return entries


NAMES = pinned("names")
EXPORTS = pinned("exports")
FLAGS = pinned("flags")
METHODS = pinned("methods")
PLANS = pinned("plans")


def find(name):
    """Return the object called `module:attribute.attribute`. A field of a dataclass counts as an attribute."""
    module, _, path = name.partition(":")
    found = importlib.import_module(module)
    for part in path.split("."):
        if dataclasses.is_dataclass(found) and part in found.__dataclass_fields__:
            return found.__dataclass_fields__[part]
        found = getattr(found, part)
    return found


def arguments(function):
    """Write a signature as a list such as `["x", "*", "n=None"]`."""
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    words = []
    for parameter in bare:
        if parameter.kind is parameter.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        words.append(str(parameter))
    return words


def breaks(old, new):
    """List the ways in which a call that suits the arguments `old` can go wrong with `new`."""
    positional = old[: old.index("*")] if "*" in old else old

    def kept(word, among):
        return any(other == word or other.startswith(f"{word}=") for other in among)

    lost = [f"{word} is gone or has another default" for word in old if word != "*" and not kept(word, new)]
    moved = [f"{word} has moved" for at, word in enumerate(positional) if not kept(word, new[at : at + 1])]
    required = [f"{word} is now required" for word in new if word not in old and not re.search("[=*]", word)]
    return lost + moved + required


@pytest.mark.parametrize(
    "new, broken",
    [
        ("x y=1 * n=None", False),
        ("x=0 y=1 z=2 * tail='upper' n=None", False),
        ("x y=1 n=None", False),
        ("x y=1", True),
        ("x y=2 * n=None", True),
        ("x y * n=None", True),
        ("x z=2 y=1 * n=None", True),
        ("x * y=1 n=None", True),
        ("x y=1 * n=None tail", True),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(new, broken):
    assert bool(breaks(["x", "y=1", "*", "n=None"], new.split())) == broken


@pytest.mark.parametrize("name", NAMES)
def test_a_name_is_there_with_its_arguments(name):
    found = find(name)
    for old in NAMES[name]:
        if old is not None:
            assert breaks(old, arguments(found)) == []


@pytest.mark.parametrize("module", EXPORTS)
def test_a_star_import_gives_the_same_names(module):
    assert set().union(*EXPORTS[module]) <= set(importlib.import_module(module).__all__)


@pytest.mark.parametrize("line", FLAGS)
def test_a_command_has_its_flags(line, monkeypatch, capsys):
    module, *words = line.split()
    monkeypatch.setattr("sys.argv", [module, *words, "--help"])
    monkeypatch.delitem(sys.modules, f"{module}.__main__", raising=False)
    with pytest.raises(SystemExit) as stop:
        runpy.run_module(module, run_name="__main__")
    assert stop.value.code == 0
    listed = re.findall(r"(?:^  |, )(--?[a-z][\w-]*)", capsys.readouterr().out, re.MULTILINE)
    assert set().union(*FLAGS[line]) <= set(listed)


@pytest.mark.parametrize("release", RELEASES)
def test_make_has_its_targets(release, root):
    targets = re.findall(r"^(\w+):", (root / "Makefile").read_text(), re.MULTILINE)
    assert set(RELEASES[release]["make"]) <= set(targets)


SUM, BOX = rl.LognormalSum(np.zeros(2), np.eye(2)), rl.Gaussian(np.zeros(2), 0.5 + 0.5 * np.eye(2))
WALK = rl.RandomWalk(stats.lomax(2), 3)
CALLS = {
    "cdf": lambda **options: SUM.cdf(0.5, **options),
    "pdf": lambda **options: SUM.pdf(1.0, **options),
    "sf": lambda **options: SUM.sf(20.0, **options),
    "isf": lambda **options: SUM.isf(0.01, **options),
    "ppf": lambda **options: SUM.ppf(0.01, **options),
    "expected_shortfall": lambda **options: SUM.expected_shortfall(0.01, **options),
    "contributions": lambda **options: SUM.contributions(20.0, **options),
    "box": lambda **options: BOX.probability(2.0, **options),
    "walk": lambda **options: WALK.sf(20.0, **options),
    "walk_isf": lambda **options: WALK.isf(0.01, **options),
    "barrier_price": lambda **options: rl.finance.barrier_price(100, 150, 0.05, 0.2, 1, 2, 140, **options),
    "splitting": lambda **options: rl.splitting(lambda z: z[:, 0], 2, 2.0, **options),
    "smooth": lambda **options: rl.smooth_probability(lambda z: z[:, 0] - 2, 2, **options),
    "m_estimate": lambda method, **_: rl.m_estimate([[0, -1, -2], [-2, -1, 0]], [2, 1], method=method),
}


@pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")
@pytest.mark.parametrize("call", METHODS)
def test_a_call_takes_its_methods_by_name(call):
    for method in sorted(set().union(*METHODS[call])):
        assert np.all(CALLS[call](method=method, n=8192, rng=1).value > 0), method


PLANNED_CALLS = {
    "a sum of two terms": lambda: SUM.sf(20.0, rtol=1e-7, rng=1),
    "a sum that is almost certain": lambda: SUM.sf(1e-30, rng=1),
    "a box in two dimensions": lambda: BOX.probability(2.0, rng=1),
    "a box with a sample size": lambda: BOX.probability(2.0, n=8192, rng=1),
    "a nearly certain box": lambda: BOX.probability(-6.0, n=8192, rng=1),
    "a walk": lambda: WALK.sf(20.0, rng=1),
    "a walk with a sample size": lambda: WALK.sf(20.0, n=8192, rng=1),
}


@pytest.mark.parametrize("call", PLANS)
def test_a_plan_keeps_its_name(call):
    assert {PLANNED_CALLS[call]().diagnostics["plan"]} == set(PLANS[call])


@each_notebook
def test_a_notebook_has_its_parameters(release, notebook, tmp_path):
    (tmp_path / notebook.name).write_bytes(notebook.read_bytes())
    old, new = defaults(tmp_path / notebook.name), defaults(notebook.stem)
    assert len(old) > 5
    assert {name: type(value) for name, value in old.items()}.items() <= {
        name: type(value) for name, value in new.items()
    }.items()


@each_notebook
def test_whatever_a_notebook_imports_is_pinned(release, notebook):
    imports = [node for node in ast.parse(notebook.read_bytes()).body if isinstance(node, ast.ImportFrom)]
    names = {f"{node.module}:{alias.name}" for node in imports for alias in node.names}
    ours = {name for name in names if name.startswith("rarelib")}
    assert ours and ours <= set(RELEASES[release]["names"])
