"""Put labelled arrays on Matplotlib axes: labels, ticks, colours and maps."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...errors import DorkError, DorkValueError
from ..matrices.labels import show
from ..matrices.layout import describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# The palette of Okabe and Ito, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")

# A map shows at most this many cells along each axis, which is more than it has pixels.
MAX_CELLS = 1024

# Of an average letter, as a share of the size of the font.
_LETTER_WIDTH = 0.54

_MAP_PROJECTIONS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}


class MissingMatplotlib(DorkError, ImportError):
    """A plot was asked for, and Matplotlib is not installed."""


def pyplot() -> ModuleType:
    """``matplotlib.pyplot``."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise MissingMatplotlib(
            "plots need Matplotlib, which is not installed; run: pip install 'dorkdask[plot]'"
        ) from error
    return plt


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def grid(count: int) -> tuple[Figure, list[Axes]]:
    """A new figure with so many axes, at most three abreast."""
    height = math.ceil(count / 3)
    width = math.ceil(count / height)
    figure = pyplot().figure(figsize=(4.8 * width, 3.6 * height), layout="constrained")
    return figure, [figure.add_subplot(height, width, i + 1) for i in range(count)]


@contextmanager
def closed_on_error(figure: Figure) -> Iterator[None]:
    """Leave no half-drawn figure behind."""
    try:
        yield
    except BaseException:
        pyplot().close(figure)
        raise


def prefix(ax: Axes, name: str) -> None:
    """Put the name of a field before the title."""
    first, *rest = (" ".join(part.split()) for part in ax.get_title().split(",\n"))
    title(ax, f"{plain(name)}: {first}", *rest)


def style(i: int) -> dict[str, Any]:
    """The colour and dashes of the i-th line, so that it can be told apart in grey too."""
    return {"color": PALETTE[i % len(PALETTE)], "linestyle": DASHES[i % len(DASHES)]}


def plain(text: str) -> str:
    """Text from a dataset, which Matplotlib must not read as a formula."""
    return text.replace("$", r"\$")


def caption(name: str, units: str | None) -> str:
    """An axis label."""
    return plain(textwrap.fill(f"{name} [{units}]" if units and units != "1" else name, 40))


def caption_of(array: xr.DataArray) -> str:
    """The axis label of an array."""
    return caption(describe(array.attrs, array.name or ""), array.attrs.get("units"))


def grid_mappings(ds: xr.Dataset) -> set[Hashable]:
    """The scalar coordinates whose value is a dummy, because their meaning is in attributes."""
    names: set[Hashable] = set()
    for name, variable in ds.variables.items():
        named = variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or ""
        names |= {word.rstrip(":") for word in str(named).split()}
        names |= {name} if _MAP_PROJECTIONS & set(variable.attrs) else set()
    return names


def where(data: xr.Dataset | xr.DataArray, names: list[Hashable]) -> str:
    """Those of ``names`` that have been selected, as in "time = 2.5"."""
    selected = [data[name] for name in names if name in data.coords and data[name].ndim == 0]
    parts = [f"{at.name} = {show(at)} {at.attrs.get('units', '')}" for at in selected]
    return plain(", ".join(part.removesuffix(" 1").strip() for part in parts))


def title(ax: Axes, *parts: str) -> None:
    """Give the axes a title of the parts that are not empty, in lines as narrow as the axes."""
    from matplotlib import rcParams

    # A colour bar has shrunk the axes themselves, and the title may reach over it.
    cell = ax.get_subplotspec()
    box = ax.get_position() if cell is None else cell.get_position(ax.figure)  # type: ignore[arg-type]
    points = 72 * box.width * ax.figure.bbox.width / ax.figure.dpi
    letters = min(max(int(points / (_LETTER_WIDTH * rcParams["font.size"])), 12), 46)
    text = ", ".join(filter(None, parts))
    if len(text) > letters:
        text = ",\n".join(_wrapped(part, letters) for part in parts if part)
    ax.set_title(text, fontsize="medium")


def _wrapped(text: str, letters: int) -> str:
    """Lines that keep a label such as "time = 5e-12 s" in one piece."""
    glued = re.sub(r" = \S+(?<!,)( [^\s,]+)?| = ", lambda at: at[0].replace(" ", "\xa0"), text)
    lines = textwrap.fill(glued, letters, break_long_words=False, break_on_hyphens=False)
    return lines.replace("\xa0", " ")


def legend(ax: Axes, **kwargs: Any) -> None:
    """A legend that stays readable on top of curves."""
    ax.legend(fontsize="small", edgecolor="none", **kwargs)


def place(axis: Axis, coordinate: xr.DataArray) -> np.ndarray:
    """Label an axis with a coordinate, and return where its values lie on that axis."""
    from matplotlib import dates, ticker

    if coordinate.dtype.kind == "m":
        hours = coordinate.values / np.timedelta64(1, "h")
        attrs = coordinate.attrs | {"units": "h"}
        coordinate = xr.DataArray(hours, name=coordinate.name, attrs=attrs)
    axis.set_label_text(caption_of(coordinate))
    values, kind = coordinate.values, coordinate.dtype.kind
    if kind in "iufM" and ((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all()):
        if kind == "M":
            locator = dates.AutoDateLocator(minticks=3, maxticks=7)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
            return dates.date2num(values)
        if kind != "f":
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))
        return values
    # Text and unordered labels are spaced evenly, and the dates of a model's calendar by days.
    places = np.arange(values.size, dtype=float)
    if hasattr(values[0], "calendar") and (values[1:] > values[:-1]).all():
        places = np.array([(date - values[0]).total_seconds() / 86400 for date in values])
    ticks = np.unique(abs(places - np.linspace(0, places[-1], 4)[:, None]).argmin(axis=1))
    labels = [plain(show(coordinate[tick])) for tick in ticks]
    if hasattr(values[0], "calendar"):
        labels = [label.replace(" ", "\n") for label in labels]
    axis.set_ticks(places[ticks], labels, fontsize="small")
    return places


def thin(array: xr.DataArray) -> xr.DataArray:
    """Every k-th cell of an array too large to show, without computing the others."""
    labelled = array.assign_coords({dim: array[dim] for dim in array.dims})
    return labelled.isel(
        {dim: slice(None, None, -(-size // MAX_CELLS)) for dim, size in array.sizes.items()}
    )


def colour_scale(
    values: np.ndarray, given: Mapping[str, object], fixed: bool = False
) -> dict[str, Any]:
    """The `given` options of a map, with colours that suit the values, and limits if `fixed`."""
    known = values[np.isfinite(values)].astype(float)
    low, high = (known.min(), known.max()) if known.size else (0, 0)
    # An undershoot of a positive field should not use up half of the colours.
    signed = min(-low, high) > 0.05 * max(-low, high)
    options: dict[str, object] = {"cmap": "RdBu_r" if signed else "viridis"}
    if signed and not {"vmin", "vmax", "norm"} & set(given):
        options |= {"vmin": -max(-low, high), "vmax": max(-low, high)}
    elif fixed and "norm" not in given:
        options |= {"vmin": low, "vmax": high}
    return options | dict(given)


def draw_map(array: xr.DataArray, vertical: Hashable, ax: Axes | None, **kwargs: object) -> Axes:
    """A 2-D array in colour. Signed data gets a diverging scale that is centred on zero."""
    array = thin(array).transpose(vertical, ...)
    values, label = array.values, caption_of(array)
    if values.dtype.kind == "c":
        values, label = np.abs(values), f"modulus of {label}"
    if values.dtype.kind not in "biuf":
        raise DorkValueError(f"cannot map values of type {values.dtype}; give numbers")
    ax = axes(ax)
    y, x = place(ax.yaxis, array[array.dims[0]]), place(ax.xaxis, array[array.dims[1]])
    options = colour_scale(values, {"rasterized": True, "shading": "nearest", **kwargs})
    mesh = ax.pcolormesh(x, y, values, **options)
    ax.set_facecolor("0.6")
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax


def vertical_of(array: xr.DataArray, stack: tuple[Hashable, ...]) -> Hashable:
    """Which of two dimensions goes upwards: time, else the one that is not x or longitude."""
    first, second = array.dims
    if second in stack:
        return second
    name = str(array[first].attrs.get("standard_name", first)).lower()
    across = name in ("x", "lon") or "longitude" in name or array[first].attrs.get("axis") == "X"
    return second if across and first not in stack else first
