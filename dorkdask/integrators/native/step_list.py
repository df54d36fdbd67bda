"""Given steps, which all members of a tile take together."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...evaluation import Members, increments
from ...evaluation.native import jit
from ...evaluation.native.batch import Batch, Buffer
from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.linear import combine, copy, fill
from ...evaluation.native.machine import BLOCK, Operation, Tile
from ..control.steps import Step
from ..schemes.chebyshev import Chebyshev, FixedChebyshev
from ..schemes.noisy import Noisy
from .plan import Plan, plan_of

_MOST_STAGES = 200
"""Reading a plan off a scheme takes time with the cube of its stages."""

_MOST_LANES = 16
"""With more, the stages of a follower's step leave the first cache."""

MOST_INCREMENTS = 2**20
"""Of the noise, which are drawn before the steps."""


def shared_tile(registers: int = 4) -> Tile:
    """With at most so many registers to a row. Raises `NotCompiled`."""
    if obstacle := jit.obstacle():
        raise NotCompiled(obstacle)
    return Tile(min(registers, _MOST_LANES // jit.host().width), together=True)


class SteppedFlow(Protocol):
    """An equation of `size` real rows on a tile. Its methods get the place of a step in the list.

    Attributes
    ----------
    dt, state, previous, dW
        The buffers of the step's length, the time levels, and the increments of the `processes`.
    """

    tile: Tile
    size: int
    dt: int
    state: int
    previous: int
    dW: int
    processes: int
    has_linear: bool
    uses_time: bool

    def kick(self, place: int) -> tuple[list[Operation], int]:
        """The operations that give what the noise adds, and the buffer that it is then in."""

    def step(self, place: int, plan: Plan) -> tuple[list[Operation], int]:
        """The same for the state after the step."""


class StepList:
    """The operations of some steps. Raises `NotCompiled`.

    Parameters
    ----------
    given, kept
        How many time levels there are before the first step, and after each.
    """

    def __init__(self, flow: SteppedFlow, steps: Sequence[Step], given: int, kept: int) -> None:
        tile, size, count = flow.tile, flow.size, flow.processes
        self._flow, self._plans = flow, dict[tuple[int, int, int], Plan]()
        self.inputs = [(flow.state, size), (flow.previous, size)][:given]
        self.outputs = [(flow.state, size), (flow.previous, size)][:kept]
        if count:
            self.inputs.append(
                (noise := tile.allocate(len(steps) * count + BLOCK), len(steps) * count)
            )
        self.ops: list[Operation] = []
        moves = dict[tuple[int, int], Operation]()

        def moved(target: int, source: int) -> list[Operation]:
            if target != source and (target, source) not in moves:
                moves[target, source] = copy(tile, target, source, size)
            return [] if target == source else [moves[target, source]]

        for place, step in enumerate(steps):
            if not place or step.dt != steps[place - 1].dt:
                self.ops.append(fill(tile, flow.dt, [step.dt]))
            if isinstance(step.integrator, Noisy):
                ops, kick = flow.kick(place)
                self.ops += [copy(tile, flow.dW, noise + place * count, count), *ops]
                terms = [(flow.state, 1.0, 0.0), (kick, 1.0, 0.0)]
                self.ops.append(combine(tile, flow.state, size, terms))
            ops, result = flow.step(place, self._plan(step, kept if place else given))
            self.ops += ops + (moved(flow.previous, flow.state) if kept > 1 else [])
            self.ops += moved(flow.state, result)

    def _plan(self, step: Step, levels: int) -> Plan:
        scheme = (
            step.integrator.integrator if isinstance(step.integrator, Noisy) else step.integrator
        )
        stages = scheme.stages(step.dt) if type(scheme) is Chebyshev else 0
        if stages > _MOST_STAGES:
            raise NotCompiled(f"a step has {stages} stages")
        if (key := (id(scheme), stages, levels)) not in self._plans:
            scheme, flow = FixedChebyshev(0.0, stages) if stages else scheme, self._flow
            if (plan := plan_of(scheme, flow.has_linear, flow.uses_time, False, levels)) is None:
                raise NotCompiled("the scheme has no native form")
            self._plans[key] = plan
        return self._plans[key]

    def batch(self, inputs: Sequence[Buffer], outputs: Sequence[Buffer] = ()) -> Batch:
        """With further inputs and outputs after its own."""
        return Batch(self._flow.tile, [*self.inputs, *inputs], self.ops, [*self.outputs, *outputs])


def increments_of(
    steps: Sequence[Step], start: float, seed: int, processes: int, members: Members
) -> np.ndarray:
    """The input of a `StepList` that follows the time levels, if there is noise."""
    pairs = ((round((step.t - start) / step.dt), step.dt) for step in steps)
    return np.concatenate([increments(seed, processes, members, *pair) for pair in pairs])
