"""Read a notebook's code without running it: its statements, their names, and the paths that it spells out."""

import ast
import contextlib
import dis
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import CodeType
from typing import Any

# Calls that join their arguments, or give the same place back.
_FUNCTIONS = r"str|(\w+\.)?\w*Path|os\.fspath|(os\.)?path\.(join|abspath|realpath|normpath|expanduser)"
_METHODS = ("joinpath", "resolve", "absolute", "expanduser", "as_posix")
_PLACES = {"cwd": ".", "getcwd": ".", "home": "~"}


def parse(source: str | bytes) -> ast.Module:
    """Parse a cell or a file. Magics become calls, and the body of a cell magic such as ``%%time`` its code.

    >>> [type(statement).__name__ for statement in parse("%%time\\n%matplotlib inline\\nx = 1").body]
    ['Expr', 'Assign']
    """
    with warnings.catch_warnings(action="ignore"):  # The run itself will warn of a bad escape.
        try:
            return ast.parse(source)
        except SyntaxError:
            if isinstance(source, bytes):
                raise
        from IPython.core.inputtransformer2 import TransformerManager

        tree = ast.parse(TransformerManager().transform_cell(source))
    match tree.body:
        case [ast.Expr(ast.Call(ast.Attribute(attr="run_cell_magic"), [_, _, ast.Constant(str(body))]))]:
            return parse(body)
    return tree


def statements(cells: Sequence[Any]) -> Iterator[tuple[int, ast.stmt]]:
    """Yield each statement with the position of its cell. A cell that is not valid is left for the run to report."""
    for position, cell in enumerate(cells):
        with contextlib.suppress(SyntaxError, ValueError):
            if cell.cell_type == "code":
                yield from ((position, statement) for statement in parse(cell.source).body)


def names_in(statement: ast.stmt) -> tuple[set[str], set[str], set[str]]:
    """Return the names that a statement reads before it sets them, those that it sets, and those read inside it.

    The last are read by its functions and comprehensions. Python's compiler knows the scopes and the order.

    >>> names_in(parse("for x in xs: f = lambda y: x + y + z").body[0])[::2]
    ({'xs'}, {'z'})
    """
    read, written, inside = set[str](), set[str](), set[str]()
    codes = []
    with contextlib.suppress(SyntaxError), warnings.catch_warnings(action="ignore"):
        codes.append(compile(ast.Module([statement], []), "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT))
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        for step in dis.get_instructions(code):
            if step.opname in ("LOAD_NAME", "LOAD_GLOBAL") and step.argval not in written:
                (read if code is codes[0] else inside).add(step.argval)
            elif step.opname == "STORE_NAME" and code is codes[0]:
                written.add(step.argval)
    return read, written, inside


def assignments(statement: ast.AST) -> list[tuple[str, ast.expr]]:
    """Return the names that a statement sets, each with its expression."""
    match statement:
        case ast.AnnAssign(target, _, ast.expr() as value):
            return _paired(target, value)
        case ast.Assign(targets, value):
            return [pair for target in targets for pair in _paired(target, value)]
    return []


def _paired(target: ast.expr, value: ast.expr) -> list[tuple[str, ast.expr]]:
    match target, value:
        case ast.Name(name), _:
            return [(name, value)]
        case ast.Tuple(targets), ast.Tuple(values) if len(targets) == len(values):
            return [pair for parts in zip(targets, values, strict=True) for pair in _paired(*parts)]
    return []


def path_in(node: ast.AST, names: Mapping[str, object]) -> Path | None:
    """Return the path that an expression builds from text and from `names`, or None if it is no such thing.

    >>> path_in(parse('Path.cwd().parent / folder / "x.csv"').body[0].value, {"folder": "data"}).as_posix()
    '../data/x.csv'
    """
    try:
        return Path(_spelled(node, names))
    except LookupError:
        return None


def _spelled(node: ast.AST, names: Mapping[str, object]) -> str:
    """Return the text or the path that an expression spells out, or raise a LookupError."""

    def text(*parts: ast.AST) -> str:
        return "".join(_spelled(part, names) for part in parts)

    def path(*parts: ast.AST) -> str:
        return str(Path(*map(text, parts)))

    match node:
        case ast.Constant(str(value)):
            return value
        case ast.Name(name) if isinstance(names.get(name), str | Path):
            return str(names[name])
        case ast.FormattedValue(inner, -1, None):
            return text(inner)
        case ast.JoinedStr(parts):
            return text(*parts)
        case ast.BinOp(left, ast.Add(), right):
            return text(left, right)
        case ast.BinOp(left, ast.Div(), right):
            return path(left, right)
        case ast.Attribute(attr="pardir"):
            return ".."
        case ast.Attribute(inner, "parent") | ast.Call(ast.Attribute(attr="dirname"), [inner]):
            return os.path.normpath(Path(text(inner), ".."))
        case ast.Subscript(ast.Attribute(inner, "parents"), ast.Constant(int(index))):
            return os.path.normpath(Path(text(inner), *[".."] * (index + 1)))
        case ast.Call(ast.Attribute(attr=name), []) if name in _PLACES:
            return _PLACES[name]
        case ast.Call(ast.Attribute(owner, name), arguments) if name in _METHODS and path_in(owner, names):
            return path(owner, *arguments)
        case ast.Call(function, arguments) if re.fullmatch(_FUNCTIONS, ast.unparse(function)):
            return path(*arguments)
    raise LookupError
