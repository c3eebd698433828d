"""A notebook on disk and the files around it, from which jobs are made."""

import functools
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rarelib.compendium import catalogue
from rarelib.compendium.batch.imports import Imports, is_file
from rarelib.compendium.batch.job import Job, library_digest, relative, texts
from rarelib.compendium.lab import parameters


class Source:
    """A notebook that runs in ``folder``, read once for any number of jobs."""

    def __init__(self, path: Path, folder: Path) -> None:
        path = _file_to_run(path)
        script = catalogue.script_of(path)
        self.name, self.folder = path.stem, folder.resolve()
        self.own_file = None if script in map(Path.resolve, catalogue.all_notebooks()) else str(script)
        self.notebook, self.defaults = catalogue.read_notebook(path), parameters.defaults(path)
        self._beside = [relative(path.parent, self.folder)] if self.own_file else []
        self._read = functools.cache(lambda name: (self.folder / Path(name).expanduser()).read_bytes())
        self._imports = functools.cache(self._find_imports)

    def check(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        """Read overrides as the kinds of thing that their defaults are."""
        if "out" in overrides:
            raise ValueError("set the output folder with --out, not as a parameter")
        return parameters.check(overrides, self.defaults, self.name, ours=self.own_file is None)

    def job(self, key: str, overrides: dict[str, Any], *, swept: bool = False) -> Job:
        """The job that runs this notebook with checked ``overrides``."""
        values = [value for name, value in (self.defaults | overrides).items() if name != "out"]
        named = [text for text in texts(values) if is_file(self.folder, text)]
        imports = self._imports(*(Path(name) for name in named if name.endswith(".py")))
        modules = sorted(file.as_posix() for file in imports.files)
        elsewhere = [root.as_posix() for root in imports.roots if root.expanduser().is_absolute()]
        return Job(
            key=key,
            name=self.name,
            notebook=self.notebook,
            own_file=self.own_file,
            parameters=overrides,
            defaults=self.defaults,
            inputs={name: self._read(name) for name in named + modules},
            folder=str(self.folder),
            search=list(dict.fromkeys([".", *self._beside, *elsewhere])),
            swept=swept,
            library=library_digest(),
        )

    def _find_imports(self, *scripts: Path) -> Imports:
        pythonpath = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
        shared = [root for root in pythonpath if not root.rstrip("/\\").endswith("-packages")]
        return Imports(self.notebook, self.folder, map(Path, [".", *self._beside, *shared]), scripts)


def _file_to_run(named: Path) -> Path:
    """Choose between the files of a pair. The ``.py`` is the source, but edits to a named ``.ipynb`` count."""
    script, latest = catalogue.script_of(named), catalogue.latest_edit(named)
    chosen = named if latest == named else script
    if latest and (latest, named) != (script, script):
        older = script if latest != script else named
        print(
            f"rarelib: running {chosen}; {latest.name} differs from {older.name} and was saved after it "
            "(`jupytext --sync` brings them in step)",
            file=sys.stderr,
        )
    return chosen
