"""`rarelib estimate`: probabilities and risk measures of a log-normal sum that is given in files."""

from __future__ import annotations

import argparse
import json
import math
import sys
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rarelib.core.estimate import Estimate

SUMMARY = "estimate a probability for your own log-normal sum"
EXAMPLES = """\
  rarelib estimate --mean mean.csv --cov cov.xlsx --sf 250 --json
"""

# For each method of LognormalSum: the name of its argument, and how its result is written.
_QUANTITIES = {
    "sf": ("x", "P(S > {})"),
    "cdf": ("x", "P(S <= {})"),
    "pdf": ("x", "density of S at {}"),
    "isf": ("p", "x with P(S > x) = {}"),
    "ppf": ("p", "x with P(S <= x) = {}"),
    "expected_shortfall": ("p", "mean of the worst {} of S"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument_group(
        "the model", "S is the sum of weights * exp(Y), for a normal Y. FILE is CSV, npy, xlsx or xlsx:SHEET."
    ).add_argument
    add("--mean", required=True, metavar="FILE", help="the mean of Y")
    add("--cov", required=True, metavar="FILE", help="the covariance of Y, or one triangle of it")
    add("--weights", metavar="FILE", help="positive weights (default: all 1)")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, if the files leave it in doubt")
    add("--encoding", metavar="NAME", help="the code page of files that are not Unicode (default: cp1252)")
    add = parser.add_argument_group(
        "what to estimate", "One or more, each at one or more values."
    ).add_argument
    for name, (argument, text) in _QUANTITIES.items():
        shown = argument.upper()
        option = "--" + name.replace("_", "-")
        add(option, nargs="+", action="extend", type=number, metavar=shown, help=text.format(shown))
    add = parser.add_argument_group("how").add_argument
    add(
        "--method",
        default="auto",
        metavar="NAME",
        help="auto (default), exact, or one of the papers' methods",
    )
    add("--n", type=number, help="the number of draws; with --rtol, the most to spend")
    add("--rtol", type=number, help="the relative standard error to stop at (default: 0.001)")
    add("--seed", type=int, help="makes the result repeatable")
    add("--workers", type=int, metavar="N", help="threads (default: one a core)")
    add("--json", action="store_true", help="print JSON, for scripts")


def number(text: str) -> float:
    """Return the finite number in a command-line argument, such as 1e6 or 0.1%."""
    value = float(text[:-1] + "e-2" if text.endswith("%") else text)
    if not math.isfinite(value):
        raise ValueError(text)
    return value


def run(args: argparse.Namespace) -> int:
    """Print the estimates. Returns 0, also for an estimate that is not reliable, which says so."""
    from rarelib import LognormalSum, ReliabilityWarning
    from rarelib.compendium.model_files import read_model

    asked = {name: values for name in _QUANTITIES if (values := getattr(args, name))}
    if not asked:
        raise ValueError("say what to estimate: --sf, --cdf, --pdf, --isf, --ppf or --expected-shortfall")
    if args.seed is not None and args.seed < 0:
        raise ValueError(f"--seed must be 0 or more; got {args.seed}")
    model = read_model(args.mean, args.cov, args.weights, decimal=args.decimal, encoding=args.encoding)
    try:
        total = LognormalSum(model.mean, model.cov, model.weights)
    except ValueError as error:
        raise ValueError(f"{args.cov}: {error}") from None
    options = {
        "method": args.method,
        "n": args.n,
        "rtol": args.rtol,
        "rng": args.seed,
        "workers": args.workers,
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReliabilityWarning)
        results = [
            (name, at, estimate)
            for name, values in asked.items()
            for at, estimate in zip(values, getattr(total, name)(values, **options), strict=True)
        ]
    notes = [*model.notes, *dict.fromkeys(str(warning.message) for warning in caught)]
    if args.json:
        records = [_record(*result) for result in results]
        print(
            json.dumps(
                {"labels": model.labels, "results": records, "notes": notes}, indent=2, allow_nan=False
            )
        )
    else:
        rows = [(_QUANTITIES[name][1].format(f"{at:.12g}"), estimate) for name, at, estimate in results]
        width = max(len(text) for text, _ in rows)
        for text, estimate in rows:
            draws = f", {estimate.n:,} draws" if estimate.n else ""
            line = f"{text:<{width}}  {estimate}  [{estimate.method}{draws}]"
            print(line if "utf" in (sys.stdout.encoding or "").lower() else line.replace("±", "+/-"))
    for note in notes:
        print("rarelib:", note, file=sys.stderr)
    return 0


def _record(name: str, at: float, estimate: Estimate) -> dict[str, Any]:
    """Describe an estimate in strict JSON, where null stands for what is not finite."""

    def finite(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    return {
        "quantity": name,
        _QUANTITIES[name][0]: at,
        "value": finite(estimate.value),
        "log_value": finite(estimate.log_value),
        "rel_error": finite(estimate.rel_error),
        "ci": [finite(end) for end in estimate.ci()],
        "n": int(estimate.n),
        "method": str(estimate.method),
        "seconds": float(estimate.seconds),
        "reliable": bool(estimate.reliable),
        "doubts": str(estimate.doubts),
    }
