"""The second operand of a statistic: a parameter, a point, or an array with labels of its own."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...errors import DorkTypeError, DorkValueError
from ...store.outputs import FAILED_AT, KIND
from ..matrices.failures import surviving
from ..matrices.field import blocks
from ..matrices.labels import show
from ..matrices.layout import Layout, describe, read_layout
from ..matrices.outputs import output_dims, output_names, typical_error
from . import accuracy, crossings, rounding
from .points import Point, locates, nearest

POINT_BY_POINT = (
    "To pair two fields point by point, use xr.corr(a.dork.field(), b.dork.field(), 'member'), or "
    "xr.cov"
)


@dataclass(frozen=True)
class Operand:
    """Values in the order of the dataset, the spread that is their error, and what they are."""

    values: xr.Variable
    rounding: xr.Variable
    long_name: str
    units: str | None


def multiply_units(a: str | None, b: str | None) -> str | None:
    """The units of a product, as UDUNITS writes them. They are unknown if either is."""
    if not a or not b:
        return None
    if "1" in (a, b):
        return b if a == "1" else a
    a, b = (u if re.fullmatch(r"[^\W\d]+", u) else f"({u})" for u in (a, b))
    return f"{a}^2" if a == b else f"{a} {b}"


def aligned(layout: Layout, array: object, name: str, allowed: tuple[Hashable, ...]) -> xr.Variable:
    """The values of ``array`` at the labels of the dataset."""
    if not isinstance(array, xr.DataArray) or array.dtype.kind not in "biufc":
        found = array.dtype if isinstance(array, xr.DataArray) else type(array).__name__
        raise DorkTypeError(f"{name} must be a DataArray of numbers, not of type {found}")
    ds = layout.dataset
    for dim in array.dims:
        if dim in ds.coords and ds[dim].ndim == 0 and dim in array.indexes:
            array = _at_labels(array, dim, ds[dim].variable, name)
        elif dim not in allowed:
            raise DorkValueError(
                f"{name} has the dimension {dim!r}, but may have only {list(allowed)}; select "
                f"one label of it"
            )
        elif dim in array.indexes and dim in ds.indexes:
            if not array.indexes[dim].equals(ds.indexes[dim]):
                array = _at_labels(array, dim, ds[dim].variable.to_base_variable(), name)
        elif array.sizes[dim] != ds.sizes[dim]:
            raise DorkValueError(
                f"{name} has {array.sizes[dim]} values along {dim!r} and the dataset has "
                f"{ds.sizes[dim]}; make the same selection from both"
            )
    return array.variable.to_base_variable()


def _at_labels(array: xr.DataArray, dim: Hashable, labels: xr.Variable, name: str) -> xr.DataArray:
    if not array.indexes[dim].is_unique:
        raise DorkValueError(f"{name} repeats labels along {dim!r}; use drop_duplicates({dim!r})")
    try:
        return array.sel({dim: labels.values})
    except KeyError:
        raise DorkValueError(
            f"{name} lacks some of the dataset's labels along {dim!r}; select from the dataset "
            f"the labels that it has"
        ) from None


def column_operand(layout: Layout, other: str | Point | xr.DataArray) -> Operand:
    """One value for each column, from the name of a parameter, a point or an array."""
    ds, columns = layout.dataset, layout.columns
    if isinstance(other, Mapping):
        return _point(layout, other)
    parameters = {n: one for n, one in ds.coords.variables.items() if columns in one.dims}
    if isinstance(other, str):
        names = [n for n, one in ds.variables.items() if one.dims == (columns,) or n in parameters]
        names += [name for name in output_names(ds) if name not in names]
        if other not in names:
            raise DorkValueError(
                f"{other!r} is no output and not a coordinate along {columns!r}; use one of {names}"
            )
        other = ds[other]
    if not isinstance(other, xr.DataArray):
        raise DorkTypeError(
            f"other is of type {type(other).__name__}; give the name of a parameter, a point such "
            f"as {{'x': 1.5}}, or a DataArray along {columns!r}"
        )
    if columns not in other.dims:
        raise DorkValueError(f"other has no dimension {columns!r}; give one value for each label")
    if layout.rows and set(layout.rows) <= set(other.dims):
        raise DorkValueError(
            f"other has the dimension {layout.rows[0]!r}; select one point of it. {POINT_BY_POINT}"
        )
    components = {dim for one in parameters.values() for dim in one.dims} - {columns, *layout.dims}
    components |= output_dims(ds) - set(layout.dims)
    values = aligned(layout, other, "other", (*layout.stack, columns, *components))
    values, name = layout.like_columns(values), describe(other.attrs, other.name or "other")
    if values.attrs.get(KIND) == "crossing":
        failures = {key: ds.variables[key] for key in (FAILED_AT,) if key in ds.data_vars}
        labels = {"dorkdask_variable": other.name, "dorkdask_columns": columns}
        crossing = read_layout(xr.Dataset({"field": values} | failures, attrs=labels))
        crossings.warn_of_no_value(crossing, "covariance or correlation with it")
    level = rounding.level_of(values.fillna(0), columns)
    if (error := typical_error(ds, other.name, values)) is not None:
        level = level.where(level > error, error)
    return Operand(values, level, name, other.attrs.get("units"))


def _point(layout: Layout, point: Point) -> Operand:
    if not locates(layout, point):
        raise not_a_point(point, [layout])
    index = nearest(layout.dataset, point)
    at = layout.dataset.isel(index)
    place = ", ".join(f"{dim} = {show(at[dim]) if dim in at else point[dim]}" for dim in point)
    values = blocks(read_layout(at).widened())
    level = accuracy.least_spread(surviving(layout)).isel(index)
    return Operand(values, level, layout.long_name + (place and f" at {place}"), layout.units)


def not_a_point(point: Point, fields: list[Layout]) -> DorkValueError:
    """The error for labels that name a point of none of these fields."""
    grids = " or ".join(dict.fromkeys(str(list(layout.rows)) for layout in fields))
    shown = ", ".join(
        f"{name!r}: {'an array' if np.ndim(label) else repr(np.asarray(label).tolist())}"  # type: ignore[arg-type]
        for name, label in point.items()
    )
    return DorkValueError(
        f"{{{shown}}} is not a point of the grid; give one label for each of {grids}, or for "
        f"coordinates along them. For a point outside a selection, pass "
        f"ds.dork.field().sel(...) of the whole dataset"
    )
