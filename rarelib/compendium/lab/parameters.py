"""Notebook parameters: their defaults, and what an override typed by a person means."""

import ast
import contextlib
import math
import numbers
import os
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import yaml

from rarelib.compendium.catalogue import find_notebook, read_notebook, suggestion
from rarelib.compendium.lab import syntax

PROFILES = ("quick", "paper")
SHARED: dict[str, Any] = {"profile": "quick", "seed": 1, "out": "output", "workers": None, "n": None}
TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
NOTHING = ("none", "null", "~", "")


def defaults(notebook: str | Path) -> dict[str, Any]:
    """The values in the ``parameters`` cell of a notebook, given by name, number or path.

    A default that is neither a literal nor a path is reported as None, so that it can still be overridden.

    >>> defaults("04_sln_cdf")["profile"]
    'quick'
    """
    path = notebook if isinstance(notebook, Path) else find_notebook(notebook)
    return defaults_in(read_notebook(path), path.stem)


def defaults_in(notebook: Any, title: str) -> dict[str, Any]:
    """The same, for a notebook that has been read. ``title`` names it in messages."""
    try:
        statements = parameters_cell(notebook)
    except SyntaxError as error:
        raise ValueError(f"the parameters cell of {title} is not valid Python: {error}") from None
    found: dict[str, Any] = {}
    for statement in statements:
        is_float = isinstance(statement, ast.AnnAssign) and ast.unparse(statement.annotation) == "float"
        for name, expression in syntax.assignments(statement):
            value = _value_of(expression, found)
            found[name] = float(value) if is_float and isinstance(value, int) else value
    return found


def tagged_cells(cells: list[Any]) -> list[int]:
    """The positions of the cells tagged ``parameters``. Only the first counts."""
    return [position for position, cell in enumerate(cells) if "parameters" in cell.metadata.get("tags", ())]


def parameters_cell(notebook: Any) -> list[ast.stmt]:
    """The statements of the first cell tagged ``parameters``, if there is one."""
    tagged = tagged_cells(notebook.cells)
    return syntax.parse(notebook.cells[tagged[0]].source).body if tagged else []


def _value_of(expression: ast.expr, earlier: Mapping[str, Any]) -> Any:
    with contextlib.suppress(ValueError, TypeError):
        return ast.literal_eval(expression)
    if isinstance(expression, ast.List | ast.Tuple):
        items = [_value_of(item, earlier) for item in expression.elts]
        return items if all(isinstance(item, Path) for item in items) else None
    if isinstance(expression, ast.Name) and not isinstance(earlier.get(expression.id), Path):
        return None
    return syntax.path_in(expression, earlier)


def check(
    overrides: Mapping[str, Any], known: Mapping[str, Any], notebook: str, *, ours: bool = True
) -> dict[str, Any]:
    """Coerce ``overrides`` against the defaults ``known``; an unknown name gets its nearest match."""
    for name in overrides:
        if name not in known:
            raise ValueError(f"unknown parameter {name!r} for {notebook}; {suggestion(name, known)}")
    return {name: coerce(name, value, known[name], ours=ours) for name, value in overrides.items()}


def coerce(name: str, value: Any, default: Any, *, ours: bool = True) -> Any:
    """Read ``value`` as the kind of thing that ``default`` is. Nothing is ever evaluated as code.

    A default of None stands for an optional number, list or text. If the notebook is one of ``ours``, then
    ``profile``, ``seed``, ``workers``, ``n`` and ``*_n`` have known meanings, and their range is checked too.

    Examples
    --------
    >>> coerce("n", "1e6", None), coerce("d", "1_000", 20), coerce("plot", "false", True)
    (1000000, 1000, False)
    >>> coerce("gammas", "[1, 2]", [12.0]), coerce("gammas", 3, [12.0])
    ([1.0, 2.0], [3.0])
    """
    try:
        result = _convert(value, default)
        if ours:
            _check_range(name, result)
    except ValueError as error:
        raise ValueError(f"parameter {name!r} must be {error}, not {value!r}") from None
    return result


def _check_range(name: str, value: Any) -> None:
    if name == "profile" and value not in PROFILES:
        raise ValueError(" or ".join(map(repr, PROFILES)))
    least = 2 if name.endswith("_n") else {"n": 2, "seed": 0, "workers": 1}.get(name)
    is_executor = name == "workers" and hasattr(value, "submit")
    if least is None or value is None or is_executor:
        return
    counts = value if isinstance(value, list) and name.endswith("_n") else [value]
    if any(type(count) is not int or count < least for count in counts):
        raise ValueError(f"a whole number of at least {least}")


def _convert(value: Any, default: Any) -> Any:
    """Convert, or raise a ValueError whose text is what was expected."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(default, str | Path | int | float | dict | list | tuple | set):
        return _guess(value)
    if isinstance(default, Path) and str(value).strip().lower() in ("none", "null"):
        return None
    if isinstance(default, str | Path):
        if not isinstance(value, str | numbers.Real):
            raise ValueError("text")
        return str(value)
    if isinstance(default, bool):
        truth = (TRUTH | {"1": True, "0": False}).get(str(value).strip().lower())
        if truth is None:
            raise ValueError("true or false")
        return truth
    if isinstance(default, int | float):
        number = _number(value)
        if isinstance(default, int) and not isinstance(number, int):
            raise ValueError("a whole number")
        if number is None:
            raise ValueError("a number")
        return number if isinstance(default, int) else float(number)
    value = _unpack(value)
    if isinstance(default, dict):
        if not isinstance(value, dict):
            raise ValueError("a mapping such as {a: 1}")
        return _mapping(value, default)
    items = value if isinstance(value, list | tuple | range) else [value]
    try:
        return [_convert(item, _typical(default)) for item in items]
    except ValueError as error:
        raise ValueError(f"a list in square brackets, each item {error}") from None


def _mapping(value: dict[Any, Any], default: dict[Any, Any]) -> dict[Any, Any]:
    """Convert the keys and the items. A key that the default lacks is read like the keys that it has."""
    result, known = {}, {str(key): key for key in default}
    for text, item in value.items():
        if (item == "" and ":" in str(text)) or any(isinstance(key, tuple) for key in default):
            raise ValueError("a mapping such as {a: 1}, with a plain key and a space after each colon")
        try:
            key = known[text] if text in known else _convert(text, _typical(default))
            if key in result:
                raise ValueError("given only once")
            result[key] = _convert(item, default.get(key, _typical(default.values())))
        except ValueError as error:
            raise ValueError(f"a mapping in which {text!r} is {error}") from None
    return result


def _typical(items: Any) -> Any:
    """An item that has the type of all ``items``, or None if they are mixed."""
    kinds = {type(item) for item in items}
    if kinds == {int, float}:
        return 0.0
    if kinds and kinds <= {list, tuple}:
        return [inner for item in items for inner in item]
    return next(iter(items)) if len(kinds) == 1 else None


def _guess(value: Any) -> Any:
    value = _unpack(value)
    if isinstance(value, list | tuple):
        return [_guess(item) for item in value]
    if isinstance(value, dict):
        return _mapping(value, {})
    if not isinstance(value, str | float):
        return value
    word = str(value).strip().lower()
    if word in ("nan", ".nan"):
        raise ValueError("a number or text")
    if word in NOTHING:
        return None
    if word in ("true", "false"):
        return TRUTH[word]
    number = _number(value)
    return value if number is None else number


def _number(value: Any) -> int | float | None:
    """An exact int if the value is whole, else a float; None if it is no number."""
    try:
        number = Decimal(str(value).lower().replace(".inf", "inf"))
    except InvalidOperation:
        return None
    if number.is_nan():
        return None
    if isinstance(value, int) and abs(value) < 1e300 or math.fabs(number) < 2**128 and number == int(number):
        return int(number)
    return float(number)


def _unpack(value: Any) -> Any:
    """Turn the text of a list or mapping into one whose items are still text."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    try:
        return yaml.load(value, yaml.BaseLoader)
    except yaml.YAMLError:
        return value
