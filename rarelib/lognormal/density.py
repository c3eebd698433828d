"""The density of the sum: estimator (4) of Botev, Salomone and Mackinlay (2019)."""

import math
from functools import partial

import numpy as np

from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.core.sampling import sample
from rarelib.lognormal.left import propose
from rarelib.lognormal.left_tilt import paper_tilt
from rarelib.lognormal.terms import Terms


def push_out(terms: Terms, gamma: float, run: Run) -> Estimate:
    """Estimate the density at gamma by (4): the left tail's weight exp ψ times the score −ZᵀL⁻¹1/gamma.

    The score takes both signs, and they nearly cancel in the right tail, where this method is of no use.
    """
    return sample(partial(_pushed_out, terms, gamma, paper_tilt(terms, gamma)), terms.dim, run)


def _pushed_out(terms: Terms, gamma: float, tilt: np.ndarray, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    z, psi = propose(terms, gamma, tilt, draws)
    score = -(terms.common @ z)
    with np.errstate(divide="ignore"):
        return psi + np.log(np.abs(score)) - math.log(gamma), np.sign(score)
