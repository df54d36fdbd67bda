"""A series on a tile. Python finds each lane's two rows, and native code mixes them.

A call back for the whole field would take ten times as long as a usual model's own terms.
"""

import threading

import numpy as np

from ...graph.series import SeriesTable
from .ir import INTEGER, Function, Value
from .machine import Op, Tile, word

PLACES = 3
"""The rows of a tile that `Places` fills: two addresses, which a double holds, and the share."""


class Places:
    """From a row of times to the `PLACES`. They hold until the same thread calls it again."""

    def __init__(self, table: SeriesTable) -> None:
        self._table, self._in_use = table, threading.local()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        found = np.empty((PLACES, x.size))
        self._in_use.rows = in_use = list[np.ndarray]()  # the cache may drop them meanwhile
        for own, rows, before, after, share in self._table.located(x.ravel()):
            if not isinstance(own, slice):  # a block for each lane might not fit in memory
                needed, places = np.unique([before, after], return_inverse=True)
                rows, (before, after) = rows[needed], places.reshape(2, -1)
            in_use.append(rows)
            start, stride = word(rows), 8 * rows.shape[1]
            found[:, own] = start + stride * before, start + stride * after, share
        return found


def _mix(f: Function) -> None:
    target, places, start, end = f.place(0), f.place(1), f.argument(2), f.argument(3)
    stride = 8 * f.lanes
    before, after, share = (f.load(places + k * stride, wide=True) for k in range(PLACES))

    def each_row(lane: Value | int, wide: bool) -> None:
        first, second = (rows.lane(lane).to(INTEGER) for rows in (before, after))
        with f.loop(start, end, 8) as column:
            offset = f.load(column, INTEGER)
            a, b = f.load(first + offset), f.load(second + offset)
            value = (share if wide else share.lane(lane)) * (b - a) + a
            f.store(value, target + (column - start) * f.lanes + lane * 8)

    apart = (before.differs(before.lane(0)) | after.differs(after.lane(0))).any()
    with f.when(~apart):
        each_row(0, wide=True)
    with f.when(apart), f.loop(0, f.lanes, 1) as lane:
        each_row(lane, wide=False)


def mixed(tile: Tile, target: int, places: int, columns: np.ndarray) -> Op:
    """These columns of a series, between the rows that the buffer `places` points to."""
    offsets = 8 * columns.astype(np.int64)
    buffers = tile.at(target, len(columns)), tile.at(places, PLACES)
    return Op((_mix,), 4 * len(columns), *buffers, offsets, word(offsets) + offsets.nbytes)
