"""Run many jobs side by side, skipping those that are up to date and carrying on past failures."""

import contextlib
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial

from rarelib.compendium.batch import cluster
from rarelib.compendium.batch.job import Job, Outcome
from rarelib.compendium.batch.manifest import Manifest
from rarelib.compendium.batch.progress import Progress
from rarelib.core.run import WAKE_SECONDS, count_cores

Outcomes = Generator[tuple[Job, Outcome], None, None]


@dataclass(frozen=True)
class Options:
    """How to run: at most ``jobs`` at a time, on a Dask ``scheduler``, ``force`` redoing finished runs."""

    jobs: int | None = None
    scheduler: str | None = None
    force: bool = False


@dataclass
class Result:
    """The jobs whose results are now up to date, in order, and the lines that say why the others' are not."""

    finished: list[Job]
    complaints: list[str]

    def conclude(self) -> int:
        """Print the complaints on standard error, and return the exit code."""
        for line in self.complaints:
            print(line, file=sys.stderr)
        return 1 if self.complaints else 0


def run_batch(jobs: Sequence[Job], manifest: Manifest, options: Options) -> Result:
    """Bring the results of ``jobs`` up to date, starting them in order."""
    jobs = list(map(manifest.adopt, jobs))
    todo = {job.key: job for job in jobs if options.force or not manifest.is_current(job)}
    print(f"{len(todo)} to run, {len(jobs) - len(todo)} up to date", flush=True)
    failed, lost = [], []
    try:
        with contextlib.closing(_outcomes(list(todo.values()), options)) as outcomes:
            for job, outcome in outcomes:
                manifest.record(job, outcome)
                if outcome.error:
                    failed.append(job)
                else:
                    del todo[job.key]
    except cluster.SchedulerLost as error:
        lost.append(f"rarelib: {error}; finished runs are kept, and the same command resumes")
        todo = {
            key: job for key, job in todo.items() if key in manifest.failures or not manifest.is_current(job)
        }
    return Result([job for job in jobs if job.key not in todo], [*_complaints(failed, manifest), *lost])


def _outcomes(jobs: Sequence[Job], options: Options) -> Outcomes:
    """Yield outcomes as they come, and show each once it has been dealt with."""
    if not jobs:
        return
    with contextlib.closing(Progress(jobs)) as progress:
        if options.scheduler:
            outcomes = cluster.run_on_cluster(jobs, options.scheduler)
        else:
            outcomes = run_locally(jobs, options.jobs, progress.advance)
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
    from rarelib.compendium.batch.runner import execute

    slots, jobs = share_cores(jobs, count_cores(), limit)
    stop = threading.Event()
    pool = ThreadPoolExecutor(slots)
    try:
        pending = {pool.submit(execute, job, stop.is_set, partial(on_cell, job)): job for job in jobs}
        while pending:
            for future in wait(pending, WAKE_SECONDS, FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
