"""Members that take steps of a given length, in native code."""

from functools import partial

import numpy as np

from ...caching import cached_property
from ...evaluation import as_complex, by_member
from ...evaluation.compiling import NUMPY_CALL, compiling_cost, passes
from ...evaluation.dense import costs_of
from ...evaluation.native import jit
from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.lowering import INSTRUCTIONS
from ..control.march import March
from ..control.steps import Step, Timing, work_of
from ..dynamics import Dynamics
from ..native.fixed import Repeated
from ..native.step_list import increments_of
from .own_steps import check_model
from .shared import SharedSteps, block_width
from .solution import Pause, never

_STAGES, _SAVED = 2, 0.6
"""Few schemes have fewer stages, and native code saves at least this share of their time."""

_PASSES = 25
"""Python's time in a stage besides that for the graph, in calls of NumPy."""

_ANY_STEP = 4e7
"""What compiling the sums and solves of a step costs, in the units of `cost_of`."""


def _step(timing: Timing, number: int) -> Step:
    assert timing.integrator is not None and timing.dt is not None
    return Step(timing.integrator, timing.t_span[0] + number * timing.dt, timing.dt, timing.t_span)


def repeated(dynamics: Dynamics, timing: Timing) -> Repeated | None:
    """The native code of the steps, if there is any and it pays for the whole ensemble."""
    if timing.dt is None or jit.obstacle():
        return None
    if (
        key := ("fixed", repr(timing.integrator), timing.dt, timing.t_span)
    ) not in dynamics.compiled:
        try:
            dynamics.compiled[key] = _compiled(dynamics, timing)
        except NotCompiled as obstacle:
            dynamics.compiled[key] = str(obstacle)
    return made if isinstance(made := dynamics.compiled[key], Repeated) else None


def _compiled(dynamics: Dynamics, timing: Timing) -> Repeated:
    system, (start, end), step = dynamics.system, timing.t_span, _step(timing, 0)
    terms = [term.program for term in (system.rest, system.noise) if term]
    if any(program.needs_time or program.guards(start) for program in terms):
        raise NotCompiled("its graph changes with the time")
    if system.processes and system.noise is None:
        raise NotCompiled("the noise is not traced")
    check_model(dynamics, timing)
    costs, (points, members) = costs_of([p.at(start)[0] for p in terms]), system.problem.shape
    width = min(block_width(points, False), members)
    calls = NUMPY_CALL * (passes(costs) + _PASSES) / width
    each = work_of([step], _STAGES, dynamics.costs, lambda: dynamics.band) + _STAGES * calls
    if _SAVED * each * members * (end - start) / step.dt < _ANY_STEP + compiling_cost(costs):
        raise NotCompiled("NumPy is done sooner")
    native = Repeated(dynamics.system, dynamics.linear, dynamics.meter, step, timing.levels)
    each *= max(native.stages / _STAGES, 1)
    if native.cost * max(native.lanes / width, 1) > INSTRUCTIONS * each:
        raise NotCompiled("NumPy is faster")
    return native


class FixedSteps(SharedSteps):
    """A `Solution` for which there is `repeated` code. It remembers what `SharedSteps` do."""

    @cached_property
    def _native(self) -> Repeated:
        native = repeated(self._dynamics, self._timing)
        assert native is not None
        return native

    @cached_property
    def _tiles(self) -> np.ndarray:
        return self._native.tiles(self._levels[0][0].shape[1])

    def advance(self, step: int, t: float, pause: Pause = never) -> bool:
        for i, (own, pace) in enumerate(zip(self._blocks, self._paces, strict=True)):
            if pace.steps >= step:
                continue
            values = {name: v[own] for name, v in self._values.items()}
            fixed = self._native.fixed(by_member(values))
            while pace.steps < step:
                ready = len(self._levels[i]) == self._timing.levels
                end = min(pace.steps + (self._native.most if ready else 1), step)
                if not (ready and self._reaches(i, end, fixed)):
                    # NumPy begins a two-step scheme, and finds the step and member of a blow-up.
                    members = self._members[own]
                    flow = self._dynamics.block(members, values)
                    march = March(flow, self._timing, self._levels[i], pace, members)
                    while pace.steps < end:
                        march.advance(t)
                        self._levels[i] = march.levels
                if pause():
                    return all(one.steps >= step for one in self._paces)
        return True

    def _reaches(self, i: int, end: int, fixed: list[np.ndarray]) -> bool:
        """Take a block to this step, unless it is not finite there."""
        timing, system, pace, levels = (
            self._timing,
            self._dynamics.system,
            self._paces[i],
            self._levels[i],
        )
        steps = list(map(partial(_step, timing), range(pace.steps, end)))
        members = self._members[self._blocks[i]]
        if system.processes:
            stream = timing.t_span[0], getattr(system.problem, "noise_seed", 0), system.processes
            fixed = [increments_of(steps, *stream, members), *fixed]
        clock = system.rest.program.clock if system.rest else float
        after = self._native([clock(step.t) for step in steps], levels, fixed, self._tiles)
        self.work += len(members) * len(steps) * self._native.cost / INSTRUCTIONS
        with np.errstate(over="ignore", invalid="ignore"):
            after = [np.asarray(as_complex(X, len(levels[0])), levels[0].dtype) for X in after]
        if not all(np.isfinite(X).all() for X in after):
            return False
        self._levels[i], pace.steps, pace.t = after, end, _step(timing, end).t
        return True
