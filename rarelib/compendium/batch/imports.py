"""Find the user's own modules that a notebook imports, by reading its code and theirs."""

import ast
import contextlib
import itertools
import os
import shlex
from collections.abc import Iterable, Iterator, Mapping
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from rarelib.compendium.catalogue import SUFFIXES, read_notebook
from rarelib.compendium.lab import syntax


class Imports:
    """The local code that a notebook can reach, however deeply nested.

    An import counts wherever it stands, even in a branch that is not taken, and so does every file that
    could satisfy it.

    Parameters
    ----------
    roots
        Where modules are looked for, beside the folders that the code adds to ``sys.path``.
    given
        The parameters that name a script or a folder, which replace the notebook's own values.

    Attributes
    ----------
    files
        The modules, their data files and the scripts, as they are reached from the working ``folder``.
    """

    def __init__(self, notebook: Any, folder: Path, roots: Iterable[Path], given: Mapping[str, str]) -> None:
        self.folder, self._roots = folder, set(roots)
        self.files: set[Path] = set()
        self._modules: set[str] = set()
        self._read(_code(notebook), None, given)
        self._add_scripts([Path(text) for text in given.values() if text.endswith(".py")])
        count = -1
        while count < len(self.files):  # A new file may bring new modules and new roots.
            count = len(self.files)
            for root, name in itertools.product(self._roots, self._modules):
                self._add(self._at(root, name))

    def _add(self, candidates: Iterable[Path]) -> None:
        for file in (Path(os.path.normpath(candidate)) for candidate in candidates):
            if file not in self.files and is_file(self.folder, file):
                self.files.add(file)
                path = self.folder / file.expanduser()
                if file.suffix == ".py":
                    self._read([path.read_bytes()], file, {})
                elif file.suffix == ".ipynb":
                    self._read(_code(read_notebook(path)), file, {})

    def _add_scripts(self, scripts: list[Path]) -> None:
        self._roots |= {script.parent for script in scripts}
        self._add(scripts)

    def _read(self, sources: Iterable[str | bytes], file: Path | None, given: Mapping[str, str]) -> None:
        names: dict[str, object] = {"__file__": file}
        for source in sources:
            with contextlib.suppress(SyntaxError, ValueError):  # If it matters, the run will report it.
                tree = syntax.parse(source)
                if file:
                    self._add(file.parent / text for text in _data_names(tree))
                for node in _in_order(tree):
                    for name, value in syntax.assignments(node):
                        is_default = name in given and name not in names
                        names[name] = given[name] if is_default else syntax.path_in(value, names)
                    self._roots |= set(_new_roots(node, names))
                    self._add_scripts(_scripts(node))
                    for name in _imported(node):
                        self._follow(name, file)

    def _follow(self, name: str, file: Path | None) -> None:
        absolute = name.lstrip(".")
        if dots := len(name) - len(absolute):
            if file:
                self._add(self._at(file.joinpath(*[".."] * dots), absolute))
        elif name.partition(".")[0] != "rarelib":  # The library has a digest of its own.
            self._modules.add(name)

    def _at(self, base: Path, name: str) -> Iterator[Path]:
        """Yield the files under ``base`` that importing a dotted name could run."""
        for part in filter(None, name.split(".")):
            if part == "*":
                package = self.folder / Path(os.path.normpath(base)).expanduser()
                yield from (base / module.name for module in package.glob("*.py"))
                return
            yield from (base / f"{part}{suffix}" for suffix in (".py", *EXTENSION_SUFFIXES))
            base /= part
            yield base / "__init__.py"


def is_file(folder: Path, text: str | Path) -> bool:
    """Whether any piece of text happens to name a file."""
    try:
        return (folder / Path(text).expanduser()).is_file()
    except (OSError, RuntimeError):
        return False


def _code(notebook: Any) -> list[str]:
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


def _in_order(tree: ast.Module) -> list[ast.stmt | ast.Call]:
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.stmt | ast.Call)]
    return sorted(nodes, key=lambda node: (node.lineno, node.col_offset))


def _data_names(tree: ast.Module) -> list[str]:
    """The texts that may name a module's data, if it looks for files beside itself."""
    nodes = list(ast.walk(tree))
    words = {getattr(node, field, None) for node in nodes for field in ("id", "attr", "module")}
    if not words & {"__file__", "resources", "importlib.resources"}:
        return []
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    return [text for text in texts if not os.path.isabs(text)]


def _imported(node: ast.AST) -> list[str]:
    """The dotted names that a statement or a call imports. A relative one keeps its leading dots."""
    match node:
        case ast.Import(aliases):
            return [alias.name for alias in aliases]
        case ast.ImportFrom(module, aliases, level):
            start = "." * level + (f"{module}." if module else "")
            return [start + alias.name for alias in aliases]
        case ast.Call(ast.Attribute(attr="run_line_magic"), [ast.Constant("time"), ast.Constant(str(line))]):
            return [name for statement in syntax.parse(line).body for name in _imported(statement)]
        case ast.Call(ast.Name(function) | ast.Attribute(attr=function), [ast.Constant(str(name)), *_]):
            return [name] if function in ("import_module", "__import__") else []
    return []


def _scripts(node: ast.AST) -> list[Path]:
    """The files that a ``%run`` may name."""
    match node:
        case ast.Call(ast.Attribute(attr="run_line_magic"), [ast.Constant("run"), ast.Constant(str(line))]):
            words = [word.strip("'\"") for word in shlex.split(line, posix=False)]
            return [Path(word if word.endswith(SUFFIXES) else f"{word}.py") for word in words]
    return []


def _new_roots(node: ast.AST, names: Mapping[str, object]) -> list[Path]:
    """The folders that a statement or a call adds to ``sys.path``."""
    match node:
        case ast.Call(target, [*_, value]) | ast.AugAssign(target, _, value) | ast.Assign([target], value):
            if ast.unparse(target).startswith(("sys.path", "site.addsitedir")):
                lists = [part for part in ast.walk(value) if isinstance(part, ast.List | ast.Tuple)]
                items = [value, *(item for part in lists for item in part.elts)]
                return [root for item in items if (root := syntax.path_in(item, names))]
    return []
