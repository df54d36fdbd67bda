"""One figure with the plots that suit a dataset."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...errors import DorkValueError
from ..matrices.failures import warning_once
from ..matrices.fields import description, is_named, layouts, stacked
from ..matrices.layout import Layout, read_layout
from ..matrices.outputs import is_output, output, output_names
from ..matrices.snapshots import Time
from ..statistics.eofs import DEFAULT_COUNT, available
from ..statistics.records import is_centred, is_decomposition
from . import canvas, drawing, history

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    Panel = Callable[[Axes], Axes]

_BAND, _ABREAST, _BINS = (0.05, 0.95), 4, 30

# More outputs than this would make a sheet that nobody can read.
MAX_OUTPUTS = 24

# What visits the dense field takes every k-th member, and at most this many numbers a snapshot.
MAX_DENSE = 2**25


def overview(ds: xr.Dataset) -> Figure:
    """Draw a sheet of plots that sums up a dataset.

    A large ensemble is thinned for the quantile band, whose title gives the number of members.
    A grid of three or more dimensions is cut through the middle.
    """
    plt, fields = canvas.pyplot(), layouts(ds)
    stack = next(iter(fields.values())).stack
    if len(stack) > 1:
        raise DorkValueError(f"an overview shows one run; select from {list(stack)}")
    record = _history_panels(ds, stack)
    if is_named(ds):
        rows = [row for row in (*_rows_by_field(ds, fields), record) if row]
    else:
        panels = _field_panels(ds, _at_most_2d(*fields.values())) + record
        width = len(panels) if len(panels) <= 3 else math.ceil(len(panels) / 2)
        rows = [panels[start : start + width] for start in range(0, len(panels), width)]
    outputs = [] if is_output(ds) else output_names(ds)[:MAX_OUTPUTS]
    drawn = [partial(_named, name, _output_panel(output(ds, name))) for name in outputs]
    width = max(3, *map(len, rows), 0)
    rows += [[*drawn[start : start + width]] for start in range(0, len(drawn), width)]
    if not rows:
        raise DorkValueError("these fields are scalars at one time; keep several times to draw")
    height, width = len(rows), max(map(len, rows))
    figure = plt.figure(figsize=(4.2 * width, 3.2 * height + 0.3), layout="constrained")
    with canvas.closed_on_error(figure), warning_once():
        for i, row in enumerate(rows):
            for j, panel in enumerate(row):
                panel(figure.add_subplot(height, width, i * width + j + 1))
    figure.suptitle(canvas.plain(description(ds)), wrap=True)
    return figure


def _named(name: str, panel: Panel, ax: Axes) -> Axes:
    canvas.prefix(panel(ax), name)
    return ax


def _output_panel(ds: xr.Dataset) -> Panel:
    """A series of one number is a band, and of several a map. What has no time is a histogram."""
    layout = _at_most_2d(read_layout(ds))
    layout = read_layout(layout.dataset.squeeze([d for d in layout.rows if ds.sizes[d] == 1]))
    ds, dims = layout.dataset, (*layout.stack, *layout.rows)
    if len(dims) > 1:
        return partial(_map, ds, "mean", None)
    if not dims or ds.sizes[dims[0]] == 1:
        return partial(drawing.histogram, ds, None, _BINS)
    return partial(drawing.band, _thinned(layout, ds.sizes[dims[0]]), None, _BAND)


def _thinned(layout: Layout, points: int) -> xr.Dataset:
    stride = math.ceil(layout.count / max(1000, MAX_DENSE // points))
    return layout.dataset.isel({layout.columns: slice(None, None, stride)})


def _rows_by_field(ds: xr.Dataset, fields: dict[str, Layout]) -> list[list[Panel]]:
    """A row for each field that has a grid. The scalar ones share rows."""
    rows, scalars = [], []
    for name, one in fields.items():
        panels = _field_panels(ds, _at_most_2d(one))[:_ABREAST] if one.rows or one.stack else []
        row: list[Panel] = [partial(_named, name, panel) for panel in panels]
        if one.rows:
            rows.append(row)
        else:
            scalars += row
    return rows + [scalars[i : i + _ABREAST] for i in range(0, len(scalars), _ABREAST)]


def _at_most_2d(layout: Layout) -> Layout:
    """The middle of the shortest dimensions, and of any that has one point."""
    ds = layout.dataset
    by_size = sorted(layout.rows, key=ds.sizes.__getitem__)
    cut = [dim for i, dim in enumerate(by_size[:-1]) if ds.sizes[dim] == 1 or i < len(by_size) - 2]
    ds = ds.assign_coords({dim: ds[dim] for dim in cut})
    return read_layout(ds.isel({dim: ds.sizes[dim] // 2 for dim in cut}))


def _field_panels(whole: xr.Dataset, layout: Layout) -> list[Panel]:
    ds, columns = layout.dataset, layout.columns
    members = partial(drawing.members, ds, None, 20)
    thinned = _thinned(layout, layout.points)
    if not layout.rows and not layout.stack:
        return [partial(drawing.histogram, ds, None, _BINS)]
    if not layout.rows:
        return [partial(drawing.band, thinned, None, _BAND), members]
    times = _some_times(layout)
    # The SVD of a full-order snapshot is too slow for a first look.
    center = is_decomposition(ds) or is_ensemble(layout)
    count = _pattern_count(layout, center)
    moments: list[Panel] = [partial(_map, ds, what, None) for what in ("mean", "std")]
    if len(layout.rows) == 2:
        one = ds.assign_coords({columns: ds[columns]}).isel({columns: [0]})
        patterns = [
            partial(drawing.modes, whole, ds, None, k + 1, center) for k in range(min(2, count))
        ]
        return [*moments, partial(_map, one, "field", None), *patterns]
    leading = list(range(1, min(4, count) + 1))
    modes: list[Panel] = [partial(drawing.modes, whole, ds, None, leading, center)] if count else []
    if not is_ensemble(layout):
        return [*(partial(_map, ds, "field", time) for time in times), *modes]
    curves: list[Panel] = [partial(drawing.band, thinned, times, _BAND), members]
    return curves + (moments if len(times) > 1 else []) + modes


def _pattern_count(layout: Layout, center: bool) -> int:
    """How many patterns of the last snapshot to show. A mode that went to the mean gives no EOF."""
    ds = layout.dataset
    if layout.modes is None or layout.count < 2:
        return 0
    count = available(layout, center)
    if is_decomposition(ds) and not is_centred(ds) and "n_modes" in ds:
        return min(count, int(ds["n_modes"].values.ravel()[-1]) - 1)
    return count


def _map(ds: xr.Dataset, what: str, time: Time, ax: Axes) -> Axes:
    return drawing.colour_map(ds, drawing.shown(ds, what), drawing.MAPS[what], time, ax)


def is_ensemble(layout: Layout) -> bool:
    """Whether the columns are samples, and not a second axis of space or time."""
    columns = layout.columns
    labels = layout.dataset[columns]
    return (
        columns in ("member", "realization", "number", "ensemble")
        or labels.attrs.get("standard_name") == "realization"
        or isinstance(labels.values[0], str)
    )


def _some_times(layout: Layout) -> list[Time]:
    """The first, the middle and the last."""
    if not layout.stack:
        return [None]
    saved = layout.dataset[layout.stack[0]].values
    return list(saved[np.unique([0, saved.size // 2, saved.size - 1])])


def _history_panels(ds: xr.Dataset, stack: tuple[Hashable, ...]) -> list[Panel]:
    panels: list[Panel] = [partial(history.singular_values, ds)] if "singular_values" in ds else []
    if is_decomposition(ds) and (count := _pattern_count(stacked([*layouts(ds).values()]), True)):
        panels = [partial(history.shares, ds, min(count, DEFAULT_COUNT))]
    if stack and ds.sizes[stack[0]] > 1:
        if "n_modes" in ds:
            panels.append(partial(history.rank, ds))
        if history.estimates(ds):
            panels.append(partial(history.error, ds, None, False))
    return panels
