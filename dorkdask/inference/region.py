"""The values of the parameters for which a reduced model was built."""

from dataclasses import dataclass

import numpy as np

from .full_order import Arrays

_MARGIN = 0.05
"""Of its range, on each side. An optimiser may sit on a prior's bound, or step a little past it."""

_FEW_VALUES = 32
"""A number with fewer may stand for a case, and nothing is known of what lies between them."""

_MOST_CORRELATED = 64
"""With more numbers, the product with their covariance costs as much as a small reduced model."""

_SORTED = 2048
"""The members in which the distinct values are counted."""


def real_rows(given: Arrays) -> np.ndarray:
    """A row for each member, with all its real numbers."""
    flat = [A.reshape(len(A), -1) for A in given.values()]
    parts = [part for A in flat for part in ((A.real, A.imag) if A.dtype.kind == "c" else (A,))]
    return np.concatenate(parts, axis=1, dtype=float)


@dataclass(frozen=True)
class Region:
    """Within a box and within an ellipsoid, which matters where parameters are correlated.

    Attributes
    ----------
    discrete, cases
        The numbers that have few values, and a row of these for each.
    whitening
        Maps the offset from the `center` to a vector that is no longer than 1 in the ellipsoid.
    """

    low: np.ndarray
    high: np.ndarray
    discrete: np.ndarray
    cases: np.ndarray
    center: np.ndarray
    whitening: np.ndarray

    @classmethod
    def of(cls, given: Arrays) -> "Region":
        """That which these members fill."""
        rows = real_rows(given)
        low, high, center, spread = rows.min(0), rows.max(0), rows.mean(0), rows.std(0)
        ordered = np.sort(rows[:_SORTED], axis=0)
        few = np.count_nonzero(np.diff(ordered, axis=0), axis=0) + 1 < _FEW_VALUES
        cases = np.array([np.resize(np.unique(own), _FEW_VALUES) for own in ordered.T[few]])
        whitening = np.zeros((len(center), 0))
        if 1 < np.count_nonzero(~few) <= _MOST_CORRELATED:
            scale = np.where(few, 0, 1 / np.where(few, 1, spread))
            scaled = (rows - center) * scale
            squares, axes = np.linalg.eigh(scaled.T[~few] @ scaled[:, ~few] / len(rows))
            whitening = np.zeros((len(center), len(axes)))
            whitening[~few] = scale[~few, None] * axes / np.sqrt(np.maximum(squares, 1e-14))
            radius = np.linalg.norm((rows - center) @ whitening, axis=1).max()
            whitening /= radius * (1 + 4 * _MARGIN)
        margin = _MARGIN * (high - low)
        return cls(low - margin, high + margin, np.flatnonzero(few), cases, center, whitening)

    @property
    def is_discrete(self) -> bool:
        """Whether it has only single points."""
        return len(self.discrete) == len(self.low)

    def holds(self, given: Arrays) -> np.ndarray:
        """For each member."""
        rows = real_rows(given)
        inside = np.asarray(((self.low <= rows) & (rows <= self.high)).all(axis=1))
        if self.whitening.size:
            offsets = (rows - self.center) @ self.whitening
            inside &= np.einsum("ij,ij->i", offsets, offsets) <= 1
        if len(self.discrete):
            known = np.zeros((len(rows), len(self.discrete)), bool)
            for case in self.cases.T:
                known |= rows[:, self.discrete] == case
            inside &= known.all(axis=1)
        return inside
