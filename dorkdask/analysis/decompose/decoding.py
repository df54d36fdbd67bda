"""The values that a file means, where they differ from those that xarray gives."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from ...algebra import floating
from ..matrices.provenance import warn_from_task

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}

# What NetCDF puts where nothing was written, if the variable names no fill value.
_DEFAULT_FILL = 9.969209968386869e36


_ZEROS_KEPT = "dorkdask_zeros_kept"


def keep_zeros(variable: xr.Variable) -> None:
    """Keep xarray from masking the zeros of a variable in Zarr format 2 that is not yet decoded.

    That format has one fill value for chunks that were not written and for missing values, and it
    is zero by default. Only in packed numbers is a zero likely to have been chosen.
    """
    packing = _PACKING & variable.attrs.keys()
    if packing - {"missing_value"} == {"_FillValue"} and variable.attrs["_FillValue"] == 0:
        del variable.attrs["_FillValue"]
        variable.encoding[_ZEROS_KEPT] = not packing & {"missing_value"}


def masks_zeros(variable: xr.Variable) -> bool:
    """Whether each zero of a decoded variable has become NaN."""
    encoding = variable.encoding
    return bool(encoding.get("_FillValue") == 0) and not encoding.get("add_offset")


def unpacked(variable: xr.Variable) -> xr.Variable:
    """The variable decoded, if the file was opened without that."""
    # Xarray gives compressors to what it reads from Zarr, and a serializer from format 3 on.
    if "compressors" in variable.encoding and "serializer" not in variable.encoding:
        keep_zeros(variable := variable.copy(deep=False))
    if not _PACKING & variable.attrs.keys():
        return variable
    packed = xr.Dataset({"packed": variable})
    decoded = xr.decode_cf(packed, decode_times=False, decode_timedelta=False, decode_coords=False)
    return decoded["packed"].variable


def masker(variable: xr.Variable) -> Callable[[np.ndarray], np.ndarray]:
    """A function that puts NaN for the missing values of a block that xarray leaves as numbers."""
    return partial(_masked, *_valid_range(variable), bool(variable.encoding.get(_ZEROS_KEPT)))


def decoded(array: xr.DataArray) -> xr.DataArray:
    """A chunked array with NaN for all that its file lacks, so that it can be joined to others."""
    variable = unpacked(array.variable).chunk()
    if variable.dtype.kind not in "iuf":
        return array
    dtype = floating(variable.dtype)
    data = variable.data.astype(dtype).map_blocks(masker(variable), dtype=dtype)
    return xr.DataArray(data, array.coords, array.dims, array.name, variable.attrs)


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    attrs, encoding = variable.attrs, variable.encoding
    # Arithmetic drops the encoding, but may keep a range that no longer applies.
    if "dtype" not in encoding or "_Unsigned" in encoding or variable.dtype.kind == "c":
        return -np.inf, np.inf
    given = [attrs.get("valid_min", ""), attrs.get("valid_max", "")]
    if np.shape(attrs.get("valid_range", ())) == (2,):
        given = list(attrs["valid_range"])
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    packed = np.dtype(encoding["dtype"]).kind in "iu" and (scale, offset) != (1, 0)
    bounds = []
    for sign, bound in zip((-1, 1), given, strict=True):
        kind = np.asarray(bound).dtype.kind
        if kind not in "iuf" or np.ndim(bound):
            bounds.append(sign * np.inf * scale)
        elif not packed:
            bounds.append(float(bound) + sign * 1e-7 * abs(float(bound)))
        elif kind == "f":  # against the convention, but common: already unpacked
            bounds.append(float(bound) + sign * abs(scale))
        else:
            bounds.append((float(bound) + sign / 2) * scale + offset)
    return min(bounds), max(bounds)


def _masked(low: float, high: float, zeros_kept: bool, block: np.ndarray) -> np.ndarray:
    if zeros_kept and not block.all():
        warn_from_task(
            "the data has zeros, and 0 is also its fill value, as is the default in Zarr format 2. "
            "They are taken as real. If they stand for missing values, pass xr.open_zarr(path)"
        )
    missing = block == _DEFAULT_FILL
    if (low, high) != (-np.inf, np.inf):
        missing |= (block < low) | (block > high)
    return np.where(missing, np.nan, block) if missing.any() else block
