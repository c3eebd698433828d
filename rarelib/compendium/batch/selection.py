"""Find the cells that one table or figure needs, from the names that each cell reads and sets."""

import ast
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from rarelib.compendium.catalogue import find_notebook, read_notebook, saving_cell
from rarelib.compendium.lab import parameters, records, syntax

_CHANGING_METHODS = ("add", "append", "extend", "insert", "pop", "remove", "setdefault", "sort", "update")


def select(notebook: Any, ids: Sequence[str]) -> tuple[list[int], set[str]]:
    """Return the positions of the cells that the results ``ids`` need, and the names that those cells read.

    A change that a function makes to its argument is not seen. So cells must not share a random generator.
    The tests compare every result of the compendium with that of its whole notebook.
    """
    makers: dict[str, set[int]] = defaultdict(set)  # the cells that gave each name its present value
    bodies: dict[str, set[str]] = {}  # the names that each function reads when it is called
    needs: dict[int, set[int]] = defaultdict(set)
    reads: dict[int, set[str]] = defaultdict(set)
    for position, statement in syntax.statements(notebook.cells):
        read, written, inside = syntax.names_in(statement)
        if not isinstance(statement, ast.FunctionDef):
            read |= inside
        for _ in bodies:  # A function may call another one.
            read = read.union(*(bodies.get(name, ()) for name in read))
        reads[position] |= read
        needs[position] = needs[position].union(*(makers[name] for name in read))
        has_body = any(isinstance(node, ast.FunctionDef | ast.Lambda) for node in ast.walk(statement))
        for name in written | _changed_in_place(statement):
            makers[name] = {position, *makers[name]} if isinstance(statement, ast.If) else {position}
            bodies[name] = inside if has_body else set()

    chosen = {saving_cell(notebook.cells, id) for id in ids} | makers["profile"]
    for position in sorted(needs, reverse=True):
        if position in chosen:
            chosen |= needs[position]
    return sorted(chosen), set().union(*(reads[position] for position in chosen))


def parameters_of(id: str) -> dict[str, Any]:
    """Return the parameters that a result depends on, with their defaults, apart from those of every notebook."""
    notebook = read_notebook(find_notebook(records.results()[id][0]))
    read = select(notebook, [id])[1] - parameters.SHARED.keys()
    return {name: value for name, value in parameters.defaults_in(notebook, id).items() if name in read}


def _changed_in_place(statement: ast.stmt) -> set[str]:
    """The names in statements such as ``table["ratio"] = 1`` and ``rows.append(row)``."""
    owners = []
    for node in () if isinstance(statement, ast.FunctionDef) else ast.walk(statement):
        match node:
            case ast.Subscript(owner, ctx=ast.Store()) | ast.Attribute(owner, ctx=ast.Store()):
                owners.append(owner)
            case ast.Expr(ast.Call(ast.Attribute(owner, method))) if method in _CHANGING_METHODS:
                owners.append(owner)
    return {ast.unparse(owner).partition(".")[0].partition("[")[0] for owner in owners}
