"""Linear algebra on a tile: sums of buffers, products with matrices, and elimination."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import scipy.sparse

from .ir import INTEGER, Function, Value, Variable
from .machine import ONE, ZERO, Op, Tile, word


def _zeros(f: Function, count: int) -> list[Variable]:
    return [Variable(f.constant(0, wide=True)) for _ in range(count)]


def _row(f: Function, base: Value, at: Value) -> Value:
    """The row whose place, from `base` on, is written `at` some address."""
    return f.load(base + f.load(at, INTEGER), wide=True)


def _combine(f: Function, block: int, together: bool) -> None:
    target, size, start, end = f.place(0), *map(f.argument, (1, 2, 3))
    dt, stride = f.load(f.place(4), wide=not together), 8 * f.lanes
    with f.loop(0, size, block * stride) as i:
        sums, here = _zeros(f, block), f.workspace + i
        with f.loop(start, end, 24, *sums) as term:
            source = here + f.load(term, INTEGER)
            weight = f.muladd(f.load(term + 16), dt, f.load(term + 8)).spread()
            for k, total in enumerate(sums):
                total.value = f.muladd(weight, f.load(source + k * stride, wide=True), total.value)
        for k, total in enumerate(sums):
            f.store(total.value, target + i + k * stride)


def _whole_blocks(tile: Tile, rows: int) -> int:
    return max(-(-rows // tile.block), 1) * tile.block


def combine(
    tile: Tile, target: int, size: int, terms: Sequence[tuple[int, float, float]], dt: int = ZERO
) -> Op:
    """``Σ (a + b dt) buffer`` for `terms` (buffer, a, b). The `target` may be one of them."""
    rows, terms = _whole_blocks(tile, size), terms or [(target, 0.0, 0.0)]
    table = np.array(terms, float)
    table.view(np.int64)[:, 0] = [tile.at(at, rows) for at, _, _ in terms]
    arguments = tile.at(target, rows), rows * tile.stride, table, word(table) + table.nbytes
    recipe = _combine, tile.block, tile.together
    return Op(recipe, rows * (1.4 * len(terms) + 2), *arguments, tile.at(dt))


def _dense(f: Function, block: int) -> None:
    target, size, start, end = f.place(0), *map(f.argument, (1, 2, 3))
    weights, stride = Variable(f.argument(4)), 8 * f.lanes
    added, onward, base, shift = (
        Variable(f.place(5)),
        f.argument(6),
        Variable(f.workspace),
        f.argument(7),
    )
    with f.loop(target, target + size, block * stride, weights, added, base) as here:
        sums = []
        for _ in range(block):
            sums.append(Variable(f.load(added.value, wide=True)))
            added.value = added.value + onward
        with f.loop(start, end, 8, weights, *sums) as column:
            x = _row(f, base.value, column)
            for k, total in enumerate(sums):
                total.value = f.muladd(f.load(weights.value + 8 * k), x, total.value)
            weights.value = weights.value + 8 * block
        for k, total in enumerate(sums):
            f.store(total.value, here + k * stride)
        base.value = base.value + shift


def _places(tile: Tile, buffers: Sequence[tuple[int, int]]) -> np.ndarray:
    starts, stride = ((tile.at(first, count), count) for first, count in buffers), tile.stride
    return np.fromiter(chain(*(range(at, at + n * stride, stride) for at, n in starts)), np.int64)


class Product:
    """A real matrix, laid out for products."""

    def __init__(self, tile: Tile, matrix: np.ndarray) -> None:
        self._tile, count = tile, matrix.shape[1]
        packed = np.zeros((_whole_blocks(tile, len(matrix)), count))
        packed[: len(matrix)] = matrix
        self._packed = packed.reshape(-1, tile.block, count).transpose(0, 2, 1).copy()

    def on(self, target: int, sources: Sequence[tuple[int, int]], added: int | None = None) -> Op:
        """Times the `sources` (buffer, rows) laid end to end, plus the buffer that is `added`.

        None of the sources is in the `target`.
        """
        return _product(self._tile, target, self._packed, _places(self._tile, sources), added)


def _product(
    tile: Tile,
    target: int,
    packed: np.ndarray,
    places: np.ndarray,
    added: int | None,
    shift: int = 0,
) -> Op:
    rows, stride = len(packed) * tile.block, tile.stride
    assert packed.size == rows * len(places) > 0
    arguments = tile.at(target, rows), rows * stride, places, word(places) + places.nbytes
    start = (tile.at(ZERO), 0) if added is None else (tile.at(added, rows), stride)
    return Op((_dense, tile.block), rows * (len(places) + 2), *arguments, packed, *start, shift)


def block_sums(tile: Tile, target: int, sources: Sequence[int], weights: np.ndarray) -> list[Op]:
    """``Σ A source``, where each A is block diagonal. The `target` may be one of the sources.

    There is one operation for each of the `weights`, which have the axes block, source, column
    within the block, and row within the block.
    """
    for first in sources:
        tile.at(first, weights.shape[1] * tile.block)
    places = _places(tile, [(first, tile.block) for first in sources])
    shift = tile.block * tile.stride
    return [_product(tile, target, A, places, None, shift) for A in np.ascontiguousarray(weights)]


def _squares(f: Function) -> None:
    (total,), target = _zeros(f, 1), f.place(0)
    with f.loop(f.argument(1), f.argument(2), 8, total) as at:
        x = _row(f, f.workspace, at)
        total.value = f.muladd(x, x, total.value)
    old = f.load(target, wide=True)
    f.store(f.where((old > total.value) | old.differs(old), old, total.value), target)


def squares(tile: Tile, target: int, sources: Sequence[tuple[int, int]]) -> Op:
    """Raise a row to the sum of squares of the `sources` (buffer, rows). NaN stays."""
    places = _places(tile, sources)
    return Op((_squares,), 2 * len(places), tile.at(target), places, word(places) + places.nbytes)


def fill(tile: Tile, target: int, numbers: Sequence[float] | np.ndarray) -> Op:
    """Give each row of a buffer one number."""
    packed = np.zeros(_whole_blocks(tile, len(numbers)))
    packed[: len(numbers)] = numbers
    return _product(tile, target, packed.reshape(-1, tile.block), np.array([tile.at(ONE)]), None)


def _sparse(f: Function) -> None:
    target, start, end = f.place(0), f.argument(1), f.argument(2)
    row, entry = Variable(target), Variable(f.argument(3))
    with f.loop(start, end, 8, row, entry) as at:
        sums, stop = _zeros(f, 2), entry.value + f.load(at, INTEGER)
        with f.loop(entry.value, stop, 32, *sums) as pair:
            for k, total in enumerate(sums):
                x = _row(f, f.workspace, pair + 16 * k)
                total.value = f.muladd(f.load(pair + (16 * k + 8)), x, total.value)
        f.store(sums[0].value + sums[1].value, row.value)
        row.value, entry.value = row.value + 8 * f.lanes, stop


SPARSE = (_sparse,)
"""The recipe of every `sparse_product`."""


def sparse_product(tile: Tile, target: int, A: scipy.sparse.csr_array, columns: np.ndarray) -> Op:
    """Times the rows `columns` of the tile. Each row is filled up to an even number of entries."""
    counts = np.diff(A.indptr)
    even = np.maximum(counts + counts % 2, 2).astype(np.int64)
    entries = np.zeros((even.sum(), 2), np.int64)
    places = np.arange(A.nnz) + np.repeat(np.cumsum(even) - even - A.indptr[:-1], counts)
    entries[places, 0] = tile.each(columns[A.indices])
    entries[places, 1] = np.ascontiguousarray(A.data, float).view(np.int64)
    sizes = 16 * even
    arguments = tile.at(target, len(counts)), sizes, word(sizes) + sizes.nbytes, entries
    return Op(SPARSE, 2 * len(entries) + 4 * len(counts), *arguments)


def _eliminate(f: Function) -> None:
    vector, matrix, end = f.place(0), f.place(1), f.argument(3)
    at = Variable(f.argument(2))
    with f.repeat(at) as again:
        target, pairs = vector + f.load(at.value, INTEGER), at.value + 24
        scale, stop = f.load(at.value + 8, INTEGER), pairs + f.load(at.value + 16, INTEGER)
        total = Variable(f.load(target, wide=True))
        with f.when(pairs < stop, total), f.loop(pairs, stop, 16, total) as pair:
            total.value = f.muladd(-_row(f, matrix, pair), _row(f, vector, pair + 8), total.value)
        with f.when(scale >= 0, total):
            total.value = total.value * f.load(matrix + scale, wide=True)
        with f.when(scale.equals(INVERTED), total):
            total.value = 1 / total.value
        f.store(total.value, target)
        at.value, again.value = stop, stop < end


UNSCALED, INVERTED = -1, -2


class Elimination:
    """In turn, ``x[target] -= Σ A[a] x[b]``, which is then scaled by an entry of A, or inverted.

    This factors a matrix whose pattern is known, solves with the factors, and takes running sums.

    Parameters
    ----------
    scales
        For each target an index into A, or `UNSCALED` or `INVERTED`.
    turns, a, b
        For each product, the place of its target in `targets`, ascending, and its two indices.
    """

    def __init__(
        self,
        tile: Tile,
        targets: np.ndarray,
        scales: np.ndarray,
        turns: np.ndarray,
        a: np.ndarray,
        b: np.ndarray,
    ) -> None:
        counts = np.bincount(turns, minlength=len(targets))
        starts = 3 * np.arange(len(targets)) + 2 * (np.cumsum(counts) - counts)
        table, stride = np.zeros(3 * len(targets) + 2 * len(turns), np.int64), tile.stride
        table[starts], table[starts + 2] = stride * targets.astype(np.int64), 16 * counts
        table[starts + 1] = np.where(scales < 0, scales, stride * scales.astype(np.int64))
        pairs = 3 * (turns.astype(np.int64) + 1) + 2 * np.arange(len(turns))
        table[pairs], table[pairs + 1] = stride * a.astype(np.int64), stride * b.astype(np.int64)
        assert min(part.min(initial=0) for part in (targets, a, b)) >= 0
        self._vector = 1 + int(max(targets.max(), b.max(initial=0)))
        self._matrix = 1 + int(max(scales.max(), a.max(initial=0)))
        self._tile, self._table = tile, table
        self.cost = 12 * len(targets) + 3 * len(turns)

    def on(self, vector: int, matrix: int) -> Op:
        """For the buffers that hold x and A."""
        tile, table = self._tile, self._table
        places = tile.at(vector, self._vector), tile.at(matrix, self._matrix)
        return Op((_eliminate,), self.cost, *places, table, word(table) + table.nbytes)


def copy(tile: Tile, target: int, source: int, size: int) -> Op:
    """One buffer to another."""
    return combine(tile, target, size, [(source, 1.0, 0.0)], ONE)
