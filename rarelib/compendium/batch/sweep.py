"""A sweep runs one notebook over a grid of parameters and seeds, and stacks the tables of its runs into one."""

import itertools
import json
import math
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from rarelib.compendium.batch.inputs import named_files
from rarelib.compendium.batch.job import Job, digest_of
from rarelib.compendium.batch.manifest import Manifest
from rarelib.compendium.batch.source import Source
from rarelib.compendium.catalogue import find_notebook, suggestion
from rarelib.compendium.csv_tables import write_csv
from rarelib.compendium.lab import records

SECTIONS = ("notebook", "parameters", "grid", "seeds", "only", "tables")
MOST_RUNS = 10_000  # hours of work even for a tiny notebook, so a larger grid is most likely a slip


def plan(file: Path, overrides: Mapping[str, Any]) -> list[Job]:
    """Check the whole sweep and make its jobs. ``overrides`` pin parameters, those of the grid too."""
    content = read_sweep(file)
    source = Source(find_notebook(content["notebook"], file.parent), file.parent, content["only"])
    axes = {name: [value] for name, value in content["parameters"].items()}
    seeds = {"seed": content["seeds"]} if "seeds" in content else {}
    for name, values in [*content["grid"].items(), *seeds.items()]:
        if name in axes:
            raise ValueError(f"{file}: {name!r} is set in two sections")
        if not isinstance(values, list) or not values:
            raise ValueError(f"{file}: {name!r} needs a list of values, such as [1, 2], not {values!r}")
        axes[name] = values
    for name, value in overrides.items():
        # A path typed in the shell starts from the current folder, and one in the file from the file's.
        is_elsewhere = isinstance(value, str) and value != "." and source.folder != Path.cwd()
        is_path = is_elsewhere and any(named_files(Path(), value))
        axes[name] = [os.path.join(Path.cwd(), os.path.expanduser(value)) if is_path else value]
    axes = {name: [source.check({name: v})[name] for v in values] for name, values in axes.items()}
    for name, values in axes.items():
        if len(set(map(repr, values))) < len(values):
            raise ValueError(f"{file}: {name!r} has the same value twice in {values}")
    if (count := math.prod(map(len, axes.values()))) > MOST_RUNS:
        raise ValueError(f"{file} asks for {count:,} runs; the limit is {MOST_RUNS:,}")
    source.check_reach(axes, swept=True)
    jobs = []
    for values in itertools.product(*axes.values()):
        parameters = dict(zip(axes, values, strict=True))
        key = f"{source.name}-{digest_of([parameters, source.only] if source.only else parameters)[:10]}"
        jobs.append(source.job(key, parameters, swept=True))
    return jobs


class TextLoader(yaml.BaseLoader):
    """Leaves every scalar as text, since YAML's guesses (no, 1e6, 010) are not people's. Refuses repeats."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for place, (key, _) in enumerate(node.value):
            if (name := key.value) in keys[:place]:
                raise yaml.MarkedYAMLError(problem=f"{name!r} appears twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


def read_sweep(file: Path) -> dict[str, Any]:
    """The sections of a sweep file, checked for their shape."""
    if not file.is_file():
        raise ValueError(f"there is no sweep file at {file}")
    try:
        content = yaml.load(file.read_bytes(), TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{file}{line}: {error.problem}") from None
    except yaml.YAMLError:
        raise ValueError(f"{file} is not text in UTF-8 or UTF-16") from None
    content = content if isinstance(content, dict) else {}
    for section in content:
        if section not in SECTIONS:
            raise ValueError(f"{file}: unknown section {section!r}; {suggestion(section, SECTIONS)}")
    for section in ("parameters", "grid"):
        content[section] = content.get(section) or {}
        if not isinstance(content[section], dict):
            raise ValueError(f"{file}: the section {section!r} must hold lines of the form 'name: value'")
    for section in ("only", "tables"):
        names = content.get(section) or []
        content[section] = names if isinstance(names, list) else [names]
        if not all(isinstance(name, str) for name in content[section]):
            raise ValueError(f"{file}: the section {section!r} must be a list of names, such as [sln_table1]")
    homes = sorted({notebook for id, (notebook, _) in records.results().items() if id in content["only"]})
    if len(homes) > 1 and "notebook" not in content:
        raise ValueError(f"{file}: a sweep runs one notebook, but these are results of {' and '.join(homes)}")
    for name in content["tables"]:
        if content["only"] and name not in content["only"]:
            raise ValueError(f"{file}: the table {name!r} will not be made, since 'only' does not name it")
    content.setdefault("notebook", "".join(homes))
    if not content["notebook"] or not isinstance(content["notebook"], str):
        raise ValueError(f"{file} must name one notebook, as in 'notebook: 04_sln_cdf'")
    return content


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
