"""Pick the weights and the volatilities, from a file of their own or from a column of another file."""

from __future__ import annotations

import numpy as np

from rarelib.compendium.model_files.labelled import Labelled

# Two volatilities may differ by this share: always, and if their last digits explain it.
_NOISE, _ROUNDING = 0.01, 0.1
_UNIT = 1e-3  # how far from 1 the diagonal of a correlation matrix may be


def weights_from(given: Labelled | None, found: list[Labelled], d: int) -> tuple[np.ndarray, list[str]]:
    """Return the weights that were `given` in a file of their own, or else those `found` elsewhere, and notes."""
    if given:
        return given.values, [_overruled(other, given, "weights") for other in found]
    if not found:
        return np.ones(d), []
    first = found[0]
    for other in found:
        if other.fault:
            raise ValueError(other.fault)
        if not np.array_equal(other.values, first.values):
            raise ValueError(
                f"{first.name} and {other.name} hold different weights; rename one of them, or pass --weights"
            )
    notes = [f"the weights are {first.name}", *first.notes]
    return first.values, notes + [_overruled(other, first, "weights") for other in found[1:]]


def covariance_from(
    matrix: Labelled, given: Labelled | None, found: list[Labelled], labels: tuple[str, ...]
) -> tuple[np.ndarray, list[str]]:
    """Return the covariance that a correlation matrix and volatilities imply, or the matrix itself, and notes."""
    diagonal = np.diag(matrix.values)
    vols = [given] if given else found
    notes = [_overruled(other, given, "volatilities") for other in found] if given else []
    if not any(np.allclose(diagonal, one, rtol=_UNIT, atol=0) for one in (1, 100)):
        variances = Labelled(
            diagonal, role="variance", name=f"the diagonal of {matrix.name}", digit=matrix.digit
        )
        cure = "give a correlation matrix, which has 1 on its diagonal, or leave these volatilities out"
        # A column beside a covariance may be for another horizon. Volatilities that were asked for must agree.
        return matrix.values, notes + [
            _compare(other, variances, labels, cure, bool(given)) for other in vols
        ]
    if not vols:
        note = (
            f"{matrix.name} looks like a correlation matrix, but is read as a covariance, as there are no "
            "volatilities; give them with --vol, or in a column headed 'vol'"
        )
        return matrix.values, [note] * (len(diagonal) > 1)
    first = min(vols, key=lambda other: (bool(other.fault), other.digit))
    if first.fault:
        raise ValueError(first.fault)
    cure = "rename one of them, or pass --vol"
    notes += [_compare(other, first, labels, cure) for other in vols if other is not first]
    sd = _deviations(first)[0]
    note = (
        f"{matrix.name} is read as a correlation matrix, "
        f"with volatilities of {sd.min():.4g} to {sd.max():.4g} from {first.name}"
    )
    scale = sd / np.sqrt(diagonal)
    return matrix.values * np.outer(scale, scale), [note, *first.notes, *notes]


def _overruled(other: Labelled, used: Labelled, what: str) -> str:
    return f"{other.name} is not used: the {what} are {used.name}"


def _deviations(part: Labelled) -> tuple[np.ndarray, np.ndarray | float]:
    """Return the standard deviations, and how far the rounding of their last digit can have moved them."""
    if part.role == "vol":
        return part.values, part.digit / 2
    variances = np.abs(part.values)
    return np.sqrt(variances), np.sqrt(variances) - np.sqrt(np.maximum(variances - part.digit / 2, 0))


def _compare(other: Labelled, used: Labelled, labels: tuple[str, ...], cure: str, strict: bool = True) -> str:
    """Return a note on volatilities that are not used. If `strict`, refuse any that differ from those that are."""
    if np.isnan(other.values).any():
        return f"{other.name} is not used, and cannot be checked ({other.fault})"
    (theirs, their_slack), (ours, our_slack) = _deviations(other), _deviations(used)
    scales = (1, 100, 0.01) if other.fault else (1,)  # Agreement settles a unit that was in doubt.
    for scale in scales:
        allowed = np.clip(1.001 * (scale * their_slack + our_slack), _NOISE * ours, _ROUNDING * ours)
        if (np.abs(scale * theirs - ours) <= allowed + 1e-7 * ours.max()).all():
            return f"{other.name} is not used, but agrees with {used.name}"
    i = np.argmax(np.abs(theirs - ours))
    clash = f"the volatility of {labels[i]!r} is {theirs[i]:.6g} by {other.name}, but {ours[i]:.6g} by {used.name}"
    if strict:
        raise ValueError(f"{clash}; {cure}")
    return f"{other.name} is not used, and DISAGREES with the covariance: {clash}; {cure}"
