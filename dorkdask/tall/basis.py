"""A basis for a chunked tall matrix that each block finds from its own rows."""

import operator
from collections.abc import Callable, Sequence
from functools import partial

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
        # The results of a block stay together, because each task costs milliseconds.
        factored = chunked.build("sweep", calls, inputs, self._chunks, width, K.dtype)
        calls = [(operator.getitem, block(factored, i), 1) for i in blocks]
        columns, dtype = sum(A.shape[1] for A in inputs[:narrow]), np.result_type(K, *others)
        small = chunked.build("coordinates", calls, [factored], self._heights, columns, dtype)
        self._factored, small = chunked.persist(factored, small)
        self._matrices = matrices
        self.coordinates = chunked.compute(small)
        """``Bᴴ K``, and beside it the same for `others`."""

    def _calls(self, function: Callable[..., np.ndarray], C: np.ndarray) -> list[chunked.Call]:
        return [
            (function, block(self._factored, i), C[start:stop])
            for i, (start, stop) in enumerate(chunked.bounds(self._heights))
        ]

    def lift(self, C: np.ndarray) -> da.Array:
        """``B C``."""
        inputs, dtype = [self._factored], np.result_type(self._factored, C)
        return chunked.build("lift", self._calls(_lift, C), inputs, self._chunks, C.shape[1], dtype)

    def adjoint(self, index: int, C: np.ndarray) -> da.Array:
        """``Aᴴ B C`` in one chunk for one of `matrices`, without reading it again."""
        A, calls = self._matrices[index], self._calls(partial(_adjoint, index), C)
        inputs, dtype = [self._factored], np.result_type(A, self._factored, C)
        return chunked.build_sums("adjoint", [calls], inputs, A.shape[1:], C.shape[1], dtype)


_Factored = tuple[np.ndarray, ...]
"""A block's Q, the coordinates in it of the narrow matrices, and those of each wide one."""


def _factor(narrow: int, K: np.ndarray, *blocks: np.ndarray) -> _Factored:
    Q, R = dense.qr(K)
    coordinates = [R, *(dense.inner(Q, A) for A in blocks)]
    return Q, np.hstack(coordinates[:narrow]), *coordinates[narrow:]


def _lift(factored: _Factored, C: np.ndarray) -> np.ndarray:
    return dense.times(factored[0], C)


def _adjoint(index: int, factored: _Factored, C: np.ndarray) -> np.ndarray:
    return dense.H(dense.H(C) @ factored[2 + index])
