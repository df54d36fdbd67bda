"""A basis for a chunked tall matrix that each block finds from its own rows."""

import operator
from collections.abc import Sequence

import dask.array as da
import numpy as np

from . import chunked, dense
from .chunked import block


class BlockBasis:
    """The block-diagonal ``B`` whose blocks are the Q of each chunk of `K`.

    In this basis `K` is a small matrix, so a retraction can finish in memory. A chunk needs no
    other chunk to find its Q, so ``Aᴴ B`` is taken while the rows of ``A`` that gave `K` are
    still at hand: one read of ``A`` serves both products of a sweep.

    Parameters
    ----------
    K
        The matrix to span.
    others
        Further matrices whose coordinates are wanted, spanned or not.
    matrices
        Wide arrays ``A`` in blocks of whole rows.
    """

    def __init__(
        self, K: da.Array, others: Sequence[da.Array], matrices: Sequence[da.Array]
    ) -> None:
        self._chunks, width = K.chunks[0], K.shape[1]
        self._heights = tuple(min(height, width) for height in self._chunks)
        blocks = range(len(self._chunks))
        inputs = [chunked.with_chunks(A, self._chunks) for A in (K, *others, *matrices)]
        narrow = 1 + len(others)

        calls = [(_factor, narrow, *(block(A, i) for A in inputs)) for i in blocks]
        factored = chunked.build("sweep", calls, inputs, self._chunks, width, K.dtype)

        def part(index: int, chunks: chunked.Chunks, width: int, *of: da.Array) -> da.Array:
            calls = [(operator.getitem, block(factored, i), index) for i in blocks]
            return chunked.build("basis", calls, [factored], chunks, width, np.result_type(K, *of))

        self._Q, coordinates, *self._projected = chunked.persist(
            part(0, self._chunks, width),
            part(1, self._heights, sum(A.shape[1] for A in inputs[:narrow]), *others),
            *(part(2 + k, self._heights, A.shape[1], A) for k, A in enumerate(matrices)),
        )
        self.coordinates = chunked.compute(coordinates)
        """``Bᴴ K``, and beside it the same for `others`."""

    def _slices(self, C: np.ndarray) -> list[np.ndarray]:
        return [C[start:stop] for start, stop in chunked.bounds(self._heights)]

    def lift(self, C: np.ndarray) -> da.Array:
        """``B C``."""
        calls = [(_lift, block(self._Q, i), part) for i, part in enumerate(self._slices(C))]
        dtype = np.result_type(self._Q, C)
        return chunked.build("lift", calls, [self._Q], self._chunks, C.shape[1], dtype)

    def adjoint(self, index: int, C: np.ndarray) -> np.ndarray:
        """``Aᴴ B C`` for one of `matrices`, without reading it again."""
        P = self._projected[index]
        calls = [(dense.inner, block(P, i), part) for i, part in enumerate(self._slices(C))]
        dtype = np.result_type(P, C)
        total = chunked.build_sums("adjoint", [calls], [P], P.shape[1:], C.shape[1], dtype)
        return chunked.compute(total)


def _factor(narrow: int, K: np.ndarray, *blocks: np.ndarray) -> tuple[np.ndarray, ...]:
    """This block's Q, the coordinates in it of the first `narrow` blocks, and those of the rest."""
    Q, R = dense.qr(K)
    coordinates = [R, *(dense.inner(Q, A) for A in blocks)]
    if missing := K.shape[1] - Q.shape[1]:
        Q = np.pad(Q, ((0, 0), (0, missing)))
    return Q, np.hstack(coordinates[:narrow]), *coordinates[narrow:]


def _lift(Q: np.ndarray, C: np.ndarray) -> np.ndarray:
    return dense.times(Q[:, : len(C)], C)
