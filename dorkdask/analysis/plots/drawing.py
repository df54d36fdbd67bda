"""Plots of one field, each on one set of axes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING

import dask
import numpy as np
import xarray as xr

from ... import checks
from ...errors import DorkValueError
from ...store.outputs import OUTPUT_TIME
from ..matrices.failures import left_out, presence, warn_of_failures
from ..matrices.fields import is_named, is_one_of_several, layouts, stacked
from ..matrices.layout import MODE, Layout, along_name, read_layout
from ..matrices.outputs import OUTPUT
from ..matrices.snapshots import Time, snapshot
from ..statistics.crossings import censoring
from ..statistics.distribution import real_numbers
from ..statistics.eofs import available, eofs
from ..statistics.records import is_decomposition
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAPS = {
    "mean": "Mean",
    "std": "Standard deviation",
    "var": "Variance",
    "sem": "Standard error",
    "field": "Field",
}

# Values that differ by less than this share are one number, but for rounding, and get one bar.
_FLAT = 1e-12


def band(whole: xr.Dataset, time: Time, q: Sequence[float], ax: Axes | None) -> Axes:
    """The mean, in a band between two quantiles."""
    if np.shape(q) != (2,) or not np.diff(real_numbers(q, "q"))[0] > 0:
        raise DorkValueError(f"q={q!r} is not a band; give two quantiles, such as (0.1, 0.9)")
    if np.asarray(time).size == 0:
        raise DorkValueError("time is an empty list; give at least one saved time")
    times = time if isinstance(time, Iterable) and np.ndim(np.asarray(time)) else [time]
    curves = [_curve(_real_part(whole), at) for at in times]
    results = [dask.compute(ds.dork.mean(), ds.dork.quantile(q)) for ds, _ in curves]
    ax, along = canvas.axes(ax), along_name(whole)
    for i, ((ds, dim), (mean, bounds)) in enumerate(zip(curves, results, strict=True)):
        x, style = canvas.place(ax.xaxis, ds[dim]), canvas.style(i)
        ax.fill_between(x, *bounds.values, color=style["color"], alpha=0.25, linewidth=0)
        ax.plot(x, mean.values, label=canvas.where(ds, [along]), **style)
    layout = read_layout(ds)
    ax.set_ylabel(canvas.caption(layout.long_name, layout.units))
    several = len(curves) > 1
    span = f"Mean and {100 * q[0]:g}–{100 * q[1]:g}% of {_counted(layout)}"
    canvas.title(ax, span, _where(whole if several else ds))
    if several:
        canvas.legend(ax)
    return ax


def members(whole: xr.Dataset, time: Time, count: int, ax: Axes | None) -> Axes:
    """Some members, and the mean of all."""
    checks.integer("count", count)
    ds, dim = _curve(_real_part(whole), time)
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


def histogram(whole: xr.Dataset, time: Time, bins: int | Sequence[float], ax: Axes | None) -> Axes:
    """The distribution of one number. The members that never cross are the share that it lacks."""
    if np.ndim(bins) == 0:
        checks.integer("bins", bins)
    elif np.size(bins) < 2 or not (np.diff(real_numbers(bins, "bins")) > 0).all():
        raise DorkValueError(f"bins={bins!r} cannot be used; give a count, or edges that increase")
    ds = snapshot(_real_part(whole), time)
    layout = read_layout(ds)
    if dims := (*layout.stack, *layout.rows):
        raise _shape_error("histogram", "none", dims)
    values = layout.computed(ds.dork.field().variable).values.astype(float)
    warn_of_failures(layout)
    if (present := presence(layout)) is not None:
        values = values[layout.computed(present).values]
    never, known = censoring(layout), values[np.isfinite(values)]
    lacking = f"{never.members:,} never reach it" if never else ""
    if not never and known.size < values.size:
        lacking = f"{values.size - known.size:,} have no value"
    if np.ndim(bins) == 0 and known.size and np.ptp(known) <= _FLAT * abs(known).max():
        bins = (known[0] + (abs(known[0]) or 1) * np.linspace(-0.1, 0.1, 22)).tolist()
    ax = canvas.axes(ax)
    shares = np.full(known.size, 100 / max(values.size, 1))
    ax.hist(known, bins, weights=shares, color=canvas.PALETTE[0], histtype="stepfilled")
    ax.set_xlabel(canvas.caption(layout.long_name, layout.units))
    ax.set_ylabel(f"share of the {'members' if layout.columns == 'member' else 'samples'} [%]")
    canvas.title(ax, _counted(layout), lacking, _where(ds))
    return ax


def modes(
    whole: xr.Dataset,
    part: xr.Dataset,
    time: Time,
    mode: int | Sequence[int] | None,
    center: bool,
    ax: Axes | None,
) -> Axes:
    """Singular vectors or EOFs on `part`, which is one field of `whole` or a cut through it.

    For a decomposition they are those of the whole. The fields of a run each have their own.
    """
    ds = snapshot(part, time)
    source = snapshot(whole, time) if is_decomposition(whole) else ds
    layout, most = read_layout(ds), available(stacked([*layouts(source).values()]), center)
    dims = (*layout.stack, *layout.rows)
    if layout.stack or len(dims) not in (1, 2):
        raise _shape_error("modes", "one or two of space", dims)
    default = range(1, min(4 if len(dims) == 1 else 1, most) + 1)
    wanted = list(default) if mode is None else np.atleast_1d(mode).tolist()
    if not wanted or (len(dims) == 2 and len(wanted) > 1):
        raise DorkValueError(f"mode={mode!r} cannot be drawn; a map shows one, such as mode=2")
    for number in wanted:
        checks.integer("mode", number, most=most)
    found = eofs(source, max(wanted), center, with_ratio=False)
    name = f"{layout.name}_components" if is_named(source) else "components"
    found = found[[name, "singular_values"]].rename({name: "components"})
    found = found.sel({dim: ds[dim] for dim in found.dims if dim not in (MODE, *dims)}).compute()
    word = "EOF" if center else "mode"
    # Those of all fields together, which `eofs` gives, are other patterns.
    alone = " of this field alone" * is_one_of_several(source)
    if len(dims) == 2:
        pattern = found["components"].sel({MODE: wanted[0]})
        pattern.attrs = {"long_name": "amplitude"}
        ax = canvas.draw_map(pattern, canvas.vertical_of(pattern, ()), ax)
        canvas.title(ax, f"{'EOF' if center else 'Mode'} {wanted[0]}{alone}", _where(ds))
        return ax
    ax = canvas.axes(ax)
    x = canvas.place(ax.xaxis, ds[dims[0]])
    for i, number in enumerate(wanted):
        one = found.sel({MODE: number})
        if i == 0 or one["singular_values"] > 0:
            ax.plot(x, one["components"].real, label=f"{word} {number}", **canvas.style(i))
    ax.set_ylabel("real part of amplitude" if layout.dtype.kind == "c" else "amplitude")
    # Modes fill the axes, so the legend needs room of its own.
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.1 * math.ceil(len(ax.lines) / 2) * (high - low))
    canvas.legend(ax, ncols=2, loc="upper right")
    canvas.title(ax, ("EOFs" if center else "Leading modes") + alone, _where(ds))
    return ax


def shown(ds: xr.Dataset, what: object) -> xr.DataArray:
    """The array that a map is asked for by its name, or as it is."""
    if isinstance(what, xr.DataArray):
        return what
    if isinstance(what, str) and what in MAPS:
        return getattr(ds.dork, what)()
    raise DorkValueError(f"what={what!r} cannot be mapped; use a DataArray or {[*MAPS]}")


def colour_map(
    whole: xr.Dataset,
    array: xr.DataArray,
    heading: str,
    time: Time,
    ax: Axes | None,
    **kwargs: object,
) -> Axes:
    """A statistic in colour."""
    layout = read_layout(whole)
    along = time_name(layout)
    if time is not None and along not in array.coords and along not in array.dims:
        raise DorkValueError(
            f"time={time!r} cannot be used, as what is mapped has only {list(array.dims)}; omit it"
        )
    if time is not None or (array.ndim > 2 and along in array.dims):
        held = array.to_dataset(name="_shown").assign_attrs(dorkdask_along=along)
        array = snapshot(held, time)["_shown"].rename(array.name)
    array = array.squeeze([dim for dim, n in array.sizes.items() if n == 1 and array.ndim > 2])
    if array.ndim != 2:
        raise _shape_error("map", "two", array.dims)
    ax = canvas.draw_map(array, canvas.vertical_of(array, layout.stack), ax, **kwargs)
    places = [*_selectors(whole), *layout.dims, "quantile", "threshold", MODE]
    canvas.title(ax, heading, canvas.where(array, list(dict.fromkeys(places))))
    return ax


def time_name(layout: Layout) -> str:
    """What a map's `time` selects from: the snapshots, or columns that are times."""
    ds, columns = layout.dataset, layout.column_dim
    if not (along := along_name(ds)) and columns is not None:
        is_time = "time" in str(columns).lower() or hasattr(ds[columns], "dt")
        return str(columns) if is_time else ""
    return along


def _shape_error(plot: str, needed: str, dims: tuple[Hashable, ...]) -> DorkValueError:
    return DorkValueError(
        f"a {plot} plot has the dimensions {list(dims)} to show, but needs {needed}; select one "
        f"label of the others with ds.sel, or use another plot"
    )


def _curve(ds: xr.Dataset, time: Time) -> tuple[xr.Dataset, Hashable]:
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
    dummies = {*canvas.grid_mappings(ds), OUTPUT, OUTPUT_TIME}
    scalars = [name for name, coord in ds.coords.items() if coord.ndim == 0 and name not in dummies]
    return [along_name(ds), columns] if columns in scalars else [along_name(ds), *scalars[:3]]


def _where(ds: xr.Dataset) -> str:
    return canvas.where(ds, list(dict.fromkeys(_selectors(ds))))


def _counted(layout: Layout) -> str:
    noun = "members" if layout.columns == "member" else f"along {layout.columns}"
    failed = f" ({count:,} failed)" if (count := left_out(layout)) else ""
    return canvas.plain(f"{layout.count:,} {noun}{failed}")
