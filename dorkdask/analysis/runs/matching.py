"""Line up two runs by their labels."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ...errors import DorkTypeError, DorkValueError
from ..matrices.fields import is_named, split
from ..matrices.layout import MODE, Layout, along_name, read_layout
from ..matrices.outputs import is_output, output, output_names, without_outputs
from ..matrices.snapshots import positions


def paired(ds: xr.Dataset, reference: xr.Dataset) -> dict[str, tuple[xr.Dataset, xr.Dataset]]:
    """Each field of a run, with the same field of another."""
    if not isinstance(reference, xr.Dataset):
        raise DorkTypeError(
            f"reference is of type {type(reference).__name__}; give a Dataset, such as one from "
            f"monte_carlo or open_trajectory, or array.to_dataset(name='field')"
        )
    if is_output(ds) and ds.attrs["dorkdask_variable"] in output_names(reference):
        reference = output(reference, ds.attrs["dorkdask_variable"])
    ours, theirs = split(ds), split(reference)
    if not is_named(ds) and len(theirs) == 1:
        theirs = dict(zip(ours, theirs.values(), strict=True))
    elif not is_named(reference) and ours.keys() <= set(reference.data_vars):
        theirs = {name: reference[name].to_dataset(name="field") for name in ours}
    if not ours.keys() <= theirs.keys():
        raise DorkValueError(
            f"the run has the fields {list(ours)} and the reference {list(theirs)}; take one "
            "field of each with ds.dork[name]"
        )
    return {name: (one, theirs[name]) for name, one in ours.items()}


def matched(
    ds: xr.Dataset, reference: xr.Dataset, with_columns: bool = True
) -> tuple[Layout, Layout]:
    """Both datasets at the snapshots that they share, and `with_columns` at the shared columns."""
    ds, reference = without_outputs(ds), without_outputs(reference)
    ours = read_layout(ds)
    along, columns = along_name(ds), ours.columns
    reference = reference.assign_attrs(
        {"dorkdask_along": along, "dorkdask_columns": columns} | reference.attrs
    )
    if along in ds.coords and along in reference.coords:
        here, there = _shared(ds[along], reference[along])
        if here.size == 0:
            raise DorkValueError(
                f"the run and the reference share no {along!r}; save both at the same times"
            )
        if 0 in (ds[along].ndim, reference[along].ndim):
            here, there = here[0], there[0]
        ds, reference = _take(ds, along, here), _take(reference, along, there)
    is_labelled = with_columns and columns in ds.indexes and columns in reference.indexes
    if is_labelled and not ds.indexes[columns].equals(reference.indexes[columns]):
        here, there = _shared(ds[columns], reference[columns])
        if here.size < min(ds.sizes[columns], reference.sizes[columns]):
            raise DorkValueError(
                f"the run and the reference share only {here.size} labels of {columns!r}; one "
                f"must have all those of the other, so select the same from both"
            )
        ds, reference = _take(ds, columns, here), _take(reference, columns, there)
    for dim in ours.rows:
        if dim in ds.indexes and dim in reference.indexes:
            _, there = _shared(ds[dim], reference[dim])
            if np.unique(there).size == ds.sizes[dim] == reference.sizes[dim]:
                reference = _take(reference, dim, there)
    ours, theirs = read_layout(ds), read_layout(reference)
    shapes = [{dim: side.dataset.sizes[dim] for dim in side.dims} for side in (ours, theirs)]
    if not with_columns and columns in shapes[1]:
        shapes[1][columns] = shapes[0][columns]
    if shapes[0] != shapes[1] or (columns, {*ours.rows}) != (theirs.columns, {*theirs.rows}):
        raise DorkValueError(
            f"the run has the shape {shapes[0]} with columns {columns!r}, and the reference "
            f"{shapes[1]} with columns {theirs.columns!r}; compare runs on the same grid"
        )
    return ours, theirs


def _shared(ours: xr.DataArray, theirs: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The positions in each of the labels that are in both."""
    a, b = np.atleast_1d(ours.values), np.atleast_1d(theirs.values)
    if a.dtype == b.dtype and np.array_equal(a, b):
        there = np.arange(a.size)
    elif a.dtype.kind == b.dtype.kind == "f":
        there = positions(b, a)
    else:
        index = xr.IndexVariable("label", b).to_index()
        if not index.is_unique:
            raise DorkValueError(f"the reference repeats labels of {theirs.name!r}; drop them")
        there = index.get_indexer(xr.IndexVariable("label", a).to_index())
    here = np.flatnonzero(there >= 0)
    return here, there[here]


def _take(ds: xr.Dataset, name: Hashable, index: np.ndarray) -> xr.Dataset:
    # A slice keeps the chunks of the store.
    in_order = index.ndim == 1 and (np.diff(index) == 1).all()
    indexer = slice(index[0], index[-1] + 1) if in_order else index
    return ds.isel(dict.fromkeys(ds[name].dims, indexer))


def same_coordinates(ours: Layout, theirs: Layout, with_columns: bool = True) -> xr.Variable:
    """One, if grids and parameters agree. Lazy coordinates are checked when the error is."""
    ds, reference, one = ours.dataset, theirs.dataset, xr.Variable((), 1.0)
    for name in ds.coords:
        if name == MODE or name not in reference.coords or MODE in ds[name].dims:
            continue
        # The labels of the columns have been matched already, and may be too many to write out.
        if name == ours.columns or (ours.columns in ds[name].dims and not with_columns):
            continue
        a, b = (side[name].variable.to_base_variable() for side in (ds, reference))
        if set(a.dims) == set(b.dims):
            if a.sizes != b.sizes:
                raise _differs(name)
            one = one * xr.apply_ufunc(
                _require_equal,
                a,
                b,
                kwargs={"name": name},
                input_core_dims=[a.dims, a.dims],
                dask="parallelized",
                output_dtypes=[np.float64],
                dask_gufunc_kwargs={"allow_rechunk": True},
            )
    return one


def _require_equal(a: np.ndarray, b: np.ndarray, name: Hashable) -> np.ndarray:
    a, b = np.asarray(a), np.asarray(b)
    if a.dtype.kind == b.dtype.kind == "f":
        known = a[np.isfinite(a)]
        slack = 1e-6 * np.ptp(known) if known.size else 0
        rounding = max(1e-9, 4 * np.finfo(a.dtype).eps, 4 * np.finfo(b.dtype).eps)
        equal = np.allclose(a, b, rtol=rounding, atol=slack, equal_nan=True)
    else:
        equal = np.array_equal(a, b)
    if not equal:
        raise _differs(name)
    return np.ones(())


def _differs(name: Hashable) -> DorkValueError:
    return DorkValueError(
        f"the coordinate {name!r} differs between the run and the reference. Use the same "
        f"grid, parameters and seed, or compare by position with reference.drop_vars({name!r})"
    )
