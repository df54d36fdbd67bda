"""Products of a large matrix, of any kind, with a tall one."""

import operator
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from . import chunked, dense
from .rowwise import Tall, is_chunked


def multiply(A: Any, V: Tall) -> Tall:
    """``A @ V``, where `A` is a NumPy or Dask array, a sparse matrix or a `LinearOperator`."""
    if is_chunked(A):
        return A @ chunked.with_chunks(V, A.chunks[1])
    if not is_chunked(V):
        return np.asarray(A @ V)
    heights = V.chunks[0]
    if A.shape[0] != A.shape[1]:
        heights = da.core.normalize_chunks(max(heights), A.shape[:1])[0]
    if isinstance(A, np.ndarray):
        return da.from_array(A, chunks=(heights, V.chunks[0]), name=False) @ V
    if scipy.sparse.issparse(A):
        return _sparse(A.tocsr(), chunked.with_chunks(V, V.chunks[0]), heights)
    # An operator that is known only by its action needs whole columns, so it gets a few at a time.
    width = max(1, 2**23 // V.shape[0])
    columns = V.rechunk((-1, width), method="tasks")
    chunks = ((A.shape[0],), columns.chunks[1])
    dtype = np.result_type(A.dtype, V.dtype)
    meta = np.empty((0, 0), dtype)
    return chunked.with_chunks(columns.map_blocks(A.matmat, chunks=chunks, meta=meta), heights)


def multiply_adjoint(A: Any, W: Tall) -> Tall:
    """``Aᴴ @ W``."""
    if isinstance(A, np.ndarray | da.Array) or scipy.sparse.issparse(A):
        return dense.conj(multiply(A.T, dense.conj(W)))
    return multiply(A.H, W)


def _sparse(A: Any, V: da.Array, heights: chunked.Chunks) -> da.Array:
    """Each block of the result depends only on the blocks of `V` that `A` couples it to."""
    edges = chunked.bounds(V.chunks[0])
    stops = [stop for _, stop in edges]
    dtype = np.result_type(A.dtype, V.dtype)
    calls = []
    for start, stop in chunked.bounds(heights):
        band = A[start:stop]
        used = np.unique(np.searchsorted(stops, band.indices, side="right")).tolist()
        pieces = tuple(band[:, slice(*edges[j])] for j in used)
        shape = (stop - start, V.shape[1])
        calls.append((_band_product, shape, dtype, pieces, *(chunked.block(V, j) for j in used)))
    return chunked.build("sparse", calls, [V], heights, V.shape[1], dtype)


def _band_product(
    shape: tuple[int, int], dtype: Any, pieces: tuple[Any, ...], *blocks: np.ndarray
) -> np.ndarray:
    return sum(map(operator.matmul, pieces, blocks), np.zeros(shape, dtype))
