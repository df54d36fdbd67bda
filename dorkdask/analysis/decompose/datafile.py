"""Opening NetCDF, Zarr and ``.npy`` files without reading them."""

import glob
import importlib.util
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from xarray.backends.zarr import FillValueCoder

from ...errors import DorkValueError
from ...store import Place, open_trajectory
from ...store.root import check_format
from .decoding import keep_zeros

_NPY_MARK = b"\x93NUMPY"
_CLASSIC_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02")
_NETCDF_MARKS = (*_CLASSIC_NETCDF_MARKS, b"CDF\x05", b"\x89HDF")


def _open_file(source: str, group: str, name: str | None) -> xr.Dataset:
    """The variables of a file or of one of its groups, lazily. A bare array gets the `name`."""
    if "://" in source or Path(source).is_dir():
        return _open_zarr(source, group, name)
    try:
        with open(source, "rb") as file:
            mark = file.read(8)
    except OSError as error:
        raise DorkValueError(f"cannot read {source}: {error.strerror}; check the path") from error
    if mark.startswith(_NPY_MARK):
        return _open_npy(source, name).to_dataset()
    if mark.startswith(_NETCDF_MARKS):
        return _open_netcdf(source, mark, group)
    raise DorkValueError(f"{source} is not NetCDF, Zarr or .npy; convert it to one of these")


def open_files(
    sources: Sequence[str], group: str = "", name: str | None = None
) -> dict[str, xr.Dataset]:
    """As `_open_file`, for each source. One that is no file may be a pattern such as ``*.nc``."""
    paths: list[str] = []
    for source in sources:
        matches = [] if "://" in source or Path(source).exists() else glob.glob(source)
        paths += sorted(matches, key=_numbers_in_order) or [source]
    if not paths:
        raise DorkValueError("the list of files is empty; give at least one")
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise DorkValueError(f"{twice[0]} is given twice; give each file once")
    # Bare arrays are named after their files, unless several must pass as one variable.
    name = name or ("u" if len(paths) > 1 else None)
    return {path: _open_file(path, group, name) for path in paths}


def open_result(source: str) -> xr.Dataset:
    """A store, or a copy of one that ``to_netcdf`` wrote."""
    mark = b""
    with suppress(OSError), open(source, "rb") as file:
        mark = file.read(8)
    if not mark.startswith(_NETCDF_MARKS):
        return open_trajectory(source)
    ds = _open_netcdf(source, mark, "")
    if "dorkdask_settings" not in ds.attrs:
        raise DorkValueError(
            f"{source} is not a copy of a dorkdask store; factor it with dorkdask decompose first"
        )
    # The netCDF library hands over complex numbers as pairs, unless it is asked not to.
    if any(variable.dtype.names for variable in ds.variables.values()):
        ds = xr.open_dataset(source, chunks="auto", auto_complex=True)
    check_format(Place.of(source), {"dorkdask_format": int(ds.attrs.get("dorkdask_format", 1))})
    return ds


def _numbers_in_order(path: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]


def _open_zarr(source: str, group: str, name: str | None) -> xr.Dataset:
    place = Place.of(source).child(group) if group else Place.of(source)
    try:
        node = zarr.open(place.for_zarr(), mode="r")
        return _of_group(node) if isinstance(node, zarr.Group) else _of_array(node, place, name)
    except (OSError, ValueError, KeyError, ImportError) as error:
        shown = source if place.local and not group else place
        raise DorkValueError(
            f"cannot open {shown} as Zarr ({error}); name the top folder of an array, or of a "
            "dataset whose variables have dimension names"
        ) from error


def _of_group(group: zarr.Group) -> xr.Dataset:
    consolidated = group.metadata.consolidated_metadata is not None
    raw = xr.open_zarr(group.store, consolidated=consolidated, decode_cf=False)
    for variable in raw.variables.values() if group.metadata.zarr_format == 2 else ():
        keep_zeros(variable)
    return _dated_if_possible(partial(xr.decode_cf, raw))


def _of_array(array: zarr.Array, place: Place, name: str | None) -> xr.Dataset:
    """An array, unpacked and masked, and with its coordinates if it still lies in its dataset."""
    attrs: dict[str, Any] = dict(array.attrs)
    listed = attrs.pop("_ARRAY_DIMENSIONS", None)
    dims = getattr(array.metadata, "dimension_names", None) or listed
    folder, leaf = place.split()
    if dims and (group := _group_at(folder)) is not None and leaf in group:
        return _of_group(group)[[leaf]]
    attrs.pop("coordinates", None)
    if isinstance(attrs.get("_FillValue"), str | list):
        attrs["_FillValue"] = FillValueCoder.decode(attrs["_FillValue"], array.dtype)
    raw = _labelled(da.from_zarr(array), dims, name or Path(leaf).stem or "u").assign_attrs(attrs)
    fill = array.fill_value if array.metadata.zarr_format == 2 else None
    # Zero is the default, so without dimension names nothing suggests that it was chosen.
    if fill is not None and (dims or fill != 0):
        raw.attrs.setdefault("_FillValue", fill)
        keep_zeros(raw.variable)
    return xr.decode_cf(raw.to_dataset(), decode_times=False, decode_timedelta=False)


def _group_at(place: Place | None) -> zarr.Group | None:
    try:
        return None if place is None else zarr.open_group(place.for_zarr(), mode="r")
    except (OSError, ValueError):
        return None


def _open_netcdf(source: str, mark: bytes, group: str) -> xr.Dataset:
    # SciPy notices a classic file that was cut short, where the netCDF library reads zeros.
    engine = "scipy" if mark.startswith(_CLASSIC_NETCDF_MARKS) else None
    if engine is None and not any(map(importlib.util.find_spec, ("netCDF4", "h5netcdf"))):
        raise DorkValueError(f"reading {source} needs netCDF4; run: pip install netCDF4")
    opened = partial(xr.open_dataset, source, engine=engine, chunks="auto", decode_coords="all")
    if group:
        opened = partial(opened, group=group)
    try:
        return _dated_if_possible(opened)
    except (OSError, ValueError, TypeError) as error:
        also = f" and has the group {group!r}" if group else ""
        raise DorkValueError(
            f"cannot open {source} as NetCDF ({error}); check that the file is complete{also}"
        ) from error


def _dated_if_possible(opened: Callable[..., xr.Dataset]) -> xr.Dataset:
    try:
        return opened()
    except (ValueError, NotImplementedError):
        # Units such as "months since" have no dates, and their numbers serve as labels.
        return opened(decode_times=False)


def _open_npy(source: str, name: str | None) -> xr.DataArray:
    try:
        mapped = np.load(source, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise DorkValueError(
            f"cannot map {source} ({error}); it must be a complete .npy file of numbers"
        ) from error
    # from_array would copy a NumPy array, and hash it for a name.
    blocks = da.from_array(_Mapped(mapped), chunks="auto", name=False)
    return _labelled(blocks, None, name or Path(source).stem)


class _Mapped:
    """A memory-mapped array that Dask treats as a file, and reads block by block."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        self.shape, self.ndim = array.shape, array.ndim
        self.dtype = array.dtype.newbyteorder("=")

    def __getitem__(self, block: tuple[slice, ...]) -> np.ndarray:
        return np.array(self._array[block], dtype=self.dtype)


def _labelled(array: da.Array, dims: object, name: str) -> xr.DataArray:
    if isinstance(dims, list | tuple) and all(dims):
        return xr.DataArray(array, dims=dims, name=name)
    return xr.DataArray(array, dims=("row", "column") if array.ndim == 2 else None, name=name)
