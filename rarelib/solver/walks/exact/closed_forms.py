"""The tail of a walk whose sum has a known law, such as a sum of normal or gamma steps."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate
from rarelib.numerics.special import LOG_SQRT_2PI
from rarelib.solver.walks.count import Cases
from rarelib.solver.walks.discrete import log_total
from rarelib.walk.step import Step, quiet

CLOSED_FORMS = "norm, cauchy, levy, expon, gamma, erlang and chi2"
LOG_UNDERFLOW = -700.0  # a tail that comes out as 0 may have a logarithm up to this
TOLERANCE = 1e-8  # the share of an exact tail that underflow, interpolation or neglect may leave in doubt
_HUGE_SHAPE = 1e5  # from this shape on, SciPy's series for the far left of a gamma law stops too soon
_FAR_LEFT = 4.0  # standard deviations below the mean, from where we use Temme's expansion instead


def _laws_of_sums() -> dict[type, Callable[..., Any]]:
    """Return for each family the frozen law of the sum of m standard steps, as a function of m and the shapes."""
    from scipy import stats

    return {
        type(stats.norm): lambda m: stats.norm(scale=np.sqrt(m)),
        type(stats.cauchy): lambda m: stats.cauchy(scale=m),
        type(stats.levy): lambda m: stats.levy(scale=m**2),
        type(stats.expon): lambda m: stats.gamma(m),
        type(stats.gamma): lambda m, a: stats.gamma(m * a),
        type(stats.erlang): lambda m, a: stats.gamma(m * a),
        type(stats.chi2): lambda m, df: stats.gamma(m * df / 2, scale=2),
    }


def has_closed_form(step: Step) -> bool:
    """Return whether sums of these steps have a known law."""
    return step.family in _laws_of_sums()


def closed_form(step: Step, cases: Cases, log_known: float, upper: bool) -> Estimate | None:
    """Add the cases' tails to the known part. Return None if there is no closed form, or if it underflows."""
    if not has_closed_form(step):
        return None
    law = _laws_of_sums()[step.family](cases.m, *step.shapes)
    nudge = 4 * np.spacing(np.abs(cases.b) + cases.m * abs(step.loc) / step.scale)  # the rounding error of b
    with quiet():
        tails = [_log_tails(law, b, upper) for b in (cases.b, cases.b - nudge)]
    log_value, nudged = (log_total(np.append(cases.log_p + tail, log_known)) for tail in tails)
    log_lost = log_total(cases.log_p[tails[0] == -np.inf]) + LOG_UNDERFLOW
    if not log_lost < log_value + math.log(TOLERANCE):
        return None
    error = rounding_error(log_value) + abs(nudged - log_value) + math.exp(log_lost - log_value)
    return Estimate(log_value, error)


def _log_tails(law: Any, b: np.ndarray, upper: bool) -> np.ndarray:
    """Return a law's log-sf or log-cdf, mended far to the left of a gamma law with a huge shape."""
    tails = np.array(law.logsf(b) if upper else law.logcdf(b))
    if law.dist.name == "gamma":
        shape, x = np.broadcast_arrays(law.args[0], b / law.kwds.get("scale", 1))
        far = (shape > _HUGE_SHAPE) & (x > 0) & (x < shape - _FAR_LEFT * np.sqrt(shape))
        cdf = _far_gamma_cdf(shape[far], x[far])
        tails[far] = np.log1p(-cdf) if upper else np.log(cdf)
    return tails


def _far_gamma_cdf(shape: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the first term of Temme's (1979) uniform expansion, which leaves the sf good to rounding."""
    gap = (x - shape) / shape
    z = np.sqrt(2 * shape * (gap - np.log1p(gap)))
    correction = np.exp(-(z**2) / 2 - LOG_SQRT_2PI) * (1 / (gap * np.sqrt(shape)) + 1 / z)
    return np.maximum(special.ndtr(-z) - correction, 0.0)
