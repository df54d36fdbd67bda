"""Steps of one length at full order, for a tile of members at a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...evaluation import System, as_real, compile
from ...evaluation.dense import Inputs
from ...evaluation.native import jit
from ...evaluation.native.batch import WORK_BETWEEN_SIGNALS, Batch
from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.linear import copy, fill
from ...evaluation.native.machine import BLOCK, Machine, Nested, Operation, cost_of
from ...evaluation.native.real_graph import real_size
from ...graph.nodes import Node
from ..control.steps import Step
from ..flows.meter import Meter
from ..linear.linear_part import LinearPart
from ..schemes.loop import Loop
from .full_order import FullOrderFlow
from .plan import STATE, Instruction, Kind, Plan, alone
from .reading import Reading
from .stages import stages
from .step_list import StepList, plan_for, shared_tile

_MOST_STEPS = 64
"""A tile takes so many steps in a row, after which copying it in and out no longer counts."""

_MOST_INCREMENTS = 2**12
"""Of a member in those steps. It has no more readings either."""

_CACHED = 300_000
"""Once a state takes more bytes on the tile, more lanes wait longer for memory than they gain."""

_KICK = Instruction(Kind.KICK, alone(STATE))


class _Flow:
    """The `SteppedFlow` of one step that is repeated, at the times in the buffer `times`.

    A loop's state goes to the buffer `spare` and back in turn, so that no step copies it.
    """

    def __init__(self, system: System, step: Step, levels: int, read: Node | None) -> None:
        self.size, self.processes = real_size(system.state), system.processes
        fitting = _CACHED // (8 * jit.host().width * self.size)
        self.tile = tile = shared_tile(4 if fitting >= 4 else 2 if fitting >= 2 else 1)
        self.has_linear, self.uses_time = bool(system.matrices), system.uses_time
        self.timed = self.uses_time or bool(system.noise and system.noise.program.uses_time)
        self._t, self.dt, bounds = tile.allocate(1), tile.allocate(1), tile.allocate(2)
        self.fields = len(system.problem.layout.fields)
        self.sizes = tile.allocate(self.fields)
        self.times, self.state = tile.allocate(_MOST_STEPS + BLOCK), tile.allocate(self.size)
        self.previous = tile.allocate(self.size) if levels > 1 else 0
        self.plan = plan = plan_for(step, self, levels)
        whole = replace(plan, instructions=plan.instructions + (_KICK,) * bool(self.processes))
        self.model = model = FullOrderFlow(
            system, step.t, whole, tile, self._t, self.dt, bounds, self.sizes
        )
        self.dW, self.spare = model.dW, 0
        if isinstance(step.integrator, Loop):
            self.state, self.spare = model.point, self.state
        self.outer = self.state, self.previous
        self.setup = [fill(tile, self.dt, [step.dt]), fill(tile, bounds, step.bounds), *model.setup]
        shares = {one.share for one in plan.instructions if one.kind is Kind.SOLVE}
        self.solved = shares.pop() if len(shares) == 1 else None
        if self.solved is not None:
            self.setup += model.factoring(self.solved)
            self.solving = model.operations(Instruction(Kind.SOLVE, (), self.solved), self.state)
        staged = stages(plan, model, self.state, self.previous, [self.spare] * bool(self.spare))
        self.ops = Nested([op for ops in staged.operations for op in ops])
        self._result, self._kick = staged.buffers[plan.result], list[Operation]()
        if self.spare:
            self._turns = self.ops, Nested(model.back_from(self.spare))
        if self.processes:
            # Between steps, a buffer of the stages is free.
            others = (self.state, self.previous, model.point, 0)
            self._kicked = next(first for first in staged.buffers if first not in others)
            self._kick = [copy(tile, model.point, self.state, self.size)]
            self._kick += model.operations(_KICK, self._kicked)
        self.most, self.reading, self.fixed = _MOST_STEPS, None, [*model.fixed.items()]
        if read is not None:
            self.most = max(min(self.most, _MOST_INCREMENTS // real_size(read)), 1)
            self.reading = Reading(tile, read, self.size, self.most)
            self.fixed += self.reading.fixed.items()

    def _read(self, place: int, state: int) -> list[Operation]:
        return self.reading.after(place, state) if self.reading else []

    def _at(self, place: int) -> list[Operation]:
        return [copy(self.tile, self._t, self.times + place, 1)] if self.timed else []

    def turning(self, levels: int, inward: bool) -> list[Operation]:
        return []

    def kick(self, place: int) -> tuple[list[Operation], int]:
        return [*self._at(place), *self._kick], self._kicked

    def step(self, place: int, plan: Plan) -> tuple[list[Operation], int]:
        if self.spare:
            read = self._read(place, self.state if place % 2 else self.spare)
            return [*self._at(place), self._turns[place % 2], *read], self.state
        return [*self._at(place), self.ops, *self._read(place, self._result)], self._result


class Repeated:
    """Repeats a step that has all its time levels. Threads may share it. Raises `NotCompiled`.

    Attributes
    ----------
    most
        The steps of one call.
    cost, stages
        The instructions and the evaluations in a step of a member.
    timed, reads
        Whether a step needs its time, and whether a graph is `read` after each.
    """

    def __init__(
        self,
        system: System,
        linear: LinearPart,
        meter: Meter,
        step: Step,
        levels: int,
        read: Node | None = None,
    ) -> None:
        self._meter, self._flow = meter, (flow := _Flow(system, step, levels, read))
        self.reads = read is not None
        self.cost, self.lanes, self.timed = cost_of([flow.ops]), flow.tile.lanes, flow.timed
        self.stages = sum(one.kind in (Kind.DERIVATIVE, Kind.RHS) for one in flow.plan.instructions)
        limits = (
            WORK_BETWEEN_SIGNALS / (self.cost * self.lanes),
            _MOST_INCREMENTS / (flow.processes or 1),
        )
        self.most = max(int(min(flow.most, *limits)), 1)
        self._list = StepList(flow, [step] * self.most, levels, levels)
        self._fixing, self._batches = compile([node for node, _ in flow.fixed]), dict[int, Batch]()
        self._setup = Machine(self._batch(self.most).machine.tile, flow.setup)
        if flow.solved is not None:
            self._check_solve(system, linear, flow.solved * step.dt)

    def _check_solve(self, system: System, linear: LinearPart, h: float) -> None:
        """No rows are exchanged, which a matrix that is not definite may need."""
        flow, state = self._flow, system.state
        tiles, x = self.tiles(1), np.cos(np.arange(state.size)[:, None] ** 2.0).astype(state.dtype)
        rows = tiles[0, flow.state : flow.state + flow.size]
        rows[:] = as_real(x)
        Machine(self._setup.tile, flow.solving).run(tiles)
        wanted = as_real(linear.solve(h, x))
        if not abs(rows - wanted).max() <= 1e-9 * abs(wanted).max():
            raise NotCompiled("its solves need pivots")

    def _batch(self, count: int) -> Batch:
        if count not in self._batches:
            flow = self._flow
            inputs = [(first, real_size(node)) for node, first in flow.fixed]
            inputs += [(flow.times, count)] * flow.timed
            inputs += [(flow.sizes, flow.fields)] * (Kind.JACOBIAN in flow.plan.kinds)
            moved = [(flow.spare, flow.size)] * bool(flow.spare and count % 2)
            outputs = []
            if reading := flow.reading:
                inputs += [(reading.times, count)] * reading.timed
                outputs = [(reading.rows, count * reading.size)]
            self._batches[count] = self._list.batch(inputs, outputs, count, levels=moved)
        return self._batches[count]

    def tiles(self, members: int) -> np.ndarray:
        """Memory for one thread, with the matrices factored."""
        tiles = self._batch(self.most).machine.tiles(members)
        self._setup.run(tiles)
        return tiles

    def fixed(self, parameters: Inputs) -> list[np.ndarray]:
        """What the graphs compute once for each member."""
        return [as_real(A) for A in self._fixing.bind(parameters)({})]

    def __call__(
        self,
        times: Sequence[float],
        levels: Sequence[np.ndarray],
        others: Sequence[np.ndarray],
        tiles: np.ndarray,
        ends: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """The real time levels after steps from these times. `others` are any noise and `fixed`.

        If it `reads`, then at the times `ends`, and the rows of all steps follow in one array.
        """
        flow, blocks = self._flow, [*map(as_real, levels), *others]
        blocks += [np.array(times)[:, None]] * flow.timed
        blocks += [self._meter.norms(levels[0])] if Kind.JACOBIAN in flow.plan.kinds else []
        if flow.reading and flow.reading.timed:
            blocks.append(np.asarray(ends)[:, None])
        return self._batch(len(times))(blocks, levels[0].shape[1], tiles)
