"""Fixtures that steer `auto`, and that run the command line on tiny notebooks, here or in another process."""

import contextlib
import gc
import multiprocessing.forkserver
import os
import runpy
import signal
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

os.environ["MPLBACKEND"] = "agg"
# A shell's background job ignores Ctrl-C, and would pass that on to the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
ROOT = Path(__file__).parents[1]
PATIENCE = 90  # seconds; enough for any step on a machine that is busy with other work
# The commands that tests start spend most of their time importing these.
SLOW_IMPORTS = [
    "distributed",
    "jupytext",
    "pytest",
    "rarelib.compendium.batch.runner",
    "rarelib.compendium.batch.sweep",
]

HEADER = """\
# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A tiny notebook
"""

# Leaves a trace of each start, then waits, fails or dies as the files in $CONTROL tell it to.
OBEDIENT = """\
import os, random, time
from pathlib import Path

control = Path(os.environ["CONTROL"])
Path(out, "half.txt").write_text("written before the end")
(control / f"started-{x}-{os.getpid()}").touch()
for _ in range(6000):
    if (control / f"hold-{x}").exists():
        time.sleep(0.05)
if (control / f"fail-{x}").exists():
    raise ArithmeticError("told to fail")
if (control / f"die-{x}").exists():
    os.kill(os.getpid(), 9)
scale = float(Path(data).read_text()) if data else 1.0
Path(out, "table.csv").write_text(f"value\\n{scale * x + random.Random(seed).random()!r}\\n")
"""


def pytest_collection_finish():
    """Spare the garbage collector from walking through every imported module, again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def root():
    """The checkout."""
    return ROOT


@pytest.fixture
def sampled(monkeypatch):
    """Keep `auto` from integrating a log-normal sum, so that a default call tests its samplers."""
    monkeypatch.setattr("rarelib.solver.sums.choice.pilot.exact_if_cheaper", lambda *arguments: None)


@pytest.fixture(params=["as it comes", "sampled"])
def both_ways(request):
    """Run a test once with `auto` free to integrate, and once by its samplers."""
    if request.param == "sampled":
        request.getfixturevalue("sampled")


@pytest.fixture
def write_notebook(tmp_path):
    """Write a notebook from the text of its parameters cell and of its other cells."""

    def write(name, parameters, *cells):
        path = tmp_path / f"{name}.py"
        parts = [HEADER, f'# %% tags=["parameters"]\n{parameters}\n']
        parts += [f"{cell}\n" if cell.startswith("# %%") else f"# %%\n{cell}\n" for cell in cells]
        path.write_text("\n".join(parts), encoding="utf-8")
        return path

    return write


@pytest.fixture
def obedient(write_notebook, tmp_path, monkeypatch):
    """The notebook `obedient.py`, with the means to steer its runs and to see which have started."""
    control = tmp_path / "control"
    control.mkdir()
    monkeypatch.setenv("CONTROL", str(control))
    path = write_notebook("obedient", 'x = 1\nseed = 1\nout = "output"\ndata = ""', OBEDIENT)

    def kernels(x):
        return [int(trace.name.rpartition("-")[2]) for trace in control.glob(f"started-{x}-*")]

    def tell(order, x):
        (control / f"{order}-{x}").touch()
        return control / f"{order}-{x}"

    return SimpleNamespace(path=path, kernels=kernels, tell=tell)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `rarelib` in this process, in a new folder."""
    from rarelib.compendium.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


def run_module(arguments, cwd, environment, log):
    """Do in a forked process what `python -m` does in a new one."""
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None  # The next use reads TMPDIR again.
    with log.open("w") as file:
        os.dup2(file.fileno(), sys.stdout.fileno())
        os.dup2(file.fileno(), sys.stderr.fileno())
    sys.argv = arguments
    runpy.run_module(arguments[0], run_name="__main__", alter_sys=True)


@pytest.fixture(scope="session")
def forks():
    """A source of new processes that have made the slow imports already. Windows cannot fork, so it starts afresh."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        yield multiprocessing.get_context("spawn")
        return
    multiprocessing.set_forkserver_preload(SLOW_IMPORTS)
    multiprocessing.forkserver.ensure_running()
    yield multiprocessing.get_context("forkserver")
    # Waiting for the server to end makes the CPU time of its processes count as the tests' own.
    multiprocessing.forkserver._forkserver._stop()


@pytest.fixture
def spawn(forks, tmp_path):
    """Start `python -m ...`, with its output in the file `.log`. Whatever is left is killed at the end."""
    processes = []

    def start(*arguments, cwd=tmp_path):
        log = tmp_path / f"process-{len(processes)}.log"
        log.touch()
        process = forks.Process(
            target=run_module, args=(list(map(str, arguments)), cwd, dict(os.environ), log)
        )
        process.start()
        process.log = log
        processes.append(process)
        return process

    yield start
    for process in processes:
        process.kill()
        process.join()


@pytest.fixture(scope="session")
def exit_code():
    """Wait for a process that `spawn` started, and return its exit code; fail if it never ends."""

    def wait(process):
        process.join(PATIENCE)
        assert process.exitcode is not None, "gave up waiting"
        return process.exitcode

    return wait


@pytest.fixture(scope="session")
def wait_until():
    """Wait for a condition, and return its value; fail if it never comes."""

    def wait(condition):
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            assert time.monotonic() < deadline, "gave up waiting"
            time.sleep(0.05)
        return value

    return wait


@pytest.fixture(scope="session")
def is_running():
    """Whether the process with a given id is alive."""

    def check(pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        return False

    return check
