"""One figure with the plots that suit a dataset."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...errors import DorkValueError
from ..eofs import available
from ..layout import Layout, read_layout
from . import canvas
from .history import estimates
from .panels import Plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Panel = Callable[..., Any]

# What visits the dense field takes every k-th member, and at most this many numbers a snapshot.
MAX_DENSE = 2**25


def overview(ds: xr.Dataset) -> Figure:
    """Draw a sheet of plots that sums up a dataset.

    A large ensemble is thinned for the quantile band, whose title gives the number of members.
    A grid of three or more dimensions is cut through the middle.

    Parameters
    ----------
    ds : xarray.Dataset
        A low-rank or full-order run, or decomposed data.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
    >>> overview(ds).get_suptitle()
    'u (member: 2, x: 2), full order'
    """
    plt = canvas.pyplot()
    whole = read_layout(ds)
    if len(whole.stack) > 1:
        raise DorkValueError(f"an overview shows one run; select from {list(whole.stack)}")
    panels = _field_panels(_at_most_2d(whole)) + _history_panels(whole)
    height = 1 if len(panels) <= 3 else 2
    width = math.ceil(len(panels) / height)
    figure = plt.figure(figsize=(4.2 * width, 3.2 * height + 0.3), layout="constrained")
    try:
        for i, panel in enumerate(panels):
            panel(ax=figure.add_subplot(height, width, i + 1))
    except BaseException:
        plt.close(figure)
        raise
    figure.suptitle(canvas.plain(whole.summary))
    return figure


def _at_most_2d(layout: Layout) -> Layout:
    """The middle of the shortest dimensions, and of any that has one point."""
    ds = layout.dataset
    by_size = sorted(layout.rows, key=ds.sizes.__getitem__)
    cut = [dim for i, dim in enumerate(by_size[:-1]) if ds.sizes[dim] == 1 or i < len(by_size) - 2]
    ds = ds.assign_coords({dim: ds[dim] for dim in cut})
    return read_layout(ds.isel({dim: ds.sizes[dim] // 2 for dim in cut}))


def _field_panels(layout: Layout) -> list[Panel]:
    ds, columns = layout.dataset, layout.columns
    plot = Plots(ds)
    if not layout.rows:
        return [plot.band, plot.members]
    points = math.prod(ds.sizes[dim] for dim in layout.rows)
    stride = math.ceil(layout.count / max(1000, MAX_DENSE // points))
    thinned = Plots(ds.isel({columns: slice(None, None, stride)}))
    times = _some_times(layout)
    # The SVD of a full-order snapshot is too slow for a first look.
    count = 0 if layout.modes is None or layout.count < 2 else available(layout)
    if len(layout.rows) == 2:
        one = Plots(ds.assign_coords({columns: ds[columns]}).isel({columns: [0]}))
        panels: list[Panel] = [partial(plot.map, "mean"), partial(plot.map, "std")]
        panels.append(partial(one.map, "field"))
        return panels + [partial(plot.modes, mode=k + 1) for k in range(min(2, count))]
    modes: list[Panel] = [plot.modes] if count else []
    if not _is_ensemble(ds, columns):
        return [partial(plot.map, "field", time) for time in times] + modes
    panels = [partial(thinned.band, times), plot.members]
    if len(times) > 1:
        panels += [partial(plot.map, "mean"), partial(plot.map, "std")]
    return panels + modes


def _is_ensemble(ds: xr.Dataset, columns: Hashable) -> bool:
    """Whether the columns are samples, and not a second axis of space or time."""
    labels = ds[columns]
    return (
        columns in ("member", "realization", "number", "ensemble")
        or labels.attrs.get("standard_name") == "realization"
        or isinstance(labels.values[0], str)
    )


def _some_times(layout: Layout) -> list[Any]:
    """The first, the middle and the last."""
    if not layout.stack:
        return [None]
    saved = layout.dataset[layout.stack[0]].values
    return list(saved[np.unique([0, saved.size // 2, saved.size - 1])])


def _history_panels(layout: Layout) -> list[Panel]:
    ds = layout.dataset
    plot = Plots(ds)
    panels: list[Panel] = [plot.singular_values] if "singular_values" in ds else []
    if layout.stack and ds.sizes[layout.stack[0]] > 1:
        if "n_modes" in ds:
            panels.append(plot.rank)
        if estimates(ds):
            panels.append(plot.error)
    return panels
