"""Kalman's update of an ensemble, from sums over its members."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

_DEPENDENT = 1e-13
"""Of the largest eigenvalue of a matrix of correlations. Smaller ones are its rounding errors."""


@dataclass(frozen=True)
class Moments:
    """Of some columns: their number, their mean, and the sums of products of their anomalies."""

    count: int
    mean: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, A: np.ndarray, diagonal: bool = False) -> "Moments":
        """With `diagonal`, the `products` are only the squares."""
        mean = A.sum(axis=1) / max(A.shape[1], 1)
        A = A - mean[:, None]
        return cls(A.shape[1], mean, np.einsum("ij,ij->i", A, A) if diagonal else A @ A.T)

    @classmethod
    def merged(cls, parts: Iterable["Moments"]) -> "Moments":
        """Those of all the columns together."""
        parts = list(parts)
        counts, means = np.array([p.count for p in parts]), np.array([p.mean for p in parts]).T
        mean = means @ counts / max(counts.sum(), 1)
        apart, within = (means - mean[:, None]) * np.sqrt(counts), sum(p.products for p in parts)
        between = apart @ apart.T if np.ndim(within) == 2 else (apart**2).sum(axis=1)
        return cls(int(counts.sum()), mean, within + between)

    @property
    def covariance(self) -> np.ndarray:
        """Or the variances."""
        return self.products / (self.count - 1)

    def rows(self, rows: slice) -> "Moments":
        """Those of some rows."""
        return Moments(self.count, self.mean[rows], self.products[rows, rows])


def root(covariance: np.ndarray) -> np.ndarray:
    """A square matrix `R` with ``R Rᵀ = covariance``, which is accurate in rows of any size."""
    scale, squares, vectors = _correlations(covariance)
    return scale[:, None] * vectors * np.sqrt(squares)


def whitening(covariance: np.ndarray) -> np.ndarray:
    """Maps anomalies to uncorrelated ones of variance 1, of which there may be fewer."""
    scale, squares, vectors = _correlations(covariance)
    kept = squares > _DEPENDENT * squares.max(initial=0)
    return (vectors[:, kept] / np.sqrt(squares[kept])).T / scale


def _correlations(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 0, scale, 1)
    squares, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return scale, np.maximum(squares, 0), vectors


@dataclass(frozen=True)
class Update:
    """Gives a member's new unknowns from its column.

    A column has the member's misfits, its unknowns, and as many random numbers as misfits. A
    misfit is the member's output less the reading, over `sigma`.

    Attributes
    ----------
    before, after
        The mean of the columns, and that of the new unknowns.
    chi_square
        Of the mean misfit, given its variance. It should be near the number of misfits.
    """

    matrix: np.ndarray
    before: np.ndarray
    after: np.ndarray
    chi_square: float

    @classmethod
    def of(cls, columns: Moments, misfits: int, inflation: float) -> "Update":
        """The new mean and covariance are exactly Kalman's, for those of the inflated members.

        A square-root filter does that too, but in a nonlinear model a few of its many members
        come to carry all the spread. So the readings are perturbed, by random numbers that are
        made orthogonal to all else. Only an ensemble that is too small for that takes the root.
        """
        C, size = columns.covariance, len(columns.mean)
        y, a, e = slice(misfits), slice(misfits, size - misfits), slice(size - misfits, size)
        known = slice(a.stop)
        squares, V = np.linalg.eigh(inflation**2 * C[y, y])
        variances, cross = 1 + np.maximum(squares, 0), inflation**2 * C[a, y] @ V
        gain, misfit = (cross / variances) @ V.T, columns.mean[y]
        matrix, white = np.zeros((len(gain), size)), whitening(C[known, known])
        matrix[:, a] = inflation * np.eye(len(gain))
        if misfits and columns.count > len(white) + misfits + 2:
            explained = C[e, known] @ white.T
            rest, W = np.linalg.eigh(C[e, e] - explained @ explained.T)
            matrix[:, y], matrix[:, e] = -inflation * gain, gain @ (W / np.sqrt(rest)) @ W.T
            matrix[:, known] -= matrix[:, e] @ explained @ white
        else:
            matrix[:, y] = -inflation * (cross / (variances + np.sqrt(variances))) @ V.T
        after = columns.mean[a] - gain @ misfit
        chi_square = float(((V.T @ misfit) ** 2 / variances).sum())
        return cls(matrix, columns.mean, after, chi_square)

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        return self.after[:, None] + self.matrix @ (columns - self.before[:, None])
