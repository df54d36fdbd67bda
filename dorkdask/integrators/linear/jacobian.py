"""Each member's Jacobian matrix, by finite differences: its solves, and its largest eigenvalue."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...tall import Rows, dense

Map = Callable[[np.ndarray], np.ndarray]

_SMALL = 40
"""Up to this size the matrices are inverted whole."""

ROUNDS, LENGTH, LEAST_LENGTH = 7, 10, 1e-290
"""Of a power iteration. Its vectors are scaled to so many nudges, unless they have vanished."""


def _nudges(X: np.ndarray, typical: np.ndarray | float) -> np.ndarray:
    return 1e-7 * np.maximum(abs(X), 1e-2 * typical)


class Band:
    """An order of the rows in which every Jacobian matrix is banded."""

    def __init__(
        self, pattern: scipy.sparse.csr_array | None, size: int, mass: scipy.sparse.csr_array | None
    ) -> None:
        self.size, self._mass, self.width = size, mass, size - 1
        self._order: np.ndarray | None = None
        self._whole = pattern is None or size <= _SMALL
        if pattern is None or self._whole:
            return
        entries = pattern.tocoo()
        self.width = int(abs(entries.row - entries.col).max())
        if self.width > 1:
            order = reverse_cuthill_mckee(scipy.sparse.csr_matrix(pattern + pattern.T), True)
            place = np.argsort(order)
            if (width := int(abs(place[entries.row] - place[entries.col]).max())) < self.width:
                self._order, self.width = order, width
        self.width = max(self.width, 1)

    def costs(self, evaluation: float) -> tuple[float, float]:
        """Of forming and factoring one member's matrix, and of a solve."""
        size, width = self.size, self.width
        if self._whole:
            return size * (evaluation + 5 * size) + size**3 + 3000, 2 * size**2
        factoring, solving = (50, 50) if width == 1 else (150 + 3 * width**2, 100 + 4 * width)
        return (2 * width + 1) * (evaluation + 15 * size) + factoring * size, solving * size

    def resolvent(self, f: Map, X: np.ndarray, h: float, typical: np.ndarray | float) -> Map:
        """``(M − hJ)⁻¹ M``, where J is the Jacobian matrix of `f` at each column of `X`."""
        base, nudges = f(X), _nudges(X, typical)
        solve = (self._inverted if self._whole else self._banded)(f, X, base, nudges, h)
        return solve if (mass := self._mass) is None else lambda B: solve(mass @ B)

    def _inverted(
        self, f: Map, X: np.ndarray, base: np.ndarray, nudges: np.ndarray, h: float
    ) -> Map:
        A = np.empty((self.size, *X.shape), base.dtype)
        for j in range(self.size):
            nudged = X.astype(base.dtype)
            nudged[j] += nudges[j]
            np.multiply(f(nudged) - base, -h / nudges[j], out=A[j])
        A += (np.eye(self.size) if self._mass is None else self._mass.toarray().T)[:, :, None]
        try:
            inverse = np.ascontiguousarray(np.linalg.inv(A.T).transpose(1, 2, 0))
        except np.linalg.LinAlgError:
            return lambda B: np.full_like(B, np.nan)
        return lambda B: np.einsum("ijk,jk->ik", inverse, B)

    def _banded(self, f: Map, X: np.ndarray, base: np.ndarray, nudges: np.ndarray, h: float) -> Map:
        """The members' matrices lie along the diagonal of one, which LAPACK factors in one call."""
        size, width, count = self.size, self.width, X.shape[1]
        order = np.arange(size) if self._order is None else self._order
        period, mass = 2 * width + 1, self._mass
        # bands[width + d, j] is the entry in row j + d and column j, in the new order.
        bands = np.zeros((period, size, count), base.dtype)
        for colour in range(min(period, size)):
            nudged, picked = X.astype(base.dtype), order[colour::period]
            nudged[picked] += nudges[picked]
            change = np.pad((f(nudged) - base)[order], ((width, width + period), (0, 0)))
            rows = change[colour : colour + len(picked) * period].reshape(-1, period, count)
            bands[:, colour::period] = rows.transpose(1, 0, 2) * (-h / nudges[picked])
        if mass is None:
            bands[width] += 1
        else:
            mass = mass if self._order is None else mass[order][:, order]
            for d in range(-width, width + 1):
                bands[width + d, max(-d, 0) : size - max(d, 0)] += mass.diagonal(-d)[:, None]
        solve = _factored(bands.transpose(0, 2, 1).reshape(period, -1), width)

        def act(B: np.ndarray) -> np.ndarray:
            B = B if self._order is None else B[order]
            solved = solve(B.T.flatten()).reshape(count, size).T
            return solved if self._order is None else solved[np.argsort(order)]

        return act


def _factored(bands: np.ndarray, width: int) -> Map:
    if width == 1:
        *factors, _ = dense.lapack("gttrf", bands.dtype)(bands[2, :-1], bands[1], bands[0, 1:])
        return lambda b: dense.lapack("gttrs", bands.dtype)(*factors, b, overwrite_b=True)[0]
    room = np.zeros((3 * width + 1, bands.shape[1]), bands.dtype, "F")
    room[width:] = bands
    lu, pivots, _ = dense.lapack("gbtrf", bands.dtype)(room, width, width, overwrite_ab=True)
    return lambda b: dense.lapack("gbtrs", bands.dtype)(lu, width, width, b, pivots)[0]


Rounds = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From the states, a first vector and each row's nudge, to three numbers for each member.

They are the lengths of the last image and of the one before, and the last inner product.
"""


def rounds_of(f: Map, rows: Rows) -> Rounds:
    """Power iteration with differences of `f`."""

    def iterate(X: np.ndarray, first: np.ndarray, nudge: np.ndarray) -> np.ndarray:
        base, V = f(X), first * np.ones(X.shape[1])
        before = length = np.sqrt(rows.sum(dense.column_dots(V, V)))
        for _ in range(ROUNDS):
            V = V * (LENGTH / np.maximum(length, LEAST_LENGTH))
            # Where a model has no value on one side of the state, that entry is left out.
            image = dense.finite((f(X + nudge * V) - base) / nudge)
            dots = rows.sum(np.array([dense.column_dots(W, image) for W in (V, image)]))
            before, length, V = length, np.sqrt(dots[1]), image
        return np.array([length, before, dots[0]])

    return iterate


def dominant(
    iterate: Rounds, X: np.ndarray, typical: np.ndarray | float, rows: Rows
) -> tuple[float, bool]:
    """The largest size of an eigenvalue over the members, and whether it is real and negative.

    Found by power iteration, so it is only within a tenth or so.
    """
    nudge = 1e-8 * np.asarray(typical)
    first = rows.own(np.random.default_rng(0).standard_normal((rows.total, 1)))
    # Off any threshold, where a jump would pass for stiffness.
    length, before, product = iterate(X + 3 * LENGTH * nudge, first, nudge)
    # Two rounds, because the growth of a pair ±iω alternates.
    radii = 1.05 * np.sqrt(before / LENGTH * (length / LENGTH))
    worst = int(radii.argmax())
    return float(radii[worst]), bool(product[worst] / LENGTH**2 < -0.85 * radii[worst])
