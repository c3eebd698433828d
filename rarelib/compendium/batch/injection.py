"""Put a job's overrides into its notebook, each with the type of the default that it replaces."""

import ast
import inspect
from collections.abc import Mapping
from typing import Any

from papermill.parameterize import parameterize_notebook
from papermill.translators import PythonTranslator

from rarelib.compendium.lab import syntax
from rarelib.compendium.lab.parameters import parameters_cell

# The parts of an expression whose value papermill can write as it is.
_PLAIN = (ast.Constant, ast.List, ast.Dict, ast.UnaryOp, ast.unaryop, ast.Load)


def inject(notebook: Any, overrides: Mapping[str, Any]) -> Any:
    """Return a copy of the notebook with a cell that sets ``overrides``, after its parameters cell."""
    notebook = parameterize_notebook(notebook, dict(overrides))
    next(filter(is_injected, notebook.cells)).source = overriding_code(notebook, overrides)
    return notebook


def is_injected(cell: Any) -> bool:
    """Whether this cell was added to override parameters."""
    return "injected-parameters" in cell.metadata.get("tags", ())


def overriding_code(notebook: Any, overrides: Mapping[str, Any]) -> str:
    """The text of that cell. Only the kernel knows the type of a default that is computed."""
    expressions = dict(
        pair for statement in parameters_cell(notebook) for pair in syntax.assignments(statement)
    )
    computed = [
        name for name in overrides if not all(isinstance(n, _PLAIN) for n in ast.walk(expressions[name]))
    ]
    lines = ["# Parameters", inspect.getsource(_like)] if computed else ["# Parameters"]
    for name, value in overrides.items():
        text = PythonTranslator.translate(value)
        lines.append(f"{name} = _like({name}, {text})" if name in computed else f"{name} = {text}")
    return "\n".join(lines)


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
    if type(default) in (list, tuple, set) and isinstance(value, list):
        is_uniform = len(set(map(type, default))) == 1
        return type(default)(_like(next(iter(default)), item) if is_uniform else item for item in value)
    return value
