"""`rarelib estimate`: probabilities and risk measures of a log-normal sum that is given in files."""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

from rarelib import Estimate, LognormalSum, ReliabilityWarning

# For each method of LognormalSum: the name of its argument, and how its result is written.
_QUANTITIES = {
    "sf": ("x", "P(S > {})"),
    "cdf": ("x", "P(S <= {})"),
    "pdf": ("x", "density of S at {}"),
    "isf": ("p", "x with P(S > x) = {}"),
    "ppf": ("p", "x with P(S <= x) = {}"),
    "expected_shortfall": ("p", "mean of the worst {} of S"),
    "contributions": ("x", "mean of each term, given S > {}"),
}
# The quantities that have a tail, and how their results are written in each.
_TAILS = {
    "expected_shortfall": {"upper": "mean of the worst {} of S", "lower": "mean of the lowest {} of S"},
    "contributions": {"upper": "mean of {1}, given S > {0}", "lower": "mean of {1}, given S <= {0}"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    about = "S is the sum of weights * exp(Y), for a normal Y. FILE is CSV, npy, xlsx or xlsx:SHEET."
    add = parser.add_argument_group("the model", about).add_argument
    add_file = partial(add, metavar="FILE")
    add_file("--mean", required=True, help="the mean of Y; may have columns 'vol' and 'weight' too")
    add_file("--cov", required=True, help="the covariance or correlations of Y, or one triangle")
    add_file("--vol", help="the standard deviations of Y, for correlations (default: a column 'vol')")
    add_file("--weights", help="weights of any sign (default: a column 'weight', or else all 1)")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, if the files leave it in doubt")
    add("--encoding", metavar="NAME", help="the code page of files that are not Unicode (default: cp1252)")
    group = parser.add_argument_group("what to estimate", "One or more, each at one or more values.")
    add = group.add_argument
    for name, (argument, text) in _QUANTITIES.items():
        shown = argument.upper()
        option = "--" + name.replace("_", "-")
        add(option, nargs="+", action="extend", type=number, metavar=shown, help=text.format(shown))
    about = "the end of S that --expected-shortfall and --contributions look at (default: upper)"
    add("--tail", choices=("upper", "lower"), help=about)
    add = parser.add_argument_group("how").add_argument
    about = "auto (default), exact, or one of the papers' methods"
    add("--method", default="auto", metavar="NAME", help=about)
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


def estimate(args: argparse.Namespace) -> int:
    """Print the estimates. Returns 0, also for an estimate that is not reliable, which says so."""
    from rarelib.compendium.model_files import read_model

    asked = [name for name in _QUANTITIES if getattr(args, name)]
    if not asked:
        flags = "--sf, --cdf, --pdf, --isf, --ppf, --expected-shortfall or --contributions"
        raise ValueError(f"say what to estimate: {flags}")
    if args.tail and not _TAILS.keys() & asked:
        raise ValueError(
            "--tail applies only to --expected-shortfall and --contributions; "
            "the lower tail's probability is --cdf, and its quantile --ppf"
        )
    if args.seed is not None and args.seed < 0:
        raise ValueError(f"--seed must be 0 or more; got {args.seed}")
    spelling = {"decimal": args.decimal, "encoding": args.encoding}
    model = read_model(args.mean, args.cov, args.weights, vol_path=args.vol, **spelling)
    try:
        total = LognormalSum(model.mean, model.cov, model.weights)
    except ValueError as error:
        raise ValueError(f"{args.cov}: {error}") from None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReliabilityWarning)
        results = [result for name in asked for result in _results(total, model.labels, name, args)]
    notes = [*model.notes, *dict.fromkeys(str(warning.message) for warning in caught)]
    if args.json:
        answer = {"labels": model.labels, "results": [_record(*result) for result in results], "notes": notes}
        print(json.dumps(answer, indent=2, allow_nan=False))
    else:
        width = max(len(_text(question)) for question, _ in results)
        for question, result in results:
            draws = f", {result.n:,} draws" if result.n else ""
            print(_printable(f"{_text(question):<{width}}  {result}  [{result.method}{draws}]"))
    for note in notes:
        print("rarelib:", note, file=sys.stderr)
    return 0


def _results(
    total: LognormalSum, labels: tuple[str, ...], name: str, args: argparse.Namespace
) -> Iterator[tuple[dict[str, Any], Estimate]]:
    """Yield the estimates of one quantity, each after the question that it answers."""
    values = getattr(args, name)
    side = {"tail": args.tail or "upper"} if name in _TAILS else {}
    options = {option: getattr(args, option) for option in ("method", "n", "rtol", "workers")}
    method = partial(getattr(total, name), rng=args.seed, **options, **side)
    questions = [{"quantity": name, _QUANTITIES[name][0]: at, **side} for at in values]
    if name == "contributions":
        for question in questions:
            for label, result in zip(labels, method(question["x"]), strict=True):
                yield question | {"term": label}, result
    else:
        yield from zip(questions, method(values), strict=True)


def _text(question: dict[str, Any]) -> str:
    name = question["quantity"]
    argument, text = _QUANTITIES[name]
    text = _TAILS[name][question["tail"]] if name in _TAILS else text
    return text.format(f"{question[argument]:.12g}", repr(question.get("term")))


def _printable(line: str) -> str:
    encoding = sys.stdout.encoding or "ascii"
    if "utf" in encoding.lower():
        return line
    return line.replace("±", "+/-").encode(encoding, "replace").decode(encoding)


def _record(question: dict[str, Any], result: Estimate) -> dict[str, Any]:
    """Describe an estimate in strict JSON, where null stands for what is not finite."""

    def finite(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    return {
        **question,
        "value": finite(result.value),
        "log_value": finite(result.log_value),
        "rel_error": finite(result.rel_error),
        "ci": [finite(end) for end in result.ci()],
        "n": int(result.n),
        "method": str(result.method),
        "seconds": float(result.seconds),
        "reliable": bool(result.reliable),
        "doubts": str(result.doubts),
    }
