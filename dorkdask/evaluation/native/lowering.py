"""From a real graph to operations on a tile.

A node is computed inside the loop of its reader unless that would repeat work. The others are
*stored*, each by one loop for each set of terms that its rows have.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse

from ...graph.affine import as_matrix
from ...graph.nodes import Combination, Constant, Input, Node, Weight, ordered
from ..out_of_range import by_columns
from . import linear, series_rows
from .loops import Loop
from .machine import MINUS_ONE, ONE, ZERO, Callback, Operation, Tile
from .real_graph import Entrywise, External, RunningSum, SeriesRows

_WIDEST = 9
"""A row of a sparse weight with more entries is a loop of its own, and is not written out."""

# A stored node has at most so many loops, and so many nodes in them. That bounds the time of
# compiling, which grows faster than a routine's length.
_MOST_LOOPS, _MOST_FUSED = 8, 80

INSTRUCTIONS = 16
"""For each member, in the time that NumPy takes to add two entries."""

_CALL = 500
"""What a callback costs each member besides its work, in instructions."""

Writer = Callable[[int], list[Operation]]
"""The operations that compute a node into a given buffer."""


class _Product(Node):
    """A dense or wide matrix times its inputs, laid end to end, and perhaps a 1 after them."""

    def __init__(self, matrix: np.ndarray | scipy.sparse.csr_array, inputs: Sequence[Node]) -> None:
        super().__init__(matrix.shape[0], np.dtype(float), inputs)
        self.matrix = matrix


@dataclass(frozen=True, eq=False)
class _Slot:
    """One entry from each row of a weight. The row is negative where there is none."""

    source: Node
    rows: np.ndarray
    weights: np.ndarray


class _Sum(Node):
    """A `Combination` whose rows have few entries."""

    def __init__(self, slots: Sequence[_Slot], offset: np.ndarray | None, size: int) -> None:
        super().__init__(size, np.dtype(float), list(dict.fromkeys(slot.source for slot in slots)))
        self.slots, self.offset = slots, offset
        self.only_picks = np.max(sum(slot.rows >= 0 for slot in slots)) <= 1


def _slots(weight: float | scipy.sparse.csr_array, source: Node) -> list[_Slot]:
    if not isinstance(weight, scipy.sparse.csr_array):
        return [_Slot(source, np.arange(source.size), np.full(source.size, float(weight)))]
    counts, slots = np.diff(weight.indptr), []
    for k in range(counts.max()):
        at = np.minimum(weight.indptr[:-1] + k, weight.nnz - 1)
        rows = np.where(counts > k, weight.indices[at], -1).astype(np.int64)
        slots.append(_Slot(source, rows, weight.data[at]))
    return slots


def _is_wide(weight: Weight) -> bool:
    return isinstance(weight, scipy.sparse.csr_array) and np.diff(weight.indptr).max() > _WIDEST


def _sum(node: Combination, inputs: Sequence[Node]) -> Node:
    """Wide weights go into one product, and the others are written out."""
    slots, wide = list[_Slot](), list[tuple]()
    for weight, source in zip(node.weights, inputs, strict=True):
        if isinstance(weight, np.ndarray) and weight.shape[1] == 1 and len(node.weights) == 1:
            slots.append(_Slot(source, np.zeros(node.size, int), weight[:, 0]))
        elif isinstance(weight, np.ndarray) or _is_wide(weight):
            wide.append((weight, source))
        else:
            slots += _slots(weight, source)
    offset, products = node.offset, list[Node]()
    for dense in (True, False):
        if pairs := [pair for pair in wide if isinstance(pair[0], np.ndarray) == dense]:
            matrices = [weight for weight, _ in pairs]
            if dense and offset is not None:
                matrices, offset = [*matrices, np.broadcast_to(offset, node.size)[:, None]], None
            matrix = np.hstack(matrices) if dense else scipy.sparse.hstack(matrices, "csr")
            products.append(_Product(matrix, [source for _, source in pairs]))
    if len(products) == 1 and not slots and offset is None:
        return products[0]
    slots += [slot for product in products for slot in _slots(1.0, product)]
    if len(slots) > _MOST_FUSED:
        matrices = [scipy.sparse.csr_array(as_matrix(weight, node.size)) for weight in node.weights]
        slots, offset = (
            _slots(1.0, _Product(scipy.sparse.hstack(matrices, "csr"), inputs)),
            node.offset,
        )
    return _Sum(slots, offset, node.size)


def _prepared(outputs: Sequence[Node]) -> list[Node]:
    """With each `Combination` as a `_Sum` or a `_Product`, and each output a node of its own."""
    twins: dict[Node, Node] = {}
    for node in ordered(outputs):
        inputs = [twins[source] for source in node.inputs]
        if isinstance(node, Combination):
            twins[node] = _sum(node, inputs)
        else:
            twins[node] = twin = object.__new__(type(node))
            vars(twin).update(vars(node), inputs=tuple(inputs))
    read, results = {source for node in twins.values() for source in node.inputs}, list[Node]()
    for node in (twins[output] for output in outputs):
        shared = node in read or node in results or isinstance(node, Input | Constant)
        results.append(_Sum(_slots(1.0, node), None, node.size) if shared else node)
    return results


@dataclass
class _Stored:
    """Of a stored node: which loop takes each row, and how many nodes are inside the loops."""

    loops: np.ndarray
    fused: int = 0
    reads: set[Node] = field(default_factory=set)


def _onward(node: Node, rows: np.ndarray) -> list[tuple[Node, np.ndarray]]:
    """The rows of its inputs that some rows of a node need."""
    if isinstance(node, _Sum):
        return [(slot.source, np.where(rows < 0, -1, slot.rows[rows])) for slot in node.slots]
    return [(s, rows if s.size == node.size else np.minimum(rows, 0)) for s in node.inputs]


def _stored(outputs: Sequence[Node]) -> dict[Node, _Stored]:
    """The nodes that get a buffer, in order."""
    stored: dict[Node, _Stored] = {}
    wanted: dict[Node, dict[tuple[Node, bytes], np.ndarray]] = defaultdict(dict)
    order = ordered(outputs)
    whole = {s for node in order if not isinstance(node, _Sum | Entrywise) for s in node.inputs}
    for node in reversed(order):
        asked, loops = wanted.pop(node, {}), isinstance(node, _Sum | Entrywise)
        if isinstance(node, Constant) and node not in whole:
            continue
        if not (
            loops and node not in whole and node not in outputs and _fuses(node, asked, stored)
        ):
            for reader, _ in asked:
                stored[reader].reads.add(node)
            stored[node] = _Stored(
                np.zeros(node.size, int), reads=set() if loops else {*node.inputs}
            )
            asked = {(node, b""): np.arange(node.size)}
        for (reader, _), rows in asked.items() if loops else ():
            for source, needed in _onward(node, rows):
                if needed.max() >= 0:
                    wanted[source][reader, needed.tobytes()] = needed
    return dict(reversed(stored.items()))


def _fuses(
    node: Node, asked: Mapping[tuple[Node, bytes], np.ndarray], stored: dict[Node, _Stored]
) -> bool:
    """Whether a node goes into the loops of its readers, which are then cut where it is absent."""
    work = sum(np.count_nonzero(rows >= 0) for rows in asked.values())
    free = isinstance(node, _Sum) and node.only_picks and len(node.slots) == 1 and len(asked) <= 16
    if work > node.size and not free:
        return False
    loops = {reader: stored[reader].loops for reader, _ in asked}
    for (reader, _), rows in asked.items():
        if rows.min() < 0:
            labels = 2 * loops[reader] + (rows < 0)
            loops[reader] = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
    if any(own.max() >= _MOST_LOOPS or stored[r].fused >= _MOST_FUSED for r, own in loops.items()):
        return False
    for reader, _ in asked:
        stored[reader].loops = loops[reader]
        stored[reader].fused += 1
    return True


class Lowered:
    """The operations of a real graph, whose `inputs` are in given buffers, by their names."""

    def __init__(self, tile: Tile, outputs: Sequence[Node], inputs: Mapping[Hashable, int]) -> None:
        self._tile, self._buffers = tile, dict[Node, int]()
        self._steps: list[list[Operation] | tuple[int, Writer]] = []
        outputs = _prepared(outputs)
        stored = _stored(outputs)
        last_reader = {source: node for node, own in stored.items() for source in own.reads}
        for node, own in stored.items():
            if isinstance(node, Input):
                self._buffers[node] = inputs[node.name]
                continue
            writer = self._writer(node, own.loops)
            if node in outputs:
                self._steps.append((outputs.index(node), writer))
            else:
                self._buffers[node] = tile.borrow(node.size)
                self._steps.append(writer(self._buffers[node]))
            for source in own.reads:
                if last_reader[source] is node and not isinstance(source, Input):
                    tile.give_back(self._buffers[source], source.size)

    def into(self, *buffers: int) -> list[Operation]:
        """With a buffer for each output, which must not be that of an input."""
        ops: list[Operation] = []
        for step in self._steps:
            ops += step if isinstance(step, list) else step[1](buffers[step[0]])
        return ops

    def _writer(self, node: Node, labels: np.ndarray) -> Writer:
        tile, sources = self._tile, [self._buffers.get(source, 0) for source in node.inputs]
        if isinstance(node, _Product):
            matrix, parts = node.matrix, [(self._buffers[s], s.size) for s in node.inputs]
            if isinstance(matrix, np.ndarray):
                product = linear.Product(tile, matrix)
                parts += [(ONE, 1)] * (matrix.shape[1] - sum(size for _, size in parts))
                return lambda buffer: [product.on(buffer, parts)]
            rows = np.concatenate([np.arange(at, at + size) for at, size in parts])
            return lambda buffer: [linear.sparse_product(tile, buffer, matrix, rows)]
        if isinstance(node, RunningSum):
            turns = np.flatnonzero(node.before >= 0)
            products = turns, np.full(len(turns), MINUS_ONE), node.before[turns]
            unscaled = np.full(node.size, linear.UNSCALED)
            sums = linear.Elimination(tile, np.arange(node.size), unscaled, *products)
            return lambda buffer: [
                linear.copy(tile, buffer, sources[0], node.size),
                sums.on(buffer, 0),
            ]
        if isinstance(node, SeriesRows):
            return lambda buffer: [series_rows.mixed(tile, buffer, sources[0], node.columns)]
        if isinstance(node, External):
            cost = _CALL + INSTRUCTIONS * (node.cost + 2 * node.size)
            return lambda buffer: [Callback(partial(_call, node, sources, buffer), cost)]
        loops = []
        for label in range(labels.max() + 1):
            rows = np.flatnonzero(labels == label)
            loops.append(loop := Loop(tile, rows))
            loop.finish(self._computed(loop, node, rows, {}))
        return lambda buffer: [loop.into(buffer) for loop in loops]

    def _value(self, loop: Loop, node: Node, rows: np.ndarray, known: dict) -> int:
        """The instruction that gives these rows of a node, and zero for a negative one."""
        if (key := (node, rows.tobytes())) not in known:
            if node in self._buffers:
                known[key] = loop.rows(np.where(rows < 0, ZERO, self._buffers[node] + rows))
            else:
                known[key] = self._computed(loop, node, rows, known)
        return known[key]

    def _computed(self, loop: Loop, node: Node, rows: np.ndarray, known: dict) -> int:
        if isinstance(node, Constant):
            return loop.numbers(np.where(rows < 0, 0.0, node.values[rows]))
        onward = _onward(node, rows)
        if isinstance(node, Entrywise):
            return loop.apply(node.key, *(self._value(loop, *pair, known) for pair in onward))
        assert isinstance(node, _Sum)
        offset = None if node.offset is None else np.broadcast_to(node.offset, node.size)[rows]
        total = loop.numbers(offset) if offset is not None and offset.any() else None
        for slot, (source, needed) in zip(node.slots, onward, strict=True):
            if (present := needed >= 0).any():
                weights = slot.weights[rows]
                usual = weights[present.argmax()]  # for the row of zeros, so that it ends no run
                weights = np.where(present, weights, usual if np.isfinite(usual) else 0.0)
                total = loop.add(total, weights, self._value(loop, source, needed, known))
        return loop.numbers(np.zeros(len(rows))) if total is None else total


def _call(node: External, sources: Sequence[int], target: int, tiles: np.ndarray) -> None:
    count, _, lanes = tiles.shape
    blocks = [
        tiles[:, at : at + source.size].transpose(1, 0, 2).copy().reshape(source.size, -1)
        for at, source in zip(sources, node.inputs, strict=True)
    ]
    value = by_columns(node.function, blocks, (node.size, count * lanes))
    tiles[:, target : target + node.size] = value.reshape(node.size, count, lanes).transpose(
        1, 0, 2
    )
