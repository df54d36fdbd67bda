"""Sparse matrices that vary, as in ``p["D"] * L`` or ``diags(k)``, known by their products."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .array import Traced, holds_traced, traced
from .rules import Operand, rule
from .tape import refuse

Product = Callable[[Operand], Operand]


@dataclass(frozen=True, eq=False)
class Varying(np.lib.mixins.NDArrayOperatorsMixin):
    """`times` multiplies by the matrix, and `back` by its transpose."""

    shape: tuple[int, int]
    times: Product
    back: Product
    star: bool
    """Whether ``*`` is the matrix product, as it is for SciPy's older classes."""

    __array_priority__ = 2000
    ndim = 2

    @staticmethod
    def of(A: Operand) -> Varying:
        if isinstance(A, Varying):
            return A
        if not scipy.sparse.issparse(A):
            refuse("a sparse matrix that varies meets an array", "multiply the state by each")
        star = isinstance(A, scipy.sparse.spmatrix)
        return Varying(A.shape, lambda x: np.matmul(A, x), lambda x: np.matmul(A.T, x), star)

    @property
    def T(self) -> Varying:
        return Varying(self.shape[::-1], self.back, self.times, self.star)

    def transpose(self) -> Varying:
        return self.T

    def tocsr(self) -> Varying:
        return self

    tocsc = copy = tocsr

    def dot(self, other: Operand) -> Operand:
        return self @ other

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        # SciPy leaves a product to us if it finds no array here, and anything else fails on this.
        return np.empty((), object)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Operand) -> Operand:
        return _combined(ufunc, *operands)

    def __iadd__(self, other: Operand) -> Operand:
        return self + other

    def __isub__(self, other: Operand) -> Operand:
        return self - other


def _is_matrix(a: Operand) -> bool:
    return isinstance(a, Varying) or scipy.sparse.issparse(a)


@rule(scipy.sparse.sparray)
def _combined(function: Operand, a: Operand, b: Operand = None) -> Operand:
    """An operator of Python, with a sparse matrix on one side at least."""
    if function is np.negative:
        function, b = np.multiply, -1.0
    if function is np.divide and not np.ndim(b):
        function, b = np.multiply, 1 / b
    if function in (np.add, np.subtract):
        A, B = Varying.of(a), Varying.of(b)
        return Varying(
            A.shape,
            lambda x: function(A.times(x), B.times(x)),
            lambda x: function(A.back(x), B.back(x)),
            A.star,
        )
    A, other = (Varying.of(a), b) if _is_matrix(a) else (Varying.of(b), a)
    if function is np.multiply and not np.ndim(other):
        c = other.copy() if isinstance(other, Traced) else other
        return Varying(A.shape, lambda x: c * A.times(x), lambda x: c * A.back(x), A.star)
    if function is not np.matmul and not (function is np.multiply and A.star):
        refuse("a sparse matrix is used entry by entry", "use a plain NumPy array")
    if not _is_matrix(other):
        return A.times(traced(b)) if other is b else A.back(traced(a).T).T
    B = Varying.of(b)
    shape = A.shape[0], B.shape[1]
    return Varying(shape, lambda x: A.times(B.times(x)), lambda x: B.back(A.back(x)), A.star)


def diagonals(
    diagonals: Operand, offsets: Operand = 0, shape: Operand = None, format: object = None
) -> Varying:
    """As `scipy.sparse.diags`."""
    if not np.ndim(offsets):
        nested = (
            not isinstance(diagonals, Traced) and holds_traced(diagonals[0]) and diagonals[0].ndim
        )
        diagonals, offsets = diagonals if nested else [diagonals], [offsets]
    lines = [traced(line).copy() for line in diagonals]
    rows, columns = shape or (lines[0].size + abs(offsets[0]),) * 2
    parts = []
    for line, offset in zip(lines, offsets, strict=True):
        count = min(rows + min(offset, 0), columns - max(offset, 0))
        left = scipy.sparse.eye_array(rows, count, k=min(offset, 0), format="csr")
        right = scipy.sparse.eye_array(count, columns, k=max(offset, 0), format="csr")
        parts.append((left, line.ravel()[:count] if line.size > 1 else line.reshape(()), right))

    def product(x: Operand, factors: list[tuple]) -> Operand:
        return sum(np.matmul(L, (line * np.matmul(R, x).T).T) for L, line, R in factors)

    turned = [(right.T, line, left.T) for left, line, right in parts]
    return Varying((rows, columns), lambda x: product(x, parts), lambda x: product(x, turned), True)
