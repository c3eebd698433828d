"""The jobs of a sweep file: one notebook over a grid of parameters and seeds."""

import itertools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from rarelib.compendium.batch.imports import is_file
from rarelib.compendium.batch.job import Job, digest
from rarelib.compendium.batch.source import Source
from rarelib.compendium.catalogue import find_notebook, suggestion

SECTIONS = ("notebook", "parameters", "grid", "seeds", "tables")
MOST_RUNS = 10_000


def plan(file: Path, overrides: Mapping[str, Any]) -> list[Job]:
    """Check the whole sweep and make its jobs. ``overrides`` pin parameters, those of the grid too."""
    content = read_sweep(file)
    source = Source(find_notebook(content["notebook"], file.parent), file.parent)
    axes = {name: [value] for name, value in content["parameters"].items()}
    seeds = {"seed": content["seeds"]} if "seeds" in content else {}
    for name, values in [*content["grid"].items(), *seeds.items()]:
        if name in axes:
            raise ValueError(f"{file}: {name!r} is set in two sections")
        if not isinstance(values, list) or not values:
            raise ValueError(
                f"{file}: {name!r} needs a list of values to sweep, such as [1, 2], not {values!r}"
            )
        axes[name] = values
    for name, value in overrides.items():
        # A path typed in the shell starts from the current folder, and one in the file from the file's.
        is_path = isinstance(value, str) and is_file(Path(), value)
        axes[name] = [str(Path(value).expanduser().resolve()) if is_path else value]
    axes = {name: [source.check({name: v})[name] for v in values] for name, values in axes.items()}
    for name, values in axes.items():
        if len(set(map(repr, values))) < len(values):
            raise ValueError(f"{file}: {name!r} has the same value twice in {values}")
    if (count := math.prod(map(len, axes.values()))) > MOST_RUNS:
        raise ValueError(f"{file} asks for {count:,} runs; the limit is {MOST_RUNS:,}")
    source.warn_of_derived(axes)
    jobs = []
    for values in itertools.product(*axes.values()):
        parameters = dict(zip(axes, values, strict=True))
        key = f"{source.name}-{digest(json.dumps(parameters, sort_keys=True).encode())[:10]}"
        jobs.append(source.job(key, parameters, swept=True))
    return jobs


class TextLoader(yaml.BaseLoader):
    """Leaves every scalar as text, since YAML's guesses (no, 1e6, 010) are not people's. Refuses repeats."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for place, (key, _) in enumerate(node.value):
            if key.value in keys[:place]:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value!r} appears twice", problem_mark=key.start_mark
                )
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
    if not content.get("notebook") or not isinstance(content["notebook"], str):
        raise ValueError(f"{file} must name one notebook, as in 'notebook: 04_sln_cdf'")
    for section in ("parameters", "grid"):
        content[section] = content.get(section) or {}
        if not isinstance(content[section], dict):
            raise ValueError(f"{file}: the section {section!r} must hold lines of the form 'name: value'")
    tables = content.get("tables") or []
    content["tables"] = tables if isinstance(tables, list) else [tables]
    if not all(isinstance(name, str) for name in content["tables"]):
        raise ValueError(f"{file}: the section 'tables' must be a list of names, such as [sln_table1]")
    return content
