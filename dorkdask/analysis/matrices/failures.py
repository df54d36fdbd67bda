"""Leave out the members that failed, at the snapshots in which they are NaN.

Such a member is replaced by the mean of the others. It then adds nothing to a sum of anomalies, so
the moments need only another divisor, and stay lazy.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import numpy as np
import xarray as xr

from ...errors import DorkValueError, collecting, warn
from ...store.outputs import FAILED_AT
from .layout import MODE, Layout, along_name, widen

SURVIVORS = "ds.isel(member=ds.failed_at.isnull().values)"

_counts: ContextVar[list[tuple[int, int]] | None] = ContextVar("counts", default=None)
"""Within `warning_once`: how many members each statistic has left out, and of how many."""


def failed(layout: Layout) -> xr.Variable | None:
    """Which members failed at some time, or None if none did."""
    if FAILED_AT not in layout.dataset.data_vars or layout.column_dim is None:
        return None
    times = layout.computed(layout.dataset.variables[FAILED_AT].to_base_variable())
    if times.notnull().all() and (times == 0).any():
        if not times.any():
            return None
        raise DorkValueError(
            "members have failed, and their NaN was turned into 0, as ds.fillna(0) does; "
            f"first select the others with {SURVIVORS}"
        )
    spread = [dim for dim in times.dims if dim not in (*layout.stack, layout.columns)]
    flags = times.notnull().any(spread)
    return layout.like_columns(flags) if flags.any() else None


def presence(layout: Layout, other: xr.Variable | None = None) -> xr.Variable | None:
    """Which members count in each snapshot, of the field and of `other`. None means all."""
    if (flags := failed(layout)) is None:
        return None
    missing = layout.values.isnull()
    if layout.modes is not None:
        missing = missing.any(MODE)
    elif not layout.is_crossing:  # of which a member may have had some before it failed
        missing = missing.all(layout.rows)
    if other is not None:
        missing = missing | other.isnull().any(set(other.dims) - set(missing.dims))
    return ~(missing & flags)


def surviving(layout: Layout, other: xr.Variable | None = None) -> Layout:
    """The layout for statistics: with ``present``, and with the mean for those that are not."""
    if layout.present is not None or (present := presence(layout, other)) is None:
        return layout
    layout = replace(layout, present=present)
    return replace(layout, values=filled(layout, layout.values))


def filled(layout: Layout, values: xr.Variable) -> xr.Variable:
    """`values` along the columns, with the mean of those that are present in place of the rest."""
    if layout.present is None:
        return values
    mean = widen(values).where(layout.present, 0).sum(layout.columns, skipna=False) / layout.counted
    result = values.where(layout.present, mean.astype(np.result_type(values.dtype, np.float32)))
    return xr.Variable(result.dims, result.data, values.attrs).transpose(*values.dims, ...)


def zeroed(layout: Layout, present: xr.Variable | None) -> Layout:
    """The layout for norms, to which members that are not `present` add nothing."""
    if present is None:
        return layout
    values = layout.values.where(present, 0).transpose(*layout.values.dims)
    return replace(layout, values=values, present=present)


def left_out(layout: Layout) -> int:
    """How many members are missing from some snapshot. Only the latest is read: none comes back."""
    if (present := layout.present if layout.present is not None else presence(layout)) is None:
        return 0
    return int((~_at_the_end(layout, present)).sum())


def _at_the_end(layout: Layout, holds: xr.Variable) -> xr.Variable:
    """For which members this holds throughout the latest snapshot."""
    ds, along = layout.dataset, along_name(layout.dataset)
    if along in ds.indexes and along in holds.dims:
        holds = holds.isel({along: int(ds.indexes[along].argmax())})
    return layout.computed(holds.all(set(holds.dims) - {layout.columns}))


def warn_of_failures(layout: Layout) -> None:
    """Say how many members a statistic leaves out."""
    if count := left_out(layout):
        _report(count, layout.count)
    elif layout.modes is None and (flags := failed(layout)) is not None:
        zero = _at_the_end(layout, layout.values == 0)
        if (zero & layout.computed(flags)).any() and not zero.all():
            warn(
                "members that failed are exactly 0 and not NaN, as after ds.sum or ds.cumsum, and "
                "so are counted; if that is why, pass skipna=False to the sum"
            )


def _report(count: int, total: int) -> None:
    if (counts := _counts.get()) is not None:
        counts.append((count, total))
        return
    warn(
        f"{count:,} of {total:,} members failed, and are left out where they have no value; see "
        f"ds.failed_at. To use the same members throughout, select {SURVIVORS}"
    )


@contextmanager
def warning_once() -> Iterator[None]:
    """Give each warning once, though several fields or panels have it, with the largest count."""
    messages: list[str] = []
    counts: list[tuple[int, int]] = []
    token = _counts.set(counts)
    try:
        with collecting(messages):
            yield
    finally:
        _counts.reset(token)
    if counts:
        _report(*max(counts))
    for message in messages:
        warn(message)
