"""A real basis for many long vectors, without keeping them."""

import numpy as np

from ..tall import Rows, dense


def as_real(A: np.ndarray) -> np.ndarray:
    """The real parts of the rows, and below them the imaginary parts."""
    return np.concatenate([A.real, A.imag]) if A.dtype.kind == "c" else A


def as_complex(A: np.ndarray, size: int) -> np.ndarray:
    """The reverse, if there are twice as many rows."""
    return A if len(A) == size else A[:size] + 1j * A[size:]


class Sketch:
    """Random mixtures of many vectors, which have nearly their leading singular vectors."""

    def __init__(self, rows: Rows, width: int, dtype: np.dtype) -> None:
        dtype = dtype if dtype.kind in "fc" else np.dtype(float)
        self.mixtures, self.count, self._rows = np.zeros((rows.size, width), dtype), 0, rows

    def add(self, block: np.ndarray, mixing: np.ndarray) -> None:
        """Take in the columns of `block`. `mixing` has entries of variance 1 / width."""
        dense.add_times(self.mixtures, block[:, : len(mixing)], mixing)
        self.count += len(mixing)

    def basis(self, scale: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Real singular vectors, and the size that each has in a typical vector."""
        mixtures = self.mixtures if scale is None else self.mixtures * scale[:, None]
        # A term may be NaN in rows that nothing uses.
        vectors, sizes = self._rows.svd(dense.finite(as_real(mixtures)))
        return vectors, sizes / max(self.count, 1) ** 0.5
