"""The basis of a reduced model."""

import numpy as np

from ..evaluation import as_complex, as_real
from ..tall import Rows, dense


def tails(sizes: np.ndarray) -> np.ndarray:
    """For each rank from 0 on, the norm of the singular values beyond it."""
    return np.append(np.hypot.accumulate(sizes[::-1])[::-1], 0)


class Modes:
    """A real basis, orthonormal once each row is multiplied by its `scale`."""

    def __init__(self, basis: np.ndarray, scale: np.ndarray, rows: Rows) -> None:
        self._basis, self.scale, self._rows = basis, scale[:, None], rows
        self.vectors = as_complex(basis, len(scale)) / self.scale

    def coefficients(self, X: np.ndarray) -> np.ndarray:
        """Of the nearest states that the modes span."""
        return self._rows.inner(
            self._basis, as_real((X * self.scale).astype(self.vectors.dtype, copy=False))
        )

    def transfer(self, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Maps from coefficients of other modes to these, and to a vector as long as the rest."""
        entry = self.coefficients(before)
        rest = as_real(before * self.scale) - dense.times(self._basis, entry)
        squares, directions = np.linalg.eigh(self._rows.inner(rest, rest))
        return entry, (directions * np.sqrt(abs(squares))).T[-8:]
