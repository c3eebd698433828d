import os
import subprocess
import sys

import filelock
import numba
import pytest

from rarelib.numerics import jit


def test_importing_the_library_loads_nothing_heavy():
    heavy = "{'pandas', 'matplotlib', 'IPython', 'jupyter_core', 'scipy.stats'}"
    code = f"import sys, rarelib; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_code_compiles_with_no_writable_cache(monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError

    monkeypatch.setattr(jit.tempfile, "TemporaryFile", refuse)
    assert jit._cache_folder() is None
    monkeypatch.setattr(jit, "_CACHE", None)
    assert jit.compiled(lambda x: x + 1)(1) == 2
    assert os.environ.get("NUMBA_CACHE_DIR", "") == numba.config.CACHE_DIR


def triple(x):
    return 3 * x


@pytest.fixture
def loads(tmp_path, monkeypatch):
    """Call a function as a new process would, and say whether it came from the cache."""
    monkeypatch.setattr(jit, "_CACHE", str(tmp_path))

    def call():
        function = jit.compiled(triple)
        assert function(2) == 6
        return bool(function.stats.cache_hits)

    return call


DAMAGE = {
    "empty": lambda data: b"",
    "cut early": lambda data: data[:7],
    "cut late": lambda data: data[:-5],
    "zeros": lambda data: bytes(len(data)),
    "another pickle": lambda data: b"N.",
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("files", ["*.nbi", "*.nbc", "*.nb?"])
def test_a_damaged_cache_costs_one_compilation(loads, tmp_path, files, damage):
    assert [loads(), loads()] == [False, True]
    for path in tmp_path.rglob(files):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [loads(), loads()] == [False, True]


def test_a_lock_that_is_never_freed_is_waited_for_once(loads, tmp_path, monkeypatch):
    monkeypatch.setattr(jit._LockedCache, "patience", 0.05)
    loads()
    with filelock.FileLock(tmp_path / "lock"):
        assert not loads()
    assert jit._LockedCache.patience == 0
    assert loads()
