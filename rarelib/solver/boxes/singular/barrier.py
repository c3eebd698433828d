"""The minimax tilt of a polytope, which has more constraints than variables.

As in `saddle`, Z_k is drawn from N(μ_k, 1) within the interval of its pivot V_k = Z_k + (NZ)_k. The log-weight ψ
now counts only where the other constraints aᵢᵀZ ≥ bᵢ hold. Adding λᵢ(aᵢᵀZ − bᵢ) with λᵢ ≥ 0 can only raise it
there, so with μ = Nᵀη + Σ λᵢaᵢ the bound of `saddle` becomes

    ψ(Z; μ) ≤ ‖η + μ‖²/2 + Σ_k [ln P_k(m_k) − η_k²/2 − η_k m_k] − Σ λᵢbᵢ.

It holds for any centres m and any λ ≥ 0. Good ones come from the maximum over Z of the concave function

    −‖Z‖²/2 + Σ_k min_m [(m − V_k)²/2 + ln P_k(m)] + τ Σ ln(aᵢᵀZ − bᵢ),

whose first two terms are min_μ ψ. As the barrier τ falls, λᵢ = τ / (aᵢᵀZ − bᵢ) tends to the minimax choice.
The search stays inside the polytope and never forms a covariance, so tiny pivots do it no harm.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rarelib.numerics.interval import PINNED, all_moments, minimax_terms

_STEPS = 60  # of Newton's method at each barrier; stopping early costs only efficiency
_HALVINGS = 50  # of a step, by when it is below rounding
_LAST_GAIN = 1e-7  # a Newton step that promises less than this is the last
_GAP = 0.02  # τ times the number of faces, which is what the barrier adds to the bound
_CUT = 5.0  # each barrier is this many times lower than the last


class Program(NamedTuple):
    """The pivots' rows I + N with their lower and upper bounds, and the other faces, normals @ Z ≥ offsets."""

    unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray


def saddle_point(program: Program, z: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the saddle point Z, the tilt μ that aims at it, and the bound on ψ.

    The search starts from an inner point z. `bounds` has the pivots' exact ends and widths.
    """
    unit, lower, upper, normals, offsets = program
    z = _maximise(program, z, barrier := 1.0)
    while barrier * len(offsets) > _GAP:
        z = _maximise(program, z, barrier := barrier / _CUT)
    v = unit @ z
    multipliers, narrow = barrier / (normals @ z - offsets), upper - lower < 2 * PINNED
    slope = np.where(narrow, 0.0, minimax_terms(lower - v, upper - v)[1])
    slope[narrow] = np.linalg.lstsq(unit[narrow].T, z - slope @ unit - multipliers @ normals)[0]
    centre = v - slope
    peak, log_mass, beyond, _ = all_moments(bounds[0] - centre, bounds[1] - centre, bounds[2])
    anchor, slope = np.clip(centre, bounds[0], bounds[1]), peak + beyond
    total = slope @ unit + multipliers @ normals
    bound = (total @ total - beyond @ beyond) / 2 + log_mass.sum() - slope @ anchor - multipliers @ offsets
    return z, total - slope, float(bound)


def _maximise(program: Program, z: np.ndarray, barrier: float) -> np.ndarray:
    """Run Newton's method. The Hessian is factored from its square root, which has half the condition."""
    unit, lower, upper, normals, offsets = program

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        v, slack = unit @ z, normals @ z - offsets
        if np.any(slack <= 0) or np.any(v <= lower) or np.any(v >= upper):
            return -math.inf, v, slack
        terms = minimax_terms(lower - v, upper - v)
        return terms[0].sum() + barrier * np.log(slack).sum() - z @ z / 2, terms, slack

    value, terms, slack = evaluate(z)
    for _ in range(_STEPS):
        gradient = terms[1] @ unit + (barrier / slack) @ normals - z
        curvatures = np.sqrt(terms[2])[:, None] * unit, math.sqrt(barrier) * normals / slack[:, None]
        root = np.linalg.qr(np.vstack([np.eye(len(z)), *curvatures]), mode="r")
        step = linalg.cho_solve((root, False), gradient)
        promise, noise = gradient @ step, _LAST_GAIN + 1e-14 * abs(value)
        for halvings in range(_HALVINGS):
            trial = evaluate(moved := z + step * 0.5**halvings)
            if trial[0] >= value + promise * 0.5**halvings / 4 - noise:
                break
        else:
            break
        z, (value, terms, slack) = moved, trial
        if promise < _LAST_GAIN:
            break
    return z
