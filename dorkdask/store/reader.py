"""Open a store, and make sure that it is whole."""

import os
import zipfile
from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ..errors import StoreError
from .attributes import restore
from .chunks import Grid, covering
from .claim import Opened, existing
from .guard import sealed
from .labels import is_long
from .outputs import in_store
from .place import Place
from .root import (
    DOCUMENT,
    NUMBERED,
    PRIVATE,
    Root,
    check_format,
    damaged,
    large_variables,
    settings_of,
)
from .schema import IN_UNITS
from .times import TIME_AXES, decoded


def open_trajectory(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a saved run or decomposition, also while it is being written.

    Parameters
    ----------
    store : path or fsspec URL
        Such as ``"s3://runs/a.zarr"``, ``"https://..."`` or ``"zip://::a.zip"``.
    storage_options : dict, optional
        For the filesystem of the URL.

    Returns
    -------
    xarray.Dataset
        Whole snapshots only. The factors, or the field, are Dask arrays. Parameters with more
        than a million values are read when they are used.

    Raises
    ------
    StoreError
        If the store is missing, damaged or of a newer format. Changed bytes inside a chunk are
        found when that chunk is read.

    Examples
    --------
    >>> import tempfile
    >>> kpp = dk.problems.fisher_kpp(points=30, members=20)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = dk.solve(kpp, dt=0.5, rank=5, save_every=5, store=folder)
    ...     open_trajectory(folder).time.values
    array([ 0. ,  5. , 10. , 12.5])
    """
    place = Place.of(store, storage_options)
    if place.local and os.path.isfile(place.url):
        if zipfile.is_zipfile(place.url):
            raise StoreError(
                f"{place} is a zip file; open the store in it as 'zip://::{place}', or as "
                f"'zip://FOLDER::{place}' if it lies in a folder there"
            )
        raise StoreError(
            f"{place} is a file and not a dorkdask store, which is a folder. Open a NetCDF copy "
            "with xr.open_dataset, on which ds.dork works too"
        )
    # A copy that xarray wrote has our attributes, but its own chunks and perhaps Zarr format.
    original = PRIVATE in place.names() or place.read(f"{PRIVATE}/{DOCUMENT}") is not None
    as_opened = Opened(place)
    if original:
        root = existing(place)
    else:
        root = Root() if place.read(".zgroup") else Root.read(place) or existing(place)
    if root is None:
        raise StoreError(f"there is no store at {place}")
    if original and not root.count:
        return xr.Dataset(coords={"time": np.zeros(0)}, attrs=root.attrs)
    try:
        source = place.for_zarr()
        columns = root.attrs.get("dorkdask_columns")
        numbered = [root.attrs["dorkdask_columns"]] if original and NUMBERED in root.attrs else []
        # These hold plain numbers, whatever attributes the field has, such as "days since".
        plain = [*large_variables(root.attrs, root.arrays), *IN_UNITS]
        outputs = in_store(root.arrays) if original else []
        plain += outputs
        dated = TIME_AXES if original and "origin" in settings_of(root.attrs) else ()
        opened = partial(
            xr.open_zarr,
            source,
            chunks=None,
            consolidated=bool(root.arrays),
            drop_variables=numbered,
            mask_and_scale=dict.fromkeys(plain, False) if original else True,
            decode_times=dict.fromkeys([*plain, *dated], False),
        )
        try:
            ds = opened()
        except (ValueError, OverflowError):  # such as "months since", which decompose passes on
            ds = opened(decode_times=False)
        large = [*large_variables(ds.attrs, ds.data_vars), *outputs]
        for name, variable in ds.variables.items():
            if name in large:
                variable.data = _lazy(as_opened, str(name), variable)
            elif is_long(variable, columns) and name not in ds.indexes:
                # Not a Dask array, with which xarray refuses ds.isel(member=ds.rate > 1).
                variable.data = indexing.LazilyIndexedArray(
                    _OnDemand(_Checked(as_opened, str(name), variable))
                )
            elif variable.load().dtype.byteorder == "<" and name not in ds.indexes:
                variable.data = variable.values.astype(variable.dtype.newbyteorder("="))
    except Exception as error:
        if original:
            _check_chunks(place, root, None)
        raise damaged(place, f"it cannot be opened ({error})") from error
    if "dorkdask_format" not in ds.attrs:
        raise StoreError(f"{place} is not a dorkdask store; open it with xarray.open_zarr")
    check_format(place, ds.attrs)
    if original:
        _check_chunks(place, root, np.atleast_1d(ds["n_modes"]) if "n_modes" in ds else None)
    for name in numbered:
        labels = pd.RangeIndex(ds.sizes[name])
        ds = ds.assign_coords({name: (name, labels, root.arrays[name]["attributes"])})
    for key in ("dorkdask_checkpoint", NUMBERED):
        ds.attrs.pop(key, None)
    restore(ds)
    return sealed(decoded(ds) if dated else ds)


def _check_chunks(place: Place, root: Root, n_modes: np.ndarray | None) -> None:
    """Zarr reads a chunk that is absent as a fill value, so look for each that must be there."""
    large = [*large_variables(root.attrs, root.arrays), *in_store(root.arrays)]
    for name in sorted(root.arrays, key=large.__contains__):
        document = root.arrays[name]
        shape, dims = document["shape"], document.get("dimension_names") or ()
        chunk = document["chunk_grid"]["configuration"]["chunk_shape"]
        file_size = Grid.of(place, name, document).file_size if name in large else None
        origin = [0] * len(shape)
        boxes = [(origin, shape)]
        if list(dims[1:2]) == ["mode"]:
            ranks: list[int] = [] if n_modes is None else n_modes.tolist()
            boxes = [([i, *origin[1:]], [1, r, *shape[2:]]) for i, r in enumerate(ranks)]
        keys = [key for corner, extent in boxes for key, _, _ in covering(chunk, corner, extent)]
        sizes = place.sizes_of(name, keys)
        for key in keys:
            if key not in sizes:
                raise damaged(place, f"{name}/{key} is missing")
            if file_size is not None and sizes[key] not in (file_size, None):
                raise damaged(place, f"{name}/{key} has the wrong size")


class _Checked:
    """A variable whose failures to read name the store."""

    def __init__(self, store: Opened, name: str, variable: xr.Variable) -> None:
        self._store, self._name, self._variable = store, name, variable.copy(deep=False)
        self.shape, self.dtype, self.ndim = (
            variable.shape,
            variable.dtype.newbyteorder("="),
            variable.ndim,
        )

    def __getitem__(self, key: Any) -> np.ndarray:
        place = self._store.place
        with place.trying("read"):
            try:
                return place.patiently(lambda: self._variable[key].values.view(self.dtype))
            except ValueError as error:
                raise damaged(place, f"a chunk of {self._name} fails its checksum") from error
            finally:
                self._store.check()


class _OnDemand(BackendArray):
    """A coordinate of which xarray reads what is asked for."""

    def __init__(self, source: _Checked) -> None:
        self._source, self.shape, self.dtype = source, source.shape, source.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, self._source.__getitem__
        )


def _lazy(store: Opened, name: str, variable: xr.Variable) -> da.Array:
    # Not named by its path, or a cluster could serve what an overwritten store once held.
    return da.from_array(
        _Checked(store, name, variable),
        chunks=variable.encoding["chunks"],
        name=False,
        fancy=False,
        meta=np.empty((0,) * variable.ndim, variable.dtype.newbyteorder("=")),
    )
