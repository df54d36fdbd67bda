"""A traced model on a tile, at full order: its slopes, and solves with a matrix in each lane."""

from collections.abc import Hashable
from itertools import pairwise

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ...evaluation import System
from ...evaluation.native.ir import Function
from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.linear import copy
from ...evaluation.native.lowering import Lowered
from ...evaluation.native.machine import Machine, Op, Operation, Tile, padded
from ...evaluation.native.real_graph import (
    REAL,
    Entrywise,
    picking,
    real_graph,
    real_size,
    summed,
)
from ...evaluation.native.sparse_lu import SparseLU, TooDense
from ...graph.events.jumps import STEPS, plain
from ...graph.nodes import MEMBER, STATE, Apply, Combination, Constant, Input, Node, ordered
from .plan import Instruction, Kind, Plan

# As for `Band`: an entry is nudged by the first share of itself, or of the second of a usual one.
_NUDGE, _LEAST_NUDGED = 1e-7, 1e-2

_MOST_COLOURS = 200
"""Evaluations for one Jacobian matrix."""


def _clock(f: Function) -> None:
    t, dt, low, high = (f.load(f.place(k), wide=True) for k in range(1, 5))
    now = f.muladd(f.argument(5, "double"), dt, t)
    now = f.where(now > low, now, low)
    f.store(f.where(now < high, now, high), f.place(0))


class FullOrderFlow:
    """The `TileFlow` of the graphs that hold at the time `when`. Raises `NotCompiled`.

    Parameters
    ----------
    t, dt, bounds, sizes
        The rows of the time, the step, the two times between which the model is evaluated, and the
        norm of each field.

    Attributes
    ----------
    fixed
        The nodes that are fixed for a member, and their buffers, which take `fixed_rows` in a row.
    marks
        For each evaluation, a row that changes when the member passes a jump of the model.
    setup
        Operations to run once on new memory.
    """

    def __init__(
        self,
        system: System,
        when: float,
        plan: Plan,
        tile: Tile,
        t: int,
        dt: int,
        bounds: int,
        sizes: int,
    ) -> None:
        self.tile, self.dt, self._rows = tile, dt, (t, dt, bounds, bounds + 1)
        self._system, self._sizes = system, sizes
        state = system.state
        self._complex, self.size = state.dtype.kind == "c", real_size(state)
        self.point, self._time = tile.allocate(self.size), tile.allocate(1)
        self.fixed: dict[Node, int] = {}
        self.marks: list[int] = []
        self.setup: list[Operation] = []
        self._lowered: dict[Kind, tuple[Lowered, bool, bool]] = {}
        graphs = {
            Kind.DERIVATIVE: lambda: system.whole(when),
            Kind.JACOBIAN: lambda: system.whole(when),
            Kind.RHS: lambda: (
                system.rest.at(when)[0]
                if system.rest
                else Constant(np.zeros(state.size, state.dtype))
            ),
            Kind.LINEAR: lambda: Combination([self._linear()], [state], None, state.size),
        }
        if Kind.EXPONENTIAL in plan.kinds:
            raise NotCompiled("an exponential scheme shares its matrices between members")
        self._lower({kind: graph() for kind, graph in graphs.items() if kind in plan.kinds})
        try:
            self._prepare_solves(plan)
        except TooDense:
            raise NotCompiled("the factors of its matrices would fill in") from None

    def _linear(self) -> csr_array | np.ndarray:
        A = self._system.matrices[0].A
        if not (scipy.sparse.issparse(A) or isinstance(A, np.ndarray)):
            raise NotCompiled("its linear part is not held as a matrix")
        return A if isinstance(A, np.ndarray) else csr_array(A)

    def _real(self, A: scipy.sparse.sparray | np.ndarray) -> csr_array:
        """The matrix that acts so on the real rows."""
        A = csr_array(A)
        if self._complex:
            A = scipy.sparse.block_array([[A.real, -A.imag], [A.imag, A.real]], format="csr")
            A.eliminate_zeros()
        return A

    def _lower(self, graphs: dict[Kind, Node]) -> None:
        tile, real = self.tile, dict[Kind, list[Node]]()
        for kind, graph in graphs.items():
            if self._complex and graph.dtype.kind != "c":
                graph = summed(graph.size, (1 + 0j, graph))
            if real_size(graph) != self.size:
                raise NotCompiled("it makes a real state complex")
            real[kind], fixed = real_graph(
                [graph, *([] if kind is Kind.JACOBIAN else _mark(graph))]
            )
            self.fixed |= {n: tile.allocate(real_size(n)) for n in fixed if n not in self.fixed}
        self.fixed_rows = tile.rows - min(self.fixed.values(), default=tile.rows)
        inputs: dict[Hashable, int] = {"state": self.point, "t": self._time}
        inputs |= self.fixed.items()
        for kind, outputs in real.items():
            timed = any(isinstance(node, Input) and node.name == "t" for node in ordered(outputs))
            self._lowered[kind] = Lowered(tile, outputs, inputs), timed, len(outputs) > 1

    def _graph(self, output: Node, target: int) -> list[Operation]:
        """Of a real graph whose inputs are named after their buffers."""
        inputs = {node.name: node.name for node in ordered([output]) if isinstance(node, Input)}
        return Lowered(self.tile, [output], inputs).into(target)  # type: ignore[arg-type]

    def _buffer(self, first: int, size: int = 0) -> Node:
        return Input(first, size or self.size, REAL, STATE)

    def _prepare_solves(self, plan: Plan) -> None:
        tile, mass = self.tile, self._system.mass
        self._mass = (
            csr_array(scipy.sparse.eye_array(self.size)) if mass is None else self._real(mass)
        )
        self._unmass: tuple[SparseLU, int] | None = None
        self._factored: float | None = None
        if mass is not None:
            lu = SparseLU(tile, self._mass)
            self._unmass = lu, (factors := tile.allocate(len(lu.rows)))
            self.setup = [
                *self._graph(Constant(lu.entries(self._mass)), factors),
                lu.factor(factors),
            ]
            self._check_mass()
        if Kind.JACOBIAN in plan.kinds:
            if (pattern := self._system.pattern) is None:
                raise NotCompiled("its Jacobian matrix is full")
            self._pattern = self._real(pattern * (1 + 1j) if self._complex else pattern)
        elif Kind.SOLVE in plan.kinds:
            self._pattern = abs(self._real(self._linear())) + abs(self._mass)
        else:
            return
        self._lu = SparseLU(tile, self._pattern)
        self._matrix = tile.allocate(len(self._lu.rows))

    def _check_mass(self) -> None:
        """Without pivots, a mass matrix that is not definite may not be solved with."""
        assert self._unmass is not None
        lu, factors = self._unmass
        machine = Machine(self.tile, [*self.setup, lu.solve(self.point, factors)])
        tiles, x = machine.tiles(1), np.cos(np.arange(self.size))
        tiles[0, self.point : self.point + self.size] = (self._mass @ x)[:, None]
        machine.run(tiles)
        if not np.allclose(tiles[0, self.point : self.point + self.size, 0], x, rtol=0, atol=1e-10):
            raise NotCompiled("its mass matrix needs pivots")

    def _evaluated(self, kind: Kind, share: float, target: int) -> list[Operation]:
        (lowered, timed, marked), tile = self._lowered[kind], self.tile
        rows = (tile.at(row) for row in (self._time, *self._rows))
        clock = [Op((_clock,), 6, *rows, float(share))] if timed else []
        self.marks += [tile.allocate(1)] if marked else []
        return [*clock, *lowered.into(target, *self.marks[-1:] * marked)]

    def operations(self, instruction: Instruction, target: int) -> list[Operation]:
        """As for any `TileFlow`."""
        kind, share = instruction.kind, instruction.share
        if kind is Kind.JACOBIAN:
            return self._jacobian(share)
        if kind not in (Kind.SOLVE, Kind.RESOLVE):
            unmass = [self._unmass[0].solve(target, self._unmass[1])] if self._unmass else []
            return [*self._evaluated(kind, share, target), *unmass]
        ops: list[Operation] = []
        if kind is Kind.SOLVE and self._factored != share:
            self._factored, ops = (
                share,
                self._factor(Constant(self._lu.entries(self._real(self._linear()))), share),
            )
        if self._unmass is not None:
            spare = self.tile.borrow(self.size)
            ops += [copy(self.tile, spare, target, self.size)]
            ops += self._graph(summed(self.size, (self._mass, self._buffer(spare))), target)
            self.tile.give_back(spare, self.size)
        return [*ops, self._lu.solve(target, self._matrix)]

    def _factor(self, entries: Node, share: float) -> list[Operation]:
        """``M − share dt A``, for these entries of A."""
        scaled = Entrywise(np.multiply, entries, self._buffer(self.dt, 1))
        matrix = summed(entries.size, (-share, scaled), offset=self._lu.entries(self._mass))
        return [*self._graph(matrix, self._matrix), self._lu.factor(self._matrix)]

    def _jacobian(self, share: float) -> list[Operation]:
        """By differences, with all columns of one colour nudged at once."""
        tile, size, lu = self.tile, self.size, self._lu
        colours = _colours(self._pattern)
        count, height = int(colours.max()) + 1, padded(size)
        base, nudges = tile.allocate(size), tile.allocate(size)
        slopes = tile.allocate((count + 1) * height)
        ops = [copy(tile, base, self.point, size), *self._graph(self._nudges(base), nudges)]
        ops += self._evaluated(Kind.JACOBIAN, 0.0, slopes + count * height)
        for colour in range(count):
            some = csr_array(picking(np.arange(size), size, 1.0 * (colours == colour)))
            nudged = summed(size, (1.0, self._buffer(base)), (some, self._buffer(nudges)))
            ops += self._graph(nudged, self.point)
            ops += self._evaluated(Kind.JACOBIAN, 0.0, slopes + colour * height)
        F, known = self._buffer(slopes, (count + 1) * height), lu.entries(abs(self._pattern)) > 0
        after, before = (
            picking(np.where(known, block * height + lu.rows, -1), F.size, sign)
            for block, sign in ((colours[lu.columns], 1.0), (count, -1.0))
        )
        inverses = Entrywise(np.reciprocal, self._buffer(nudges))
        scales = summed(len(known), (picking(lu.columns, size), inverses))
        entries = Entrywise(np.multiply, summed(len(known), (after + before, F)), scales)
        return ops + self._factor(entries, share)

    def _nudges(self, base: int) -> Node:
        counts = np.array(
            [one.rows.stop - one.rows.start for one in self._system.problem.layout.fields]
        )
        fields = np.tile(np.repeat(np.arange(len(counts)), counts), 1 + self._complex)
        norms = self._buffer(self._sizes, len(counts))
        # A field that is still zero is nudged as the others together are.
        norms = Entrywise(np.where, norms, norms, summed(1, (np.ones((1, len(counts))), norms)))
        norms = Entrywise(np.where, norms, norms, Constant(np.ones(1)))
        usual = summed(
            self.size, (picking(fields, len(counts), _LEAST_NUDGED / counts[fields] ** 0.5), norms)
        )
        return summed(
            self.size,
            (_NUDGE, Entrywise(np.maximum, Entrywise(np.absolute, self._buffer(base)), usual)),
        )


def _mark(graph: Node) -> list[Node]:
    """A random sum of the graph's tests and stairs, if a member passes any at a time of its own."""
    terms = list[tuple[csr_array, Node]]()
    for node in ordered([graph]):
        own = node.varies & MEMBER and node.varies != MEMBER
        if isinstance(node, Apply) and own and plain(node) in STEPS:
            if node.function in (np.remainder, np.fmod):
                node = Apply(np.floor_divide, node.inputs, node.dtype)
            terms.append(
                (csr_array(np.random.default_rng(len(terms)).uniform(1, 2, (1, node.size))), node)
            )
    return [summed(1, *terms)] if terms else []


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
