"""Make the jobs for a selection of notebooks, from each notebook on disk and the files around it."""

import functools
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import nbformat

from rarelib.compendium import catalogue
from rarelib.compendium.batch.imports import Imports
from rarelib.compendium.batch.inputs import attach_pictures, read_named, warn
from rarelib.compendium.batch.job import Job, library_digest, relative, texts
from rarelib.compendium.batch.overrides import derived, fate
from rarelib.compendium.batch.selection import select
from rarelib.compendium.lab import parameters, records
from rarelib.compendium.lab.parameters import PROFILES, SHARED

# Long notebooks start first, so that no core is idle at the end. Neighbours differ in the code that they compile.
LONGEST_FIRST = ("07", "03", "01", "12", "10", "09", "11", "05", "13", "04", "08", "02")


class Source:
    """A notebook that runs in ``folder``, read once for any number of jobs. ``only`` picks some of its results."""

    def __init__(self, path: Path, folder: Path, only: Sequence[str] = ()) -> None:
        path = _file_to_run(path)
        script = catalogue.script_of(path)
        self.name, self.folder, self.only = path.stem, folder.resolve(), tuple(only)
        self.own_file = None if script in map(Path.resolve, catalogue.all_notebooks()) else str(script)
        self.notebook = catalogue.read_notebook(path)
        self.defaults = parameters.defaults_in(self.notebook, self.name)
        self.unused: set[str] = set()  # the parameters that the results in `only` do not depend on
        if only:
            self._keep_needed_cells()
        attach_pictures(self.notebook, path.parent)
        pythonpath = os.environ.get("PYTHONPATH", "").split(os.pathsep)
        self._search = [root for root in pythonpath if root and not Path(root).name.endswith("-packages")]
        self._search += [".", relative(path.parent, self.folder)] if self.own_file else ["."]
        self._read = functools.cache(functools.partial(read_named, self.folder))
        self._modules = functools.cache(self._find_modules)

    def _keep_needed_cells(self) -> None:
        """Leave out the cells and the parameters that the results in `only` do not depend on."""
        cells = self.notebook.cells
        ours = [id for id, (name, _) in records.results().items() if name == self.name]
        for id in self.only:
            if catalogue.saving_cell(cells, id) < 0 or not (self.own_file or id in ours):
                advice = "no cell names it" if self.own_file else catalogue.suggestion(id, ours)
                raise ValueError(f"{self.name} has no result {id!r}; {advice}")
        # No test vouches for a selection from the user's cells, so only the last ones are left out.
        if self.own_file:
            ends = [catalogue.saving_cell(cells, id) for id in self.only]
            if all(".save_" in cells[end].source for end in ends):  # Later cells could add to a plain file.
                del cells[max(ends) + 1 :]
            return
        positions, read = select(self.notebook, self.only)
        heading = f"# {', '.join(self.only)}\n\nThese cells are part of [notebook {self.name[:2]}]({self.name}.ipynb)."
        cells[:] = [nbformat.v4.new_markdown_cell(heading), *(cells[position] for position in positions)]
        self.unused = self.defaults.keys() - read - SHARED.keys()
        self.defaults = {name: value for name, value in self.defaults.items() if name not in self.unused}

    def check(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        """Read overrides as the kinds of thing that their defaults are."""
        if "out" in overrides:
            raise ValueError("set the output folder with --out, not as a parameter")
        title = ", ".join(self.only) or self.name
        for name in self.unused.intersection(overrides):
            raise ValueError(
                f"{title} does not depend on {name}; `rarelib reproduce --list` lists its parameters"
            )
        if len(parameters.tagged_cells(self.notebook.cells)) > 1:
            title += " (only its first cell tagged 'parameters' counts)"
        return parameters.check(overrides, self.defaults, title, ours=self.own_file is None)

    def job(self, key: str, overrides: dict[str, Any], *, swept: bool = False) -> Job:
        """The job that runs this notebook with checked ``overrides``."""
        values = {name: value for name, value in (self.defaults | overrides).items() if name != "out"}
        code = [(name, str(value)) for name, value in values.items() if self._is_code(value)]
        named = [*texts(values), *self._modules(*code)]
        return Job(
            key=key,
            name=self.name,
            notebook=self.notebook,
            own_file=self.own_file,
            parameters=overrides,
            defaults=self.defaults,
            inputs={name: data for text in named for name, data in self._read(text).items()},
            folder=str(self.folder),
            search=self._search,
            swept=swept,
            library=library_digest(),
            only=self.only,
        )

    def check_reach(self, overridden: Collection[str], *, swept: bool = False) -> None:
        """Refuse an override that the notebook would undo, and warn of one that would reach only part of it."""
        for name in overridden:
            what, line = fate(self.notebook, name)
            cause = f"{self.name} sets {name} again after its first parameters cell, in `{line}`"
            if what == "replaced" or (swept and what == "shown"):
                raise ValueError(
                    f"{cause}, so your value would never be used; remove that line, or rename its variable"
                )
            if what in ("reused", "shown"):
                warn(f"{cause}, so only the code before that line gets your value")
        for name, origin in derived(self.notebook, {"out", *overridden}):
            warn(f"{self.name} computes {name} from the default of {origin}; move it to a later cell")

    def _is_code(self, value: Any) -> bool:
        """Whether a parameter names a script, or a folder that may hold modules."""
        if not isinstance(value, str | Path):
            return False
        return str(value).endswith(".py") or os.path.isdir(self.folder / os.path.expanduser(value))

    def _find_modules(self, *given: tuple[str, str]) -> list[str]:
        imports = Imports(self.notebook, self.folder, map(Path, self._search), dict(given))
        return sorted(file.as_posix() for file in imports.files)


def plan(names: Sequence[str], profile: str | None, overrides: Mapping[str, Any]) -> list[Job]:
    """Check a request for notebooks and results, and make its jobs. An override goes to each that uses it."""
    results = records.results()
    homes = {id: catalogue.find_notebook(name).resolve() for id, (name, _) in results.items() if id in names}
    named = [catalogue.find_notebook(name, ids=results) for name in names if name not in homes]
    paths = list(dict.fromkeys(named)) if names else catalogue.all_notebooks()
    # Where both files of a pair are named, the .ipynb stands for it, so that no edit is passed over.
    scripts = {script for path in paths if (script := catalogue.script_of(path)) != path}
    paths = [path for path in paths if path not in scripts]
    if len({path.stem for path in paths}) < len(paths):
        raise ValueError("two notebooks have the same name; rename one, or run them separately")
    sources = {path.stem: Source(path, Path()) for path in sorted(paths, key=_rank)}
    sources |= {
        id: Source(home, Path(), [id]) for id, home in homes.items() if home not in {*paths, *scripts}
    }
    anywhere = {name: None for source in sources.values() for name in source.defaults}
    strays = {name: value for name, value in overrides.items() if name not in anywhere}
    if len(sources) > 1 and not any(source.unused.intersection(strays) for source in sources.values()):
        parameters.check(strays, anywhere, "these notebooks")
    jobs = []
    for key, source in sources.items():
        own = {name: value for name, value in overrides.items() if name in {*source.defaults, *strays}}
        jobs.append(source.job(key, source.check(_profile(source, profile) | own)))
        source.check_reach([*own, "profile"] if profile and "profile" in jobs[-1].parameters else own)
    return jobs


def _profile(source: Source, asked: str | None) -> dict[str, str]:
    """The override for the profile, unless the notebook means something else by that name."""
    default = source.defaults.get("profile", "")
    return {"profile": asked or PROFILES[0]} if default in PROFILES or (asked and default is None) else {}


def _rank(path: Path) -> int:
    number = path.stem.partition("_")[0]
    return LONGEST_FIRST.index(number) if number in LONGEST_FIRST else len(LONGEST_FIRST)


def _file_to_run(named: Path) -> Path:
    """Choose between the files of a pair. The ``.py`` is the source, but edits to a named ``.ipynb`` count."""
    script, latest = catalogue.script_of(named), catalogue.latest_edit(named)
    chosen = named if latest == named else script
    if latest and (latest, named) != (script, script):
        older = script if latest != script else named
        warn(
            f"running {chosen}; {latest.name} differs from {older.name} and was saved after it "
            "(`jupytext --sync` brings them in step)"
        )
    return chosen
