"""A table whose rows are read as they are needed, and that is linear between them."""

import math
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..errors import DorkValueError
from .nodes import Call
from .tables import Table

BLOCK_BYTES = 2**23
"""Of one read. With less, xarray's overhead for a call is more than the reading."""

CACHE_BYTES, _FEWEST_BLOCKS = 2**27, 8
"""Of all that a process keeps. Whatever their size, it keeps a block for each of a few series."""


class Block(NamedTuple):
    """Rows in double precision and C order, and which of them are `whole`, without a gap."""

    rows: np.ndarray
    whole: np.ndarray

    @classmethod
    def read(cls, variable: xr.Variable) -> "Block":
        """A copy of all its rows."""
        values = variable.compute(scheduler="synchronous").values  # a worker waits for no task
        rows = np.array(values, complex if values.dtype.kind == "c" else float, order="C")
        rows = rows.reshape(len(rows), -1)
        return cls(rows, np.isfinite(rows).all(axis=1))


_blocks = OrderedDict[tuple[str, int], Block]()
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
        self.size, self.dtype = math.prod(variable.shape[1:]), variable.dtype
        self.stride, self.token = max(BLOCK_BYTES // (8 * self.size), 1), uuid.uuid4().hex
        self._source = Block.read(variable) if len(variable) <= self.stride else variable

    def block(self, number: int) -> Block:
        """The rows from ``number * stride`` on."""
        if isinstance(self._source, Block):
            return self._source
        with _lock:
            if (key := (self.token, number)) not in _blocks:
                first = number * self.stride
                _blocks[key] = Block.read(self._source[first : first + self.stride + 1])
                while len(_blocks) > _FEWEST_BLOCKS and _cached() > CACHE_BYTES:
                    _blocks.popitem(last=False)
            _blocks.move_to_end(key)
            return _blocks[key]


def _cached() -> int:
    return sum(block.rows.nbytes for block in _blocks.values())


class Between(NamedTuple):
    """Some times, those at `own`, as a `share` of the way from one of the `rows` to another."""

    own: np.ndarray | slice
    rows: np.ndarray
    before: np.ndarray
    after: np.ndarray
    share: np.ndarray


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
        Call.__init__(self, SeriesTable.__call__, series.token, breaks)  # by which two are equal

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        x, columns = map(np.asarray, values)
        shape, x = np.broadcast_shapes(x.shape, columns.shape), x.real
        found = np.empty(shape, np.result_type(self.series.dtype, float))
        columns = columns.astype(int, copy=False)
        for own, rows, *places in self.located(x.ravel()) if found.size else ():
            if isinstance(own, slice):
                found[...] = _mixed(rows, *(part.reshape(x.shape) for part in places), columns)
                continue
            mask = np.broadcast_to(own.reshape(x.shape), shape)
            which = np.broadcast_to((own.cumsum() - 1).reshape(x.shape), shape)[mask]
            wanted = np.broadcast_to(columns, shape)[mask]
            found[mask] = _mixed(rows, *(part[which] for part in places), wanted)
        return found

    def located(self, x: np.ndarray) -> Iterator[Between]:
        """A vector of times, block by block."""
        breaks, stride = self.breaks, self.series.stride
        if (outside := (x < breaks[0] - self.slack) | (x > breaks[-1] + self.slack)).any():
            raise SeriesError(
                f"{self.name} does not cover the time {self.shown(x[outside][0])}: its rows go "
                f"from {self.shown(breaks[0])} to {self.shown(breaks[-1])}; give it more rows, or "
                "change t_span"
            )
        i = np.maximum(breaks.searchsorted(x + self.slack, "right") - 1, 0)
        past = x - breaks[i]
        shares = np.where(past <= self.slack, 0.0, past / self._widths[i])
        numbers = i // stride
        several = numbers.min() < numbers.max()
        for number in (np.unique(numbers) if several else numbers[:1]).tolist():
            own = numbers == number if several else slice(None)
            (rows, whole), share = self.series.block(number), shares[own]
            before = i[own] - number * stride
            after = np.minimum(before + 1, len(rows) - 1)
            if not whole.all():
                after = np.where(share > 0, after, before)  # at a row, the next may be missing
                if (gaps := ~(whole[before] & whole[after]) & ~np.isnan(share)).any():
                    raise SeriesError(
                        f"{self.name} has a gap at {self.shown(x[own][gaps][0])}, where it is NaN "
                        "or infinite; fill it, as with interpolate_na('time') or fillna(0)"
                    )
            yield Between(own, rows, before, after, share)

    def kinks(self) -> np.ndarray:
        """All rows, since to tell which are sharp would take reading them."""
        return self.breaks


def _mixed(rows: np.ndarray, *places: np.ndarray) -> np.ndarray:
    before, after, share, columns = places
    if before.min() == before.max() and after.min() == after.max():  # as within one step
        first, second = rows[before.flat[0]][columns], rows[after.flat[0]][columns]
    else:
        first, second = rows[before, columns], rows[after, columns]
    return share * (second - first) + first
