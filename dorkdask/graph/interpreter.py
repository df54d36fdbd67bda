"""The plainest way to evaluate a graph: one member, and one node after another."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial

import numpy as np

from .nodes import Apply, Combination, Constant, Gather, Input, Mapped, Node
from .walking import Rules, walk


def _combined(node: Combination, values: list[np.ndarray]) -> np.ndarray:
    total = np.zeros(node.size) + (0 if node.offset is None else node.offset)
    for weight, x in zip(node.weights, values, strict=True):
        total = total + (weight * x if np.ndim(weight) == 0 else weight @ x)
    return total


def _typed(rule: Callable[..., np.ndarray], node: Node, values: list[np.ndarray]) -> np.ndarray:
    # Single precision is only a label: a graph is evaluated in double.
    return converted(np.ravel(rule(node, values)), widened(node.dtype))


def interpret(output: Node, inputs: Mapping[Hashable, np.ndarray]) -> np.ndarray:
    """The vector that a node stands for, given those of the `Input` nodes by name."""
    rules: Rules[np.ndarray] = {
        Input: lambda node, _: inputs[node.name],
        Constant: lambda node, _: node.values,
        Gather: lambda node, values: np.concatenate(values)[node.index],
        Combination: _combined,
        Mapped: lambda node, values: node.map(values[0][:, None]),
        Apply: lambda node, values: node.function(*values),
    }
    return walk([output], {kind: partial(_typed, rule) for kind, rule in rules.items()})[0]


def value_at(node: Node, t: float) -> np.ndarray:
    """The vector of a node that varies with the time at most."""
    return interpret(node, {"t": np.array([t])})


def converted(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """In another type. Whole numbers that went through sums may be off by a rounding error."""
    rounded = dtype.kind in "biu" and values.dtype.kind in "fc"
    return (np.rint(values.real) if rounded else values).astype(dtype, copy=False)


def widened(dtype: np.dtype) -> np.dtype:
    """Double precision for a floating type, and any other as it is."""
    return np.result_type(dtype, float) if dtype.kind in "fc" else dtype
