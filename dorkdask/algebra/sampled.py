"""An entrywise function from a few of its rows and columns (DEIM).

Pivoted QRs of ``Uᴴ`` and ``Vᴴ`` pick rows ``I`` and columns ``J``. With ``Pu = U U[I]⁻¹`` and
``Pv = V V[J]⁻¹``, a term ``F`` becomes ``Pu F[I, :] + (F[:, J] − Pu F[I, J]) Pvᴴ``, which is
tangent at ``X`` and equals ``F`` on those rows and columns. The points are picked again every tenth
step, when the rank changes, and when they become ill-conditioned.

A check builds a cross approximation of what was missed, from further rows and columns. It is added
to the term, which lets the rank grow. With `tol` the check runs for every evaluation, and repeats
until the error is within the step's allowance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import tall
from ..tall import Axis, Space, Tall, dense, rowwise
from ..tall.dense import H
from .factored import Factored, LowRank
from .linear import combination
from .operator import EVERY, Operator

_CHECKED = 4
"""How many random rows, and as many random columns, a check looks at."""


@dataclass
class Points:
    """The rows and columns at which to interpolate, and how much they amplified when picked."""

    rows: list[int]
    columns: list[int]
    amplification: float = 0.0

    @classmethod
    def pick(cls, X: LowRank) -> "Points":
        """The pivots of the two bases of `X`."""
        return cls(X.space.pivots(X.U).tolist(), X.columns.pivots(X.Z_qr[0]).tolist())


class Tangent:
    """The oblique projection onto the tangent space at `X` that interpolates at `points`."""

    def __init__(self, X: LowRank, points: Points) -> None:
        self._X, self._V = X, X.Z_qr[0]
        self._I, self._J = np.array(points.rows), np.array(points.columns)
        blocks = X.rows.take(X.U, self._I), X.columns.take(self._V, self._J)
        self._inverses = X.space.factorise(_inverses, np.stack(blocks))
        self.amplification = float(abs(self._inverses).max(axis=(1, 2)).prod())

    def __call__(self, F: Operator) -> Operator:
        X, (from_rows, from_columns) = self._X, self._inverses
        basis = tall.keep(tall.times(X.U, from_rows))
        C = _columns(F, self._J)
        rest = tall.times(C - tall.times(basis, X.rows.take(C, self._I)), H(from_columns))
        parts = (basis, _rows(F, self._I)), (tall.keep(rest), self._V)
        return combination([(Factored(L, R, F.rows, F.columns), 1) for L, R in parts])


def _inverses(blocks: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        return np.full_like(blocks, np.inf)


def rough_norm(A: Operator) -> float:
    """The norm of a sum of factored matrices that do not cancel, from their Gram matrices."""
    terms, square = list(getattr(A, "terms", {A: 1}).items()), 0.0
    for i, (B, b) in enumerate(terms):
        for C, c in terms[i:]:
            left, right = A.rows.inner(B.left, C.left), rowwise.inner(B.right, C.right)
            square += (1 if B is C else 2) * (b.conjugate() * c * np.vdot(right, left)).real
    return math.sqrt(abs(A.columns.sum(square)))


def missed(F: Operator, approximation: Operator, key: Sequence[int]) -> Factored:
    """A cross approximation of ``F - approximation``, from rows and columns of its own choice.

    Its norm estimates the error, and it holds the directions in which the rank should grow.
    Random columns alone would miss a narrow feature, so random rows point to further columns.
    """
    E, rows, columns = F - approximation, F.rows, F.columns
    random = np.random.default_rng(list(key))
    I, J = (
        np.sort(random.choice(axis.total, min(_CHECKED, axis.total), replace=False))
        for axis in (rows, columns)
    )
    J = np.union1d(J, columns.pivots(_span(_rows(E, I), columns, F.space)))
    Q = F.space.keep(_span(_columns(E, J), rows, F.space))
    I = F.space.pivots(Q)
    L = tall.keep(tall.times(Q, np.linalg.inv(rows.take(Q, I))))
    return Factored(L, _rows(E, I), rows, columns)


def _span(A: Tall, axis: Axis, space: Space) -> Tall:
    """A basis of `A`, without directions that rounding would choose differently on each layout."""
    Q, R = axis.qr(A)
    W, s, _ = space.factorise(dense.svd, R)
    return tall.keep(tall.times(Q, W[:, : max(sum(s > 1e-5 * s[0]), 1)]))


def _rows(F: Operator, I: np.ndarray) -> Tall:
    """``F[I]ᴴ``."""
    dtype = F.dtype if F.dtype.kind in "fc" else float
    if F.rows.chunks or F.columns.chunks:
        return tall.keep(F.columns.adopt(H(F.entries(I, EVERY)).astype(dtype)))
    # In blocks, so that the temporaries of the expression stay in the cache.
    out, width = np.empty((len(I), F.columns.size), dtype), 2**15 // len(I) + 1
    for start in range(0, F.columns.size, width):
        block = slice(start, start + width)
        out[:, block] = dense.conj(F.entries(I, block))
    return out.T


def _columns(F: Operator, J: np.ndarray) -> Tall:
    """``F[:, J]``."""
    dtype = F.dtype if F.dtype.kind in "fc" else float
    mine, local = F.columns.owned(J)
    C = F.entries(EVERY, local).astype(dtype, copy=False)
    return tall.keep(F.rows.adopt(F.columns.gather(C, mine)))
