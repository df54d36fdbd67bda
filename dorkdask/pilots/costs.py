"""What steps cost a follower, and a member at full order, in the units of `cost_of`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from ..evaluation import cost_of
from ..evaluation.compiling import FUSED, fusion_saves
from ..evaluation.dense import costs_of
from ..evaluation.native.entrywise import cost, rule_for
from ..evaluation.native.lowering import INSTRUCTIONS
from ..graph.nodes import Apply, Combination, Node
from ..integrators import Band, Costs, Dynamics, Step, work_of
from ..reduced.model import ReducedModel

_SUMS = 12 / INSTRUCTIONS
"""For each row of a stage on a tile."""


class _InLanes(Band):
    """A full matrix in each lane, by the instructions of its `Elimination`."""

    def costs(self, evaluation: float) -> tuple[float, float]:
        size = self.size
        forming = size * evaluation + (size**3 + 24 * size**2) / INSTRUCTIONS
        return forming, (3 * size**2 + 24 * size) / INSTRUCTIONS


def _on_tile(node: Node, in_numpy: float) -> float:
    if isinstance(node, Combination):
        entries = (w.size if np.ndim(w) else node.size for w in node.weights)  # type: ignore[union-attr]
        return (sum(entries) + 2 * node.size) / INSTRUCTIONS
    if isinstance(node, Apply) and (rule := rule_for(node)) is not None:
        return node.size * cost(rule[0]) / INSTRUCTIONS
    # Complex products are a few real ones, and the rest is left to NumPy.
    return in_numpy * (FUSED if node.dtype.kind == "c" else 1)


def follower_costs(model: ReducedModel) -> Costs:
    """Of an evaluation and of a solve."""
    graphs, rank = model.rest.graphs if model.rest else [], model.rank
    outputs = [[graph.output, *graph.misfits * model.wary] for graph in graphs]
    if not model.is_native:
        product = (model.linear is not None) * (rank**2 / 5 + rank)
        return Costs(rank, max((cost_of(*own) for own in outputs), default=0), product, product)
    each = (sum(_on_tile(*pair) for pair in costs_of(own).items()) for own in outputs)
    product = (model.linear is not None) * rank**2 / INSTRUCTIONS
    return Costs(rank, max(each, default=0), product, 0.0, sums=_SUMS)  # solves are in the sums


def follower_work(model: ReducedModel, stages: int) -> float:
    """In a window with so many stages."""
    band = (_InLanes if model.is_native else Band)(None, model.rank, None)
    return work_of(model.steps, stages, follower_costs(model), lambda: band)


def full_work(dynamics: Dynamics, steps: Sequence[Step], stages: int, native: bool) -> float:
    """The same at full order, which has `native` code if the followers have."""
    costs, system = dynamics.costs, dynamics.system
    if native:
        graphs = [system.rest.at(steps[0].t)[0]] if system.rest else []
        share = FUSED if all(scipy.sparse.issparse(A.A) for A in system.matrices) else 1
        rest = costs.rest - max(fusion_saves(costs_of(graphs)), 0)
        linear, solve = share * costs.linear, share * costs.solve
        costs = replace(costs, rest=rest, linear=linear, solve=solve, sums=2 * _SUMS)
    return work_of(steps, stages, costs, lambda: dynamics.band)
