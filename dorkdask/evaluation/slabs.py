"""A graph whose long vectors are shared out by rows among a group of workers.

A sparse weight becomes its own rows times the worker's own entries, plus the same rows times a
*halo* of other workers' entries. The halo is read off the weight, so any way to share the rows is
right, and slabs of the grid make it small. For any other map, each worker gets whole columns.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ..graph.maps import LinearMap
from ..graph.nodes import (
    Apply,
    Combination,
    Constant,
    Input,
    Mapped,
    Node,
    Weight,
    ordered,
    rewired,
)
from ..graph.walking import Rules, walk
from ..model import Layout
from ..tall import Group, Rows
from ..tall.slab import Halo, Slab, columns, entries_of
from .partition import Partition

LEAST_ROWS = 16
"""For each worker. Every worker holds all of a shorter vector."""

Block = Callable[[np.ndarray], np.ndarray]


class _Local(LinearMap):
    """A map from the held rows of one vector to those of another, by way of the other workers."""

    def __init__(self, function: Block, size: int) -> None:
        self._function, self.size = function, size

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self._function(X)


class Slabs(Partition):
    """Cuts each field across its grid. Other vectors of `graphs` lie near what they come from."""

    def __init__(self, layout: Layout, group: Group, graphs: Sequence[Node]) -> None:
        self.group, self._kind = group, np.min_scalar_type(-group.size - 1)
        owners = np.concatenate([self._across(field.shape) for field in layout.fields])
        self._rows: dict[int, Rows] = {layout.size: self._shared(owners)}
        self._products: dict[int, tuple[object, Block]] = {}
        for node in ordered(graphs):
            if isinstance(node, Combination) and node.size not in self._rows:
                self._follow(node)

    def _across(self, shape: tuple[int, ...]) -> np.ndarray:
        """Owners along the first axis that is among the longer ones."""
        if max(shape, default=0) < 4 * self.group.size:
            shape = (math.prod(shape),)
        axis = next(i for i, length in enumerate(shape) if 2 * length > max(shape))
        owners = (np.arange(shape[axis]) * self.group.size // shape[axis]).astype(self._kind)
        return np.broadcast_to(owners.reshape(-1, *[1] * len(shape[axis + 1 :])), shape).ravel()

    def _shared(self, owners: np.ndarray) -> Rows:
        size, workers = len(owners), self.group.size
        if size < LEAST_ROWS * workers or workers == 1:
            return Rows(size, self.group)
        counts = np.bincount(owners, minlength=workers)
        fair = counts.min() >= 2 and counts.max() <= 1.5 * size / workers
        return Slab(owners if fair else self._across((size,)), self.group)

    def _follow(self, node: Combination) -> None:
        """Give each row to the worker that holds the first entry which it is made from."""
        owners = np.full(node.size, -1, self._kind)
        for weight, source in zip(node.weights, node.inputs, strict=True):
            held = self._rows.get(source.size)
            if isinstance(weight, csr_array) and isinstance(held, Slab):
                rows = np.flatnonzero((np.diff(weight.indptr) > 0) & (owners < 0))
                owners[rows] = held.owners[weight.indices[weight.indptr[rows]]]
        if (known := owners >= 0).any():
            before = np.maximum.accumulate(np.where(known, np.arange(node.size), known.argmax()))
            self._rows[node.size] = self._shared(owners[before])

    def rows(self, size: int) -> Rows:
        if size not in self._rows:
            self._rows[size] = self._shared(self._across((size,)) if size else np.zeros(0))
        return self._rows[size]

    def mapped(self, function: Block, shape: tuple[int, int], B: np.ndarray) -> np.ndarray:
        target, source = map(self.rows, shape)
        if not isinstance(source, Slab) and not isinstance(target, Slab):
            return function(B)
        own = source.to_columns(B) if isinstance(source, Slab) else B[:, self.columns(B.shape[1])]
        own = function(np.ascontiguousarray(own)) if own.shape[1] else np.zeros((shape[0], 0))
        if isinstance(target, Slab):
            return target.from_columns(own)
        return np.hstack(self.group.sum([own] if own.shape[1] else []))

    def columns(self, count: int) -> slice:
        """Those of a block that this worker takes for a map which is not local."""
        return columns(count, self.group)[self.group.index]

    def times(self, A: np.ndarray | csr_array, B: np.ndarray) -> np.ndarray:
        if id(A) not in self._products:
            if len(self._products) >= 256:  # of graphs that may have gone out of use
                self._products.clear()
            weight = A if isinstance(A, np.ndarray) else csr_array(A)
            self._products[id(A)] = A, self._product(weight)
        return self._products[id(A)][1](B)

    def _product(self, A: np.ndarray | csr_array) -> Block:
        target, source = map(self.rows, A.shape)
        if not isinstance(source, Slab):
            return target.own(A).__matmul__
        if not isinstance(target, Slab):
            part = source.own_columns(A) if isinstance(A, csr_array) else A[:, source.index]
            return lambda B: source.sum(part @ B)
        if isinstance(A, np.ndarray):
            own = target.own(A)
            return lambda B: own @ source.whole(B)
        halo = Halo(source, *_crossings(A, target, source))
        near, far = _cut(A, target, source, halo)
        rows = np.flatnonzero(np.diff(far.indptr))
        far = far[rows]

        def product(B: np.ndarray) -> np.ndarray:
            fetched, total = halo(B), near @ B
            total[rows] += far @ fetched
            return total

        return product

    def local(self, outputs: Sequence[Node]) -> Sequence[Node]:
        rules: Rules[Node] = {
            Input: self._input,
            Constant: lambda node, _: Constant(self.rows(node.size).own(node.values)),
            Combination: partial(self._combination, *self._halos(ordered(outputs)), {}),
            Mapped: self._mapped,
            Apply: lambda node, inputs: rewired(node, inputs, self.rows(node.size).size),
        }
        return walk(outputs, rules)

    def _combination(
        self,
        halos: dict[Node, Halo],
        crossing: set[int],
        fetched: dict[Node, Node],
        node: Combination,
        inputs: list[Node],
    ) -> Node:
        """A halo is `fetched` once, however many sums read it."""
        target, terms = self.rows(node.size), list[tuple[Weight, Node]]()
        for weight, source, own in zip(node.weights, node.inputs, inputs, strict=True):
            held = self.rows(source.size)
            if not isinstance(weight, np.ndarray | csr_array):
                terms.append((weight, own))
            elif not isinstance(held, Slab):
                terms.append((target.own(weight), own))
            elif isinstance(weight, np.ndarray) or not isinstance(target, Slab):
                product = _Local(partial(self.times, weight), target.size)
                terms.append((1.0, Mapped(product, own, np.result_type(weight.dtype, own.dtype))))
            elif id(weight) not in crossing:
                terms.append((held.own_columns(target.own(weight)), own))
            else:
                halo = halos[source]
                if source not in fetched:
                    fetched[source] = Mapped(_Local(halo, len(halo.indices)), own, own.dtype)
                near, far = _cut(weight, target, held, halo)
                terms += [(near, own), (far, fetched[source])]
        offset = node.offset
        offset = target.own(offset) if offset is not None and offset.size > 1 else offset
        return Combination(*zip(*terms, strict=True), offset, target.size)  # type: ignore[call-arg]

    def _halos(self, order: Sequence[Node]) -> tuple[dict[Node, Halo], set[int]]:
        """One for each node that some worker needs others' rows of, and the weights that do."""
        needs: dict[Node, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        crossing = set()
        for node in order:
            for weight, source in zip(getattr(node, "weights", ()), node.inputs, strict=False):
                target, held = self.rows(node.size), self.rows(source.size)
                if (
                    isinstance(weight, csr_array)
                    and isinstance(target, Slab)
                    and isinstance(held, Slab)
                ):
                    takers, wanted = _crossings(weight, target, held)
                    if len(wanted):
                        needs[source].append((takers, wanted))
                        crossing.add(id(weight))
        halos = {}
        for source, pairs in needs.items():
            held = self.rows(source.size)
            assert isinstance(held, Slab)
            halos[source] = Halo(held, *map(np.concatenate, zip(*pairs, strict=True)))
        return halos, crossing

    def _input(self, node: Input, _: list[Node]) -> Node:
        held = self.rows(node.size)
        if node.name == "state" or not isinstance(held, Slab):
            return Input(node.name, held.size, node.dtype, node.varies)
        return Mapped(_Local(held.own, held.size), node, node.dtype)

    def _mapped(self, node: Mapped, inputs: list[Node]) -> Node:
        mapped = partial(self.mapped, node.map, (node.size, node.inputs[0].size))
        return Mapped(_Local(mapped, self.rows(node.size).size), inputs[0], node.dtype)


def _crossings(A: csr_array, target: Slab, source: Slab) -> tuple[np.ndarray, np.ndarray]:
    """For each entry whose column another worker holds, the owner of its row, and that column."""
    takers = np.repeat(target.owners, np.diff(A.indptr))
    crosses = takers != source.owners[A.indices]
    return takers[crosses], A.indices[crosses]


def _cut(A: csr_array, target: Slab, source: Slab, halo: Halo) -> tuple[csr_array, csr_array]:
    """The held rows of a matrix: the part that multiplies held entries, and the halo's."""
    rows: csr_array = target.own(A)
    far = source.owners[rows.indices] != source.group.index
    places = np.searchsorted(halo.indices, rows.indices[far])
    return source.own_columns(rows), entries_of(rows, far, places, len(halo.indices))
