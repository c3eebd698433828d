"""Whole commands, each in a new process."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

from measuring import Result, race

FIRST_ESTIMATE = (
    "import rarelib as rl; print(rl.LognormalSum([0, 0, 0], [[1, .5, 0], [.5, 1, 0], [0, 0, 2]]).sf(1e3))"
)


def _run(arguments, cold, seed):
    with tempfile.TemporaryDirectory() as folder:
        cache = {"NUMBA_CACHE_DIR": folder} if cold else {}
        subprocess.run(
            [sys.executable, *arguments], env=os.environ | cache, cwd=folder, check=True, capture_output=True
        )


def start_up(repeats: int) -> Iterator[Result]:
    warm, cold = (partial(_run, ["-c", FIRST_ESTIMATE], cold) for cold in (False, True))
    warm(0)
    (fast, _), (slow, _) = race(repeats, warm, cold)
    yield Result("import and a first estimate", "warm compile cache", "", fast, "s", most=2)
    yield Result("import and a first estimate", "no compile cache", "", slow, "s", most=20)


def reproduce(repeats: int) -> Iterator[Result]:
    """Once each, since they take minutes."""
    for profile, cold, most in ("quick", True, 90), ("quick", False, 90), ("paper", False, 480):
        ((seconds, _),) = race(1, partial(_run, ["-m", "rarelib", "reproduce", "--profile", profile], cold))
        cache = "no compile cache" if cold else "warm compile cache"
        yield Result(f"`rarelib reproduce`, {profile}", cache, "", seconds, "s", most=most)
