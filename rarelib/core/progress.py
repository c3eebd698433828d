"""A progress bar that appears only once a run has proved long. RARELIB_PROGRESS=0 turns it off."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

PATIENCE = 2.0  # seconds


@contextmanager
def progress() -> Iterator[Callable[[int, int], None]]:
    """Yield a function to call with the draws done and the draws planned so far."""
    start = math.inf  # the clock starts at the first report, so that compiling does not count
    bar: Any = None

    def show(done: int, planned: int) -> None:
        nonlocal bar, start
        start = min(start, time.monotonic())
        if bar is not None:
            bar.total = planned
            bar.update(done - bar.n)
        elif time.monotonic() - start > PATIENCE and os.environ.get("RARELIB_PROGRESS") != "0":
            from tqdm import tqdm

            bar = tqdm(
                desc="rarelib", total=planned, initial=done, unit=" draws", unit_scale=True, leave=False
            )

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()
