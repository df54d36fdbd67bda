"""Norms of dense states, for each field and member by itself."""

import numpy as np

from ...model import Layout
from ...tall import Rows, dense


class Meter:
    """Measures in the cell sizes of a model. Arrays have the `rows` that this process holds."""

    def __init__(
        self, layout: Layout, root_weights: np.ndarray | None, rows: Rows | None = None
    ) -> None:
        self.rows = held = rows or Rows(layout.size)
        self._rows = [held.within(one.rows) for one in layout.fields]
        self._roots = None if root_weights is None else held.own(root_weights)
        self._totals = np.array([one.rows.stop - one.rows.start for one in layout.fields])
        self._sizes = np.array([rows.stop - rows.start for rows in self._rows])

    def norms(self, X: np.ndarray) -> np.ndarray:
        """A row for each field, and a column for each member."""
        X = X if self._roots is None else X * self._roots[:, None]
        X = np.asarray(abs(X) if X.dtype.kind == "c" else X, float)
        norms = self._plain(X)
        if not 1e-140 < norms.max() < 1e140 and 0 < (unit := self.rows.max(abs(X).max())) < np.inf:
            return unit * self._plain(X / unit)
        return norms

    def _plain(self, X: np.ndarray) -> np.ndarray:
        squares = np.array([dense.column_dots(X[rows], X[rows]) for rows in self._rows])
        return np.sqrt(self.rows.sum(squares))

    def typical(self, X: np.ndarray) -> np.ndarray:
        """A column with the usual size of an entry of each row's field, and never zero."""
        sizes = rms(self.norms(X)) / np.sqrt(self._totals)
        return np.repeat(np.where(sizes > 0, sizes, sizes.max() or 1), self._sizes)[:, None]

    def scale(self, norms: np.ndarray, weighted: bool = True) -> np.ndarray:
        """What to multiply each row by, so that fields of these norms get the norm 1."""
        norms = np.where(norms > 0, norms, norms.max() or 1)
        return np.repeat(1 / norms, self._sizes) * (
            self._roots if weighted and self._roots is not None else 1
        )

    def relative(self, E: np.ndarray, X: np.ndarray, floors: np.ndarray | float = 0.0) -> float:
        """The norm of `E` over that of `X`, for all members together, in the worst field."""
        errors, sizes = rms(self.norms(E)), np.maximum(rms(self.norms(X)), floors)
        worst = float(np.max(errors / np.where(sizes > 0, sizes, sizes.max() or 1)))
        return worst if np.isfinite(worst) else np.inf


def rms(values: np.ndarray) -> np.ndarray:
    """The root mean square along the last axis."""
    return np.hypot.reduce(values, axis=-1) / values.shape[-1] ** 0.5
