"""The plainest way to evaluate a graph: one member, and one node after another."""

from collections.abc import Hashable, Mapping

import numpy as np

from .nodes import Apply, Combination, Constant, Gather, Input, Mapped, Node, ordered


def interpret(output: Node, inputs: Mapping[Hashable, np.ndarray]) -> np.ndarray:
    """The vector that a node stands for, given those of the `Input` nodes by name."""
    known: dict[Node, np.ndarray] = {}
    for node in ordered([output]):
        values = [known[source] for source in node.inputs]
        if isinstance(node, Input):
            value = inputs[node.name]
        elif isinstance(node, Constant):
            value = node.values
        elif isinstance(node, Gather):
            value = np.concatenate(values)[node.index]
        elif isinstance(node, Mapped):
            value = node.map(values[0][:, None])
        elif isinstance(node, Combination):
            value = np.zeros(node.size) + (0 if node.offset is None else node.offset)
            for weight, x in zip(node.weights, values, strict=True):
                value = value + (weight * x if np.ndim(weight) == 0 else weight @ x)
        else:
            assert isinstance(node, Apply)
            value = node.function(*values)
        # Single precision is only a label: a graph is evaluated in double.
        known[node] = np.ravel(value).astype(widened(node.dtype), copy=False)
    return known[output]


def value_at(node: Node, t: float) -> np.ndarray:
    """The vector of a node that varies with the time at most."""
    return interpret(node, {"t": np.array([t])})


def widened(dtype: np.dtype) -> np.dtype:
    """Double precision for a floating type, and any other as it is."""
    return np.result_type(dtype, float) if dtype.kind in "fc" else dtype
