"""A square root of a stationary covariance on a grid, without the matrix itself.

Along each axis, the eigenvectors of the kernel are found from a small matrix. A term of the field
is a product of one from each axis, and the products that hold the most variance are kept. For a
Gaussian kernel, or a single axis, that is the Karhunen-Loève expansion. Any other kernel is a
sum of Gaussian ones, which gives the covariance of the products axis by axis too.

All distances are in units of the correlation length.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.interpolate, which is slow to import, on first use

from ..errors import DorkValueError
from .kernels import Kernel

MOST_TERMS = 4096
MOST_BY_DEFAULT = 1000
_MOST_NODES = 2048


@dataclass(frozen=True, eq=False)
class _Shapes:
    """Functions along one axis: columns of values, or of a cubic spline's coefficients."""

    points: np.ndarray
    columns: np.ndarray
    knots: np.ndarray | None

    def __matmul__(self, weights: np.ndarray) -> np.ndarray:
        combined = self.columns @ weights
        if self.knots is None:
            return combined
        return scipy.interpolate.BSpline(self.knots, combined, 3)(self.points)


@dataclass(frozen=True, eq=False)
class Root:
    """A matrix ``B`` of shape (points, terms), for which ``B Bᵀ`` is close to the correlation."""

    axes: tuple[_Shapes, ...]
    # For each axis, which of its shapes each term has.
    chosen: tuple[np.ndarray, ...]
    # The Cholesky factor of the covariance of the terms, or its diagonal if that is all.
    mixing: np.ndarray
    kept: float

    @property
    def terms(self) -> int:
        return len(self.mixing)

    def __matmul__(self, xi: np.ndarray) -> np.ndarray:
        """From shape (terms, k) to shape (points, k)."""
        weights = self.mixing @ xi if self.mixing.ndim == 2 else self.mixing[:, None] * xi
        field = np.zeros(
            (*(axis.columns.shape[1] for axis in self.axes), xi.shape[1]), weights.dtype
        )
        field[self.chosen] = weights
        for number, axis in reversed(list(enumerate(self.axes))):
            front = np.moveaxis(field, number, 0)
            spread = axis @ front.reshape(len(front), -1)
            field = np.moveaxis(spread.reshape(len(spread), *front.shape[1:]), 0, number)
        return field.reshape(np.prod(field.shape[:-1]), xi.shape[1])


def root(axes: Sequence[np.ndarray], kernel: Kernel, terms: int | None) -> Root:
    """The leading terms."""
    separable = kernel.is_gaussian or len(axes) == 1
    # A rough field on a line keeps about 20 terms in each correlation length.
    density = 4 if kernel.is_gaussian else 60 if separable else 8
    least = 2 * (terms or 0) ** (1 / len(axes))
    nodes = [_nodes(points, density, least) for points in axes]
    most = terms or MOST_BY_DEFAULT
    spectra, vectors = zip(*(_eigenvectors(x, kernel, most) for x in nodes), strict=True)

    if separable:
        weights, diagonals = np.ones(1), [values[None] for values in spectra]
    else:
        weights, rates = kernel.as_gaussians()
        parts = [_projected(x, V, rates) for x, V in zip(nodes, vectors, strict=True)]
        diagonals = [np.diagonal(part, axis1=1, axis2=2) for part in parts]
    variances = np.zeros([V.shape[1] for V in vectors])
    for number, weight in enumerate(weights):
        product = weight
        for diagonal in diagonals:
            product = np.multiply.outer(product, diagonal[number])
        variances += product
    if terms is not None and terms > variances.size:
        raise DorkValueError(
            f"terms={terms} is more than this grid can give; use terms <= {variances.size}"
        )
    # Equal terms, as on a square, must come in the same order however the CPU rounds.
    order = np.argsort(-variances.astype(np.float32), axis=None, kind="stable")[:most]
    kept = np.cumsum(variances.flat[order])
    terms = terms or default_terms(kept)
    chosen = np.unravel_index(order[:terms], variances.shape)

    if separable:
        mixing = np.sqrt(variances[chosen])
    else:
        covariance = np.zeros((terms, terms))
        for number, weight in enumerate(weights):
            factors = [part[number][own][:, own] for part, own in zip(parts, chosen, strict=True)]
            covariance += weight * np.prod(factors, axis=0)
        # Unlike eigenvectors, a Cholesky factor is unique. Repeated points make it singular.
        mixing = np.linalg.cholesky(covariance + 1e-14 * np.eye(terms))
    shapes = tuple(
        _shapes(points, x, V[:, : own.max() + 1])
        for points, x, V, own in zip(axes, nodes, vectors, chosen, strict=True)
    )
    return Root(shapes, chosen, mixing, min(float(kept[terms - 1]), 1.0))


def default_terms(kept: np.ndarray) -> int:
    """Enough for 99% of the variance, and 99.9% if that is cheap, from what each number keeps."""
    enough, plenty = 1 + np.searchsorted(kept, [0.99, 0.999])
    return int(min(max(enough, min(plenty, 100)), len(kept)))


def with_signs(vectors: np.ndarray) -> np.ndarray:
    """A probe with no symmetry fixes the signs of eigenvectors, which LAPACK leaves open."""
    return vectors * np.where(np.sin(np.arange(1.0, len(vectors) + 1) ** 2) @ vectors < 0, -1, 1)


def _nodes(points: np.ndarray, density: float, least: float) -> np.ndarray:
    """The points of an axis, or fewer from which they can be interpolated."""
    span = float(np.ptp(points))
    count = int(np.clip(max(density * span, least), 256, _MOST_NODES))
    if len(points) <= min(2 * count, _MOST_NODES):
        return points
    if span == 0 or span > _MOST_NODES / 2:
        raise DorkValueError(
            f"an axis of {len(points)} points spans {span:.4g} times length, and a random field "
            f"can have above 0 and up to {_MOST_NODES // 2}; change length, or the axis"
        )
    return np.linspace(points.min(), points.max(), count)


def _eigenvectors(x: np.ndarray, kernel: Kernel, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the variance along one axis, largest first, and their unit vectors."""
    values, vectors = np.linalg.eigh(kernel(abs(x[:, None] - x)))
    return np.maximum(values[::-1][:most], 0) / len(x), with_signs(vectors[:, ::-1][:, :most])


def _projected(x: np.ndarray, vectors: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Gaussian kernels along one axis, in the basis of `vectors`."""
    squares = (x[:, None] - x) ** 2
    # The floor keeps out subnormal numbers, which are slow to multiply.
    kernels = (np.exp(np.maximum(-rate * squares, -80)) for rate in rates)
    return np.array([vectors.T @ kernel @ vectors for kernel in kernels]) / len(x)


def _shapes(points: np.ndarray, nodes: np.ndarray, vectors: np.ndarray) -> _Shapes:
    values = vectors * np.sqrt(len(nodes))
    if nodes is points:
        return _Shapes(points, values, None)
    spline = scipy.interpolate.make_interp_spline(nodes, values)
    return _Shapes(points, spline.c, spline.t)
