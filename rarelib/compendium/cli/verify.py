"""`rarelib verify`: write the scorecard of a folder of results."""

import argparse
from pathlib import Path

SUMMARY = "compare results with the published numbers and the truth"
EXAMPLES = """\
  rarelib verify output                 our numbers beside the published ones and the truth
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("folder", nargs="?", type=Path, default="output", metavar="DIR", help="results (default: output)")


def run(args: argparse.Namespace) -> int:
    """Print the scorecard's summary, and return the exit code."""
    from rarelib.compendium.scorecard.card import verify

    return verify(args.folder)
