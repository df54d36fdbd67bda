"""Times and made-up states at which a graph is compared with its function, before a run.

Snapshots alone would miss a term that acts only between them. So the times cover the span and lie
between its switches, and the states are picked so that each test in the graph comes out both ways.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import cycle, islice, pairwise
from typing import NamedTuple

import numpy as np

from ...evaluation import by_member, compile
from ...graph.nodes import Apply, Node, ordered
from ...graph.program import Program, spread_over
from ...graph.tracing import is_declared
from ...integrators import Meter
from ...model import Ensemble, Timed
from .trial import Trial

_TIMES, _MOST_INTERVALS = 7, 12
"""Each costs a call of the function and one of the graph."""

_CANDIDATES, _CANDIDATE_ENTRIES, _LEAST_CANDIDATES = 48, 200_000, 4
"""Only the graph sees these, all in one block. A large grid gets fewer."""

_ALWAYS, _MOST_PICKED = (0, 12, 14, -1), 8
"""Whatever its tests, a graph gets a near state, two far ones, and a decayed one."""

_REACHES = (1, 0.3, 3, 10, 100, 1e4)
"""How far a state is moved, in units of its field's size. The nearer ones are preferred."""

_KINKS = frozenset[object]([np.maximum, np.minimum, np.fmax, np.fmin])


class Probe(NamedTuple):
    """A member at a time, and a column with a state that it need never reach."""

    t: float
    member: int
    state: np.ndarray


def probes(ensemble: Ensemble, program: Program, trial: Trial) -> Iterator[Probe]:
    """Each state that was picked for a graph, and then one of them for each further time."""
    picked: dict[Node, Iterator[tuple[int, np.ndarray]]] = {}
    for t in _times(program, *ensemble.t_span):
        graph, timed = program.at(t)
        count = 1
        if graph not in picked:
            states = _picked(ensemble, graph, timed, trial)
            picked[graph], count = cycle(states), len(states)
        yield from (Probe(t, *one) for one in islice(picked[graph], count))


def _times(program: Program, start: float, end: float) -> list[float]:
    intervals = [pair for pair in pairwise([start, *program.switches, end]) if pair[0] < pair[1]]
    some = intervals[:: len(intervals) // _MOST_INTERVALS + 1] if program.switches else []
    return [*spread_over(start, end, _TIMES), *(spread_over(*pair, 1)[0] for pair in some)]


def _picked(
    ensemble: Ensemble, graph: Node, timed: Timed, trial: Trial
) -> list[tuple[int, np.ndarray]]:
    """A few members and states, among which each test has each outcome that any candidate shows."""
    nodes = [node for node in ordered([graph]) if isinstance(node, Apply)]
    # Code that cannot be seen may loop or crash on a state that is far from any real one.
    X = _candidates(ensemble, trial, not any(is_declared(n) and n.has_state for n in nodes))
    members = np.linspace(0, ensemble.shape[1] - 1, X.shape[1]).astype(int)
    tests = [test for node in nodes if (test := _test_in(node)) is not None]
    columns = sorted({j % X.shape[1] for j in _ALWAYS})
    with suppress(Exception):  # a table may refuse some of them
        given = {"state": X, "dW": np.ones((trial.processes, X.shape[1])), **timed}
        if tests:
            outcomes = compile(tests).bind(by_member(ensemble.drawn.values(members)))(given)
            columns = _covering(outcomes, X.shape[1], columns)
    return [(int(members[j]), X[:, [j]]) for j in columns]


def _test_in(node: Apply) -> Node | None:
    """The booleans that say which of its forms it takes."""
    if node.function in _KINKS and node.dtype.kind == "f":
        return Apply(np.equal, [node, node.inputs[0]], np.dtype(bool))
    return node if node.dtype.kind == "b" else None


def _covering(outcomes: list[np.ndarray], count: int, columns: list[int]) -> list[int]:
    """The columns, and those that add most cases of a test that holds nowhere, in part, or all."""
    cases = []
    for held in outcomes:
        anywhere, everywhere = held.any(axis=0), held.all(axis=0)
        cases += [~anywhere, anywhere & ~everywhere, everywhere]
    shown = np.array([np.broadcast_to(case, count) for case in cases])
    while len(columns) < _MOST_PICKED:
        gains = shown[~shown[:, columns].any(axis=1)].sum(axis=0)
        if not gains.any():
            break
        columns = [*columns, int(gains.argmax())]
    return columns


def _candidates(ensemble: Ensemble, trial: Trial, far: bool) -> np.ndarray:
    """The initial states, moved up, down and both ways by several times their size, or decayed."""
    (start, end), near = ensemble.t_span, trial.states[-1][1]
    count = int(np.clip(_CANDIDATE_ENTRIES // len(near), _LEAST_CANDIDATES, _CANDIDATES))
    X, random = near[:, np.arange(count) % near.shape[1]], np.random.default_rng(0)
    noise = random.random(X.shape)
    if not far:
        return X * (0.7 + 0.6 * noise)
    meter = Meter(ensemble.layout, None)
    sizes = meter.typical(trial.states[0][1])
    if trial.slopes and np.isfinite(trial.slopes[0]).all():
        # A field that starts from zero has the size that its slope gives it.
        gained = meter.typical(trial.slopes[0]) * (end - start)
        sizes = np.where(trial.states[0][1].any(axis=1, keepdims=True), sizes, gained)
    for j, (reach, way) in enumerate(islice(cycle(np.ndindex(len(_REACHES), 4)), count)):
        shift = (noise[:, j], 2 * noise[:, j] - 1, -noise[:, j], 0)[way]
        decay = noise[:, j] * 0.01**reach if way == 3 else 1
        X[:, j] = X[:, j] * decay + _REACHES[reach] * sizes[:, 0] * shift
    return X
