"""SciPy's interpolants that give an array for each argument, such as a field for each time."""

import math

import numpy as np

from ..nodes import Gather, Node, gather
from ..tables import Interpolant, Pieces, Table, Values, of_grid, pieces_of
from .array import Traced, applied, fixed, traced
from .rearranging import moved
from .rules import Operand
from .tape import current

_MOST_COEFFICIENTS = 2**25
"""A larger table is not copied. The model is then traced anew at each time, and calls it."""

_MOST_KEPT = 32
"""A model may make its interpolant anew in each call."""


def interpolated(table: Interpolant, x: Operand, *args: Operand, **kwargs: Operand) -> Operand:
    """``table(x)`` for an interpolant of one variable."""
    pieces, x = pieces_of(table), traced(x)
    assert pieces is not None
    args, kwargs, axis = fixed(args), fixed(kwargs), table.axis
    shape = np.shape(table(pieces.breaks[0], *args, **kwargs))
    if "extrapolate" in kwargs or len(args) > 1 or not _fits(pieces, shape):
        return table(fixed(x), *args, **kwargs)

    def values(at: np.ndarray) -> np.ndarray:
        return np.moveaxis(table(at, *args, **kwargs), axis, 0)

    key = id(table), repr((args, kwargs))
    result = _looked_up(_made(key, values, pieces), x.reshape(x.shape + (1,) * len(shape)), shape)
    return moved(result, range(x.ndim), range(axis, axis + x.ndim))


def on_a_grid(table: Interpolant, xi: Operand, method: str | None = None) -> Operand:
    """A `RegularGridInterpolator` at points of which one coordinate varies, the same in each."""
    if isinstance(xi, tuple) and len(xi) > 1:
        xi = np.stack(np.broadcast_arrays(*map(traced, xi)), -1)
    xi = traced(xi[0] if isinstance(xi, tuple) else xi)
    points = xi.reshape(-1, len(table.grid))
    coordinates = [_unpicked(points[:, k].node) for k in range(len(table.grid))]
    (k, moving), *others = ((k, node) for k, node in enumerate(coordinates) if node.varies)
    moving = moving.inputs[0] if isinstance(moving, Gather) and len(moving.inputs) == 1 else moving
    shape = (xi.shape[:-1] if xi.ndim > 1 else (len(points),)) + table.values.shape[
        len(table.grid) :
    ]
    pieces = of_grid(table.grid[k], method or table.method)
    if others or moving.size > 1 or pieces is None or not _fits(pieces, shape):
        return table(fixed(xi), method)
    still = np.zeros(points.shape)
    for j, node in enumerate(coordinates):
        still[:, j] = 0 if j == k else np.array(Traced.of(node, (len(points),)))

    def values(at: np.ndarray) -> np.ndarray:
        return table(still + np.multiply.outer(at, np.eye(len(table.grid))[k])[:, None], method)

    key = id(table), k, method, still.tobytes()
    return _looked_up(_made(key, values, pieces), Traced.of(moving, ()), shape)


def _unpicked(node: Node) -> Node:
    """The same entries, taken from where they were first made."""
    while isinstance(node, Gather) and len(node.inputs) == 1:
        if not isinstance(source := node.inputs[0], Gather):
            break
        node = gather(source.inputs, source.index[node.index], node.dtype)
    return node


def _fits(pieces: Pieces, shape: tuple[int, ...]) -> bool:
    return len(pieces.breaks) * max(pieces.degree + 1, 2) * math.prod(shape) <= _MOST_COEFFICIENTS


def _made(key: tuple, values: Values, pieces: Pieces) -> Table:
    """Each branch of a function is traced by itself, and all share one table."""
    made = current.get().made
    if key not in made:
        if len(made) >= _MOST_KEPT:
            made.clear()
        made[key] = Table(values, pieces)
    return made[key]


def _looked_up(table: Table, x: Traced, shape: tuple[int, ...]) -> Traced:
    columns = np.arange(math.prod(shape)).reshape(shape)
    return looked_up(table, x, columns, table.coefficients.dtype)


def looked_up(table: Table, x: Traced, columns: np.ndarray, dtype: np.dtype) -> Traced:
    """These columns of a table at `x`, which broadcasts with them."""
    shape = np.broadcast_shapes(x.shape, columns.shape)
    result = applied(table, [x, traced(columns)], shape, dtype)
    current.get().tables.append(result.node)
    return result
