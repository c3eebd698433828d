"""The reference density f₁ ∝ f · #{k: X_k > γ}, whose normalising constant is Σ P(X_k > γ).

Botev and Ridder, "An M-estimator for rare-event probability estimation", section 5.
"""

import numpy as np
from scipy import special

from rarelib.core.draws import Draws, to_normal
from rarelib.lognormal.asymptotics import log_exceedances
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
from rarelib.numerics.jit import compiled
from rarelib.numerics.truncated import draw_below

EXTRA = 2  # coordinates in a draw beyond those of the terms


def draw_exceedance(terms: Terms, level: float, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Return exact draws of ln(X/γ) from f₁, a column each, and how many terms exceed γ in each.

    Term k is picked with probability ∝ P(X_k > γ) and drawn given that it exceeds γ. An unconditional draw of
    all terms is then moved along the regression line on ln X_k, which gives the others their conditional law.
    """
    u = draws.uniform()
    edges = np.cumsum(special.softmax(log_exceedances(terms, level)))
    picked = np.searchsorted(edges[:-1], u[0])
    centre, z = terms.mean - level, np.empty(draws.size)
    draw_below((centre / terms.sd)[picked], u[1], z, np.empty(draws.size))
    y = correlate(terms.factor, centre, to_normal(u[EXTRA:]))
    return y, _regress(np.array(terms.cov), picked, centre[picked] - terms.sd[picked] * z, y)


@compiled
def _regress(cov: np.ndarray, picked: np.ndarray, heights: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Move each column until its picked row has the given height, and count the rows above 0."""
    steps, counts = np.empty(picked.size), np.ones(picked.size, np.int64)
    for i in range(picked.size):
        steps[i] = (heights[i] - y[picked[i], i]) / cov[picked[i], picked[i]]
    for j in range(y.shape[0]):
        for i in range(picked.size):
            y[j, i] += cov[j, picked[i]] * steps[i]
            counts[i] += (y[j, i] > 0.0) & (j != picked[i])
    return counts
