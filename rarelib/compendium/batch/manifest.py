"""An output folder, and the manifest that says which runs its files came from."""

import contextlib
import errno
import functools
import json
import subprocess
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock

from rarelib.compendium.atomic import write_atomic
from rarelib.compendium.batch.job import LIBRARY, Job, Outcome, digest

FORMAT = 1


class Manifest:
    """The record of an output folder: ``runs`` that finished, and the latest ``failures``, by key."""

    def __init__(self, out: Path) -> None:
        self.out, self.path = out, out / "manifest.json"
        self.runs: dict[str, Any] = {}
        self.failures: dict[str, Any] = {}
        if not self.path.exists():
            return
        try:
            content = json.loads(self.path.read_bytes())
            version = content["format"]
            if version == FORMAT:
                self.runs, self.failures = dict(content["runs"]), dict(content["failures"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{self.path} is not a rarelib manifest; remove it or change --out") from None
        if version != FORMAT:
            raise ValueError(f"{self.path} has format {version}, but this rarelib reads format {FORMAT}")

    def is_current(self, job: Job) -> bool:
        """Whether this very job has finished, and its files are still as it left them."""
        entry = self.runs.get(job.key, {})
        return entry.get("fingerprint") == job.fingerprint and all(
            (self.out / name).is_file() and digest((self.out / name).read_bytes()) == expected
            for name, expected in entry["files"].items()
        )

    def record(self, job: Job, outcome: Outcome) -> None:
        """Store an outcome. Files go first and the manifest last, so that a crash in between costs a rerun.

        A failure leaves the job's earlier results as they are.
        """
        entry = {
            "notebook": job.name,
            "parameters": job.parameters,
            "seed": (job.defaults | job.parameters).get("seed"),
            "inputs": {name: digest(data) for name, data in job.inputs.items()},
            "commit": commit(),
            **outcome.provenance,
        }
        wreck = self.out / "failed" / f"{job.key}.ipynb"
        wreck.unlink(missing_ok=True)
        if outcome.error:
            self.failures[job.key] = entry | {"error": outcome.error}
            for data in outcome.files.values():
                write_atomic(wreck, data)
                self.failures[job.key]["traceback"] = wreck.relative_to(self.out).as_posix()
        else:
            files = {Path(job.destination, name).as_posix(): data for name, data in outcome.files.items()}
            for name, data in files.items():
                write_atomic(self.out / name, data)
            self._remove(set(self.runs.get(job.key, {}).get("files", ())) - set(files))
            digests = {name: digest(data) for name, data in files.items()}
            self.runs[job.key] = entry | {"fingerprint": job.fingerprint, "files": digests}
            self.failures.pop(job.key, None)
        content = {
            "format": FORMAT,
            "runs": dict(sorted(self.runs.items())),
            "failures": dict(sorted(self.failures.items())),
        }
        write_atomic(self.path, json.dumps(content, indent=1) + "\n")

    def _remove(self, names: set[str]) -> None:
        """Delete what an earlier run made and the latest did not, but never outside the folder."""
        for path in (self.out / name for name in names):
            if path.resolve().is_relative_to(self.out.resolve()):
                path.unlink(missing_ok=True)


@contextlib.contextmanager
def claim(out: Path) -> Iterator[Manifest]:
    """Have an output folder to ourselves. The operating system frees the lock however the process ends."""
    if out.exists() and not out.is_dir():
        raise ValueError(f"the output folder {out} is a file")
    out.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(filelock.FileLock(out / ".lock", blocking=False, fallback_to_soft=False))
        except filelock.Timeout:
            raise ValueError(f"another rarelib command is writing to {out}") from None
        except OSError as error:  # Some network file systems have no locks; work goes ahead there.
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
        yield Manifest(out)


@functools.cache
def commit() -> str | None:
    """The commit that the library came from, with ``-dirty`` if edited since; None if that is unknown."""
    if (LIBRARY.parent / ".git").exists():
        command = [
            "git",
            "--no-optional-locks",
            "describe",
            "--always",
            "--dirty",
            "--abbrev=40",
            "--exclude=*",
        ]
        try:
            return subprocess.check_output(command, cwd=LIBRARY, text=True, stderr=subprocess.DEVNULL).strip()
        except (OSError, subprocess.CalledProcessError):
            return None
    origin = json.loads(metadata.distribution("rarelib").read_text("direct_url.json") or "{}")
    return origin.get("vcs_info", {}).get("commit_id")
