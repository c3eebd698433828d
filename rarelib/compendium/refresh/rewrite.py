"""Write the results of a run into the checkout, leaving alone what differs in its timings only."""

import io
import json
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd

from rarelib.compendium.atomic import write_atomic
from rarelib.compendium.batch.job import LIBRARY, digest
from rarelib.compendium.batch.manifest import Manifest
from rarelib.compendium.catalogue import all_notebooks, read_notebook
from rarelib.compendium.refresh import pairs
from rarelib.compendium.report.site import build

TIMING_COLUMN = re.compile("seconds|wnrv")
NUMBER = re.compile(r"-?\d[\d.,]*(e[-+]?\d+)?")
# For each notebook, a digest of the code that drew its figures of timings, whose pixels cannot be compared.
STAMPS = ".drawn-by.json"


def refresh_notebook(source: Path, run: Manifest, new_timings: bool = False) -> None:
    """Rewrite the ``.ipynb`` beside ``source`` from its executed copy in ``run``."""
    paired = source.with_suffix(".ipynb")
    executed = nbformat.read(run.out / "notebooks" / paired.name, as_version=4)
    previous = nbformat.read(paired, as_version=4) if paired.exists() and not new_timings else None
    _update(paired, (nbformat.writes(pairs.committed_form(source, executed, previous)) + "\n").encode())


def refresh_figures(sources: Sequence[Path], run: Manifest, figures: Path, new_timings: bool = False) -> None:
    """Bring the tables, figures and records of ``sources`` from ``run`` into ``figures``."""
    stamps = json.loads((figures / STAMPS).read_bytes()) if (figures / STAMPS).exists() else {}
    for source in sources:
        made = [name for name in run.runs[source.stem]["files"] if not name.startswith("notebooks/")]
        new = {figures / name.removeprefix("figures/"): (run.out / name).read_bytes() for name in made}
        cells = pairs.code_cells(read_notebook(source))
        timed_code = "\n".join(cell.source for cell in cells if pairs.is_timed(cell))
        timed = {path for path in new if re.search(rf"""["']{re.escape(path.stem)}["']""", timed_code)}
        stamp = digest(timed_code.encode() + (LIBRARY / "compendium" / "lab" / "plots.py").read_bytes())
        same = {path for path in new if not new_timings and _same(path, new[path], path in timed, timed_code)}
        changed = new.keys() - same
        if changed or stamps.get(source.stem) != stamp:
            changed |= timed | {path for path in new if path.suffix == ".json"}
        record = figures / "records" / f"{source.stem}.json"
        items = json.loads(record.read_bytes())["items"].values() if record.exists() else ()
        for path in {figures / Path(name).name for item in items for name in item["files"]} - set(new):
            path.unlink(missing_ok=True)
        for path in changed:
            _update(path, new[path])
        stamps[source.stem] = stamp
    _update(figures / STAMPS, (json.dumps(stamps, indent=1, sort_keys=True) + "\n").encode())


def refresh_gallery(figures: Path) -> None:
    """Rewrite the scorecard and the gallery from what is now in ``figures``, kept timings included."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        shutil.copytree(figures, out / "figures")
        shutil.copytree(figures / "records", out / "records")
        for source in all_notebooks():
            if (out / "records" / f"{source.stem}.json").exists():  # The gallery takes its titles from these.
                copy = out / "notebooks" / f"{source.stem}.ipynb"
                write_atomic(copy, nbformat.writes(read_notebook(source)))
        build(out)
        for name in ("README.md", "scorecard.csv"):
            _update(figures / name, (out / "figures" / name).read_bytes())


def _same(path: Path, new: bytes, timed: bool, timed_code: str) -> bool:
    """Whether ``new`` differs from the file at ``path`` in timings and round-off at most."""
    if not path.exists():
        return False
    old = path.read_bytes()
    if old == new:
        return True
    if path.suffix == ".csv":
        return _same_table(old, new)
    if path.suffix == ".json":
        return _untimed_record(old, timed_code) == _untimed_record(new, timed_code)
    return timed


def _same_table(*contents: bytes) -> bool:
    old, new = (pd.read_csv(io.BytesIO(content)) for content in contents)
    if list(old) != list(new) or len(old) != len(new):
        return False
    return all(
        np.allclose(old[name], new[name], rtol=1e-9, atol=0, equal_nan=True)
        if old[name].dtype.kind == new[name].dtype.kind == "f"
        else old[name].equals(new[name])
        for name in old
        if not TIMING_COLUMN.search(name)
    )


def _untimed_record(content: bytes, timed_code: str) -> object:
    record = json.loads(content)
    for name, entry in record.get("claims", {}).items():
        if name in timed_code:
            entry["evidence"] = NUMBER.sub("", entry["evidence"])
    return record


def _update(path: Path, content: bytes) -> None:
    if not path.exists() or path.read_bytes() != content:
        write_atomic(path, content)
        print(f"wrote {path}")
