"""A job is one notebook with one set of parameters. It carries all that it needs to run on any machine."""

import functools
import hashlib
import json
import platform
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from rarelib.compendium.catalogue import read_notebook

LIBRARY = Path(__file__).resolve().parents[2]
PACKAGES = ("rarelib", "numpy", "scipy", "numba", "pandas", "matplotlib", "papermill")
IMPORT = re.compile(r"^\s*(?:from|import)\s+(\w+)", re.MULTILINE)


@dataclass(frozen=True)
class Job:
    """One run of a notebook.

    Attributes
    ----------
    key : str
        Its name in the manifest and in messages.
    name, notebook
        The notebook's name and its cells.
    parameters : dict
        The overrides, already checked.
    defaults : dict
        The notebook's own values.
    inputs : dict
        The contents of the files that parameters name, and of the modules in ``folder`` that it imports.
    folder : str or None
        Where it runs, and what relative paths start from. None on a cluster, where ``inputs`` stand in.
    destination : str
        Where its results go, relative to the output folder.
    library : str
        A digest of the library's code on the machine that made the job.
    threads : int
        How many cores it may use.
    """

    key: str
    name: str
    notebook: Any
    parameters: dict[str, Any]
    defaults: dict[str, Any]
    inputs: dict[str, bytes]
    folder: str | None
    destination: str
    library: str
    threads: int = 1

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of everything that decides the results."""
        cells = [(cell.cell_type, cell.source, cell.metadata.get("tags")) for cell in self.notebook.cells]
        inputs = {name: digest(data) for name, data in self.inputs.items()}
        everything = [cells, self.parameters, inputs, self.library, versions()]
        return digest(json.dumps(everything, sort_keys=True).encode())


@dataclass(frozen=True)
class Outcome:
    """What a job made (paths relative to its destination), or why it failed, and where and when it ran."""

    files: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None
    provenance: dict[str, Any] = field(default_factory=dict)


class Source:
    """A notebook and the files around it, read once for any number of jobs."""

    def __init__(self, path: Path, defaults: dict[str, Any], folder: Path) -> None:
        self.name, self.defaults, self.folder = path.stem, defaults, folder.resolve()
        self.notebook = read_notebook(path)
        self.read = functools.cache(lambda name: (self.folder / Path(name).expanduser()).read_bytes())
        self.modules = self._modules()

    def job(self, key: str, parameters: dict[str, Any], destination: str = "") -> Job:
        """The job that runs this notebook with ``parameters``."""
        values = [value for name, value in (self.defaults | parameters).items() if name != "out"]
        named = [text for text in texts(values) if is_file(self.folder, text)]
        inputs = {name: self.read(name) for name in named + self.modules}
        where = (str(self.folder), destination)
        return Job(key, self.name, self.notebook, parameters, self.defaults, inputs, *where, library_digest())

    def _modules(self) -> list[str]:
        found: list[str] = []
        code = [cell.source for cell in self.notebook.cells if cell.cell_type == "code"]
        while code:
            for name in (f"{module}.py" for module in IMPORT.findall(code.pop())):
                if name not in found and is_file(self.folder, name):
                    found.append(name)
                    code.append(self.read(name).decode(errors="replace"))
        return found


def texts(value: Any) -> Iterator[str]:
    """Every string in a value, however deep in lists and mappings."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from texts(item)


def is_file(folder: Path, text: str) -> bool:
    """Whether any piece of text happens to name a file."""
    try:
        return (folder / Path(text).expanduser()).is_file()
    except (OSError, RuntimeError):
        return False


def digest(data: bytes) -> str:
    """A short hash."""
    return hashlib.sha256(data).hexdigest()[:20]


@functools.cache
def library_digest() -> str:
    """A digest of the library's code and data, the same for a checkout and for a wheel built from it."""
    notebooks = LIBRARY / "compendium" / "notebooks"
    paths = [path for suffix in ("py", "csv", "npz") for path in LIBRARY.rglob(f"*.{suffix}")]
    contents = {
        path.relative_to(LIBRARY).as_posix(): digest(path.read_bytes().replace(b"\r\n", b"\n"))
        for path in paths
        if notebooks not in path.parents and not path.name.startswith(".")
    }
    return digest(json.dumps(contents, sort_keys=True).encode())


@functools.cache
def versions() -> dict[str, str]:
    """The versions of Python and of the packages that shape the results."""
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in PACKAGES}
