"""`rarelib reproduce`, `verify` and `sweep`: the commands that run notebooks and check their results."""

import argparse
import textwrap
from functools import partial
from pathlib import Path
from typing import Any


def reproduce(args: argparse.Namespace) -> int:
    """Run the named notebooks and results, or all if none is named, and then build the report."""
    if args.list:
        return _list_results(args.notebooks)
    from rarelib.compendium.batch.template import shared_template

    if not (args.scheduler or args.notebooks and all(Path(name).suffix for name in args.notebooks)):
        shared_template()  # It makes the kernels' imports while this process makes its own.
    from rarelib.compendium.batch.job import Job
    from rarelib.compendium.batch.manifest import Manifest, folder_of
    from rarelib.compendium.batch.schedule import run_batch
    from rarelib.compendium.batch.source import plan
    from rarelib.compendium.report.site import build

    def report(finished: list[Job], manifest: Manifest) -> None:
        for name in (name for job in finished if job.only for name in manifest.runs[job.key]["files"]):
            if name.startswith("figures/"):
                print(f"Result: {out / name}", flush=True)
        aside = {key: folder_of(key) for key, entry in manifest.runs.items() if entry.get("aside")}
        for key, folder in aside.items():
            print(f"The results of {key} are in {out / folder}, since some of its file names are taken.")
        if manifest.runs:
            print(f"Report: {build(out, aside)}", flush=True)

    options, out = _batch_options(args), args.out or Path("output")
    return run_batch(plan(args.notebooks, args.profile, dict(args.parameter)), out, report, **options)


def _list_results(names: list[str]) -> int:
    """Print the id, caption and parameters of the named results, of those of the named notebooks, or of all."""
    from rarelib.compendium.batch.selection import parameters_of
    from rarelib.compendium.catalogue import find_notebook, is_our_name
    from rarelib.compendium.lab import parameters, records

    results = records.results()
    notebooks = [find_notebook(name, ids=results).stem for name in names if name not in results]
    for name in notebooks:
        if not is_our_name(name):
            raise ValueError(f"--list knows only the compendium's results, and not those of {name}")
    print(f"Every result takes -p for {', '.join(name for name in parameters.SHARED if name != 'out')}.")
    print("The captions are those of --profile paper.")
    for id, (notebook, caption) in results.items():
        if not names or id in names or notebook in notebooks:
            own = ", ".join(f"{name}={value!r}" for name, value in parameters_of(id).items())
            print(f"\n{id} (notebook {notebook})")
            for text in (caption, f"Parameters: {own or 'none of its own'}"):
                print(textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="  "))
    return 0


def verify(args: argparse.Namespace) -> int:
    """Write the scorecard of a folder of results, and print its summary."""
    from rarelib.compendium.scorecard import card

    return card.verify(args.folder)


def sweep(args: argparse.Namespace) -> int:
    """Run a notebook over the grid that a file describes, and gather one tidy table."""
    from rarelib.compendium.batch.schedule import run_batch
    from rarelib.compendium.batch.sweep import gather, plan, read_sweep

    options, out = _batch_options(args), args.out or Path("output", "sweeps", args.file.stem)
    jobs, tables = plan(args.file, dict(args.parameter)), read_sweep(args.file)["tables"]
    return run_batch(jobs, out, partial(gather, wanted=tables), **options)


def _batch_options(args: argparse.Namespace) -> dict[str, Any]:
    """Check the options of a command that runs notebooks, and return them as the keywords of `run_batch`."""
    if args.jobs is not None and args.jobs < 1:
        raise ValueError(f"--jobs must be at least 1, not {args.jobs}")
    if args.jobs and args.scheduler:
        raise ValueError("--jobs does not apply with --scheduler: each worker thread takes one run at a time")
    return {"limit": args.jobs, "scheduler": args.scheduler, "force": args.force}
