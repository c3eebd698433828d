"""The kernel behind a run: this very interpreter, on a set number of threads, and never left running."""

import contextlib
import json
import os
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

from jupyter_client.channels import AsyncZMQSocketChannel
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from jupyter_client.provisioning import LocalProvisioner

from rarelib.compendium.batch.job import DIGEST_LENGTH, Job
from rarelib.compendium.batch.luggage import MIRROR
from rarelib.compendium.batch.template import LAUNCH, Template, shared_environment

LOG = "kernel.log"
IMPORT_LOG = "imports.log"
LONGEST_SOCKET_FOLDER = 85  # bytes; the whole path of a socket file must fit in about 100


class _PromptChannel(AsyncZMQSocketChannel):
    """Spares the fifth of a second for which a new client waits to drop stray messages. Papermill ignores those."""

    async def get_msg(self, timeout: float | None = None) -> dict[str, Any]:  # type: ignore[override]
        return await super().get_msg(0.01 if timeout == 0.2 else timeout)


def environment(job: Job, scratch: Path) -> dict[str, str]:
    """The kernel's environment variables. The user's IPython start-up files are left behind."""
    return {
        **shared_environment(),
        "RARELIB_WORKERS": str(job.threads),
        "RARELIB_PROGRESS": "0",
        "RARELIB_SEARCH": json.dumps(job.search),
        "RARELIB_MIRROR": str(scratch / MIRROR),
        "RARELIB_IMPORT_LOG": str(scratch / IMPORT_LOG),
        "IPYTHONDIR": str(scratch),
    }


@contextlib.contextmanager
def kernel_manager(
    scratch: Path, job: Job, cancelled: Callable[[], bool], template: Template | None
) -> Iterator[type]:
    """A kernel manager class for one run. Its kernel is killed once ``cancelled()``, or on leaving."""
    spec = KernelSpec(argv=[*LAUNCH, "-f", "{connection_file}"], language="python")
    processes: list[Any] = []
    over = threading.Event()

    def kill() -> None:
        for process in processes:
            if process.poll() is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
                process.wait()

    class Copier(LocalProvisioner):
        async def launch_kernel(self, cmd: list[str], **options: Any) -> Any:
            arguments = cmd[len(LAUNCH) :]
            self.process = cast(Any, template).copy(arguments, options["env"], job.folder, scratch / LOG)
            self.pid = self.pgid = cast(Any, self.process).pid
            return self.connection_info

        async def kill(self, restart: bool = False) -> None:
            await super().kill(restart)
            cast(Any, self.process).wait()  # Jupyter would look only every tenth of a second.

    class Manager(AsyncKernelManager):
        @property
        def kernel_spec(self) -> KernelSpec:
            return spec

        def client(self, **options: Any) -> Any:
            return super().client(**options, iopub_channel_class=_PromptChannel)

        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            self.connection_file = str(scratch / "kernel.json")
            # Kernels that start together can be handed the same free TCP port; socket files cannot clash.
            if os.name == "posix" and len(bytes(scratch)) <= LONGEST_SOCKET_FOLDER:
                self.transport, self.ip, self.cache_ports = "ipc", str(scratch / "ipc"), False
            if template:
                self.provisioner = Copier(kernel_spec=spec, parent=self)
            with (scratch / LOG).open("wb") as log:
                options |= {"env": environment(job, scratch), "stdout": log, "stderr": log}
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


def imported_files(scratch: Path, folder: str | None) -> dict[str, str]:
    """A digest of each of the user's modules as the kernel read it. Those in ``folder`` get relative names."""
    log = scratch / IMPORT_LOG
    found = {}
    for line in log.read_text(encoding="utf-8").splitlines() if log.exists() else ():
        sha256, _, name = line.partition(" ")
        path = Path(name)
        if path.is_file() and not path.resolve().is_relative_to(scratch.resolve()):
            path = path.relative_to(folder) if folder and path.is_relative_to(folder) else path
            found[path.as_posix()] = sha256[:DIGEST_LENGTH]
    return dict(sorted(found.items()))
