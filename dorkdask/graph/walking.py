"""The one way to go through a graph: a table with a rule for each kind of node."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias, TypeVar

from .nodes import Node, ordered

T = TypeVar("T")

Rules: TypeAlias = Mapping[type[Node], Callable[[Any, list[T]], T]]
"""For a class of node, a function of such a node and the results of its inputs.

The rule for `Node` serves every class that has none of its own.
"""


def walk(
    outputs: Iterable[Node], rules: Rules[T], known: Mapping[Node, T] | None = None
) -> list[T]:
    """The result for each output. Any other is dropped after its last use.

    Nodes whose results are `known` are not entered.
    """
    outputs, results = list(outputs), dict(known or {})
    order = ordered(outputs, results)
    last_use: dict[Node, Node | None] = {source: node for node in order for source in node.inputs}
    last_use |= dict.fromkeys(outputs)
    for node in order:
        results[node] = _result(node, rules, results)
        for source in node.inputs:
            if last_use[source] is node:
                results.pop(source, None)
    return [results[node] for node in outputs]


def walk_all(
    outputs: Iterable[Node], rules: Rules[T], known: Mapping[Node, T] | None = None
) -> dict[Node, T]:
    """As `walk`, but it keeps the result of every node."""
    results = dict(known or {})
    for node in ordered(outputs, results):
        results[node] = _result(node, rules, results)
    return results


def _result(node: Node, rules: Rules[T], results: Mapping[Node, T]) -> T:
    rule = rules.get(type(node)) or rules[Node]
    return rule(node, [results[source] for source in node.inputs])
