"""One step that all members of a dense block share, a tile at a time."""

import threading
from collections.abc import Callable, Collection, Hashable, Sequence
from copy import copy as twin_of
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ...caching import cached_property
from ...evaluation import Multiplier, System, as_complex, as_real, compile
from ...evaluation.dense import Inputs
from ...evaluation.native.batch import Batch, Tap
from ...evaluation.native.ir import INTEGER, Function, Variable
from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.lowering import INSTRUCTIONS, Lowered
from ...evaluation.native.machine import Callback, Op, Operation, Tile, word
from ...evaluation.native.real_graph import real_graph, real_size, summed
from ...evaluation.native.shared_lu import General, Tridiagonal, shared_lu
from ...evaluation.native.sparse_lu import TooDense
from ...graph.nodes import Combination, Constant, Input, Node, ordered
from ..linear.solvers import resolvent
from .full_order import as_real_matrix, usual_sizes
from .plan import Instruction, Kind, Plan
from .power_iteration import rounds
from .solves import LaneMatrix, buffer, computed
from .stages import stages

STAGES = (Kind.DERIVATIVE, Kind.RHS)
"""The instructions that a scheme counts as its stages."""

_TIMED, _MASS, _NUDGES = range(3)
"""The rows that point to tables."""

_TRANSFORM = 25
"""What an FFT and its inverse cost for each entry, in the units of `cost_of`."""

_SMALL = 64
"""A dense matrix of up to so many rows may be treated as a sparse one."""

_KEPT_WORDS, _KEPT_PLANS = 2**24, 64
"""Of the factorisations that are held, and the schemes that are linked."""


def is_sparse_or_small(A: object) -> bool:
    """Whether products and solves with a matrix are as fast on a tile as in BLAS."""
    return scipy.sparse.issparse(A) or (isinstance(A, np.ndarray) and len(A) <= _SMALL)


def _spread(f: Function) -> None:
    """Numbers that all members share, from a table to which a row of the tile points."""
    target, at = f.place(0), Variable(f.load(f.place(2), INTEGER) + f.argument(3))
    with f.loop(target, target + f.argument(1), 8 * f.lanes, at) as row:
        f.store(f.load(at.value).spread(), row)
        at.value = at.value + 8


def _squares(f: Function) -> None:
    """Weighted sums of squares of two buffers at once, with a result for each run of rows."""
    buffers, result, stride = (f.place(0), f.place(1)), Variable(f.place(2)), 8 * f.lanes
    with f.loop(f.argument(3), f.argument(4), 24, result) as run:
        start, stop, weight = (Variable(f.load(run + 8 * k, INTEGER)) for k in range(3))
        sums = [Variable(f.constant(0, wide=True)) for _ in buffers]
        with f.loop(start.value, stop.value, stride, weight, *sums) as i:
            root = f.load(weight.value).spread()
            for total, first in zip(sums, buffers, strict=True):
                x = root * f.load(first + i, wide=True)
                total.value = f.muladd(x, x, total.value)
            weight.value = weight.value + 8
        for total in sums:
            f.store(total.value, result.value)
            result.value = result.value + stride


class Linked(NamedTuple):
    """The code of one plan.

    Attributes
    ----------
    evaluations
        The share of the step at which the model is evaluated, each time, and whether for a stage.
    solves
        For each share with which the linear part is solved, the row that points to its factors.
    """

    batch: Batch
    evaluations: list[tuple[float, bool]]
    solves: dict[float, int]


class BlockTile:
    """The `TileFlow` of the graphs that hold at the time `when`. Raises `NotCompiled`.

    It serves every plan that has the given `kinds` of instruction, and may be shared by threads.
    """

    def __init__(self, system: System, when: float, kinds: Collection[Kind]) -> None:
        self.tile = tile = Tile(together=True)
        self._system, self.size, fields = (
            system,
            real_size(system.state),
            system.problem.layout.fields,
        )
        self._complex = system.state.dtype.kind == "c"
        self.dt, self._pointers = tile.allocate(1), tile.allocate(3)
        self._norms = tile.allocate(len(fields))
        self._state, self._previous, self.point = (tile.allocate(self.size) for _ in range(3))
        self._fixed: dict[Node, int] = {}
        self.timed: dict[Hashable, tuple[int, int]] = {}
        """The buffer of each input that depends on the time alone."""
        A = system.matrices[0].A if system.matrices else None
        self._multiplier = A if isinstance(A, Multiplier) else None
        graphs = [*STAGES, *[Kind.LINEAR] * (self._multiplier is None)]
        self._lowered = {kind: self._lower(kind, when) for kind in graphs if kind in kinds}
        self.fixing = compile(list(self._fixed))
        self._prepare_solves(kinds)
        self._pool, self._mutex = list[int](), threading.Lock()
        self.linked: Callable[[Plan, int], Linked] = lru_cache(_KEPT_PLANS)(self._linked)

    def _linear(self) -> csr_array:
        if not is_sparse_or_small(A := self._system.matrices[0].A):
            raise NotCompiled("its linear part is not a sparse matrix")
        return csr_array(A)

    def _lower(self, kind: Kind, when: float) -> Lowered:
        system, tile, state = self._system, self.tile, self._system.state
        if kind is Kind.LINEAR:
            graph: Node = Combination([self._linear()], [state], None, state.size)
        elif kind is Kind.DERIVATIVE:
            graph = system.whole(when)
        else:
            graph = system.rest.at(when)[0] if system.rest else Constant(np.zeros(state.size))
        if self._complex and graph.dtype.kind != "c":
            graph = summed(graph.size, (1 + 0j, graph))
        if real_size(graph) != self.size:
            raise NotCompiled("it makes a real state complex")
        real, fixed = real_graph([graph])
        self._fixed |= {n: tile.allocate(real_size(n)) for n in fixed if n not in self._fixed}
        inputs: dict[Hashable, int] = {"state": self.point}
        inputs |= self._fixed.items()
        for node in ordered(real):
            if isinstance(node, Input) and node.name not in inputs | self.timed:
                self.timed[node.name] = tile.allocate(node.size), node.size
        return Lowered(tile, real, inputs | {name: at for name, (at, _) in self.timed.items()})

    def _prepare_solves(self, kinds: Collection[Kind]) -> None:
        system, tile, real = self._system, self.tile, partial(as_real_matrix, twice=self._complex)
        one = csr_array(scipy.sparse.eye_array(self.size))
        self._mass = one if system.mass is None else real(system.mass)
        if system.mass is not None:
            self._unmass = shared_lu(tile, self._mass, 0 * one)
            self._mass_factors = self._unmass.factors(0.0)
        if Kind.EXPONENTIAL in kinds:
            raise NotCompiled("an exponential scheme multiplies by dense matrices")
        if Kind.SOLVE in kinds and self._multiplier is None:
            self._lu = lu = shared_lu(tile, self._mass, real(self._linear()))
            self._factors = lru_cache(max(min(_KEPT_WORDS // lu.words, 200), 4))(lu.factors)
        if Kind.JACOBIAN in kinds:
            if (pattern := system.pattern) is None:
                raise NotCompiled("its Jacobian matrix is full")
            try:
                pattern = real(pattern * (1 + 1j) if self._complex else pattern)
                self._matrix = LaneMatrix(tile, pattern, self._mass, self.dt)
            except TooDense:
                raise NotCompiled("the factors of its matrices would fill in") from None

    def _clock(self, share: float, is_stage: bool) -> list[Operation]:
        """Note an evaluation, offer the state of a stage, and fill in its inputs of the time."""
        tile, ops = self.tile, list[Operation]()
        if is_stage:
            ops.append(Tap(len(self._evaluations), (self.point, self.size)))
        offset = len(self._evaluations) * sum(rows for _, rows in self.timed.values())
        for first, rows in self.timed.values():
            places = tile.at(first, rows), rows * tile.stride, tile.at(self._pointers + _TIMED)
            ops.append(Op((_spread,), rows, *places, 8 * offset))
            offset += rows
        self._evaluations.append((share, is_stage))
        return ops

    def _times_mass(self, target: int, source: int) -> list[Operation]:
        return computed(
            self.tile, summed(self.size, (self._mass, buffer(source, self.size))), target
        )

    def _solved(self, lu: Tridiagonal | General, target: int, pointer: int) -> list[Operation]:
        if self._system.mass is None:
            return [*lu.solve(target, target, pointer)]
        return [*self._times_mass(lu.source, target), *lu.solve(target, lu.source, pointer)]

    def _transform(
        self, A: Multiplier, instruction: Instruction, target: int, tiles: np.ndarray
    ) -> None:
        """A product or a solve with a linear part that SciPy's FFT makes diagonal."""
        solves, size = instruction.kind is Kind.SOLVE, self._system.state.size
        operator = resolvent(A, instruction.share * tiles[0, self.dt, 0]) if solves else A
        source, rows = target if solves else self.point, tiles.transpose(1, 0, 2)
        block = as_complex(rows[source : source + self.size].reshape(self.size, -1), size)
        value = as_real(operator.act(block, False))
        rows[target : target + self.size] = value.reshape(self.size, *rows.shape[1:])

    def operations(self, instruction: Instruction, target: int) -> list[Operation]:
        """As for any `TileFlow`."""
        kind, share, has_mass = instruction.kind, instruction.share, self._system.mass is not None
        if kind in (Kind.SOLVE, Kind.LINEAR) and self._multiplier is not None:
            transform = partial(self._transform, self._multiplier, instruction, target)
            return [Callback(transform, INSTRUCTIONS * _TRANSFORM * self.size)]
        if kind is Kind.SOLVE:
            if share not in self._solves:
                self._solves[share] = self.tile.allocate(1)
            return self._solved(self._lu, target, self._solves[share])
        if kind is Kind.JACOBIAN:
            usual = usual_sizes(self._system, self._norms)
            slope = self._lowered[Kind.DERIVATIVE].into
            return self._clock(0.0, False) + self._matrix.jacobian(self.point, usual, slope, share)
        if kind is Kind.RESOLVE:
            if not has_mass:
                return [self._matrix.solve(target)]
            spare = self._unmass.source
            moved = computed(self.tile, buffer(target, self.size), spare)
            return [*moved, *self._times_mass(target, spare), self._matrix.solve(target)]
        ops = (self._clock(share, True) if kind in STAGES else []) + self._lowered[kind].into(
            target
        )
        return [
            *ops,
            *(self._unmass.solve(target, target, self._pointers + _MASS) if has_mass else ()),
        ]

    def _linked(self, plan: Plan, levels: int) -> Linked:
        with self._mutex:
            tile, size = self.tile, self.size
            self._evaluations, self._solves = list[tuple[float, bool]](), dict[float, int]()
            found = stages(plan, self, self._state, self._previous, self._pool)
            ops = [op for own in found.operations for op in own]
            inputs = [(self._state, size), (self._previous, size)][:levels]
            inputs += [(at, real_size(node)) for node, at in self._fixed.items()]
            if Kind.JACOBIAN in plan.kinds:
                inputs.append((self._norms, len(self._system.problem.layout.fields)))
            outputs = [(found.buffers[plan.result], size)]
            if plan.error:
                op, squares = self._measured(found.buffers[plan.result], found.error)
                ops, outputs = [*ops, op], [*outputs, squares]
            # Later plans make the tile longer, while threads may be running this one.
            return Linked(
                Batch(twin_of(tile), inputs, ops, outputs), self._evaluations, self._solves
            )

    @cached_property
    def power_iteration(self) -> Linked:
        """For its only graph. The inputs are the state, a vector and its length, and `fixed`."""
        with self._mutex:
            tile, size, (kind,) = self.tile, self.size, self._lowered
            self._evaluations, self._solves = [], {}
            self._pool += [tile.allocate(size) for _ in range(2 - len(self._pool))]
            buffers = [self._state, self._previous, *self._pool[:2]]
            slope = partial(self.operations, Instruction(kind, ()))
            ops, results = rounds(tile, size, self.point, buffers, self._pointers + _NUDGES, slope)
            inputs = [(self._state, size), (self._previous, size), (results[0], 1)]
            inputs += [(at, real_size(node)) for node, at in self._fixed.items()]
            return Linked(Batch(twin_of(tile), inputs, ops, [results]), self._evaluations, {})

    def _measured(self, result: int, error: int) -> tuple[Op, tuple[int, int]]:
        problem, tile, size = self._system.problem, self.tile, self._system.state.size
        roots = np.ones(size) if problem.root_weights is None else problem.root_weights
        roots = np.ascontiguousarray(roots, float)
        spans = [
            (part + one.rows.start, part + one.rows.stop, one.rows.start)
            for part in range(0, self.size, size)
            for one in problem.layout.fields
        ]
        runs = np.array(spans) * [tile.stride, tile.stride, 8] + [0, 0, word(roots)]
        squares = tile.allocate(2 * len(runs)), 2 * len(runs)
        places = tile.at(result, self.size), tile.at(error, self.size), tile.at(*squares)
        ends = runs, word(runs) + runs.nbytes
        return Op((_squares,), 6 * self.size, *places, *ends, roots), squares

    def fixed(self, parameters: Inputs, members: int) -> list[np.ndarray]:
        """What the graphs compute once for each member."""
        pairs = zip(self._fixed, self.fixing.bind(parameters)({}), strict=True)
        blocks = (as_real(np.broadcast_to(A, (node.size, members))) for node, A in pairs)
        return [np.ascontiguousarray(A, float) for A in blocks]

    def prepare(
        self, tiles: np.ndarray, linked: Linked, dt: float, timed: Sequence[Inputs]
    ) -> list[object]:
        """Write into some memory what a step of length `dt` reads. The result must be held."""
        held: list[object] = []
        tiles[:, self.dt], words = dt, tiles[:, :, 0].view(np.int64)
        if self.timed:
            table = np.concatenate(
                [as_real(one[name])[:, 0] for one in timed for name in self.timed]
            )
            assert len(table) == len(linked.evaluations) * sum(n for _, n in self.timed.values())
            held.append(table := np.ascontiguousarray(table, float))
            words[:, self._pointers + _TIMED] = word(table)
        if self._system.mass is not None:
            words[:, self._pointers + _MASS] = self._mass_factors.address
        for share, row in linked.solves.items():
            held.append(factors := self._factors(share * dt))
            words[:, row] = factors.address
        return held

    def nudge(self, tiles: np.ndarray, nudges: np.ndarray) -> np.ndarray:
        """The same for the `power_iteration`, with a number for each row of the state."""
        table = np.resize(np.asarray(nudges, float), self.size)
        tiles.view(np.int64)[:, self._pointers + _NUDGES, 0] = word(table)
        return table
