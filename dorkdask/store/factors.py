"""Tall matrices to and from the chunks of the large variables."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import tall
from ..tall import Axis, Tall, chunked, dense
from .chunks import Grid


def stored(name: str, A: np.ndarray, rows: tuple[int, ...]) -> np.ndarray:
    """``U``, ``Z`` or the dense state, as one snapshot of a variable, on a grid of these sizes."""
    if name == "coefficients":
        return dense.H(A)
    return A.T.reshape(A.shape[1], -1, *rows[1:])


@dataclass(frozen=True)
class Slot:
    """One snapshot of one large variable. `index` is empty in a store that has only one."""

    name: str
    grid: Grid
    index: tuple[int, ...]
    rows: tuple[int, ...]

    @property
    def _slab(self) -> int:
        """The rows of the tall matrix for each step along the dimension that they begin with."""
        return 1 if self.name == "coefficients" else math.prod(self.rows[1:])

    def _corner(self, row: int, column: int) -> tuple[int, ...]:
        others = () if self.name == "coefficients" else (0,) * (len(self.rows) - 1)
        return *self.index, column, row // self._slab, *others

    def write(self, A: Tall, row: int = 0, column: int = 0) -> None:
        """Write a part of the matrix that begins where a chunk does."""
        if not tall.is_chunked(A):
            values = stored(self.name, A, self.rows)
            self.grid.write(values[(None,) * len(self.index)], self._corner(row, column))
            return
        # Blocks are cut where chunks are, so that each chunk has one writer.
        unit = self.grid.chunk[len(self.index) + 1] * self._slab
        height = max(max(A.chunks[0]) // unit, 1) * unit
        starts = range(0, A.shape[0], height)
        A = chunked.with_chunks(A, tuple(min(height, A.shape[0] - start) for start in starts))
        calls = [(self._written, chunked.block(A, i), row + at) for i, at in enumerate(starts)]
        chunked.compute(chunked.build("write", calls, [A], (1,) * len(calls), 1, bool))

    def _written(self, block: np.ndarray, row: int) -> np.ndarray:
        self.write(block, row)
        return np.ones((1, 1), bool)

    def read(self, axis: Axis, width: int, column: int = 0) -> Tall:
        """Some columns of the matrix, for the rows of `axis` and laid out as it is."""
        if axis.chunks is None:
            return self._read(axis.start, axis.start + axis.size, column, width)
        calls: list[Any] = [(self._read, *at, column, width) for at in chunked.bounds(axis.chunks)]
        return chunked.build("read", calls, [], axis.chunks, width, self.grid.dtype)

    def _read(self, start: int, stop: int, column: int, width: int) -> np.ndarray:
        slab = self._slab
        first, last = start // slab, -(-stop // slab)
        others = () if self.name == "coefficients" else self.rows[1:]
        shape = (1,) * len(self.index) + (width, last - first, *others)
        values = self.grid.read(self._corner(start, column), shape).reshape(width, -1)
        values = values[:, start - first * slab : stop - first * slab]
        return np.ascontiguousarray(dense.H(values) if self.name == "coefficients" else values.T)
