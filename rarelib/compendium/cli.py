"""The `rarelib` command. Each subcommand imports what it needs only when it runs."""

import argparse
import re
import signal
import sys
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from rarelib.compendium import estimate_command

if TYPE_CHECKING:
    from rarelib.compendium.batch import Options

EXAMPLES = {
    "reproduce": """\
  rarelib reproduce                     every table and figure at reduced n; open output/index.html
  rarelib reproduce --profile paper     the same at the papers' sample sizes
  rarelib reproduce 04 -p n 1e5 -p table1_gammas '[12, 8]'
""",
    "verify": """\
  rarelib verify output                 our numbers beside the published ones and the truth
""",
    "sweep": """\
  rarelib sweep examples/sweep.yaml     a notebook over a grid of parameters and seeds
  rarelib sweep grid.yaml --scheduler tcp://127.0.0.1:8786
""",
    "estimate": """\
  rarelib estimate --mean mean.csv --cov cov.xlsx --sf 250 --json
""",
}
SWEEP_FILE = """
a sweep file:
  notebook: 05_sln_pdf
  parameters: {n: 1e4}               # the same in every run
  grid: {table5_rho: [0.2, 0.8]}     # every combination is run
  seeds: [1, 2, 3]
  tables: [sln_table5]               # those to gather (default: all)
"""


class Parser(argparse.ArgumentParser):
    """Keeps the layout of examples, takes -1e-3 for a value, and complains in one line."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**{"formatter_class": argparse.RawDescriptionHelpFormatter, **settings})
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def make_parser() -> Parser:
    """The parser of the whole command line."""
    parser = Parser(
        prog="rarelib",
        description="Rare-event Monte Carlo: rerun the papers, check them, or solve a problem of your own.",
        epilog="examples:\n" + "".join(EXAMPLES.values()),
    )
    parser.add_argument("--version", action="version", version=f"rarelib {metadata.version('rarelib')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, summary: str, run: Any, more: str = "") -> argparse.ArgumentParser:
        epilog = f"examples:\n{EXAMPLES[name]}{more}"
        subparser = commands.add_parser(name, help=summary, description=summary, epilog=epilog)
        subparser.set_defaults(handler=run)
        return subparser

    reproduce = command("reproduce", "run the notebooks, and make every table, figure and page", _reproduce)
    reproduce.add_argument(
        "notebooks", nargs="*", metavar="NOTEBOOK", help="name, number or path (default: all)"
    )
    reproduce.add_argument(
        "--profile", choices=("quick", "paper"), default="quick", help="sample sizes (default: quick)"
    )
    _add_batch_arguments(reproduce, "output")

    verify = command("verify", "compare results with the published numbers and the truth", _verify)
    verify.add_argument(
        "folder", nargs="?", default="output", metavar="DIR", help="results (default: output)"
    )

    sweep = command("sweep", "run a notebook over a grid of parameters and seeds", _sweep, SWEEP_FILE)
    sweep.add_argument("file", type=Path, metavar="FILE.yaml", help="the sweep file")
    _add_batch_arguments(sweep, "output/sweeps/FILE")

    estimate = command("estimate", "estimate a probability for your own log-normal sum", estimate_command.run)
    estimate_command.add_arguments(estimate)
    return parser


def _add_batch_arguments(parser: argparse.ArgumentParser, default_out: str) -> None:
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help=f"where results go (default: {default_out})")
    add(
        "-p",
        "--parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a notebook parameter; may be repeated",
    )
    add("-j", "--jobs", type=int, metavar="N", help="notebooks to run at a time (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--force", action="store_true", help="redo runs that are up to date too")


def _options(args: argparse.Namespace) -> "Options":
    from rarelib.compendium.batch import Options

    if args.jobs is not None and args.jobs < 1:
        raise ValueError(f"--jobs must be at least 1, not {args.jobs}")
    if args.jobs and args.scheduler:
        raise ValueError("--jobs does not apply with --scheduler: each worker thread takes one run at a time")
    return Options(args.jobs, args.scheduler, args.force)


def _reproduce(args: argparse.Namespace) -> int:
    from rarelib.compendium.reproduce import reproduce

    out = args.out or Path("output")
    return reproduce(args.notebooks, args.profile, out, dict(args.parameter), _options(args))


def _verify(args: argparse.Namespace) -> int:
    from rarelib.compendium.scorecard import verify

    return verify(Path(args.folder))


def _sweep(args: argparse.Namespace) -> int:
    from rarelib.compendium.sweep import sweep

    out = args.out or Path("output", "sweeps", args.file.stem)
    return sweep(args.file, out, dict(args.parameter), _options(args))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 1 for a failed run or check, 2 for bad input, 130 if interrupted."""
    parser = make_parser()
    args = parser.parse_args(argv)
    if "handler" not in args:
        parser.print_help()
        return 2
    return guarded(args.handler, args)


def guarded(command: Callable[[argparse.Namespace], int], args: argparse.Namespace) -> int:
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
