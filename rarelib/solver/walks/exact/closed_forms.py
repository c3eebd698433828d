"""P(S > b) without Monte Carlo: closed forms, and numerical convolution of steps that are bounded below."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import special

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate
from rarelib.numerics.special import LOG_SQRT_2PI
from rarelib.solver.walks.exact.iid_sum import iid_sum
from rarelib.walk.step import Step, quiet

CLOSED_FORMS = "norm, cauchy, levy, expon, gamma, erlang and chi2"
_HUGE_SHAPE, _SERIES_FROM = 1e5, 4.0  # the shape, and the standard deviations below the mean, for `log_tails`


def law_of_sum(step: Step, m: int | np.ndarray) -> Any:
    """Return the frozen law of the sum of m standard steps, or None if it has no closed form."""
    from scipy import stats

    laws: dict[type, Callable[..., Any]] = {
        type(stats.norm): lambda: stats.norm(scale=np.sqrt(m)),
        type(stats.cauchy): lambda: stats.cauchy(scale=m),
        type(stats.levy): lambda: stats.levy(scale=m**2),
        type(stats.expon): lambda: stats.gamma(m),
        type(stats.gamma): lambda a: stats.gamma(m * a),
        type(stats.erlang): lambda a: stats.gamma(m * a),
        type(stats.chi2): lambda df: stats.gamma(m * df / 2, scale=2),
    }
    return laws[step.family](*step.shapes) if step.family in laws else None


def closed_form(step: Step, m: int, b: float) -> Estimate | None:
    """Return P(S > b) from the law of the sum, or None if there is none or its tail underflows."""
    if (law := law_of_sum(step, m)) is None:
        return None
    nudge = 4 * math.ulp(abs(b) + m * abs(step.loc) / step.scale)  # what rounding may have done to b
    with quiet():
        log_value, nudged = log_tails(law, np.array([b, b - nudge])).tolist()
    if not math.isfinite(log_value):
        return None
    return Estimate(log_value, rounding_error(log_value) + abs(nudged - log_value))


def log_tails(law: Any, b: np.ndarray, upper: bool = True) -> np.ndarray:
    """Return a law's log-sf or log-cdf. Far to the left of a huge gamma law, SciPy's series stops too soon."""
    tails = np.array(law.logsf(b) if upper else law.logcdf(b))
    if law.dist.name == "gamma":
        shape, x = np.broadcast_arrays(law.args[0], b / law.kwds.get("scale", 1))
        for i in np.flatnonzero(
            (shape > _HUGE_SHAPE) & (x > 0) & (x < shape - _SERIES_FROM * np.sqrt(shape))
        ):
            cdf = _far_gamma_cdf(float(shape[i]), float(x[i]))
            tails[i] = math.log1p(-cdf) if upper else np.log(max(cdf, 0.0))
    return tails


def _far_gamma_cdf(shape: float, x: float) -> float:
    """Return the first term of Temme's (1979) uniform expansion, which leaves the sf good to rounding."""
    gap = (x - shape) / shape
    if gap == -1:
        return 0.0
    z = math.sqrt(2 * shape * (gap - math.log1p(gap)))
    correction = math.exp(-(z**2) / 2 - LOG_SQRT_2PI) * (1 / (gap * math.sqrt(shape)) + 1 / z)
    return float(special.ndtr(-z) - correction)


def exact(step: Step, m: int, b: float) -> Estimate:
    """Return P(S > b) by a closed form or by convolution, and refuse if neither applies."""
    if known := closed_form(step, m, b):
        return known
    with convolving(step):
        return iid_sum(step.law, m, [b])[0]


@contextmanager
def convolving(step: Step) -> Iterator[None]:
    """Refuse a law that the convolution cannot take, or whose density fails in it."""
    if step.lower == -math.inf or step.upper < math.inf or not hasattr(step.law, "ppf"):
        raise ValueError(
            f"method='exact' does not apply to {step.name} here: it needs a closed form ({CLOSED_FORMS}), or "
            "a frozen law whose steps are bounded below and not above; use method='auto'"
        )
    try:
        with quiet():
            yield
    except ArithmeticError as error:
        raise ValueError(f"method='exact' cannot evaluate the density of {step.name}: {error}") from None
