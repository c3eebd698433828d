"""Many boxes in one call. Those that quadrature settles are done together, and the others one by one."""

import math
from contextlib import suppress

import numpy as np

from rarelib.core.diagnostics import MOST_DISTANT, rounding_error
from rarelib.core.estimate import Estimate, stack
from rarelib.core.run import Run, estimate_each, one_blas_thread
from rarelib.gaussian.box import Box
from rarelib.solver.boxes.exact.groups import UNSETTLED, integrate, rules
from rarelib.solver.boxes.methods import exact_where_quick, one_box, planned


def many_boxes(method: str, boxes: Box, run: Run) -> Estimate:
    """Estimate each of an array of boxes. A row that is sampled has random streams of its own."""
    shape, start = boxes.lower.shape[:-1], run.cpu_seconds()
    boxes = boxes.rows(np.ones(shape, dtype=bool))
    with one_blas_thread():
        log_value, error, log_lower, log_upper = _together(method, boxes, run)
    # Whatever calls for a doubt or a warning is left to `one_box`.
    slack = error + rounding_error(log_value)
    done = (error < min(UNSETTLED, run.rtol or 1)) & (log_value > log_lower - slack)
    done &= log_value < log_upper + slack
    done |= error == 0
    seconds, rest = (run.cpu_seconds() - start) / max(done.sum(), 1), np.flatnonzero(~done)

    def alone(row: int, _: Run) -> Estimate:
        try:
            return one_box(method, boxes.rows(row), run.child(row))
        except ValueError as refusal:
            raise ValueError(f"row {row}: {refusal}") from None

    others = estimate_each(alone, rest, method, run, stacklevel=4, place="of row {}")
    # One blank estimate is repeated for all the rows that are done. Their own figures are then written into it.
    limits = {"log_lower_bound": log_lower, "log_upper_bound": log_upper}
    blank = Estimate(0.0, method=method, seconds=seconds, diagnostics=dict.fromkeys(limits, math.nan))
    result = stack([planned(method, blank), *others])[np.where(done, 0, np.cumsum(~done)).reshape(shape)]
    columns = vars(result) | result.diagnostics
    for name, figures in {"log_value": log_value, "rel_error": error, **limits}.items():
        columns[name][done.reshape(shape)] = figures[done]
    for name in columns.keys() - {"diagnostics"}:
        columns[name].flags.writeable = False
    return result


def _together(method: str, boxes: Box, run: Run) -> np.ndarray:
    """Return four rows: log-probabilities, errors and both log-bounds. A box that is left for `one_box` has NaN."""
    out = np.full((4, len(boxes.lower)), math.nan)
    empty, bounded = boxes.empty, boxes.bounded
    out[:2, ~bounded.any(axis=1)], out[:2, empty] = 0.0, [[-math.inf], [0.0]]
    left = np.flatnonzero(np.isnan(out[0]) & (boxes.distance <= MOST_DISTANT))
    if method not in ("auto", "exact"):
        return out
    # Rows that bound the same coordinates share their rules.
    packed = np.packbits(bounded[left], axis=1)
    patterns = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    for pattern in np.unique(patterns):
        rows = left[patterns == pattern]
        part = boxes.rows(rows).take(np.flatnonzero(bounded[rows[0]]))
        with suppress(ValueError):  # The refusal comes again from `one_box`, unless copies were its cause.
            found = exact_where_quick(part, run) if method == "auto" else integrate(rules(part), part.bounds)
            out[:, rows] = *found, *part.log_bounds()
    return out
