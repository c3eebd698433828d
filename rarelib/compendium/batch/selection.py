"""The jobs for a selection of notebooks, each to be run once."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rarelib.compendium.batch.job import Job, Source
from rarelib.compendium.catalogue import all_notebooks, find_notebook
from rarelib.compendium.lab.parameters import check, defaults

# The longest notebooks start first, so that no core is left idle at the end while another finishes one.
# 11 waits, since it would compile the same loops as 10 at the same time.
LONGEST_FIRST = ("10", "01", "07", "11", "03", "04", "05", "02", "08", "09", "12")


def plan(names: Sequence[str], profile: str, overrides: Mapping[str, Any]) -> list[Job]:
    """Check the request and make its jobs. An override goes to the notebooks that have that parameter."""
    paths = list(dict.fromkeys(map(find_notebook, names))) or all_notebooks()
    known = {path.stem: defaults(path) for path in paths}
    if len(known) < len(paths):
        raise ValueError("two of the notebooks have the same name, so their results would collide")
    if "out" in overrides:
        raise ValueError("set the output folder with --out, not as a parameter")
    anywhere = {name: None for values in known.values() for name in values}
    strays = {name: value for name, value in overrides.items() if name not in anywhere}
    check(strays, anywhere, paths[0].stem if len(paths) == 1 else "these notebooks")
    jobs = []
    for path in sorted(paths, key=_rank):
        own = known[path.stem]
        wanted = {name: value for name, value in {"profile": profile, **overrides}.items() if name in own}
        jobs.append(Source(path, own, Path()).job(path.stem, check(wanted, own, path.stem)))
    return jobs


def _rank(path: Path) -> int:
    number = path.stem.partition("_")[0]
    return LONGEST_FIRST.index(number) if number in LONGEST_FIRST else len(LONGEST_FIRST)
