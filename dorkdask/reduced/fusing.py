"""A follower's step with its solves and sums folded into a few matrix products.

A built-in scheme is linear in the state and the slopes. So one step on the identity matrix shows
what each stage is made of. This pays for two stages, and no longer for more.
"""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from itertools import pairwise

import numpy as np

from ..evaluation import Kernel
from ..graph.affine import as_matrix
from ..graph.nodes import STATE, Combination, Input, Node, ordered
from ..integrators import (
    IMEX,
    BlockFlow,
    CrankNicolsonLeapfrog,
    ExponentialRK,
    GdDORK,
    LinearPart,
    Step,
)

_STAGES = 2

Levels = list[np.ndarray]


def can_fuse(output: Node, steps: Sequence[Step]) -> bool:
    """Whether `Fused` can take these steps on a graph that does not depend on the time."""
    scheme, dt = steps[0].integrator, steps[0].dt
    known = type(scheme) in (IMEX, CrankNicolsonLeapfrog, ExponentialRK, GdDORK)
    short = getattr(scheme, "order", 2) <= _STAGES and not getattr(scheme, "tableau", None)
    alike = all(step.integrator is scheme and step.dt == dt for step in steps)
    return known and short and alike and isinstance(output, Combination)


class Fused:
    """Any of a run of equal steps. Its vectors are the time levels, and each stage's terms."""

    def __init__(self, output: Node, linear: LinearPart, step: Step, levels: int) -> None:
        assert isinstance(output, Combination)
        rank, state = output.size, next(filter(_is_state, ordered([output])), None)
        weights = dict(zip(output.inputs, output.weights, strict=True))
        own = weights.pop(state, 0.0) if state is not None else 0.0
        self._rank, self._levels, terms = rank, levels, list(weights)
        edges = np.cumsum([0, *(term.size for term in terms)]).tolist()
        self._known = levels * rank + (output.offset is not None)
        unit = np.eye(self._known + _STAGES * edges[-1])
        self._stages: list[tuple[Kernel, int, list[slice]]] = []

        def slope(t: float, Y: np.ndarray) -> np.ndarray:
            known = self._known + len(self._stages) * edges[-1]
            places = [slice(known + a, known + b) for a, b in pairwise(edges)]
            used = 1 + int(np.flatnonzero(Y.any(axis=0)).max(initial=0))
            self._stages.append((Kernel(_fed(terms, Y[:, :used])), used, places))
            total = as_matrix(own, rank) @ Y
            for weight, place in zip(weights.values(), places, strict=True):
                total = total + as_matrix(weight, rank) @ unit[place]
            offset = output.offset
            return total if offset is None else total + offset[:, None] * unit[levels * rank]

        ending = step.take(BlockFlow(slope, linear), *np.split(unit[: levels * rank], levels))
        self._ending = np.ascontiguousarray(
            ending[:, : self._known + len(self._stages) * edges[-1]]
        )

    def bound(self, parameters: dict[Hashable, np.ndarray]) -> Callable[[Levels, int], Levels]:
        """A function from the time levels to those after a number of steps."""
        stages = [(kernel.bind(parameters), used, at) for kernel, used, at in self._stages]
        rank, held = self._rank, self._levels * self._rank

        def advance(levels: Levels, count: int) -> Levels:
            now, then = np.empty((2, self._ending.shape[1], levels[0].shape[1]))
            np.concatenate(levels, out=now[:held])
            now[held : self._known] = then[held : self._known] = 1
            for _ in range(count):
                for evaluate, used, places in stages:
                    for place, value in zip(places, evaluate({"state": now[:used]}), strict=True):
                        now[place] = value
                np.matmul(self._ending, now, out=then[:rank])
                then[rank:held] = now[: held - rank]
                now, then = then, now
            return np.split(now[:held], self._levels)

        return advance


def _is_state(node: Node) -> bool:
    return isinstance(node, Input) and node.name == "state"


def _fed(outputs: list[Node], Y: np.ndarray) -> list[Node]:
    """The graph with ``Y @ state`` in place of the state."""
    order, vectors = ordered(outputs), Input("state", Y.shape[1], np.dtype(float), STATE)
    readers = [node for node in order if any(map(_is_state, node.inputs))]
    twins: dict[Node, Node] = {}
    for node in order:
        if _is_state(node):
            twins[node] = Combination([np.ascontiguousarray(Y)], [vectors], None, len(Y))
        elif node.has_state:
            twins[node] = twin = copy(node)
            twin.inputs = tuple(twins.get(source, source) for source in node.inputs)
            # A single product that reads the state takes in Y, and saves a product of its own.
            alone = readers == [node] and len(node.inputs) == 1
            if alone and isinstance(twin, Combination):
                twin.inputs, twin.weights = (vectors,), (as_matrix(twin.weights[0], len(Y)) @ Y,)
    return [twins.get(node, node) for node in outputs]
