"""`rarelib sweep`: run a notebook over a grid of parameters and seeds, and gather one tidy table."""

import argparse
from functools import partial
from pathlib import Path

from rarelib.compendium.cli.shared import add_batch_arguments, batch_options

SUMMARY = "run a notebook over a grid of parameters and seeds"
EXAMPLES = """\
  rarelib sweep examples/sweep.yaml     a notebook over a grid of parameters and seeds
  rarelib sweep grid.yaml --scheduler tcp://127.0.0.1:8786
"""
SWEEP_FILE = """
a sweep file:
  notebook: 05_sln_pdf
  parameters: {n: 1e4}               # the same in every run
  grid: {table5_rho: [0.2, 0.8]}     # every combination is run
  seeds: [1, 2, 3]
  only: [sln_table5]                 # the results to make (default: all)
  tables: [sln_table5]               # those to gather (default: all that are made)
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.epilog = f"{parser.epilog}{SWEEP_FILE}"
    parser.add_argument("file", type=Path, metavar="FILE.yaml", help="the sweep file")
    add_batch_arguments(parser, "output/sweeps/FILE")


def run(args: argparse.Namespace) -> int:
    """Run the sweep that the file describes, and return the exit code."""
    from rarelib.compendium.batch.schedule import run_batch
    from rarelib.compendium.batch.sweep import gather, plan, read_sweep

    options, out = batch_options(args), args.out or Path("output", "sweeps", args.file.stem)
    jobs, tables = plan(args.file, dict(args.parameter)), read_sweep(args.file)["tables"]
    return run_batch(jobs, out, partial(gather, wanted=tables), **options)
