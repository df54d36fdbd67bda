"""Take dense blocks, with a column for each member, through operations a tile at a time."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from ...graph.interpreter import converted, widened
from ...graph.nodes import MEMBER, Input, Node, ordered
from ..dense import Inputs, NumPyKernel
from ..sketch import as_complex, as_real
from .ir import INTEGER, Function, Value, Variable
from .lowering import Lowered
from .machine import ZERO, Machine, Nested, Op, Operation, Tile, word
from .real_graph import real_graph, real_size

Buffer = tuple[int, int]
"""Its first row in the tile, and how many rows it has."""

WORK_BETWEEN_SIGNALS = 3e8
"""Native code returns to Python after about so many instructions, which take some 20 ms."""


def _transfer(f: Function) -> Value:
    """One routine for both directions and for moving on, because each takes 3 ms to compile."""
    header, row, size, inward = f.place(0), f.place(2), f.argument(3), f.argument(4).differs(0)
    column, width = f.load(header, INTEGER), f.load(header + 8, INTEGER)
    # The last tile overlaps the one before, so that none reaches past the block.
    last, stride = width - 8 * f.lanes, f.constant(8 * f.lanes, INTEGER)
    block = f.load(f.place(1), INTEGER)
    outside = block + f.where(column < last, column, last)
    source, target = (Variable(f.where(inward, *pair)) for pair in ((outside, row), (row, outside)))
    steps = f.where(inward, width, stride), f.where(inward, stride, width)
    with f.when(block.differs(0)), f.loop(0, size, 1, source, target):
        f.store(f.load(source.value, wide=True), target.value)
        source.value, target.value = source.value + steps[0], target.value + steps[1]
    f.store(column := column + f.load(f.place(5), INTEGER), header)
    return (column < width).to(INTEGER)


class Tap(Nested):
    """It does nothing, but a call of a `Batch` may ask for a buffer as it is at this place."""

    def __init__(self, key: Hashable, buffer: Buffer) -> None:
        super().__init__(())
        self.key, self.buffer = key, buffer


class Batch:
    """Operations between the buffers `inputs`, which are filled first, and `outputs`."""

    def __init__(
        self,
        tile: Tile,
        inputs: Sequence[Buffer],
        ops: Sequence[Operation],
        outputs: Sequence[Buffer],
    ) -> None:
        # The rows of the header hold the tile's column and the blocks' width, the step from one
        # column to the next, and the address of each block.
        self._inputs, self._outputs, self._lanes = inputs, outputs, tile.lanes
        taps = enumerate((op for op in ops if isinstance(op, Tap)), len(inputs) + len(outputs))
        self._taps = {tap.key: (place, tap.buffer[1]) for place, tap in taps}
        self._header = header = tile.allocate(2 + len(inputs) + len(outputs) + len(self._taps))

        def moved(place: int, buffer: Buffer, cost: float = 4) -> Op:
            rows = tile.at(header), tile.at(header + 2 + place), tile.at(*buffer)
            onward = tile.at(header + 1 if place == len(inputs) + len(outputs) - 1 else ZERO)
            return Op((_transfer,), cost * buffer[1], *rows, buffer[1], place < len(inputs), onward)

        assert outputs
        moves = [moved(*pair) for pair in enumerate([*inputs, *outputs])]
        inner = [
            moved(self._taps[op.key][0], op.buffer, 0) if isinstance(op, Tap) else op for op in ops
        ]
        self.machine = Machine(tile, [*moves[: len(inputs)], *inner, *moves[len(inputs) :]])

    def __call__(
        self,
        blocks: Sequence[np.ndarray],
        members: int,
        tiles: np.ndarray | None = None,
        taps: Sequence[Hashable] = (),
    ) -> list[np.ndarray]:
        """The outputs and then the `taps`, for these inputs, which broadcast.

        `tiles` may come from an earlier call.
        """
        lanes, width = self._lanes, max(members, self._lanes)
        given = [
            np.ascontiguousarray(np.broadcast_to(block, (rows, members)), float)
            if block.shape != (rows, members)
            or block.dtype != float
            or not block.flags.c_contiguous
            else block
            for block, (_, rows) in zip(blocks, self._inputs, strict=True)
        ]
        if members < lanes:
            given = [block.take(np.arange(lanes), 1, mode="clip") for block in given]
        results = [np.empty((rows, width)) for _, rows in self._outputs]
        words = [8 * lanes, *map(word, given), *map(word, results), *[0] * len(self._taps)]
        for place, rows in map(self._taps.__getitem__, taps):
            results.append(np.empty((rows, width)))
            words[1 + place] = word(results[-1])
        tiles = self.machine.tiles(members) if tiles is None else tiles
        self.machine.check(tiles)
        words[0] *= len(tiles)
        header = tiles[:, self._header : self._header + 1 + len(words)].view(np.int64)
        header[:, 0, 0], header[:, 0, 1] = 8 * lanes * np.arange(len(tiles)), 8 * width
        header[:, 1:, 0] = words
        rounds = int(WORK_BETWEEN_SIGNALS / (self.machine.cost * lanes * len(tiles) + 1)) + 1
        while self.machine.run(tiles, rounds):
            pass
        return results if members >= lanes else [block[:, :members].copy() for block in results]


class NativeKernel:
    """As a `NumPyKernel`, in native code. Raises `NotCompiled`."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self._all, still = outputs, [node for node in outputs if node.varies in (0, MEMBER)]
        self._outputs = outputs = [node for node in outputs if node not in still]
        real, fixed = real_graph(outputs)
        self._fixed, self._still = fixed, still
        self._fixing, tile = NumPyKernel([*fixed, *still]), Tile()
        sizes = {node.name: node.size for node in ordered(real) if isinstance(node, Input)}
        self._names = list(sizes)
        buffers = {name: tile.allocate(size) for name, size in sizes.items()}
        results = [(tile.allocate(real_size(node)), real_size(node)) for node in outputs]
        ops = Lowered(tile, real, buffers).into(*(first for first, _ in results))
        self.batch = Batch(tile, [(buffers[name], sizes[name]) for name in sizes], ops, results)

    def bind(self, parameters: Inputs) -> Callable[[Inputs], list[np.ndarray]]:
        """A function from the other inputs to the outputs, for one thread at a time."""
        values = self._fixing.bind(parameters)({})
        fixed: dict[Hashable, np.ndarray] = {
            node: np.ascontiguousarray(as_real(np.broadcast_to(A, (node.size, A.shape[1]))), float)
            for node, A in zip(self._fixed, values, strict=False)
        }
        still = dict(zip(self._still, values[len(fixed) :], strict=True))
        kept: list[np.ndarray] = []

        def evaluate(inputs: Inputs) -> list[np.ndarray]:
            blocks = [
                fixed[name] if name in fixed else as_real(inputs[name]) for name in self._names
            ]
            members = max((block.shape[1] for block in blocks), default=1)
            kept[:] = kept or [self.batch.machine.tiles(members)]
            pairs = zip(self.batch(blocks, members, kept[0]), self._outputs, strict=True)
            found = still | {
                node: converted(as_complex(A, node.size), widened(node.dtype)) for A, node in pairs
            }
            return [found[node] for node in self._all]

        return evaluate
