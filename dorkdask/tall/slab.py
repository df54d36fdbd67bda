"""Rows that the workers of a group share out among them, in any way."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse

from ..caching import cached_property
from . import dense
from .group import Group
from .rows import Rows, bias


class Slab(Rows):
    """The rows whose entry of `owners` is this worker's index, in their order.

    Every worker knows all the owners, so none has to ask who holds or needs a row.
    """

    def __init__(self, owners: np.ndarray, group: Group) -> None:
        super().__init__(len(owners), group)
        self.owners, self.index = owners, np.flatnonzero(owners == group.index)
        self.size = len(self.index)

    @cached_property
    def _doubled(self) -> "Slab":
        return Slab(np.tile(self.owners, 2), self.group)

    @cached_property
    def shares(self) -> list[slice | np.ndarray]:
        """Each worker's rows."""
        return [_run(np.flatnonzero(self.owners == i)) for i in range(self.group.size)]

    def of(self, A: np.ndarray) -> Rows:
        return self if len(A) == self.size else self._doubled

    def own(self, A: np.ndarray) -> np.ndarray:
        return A[self.index]

    def within(self, rows: slice) -> slice:
        return slice(*np.searchsorted(self.index, (rows.start, rows.stop)).tolist())

    def places(self, indices: np.ndarray) -> np.ndarray:
        """Where some rows that this worker holds lie among its own."""
        if 16 * len(indices) < self.total:
            return np.searchsorted(self.index, indices)
        table = np.zeros(self.total, np.result_type(indices, np.int32))
        table[self.index] = np.arange(self.size)
        return table[indices]

    def whole(self, A: np.ndarray) -> np.ndarray:
        return self.joined(self.group.sum([A]))

    def joined(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """All rows, from those of each worker."""
        A = np.empty((self.total, *parts[0].shape[1:]), np.result_type(*parts))
        for share, part in zip(self.shares, parts, strict=True):
            A[share] = part
        return A

    def take(self, A: np.ndarray, indices: np.ndarray) -> np.ndarray:
        mine = self.owners[indices] == self.group.index
        rows = np.zeros((len(indices), *A.shape[1:]), A.dtype)
        rows[mine] = A[self.places(indices[mine])]
        return self.sum(rows)

    def product(self, M: np.ndarray | scipy.sparse.csr_array, A: np.ndarray) -> np.ndarray:
        if isinstance(M, np.ndarray):
            return self.sum(M[:, self.index] @ A)
        return self.sum(self.own_columns(M) @ A)

    def own_columns(self, M: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """The columns of a matrix that multiply the held rows."""
        mine = self.owners[M.indices] == self.group.index
        return entries_of(M, mine, self.places(M.indices[mine]), self.size)

    def sum(self, value: np.ndarray) -> np.ndarray:
        return self.group.sum(value)

    def max(self, value: np.ndarray) -> np.ndarray:
        return self.group.reduce(value, np.maximum)

    def qr(self, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return dense.qr(A, self.group.combine_qr)

    def svd(self, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        Q, R = self.qr(A)
        W, s, _ = self.agree(dense.svd(R))
        return dense.times(Q, W), s

    def pivots(self, A: np.ndarray) -> np.ndarray:
        L, picked = np.multiply(A, bias(self.index)[:, None], order="F"), list[int]()
        rows = np.zeros((A.shape[1], A.shape[1]))  # of the unit triangle, and of what is to come
        for j in range(A.shape[1]):
            if j:
                above = scipy.linalg.solve_triangular(
                    rows[:j, :j], rows[:j, j], lower=True, unit_diagonal=True, check_finite=False
                )
                L[:, j] -= L[:, :j] @ above
            sizes = abs(L[:, j])
            sizes[self.places(self._among(picked))] = -1
            i = int(sizes.argmax())
            best = sizes[i], int(self.index[i]), L[i].copy()
            _, index, rows[j] = self.group.reduce(best, lambda a, b: b if b[0] > a[0] else a)
            picked.append(index)
            L[:, j] /= rows[j, j] or 1
        return np.array(picked, int)

    def _among(self, indices: list[int]) -> np.ndarray:
        return np.array([i for i in indices if self.owners[i] == self.group.index], int)

    def to_columns(self, A: np.ndarray) -> np.ndarray:
        """All rows of this worker's `columns` of an array."""
        parts = self.group.exchange(
            dict(enumerate(A[:, c] for c in columns(A.shape[1], self.group)))
        )
        return self.joined(list(parts.values()))

    def from_columns(self, A: np.ndarray) -> np.ndarray:
        """The reverse."""
        parts = self.group.exchange({i: A[share] for i, share in enumerate(self.shares)})
        return np.hstack([part for part in parts.values() if part.shape[1]])


def columns(count: int, group: Group) -> list[slice]:
    """Those of an array that each worker takes, when it needs all of their rows."""
    edges = [-(-count * i // group.size) for i in range(group.size + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def entries_of(
    M: scipy.sparse.csr_array, kept: np.ndarray, places: np.ndarray, width: int
) -> scipy.sparse.csr_array:
    """A matrix with the entries that are `kept`, which move to the columns `places`."""
    starts = np.append(0, np.cumsum(kept))[M.indptr].astype(M.indptr.dtype)
    parts = M.data[kept], places.astype(M.indices.dtype), starts
    return scipy.sparse.csr_array(parts, (M.shape[0], width))


def _run(indices: np.ndarray) -> slice | np.ndarray:
    unbroken = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return slice(int(indices[0]), int(indices[-1]) + 1) if unbroken else indices


def _distinct(indices: np.ndarray) -> np.ndarray:
    """`np.unique` hashes, which is far slower for many that are nearly in order."""
    indices = np.sort(indices, kind="stable")
    return indices[np.diff(indices, prepend=-1) > 0]


class Halo:
    """Fetches rows of a `Slab` for the workers that need them, from the workers that hold them.

    Each of `takers` needs the row beside it in `wanted`. All workers know both lists in full.

    Attributes
    ----------
    indices
        The rows that this worker gets, in order.
    """

    def __init__(self, slab: Slab, takers: np.ndarray, wanted: np.ndarray) -> None:
        self._group, me, givers = slab.group, slab.group.index, slab.owners[wanted]
        self.indices = _distinct(wanted[takers == me])
        asked, sources = givers == me, slab.owners[self.indices]
        takers, wanted = takers[asked], wanted[asked]
        peers = np.flatnonzero(np.bincount(np.append(takers, sources))).tolist()
        self._out = {i: _run(slab.places(_distinct(wanted[takers == i]))) for i in peers}
        self._in = {i: _run(np.flatnonzero(sources == i)) for i in peers}

    def __call__(self, A: np.ndarray) -> np.ndarray:
        """Those rows, from the held rows of an array."""
        rows = np.empty((len(self.indices), *A.shape[1:]), A.dtype)
        for i, part in self._group.exchange({i: A[out] for i, out in self._out.items()}).items():
            rows[self._in[i]] = part
        return rows
