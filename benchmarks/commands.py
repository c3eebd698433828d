"""Whole commands, each in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import psutil
from measuring import Result, race
from released import RELEASE, unpacked

FIRST_ESTIMATE = (
    "import rarelib as rl; print(rl.LognormalSum([0, 0, 0], [[1, .5, 0], [.5, 1, 0], [0, 0, 2]]).sf(1e3))"
)
TURNS = (1.5, 3.0)  # seconds for today's code and for the release, so that they end at about the same time


@contextmanager
def _started(arguments, cold, released=False):
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | ({"NUMBA_CACHE_DIR": folder} if cold else {})
        settings |= {"PYTHONPATH": str(unpacked())} if released else {}
        command = [sys.executable, *arguments]
        process = psutil.Popen(command, env=settings, cwd=folder, stdout=subprocess.DEVNULL)
        try:
            yield process
        finally:
            _tell_all(process, psutil.Process.kill)
        if code := process.wait():
            raise subprocess.CalledProcessError(code, command)


def _tell_all(process, action):
    """Suspend, resume or kill a process and all that it has started."""
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                action(member)


def _run(arguments, cold, seed, released=False):
    with _started(arguments, cold, released) as process:
        process.wait()


def _in_turns(arguments, cold):
    """Return the wall times of today's code and of the release. One is suspended while the other runs."""
    seconds, processes = [0.0, 0.0], {}
    with ExitStack() as stack:
        while len(processes) < 2 or any(process.poll() is None for process in processes.values()):
            for side, turn in enumerate(TURNS):
                start = time.perf_counter()
                if side not in processes:
                    processes[side] = stack.enter_context(_started(arguments, cold, released=bool(side)))
                _tell_all(processes[side], psutil.Process.resume)
                with suppress(psutil.TimeoutExpired):
                    processes[side].wait(turn)
                _tell_all(processes[side], psutil.Process.suspend)
                seconds[side] += time.perf_counter() - start
    return seconds


def start_up(repeats: int) -> Iterator[Result]:
    warm, cold = (partial(_run, ["-c", FIRST_ESTIMATE], cold) for cold in (False, True))
    warm(0)
    (fast, _), (slow, _) = race(repeats, warm, cold)
    yield Result("import and a first estimate", "warm compile cache", "", fast, "s", most=2)
    yield Result("import and a first estimate", "no compile cache", "", slow, "s", most=20)


def reproduce(repeats: int) -> Iterator[Result]:
    """Each profile runs once. The turns are so short that a change in the machine's speed hits both sides alike."""
    for released in (False, True):  # This fills both compile caches.
        _run(["-m", "rarelib", "reproduce"], False, 0, released)
    for profile, cold in ("quick", False), ("quick", True), ("paper", False):
        ours, theirs = _in_turns(["-m", "rarelib", "reproduce", "--profile", profile], cold)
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
