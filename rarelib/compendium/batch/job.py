"""A job is one notebook with one set of parameters. It carries all that it needs to run on any machine."""

import functools
import hashlib
import json
import os
import platform
import shlex
import subprocess
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

LIBRARY = Path(__file__).resolve().parents[2]
DIGEST_LENGTH = 20  # hexadecimal digits; 80 bits are too many for two contents to share by chance
PACKAGES = ("rarelib", "numpy", "scipy", "numba", "pandas", "matplotlib", "papermill")


@dataclass(frozen=True)
class Job:
    """One run of a notebook.

    Attributes
    ----------
    key : str
        Its name in the manifest and in messages.
    name, notebook
        The notebook's name and its cells.
    own_file : str or None
        The notebook's file if it is the user's own, and None if it is the compendium's.
    parameters : dict
        The overrides, already checked.
    defaults : dict
        The notebook's own values.
    inputs : dict
        The contents of the files that parameters name, and of the local modules that it imports.
    folder : str or None
        Where it runs, and what relative paths start from. None on a cluster, where ``inputs`` stand in.
    search : list of str
        The folders in which the kernel looks for modules that are not installed.
    swept : bool
        Whether it is one run of a sweep.
    library : str
        A digest of the library's code on the machine that made the job.
    only : tuple of str
        The ids of the results to keep, if not all. The notebook then holds just the cells that they need.
    threads : int
        How many cores it may use.
    """

    key: str
    name: str
    notebook: Any
    own_file: str | None
    parameters: dict[str, Any]
    defaults: dict[str, Any]
    inputs: dict[str, bytes]
    folder: str | None
    search: list[str]
    swept: bool
    library: str
    only: tuple[str, ...] = ()
    threads: int = 1

    @property
    def title(self) -> str:
        """The name of the executed notebook: that of its source, or the id of a result that is made alone."""
        return self.only[0] if self.only and not self.swept else self.name

    @property
    def label(self) -> str:
        """The title, and in a sweep the parameters too."""
        shown = self.parameters if self.swept else {}
        return " ".join([self.title, *(f"{name}={value!r}" for name, value in shown.items())])

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of everything that decides the results."""
        cells = [
            (c.cell_type, c.source, c.metadata.get("tags"), c.get("attachments")) for c in self.notebook.cells
        ]
        inputs = {name: digest(data) for name, data in self.inputs.items()}
        return digest_of([cells, self.parameters, inputs, self.library, versions(), self.only])


@dataclass(frozen=True)
class Outcome:
    """What a job made (paths relative to its ``out``), or why it failed, and where and when it ran."""

    files: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None
    provenance: dict[str, Any] = field(default_factory=dict)


Outcomes = Generator[tuple[Job, Outcome], None, None]


def texts(value: Any) -> Iterator[str]:
    """Every string and path in a value, however deep in lists and mappings."""
    if isinstance(value, str | Path):
        yield str(value)
    elif isinstance(value, list | tuple | set | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from texts(item)


def relative(path: str | Path, start: str | Path) -> str:
    """The way from ``start`` to ``path``; on Windows, the whole path if it is on another drive."""
    try:
        return Path(os.path.relpath(path, start)).as_posix()
    except ValueError:
        return Path(path).as_posix()


def digest(data: bytes) -> str:
    """A short hash."""
    return hashlib.sha256(data).hexdigest()[:DIGEST_LENGTH]


def digest_of(value: Any) -> str:
    """A short hash of plain data. Keys become text first, so that keys of mixed types can be sorted."""
    return digest(json.dumps(json.loads(json.dumps(value)), sort_keys=True).encode())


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
    return digest_of(contents)


@functools.cache
def versions() -> dict[str, str]:
    """The versions of Python and of the packages that shape the results."""
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in PACKAGES}


@functools.cache
def commit() -> str | None:
    """The commit that the library came from, with ``-dirty`` if edited since; None if that is unknown."""
    if (LIBRARY.parent / ".git").exists():
        command = shlex.split("git --no-optional-locks describe --always --dirty --abbrev=40 --exclude=*")
        try:
            return subprocess.check_output(command, cwd=LIBRARY, text=True, stderr=subprocess.DEVNULL).strip()
        except (OSError, subprocess.CalledProcessError):
            return None
    origin = json.loads(metadata.distribution("rarelib").read_text("direct_url.json") or "{}")
    return origin.get("vcs_info", {}).get("commit_id")
