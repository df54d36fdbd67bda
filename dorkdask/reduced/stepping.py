"""A tile of followers goes through all the steps of a window in native code."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from ..algebra import Matrix
from ..evaluation import Members, Sampled, as_real, compile
from ..evaluation.native.jit import NotCompiled
from ..evaluation.native.linear import Product, combine, copy, fill
from ..evaluation.native.machine import Nested, Operation, Tile
from ..evaluation.native.real_graph import real_size
from ..evaluation.native.sparse_lu import TooDense
from ..graph.nodes import Constant, Node
from ..integrators import LinearPart, Step
from ..integrators.native.plan import FIRST_RESULT, Instruction, Kind, Plan, alone
from ..integrators.native.solves import LaneMatrix
from ..integrators.native.step_list import StepList, increments_of, shared_tile
from .terms import ReducedNoise, ReducedTerm
from .tile_graph import TileGraph

_EVALUATED = (Kind.DERIVATIVE, Kind.RHS)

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


class _Stage(NamedTuple):
    """An instruction, the sum before it, and the buffers of its argument and its result."""

    instruction: Instruction
    summing: list[Operation]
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
    """The `SteppedFlow` of a reduced model. The row `worst` gets the square of the misfit."""

    def __init__(self, model: Model) -> None:
        self.tile = tile = shared_tile()
        rank, noise = model.rank, model.noise
        self.size, self.processes = rank, noise.processes if noise else 0
        self.state, self.previous, self._point, self._sum = (tile.allocate(rank) for _ in range(4))
        self.dt, self.worst, self.dW = (tile.allocate(rows) for rows in (1, 1, self.processes))
        self.inputs: dict[Hashable, int] = {"state": self._point, "dW": self.dW}
        rest = model.rest or ReducedTerm([Sampled(Constant(np.zeros(rank)), [], 0)], {})
        self.has_linear, self.uses_time = model.linear is not None, bool(rest.clocks)
        self._rest = _Term(tile, rest, self.inputs)
        self._noise = _Term(tile, noise.term, self.inputs) if noise else None
        self._steps, self._levels, self._linear = model.steps, model.levels, model.linear
        self._checked = 0 if model.wary else len(model.steps) - 1
        self.beginning: Sequence[Operation] = [fill(tile, self.worst, [0.0])]
        self._plans: list[Plan] = []
        self._pool: list[int] = []
        self._stages: dict[int, tuple[list[_Stage], int]] = {}
        self._products: dict[tuple[Kind, float, int], Product] = {}
        self._made: dict[Hashable, list[Operation]] = {}
        self._matrix: LaneMatrix | None = None

    def kick(self, place: int) -> tuple[list[Operation], int]:
        assert self._noise is not None
        graph, ops = self._noise.at(self._steps[place], 0.0)
        ops += graph.value(self.state, self._sum) + graph.check(self.state, self.worst)
        return ops, self._sum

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
        if id(plan) not in self._stages:
            self._plans.append(plan)  # so that no other takes its id
            self._stages[id(plan)] = self._placed(plan)
        (stages, result), step, ops = self._stages[id(plan)], self._steps[place], list[Operation]()
        for (kind, _, share, k), summing, argument, target in stages:
            ops += summing
            if kind in _EVALUATED:
                graph, clock = self._rest.at(step, share)
                ops += clock
                ops += graph.value(
                    argument, target, self._linear if kind is Kind.DERIVATIVE else None
                )
                ops += graph.check(argument, self.worst) if place >= self._checked else ()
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


class NativeSteps:
    """For `given` time levels before the first step. Threads may share it. Raises `NotCompiled`."""

    def __init__(self, model: Model, given: int) -> None:
        self._steps, self._noise, flow = model.steps, model.noise, _Flow(model)
        listed = StepList(flow, model.steps, given, model.levels)
        fixed = [node for node in flow.inputs if isinstance(node, Node)]
        buffers = [(flow.inputs[node], real_size(node)) for node in fixed]
        self._fixing, self._batch = compile(fixed), listed.batch(buffers, [(flow.worst, 1)])

    def __call__(
        self, members: Members, parameters: dict[Hashable, np.ndarray], levels: list[np.ndarray]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The time levels after the steps, and the square of each member's largest misfit."""
        fixed = [as_real(block) for block in self._fixing.bind(parameters)({})]
        if (noise := self._noise) is None:
            *after, worst = self._batch([*levels, *fixed], len(members))
            return after, worst[0]
        width, parts = max(_MOST_INCREMENTS // (len(self._steps) * noise.processes), 16), []
        for first in range(0, len(members), width):
            own = slice(first, first + width)
            given = [A[:, own] if A.shape[1] > 1 else A for A in (*levels, *fixed)]
            dW = increments_of(self._steps, noise.start, noise.seed, noise.processes, members[own])
            given.insert(len(levels), dW)
            parts.append(self._batch(given, dW.shape[1]))
        *after, worst = map(np.hstack, zip(*parts, strict=True))
        return after, worst[0]
