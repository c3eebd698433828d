"""Lay out the files that a job brought with it, on a machine that does not share the user's disk."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from rarelib.compendium.batch.inputs import fixed_part
from rarelib.compendium.batch.job import Job, texts

MIRROR = "absolute"


def unpack(job: Job, scratch: Path) -> Job:
    """Write the job's inputs under ``scratch``, and return the job as it runs there.

    Relative paths keep their meaning, since the working folder lies deep enough for every ``..``. Files with
    absolute paths go under `MIRROR`, unless this machine has them all as they are. Parameters are pointed at
    the copies, and the launcher looks there for modules.
    """
    depth = max(Path(name).parts.count("..") for name in [*job.inputs, *job.search])
    folder = scratch.joinpath("relative", *["_"] * depth)
    folder.mkdir(parents=True)
    far = {name: data for name, data in job.inputs.items() if not _is_relative(name)}
    is_shared = all(_is_here(name, data) for name, data in far.items())

    def place(name: str) -> Path:
        path = Path(os.path.normpath(os.path.expanduser(name)))
        if _is_relative(name):
            return Path(os.path.normpath(folder / path))
        return path if is_shared else scratch.joinpath(MIRROR, *path.parts[bool(path.anchor) :])

    def follow(value: Any) -> Any:
        if isinstance(value, list | tuple | set):
            return [follow(item) for item in value]
        if isinstance(value, dict):
            return {key: follow(item) for key, item in value.items()}
        return moved.get(str(value), value) if isinstance(value, str | Path) else value

    for name, data in job.inputs.items():
        if not (is_shared and name in far):
            place(name).parent.mkdir(parents=True, exist_ok=True)
            place(name).write_bytes(data)
    given = job.defaults | job.parameters
    named = [text for text in texts(given) if text in job.inputs or _holds_inputs(text, job)]
    outside = [text for text in named if not _is_relative(text) or ".." in Path(text).parts]
    moved = {text: str(place(text)) + "/" * text.endswith("/") for text in outside}
    changed = {name: follow(value) for name, value in given.items() if moved.keys() & set(texts(value))}
    search = [str(place(root)) for root in job.search]
    return replace(job, folder=str(folder), search=search, parameters=job.parameters | changed)


def _holds_inputs(text: str, job: Job) -> bool:
    start = os.path.expanduser(fixed_part(text))
    return bool(start.strip("/")) and any(name.startswith(start) for name in job.inputs)


def _is_relative(name: str) -> bool:
    return not (Path(name).anchor or Path(name).parts[:1] == ("~",))


def _is_here(name: str, data: bytes) -> bool:
    try:
        return Path(os.path.normpath(os.path.expanduser(name))).read_bytes() == data
    except OSError:
        return False
