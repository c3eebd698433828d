"""`rarelib reproduce`: run notebooks, then build the report."""

import argparse
from pathlib import Path

from rarelib.compendium.cli.shared import add_batch_arguments, batch_options

SUMMARY = "run the notebooks, and make every table, figure and page"
EXAMPLES = """\
  rarelib reproduce                     every table and figure at reduced n; open output/index.html
  rarelib reproduce --profile paper     the same at the papers' sample sizes
  rarelib reproduce 04 -p n 1e5 -p table1_gammas '[12, 8]'
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("notebooks", nargs="*", metavar="NOTEBOOK", help="name, number or path (default: all)")
    add("--profile", choices=("quick", "paper"), help="sample sizes (default: quick)")
    add_batch_arguments(parser, "output")


def run(args: argparse.Namespace) -> int:
    """Run the named notebooks, or all if none is named, and return the exit code."""
    from rarelib.compendium.batch.manifest import Manifest, folder_of
    from rarelib.compendium.batch.schedule import run_batch
    from rarelib.compendium.batch.source import plan

    def report(finished: object, manifest: Manifest) -> None:
        aside = {key: folder_of(key) for key, entry in manifest.runs.items() if entry.get("aside")}
        for key, folder in aside.items():
            print(f"The results of {key} are in {out / folder}, since some of its file names are taken.")
        if manifest.runs:
            from rarelib.compendium.report.site import build

            print(f"Report: {build(out, aside)}", flush=True)

    options, out = batch_options(args), args.out or Path("output")
    return run_batch(plan(args.notebooks, args.profile, dict(args.parameter)), out, report, **options)
