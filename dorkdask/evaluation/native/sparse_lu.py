"""The LU factors of a sparse matrix in each lane. All have one pattern, so none is pivoted.

That suits ``M − hJ``, which a short enough step makes as regular as the mass matrix ``M``.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from .linear import INVERTED, UNSCALED, Elimination
from .machine import Op, Tile

_MOST_PRODUCTS = 2**20
"""In one factorisation. Beyond this, a factorisation that all members share is cheaper."""

_MOST_ROWS = 2**16


class TooDense(Exception):
    """The factors would fill in too much."""


class SparseLU:
    """For matrices whose entries lie within a `pattern`. Raises `TooDense`.

    Attributes
    ----------
    rows, columns
        Of the entries that a buffer for the matrix has, in order. Some are there for the fill.
    """

    def __init__(self, tile: Tile, pattern: scipy.sparse.csr_array) -> None:
        size = pattern.shape[0]
        if size > _MOST_ROWS or pattern.nnz**2 > 8 * _MOST_PRODUCTS * size:
            raise TooDense
        order, below = _filled(pattern)
        counts = np.diff(below.indptr).astype(np.int64)
        if (counts**2).sum() > _MOST_PRODUCTS:
            raise TooDense
        # Each pivot is followed by its column of L and its row of U.
        pivots = np.arange(size) + 2 * below.indptr[:-1].astype(np.int64)
        k, i = np.repeat(np.arange(size), counts), below.indices.astype(np.int64)
        lower = pivots[k] + 1 + np.arange(below.nnz) - below.indptr[k]
        upper, total = lower + counts[k], size + 2 * below.nnz
        rows, columns, scales = np.empty(total, int), np.empty(total, int), np.full(total, UNSCALED)
        rows[pivots] = columns[pivots] = np.arange(size)
        rows[lower], columns[lower], rows[upper], columns[upper] = i, k, k, i
        scales[pivots], scales[lower] = INVERTED, pivots[k]
        self.rows, self.columns = order[rows], order[columns]
        self._keys = self.rows * size + self.columns
        self._sorted, self._size = np.argsort(self._keys), size

        a = np.repeat(np.arange(below.nnz), counts[k])
        b = np.arange(len(a)) - np.repeat(
            np.cumsum(counts[k]) - counts[k] - below.indptr[k], counts[k]
        )
        turns = self.places(order[i[a]], order[i[b]])
        by_turn = np.argsort(turns, kind="stable")
        products = turns[by_turn], lower[a][by_turn], upper[b][by_turn]
        self._factoring = Elimination(tile, np.arange(total), scales, *products)

        turns = np.concatenate([i, 2 * size - 1 - k])
        by_turn = np.argsort(turns, kind="stable")
        self._solving = Elimination(
            tile,
            np.concatenate([order, order[::-1]]),
            np.concatenate([np.full(size, UNSCALED), pivots[::-1]]),
            turns[by_turn],
            np.concatenate([lower, upper])[by_turn],
            order[np.concatenate([k, i])][by_turn],
        )

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where some entries are in the buffer."""
        keys = rows.astype(np.int64) * self._size + columns
        found = np.searchsorted(self._keys, keys, sorter=self._sorted)
        places = self._sorted[np.minimum(found, len(self._keys) - 1)]
        if (self._keys[places] != keys).any():
            raise TooDense  # the fill was so long that its numbers underflowed
        return places

    def entries(self, A: scipy.sparse.sparray) -> np.ndarray:
        """A matrix, as the buffer holds it."""
        found = scipy.sparse.coo_array(A)
        return np.bincount(self.places(found.row, found.col), found.data, len(self.rows))

    def factor(self, matrix: int) -> Op:
        """In place."""
        return self._factoring.on(matrix, matrix)

    def solve(self, vector: int, factors: int) -> Op:
        """In place."""
        return self._solving.on(vector, factors)


def _filled(pattern: scipy.sparse.csr_array) -> tuple[np.ndarray, scipy.sparse.csc_array]:
    """An order of the unknowns with little fill, and in that order the pattern of L.

    They are those of a nearly singular Laplacian, in which nothing cancels.
    """
    links = scipy.sparse.csr_array(
        (np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape
    )
    links = links + links.T
    laplacian = scipy.sparse.diags_array(links.sum(axis=1) + 1e-9) - links
    options = {"SymmetricMode": True, "Equil": False}
    lu = splu(scipy.sparse.csc_array(laplacian), "MMD_AT_PLUS_A", 0.0, 1, options=options)
    below = scipy.sparse.csc_array(scipy.sparse.tril(lu.L, -1))
    below.eliminate_zeros()
    return np.argsort(lu.perm_c), below
