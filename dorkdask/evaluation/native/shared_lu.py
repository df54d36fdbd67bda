"""Solves on a tile with a sparse matrix that all lanes share, and that may change between runs.

Its factors are in a table, to which a row of the tile points.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from ...tall import dense
from .ir import INTEGER, Function, Variable
from .jit import NotCompiled
from .linear import SPARSE, copy, sparse_product
from .machine import Op, Tile, padded

_MOST_GROWTH = 1e3
"""Elimination without pivots may lose this factor in accuracy."""

_FILL = 16
"""A guess of the words that the factors take for each entry of a matrix."""

_TINY = 2.0**-200


def _pointed_to(f: Function, write: Callable[[Function], None]) -> None:
    f.arguments = f.load(f.place(0), INTEGER)
    write(f)


def _sweeps(f: Function) -> None:
    """Down and up. The last result stays in a register, so a row waits for one product only."""
    source, target, size = f.place(0), f.place(1), f.argument(2)
    stride, at = 8 * f.lanes, Variable(f.load(f.load(f.place(3), INTEGER), INTEGER))
    x = Variable(f.constant(0, wide=True))
    with f.loop(0, size, stride, x, at) as i:
        x.value = f.muladd(f.load(at.value), x.value, f.load(source + i, wide=True))
        f.store(x.value, target + i)
        at.value = at.value + 8
    last, x.value = target + size - stride, f.constant(0, wide=True)
    with f.loop(0, size, stride, x, at) as i:
        scaled = f.load(at.value) * f.load(last - i, wide=True)
        x.value = f.muladd(f.load(at.value + 8), x.value, scaled)
        f.store(x.value, last - i)
        at.value = at.value + 16


class Tridiagonal:
    """For the matrices ``M − hA``.

    Attributes
    ----------
    source
        The buffer for a right-hand side that is not where the solution goes.
    words
        About the size of one factorisation.
    """

    def __init__(self, tile: Tile, M: csr_array, A: csr_array) -> None:
        self._tile, self._size = tile, M.shape[0]
        self._diagonals = [(M.diagonal(k), A.diagonal(k)) for k in (-1, 0, 1)]
        self.source, self.words = tile.allocate(self._size), 3 * self._size

    def factors(self, h: float) -> Op:
        """Its address is for the row `pointer`. Raises `NotCompiled`."""
        lower, middle, upper = (m - h * a for m, a in self._diagonals)
        # The pivots depend only on these products, and so small a lower diagonal swaps no rows.
        scaled = np.full(len(lower), _TINY), middle, lower * upper / _TINY
        _, pivots, _, _, order, singular = dense.lapack("gttrf", middle.dtype)(*scaled)
        swapped = (np.diff(order) != 1).any()
        if singular or swapped or not (abs(pivots) <= _MOST_GROWTH * abs(middle)).all():
            raise NotCompiled("its matrix needs pivots")
        down, up = np.zeros(self._size), np.zeros((self._size, 2))
        down[1:], up[:, 0], up[:-1, 1] = -lower / pivots[:-1], 1 / pivots, -upper / pivots[:-1]
        return Op((_sweeps,), 0, np.append(down, up[::-1]))

    def solve(self, target: int, source: int, pointer: int) -> list[Op]:
        """The two buffers may be the same."""
        tile, size = self._tile, self._size
        places = tile.at(target, size), size * tile.stride, tile.at(pointer)
        return [Op((_sweeps,), 12 * size, tile.at(source, size), *places)]


class General:
    """The same for any pattern, with SuperLU's factors.

    Each row of the two substitutions, and of the reordering after them, is a sum of rows before it.
    So together they are one sparse product that reads its own result.
    """

    def __init__(self, tile: Tile, M: csr_array, A: csr_array) -> None:
        self._tile, self._M, self._A, self._size = tile, M, A, M.shape[0]
        self.source = tile.allocate(3 * self._size + padded(self._size))
        self.words = _FILL * (M.nnz + A.nnz)

    def factors(self, h: float) -> Op:
        """As for `Tridiagonal`."""
        size, each = self._size, np.arange(self._size)
        try:
            lu = splu(scipy.sparse.csc_array(self._M - h * self._A), "MMD_AT_PLUS_A")
        except RuntimeError:
            raise NotCompiled("its matrix is singular") from None
        L, U = scipy.sparse.tril(lu.L, -1, "coo"), scipy.sparse.triu(lu.U, 1, "coo")
        forward, back, scales = size + each, 3 * size - 1 - each, 1 / lu.U.diagonal()
        parts = [
            (forward[lu.perm_r], each, np.ones(size)),
            (forward[L.row], forward[L.col], -L.data),
            (back, forward, scales),
            (back[U.row], back[U.col], -U.data * scales[U.row]),
            (3 * size + each, back[lu.perm_c], np.ones(size)),
        ]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        sums = csr_array((values, (rows - size, columns)), (3 * size, 3 * size))
        places = self.source + np.arange(3 * size)
        return sparse_product(self._tile, self.source + size, sums, places)

    def solve(self, target: int, source: int, pointer: int) -> list[Op]:
        """As for `Tridiagonal`."""
        tile, size = self._tile, self._size
        return [
            *([] if source == self.source else [copy(tile, self.source, source, size)]),
            Op((_pointed_to, *SPARSE), self.words, tile.at(pointer)),
            copy(tile, target, self.source + 3 * size, size),
        ]


def is_tridiagonal(A: csr_array) -> bool:
    """Whether `Tridiagonal` takes it."""
    entries = A.tocoo()
    return A.shape[0] > 2 and abs(entries.row - entries.col).max(initial=0) <= 1


def shared_lu(tile: Tile, M: csr_array, A: csr_array) -> Tridiagonal | General:
    """The solver that suits ``M − hA``."""
    return (Tridiagonal if is_tridiagonal(M) and is_tridiagonal(A) else General)(tile, M, A)
