"""A basis for a chunked tall matrix that each block finds from its own rows."""

from collections.abc import Sequence

import dask.array as da
import numpy as np

from . import chunked, dense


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
        Wide arrays ``A`` in blocks of whole rows, chunked like `K`.
    """

    def __init__(
        self, K: da.Array, others: Sequence[da.Array], matrices: Sequence[da.Array]
    ) -> None:
        self._chunks, width = K.chunks[0], K.shape[1]
        self._heights = tuple(min(height, width) for height in self._chunks)
        others = [chunked.with_chunks(A, self._chunks) for A in others]
        dtype = np.result_type(K, *others)
        blocks = range(len(self._chunks))

        calls = [(_padded_q, chunked.block(K, i)) for i in blocks]
        Q = chunked.build("basis", calls, [K], self._chunks, width, K.dtype)

        def coordinates(A: da.Array) -> da.Array:
            calls = [(_coordinates, chunked.block(Q, i), chunked.block(A, i)) for i in blocks]
            return chunked.build("coordinates", calls, [Q, A], self._heights, A.shape[1], dtype)

        self._Q, *kept = chunked.persist(Q, *map(coordinates, [K, *others, *matrices]))
        self.coordinates = list(da.compute(*kept[: 1 + len(others)]))
        """``Bᴴ K``, then the same for `others`."""
        self._projected = kept[1 + len(others) :]

    def lift(self, C: np.ndarray) -> da.Array:
        """``B C``."""
        calls = [
            (_lift, chunked.block(self._Q, i), C[start:stop])
            for i, (start, stop) in enumerate(chunked.bounds(self._heights))
        ]
        dtype = np.result_type(self._Q, C)
        return chunked.build("lift", calls, [self._Q], self._chunks, C.shape[1], dtype)

    def adjoint(self, index: int, C: np.ndarray) -> np.ndarray:
        """``Aᴴ B C`` for one of `matrices`, without reading it again."""
        P = self._projected[index]
        return chunked.sum_rows(dense.inner, [P, C], (P.shape[1], C.shape[1]), np.result_type(P, C))


def _padded_q(block: np.ndarray) -> np.ndarray:
    Q, _ = dense.qr(block)
    missing = block.shape[1] - Q.shape[1]
    return np.pad(Q, ((0, 0), (0, missing))) if missing else Q


def _coordinates(Q: np.ndarray, block: np.ndarray) -> np.ndarray:
    return dense.inner(Q[:, : len(Q)], block)


def _lift(Q: np.ndarray, C: np.ndarray) -> np.ndarray:
    return dense.times(Q[:, : len(C)], C)
