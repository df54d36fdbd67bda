"""The second operand of a statistic: a parameter, a point, or an array with labels of its own."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..errors import DorkTypeError, DorkValueError
from .field import blocks
from .layout import Layout, describe, read_layout


@dataclass(frozen=True)
class Operand:
    """Values in the order of the dataset, and what they are."""

    values: xr.Variable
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


def aligned(layout: Layout, array: Any, name: str, allowed: tuple[Hashable, ...]) -> xr.Variable:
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
    try:
        return array.sel({dim: labels.values})
    except KeyError:
        raise DorkValueError(
            f"{name} lacks some of the dataset's labels along {dim!r}; select from the dataset "
            f"the labels that it has"
        ) from None


def column_operand(layout: Layout, other: str | Mapping[Hashable, Any] | xr.DataArray) -> Operand:
    """One value for each column, from the name of a parameter, a point or an array."""
    ds, columns = layout.dataset, layout.columns
    if isinstance(other, Mapping):
        return _point(layout, other)
    if isinstance(other, str):
        names = [name for name, variable in ds.variables.items() if variable.dims == (columns,)]
        if other not in names:
            raise DorkValueError(
                f"{other!r} is not a coordinate along {columns!r}; use one of {names}"
            )
        other = ds[other]
    if not isinstance(other, xr.DataArray):
        raise DorkTypeError(
            f"other is of type {type(other).__name__}; give the name of a parameter, a point such "
            f"as {{'x': 1.5}}, or a DataArray along {columns!r}"
        )
    if columns not in other.dims:
        raise DorkValueError(f"other has no dimension {columns!r}; give one value for each label")
    values = aligned(layout, other, "other", (*layout.stack, columns))
    return Operand(values, describe(other.attrs, other.name or "other"), other.attrs.get("units"))


def _point(layout: Layout, point: Mapping[Hashable, Any]) -> Operand:
    if set(point) != set(layout.rows) or any(np.ndim(label) for label in point.values()):
        raise DorkValueError(
            f"{dict(point)} is not a point of the grid; give one label for each of "
            f"{list(layout.rows)}. For a point outside a selection, pass "
            f"ds.dork.field().sel(...) of the whole dataset"
        )
    at = layout.dataset.isel({dim: _nearest(layout.dataset[dim], point[dim]) for dim in point})
    place = ", ".join(f"{dim} = {show(at[dim]) if dim in at else point[dim]}" for dim in point)
    values = blocks(read_layout(at).widened())
    return Operand(values, f"{layout.long_name} at {place}", layout.units)


def _nearest(coordinate: xr.DataArray, label: Any) -> int:
    """The position of the nearest label, if it is no further off than the widest grid step."""
    labels = coordinate.values
    if labels.dtype.kind in "iuf" and np.asarray(label).dtype.kind in "iuf":
        labels = labels.astype(float)
        distance = np.abs(labels - label)
        if distance.min() <= np.diff(np.sort(labels)).max(initial=0):
            return int(distance.argmin())
    elif label in labels.tolist():
        return labels.tolist().index(label)
    raise DorkValueError(
        f"{coordinate.name}={label!r} is not on the grid; use a label from "
        f"{show(coordinate[0])} to {show(coordinate[-1])}"
    )


def show(label: xr.DataArray) -> str:
    """One label, briefly."""
    value = label.values[()]
    if label.dtype.kind == "f":
        return f"{value:.6g}"
    if label.dtype.kind == "M":
        return str(np.datetime_as_string(value, unit="auto"))
    if label.dtype.kind == "m":
        return f"{value / np.timedelta64(1, 'h'):.6g} h"
    return str(value).removesuffix(" 00:00:00")
