"""Stack the tables of a sweep's runs into one."""

import json
import sys
from collections.abc import Sequence
from typing import Any

import pandas as pd

from rarelib.compendium.batch.job import Job
from rarelib.compendium.batch.manifest import Manifest
from rarelib.compendium.catalogue import suggestion
from rarelib.compendium.csv_tables import write_csv


def gather(jobs: Sequence[Job], manifest: Manifest, wanted: Sequence[str] = ()) -> None:
    """Stack the jobs' tables (all, or those ``wanted``) into ``results.csv``, with the parameters in front.

    Cells are copied as text, so no digit changes. A parameter named like a column is prefixed ``param_``.
    """
    results = manifest.out / "results.csv"
    saved = [(job, manifest.out / name) for job in jobs for name in manifest.runs[job.key]["files"]]
    saved = [(job, path) for job, path in saved if path.suffix == ".csv"]
    names = sorted({path.stem for _, path in saved})
    for name in wanted:
        if jobs and name not in names:
            raise ValueError(f"no run saved a table {name!r}; {suggestion(name, names)}")
    tables = []
    for job, path in saved:
        if not wanted or path.stem in wanted:
            try:
                tables.append((job, path.stem, pd.read_csv(path, dtype=str, keep_default_na=False)))
            except ValueError as error:
                print(f"left {path} out of the results: {error}", file=sys.stderr)
    if not tables:
        results.unlink(missing_ok=True)
        if jobs:
            print("No run saved a table in its `out` folder, so there are no results to gather.")
        return
    taken = {"run", "table"}.union(*(table.columns for _, _, table in tables))
    frames = []
    for job, name, table in tables:
        seed = {"seed": job.defaults["seed"]} if "seed" in job.defaults else {}
        values = job.parameters | {key: value for key, value in seed.items() if key not in job.parameters}
        labels = {f"param_{key}" if key in taken else key: _text(value) for key, value in values.items()}
        front = pd.DataFrame({"run": job.key, **labels, "table": name}, index=table.index)
        own = table.rename(columns={"run": "own_run", "table": "own_table"})
        frames.append(pd.concat([front, own], axis="columns"))
    write_csv(pd.concat(frames, ignore_index=True), results)
    print(f"Results: {results} (runs: {len(jobs):,}, rows: {sum(map(len, frames)):,})")


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    return "" if value is None else str(value)
