"""Start an IPython kernel that cannot outlive the process that started it. Run as a script, by path.

ipykernel polls for its parent, but not before it has finished starting, and not while compiled code holds
the GIL. Linux can do better, and kill the kernel the moment that the parent goes.
"""

import atexit
import contextlib
import ctypes
import gc
import hashlib
import json
import os
import signal
import sys
import sysconfig
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType

PR_SET_PDEATHSIG = 1


def log_imports(log: str) -> None:
    """Note the digest of each module that is neither installed nor rarelib's, however it comes to be imported.

    Such a module is compiled from its source, since cached bytecode misses an edit that keeps size and time.
    """
    fixed = [Path(sysconfig.get_path("stdlib")), Path(__file__).parents[2]]
    from_cache = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, fullname: str) -> CodeType | None:
        path = Path(os.path.abspath(loader.path))
        if {"site-packages", "dist-packages"} & set(path.parts) or any(map(path.is_relative_to, fixed)):
            return from_cache(loader, fullname)
        source = path.read_bytes()
        # A process that the notebook started may outlive the log's folder.
        with contextlib.suppress(OSError), open(log, "a", encoding="utf-8") as file:
            file.write(f"{hashlib.sha256(source).hexdigest()} {path}\n")
        return loader.source_to_code(source, loader.path)

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]


if __name__ == "__main__":
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() != int(os.environ["JPY_PARENT_PID"]):
            sys.exit("the parent process has already gone")

    # This runs last, after IPython has released the notebook's variables. It spares a second of collecting garbage.
    atexit.register(gc.freeze)

    from ipykernel.kernelapp import launch_new_instance

    # The user's modules can be imported, as in Jupyter, but cannot shadow an installed package.
    sys.path += [
        os.path.abspath(os.path.expanduser(root)) for root in json.loads(os.environ["RARELIB_SEARCH"])
    ]
    log_imports(os.environ["RARELIB_IMPORT_LOG"])
    launch_new_instance()
