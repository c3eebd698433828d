"""Run many jobs side by side and show their progress. Skip those that are up to date, and carry on past failures."""

import contextlib
import sys
import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from pathlib import Path

from tqdm import tqdm

from rarelib.compendium.batch.cluster import SchedulerLost, run_on_cluster
from rarelib.compendium.batch.job import Job, Outcome
from rarelib.compendium.batch.manifest import Manifest, claim
from rarelib.compendium.batch.template import shared_template
from rarelib.core.run import WAKE_SECONDS, count_cores

Outcomes = Generator[tuple[Job, Outcome], None, None]


def run_batch(
    jobs: Sequence[Job],
    out: Path,
    then: Callable[[list[Job], Manifest], None] = lambda finished, manifest: None,
    *,
    limit: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
) -> int:
    """Bring the results of ``jobs`` in the folder ``out`` up to date, and return the exit code.

    The jobs start in order, at most ``limit`` at a time, or on a Dask ``scheduler``. With ``force``, finished runs
    are redone too. At the end, ``then`` gets the jobs that are up to date, and failures go to standard error.
    """
    with claim(out) as manifest:
        jobs = list(map(manifest.adopt, jobs))
        todo = {job.key: job for job in jobs if force or not manifest.is_current(job)}
        print(f"{len(todo)} to run, {len(jobs) - len(todo)} up to date", flush=True)
        failed, lost = [], []
        try:
            with contextlib.closing(_outcomes(list(todo.values()), limit, scheduler)) as outcomes:
                for job, outcome in outcomes:
                    manifest.record(job, outcome)
                    if outcome.error:
                        failed.append(job)
                    else:
                        del todo[job.key]
        except SchedulerLost as error:
            lost.append(f"rarelib: {error}; finished runs are kept, and the same command resumes")
            current = [key for key, job in todo.items() if manifest.is_current(job)]
            todo = {key: job for key, job in todo.items() if key in manifest.failures or key not in current}
        try:
            then([job for job in jobs if job.key not in todo], manifest)
        finally:
            for line in [*_complaints(failed, manifest), *lost]:
                print(line, file=sys.stderr)
    return 1 if failed or lost else 0


def _outcomes(jobs: Sequence[Job], limit: int | None, scheduler: str | None) -> Outcomes:
    """Yield outcomes as they come, and show each once it has been dealt with."""
    if not jobs:
        return
    with contextlib.closing(Progress(jobs)) as progress:
        outcomes = (
            run_on_cluster(jobs, scheduler) if scheduler else run_locally(jobs, limit, progress.advance)
        )
        with contextlib.closing(outcomes):
            for job, outcome in outcomes:
                yield job, outcome
                progress.finish(job, outcome)


def _complaints(failed: Sequence[Job], manifest: Manifest) -> Iterator[str]:
    """Say which runs failed, in which cell and why."""
    if failed:
        yield f"{len(failed)} failed:"
    for job in failed:
        failure = manifest.failures[job.key]
        yield f"  {job.label}: {failure['error']}"
        if "traceback" in failure:
            yield f"    see {manifest.out / failure['traceback']}"


def share_cores(jobs: Sequence[Job], cores: int, limit: int | None) -> tuple[int, list[Job]]:
    """How many jobs to run at a time, and the jobs with their threads set, so that no core has two."""
    asked = [(job.defaults | job.parameters).get("workers") for job in jobs]
    widest = max([1, *(count for count in asked if isinstance(count, int))])  # A user's may be "auto".
    slots = min(len(jobs), limit or max(1, cores // widest))
    each, spare = divmod(max(cores, slots), slots)
    return slots, [replace(job, threads=each + (place < spare)) for place, job in enumerate(jobs)]


def run_locally(jobs: Sequence[Job], limit: int | None, on_cell: Callable[[Job], None]) -> Outcomes:
    """Yield outcomes as they come. Each job has a kernel process, and a thread here that minds it."""
    template = None if all(job.own_file for job in jobs) else shared_template()
    from rarelib.compendium.batch.runner import execute  # The template makes its own imports meanwhile.

    slots, jobs = share_cores(jobs, count_cores(), limit)
    stop = threading.Event()
    pool = ThreadPoolExecutor(slots)
    try:
        pending = {
            pool.submit(execute, job, stop.is_set, partial(on_cell, job), template): job for job in jobs
        }
        while pending:
            for future in wait(pending, WAKE_SECONDS, FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


class Progress:
    """A line for each finished run and, on a terminal, a bar that counts cells."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self.total, self.finished = len(jobs), 0
        self.cells: Counter[str] = Counter()
        self.lock = threading.Lock()
        self.bar = tqdm(
            total=sum(len(job.notebook.cells) for job in jobs),
            bar_format="{percentage:3.0f}%|{bar:24}| {elapsed} {desc}",
            disable=None,
            leave=False,
            miniters=0,
        )
        self.closed = threading.Event()
        threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        while not self.closed.wait(1):
            self.bar.refresh()

    def advance(self, job: Job) -> None:
        """A job has started another cell."""
        with self.lock:
            self.cells[job.key] += 1
            self.bar.set_description_str(", ".join(self.cells), refresh=False)
            self.bar.update()

    def finish(self, job: Job, outcome: Outcome) -> None:
        """A job has ended."""
        with self.lock:
            self.finished += 1
            self.bar.update(len(job.notebook.cells) - self.cells.pop(job.key, 0))
            state = "FAILED" if outcome.error else f"{outcome.provenance['seconds']:.1f} s"
            self.bar.write(f"[{self.finished}/{self.total}] {job.label}  {state}", file=sys.stdout)
            sys.stdout.flush()

    def close(self) -> None:
        """Take the bar off the screen."""
        self.closed.set()
        self.bar.close()
