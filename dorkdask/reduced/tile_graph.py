"""A reduced graph on a tile.

Most of its work is in the dense products at its two ends: from the state to the sampled rows, and
from the terms to the slope. These are kept apart, so that they can read and write any buffer.
"""

from collections.abc import Hashable
from copy import copy as twin_of
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..evaluation import Sampled, as_real
from ..evaluation.native.linear import Product, copy, fill, squares
from ..evaluation.native.lowering import Lowered
from ..evaluation.native.machine import BLOCK, ONE, Operation, Tile
from ..evaluation.native.real_graph import REAL, real_graph, real_size, summed
from ..graph.nodes import STATE, TIME, Apply, Combination, Input, Node, Weight, digest, ordered


def _named(node: Node, name: str) -> bool:
    return isinstance(node, Input) and node.name == name


def _dense(weight: Weight, size: int) -> np.ndarray:
    if isinstance(weight, np.ndarray):
        return weight
    return weight.toarray() if scipy.sparse.issparse(weight) else weight * np.eye(size)  # type: ignore[union-attr]


class _End(NamedTuple):
    """``Σ matrix · source + added``. The source None is the state, and ONE is a row of ones."""

    size: int
    matrices: dict[Node | int | None, np.ndarray]
    added: Node | None


def _clock_factor(node: Node) -> Node | None:
    """The number, if the node is that times the clock."""
    if isinstance(node, Apply) and node.function is np.multiply:
        number, other = sorted(node.inputs, key=lambda source: _named(source, "clock"))
        if _named(other, "clock") and number.size == 1 and not _named(number, "clock"):
            return number
    return None


class _Rewriter:
    """Makes inputs of the products with the state, and of what is tabulated for the clock."""

    def __init__(self) -> None:
        self.samples: dict[Node, np.ndarray] = {}
        self.tables: dict[Node, np.ndarray] = {}
        self._twins: dict[Node, Node] = {}
        self._products: dict[bytes, tuple[Node, np.ndarray]] = {}

    def __call__(self, output: Node) -> Node:
        for node in ordered([output], self._twins):
            self._twins[node] = self._twin(node)
        return self._twins[output]

    def _input(self, into: dict[Node, np.ndarray], matrix: np.ndarray) -> Node:
        node = Input(object(), len(matrix), np.result_type(matrix, float), STATE)
        into[node] = as_real(matrix)
        return node

    def _twin(self, node: Node) -> Node:
        if _named(node, "clock"):
            return self._input(self.tables, np.eye(node.size))
        if not (node.inputs and (node.has_state or node.varies & TIME)):
            return node
        if not isinstance(node, Combination):
            twin = twin_of(node)
            twin.inputs = tuple(self._twins[source] for source in node.inputs)
            twin.varies |= STATE
            return twin
        first, offset = node.weights[0], node.offset
        if (
            len(node.inputs) == 1
            and _named(node.inputs[0], "state")
            and isinstance(first, np.ndarray)
        ):
            shift = np.zeros(node.size, node.dtype) + (0 if offset is None else offset)
            if (key := digest(first)) not in self._products:
                self._products[key] = (
                    self._input(self.samples, np.column_stack([first, shift])),
                    shift,
                )
            sample, other = self._products[key]
            return (
                sample if other is shift else summed(node.size, (1.0, sample), offset=shift - other)
            )
        terms = [self.term(*pair) for pair in zip(node.weights, node.inputs, strict=True)]
        if (
            len(terms) == 1
            and terms[0][1] in self.tables
            and offset is None
            and np.ndim(terms[0][0]) == 0
        ):
            return terms[0][1] if terms[0][0] == 1 else summed(node.size, *terms)
        return summed(node.size, *terms, offset=offset)

    def term(self, weight: Weight, source: Node) -> tuple[Weight, Node]:
        """One term of a sum."""
        number = _clock_factor(source)
        if number is None and not _named(source, "clock"):
            return weight, self(source)
        table = self._input(self.tables, _dense(weight, source.size))
        if number is None:
            return 1.0, table
        dtype = np.result_type(number.dtype, table.dtype)
        return 1.0, Apply(np.multiply, [self(number), table], dtype)

    def end(self, node: Node) -> _End:
        """Of a real output."""
        whole = node if isinstance(node, Combination) else summed(node.size, (1.0, node))
        assert isinstance(whole, Combination)
        matrices, others = dict[Node | int | None, np.ndarray](), list[tuple[Weight, Node]]()
        for pair in zip(whole.weights, whole.inputs, strict=True):
            weight, source = self.term(*pair)
            if (state := _named(source, "state")) or isinstance(weight, np.ndarray):
                key = None if state else source
                matrices[key] = matrices.get(key, 0) + _dense(weight, source.size)
            else:
                others.append((weight, source))
        if whole.offset is not None or not matrices:
            matrices[ONE] = (np.zeros(node.size) + (0 if whole.offset is None else whole.offset))[
                :, None
            ]
        if len(others) == 1 and np.ndim(others[0][0]) == 0 and others[0][0] == 1:
            return _End(node.size, matrices, others[0][1])
        return _End(node.size, matrices, summed(node.size, *others) if others else None)


class TileGraph:
    """The operations of a `Sampled` graph. Raises `NotCompiled`.

    Parameters
    ----------
    inputs
        The buffers of ``"state"``, for what is not a dense product with it, and of ``"dW"``. Those
        of the nodes that are fixed for a member are added.
    """

    def __init__(self, tile: Tile, graph: Sampled, inputs: dict[Hashable, int]) -> None:
        self._tile, self._rank, self._point = tile, graph.output.size, inputs["state"]
        rewriter = _Rewriter()
        self._output, *misfits = ends = [rewriter.end(n) for n in (graph.output, *graph.misfits)]
        read = (source for end in ends for source in (*end.matrices, end.added))
        terms = list(dict.fromkeys(source for source in read if isinstance(source, Node)))
        real, fixed = real_graph(terms)
        inputs |= {node: tile.allocate(real_size(node)) for node in fixed if node not in inputs}
        names = {node.name for node in ordered(real) if isinstance(node, Input)}
        self._reads_point, known = "state" in names, dict(inputs)

        def stacked(parts: dict[Node, np.ndarray]) -> tuple[int, np.ndarray] | None:
            used = {n.name: A for n, A in parts.items() if isinstance(n, Input) and n.name in names}
            if not used:
                return None
            matrix = np.concatenate(list(used.values()))
            row = first = tile.allocate(len(matrix) + BLOCK)
            for name, A in used.items():
                known[name], row = row, row + len(A)
            return first, matrix

        self._tables, self._samples = stacked(rewriter.tables), None
        if (samples := stacked(rewriter.samples)) is not None:
            first, matrix = samples
            shifted = bool(matrix[:, -1].any())
            self._samples = first, Product(tile, matrix[:, : self._rank + shifted]), shifted
        own = [node for node in real if not isinstance(node, Input)]
        places = {node: tile.allocate(node.size) for node in own}
        self._middle = Lowered(tile, own, known).into(*map(places.__getitem__, own)) if own else []
        self._places: dict[Node | int, tuple[int, int]] = {ONE: (ONE, 1)}
        for term, node in zip(terms, real, strict=True):
            self._places[term] = (
                known[node.name] if isinstance(node, Input) else places[node],
                node.size,
            )
        self._misfits = [(end, tile.allocate(end.size)) for end in misfits]
        self._products: dict[tuple[int, bool], tuple[Product, list[Node | int | None]]] = {}
        self._made: dict[Hashable, list[Operation]] = {}

    def at(self, place: int) -> list[Operation]:
        """Set the clock to one of the graph's times."""
        if self._tables is None:
            return []
        first, table = self._tables
        return [fill(self._tile, first, table[:, place])]

    def _ended(
        self, end: _End, state: int, target: int, linear: np.ndarray | None = None
    ) -> Operation:
        if (key := (id(end), linear is None)) not in self._products:
            matrices = dict(end.matrices)
            if linear is not None:
                matrices[None] = matrices.get(None, 0) + linear
            whole = np.concatenate(list(matrices.values()), axis=1, dtype=REAL)
            self._products[key] = Product(self._tile, whole), list(matrices)
        product, sources = self._products[key]
        buffers = [(state, self._rank) if one is None else self._places[one] for one in sources]
        return product.on(
            target, buffers, None if end.added is None else self._places[end.added][0]
        )

    def value(self, state: int, target: int, linear: np.ndarray | None = None) -> list[Operation]:
        """Of the state in one buffer into another, perhaps plus the model's linear part."""
        if state not in self._made:
            ops: list[Operation] = []
            if self._reads_point and state != self._point:
                ops.append(copy(self._tile, self._point, state, self._rank))
            if self._samples is not None:
                first, product, shifted = self._samples
                ops.append(product.on(first, [(state, self._rank), *[(ONE, 1)] * shifted]))
            self._made[state] = ops + self._middle
        if (key := (state, target, linear is None)) not in self._made:
            self._made[key] = [*self._made[state], self._ended(self._output, state, target, linear)]
        return self._made[key]

    def check(self, state: int, worst: int) -> list[Operation]:
        """After `value`, raise the row `worst` to the square of the misfit."""
        state *= any(None in end.matrices for end, _ in self._misfits)
        if self._misfits and (key := ("check", state)) not in self._made:
            ops = [self._ended(end, state, first) for end, first in self._misfits]
            buffers = [(first, end.size) for end, first in self._misfits]
            self._made[key] = [*ops, squares(self._tile, worst, buffers)]
        return self._made[key] if self._misfits else []
