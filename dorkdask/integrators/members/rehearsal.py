"""A few members go ahead to find the method and the tolerance, so that the others run once.

They race the methods, and find the loosest tolerance of a step at which the error at the saved
times is under 0.6 `tol`. Under `DormandPrince`, a member that later takes eight times the steps of
any that rehearsed turns to `Rosenbrock`. Both that and `IMEX` take a sparse LU for each member.

Every choice rests on counts of work, and never on the clock.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...model import Ensemble
from ..control.choice import stable_for_waves
from ..control.march import Collapse
from ..control.steps import Timing
from ..dynamics import Dynamics
from ..flows.meter import rms
from .methods import obstacle, started
from .own_steps import OwnSteps
from .solution import Method, Pause, never

FINER = 30
"""A reference takes steps that err this many times less."""

FINEST = 1e-13
"""The tolerance of a step, below which rounding errors rule."""

_COMPILING = 5e7
"""What another method takes to compile, in the units of `cost_of`."""

_FEW_EVALUATIONS = 800
"""No implicit scheme is much faster than an explicit one that needs only so many."""

# Shares of the error that is allowed: what is accepted, what is aimed for, and what is so far below
# it that longer steps are tried, up to the last number times that error for a step.
_ACCEPTED, _AIM, _WASTEFUL, _LOOSEST = 0.6, 0.4, 0.1, 2.0

_PATIENCE = 8
"""A member that takes so many times the explicit steps of any of these is likely stiff."""

_WITHOUT_FLOOR = 5
"""Errors stay relative as a field decays, unless that takes so many times the work."""


class Interrupted(Exception):
    """A rehearsal was ended before it was through."""


class Rehearsal:
    """Some members with one method and tolerance, and their `states` at the `times` reached."""

    def __init__(
        self,
        dynamics: Dynamics,
        timing: Timing,
        method: Method,
        members: np.ndarray,
        times: Sequence[float],
    ) -> None:
        self.dynamics, self.timing, self.method = dynamics, timing, method
        self.members, self.times = members, times
        self.solution = started(dynamics, timing, method, members)
        self.states: list[np.ndarray] = []
        self.floors: list[np.ndarray] = []

    @property
    def work(self) -> float:
        """So far, for one member."""
        return self.solution.work / len(self.members)

    def finishes(self, most: float = math.inf, stop: Pause = never) -> bool:
        """Go on, until the `work` is more than `most`. Raises `Collapse` and `Interrupted`."""
        for t in self.times[len(self.states) :]:
            if not self.solution.advance(0, t, lambda: self.work > most or stop()):
                if stop():
                    raise Interrupted
                return False
            self.states.append(self.solution.levels[0])
            self.floors.append(self.solution.floors)
        return True

    def but(self, tol: float | None = None, method: Method | None = None) -> "Rehearsal":
        """The same from the start, with a change."""
        timing = replace(self.timing, tol=tol or self.timing.tol)
        return Rehearsal(self.dynamics, timing, method or self.method, self.members, self.times)

    def error(self, truth: "Rehearsal") -> float:
        """At the worst time."""
        triples = zip(self.states, truth.states, truth.floors, strict=False)
        return max(
            (self.dynamics.meter.relative(X - Y, Y, floors) for X, Y, floors in triples), default=0
        )

    def settled(self) -> Method:
        """The method for other members, which may be unlike these."""
        tries = self.solution.tries if isinstance(self.solution, OwnSteps) else 0
        stable = self._stable_step(tries) if self.method.name == "explicit" else 0.0
        return replace(self.method, patience=_PATIENCE * (tries + 100), stable=stable)

    def _stable_step(self, tries: int) -> float:
        """For waves, if it and not the accuracy is what held these members back."""
        ensemble, span = self.dynamics.system.problem, self.times[-1] - self.timing.t_span[0]
        assert isinstance(ensemble, Ensemble)
        flow = self.dynamics.block(self.members, ensemble.drawn.values(self.members))
        stable = stable_for_waves(flow, self.times[-1], self.states[-1])
        return stable if 0.8 * stable * tries < span else 0.0


def fastest(
    dynamics: Dynamics,
    timing: Timing,
    members: np.ndarray,
    times: Sequence[float],
    count: int = 1,
    stop: Pause = never,
    limit: float = math.inf,
) -> Rehearsal:
    """The finished rehearsal of the method that takes the least work, for `count` members in all.

    Raises `Collapse` if no method gets through, and `Interrupted` if none does within the work
    `limit` for a member.
    """

    def entered(*methods: Method) -> list[Rehearsal]:
        usable = (method for method in methods if not obstacle(dynamics, timing, method))
        return [Rehearsal(dynamics, timing, method, members, times) for method in usable]

    racing = entered(Method("given" if timing.integrator else "explicit")) or entered(Method())
    evaluation = dynamics.costs.explicit / (6 if racing[0].method.is_native else 1)
    most, failure = max(_FEW_EVALUATIONS * evaluation, _COMPILING / max(count, len(members))), None
    rivals = [] if timing.integrator else [Method("rosenbrock"), Method("imex"), Method("lsoda")]
    while racing:
        finished = list[Rehearsal]()
        for one in list(racing):
            try:
                finished += (
                    [one]
                    if one.finishes(min([most, limit, *(f.work for f in finished)]), stop)
                    else []
                )
            except Collapse as collapse:
                failure = collapse if failure is None or collapse.t > failure.t else failure
                racing.remove(one)
        if finished:
            return min(finished, key=lambda one: one.work)
        if most > limit and not rivals:
            raise Interrupted
        if rivals:
            native = not obstacle(dynamics, timing, Method("explicit"))
            late, rivals = entered(*rivals), []
            # A factorisation that members share, or none, wins on grids of two or more dimensions.
            narrow = late and (band := dynamics.band) is not None and band.width <= 16
            racing = late + entered(*[Method()] * (native and not narrow)) + racing
        most *= 1.5
    assert failure is not None
    raise failure


def rehearsed(
    dynamics: Dynamics,
    timing: Timing,
    members: np.ndarray,
    times: Sequence[float],
    goal: float,
    count: int,
    stop: Pause = never,
    may_fail: bool = False,
) -> Rehearsal | None:
    """The loosest rehearsal whose error is well within `goal`, or the finest that there can be.

    If the members blow up, it is for the times before that, and None if there are none. If they
    `may_fail`, so it is if their function raises, and no finer steps are tried.
    """
    beyond = -math.inf
    while times:
        try:
            return _tuned(
                _relative(fastest(dynamics, timing, members, times, count, stop), stop), goal, stop
            )
        except Collapse as collapse:
            # Coarse steps can leave the states at which a model has a value, or stays bounded.
            again = collapse.cause == Collapse.NO_SLOPE or (
                collapse.cause == Collapse.UNBOUNDED and collapse.t > beyond
            )
            if again and not may_fail and timing.tol > max(1e-3 * goal, 10 * FINEST):
                timing, beyond = replace(timing, tol=timing.tol / 100), well_past(collapse, timing)
            else:
                times = [t for t in times[:-1] if t < collapse.t]
        except Exception as error:
            if not may_fail or isinstance(error, Interrupted):
                raise
            times = times[: len(times) // 2]
    return None


def well_past(collapse: Collapse, timing: Timing) -> float:
    """A time that no finer steps reach, if the model itself blows up."""
    start, end = timing.t_span
    return min(collapse.t + max((collapse.t - start) / 4, 1e-6 * (end - start)), end)


def _relative(run: Rehearsal, stop: Pause) -> Rehearsal:
    """Without the floor, if a field comes near it and that can be afforded."""
    norms = [rms(run.dynamics.meter.norms(X)) for X in run.states]
    if not run.method.is_native or not (np.array(norms) < 100 * np.array(run.floors)).any():
        return run
    other = run.but(method=replace(run.method, floor=0.0))
    try:
        return other if other.finishes(_WITHOUT_FLOOR * run.work, stop) else run
    except Collapse:
        return run


def _tuned(run: Rehearsal, goal: float, stop: Pause) -> Rehearsal:
    truth = run
    while (tol := run.timing.tol) > FINEST:
        if truth.timing.tol > max(3 * tol / FINER, FINEST / 10):
            (truth := run.but(max(tol / FINER, FINEST / 10))).finishes(stop=stop)
        if (error := run.error(truth)) <= _ACCEPTED * goal:
            break
        (run := run.but(max(tol * max(_AIM * goal / error, 1e-3), FINEST))).finishes(stop=stop)
    else:
        return run
    looser = min(tol * _AIM * goal / (error or 1e-300), _LOOSEST * goal, 10 * tol)
    if error < _WASTEFUL * goal and looser > 2 * tol:
        other = run.but(looser)
        try:
            if other.finishes(0.9 * run.work, stop) and other.error(truth) <= _ACCEPTED * goal:
                return other if other.work < 0.9 * run.work else run
        except Collapse:
            pass
    return run
