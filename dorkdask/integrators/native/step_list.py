"""Given steps, which all members of a tile take together."""

from collections.abc import Sequence
from copy import copy as twin_of
from itertools import pairwise
from typing import Protocol

import numpy as np

from ...evaluation import Members, increments
from ...evaluation.native import jit
from ...evaluation.native.batch import Batch, Buffer
from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.linear import combine, copy
from ...evaluation.native.machine import BLOCK, Operation, Tile
from ..control.steps import Step
from ..flows.flow import Integrator
from ..schemes.chebyshev import Chebyshev, FixedChebyshev
from ..schemes.noisy import Noisy
from .plan import MOST_PLANNED, Plan, is_built_in, plan_of

_MOST_LANES = 16
"""With more, the stages of a follower's step leave the first cache."""


def shared_tile(registers: int = 4) -> Tile:
    """With at most so many registers to a row. Raises `NotCompiled`."""
    if obstacle := jit.obstacle():
        raise NotCompiled(obstacle)
    return Tile(min(registers, _MOST_LANES // jit.host().width), together=True)


class SteppedFlow(Protocol):
    """An equation of `size` real rows on a tile. Its methods get the place of a step in the list.

    Attributes
    ----------
    state, previous, dW
        The buffers of the time levels, and the increments of the `processes`.
    outer
        Those of the time levels before and after the steps.
    """

    tile: Tile
    size: int
    state: int
    previous: int
    dW: int
    processes: int
    has_linear: bool
    uses_time: bool
    outer: tuple[int, int]

    def turning(self, levels: int, inward: bool) -> list[Operation]:
        """What comes before the first step, or after the last."""

    def kick(self, place: int) -> tuple[list[Operation], int]:
        """The operations that give what the noise adds, and the buffer that it is then in."""

    def step(self, place: int, plan: Plan) -> tuple[list[Operation], int]:
        """The same for the state after the step."""


def noiseless(step: Step) -> Integrator:
    """Its scheme."""
    return step.integrator.integrator if isinstance(step.integrator, Noisy) else step.integrator


def has_plan(step: Step) -> bool:
    """Whether its scheme is known to be linear in the states and slopes."""
    return is_built_in(noiseless(step))


def _scheme(step: Step) -> Integrator:
    """Without its noise, and with stages that do not depend on the step."""
    if type(scheme := noiseless(step)) is not Chebyshev:
        return scheme
    if (stages := scheme.stages(step.dt)) > MOST_PLANNED:
        raise NotCompiled(f"a step has {stages} stages")
    return FixedChebyshev(0.0, stages)


def plan_for(step: Step, flow: SteppedFlow, levels: int) -> Plan:
    """Raises `NotCompiled`."""
    if (plan := plan_of(_scheme(step), flow.has_linear, flow.uses_time, False, levels)) is None:
        raise NotCompiled("the scheme has no native form")
    return plan


class StepList:
    """The operations of some steps. Raises `NotCompiled`.

    Parameters
    ----------
    given, kept
        How many time levels there are before the first step, and after each.
    """

    def __init__(self, flow: SteppedFlow, steps: Sequence[Step], given: int, kept: int) -> None:
        tile, size, count = flow.tile, flow.size, flow.processes
        levels = [(first, size) for first in flow.outer]
        self._flow, self._given, self._kept = flow, levels[:given], levels[:kept]
        self._noise, self._ends = tile.allocate(len(steps) * count + BLOCK), list[int]()
        self._ops, self._ending = flow.turning(given, True), flow.turning(kept, False)
        moves = dict[tuple[int, int], Operation]()

        def moved(target: int, source: int) -> list[Operation]:
            if target != source and (target, source) not in moves:
                moves[target, source] = copy(tile, target, source, size)
            return [] if target == source else [moves[target, source]]

        for place, step in enumerate(steps):
            last = steps[place - 1]
            if place < 2 or step.dt != last.dt or step.integrator is not last.integrator:
                plan = plan_for(step, flow, kept if place else given)
            if isinstance(step.integrator, Noisy):
                ops, kick = flow.kick(place)
                self._ops += [copy(tile, flow.dW, self._noise + place * count, count), *ops]
                terms = [(flow.state, 1.0, 0.0), (kick, 1.0, 0.0)]
                self._ops.append(combine(tile, flow.state, size, terms))
            ops, result = flow.step(place, plan)
            self._ops += ops + (moved(flow.previous, flow.state) if kept > 1 else [])
            self._ops += moved(flow.state, result)
            self._ends.append(len(self._ops))

    def by_step(self) -> list[list[Operation]]:
        """The operations of each step. The flow's `turning` outward may follow any of them."""
        return [self._ops[start:stop] for start, stop in pairwise([0, *self._ends])]

    def batch(
        self,
        inputs: Sequence[Buffer],
        outputs: Sequence[Buffer] = (),
        count: int | None = None,
        marks: Sequence[int] = (),
        levels: Sequence[Buffer] = (),
    ) -> Batch:
        """Of the first `count` steps, with further inputs and outputs after its own.

        Its own inputs are the time levels and any increments. Batches that differ only in the
        `count`, and in where the time `levels` are at the end, can run on the same memory. The last
        outputs are the states after as many steps as each of the `marks` says.
        """
        count, processes = count or len(self._ends), self._flow.processes
        inputs = [*self._given, *[(self._noise, count * processes)] * bool(processes), *inputs]
        flow, ops = self._flow, self._ops[: self._ends[count - 1]] + self._ending
        states = [(flow.tile.allocate(flow.size), flow.size) for _ in marks]
        turning = flow.turning(1, False) if marks else []
        for mark, (first, size) in reversed(list(zip(marks, states, strict=True))):
            at = self._ends[mark - 1]
            ops[at:at] = [*turning, copy(flow.tile, first, flow.outer[0], size)]
        outputs = [*(levels or self._kept), *outputs, *states]
        return Batch(twin_of(flow.tile), inputs, ops, outputs)


def increments_of(
    steps: Sequence[Step], start: float, seed: int, processes: int, members: Members
) -> np.ndarray:
    """The input of a `StepList` that follows the time levels, if there is noise."""
    pairs = ((round((step.t - start) / step.dt), step.dt) for step in steps)
    return np.concatenate([increments(seed, processes, members, *pair) for pair in pairs])
