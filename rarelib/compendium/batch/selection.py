"""The jobs for a selection of notebooks, each to be run once."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rarelib.compendium.batch.job import Job
from rarelib.compendium.batch.source import Source
from rarelib.compendium.catalogue import all_notebooks, find_notebook, script_of
from rarelib.compendium.lab.parameters import PROFILES, check

# The longest notebooks start first, so that no core is left idle at the end while another finishes one.
# 11 waits, since it would compile the same loops as 10 at the same time.
LONGEST_FIRST = ("10", "01", "07", "11", "03", "04", "05", "02", "08", "09", "12")


def plan(names: Sequence[str], profile: str | None, overrides: Mapping[str, Any]) -> list[Job]:
    """Check the request and make its jobs. An override goes to the notebooks that have that parameter."""
    paths = list(dict.fromkeys(map(find_notebook, names))) or all_notebooks()
    # Where both files of a pair are named, the .ipynb stands for it, so that no edit is passed over.
    scripts = {script for path in paths if (script := script_of(path)) != path}
    paths = [path for path in paths if path not in scripts]
    if len({path.stem for path in paths}) < len(paths):
        raise ValueError(
            "two of the notebooks have the same name; rename one, or run them one after the other"
        )
    sources = [Source(path, Path()) for path in sorted(paths, key=_rank)]
    anywhere = {name: None for source in sources for name in source.defaults}
    strays = {name: value for name, value in overrides.items() if name not in anywhere}
    check(strays, anywhere, paths[0].stem if len(paths) == 1 else "these notebooks")
    jobs = []
    for source in sources:
        wanted = {**_profile(source, profile), **overrides}
        own = {name: value for name, value in wanted.items() if name in source.defaults}
        jobs.append(source.job(source.name, source.check(own)))
        source.warn_of_derived(own)
    return jobs


def _profile(source: Source, asked: str | None) -> dict[str, str]:
    """The override for the profile, unless the notebook means something else by that name."""
    default = source.defaults.get("profile")
    return {"profile": asked or PROFILES[0]} if default in PROFILES or (asked and default is None) else {}


def _rank(path: Path) -> int:
    number = path.stem.partition("_")[0]
    return LONGEST_FIRST.index(number) if number in LONGEST_FIRST else len(LONGEST_FIRST)
