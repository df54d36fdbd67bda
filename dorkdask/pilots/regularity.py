"""What in a model's graph could hide from a few dozen members."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..evaluation import Partition, by_member, compile
from ..evaluation.switches import moving_switches
from ..graph.affine import as_matrix
from ..graph.nodes import MEMBER, TIME, Apply, Combination, Constant, Input, Mapped, Node, ordered
from ..graph.walking import Rules, walk
from ..integrators import Dynamics
from ..model import Ensemble
from .policy import POLICY

_MOST_SHAPES, _SHAPES_AT_ONCE = 256, 16


def obstacle(dynamics: Dynamics) -> str:
    """Why followers cannot take the pilots' automatic steps, or nothing if they can.

    Those steps are short where a pilot passes a jump, and each follower passes it elsewhere.
    """
    system = dynamics.system
    if system.rest is None:
        return ""
    start, end = system.problem.t_span
    times = [start, *(np.nextafter(t, end) for t in system.rest.program.switches if t < end)]
    for graph in dict.fromkeys(system.rest.at(float(t))[0] for t in times):
        for switch in moving_switches(graph):
            if switch.jumps and any(side.has_state for side in switch.sides):
                return "rhs jumps where the state passes a threshold"
            if switch.jumps:
                return "rhs jumps at a time that differs between members"
    return ""


@dataclass(frozen=True)
class Regularity:
    """Of one graph.

    Attributes
    ----------
    polynomial
        Whether it has only sums and products. These have no threshold.
    rare
        Whether some function of the parameters may be nil for most members and yet large for a few.
    eventful
        Whether members may need short steps at times of their own.
    narrow_rows
        Where each shape peaks that a member's number multiplies, if it covers only a few rows.
    row_cost
        Of evaluating one row for one member.
    """

    polynomial: bool
    rare: bool
    eventful: bool
    narrow_rows: np.ndarray
    row_cost: float

    @classmethod
    def of(cls, graph: Node, ensemble: Ensemble, partition: Partition) -> "Regularity":
        """It depends on nothing but the model and its parameters."""
        nodes = [node for node in ordered([graph]) if node.varies & MEMBER]
        curved = [node for node in nodes if isinstance(node, Apply) and not _is_polynomial(node)]
        timed = any(node.varies == TIME | MEMBER for node in curved)
        fixed = [n for n in nodes if n.varies == MEMBER and isinstance(n, Apply | Input)]
        # A parameter that is a whole field has been read at every row already.
        fields = any(isinstance(n, Input) and 2 * n.size > max(graph.size, 64) for n in fixed)
        rare = timed or fields or _any_is_mostly_flat(fixed, ensemble, partition)
        cost = sum(node.size * (10 if node in curved else 2) for node in nodes) / graph.size
        rows = _narrow_rows(graph) if rare else np.zeros(0, int)
        return cls(not curved, rare, timed or bool(moving_switches(graph)), rows, cost)


def _is_polynomial(node: Apply) -> bool:
    if node.function is np.power and isinstance(power := node.inputs[1], Constant):
        return power.size == 1 and power.values[0] in (2, 3, 4)
    return node.function in (np.multiply, np.square, np.conjugate)


def _any_is_mostly_flat(nodes: Sequence[Node], ensemble: Ensemble, partition: Partition) -> bool:
    """Whether most members of a sample have nearly one value, as for a flag or a heavy tail."""
    if not nodes:
        return False
    members = np.unique(np.linspace(0, ensemble.drawn.size - 1, POLICY.rarity_sample, dtype=int))
    values = compile(nodes, partition).bind(by_member(ensemble.drawn.values(members)))({})
    numbers = []
    for node, value in zip(nodes, values, strict=True):
        rows, value = partition.rows(node.size), np.nan_to_num(value + 0.0, posinf=0, neginf=0)
        value = value.real + value.imag
        if isinstance(node, Input) or node.size <= _MOST_SHAPES // 8:
            numbers.append(rows.whole(value))
        else:
            mixture = np.random.default_rng(0).standard_normal((node.size, 1))
            numbers.append(rows.inner(rows.own(mixture), value))
    table = np.vstack(numbers)
    gaps = abs(table - np.median(table, axis=1, keepdims=True))
    flat = np.quantile(gaps, 0.75, axis=1) <= POLICY.flatness * gaps.max(axis=1)
    return partition.rows(1).replicated(lambda: bool(flat.any()))


def _narrow_rows(graph: Node) -> np.ndarray:
    """Follow each entry of the short nodes through the graph, as if all functions were sums."""
    order, long = ordered([graph]), graph.size / 8
    short = {s: None for n in order if n.size > long for s in n.inputs if s.size <= long}
    entries = [(node, i) for node in short if node.varies & MEMBER for i in range(node.size)]
    rows = []
    for first in range(0, min(len(entries), _MOST_SHAPES), _SHAPES_AT_ONCE):
        some = entries[first : first + _SHAPES_AT_ONCE]
        known = {node: np.zeros((node.size, len(some))) for node in short}
        for column, (node, i) in enumerate(some):
            known[node][i, column] = 1
        rules: Rules[np.ndarray] = {
            Node: partial(_summed, len(some)),
            Combination: _combined,
            Mapped: lambda node, inputs: abs(node.map(inputs[0].astype(node.inputs[0].dtype))),
        }
        reach = np.nan_to_num(walk([graph], rules, known)[0], posinf=0)
        covered = (reach > reach.max(axis=0) / 10).sum(axis=0)
        rows += reach.argmax(axis=0)[(covered > 0) & (covered < long)].tolist()
    return np.unique(np.array(rows, int))


def _summed(width: int, node: Node, inputs: list[np.ndarray]) -> np.ndarray:
    reach = sum(inputs, np.zeros((node.size, width)))
    for source in node.inputs:
        if isinstance(source, Constant) and np.ptp(shape := abs(source.values + 0.0)) > 0:
            reach *= abs(shape - np.median(shape))[:, None]  # as for a mask
    return reach


def _combined(node: Combination, inputs: list[np.ndarray]) -> np.ndarray:
    pairs = zip(node.weights, inputs, strict=True)
    return np.asarray(sum(abs(as_matrix(weight, len(x))) @ x for weight, x in pairs))
