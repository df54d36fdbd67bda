"""From a trace to the graph that is evaluated.

Chains of slices, shifts and sums become one sparse matrix, repeated terms are shared, constants
are computed, and the body of a Python loop over points becomes one operation on arrays.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import scipy.sparse

from .affine import Affine, Builder
from .exactness import Exactness
from .interpreter import converted, widened
from .maps import Declared
from .nodes import (
    Apply,
    Combination,
    Constant,
    Gather,
    Input,
    Mapped,
    Node,
    PythonExtreme,
    Weight,
    gather,
    joined,
    ordered,
    rewired,
)
from .probing import matrix_of
from .walking import Rules, walk

_LOOP = 8
"""How many operations of one form are taken for a loop."""

_LARGEST_COUNT = 2**13
"""The product of two such numbers, summed over any grid, is still exact in double precision."""


def fold(output: Node, replaced: Mapping[Node, Node]) -> Node:
    """The folded graph, with some nodes `replaced` first."""
    builder, output = Builder(), _vectorised(output, replaced)
    rules: Rules[Affine] = {
        Input: lambda node, _: Affine.of(builder.given(node)),
        Constant: lambda node, _: Affine.of(node),
        Gather: partial(_gathered, builder),
        Combination: lambda node, inputs: builder.through(node.weights[0], inputs[0]),
        Mapped: partial(_mapped, builder),
        Apply: partial(_applied, builder, Exactness(output)),
    }
    with np.errstate(all="ignore"):
        return builder.whole(walk([output], rules)[0])


def _mapped(builder: Builder, node: Mapped, inputs: Sequence[Affine]) -> Affine:
    source = builder.whole(inputs[0])
    if isinstance(source, Constant):
        return Affine.constant(node.map(source.values[:, None])[:, 0], node.size)
    probed = isinstance(node.map, Declared) and node.inputs[0].dtype == float
    if probed and (matrix := matrix_of(node.map, source.size)) is not None:
        return builder.through(matrix, inputs[0])
    return Affine.of(builder.mapped(node.map, source, np.result_type(node.dtype, float)))


def _applied(
    builder: Builder, exactness: Exactness, node: Apply, inputs: Sequence[Affine]
) -> Affine:
    if not any(a.terms for a in inputs):
        typed = (
            converted(a.offset, widened(n.dtype)) for a, n in zip(inputs, node.inputs, strict=True)
        )
        return Affine.constant(np.ravel(node.function(*typed)), node.size)
    free = node.dtype.kind in "fc" and exactness.allows_rearranging(node, inputs)
    if (free or _only_counts(node, inputs)) and (
        linear := _linear(builder, node, inputs)
    ) is not None:
        return linear
    nodes = [builder.node(a, source.dtype) for a, source in zip(inputs, node.inputs, strict=True)]
    function = node.function
    if isinstance(function, PythonExtreme):
        function, nodes = _extreme(builder, function, nodes, node.dtype)
    return _spread(builder, Affine.of(builder.apply(function, nodes, node.dtype)), node.size)


def _only_counts(node: Apply, inputs: Sequence[Affine]) -> bool:
    """Whether it adds up booleans with small whole weights, which floating point does exactly."""
    scales = node.function is np.multiply and not all(a.terms for a in inputs)
    if node.dtype != np.int64 or not (scales or node.function in (np.add, np.subtract)):
        return False
    terms = [term for a in inputs for term in a.terms.items()]
    numbers: list[Weight] = [*(weight for _, weight in terms), *(a.offset for a in inputs)]
    entries = (one.data if isinstance(one, scipy.sparse.csr_array) else one for one in numbers)
    small = all(np.max(np.abs(one), initial=0) < _LARGEST_COUNT for one in entries)
    return small and all(source.dtype.kind == "b" for source, _ in terms)


def _extreme(
    builder: Builder, function: PythonExtreme, nodes: list[Node], dtype: np.dtype
) -> tuple[np.ufunc, list[Node]]:
    """The same in NumPy's functions, of which one is enough if either side cannot be NaN."""
    first, second = (
        node.dtype.kind in "biu" or (isinstance(node, Constant) and not np.isnan(node.values).any())
        for node in nodes
    )
    if first or second:
        return function.keeping_nan if second else function.skipping_nan, nodes
    return function.keeping_nan, [nodes[0], builder.apply(function.skipping_nan, nodes, dtype)]


def _selection(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    starts = np.zeros(shape[0] + 1, np.int64)
    starts[rows + 1] = 1
    kind = np.int32 if max(shape) < 2**31 else np.int64
    parts = np.ones(len(rows)), columns.astype(kind), starts.cumsum(dtype=kind)
    return scipy.sparse.csr_array(parts, shape)


def _gathered(builder: Builder, node: Gather, inputs: Sequence[Affine]) -> Affine:
    ends = np.cumsum([a.size for a in inputs])
    which = np.searchsorted(ends, node.index, "right")
    order = np.argsort(which, kind="stable")
    total = Affine.constant(np.zeros(1), node.size)
    offset = np.zeros(node.size, np.result_type(*{a.offset.dtype for a in inputs}))
    places = np.split(order, np.searchsorted(which[order], np.arange(1, len(inputs))))
    for a, end, rows in zip(inputs, ends, places, strict=True):
        columns = node.index[rows] - (end - a.size)
        if not a.terms:
            offset[rows] = np.broadcast_to(a.offset, a.size)[columns]
        elif len(rows):
            total += builder.through(_selection(rows, columns, (node.size, a.size)), a)
    return total + Affine.constant(offset, node.size)


def _spread(builder: Builder, a: Affine, size: int) -> Affine:
    """A number broadcast to a vector."""
    if a.size == size:
        return a
    if not a.terms:
        return Affine(size, {}, a.offset)
    ones = _selection(np.arange(size), np.zeros(size, int), (size, 1))
    return Affine.of(builder.node(a)).through(ones)


def _linear(builder: Builder, node: Apply, inputs: Sequence[Affine]) -> Affine | None:
    """The function as a sum, if it is linear in what varies."""
    function, size, a, b = node.function, node.size, inputs[0], inputs[-1]
    if function in (np.negative, np.positive):
        return a.scaled(-1.0) if function is np.negative else a
    if function in (np.add, np.subtract):
        b = b if function is np.add else b.scaled(-1.0)
        return _spread(builder, a, size) + _spread(builder, b, size)
    if function is np.where and not a.terms:
        index = np.arange(size) + size * np.broadcast_to(a.offset == 0, size)
        sides = [_spread(builder, side, size) for side in inputs[1:]]
        return _gathered(builder, Gather((), index, node.dtype), sides)
    if function is np.where and (shared := inputs[1].shared_with(b)).terms and b.size == size:
        # What both sides have stays outside, where it can be found to be linear.
        own = [builder.node(side + shared.scaled(-1.0)) for side in inputs[1:]]
        test = builder.node(a, node.inputs[0].dtype)
        dtype = np.result_type(float, *(side.dtype for side in own))
        chosen = builder.apply(np.where, [test, *own], dtype)
        return shared + _spread(builder, Affine.of(chosen), size)
    if function is np.power and not b.terms and b.offset.size == 1 and b.offset[0] == 1:
        return _spread(builder, a, size)
    if function is np.divide and not b.terms:
        return _spread(builder, a, size).scaled(1 / b.offset)
    if function is np.divide and b.size == 1:
        inverse = builder.apply(np.reciprocal, [builder.whole(b)], builder.whole(b).dtype)
        return _product(builder, a, Affine.of(inverse), size)
    return _product(builder, a, b, size) if function is np.multiply else None


def _product(builder: Builder, a: Affine, b: Affine, size: int) -> Affine:
    """Fixed factors are moved outside, where they fold into the next linear map."""
    for first, second in ((a, b), (b, a)):
        if not second.terms:
            return _spread(builder, first, size).scaled(second.offset)
    factor: np.ndarray | complex = 1.0
    nodes = []
    for side in (a, b):
        (source, weight), *others = side.terms.items()
        if others or side.offset.any() or (np.ndim(weight) and source.size > 1):
            nodes.append(builder.whole(side))
        else:
            nodes.append(builder.whole(Affine.of(source)))
            factor = factor * (weight @ np.ones(1) if np.ndim(weight) else weight)
    dtype = np.result_type(*(node.dtype for node in nodes))
    product = Affine.of(builder.apply(np.multiply, nodes, dtype))
    return _spread(builder, product, size).scaled(Affine.constant(np.ravel(factor), 0).offset)


def _vectorised(output: Node, replaced: Mapping[Node, Node]) -> Node:
    """The same graph, in which many operations of one form are one operation on longer vectors."""
    forms: dict[Hashable, int] = {}
    form_of: dict[Node, int] = {}
    groups: dict[int, list[Node]] = {}
    for node in ordered([output]):
        inputs = tuple(form_of[source] for source in node.inputs)
        form: Hashable = node
        if isinstance(node, Apply | Gather):
            form = getattr(node, "function", None), node.size, node.dtype, inputs
        elif isinstance(node, Constant):
            form = node.size, node.dtype
        form_of[node] = forms.setdefault(form, len(forms))
        groups.setdefault(form_of[node], []).append(node)

    new: dict[Node, Node] = {}
    for group in groups.values():
        first = group[0]
        if not isinstance(first, Apply) or len(group) < _LOOP or not first.size:
            new |= {n: replaced.get(n) or _rebuilt(n, [new[s] for s in n.inputs]) for n in group}
            continue
        arguments = []
        for parts in zip(*([new[source] for source in node.inputs] for node in group), strict=True):
            whole = joined(parts)
            if whole.size < len(group) * first.size:
                whole = _picked(whole, np.repeat(np.arange(len(group)), first.size), whole.dtype)
            shared = parts[0].size == 1 and all(part is parts[0] for part in parts)
            arguments.append(parts[0] if shared else whole)
        merged = Apply(first.function, arguments, first.dtype)
        for i, node in enumerate(group):
            index = (i * first.size + np.arange(first.size)) % merged.size
            new[node] = Gather([merged], index, node.dtype)
    return new[output]


def _picked(node: Node, index: np.ndarray, dtype: np.dtype) -> Node:
    if isinstance(node, Gather):
        return gather(node.inputs, node.index[index], dtype)
    return gather([node], index, dtype)


def _rebuilt(node: Node, inputs: list[Node]) -> Node:
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return node
    if isinstance(node, Gather):
        return _picked(joined(inputs), node.index, node.dtype)
    return rewired(node, inputs, node.size)
