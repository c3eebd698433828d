"""Read a notebook's code without running it: its statements, and the paths that it spells out."""

import ast
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

# Calls that join their arguments, or give the same place back.
_FUNCTIONS = r"str|(\w+\.)?\w*Path|os\.fspath|(os\.)?path\.(join|abspath|realpath|normpath|expanduser)"
_METHODS = ("joinpath", "resolve", "absolute", "expanduser", "as_posix")
_PLACES = {"cwd": Path(), "getcwd": Path(), "home": Path("~")}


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
    match node:
        case ast.Constant() | ast.Name() | ast.JoinedStr() | ast.BinOp(op=ast.Add()):
            text = _text_in(node, names)
            return None if text is None else Path(text)
        case ast.Attribute(attr="pardir"):
            return Path("..")
        case ast.BinOp(left, ast.Div(), right):
            return _joined([left, right], names)
        case ast.Attribute(inner, "parent") | ast.Call(ast.Attribute(attr="dirname"), [inner]):
            return _above(path_in(inner, names), 1)
        case ast.Subscript(ast.Attribute(inner, "parents"), ast.Constant(int(index))):
            return _above(path_in(inner, names), index + 1)
        case ast.Call(ast.Attribute(attr=name), []) if name in _PLACES:
            return _PLACES[name]
        case ast.Call(ast.Attribute(owner, name), arguments) if name in _METHODS and path_in(owner, names):
            return _joined([owner, *arguments], names)
        case ast.Call(function, arguments) if re.fullmatch(_FUNCTIONS, ast.unparse(function)):
            return _joined(arguments, names)
    return None


def _text_in(node: ast.AST, names: Mapping[str, object]) -> str | None:
    match node:
        case ast.Constant(value):
            return value if isinstance(value, str) else None
        case ast.Name(name):
            return str(names[name]) if isinstance(names.get(name), str | Path) else None
        case ast.FormattedValue(inner, -1, None):
            return _text_in(inner, names)
        case ast.JoinedStr(parts):
            pieces = [_text_in(part, names) for part in parts]
        case ast.BinOp(left, ast.Add(), right):
            pieces = [_text_in(left, names), _text_in(right, names)]
        case _:
            path = path_in(node, names)
            return str(path) if path else None
    return None if None in pieces else "".join(filter(None, pieces))


def _joined(nodes: list[ast.expr], names: Mapping[str, object]) -> Path | None:
    parts = [path_in(node, names) for node in nodes]
    return None if None in parts else Path(*filter(None, parts))


def _above(path: Path | None, levels: int) -> Path | None:
    return path and Path(os.path.normpath(path.joinpath(*[".."] * levels)))
