"""Sums of claims, beside the `aggregate` package. Each timed call starts from the parameters of its model."""

import logging
import math
import warnings
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from measuring import Result, check_agreement, race
from scipy import stats

import rarelib as rl

LEVELS = 1e-2, 1e-4, 1e-6, 1e-8
QUESTIONS = {"sf": "tail", "isf": "quantile", "expected_shortfall": "shortfall"}
_BODY = stats.lognorm(1.404)
_SPLICE = _BODY.ppf(0.98)
_TAIL = stats.genpareto(0.793, _SPLICE, _SPLICE)


class Spliced(stats.rv_continuous):
    """A log-normal law for 98 in 100 claims, and a generalised Pareto law beyond them."""

    def _pdf(self, x):
        return np.where(x < _SPLICE, _BODY.pdf(x), 0.02 * _TAIL.pdf(x))

    def _cdf(self, x):
        return np.where(x < _SPLICE, _BODY.cdf(x), 0.98 + 0.02 * _TAIL.cdf(x))


class Model(NamedTuple):
    """A step law as each package takes it, and a Poisson count, or a negative binomial one with this size."""

    step: Any
    severity: dict[str, Any]
    mean: float
    size: float = math.inf
    deductible: float = 0.0
    limit: float = math.inf
    bucket: float = 0.0  # the spacing for `aggregate`, where it cannot choose its own

    def ours(self) -> rl.RandomWalk:
        chance = 1 / (1 + self.mean / self.size)
        count = stats.poisson(self.mean) if self.size == math.inf else stats.nbinom(self.size, chance)
        return rl.RandomWalk(self.step, count, self.deductible, self.limit)

    def theirs(self) -> Any:
        from aggregate import Aggregate

        count = {"freq_name": "poisson" if self.size == math.inf else "gamma", "freq_a": self.size**-0.5}
        terms = {"exp_attachment": self.deductible or None, "exp_limit": self.limit, "sev_conditional": False}
        model = Aggregate("claims", exp_en=self.mean, **self.severity, **count, **terms)
        model.update(bs=self.bucket)
        return model


def _named(name: str, shape: float, loc: float = 0.0, scale: float = 1.0) -> tuple[Any, dict[str, Any]]:
    severity = {"sev_name": name, "sev_a": shape, "sev_loc": loc, "sev_scale": scale}
    return getattr(stats, name)(shape, loc=loc, scale=scale), severity


_VALUES = [1, 2, 5], [0.7, 0.25, 0.05]
_LISTED = {"sev_name": "dhistogram", "sev_xs": _VALUES[0], "sev_ps": _VALUES[1]}
_PARTS = {"sev_name": ["lognorm", "genpareto"], "sev_a": [1.404, 0.793], "sev_wt": [0.98, 0.02]}
_PARTS |= {"sev_loc": [0, _SPLICE], "sev_scale": [1, _SPLICE], "sev_ub": [_SPLICE, math.inf]}
MODELS = {
    "limited log-normal": Model(*_named("lognorm", 1.5), 10, limit=20),
    "layer of gamma": Model(*_named("gamma", 2, scale=100), 3, 2, 50, 125),
    "Weibull above a deductible": Model(*_named("weibull_min", 0.6), 50, deductible=1),
    "three values": Model(stats.rv_discrete(values=_VALUES), _LISTED, 20),
    "log-normal": Model(*_named("lognorm", 2), 100),
    "Fréchet": Model(*_named("invweibull", 3.102, loc=1e3, scale=1e4), 470, 3.3),
    "truncated Pareto": Model(
        stats.truncpareto(1.5, 100), _named("pareto", 1.5)[1] | {"sev_ub": 100}, 1000, bucket=1 / 16
    ),
    "spliced": Model(Spliced(a=0)(), _PARTS, 380, 17, bucket=8),
    "Pareto, geometric count": Model(*_named("lomax", 2.5), 999, 1),
    "20,000 gamma": Model(*_named("gamma", 2), 20_000),
    "100,000 log-normal": Model(*_named("lognorm", 1), 100_000),
}


def _ours(model, call, at, rtol, seed):
    return getattr(model.ours(), call)(at, rtol=rtol, rng=seed).value


def _theirs(model, call, at, seed):
    built = model.theirs()
    return built.sf(at) if call == "sf" else built.q(1 - at) if call == "isf" else built.tvar(1 - at)


class _Row(NamedTuple):
    name: str
    seconds: float  # at the default rtol
    error: float
    their_seconds: float
    their_error: float
    matched_seconds: float  # at the loosest rtol that leaves our error no larger than theirs


def _row(name: str, model: Model, call: str, p: float, repeats: int) -> _Row:
    at = float(f"{model.ours().isf(p).value:.6g}") if call == "sf" else p
    truth = getattr(model.ours(), call)(at, rtol=1e-7)

    def timed(function):
        """Return the time and the real error. An error below that of the truth cannot be seen."""
        ((seconds, answers),) = race(repeats, function)
        return seconds, max(np.nan_to_num(abs(answers[0] / truth.value - 1), nan=math.inf), truth.rel_error)

    seconds, error = timed(partial(_ours, model, call, at, None))
    check_agreement(name, 1.0, 1 + error, 1e-3)
    their_seconds, their_error = timed(partial(_theirs, model, call, at))
    tries = (timed(partial(_ours, model, call, at, 10.0**-digits)) for digits in range(1, 8))
    matched = next(seconds for seconds, error in tries if error <= their_error)
    return _Row(f"{name} at {p:g}", seconds, error, their_seconds, their_error, matched)


def against_aggregate(repeats: int) -> Iterator[Result]:
    logging.disable(logging.WARNING)
    MODELS["log-normal"].theirs()
    MODELS["log-normal"].ours().sf(1e4)
    for call, question in QUESTIONS.items():
        with warnings.catch_warnings(action="ignore"):
            rows = [_row(name, model, call, p, repeats) for name, model in MODELS.items() for p in LEVELS]
        work, slowest = f"{question} of claims", max(rows, key=lambda row: row.seconds)
        ours = f"RE {median(row.error for row in rows):.0e}, at most {max(row.error for row in rows):.0e}"
        theirs = f"aggregate {median(row.their_seconds for row in rows):.2g} s, "
        theirs += f"RE {median(row.their_error for row in rows):.0e}"
        typical = median(row.seconds for row in rows)
        yield Result(f"{work}, median of {len(rows)} rows", ours, theirs, typical, "s", most=0.1)
        yield Result(f"{work}, slowest", slowest.name, "", slowest.seconds, "s", most=1)
        gains = [row.their_seconds / row.matched_seconds for row in rows]
        ahead = f"ahead on {sum(gain >= 1 for gain in gains)} of {len(rows)} rows"
        worst = f"worst {min(gains):.2g} ×, on {rows[int(np.argmin(gains))].name}"
        yield Result(f"{work}, median gain at no larger an error", ahead, worst, median(gains), least=1)
    logging.disable(logging.NOTSET)
