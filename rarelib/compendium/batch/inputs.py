"""The files that a notebook depends on: those that its parameters name, and the pictures in its prose."""

import base64
import glob
import itertools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from rarelib.compendium.batch.imports import is_file
from rarelib.compendium.batch.job import digest

MOST_FILES, MOST_BYTES = 10_000, 2**28  # in one folder, whose contents a job holds in memory
_PICTURE = re.compile(
    r"""(?:\]\(|\]:|src=)\s*["'<]?([^"'<>()\n]+?\.(?:png|jpe?g|gif|svg|webp))""", re.IGNORECASE
)


def fixed_part(text: str) -> str:
    """Return a path without a workbook's sheet, and without anything from its first wildcard on."""
    return re.sub(r"(?i)(?<=\.xls[xm]):.+|\*.*", "", text)


def read_named(folder: Path, text: str) -> dict[str, bytes]:
    """Read the files that a piece of text names. The limits apply to a folder or a pattern, and not to one file."""
    paths = dict(itertools.islice(named_files(folder, text), MOST_FILES + 1))
    is_one_file = text in paths or fixed_part(text) in paths
    if len(paths) > MOST_FILES:
        warn(f"{text} has too many files to watch or to send to a cluster, so its runs are always redone")
        return {".unwatched": os.urandom(16)}
    if not is_one_file and sum(path.stat().st_size for path in paths.values()) > MOST_BYTES:
        warn(f"{text} is too large to send to a cluster, and is watched by the times of its files")
        return {
            f".time-of-{digest(name.encode())}": b"%d" % path.stat().st_mtime_ns
            for name, path in paths.items()
        }
    return {name: path.read_bytes() for name, path in paths.items()}


def named_files(folder: Path, text: str) -> Iterator[tuple[str, Path]]:
    """Yield what a piece of text may name: a file, a workbook with its sheet, a folder, or a pattern with ``*``.

    A folder or a pattern yields no hidden files, and none of rarelib's results.
    """
    for name in (text, fixed_part(text)):
        if is_file(folder, name):
            yield name, folder / Path(name).expanduser()
            return
    is_pattern = re.search(r"\*.*\.\w|[/\\].*\*", text)
    if not (is_pattern or text and os.path.isdir(folder / os.path.expanduser(text))):
        return
    pattern = os.path.expanduser(text if is_pattern else os.path.join(glob.escape(text), "**"))
    top = folder / os.path.expanduser(fixed_part(text))
    for name in glob.iglob(pattern, root_dir=folder, recursive=True):
        path = folder / name
        between = [parent for parent in path.parents if top in parent.parents]
        is_made = any(parent.name == "__pycache__" or (parent / ".lock").exists() for parent in between)
        if not is_made and path.is_file() and os.access(path, os.R_OK):
            yield name, path


def attach_pictures(notebook: Any, folder: Path) -> None:
    """Copy the pictures that a notebook's prose shows into its cells, so that the report has them."""
    for cell in notebook.cells:
        for name in map(unquote, _PICTURE.findall(cell.source) if cell.cell_type == "markdown" else ()):
            if is_file(folder, name):
                suffix = Path(name).suffix[1:].lower()
                kind = "image/" + {"jpg": "jpeg", "svg": "svg+xml"}.get(suffix, suffix)
                content = base64.b64encode((folder / name).read_bytes()).decode()
                cell.setdefault("attachments", {})[name] = {kind: content}


def warn(message: str) -> None:
    """Tell the user of something that does not stop the run."""
    print(f"rarelib: {message}", file=sys.stderr)
