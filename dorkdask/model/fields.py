"""How the fields of one member's state are laid end to end as the rows of a matrix."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..caching import cached_property
from ..errors import DorkTypeError, DorkValueError
from ..graph.nodes import Node, joined
from ..graph.tracing import Operand, Traced, traced
from ..parameters.labels import Grid, aligned

RESERVED = frozenset(
    ["time", "mode", "modes", "coefficients", "singular_values", "n_modes", "field", "member"]
) | {"discarded", "sampling_error"}


def check_name(kind: str, name: object, taken: Collection[str] = ()) -> None:
    """Refuse a name that cannot label a variable of the result."""
    if not isinstance(name, str) or not name or name[0] in "_." or "/" in name or "\\" in name:
        raise DorkValueError(f"{name!r} cannot name a {kind}; use text that starts with a letter")
    if name in RESERVED or name in taken:
        raise DorkValueError(f"the result already has a variable {name!r}; rename that {kind}")


@dataclass(frozen=True)
class Field:
    """One array of the state, with its dimensions, and the rows that hold it."""

    name: str
    dims: dict[str, int]
    attrs: Mapping[str, object]
    start: int = 0

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """For one member."""
        return tuple(self.dims.values())

    @cached_property
    def rows(self) -> slice:
        """Its rows of the state."""
        return slice(self.start, self.start + math.prod(self.shape))


@dataclass(frozen=True)
class Layout:
    """The fields in order, and the labels of their dimensions.

    If `named`, the model's functions take and give a dict, and otherwise one array.
    """

    fields: tuple[Field, ...]
    coordinates: dict[str, xr.Variable]
    named: bool = False

    @classmethod
    def of(
        cls,
        state: Operand,
        grid: dict[str, xr.Variable],
        name: str,
        attrs: Mapping[str, object],
    ) -> "Layout":
        """The layout of one member's state, with the dimensions of `grid` where they fit."""
        named = isinstance(state, Mapping)
        if named and not state:
            raise DorkValueError("initial returned an empty dict; return at least one field")
        fields, coordinates, start = [], dict(grid), 0
        sizes = {dim: variable.size for dim, variable in grid.items()}
        for key, value in (state if named else {name: state}).items():
            if named and (not isinstance(key, str) or not key):
                raise DorkValueError(f"{key!r} cannot name a field; use text")
            shape = _numbers(value, f"initial returned for {key!r}").shape
            if 0 in shape:
                raise DorkValueError(f"initial returned shape {shape} for {key!r}, which is empty")
            own = attrs.get(key, {}) if named and _is_nested(attrs) else attrs
            assert isinstance(own, Mapping)
            if isinstance(value, xr.DataArray):
                dims = {str(dim): size for dim, size in value.sizes.items()}
                labels = {str(n): c.variable.to_base_variable() for n, c in value.coords.items()}
                coordinates |= {n: c for n, c in labels.items() if c.ndim and n not in grid}
                own = {**value.attrs, **own}
            else:
                dims = _default_dims(key, shape, sizes, named)
            for dim in dims:
                check_name("dimension", dim)
            fields.append(Field(key, dims, own, start))
            start = fields[-1].rows.stop
        used = {dim: size for one in fields for dim, size in one.dims.items()}
        if any(used.get(dim) != size for dim, size in sizes.items()):
            shapes = ", ".join(f"{one.name} {one.shape}" for one in fields)
            raise DorkValueError(
                f"coords have the sizes {sizes}, which fit no field of initial ({shapes}); give "
                "one coordinate for each axis of the grid, in the order of the axes"
            )
        return cls(tuple(fields), coordinates, named)

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.fields[-1].rows.stop

    def grid(self, field: Field) -> Grid:
        """A field's dimensions, with their labels."""
        labels = self.coordinates
        return {dim: labels[dim].values if dim in labels else None for dim in field.dims}

    @cached_property
    def grids(self) -> list[Grid]:
        """That of each field."""
        return [self.grid(one) for one in self.fields]

    def unpacked(self, column: Operand) -> Operand:
        """One member's rows, plain or traced, as the model's functions take them."""
        parts = {one.name: column[one.rows].reshape(one.shape)[()] for one in self.fields}
        return parts if self.named else parts[self.fields[0].name]

    def packed(self, state: Operand, who: str) -> np.ndarray:
        """What one of the model's functions returned, as one member's rows."""
        parts = [_numbers(value, f"{who} returned") for value in self._values(state, who)]
        return np.concatenate([part.ravel() for part in self._fitted(parts, who)])

    def packed_node(self, state: Operand, who: str) -> Node:
        """The same for a traced call."""
        plain = (v.data if isinstance(v, xr.DataArray) else v for v in self._values(state, who))
        return joined([part.node for part in self._fitted(list(map(traced, plain)), who)])

    def _values(self, state: Operand, who: str) -> list[Operand]:
        names = [one.name for one in self.fields]
        if state is None:
            raise DorkTypeError(f"{who} returned None; it must end in a return statement")
        if isinstance(state, Mapping) != self.named:
            wanted = f"a dict with the fields {names}" if self.named else "an array"
            raise DorkTypeError(
                f"{who} returned a {type(state).__name__}; return {wanted}, as initial does"
            )
        if not self.named:
            return [aligned(state, self.grids)]
        missing, extra = [n for n in names if n not in state], [n for n in state if n not in names]
        if missing or extra:
            found = f"no field {missing[0]!r}" if missing else f"an extra field {extra[0]!r}"
            raise DorkValueError(f"{who} returned {found}; the fields are {names}, as in initial")
        return [aligned(state[n], [grid]) for n, grid in zip(names, self.grids, strict=True)]

    def _fitted(self, parts: list[Operand], who: str) -> list[Operand]:
        """Only a single number is spread over a field, since any other shape is likely a slip."""
        for one, part in zip(self.fields, parts, strict=True):
            if part.shape != one.shape and part.ndim and (part.size, one.shape) != (1, ()):
                which = f" for the field {one.name!r}" if self.named else ""
                raise DorkValueError(
                    f"{who} returned shape {part.shape}{which}, but the state has shape {one.shape}"
                )
        return [
            part if part.ndim else np.broadcast_to(part, one.shape)
            for one, part in zip(self.fields, parts, strict=True)
        ]

    def locate(self, row: int) -> str:
        """A row in the words of an error message."""
        one = next(one for one in self.fields if row < one.rows.stop)
        index = tuple(map(int, np.unravel_index(row - one.start, one.shape)))
        point = f"point {index[0] if len(index) == 1 else index}"
        return (f"{point} of " * bool(index) + f"field {one.name!r}") if self.named else point

    def weights(self, given: Operand) -> np.ndarray:
        """A cell size for each row, from an array on the grid or a dict of them by field."""
        names = [one.name for one in self.fields]
        if isinstance(given, Mapping) and (unknown := given.keys() - set(names)):
            raise DorkValueError(f"weights has the key {unknown.pop()!r}; the fields are {names}")
        rows, used = np.ones(self.size), False
        for one in self.fields:
            own = given.get(one.name, 1.0) if isinstance(given, Mapping) else given
            own = aligned(own, [self.grid(one)])
            if isinstance(own, xr.DataArray) and set(own.dims) <= set(one.dims):
                own = own.variable.set_dims(one.dims).transpose(*one.dims)
            own = _numbers(own, "weights is")
            if own.dtype.kind == "c" or not (np.isfinite(own) & (own >= 0)).all() or not own.any():
                raise DorkValueError(
                    "weights are cell sizes, so none may be negative or NaN, and not all zero"
                )
            if own.ndim <= 2 and own.size == max(own.shape, default=1) == rows[one.rows].size:
                rows[one.rows], used = own.ravel(), True
            elif _broadcasts(own.shape, one.shape):
                rows[one.rows], used = np.broadcast_to(own, one.shape).ravel(), True
            elif isinstance(given, Mapping):
                used = False
                break
        if not used and own.shape == rows.shape and not isinstance(given, Mapping):
            return own.astype(float)
        if not used:
            shapes = ", ".join(f"{one.name} {one.shape}" for one in self.fields)
            raise DorkValueError(f"weights has shape {own.shape}, which does not fit {shapes}")
        return rows


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(a in (1, b) for a, b in zip(shape[::-1], to[::-1]))  # noqa: B905


def _is_nested(attrs: Mapping[str, object]) -> bool:
    return bool(attrs) and all(isinstance(value, Mapping) for value in attrs.values())


def _numbers(value: Operand, what: str) -> np.ndarray:
    if isinstance(value, Traced) or np.ma.is_masked(value):
        raise DorkValueError(f"{what} a masked array; fill its gaps")
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise DorkTypeError(f"{what} a {type(value).__name__}, which is no array of numbers")
    return array


def _default_dims(
    name: str, shape: tuple[int, ...], grid: dict[str, int], named: bool
) -> dict[str, int]:
    """The grid's names where it fits the first or last axes, and made-up names for the others."""
    count, sizes = len(grid), tuple(grid.values())
    if not grid and not named and len(shape) == 1:
        return {"x": shape[0]}
    names = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    if grid and shape[-count:] == sizes:
        names[-count:] = grid
    elif grid and shape[:count] == sizes:
        names[:count] = grid
    elif len(shape) == 1 and sizes.count(shape[0]) == 1:
        names = [list(grid)[sizes.index(shape[0])]]
    return dict(zip(names, shape, strict=True))
