"""The reference density f₁ ∝ f · #{k: X_k > γ}, whose normalising constant is Σ P(X_k > γ).

Botev and Ridder, "An M-estimator for rare-event probability estimation", section 5.
"""

import numpy as np
from scipy import special

from rarelib.core.draws import Draws, to_normal
from rarelib.lognormal.asymptotics import log_exceedances
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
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
    height, columns = centre[picked] - terms.sd[picked] * z, np.arange(draws.size)
    y += terms.cov[:, picked] * ((height - y[picked, columns]) / terms.cov[picked, picked])
    above = y > 0
    above[picked, columns] = True  # Rounding must not undo that.
    return y, above.sum(axis=0)
