"""The `rarelib` command: its subcommands, their options, and how errors are shown.

`notebooks` carries out ``reproduce``, ``verify`` and ``sweep``, and `estimate` the command of that name. Each command
imports what it needs only when it runs.
"""

import argparse
import re
import signal
import sys
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

from rarelib.compendium.cli import estimate, notebooks

Handler = Callable[[argparse.Namespace], int]  # runs a command, and returns its exit code

EXAMPLES = """\
  rarelib reproduce                     every table and figure at reduced n; open output/index.html
  rarelib reproduce --profile paper     the same at the papers' sample sizes
  rarelib reproduce 04 -p n 1e5 -p table1_gammas '[12, 8]'
  rarelib reproduce sln_table9 -p table9_rho 0.8     one table or figure alone; --list names them all
  rarelib verify output                 our numbers beside the published ones and the truth
  rarelib sweep examples/sweep.yaml     a notebook over a grid of parameters and seeds
  rarelib sweep grid.yaml --scheduler tcp://127.0.0.1:8786
  rarelib estimate --mean mean.csv --cov cov.xlsx --sf 250 --json
  rarelib estimate --mean mean.csv --cov correlations.csv --vol vol.csv --isf 1e-6
  rarelib estimate --mean book.csv --cov cov.csv --cdf -30 --contributions -30 --tail lower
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


class Parser(argparse.ArgumentParser):
    """Keeps the layout of examples, takes -1e-3 for a value, and complains in one line."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def make_parser() -> Parser:
    """The parser of the whole command line."""
    about = "Rare-event Monte Carlo: rerun the papers, check them, or solve a problem of your own."
    parser = Parser(prog="rarelib", description=about, epilog=f"examples:\n{EXAMPLES}")
    parser.add_argument("--version", action="version", version=f"rarelib {metadata.version('rarelib')}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(handler: Handler, summary: str, more_help: str = "") -> Parser:
        """Add the command that is named like its handler. Its help shows its own examples."""
        name = handler.__name__
        examples = "".join(re.findall(f"  rarelib {name} .*\n", EXAMPLES))
        epilog = f"examples:\n{examples}{more_help}"
        subparser = subparsers.add_parser(name, help=summary, description=summary, epilog=epilog)
        subparser.set_defaults(handler=handler)
        return subparser

    reproduce = command(notebooks.reproduce, "run the notebooks, and make every table, figure and page")
    add = reproduce.add_argument
    add("notebooks", nargs="*", metavar="NOTEBOOK", help="name, number, path or result's id (default: all)")
    add("--list", action="store_true", help="only list the tables and figures, with their parameters")
    add("--profile", choices=("quick", "paper"), help="sample sizes (default: quick)")
    _add_batch_arguments(reproduce, "output")

    add = command(notebooks.verify, "compare results with the published numbers and the truth").add_argument
    add("folder", nargs="?", type=Path, default="output", metavar="DIR", help="results (default: output)")

    sweep = command(notebooks.sweep, "run a notebook over a grid of parameters and seeds", SWEEP_FILE)
    sweep.add_argument("file", type=Path, metavar="FILE.yaml", help="the sweep file")
    _add_batch_arguments(sweep, "output/sweeps/FILE")

    estimate.add_arguments(command(estimate.estimate, "estimate a probability for your own log-normal sum"))
    return parser


def _add_batch_arguments(parser: Parser, default_out: str) -> None:
    """Declare the options of the commands that run notebooks."""
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help=f"where results go (default: {default_out})")
    pairs: dict[str, Any] = {"nargs": 2, "action": "append", "default": [], "metavar": ("NAME", "VALUE")}
    add("-p", "--parameter", help="set a notebook parameter; may be repeated", **pairs)
    add("-j", "--jobs", type=int, metavar="N", help="notebooks to run at a time (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--force", action="store_true", help="redo runs that are up to date too")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 1 for a failed run or check, 2 for bad input, 130 if interrupted."""
    parser = make_parser()
    args = parser.parse_args(argv)
    if "handler" not in args:
        parser.print_help()
        return 2
    return guarded(args.handler, args)


def guarded(command: Handler, args: argparse.Namespace) -> int:
    """Run a command, turning bad input and interruptions into one line and an exit code."""
    # Batch systems stop a job with SIGTERM; treat it like Ctrl-C, so that scratch folders are removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return command(args)
    except (ValueError, OSError) as error:
        print("rarelib:", *str(error).split("\n"), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        advice = "; finished runs are kept, and the same command resumes" if "force" in args else ""
        print(f"rarelib: interrupted{advice}", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
