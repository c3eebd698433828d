"""Measure rarelib beside plain NumPy, its peers and its last release, and print a Markdown table.

It stops if two answers disagree. A missed speed target is marked, and is no error.
"""

import argparse
import os
import platform
import re
import warnings
from importlib.metadata import version
from pathlib import Path

import boxes
import claims
import commands
import files
import peers
import samplers
import sums
from threadpoolctl import threadpool_limits

import rarelib as rl

PARTS = {
    "numpy": samplers.against_numpy,
    "structures": samplers.structures,
    "threads": samplers.threads,
    "scaling": samplers.scaling,
    "auto": samplers.auto,
    "books": samplers.books,
    "weak": sums.weak_terms,
    "large": sums.large,
    "tables": sums.small_tables,
    "boxes": boxes.small_boxes,
    "scipy": peers.scipy_boxes,
    "pymbar": peers.pymbar,
    "openturns": peers.openturns,
    "claims": claims.against_aggregate,
    "start": commands.start_up,
    "files": files.large_files,
    "result": commands.one_result,
    "reproduce": commands.reproduce,
}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "pymbar", "openturns", "aggregate")
    )
    processor = named[1] if named else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--repeats", type=int, default=5, help="timings behind each median (default: 5)")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(PARTS)}")
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    os.environ["RARELIB_PROGRESS"] = "0"
    warnings.simplefilter("ignore", rl.ReliabilityWarning)
    print(f"{machine()}\n\n| work | rarelib | beside | result | target |\n|---|---|---|---|---|")
    with threadpool_limits(1):
        for name in args.parts or PARTS:
            for result in PARTS[name](args.repeats):
                print(result, flush=True)


if __name__ == "__main__":
    main()
