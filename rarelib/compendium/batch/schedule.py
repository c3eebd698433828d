"""Run many jobs side by side, skipping those that are up to date and carrying on past failures."""

import contextlib
import sys
import threading
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

from tqdm import tqdm

from rarelib.compendium.batch.job import Job, Outcome
from rarelib.compendium.batch.manifest import Manifest
from rarelib.core.run import WAKE_SECONDS, count_cores

Outcomes = Generator[tuple[Job, Outcome], None, None]


@dataclass(frozen=True)
class Options:
    """How to run: at most ``jobs`` at a time, on a Dask ``scheduler``, ``force`` redoing finished runs."""

    jobs: int | None = None
    scheduler: str | None = None
    force: bool = False


def run_batch(jobs: Sequence[Job], manifest: Manifest, options: Options) -> list[Job]:
    """Bring the results of ``jobs`` up to date, starting them in order. Return those that failed."""
    todo = [job for job in jobs if options.force or not manifest.is_current(job)]
    print(f"{len(todo)} to run, {len(jobs) - len(todo)} up to date", flush=True)
    if not todo:
        return []
    failed = []
    with contextlib.closing(Progress(todo)) as progress:
        if options.scheduler:
            from rarelib.compendium.batch.cluster import run_on_cluster

            outcomes = run_on_cluster(todo, options.scheduler)
        else:
            outcomes = run_locally(todo, options.jobs, progress.advance)
        with contextlib.closing(outcomes):
            for job, outcome in outcomes:
                manifest.record(job, outcome)
                progress.finish(job, outcome)
                if outcome.error:
                    failed.append(job)
    return failed


def list_failures(failed: Sequence[Job], manifest: Manifest) -> None:
    """Say on standard error which runs failed, in which cell and why."""
    if failed:
        print(f"{len(failed)} failed:", file=sys.stderr)
    for job in failed:
        failure = manifest.failures[job.key]
        print(f"  {label(job)}: {failure['error']}", file=sys.stderr)
        if "traceback" in failure:
            print(f"    see {manifest.out / failure['traceback']}", file=sys.stderr)


def label(job: Job) -> str:
    """The notebook's name, and in a sweep the parameters too."""
    if job.key == job.name:
        return job.name
    return " ".join([job.name, *(f"{name}={value!r}" for name, value in job.parameters.items())])


def share_cores(jobs: Sequence[Job], cores: int, limit: int | None) -> tuple[int, list[Job]]:
    """How many jobs to run at a time, and the jobs with their threads set, so that no core has two."""
    widest = max((job.defaults | job.parameters).get("workers") or 1 for job in jobs)
    slots = min(len(jobs), limit or max(1, cores // widest))
    each, spare = divmod(max(cores, slots), slots)
    return slots, [replace(job, threads=each + (place < spare)) for place, job in enumerate(jobs)]


def run_locally(jobs: Sequence[Job], limit: int | None, on_cell: Callable[[Job], None]) -> Outcomes:
    """Yield outcomes as they come. Each job has a kernel process, and a thread here that minds it."""
    from rarelib.compendium.batch.runner import execute

    slots, jobs = share_cores(jobs, count_cores(), limit)
    stop = threading.Event()
    pool = ThreadPoolExecutor(slots)

    def work(job: Job) -> tuple[Job, Outcome]:
        return job, execute(job, stop.is_set, lambda: on_cell(job))

    try:
        pending = {pool.submit(work, job) for job in jobs}
        while pending:
            done, pending = wait(pending, WAKE_SECONDS, FIRST_COMPLETED)
            yield from (future.result() for future in done)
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
            self.bar.write(f"[{self.finished}/{self.total}] {label(job)}  {state}", file=sys.stdout)
            sys.stdout.flush()

    def close(self) -> None:
        """Take the bar off the screen."""
        self.closed.set()
        self.bar.close()
