"""Make the jobs for a selection of notebooks, from each notebook on disk and the files around it."""

import ast
import functools
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rarelib.compendium.batch.imports import Imports, is_file
from rarelib.compendium.batch.job import Job, library_digest, relative, texts
from rarelib.compendium.catalogue import all_notebooks, find_notebook, latest_edit, read_notebook, script_of
from rarelib.compendium.lab import parameters, syntax
from rarelib.compendium.lab.parameters import PROFILES

# The longest notebooks start first, so that no core is left idle at the end while another finishes one.
# 11 waits, since it would compile the same loops as 10 at the same time.
LONGEST_FIRST = ("10", "01", "07", "11", "03", "04", "05", "02", "08", "09", "12")


class Source:
    """A notebook that runs in ``folder``, read once for any number of jobs."""

    def __init__(self, path: Path, folder: Path) -> None:
        path = _file_to_run(path)
        script = script_of(path)
        self.name, self.folder = path.stem, folder.resolve()
        self.own_file = None if script in map(Path.resolve, all_notebooks()) else str(script)
        self.notebook = read_notebook(path)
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
        code = [(name, str(value)) for name, value in values.items() if self._is_code(value)]
        return Job(
            key=key,
            name=self.name,
            notebook=self.notebook,
            own_file=self.own_file,
            parameters=overrides,
            defaults=self.defaults,
            inputs={name: self._read(name) for name in named + self._modules(*code)},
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
                    cause = f"{self.name} computes {name} from the default of {min(used)}"
                    _warn(f"{cause}; move it to a later cell")

    def _is_code(self, value: Any) -> bool:
        """Whether a parameter names a script, or a folder that may hold modules."""
        if not isinstance(value, str | Path):
            return False
        return str(value).endswith(".py") or os.path.isdir(self.folder / os.path.expanduser(value))

    def _find_modules(self, *given: tuple[str, str]) -> list[str]:
        imports = Imports(self.notebook, self.folder, map(Path, self._search), dict(given))
        return sorted(file.as_posix() for file in imports.files)


def plan(names: Sequence[str], profile: str | None, overrides: Mapping[str, Any]) -> list[Job]:
    """Check the request and make its jobs. An override goes to the notebooks that have that parameter."""
    paths = list(dict.fromkeys(map(find_notebook, names))) or all_notebooks()
    # Where both files of a pair are named, the .ipynb stands for it, so that no edit is passed over.
    scripts = {script for path in paths if (script := script_of(path)) != path}
    paths = [path for path in paths if path not in scripts]
    if len({path.stem for path in paths}) < len(paths):
        raise ValueError("two notebooks have the same name; rename one, or run them separately")
    sources = [Source(path, Path()) for path in sorted(paths, key=_rank)]
    anywhere = {name: None for source in sources for name in source.defaults}
    strays = {name: value for name, value in overrides.items() if name not in anywhere}
    parameters.check(strays, anywhere, paths[0].stem if len(paths) == 1 else "these notebooks")
    jobs = []
    for source in sources:
        wanted = {**_profile(source, profile), **overrides}
        own = {name: value for name, value in wanted.items() if name in source.defaults}
        jobs.append(source.job(source.name, source.check(own)))
        source.warn_of_derived(own)
    return jobs


def _profile(source: Source, asked: str | None) -> dict[str, str]:
    """The override for the profile, unless the notebook means something else by that name."""
    default = source.defaults.get("profile")
    return {"profile": asked or PROFILES[0]} if default in PROFILES or (asked and default is None) else {}


def _rank(path: Path) -> int:
    number = path.stem.partition("_")[0]
    return LONGEST_FIRST.index(number) if number in LONGEST_FIRST else len(LONGEST_FIRST)


def _file_to_run(named: Path) -> Path:
    """Choose between the files of a pair. The ``.py`` is the source, but edits to a named ``.ipynb`` count."""
    script, latest = script_of(named), latest_edit(named)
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
