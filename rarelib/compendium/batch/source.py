"""A notebook on disk and the files around it, from which jobs are made."""

import ast
import functools
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rarelib.compendium import catalogue
from rarelib.compendium.batch.imports import Imports, is_file
from rarelib.compendium.batch.job import Job, library_digest, relative, texts
from rarelib.compendium.lab import parameters, syntax


class Source:
    """A notebook that runs in ``folder``, read once for any number of jobs."""

    def __init__(self, path: Path, folder: Path) -> None:
        path = _file_to_run(path)
        script = catalogue.script_of(path)
        self.name, self.folder = path.stem, folder.resolve()
        self.own_file = None if script in map(Path.resolve, catalogue.all_notebooks()) else str(script)
        self.notebook = catalogue.read_notebook(path)
        self.defaults = parameters.defaults_in(self.notebook, self.name)
        pythonpath = os.environ.get("PYTHONPATH", "").split(os.pathsep)
        self._search = [root for root in pythonpath if root and not Path(root).name.endswith("-packages")]
        self._search += [".", relative(path.parent, self.folder)] if self.own_file else ["."]
        self._read = functools.cache(lambda name: (self.folder / Path(name).expanduser()).read_bytes())
        self._modules = functools.cache(self._find_modules)

    def check(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        """Read overrides as the kinds of thing that their defaults are."""
        if "out" in overrides:
            raise ValueError("set the output folder with --out, not as a parameter")
        return parameters.check(overrides, self.defaults, self.name, ours=self.own_file is None)

    def job(self, key: str, overrides: dict[str, Any], *, swept: bool = False) -> Job:
        """The job that runs this notebook with checked ``overrides``."""
        values = {name: value for name, value in (self.defaults | overrides).items() if name != "out"}
        named = [text for text in texts(values) if is_file(self.folder, text)]
        modules = self._modules(
            *((name, str(value)) for name, value in values.items() if self._is_code(value))
        )
        return Job(
            key=key,
            name=self.name,
            notebook=self.notebook,
            own_file=self.own_file,
            parameters=overrides,
            defaults=self.defaults,
            inputs={name: self._read(name) for name in named + modules},
            folder=str(self.folder),
            search=self._search,
            swept=swept,
            library=library_digest(),
        )

    def warn_of_derived(self, overridden: Iterable[str]) -> None:
        """Say which values will not follow an override, since overrides come after the parameters cell."""
        changed = {"out", *overridden}
        for statement in parameters.parameters_cell(self.notebook):
            for name, expression in syntax.assignments(statement):
                used = {node.id for node in ast.walk(expression) if isinstance(node, ast.Name)} & changed
                if used and name not in changed:
                    _warn(
                        f"{self.name} computes {name} from the default of {min(used)}; move it to a later cell"
                    )

    def _is_code(self, value: Any) -> bool:
        """Whether a parameter names a script, or a folder that may hold modules."""
        if not isinstance(value, str | Path):
            return False
        return str(value).endswith(".py") or os.path.isdir(self.folder / os.path.expanduser(value))

    def _find_modules(self, *given: tuple[str, str]) -> list[str]:
        imports = Imports(self.notebook, self.folder, map(Path, self._search), dict(given))
        return sorted(file.as_posix() for file in imports.files)


def _file_to_run(named: Path) -> Path:
    """Choose between the files of a pair. The ``.py`` is the source, but edits to a named ``.ipynb`` count."""
    script, latest = catalogue.script_of(named), catalogue.latest_edit(named)
    chosen = named if latest == named else script
    if latest and (latest, named) != (script, script):
        older = script if latest != script else named
        _warn(
            f"running {chosen}; {latest.name} differs from {older.name} and was saved after it "
            "(`jupytext --sync` brings them in step)"
        )
    return chosen


def _warn(message: str) -> None:
    print(f"rarelib: {message}", file=sys.stderr)
