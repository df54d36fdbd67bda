"""A traced function over a span of time.

Most models have one graph, in which the time is an input. One that branches on the time has a
graph for each branch. One that needs the time as a number is traced again at each time, and the
constants that turn out to change become inputs, so that its graph is folded only once.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ..caching import cached_property
from ..parameters.parameters import Parameters
from .events.jumps import distinct, jumps_in, kinks_in
from .events.pulses import Stops, stops_for_pulses
from .folding import fold
from .interpreter import value_at, widened
from .nodes import (
    TIME,
    Constant,
    Gather,
    Input,
    Node,
    identity,
    ordered,
)
from .tracing import Trace, Tracer

Timed = dict[Hashable, np.ndarray]
"""The inputs of a graph that depend on the time alone, as columns."""

_SAMPLES, _MOST_VARIANTS, _MOST_JUMPS = 12, 24, 200

_KEPT, _KEPT_ENTRIES, _ENTRIES_OF_A_NODE = 16, 2**23, 100
"""The latest traces. Each block of a loop meets the same times, so it keeps as many as fit."""


def spread_over(start: float, end: float, count: int) -> list[float]:
    """Times at irregular places, so that a periodic forcing is not always met in one phase."""
    golden = 0.618033988749895
    return [start + k * golden % 1 * (end - start) for k in range(1, count + 1)]


@dataclass
class _Variant:
    """One form that the trace takes."""

    trace: Trace
    nodes: list[Node]
    changing: set[int] = field(default_factory=set)
    """The places in `nodes` of the constants that differ from one time to another."""
    folded: Node | None = None

    def graph(self) -> Node:
        if self.folded is None:
            constants = {i: self.nodes[i] for i in self.changing}
            inputs: dict[Node, Node] = {
                node: Input(i, node.size, widened(node.dtype), TIME)
                for i, node in constants.items()
            }
            self.folded = fold(self.trace.output, inputs)
        return self.folded


class Program:
    """Gives the folded graph for any time. Raises `NotTraced` if the function has none.

    Parameters
    ----------
    clock
        For any time, that which the function gets. A loop knows only the times of its steps.

    Attributes
    ----------
    switches
        The times within the span at which the function was seen to test the time.
    """

    def __init__(
        self,
        tracer: Tracer,
        t_span: tuple[float, float],
        drawn: Parameters,
        clock: Callable[[float], float] = float,
    ) -> None:
        self._tracer, self._drawn, self._variants = tracer, drawn, list[_Variant]()
        self.clock = clock
        self._kept = lru_cache(_KEPT)(self._find)
        self._jumps: set[float] = set()
        start, end = self._span = t_span
        self._first = self._found(start)[0]
        if clock is not float:
            entries = sum(node.size + _ENTRIES_OF_A_NODE for node in self._first.nodes)
            self._kept = lru_cache(max(_KEPT_ENTRIES // entries, _KEPT))(self._find)
        self._jumps |= jumps_in(tracer.asked, start, end)
        if start < end and (self._first.trace.guards or tracer.needs_time):
            for t in spread_over(start, end, _SAMPLES - 1):
                self._found(t)
            if len(self._variants) >= _SAMPLES and tracer.needs_time:
                raise tracer.refusal(
                    "it uses another matrix, index or function at each time; write what changes "
                    "as a fixed matrix times a number or an array that depends on the time"
                )
            self._look_past_jumps()
            self._first = self._found(start)[0]
        self.switches = distinct(self._jumps, start, end)
        traces = [variant.trace for variant in self._variants]
        self._terms = [*tracer.asked, *(test for trace in traces for test, _ in trace.guards)]
        self._terms += [trace.output for trace in traces]

    @cached_property
    def pulses(self) -> Stops:
        """What steps must do so as not to pass over a short pulse."""
        return stops_for_pulses(self._terms, self._drawn, self._span, self._breaks)

    @cached_property
    def _breaks(self) -> list[float]:
        kinks = kinks_in(self._terms, self._span, self.switches)
        return distinct([*self.switches, *kinks], *self._span)

    @cached_property
    def jumps(self) -> list[float]:
        """Where an automatic step must end: at `switches`, rows of tables and short pulses."""
        return distinct([*self._breaks, *self.pulses.times], *self._span)

    def _look_past_jumps(self) -> None:
        """Each may lead to further tests."""
        (start, end), looked = self._span, set[float]()
        while fresh := {t for t in self._jumps if start <= t < end} - looked:
            looked |= fresh
            if self._tracer.needs_time and len(looked) > _MOST_JUMPS:
                self._jumps.clear()  # it searches a long table, or its limits move with the time
                return
            for t in sorted(fresh):
                self._found(float(np.nextafter(t, end)))

    @property
    def uses_time(self) -> bool:
        """Whether the function may change with the time."""
        guarded = self._tracer.needs_time or bool(self._first.trace.guards)
        return guarded or bool(self._first.trace.output.varies & TIME)

    @property
    def needs_time(self) -> bool:
        """Whether the function is traced anew at each time."""
        return self._tracer.needs_time

    def guards(self, t: float) -> list[tuple[Node, bool]]:
        """The folded tests of the time that lead to the graph `at` this one, and their outcomes."""
        return [(fold(test, {}), held) for test, held in self._found(t)[0].trace.guards]

    @property
    def precision(self) -> float:
        """The rounding error of the coarsest type that the function computes in."""
        types = {node.dtype for node in self._first.nodes if node.dtype.kind in "fc"}
        return max(float(np.finfo(dtype).eps) for dtype in (*types, np.dtype(float)))

    def at(self, t: float) -> tuple[Node, Timed]:
        """The graph that holds at a time, and its inputs that depend on the time."""
        timed: Timed = {"t": np.array([[self.clock(t)]])}
        if not (self._tracer.needs_time or self._first.trace.guards):
            return self._first.graph(), timed
        variant, nodes = self._found(t)
        for i in variant.changing:
            constant = nodes[i]
            assert isinstance(constant, Constant)
            timed[i] = constant.values[:, None].astype(widened(constant.dtype))
        return variant.graph(), timed

    def _found(self, t: float) -> tuple[_Variant, list[Node]]:
        return self._kept(self.clock(t))

    def _find(self, t: float) -> tuple[_Variant, list[Node]]:
        if not self._tracer.needs_time:
            for variant in self._variants:
                if all(bool(value_at(test, t)) == held for test, held in variant.trace.guards):
                    return variant, variant.nodes
        trace = self._tracer(t)
        nodes = ordered([trace.output])
        self._jumps |= trace.jumps
        if not self._tracer.needs_time:
            tests = [test for test, _ in trace.guards]
            self._jumps |= jumps_in([trace.output, *tests], *self._span)
        for variant in self._variants if self._tracer.needs_time else ():
            if (changed := _changed_constants(variant.nodes, nodes)) is not None:
                if not changed <= variant.changing:
                    variant.changing, variant.folded = variant.changing | changed, None
                return variant, nodes
        self._variants = [_Variant(trace, nodes), *self._variants[:_MOST_VARIANTS]]
        return self._variants[0], nodes

    def unfolded(self, t: float) -> list[Node]:
        """The output of the trace at a time, and then the tests of the time that led to it."""
        variant, nodes = self._found(t)
        if self._tracer.needs_time:
            return nodes[-1:]
        return [variant.trace.output, *(test for test, _ in variant.trace.guards)]


def _changed_constants(before: list[Node], now: list[Node]) -> set[int] | None:
    """The places of the constants in which two traces differ, or None if they differ in more."""
    if len(before) != len(now):
        return None
    twin, changed = dict(zip(before, now, strict=True)), set()
    for i, (a, b) in enumerate(twin.items()):
        if (type(a), a.size, a.dtype) != (type(b), b.size, b.dtype):
            return None
        if tuple(twin[source] for source in a.inputs) != b.inputs:
            return None
        if isinstance(a, Constant) and isinstance(b, Constant):
            if not np.array_equal(a.values, b.values, equal_nan=True):
                changed.add(i)
        elif isinstance(a, Gather) and isinstance(b, Gather):
            if not np.array_equal(a.index, b.index):
                return None
        elif identity(a) != identity(b):
            return None
    return changed
