"""The densities of sums of steps that are bounded below, as the curves of `numerics.log_curve`.

A curve describes the logarithm of a sum's excess over the lower end of its support. The curve of one step is fitted to
the law's own density, and the others come from it by convolution.
"""

import math
from typing import Any

import numpy as np

from rarelib.numerics import log_curve
from rarelib.numerics.convolution import SIDES, convolve
from rarelib.numerics.log_curve import LEFT, MARGIN, MAX_PANELS, NODES, RIGHT, WIDTH, log_law
from rarelib.solver.walks.bounds import has_mass_beyond
from rarelib.walk.step import Step

ROUGH = (
    "method='exact' needs a step density that is smooth, has no gap or isolated part, and can be evaluated far "
    "into both tails; use method='auto'"
)
_MASS_ERROR = 30  # tolerances by which a curve's mass may differ from 1, for each step in it
_NOISY = 4  # a sum that needs this many times the panels of its parts is fitting noise
_SAME_DENSITY = 1e-6  # densities with a smaller relative difference differ by the fit alone
_CHECKS = 200  # points at which a step's curve is compared with the law's own sf


class Curves:
    """The curves for any numbers of steps, accurate to `tol` down to a log-density of `floor`."""

    def __init__(self, step: Step, floor: float, tol: float) -> None:
        self._floor, self._tol = floor, tol
        single = _step_curve(step.law, step.lower, floor, tol)
        if single is None or not self._is_whole(single, 1) or _lacks_tail(single, step, floor):
            raise ValueError(ROUGH)
        self._made = {1: (single, True)}
        # Where SciPy's density gave out above the floor, the curve beyond that edge is only an extrapolation.
        edges = np.array([single[0, RIGHT], single[-1, LEFT]])
        gave_out = log_law(single, edges, SIDES["pdf"]) > floor - MARGIN / 2
        self.reach = np.where(gave_out, edges, [-np.inf, np.inf])

    def of(self, m: int) -> tuple[np.ndarray, bool]:
        """Return the curve of m steps, by one convolution of two earlier ones, and whether it is sound."""
        if m not in self._made:
            part = min(m & -m, m // 2)  # the lowest binary digit of m, or half of a power of two
            (first, first_sound), (second, second_sound) = self.of(m - part), self.of(part)
            made, converged = convolve(first, second, self._floor, self._tol)
            sound = converged and len(made) < _NOISY * (len(first) + len(second)) and self._is_whole(made, m)
            self._made[m] = made, sound and first_sound and second_sound
        return self._made[m]

    def _is_whole(self, curve: np.ndarray, m: int) -> bool:
        """Return whether the density of a sum of m steps integrates to 1."""
        return abs(log_curve.log_mass(curve)) < _MASS_ERROR * m * self._tol


def _lacks_tail(curve: np.ndarray, step: Step, floor: float) -> bool:
    """Return whether the law's sf knows of mass that the curve lacks, however little of the total that is."""

    def fitted(y: Any, quantity: str) -> np.ndarray:
        return np.exp(log_law(curve, np.log(np.atleast_1d(y) - step.lower), SIDES[quantity]))

    def lost_tail(y: Any) -> Any:
        return step.tail_bounds(y)[0] - fitted(y, "sf") - math.exp(floor - MARGIN / 2)

    def lost_density(y: float) -> float:
        return step.law.pdf(y) - (1 + _SAME_DENSITY) * fitted(y, "pdf")[0] / (y - step.lower)

    y = step.lower + np.exp(np.linspace(curve[0, RIGHT], curve[-1, LEFT], _CHECKS))
    y = y[y > step.lower]
    lacking = y[lost_tail(y) > 0]
    return bool(len(lacking)) and has_mass_beyond(lacking[-1], lambda y: lost_tail(y)[0], lost_density)


def _step_curve(law: Any, start: float, floor: float, tol: float) -> np.ndarray | None:
    """Return the curve of ln(step − start), or None if its density is too rough for one."""

    def log_density(t: np.ndarray) -> np.ndarray:
        return np.asarray(law.logpdf(start + np.exp(t)) + t)

    low, centre, high = np.log(law.ppf([0.25, 0.5, 0.75]) - start)
    ends = []
    for sign in (-1, 1):  # Find on each side where the density falls below the floor, or stops working.
        t = np.unique(np.clip(centre + sign * (high - low) * 1.02 ** np.arange(-100, 800), -700, 700))[::sign]
        values = log_density(t)
        # A logpdf that is the logarithm of a pdf loses its digits just before the pdf underflows.
        broken = ~np.isfinite(values)
        if broken.any():
            broken |= values - t < -700
        usable = np.argmax(broken) if broken.any() else len(t)
        if usable == 0:
            return None
        last = min(usable - 1, int(np.argmax(np.append(values < floor - MARGIN, True))))
        if np.any(values[last + 1 :] > max(values[last], floor - MARGIN / 2)):  # it rises again, past a gap
            return None
        ends.append(t[last])
    panels, pending = [np.empty(WIDTH)], [(ends[0], ends[1])]
    while pending:  # Halve each panel until a polynomial fits it.
        left, right = pending.pop()
        panel, values = np.empty(WIDTH), log_density(left + (right - left) * (1 + NODES) / 2)
        if len(panels) > MAX_PANELS or right - left < 1e-4 * (high - low) or not np.isfinite(values).all():
            return None
        if log_curve.fit_panel(panel, left, right, values, floor, tol) <= 1:
            panels.append(panel)
        else:
            pending += [((left + right) / 2, right), (left, (left + right) / 2)]
    curve = np.array([*panels, np.empty(WIDTH)])
    log_curve.continue_ends(curve, floor)
    return curve
