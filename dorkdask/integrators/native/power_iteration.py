"""The rounds of `dominant` on a tile."""

from collections.abc import Callable

import numpy as np

from ...evaluation.native.batch import Buffer
from ...evaluation.native.ir import INTEGER, Function, Variable
from ...evaluation.native.linear import copy
from ...evaluation.native.machine import Op, Operation, Tile
from ..linear.jacobian import LEAST_LENGTH, LENGTH, ROUNDS


def _nudged(f: Function) -> None:
    point, state, vector, stride = f.place(0), f.place(1), f.place(2), 8 * f.lanes
    nudge, length = Variable(f.load(f.place(4), INTEGER)), f.load(f.place(5), wide=True)
    scale = LENGTH / f.where(length > LEAST_LENGTH, length, LEAST_LENGTH)
    with f.loop(0, f.argument(3), stride, nudge) as i:
        f.store(v := scale * f.load(vector + i, wide=True), vector + i)
        f.store(f.muladd(f.load(nudge.value), v, f.load(state + i, wide=True)), point + i)
        nudge.value = nudge.value + 8


def _differences(f: Function) -> None:
    slope, base, vector, stride = f.place(0), f.place(1), f.place(2), 8 * f.lanes
    nudge, results = Variable(f.load(f.place(4), INTEGER)), f.place(5)
    square, product = (Variable(f.constant(0, wide=True)) for _ in range(2))
    with f.loop(0, f.argument(3), stride, nudge, square, product) as i:
        change = f.load(slope + i, wide=True) - f.load(base + i, wide=True)
        image = change * (1 / f.load(nudge.value))
        image = f.where(abs(image) < np.inf, image, 0.0)
        product.value = f.muladd(f.load(vector + i, wide=True), image, product.value)
        square.value = f.muladd(image, image, square.value)
        f.store(image, vector + i)
        nudge.value = nudge.value + 8
    f.store(f.load(results, wide=True), results + stride)
    f.store(f.intrinsic("sqrt", square.value), results)
    f.store(product.value, results + 2 * stride)


def rounds(
    tile: Tile,
    size: int,
    point: int,
    buffers: list[int],
    nudges: int,
    slope: Callable[[int], list[Operation]],
) -> tuple[list[Operation], Buffer]:
    """The operations, and the rows of the last two lengths and the last inner product.

    The four `buffers` begin with the state and the first vector, whose length is in the first of
    those rows. The row `nudges` points to a number for each row of the state.
    """
    (state, vector, base, moved), results = buffers, tile.allocate(3)
    shared = tile.at(vector, size), size * tile.stride, tile.at(nudges), tile.at(results, 3)
    ops = [copy(tile, point, state, size), *slope(base)]
    for _ in range(ROUNDS):
        ops.append(Op((_nudged,), 5 * size, tile.at(point, size), tile.at(state, size), *shared))
        ops += slope(moved)
        ops.append(
            Op((_differences,), 9 * size, tile.at(moved, size), tile.at(base, size), *shared)
        )
    return ops, (results, 3)
