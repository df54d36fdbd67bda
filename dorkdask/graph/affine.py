"""Sums of matrices times nodes, kept open so that further linear maps fold into them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .interpreter import converted, widened
from .maps import LinearMap
from .nodes import (
    MEMBER,
    Apply,
    Call,
    Combination,
    Constant,
    Function,
    Input,
    Mapped,
    Node,
    Weight,
    digest,
)


@dataclass(frozen=True)
class Affine:
    """``Σ weight · node + offset``. An offset of one entry stands for that number everywhere."""

    size: int
    terms: dict[Node, Weight]
    offset: np.ndarray

    @staticmethod
    def of(node: Node) -> "Affine":
        """The node alone."""
        if isinstance(node, Constant):
            return Affine.constant(node.values, node.size)
        return Affine(node.size, {node: 1.0}, np.zeros(1))

    @staticmethod
    def constant(values: np.ndarray, size: int) -> "Affine":
        """Fixed numbers."""
        uniform = values.size > 1 and bool((values == values[0]).all())
        values = values[:1] if uniform else values
        return Affine(size, {}, values.astype(np.result_type(values, float)))

    def __add__(self, other: "Affine") -> "Affine":
        terms = dict(self.terms)
        for node, weight in other.terms.items():
            terms[node] = _sum(terms[node], weight, node.size) if node in terms else weight
        terms = {node: weight for node, weight in terms.items() if _entries(weight, 1)}
        return Affine(self.size, terms, self.offset + other.offset)

    def shared_with(self, other: "Affine") -> "Affine":
        """The terms that are the same in both."""
        terms = {
            node: weight
            for node, weight in self.terms.items()
            if node in other.terms and digest(weight) == digest(other.terms[node])
        }
        return Affine(self.size, terms, np.zeros(1))

    def scaled(self, factor: np.ndarray | float) -> "Affine":
        """Times a number, or entry by entry times a vector."""
        factor = np.ravel(factor)
        if factor.size > 1:
            return self.through(scipy.sparse.csr_array(scipy.sparse.diags_array(factor)))
        number = factor.item()
        terms = {node: number * weight for node, weight in self.terms.items() if number != 0}
        return Affine(self.size, terms, self.offset * number if self.offset.any() else self.offset)

    def through(self, matrix: np.ndarray | scipy.sparse.csr_array) -> "Affine":
        """A matrix times this."""
        terms = {
            node: matrix * weight if np.ndim(weight) == 0 else matrix @ weight
            for node, weight in self.terms.items()
        }
        terms = {node: weight for node, weight in terms.items() if _entries(weight, 1)}
        if not self.offset.any():
            return Affine(matrix.shape[0], terms, np.zeros(1))
        offset = Affine.constant(matrix @ np.broadcast_to(self.offset, self.size), 0).offset
        return Affine(matrix.shape[0], terms, offset)

    def fills_in(self, matrix: np.ndarray | scipy.sparse.csr_array) -> bool:
        """Whether the product with a matrix would cost much more than the two in turn."""
        apart, together = _entries(matrix, 0) + self.size, 0
        for node, weight in self.terms.items():
            apart += _entries(weight, self.size)
            if isinstance(matrix, np.ndarray) and np.ndim(weight):
                together += matrix.shape[0] * node.size
            elif isinstance(matrix, scipy.sparse.csr_array) and np.ndim(weight):
                sparse = isinstance(weight, scipy.sparse.csr_array)
                widths = np.diff(weight.indptr) if sparse else np.full(self.size, node.size)  # type: ignore[union-attr]
                together += min(int(widths[matrix.indices].sum()), matrix.shape[0] * node.size)
            else:
                together += _entries(matrix, 0)
        return together > (1 if isinstance(matrix, np.ndarray) else 2.5) * apart


def _entries(weight: Weight, size: int) -> int:
    if isinstance(weight, scipy.sparse.csr_array):
        return weight.nnz
    return weight.size if isinstance(weight, np.ndarray) else size * bool(weight)


def as_matrix(weight: Weight, size: int) -> np.ndarray | scipy.sparse.csr_array:
    """A weight as a matrix, also if it is a number."""
    return weight if np.ndim(weight) else weight * scipy.sparse.eye_array(size, format="csr")


def _sum(a: Weight, b: Weight, size: int) -> Weight:
    return a + b if np.ndim(a) == np.ndim(b) else as_matrix(a, size) + as_matrix(b, size)


class Builder:
    """Makes nodes, and hands out the same one when it is asked for the same thing again."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Node] = {}

    def through(self, matrix: np.ndarray | scipy.sparse.csr_array, a: Affine) -> Affine:
        """A matrix times `a`, folded into its weights unless that would fill them in."""
        return (Affine.of(self.node(a)) if a.fills_in(matrix) else a).through(matrix)

    def node(self, a: Affine, dtype: np.dtype | None = None) -> Node:
        """A node for the sum. A constant that is the same everywhere has size 1."""
        if not a.terms:
            values = a.offset if dtype is None else converted(a.offset, widened(dtype))
            return self._made.setdefault(digest(values), Constant(values))
        node = self._combination(a)
        if dtype is None or node.dtype == widened(dtype):
            return node
        return self.apply(Call(converted, widened(dtype)), [node], dtype)

    def whole(self, a: Affine) -> Node:
        """A node for the sum, of its full size and of a floating type."""
        if not a.terms:
            return Constant(np.broadcast_to(a.offset, a.size))
        node = self.node(a)
        return node if node.dtype.kind in "fc" else self.node(a, np.dtype(float))

    def _combination(self, a: Affine) -> Node:
        # What is fixed for a member is summed apart, so that it is computed once in a run.
        fixed = {node: weight for node, weight in a.terms.items() if node.varies == MEMBER}
        if fixed and len(fixed) < len(a.terms):
            rest = {node: weight for node, weight in a.terms.items() if node not in fixed}
            part = self._combination(Affine(a.size, fixed, a.offset))
            a = Affine(a.size, rest | {part: 1.0}, np.zeros(1))
        nodes, weights = list(a.terms), [_tidy(weight) for weight in a.terms.values()]
        offset = a.offset if a.offset.any() else None
        if len(nodes) == 1 and offset is None and np.ndim(weights[0]) == 0 and weights[0] == 1:
            return nodes[0]
        key = tuple(nodes), digest(*weights, offset)
        return self._made.setdefault(key, Combination(weights, nodes, offset, a.size))

    def given(self, node: Input) -> Node:
        """The first input of this name. Each branch of a function was traced with its own."""
        return self._made.setdefault((Input, node.name), node)

    def apply(self, function: Function, inputs: Sequence[Node], dtype: np.dtype) -> Node:
        """An entrywise function."""
        return self._made.setdefault((function, *inputs), Apply(function, inputs, widened(dtype)))

    def mapped(self, map: LinearMap, source: Node, dtype: np.dtype) -> Node:
        """A linear map that has no sparse matrix."""
        return self._made.setdefault((map.key, source), Mapped(map, source, widened(dtype)))


def _tidy(weight: Weight) -> Weight:
    """The cheapest form of a weight: a number, a dense matrix, or a sorted sparse one."""
    if not isinstance(weight, scipy.sparse.csr_array):
        return weight
    weight = weight.copy()
    weight.sum_duplicates()
    weight.eliminate_zeros()
    rows, columns = weight.shape
    if rows == columns == weight.nnz and (weight.diagonal() == weight.data[0]).all():
        return weight.data[0].item()
    # Only if it is full, because a zero times an infinite entry that it skips would be NaN.
    return weight.toarray() if weight.nnz == rows * columns > 0 else weight
