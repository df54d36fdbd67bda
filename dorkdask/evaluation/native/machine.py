"""Lists of native operations, and the tiles of memory that they run on.

A *tile* is an array of shape (rows, lanes) with a member in each lane. An operation is a compiled
routine and its arguments, which hold all sizes, places and numbers. So a routine serves every model
that has a loop of its form. At a `Callback` the machine returns to Python, so errors and signals
need no special care, and several tiles then go through the list side by side.
"""

import ctypes
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from . import jit
from .ir import INTEGER, Function, Value, Variable

BLOCK = 4
"""Some routines take up to this many rows at a time, so every buffer has a multiple of it."""

_SUMS = 8
"""So many registers of sums keep two multipliers busy, each of which takes four cycles."""

ZERO, ONE, MINUS_ONE = range(3)
"""Rows that always hold these numbers."""

# With callbacks, tiles go side by side up to this many bytes or members, to spread Python's time.
_WIDE_BYTES, _WIDE_MEMBERS = 2**22, 512

_CALLABLE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


class Op:
    """A routine, its arguments, and about how many instructions it takes for each member."""

    def __init__(self, recipe: jit.Recipe, cost: float, *arguments: float | np.ndarray) -> None:
        self.recipe, self.cost, self._held = recipe, cost, arguments
        self._words = np.array([word(one) for one in arguments] or [0], np.int64)
        self.address = word(self._words)


@dataclass(frozen=True, eq=False)
class Callback:
    """NumPy code that works on all tiles, as an array of shape (tiles, rows, lanes)."""

    function: Callable[[np.ndarray], None]
    cost: float


@dataclass(frozen=True, eq=False)
class Nested:
    """Operations that are linked once, however often they are listed.

    They may be skipped while the first word of the row `flag` is zero.
    """

    ops: Sequence["Operation"]
    flag: int = ONE

    @property
    def cost(self) -> float:
        """As for an `Op`."""
        return cost_of(self.ops)


Operation = Op | Callback | Nested


def cost_of(ops: Sequence[Operation]) -> float:
    """Instructions for each member."""
    return sum(op.cost for op in ops)


def word(value: float | np.ndarray) -> int:
    """An integer as it is, the bits of a float, or the address of an array."""
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous and value.itemsize == 8
        return value.__array_interface__["data"][0]
    return (
        struct.unpack("q", struct.pack("d", value))[0] if isinstance(value, float) else int(value)
    )


def padded(rows: int) -> int:
    """The rows that a buffer for so many takes."""
    return max(-(-rows // BLOCK), 1) * BLOCK


class Tile:
    """The plan of a tile, whose buffers are known by their first rows. Raises `NotCompiled`.

    Parameters
    ----------
    registers
        How many vector registers a row fills. Two hide more latency, and one needs half the cache.
    together
        Whether all lanes take the same steps.

    Attributes
    ----------
    block
        The rows that a sum or a product takes at a time.
    """

    def __init__(self, registers: int = 2, together: bool = False) -> None:
        if obstacle := jit.obstacle():
            raise jit.NotCompiled(obstacle)
        self.target = jit.host()
        self.lanes = registers * self.target.width
        self.stride, self.rows = 8 * self.lanes, BLOCK
        self.together, self.block = together, min(_SUMS // registers, BLOCK)
        self._free: dict[int, list[int]] = {}

    def allocate(self, rows: int) -> int:
        """A new buffer, which follows the one before and is zero at first."""
        self.rows += padded(rows)
        return self.rows - padded(rows)

    def borrow(self, rows: int) -> int:
        """A buffer that others may have used."""
        spare = self._free.get(padded(rows))
        return spare.pop() if spare else self.allocate(rows)

    def give_back(self, first: int, rows: int) -> None:
        """Let later operations `borrow` it."""
        self._free.setdefault(padded(rows), []).append(first)

    def at(self, first: int, rows: int = 1) -> int:
        """Where some rows begin, in bytes. Every place that a routine gets is checked here."""
        if not 0 <= first <= first + rows <= self.rows:
            raise IndexError(f"rows {first} to {first + rows} are outside a tile of {self.rows}")
        return int(first) * self.stride

    def each(self, rows: np.ndarray, base: int = 0) -> np.ndarray:
        """The same for single rows, which count from `base`."""
        if rows.size:
            self.at(base + int(rows.min()), int(rows.max() - rows.min()) + 1)
        return rows.astype(np.int64) * self.stride


def _through(f: Function, start: Value, end: Value, workspace: Value) -> Value:
    result = Variable(f.constant(0, INTEGER))
    with f.loop(start, end, 16, result) as at:
        result.value = f.call(f.load(at, INTEGER), f.load(at + 8, INTEGER), workspace)
    return result.value


def _nested(f: Function) -> None:
    with f.when(f.load(f.place(2), INTEGER).differs(0)):
        _through(f, f.argument(0), f.argument(1), f.workspace)


def _rounds(f: Function) -> Value:
    start, end, size, stride = map(f.argument, range(4))
    left = Variable(f.argument(4))
    with f.repeat(left) as again:
        busy = Variable(f.constant(0, INTEGER))
        with f.loop(f.workspace, f.workspace + size, stride, busy) as tile:
            busy.value = busy.value | _through(f, start, end, tile)
        left.value = left.value - 1
        again.value = (left.value > 0) & busy.value.differs(0)
    return busy.value


class Machine:
    """Operations, compiled and linked. It can run on many `Tiles` at once, in threads."""

    def __init__(self, tile: Tile, ops: Sequence[Operation]) -> None:
        self.tile, self.cost = tile, cost_of(ops)
        leaves = list(_leaves(ops, set()))
        self.calls_back = any(isinstance(op, Callback) for op in leaves)
        recipes = [(_rounds,), *(op.recipe for op in leaves if isinstance(op, Op))]
        recipes += [(_nested,)] * any(isinstance(op, Nested) for op in leaves)
        self._routines = jit.routines(recipes, tile.lanes, tile.target)
        self._entry = _CALLABLE(self._routines[_rounds,].address)
        self._held, self._linked = leaves, dict[Nested, Op]()
        self._parts: list[np.ndarray | Callback] = []
        flat = _flattened(ops) if self.calls_back else ops
        for native, group in groupby(flat, lambda op: not isinstance(op, Callback)):
            own = list(group)
            callbacks = [op for op in own if isinstance(op, Callback)]
            self._parts += [self._table(own)] if native else callbacks

    def _table(self, ops: Sequence[Operation]) -> np.ndarray:
        linked = [self._link(op) if isinstance(op, Nested) else op for op in ops]
        pairs = [(self._routines[op.recipe].address, op.address) for op in linked]  # type: ignore[union-attr]
        return np.array(pairs, np.int64)

    def _link(self, nested: Nested) -> Op:
        if nested not in self._linked:
            table = self._table(nested.ops)
            flag = self.tile.at(nested.flag if len(table) else ZERO)
            self._linked[nested] = Op((_nested,), 0, table, word(table) + table.nbytes, flag)
        return self._linked[nested]

    def tiles(self, members: int) -> np.ndarray:
        """New memory for so many members to pass through, of shape (tiles, rows, lanes)."""
        rows, lanes = self.tile.rows, self.tile.lanes
        most = min(_WIDE_BYTES // (rows * self.tile.stride), _WIDE_MEMBERS // lanes)
        count = max(min(most, -(-members // lanes)), 1) if self.calls_back else 1
        raw = np.zeros(count * rows * lanes + 8)
        skip = -word(raw) % 64 // 8
        tiles = raw[skip : skip + count * rows * lanes].reshape(count, rows, lanes)
        tiles[:, ONE], tiles[:, MINUS_ONE] = 1, -1
        return tiles

    def check(self, tiles: np.ndarray) -> None:
        """Refuse memory that is not laid out as the `tile`, in which all places were checked."""
        shape = self.tile.rows, self.tile.lanes
        if tiles.shape[1:] != shape or tiles.dtype != float or not tiles.flags.c_contiguous:
            raise IndexError(f"native code for tiles of {shape} got memory of {tiles.shape}")

    def run(self, tiles: np.ndarray, rounds: int = 1) -> bool:
        """Go through the list up to `rounds` times, while the last operation answers nonzero."""
        self.check(tiles)
        address, busy = word(tiles), False
        arguments = np.array(
            [0, 0, tiles.nbytes, tiles.strides[0], 1 if self.calls_back else rounds]
        )
        at = word(arguments)
        for _ in range(rounds if self.calls_back else 1):
            for part in self._parts:
                if isinstance(part, Callback):
                    part.function(tiles)
                else:
                    arguments[0] = start = word(part)
                    arguments[1] = start + part.nbytes
                    busy = bool(self._entry(at, address))
            if not busy:
                break
        return busy


def _leaves(ops: Sequence[Operation], seen: set[Nested]) -> Iterator[Operation]:
    for op in ops:
        yield op
        if isinstance(op, Nested) and op not in seen:
            seen.add(op)
            yield from _leaves(op.ops, seen)


def _flattened(ops: Sequence[Operation]) -> Iterator[Operation]:
    for op in ops:
        yield from _flattened(op.ops) if isinstance(op, Nested) else (op,)
