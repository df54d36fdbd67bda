"""The weights of a decomposition or of EOFs, from an array or from the name of a coordinate."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...errors import DorkTypeError, DorkValueError, warn

Weight = str | xr.DataArray | ArrayLike
Weights = Weight | Mapping[str, Weight] | xr.Dataset

WEIGHTS = "dorkdask_weights"
"""The coordinate that holds the weights of a decomposition. A named field has its own."""

_LATITUDE_NAMES = ("lat", "latitude", "grid_latitude", "rlat")
_LATITUDE_UNITS = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")
_SIZE_NAMES = re.compile(r"area|vol|cell|weight|wgt|size|thick|mass|cos|^g?w$|^d[xyzav]$")
_SIZE_UNITS = re.compile(r"[kc]?m(\^|\*\*)?[23]|sr|steradians?")
_POSITIONS = re.compile(r"(^|_)(r?lon|longitude|depth|height|[xyz])($|_)|^degrees?_?[en]")


def weights_for(
    given: Weights | None, arrays: Mapping[str, xr.DataArray], others: tuple[str | None, ...]
) -> dict[str, xr.Variable]:
    """The factors of each variable that has some, along its dimensions that are not `others`."""
    if given is None:
        return {}
    each = given if isinstance(given, Mapping) else dict.fromkeys(arrays, given)
    if unknown := [name for name in each if name not in arrays]:
        raise DorkValueError(
            f"weights has {unknown[0]!r}, which is not factored; use some of: {', '.join(arrays)}"
        )
    return {str(name): factors_for(one, arrays[str(name)], others) for name, one in each.items()}


def factors_for(
    given: Weight, array: xr.DataArray, others: tuple[str | None, ...] = ()
) -> xr.Variable:
    """As `weights_for`, for one variable."""
    rows = {dim: size for dim, size in array.sizes.items() if dim not in others}
    return _checked(_factors(given, array, rows), array, rows)


def _factors(given: Weight, array: xr.DataArray, rows: dict[Hashable, int]) -> xr.Variable:
    if isinstance(given, bool | np.bool_):
        raise DorkTypeError(
            f"weights={given} does not say which; give 'coslat', the name of a coordinate of cell "
            "areas or an array, or leave it out"
        )
    if isinstance(given, str):
        return _named(given, array, rows)
    if isinstance(given, xr.DataArray):
        return _aligned(given, array)
    values = np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else np.asarray(given)
    try:
        spread = np.broadcast_to(values, tuple(rows.values()))
    except ValueError:
        spread = None
    # On a square grid, a vector of latitudes would otherwise run along the longitudes.
    if spread is None or values.ndim not in (0, len(rows)):
        raise DorkValueError(
            f"weights has shape {values.shape}, and the points of {array.name or 'the data'} are "
            f"{rows}; give an axis for each of these, as in w[:, None], or a DataArray"
        )
    return xr.Variable(tuple(rows)[: values.ndim], values).squeeze()


def _aligned(given: xr.DataArray, array: xr.DataArray) -> xr.Variable:
    for dim in given.dims:
        if dim in given.indexes and dim in array.indexes:
            if given.indexes[dim].equals(array.indexes[dim]):
                continue
            if not array.indexes[dim].isin(given.indexes[dim]).all():
                raise DorkValueError(
                    f"weights lacks some of the data's labels along {dim!r}; compute it from the "
                    "data's own coordinates"
                )
            if not given.indexes[dim].is_unique:
                raise DorkValueError(
                    f"weights repeats labels along {dim!r}; use drop_duplicates({dim!r})"
                )
            given = given.sel({dim: array[dim].values})
        elif dim in array.dims and given.sizes[dim] != array.sizes[dim]:
            raise DorkValueError(
                f"weights has {given.sizes[dim]} values along {dim!r} and the data has "
                f"{array.sizes[dim]}; make the same selection from both"
            )
    return given.variable.to_base_variable()


def _named(name: str, array: xr.DataArray, rows: dict[Hashable, int]) -> xr.Variable:
    """The roots of the sizes of the cells, or of the cosine of a latitude."""
    spatial = {str(k): c for k, c in array.coords.items() if c.dims and set(c.dims) <= set(rows)}
    suited = [key for key, label in spatial.items() if _is_latitude(label) or _is_size(label)]
    if name == "coslat" and name not in spatial:
        # On a curvilinear grid, the latitude says nothing about the size of a cell.
        found = [key for key, label in spatial.items() if label.ndim == 1 and _is_latitude(label)]
        if len(found) != 1:
            raise DorkValueError(
                f"weights='coslat' needs one latitude along a dimension of "
                f"{array.name or 'the data'}, which has {', '.join(found) or 'none'}; give an "
                f"array, or name the cell areas or the latitude, among: "
                f"{', '.join(suited) or 'no coordinates'}"
            )
        name = found[0]
    remedy = f"give an array, or use one of: {', '.join(dict.fromkeys(['coslat', *suited]))}"
    if name not in spatial:
        raise DorkValueError(
            f"weights={name!r} is not a coordinate along the points of {array.name or 'the data'}; "
            f"{remedy}"
        )
    label = spatial[name]
    if name not in suited and _is_position(label):
        raise DorkValueError(f"weights={name!r} holds positions, not the sizes of cells; {remedy}")
    if name not in suited:
        warn(
            f"weights={name!r} is taken as the areas of the cells, though neither its name nor its "
            "units say so; if it is, give it units such as 'm2', or pass its square root"
        )
    values = _checked(label.variable, array, rows, signed=_is_latitude(label))
    if not _is_latitude(label):
        return values**0.5
    radians = str(label.attrs.get("units", "")).lower().startswith("rad")
    angle = values if radians else values * (np.pi / 180)
    if (abs(angle) > np.pi / 2 + 1e-6).any():
        raise DorkValueError(f"the latitude {name!r} goes beyond the poles; give it in degrees")
    return angle.copy(data=np.sqrt(np.maximum(np.cos(angle.values), 0)))


def _is_size(label: xr.DataArray) -> bool:
    names = f"{label.name} {label.attrs.get('standard_name', '')}".lower().split()
    has_units = _SIZE_UNITS.fullmatch(str(label.attrs.get("units", "")))
    return label.name not in label.dims and bool(has_units or any(map(_SIZE_NAMES.search, names)))


def _is_position(label: xr.DataArray) -> bool:
    words = (label.name, label.attrs.get("standard_name"), label.attrs.get("units"))
    return label.name in label.dims or any(_POSITIONS.search(str(word).lower()) for word in words)


def _is_latitude(label: xr.DataArray) -> bool:
    name, attrs = str(label.name).lower(), label.attrs
    claimed = str(attrs.get("units")).lower() in _LATITUDE_UNITS or (
        attrs.get("standard_name") in _LATITUDE_NAMES
    )
    # Areas that were computed from a latitude have often kept its attributes.
    likely = label.name in label.dims or ("lat" in name and not re.search("cos|area|w", name))
    return name in _LATITUDE_NAMES or (claimed and likely)


def _checked(
    weights: xr.Variable, array: xr.DataArray, rows: dict[Hashable, int], signed: bool = False
) -> xr.Variable:
    if weights.dtype.kind not in "biuf":
        raise DorkTypeError(f"weights must be real numbers or a name, not of type {weights.dtype}")
    if extra := [dim for dim in weights.dims if dim not in rows]:
        raise DorkValueError(
            f"weights has the dimension {extra[0]!r}, but the points of {array.name or 'the data'} "
            f"have only {list(rows)}; select one label of it, or give a dict with the weights of "
            "each variable"
        )
    values = np.asarray(weights.values, float)
    if not signed and (values < 0).any():
        raise DorkValueError(
            f"a weight is negative, {np.nanmin(values):g}; use weights >= 0. For latitudes, pass "
            "weights='coslat'"
        )
    return xr.Variable(weights.dims, values)
