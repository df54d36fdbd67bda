"""A table whose rows are read as they are needed, and that is linear between them."""

import math
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable

import numpy as np
import xarray as xr

from ..errors import DorkValueError
from .nodes import Call
from .tables import Table

BLOCK_BYTES = 2**23
"""Of one read. With less, xarray's overhead for a call is more than the reading."""

CACHE_BYTES, _FEWEST_BLOCKS = 2**27, 3
"""Of all that a process keeps. Whatever their size, it keeps the blocks that one step can touch."""

_blocks = OrderedDict[tuple[str, int], np.ndarray]()
_lock = threading.Lock()


class SeriesError(DorkValueError):
    """A row is needed that is not there, or has a gap."""


class Series:
    """The rows of a variable along its first axis, flattened. A lazy one travels without them.

    Attributes
    ----------
    stride
        From the first row of one block to that of the next, which is also its own last.
    """

    def __init__(self, variable: xr.Variable) -> None:
        self.count, self.size = len(variable), math.prod(variable.shape[1:])
        self.dtype, self.token = variable.dtype, uuid.uuid4().hex
        self.stride = max(BLOCK_BYTES // (self.size * variable.dtype.itemsize), 1)
        self._held = self._read(variable).copy() if self.count <= self.stride else None
        self._variable = variable if self._held is None else None

    def _read(self, rows: xr.Variable) -> np.ndarray:
        # A worker must not wait for tasks of its own.
        return rows.compute(scheduler="synchronous").values.reshape(len(rows), self.size)

    def block(self, number: int) -> np.ndarray:
        """The rows from ``number * stride`` on."""
        if self._held is not None:
            return self._held
        assert self._variable is not None
        with _lock:
            if (key := (self.token, number)) not in _blocks:
                first = number * self.stride
                _blocks[key] = self._read(self._variable[first : first + self.stride + 1])
                while len(_blocks) > _FEWEST_BLOCKS and _cached() > CACHE_BYTES:
                    _blocks.popitem(last=False)
            _blocks.move_to_end(key)
            return _blocks[key]

    def between(self, i: np.ndarray, share: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Entries that lie a `share` of the way from row `i` to the next. The three broadcast."""
        blocks = np.unique(i // self.stride).tolist()
        if len(blocks) == 1:
            return _mixed(self.block(blocks[0]), i % self.stride, share, columns)
        i, share, columns = np.broadcast_arrays(i, share, columns)
        values, (block, row) = (
            np.empty(i.shape, np.result_type(self.dtype, float)),
            divmod(i, self.stride),
        )
        for number in blocks:
            own = block == number
            values[own] = _mixed(self.block(number), row[own], share[own], columns[own])
        return values


def _cached() -> int:
    return sum(block.nbytes for block in _blocks.values())


def _mixed(rows: np.ndarray, i: np.ndarray, share: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """At a row itself the next is not read, since it may be missing."""
    after = i + (share > 0)
    if i.size > 1 and i.min() == i.max() and after.min() == after.max():
        i, after = i.flat[0], after.flat[0]  # as within a step, whose members share their rows
    before = rows[i, columns].astype(np.result_type(rows, float), copy=False)
    values = share * (rows[after, columns] - before)
    values += before
    return values


class SeriesTable(Table):
    """A `Table` of a series whose rows are at the times `breaks`, and which has no value outside.

    Parameters
    ----------
    name, shown
        For errors: what it is called, and how a time is written.
    """

    period = 0.0

    def __init__(
        self, series: Series, breaks: np.ndarray, name: str, shown: Callable[[float], str]
    ) -> None:
        self.series, self.breaks, self.name, self.shown = series, breaks, name, shown
        self.slack = 16 * math.ulp(abs(breaks).max())
        """A time that is so near to a row differs from it only by rounding."""
        self._widths = np.diff(breaks, append=np.inf)
        Call.__init__(self, Series.between, series.token, breaks)  # by which two are equal

    @np.errstate(invalid="ignore")
    def __call__(self, *values: np.ndarray) -> np.ndarray:
        x, columns = map(np.asarray, values)
        breaks, x = self.breaks, x.real
        if not (x.size and columns.size):
            return np.zeros(np.broadcast_shapes(x.shape, columns.shape))
        if (outside := (x < breaks[0] - self.slack) | (x > breaks[-1] + self.slack)).any():
            raise SeriesError(
                f"{self.name} does not cover the time {self.shown(x[outside][0])}: its rows go "
                f"from {self.shown(breaks[0])} to {self.shown(breaks[-1])}; give it more rows, or "
                "change t_span"
            )
        if columns.ndim == 2 and columns.shape[1] > 1 and (columns == columns[:, :1]).all():
            x = np.broadcast_to(x, np.broadcast_shapes(x.shape, columns[:1].shape))
            columns = columns[:, :1]
        i = np.maximum(np.searchsorted(breaks, x + self.slack, "right") - 1, 0)
        past = x - breaks[i]
        share = np.where(past <= self.slack, 0.0, past / self._widths[i])
        share, unknown = np.nan_to_num(share), np.isnan(share)
        found = self.series.between(i, share, columns.astype(int, copy=False))
        if unknown.any():
            return np.where(unknown, np.nan, found)
        if not np.isfinite(found.sum()) and (gaps := ~np.isfinite(found)).any():
            raise self.gap(np.broadcast_to(x, found.shape)[gaps][0])
        return found

    def gap(self, t: float) -> SeriesError:
        """The error for a time at which a value is missing."""
        return SeriesError(
            f"{self.name} has a gap at {self.shown(t)}, where it is NaN or infinite; fill it, as "
            "with interpolate_na('time') or fillna(0)"
        )

    def kinks(self) -> np.ndarray:
        """All rows, since to tell which are sharp would take reading them."""
        return self.breaks
