"""Kernels for tall and small matrices that are NumPy arrays."""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import scipy.linalg

from ..errors import BlowUpError

# OpenBLAS multiplies without packing below this many multiplications, which doubles the speed of
# thin products. With any BLAS, such a block stays in the cache.
SMALL_PRODUCT = 1_000_000

# From this many rows, three matrix products are faster than Householder reflections.
_MANY_ROWS = 3000

# Reflections pass over a matrix once for each column, so it is cut into blocks of so many entries.
_CACHED = 2**16

Array = TypeVar("Array", bound=np.ndarray | da.Array)

Combine = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def H(A: Array) -> Array:
    """The conjugate transpose, as a view when `A` is real."""
    return A.conj().T if A.dtype.kind == "c" else A.T  # type: ignore[return-value]


def conj(A: Array) -> Array:
    """The conjugate, without a copy when `A` is real."""
    return A.conj() if A.dtype.kind == "c" else A  # type: ignore[return-value]


@cache
def lapack(name: str, dtype: np.dtype) -> Callable[..., Any]:
    """A LAPACK routine, called directly because SciPy's checks cost more than a small problem."""
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def _block_rows(A: np.ndarray, width: int) -> int:
    """The rows in a block of a product with `A`, or 0 if blocks would not help."""
    rows = SMALL_PRODUCT // max(A.shape[1] * width, 256)
    return rows if 128 <= rows < len(A) else 0


def times(A: np.ndarray, M: np.ndarray) -> np.ndarray:
    """``A @ M`` for a small `M`."""
    if A.size * M.shape[1] <= SMALL_PRODUCT or not (rows := _block_rows(A, M.shape[1])):
        return A @ M
    M = np.ascontiguousarray(M)
    out = np.empty((len(A), M.shape[1]), np.result_type(A, M))
    for i in range(0, len(A), rows):
        np.matmul(A[i : i + rows], M, out=out[i : i + rows])
    return out


def add_times(total: np.ndarray, A: np.ndarray, M: np.ndarray) -> None:
    """``total += A @ M``, with no temporary of that size."""
    if A.size * M.shape[1] <= SMALL_PRODUCT:
        total += A @ M
        return
    rows, M = _block_rows(A, M.shape[1]) or len(A), np.ascontiguousarray(M)
    for i in range(0, len(A), rows):
        total[i : i + rows] += A[i : i + rows] @ M


def inner(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """``Aᴴ B``."""
    if A.size * B.shape[1] <= SMALL_PRODUCT or not (rows := _block_rows(A, B.shape[1])):
        return (A.conj() if A.dtype.kind == "c" else A).T @ B
    total = 0
    for i in range(0, len(A), rows):
        block = B[i : i + rows]
        # Given the same array twice, NumPy calls syrk, which is slower for thin matrices.
        total = total + H(A[i : i + rows]) @ (block.copy("K") if A is B else block)
    return np.asarray(total)


def column_dots(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The real part of the inner product of each column of `A` with that of `B`."""
    if A.shape[1] <= 8:  # rows this short make a slow inner loop
        return inner(A, B).diagonal().real.copy()
    return np.einsum("ij,ij->j", conj(A), B).real


def finite(A: np.ndarray) -> np.ndarray:
    """With zeros for NaN and infinity. It is `A` itself if that has none."""
    return A if np.isfinite(A).all() else np.nan_to_num(A, posinf=0, neginf=0)


def norm(A: np.ndarray) -> float:
    """The Frobenius norm, free of overflow and underflow in the squares."""
    return float(_nrm2(A.dtype)(A.ravel("K"))) if A.size else 0.0


@cache
def _nrm2(dtype: np.dtype) -> Callable[[np.ndarray], float]:
    return scipy.linalg.get_blas_funcs("nrm2", dtype=dtype, ilp64="preferred")


def small_norm(M: np.ndarray) -> float:
    """The Frobenius norm without BLAS, so that every CPU rounds it alike."""
    return math.hypot(*np.ascontiguousarray(M).view(M.real.dtype).ravel().tolist())


@cache
def eps(dtype: np.dtype) -> float:
    """The relative spacing of the numbers of a type."""
    return float(np.finfo(dtype).eps)


def qr(A: np.ndarray, combine: Combine | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The reduced QR factorisation, with the diagonal of R real and not negative.

    If `A` is one block of a taller matrix, `combine` maps the R of this block to the matrix that
    turns its Q into its rows of the whole Q, and to the whole R.
    """
    rows, width = A.shape
    factors = _preconditioned_qr(A) if rows >= _MANY_ROWS and rows >= 100 * width else None
    if factors is None:
        Q, R = _blockwise_qr(A)
        if combine is None:
            return Q, R
        T, R = combine(R)
    else:
        Q, T, R = factors
        if combine is not None:
            C, R = combine(R)
            T = T @ C
    return times(Q, T), R


@cache
def _lower(rows: int, columns: int) -> np.ndarray:
    return np.tri(rows, columns, -1, dtype=bool)


def _householder_qr(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size, width = min(A.shape), A.shape[1]
    if size == 0:
        return A[:, :0], A[:0]
    packed, tau, _, _ = lapack("geqrf", A.dtype)(A, lwork=64 * width)
    # The diagonal is real for complex input too.
    sign = np.copysign(1, packed.diagonal().real)
    R = packed[:size] * sign[:, None]
    R[_lower(size, width)] = 0
    Q, _, _ = lapack("orgqr", A.dtype)(packed[:, :size], tau, lwork=64 * width, overwrite_a=True)
    Q *= sign
    return Q, R


def _blockwise_qr(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Householder's, for each block of rows and then for their triangles."""
    width = A.shape[1]
    count = min(A.size // _CACHED, len(A) // (16 * width or 1))
    if count < 8 or A.dtype.char not in "fdFD":
        return _householder_qr(A)
    edges = [len(A) * i // count for i in range(count + 1)]
    blocks = list(itertools.starmap(slice, itertools.pairwise(edges)))
    Q, triangles = np.empty(A.shape, A.dtype), np.empty((count, width, width), A.dtype)
    for i, rows in enumerate(blocks):
        Q[rows], triangles[i] = _householder_qr(A[rows])
    W, R = _blockwise_qr(triangles.reshape(-1, width))
    for rows, part in zip(blocks, np.split(W, count), strict=True):
        Q[rows] = Q[rows] @ part
    return Q, R


def _preconditioned_qr(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """``B, T, R`` with ``A = (B T) R``, or None if a sample of rows does not represent `A`.

    The pivoted R of the sample takes out the ill-conditioning, after which Cholesky QR is as
    accurate as Householder's. Pivoting is what makes the explicit inverse safe.
    """
    width = A.shape[1]
    sample = A[:: len(A) // (32 * width) | 1]
    packed, order, _, _, _ = lapack("geqp3", A.dtype)(sample)
    S = np.triu(packed[:width])
    inverse, singular = lapack("trtri", A.dtype)(S)
    if singular or not np.isfinite(inverse).all():
        return None
    unpivot = np.argsort(order)
    B, R = times(A, inverse[unpivot]), S[:, unpivot]
    with np.errstate(all="ignore"):
        gram = inner(B, B)
    if not np.isfinite(gram).all():
        return None
    values, vectors = np.linalg.eigh(gram)
    if not values[0] > values[-1] / 30:
        return None
    root = np.sqrt(values)
    W, R = _householder_qr(root[:, None] * (H(vectors) @ R))
    return B, (vectors / root) @ W, R


def svd(M: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The reduced singular value decomposition ``W, s, Vᴴ`` of a small matrix."""
    if not np.logical_and.reduce(np.isfinite(M), axis=None):
        raise BlowUpError("the matrix holds NaN or infinite values")
    W, s, Vh, failed = lapack("gesdd", M.dtype)(M, full_matrices=False)
    if failed:
        return scipy.linalg.svd(M, full_matrices=False, lapack_driver="gesvd")
    return W, s, Vh


def left_singular(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors of a tall matrix, and its singular values."""
    return qr(A, lambda R: svd(R)[:2])


def polar(M: np.ndarray) -> np.ndarray:
    """The matrix with orthonormal columns, or rows, that is nearest to `M`."""
    W, _, Vh = svd(M)
    return W @ Vh
