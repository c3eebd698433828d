"""Put the user's values into a notebook, and see that the notebook's own code does not undo them."""

import ast
import inspect
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import nbformat

from rarelib.compendium.lab import syntax
from rarelib.compendium.lab.parameters import parameters_cell, tagged_cells

# The parts of a default whose type is known without running it.
_PLAIN = (ast.Constant, ast.List, ast.Dict, ast.UnaryOp, ast.unaryop, ast.Load)
_BRANCHES = (ast.If, ast.Try, ast.Match)
GUARD = """\
# Check that the parameters kept their values.
for _name, _value in globals().get("_given", {}).items():
    if (_now := globals().get(_name, _value)) is not _value and str(_now) != str(_value):
        raise ValueError(f"the notebook replaced the parameter {_name} = {_value!r} by {_now!r}")"""


def inject(notebook: Any, overrides: Mapping[str, Any], watched: Collection[str] = ()) -> Any:
    """Return the notebook with a cell that sets ``overrides``, after its parameters cell.

    A last cell then fails the run if any of the ``watched`` parameters has lost its value.
    """

    def added(source: str) -> Any:
        return nbformat.v4.new_code_cell(source, metadata={"tags": ["injected-parameters"]})

    cells = [cell for cell in notebook.cells if not is_injected(cell)]
    after = len(cells) - len(_later_cells(cells))
    cells.insert(after, added(overriding_code(notebook, overrides)))
    if watched:
        cells[after].source += f"\n_given = {{name: globals()[name] for name in {list(watched)}}}"
        cells.append(added(GUARD))
    return nbformat.from_dict(notebook | {"cells": cells})


def is_injected(cell: Any) -> bool:
    """Whether this cell was added to override parameters."""
    return "injected-parameters" in cell.metadata.get("tags", ())


def _later_cells(cells: list[Any]) -> list[Any]:
    first = min(tagged_cells(cells), default=-1)
    return [cell for cell in cells[first + 1 :] if not is_injected(cell)]


def fate(notebook: Any, name: str) -> tuple[str, str]:
    """Say what the code after the parameters cell does to a parameter, and quote the line that does it.

    It is "replaced" before any use, or after it was only "shown". It is "reused" if it is set again after a use, or
    in part. It is "adapted" as in ``n = int(n)``. Otherwise it is "kept", as far as one can tell without running.
    """
    so_far, if_set = "kept", "replaced"
    carriers = {name}  # the parameter, and the functions that read it
    for _, statement in syntax.statements(_later_cells(notebook.cells)):
        read, written, inside = syntax.names_in(statement)
        line = ast.unparse(statement).partition("\n")[0]
        if name in written and name in read:
            so_far = "adapted"
        elif name in written and (if_set == "reused" or not isinstance(statement, _BRANCHES)):
            return if_set, line
        elif isinstance(statement, ast.Assign) and line.startswith(f"{name}["):
            return "reused", line
        elif isinstance(statement, ast.FunctionDef) and carriers & inside:
            carriers |= written
        elif carriers & (read | inside) and if_set != "reused":
            only_shows = line.startswith(("print(", "display(", "assert ")) or line == name
            if_set = "shown" if only_shows else "reused"
    return so_far, ""


def derived(notebook: Any, names: Collection[str]) -> Iterator[tuple[str, str]]:
    """Yield each thing that the parameters cell computes from one of ``names``, along with that name."""
    for statement in parameters_cell(notebook):
        read, written, _ = syntax.names_in(statement)
        if (used := read.intersection(names)) and not written.intersection(names):
            yield ", ".join(sorted(written)) or f"`{ast.unparse(statement)}`", min(used)


def overriding_code(notebook: Any, overrides: Mapping[str, Any]) -> str:
    """The text of the injected cell. Only the kernel knows the type of a default that is computed."""
    written = dict(pair for statement in parameters_cell(notebook) for pair in syntax.assignments(statement))
    computed = [name for name in overrides if not all(isinstance(n, _PLAIN) for n in ast.walk(written[name]))]
    lines = ["# Parameters", inspect.getsource(_like)] if computed else ["# Parameters"]
    for name, value in overrides.items():
        text = _literal(value)
        lines.append(f"{name} = _like({name}, {text})" if name in computed else f"{name} = {text}")
    return "\n".join(lines)


def _literal(value: Any) -> str:
    """Write a value as Python code. Papermill's own writer would turn the keys of a mapping into text."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_literal(key)}: {_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    return f"float('{value}')" if isinstance(value, float) and math.isinf(value) else repr(value)


# Its source is copied into the notebook, which must run alone: so it uses nothing from this module.
def _like(default: "Any", value: "Any") -> "Any":
    """Give a value the type of the default that it replaces."""
    if hasattr(default, "__fspath__") and value is not None:
        return type(default)(str(value))
    if hasattr(default, "fromisoformat") and isinstance(value, str):
        return default.fromisoformat(value)
    if isinstance(default, bool) and isinstance(value, str):
        return {"yes": True, "on": True, "no": False, "off": False}.get(value.lower(), value)
    if isinstance(default, float) and isinstance(value, int):
        return float(value)
    if type(default).__name__ == "ndarray" and value is not None:
        import numpy

        return numpy.array(value, dtype=float if default.dtype == float else None, ndmin=default.ndim)
    if isinstance(default, dict) and isinstance(value, dict):
        known = {str(key): key for key in default}
        pairs = [(known.get(str(key), key), item) for key, item in value.items()]
        return {key: _like(default.get(key), item) for key, item in pairs}
    if type(default) in (list, tuple, set) and isinstance(value, list):
        is_uniform = len(set(map(type, default))) == 1
        return type(default)(_like(next(iter(default)), item) if is_uniform else item for item in value)
    return value
