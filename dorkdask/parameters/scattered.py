"""A square root of a stationary covariance on scattered nodes, without the matrix itself.

A Cholesky factorisation with pivoting picks the nodes whose values decide most of the field. The
terms are the principal components of what those decide, and the kernel carries them to every other
node (Nyström's method). Distances are in units of the correlation length.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ..caching import cached_property
from ..errors import DorkValueError
from .covariance import MOST_BY_DEFAULT, MOST_TERMS, default_terms, with_signs
from .kernels import Kernel

_MOST_PIVOTS = 1500
"""Unless more terms are asked for. Their eigenvectors take about a second."""

_LEAST_VARIANCE, _ROUNDING = 1e-6, 1e-12
"""A node with less than this left is no pivot: by default, and if the terms are given."""

_ENTRIES_AT_ONCE = 2**17

_LARGEST_HELD = 2**28
"""Entries of the terms. Beyond this, each product evaluates the kernel again."""


@dataclass(frozen=True, eq=False)
class ScatteredRoot:
    """A matrix ``B`` of shape (nodes, terms), for which ``B Bᵀ`` is close to the correlation."""

    nodes: np.ndarray
    pivots: np.ndarray
    mixing: np.ndarray
    kernel: Kernel
    kept: float

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_whole"}

    @property
    def terms(self) -> int:
        return self.mixing.shape[1]

    @cached_property
    def _whole(self) -> np.ndarray:
        return _product(self.kernel, self.nodes, self.pivots, self.mixing)

    def __matmul__(self, xi: np.ndarray) -> np.ndarray:
        """From shape (terms, k) to shape (nodes, k)."""
        if len(self.nodes) * self.terms <= _LARGEST_HELD:
            return self._whole @ xi
        return _product(self.kernel, self.nodes, self.pivots, self.mixing @ xi)


def _product(
    kernel: Kernel, nodes: np.ndarray, pivots: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    product = np.empty((len(nodes), weights.shape[1]), weights.dtype)
    step = max(_ENTRIES_AT_ONCE // len(pivots), 64)
    for rows in (slice(first, first + step) for first in range(0, len(nodes), step)):
        product[rows] = _correlation(kernel, nodes[rows], pivots) @ weights
    return product


def _correlation(kernel: Kernel, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    values = kernel(scipy.spatial.distance.cdist(x, y))
    values[abs(values) < 1e-30] = 0  # subnormal numbers are slow to multiply
    return values


def _some(count: int, seed: int) -> np.ndarray:
    """The same nodes in any process, and all if they are few."""
    order = np.argsort(np.random.PCG64(seed).random_raw(count), kind="stable")
    return np.sort(order[:MOST_TERMS])


def scattered_root(nodes: np.ndarray, kernel: Kernel, terms: int | None) -> ScatteredRoot:
    """The leading terms, for nodes of shape (nodes, dimensions)."""
    candidates = nodes[_some(len(nodes), seed=0)]
    # Uneven weights break the symmetries of a mesh, which would leave the pivots and the
    # eigenvectors to the rounding of each CPU.
    weights = 1 + 0.05 * np.sin(np.arange(1.0, len(candidates) + 1) ** 2)
    C = _correlation(kernel, candidates, candidates) * weights * weights[:, None]
    least = _LEAST_VARIANCE if terms is None else _ROUNDING
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(C.T, tol=least, lower=1, overwrite_a=1)
    if terms is not None and terms > rank:
        raise DorkValueError(
            f"terms={terms} is more than these nodes can give; use terms <= {rank}"
        )
    rank = min(rank, max(_MOST_PIVOTS, 3 * (terms or 0) // 2))
    L, pivots = np.tril(factor[:, :rank]), order[:rank] - 1
    variances, vectors = np.linalg.eigh(L.T @ L)
    shares = np.cumsum(variances[::-1]) / (weights @ weights)
    # The candidates flatter the terms that were fitted to them, so other nodes decide the count.
    vectors = vectors[:, ::-1][:, : terms or min(2 * default_terms(shares), MOST_BY_DEFAULT)]
    mixing = scipy.linalg.solve_triangular(L[:rank], with_signs(vectors), trans="T", lower=True)
    mixing *= weights[pivots, None]
    rows = _product(kernel, nodes[_some(len(nodes), seed=1)], candidates[pivots], mixing)
    kept = np.minimum(np.cumsum((rows**2).mean(axis=0)), 1)
    count = terms or default_terms(kept)
    mixing = np.ascontiguousarray(mixing[:, :count])
    return ScatteredRoot(nodes, candidates[pivots], mixing, kernel, float(kept[count - 1]))
