"""The plots of ``ds.dork.plot``, each on one set of axes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import xarray as xr

from ... import checks
from ...errors import DorkValueError
from ..distribution import real_numbers
from ..eofs import available
from ..layout import MODE, Layout, along_name, read_layout
from ..snapshots import snapshot
from . import canvas, history

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAPS = {
    "mean": "Mean",
    "std": "Standard deviation",
    "var": "Variance",
    "sem": "Standard error",
    "field": "Field",
}


class Plots:
    """Plots of one dataset. Each draws on ``ax``, or in a new figure, and returns the axes.

    Curves run along space at ``time``, which is the last by default, or along time if one point
    has been selected. Curves show the real part of complex data, and maps its modulus.

    Examples
    --------
    >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
    >>> ds.dork.plot.band().get_xlabel()
    'x'
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def __repr__(self) -> str:
        names = [name for name in vars(Plots) if not name.startswith("_")]
        return f"<ds.dork.plot: {', '.join(names)}>"

    def band(
        self, time: Any = None, *, q: Sequence[float] = (0.05, 0.95), ax: Axes | None = None
    ) -> Axes:
        """The mean, in a band between the two quantiles ``q``. ``time`` may be a list."""
        if np.shape(q) != (2,) or not np.diff(real_numbers(q, "q"))[0] > 0:
            raise DorkValueError(f"q={q!r} is not a band; give two quantiles, such as (0.1, 0.9)")
        if np.size(time) == 0:
            raise DorkValueError("time is an empty list; give at least one saved time")
        curves = [_curve(_real_part(self._ds), at) for at in (time if np.ndim(time) else [time])]
        results = [dask.compute(ds.dork.mean(), ds.dork.quantile(q)) for ds, _ in curves]
        ax, along = canvas.axes(ax), along_name(self._ds)
        for i, ((ds, dim), (mean, bounds)) in enumerate(zip(curves, results, strict=True)):
            x, style = canvas.place(ax.xaxis, ds[dim]), canvas.style(i)
            ax.fill_between(x, *bounds.values, color=style["color"], alpha=0.25, linewidth=0)
            ax.plot(x, mean.values, label=canvas.where(ds, [along]), **style)
        layout = read_layout(ds)
        ax.set_ylabel(canvas.caption(layout.long_name, layout.units))
        several = len(curves) > 1
        span = f"Mean and {100 * q[0]:g}–{100 * q[1]:g}% of {_counted(layout)}"
        canvas.title(ax, span, _where(self._ds if several else ds))
        if several:
            canvas.legend(ax)
        return ax

    def members(self, time: Any = None, *, count: int = 20, ax: Axes | None = None) -> Axes:
        """``count`` members, evenly spaced in the dataset, and the mean of all."""
        checks.integer("count", count)
        ds, dim = _curve(_real_part(self._ds), time)
        layout = read_layout(ds)
        chosen = np.linspace(0, layout.count - 1, min(count, layout.count)).round().astype(int)
        sample = ds.dork.field().isel({layout.columns: chosen}).transpose(dim, ...).values
        ax = canvas.axes(ax)
        x = canvas.place(ax.xaxis, ds[dim])
        lines = ax.plot(x, sample, color=canvas.PALETTE[0], alpha=0.5, linewidth=0.8)
        lines[0].set_label(canvas.plain(f"one {layout.columns}"))
        ax.plot(x, ds.dork.mean().values, color="black", label="mean")
        ax.set_ylabel(canvas.caption(layout.long_name, layout.units))
        canvas.legend(ax)
        canvas.title(ax, f"{chosen.size} of {_counted(layout)}", _where(ds))
        return ax

    def modes(
        self,
        time: Any = None,
        *,
        mode: int | Sequence[int] | None = None,
        center: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """The singular vectors in space, or with ``center=True`` the EOFs, counted from 1.

        The default is the first four on a 1-D grid, and a map of the first on a 2-D grid.
        """
        ds = snapshot(self._ds, time)
        layout = read_layout(ds)
        dims = (*layout.stack, *layout.rows)
        if layout.stack or len(dims) not in (1, 2):
            raise _shape_error("modes", "one or two of space", dims)
        default = range(1, min(4 if len(dims) == 1 else 1, available(layout)) + 1)
        wanted = list(default) if mode is None else np.atleast_1d(mode).tolist()
        if not wanted or (len(dims) == 2 and len(wanted) > 1):
            raise DorkValueError(f"mode={mode!r} cannot be drawn; a map shows one, such as mode=2")
        for number in wanted:
            checks.integer("mode", number, most=available(layout))
        eofs = ds.dork.eofs(max(wanted), center=center)[["components", "singular_values"]].compute()
        word = "EOF" if center else "mode"
        if len(dims) == 2:
            pattern = eofs["components"].sel({MODE: wanted[0]})
            pattern.attrs = {"long_name": "amplitude"}
            ax = canvas.draw_map(pattern, canvas.vertical_of(pattern, ()), ax)
            canvas.title(ax, f"{'EOF' if center else 'Mode'} {wanted[0]}", _where(ds))
            return ax
        ax = canvas.axes(ax)
        x = canvas.place(ax.xaxis, ds[dims[0]])
        for i, number in enumerate(wanted):
            one = eofs.sel({MODE: number})
            if i == 0 or one["singular_values"] > 0:
                ax.plot(x, one["components"].real, label=f"{word} {number}", **canvas.style(i))
        ax.set_ylabel("real part of amplitude" if layout.dtype.kind == "c" else "amplitude")
        # Modes fill the axes, so the legend needs room of its own.
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.1 * math.ceil(len(ax.lines) / 2) * (high - low))
        canvas.legend(ax, ncols=2, loc="upper right")
        canvas.title(ax, "EOFs" if center else "Leading modes", _where(ds))
        return ax

    def map(
        self,
        what: str | xr.DataArray = "mean",
        time: Any = None,
        *,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Axes:
        """A statistic in colour, over a 2-D grid at ``time`` or over a 1-D grid and all times.

        ``what`` is "mean", "std", "var", "sem", "field" or a DataArray computed from this dataset.
        Other keywords go to ``pcolormesh``.
        """
        if isinstance(what, xr.DataArray):
            array = what
        elif isinstance(what, str) and what in _MAPS:
            array = getattr(self._ds.dork, what)()
        else:
            raise DorkValueError(f"what={what!r} cannot be mapped; use a DataArray or {[*_MAPS]}")
        along = along_name(self._ds)
        if time is not None or (array.ndim > 2 and along in array.dims):
            held = array.to_dataset(name="_shown").assign_attrs(dorkdask_along=along)
            array = snapshot(held, time)["_shown"].rename(array.name)
        array = array.squeeze([dim for dim, n in array.sizes.items() if n == 1 and array.ndim > 2])
        if array.ndim != 2:
            raise _shape_error("map", "two", array.dims)
        layout = read_layout(self._ds)
        ax = canvas.draw_map(array, canvas.vertical_of(array, layout.stack), ax, **kwargs)
        places = [*_selectors(self._ds), *layout.dims, "quantile", "threshold", MODE]
        heading = _MAPS[what] if isinstance(what, str) else ""
        canvas.title(ax, heading, canvas.where(array, list(dict.fromkeys(places))))
        return ax

    def singular_values(self, *, ax: Axes | None = None) -> Axes:
        """The singular values on a log axis: over time, or by mode if there is one snapshot."""
        return history.singular_values(self._ds, ax)

    def rank(self, *, ax: Axes | None = None) -> Axes:
        """The number of modes over time."""
        return history.rank(self._ds, ax)

    def error(
        self, reference: xr.Dataset | None = None, *, best: bool = True, ax: Axes | None = None
    ) -> Axes:
        """The run's own error estimates over time, and its error against ``reference``."""
        return history.error(self._ds, reference, best, ax)

    def overview(self) -> Figure:
        """A new figure with the plots that suit this dataset, as ``dorkdask plot`` draws it."""
        from .sheet import overview  # which is made of these plots

        return overview(self._ds)


def _shape_error(plot: str, needed: str, dims: tuple[Hashable, ...]) -> DorkValueError:
    return DorkValueError(
        f"a {plot} plot has the dimensions {list(dims)} to show, but needs {needed}; select one "
        f"label of the others with ds.sel, or use another plot"
    )


def _curve(ds: xr.Dataset, time: Any) -> tuple[xr.Dataset, Hashable]:
    """The data for one curve, and the dimension that it runs along."""
    if read_layout(ds).rows or time is not None:
        ds = snapshot(ds, time)
    layout = read_layout(ds)
    dims = (*layout.stack, *layout.rows)
    if len(dims) != 1:
        raise _shape_error("line", "one", dims)
    return ds, dims[0]


def _real_part(ds: xr.Dataset) -> xr.Dataset:
    """A dataset whose field is the real part of this one's."""
    layout = read_layout(ds)
    if layout.dtype.kind != "c":
        return ds
    attrs = layout.values.attrs | {"long_name": f"real part of {layout.long_name}"}
    if layout.modes is None:
        return ds.assign(field=ds["field"].real.assign_attrs(attrs))
    U, Z = layout.modes, layout.values
    # Re(U Z) = Re U Re Z - Im U Im Z is again a product of thin factors.
    modes = xr.Variable.concat([U.real, -U.imag], MODE)
    coefficients = xr.Variable.concat([Z.real, Z.imag], MODE)
    coefficients.attrs = attrs
    bare = ds.drop_vars([name for name in ds.variables if name == MODE or MODE in ds[name].dims])
    return bare.assign(modes=modes, coefficients=coefficients)


def _selectors(ds: xr.Dataset) -> list[Hashable]:
    """The scalar coordinates that say where a plot is. A member's parameters would crowd it."""
    columns = ds.attrs.get("dorkdask_columns", "member")
    scalars = [name for name, coord in ds.coords.items() if coord.ndim == 0]
    return [along_name(ds), columns] if columns in scalars else [along_name(ds), *scalars[:3]]


def _where(ds: xr.Dataset) -> str:
    return canvas.where(ds, list(dict.fromkeys(_selectors(ds))))


def _counted(layout: Layout) -> str:
    noun = "members" if layout.columns == "member" else f"along {layout.columns}"
    return canvas.plain(f"{layout.count:,} {noun}")
