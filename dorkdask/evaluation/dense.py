"""A graph on dense blocks, with a row for each point and a column for each member."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import scipy.sparse

from ..graph.interpreter import widened
from ..graph.nodes import MEMBER, Apply, Combination, Constant, Input, Mapped, Node, Weight, ordered
from ..graph.walking import Rules, walk, walk_all
from ..model import Values
from .stencils import SparseAdder

Inputs = Mapping[Hashable, np.ndarray]

Step = Callable[..., np.ndarray]
"""Computes a node from its inputs, and may overwrite the one whose number was given as `spare`."""

_CHEAP = {np.add, np.subtract, np.multiply, np.negative, np.maximum, np.minimum, np.absolute}


def by_member(values: Values) -> dict[Hashable, np.ndarray]:
    """Parameters as the inputs of a graph."""
    return {
        ("p", name): np.ascontiguousarray(v.reshape(len(v), -1).T, widened(v.dtype))
        for name, v in values.items()
    }


def _entrywise_cost(node: Apply, _: object) -> float:
    cheap = node.function in _CHEAP or _small_power(node) is not None
    return node.size * (1 if cheap else 2 if node.function is np.divide else 10)


def _sum_cost(node: Combination, _: object) -> float:
    return sum(
        node.size
        + (weight.size / 5 if isinstance(weight, np.ndarray) else getattr(weight, "nnz", 0))
        for weight in node.weights
    )


_COSTS: Rules[float] = {
    Apply: _entrywise_cost,
    Mapped: lambda node, _: node.map.cost,
    Combination: _sum_cost,
    Node: lambda node, _: 0.0,
}


def costs_of(outputs: Sequence[Node]) -> dict[Node, float]:
    """`cost_of` for each node that every member computes at every stage."""
    costs = walk_all(outputs, _COSTS).items()
    return {node: cost for node, cost in costs if node.varies & MEMBER and node.varies != MEMBER}


def cost_of(*outputs: Node) -> float:
    """What one member's evaluation costs, in the time that adding two entries of an array takes."""
    return float(sum(costs_of(outputs).values()))


class NumPyKernel:
    """The steps that compute some nodes, in order, with each array freed or reused when done.

    What is fixed for a member is computed once, in `bind`.
    """

    def __init__(self, outputs: Sequence[Node]) -> None:
        order = ordered(outputs)
        self._values: list[np.ndarray | None] = []
        self._inputs: list[tuple[int, Hashable, int]] = []
        self._once: list[tuple] = []
        self._always: list[tuple] = []
        last_use: dict[Node, Node | None] = {s: node for node in order for s in node.inputs}
        last_use |= dict.fromkeys(outputs)
        # An array may be overwritten if it is new, and nothing else is a view of it.
        viewed = {s for node in order if not _is_new(node) for s in node.inputs}

        def placed(value: np.ndarray | None = None) -> int:
            self._values.append(value)
            return len(self._values) - 1

        def given(node: Input, _: list[int]) -> int:
            self._inputs.append((place := placed(), node.name, node.varies))
            return place

        def computed(make: Callable[..., Step], node: Node, sources: list[int]) -> int:
            dying = [k for k, s in enumerate(node.inputs) if last_use[s] is node and s.has_state]
            spare = (
                k
                for k, s in enumerate(node.inputs)
                if k in dying
                and _is_new(s)
                and s not in viewed
                and (s.size, s.dtype) == (node.size, node.dtype)
            )
            step, place = make(node, next(spare, None)), placed()
            steps = self._once if node.varies in (0, MEMBER) else self._always
            steps.append((step, sources, place, [sources[k] for k in dying]))
            return place

        rules: Rules[int] = {
            Constant: lambda node, _: placed(node.values[:, None]),
            Input: given,
            Mapped: partial(computed, _mapped),
            Combination: partial(computed, _combined),
            Apply: partial(computed, _applied),
        }
        self._outputs = walk(outputs, rules)
        self.owns_result = bool(outputs) and outputs[0].has_state and _is_new(outputs[0])

    def bind(self, parameters: Inputs) -> Callable[[Inputs], list[np.ndarray]]:
        """A function from the other inputs to the outputs, which may be narrower than a block."""
        fixed, steps, outputs = list(self._values), self._always, self._outputs
        for i, name, varies in self._inputs:
            fixed[i] = parameters[name] if varies == MEMBER else None
        for step, sources, i, _ in self._once:
            fixed[i] = step(*[fixed[j] for j in sources])
        given = [(i, name) for i, name, varies in self._inputs if varies != MEMBER]
        needed = {j for _, sources, _, _ in steps for j in sources} | set(outputs)
        fixed = [value if j in needed else None for j, value in enumerate(fixed)]

        def evaluate(inputs: Inputs) -> list[np.ndarray]:
            values: list = fixed.copy()
            for i, name in given:
                values[i] = inputs[name]
            for step, sources, i, freed in steps:
                values[i] = step(*[values[j] for j in sources])
                for j in freed:
                    values[j] = None
            return [values[i] for i in outputs]

        return evaluate


def _is_new(node: Node) -> bool:
    if isinstance(node, Combination):
        return _view(node) is None
    return isinstance(node, Apply) and isinstance(node.function, np.ufunc)


def _view(node: Combination) -> slice | None:
    """The rows of its input, if it only picks a run of them."""
    if len(node.weights) > 1 or node.offset is not None or node.inputs[0].dtype != node.dtype:
        return None
    band = _band(node.weights[0])
    if band is None or band[0] != slice(0, node.size) or np.ndim(band[2]) or band[2] != 1:
        return None
    return band[1]


def _band(weight: Weight) -> tuple[slice, slice, complex | np.ndarray] | None:
    """Rows, columns and a factor, if a sparse matrix is one unbroken piece of a diagonal."""
    if not isinstance(weight, scipy.sparse.csr_array) or not weight.nnz:
        return None
    count, columns = weight.nnz, weight.indices
    first = int(np.searchsorted(weight.indptr, 0, "right")) - 1
    in_turn = np.array_equal(weight.indptr[first : first + count + 1], np.arange(count + 1))
    if not in_turn or (np.diff(columns) != 1).any():
        return None
    same = (weight.data == weight.data[0]).all()
    factor = weight.data[0].item() if same else weight.data[:, None]
    return slice(first, first + count), slice(int(columns[0]), int(columns[-1]) + 1), factor


def _small_power(node: Apply) -> float | None:
    if node.function is not np.power or node.inputs[0].dtype != node.dtype:
        return None
    exponent = node.inputs[1]
    known = isinstance(exponent, Constant) and exponent.size == 1 and node.dtype.kind in "fc"
    return exponent.values[0].real if known and exponent.values[0] in _POWERS else None  # type: ignore[attr-defined]


def _cube(x: np.ndarray) -> np.ndarray:
    square = x * x
    square *= x
    return square


# NumPy calls pow() for these, which is many times slower.
_POWERS: dict[float, Callable[[np.ndarray], np.ndarray]] = {
    2: np.square,
    3: _cube,
    4: lambda x: np.square(np.square(x)),
    0.5: np.sqrt,
    1.5: lambda x: x * np.sqrt(x),
    -1: np.reciprocal,
    -2: lambda x: np.reciprocal(np.square(x)),
}


def _mapped(node: Mapped, spare: int | None) -> Step:
    return lambda x: node.map(x).astype(node.dtype, copy=False)


def _combined(node: Combination, spare: int | None) -> Step:
    rows = _view(node)
    return _Sum(node, spare) if rows is None else lambda x: x[rows]


def _applied(node: Apply, spare: int | None) -> Step:
    function = node.function
    if (power := _small_power(node)) is not None:
        raised = _POWERS[power]
        return lambda x, _: raised(x)
    if not isinstance(function, np.ufunc):
        return lambda *values: function(*values).astype(node.dtype, copy=False)
    if any(source.dtype.kind == "b" for source in node.inputs) and node.dtype.kind == "f":
        return partial(function, dtype=node.dtype)
    return function if spare is None else lambda *values: function(*values, out=values[spare])


Start = Callable[[np.ndarray], np.ndarray]
Add = Callable[[np.ndarray, np.ndarray], object]


class _Sum:
    """Computes a `Combination` with as few passes over the block as it can."""

    def __init__(self, node: Combination, spare: int | None) -> None:
        self._size, self._dtype = node.size, node.dtype
        self._offset = None if node.offset is None else node.offset[:, None]
        wide = [not node.varies & MEMBER or bool(s.varies & MEMBER) for s in node.inputs]
        starts = {
            i: _start(weight, i == spare)
            for i, (weight, source) in enumerate(zip(node.weights, node.inputs, strict=True))
            if wide[i]
            and source.dtype.kind in "fc"
            and np.result_type(source.dtype, getattr(weight, "dtype", weight)) == node.dtype
        }
        usable = [i for i in starts if starts[i] is not None]
        usable.sort(key=lambda i: (i != spare, np.ndim(node.weights[i]) == 0))
        self._first: int | None
        self._start: Callable[..., np.ndarray] | None
        self._first, self._start = (usable[0], starts[usable[0]]) if usable else (None, None)
        self._widest = wide.index(True)
        only = node.weights[0] if len(node.weights) == 1 and usable else None
        if self._offset is not None and only is not None and np.ndim(only) == 0 and only in (1, -1):
            self._start = partial(np.add if only == 1 else np.subtract, self._offset)
            self._offset = None
        self._rest = [
            (i, _adder(weight, wide[i], node.inputs[i].dtype, node.dtype))
            for i, weight in enumerate(node.weights)
            if i != self._first
        ]

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        if self._start is None or self._first is None:
            total = np.zeros((self._size, values[self._widest].shape[1]), self._dtype)
        else:
            total = self._start(values[self._first])
        for i, add in self._rest:
            add(total, values[i])
        if self._offset is not None:
            total += self._offset
        return total


def _start(weight: Weight, in_place: bool) -> Start | None:
    """A function that gives the whole product as an array to add to, if that saves a pass."""
    if isinstance(weight, np.ndarray):
        return partial(np.multiply if weight.shape[1] == 1 else np.matmul, weight)
    factor = weight
    if isinstance(weight, scipy.sparse.csr_array):
        band, (rows, columns) = _band(weight), weight.shape
        if band is None or band[0] != slice(0, rows):
            return None
        if rows != columns:
            return lambda x: band[2] * x[band[1]]
        factor = band[2]
    if not in_place:
        return partial(np.multiply, factor)
    unit = np.ndim(factor) == 0 and factor == 1
    return (lambda x: x) if unit else lambda x: np.multiply(x, factor, out=x)


def _adder(weight: Weight, wide: bool, given: np.dtype, dtype: np.dtype) -> Add:
    if isinstance(weight, np.ndarray):
        return lambda total, x: np.add(total, weight @ x, out=total)
    rows = columns = slice(None)
    factor = weight
    if isinstance(weight, scipy.sparse.csr_array):
        band = _band(weight)
        if wide and given == dtype and (band is None or np.ndim(band[2]) == 0):
            return SparseAdder(weight)
        if band is None:
            return lambda total, x: np.add(total, weight @ x, out=total)
        rows, columns, factor = band
    if np.ndim(factor) == 0 and factor in (1, -1):
        add = np.add if factor == 1 else np.subtract
        return lambda total, x: add(total[rows], x[columns], out=total[rows])
    return lambda total, x: np.add(total[rows], factor * x[columns], out=total[rows])
