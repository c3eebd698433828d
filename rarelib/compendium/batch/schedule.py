"""Run many jobs side by side and show their progress. Skip those that are up to date, and carry on past failures."""

import contextlib
import sys
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from pathlib import Path

from tqdm import tqdm

from rarelib.compendium.batch.cluster import run_on_cluster
from rarelib.compendium.batch.inputs import warn
from rarelib.compendium.batch.job import Job, Outcomes
from rarelib.compendium.batch.manifest import Manifest, claim
from rarelib.compendium.batch.template import shared_template
from rarelib.core.run import WAKE_SECONDS, count_cores

BAR = "{percentage:3.0f}%|{bar:24}| {elapsed} {desc}"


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
        todo = [job for job in jobs if force or not manifest.is_current(job)]
        print(f"{len(todo)} to run, {len(jobs) - len(todo)} up to date", flush=True)
        failed, lost = _run(todo, manifest, limit, scheduler) if todo else ([], [])
        # A forced run that was lost may still have good results from an earlier command.
        stale = [job for job in lost if job.key in manifest.failures or not manifest.is_current(job)]
        unfinished = {job.key for job in failed + stale}
        try:
            then([job for job in jobs if job.key not in unfinished], manifest)
        finally:
            _show_failures(failed, manifest)
            if lost:
                warn(
                    f"the Dask scheduler at {scheduler} has gone, with {len(lost)} of {len(todo)} runs lost on "
                    "the cluster; finished runs are kept, and the same command resumes"
                )
    return 1 if failed or lost else 0


def _run(
    jobs: Sequence[Job], manifest: Manifest, limit: int | None, scheduler: str | None
) -> tuple[list[Job], list[Job]]:
    """Run jobs and record their outcomes. Return those that failed, and those that were lost with the scheduler.

    Each run gets a line when it ends. On a terminal there is also a bar, which counts cells.
    """
    failed, left = [], {job.key: job for job in jobs}
    cells: Counter[str] = Counter()  # how many cells each job has started
    bar = tqdm(total=sum(len(job.notebook.cells) for job in jobs), bar_format=BAR, disable=None, leave=False)

    def redraw() -> None:
        bar.n = cells.total()
        bar.set_description_str(", ".join(key for key in list(cells) if key in left))

    if scheduler:
        outcomes = run_on_cluster(jobs, scheduler, redraw)
    else:
        outcomes = run_locally(jobs, limit, redraw, on_cell=lambda job: cells.update([job.key]))
    with bar, contextlib.closing(outcomes):
        for count, (job, outcome) in enumerate(outcomes, 1):
            manifest.record(job, outcome)
            if outcome.error:
                failed.append(job)
            del left[job.key]
            cells[job.key] = len(job.notebook.cells)
            state = "FAILED" if outcome.error else f"{outcome.provenance['seconds']:.1f} s"
            bar.write(f"[{count}/{len(jobs)}] {job.label}  {state}", file=sys.stdout)
            sys.stdout.flush()
    return failed, list(left.values())


def _show_failures(failed: Sequence[Job], manifest: Manifest) -> None:
    """Say which runs failed, in which cell and why."""
    if failed:
        print(f"{len(failed)} failed:", file=sys.stderr)
    for job in failed:
        failure = manifest.failures[job.key]
        print(f"  {job.label}: {failure['error']}", file=sys.stderr)
        if "traceback" in failure:
            print(f"    see {manifest.out / failure['traceback']}", file=sys.stderr)


def share_cores(jobs: Sequence[Job], cores: int, limit: int | None) -> tuple[int, list[Job]]:
    """How many jobs to run at a time, and the jobs with their threads set, so that no core has two."""
    asked = [(job.defaults | job.parameters).get("workers") for job in jobs]
    widest = max([1, *(count for count in asked if isinstance(count, int))])  # A user's may be "auto".
    slots = min(len(jobs), limit or max(1, cores // widest))
    each, spare = divmod(max(cores, slots), slots)
    return slots, [replace(job, threads=each + (place < spare)) for place, job in enumerate(jobs)]


def run_locally(
    jobs: Sequence[Job], limit: int | None, on_wake: Callable[[], None], on_cell: Callable[[Job], None]
) -> Outcomes:
    """Yield outcomes as they come. Each job has a kernel process, and a thread here that minds it."""
    if not all(job.own_file for job in jobs):
        shared_template()  # It ends with the thread that starts it, so that cannot be left to the pool.
    from rarelib.compendium.batch.runner import execute  # The template makes its own imports meanwhile.

    slots, jobs = share_cores(jobs, count_cores(), limit)
    stop = threading.Event()
    pool = ThreadPoolExecutor(slots)
    try:
        pending = {pool.submit(execute, job, stop.is_set, partial(on_cell, job)): job for job in jobs}
        while pending:
            on_wake()
            for future in wait(pending, WAKE_SECONDS, FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
