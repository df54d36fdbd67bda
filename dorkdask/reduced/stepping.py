"""A tile of followers goes through all the steps of a window in native code."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from ..algebra import Matrix
from ..evaluation import Members, Sampled, as_real, compile
from ..evaluation.native.jit import NotCompiled
from ..evaluation.native.linear import Product, block_sums, combine, copy, fill
from ..evaluation.native.machine import Nested, Operation, Tile
from ..evaluation.native.real_graph import real_size
from ..evaluation.native.sparse_lu import TooDense
from ..graph.nodes import Constant, Node
from ..integrators import IMEX, CrankNicolsonLeapfrog, LinearPart, Step
from ..integrators.native.plan import FIRST_RESULT, STATE, Instruction, Kind, Plan, alone
from ..integrators.native.solves import LaneMatrix
from ..integrators.native.step_list import StepList, increments_of, noiseless, shared_tile
from .eigenbasis import Eigenbasis, Unsuited
from .terms import ReducedNoise, ReducedTerm
from .tile_graph import TileGraph

_MOST_INCREMENTS = 2**20
"""Of the noise, which are drawn before the steps."""


class Model(Protocol):
    """What is read of a `ReducedModel`."""

    @property
    def rank(self) -> int: ...
    @property
    def steps(self) -> Sequence[Step]: ...
    @property
    def linear(self) -> np.ndarray | None: ...
    @property
    def rest(self) -> ReducedTerm | None: ...
    @property
    def noise(self) -> ReducedNoise | None: ...
    @property
    def levels(self) -> int: ...
    @property
    def wary(self) -> bool: ...
    @property
    def marks(self) -> Sequence[int]: ...


class _Stage(NamedTuple):
    """An instruction, the sum before it, and the buffers of its argument and its result."""

    instruction: Instruction
    summing: list[Operation]
    argument: int
    target: int


class _Sum(NamedTuple):
    """Its operation for each length of a step. The model is evaluated at all but the last."""

    operations: Sequence[Operation]
    share: float | None
    argument: int
    target: int


class _Term:
    def __init__(self, tile: Tile, term: ReducedTerm, inputs: dict[Hashable, int]) -> None:
        self._graphs = [TileGraph(tile, graph, inputs) for graph in term.graphs]
        self._clocks = term.clocks

    def at(self, step: Step, share: float) -> tuple[TileGraph, list[Operation]]:
        """The graph at a stage's time, and the operations that set its clock."""
        graphs, clocks = self._graphs, self._clocks
        if not clocks:
            return graphs[0], []
        low, high = step.bounds
        if (t := min(max(step.t + share * step.dt, low), high)) not in clocks:
            # The scheme's own code may round the time in another way.
            near = min((one for one in clocks if low <= one <= high), key=lambda one: abs(one - t))
            if abs(near - t) > 1e-12 * step.dt + 8 * np.spacing(abs(t)):
                raise NotCompiled("a stage's time is not tabulated")
            t = near
        which, place, _ = clocks[t]
        return graphs[which], graphs[which].at(place)


class _Flow:
    """What each `SteppedFlow` of a reduced model has. The row `worst` gets the misfit's square."""

    def __init__(
        self, tile: Tile, model: Model, rest: ReducedTerm, noise: ReducedTerm | None
    ) -> None:
        self.tile = tile
        self.size, self.processes = model.rank, model.noise.processes if model.noise else 0
        buffers = (tile.allocate(self.size) for _ in range(4))
        self.state, self.previous, self._point, self._sum = buffers
        self.worst, self.dW = tile.allocate(1), tile.allocate(self.processes)
        self.outer = self.state, self.previous
        self.inputs: dict[Hashable, int] = {"state": self._point, "dW": self.dW}
        self.has_linear, self.uses_time = model.linear is not None, bool(rest.clocks)
        self._rest = _Term(tile, rest, self.inputs)
        self._noise = _Term(tile, noise, self.inputs) if noise else None
        self._steps, self._levels = model.steps, model.levels
        self._checked = 0 if model.wary else len(model.steps) - 1

    def turning(self, levels: int, inward: bool) -> list[Operation]:
        return [fill(self.tile, self.worst, [0.0])] if inward else []

    def kick(self, place: int) -> tuple[list[Operation], int]:
        assert self._noise is not None
        graph, ops = self._noise.at(self._steps[place], 0.0)
        ops += graph.value(self.state, self._sum) + graph.check(self.state, self.worst)
        return ops, self._sum

    def _slope(
        self, place: int, share: float, argument: int, target: int, linear: np.ndarray | None = None
    ) -> list[Operation]:
        graph, ops = self._rest.at(self._steps[place], share)
        ops += graph.value(argument, target, linear)
        return ops + graph.check(argument, self.worst) if place >= self._checked else ops


class _Folded(_Flow):
    """For schemes that are implicit in the linear part, in its eigenvectors. Raises `Unsuited`."""

    def __init__(
        self, tile: Tile, model: Model, rest: ReducedTerm, noise: ReducedTerm | None
    ) -> None:
        assert model.linear is not None
        self._basis = basis = Eigenbasis(model.linear)
        super().__init__(tile, model, basis.term(rest), basis.term(noise) if noise else None)
        self.outer = self._point, self._sum
        self._lengths = {dt: i for i, dt in enumerate(dict.fromkeys(s.dt for s in model.steps))}
        self._stages: dict[Plan, list[_Sum]] = {}
        self._slopes: list[int] = []

    def turning(self, levels: int, inward: bool) -> list[Operation]:
        # This also fills the last block of rows, in which no earlier tile's NaN may stay.
        product = Product(self.tile, self._basis.inverse if inward else self._basis.vectors)
        inner = self.state, self.previous
        pairs = zip(*((inner, self.outer) if inward else (self.outer, inner)), strict=True)
        ops = [product.on(target, [(source, self.size)]) for target, source in list(pairs)[:levels]]
        return [*super().turning(levels, inward), *ops]

    def _placed(self, plan: Plan) -> list[_Sum]:
        shares = [one.share for one in plan.instructions if one.kind is Kind.RHS]
        self._slopes += [self.tile.allocate(self.size) for _ in shares[len(self._slopes) :]]
        buffers, stages = [self.state, self.previous, *self._slopes, 0], []
        sums = self._basis.sums(plan, list(self._lengths), self.tile.block)
        for i, (weights, share) in enumerate(zip(sums, [*shares, None], strict=True)):
            used = np.flatnonzero(weights.any(axis=(0, 1, 3, 4)))
            if used.tolist() == [STATE] and (weights[:, :, STATE] == np.eye(self.tile.block)).all():
                argument, ops = self.state, []
            else:
                argument = self.state if share is None and self._levels == 1 else self._sum
                ops = block_sums(
                    self.tile, argument, [buffers[k] for k in used], weights[:, :, used]
                )
            stages.append(_Sum(ops, share, argument, buffers[FIRST_RESULT + i]))
        return stages

    def step(self, place: int, plan: Plan) -> tuple[list[Operation], int]:
        if (stages := self._stages.get(plan)) is None:
            stages = self._stages[plan] = self._placed(plan)
        length, ops = self._lengths[self._steps[place].dt], list[Operation]()
        for sums, share, argument, target in stages:
            ops += sums[length : length + 1]
            ops += () if share is None else self._slope(place, share, argument, target)
        return ops, argument


class _Staged(_Flow):
    """For any built-in scheme."""

    def __init__(
        self, tile: Tile, model: Model, rest: ReducedTerm, noise: ReducedTerm | None
    ) -> None:
        super().__init__(tile, model, rest, noise)
        self.dt, self._linear, self._pool = self.tile.allocate(1), model.linear, list[int]()
        self._stages: dict[Plan, tuple[list[_Stage], int]] = {}
        self._products: dict[tuple[Kind, float, int], Product] = {}
        self._made: dict[Hashable, list[Operation]] = {}
        self._matrix: LaneMatrix | None = None

    def _placed(self, plan: Plan) -> tuple[list[_Stage], int]:
        """The stages, and the buffer of the result. Products read their argument where it is."""
        instructions = plan.instructions
        last_use = {value: i for i, one in enumerate(instructions) for value, _, _ in one.terms}
        last_use[plan.result] = len(instructions)
        buffers, free, stages = [self.state, self.previous], self._pool[::-1], []
        for i, one in enumerate(instructions):
            dying = [buffers[v] for v, _, _ in one.terms if v >= FIRST_RESULT and last_use[v] == i]
            first = one.terms[0][0] if one.terms else 0
            direct = one.terms == alone(first) and one.kind not in (Kind.KEEP, Kind.RESOLVE)
            free += [] if direct else dying
            last = FIRST_RESULT + i == plan.result and i == len(instructions) - 1
            if last and not direct and self._levels == 1:
                target = self.state
            elif free:
                target = free.pop()
            else:
                self._pool.append(target := self.tile.allocate(self.size))
            in_place = one.kind in (Kind.KEEP, Kind.RESOLVE)
            argument = buffers[first] if direct else target if in_place else self._sum
            terms = [(buffers[value], a, b) for value, a, b in one.terms] or [
                (self.state, 0.0, 0.0)
            ]
            ops: list[Operation] = (
                [] if direct else [combine(self.tile, argument, self.size, terms, self.dt)]
            )
            free += dying if direct else []
            buffers.append(target)
            stages.append(_Stage(one, ops, argument, target))
        return stages, buffers[plan.result]

    def step(self, place: int, plan: Plan) -> tuple[list[Operation], int]:
        if (placed := self._stages.get(plan)) is None:
            placed = self._stages[plan] = self._placed(plan)
        (stages, result), step, ops = placed, self._steps[place], list[Operation]()
        if not place or step.dt != self._steps[place - 1].dt:
            ops.append(fill(self.tile, self.dt, [step.dt]))
        for (kind, _, share, k), summing, argument, target in stages:
            ops += summing
            if kind in (Kind.DERIVATIVE, Kind.RHS):
                linear = self._linear if kind is Kind.DERIVATIVE else None
                ops += self._slope(place, share, argument, target, linear)
            elif kind is Kind.JACOBIAN:
                graph, clock = self._rest.at(step, 0.0)
                ops += clock + self._jacobian(graph, argument, share)
            elif kind is Kind.RESOLVE:
                assert self._matrix is not None
                ops.append(self._matrix.solve(target))
            elif kind is not Kind.KEEP:
                ops += self._times((kind, share * step.dt, k), argument, target)
        return ops, result

    def _times(
        self, function: tuple[Kind, float, int], argument: int, target: int
    ) -> list[Operation]:
        """The product with a function of the linear part."""
        if (key := (function, argument, target)) not in self._made:
            if function not in self._products:
                self._products[function] = Product(self.tile, self._function(*function))
            self._made[key] = [self._products[function].on(target, [(argument, self.size)])]
        return self._made[key]

    def _function(self, kind: Kind, h: float, k: int) -> np.ndarray:
        L, eye = self._linear, np.eye(self.size)
        assert L is not None
        if kind is Kind.EXPONENTIAL:
            return LinearPart((Matrix(L, L.dtype),)).phi(k, h, eye)
        try:
            return L if kind is Kind.LINEAR else np.linalg.inv(eye - h * L)
        except np.linalg.LinAlgError:
            raise NotCompiled("a solve is singular") from None

    def _jacobian(self, graph: TileGraph, argument: int, share: float) -> list[Operation]:
        tile, size, point = self.tile, self.size, self._point
        if self._matrix is None:
            try:
                full, unit = csr_array(np.ones((size, size))), csr_array(np.eye(size))
                self._matrix = LaneMatrix(tile, full, unit, self.dt)
            except TooDense:
                raise NotCompiled("its Jacobian matrix is too large") from None
        if (key := (graph, argument, share)) not in self._made:
            ops = self._matrix.jacobian(
                point,
                Constant(np.ones(1)),
                lambda into: graph.value(point, into, self._linear),
                share,
            )
            self._made[key] = [copy(tile, point, argument, size), Nested(ops)]
        return self._made[key]


def flow_on(tile: Tile, model: Model) -> _Folded | _Staged:
    """The model's equation, in buffers of its own. Raises `NotCompiled`."""
    rest = model.rest or ReducedTerm([Sampled(Constant(np.zeros(model.rank)), [], 0)], {})
    terms = rest, model.noise.term if model.noise else None
    schemes = {type(noiseless(step)) for step in model.steps}
    if model.linear is not None and schemes <= {IMEX, CrankNicolsonLeapfrog}:
        with suppress(Unsuited):
            return _Folded(tile, model, *terms)
    return _Staged(tile, model, *terms)


class NativeSteps:
    """For `given` time levels before the first step. Threads may share it. Raises `NotCompiled`."""

    def __init__(self, model: Model, given: int) -> None:
        self._steps, self._noise, flow = model.steps, model.noise, flow_on(shared_tile(), model)
        listed = StepList(flow, model.steps, given, model.levels)
        fixed = [node for node in flow.inputs if isinstance(node, Node)]
        buffers = [(flow.inputs[node], real_size(node)) for node in fixed]
        self._fixing, self._batch = (
            compile(fixed),
            listed.batch(buffers, [(flow.worst, 1)], marks=model.marks),
        )
        self._levels = model.levels

    def __call__(
        self, members: Members, parameters: dict[Hashable, np.ndarray], levels: list[np.ndarray]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The time levels after the steps and then the states at the marks, and the square of each
        member's largest misfit."""
        fixed = [as_real(block) for block in self._fixing.bind(parameters)({})]
        if (noise := self._noise) is None:
            after = self._batch([*levels, *fixed], len(members))
            return after, after.pop(self._levels)[0]
        width, parts = max(_MOST_INCREMENTS // (len(self._steps) * noise.processes), 16), []
        for first in range(0, len(members), width):
            own = slice(first, first + width)
            given = [A[:, own] if A.shape[1] > 1 else A for A in (*levels, *fixed)]
            dW = increments_of(self._steps, noise.start, noise.seed, noise.processes, members[own])
            given.insert(len(levels), dW)
            parts.append(self._batch(given, dW.shape[1]))
        after = list(map(np.hstack, zip(*parts, strict=True)))
        return after, after.pop(self._levels)[0]
