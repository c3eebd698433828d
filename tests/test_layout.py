"""Imports point one way, and each package says what it holds."""

import ast
import graphlib
import importlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest
from numba.extending import is_jitted

PACKAGE = Path(__file__).parents[1] / "rarelib"
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}

# A part may import from itself and from earlier rows, and so not from the others in its row.
LAYERS = {
    "rarelib": [
        "numerics",
        "core",
        "gaussian lognormal mestimation walk",
        "solver",
        "models",
        "finance",
        "compendium",
        "__main__",
    ],
    "rarelib.compendium": [
        "atomic catalogue",
        "csv_tables model_files",
        "papers",
        "lab",
        "batch problems scorecard",
        "report",
        "cli",
        "refresh",
    ],
}


def imports(name):
    """Return the library's modules that a module imports, inside functions too."""
    package = name if MODULES[name].stem == "__init__" else name.rpartition(".")[0]
    found = set()
    for node in ast.walk(ast.parse(MODULES[name].read_bytes())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            members = [f"{base}.{alias.name}" for alias in node.names]
            found |= {member if member in MODULES else base for member in members}
    return found & MODULES.keys()


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_one_way(package):
    level = {part: row for row, parts in enumerate(LAYERS[package]) for part in parts.split()}
    prefix = f"{package}."
    part = {name: name.removeprefix(prefix).split(".")[0] for name in MODULES if name.startswith(prefix)}
    assert set(part.values()) == set(level), "give each part a row in LAYERS"
    wrong = [
        f"{name} imports {other}"
        for name in part
        for other in imports(name) & part.keys()
        if part[other] != part[name] and level[part[other]] >= level[part[name]]
    ]
    assert wrong == []


def test_the_papers_never_load_the_solver():
    """The layers show this for import statements. A new process also shows what the packages themselves pull in."""
    topics = [name for name in MODULES if re.match(r"rarelib\.(gaussian|lognormal|mestimation|walk)\b", name)]
    code = f"import sys, {', '.join(topics)}; print(*sys.modules); import rarelib.models; print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    before, after = (line.split() for line in printed.splitlines())
    assert len(topics) > 30 and set(topics) <= set(before)
    assert "rarelib.solver" not in before and "rarelib.solver" in after


def test_no_modules_import_each_other_in_a_circle():
    assert (
        len(list(graphlib.TopologicalSorter({name: imports(name) for name in MODULES}).static_order())) > 100
    )


def test_compiled_code_calls_into_no_other_file_but_those_of_numerics():
    """Edits to any other callee would leave stale code in numba's cache."""
    library = [importlib.import_module(name) for name in MODULES if not name.startswith("rarelib.compendium")]
    calls = {
        (function.__module__, callee.__module__)
        for module in library
        for function in filter(is_jitted, vars(module).values())
        for callee in filter(is_jitted, map(function.py_func.__globals__.get, function.__code__.co_names))
    }
    assert len(calls) > 10
    assert [(a, b) for a, b in calls if a != b and not b.startswith("rarelib.numerics.")] == []


@pytest.mark.parametrize("name", [name for name, path in MODULES.items() if path.stem == "__init__"][1:])
def test_a_package_names_its_modules(name):
    about = ast.get_docstring(ast.parse(MODULES[name].read_bytes()))
    inside = {other.rpartition(".")[2] for other in MODULES if other.rpartition(".")[0] == name}
    assert inside - set(re.findall(r"`(\w+)`", about)) == set()
