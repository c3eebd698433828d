"""The kernel behind a run: this very interpreter, on a set number of threads, and never left running."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager

LOG = "kernel.log"
BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
LONGEST_SOCKET_FOLDER = 85


def environment(threads: int, scratch: Path) -> dict[str, str]:
    """The kernel's environment variables.

    BLAS keeps to one thread whatever ``threads`` is, since its sums depend on how they are shared out.
    The user's IPython start-up files and Matplotlib backend are left behind.
    """
    return {
        **os.environ,
        **dict.fromkeys(BLAS_THREADS, "1"),
        "RARELIB_WORKERS": str(threads),
        "RARELIB_PROGRESS": "0",
        "IPYTHONDIR": str(scratch),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }


@contextlib.contextmanager
def kernel_manager(scratch: Path, threads: int, cancelled: Callable[[], bool]) -> Iterator[type]:
    """A kernel manager class for one run. Its kernel is killed once ``cancelled()``, or on leaving."""
    launcher = str(Path(__file__).with_name("launcher.py"))
    spec = KernelSpec(argv=[sys.executable, "-P", launcher, "-f", "{connection_file}"], language="python")
    processes: list[Any] = []
    over = threading.Event()

    def kill() -> None:
        for process in processes:
            if process.poll() is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
                process.wait()

    class Manager(AsyncKernelManager):
        @property
        def kernel_spec(self) -> KernelSpec:
            return spec

        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            self.connection_file = str(scratch / "kernel.json")
            # Kernels that start together can be handed the same free TCP port; socket files cannot clash.
            if os.name == "posix" and len(bytes(scratch)) <= LONGEST_SOCKET_FOLDER:
                self.transport, self.ip, self.cache_ports = "ipc", str(scratch / "ipc"), False
            with (scratch / LOG).open("wb") as log:
                options |= {"env": environment(threads, scratch), "stdout": log, "stderr": log}
                await super().start_kernel(**options)
            processes.append(cast(Any, self.provisioner).process)

    def watch() -> None:
        while not over.wait(0.2):
            if cancelled():
                kill()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield Manager
    finally:
        over.set()
        kill()
