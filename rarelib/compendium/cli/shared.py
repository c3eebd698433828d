"""What the commands share: the parser, the options of a batch, and how errors are shown."""

import argparse
import re
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    """Keeps the layout of examples, takes -1e-3 for a value, and complains in one line."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**{"formatter_class": argparse.RawDescriptionHelpFormatter, **settings})
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def add_batch_arguments(parser: argparse.ArgumentParser, default_out: str) -> None:
    """Declare the options of the commands that run notebooks."""
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help=f"where results go (default: {default_out})")
    pairs: dict[str, Any] = {"nargs": 2, "action": "append", "default": [], "metavar": ("NAME", "VALUE")}
    add("-p", "--parameter", help="set a notebook parameter; may be repeated", **pairs)
    add("-j", "--jobs", type=int, metavar="N", help="notebooks to run at a time (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--force", action="store_true", help="redo runs that are up to date too")


def batch_options(args: argparse.Namespace) -> dict[str, Any]:
    """Check those options, and return them as the keywords of `run_batch`."""
    if args.jobs is not None and args.jobs < 1:
        raise ValueError(f"--jobs must be at least 1, not {args.jobs}")
    if args.jobs and args.scheduler:
        raise ValueError("--jobs does not apply with --scheduler: each worker thread takes one run at a time")
    return {"limit": args.jobs, "scheduler": args.scheduler, "force": args.force}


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
