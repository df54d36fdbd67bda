"""A graph that each follower evaluates only once, in native code: its start, or a residual."""

from collections.abc import Hashable
from copy import copy

import numpy as np

from ..caching import cached_property
from ..evaluation import as_real
from ..evaluation.compiling import compiling_cost
from ..evaluation.dense import costs_of
from ..evaluation.native import jit
from ..evaluation.native.batch import Batch
from ..evaluation.native.linear import Product, fill, squares
from ..evaluation.native.lowering import Lowered
from ..evaluation.native.real_graph import Entrywise, real_graph
from ..graph.nodes import STATE, Constant, Input, Node, ordered
from ..integrators.native.step_list import shared_tile
from .terms import Inputs

_SAVED = 0.7
"""Of NumPy's time. Even the dense products gain, because they are too thin for BLAS."""

_OWN = 0.5
"""The share of its compiling that is left, since the steps have its products and its copies."""

_NORM_SAVES = 3
"""For each row, which NumPy writes out and reads again."""


def all_changing(output: Node) -> Node:
    """The same graph, with nothing left to compute beforehand but its constants."""
    twins: dict[Node, Node] = {}
    for node in ordered([output]):
        twins[node] = twin = node if isinstance(node, Constant) else copy(node)
        if twin is not node:
            twin.inputs, twin.varies = tuple(twins[source] for source in node.inputs), STATE
    return twins[output]


def zero_unless_finite(real: Node) -> Node:
    """For a node of a real graph."""
    return Entrywise(np.where, Entrywise(np.isfinite, real), real, Constant(np.zeros(1)))


class SinglePass:
    """Gives the real rows of `output`. Threads may share it, and it is pickled without its code.

    Parameters
    ----------
    members
        How many members a run takes through graphs of its form. That decides whether to compile.
    norm
        Give the square of its norm instead, and that of its product with `harmless`. Unless
        it is `strict`, entries that are not finite count as zero.
    """

    def __init__(
        self,
        output: Node,
        members: int,
        norm: bool = False,
        harmless: np.ndarray | None = None,
        strict: bool = True,
    ) -> None:
        self._output, self._members = output, members
        self._norm, self._harmless, self._strict = norm, harmless, strict

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    @cached_property
    def _compiled(self) -> tuple[Batch, list[Hashable]] | None:
        costs = costs_of([output := all_changing(self._output)])
        saved = _SAVED * sum(costs.values()) + _NORM_SAVES * output.size * self._norm
        if not saved * self._members > _OWN * compiling_cost(costs):
            return None
        try:
            batch, names = self._batch(output)
        except jit.NotCompiled:
            return None
        return None if batch.machine.calls_back else (batch, names)

    def _batch(self, output: Node) -> tuple[Batch, list[Hashable]]:
        tile, ((real,), _) = shared_tile(), real_graph([output])
        if not self._strict:
            real = zero_unless_finite(real)
        sizes = {node.name: node.size for node in ordered([real]) if isinstance(node, Input)}
        buffers = {name: tile.allocate(size) for name, size in sizes.items()}
        result = tile.allocate(real.size), real.size
        ops = Lowered(tile, [real], buffers).into(result[0])
        if self._norm:
            sums = tile.allocate(2)
            ops += [fill(tile, sums, [0.0, 0.0]), squares(tile, sums, [result])]
            if (harmless := self._harmless) is not None:
                parts = tile.allocate(len(harmless)), len(harmless)
                ops += [
                    Product(tile, harmless).on(parts[0], [result]),
                    squares(tile, sums + 1, [parts]),
                ]
            result = sums, 2
        return Batch(tile, [(buffers[name], sizes[name]) for name in sizes], ops, [result]), [
            *sizes
        ]

    def __call__(self, inputs: Inputs, count: int) -> np.ndarray | None:
        """For so many members, whose parameters are among the inputs. None leaves it to NumPy."""
        if not self._members or jit.obstacle() or self._compiled is None:
            return None
        batch, names = self._compiled
        return batch([as_real(inputs[name]) for name in names], count)[0]
