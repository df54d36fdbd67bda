"""A matrix ``M − share dt A`` in each lane of a tile, where A is given or is a Jacobian matrix."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.linear import copy
from ...evaluation.native.lowering import Lowered
from ...evaluation.native.machine import Op, Operation, Tile, padded
from ...evaluation.native.real_graph import REAL, Entrywise, picking, summed
from ...evaluation.native.sparse_lu import SparseLU
from ...graph.nodes import STATE, Input, Node, ordered

# As for `Band`: an entry is nudged by the first share of itself, or of the second of a usual one.
_NUDGE, _LEAST_NUDGED = 1e-7, 1e-2

_MOST_COLOURS = 200
"""Evaluations for one Jacobian matrix."""


def buffer(first: int, size: int) -> Node:
    """Some rows of a tile, as an input for `computed`."""
    return Input(first, size, REAL, STATE)


def computed(tile: Tile, output: Node, target: int) -> list[Operation]:
    """The operations of a real graph whose inputs are named after their buffers."""
    inputs = {node.name: node.name for node in ordered([output]) if isinstance(node, Input)}
    return Lowered(tile, [output], inputs).into(target)  # type: ignore[arg-type]


class LaneMatrix:
    """For matrices within a `pattern`, and the step in the row `dt`. Raises `TooDense`."""

    def __init__(self, tile: Tile, pattern: csr_array, mass: csr_array, dt: int) -> None:
        self._tile, self._pattern, self._mass, self._dt = tile, pattern, mass, dt
        self.lu = SparseLU(tile, pattern)
        self._factors = tile.allocate(len(self.lu.rows))

    def solve(self, vector: int) -> Op:
        """In place."""
        return self.lu.solve(vector, self._factors)

    def factor(self, entries: Node, share: float) -> list[Operation]:
        """For these entries of A."""
        scaled = Entrywise(np.multiply, entries, buffer(self._dt, 1))
        matrix = summed(entries.size, (-share, scaled), offset=self.lu.entries(self._mass))
        return [*computed(self._tile, matrix, self._factors), self.lu.factor(self._factors)]

    def jacobian(
        self, point: int, usual: Node, slope: Callable[[int], list[Operation]], share: float
    ) -> list[Operation]:
        """Factor it for the Jacobian matrix at the `point`, whose entries have a `usual` size.

        That is found by differences, with all columns of one colour nudged at once. `slope` gives
        the operations that evaluate the model at the `point`, into a buffer.
        """
        tile, size, lu = self._tile, self._pattern.shape[0], self.lu
        colours = _colours(self._pattern)
        count, height = int(colours.max()) + 1, padded(size)
        first, second = tile.allocate(size), tile.allocate(size)
        base, nudges = buffer(first, size), buffer(second, size)
        slopes = tile.allocate((count + 1) * height)
        least = summed(usual.size, (_LEAST_NUDGED, usual))
        sizes = Entrywise(np.maximum, Entrywise(np.absolute, base), least)
        ops = [
            copy(tile, first, point, size),
            *computed(tile, summed(size, (_NUDGE, sizes)), second),
        ]
        ops += slope(slopes + count * height)
        for colour in range(count):
            some = csr_array(picking(np.arange(size), size, 1.0 * (colours == colour)))
            ops += computed(tile, summed(size, (1.0, base), (some, nudges)), point)
            ops += slope(slopes + colour * height)
        F, known = buffer(slopes, (count + 1) * height), lu.entries(abs(self._pattern)) > 0
        after, before = (
            picking(np.where(known, block * height + lu.rows, -1), F.size, sign)
            for block, sign in ((colours[lu.columns], 1.0), (count, -1.0))
        )
        scales = summed(len(known), (picking(lu.columns, size), Entrywise(np.reciprocal, nudges)))
        entries = Entrywise(np.multiply, summed(len(known), (after + before, F)), scales)
        return ops + self.factor(entries, share)


def _colours(pattern: csr_array) -> np.ndarray:
    """A number for each column, such that no row has two columns of one number."""
    if np.diff(pattern.indptr).max() > _MOST_COLOURS:
        raise NotCompiled("its Jacobian matrix has a full row")
    links = abs(pattern).astype(bool).astype(float)
    clashes = scipy.sparse.tril(links.T @ links, -1, "csr")
    earlier, ends, colours = clashes.indices.tolist(), clashes.indptr.tolist(), list[int]()
    for start, stop in pairwise(ends):
        taken = {colours[j] for j in earlier[start:stop]}
        colours.append(next(colour for colour in range(len(taken) + 1) if colour not in taken))
    return np.array(colours)
