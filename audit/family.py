"""A family is a generator of random problems with known answers. Each problem is run at several seeds."""

import math
import time
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import rarelib as rl

# The share of a family's runs that must be reliable and at the requested precision. Where it is 0 the draws may
# hold too little, or the method may not suit the problem, and a doubt is a right answer.
MUST_ANSWER = {
    "log-normal sums": 0.95,
    "prices": 0.95,
    "boxes": 0.95,
    "walks": 0.95,
    "smooth domains": 0.8,
    "splitting": 0.0,
    "m_estimate": 0.0,
    "named methods": 0.0,
}


class Problem(NamedTuple):
    """One call, and its right answer."""

    label: str  # enough to recognise the model
    call: Callable[..., rl.Estimate]  # takes the keywords rng and workers
    log_truth: float
    truth_error: float = 1e-12  # a bound on the error of log_truth
    sign: int = 1  # of the truth, whose size log_truth gives


class Family(NamedTuple):
    name: str
    group: str  # a key of MUST_ANSWER
    draw: Callable[[np.random.Generator], Problem]
    models: int  # how many a full audit draws


FAMILIES: dict[str, Family] = {}


def family(group: str, models: int = 50) -> Callable[[Any], Any]:
    """Register a generator of problems under its own name."""

    def register(draw: Callable[[np.random.Generator], Problem]) -> Any:
        if draw.__name__ in FAMILIES or group not in MUST_ANSWER:
            raise ValueError(f"the family {draw.__name__} needs a new name and a known group")
        FAMILIES[draw.__name__] = Family(draw.__name__, group, draw, models)
        return draw

    return register


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    """Draw numbers whose logarithms are uniform."""
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def run_model(name: str, seed: int, model: int, repeats: int) -> list[dict[str, Any]]:
    """Draw one model of a family, and return a record of each run. The arguments fix every random number."""
    key = [seed, zlib.crc32(name.encode()), model]
    problem = FAMILIES[name].draw(np.random.default_rng(key))
    about = {"group": FAMILIES[name].group, "family": name, "model": model, "label": problem.label}
    return [
        about | {"repeat": repeat} | _run(problem, np.random.default_rng([*key, 1 + repeat]))
        for repeat in range(repeats)
    ]


def _run(problem: Problem, rng: np.random.Generator) -> dict[str, Any]:
    start = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rl.ReliabilityWarning)
            estimate = problem.call(rng=rng, workers=1)
    except Exception as error:  # a ValueError is a refusal, and anything else is a crash
        outcome = "refused" if isinstance(error, ValueError) else "crashed"
        estimate = rl.Estimate(math.nan, math.nan, doubts=f"{type(error).__name__}: {error}")
    else:
        is_short = estimate.diagnostics.get("fell_short") or estimate.diagnostics.get("limited_by")
        outcome = "short" if is_short else "answered"
        outcome = outcome if estimate.reliable else "doubted"
    return {
        "outcome": outcome,
        "log_truth": problem.log_truth,
        "truth_error": problem.truth_error,
        "log_value": estimate.log_value,
        "same_sign": estimate.sign == problem.sign,
        "rel_error": estimate.rel_error,
        "dof": estimate.dof,
        "n": estimate.n,
        "seconds": time.process_time() - start,
        "doubts": estimate.doubts,
    }
