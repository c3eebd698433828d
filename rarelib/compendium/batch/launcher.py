"""Start a kernel that finds the user's modules and cannot outlive its parent. Run as a script, by path.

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
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any

PR_SET_PDEATHSIG = 1  # the request to Linux for a signal when the parent process ends


def log_imports(log: str) -> None:
    """Note the digest of each script that is ``%run``, and of each module that is neither installed nor ours.

    Such a module is compiled from its source, since cached bytecode misses an edit that keeps size and time.
    """
    from IPython.core.interactiveshell import InteractiveShell

    fixed = [Path(sysconfig.get_path("stdlib")), Path(__file__).parents[2]]
    from_cache, run_script = SourceFileLoader.get_code, InteractiveShell.safe_execfile

    def read(name: str) -> bytes:
        source = Path(name).read_bytes()
        # A process that the notebook started may outlive the log's folder.
        with contextlib.suppress(OSError), open(log, "a", encoding="utf-8") as file:
            file.write(f"{hashlib.sha256(source).hexdigest()} {os.path.abspath(name)}\n")
        return source

    def get_code(loader: SourceFileLoader, fullname: str) -> CodeType | None:
        path = Path(loader.path)
        if {"site-packages", "dist-packages"} & set(path.parts) or any(map(path.is_relative_to, fixed)):
            return from_cache(loader, fullname)
        return loader.source_to_code(read(loader.path), loader.path)

    def safe_execfile(shell: InteractiveShell, name: str, *arguments: Any, **options: Any) -> None:
        with contextlib.suppress(OSError):
            read(name)
        run_script(shell, name, *arguments, **options)

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]
    InteractiveShell.safe_execfile = safe_execfile  # type: ignore[method-assign, assignment]


class MirrorFinder:
    """On a cluster, looks for a module in the copy of each folder on ``sys.path`` before the folder itself."""

    def __init__(self, mirror: Path) -> None:
        self.mirror = mirror

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        folders = []
        for folder in sys.path if path is None else path:
            copy = self.mirror.joinpath(*Path(os.path.abspath(folder)).parts[1:])
            folders += [str(copy), folder] if copy.is_dir() else [folder]
        return PathFinder.find_spec(name, folders, target)


def end_with(parent: int) -> None:
    """On Linux, have this process killed when its parent ends."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() != parent:
            sys.exit("the parent process has already gone")


if __name__ == "__main__":
    end_with(int(os.environ["JPY_PARENT_PID"]))
    if sys.argv[1:] == ["--template"]:
        from rarelib.compendium.batch.template import serve

        end_with(serve())

    # This runs last, after IPython has released the notebook's variables. It spares a second of collecting garbage.
    atexit.register(gc.freeze)

    from ipykernel.kernelapp import launch_new_instance

    # The user's modules can be imported, as in Jupyter, but cannot shadow an installed package.
    roots = json.loads(os.environ["RARELIB_SEARCH"])
    sys.path += [os.path.abspath(os.path.expanduser(root)) for root in roots]
    if (mirror := Path(os.environ["RARELIB_MIRROR"])).is_dir():
        sys.meta_path.insert(sys.meta_path.index(PathFinder), MirrorFinder(mirror))
    log_imports(os.environ["RARELIB_IMPORT_LOG"])
    launch_new_instance()
