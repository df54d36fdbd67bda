"""The part of a graph that changes during a step, in the real nodes that have native code.

A complex vector becomes its real parts above its imaginary parts. What is fixed for a member
becomes an input, and what has no rule becomes a call of NumPy.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np
import scipy.sparse

from ...graph.interpreter import converted, widened
from ...graph.nodes import (
    MEMBER,
    STATE,
    Apply,
    Combination,
    Constant,
    Input,
    Mapped,
    Node,
    Weight,
    ordered,
)
from ...graph.series import SeriesTable
from ..sketch import as_complex, as_real
from .entrywise import is_conversion, number_in, rule_for
from .integers import may_outgrow_a_double
from .jit import NotCompiled
from .series_rows import PLACES, Places

REAL = np.dtype(float)

MOST_NODES = 1500
"""Compiling takes about a millisecond for each. A larger graph is left to NumPy."""


Parts = tuple[Node, ...]
"""A real node, or the real and the imaginary part of a complex one."""


class Entrywise(Node):
    """A function that has a rule in `entrywise`."""

    def __init__(self, key: Hashable, *inputs: Node) -> None:
        super().__init__(max(node.size for node in inputs), REAL, inputs)
        self.key = key


class RunningSum(Node):
    """Each entry plus the result at the index `before` it, unless that is negative."""

    def __init__(self, source: Node, before: np.ndarray) -> None:
        super().__init__(source.size, REAL, (source,))
        self.before = before


class External(Node):
    """A NumPy function of blocks, which have a column for each member."""

    def __init__(
        self, function: Callable[..., np.ndarray], inputs: Sequence[Node], size: int, cost: float
    ):
        super().__init__(size, REAL, inputs)
        self.function, self.cost = function, cost


class SeriesRows(Node):
    """Some `columns` of a series, between the rows that its input points to."""

    def __init__(self, table: SeriesTable, time: Node, columns: np.ndarray) -> None:
        assert 0 <= columns.min() <= columns.max() < table.series.size
        super().__init__(len(columns), REAL, (External(Places(table), [time], PLACES, 10),))
        self.columns = columns


def real_size(node: Node) -> int:
    """The rows that it takes."""
    return node.size * (2 if node.dtype.kind == "c" else 1)


def picking(
    rows: np.ndarray, size: int, weights: np.ndarray | float = 1.0
) -> scipy.sparse.csr_array:
    """The matrix that picks these rows of a vector, and gives zero for a negative one."""
    used = rows >= 0
    values = np.broadcast_to(weights, rows.shape)[used].astype(float)
    return scipy.sparse.csr_array(
        (values, rows[used], np.append(0, used.cumsum())), (len(rows), size)
    )


def summed(size: int, *terms: tuple[Weight, Node], offset: np.ndarray | None = None) -> Node:
    """``Σ weight · node + offset``."""
    return Combination([weight for weight, _ in terms], [node for _, node in terms], offset, size)


def stacked(parts: Sequence[Node]) -> Node:
    """One above the other."""
    if len(parts) == 1:
        return parts[0]
    ends = np.cumsum([part.size for part in parts])
    rows, terms = np.arange(ends[-1]), []
    for part, end in zip(parts, ends, strict=True):
        terms.append((picking(np.where(rows < end, rows - end + part.size, -1), part.size), part))
    return summed(len(rows), *terms)


def _halves(node: Node, like: Node) -> Parts:
    if like.dtype.kind != "c":
        return (node,)
    rows = np.arange(like.size)
    return tuple(summed(like.size, (picking(rows + k, node.size), node)) for k in (0, like.size))


def real_graph(outputs: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """The outputs, and the fixed nodes that they read. Each names its own `Input`.

    Raises `NotCompiled`.
    """
    changing = [node for node in ordered(outputs) if node.varies not in (0, MEMBER)]
    if len(changing) > MOST_NODES:
        raise NotCompiled(f"it has {len(changing):,} operations, and {MOST_NODES:,} are compiled")
    if may_outgrow_a_double(changing):
        raise NotCompiled("it multiplies integers, which may outgrow a double")
    known, fixed = dict[Node, Parts](), list[Node]()

    def parts_of(node: Node) -> Parts:
        if node not in known:
            if isinstance(node, Constant):
                values = np.split(as_real(node.values).astype(float), real_size(node) // node.size)
                known[node] = tuple(map(Constant, values))
            else:
                fixed.append(node)
                known[node] = _halves(Input(node, real_size(node), REAL, STATE), node)
        return known[node]

    if not all(node.size for node in (*outputs, *(s for n in changing for s in n.inputs))):
        raise NotCompiled("it has an empty array")
    for node in changing:
        known[node] = _RULES[type(node)](node, *map(parts_of, node.inputs))
    return [stacked(parts_of(node)) for node in outputs], fixed


def _input(node: Input) -> Parts:
    return _halves(Input(node.name, real_size(node), REAL, STATE), node)


def _combination(node: Combination, *inputs: Parts) -> Parts:
    offset = node.offset
    if node.dtype.kind != "c":
        return (Combination(node.weights, [x for (x,) in inputs], offset, node.size),)
    sides: tuple[list, list] = [], []
    for weight, parts in zip(node.weights, inputs, strict=True):
        for j, own in enumerate((weight.real, weight.imag)):
            if scipy.sparse.issparse(own):
                own = scipy.sparse.csr_array(own, copy=True)
                own.eliminate_zeros()
            if np.any(own.data if isinstance(own, scipy.sparse.csr_array) else own):
                for k, part in enumerate(parts):
                    sides[(j + k) % 2].append((-own if j + k == 2 else own, part))
    offsets = (None, None) if offset is None else (offset.real, offset.imag)
    return tuple(
        summed(node.size, *terms, offset=o) for terms, o in zip(sides, offsets, strict=True)
    )


def _mapped(node: Mapped, parts: Parts) -> Parts:
    function, options = getattr(node.map, "function", None), getattr(node.map, "options", {})
    if function in (np.real, np.imag) and len(parts) == 2:
        return (parts[function is np.imag],)
    if function is np.cumsum and options.keys() == {"axis"} and node.dtype == node.inputs[0].dtype:
        index = np.arange(node.size).reshape(node.map.shape)  # type: ignore[attr-defined]
        before = np.roll(index, 1, options["axis"])
        return tuple(
            RunningSum(part, np.where(before < index, before, -1).ravel()) for part in parts
        )
    return _external(node, node.map, [parts], node.map.cost)


def _apply(node: Apply, *inputs: Parts) -> Parts:
    if node.dtype == np.int64 and node.function in (np.add, np.subtract, np.multiply):
        result = Entrywise(node.function, *(x for (x,) in inputs))
        return (Entrywise(np.add, result, Constant(np.zeros(1))),)  # an integer's zero has no sign
    if (rule := rule_for(node)) is not None:
        return (Entrywise(rule[0], *(x for (x,) in inputs[: rule[1]])),)
    if isinstance(node.function, SeriesTable) and node.dtype == REAL:
        (time, *_), (columns,) = inputs
        if time.size == 1 and isinstance(columns, Constant):
            return (SeriesRows(node.function, time, columns.values),)
    if (parts := _of_complex(node, inputs)) is not None:
        return parts
    return _external(node, node.function, inputs, 10 * node.size)


def _times(a: Parts, b: Parts) -> Parts:
    sides: tuple[list, list] = [], []
    for j, x in enumerate(a):
        for k, y in enumerate(b):
            sides[(j + k) % 2].append((-1.0 if j + k == 2 else 1.0, Entrywise(np.multiply, x, y)))
    return tuple(summed(terms[0][1].size, *terms) for terms in sides)


def _of_complex(node: Apply, inputs: Sequence[Parts]) -> Parts | None:
    function, first, last = node.function, inputs[0], inputs[-1]
    if function is np.absolute and len(first) == 2:
        return (Entrywise(np.hypot, *first),)
    if node.dtype.kind != "c":
        return None
    zero = Constant(np.zeros(1))
    if function is np.multiply:
        return _times(first, last)
    if function is np.divide and len(last) == 1:
        return tuple(Entrywise(np.divide, part, last[0]) for part in first)
    if function is np.conjugate:
        return first[0], Entrywise(np.negative, first[1])
    if function is np.exp:
        size = Entrywise(np.exp, first[0])
        return _times((size,), (Entrywise(np.cos, first[1]), Entrywise(np.sin, first[1])))
    if (
        function is np.where
        and len(first) == 1
        and {s.size for s in node.inputs[:1]} == {node.size}
    ):
        a, b = ((*parts, zero)[:2] for parts in inputs[1:])
        return tuple(Entrywise(np.where, first[0], *pair) for pair in zip(a, b, strict=True))
    if is_conversion(node) and len(first) == 1:
        return first[0], summed(node.size)
    squared = function is np.power and number_in(node.inputs[1]) == 2 and len(first) == 2
    if function is np.square or squared:
        return _times(first, first)
    return None


def _external(
    node: Node, function: Callable[..., np.ndarray], inputs: Sequence[Parts], cost: float
) -> Parts:
    sources = [stacked(parts) for parts in inputs]
    call = partial(_called, node, function)
    return _halves(External(call, sources, real_size(node), cost), node)


def _called(node: Node, function: Callable[..., np.ndarray], *blocks: np.ndarray) -> np.ndarray:
    typed = [
        source.values[:, None]
        if isinstance(source, Constant)
        else converted(as_complex(block, source.size), widened(source.dtype))
        for block, source in zip(blocks, node.inputs, strict=True)
    ]
    value = np.asarray(function(*typed)).astype(widened(node.dtype), copy=False)
    return as_real(np.broadcast_to(value, (node.size, value.shape[-1])))


_RULES: dict[type, Callable[..., Parts]] = {
    Input: _input,
    Combination: _combination,
    Mapped: _mapped,
    Apply: _apply,
}
