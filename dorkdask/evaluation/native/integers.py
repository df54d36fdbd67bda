"""Integers are held as doubles, which is exact only for those that are small enough."""

import math
from collections.abc import Sequence

import numpy as np

from ...graph.affine import as_matrix
from ...graph.nodes import Apply, Combination, Constant, Mapped, Node
from ...graph.walking import Rules, walk_all
from .entrywise import is_conversion

_EXACT = 2.0**53

_GROWING = (np.multiply, np.square, np.power, np.left_shift)
_NO_LARGER = (np.where, np.maximum, np.minimum, np.negative, np.positive, np.absolute, np.sign)


def _of_type(node: Node, _: object = None) -> float:
    if node.dtype.kind == "b":
        return 1.0
    return 2.0 ** (8 * node.dtype.itemsize) if node.dtype.kind in "iu" else math.inf


def _of_sum(node: Combination, inputs: list[float]) -> float:
    gains = (float(abs(as_matrix(w, node.size)).sum(axis=1).max(initial=0)) for w in node.weights)
    offset = 0.0 if node.offset is None else abs(node.offset).max()
    return float(offset + sum(gain * x for gain, x in zip(gains, inputs, strict=True) if gain))


def _of_map(node: Mapped, inputs: list[float]) -> float:
    adds = getattr(node.map, "function", None) in (np.cumsum, np.sum)
    return inputs[0] * node.inputs[0].size if adds else _of_type(node)


def _of_function(node: Apply, inputs: list[float]) -> float:
    function, bound = node.function, math.inf
    if function in (np.multiply, np.square):
        bound = inputs[0] * inputs[-1]
    elif function in (np.add, np.subtract, np.bitwise_and, np.bitwise_or, np.bitwise_xor):
        bound = 2 * max(inputs)
    elif function in _NO_LARGER or is_conversion(node):
        bound = max(inputs)
    elif function in (np.floor_divide, np.right_shift, np.remainder) and node.dtype.kind == "i":
        bound = inputs[function is np.remainder]
    # An unsigned type wraps round below zero.
    return min(_of_type(node), math.inf if node.dtype.kind == "u" else bound)


_BOUNDS: Rules[float] = {
    Constant: lambda node, _: float(abs(node.values.astype(complex)).max(initial=0)),
    Combination: _of_sum,
    Mapped: _of_map,
    Apply: _of_function,
    Node: _of_type,
}


def may_outgrow_a_double(nodes: Sequence[Node]) -> bool:
    """Whether one of these is a product of integers that no bound shows to be small."""
    integers = (node for node in nodes if node.dtype.kind in "iu" and isinstance(node, Apply))
    products = [node for node in integers if node.function in _GROWING]
    bounds = walk_all(products, _BOUNDS)
    return not all(bounds[node] <= _EXACT for node in products)
