"""Plots of how a run went: singular values, rank and error."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...errors import DorkValueError, collecting
from ...store.root import settings_of
from ..matrices.fields import is_named, layouts
from ..matrices.layout import MODE, along_name
from ..matrices.snapshots import snapshot
from ..statistics.eofs import eofs
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ESTIMATES = {
    "measured_error": "measured against full order",
    "discarded": "discarded so far (estimate)",
    "sampling_error": "sampled terms (estimate)",
}
_ROUNDING = 1e-14


def singular_values(ds: xr.Dataset, ax: Axes | None) -> Axes:
    """The saved singular values, or the leading ones of data that has none."""
    layout = next(iter(layouts(ds).values()))
    source = ds if "singular_values" in ds else eofs(ds, None, center=False, with_ratio=False)
    values = source["singular_values"].reset_coords(drop=True).compute()
    if MODE not in values.dims:
        values = values.expand_dims(MODE)
    # Values that are mere rounding would take up most of a log axis.
    values = values.where(values > np.finfo(layout.dtype).eps * values.max(MODE))
    if values.size == values.sizes[MODE]:
        ax = canvas.axes(ax)
        numbers = canvas.place(ax.xaxis, values[MODE])
        ax.plot(numbers, values.values.ravel(), marker="o", markersize=4, **canvas.style(0))
    else:
        ax, x = _over_time(ds, ax)
        used = max(1, int(values.notnull().any(layout.stack).sum()))
        _draw_by_mode(ax, x.values, values.transpose(..., MODE)[:, :used])
    _log_axis(ax, [values])
    ax.set_ylabel(canvas.caption("singular value", None if is_named(ds) else layout.units))
    canvas.title(ax, "Singular values", canvas.where(ds, [along_name(ds)]))
    return ax


def shares(whole: xr.Dataset, count: int, ax: Axes) -> Axes:
    """The share of the variance in the first EOFs of the last snapshot, of all fields together."""
    ds = snapshot(whole)
    with collecting([]):  # the label says so if it is a share of what was kept
        ratio = eofs(ds, count, center=True)["explained_variance_ratio"].compute()
    ax.bar(canvas.place(ax.xaxis, ratio[MODE]), 100 * ratio.values, color=canvas.PALETTE[0])
    kept = ratio.attrs["long_name"].startswith("fraction of the kept")
    ax.set_xlabel("EOF of all fields together" if len(layouts(ds)) > 1 else "EOF")
    ax.set_ylabel(f"share of the {'kept ' * kept}variance [%]")
    canvas.title(ax, "Explained variance", canvas.where(ds, [along_name(ds)]))
    return ax


def _draw_by_mode(ax: Axes, x: np.ndarray, values: xr.DataArray) -> None:
    from matplotlib import cm, colors, ticker

    # The lightest part of viridis is hard to see on white.
    colours = colors.ListedColormap(canvas.pyplot().get_cmap("viridis")(np.linspace(0, 0.9, 256)))
    numbers = values[MODE].values
    scale = cm.ScalarMappable(colors.Normalize(numbers.min() - 0.5, numbers.max() + 0.5), colours)
    for number, curve in zip(numbers, values.values.T, strict=True):
        ax.plot(x, curve, color=scale.to_rgba(number), marker=".", markersize=3, linewidth=1)
    ticks = ticker.MaxNLocator(6, integer=True, min_n_ticks=1)
    ax.figure.colorbar(scale, ax=ax, label=MODE, ticks=ticks).ax.invert_yaxis()


def rank(ds: xr.Dataset, ax: Axes | None) -> Axes:
    """The number of modes of each snapshot."""
    if "n_modes" not in ds:
        raise DorkValueError(
            "this dataset has no 'n_modes'; only a low-rank one has a rank to plot"
        )
    ranks = ds["n_modes"].compute()
    ax, x = _over_time(ds, ax)
    ax.step(x, ranks.values, where="mid", marker=".", **canvas.style(0))
    ax.set_ylim(0, 1.1 * float(ranks.max()) + 0.5)
    ax.yaxis.set_major_locator(canvas.pyplot().MaxNLocator("auto", integer=True))
    ax.set_ylabel("number of modes")
    canvas.title(ax, "Rank")
    return ax


def error(ds: xr.Dataset, reference: xr.Dataset | None, best: bool, ax: Axes | None) -> Axes:
    """Measured and estimated relative errors."""
    curves = {}
    if reference is not None:
        measured = ds.dork.error(reference, best=best).compute()
        names = {"error": "against the reference", "best_error": "best possible at this rank"}
        curves = {names[name]: measured[name] for name in names if name in measured}
        if len(fields := layouts(ds)) > 1:
            curves |= {canvas.plain(name): measured[name] for name in fields if name not in names}
    curves |= estimates(ds)
    if not curves:
        raise DorkValueError(
            "this dataset has no error estimate above rounding; give a reference to compare with"
        )
    ax, x = _over_time(ds, ax)
    for i, (text, curve) in enumerate(curves.items()):
        # The reference may have only some of the times.
        at = x if curve.size == x.size else x.sel({dim: curve[dim].values for dim in x.dims})
        ax.plot(at, curve.where(curve > 0), label=text, marker=".", **canvas.style(i))
    if ESTIMATES["measured_error"] in curves and (tol := settings_of(ds.attrs).get("tol")):
        ax.axhline(tol, color="0.5", linewidth=0.8, label="tol")
        curves["tol"] = xr.DataArray(tol)
    _log_axis(ax, list(curves.values()))
    ax.set_ylabel("relative error")
    canvas.legend(ax)
    canvas.title(ax, "Error")
    return ax


def estimates(ds: xr.Dataset) -> dict[str, xr.DataArray]:
    """The run's own measures of its error that exceed rounding, by their labels.

    A measurement stands alone. Beside it, a cautious estimate would make a good run look failed.
    """
    saved = {text: ds[name].compute() for name, text in ESTIMATES.items() if name in ds}
    shown = {text: curve.where(curve > _ROUNDING) for text, curve in saved.items()}
    shown = {text: curve for text, curve in shown.items() if curve.notnull().any()}
    measured = ESTIMATES["measured_error"]
    return {measured: shown[measured]} if measured in shown else shown


def _over_time(ds: xr.Dataset, ax: Axes | None) -> tuple[Axes, xr.DataArray]:
    """Axes along time, and the place of each snapshot on them."""
    stack = next(iter(layouts(ds).values())).stack
    if len(stack) != 1:
        raise DorkValueError(
            f"this plot runs along time, but the snapshots have the dimensions {list(stack)}; "
            f"keep several times, and select one label of any other dimension"
        )
    ax, time = canvas.axes(ax), ds[stack[0]]
    x = canvas.place(ax.xaxis, time)
    # A log axis drops zeros, such as the first error, and the axis should still span the run.
    ax.update_datalim(np.column_stack([x, x]), updatey=False)
    return ax, time.copy(data=x)


def _log_axis(ax: Axes, curves: list[xr.DataArray]) -> None:
    values = np.concatenate([curve.values.ravel() for curve in curves])
    logs = np.log10(values[np.isfinite(values) & (values > 0)])
    if logs.size:
        ax.set_yscale("log")
        # Whole decades, so that the ticks are powers of ten. Other curves on the axes stay in view.
        ends = 10.0 ** np.array([np.floor(logs.min()), np.ceil(logs.max())])
        ax.update_datalim(np.column_stack([ends, ends]), updatex=False)
        ax.autoscale_view()
        ax.tick_params(axis="y", which="minor", labelleft=False)
