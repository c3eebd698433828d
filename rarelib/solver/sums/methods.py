"""Which estimators there are for each quantity of a log-normal sum, and one way to call them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from rarelib.core import checks
from rarelib.core.diagnostics import check_even_weights
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.core.sampling import sample_strata
from rarelib.lognormal import asymptotics, density, left, m_estimator, right
from rarelib.lognormal.rivals import boosted, conditional, gulisashvili_tankov
from rarelib.lognormal.rivals.asmussen_kroese import asmussen_kroese, modified_asmussen_kroese
from rarelib.lognormal.rivals.crude import crude
from rarelib.lognormal.terms import Terms
from rarelib.solver.safeguards import guarded
from rarelib.solver.sums.bounds import Bounds, rescaled
from rarelib.solver.sums.choice.pilot import at_level
from rarelib.solver.sums.exact import at_levels
from rarelib.solver.sums.reach import unreached_share
from rarelib.solver.sums.thresholds import at_threshold, settled

# Every quantity also has "auto" and "exact".
METHODS: dict[str, dict[str, Callable[..., Any]]] = {
    "cdf": {
        "crude": partial(crude, quantity="cdf"),
        "sequential": left.sequential,
        "tilted": left.tilted,
        "gulisashvili_tankov": gulisashvili_tankov.gulisashvili_tankov,
    },
    "pdf": {
        "push_out": density.push_out,
        "conditional": conditional.conditional,
    },
    "sf": {
        "crude": partial(crude, quantity="sf"),
        "tilted": right.tilted,
        "single_shift": right.single_shift,
        "variance_boosted": boosted.variance_boosted,
        "isve": boosted.isve,
        "asmussen_kroese": asmussen_kroese,
        "modified_asmussen_kroese": modified_asmussen_kroese,
        "m_estimator": m_estimator.m_estimator,
        "m_estimator_line": m_estimator.m_estimator_line,
        "asymptotic": asymptotics.asymptotic,
        "second_order": asymptotics.second_order,
    },
}

# These return an `Estimator`, which can weigh any point of the right tail. So their reach can be measured.
_WEIGHABLE = (right.tilted, right.single_shift, asmussen_kroese, modified_asmussen_kroese)
# These can miss a part of the event with no sign of it in their error bars, so "auto" gives a second opinion.
_CROSS_CHECKED = ("conditional", "modified_asmussen_kroese", "m_estimator", "m_estimator_line")
_SHORT_RUN: dict[str, Any] = {"n": 2**14, "rtol": 0.05, "sobol": None}  # enough to show a gross miss
_RULE_OF_THREE = 1.5  # a standard error of this over n makes a 95 % interval allow for three unseen draws


def estimator(
    terms: Terms, quantity: str, method: str, gammas: np.ndarray, theta: float | None = None
) -> Callable[[float, Run], Estimate]:
    """Return the function that estimates a quantity at any one of `gammas`."""
    names = ["auto", *METHODS[quantity], "exact"]
    others = [other for other, known in METHODS.items() if isinstance(method, str) and method in known]
    if others and method not in names:
        raise ValueError(
            f"method {method!r} estimates the {others[0]}, not the {quantity}; choose from {', '.join(names)}"
        )
    checks.choice("method", method, names)
    if theta is not None and method not in ("variance_boosted", "isve"):
        raise ValueError(f"theta applies to the methods variance_boosted and isve, not to {method!r}")
    options = {} if theta is None else {"theta": theta}
    if method == "auto":
        return partial(at_threshold, at_level, terms.merged(), quantity=quantity)
    check_suits(terms, method)
    terms, quantity, sign = terms.upright(quantity)
    thresholds = (sign * gammas - terms.constant).ravel().tolist()
    levels = sorted(set(map(terms.level, thresholds)) - {-math.inf, math.inf})

    @cache
    def integrated() -> dict[float, Estimate]:
        """Integrate at all the thresholds at once, since one convolution serves them all."""
        return dict(zip(levels, at_levels(terms.mean, terms.cov, np.array(levels), quantity), strict=True))

    def at(x: float, run: Run) -> Estimate:
        if certain := settled(terms, sign * x, quantity):
            return certain
        level = terms.level(gamma := sign * x - terms.constant)
        log_unit = terms.threshold(level)[0]
        if method == "exact":
            estimate = integrated()[level]
        else:
            estimate = rescaled(_by_name(terms, quantity, method, gamma, run, options), quantity, -log_unit)
        return rescaled(Bounds(terms, level).checked(estimate, quantity), quantity, log_unit)

    return at


def _by_name(
    terms: Terms, quantity: str, method: str, gamma: float, run: Run, options: dict[str, float]
) -> Estimate:
    """Run a paper's estimator or one of its rivals, and apply the safeguards that suit it."""
    function, unreached = METHODS[quantity][method], None
    if function in _WEIGHABLE:
        weighable = function(terms, gamma)
        estimate = sample_strata(weighable.strata, run)
        unreached = partial(unreached_share, terms.scaled(math.log(gamma)), weighable, run)
    else:
        estimate = function(terms, gamma, run, **options)
    # Weights that are all but equal still fall to 0 on some set, which the draws may have missed.
    truncates = function in (left.sequential, left.tilted) and terms.dim > 1
    if truncates and estimate.n - estimate.diagnostics["ess"] < _RULE_OF_THREE**2:
        estimate = replace(estimate, rel_error=max(estimate.rel_error, _RULE_OF_THREE / estimate.n))
    if method not in _CROSS_CHECKED:
        return guarded(estimate, unreached=unreached)
    brief = run.child(1, **_SHORT_RUN)
    short_run = partial(at_threshold, at_level, terms, gamma + terms.constant, brief, quantity)
    return guarded(check_even_weights(estimate), unreached=unreached, second_opinion=short_run)


def check_suits(terms: Terms, method: str) -> None:
    """Refuse a method that needs long terms or a covariance of full rank, if the sum lacks them."""
    if method in ("auto", "crude"):
        return
    if terms.merged().mixed or (method != "exact" and np.any(terms.signs < 0)):
        raise ValueError(f"method={method!r} needs weights that are not negative. Use method='auto'")
    if terms.singular and method != "exact":
        raise ValueError(
            f"method={method!r} needs a covariance of full rank, but this one is singular: its {terms.dim} "
            f"varying terms have rank {terms.rank}. Use method='auto'"
        )


def _exact_at_level(terms: Terms, level: float, run: Run, quantity: str) -> Estimate:
    (estimate,) = at_levels(terms.mean, terms.cov, np.array([level]), quantity)
    return Bounds(terms, level).checked(estimate, quantity)


RISK_METHODS = {"auto": at_level, "exact": _exact_at_level}  # what quantiles and shortfall can be built on
