"""Data along time as a function of `t`, on the grid and the clock of the model that calls it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr

from ..caching import cached_property
from ..errors import DorkTypeError, DorkValueError
from ..graph.series import Series, SeriesTable
from ..graph.tracing import Operand, Traced
from ..graph.tracing.context import InContext, caller
from ..graph.tracing.copying import reached
from ..graph.tracing.interpolants import looked_up
from ..parameters.labels import Grid, aligned, positions
from .clock import Clock, Time, is_datetime


class Forcing:
    """A `DataArray` along ``time`` as a function of ``t``, linear between its rows.

    A call returns a number or a plain array. Within a model its axes and their labels are put in
    the order of the model's `coords`, and automatic steps end at its rows.

    Parameters
    ----------
    data : xarray.DataArray
        Its times are datetimes, or numbers that are values of ``t``. If it is opened lazily, rows
        are read as they are needed, and workers must be able to open its file.
    start : datetime, optional
        The datetime at which ``t`` is 0, from which it counts seconds. By default the start of a
        model that has datetimes, and otherwise the first row.

    Examples
    --------
    >>> import xarray as xr
    >>> days = xr.date_range("2030-01-01", periods=3)
    >>> rain = Forcing(xr.DataArray([0.0, 8.0, 2.0], {"time": days}))
    >>> float(rain(1.5 * 86400))
    5.0
    """

    _in_use: ClassVar[bool] = False
    """Until a process has one, no function is searched for them."""

    def __init__(self, data: xr.DataArray, start: Time = None) -> None:
        if not isinstance(data, xr.DataArray):
            raise DorkTypeError(
                f"a Forcing takes a DataArray, and not a {type(data).__name__}; give one variable, "
                "such as ds['wind'] or xr.DataArray(values, {'time': times})"
            )
        self._name = "the forcing" + ("" if data.name is None else f" {data.name!r}")
        _check_data(self._name, data)
        times = data["time"].values
        self._dated = is_datetime(times[0])
        if start is not None and not self._dated:
            raise DorkTypeError(
                f"start is for data with datetimes, and the times of {self._name} are numbers; "
                "leave it out, or decode the times"
            )
        own = Clock(origin=Clock().moment(self._what, times[0]) if self._dated else None)
        t = own.counted(self._what, times)
        if (np.diff(t) <= 0).any():
            order = np.argsort(t)
            data, times, t = data.isel(time=order), times[order], t[order]
        if len(twice := t[1:][np.diff(t) == 0]):
            raise DorkValueError(
                f"{self._name} has two rows at {own.shown(twice[0])}; keep one, as with "
                "drop_duplicates('time')"
            )
        self._start = None if start is None else own.coordinate(own.number("start", start))[()]
        self._times, data = times, data.transpose("time", ...)
        self._dims = {str(dim): size for dim, size in data.sizes.items() if dim != "time"}
        self._labels = {dim: data[dim].values for dim in self._dims if dim in data.coords}
        self._series = Series(data.variable.to_base_variable())
        Forcing._in_use = True

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        Forcing._in_use = True

    @property
    def _what(self) -> str:
        return f"the time of {self._name}"

    def __call__(self, t: Operand) -> Operand:
        """The data at `t`, which may also be a datetime, or an array whose axes then come first."""
        host: Host | None = caller.get()
        return (self._alone if host is None else host.placed(self))(t)

    @cached_property
    def _alone(self) -> "Placed":
        return self.placed(Clock(), [])

    def placed(self, clock: Clock, grids: Sequence[Grid]) -> "Placed":
        """For a model with this clock, and these grids. This is not public."""
        if self._dated and (self._start is not None or not clock.dated):
            origin = self._times[0] if self._start is None else self._start
            clock = Clock(origin=Clock().moment("start", origin))
        t = clock.counted(self._what, self._times)
        table = SeriesTable(self._series, t, self._name, clock.shown)
        shape = tuple(self._dims.values())
        places = np.arange(math.prod(shape)).reshape(shape)
        columns = xr.DataArray(places, self._labels, tuple(self._dims))
        if grids:
            grid = max(grids, key=lambda grid: sum(dim in grid for dim in self._dims))
            _check_grid(self._name, columns, grid)
            columns = aligned(columns, [grid])
        return Placed(table, columns.values, clock)

    def __repr__(self) -> str:
        table, sizes = self._alone.table, {"time": len(self._times)} | self._dims
        span = "from {} to {}".format(*map(table.shown, table.breaks[[0, -1]]))
        return f"<Forcing{self._name.removeprefix('the forcing')}: {sizes}, {span}>"


class Placed:
    """A forcing whose times are values of `t`, and whose `columns` are in the model's order."""

    def __init__(self, table: SeriesTable, columns: np.ndarray, clock: Clock) -> None:
        self.table, self.columns, self._clock = table, columns, clock
        self._piece = _Piece(math.nan, math.nan, columns, columns)

    def __call__(self, t: Operand) -> Operand:
        if isinstance(t, Traced):
            x = t.reshape(t.shape + (1,) * self.columns.ndim)
            dtype = np.result_type(self.table.series.dtype, float)
            return looked_up(self.table, x, self.columns, dtype)
        if not isinstance(t, float):
            t = np.asarray(t)
            if t.dtype.kind not in "iuf":
                t = self._clock.counted("t", t.ravel()).reshape(t.shape)
            return self.table(t.reshape(t.shape + (1,) * self.columns.ndim), self.columns)[()]
        # A model that is not traced asks thousands of times between the same two rows.
        t, piece = float(t), self._piece
        if not piece.start <= t <= piece.end:
            value = self.table(np.array(t), self.columns)[()]
            i = int(self.table.breaks.searchsorted(t))
            ends = self.table.breaks[max(i - 1, 0) : i + 1]
            if not abs(ends - t).min() > self.table.slack:  # the next row may be missing
                return value
            first, second = (self.table(end, self.columns)[()] for end in ends)
            self._piece = piece = _Piece(ends.item(0), ends.item(1), first, second - first)
        return (t - piece.start) / (piece.end - piece.start) * piece.change + piece.first


class _Piece(NamedTuple):
    start: float
    end: float
    first: np.ndarray
    change: np.ndarray


def _check_data(name: str, data: xr.DataArray) -> None:
    if "time" not in data.dims or "time" not in data.coords:
        raise DorkValueError(
            f"{name} needs a dimension 'time' with a coordinate, and has {data.dims}; use rename "
            "or assign_coords"
        )
    if "member" in data.dims:
        raise DorkValueError(
            f"{name} has a dimension 'member', but is the same for all members; give what differs "
            "between them as a parameter"
        )
    if data.dtype.kind not in "biufc":
        raise DorkTypeError(f"{name} holds {data.dtype}; it must hold numbers")
    if data.sizes["time"] < 2 or not data.size:
        raise DorkValueError(f"{name} has the sizes {dict(data.sizes)}; give two rows or more")


def _check_grid(name: str, own: xr.DataArray, grid: Grid) -> None:
    """It may have axes of its own, as for wells, unless one seems to be the grid's, renamed."""
    labelled = {dim: np.asarray(labels) for dim, labels in grid.items() if labels is not None}
    lacking = {len(labels): dim for dim, labels in labelled.items() if dim not in own.dims}
    for dim, size in own.sizes.items():
        if (wanted := labelled.get(str(dim))) is None:
            if dim in own.coords and dim not in grid and size > 1 and size in lacking:
                raise DorkValueError(
                    f"{name} is on another grid: it has {dim!r}, and the model {lacking[size]!r}; "
                    f"rename it, or if it is no axis of the grid, use drop_vars({dim!r})"
                )
        elif size != len(wanted) or (
            dim in own.coords and positions(own[dim].values, wanted) is None
        ):
            raise DorkValueError(
                f"{name} is on another grid: its {dim!r} is not the model's; interpolate it "
                "first, or rename the dimension if its points are meant to differ"
            )


class Host:
    """A model, as the forcings in one of its functions see it. Only the arguments travel.

    A function that comes `early` is called before the fields are known, and has only `coords`.
    """

    def __init__(self, equation: Any, function: Callable[..., Operand], early: bool) -> None:
        self._equation, self._function, self._early = equation, function, early

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in ("_equation", "_function", "_early")}

    @cached_property
    def forcings(self) -> dict[Forcing, Placed | None]:
        """Those that the function can reach. Each is placed when it is first needed."""
        return dict.fromkeys(reached(self._function, Forcing))

    def placed(self, forcing: Forcing) -> Placed:
        """One of them."""
        if forcing not in self.forcings:
            raise DorkValueError(
                f"{forcing!r} is made inside the model's function, or kept where it cannot be "
                "found; make it once, and keep it in a variable, a dict, a list or a plain object"
            )
        if (placed := self.forcings[forcing]) is None:
            equation = self._equation
            grids = [*(() if self._early else equation.layout.grids), equation.named_grid]
            self.forcings[forcing] = placed = forcing.placed(equation.clock, grids)
        return placed


def hosted(function: Operand, equation: object, early: bool = False) -> Operand:
    """A model's function, whose forcings follow that model. All else is given back as it is."""
    function = function.__wrapped__ if isinstance(function, InContext) else function
    if not (Forcing._in_use and callable(function)) or hasattr(function, "shape"):  # noqa: SLF001
        return function
    host = Host(equation, function, early)
    return InContext(function, host) if host.forcings else function


def forcings_in(*functions: Operand) -> list[Placed]:
    """Those of some `hosted` functions."""
    hosts = [one.context for one in functions if isinstance(one, InContext)]
    return [host.placed(one) for host in hosts if isinstance(host, Host) for one in host.forcings]


@contextmanager
def refusing_others() -> Iterator[None]:
    """While a model is tried: refuse a forcing that it calls, and that `hosted` did not find."""
    token = caller.set(Host(None, print, True))
    try:
        yield
    finally:
        caller.reset(token)
