"""Whole commands, each in a new process."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

from measuring import Result, race
from released import RELEASE, unpacked

FIRST_ESTIMATE = (
    "import rarelib as rl; print(rl.LognormalSum([0, 0, 0], [[1, .5, 0], [.5, 1, 0], [0, 0, 2]]).sf(1e3))"
)


def _run(arguments, cold, seed, released=False):
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | ({"NUMBA_CACHE_DIR": folder} if cold else {})
        settings |= {"PYTHONPATH": str(unpacked())} if released else {}
        subprocess.run(
            [sys.executable, *arguments], env=settings, cwd=folder, check=True, capture_output=True
        )


def start_up(repeats: int) -> Iterator[Result]:
    warm, cold = (partial(_run, ["-c", FIRST_ESTIMATE], cold) for cold in (False, True))
    warm(0)
    (fast, _), (slow, _) = race(repeats, warm, cold)
    yield Result("import and a first estimate", "warm compile cache", "", fast, "s", most=2)
    yield Result("import and a first estimate", "no compile cache", "", slow, "s", most=20)


def reproduce(repeats: int) -> Iterator[Result]:
    """The release and today's code take turns. The paper profile runs once, since it takes minutes."""
    for profile, cold, times in ("quick", False, repeats), ("quick", True, repeats), ("paper", False, 1):
        today = partial(_run, ["-m", "rarelib", "reproduce", "--profile", profile], cold)
        old = partial(today, released=True)
        if (profile, cold) == ("quick", False):
            today(0), old(0)  # This fills both compile caches.
        (ours, _), (theirs, _) = race(times, today, old)
        work = f"`rarelib reproduce`, {profile}, {'no' if cold else 'warm'} compile cache"
        yield Result(work, f"{ours:.0f} s", f"{RELEASE} {theirs:.0f} s", theirs / ours, "×", least=2)


def one_result(repeats: int) -> Iterator[Result]:
    commands = (
        ["-m", "rarelib", "reproduce", name, "-p", "table9_rho", "0.8"] for name in ("sln_table9", "07")
    )
    alone, whole = (partial(_run, command, False) for command in commands)
    whole(0)
    (ours, _), (theirs, _) = race(repeats, alone, whole)
    yield Result(
        "`rarelib reproduce sln_table9`",
        "with its report",
        f"its notebook {theirs:.1f} s",
        ours,
        "s",
        most=10,
    )
