"""Products of a large matrix, of any kind, with a tall one."""

import operator
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from . import chunked, dense
from .chunked import Chunks, block
from .rowwise import Tall, is_chunked

# An operator that needs whole columns gets this many entries at a time.
_COLUMN_ENTRIES = 2**23


def multiply(A: Any, V: Tall) -> Tall:
    """``A @ V``, where `A` is a NumPy or Dask array, a sparse matrix or a `LinearOperator`."""
    if is_chunked(A):
        return _blocked(A, V)
    if not is_chunked(V):
        return np.asarray(A @ V)
    chunks = heights = V.chunks[0]
    if A.shape[0] != A.shape[1]:
        heights = da.core.normalize_chunks(max(chunks), A.shape[:1])[0]
    if isinstance(A, np.ndarray):
        return _blocked(da.from_array(A, chunks=(heights, chunks), name=False), V)
    if scipy.sparse.issparse(A):
        return _sparse(A.tocsr(), chunked.with_chunks(V, chunks), heights)
    return chunked.with_chunks(_by_columns(A, V), heights)


def multiply_adjoint(A: Any, W: Tall) -> Tall:
    """``Aᴴ @ W``."""
    if is_chunked(A):
        return _blocked(A, W, adjoint=True)
    if isinstance(A, np.ndarray) or scipy.sparse.issparse(A):
        return dense.conj(multiply(A.T, dense.conj(W)))
    return multiply(A.H, W)


def _blocked(A: da.Array, V: Tall, adjoint: bool = False) -> da.Array:
    heights, widths = A.chunks[::-1] if adjoint else A.chunks
    if (joined := chunked.merged(widths, chunked.SHRINKAGE * V.shape[1])) != widths:
        A, widths = A.rechunk({0 if adjoint else 1: joined}, method="tasks"), joined
    V = chunked.with_chunks(V, widths)
    terms = [
        [
            (_block_adjoint, block(A, j, i), block(V, j))
            if adjoint
            else (_block_product, block(A, i, j), block(V, j))
            for j in range(len(widths))
        ]
        for i in range(len(heights))
    ]
    return chunked.build_sums("product", terms, [A, V], heights, V.shape[1], np.result_type(A, V))


# With the thin factor on the left, BLAS takes a quarter to a half less time over these two.


def _block_product(A: np.ndarray, V: np.ndarray) -> np.ndarray:
    return (V.T @ A.T).T


def _block_adjoint(A: np.ndarray, W: np.ndarray) -> np.ndarray:
    return dense.H(dense.H(W) @ A)


def _by_columns(A: Any, V: da.Array) -> da.Array:
    """An operator that is known only by its action needs whole columns, so it gets a few."""
    columns = V.rechunk((-1, max(1, _COLUMN_ENTRIES // V.shape[0])), method="tasks")
    dtype, name = np.result_type(A.dtype, V.dtype), chunked.fresh_name("operator")
    return columns.map_blocks(
        _Action(A, dtype),
        name=name,
        chunks=((A.shape[0],), columns.chunks[1]),
        meta=np.empty((0, 0), dtype),
    )


class _Action:
    """A product with a `LinearOperator`, which Dask need not hash to name."""

    def __init__(self, A: Any, dtype: np.dtype) -> None:
        self.A, self.dtype, self.token = A, dtype, chunked.fresh_name("action")

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, V: np.ndarray) -> np.ndarray:
        # A copy, because the operator may hand back a buffer that it reuses.
        return np.array(self.A.matmat(V), self.dtype)


def _sparse(A: Any, V: da.Array, heights: Chunks) -> da.Array:
    """Each block of the result depends only on the blocks of `V` that `A` couples it to."""
    edges, width = chunked.bounds(V.chunks[0]), V.shape[1]
    stops, dtype = [stop for _, stop in edges], np.result_type(A.dtype, V.dtype)
    calls, inputs = [], [V]
    for start, stop in chunked.bounds(heights):
        band, pieces, sources = A[start:stop], [], []
        used = np.flatnonzero(np.bincount(np.searchsorted(stops, band.indices, "right")))
        for j in used.tolist():
            piece, source = band[:, slice(*edges[j])], block(V, j)
            # Where few rows of a block are needed, as at the edge of a stencil, only those travel.
            if 8 * piece.nnz <= piece.shape[1]:
                rows = np.unique(piece.indices)
                call = (operator.getitem, source, rows)
                inputs.append(chunked.build("edge", [call], [V], (len(rows),), width, V.dtype))
                piece, source = piece[:, rows], block(inputs[-1], 0)
            pieces.append(piece)
            sources.append(source)
        calls.append((_band_product, (stop - start, width), dtype, tuple(pieces), *sources))
    return chunked.build("sparse", calls, inputs, heights, width, dtype)


def _band_product(
    shape: tuple[int, int], dtype: Any, pieces: tuple[Any, ...], *blocks: np.ndarray
) -> np.ndarray:
    return sum(map(operator.matmul, pieces, blocks), np.zeros(shape, dtype))
