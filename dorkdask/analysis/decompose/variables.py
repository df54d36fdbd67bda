"""What `decompose` is given, as the variables to factor and the labels to keep."""

import os
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...errors import DorkTypeError, DorkValueError
from .datafile import open_files
from .decoding import decoded

Labelled = xr.DataArray | xr.Dataset
File = str | os.PathLike[str]

_RESULT_NAMES = ("mode", "modes", "coefficients", "singular_values", "n_modes")


def labelled(data: Labelled | File | Sequence[File], columns: str, along: str | None) -> Labelled:
    """Checked data. In a Dataset, every variable is one to factor, and the rest are coordinates."""
    dims = {"columns": columns, **({} if along is None else {"along": along})}
    for label, dim in dims.items():
        if isinstance(dim, list | tuple):
            raise DorkTypeError(f"{label}={dim!r} must be one dimension; join them with data.stack")
    if not isinstance(data, Labelled):
        files = list(data) if isinstance(data, list | tuple) else [data]
        sources = [os.fspath(file) for file in files if isinstance(file, str | os.PathLike)]
        if len(sources) < len(files):
            raise DorkTypeError(
                f"data is a {type(data).__name__}; name its dimensions with "
                "xarray.DataArray(data, dims=...), or use compress"
            )
        opened = open_files(sources)
        data = from_files(opened, matrices_in(opened), list(dims.values()))
    _check_dimensions(data, dims)
    return data if isinstance(data, xr.DataArray) else _with_coordinates(data, list(dims.values()))


def matrices_in(files: Mapping[str, xr.Dataset]) -> list[str]:
    """The variables of the files that have two dimensions, or will once the files are joined."""
    found = [(str(name), array) for file in files.values() for name, array in _fields(file).items()]
    names = [name for name, _ in found]
    return list({name: 0 for name, array in found if array.ndim + (names.count(name) > 1) >= 2})


def from_files(
    files: Mapping[str, xr.Dataset], names: Sequence[str], dims: Sequence[str], area: str = ""
) -> Labelled:
    """The variables `names`, joined along `dims`, with the variable `area` as a coordinate."""
    if not names:
        raise DorkValueError(
            f"{next(iter(files))} has no variable of two or more dimensions; name a file that has "
            "one, or one in a group with --var GROUP/NAME"
        )
    for source, file in files.items():
        if len(files) > 1 and not any(name in file for name in (*names, area)):
            raise DorkValueError(f"{source} has none of {', '.join(names)}; leave it out")
    # Beside variables that run along the joined dimensions, those that do not are repeats.
    moving = {
        name for name in names for f in files.values() if name in f and {*f[name].dims} & {*dims}
    }
    arrays = [
        joined(files, name, dims)
        if name in moving or not moving
        else next(file[name] for file in files.values() if name in file)
        for name in names
    ]
    areas = [file[area] for file in files.values() if area in file and area not in names][:1]
    try:
        data = xr.merge([*arrays, *areas], compat="minimal", join="exact", combine_attrs="override")
    except ValueError as error:
        raise DorkValueError(
            f"{', '.join(str(array.name) for array in (*arrays, *areas))} do not have the same "
            f"labels ({error}); check that no file is missing"
        ) from error
    data = data.set_coords([area] if areas else [])
    return data[names[0]] if len(names) == 1 else data


def _fields(data: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    """The variables of numbers, other than the bounds of cells."""
    bounds = {
        v.attrs.get(key) for v in data.variables.values() for key in ("bounds", "climatology")
    }
    return {k: v for k, v in data.data_vars.items() if v.dtype.kind in "biufc" and k not in bounds}


def _with_coordinates(data: xr.Dataset, dims: list[str]) -> xr.Dataset:
    names = [name for name, array in _fields(data).items() if set(array.dims) > set(dims)]
    if not names:
        raise DorkValueError(
            f"no variable has {' and '.join(dims)} and a dimension for the rows; the data has: "
            + ", ".join(f"{name} {array.dims}" for name, array in data.data_vars.items())
        )
    for name, array in _fields(data).items():
        if name not in names and dims[0] in array.dims and set(array.dims) - set(dims):
            raise DorkValueError(
                f"{name} has no dimension {dims[1]!r}, as the other variables do; leave it out, "
                "or repeat it with broadcast_like"
            )
    return data.set_coords([name for name in data.data_vars if name not in names])[names]


def _check_dimensions(data: Labelled, chosen: dict[str, str]) -> None:
    dims = ", ".join(map(str, data.dims))
    for label, dim in chosen.items():
        if not isinstance(dim, str) or dim not in data.dims:
            raise DorkValueError(
                f"{label}={dim!r} is not a dimension of the data, which has: {dims}"
            )
    if chosen["columns"] == chosen.get("along"):
        raise DorkValueError(f"columns and along are both {chosen['along']!r}; use two of: {dims}")
    if not set(data.dims) - set(chosen.values()):
        raise DorkValueError(f"no dimension is left for the rows; the data has only: {dims}")
    for name, size in data.sizes.items():
        if not size:
            raise DorkValueError(f"the data is empty along {name!r}")
    for name in (*data.dims, *data.coords):
        if name in _RESULT_NAMES or not isinstance(name, str):
            raise DorkValueError(
                f"the result cannot have a dimension or coordinate {name!r}; change that name with "
                "data.rename"
            )


@dataclass(frozen=True)
class _Part:
    source: str
    array: xr.DataArray


def joined(files: Mapping[str, xr.Dataset], name: Hashable, dims: Sequence[str]) -> xr.DataArray:
    """The variable of all the files that have it, joined along `dims` and no other dimension.

    Parts are put in the order of their labels. Where they have none, the order of the files holds,
    along the first of `dims` that is without.
    """
    parts = [_Part(source, file[name]) for source, file in files.items() if name in file]
    if len(parts) == 1:
        return parts[0].array
    for part in parts[1:]:
        _check_alike(parts[0], part, dims)
    return _join([_Part(part.source, decoded(part.array)) for part in parts], dims, dims)


def _join(parts: list[_Part], left: Sequence[str], dims: Sequence[str]) -> xr.DataArray:
    first = parts[0].array
    if len(parts) == 1:
        return first
    if not left:
        if bare := [dim for dim in dims if dim not in first.coords]:
            return _concatenated(parts, bare[0])
        raise DorkValueError(
            f"{parts[0].source} and {parts[1].source} both hold {first.name} at the same "
            f"{' and '.join(dims)}; leave one of them out"
        )
    dim, rest = left[0], left[1:]
    if (label := _telling_label(parts, dim)) is None:
        return _join(parts, rest, dims)
    groups = defaultdict(list)
    for part in parts:
        groups[_values(part, label)].append(part)
    holders: dict[object, str] = {}
    for values, group in groups.items():
        for value in values:
            if holders.setdefault(value, group[0].source) != group[0].source:
                raise DorkValueError(
                    f"{holders[value]} and {group[0].source} both hold {label}={value}; give "
                    "files that do not overlap, and check that no file is missing"
                )
    text = isinstance(next(iter(holders)), str | bytes)
    try:
        order = list(groups) if text else sorted(groups)
    except TypeError:
        raise DorkValueError(
            f"the files' labels {label!r} are of different kinds or calendars; convert them to one"
        ) from None
    wholes = [_Part(groups[key][0].source, _join(groups[key], rest, dims)) for key in order]
    return _concatenated(wholes, dim)


def _values(part: _Part, label: Hashable) -> tuple[object, ...]:
    return tuple(np.ravel(part.array[label].values))


def _telling_label(parts: list[_Part], dim: str) -> Hashable | None:
    """The coordinate along `dim` that tells the parts apart. Some models start its own anew."""
    others = [name for name, label in parts[0].array.coords.items() if label.dims == (dim,)]
    for name in dict.fromkeys([dim, *others]):
        if all(name in part.array.coords for part in parts):
            values = {_values(part, name) for part in parts}
            if len(values) > 1:
                return name
    return None


def _concatenated(parts: list[_Part], dim: str) -> xr.DataArray:
    arrays = [part.array for part in parts]
    shared = set.intersection(*(set(array.coords) for array in arrays))
    arrays = [array.drop_vars(set(array.coords) - shared) for array in arrays]
    try:
        return xr.concat(arrays, dim, coords="different", compat="equals", join="exact")
    except ValueError as error:
        raise DorkValueError(
            f"{parts[0].source} and the files after it do not fit together along {dim!r} "
            f"({error}); check that no file is missing"
        ) from error


def _check_alike(first: _Part, other: _Part, dims: Sequence[str]) -> None:
    a, b = first.array, other.array

    def refuse(what: str) -> DorkValueError:
        return DorkValueError(
            f"{a.name} cannot be joined, as {first.source} and {other.source} differ in {what}. "
            f"Files may differ only along {' and '.join(dims)}; convert them to one grid and units"
        )

    grids = [{dim: n for dim, n in array.sizes.items() if dim not in dims} for array in (a, b)]
    if grids[0] != grids[1]:
        raise refuse(f"its grid: {grids[0]} and {grids[1]}")
    if a.attrs.get("units") != b.attrs.get("units"):
        raise refuse(f"its units: {a.attrs.get('units')!r} and {b.attrs.get('units')!r}")
    for name in a.coords.keys() & b.coords.keys():
        mine, theirs = a[name].variable, b[name].variable
        if mine.attrs.get("units") != theirs.attrs.get("units"):
            raise refuse(f"the units of {name!r}")
        if mine.dims and set(mine.dims) <= set(grids[0]) and not mine.broadcast_equals(theirs):
            raise refuse(f"the coordinate {name!r}")
