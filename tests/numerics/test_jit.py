import os
import subprocess
import sys

import numba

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
