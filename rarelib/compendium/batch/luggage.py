"""Lay out the files that a job brought with it, on a machine that does not share the user's disk."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from rarelib.compendium.batch.job import Job, texts


def unpack(job: Job, scratch: Path) -> Job:
    """Write the job's inputs under ``scratch``, and return the job as it runs there.

    Relative paths keep their meaning, since the working folder lies deep enough for every ``..``. A parameter
    that names a file in any other way is pointed at the copy.
    """
    depth = max(Path(name).parts.count("..") for name in [*job.inputs, *job.search])
    folder = scratch.joinpath("relative", *["_"] * depth)
    folder.mkdir(parents=True)

    def place(name: str) -> Path:
        path = Path(os.path.normpath(name))
        if _is_relative(name):
            return Path(os.path.normpath(folder / path))
        return scratch.joinpath("absolute", *path.parts[bool(path.anchor) :])

    def follow(value: Any) -> Any:
        if isinstance(value, list | tuple | set):
            return [follow(item) for item in value]
        if isinstance(value, dict):
            return {key: follow(item) for key, item in value.items()}
        return moved.get(str(value), value) if isinstance(value, str | Path) else value

    for name, data in job.inputs.items():
        place(name).parent.mkdir(parents=True, exist_ok=True)
        place(name).write_bytes(data)
    moved = {
        name: str(place(name)) for name in job.inputs if not _is_relative(name) or ".." in Path(name).parts
    }
    given = job.defaults | job.parameters
    changed = {name: follow(value) for name, value in given.items() if moved.keys() & set(texts(value))}
    # PYTHONPATH and sys.path.insert put their folders before the working one.
    search = [str(place(root)) for root in sorted(job.search, key=_is_relative)]
    return replace(job, folder=str(folder), search=search, parameters=job.parameters | changed)


def _is_relative(name: str) -> bool:
    return not (Path(name).anchor or Path(name).parts[:1] == ("~",))
