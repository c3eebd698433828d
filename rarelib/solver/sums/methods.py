"""Which estimators there are for each quantity of a log-normal sum, and one way to call them."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from rarelib.core import checks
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


class Method(NamedTuple):
    """An estimator, and the safeguards that suit it. Every estimator is also compared with proven bounds."""

    function: Callable[..., Any]
    truncates: bool = False  # Its weights can be all but equal, and yet fall to 0 on a small set.
    weighable: bool = False  # It returns an `Estimator`, which can weigh any point, so its reach is measured.
    can_miss: bool = False  # It can miss a part of the event with no sign, so "auto" gives a second opinion.


# Every quantity also has "auto" and "exact".
METHODS = {
    "cdf": {
        "crude": Method(partial(crude, quantity="cdf")),
        "sequential": Method(left.sequential, truncates=True),
        "tilted": Method(left.tilted, truncates=True),
        "gulisashvili_tankov": Method(gulisashvili_tankov.gulisashvili_tankov),
    },
    "pdf": {
        "push_out": Method(density.push_out),
        "conditional": Method(conditional.conditional, can_miss=True),
    },
    "sf": {
        "crude": Method(partial(crude, quantity="sf")),
        "tilted": Method(right.tilted, weighable=True),
        "single_shift": Method(right.single_shift, weighable=True),
        "variance_boosted": Method(boosted.variance_boosted),
        "isve": Method(boosted.isve),
        "asmussen_kroese": Method(asmussen_kroese, weighable=True),
        "modified_asmussen_kroese": Method(modified_asmussen_kroese, weighable=True, can_miss=True),
        "m_estimator": Method(m_estimator.m_estimator, can_miss=True),
        "m_estimator_line": Method(partial(m_estimator.m_estimator, line=True), can_miss=True),
        "asymptotic": Method(asymptotics.asymptotic),
        "second_order": Method(asymptotics.second_order),
    },
}
_SHORT_RUN: dict[str, Any] = {"n": 2**14, "rtol": 0.05, "sobol": None}  # enough to show a gross miss


def estimator(
    terms: Terms, quantity: str, method: str, gammas: np.ndarray, theta: float | None = None
) -> Callable[[float, Run], Estimate]:
    """Return the function that estimates a quantity at any one of `gammas`."""
    names = ["auto", *METHODS[quantity], "exact"]
    others = [other for other, known in METHODS.items() if isinstance(method, str) and method in known]
    if others and method not in names:
        advice = f"choose from {', '.join(names)}"
        raise ValueError(f"method {method!r} estimates the {others[0]}, not the {quantity}; {advice}")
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
    chosen, unreached, short_run = METHODS[quantity][method], None, None
    if chosen.weighable:
        weighable = chosen.function(terms, gamma)
        estimate = sample_strata(weighable.strata, run)
        unreached = partial(unreached_share, terms.scaled(math.log(gamma)), weighable, run)
    else:
        estimate = chosen.function(terms, gamma, run, **options)
    if chosen.can_miss:
        brief = run.child(1, **_SHORT_RUN)
        short_run = partial(at_threshold, at_level, terms, gamma + terms.constant, brief, quantity)
    with run.untimed():
        return guarded(
            estimate,
            truncated=chosen.truncates and terms.dim > 1,
            distrust_even_weights=chosen.can_miss,
            unreached=unreached,
            second_opinion=short_run,
        )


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
