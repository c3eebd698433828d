"""The probability that a standard normal vector lies in a domain that a function describes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run, Seed, Workers, estimate_each
from rarelib.gaussian.domain import Domain
from rarelib.solver.smooth.probability import probability

MAX_DIM = 500  # each gradient takes dim values of g, and each fitted law a dense covariance


def smooth_probability(
    g: Callable[[np.ndarray], ArrayLike],
    dim: int,
    *,
    method: str = "auto",
    n: float | None = None,
    rtol: float | None = None,
    rng: Seed = None,
    workers: Workers = None,
    points: str | None = None,
) -> Estimate:
    """Estimate P(g(Z) ≥ 0 in every component), for Z standard normal in `dim` dimensions.

    Parameters
    ----------
    g
        Maps an (n, dim) array, a point in each row, to shape (n,) or (n, k). Use columns for an intersection
        and ``np.maximum`` for a union. It needs no gradient but should be piecewise smooth. It is called from
        several threads unless ``workers=1``, and on about 10⁶ points before the estimate's own draws.
    dim
        The number of normal variables, at most 500.
    method
        ``"auto"``: a mixture over all the most likely points that a search finds, fitted to the domain's shape.
        ``"mean_shift"``: one normal law about the nearest of them. ``"crude"``: counting.
    n, rtol, rng, workers, points
        As for `Gaussian.probability`.

    Notes
    -----
    No method that only evaluates g can promise to find a small part of the domain that neither widened draws hit
    nor g slopes towards. In a union, a mode in much larger units than the others can be such a part, so scale
    the modes alike. g may be NaN where the normal law has no probability to speak of.

    Examples
    --------
    >>> both_tails = smooth_probability(lambda z: abs(z[:, 0]) - 4, dim=2, rng=1)
    >>> print(f"{both_tails.value:.1e}", both_tails.diagnostics["modes"])
    6.3e-05 2
    """
    if not callable(g):
        raise ValueError(f"g must be a function; got {type(g).__name__}")
    checks.choice("method", method, ["auto", "mean_shift", "crude"])
    domain, run = Domain(g, checks.count("dim", dim, most=MAX_DIM)), Run.create(n, rtol, rng, workers, points)
    return estimate_each(lambda _, run: probability(domain, method, run), None, method, run)
