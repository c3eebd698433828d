"""Run a benchmark's function on the released rarelib, in a process of its own. It needs the git history."""

import os
import pickle
import subprocess
import sys
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

RELEASE = "98c69c6"
ROOT = Path(__file__).resolve().parents[1]


def timed(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """Return the wall time of a call, and its result."""
    start = time.perf_counter()
    result = function(*args)
    return time.perf_counter() - start, result


def unpacked() -> Path:
    """Return a folder with the release and its notebooks. It is kept, so that the release is compiled only once."""
    folder = ROOT / "build" / RELEASE
    if not (folder / "notebooks").exists():
        command = ["git", "-C", str(ROOT), "archive", "--format=zip", RELEASE, "rarelib", "notebooks"]
        if (archive := subprocess.run(command, capture_output=True, check=False)).returncode:
            raise SystemExit(f"This part needs a git clone that holds the commit {RELEASE}.")
        zipfile.ZipFile(BytesIO(archive.stdout)).extractall(folder)
    return folder


@contextmanager
def released() -> Iterator[Callable[..., tuple[float, Any]]]:
    """Give a twin of `timed` that uses the release. The function's module may import only what that has."""
    settings = os.environ | {"PYTHONPATH": str(unpacked()), "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(
        [sys.executable, __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=settings
    ) as child:

        def old(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
            pickle.dump((function, *args), child.stdin)
            child.stdin.flush()
            return pickle.load(child.stdout)

        yield old


def _serve() -> None:
    import rarelib

    if RELEASE not in Path(rarelib.__file__).parts:
        raise SystemExit(f"{rarelib.__file__} was imported in place of the release.")
    warnings.simplefilter("ignore", rarelib.ReliabilityWarning)
    while sys.stdin.buffer.peek():
        pickle.dump(timed(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
