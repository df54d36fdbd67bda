"""Find the grid point that is nearest to some labels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from ...errors import DorkValueError
from ..matrices.labels import show
from ..matrices.layout import Layout

Point = Mapping[Hashable, object]


def locates(layout: Layout, point: Point) -> bool:
    """Whether these labels name one point of this field."""
    ds = layout.dataset
    if not all(name in ds.coords or name in ds.dims for name in point):
        return False
    groups = _groups(ds, point)
    dims = [dim for group in groups for dim in group]
    is_single = not any(np.ndim(label) for label in point.values())  # type: ignore[arg-type]
    return is_single and all(groups) and len(dims) == len(layout.rows) and {*dims} == {*layout.rows}


def nearest(ds: xr.Dataset, point: Point) -> dict[Hashable, int]:
    """The position along each dimension of the point that is nearest, if it is near at all."""
    found: dict[Hashable, int] = {}
    for dims, names in _groups(ds, point).items():
        if len(names) == len(dims) == 1:
            found[next(iter(dims))] = _along_axis(ds[names[0]], point[names[0]])
        else:
            found |= _on_mesh([ds[name] for name in names], [point[name] for name in names])
    return found


def _groups(ds: xr.Dataset, point: Point) -> dict[frozenset[Hashable], list[Hashable]]:
    """The coordinates that share their dimensions, as a 2-D latitude and longitude do."""
    groups: dict[frozenset[Hashable], list[Hashable]] = {}
    for name in point:
        groups.setdefault(frozenset(ds[name].dims), []).append(name)
    return groups


def _is_angle(coordinate: xr.DataArray, name: str, direction: str) -> bool:
    attrs, label = coordinate.attrs, str(coordinate.name).lower()
    units = str(attrs.get("units", "degrees")).lower()
    called = label in (name, name[:3]) or str(attrs.get("standard_name")).endswith(name)
    towards = units.removeprefix("degree").lstrip("s_") in (direction, direction[0])
    return units.startswith("deg") and (called or towards or label.endswith(f"_{name[:3]}"))


def _is_number(label: object) -> bool:
    return np.asarray(label).dtype.kind in "iuf"


def _along_axis(coordinate: xr.DataArray, label: object) -> int:
    """The nearest label counts if it is no further off than the widest grid step."""
    labels = coordinate.values
    if labels.dtype.kind in "iuf" and _is_number(label):
        labels = labels.astype(float)
        distance, steps = labels - np.asarray(label), np.diff(np.sort(labels))
        if _is_angle(coordinate, "longitude", "east"):
            distance, around = (distance + 180) % 360 - 180, np.sort(labels % 360)
            # The widest gap of all is the rest of the globe.
            steps = np.sort(np.diff(around, append=around[0] + 360))[:-1]
        if np.abs(distance).min() <= steps.max(initial=0):
            return int(np.abs(distance).argmin())
    elif label in labels.tolist():
        return labels.tolist().index(label)
    raise DorkValueError(
        f"{coordinate.name}={label!r} is not on the grid; use a label from "
        f"{show(coordinate[0])} to {show(coordinate[-1])}"
    )


def _on_mesh(coordinates: list[xr.DataArray], labels: list[object]) -> dict[Hashable, int]:
    """The nearest cell counts if it is no further off than the cells next to it."""
    dims = coordinates[0].dims
    where = ", ".join(f"{c.name}={label!r}" for c, label in zip(coordinates, labels, strict=True))
    if len(coordinates) < len(dims) or not all(map(_is_number, (*coordinates, *labels))):
        raise DorkValueError(
            f"{where} does not fix a point along {list(dims)}; give a number for each of "
            f"{len(dims)} coordinates, or labels of those dimensions"
        )
    cells = _in_space(coordinates, [c.transpose(*dims).values for c in coordinates])
    distance = np.linalg.norm(cells - _in_space(coordinates, labels), axis=-1)
    at = np.unravel_index(np.nan_to_num(distance, nan=np.inf).argmin(), distance.shape)
    around = cells[tuple(slice(max(int(i) - 1, 0), i + 2) for i in at)]
    if not distance[at] <= np.nan_to_num(np.linalg.norm(around - cells[at], axis=-1)).max():
        spans = (f"{c.name} from {show(c.min())} to {show(c.max())}" for c in coordinates)
        raise DorkValueError(f"{where} is not on the grid, which has {' and '.join(spans)}")
    return dict(zip(dims, map(int, at), strict=True))


def _in_space(coordinates: list[xr.DataArray], values: list[object]) -> np.ndarray:
    """Positions along a last axis: on the unit sphere for a latitude and a longitude."""
    axes = [np.asarray(value, float) for value in values]
    for north, east in ((0, 1), (1, 0)) if len(axes) == 2 else ():
        if _is_angle(coordinates[north], "latitude", "north") and _is_angle(
            coordinates[east], "longitude", "east"
        ):
            lat, lon = np.radians(axes[north]), np.radians(axes[east])
            axes = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return np.stack(axes, axis=-1)
