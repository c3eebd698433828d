"""`auto` on log-normal sums beside its own release: many weak terms, large models, and the small tables."""

import math
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from measuring import Result, check_agreement, real_error
from released import RELEASE, released, timed

import rarelib as rl

AS_FAST = 0.5  # the least speed beside the release that counts as no loss, on a machine whose timings drift

Model = tuple[np.ndarray, np.ndarray]


class Runs(NamedTuple):
    """One call at several seeds: its median time and reported error, its values, and whether all were reliable."""

    seconds: float
    error: float
    values: np.ndarray
    reliable: bool

    def __str__(self) -> str:
        time = f"{self.seconds:.2f} s" if self.seconds > 0.1 else f"{1e3 * self.seconds:.1f} ms"
        return f"{time}, SE {self.error:.0e}" + ", in doubt" * (not self.reliable)


def five_factors(rng: np.random.Generator, d: int) -> np.ndarray:
    """Return the loadings of assets on five factors and on their own noise. Volatilities are 15 to 45 %."""
    loadings = np.hstack([rng.normal([0.7, 0, 0, 0, 0], 0.3, (d, 5)), 0.6 * np.eye(d)])
    return loadings * (rng.uniform(0.15, 0.45, d) / np.linalg.norm(loadings, axis=1))[:, None]


def _call(model: Model, name: str, x: Any, options: dict[str, Any]) -> tuple[Any, Any, bool]:
    found = getattr(rl.LognormalSum(*model), name)(x, workers=1, **options)
    return found.value, found.rel_error, bool(np.all(found.reliable))


def _runs(timer: Callable[..., Any], repeats: int, model: Model, name: str, x: Any, **options: Any) -> Runs:
    """Each seed has its own tiny shift of unequal means, so that no run gains from what another has cached."""
    mean, cov = model
    nudge = 1e-13 * np.arange(len(mean)) * (np.ptp(mean) > 0)
    timings = [
        timer(_call, (mean + seed * nudge, cov), name, x, options | {"rng": seed}) for seed in range(repeats)
    ]
    values, errors, reliable = zip(*(result for _, result in timings), strict=True)
    return Runs(
        median(time for time, _ in timings), float(np.median(errors)), np.array(values), all(reliable)
    )


def _warm(old: Callable[..., Any]) -> None:
    """Load or compile every loop on both sides."""
    weak, wide = (np.zeros(20), 0.25 * np.eye(20) + 0.01), (np.arange(3.0), 4 * np.eye(3))
    calls = [(weak, "sf", 50), (weak, "cdf", 5), (weak, "expected_shortfall", 1e-3), (wide, "pdf", 9)]
    for timer in timed, old:
        for call in calls:
            for options in {"n": 2**12}, {"rtol": 0.01}, {"method": "exact"}:
                _runs(timer, 1, *call, **options)


def _agree(work: str, ours: Runs, theirs: Runs) -> None:
    """An estimate in doubt may be far from the truth, and so is held only to its order of magnitude."""
    allowed = 6 * math.hypot(ours.error, theirs.error) if theirs.reliable else 1.0
    check_agreement(work, float(np.mean(ours.values)), float(np.mean(theirs.values)), allowed)
    if not ours.reliable:
        raise SystemExit(f"{work}: the estimate is in doubt")


def weak_terms(repeats: int) -> Iterator[Result]:
    """The right tail by sampling, for its WNRV at 2²⁰ draws, and for its time to the default `rtol`."""
    lags = np.abs(np.arange(48)[:, None] - np.arange(48))
    sectors = np.linspace(-0.3, 0.3, 100), 0.64 * np.kron(np.eye(10), 0.1 + 0.9 * np.eye(10))
    cases = [
        ("60 independent", (np.zeros(60), np.eye(60) / 16), [97]),
        ("`sln_table7`", (np.zeros(30), np.eye(30) / 16), [51, 54]),
        ("ten sectors of ten", sectors, [200, 230, 270]),
        ("48 in a chain", (np.zeros(48), 0.25 * 0.15**lags), [100, 120]),
    ]
    with released() as old:
        _warm(old)
        for name, model, gammas in cases:
            for gamma in gammas:
                work, call = f"`sf`, {name}, γ = {gamma}", (model, "sf", gamma)
                ours, theirs = (_runs(timer, min(repeats, 3), *call, n=2**20) for timer in (timed, old))
                _agree(work, ours, theirs)
                gain = theirs.error**2 * theirs.seconds / (ours.error**2 * ours.seconds)
                yield Result(f"{work}, WNRV", str(ours), f"{RELEASE} {theirs}", gain, least=AS_FAST)
                ours, theirs = (_runs(timer, repeats, *call, points="sobol") for timer in (timed, old))
                _agree(work, ours, theirs)
                yield Result(f"{work}, time", str(ours), f"{RELEASE} {theirs}", ours.seconds, "s", most=1)


def large(repeats: int) -> Iterator[Result]:
    """Default calls on large models."""
    with released() as old:
        _warm(old)

        def both(work: str, *call: Any) -> tuple[Runs, Runs]:
            ours, theirs = (_runs(timer, min(repeats, 3), *call) for timer in (timed, old))
            _agree(work, ours, theirs)
            return ours, theirs

        for d, gamma in (128, 300), (1000, 1900):
            work = f"`sf`, {d:,} independent, γ = {gamma}"
            ours, theirs = both(work, (np.zeros(d), np.eye(d)), "sf", gamma)
            yield Result(work, str(ours), f"{RELEASE} {theirs}", ours.seconds, "s", most=1)
        for d in 500, 1000:
            loadings = five_factors(np.random.default_rng(0), d)
            calls = [("`isf`", "isf", 1e-4), ("`expected_shortfall`", "expected_shortfall", 1e-3)]
            calls += [("`cdf` at 50 thresholds", "cdf", np.linspace(0.35, 1, 50) * d)] * (d == 500)
            for name, call, x in calls:
                work = f"{name}, five factors, d = {d:,}"
                ours, theirs = both(work, (np.zeros(d), loadings @ loadings.T), call, x)
                yield Result(
                    work, str(ours), f"{RELEASE} {theirs}", theirs.seconds / ours.seconds, least=AS_FAST
                )


def small_tables(repeats: int) -> Iterator[Result]:
    """The worst row of each table against the paper's estimator with Sobol points, both at the default `rtol`.

    Both stop on their own error bars. The real errors then differ, so WNRV, from the real errors, matches them.
    """
    from rarelib.compendium.problems import table_problems

    count = 4 * repeats
    with released() as old:
        _warm(old)
        for problem in table_problems():
            if (
                problem.table not in ("sln_table2", "sln_table4", "sln_table6")
                or problem.method == "sequential"
            ):
                continue
            gains: dict[str, list[tuple[float, float]]] = {"default": [], "sampling": [], RELEASE: []}
            for gamma, truth in zip(problem.gammas, problem.truth(problem.gammas), strict=True):
                call = (problem.mean, problem.cov), problem.quantity, gamma
                paper = _runs(timed, count, *call, method=problem.method, points="sobol", rtol=1e-3, n=2**20)
                entrants = [(timed, {}), (timed, {"points": "sobol"}), (old, {"points": "sobol"})]
                for found, (timer, options) in zip(gains.values(), entrants, strict=True):
                    runs = _runs(timer, count, *call, **options)
                    error = max(real_error(runs.values, truth.value), truth.rel_error)
                    check_agreement(problem.table, truth.value, truth.value * (1 + error), 3e-3)
                    wnrv = real_error(paper.values, truth.value) ** 2 * paper.seconds
                    found.append((wnrv / (error**2 * runs.seconds), gamma))
            for name in "default", "sampling":
                (gain, gamma), ahead = min(gains[name]), sum(gain > 1 for gain, _ in gains[name])
                before = f"{RELEASE} {min(gains[RELEASE])[0]:.2g} ×"
                ours = f"ahead on {ahead} of {len(problem.gammas)} rows; the worst is γ = {gamma:g}"
                yield Result(
                    f"WNRV against the paper's, `{problem.table}`, {name}", ours, before, gain, least=1
                )
