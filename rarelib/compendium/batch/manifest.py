"""An output folder, and the manifest that says which runs its files came from."""

import contextlib
import errno
import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock

from rarelib.compendium.atomic import write_atomic
from rarelib.compendium.batch.job import Job, Outcome, commit, digest, relative
from rarelib.compendium.catalogue import is_our_name

FORMAT = 1  # of manifest.json; it changes only if an older rarelib would misread the file
# What rarelib itself writes at the top of an output folder, in lower case.
RESERVED = {
    "manifest.json",
    ".lock",
    "index.html",
    "site/style.css",
    "site/scorecard.html",
    "figures/readme.md",
    "figures/scorecard.csv",
}


class Manifest:
    """The record of an output folder: ``runs`` that finished, and the latest ``failures``, by key."""

    def __init__(self, out: Path) -> None:
        self.out, self.path = out, out / "manifest.json"
        self.runs: dict[str, Any] = {}
        self.failures: dict[str, Any] = {}
        if self.path.exists():
            self._load()
        self._earlier = set(self.runs)

    def _load(self) -> None:
        try:
            content = json.loads(self.path.read_bytes())
            version = content["format"]
            if version == FORMAT:
                self.runs, self.failures = dict(content["runs"]), dict(content["failures"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{self.path} is not a rarelib manifest; remove it or change --out") from None
        if version != FORMAT:
            raise ValueError(f"{self.path} has format {version}, but this rarelib reads format {FORMAT}")

    def adopt(self, job: Job) -> Job:
        """Return the job under its own key. Later notebooks of one name get ``name~2``, ``name~3`` and so on."""
        keys = [job.key]
        while keys[-1] in self.runs:
            keys.append(f"{job.key}~{len(keys) + 1}")
        *taken, free = keys
        if job.own_file is None:
            same = [key for key in taken if is_ours(self.runs[key])]
        else:
            theirs = {key: self._sources(key) for key in taken if not is_ours(self.runs[key])}
            same = [key for key, paths in theirs.items() if Path(job.own_file) in map(Path.resolve, paths)]
            # A notebook of the user's whose file has gone, or is not on record, is taken to have moved.
            same += [key for key, paths in theirs.items() if not any(map(Path.exists, paths))]
        return replace(job, key=same[0] if same else free)

    def is_current(self, job: Job) -> bool:
        """Whether this very job has finished, and its files and the modules that it used are as they were."""
        entry = self.runs.get(job.key, {})
        if entry.get("fingerprint") != job.fingerprint:
            return False
        files = {self.out / name: known for name, known in entry["files"].items()}
        files |= {Path(job.folder or "", name): known for name, known in entry.get("imported", {}).items()}
        return all(path.is_file() and digest(path.read_bytes()) == known for path, known in files.items())

    def record(self, job: Job, outcome: Outcome) -> None:
        """Store an outcome. Files go first and the manifest last, so that a crash in between costs a rerun.

        A failure leaves the job's earlier results as they are.
        """
        entry = {
            "notebook": job.name,
            "only": job.only,
            # There are two paths, so that one still holds after the output folder or the whole project is moved.
            "source": [relative(job.own_file, self.out.resolve()), job.own_file] if job.own_file else None,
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
            aside = not job.swept and not self._make_room(job, outcome.files)
            prefix = folder_of(job.key) if job.swept or aside else ""
            for name, data in outcome.files.items():
                write_atomic(self.out / (prefix + name), data)
            earlier = self.runs.get(job.key, {}).get("files", {})
            files = {prefix + name: digest(data) for name, data in outcome.files.items()}
            self.runs[job.key] = entry | {"fingerprint": job.fingerprint, "aside": aside, "files": files}
            self.failures.pop(job.key, None)
            self._take_over(job, files)
            self._remove(earlier)
        self._save()

    def _take_over(self, job: Job, files: dict[str, str]) -> None:
        """A whole run replaces the results that were made alone. Such a result leaves a whole run out of date."""
        for key, entry in list(self.runs.items()):
            if key == job.key or files.keys().isdisjoint(entry["files"]):
                continue
            if entry.get("only"):
                self._remove(self.runs.pop(key)["files"])
            elif job.only:
                kept = {name: known for name, known in entry["files"].items() if name not in files}
                entry |= {"files": kept, "fingerprint": None}

    def _sources(self, key: str) -> list[Path]:
        return [self.out / path for path in self.runs[key].get("source") or ()]

    def _make_room(self, job: Job, files: Iterable[str]) -> bool:
        """Say whether a job's files may go to the top of the folder, and if so move any others that are there.

        The compendium's notebooks come first, then whoever was there before this command, and then the first
        by name. So the order in which runs finish decides nothing.
        """
        names = set(map(str.casefold, files))  # Many file systems ignore case.
        others = {key: entry["files"] for key, entry in self.runs.items() if key != job.key}
        rivals = [key for key, held in others.items() if names & set(map(str.casefold, held))]
        if job.own_file is not None:
            if names & RESERVED or self.runs.get(job.key, {}).get("aside"):
                return False
            first = min([job.key, *rivals], key=lambda key: (key not in self._earlier, key))
            if first != job.key or any(is_ours(self.runs[key]) for key in rivals):
                return False
        for key in rivals:
            if not is_ours(self.runs[key]):
                self._set_aside(key)
        return True

    def _set_aside(self, key: str) -> None:
        """Move a run's files to a folder of its own."""
        files = self.runs[key]["files"]
        self.runs[key] |= {"aside": True, "files": {folder_of(key) + name: files[name] for name in files}}
        held = self._held()
        for name in filter(self._is_inside, files):
            data = (self.out / name).read_bytes()
            if name not in held or digest(data) == files[name]:  # Else another run has overwritten it.
                write_atomic(self.out / folder_of(key) / name, data)
        self._save()
        self._remove(files)

    def _remove(self, files: dict[str, str]) -> None:
        """Delete a run's earlier files, but not those that a run holds now."""
        held = self._held()
        for name in filter(self._is_inside, files):
            path = self.out / name
            # A file that another run lists goes too, if what is in it is still this run's.
            if name not in held or held[name] != files[name] == digest(path.read_bytes()):
                path.unlink()

    def _held(self) -> dict[str, str]:
        return {name: expected for entry in self.runs.values() for name, expected in entry["files"].items()}

    def _is_inside(self, name: str) -> bool:
        path = self.out / name
        return path.is_file() and path.resolve().is_relative_to(self.out.resolve())

    def _save(self) -> None:
        runs, failures = (dict(sorted(entries.items())) for entries in (self.runs, self.failures))
        content = {"format": FORMAT, "runs": runs, "failures": failures}
        write_atomic(self.path, json.dumps(content, indent=1, default=str) + "\n")


def folder_of(key: str) -> str:
    """The folder of a run that has one to itself, relative to the output folder and with a closing slash."""
    return f"runs/{key}/"


def is_ours(entry: dict[str, Any]) -> bool:
    """Whether a run in a manifest is of a compendium notebook. Without a ``source``, its name decides."""
    return entry["source"] is None if "source" in entry else is_our_name(entry["notebook"])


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
