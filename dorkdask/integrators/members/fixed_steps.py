"""Members that take steps of a given length, in native code."""

from collections.abc import Callable
from functools import cache, partial
from typing import cast

import numpy as np

from ...caching import cached_property
from ...evaluation import as_complex, by_member
from ...evaluation.compiling import NUMPY_CALL, compiling_cost, passes
from ...evaluation.dense import costs_of
from ...evaluation.native import jit
from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.lowering import INSTRUCTIONS
from ...graph.nodes import Node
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

_MOST_BRANCHES = 8
"""Of a loop that tests the time. Further ones are likely to be met only once."""

_ANY_STEP = 4e7
"""What compiling the sums and solves of a step costs, in the units of `cost_of`."""


def _step(timing: Timing, number: int) -> Step:
    assert timing.integrator is not None and timing.dt is not None
    return Step(timing.integrator, timing.t_span[0] + number * timing.dt, timing.dt, timing.t_span)


def _branch(dynamics: Dynamics, timing: Timing, number: int) -> Node | None:
    """The graph of a step, for a loop. That has one stage, so it cannot branch within a step."""
    rest = dynamics.system.rest
    if rest is None or not dynamics.loop_dt or rest.program.needs_time:
        return None
    return rest.program.at(_step(timing, number).t)[0]


def _alike_until(dynamics: Dynamics, timing: Timing, first: int, end: int) -> int:
    """The first of these steps that takes another branch, or their `end`. Each block asks it."""
    rest = dynamics.system.rest
    if rest is None or not rest.program.guards(timing.t_span[0]):
        return end
    known = cast(dict, dynamics.compiled.setdefault(("alike", timing.dt, timing.t_span), {}))
    if (first, end) not in known:
        branch = partial(_branch, dynamics, timing)
        graph = branch(first)
        known[first, end] = next((k for k in range(first + 1, end) if branch(k) is not graph), end)
    return known[first, end]


def repeated(
    dynamics: Dynamics, timing: Timing, number: int = 0, read: Node | None = None
) -> Repeated | None:
    """The native code of steps like this one, if there is any and it pays for all members.

    A graph may be `read` after each.
    """
    if timing.dt is None or jit.obstacle():
        return None
    key = "fixed", repr(timing.integrator), timing.dt, timing.t_span, read
    made = cast(dict[Node | None, Repeated | None], dynamics.compiled.setdefault(key, {}))
    if (branch := _branch(dynamics, timing, number)) not in made and len(made) < _MOST_BRANCHES:
        try:
            step = _step(timing, number)
            made[branch] = _compiled(dynamics, timing, step, branch is not None, read)
        except NotCompiled:
            made[branch] = None
    return made.get(branch)


def _compiled(
    dynamics: Dynamics, timing: Timing, step: Step, one_branch: bool, read: Node | None
) -> Repeated:
    system, (start, end) = dynamics.system, timing.t_span
    terms = [term.program for term in (system.rest, system.noise) if term]
    if any(program.needs_time or program.guards(start) for program in terms[one_branch:]):
        raise NotCompiled("its graph changes with the time")
    if system.processes and system.noise is None:
        raise NotCompiled("the noise is not traced")
    if not one_branch:
        check_model(dynamics, timing)
    costs, (points, members) = costs_of([p.at(step.t)[0] for p in terms]), system.problem.shape
    width = min(block_width(points, False), members)
    calls = NUMPY_CALL * (passes(costs) + _PASSES) / width
    each = work_of([step], _STAGES, dynamics.costs, lambda: dynamics.band) + _STAGES * calls
    if _SAVED * each * members * (end - start) / step.dt < _ANY_STEP + compiling_cost(costs):
        raise NotCompiled("NumPy is done sooner")
    native = Repeated(dynamics.system, dynamics.linear, dynamics.meter, step, timing.levels, read)
    each *= max(native.stages / _STAGES, 1)
    if native.cost * max(native.lanes / width, 1) > INSTRUCTIONS * each:
        raise NotCompiled("NumPy is faster")
    return native


class FixedSteps(SharedSteps):
    """A `Solution` for which there is `repeated` code. It remembers what `SharedSteps` do.

    Under a `watch`, members that are no longer finite may go on. Its owner must look for them.
    """

    @cached_property
    def _tiles(self) -> Callable[[Repeated], np.ndarray]:
        return cache(partial(Repeated.tiles, members=self._levels[0][0].shape[1]))

    def advance(self, step: int, t: float, pause: Pause = never) -> bool:
        dynamics, timing = self._dynamics, self._timing
        for i, (own, pace) in enumerate(zip(self._blocks, self._paces, strict=True)):
            if pace.steps >= step:
                continue
            self._read(i)
            values = {name: v[own] for name, v in self._values.items()}
            fixed = cache(partial(Repeated.fixed, parameters=by_member(values)))
            members = self._members[own]
            flow = cache(partial(dynamics.block, members, values))
            while pace.steps < step:
                ready = len(self._levels[i]) == timing.levels
                native, most = self._native(pace.steps) if ready else (None, 1)
                end = min(pace.steps + most, step)
                end = _alike_until(dynamics, timing, pace.steps, end)
                if not (native and self._reaches(native, i, end, fixed(native))):
                    # NumPy begins a two-step scheme, and finds the step and member of a blow-up.
                    march = March(flow(), timing, self._levels[i], pace, members)
                    while pace.steps < end:
                        march.advance(t)
                        self._levels[i] = march.levels
                        self._read(i)
                if pause():
                    return all(one.steps >= step for one in self._paces)
        return True

    def _native(self, number: int) -> tuple[Repeated | None, int]:
        """The code from this step on, and how many steps it may take at once."""
        code, watch = partial(repeated, self._dynamics, self._timing, number), self.watch
        if watch and watch.graph is not None and (native := code(watch.graph)):
            return native, native.most
        return (native := code()), native.most if native and not watch else 1

    def _reaches(self, native: Repeated, i: int, end: int, fixed: list[np.ndarray]) -> bool:
        """Take a block to this step, unless it is not finite there."""
        timing, system, pace, levels = (
            self._timing,
            self._dynamics.system,
            self._paces[i],
            self._levels[i],
        )
        numbers = range(pace.steps, end)
        members = self._members[self._blocks[i]]
        if system.processes:
            stream = timing.t_span[0], getattr(system.problem, "noise_seed", 0), system.processes
            steps = list(map(partial(_step, timing), numbers))
            fixed = [increments_of(steps, *stream, members), *fixed]
        assert timing.dt is not None
        times = [timing.t_span[0] + number * timing.dt for number in numbers]
        if native.timed and system.rest:
            times = list(map(system.rest.program.clock, times))
        watch = self.watch if native.reads else None
        ends = watch.times(numbers) if watch else None
        after = native(times, levels, fixed, self._tiles(native), ends)
        if watch:
            watch.put(numbers, self._blocks[i], after.pop())
        self.work += len(members) * len(numbers) * native.cost / INSTRUCTIONS
        with np.errstate(over="ignore", invalid="ignore"):
            after = [np.asarray(as_complex(X, len(levels[0])), levels[0].dtype) for X in after]
        if not self.watch and not all(np.isfinite(X).all() for X in after):
            return False
        self._levels[i], pace.steps, pace.t = after, end, _step(timing, end).t
        if not native.reads:
            self._read(i)
        return True
