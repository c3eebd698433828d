"""The one loop for exact draws by rejection. Its blocks have fixed streams, so no draw depends on the workers."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rarelib.core.progress import progress
from rarelib.core.run import Run

# Makes a number of proposals. Returns those that it accepts, a row each, and how many it expected to accept.
Proposer = Callable[[int, np.random.Generator], tuple[np.ndarray, float]]

_MOST_WORK = 4e9  # coordinates that a call may expect to propose, which take a minute or two
_TRIAL = 2**22  # coordinates that are proposed before the acceptance rate is judged
_POOR = 0.01  # above this acceptance rate the draws themselves are the work, and no request is refused
_BLOCK = 2**16  # coordinates in a block of proposals, so that it stays in the processor's cache
_FEWEST_ROWS = 256  # proposals in a block; shorter loops would not pay for their start
_MOST_ROWS = 4096  # proposals in a block; more would be wasted on a small request
_WAVE = 32  # the most blocks that are held at a time
_SPARE = 1.1  # a margin on the number of blocks, which usually saves a last, tiny wave
_OVERSHOOT = 1e-8  # of a log-weight over its bound; more than this and its rounding is a fault


def accept(
    log_weights: np.ndarray, log_bound: float, rounding: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Accept each proposal with the probability weight / bound. Return which were, and their expected number."""
    log_chances = log_weights - log_bound
    if not log_chances.max() <= _OVERSHOOT + rounding:
        raise FloatingPointError("a proposal's weight exceeds its bound, so the draws would not be exact")
    return rng.standard_exponential(len(log_chances)) > -log_chances, float(np.exp(log_chances).sum())


def by_rejection(propose: Proposer, shape: tuple[int, int], cost: int, run: Run, event: str) -> np.ndarray:
    """Fill an array with accepted rows, or refuse soon if that would take too long.

    A proposal takes as long as `cost` coordinates. A refusal names the `event` that the draws are conditioned on.
    """
    size, block = shape[0], int(np.clip(_BLOCK // cost, _FEWEST_ROWS, _MOST_ROWS))
    draws, filled, blocks, expected = np.empty(shape), 0, 0, 0.0
    with progress() as show:
        while filled < size:
            wanted = (size - filled) * blocks / max(expected, 1.0)
            wave = range(blocks, blocks + min(int(_SPARE * wanted) + 1, _WAVE))
            for rows, chances in run.map(partial(propose, block), [run.generator(i) for i in wave]):
                rows = rows[: size - filled]
                draws[filled : filled + len(rows)] = rows
                filled, blocks, expected = filled + len(rows), blocks + 1, expected + chances
            rate = expected / (blocks * block)
            possible = int(_MOST_WORK * rate / cost)
            if filled < size and blocks * block * cost >= _TRIAL and rate < _POOR and size > possible:
                fewer = f"ask for at most {possible // 2:,} at a time"
                advice = fewer if possible > 1 else "they are out of reach"
                raise ValueError(
                    f"the acceptance rate of exact draws given {event} is about {rate:.1g}, too low for "
                    f"{size:,} of them: {advice}"
                )
            show(filled, size)
    return draws
