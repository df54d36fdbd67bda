"""The two products of a sweep, ``A V`` and then ``Aᴴ U``, for one read of ``A``."""

import numpy as np

from .. import tall
from ..tall import Tall, chunked
from ..tall.basis import BlockBasis
from .factored import LowRank
from .linear import Matrix, Sum, combination
from .operator import Operator


def project(A: Operator, U: Tall) -> LowRank:
    """``U Uᴴ A``, the best approximation of `A` in the orthonormal modes `U`."""
    # Workers whose CPUs round differently would otherwise drift apart.
    U = A.columns.group.agree(tall.keep(A.rows.adopt(U)))
    return LowRank._of(U, A.adjoint(U), A.rows, A.columns)


class Image:
    """``A V`` in memory, in the coordinates of some orthonormal basis that spans it.

    For modes that fit in memory the basis is the identity. For chunked modes it is a `BlockBasis`.

    Parameters
    ----------
    A, V
        The operator, and the tall matrix to apply it to.
    U
        Modes to express in the same coordinates, as `modes`.
    spanned
        Whether `project` may be given combinations of `modes`, as well as of `product`.
    """

    product: np.ndarray
    modes: np.ndarray

    def __init__(self, A: Operator, V: Tall, U: Tall = None, spanned: bool = False) -> None:
        self._A, self._basis = A, None
        if A.rows.chunks is None:
            self.product, self.modes = A.apply(V), tall.compute(U)
            return
        self._terms = A.terms if isinstance(A, Sum) else {A: 1}
        width = V.shape[1] + (U.shape[1] if spanned else 0)
        self._stored = [B for B in self._terms if isinstance(B, Matrix) and _one_read(B, width)]
        chunks = self._stored[0].rows.chunks if self._stored else None
        self._stored = [B for B in self._stored if B.rows.chunks == chunks]
        K = chunked.with_chunks(A._apply(V), chunks or A.rows.chunks)
        others = [] if U is None or spanned else [U]
        spanning = tall.hstack([K, U]) if spanned else K
        self._basis = BlockBasis(spanning, others, [B.A for B in self._stored])
        both = np.hstack(self._basis.coordinates)
        self.product, self.modes = both[:, : V.shape[1]], both[:, V.shape[1] :]

    def project(self, Q: np.ndarray) -> LowRank:
        """The best approximation of ``A`` in the modes that have these orthonormal coordinates."""
        A, basis = self._A, self._basis
        if basis is None:
            return project(A, Q)
        U, Z = tall.keep(A.rows.adopt(basis.lift(Q))), None
        for index, B in enumerate(self._stored):
            Z = tall.accumulate(Z, self._terms[B].conjugate() * basis.adjoint(index, Q))
        stored = set(self._stored)
        if rest := [(B, c) for B, c in self._terms.items() if B not in stored]:
            Z = tall.accumulate(Z, combination(rest)._adjoint(U))
        return LowRank._of(U, tall.keep(A.columns.adopt(Z)), A.rows, A.columns)


def _one_read(A: Matrix, width: int) -> bool:
    """Whether `A` is in blocks of whole rows, whose products are small enough to keep."""
    if A.rows.chunks is None or A.columns.chunks is not None:
        return False
    kept = sum(min(height, width) for height in A.rows.chunks)
    return kept <= A.shape[0] / 8 or kept * A.shape[1] * A.dtype.itemsize <= 2**27
