"""A Gaussian random field, as a parameter of an ensemble."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .. import checks
from ..errors import DorkTypeError, DorkValueError, warn
from .covariance import MOST_TERMS, Root, root
from .kernels import Kernel
from .labels import Grid, aligned, grid_of
from .scattered import ScatteredRoot, scattered_root

_LARGEST_ARRAY = 2**22
_WARN_BELOW = 0.9


@dataclass(frozen=True, eq=False)
class FieldBasis:
    """A matrix of shape (points, terms) that is too large to hold, and can only multiply."""

    root: Root | ScatteredRoot
    std: np.ndarray
    grid: tuple[int, ...]
    order: np.ndarray | None = None
    """For each row its point of the grid, if a model has them in another order."""

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), self.root.terms

    def __matmul__(self, xi: np.ndarray) -> np.ndarray:
        if xi.ndim == 1:
            return (self @ xi[:, None])[:, 0]
        product = (self.root @ xi).reshape(*self.grid, xi.shape[1])
        product *= self.std[..., None]
        product = product.reshape(self.shape[0], xi.shape[1])
        return product if self.order is None else product[self.order]


class RandomField:
    """A Gaussian field on a grid or a mesh, as a parameter: ``p[name]`` has its shape.

    The field is its mean plus fixed patterns, the *terms*, each times a standard normal number.
    Those numbers are what a result stores for each member. Call the field on them to get it back.

    Parameters
    ----------
    coords : dict or array
        The coordinates along each of one to three axes, as in `Ensemble`, or one array for a line.
        Named axes are matched to the model's, in whatever order it has them. An array of shape
        (nodes, 2) or (nodes, 3) gives the scattered nodes of a mesh, whose axes are x, y and z.
    length : float, or one for each axis
        The correlation length, in the units of the coordinates. A dict gives it by name.
    std, mean : float or array
        At each point. An array must broadcast to the grid.
    kernel : {"gaussian", "exponential", "matern"}
        The correlation at a distance ``d``: ``exp(−d²/(2 length²))``, which gives smooth fields,
        or ``exp(−d/length)``, which gives rough ones, or Matérn's, which lies between.
    nu : float, optional
        The smoothness of "matern", by default 1.5. Its argument is ``√(2 nu) d/length``.
    terms : int, optional
        By default enough to keep 99% of the variance, up to 1,000, and 99.9% if 100 do that.

    Attributes
    ----------
    shape : tuple of int
        That of the grid.
    terms : int
    variance_kept : float
        The share of the variance that the terms hold. Below 0.9 there is a warning.

    Examples
    --------
    >>> field = RandomField({"x": np.linspace(0, 1, 200)}, length=0.2, mean=1, std=0.1)
    >>> field
    <RandomField on x: 200, gaussian, 7 terms with 99.95% of the variance>
    >>> field(np.zeros((5, field.terms))).shape
    (5, 200)
    """

    numbers: np.ndarray | None = None
    """Those of each member, if they are given and not drawn, as for a posterior."""

    def __init__(
        self,
        coords: Mapping[str, ArrayLike] | ArrayLike,
        *,
        length: float | Sequence[float] | Mapping[str, float],
        std: ArrayLike = 1,
        mean: ArrayLike = 0,
        kernel: Literal["gaussian", "exponential", "matern"] = "gaussian",
        nu: float | None = None,
        terms: int | None = None,
    ) -> None:
        nodes = _checked_nodes(coords)
        axes = _checked_axes(coords) if nodes is None else dict(zip("xyz", nodes.T, strict=False))
        self._sizes = {name: len(points) for name, points in axes.items()}
        self._grid: Grid = dict(axes)
        if isinstance(coords, xr.DataArray) and nodes is not None:
            self._grid = dict([next(iter(grid_of(coords).items()))])
        elif nodes is not None or not (isinstance(coords, Mapping) or hasattr(coords, "name")):
            self._grid = {"x" if nodes is None else "node": None}
        if nodes is not None:
            self._sizes = dict.fromkeys(self._grid, len(nodes))
        self.shape, self._kernel = tuple(self._sizes.values()), Kernel.of(kernel, nu)
        self._given: RandomField | None = None
        if terms is not None:
            terms = checks.integer("terms", terms, most=min(math.prod(self.shape), MOST_TERMS))
        self.mean, spread = self._on_grid("mean", mean), self._on_grid("std", std)
        if spread.min() < 0 or spread.max() == 0:
            raise DorkValueError(
                f"std={spread.min():g} gives a covariance that is not positive; use std > 0"
            )
        lengths = _lengths(length, list(axes))
        scaled = [(x - x.min()) / own for x, own in zip(axes.values(), lengths, strict=True)]
        unit: Root | ScatteredRoot
        if nodes is None:
            unit = root(scaled, self._kernel, terms)
        else:
            unit = scattered_root(np.column_stack(scaled), self._kernel, terms)
        self._basis = FieldBasis(unit, spread, self.shape)
        self.terms, self.variance_kept = unit.terms, unit.kept
        if self.variance_kept < _WARN_BELOW:
            smoother = " or kernel='gaussian'" if kernel != "gaussian" else ""
            warn(
                f"the {self.terms} terms of this random field hold only {self.variance_kept:.0%} "
                f"of its variance, and lack the finest scales; use more terms (up to {MOST_TERMS}),"
                f" or a larger length{smoother}"
            )

    def _on_grid(self, name: str, given: ArrayLike) -> np.ndarray:
        """An array that broadcasts to the grid. Named dimensions are matched by their names."""
        given = aligned(given, [self._grid])
        if isinstance(given, xr.DataArray) and set(given.dims) <= set(self._grid):
            given = given.variable.set_dims(list(self._grid))
        values = _real_array(name, given)
        try:
            np.broadcast_to(values, self.shape)
        except ValueError:
            raise DorkValueError(
                f"{name} has shape {values.shape}; give a number, or an array for the grid "
                f"{self.shape}"
            ) from None
        values.flags.writeable = False
        return values

    def on(self, grids: Sequence[Grid]) -> "RandomField":
        """The same field with its points in the order of a model's grid."""
        points = np.arange(math.prod(self.shape)).reshape(self.shape)
        labels = {dim: own for dim, own in self._grid.items() if own is not None}
        order = aligned(xr.DataArray(points, labels, list(self._grid)), grids).values
        if np.array_equal(order, points):
            return self
        twin = copy(self)
        vars(twin).update(_given=self, _basis=replace(self._basis, order=order.ravel()))
        twin.shape, twin.mean = order.shape, np.broadcast_to(self.mean, self.shape).ravel()[order]
        return twin

    def with_numbers(self, numbers: np.ndarray) -> "RandomField":
        """The same field for members that have these numbers, of shape (members, terms)."""
        twin = copy(self)
        twin.numbers = numbers
        return twin

    def as_given(self) -> "RandomField":
        """The field of which this is the version `on` a grid."""
        return self._given or self

    def __call__(self, xi: ArrayLike) -> np.ndarray:
        """The fields of some members, of shape (..., *grid), from their numbers, (..., terms)."""
        xi = np.asarray(xi)
        if xi.shape[-1:] != (self.terms,):
            raise DorkValueError(
                f"the numbers have shape {xi.shape}; give {self.terms} along the last axis, one "
                "for each term"
            )
        fields = (self._basis @ xi.reshape(-1, self.terms).T).T.reshape(*xi.shape[:-1], *self.shape)
        fields += self.mean
        return fields

    def expansion(self) -> tuple[np.ndarray, np.ndarray | FieldBasis]:
        """The mean, of shape (points,), and the terms, (points, terms): an array if it is small."""
        small = math.prod(self._basis.shape) <= _LARGEST_ARRAY
        basis = self._basis @ np.eye(self.terms) if small else self._basis
        return np.broadcast_to(self.mean, self.shape).ravel(), basis

    def __repr__(self) -> str:
        grid = ", ".join(f"{name}: {size}" for name, size in self._sizes.items())
        return (
            f"<RandomField on {grid}, {self._kernel}, {self.terms} terms with "
            f"{self.variance_kept:.2%} of the variance>"
        )


def _real_array(name: str, given: object) -> np.ndarray:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "iuf":
        raise DorkTypeError(f"{name} of a random field must be real numbers, in a regular array")
    if np.ma.is_masked(given) or not np.isfinite(values).all():
        raise DorkValueError(f"{name} of a random field has missing or infinite values; fill them")
    return values.astype(float)


def _checked_nodes(coords: Mapping[str, ArrayLike] | ArrayLike) -> np.ndarray | None:
    """Those of a mesh, if it is one."""
    if isinstance(coords, Mapping):
        return None
    nodes = _real_array("coords", coords)
    return nodes if nodes.ndim == 2 and 1 <= nodes.shape[1] <= 3 < len(nodes) else None


def _checked_axes(coords: Mapping[str, ArrayLike] | ArrayLike) -> dict[str, np.ndarray]:
    named = coords if isinstance(coords, Mapping) else {str(getattr(coords, "name", "x")): coords}
    if not 1 <= len(named) <= 3:
        raise DorkValueError(f"coords has {len(named)} axes; a random field has 1 to 3")
    axes = {name: _real_array(f"coords[{name!r}]", given) for name, given in named.items()}
    for name, points in axes.items():
        if points.ndim != 1 or not points.size:
            raise DorkValueError(
                f"coords[{name!r}] has shape {points.shape}; give a dict with a 1-D array for each "
                "axis, such as {'y': y, 'x': x}, or a mesh as an array with a row for each node"
            )
    return axes


def _lengths(length: float | Sequence[float] | Mapping[str, float], axes: list[str]) -> list[float]:
    given: list[object]
    if isinstance(length, Mapping):
        given = [length[name] for name in axes] if set(length) == set(axes) else []
    else:
        given = list(np.asarray(length, object)) if np.ndim(length) else [length] * len(axes)
    if len(given) != len(axes):
        raise DorkValueError(
            f"length={length!r} does not fit; give a number, or one for each of {axes}"
        )
    return [checks.positive("length", own) for own in given]
