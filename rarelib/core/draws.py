"""The random numbers that the sampling loop hands to an estimator: pseudo-random or scrambled Sobol.

The Sobol direction numbers in ``sobol.npz`` are those of Joe and Kuo (2008), as in SciPy. The points are
made here because SciPy's set-up for each scrambling costs more than a whole small estimate.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import uniform_to_normal

_LANES = 128


@dataclass(frozen=True)
class Draws:
    """One block of `size` draws.

    `uniform` or `normal` gives their coordinates as a (dim, size) array, a row for each coordinate, which
    the estimator may overwrite. Call one of them once. Other randomness comes from `rng`.
    """

    dim: int
    size: int
    rng: np.random.Generator
    scramblings: np.ndarray | None = None  # (replicates, dim, 4); the block holds each replicate in turn
    start: int = 0  # the index in the Sobol sequence of each replicate's first point

    def uniform(self) -> np.ndarray:
        """Return numbers strictly between 0 and 1."""
        u = np.empty((self.dim, self.size))
        if self.scramblings is None:
            _small_fast_chaotic(self.rng.bit_generator.random_raw((3, _LANES)), u.reshape(-1))
        else:
            _sobol(directions(), self.scramblings, self.start, u)
        return u

    def normal(self) -> np.ndarray:
        """Return standard normal numbers."""
        return to_normal(self.uniform())


def to_normal(u: np.ndarray) -> np.ndarray:
    """Overwrite whole rows of uniform numbers with their normal quantiles, and return them."""
    uniform_to_normal(u.reshape(-1))
    return u


@compiled
def _small_fast_chaotic(seeds: np.ndarray, u: np.ndarray) -> None:
    """Fill `u` from NumPy's generator SFC64, run in lanes that each start from a column of random `seeds`.

    Side by side, the lanes compile to vector instructions, which is several times faster than one stream.
    """
    a, b, c = seeds[0], seeds[1], seeds[2]
    for first in range(0, u.size, a.size):
        part, counter = u[first : first + a.size], np.uint64(first // a.size)
        for i in range(part.size):
            word = a[i] + b[i] + counter
            a[i], b[i] = b[i] ^ (b[i] >> np.uint64(11)), c[i] + (c[i] << np.uint64(3))
            c[i] = ((c[i] << np.uint64(24)) | (c[i] >> np.uint64(40))) + word
            part[i] = (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@cache
def directions() -> np.ndarray:
    """Return the direction numbers as 32-bit fractions, a row for each dimension."""
    with np.load(Path(__file__).with_name("sobol.npz")) as file:
        return file["directions"]


def scramblings(rng: np.random.Generator, replicates: int, dim: int) -> np.ndarray:
    """Draw the keys of independent scramblings."""
    if dim > len(directions()):
        raise ValueError(f"Sobol points have at most {len(directions())} dimensions; pass points='random'")
    return rng.integers(2**32, size=(replicates, dim, 4), dtype=np.uint32)


def _type_reverse_bits(typing: Any, x: Any) -> Any:
    return types.uint32(types.uint32), lambda context, builder, signature, args: builder.bitreverse(args[0])


_reverse_bits: Any = intrinsic(_type_reverse_bits)


@compiled
def _sobol(directions: np.ndarray, keys: np.ndarray, start: int, out: np.ndarray) -> None:
    """Fill `out` with Sobol points under nested (Owen) scrambling, by a hash as in Laine and Karras (2011).

    The bits are held in reverse, so that sums and products carry from the leading digits to the later ones,
    never back. That is the rule of a nested scrambling. The first sum makes each point uniform.
    """
    word = np.uint32
    size = out.shape[1] // keys.shape[0]
    plain = np.empty(size, np.uint32)
    for j in range(out.shape[0]):
        x, gray = word(0), start ^ (start >> 1)
        for bit in range(directions.shape[1]):
            if (gray >> bit) & 1:
                x = word(x ^ directions[j, bit])
        for i in range(size):
            plain[i] = _reverse_bits(x)
            bit = 0
            while ((start + i) >> bit) & 1:
                bit += 1
            x = word(x ^ directions[j, bit])
        for r in range(keys.shape[0]):
            a, b, c, e = keys[r, j, 0], word(keys[r, j, 1] | 1), keys[r, j, 2], word(keys[r, j, 3] << 1)
            row = out[j, r * size : (r + 1) * size]
            for i in range(size):
                x = word(word(plain[i] + a) * b)
                x = word(x ^ word(x * e))
                x = word(word(x + c) * word(0x9E3779B1))
                x = word(x ^ word(x * word(0x7F4A7C16)))
                row[i] = (np.int32(_reverse_bits(x)) + (2.0**31 + 0.5)) * 2.0**-32
