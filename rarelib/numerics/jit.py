"""How the library's loops are compiled, and where the compiled code is kept."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

_CONFIG: Any = numba.config
# Without NumPy's error model every division carries a branch, which stops vectorisation.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def _cache_folder() -> str | None:
    """Return a writable folder named after the state of `numerics`, or None if there is none.

    numba notices an edit to a function's own file but not to a function that it calls. Compiled code calls
    across files only into `numerics`, so a new folder for each state of `numerics` keeps the cache fresh.
    """
    package = Path(__file__).parent
    sources = (path.read_bytes() for path in sorted(package.glob("*.py")))
    digest = hashlib.sha256(b"".join(s for s in sources if b"@compiled" in s or b"@inlined" in s)).hexdigest()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in (_CONFIG.CACHE_DIR, package.parent / "__pycache__", Path(home, "rarelib")):
        if base:
            folder = Path(base, f"compiled-{digest[:12]}")
            try:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return str(folder)
    return None


_CACHE = _cache_folder()


class _LockedCache(FunctionCache):
    """numba's disk cache under a lock, since notebooks that run side by side fill it at the same time.

    A cache that is locked for long, damaged or cannot be written only costs a compilation. Damage can raise
    almost any exception, since the files are pickles.
    """

    patience = 5.0  # seconds; a healthy process holds the lock for a fraction of one

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception), self._lock():
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError), self._lock():
            try:
                super().save_overload(sig, data)
            except Exception:  # The function's index is damaged: start a new one.
                self.flush()
                super().save_overload(sig, data)

    def _lock(self) -> AbstractContextManager[Any]:
        import filelock

        try:
            return filelock.FileLock(Path(str(_CACHE), "lock")).acquire(self.patience, poll_interval=0.005)
        except filelock.Timeout:
            _LockedCache.patience = 0.0  # The holder is stuck: do not wait again for every function.
            raise


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use, release the GIL while it runs, and cache it on disk."""
    previous, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, _CACHE
    try:
        dispatcher: Any = numba.njit(function, **_OPTIONS, **options)
        if _CACHE is not None and not _CONFIG.DISABLE_JIT:
            dispatcher._cache = _LockedCache(function)
        return dispatcher
    finally:
        _CONFIG.CACHE_DIR = previous


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a scalar function into the loops that call it, so that those loops can be vectorised."""
    return compiled(function, forceinline=True)
