"""Sketches of what the pilots' states and nonlinear terms were, over a few steps."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from ..caching import cached_property
from ..evaluation import Partition, Sketch, System, TermBasis, Terms, compile
from ..graph.nodes import MEMBER, Node
from .policy import POLICY


class WatchedGraph:
    """A graph, bound to some members, that also gives the values of its nonlinear terms."""

    def __init__(
        self, graph: Node, parameters: dict[Hashable, np.ndarray], partition: Partition
    ) -> None:
        self._partition = partition
        self.terms, self._graph, self._parameters = Terms(graph), graph, parameters

    @cached_property
    def _bound(self) -> Callable:
        return compile([self._graph, *self.terms.watched], self._partition).bind(self._parameters)

    @cached_property
    def _terms_alone(self) -> Callable:
        return compile(self.terms.watched, self._partition).bind(self._parameters)

    def seen(self, inputs: dict) -> dict[Node, np.ndarray]:
        """The values of the terms, without that of the graph."""
        return dict(zip(self.terms.watched, self._terms_alone(inputs), strict=True))

    def __call__(self, inputs: dict) -> tuple[np.ndarray, dict[Node, np.ndarray]]:
        value, *seen = self._bound(inputs)
        return value, dict(zip(self.terms.watched, seen, strict=True))


@dataclass
class TermRecord:
    """What is known of the terms of one graph."""

    terms: Terms
    width: int
    partition: Partition
    sketches: dict[Node, Sketch] = field(default_factory=dict)
    gaps: dict[tuple[Node, ...], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """For each switch and row, the lowest and the highest difference of its two sides."""

    def add(self, seen: dict[Node, np.ndarray], mixing: np.ndarray) -> None:
        """Take in one evaluation."""
        for term in self.terms.nodes:
            if term not in self.sketches:
                self.sketches[term] = Sketch(self.partition.rows(term.size), self.width, term.dtype)
            elif term.varies == MEMBER:
                continue  # it is the same at every stage
            self.sketches[term].add(seen[term], mixing)
        for pair in {one.sides for found in self.terms.switches.values() for one in found}:
            gap = seen[pair[0]] - seen[pair[1]] if len(pair) > 1 else seen[pair[0]]
            low, high = self.gaps.get(pair, (np.inf, -np.inf))
            self.gaps[pair] = np.fmin(low, gap.min(axis=1)), np.fmax(high, gap.max(axis=1))

    @cached_property
    def bases(self) -> dict[Node, TermBasis]:
        """For each term, once all evaluations are in."""
        return {
            term: TermBasis(*sketch.basis(), self._edges(term))
            for term, sketch in self.sketches.items()
        }

    def _edges(self, term: Node) -> np.ndarray:
        """Rows at which a member may switch, or would be the first to."""
        rows = [np.zeros(0, int)]
        for switch in self.terms.switches[term]:
            low, high = self.gaps[switch.sides]
            distance = self.partition.rows(term.size).whole(np.maximum(low, -high) / (high - low))
            near = np.flatnonzero(distance < POLICY.near_switch)
            # Beside a kink the term is continuous, so a row tells of its neighbours.
            rows.append(
                near if switch.jumps else near[:: max(len(near) // POLICY.rows_at_a_kink, 1)]
            )
            further = np.flatnonzero((distance > 0) & (distance < POLICY.far_switch))
            rows.append(
                further[np.argsort(distance[further], kind="stable")[: POLICY.rows_before_a_switch]]
            )
        return np.unique(np.concatenate(rows))


class Recording:
    """Of one window. Evaluations count only when the step that they belong to is accepted.

    Attributes
    ----------
    stride
        Only every so many stages are recorded.
    """

    def __init__(self, system: System, dtype: np.dtype, pilots: int, width: int, key: int) -> None:
        self._partition = partition = system.partition
        self.states, self.stride = Sketch(partition.rows(system.problem.shape[0]), width, dtype), 1
        self.records: dict[Node, TermRecord] = {}
        self.times: dict[tuple[str, float], None] = {}
        self.stages = 0
        self._pilots, self._width, self._points = pilots, width, system.problem.shape[0]
        self._random = np.random.default_rng([key, 3])
        self._pending: list[tuple[Node, Terms, np.ndarray, dict[Node, np.ndarray]]] = []
        self._wanted: list[Node] = []
        self._pending_times: list[tuple[str, float]] = []

    @property
    def entries(self) -> int:
        """In all sketches, whoever holds their rows."""
        rows = sum(term.size for record in self.records.values() for term in record.sketches)
        return (self._points + rows) * self._width

    def note(self, kind: str, t: float) -> None:
        """Count a stage, at whose time the followers will evaluate the term of this kind."""
        self._pending_times.append((kind, t))

    def wants(self, kind: str, t: float, graph: Node) -> bool:
        """Count a stage, and say whether to `hold` it."""
        self.note(kind, t)
        known = graph in self.records or graph in self._wanted
        due = (self.stages + len(self._pending_times)) % self.stride == 0
        if wanted := not known or (due and len(self._wanted) < 8):
            self._wanted.append(graph)
        return wanted

    def hold(self, graph: Node, terms: Terms, X: np.ndarray, seen: dict[Node, np.ndarray]) -> None:
        """Keep an evaluation until the step's fate is known."""
        self._pending.append((graph, terms, X, seen))

    def reject(self) -> None:
        """Forget the stages since the last `accept`."""
        self._pending, self._pending_times, self._wanted = [], [], []

    def accept(self) -> None:
        """Take them in."""
        for graph, terms, X, seen in self._pending:
            mixing = self._mixing()
            self.states.add(X, mixing)
            if graph not in self.records:
                self.records[graph] = TermRecord(terms, self._width, self._partition)
            self.records[graph].add(seen, mixing)
        self.times |= dict.fromkeys(self._pending_times)
        self.stages += len(self._pending_times)
        self.reject()

    def add_state(self, X: np.ndarray) -> None:
        """Take in the pilots' state at the end of a step."""
        self.states.add(X, self._mixing())

    def _mixing(self) -> np.ndarray:
        return self._random.standard_normal((self._pilots, self._width)) / self._width**0.5
