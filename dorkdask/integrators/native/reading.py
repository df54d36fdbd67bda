"""A function of the state that is read after each of some steps, without leaving the tile."""

from collections.abc import Hashable

from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.linear import copy
from ...evaluation.native.lowering import Lowered
from ...evaluation.native.machine import BLOCK, Nested, Operation, Tile
from ...evaluation.native.real_graph import real_graph, real_size
from ...graph.nodes import Input, Node, ordered


class Reading:
    """Of a graph, in up to `most` steps of a state with so many real rows. Raises `NotCompiled`.

    Attributes
    ----------
    times, rows
        The buffers of the time after each step, and of the `size` real rows that are read there.
    fixed
        The nodes that are fixed for a member, and their buffers.
    timed
        Whether it needs the times.
    """

    def __init__(self, tile: Tile, graph: Node, state_rows: int, most: int) -> None:
        self._tile, self.size = tile, real_size(graph)
        self._real, fixed = real_graph([graph])
        sizes = {node.name: node.size for node in ordered(self._real) if isinstance(node, Input)}
        if sizes.get("state", state_rows) != state_rows:
            raise NotCompiled("it reads a state of another type")
        self.fixed = {node: tile.allocate(real_size(node)) for node in fixed}
        self.timed, self._t, self._value = "t" in sizes, tile.allocate(1), tile.allocate(self.size)
        self.times, self.rows = tile.allocate(most + BLOCK), tile.allocate(most * self.size + BLOCK)
        self._from = dict[int, Nested]()

    def after(self, place: int, state: int) -> list[Operation]:
        """The operations that follow a step which leaves its result in the buffer `state`."""
        tile = self._tile
        if state not in self._from:
            inputs: dict[Hashable, int] = {"state": state, "t": self._t}
            inputs |= self.fixed.items()
            self._from[state] = Nested(Lowered(tile, self._real, inputs).into(self._value))
        clock = [copy(tile, self._t, self.times + place, 1)] * self.timed
        kept = copy(tile, self.rows + place * self.size, self._value, self.size)
        return [*clock, self._from[state], kept]
