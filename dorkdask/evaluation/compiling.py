"""The one way from a graph to a function of dense blocks.

A kernel begins in NumPy, and turns native once that would have saved the time of compiling. So it
loses at most that time. Only counts decide, and each binding counts for itself, so that neither the
clock nor the order of threads changes a result.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from ..caching import cached_property
from ..graph.nodes import Apply, Combination, Input, Node
from .dense import Inputs, NumPyKernel, costs_of
from .native.batch import NativeKernel
from .native.entrywise import rule_for
from .native.jit import NotCompiled
from .native.lowering import INSTRUCTIONS
from .native.real_graph import real_size
from .partition import WHOLE, Partition

Bound = Callable[[Inputs], list[np.ndarray]]
"""From the inputs that are not parameters to the outputs, which may be narrower than a block."""

# All in the units of `cost_of`, of which a microsecond has about 2,000.
NUMPY_CALL = 4_000
"""What Python adds to each pass over a block."""

NATIVE_CALL = 40_000
"""What it adds to a whole evaluation in native code."""

_ANY_GRAPH, _EACH_NODE, _EACH_ROW = 3e7, 5e6, 600
"""Of lowering and compiling."""

FUSED = 0.25
"""The share of NumPy's time that entrywise functions and sparse sums take in fused loops."""

_COPY = 1.5
"""Of an entry, between a block and a tile."""


def compiling_cost(costs: dict[Node, float]) -> float:
    """For the graph that has these `costs_of`."""
    return _ANY_GRAPH + sum(_EACH_NODE + _EACH_ROW * node.size for node in costs)


def passes(costs: dict[Node, float]) -> int:
    """How often NumPy is called for one evaluation."""
    return sum(len(node.inputs) if isinstance(node, Combination) else 1 for node in costs)


def fusion_saves(costs: dict[Node, float]) -> float:
    """What each member's evaluation takes less on a tile. BLAS and FFTs are as fast as they get."""
    saved = 0.0
    for node, cost in costs.items():
        if isinstance(node, Combination):
            cost -= sum(w.size / 5 for w in node.weights if isinstance(w, np.ndarray))
        fuses = isinstance(node, Combination) or (
            isinstance(node, Apply) and (isinstance(node.function, np.ufunc) or rule_for(node))
        )
        copied = sum(map(real_size, (node, *node.inputs)))
        saved += (1 - FUSED) * cost if fuses else -2 * _COPY * copied
    return saved


class Kernel:
    """Computes some nodes for dense blocks. `compile` makes one.

    Attributes
    ----------
    owns_result
        Whether the first output is always a new and full array.
    """

    def __init__(self, outputs: Sequence[Node], may_compile: bool = True) -> None:
        self._outputs, self._plain = outputs, NumPyKernel(outputs)
        self.owns_result = self._plain.owns_result
        self._may_compile = may_compile and any(node.has_state for node in outputs)

    @cached_property
    def _costs(self) -> dict[Node, float]:
        return costs_of(self._outputs)

    @cached_property
    def _counts(self) -> tuple[float, float, float]:
        """What native code should save in a call and for a member, and what it costs to make."""
        inputs = {
            s for node in self._costs for s in node.inputs if isinstance(s, Input) and s.varies
        }
        copied = sum(map(real_size, {*inputs, *self._outputs}))
        return (
            NUMPY_CALL * passes(self._costs) - NATIVE_CALL,
            fusion_saves(self._costs) - _COPY * copied,
            compiling_cost(self._costs),
        )

    @cached_property
    def _native(self) -> NativeKernel | None:
        with suppress(NotCompiled):
            return NativeKernel(self._outputs)
        return None

    def _is_faster(self, native: NativeKernel, members: int) -> bool:
        """By the operations that it turned out to have, which may call NumPy back."""
        machine, costs = native.batch.machine, self._costs
        own = NATIVE_CALL + max(members, machine.tile.lanes) * machine.cost / INSTRUCTIONS
        return own < NUMPY_CALL * passes(costs) + members * sum(costs.values())

    def bind(self, parameters: Inputs) -> Bound:
        """For the members that have these parameters, and for one thread at a time."""
        function = self._plain.bind(parameters)
        if not self._may_compile:
            return function
        saved: float | None = 0.0

        def evaluate(inputs: Inputs) -> list[np.ndarray]:
            nonlocal function, saved
            if saved is not None:
                (each_call, each_member, price), members = self._counts, _width(inputs)
                saved += each_call + members * each_member
                if saved > price:
                    saved, native = None, self._native
                    if native is not None and self._is_faster(native, members):
                        function = native.bind(parameters)
            return function(inputs)

        return evaluate


def _width(inputs: Inputs) -> int:
    return max(block.shape[-1] for block in inputs.values() if block is not None)


def compile(outputs: Sequence[Node], partition: Partition = WHOLE) -> Kernel:
    """The kernel for the rows of some nodes that this process holds."""
    local = partition.local(outputs)
    # Slabs exchange their halos for a whole block at once, and tiles would not.
    return Kernel(local, may_compile=local is outputs)
