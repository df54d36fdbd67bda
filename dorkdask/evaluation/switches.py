"""Where a term changes its form: comparisons, bounds and stairs."""

from typing import NamedTuple

import numpy as np

from ..graph.events.jumps import TESTS, edge_of
from ..graph.nodes import MEMBER, TIME, Apply, Combination, Constant, Node, ordered

_KINKS = frozenset[object]([np.maximum, np.minimum, np.fmax, np.fmin, np.absolute])


class Switch(NamedTuple):
    """A term changes its form where two `sides` become equal, or one becomes zero."""

    sides: tuple[Node, ...]
    jumps: bool


def moving_switches(output: Node) -> list[Switch]:
    """Those that each member passes at a time of its own."""
    order = ordered([output])
    return [
        switch._replace(jumps=switch.jumps and not _cancels(node, order))
        for node in order
        if isinstance(node, Apply) and (node.has_state or node.varies == TIME | MEMBER)
        if (switch := _switch(node))
    ]


def _switch(node: Apply) -> Switch | None:
    function = node.function
    if function in TESTS | _KINKS:
        return Switch(node.inputs[: 1 if function is np.heaviside else 2], function in TESTS)
    if (edge := edge_of(node)) is None:
        return None
    return Switch((edge,), getattr(function, "func", None) is not np.interp)


def switches_of(term: Node) -> list[Switch]:
    """Those that a member can pass in one of the term's rows."""
    order = ordered([term])
    return [
        switch._replace(jumps=switch.jumps and not _cancels(node, order))
        for node in order
        if isinstance(node, Apply) and node.size == term.size and node.varies & MEMBER
        if node.inputs[0].dtype.kind == "f" and (switch := _switch(node))
    ]


def _is_zero(node: Node) -> bool:
    return isinstance(node, Constant) and not node.values.any()


def _is_plain_sum(node: Node) -> bool:
    """Of multiples of its inputs, row by row."""
    return (
        isinstance(node, Combination)
        and node.offset is None
        and not any(np.ndim(weight) for weight in node.weights)
    )


def _cancels(test: Apply, order: list[Node]) -> bool:
    """Whether a test of a sign acts only on what is zero at its edge, as in an upwind flux."""
    side, *others = test.inputs
    if test.function not in TESTS or not all(map(_is_zero, others)):
        return False
    while _is_plain_sum(side) and len(side.inputs) == 1:
        side = side.inputs[0]
    zero, jumping = {side, *filter(_is_zero, order)}, set[Node]([test])
    for node in order:
        function, zeros = getattr(node, "function", None), [s in zero for s in node.inputs]
        sizes = all(getattr(s, "function", None) is np.absolute for s in node.inputs)
        if function is np.multiply or (function is np.minimum and sizes):
            vanishes = any(zeros)
        elif function is np.where:
            vanishes = all(zeros[1:])
        else:
            vanishes = (function is np.absolute or _is_plain_sum(node)) and all(zeros)
        if vanishes:
            zero.add(node)
        elif not jumping.isdisjoint(node.inputs):
            jumping.add(node)
    return order[-1] not in jumping
