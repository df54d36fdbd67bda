"""Find one snapshot, and turn it back into a `LowRank`."""

from __future__ import annotations

import math

import dask
import numpy as np
import xarray as xr

from ... import checks
from ...algebra import LowRank
from ...errors import DorkValueError
from ...retractions import compress
from ...tall import Tall
from .failures import SURVIVORS, left_out
from .fields import layouts, stacked
from .labels import show
from .layout import MODE, Layout, along_name
from .roots import POINT, energy, flatten

Time = object
"""A saved time, or any other label of the dimension that the snapshots run along."""

# Factors of more bytes than this stay on disk.
MAX_LOADED = 2**30


def positions(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted number is among ``labels``, allowing for rounding, or -1."""
    precision = max(np.finfo(np.result_type(a, np.float32)).eps for a in (labels, wanted))
    order = np.argsort(labels)
    ordered = labels[order].astype(float)
    nearest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, wanted)
    # A time reached by many additions is off by many roundings, but by far less than a step.
    gaps = np.diff(np.unique(ordered))
    step = gaps.min() if gaps.size else 1e-3 * abs(ordered[0])
    slack = np.maximum(1e-6 * step, 4 * precision * np.abs(ordered[nearest]))
    return np.where(np.abs(ordered[nearest] - wanted) <= slack, order[nearest], -1)


def snapshot(ds: xr.Dataset, time: Time = None) -> xr.Dataset:
    """The snapshot saved at ``time``, or the last one."""
    name = along_name(ds)
    if name not in ds.coords and name not in ds.dims:
        if time is None:
            return ds
        if stack := next(iter(layouts(ds).values())).stack:
            raise DorkValueError(
                f"the dataset has no {name!r}; select from {list(stack)} with ds.sel, or set "
                "ds.attrs['dorkdask_along'] to its new name"
            )
        raise DorkValueError(f"time={time!r} cannot be used, as there is one snapshot; omit it")
    saved = ds[name]
    if name not in ds.coords:  # Titles then say which snapshot this is.
        ds = ds.assign_coords({name: saved})
    if time is None:
        return ds.isel(dict.fromkeys(saved.dims, -1))
    if isinstance(time, xr.DataArray):
        time = time.values[()]
    listed = xr.DataArray(np.atleast_1d(saved.values), dims="saved")
    position = _position(listed, time)
    if position < 0:
        shown = [show(label, 12) for label in listed[: 8 if listed.size <= 8 else 3]]
        shown += ["...", show(listed[-1], 12)] if listed.size > 8 else []
        raise DorkValueError(
            f"no single snapshot has {name}={time!r}; use one of {', '.join(shown)}"
        )
    return ds.isel(dict.fromkeys(saved.dims, position))


def _position(saved: xr.DataArray, time: Time) -> int:
    label = np.asarray(time)
    if label.ndim:
        return -1
    if saved.dtype.kind in "iuf":
        is_number = label.dtype.kind in "iuf"
        return int(positions(saved.values, label[None])[0]) if is_number else -1
    # Xarray would take a date for the whole of that day.
    if isinstance(time, str) and time in (shown := [show(one, 12) for one in saved]):
        return shown.index(time) if shown.count(time) == 1 else -1
    lookup = xr.DataArray(np.arange(saved.size), {"saved": saved.values}, dims="saved")
    try:
        found = lookup.sel(saved=time)
    except (KeyError, TypeError, ValueError):
        return -1
    return int(found.item()) if found.size == 1 else -1


def state(ds: xr.Dataset, time: Time, rank: int | None, tol: float | None) -> LowRank:
    """One snapshot as a `LowRank` whose rows are the fields in turn, each in C order."""
    fields = list(layouts(snapshot(ds, time)).values())
    layout = stacked(fields)
    if layout.stack:
        raise DorkValueError(f"a state is one matrix; select one label of {list(layout.stack)}")
    if count := left_out(fields[0]):
        raise DorkValueError(
            f"{count:,} of {layout.count:,} members have failed by this time, and a LowRank cannot "
            f"hold their NaN; select the others with {SURVIVORS}"
        )
    if layout.modes is None:
        field = flatten(layout, layout.values).transpose(POINT, layout.columns)
        (left,), right = _checked(layout, field.data), None
        if rank is None and tol is None:
            tol = 100 * float(np.finfo(layout.dtype).eps)
    else:
        used = {MODE: _used_modes(layout)}
        U = flatten(layout, layout.modes.isel(used)).transpose(POINT, MODE).data
        Z = layout.values.isel(used).transpose(layout.columns, MODE).data.conj()
        left, right = _checked(layout, U.rechunk({0: "auto"}), Z)
        if rank is None and tol is None:
            return LowRank(left, right)
    if len(fields) == 1:
        return compress(left if right is None else LowRank(left, right), rank=rank, tol=tol)
    # Each field is given the norm 1, so that `tol` holds for the small ones too.
    norms = dask.compute(*((energy(one).sum() ** 0.5).data for one in fields))
    scales = np.repeat([norm or 1 for norm in norms], [one.points for one in fields])
    scales = scales.astype(np.finfo(layout.dtype).dtype)[:, None]
    share = None if tol is None else checks.tolerance("tol", tol) / math.sqrt(len(fields))
    even = left / scales if right is None else LowRank(left / scales, right)
    X = compress(even, rank=rank, tol=share)
    return LowRank(X.U * scales, X.Z)


def _used_modes(layout: Layout) -> slice:
    """The modes before the padding. The first is kept even if the snapshot is zero."""
    ds = layout.dataset
    if "n_modes" not in ds or MODE not in ds.indexes:
        return slice(None)
    used = np.flatnonzero(ds[MODE].values <= int(ds["n_modes"]))
    return slice(int(used.max(initial=0)) + 1)


def _checked(layout: Layout, *arrays: Tall) -> tuple[Tall, ...]:
    """The arrays, in memory if they fit: the new run may then overwrite their store."""
    if sum(array.nbytes for array in arrays) <= MAX_LOADED:
        arrays = dask.compute(*arrays, scheduler=None if layout.lazy else "threads")
    if not all(np.isfinite(array).all() for array in arrays):
        raise DorkValueError(
            "the snapshot has missing values, which a LowRank cannot hold. If they are masked "
            "points, make them zero with ds.fillna(0).dork.state(...)"
        )
    return arrays
