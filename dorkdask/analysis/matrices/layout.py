"""Which dimension of a saved dataset is which, and the labels of what is computed from it."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DorkTypeError, DorkValueError
from ...store.guard.marks import is_untouched
from ...store.outputs import KIND
from ...store.root import named_fields, settings_of
from .provenance import check_factors, check_ungrouped, screened

MODE = "mode"

# Data that comes without chunks, or with very large ones, is cut into pieces of this many numbers.
CHUNK_SIZE = 2**21

Result = TypeVar("Result", xr.DataArray, xr.Dataset)


@dataclass(frozen=True)
class Layout:
    """A dataset seen as a stack of matrices, with every array backed by Dask.

    ``values`` holds what has one entry for each column: the coefficients if there are ``modes``,
    and otherwise the field itself. The numerics work on bare variables, because xarray loads lazy
    coordinates to compare them. `label` puts the coordinates back. Where members have failed,
    ``present`` may say which columns of each snapshot count, and ``values`` then has no NaN for
    the others.
    """

    dataset: xr.Dataset
    values: xr.Variable
    modes: xr.Variable | None
    stack: tuple[Hashable, ...]
    column_dim: Hashable | None
    rows: tuple[Hashable, ...]
    lazy: bool
    present: xr.Variable | None = None

    @property
    def columns(self) -> str:
        """The dimension that statistics reduce."""
        if self.column_dim is None:
            name = self.dataset.attrs.get("dorkdask_columns", "member")
            raise DorkValueError(
                f"this needs the dimension {name!r}, which the dataset does not have. Select with "
                f"a list or a slice to keep it, or set ds.attrs['dorkdask_columns'] to its new name"
            )
        return cast(str, self.column_dim)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions of the field."""
        columns = () if self.column_dim is None else (self.column_dim,)
        return (*self.stack, *columns, *self.rows)

    @property
    def grid(self) -> tuple[int, ...]:
        """The size of each dimension of the rows."""
        sizes = (self.values if self.modes is None else self.modes).sizes
        return tuple(sizes[dim] for dim in self.rows)

    @property
    def points(self) -> int:
        """The number of rows."""
        return math.prod(self.grid)

    @property
    def count(self) -> int:
        """The number of columns."""
        return self.dataset.sizes[self.columns]

    @property
    def counted(self) -> int | xr.Variable:
        """The number of columns that are present. It is NaN where none is."""
        if self.present is None:
            return self.count
        counts = self.present.sum(self.columns)
        return counts.where(counts > 0)

    @property
    def is_crossing(self) -> bool:
        """Whether the values are the times of an event, which some members may not have."""
        field = self.dataset.variables.get("field")
        return field is not None and field.attrs.get(KIND) == "crossing"

    @property
    def dtype(self) -> np.dtype:
        """The type of the field."""
        factors = [self.values] if self.modes is None else [self.values, self.modes]
        return np.result_type(np.float32, *(factor.dtype for factor in factors))

    @property
    def name(self) -> str:
        """The name of the field."""
        return str(self.dataset.attrs.get("dorkdask_variable") or "u")

    @property
    def long_name(self) -> str:
        """The name of the field, for people."""
        return describe(self.values.attrs, self.name)

    @property
    def units(self) -> str | None:
        """The units of the field."""
        return self.values.attrs.get("units")

    @property
    def summary(self) -> str:
        """The name and shape of the field."""
        shape = ", ".join(f"{dim}: {self.dataset.sizes[dim]}" for dim in self.dims)
        return f"{self.long_name} ({shape})"

    def widened(self) -> Layout:
        """The same data in double precision, for sums over many columns."""
        modes = None if self.modes is None else widen(self.modes)
        return replace(self, values=widen(self.values), modes=modes)

    def like_columns(self, variable: xr.Variable) -> xr.Variable:
        """A variable in the chunks that the columns have, so that it is never read whole."""
        chunks = self.values.chunksizes
        return variable.chunk({dim: chunks[dim] for dim in variable.dims if dim == self.column_dim})

    def narrow(self, result: xr.Variable) -> xr.Variable:
        """A result in the precision of the field."""
        real = np.finfo(self.dtype).dtype
        return result.astype(np.result_type(real, 1j) if result.dtype.kind == "c" else real)

    def label(
        self, result: xr.Variable, name: str, long_name: str, units: str | None
    ) -> xr.DataArray:
        """A result with its name, its units and the coordinates that still apply to it."""
        result = result.transpose(..., *(dim for dim in self.dims if dim in result.dims))
        attrs = {"long_name": long_name} | ({"units": units} if units else {})
        coords = self.dataset.coords.to_dataset().drop_vars(MODE, errors="ignore")
        coords = coords.drop_dims([d for d in coords.dims if d == MODE or d not in result.dims])
        bare = xr.Variable(result.dims, result.data)
        return xr.DataArray(bare, coords.coords, name=name, attrs=attrs)

    def computed(self, variable: xr.Variable) -> xr.Variable:
        """A small variable in memory."""
        return variable.compute(scheduler=None if self.lazy else "threads")

    def deliver(self, result: Result) -> Result:
        """Compute the result if the data was in memory, as xarray does."""
        # The default scheduler may be a cluster, to which the data would have to be sent.
        return result if self.lazy else result.compute(scheduler="threads")


def widen(variable: xr.Variable) -> xr.Variable:
    """A variable in double precision."""
    return variable.astype(np.result_type(variable.dtype, np.float64))


def snapshot_size(variable: xr.Variable, stack: tuple[Hashable, ...]) -> int:
    """The numbers that a variable has for each snapshot."""
    return math.prod(size for dim, size in variable.sizes.items() if dim not in stack)


def describe(attrs: Mapping[Any, Any], name: Hashable) -> str:
    """The best name for people that the attributes offer."""
    standard_name = str(attrs.get("standard_name", "")).replace("_", " ")
    return str(attrs.get("long_name") or standard_name or name)


def along_name(ds: xr.Dataset) -> str:
    """The name of the coordinate that tells snapshots apart, or "" if there is none."""
    if "dorkdask_along" in ds.attrs:
        return str(ds.attrs["dorkdask_along"])
    if "n_modes" in ds and ds["n_modes"].ndim == 1:
        return str(ds["n_modes"].dims[0])
    is_columns = "coefficients" in ds and "time" in set(ds["coefficients"].dims) - set(
        ds["modes"].dims
    )
    return "" if is_columns else "time"


def read_layout(ds: xr.Dataset) -> Layout:
    """Recognise a low-rank or full-order dataset, also after a selection."""
    if names := [entry.name for entry in named_fields(ds.attrs)]:
        raise DorkValueError(f"this needs one of the fields {names}; take it with ds.dork[name]")
    if "modes" in ds and "coefficients" in ds:
        layout = _low_rank(ds)
    elif "field" in ds:
        layout = _full_order(ds)
    elif not ds.data_vars and ds.sizes.get("time") == 0:
        raise DorkValueError("this run has no snapshot yet; open its store again when it has one")
    else:
        raise DorkTypeError(
            f"ds.dork needs the variables 'modes' and 'coefficients', or 'field', but this dataset "
            f"has {list(ds.data_vars)}. Use one from solve, monte_carlo, decompose or "
            f"open_trajectory"
        )
    for dim in (*layout.dims, MODE):
        if ds.sizes.get(dim) == 0:
            raise DorkValueError(f"the dataset is empty along {dim!r}; select at least one label")
    return _chunked(layout)


def _low_rank(ds: xr.Dataset) -> Layout:
    check_ungrouped(ds)
    modes, values = (
        variable if MODE in variable.dims else variable.set_dims((MODE, *variable.dims))
        for variable in (
            ds.variables[name].to_base_variable() for name in ("modes", "coefficients")
        )
    )
    stack = tuple(dim for dim in values.dims if dim in modes.dims and dim != MODE)
    rows = tuple(dim for dim in modes.dims if dim not in values.dims)
    own = [dim for dim in values.dims if dim not in modes.dims]
    if len(own) > 1:
        raise DorkValueError(
            f"'coefficients' has the dimensions {own} where one is expected; join them with "
            f"ds.stack, or select along all but one"
        )
    # Dataset.where and arithmetic append the dimensions of their operand to every variable.
    appended = values.dims[values.dims.index(own[0]) :] if own else ()
    suspects = {*appended, ds.attrs.get("dorkdask_columns", "member")} - {*_along_dims(ds)}
    suspects |= _row_dims(ds) or set()
    if spread := [dim for dim in stack if dim in suspects]:
        raise in_both_factors(spread[0], "modes")
    check_factors(ds)
    for dim in own:
        _check_one_run(ds, values, dim, "modes")
    for dim in rows:
        _check_one_run(ds, modes, dim, "coefficients")
    if stack and _may_be_padded(ds):
        used = ds[MODE].variable.to_base_variable() <= ds["n_modes"].variable
        modes, values = (factor.where(used, 0) for factor in (modes, values))
    lazy = modes.chunks is not None or values.chunks is not None
    return Layout(ds, values, modes, stack, own[0] if own else None, rows, lazy)


def in_both_factors(dim: Hashable, modes: str) -> DorkValueError:
    """The error for a dimension that xarray has spread from one factor to the other."""
    return DorkValueError(
        f"both factors have the dimension {dim!r}, as happens after ds.where or xr.concat. Select "
        f"with ds.sel({dim}=condition), or mask points with "
        f"ds.assign({modes}=ds.{modes}.where(condition)). Join parts of one run with "
        "xr.concat(..., data_vars='minimal'), and pool different runs with a.dork.pool(b)"
    )


def _check_one_run(ds: xr.Dataset, factor: xr.Variable, dim: Hashable, other: str) -> None:
    """Refuse what xr.concat has joined along `dim` while it took the `other` factor from one run.

    Labels that repeat are then those of different values. After a selection they are of the same.
    """
    index, is_mixed = ds.indexes.get(dim), False
    if not is_untouched(factor) or not is_untouched(ds.variables[other]):
        return
    if index is not None and not index.is_unique:
        first, second = np.flatnonzero(index.isin(index[index.duplicated()][:1]))[:2]
        is_mixed = not factor.isel({dim: first}).equals(factor.isel({dim: second}))
    settings = settings_of(ds.attrs)
    if index is not None and dim == ds.attrs.get("dorkdask_columns") and "shape" in settings:
        is_mixed |= len(index) > settings["shape"][1] and _has_more(factor, dim, index, settings)
    if is_mixed:
        raise DorkValueError(
            f"different runs were joined along {dim!r}, with the {other} of only one. Pool members "
            f"with a.dork.pool(b), or join ds.dork.field() of each"
        )


def _has_more(
    factor: xr.Variable, dim: Hashable, index: pd.Index, settings: Mapping[str, list[int]]
) -> bool:
    """Whether there are more different columns than the run had. Resampling only repeats them."""
    most = settings["shape"][1]
    if index.nunique() <= most:
        return False
    last = factor.isel({name: -1 for name in factor.dims if name not in (dim, MODE)})
    sums = last.sum(MODE, skipna=False).values
    return np.unique(sums[np.isfinite(sums) & (sums != 0)]).size > most


def _may_be_padded(ds: xr.Dataset) -> bool:
    """Whether NaN may stand for modes that a run lacks, after a concat with one that has more."""
    if not ("n_modes" in ds and "singular_values" in ds and MODE in ds.indexes):
        return False
    values = ds["singular_values"].variable
    return values.chunks is not None or bool(values.isnull().any())


def _full_order(ds: xr.Dataset) -> Layout:
    field = ds["field"].variable
    others = [dim for dim in field.dims if dim not in _along_dims(ds)]
    names = [
        name
        for name, coord in ds.coords.items()
        if coord.attrs.get("standard_name") == "realization"
    ]
    if "dorkdask_columns" in ds.attrs:
        names.insert(0, ds.attrs["dorkdask_columns"])
    else:
        names += ["member", "y"] if others[:1] == ["y"] else ["member"]
    found = next((ds[name].dims for name in names if name in ds.coords or name in ds.dims), ())
    columns = found[0] if len(found) == 1 and found[0] in others else None
    known = _row_dims(ds)
    rows = tuple(dim for dim in others if dim != columns and (known is None or dim in known))
    stack = tuple(dim for dim in field.dims if dim not in (columns, *rows))
    return Layout(ds, field, None, stack, columns, rows, field.chunks is not None)


def _row_dims(ds: xr.Dataset) -> set[Hashable] | None:
    """The dimensions of space, unless one of those that the run recorded has lost its name."""
    names = json.loads(ds.attrs.get("dorkdask_rows", "null"))
    if names is None or not all(name in ds.coords or name in ds.dims for name in names):
        return None
    # A selection can follow a track, with one point for each time.
    return {dim for name in names for dim in ds[name].dims} - {*_along_dims(ds)}


def _along_dims(ds: xr.Dataset) -> tuple[Hashable, ...]:
    name = along_name(ds)
    return ds[name].dims if name in ds.coords or name in ds.dims else ()


def _chunked(layout: Layout) -> Layout:
    """One snapshot and all modes in each chunk, and a bounded number of columns."""
    chunks: dict[Hashable, int] = dict.fromkeys(layout.stack, 1)
    modes, values, columns = layout.modes, layout.values, layout.column_dim
    if KIND in values.attrs and layout.stack:
        # An output has thousands of small snapshots, for which a task each would be slow.
        chunks[layout.stack[-1]] = max(1, CHUNK_SIZE // snapshot_size(values, layout.stack))
    if modes is not None:
        chunks[MODE] = -1
        modes = modes.chunk(chunks)
    if columns is not None:
        width = max(1, CHUNK_SIZE * layout.count // snapshot_size(values, layout.stack))
        # Chunks of a store are cut only if they are far too large: a cut costs a copy.
        if values.chunks is None or max(values.chunksizes[columns]) > 8 * width:
            chunks[columns] = width
    values = values.chunk(chunks)
    if modes is not None:
        modes = screened(layout.dataset, "modes", modes)
        values = screened(layout.dataset, "coefficients", values)
    return replace(layout, values=values, modes=modes)
