"""Show how far a batch has come."""

import sys
import threading
from collections import Counter
from collections.abc import Sequence

from tqdm import tqdm

from rarelib.compendium.batch.job import Job, Outcome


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
