"""The error of one run against another, and the least error that its rank allows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import DorkTypeError, DorkValueError
from . import moments
from .field import blocks, product
from .layout import MODE, Layout, along_name, read_layout
from .roots import POINT, ROOT, flatten, root, squared
from .snapshots import positions


def error(ds: xr.Dataset, reference: xr.Dataset, best: bool) -> xr.Dataset:
    """Relative errors in the Frobenius norm, at the snapshots and columns that both have."""
    if not isinstance(reference, xr.Dataset):
        raise DorkTypeError(
            f"reference is of type {type(reference).__name__}; give a Dataset, such as one from "
            f"monte_carlo or open_trajectory, or array.to_dataset(name='field')"
        )
    ours, theirs = _matched(ds, reference)
    ours = replace(ours, lazy=ours.lazy or theirs.lazy)
    # A point that only one of the two has masked makes the error NaN.
    valid = moments.mean(ours).notnull() | moments.mean(theirs).notnull()

    def norm(by_point: xr.Variable) -> xr.Variable:
        return by_point.where(valid, 0).sum(ours.rows, skipna=False) ** 0.5

    scale = norm(_energy(theirs))
    scale = scale.where(scale > 0) * _same_coordinates(ours.dataset, theirs.dataset)
    distance = norm(_energy(_difference(ours, theirs)))
    result = ours.label(distance / scale, "error", "relative error", "1").to_dataset()
    if best and ours.modes is not None:
        least = _tail(theirs, _rank(ours)) / scale
        label = ours.label(least, "best_error", "least error possible at this rank", "1")
        result["best_error"] = label.variable
    return ours.deliver(result)


def _energy(layout: Layout) -> xr.Variable:
    """The sum of squares over the columns."""
    if layout.modes is None:
        return squared(layout.widened().values).sum(layout.columns, skipna=False)
    return squared(root(layout, center=False)).sum(ROOT, skipna=False)


def _difference(a: Layout, b: Layout) -> Layout:
    """``a - b`` up to its sign, in factors if both are."""
    a, b = a.widened(), b.widened()
    if a.modes is not None and b.modes is not None:
        modes = xr.Variable.concat([a.modes, b.modes.transpose(*a.modes.dims)], MODE)
        values = xr.Variable.concat([a.values, -b.values.transpose(*a.values.dims)], MODE)
        return replace(a, modes=modes.chunk({MODE: -1}), values=values.chunk({MODE: -1}))
    if b.modes is not None:
        a, b = b, a
    if a.modes is None:
        return replace(b, values=blocks(a) - b.values)
    # Each block of the product then needs one chunk of the dense field.
    coefficients = a.values.chunk({a.columns: b.values.chunksizes[b.columns]})
    return replace(b, values=product(a.modes, coefficients) - b.values)


def _rank(layout: Layout) -> xr.Variable:
    stored = xr.Variable((), layout.values.sizes[MODE])
    ds = layout.dataset
    return ds["n_modes"].variable.clip(max=stored) if "n_modes" in ds else stored


def _tail(layout: Layout, rank: xr.Variable) -> xr.Variable:
    """The norm of the singular values after the first ``rank``."""
    return xr.apply_ufunc(
        _tail_norm,
        flatten(layout, root(layout, center=False)),
        rank.chunk(1),
        input_core_dims=[[ROOT, POINT], []],
        dask="parallelized",
        dask_gufunc_kwargs={"meta": np.empty(0)},
    )


def _tail_norm(B: np.ndarray, rank: np.ndarray) -> np.ndarray:
    s = np.linalg.svd(np.nan_to_num(B), compute_uv=False)
    return np.linalg.norm(s * (np.arange(s.shape[-1]) >= np.asarray(rank)[..., None]), axis=-1)


def _matched(ds: xr.Dataset, reference: xr.Dataset) -> tuple[Layout, Layout]:
    """Both datasets at the snapshots and columns that they share."""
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
    if columns in ds.indexes and columns in reference.indexes:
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


def _same_coordinates(ds: xr.Dataset, reference: xr.Dataset) -> Any:
    """One, if grids and parameters agree. Lazy coordinates are checked when the error is."""
    one: Any = 1.0
    for name in ds.coords:
        if name == MODE or name not in reference.coords or MODE in ds[name].dims:
            continue
        a, b = (side[name].variable.to_base_variable() for side in (ds, reference))
        if set(a.dims) == set(b.dims):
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
        raise DorkValueError(
            f"the coordinate {name!r} differs between the run and the reference. Use the same "
            f"grid, parameters and seed, or compare by position with reference.drop_vars({name!r})"
        )
    return np.ones(())
