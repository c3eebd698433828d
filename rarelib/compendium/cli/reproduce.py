"""`rarelib reproduce`: run notebooks, then build the report."""

import argparse
import textwrap
from pathlib import Path

from rarelib.compendium.cli.shared import add_batch_arguments, batch_options

SUMMARY = "run the notebooks, and make every table, figure and page"
EXAMPLES = """\
  rarelib reproduce                     every table and figure at reduced n; open output/index.html
  rarelib reproduce --profile paper     the same at the papers' sample sizes
  rarelib reproduce 04 -p n 1e5 -p table1_gammas '[12, 8]'
  rarelib reproduce sln_table9 -p table9_rho 0.8     one table or figure alone; --list names them all
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("notebooks", nargs="*", metavar="NOTEBOOK", help="name, number, path or result's id (default: all)")
    add("--list", action="store_true", help="only list the tables and figures, with their parameters")
    add("--profile", choices=("quick", "paper"), help="sample sizes (default: quick)")
    add_batch_arguments(parser, "output")


def run(args: argparse.Namespace) -> int:
    """Run the named notebooks and results, or all if none is named, and return the exit code."""
    if args.list:
        return list_results(args.notebooks)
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

    options, out = batch_options(args), args.out or Path("output")
    return run_batch(plan(args.notebooks, args.profile, dict(args.parameter)), out, report, **options)


def list_results(names: list[str]) -> int:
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
