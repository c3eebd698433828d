"""P(S > b) without Monte Carlo: closed forms, and numerical convolution of steps that are bounded below."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate
from rarelib.walk.iid_sum import iid_sum
from rarelib.walk.step import Step, quiet

CLOSED_FORMS = "norm, cauchy, levy, expon, gamma, erlang and chi2"


def law_of_sum(step: Step, m: int) -> Any:
    """Return the frozen law of the sum of m standard steps, or None if it has no closed form."""
    from scipy import stats

    laws: dict[type, Callable[..., Any]] = {
        type(stats.norm): lambda: stats.norm(scale=math.sqrt(m)),
        type(stats.cauchy): lambda: stats.cauchy(scale=m),
        type(stats.levy): lambda: stats.levy(scale=m**2),
        type(stats.expon): lambda: stats.gamma(m),
        type(stats.gamma): lambda a: stats.gamma(m * a),
        type(stats.erlang): lambda a: stats.gamma(m * a),
        type(stats.chi2): lambda df: stats.chi2(m * df),
    }
    return laws[step.family](*step.shapes) if step.family in laws else None


def closed_form(step: Step, m: int, b: float) -> Estimate | None:
    """Return P(S > b) from the law of the sum, or None if there is none or its tail underflows."""
    if (law := law_of_sum(step, m)) is None:
        return None
    with quiet():
        log_value = float(law.logsf(b))
    return Estimate(log_value, rounding_error(log_value)) if math.isfinite(log_value) else None


def exact(step: Step, m: int, b: float) -> Estimate:
    """Return P(S > b) by a closed form or by convolution, and refuse if neither applies."""
    if known := closed_form(step, m, b):
        return known
    if step.lower == -math.inf or step.upper < math.inf or not hasattr(step.law, "ppf"):
        raise ValueError(
            f"method='exact' does not apply to {step.name} here: it needs a closed form ({CLOSED_FORMS}), or "
            "a frozen law whose steps are bounded below and not above; use method='auto'"
        )
    try:
        with quiet():
            return iid_sum(step.law, m, [b])[0]
    except ArithmeticError as error:
        raise ValueError(f"method='exact' cannot evaluate the density of {step.name}: {error}") from None
