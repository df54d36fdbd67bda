"""The rows of the vectors of one length that this process holds, and the work across rows."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.sparse

from . import dense
from .group import ALONE, Group

T = TypeVar("T")


class Rows:
    """All `total` rows, of which each worker of the `group` has a copy. `Slab` holds only some.

    A tall array has the `size` rows that are held. Indices always count all rows, and every
    result that is not tall has the same bits on each worker.
    """

    def __init__(self, total: int, group: Group = ALONE) -> None:
        self.total, self.size, self.group = total, total, group

    def of(self, A: np.ndarray) -> "Rows":
        """Those of an array that may have imaginary parts below its real parts."""
        return self if len(A) == self.size else Rows(2 * self.total, self.group)

    def own(self, A: np.ndarray) -> np.ndarray:
        """The held rows of an array that has all."""
        return A

    def within(self, rows: slice) -> slice:
        """Where the held ones among a run of rows lie."""
        return rows

    def whole(self, A: np.ndarray) -> np.ndarray:
        """All rows of a thin array, whoever holds them."""
        return A

    def take(self, A: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """A few rows, whoever holds them."""
        return A[indices]

    def product(self, M: np.ndarray | scipy.sparse.csr_array, A: np.ndarray) -> np.ndarray:
        """``M @ A``, for an `M` with a few rows."""
        return M @ A

    def sum(self, value: np.ndarray) -> np.ndarray:
        """Over all rows, from the sum over those that are held."""
        return value

    def max(self, value: np.ndarray) -> np.ndarray:
        """Over all rows, from the largest among those that are held."""
        return value

    def agree(self, value: T) -> T:
        """One worker's result of some small work that all have done, and may round differently."""
        return self.group.agree(value)

    def replicated(self, function: Callable[..., T], *arguments: object) -> T:
        """The result of some work on short arrays, which each worker has a copy of."""
        return self.agree(function(*arguments))

    def svd(self, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The left singular vectors of a tall array, and its singular values."""
        return self.agree(dense.left_singular(A))

    def inner(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """``Aᴴ B``."""
        return self.sum(dense.inner(A, B))

    def qr(self, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reduced QR factorisation."""
        return self.agree(dense.qr(A))

    def pivots(self, A: np.ndarray) -> np.ndarray:
        """The rows that Gaussian elimination picks, one for each column of a real matrix."""
        biased = np.multiply(A, bias(np.arange(len(A)))[:, None], order="F")
        _, swaps, _ = dense.lapack("getrf", biased.dtype)(biased, overwrite_a=True)
        order = np.arange(len(A))
        for i, j in enumerate(swaps):
            order[i], order[j] = order[j], order[i]
        return self.agree(order[: len(swaps)])


def bias(indices: np.ndarray) -> np.ndarray:
    """Factors near 1. Symmetric models have ties, which rounding would break at random."""
    return 1 + 1e-3 / 2**32 * (indices * 2654435761 & 2**32 - 1)
