"""A graph on the coefficients of fixed modes, with its nonlinear terms sampled at a few points.

Linear maps act on the modes, once. Each nonlinear term that feeds one is fitted, from a few of its
rows, by a basis that spans what the term was for some members at full order. This is discrete
empirical interpolation (Chaturantabut and Sorensen 2010, doi:10.1137/090766498), oversampled. The
result is another graph, all of whose vectors are short.

Coefficients are always real. A complex vector counts as its real and imaginary parts.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..graph.affine import Affine, Builder
from ..graph.maps import Along
from ..graph.nodes import (
    MEMBER,
    STATE,
    TIME,
    Apply,
    Combination,
    Constant,
    Input,
    Mapped,
    Node,
    ordered,
)
from ..model import Timed
from ..tall import Rows, dense
from .compiling import compile
from .partition import Partition
from .sketch import as_complex
from .switches import switches_of

_SHORT = 12
"""A term with up to this many entries is evaluated whole."""

_STENCIL = 7
"""The rows that one row of a stencil reads, in three dimensions."""


def _scalar_factor(node: Node) -> int | None:
    """Which input is a real number, if the node is that times a vector."""
    if isinstance(node, Apply) and node.function is np.multiply and node.size > _SHORT:
        for i, source in enumerate(node.inputs):
            if source.size == 1 and source.dtype.kind == "f":
                return i
    return None


def _is_local(weight: object) -> bool:
    if isinstance(weight, scipy.sparse.csr_array):
        return int(np.diff(weight.indptr).max()) <= 3
    return np.ndim(weight) == 0  # type: ignore[arg-type]


class Terms:
    """The nonlinear terms of a graph that need a basis.

    Attributes
    ----------
    switches
        For each term, the comparisons, bounds and stairs within it.
    """

    def __init__(self, output: Node) -> None:
        whole, self.nodes = {output}, list[Node]()
        for node in reversed(ordered([output])):
            if not node.varies & MEMBER:
                continue
            if isinstance(node, Combination):
                pairs = zip(node.weights, node.inputs, strict=True)
                whole |= {s for weight, s in pairs if node in whole or not _is_local(weight)}
            elif isinstance(node, Mapped) or (node in whole and _scalar_factor(node) is not None):
                whole |= set(node.inputs)
            elif isinstance(node, Apply) and node in whole and node.size > _SHORT:
                self.nodes.insert(0, node)
        self.switches = {term: switches_of(term) for term in self.nodes}

    @property
    def watched(self) -> list[Node]:
        """The nodes whose values must be seen, at full order."""
        sides = (side for found in self.switches.values() for one in found for side in one.sides)
        return list(dict.fromkeys([*self.nodes, *sides]))


@dataclass(frozen=True)
class TermBasis:
    """A term's singular vectors and their sizes, and rows near a switch, which are all checked."""

    vectors: np.ndarray
    sizes: np.ndarray
    edges: np.ndarray


@dataclass(frozen=True)
class Sampled:
    """A reduced graph.

    Attributes
    ----------
    misfits
        For each term, what its basis leaves out at the sampled rows, relative to the term's size.
    needed
        The most basis vectors that a term needed.
    """

    output: Node
    misfits: list[Node]
    needed: int


Span = dict[Node, np.ndarray]
"""A long vector, as a sum of matrices times short real nodes of the reduced graph."""

_ONE = Constant(np.ones(1))


class Reducer:
    """Makes ``project(graph(modes @ z))`` into the graph `sampled` of ``z``, whose sum is `slope`.

    What depends on the time alone is tabulated for `times`, and picked by the input ``"clock"``.
    """

    def __init__(
        self,
        graph: Node,
        modes: np.ndarray,
        project: Callable[[np.ndarray], np.ndarray],
        bases: Mapping[Node, TermBasis],
        accuracy: float,
        times: Sequence[Timed],
        partition: Partition,
    ) -> None:
        self.graph, self.rank, self.builder = graph, modes.shape[1], Builder()
        self._modes, self._bases, self._accuracy, self._times = modes, bases, accuracy, times
        self.state = Input("state", self.rank, np.dtype(float), STATE)
        self._clock = Input("clock", len(times), np.dtype(float), TIME)
        self._partition, self._misfits, self._needed = partition, list[Node](), 0
        self._spans: dict[Node, Span] = {}
        self._rows: dict[tuple[Node, bytes], Affine] = {}
        self._reach = 0
        """A nonlinear term is evaluated, and not fitted, if only so many of its rows are needed."""
        self.slope = self.summed({z: project(B) for z, B in self.span(graph).items()}, self.rank)
        self.sampled = Sampled(self.builder.whole(self.slope), list(self._misfits), self._needed)

    def exact_rows(self, rows: np.ndarray) -> Affine:
        """Of ``graph(modes @ z)``. A fit stands in only where a row would need very many others."""
        self._reach, self._rows = _STENCIL * len(rows), {}
        return self.rows(self.graph, rows)

    def _within_reach(self, node: Node, count: int) -> bool:
        return count <= self._reach and any(
            isinstance(one, Apply) and one.varies & MEMBER and one.size > _SHORT
            for one in ordered([node])
        )

    def summed(self, span: Span, size: int) -> Affine:
        """The span as a vector of the reduced graph."""
        total = Affine.constant(np.zeros(1), size)
        for node, matrix in span.items():
            inner = Affine.of(node)
            if isinstance(node, Combination) and node.offset is None:
                inner = Affine(
                    node.size, dict(zip(node.inputs, node.weights, strict=True)), inner.offset
                )
            total += self.builder.through(np.ascontiguousarray(matrix), inner)
        return total

    def span(self, node: Node) -> Span:
        """All rows of a node that this process holds."""
        if node not in self._spans:
            self._spans[node] = self._span(node)
        return self._spans[node]

    def _span(self, node: Node) -> Span:
        partition, held = self._partition, self._partition.rows(node.size)
        if isinstance(node, Constant):
            return {_ONE: held.own(node.values)[:, None].astype(np.result_type(node.dtype, float))}
        if not node.varies & MEMBER:
            at = compile([node], partition).bind({})
            table = np.hstack([at(timed)[0] for timed in (self._times if node.varies else [{}])])
            return {
                self._clock if node.varies else _ONE: table.astype(np.result_type(table, float))
            }
        if isinstance(node, Input):
            return {self.state: self._modes} if node.name == "state" else self._whole(node)
        if isinstance(node, Mapped):
            dtype, shape = node.inputs[0].dtype, (node.size, node.inputs[0].size)
            return {
                short: partition.mapped(node.map, shape, np.ascontiguousarray(B, dtype))
                for short, B in self.span(node.inputs[0]).items()
            }
        if isinstance(node, Combination):
            offset = np.zeros(1) if node.offset is None else node.offset
            spread = np.broadcast_to(offset, node.size)[:, None]
            span = {_ONE: held.own(spread)} if offset.any() else {}
            for weight, source in zip(node.weights, node.inputs, strict=True):
                for short, B in self.span(source).items():
                    part = partition.times(weight, B) if np.ndim(weight) else weight * B
                    span[short] = span[short] + part if short in span else part  # type: ignore[index]
            return span  # type: ignore[return-value]
        if node.size <= _SHORT:
            return self._whole(self.builder.whole(self.rows(node, np.arange(node.size))))
        if (i := _scalar_factor(node)) is None:
            return self._fitted(node)
        number = self.builder.whole(self.rows(node.inputs[i], np.zeros(1, int)))
        return {
            number if short is _ONE else self._product(number, short): B
            for short, B in self.span(node.inputs[1 - i]).items()
        }

    def _product(self, number: Node, short: Node) -> Node:
        return self.builder.apply(np.multiply, [number, short], np.dtype(float))

    def _whole(self, short: Node) -> Span:
        units = (1, 1j) if short.dtype.kind == "c" else (1,)
        parts = zip(self._real_parts(short), units, strict=True)
        eye = self._partition.rows(short.size).own(np.eye(short.size))
        return {part: unit * eye for part, unit in parts}

    def _real_parts(self, short: Node) -> list[Node]:
        if short.dtype.kind != "c":
            return [self.builder.whole(Affine.of(short))]
        maps = (Along(part, (short.size,), short.size, {}, False) for part in (np.real, np.imag))
        return [self.builder.mapped(map, short, np.dtype(float)) for map in maps]

    def _fitted(self, node: Node) -> Span:
        basis, held = self._bases[node], self._partition.rows(node.size)
        size = dense.norm(basis.sizes)
        tails = np.hypot.accumulate(basis.sizes[::-1])[::-1]
        count = int(np.count_nonzero(tails > max(self._accuracy, 1e-15) * size))
        self._needed = max(self._needed, count if count < node.size else 0)
        rows = _sample_rows(basis, count, held)
        both = np.concatenate([rows, rows + node.size]) if node.dtype.kind == "c" else rows
        sampled = held.of(basis.vectors).take(basis.vectors, both)
        Q, R = np.linalg.qr(sampled[:, :count], "complete")
        parts = self._real_parts(self.builder.whole(self.rows(node, rows)))

        def of_samples(matrix: np.ndarray) -> Node:
            blocks = zip(parts, np.hsplit(matrix, len(parts)), strict=True)
            terms = {part: np.ascontiguousarray(block) for part, block in blocks}
            return self.builder.whole(Affine(len(matrix), terms, np.zeros(1)))  # type: ignore[arg-type]

        if len(both) > count:
            there = dense.norm(sampled * basis.sizes)
            self._misfits.append(of_samples(Q[:, count:].T / max(there, 1e-100)))
        span: Span = {}
        if count:
            fit = np.linalg.solve(R[:count], Q[:, :count].T)
            span = {of_samples(fit): as_complex(basis.vectors[:, :count], held.size)}
        if len(edges := basis.edges):
            fitted = self.summed({z: -held.take(B, edges) for z, B in span.items()}, len(edges))
            gap = (self.rows(node, edges) + fitted).scaled(1 / max(size, 1e-100))
            self._misfits += self._real_parts(self.builder.whole(gap))
        return span

    def rows(self, node: Node, rows: np.ndarray) -> Affine:
        """Some rows of a node."""
        key = node, rows.tobytes()
        if key not in self._rows:
            self._rows[key] = self._some(node, rows)
        return self._rows[key]

    def _some(self, node: Node, rows: np.ndarray) -> Affine:
        builder = self.builder
        if isinstance(node, Input) and node.name != "state" and node.varies & MEMBER:
            if node.size == len(rows) == 1:
                return Affine.of(node)
        elif isinstance(node, Apply) and node.varies & MEMBER:
            inputs = [
                builder.node(self.rows(s, rows if s.size > 1 else np.zeros(1, int)), s.dtype)
                for s in node.inputs
            ]
            if not any(source.varies for source in inputs):
                fixed = node.function(*(source.values for source in inputs))  # type: ignore[attr-defined]
                return Affine.constant(fixed, len(rows))
            value = Affine.of(builder.apply(node.function, inputs, node.dtype))
            return value if value.size == len(rows) else value.through(np.ones((len(rows), 1)))
        elif isinstance(node, Combination) and node.varies & MEMBER:
            offset = np.zeros(1) if node.offset is None else node.offset
            total = Affine.constant(np.broadcast_to(offset, node.size)[rows], len(rows))
            for weight, source in zip(node.weights, node.inputs, strict=True):
                if not np.ndim(weight):
                    total += Affine.of(builder.whole(self.rows(source, rows))).scaled(weight)  # type: ignore[arg-type]
                    continue
                band = weight[rows]  # type: ignore[index]
                full = isinstance(band, np.ndarray)
                support = np.arange(source.size) if full else np.unique(band.indices)
                local = _is_local(weight) and not isinstance(source, Input | Mapped)
                if local or self._within_reach(source, len(support)):
                    # Then other readers share it, as the two halves do at each level of a maximum.
                    if len(rows) == node.size and 3 * len(support) >= source.size:
                        support = np.arange(source.size)
                    if len(support):
                        total += builder.through(band[:, support], self.rows(source, support))
                else:
                    held = self._partition.rows(source.size)
                    span = {z: held.product(band, B) for z, B in self.span(source).items()}
                    total += self.summed(span, len(rows))
            return total
        elif isinstance(node, Mapped) and self._within_reach(node, node.inputs[0].size):
            (source,) = node.inputs
            whole = self.rows(source, np.arange(source.size))
            if whole.terms:
                image = builder.mapped(node.map, builder.node(whole, source.dtype), node.dtype)
                return Affine.of(image).through(scipy.sparse.eye_array(node.size).tocsr()[rows])
        held = self._partition.rows(node.size)
        return self.summed({z: held.take(B, rows) for z, B in self.span(node).items()}, len(rows))


def time_dependent_part(vector: Affine) -> Affine:
    """The terms that vary with both time and member, as the shortest vector with their norm."""
    terms = {n: w for n, w in vector.terms.items() if n.varies & TIME and n.varies & MEMBER}
    sizes = [node.size for node in terms]
    if not terms or sum(sizes) >= vector.size:
        return Affine(vector.size, terms, np.zeros(1))
    weights = [scipy.sparse.csr_array(weight).toarray() for weight in terms.values()]
    R = np.asarray(np.linalg.qr(np.hstack(weights), "r"))
    blocks = map(np.ascontiguousarray, np.hsplit(R, np.cumsum(sizes)[:-1]))
    return Affine(len(R), dict(zip(terms, blocks, strict=True)), np.zeros(1))


def _sample_rows(basis: TermBasis, count: int, held: Rows) -> np.ndarray:
    """The pivots of the first `count` vectors and of a few more, where what is left out lies."""
    width = min(count + max(3, count // 4), basis.vectors.shape[1])
    rows, vectors, size = held.of(basis.vectors), basis.vectors[:, :width], held.total
    known = max(int(np.count_nonzero(basis.sizes > 1e-11 * basis.sizes[0])), count, 1)
    if known < width:
        # The others are rounding errors, which must not decide where a run samples.
        ripples = np.cos(np.outer(rows.own(np.arange(rows.total)), np.arange(known, width) + 0.5))
        vectors = np.hstack([vectors[:, :known], vectors[:, :1] * ripples])
    pivots = rows.pivots(vectors)
    unseen = np.linspace(0, size - 1, 9)[1::2].astype(int) if not count else np.zeros(0, int)
    return np.unique(np.concatenate([pivots % size, unseen]))
