"""A graph on a low-rank state, as a lazy expression that only multiplies tall matrices."""

from collections.abc import Hashable, Mapping
from typing import cast

import numpy as np

from ..algebra import (
    EVERY,
    Blockwise,
    Factored,
    Operator,
    Outer,
    as_operator,
    broadcast,
    combination,
    map_entries,
    product_of,
)
from ..graph.nodes import MEMBER, Apply, Combination, Input, Mapped, Node, Weight, ordered
from ..graph.walking import Rules, walk
from ..tall import Axis, dense
from .compiling import compile
from .dense import Inputs

_SMALL = 64
"""A vector of the parameters with up to this many entries is held for every member."""


def _is_plain(node: Node) -> bool:
    """Whether it is evaluated as an array, because that is small."""
    if not node.varies & MEMBER or (isinstance(node, Input) and node.name != "state"):
        return True
    return not node.has_state and node.size <= _SMALL and all(map(_is_plain, node.inputs))


class OnFactors:
    """One graph for the members that this process holds."""

    def __init__(self, output: Node, parameters: Inputs) -> None:
        self._output, order = output, ordered([output])
        lazy = [node for node in order if not _is_plain(node)]
        needed = [*(source for node in lazy for source in node.inputs), output]
        self._plain = [node for node in dict.fromkeys(needed) if _is_plain(node)]
        self._arrays = compile(self._plain).bind(parameters)
        self._matrices = {
            id(weight): as_operator(weight)
            for node in lazy
            for weight in getattr(node, "weights", ())
            if np.ndim(weight)
        }

    def __call__(self, X: Operator, inputs: Mapping[Hashable, np.ndarray]) -> Operator:
        def rows(node: Node) -> Axis:
            return X.rows if node.size == X.rows.size else Axis(node.size)

        rules: Rules[Operator | np.ndarray] = {
            Input: lambda node, _: X,
            Apply: lambda node, values: _applied(node, values, rows(node), X.columns),
            Combination: lambda node, values: self._combination(
                node, values, rows(node), X.columns
            ),
            Mapped: lambda node, values: _mapped(node, _lifted(values[0], X.columns), rows(node)),
        }
        plain: dict[Node, Operator | np.ndarray] = {}
        plain |= zip(self._plain, self._arrays(inputs), strict=True)
        return _lifted(walk([self._output], rules, plain)[0], X.columns)

    def _combination(
        self, node: Combination, values: list[Operator | np.ndarray], rows: Axis, columns: Axis
    ) -> Operator:
        terms: list[tuple[Operator, complex]] = []
        for weight, value in zip(node.weights, values, strict=True):
            if isinstance(value, np.ndarray) and value.shape[1] == 1:
                terms.append((Outer(_times(weight, value)[:, 0], None, rows, columns), 1))
            elif np.ndim(weight):
                terms.append((product_of(self._matrices[id(weight)], _lifted(value, columns)), 1))
            else:
                terms.append((_lifted(value, columns), weight))  # type: ignore[arg-type]
        if node.offset is not None and node.offset.size == 1:
            terms.append((Outer.ones(rows, columns, node.dtype), node.offset.item()))
        elif node.offset is not None:
            terms.append((Outer(node.offset, None, rows, columns), 1))
        return combination(terms)


def _applied(
    node: Apply, values: list[Operator | np.ndarray], rows: Axis, columns: Axis
) -> Operator:
    operands = [
        _typed(_operand(value, rows, columns), source.dtype)
        for value, source in zip(values, node.inputs, strict=True)
    ]
    if not any(isinstance(operand, Operator) for operand in operands):
        operands[0] = broadcast(operands[0], rows, columns)
    if isinstance(node.function, np.ufunc):
        return node.function(*operands)
    return map_entries(node.function, *operands)


def _times(weight: Weight, value: np.ndarray) -> np.ndarray:
    return weight @ value if np.ndim(weight) else weight * value


def _lifted(value: Operator | np.ndarray, columns: Axis) -> Operator:
    """An operator with as many rows."""
    if isinstance(value, Operator):
        return value
    rows, value = Axis(len(value)), value.astype(np.result_type(value, float), copy=False)
    if value.shape[1] == 1:
        return Outer(value[:, 0], None, rows, columns)
    return Factored(np.eye(rows.size), np.ascontiguousarray(dense.H(value)), rows, columns)


def _operand(value: Operator | np.ndarray, rows: Axis, columns: Axis) -> Operator | complex:
    """A number, or an operator with all the rows."""
    if isinstance(value, Operator):
        return broadcast(value, rows, columns)
    if value.size == 1:
        return value.item()
    if len(value) == 1:
        return Outer(None, 1.0 * value[0], rows, columns)
    return _lifted(value, columns)


def _typed(A: Operator | complex, dtype: np.dtype) -> Operator | complex:
    """A mask or whole numbers as such again, since factors are always floating."""
    if not isinstance(A, Operator) or dtype.kind in "fc" or A.dtype.kind not in "fc":
        return A
    return cast(Operator, np.rint(A).astype(dtype))


def _mapped(node: Mapped, A: Operator, rows: Axis) -> Operator:
    """The map acts on the left factor if there is one, and otherwise on blocks of columns."""
    real_input, columns = node.inputs[0].dtype.kind != "c", A.columns
    if (factors := A.thin_factors()) is None:

        def columns_at(block: slice) -> np.ndarray:
            entries = A.entries(EVERY, block)
            return node.map(np.ascontiguousarray(entries.real if real_input else entries))

        return Blockwise(columns_at, rows, columns, node.dtype)
    L, R = factors
    if not node.map.over_complex and R.dtype.kind == "c":
        L, R = np.hstack([L, -1j * L]), np.hstack([R.real, R.imag])
    if not node.map.over_complex:
        L = L.real if real_input else L.astype(complex)
    return Factored(node.map(np.ascontiguousarray(L)), R, rows, columns)
