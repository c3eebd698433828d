"""A template is a process that makes the slow imports once, and then forks a kernel for each of our notebooks."""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

import psutil

LAUNCH = [sys.executable, "-P", str(Path(__file__).with_name("launcher.py"))]
BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
SLOW_IMPORTS = (
    "ipykernel.kernelapp ipykernel.debugger filelock scipy.stats rarelib.models rarelib.compendium.lab.bench"
)


def shared_environment() -> dict[str, str]:
    """What every kernel starts from. BLAS keeps to one thread, since its sums depend on how they are shared out."""
    backend = "module://matplotlib_inline.backend_inline"
    return {**os.environ, **dict.fromkeys(BLAS_THREADS, "1"), "MPLBACKEND": backend}


class Copy(psutil.Process):
    """A kernel that was forked from the template, with the parts of `subprocess.Popen` that Jupyter uses."""

    stdin = stdout = stderr = None

    def poll(self) -> int | None:
        with contextlib.suppress(psutil.NoSuchProcess):
            if self.is_running() and self.status() != psutil.STATUS_ZOMBIE:
                return None
        return 0

    def wait(self, timeout: float | None = None) -> int:
        while self.poll() is None:
            time.sleep(0.005)
        return 0


class Template:
    """A template process, which ends with this one. Its kernels end when it does."""

    def __init__(self) -> None:
        # Without the second setting, importing the debugger prints a warning.
        settings = {"JPY_PARENT_PID": str(os.getpid()), "PYDEVD_DISABLE_FILE_VALIDATION": "1"}
        environment, pipe = shared_environment() | settings, subprocess.PIPE
        self._lock = threading.Lock()
        self._process: Any = subprocess.Popen(
            [*LAUNCH, "--template"],
            stdin=pipe,
            stdout=pipe,
            env=environment,
            text=True,
            start_new_session=True,
        )
        atexit.register(self._process.wait)
        atexit.register(self._process.kill)

    def copy(self, arguments: list[str], environment: dict[str, str], folder: str, log: Path) -> Copy:
        """Start a kernel with these arguments and environment variables, in ``folder``."""
        request = json.dumps([arguments, environment, folder, str(log)])
        with self._lock:
            print(request, file=self._process.stdin, flush=True)
            if not (answer := self._process.stdout.readline()):
                raise RuntimeError("the process that starts the kernels has ended")
        return Copy(int(answer))


@functools.cache
def shared_template() -> Template | None:
    """Start this process's template, or return it. Only Linux can safely fork a process with these libraries."""
    return Template() if sys.platform == "linux" else None


def _clear_away(*_: object) -> None:
    """Collect the kernels that have ended, so that their CPU time counts as the command's."""
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def serve() -> int:
    """Be the template, and fork for each request. Only the copies return, with the template's process id."""
    gc.set_threshold(50_000)  # Imports and figures make many objects, and searching them for garbage is slow.
    for name in SLOW_IMPORTS.split():
        importlib.import_module(name)
    # Three libraries set themselves up on first use.
    importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
    importlib.import_module("rarelib.compendium.lab.parameters").defaults("00")
    importlib.import_module("matplotlib.mathtext").MathTextParser("path").parse("$x$")
    gc.freeze()
    signal.signal(signal.SIGCHLD, _clear_away)
    template = os.getpid()
    for request in sys.stdin:
        if child := os.fork():
            print(child, flush=True)
            continue
        os.setsid()
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        sys.argv[1:], environment, folder, log = json.loads(request)
        os.environ.update(environment)
        os.chdir(folder)
        os.dup2(os.open(log, os.O_WRONLY), 1)
        os.dup2(1, 2)
        return template
    sys.exit()
