"""A traced model on a tile, at full order: its slopes, and solves with a matrix in each lane."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.special import erf, expit

from ...evaluation import System
from ...evaluation.native.ir import Function
from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.linear import copy
from ...evaluation.native.lowering import Lowered
from ...evaluation.native.machine import Machine, Op, Operation, Tile
from ...evaluation.native.real_graph import (
    Entrywise,
    picking,
    real_graph,
    real_size,
    summed,
)
from ...evaluation.native.sparse_lu import SparseLU, TooDense
from ...graph.events.jumps import STEPS, plain
from ...graph.nodes import MEMBER, Apply, Combination, Constant, Input, Node, ordered
from .plan import Instruction, Kind, Plan
from .solves import LaneMatrix, buffer, computed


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
    dW
        The buffer of the Wiener increments.
    marks
        For each evaluation, a row that changes when the member passes a jump or a bend.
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
        self._real = partial(as_real_matrix, twice=self._complex)
        self.point, self._time = tile.allocate(self.size), tile.allocate(1)
        self.dW, self._marked = tile.allocate(system.processes), bool(plan.error)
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
        if (noise := system.noise) is not None:
            graphs[Kind.KICK] = lambda: noise.at(when)[0]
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

    def _lower(self, graphs: dict[Kind, Node]) -> None:
        tile, real = self.tile, dict[Kind, list[Node]]()
        for kind, graph in graphs.items():
            if self._complex and graph.dtype.kind != "c":
                graph = summed(graph.size, (1 + 0j, graph))
            if real_size(graph) != self.size:
                raise NotCompiled("it makes a real state complex")
            marks = _mark(graph) if self._marked and kind is not Kind.JACOBIAN else []
            real[kind], fixed = real_graph([graph, *marks])
            self.fixed |= {n: tile.allocate(real_size(n)) for n in fixed if n not in self.fixed}
        self.fixed_rows = tile.rows - min(self.fixed.values(), default=tile.rows)
        inputs: dict[Hashable, int] = {"state": self.point, "t": self._time, "dW": self.dW}
        inputs |= self.fixed.items()
        self._inputs, self._outputs = inputs, real
        for kind, outputs in real.items():
            timed = any(isinstance(node, Input) and node.name == "t" for node in ordered(outputs))
            self._lowered[kind] = Lowered(tile, outputs, inputs), timed, len(outputs) > 1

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
                *computed(tile, Constant(lu.entries(self._mass)), factors),
                lu.factor(factors),
            ]
            self._check_mass()
        if Kind.JACOBIAN in plan.kinds:
            if (pattern := self._system.pattern) is None:
                raise NotCompiled("its Jacobian matrix is full")
            pattern = self._real(pattern * (1 + 1j) if self._complex else pattern)
        elif Kind.SOLVE in plan.kinds:
            pattern = abs(self._real(self._linear())) + abs(self._mass)
        else:
            return
        self._matrix = LaneMatrix(tile, pattern, self._mass, self.dt)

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

    def back_from(self, source: int) -> list[Operation]:
        """Those that give ``rhs`` at the `point`, for a state in another buffer."""
        lowered = Lowered(self.tile, self._outputs[Kind.RHS], self._inputs | {"state": source})
        return self._evaluated(Kind.RHS, 0.0, self.point, lowered)

    def _evaluated(
        self, kind: Kind, share: float, target: int, lowered: Lowered | None = None
    ) -> list[Operation]:
        (usual, timed, marked), tile = self._lowered[kind], self.tile
        rows = (tile.at(row) for row in (self._time, *self._rows))
        clock = [Op((_clock,), 6, *rows, float(share))] if timed else []
        self.marks += [tile.allocate(1)] if marked else []
        return [*clock, *(lowered or usual).into(target, *self.marks[-1:] * marked)]

    def operations(self, instruction: Instruction, target: int) -> list[Operation]:
        """As for any `TileFlow`."""
        kind, share = instruction.kind, instruction.share
        if kind is Kind.JACOBIAN:
            slope = partial(self._evaluated, kind, 0.0)
            return self._matrix.jacobian(
                self.point, usual_sizes(self._system, self._sizes), slope, share
            )
        if kind not in (Kind.SOLVE, Kind.RESOLVE):
            unmass = [self._unmass[0].solve(target, self._unmass[1])] if self._unmass else []
            return [*self._evaluated(kind, share, target), *unmass]
        ops = self.factoring(share) if kind is Kind.SOLVE else []
        if self._unmass is not None:
            spare = self.tile.borrow(self.size)
            ops += [copy(self.tile, spare, target, self.size)]
            product = summed(self.size, (self._mass, buffer(spare, self.size)))
            ops += computed(self.tile, product, target)
            self.tile.give_back(spare, self.size)
        return [*ops, self._matrix.solve(target)]

    def factoring(self, share: float) -> list[Operation]:
        """Those that factor ``M − share dt L``, unless the last that were given do."""
        if self._factored == share:
            return []
        self._factored, entries = share, self._matrix.lu.entries(self._real(self._linear()))
        return self._matrix.factor(Constant(entries), share)


def as_real_matrix(A: scipy.sparse.sparray | np.ndarray, twice: bool) -> csr_array:
    """The matrix that acts so on the real rows, of which a complex state has `twice` as many."""
    A = csr_array(A)
    if twice:
        A = scipy.sparse.block_array([[A.real, -A.imag], [A.imag, A.real]], format="csr")
        A.eliminate_zeros()
    return A


def usual_sizes(system: System, first: int) -> Node:
    """The size of each entry's field, from the buffer that holds the norms of the fields."""
    counts = np.array([one.rows.stop - one.rows.start for one in system.problem.layout.fields])
    fields = np.resize(np.repeat(np.arange(len(counts)), counts), real_size(system.state))
    norms = buffer(first, len(counts))
    # A field that is still zero is nudged as the others together are.
    norms = Entrywise(np.where, norms, norms, summed(1, (np.ones((1, len(counts))), norms)))
    norms = Entrywise(np.where, norms, norms, Constant(np.ones(1)))
    return summed(len(fields), (picking(fields, len(counts), counts[fields] ** -0.5), norms))


_BENDS = frozenset[object](
    [np.maximum, np.minimum, np.fmax, np.fmin, np.absolute, np.tanh, expit, erf]
)
"""Where their arguments meet or pass zero, a step's estimate can be as far out as at a jump."""


def _mark(graph: Node) -> list[Node]:
    """A random sum of the tests, stairs and bends that a member passes at its own times."""
    terms = list[tuple[csr_array, Node]]()
    for node in ordered([graph]):
        own = node.varies & MEMBER and node.varies != MEMBER
        real = all(source.dtype.kind != "c" for source in node.inputs)
        if isinstance(node, Apply) and own and real and plain(node) in _BENDS:
            sides = [*node.inputs, Constant(np.zeros(1))][:2]
            node = Apply(np.greater, sides, np.dtype(bool))
        if isinstance(node, Apply) and own and plain(node) in STEPS:
            if node.function in (np.remainder, np.fmod):
                node = Apply(np.floor_divide, node.inputs, node.dtype)
            terms.append(
                (csr_array(np.random.default_rng(len(terms)).uniform(1, 2, (1, node.size))), node)
            )
    return [summed(1, *terms)] if terms else []
