"""A reduced model in the eigenvectors of its linear part, where solves fold into the sums.

Each stage is then a sum of the time levels and the slopes before it, with a weight for each row. A
pair of complex eigenvalues has two neighbouring rows, which mix.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ..evaluation import Sampled
from ..graph.nodes import MEMBER, Apply, Combination, Input, Node, Weight, ordered
from ..integrators.native.plan import FIRST_RESULT, Kind, Plan
from .terms import ReducedTerm

_WORST_CONDITION = 1e3
"""Of the eigenvectors, by which rounding errors grow."""


class Unsuited(Exception):
    """The model is better off as it is."""


class Eigenbasis:
    """Coefficients are ``vectors @ w``. Raises `Unsuited`."""

    def __init__(self, linear: np.ndarray) -> None:
        if not np.isfinite(linear).all():
            raise Unsuited
        try:
            values, vectors = np.linalg.eig(linear)
            order = np.argsort(values.imag == 0, kind="stable")  # pairs first, and still together
            self._values, vectors = values[order], vectors[:, order]
            self.vectors = np.where(self._values.imag < 0, -vectors.imag, vectors.real)
            self.inverse = np.linalg.inv(self.vectors)
        except np.linalg.LinAlgError:
            raise Unsuited from None
        # The vectors have about unit length, so the longest row of the inverse tells.
        if not np.linalg.norm(self.inverse, axis=1).max() < _WORST_CONDITION:
            raise Unsuited

    def term(self, term: ReducedTerm) -> ReducedTerm:
        """From w to its slope. Raises `Unsuited` if that would take another dense product."""
        return replace(term, graphs=[self._graph(graph) for graph in term.graphs])

    def _graph(self, graph: Sampled) -> Sampled:
        twins, turned = dict[Node, Node](), set[Node]()
        for node in ordered([graph.output, *graph.misfits]):
            twins[node] = node
            if isinstance(node, Input) and node.name == "state":
                turned.add(node)
            elif isinstance(node, Combination) and node.has_state:
                pairs = zip(node.weights, node.inputs, strict=True)
                weights = [_times(w, self.vectors) if s in turned else w for w, s in pairs]
                inputs = [twins[source] for source in node.inputs]
                twins[node] = Combination(weights, inputs, node.offset, node.size)
            elif node.has_state and node.inputs:
                twins[node] = copy(node)
                twins[node].inputs = tuple(twins[source] for source in node.inputs)
                if turned.intersection(node.inputs):
                    if not _is_scaling(node, turned):
                        raise Unsuited
                    turned.add(node)
        if turned.intersection([graph.output, *graph.misfits]):
            raise Unsuited
        output = twins[graph.output]
        if not isinstance(output, Combination):
            output = Combination([1.0], [output], None, output.size)
        weights, inputs = [], []
        for weight, source in zip(output.weights, output.inputs, strict=True):
            matrix = _times(weight.T if np.ndim(weight) else weight, self.inverse.T).T  # type: ignore[union-attr]
            once = source.varies in (0, MEMBER) and source.size > 1
            weights.append(1.0 if once else matrix)
            inputs.append(Combination([matrix], [source], None, output.size) if once else source)
        offset = output.offset
        offset = None if offset is None else self.inverse @ np.broadcast_to(offset, output.size)
        output = Combination(weights, inputs, offset, output.size)
        return replace(graph, output=output, misfits=[twins[node] for node in graph.misfits])

    def sums(self, plan: Plan, lengths: Sequence[float], block: int) -> list[np.ndarray]:
        """The argument of each evaluation, and then the result, for steps of these lengths.

        Each is a sum of the two time levels and the slopes so far. Its weights have the axes step,
        block of rows, term, column within the block, and row within the block.
        """
        dt, rank = np.array(lengths)[:, None], len(self._values)
        rates = np.append(self._values, np.zeros(-rank % block))
        count = FIRST_RESULT + sum(one.kind is Kind.RHS for one in plan.instructions)
        values = np.zeros(
            (FIRST_RESULT + len(plan.instructions), count, len(dt), len(rates)), rates.dtype
        )
        values[range(FIRST_RESULT), range(FIRST_RESULT)], sums = 1, list[np.ndarray]()
        for i, (kind, terms, share, _) in enumerate(plan.instructions, FIRST_RESULT):
            table = np.array(terms, float).reshape(-1, 3)
            weights = table[:, 1] + dt * table[:, 2]
            total = np.einsum("dt,tadr->adr", weights, values[table[:, 0].astype(int)])
            if kind is Kind.RHS:
                values[i, FIRST_RESULT + len(sums)] = 1
                sums.append(total)
            elif kind is Kind.SOLVE:
                values[i] = total / (1 - share * dt * rates)
            else:
                values[i] = total * rates if kind is Kind.LINEAR else total
        whole = np.array([*sums, values[plan.result]]).reshape(
            len(sums) + 1, count, len(dt), -1, block
        )
        whole, rows = whole.transpose(0, 2, 3, 1, 4), np.arange(block)
        blocks = np.zeros((*whole.shape, block))
        blocks[..., rows, rows], blocks[..., rows ^ 1, rows] = whole.real, whole.imag
        return list(blocks)


def _times(weight: Weight, matrix: np.ndarray) -> np.ndarray:
    return weight @ matrix if np.ndim(weight) else weight * matrix


def _is_scaling(node: Node, vectors: set[Node]) -> bool:
    """Whether it is one of the vectors times a real number, and so the same in any basis."""
    if not (isinstance(node, Apply) and node.function is np.multiply and node.dtype.kind == "f"):
        return False
    return any(source.size == 1 and source not in vectors for source in node.inputs)
