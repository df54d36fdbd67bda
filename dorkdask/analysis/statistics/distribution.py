"""Exact quantiles and exceedance probabilities, from one block of the field at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from ...errors import DorkTypeError, DorkValueError
from ..matrices import field
from ..matrices.layout import Layout, snapshot_size
from . import accuracy, crossings, moments, rounding


def real_numbers(value: object, name: str) -> np.ndarray:
    """An argument that is one real number or a list of them, as an array."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0 or np.isnan(array).any():
        raise DorkValueError(f"{name}={value!r} cannot be used; give a real number or a list")
    return array.astype(float)


def quantile(layout: Layout, q: np.ndarray, method: str) -> xr.Variable:
    """The quantiles ``q``, a vector, along a new dimension ``quantile``."""
    _require_order(layout, "quantile")
    if ((q < 0) | (q > 1)).any():
        raise DorkValueError(f"q={q.tolist()} is not between 0 and 1; for 95% use 0.95")
    try:
        _quantiles(np.zeros(1), q, method)
    except (ValueError, TypeError) as error:
        raise DorkValueError(f"method={method!r} is unknown to np.quantile: {error}") from None

    if not (censored := crossings.censoring(layout)):
        return _quantile(layout, q, method)
    times = _quantile(crossings.ordered(layout), q, method)
    return crossings.known(layout, censored, times, times, "a quantile")


def _quantile(layout: Layout, q: np.ndarray, method: str) -> xr.Variable:
    values = field.field(layout) if layout.modes is not None else _whole_columns(layout)
    present = [] if layout.present is None else [layout.present.chunk({layout.columns: -1})]
    return xr.apply_ufunc(
        _quantiles_of_some if present else _quantiles,
        values,
        *present,
        kwargs={"q": q, "method": method},
        input_core_dims=[[layout.columns]] * (1 + len(present)),
        output_core_dims=[["quantile"]],
        dask="parallelized",
        output_dtypes=[np.float64],
        dask_gufunc_kwargs={"output_sizes": {"quantile": q.size}},
    )


def _whole_columns(layout: Layout) -> xr.Variable:
    """A full-order field in slabs that hold all members of some points."""
    from distributed import futures_of

    values = layout.values
    slabs = field.row_chunks(values, list(layout.rows), field.SLAB_SIZE // layout.count)
    chunks = dict(values.chunksizes) | slabs | {layout.columns: (layout.count,)}
    if snapshot_size(values, layout.stack) <= field.SLAB_SIZE or futures_of(values.data):
        return values.chunk(chunks)

    # A rechunk would hold a whole snapshot, so each slab reads the stored chunks for itself.
    def read(block_info: Any) -> np.ndarray:
        region = tuple(slice(*bounds) for bounds in block_info[None]["array-location"])
        return values.data[region].compute(scheduler="synchronous")

    sizes = tuple(chunks[dim] for dim in values.dims)
    name = f"slab-{tokenize(values.data, sizes)}"
    meta = np.empty((0,) * values.ndim, values.dtype)
    slabbed = da.map_blocks(read, chunks=sizes, meta=meta, dtype=values.dtype, name=name)
    return xr.Variable(values.dims, slabbed)


def _quantiles(block: np.ndarray, q: np.ndarray, method: Any) -> np.ndarray:
    # The selection is fastest in a copy in which the members of each point are contiguous.
    result = np.quantile(
        np.array(block, order="C"), q, axis=-1, method=method, overwrite_input=True
    )
    return np.moveaxis(result, 0, -1).astype(np.float64)


def _quantiles_of_some(
    block: np.ndarray, present: np.ndarray, q: np.ndarray, method: str
) -> np.ndarray:
    """`present` has the length 1 along the axes for which it is the same."""
    present = present.reshape((1,) * (block.ndim - present.ndim) + present.shape)
    result = np.full((*block.shape[:-1], q.size), np.nan)
    for at in np.ndindex(present.shape[:-1]):
        part = tuple(i if n > 1 else slice(None) for i, n in zip(at, present.shape, strict=False))
        if present[at].any():
            result[part] = _quantiles(block[part].compress(present[at], axis=-1), q, method)
    return result


def exceedance(layout: Layout, thresholds: Sequence[float | xr.Variable]) -> xr.Variable:
    """The fraction of columns above each threshold, along a new dimension ``threshold``."""
    _require_order(layout, "exceedance")
    if censored := crossings.censoring(layout):
        layout = crossings.ordered(layout)
    values = field.blocks(rounding.lowered(layout))
    known = moments.mean(layout).notnull()
    fractions = []
    for threshold in thresholds:
        above = values > threshold
        above = above if layout.present is None else above & layout.present
        fraction = (above.sum(layout.columns) / layout.counted).where(known & ~np.isnan(threshold))
        if censored:
            times = threshold if isinstance(threshold, xr.Variable) else xr.Variable((), threshold)
            fraction = crossings.known(
                layout, censored, fraction, times, "the exceedance of a time"
            )
        fractions.append(accuracy.doubting(layout, fraction, threshold))
    return xr.Variable.concat(fractions, "threshold")


def _require_order(layout: Layout, what: str) -> None:
    if layout.dtype.kind == "c":
        raise DorkTypeError(
            f"{what} needs real data, because complex numbers have no order. Take "
            f"abs(ds.dork.field()) or its real part, and reduce that with xarray"
        )
