"""The terms of a trace that force it in time, without the state, one entry at a time."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from ...parameters.parameters import Parameters
from ..interpreter import interpret, value_at, widened
from ..nodes import TIME, Apply, Constant, Gather, Input, Node, ordered
from ..series import SeriesTable

_SCALINGS = frozenset[object]([np.add, np.subtract, np.multiply, np.negative, np.positive])
_GENTLE = _SCALINGS | {np.sin, np.cos, np.square, np.real, np.imag, np.conjugate}
_HIGHEST_GENTLE_POWER = 4

_NUMBERS_DRAWN, _MOST_TERMS, _MOST_MIXED, _DEEPEST_MIXED = 1024, 300, 20, 6


def is_sharp(node: Node) -> bool:
    """Whether a function of the time may make a narrow pulse of arguments that have none."""
    if not isinstance(node, Apply) or not node.varies & TIME or node.function in _GENTLE:
        return False
    last = node.inputs[-1]
    if node.function is np.power and not last.varies:
        exponent = value_at(last, np.nan).real
        return not ((exponent >= 0) & (exponent <= _HIGHEST_GENTLE_POWER)).all()
    return node.function is not np.divide or bool(last.varies & TIME)


def forcings(outputs: Sequence[Node]) -> list[Node]:
    """The terms that may have a pulse."""
    return _stateless(outputs)[:_MOST_TERMS] + _stateless(_mixed(outputs))[:_MOST_MIXED]


def _mixed(outputs: Sequence[Node]) -> list[Node]:
    """Terms such as ``u / cosh(t)``, whose shape in time shows only after the state has entered.

    In these copies, 1 stands for whatever comes from the state.
    """
    one, found = Constant(np.ones(1)), list[Node]()
    copies, depths = dict[Node, Node](), dict[Node, int]()
    for node in ordered(outputs):
        if not (isinstance(node, Apply) and node.has_state and node.varies & TIME):
            continue
        inputs = [copies.get(s, one) if s.has_state else s for s in node.inputs]
        timed = [source for source in inputs if source.varies & TIME]
        if timed and (depth := max(depths.get(source, 0) for source in timed)) < _DEEPEST_MIXED:
            copies[node] = copy = Apply(node.function, inputs, node.dtype)
            depths[copy] = depth + 1
            if len(timed) > 1 or is_sharp(copy):
                found.append(copy)
    return found


def _stateless(outputs: Sequence[Node]) -> list[Node]:
    """The largest entrywise terms that have a sharp function in them, less their amplitudes."""
    plain, sharp, used = set[Node](), set[Node](), list(outputs)
    for node in ordered(outputs):
        timed = [source for source in node.inputs if source.varies & TIME]
        entrywise = isinstance(node, Apply | Input) or (
            isinstance(node, Gather) and len(node.inputs) == 1
        )
        # Steps end at all the rows of a series, and a search would read them many times.
        entrywise &= not isinstance(getattr(node, "function", None), SeriesTable)
        if node.has_state or not (entrywise and plain.issuperset(timed)):
            used += timed
        elif node.varies & TIME and node.size:
            plain.add(node)
            if sharp.intersection(timed) or is_sharp(node):
                sharp.add(node)
    return list(dict.fromkeys(_unscaled(node) for node in used if node in sharp))


def _unscaled(node: Node) -> Node:
    while not is_sharp(node):
        timed = [source for source in node.inputs if source.varies & TIME]
        if len(timed) > 1 or getattr(node, "function", np.add) not in _SCALINGS | {np.divide}:
            break
        node = timed[0]
    return node


class Forcing:
    """One such term of an ensemble.

    Attributes
    ----------
    members
        Those with the extreme values of the term's parameters, or one if it has none.
    """

    def __init__(self, node: Node, drawn: "Extremes") -> None:
        self.size, self._node, self._drawn = node.size, node, drawn
        inputs = (one.name for one in ordered([node]) if isinstance(one, Input))
        names = [name[1] for name in inputs if isinstance(name, tuple)]
        self.members = drawn.extreme(names) if names else [0]
        self._fixed: dict[tuple[Node, int], np.ndarray] = {}

    def entry(self, row: int, member: int) -> Node:
        """The graph of one row for one member, in which every node is a number."""
        made: dict[tuple[Node, int], Node] = {}
        stack = [(self._node, row)]
        while stack:
            node, i = key = stack[-1]
            if not node.varies & TIME:
                made[key] = Constant(self._value(node, member)[i : i + 1])
            elif isinstance(node, Input):
                made[key] = node
            else:
                i = int(node.index[i]) if isinstance(node, Gather) else i
                needed = [(source, i % source.size) for source in node.inputs]
                if missing := [one for one in needed if one not in made]:
                    stack += missing
                    continue
                inputs = [made[one] for one in needed]
                made[key] = inputs[0]
                if isinstance(node, Apply):
                    made[key] = Apply(node.function, inputs, node.dtype)
            stack.pop()
        return made[self._node, row]

    def _value(self, node: Node, member: int) -> np.ndarray:
        key = node, member if node.varies else 0
        if key not in self._fixed:
            self._fixed[key] = interpret(node, self._drawn.inputs(member) if node.varies else {})
        return self._fixed[key]


class Extremes:
    """The parameters of the first and last few hundred members, drawn when they are needed."""

    def __init__(self, drawn: Parameters) -> None:
        self.size, self._drawn = drawn.size, drawn
        self._values: dict[str, np.ndarray] = {}

    def _sample(self) -> dict[str, np.ndarray]:
        if not self._values:
            width = max(int(np.prod(shape)) for shape in self._drawn.shapes.values())
            half = min(max(_NUMBERS_DRAWN // (2 * width), 32), self.size)
            members = np.union1d(np.arange(half), self.size - 1 - np.arange(half))
            values = self._drawn.values(members)
            self._values = {name: v.reshape(len(members), -1) for name, v in values.items()}
        return self._values

    def extreme(self, names: Iterable[str]) -> list[int]:
        """The places in the sample of the least and the greatest value of each parameter."""
        sums = [self._sample()[name].real.sum(axis=1) for name in names]
        return list(dict.fromkeys(int(i) for v in sums for i in (v.argmin(), v.argmax())))

    def inputs(self, member: int) -> dict[Hashable, np.ndarray]:
        """Of a graph, for the member at a place in the sample."""
        return {("p", name): values[member] for name, values in self._sample().items()}


def along(nodes: Sequence[Node], times: np.ndarray) -> dict[Node, np.ndarray]:
    """The values at some times of the ordered nodes of an entry."""
    known: dict[Node, np.ndarray] = {}
    for node in nodes:
        if isinstance(node, Apply):
            value = node.function(*(known[source] for source in node.inputs))
            known[node] = np.asarray(value).astype(widened(node.dtype), copy=False)
        else:
            known[node] = node.values if isinstance(node, Constant) else times
    return known
