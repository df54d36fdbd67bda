"""The Sobol indices of one field, on one set of axes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...errors import DorkValueError
from ..matrices.layout import along_name, read_layout
from ..matrices.snapshots import Time, snapshot
from ..sobol import Chosen, sobol
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARE = "share of the variance"


def indices(ds: xr.Dataset, time: Time, parameters: Chosen, ax: Axes | None) -> Axes:
    """Bars for one value, curves along one dimension, or a map of the leading parameter."""
    if read_layout(ds).rows or time is not None:
        ds = snapshot(ds, time)
    layout = read_layout(ds)
    dims = [*layout.stack, *layout.rows]
    if len(dims) > 2:
        raise DorkValueError(
            f"a plot of Sobol indices has the dimensions {dims} to show, but can show two; select "
            "one label of the others with ds.sel"
        )
    found = sobol(ds, parameters)
    names = [canvas.plain(str(name)) for name in found["parameter"].values]
    ax = canvas.axes(ax)
    heading = (_bars, _curves, _map)[len(dims)](found, names, ax)
    if found["unexplained"].isnull().all():
        heading = "No Sobol indices: the spread is within the error"
    canvas.title(ax, heading, canvas.where(ds, [along_name(ds)]))
    return ax


def _bars(found: xr.Dataset, names: list[str], ax: Axes) -> str:
    places = np.arange(len(names))
    ax.bar(places, found["total"], color=canvas.PALETTE[0], alpha=0.3, label="total")
    ax.bar(places, found["first"], color=canvas.PALETTE[0], label="first order")
    ax.bar(len(names), found["unexplained"], color="0.5")
    labels = [*names, "unexplained"]
    ax.set_xticks(range(len(labels)), labels, rotation=35, ha="right", rotation_mode="anchor")
    ax.set_ylabel(_SHARE)
    canvas.legend(ax)
    return "Sobol indices"


def _curves(found: xr.Dataset, names: list[str], ax: Axes) -> str:
    x = canvas.place(ax.xaxis, found[found["unexplained"].dims[0]])
    # Masked points draw nothing, and the axis should still span them.
    ax.update_datalim(np.column_stack([x, x]), updatey=False)
    for i, name in enumerate(names):
        first, total, style = found["first"][i], found["total"][i], canvas.style(i)
        ax.fill_between(x, first, total, color=style["color"], alpha=0.25, linewidth=0)
        ax.plot(x, first, label=name, **style)
    ax.plot(x, found["unexplained"], color="0.5", linewidth=0.8, label="unexplained")
    ax.set(ylabel=_SHARE, ylim=(-0.02, 1.02))
    canvas.legend(ax)
    return "Sobol indices from first order (line) to total"


def _map(found: xr.Dataset, names: list[str], ax: Axes) -> str:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    rest = found["unexplained"]
    shares = np.concatenate([found["total"].values, rest.values[None]])
    leader = canvas.thin(rest.copy(data=shares.argmax(axis=0)).where(rest.notnull()))
    leader = leader.transpose(canvas.vertical_of(leader, ()), ...)
    many = colormaps["turbo"](np.linspace(0, 1, len(names)))
    colours = [*(many if len(names) > len(canvas.PALETTE) else canvas.PALETTE[: len(names)]), "0.5"]
    y, x = (
        canvas.place(axis, leader[dim])
        for axis, dim in zip((ax.yaxis, ax.xaxis), leader.dims, strict=True)
    )
    scale = ListedColormap(colours)
    ax.pcolormesh(x, y, leader, cmap=scale, vmin=-0.5, vmax=len(names) + 0.5, rasterized=True)
    keys = [Patch(color=c, label=n) for c, n in zip(colours, [*names, "unexplained"], strict=True)]
    canvas.legend(ax, handles=keys, loc="upper left", bbox_to_anchor=(1, 1))
    return "Parameter with the largest total index"
