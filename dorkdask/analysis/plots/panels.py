"""The plots of ``ds.dork.plot``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NoReturn

import xarray as xr

from ...errors import DorkTypeError, DorkValueError
from ..matrices.failures import warning_once
from ..matrices.fields import is_named, layouts, split
from ..matrices.layout import Layout
from ..matrices.snapshots import Time
from ..sobol import Chosen
from . import canvas, drawing, history, sensitivity, sheet
from .animation import animate

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    Drawn = Axes | dict[str, Axes]


class Plots:
    """Plots of one dataset. Each draws on ``ax``, or in a new figure, and returns the axes.

    Curves run along space at ``time``, which is the last by default, or along time if one point
    has been selected. Curves show the real part of complex data, and maps its modulus.

    Of named fields, each that suits a plot gets its own axes, which are returned by name.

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

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        raise DorkTypeError(f"choose a plot, as in ds.dork.plot.overview(), from {self!r}")

    def band(
        self, time: Time = None, *, q: Sequence[float] = (0.05, 0.95), ax: Axes | None = None
    ) -> Drawn:
        """The mean, in a band between the two quantiles ``q``. ``time`` may be a list."""
        return self._each(lambda ds, ax: drawing.band(ds, time, q, ax), _is_curve(time), ax)

    def members(self, time: Time = None, *, count: int = 20, ax: Axes | None = None) -> Drawn:
        """``count`` members, evenly spaced in the dataset, and the mean of all."""
        return self._each(lambda ds, ax: drawing.members(ds, time, count, ax), _is_curve(time), ax)

    def hist(
        self, time: Time = None, *, bins: int | Sequence[float] = 30, ax: Axes | None = None
    ) -> Drawn:
        """The distribution of one number: an output, or the field at a point that was selected."""
        return self._each(
            lambda ds, ax: drawing.histogram(ds, time, bins, ax), lambda one: not one.rows, ax
        )

    def modes(
        self,
        time: Time = None,
        *,
        mode: int | Sequence[int] | None = None,
        center: bool = False,
        ax: Axes | None = None,
    ) -> Drawn:
        """The singular vectors in space, or with ``center=True`` the EOFs, counted from 1.

        The default is the first four on a 1-D grid, and a map of the first on a 2-D grid.
        """
        return self._each(
            lambda ds, ax: drawing.modes(self._ds, ds, time, mode, center, ax),
            lambda one: len(one.rows) in (1, 2),
            ax,
        )

    def map(
        self,
        what: str | xr.DataArray | xr.Dataset = "mean",
        time: Time = None,
        *,
        ax: Axes | None = None,
        **kwargs: object,
    ) -> Drawn:
        """A statistic in colour, over a 2-D grid at ``time`` or over a 1-D grid and all times.

        ``what`` is "mean", "std", "var", "sem", "field" or a statistic computed from this dataset.
        Other keywords go to ``pcolormesh``.
        """
        arrays, spare = self._shown(what), 0 if time is None else 1

        def draw(ds: xr.Dataset, ax: Axes | None) -> Axes:
            name = next(iter(split(ds)))
            return drawing.colour_map(ds, arrays[name], _heading(what), time, ax, **kwargs)

        def suits(one: Layout) -> bool:
            sizes = arrays[one.name].sizes if one.name in arrays else {}
            times = (*one.stack, drawing.time_name(one))
            others = [dim for dim, size in sizes.items() if dim not in times and size > 1]
            return len(others) == 2 or (len(others) == 1 and len(sizes) - spare >= 2)

        return self._each(draw, suits, ax)

    def animation(
        self,
        what: str | xr.DataArray | xr.Dataset | None = None,
        *,
        fps: float = 8,
        **kwargs: object,
    ) -> FuncAnimation:
        """As `map` on a 2-D grid, running through the snapshots, or the columns if there is one.

        The default is the mean of an ensemble on a 2-D grid, and otherwise the field itself.
        Write it with ``.save("run.gif")``, or show it in a notebook with ``HTML(_.to_jshtml())``.
        """
        fields = list(layouts(self._ds).values())
        first = fields[0]
        if what is None:
            # The columns of a Problem are its second dimension of space.
            has_maps = any(len(one.rows) >= 2 for one in fields)
            averages = first.column_dim and (has_maps or sheet.is_ensemble(first))
            what = "mean" if first.stack and averages else "field"
        heading = _heading(what)
        arrays = {
            f"{canvas.plain(name)}: {heading}".rstrip(": ") if is_named(self._ds) else heading: one
            for name, one in self._shown(what).items()
        }
        return animate(arrays, first.stack or (first.column_dim,), fps, kwargs)

    def sobol(
        self, time: Time = None, *, parameters: Chosen = None, ax: Axes | None = None
    ) -> Drawn:
        """Sobol indices as curves or bars, or on a 2-D grid a map of the leading parameter."""
        return self._each(
            lambda ds, ax: sensitivity.indices(ds, time, parameters, ax),
            lambda one: len(one.rows) <= 2,
            ax,
        )

    def singular_values(self, *, ax: Axes | None = None) -> Axes:
        """The singular values on a log axis: over time, or by mode if there is one snapshot."""
        return history.singular_values(self._ds, ax)

    def rank(self, *, ax: Axes | None = None) -> Axes:
        """The number of modes over time."""
        return history.rank(self._ds, ax)

    def error(
        self, reference: xr.Dataset | None = None, *, best: bool = True, ax: Axes | None = None
    ) -> Axes:
        """The run's own measures of its error over time, and its error against ``reference``."""
        return history.error(self._ds, reference, best, ax)

    def overview(self) -> Figure:
        """A new figure with the plots that suit this dataset, as ``dorkdask plot`` draws it."""
        return sheet.overview(self._ds)

    def _shown(self, what: str | xr.DataArray | xr.Dataset) -> dict[str, xr.DataArray]:
        """The array to map of each field."""
        fields = split(self._ds)
        if isinstance(what, str) or not is_named(self._ds):
            return {name: drawing.shown(ds, what) for name, ds in fields.items()}
        if isinstance(what, xr.Dataset) and (names := [name for name in fields if name in what]):
            return {name: what[name] for name in names}
        if not isinstance(what, xr.DataArray):
            raise DorkValueError(f"what has none of the fields {list(fields)}; give a statistic")
        # Any field on the same grid serves for the labels.
        nearest = max(fields, key=lambda n: (n == what.name, len({*fields[n].dims} & {*what.dims})))
        return {nearest: what}

    @warning_once()
    def _each(
        self,
        draw: Callable[[xr.Dataset, Axes | None], Axes],
        suits: Callable[[Layout], bool],
        ax: Axes | None,
    ) -> Drawn:
        if not is_named(self._ds):
            return draw(self._ds, ax)
        every = layouts(self._ds)
        fields = {name: one.dataset for name, one in every.items() if suits(one)}
        if not fields:
            shapes = ", ".join(one.summary for one in every.values())
            raise DorkValueError(
                f"this plot suits none of the fields: {shapes}. A curve needs one dimension and a "
                "map two; select one label of the others with ds.sel"
            )
        if ax is not None and len(fields) > 1:
            raise DorkValueError(
                f"ax can hold one of the fields {list(fields)}; choose it with "
                "ds.dork[name].dork.plot, or leave out ax"
            )
        if ax is not None:
            return draw(next(iter(fields.values())), ax)
        figure, panels = canvas.grid(len(fields))
        with canvas.closed_on_error(figure):
            for (name, ds), panel in zip(fields.items(), panels, strict=True):
                canvas.prefix(draw(ds, panel), name)
        return dict(zip(fields, panels, strict=True))


def _heading(what: object) -> str:
    return drawing.MAPS.get(what, "") if isinstance(what, str) else ""


def _is_curve(time: Time) -> Callable[[Layout], bool]:
    """A curve runs along one dimension of space, or else along all times."""
    return lambda one: len(one.rows) == 1 or (not one.rows and bool(one.stack) and time is None)
