"""Uniform numbers for any members, at a cost that does not depend on their indices.

All lie strictly between 0 and 1, where every quantile is finite.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ..errors import DorkValueError

_BITS = 32
# Drawing this many numbers that nobody needs costs about as much as a jump over them.
_WORTH_A_JUMP = 1024


@lru_cache(maxsize=4096)
def _seeds(seed: int, key: tuple[int, ...]) -> np.random.SeedSequence:
    """Each block of members asks for the same at each step of the noise, and one takes 0.1 ms."""
    return np.random.SeedSequence(seed, spawn_key=key)


@dataclass(frozen=True)
class RandomStream:
    """Pseudo-random numbers, of which each member takes the next `width`."""

    seed: int
    name: str
    width: int

    def __call__(self, members: np.ndarray) -> np.ndarray:
        """An array of shape (members, width)."""
        if (np.diff(members) == 1).all():
            raw = self._run(self._bits(), int(members[0]), len(members))
        else:
            raw = self._scattered(members)
        return ((raw >> 12) + 0.5) * 2.0**-52

    def generator(self, block: int) -> np.random.Generator:
        """A generator for a block of members, for what cannot be made from uniform numbers."""
        return np.random.Generator(self._bits(256, block))  # no byte of a name is 256

    def _bits(self, *more: int) -> np.random.PCG64:
        return np.random.PCG64(_seeds(self.seed, (*self.name.encode(), *more)))

    def _run(self, bits: np.random.PCG64, skipped: int, count: int) -> np.ndarray:
        bits.advance(skipped * self.width)
        return bits.random_raw((count, self.width))

    def _scattered(self, members: np.ndarray) -> np.ndarray:
        wanted, order = np.unique(members, return_inverse=True)
        jumps = 1 + np.flatnonzero(np.diff(wanted) > 1 + _WORTH_A_JUMP // self.width)
        raw = np.empty((len(wanted), self.width), np.uint64)
        bits, position = self._bits(), 0
        for start, stop in pairwise([0, *jumps.tolist(), len(wanted)]):
            first, end = int(wanted[start]), int(wanted[stop - 1]) + 1
            run = self._run(bits, first - position, end - first)
            raw[start:stop], position = run[wanted[start:stop] - first], end
        return raw[order]


@dataclass(frozen=True, eq=False)
class SobolPoints:
    """Some dimensions of a scrambled Sobol sequence.

    Point ``i`` is `first`, XORed with the `directions` that the bits of the Gray code of ``i``
    pick (Antonov and Saleev, 1979, doi:10.1016/0041-5553(79)90085-5).
    """

    first: np.ndarray
    directions: np.ndarray

    def __call__(self, members: np.ndarray) -> np.ndarray:
        """An array of shape (members, dimensions)."""
        gray = members ^ (members >> 1)
        points = np.tile(self.first, (len(members), 1))
        for low in range(0, len(self.directions), 8):
            table = np.zeros_like(self.first)[None]
            for direction in self.directions[low : low + 8]:
                table = np.concatenate([table, table ^ direction])
            points ^= table[(gray >> low) & 255]
        return (points + 0.5) * 2.0**-_BITS


def sobol_points(widths: Mapping[str, int], size: int, seed: int) -> dict[str, SobolPoints]:
    """One sequence of `size` points, with its dimensions shared out among the parameters."""
    from scipy.stats import qmc  # slow to import

    total = sum(widths.values())
    if size > 2**_BITS or total > qmc.Sobol.MAXDIM:
        raise DorkValueError(
            f"sampling='sobol' gives at most {2**_BITS} members of {qmc.Sobol.MAXDIM} numbers "
            f"each, and {size} of {total} are needed; use sampling='random'"
        )
    engine = qmc.Sobol(total, bits=_BITS, seed=np.random.default_rng(seed))

    def point(index: int) -> np.ndarray:
        if index > engine.num_generated:
            engine.fast_forward(index - engine.num_generated)
        return (engine.random(1)[0] * 2.0**_BITS).astype(np.uint32)

    # SciPy can only walk along the sequence, so walk once, and note where each direction enters.
    first = point(0)
    directions = np.empty(((size - 1).bit_length(), total), np.uint32)
    for bit in range(len(directions)):
        directions[bit] = point(2**bit) ^ first ^ (directions[bit - 1] if bit else 0)

    # The first dimensions are the most even, so numbers get them before long vectors do.
    shared, start = {}, 0
    for name in sorted(widths, key=lambda name: (widths[name], name)):
        own = slice(start, start + widths[name])
        shared[name], start = SobolPoints(first[own], directions[:, own]), own.stop
    return shared
