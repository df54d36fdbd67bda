"""The forecast of a cycle, with pilots or at full order. The model's graph and code are kept."""

import math
from collections.abc import Callable
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...evaluation import Members as Indices
from ...integrators import Collapse, Dynamics, March, NotFinite, Pace, Timing
from ...integrators.members import FINER, FINEST, Method, fastest
from ...model import Ensemble, Values
from ...parameters.parameters import COEFFICIENTS
from ...pilots import POLICY, Pilots, PilotState, Target, Tuning, Unfit, Work
from ...pilots.selection import more_pilots
from ...reduced.following import Stretch
from ...run.plan.job import Job
from ...run.plan.strategy import RouteName, Strategy, Tuned
from ...run.routes.pilots.blocks import Followed
from ...run.routes.pilots.lookahead import PlannedStretch
from ...run.routes.pilots.promotion import missers
from .blocks import Following, Interval, Members, Model, Stepping, common_modes

FEW_POINTS = 64
"""A state with no more is not worth factoring, and is its own coefficients."""

_DIRECTIONS = 4
"""Pilots are spread along so many principal directions of the states, as along a parameter."""

_WITNESS_SHARE, _WITNESSES = 32, (2, 16)
"""At full order one member in so many is a witness, within these bounds. Each runs twice more."""

_LOOSEST_STEP = 0.3
"""Of the tolerance, as in `solve`. Steps that were made finer come back to this where they can."""

_DIED_OUT = 1e-6
"""A field that falls below this share of its size in one cycle may be all rounding errors."""

Run = Callable[..., list[Any]]
"""Does a kind of `Stage`, with these arguments, for all blocks."""


@dataclass
class Position:
    """All that the client carries from one cycle to the next.

    Attributes
    ----------
    tol
        For the next forecast.
    modes, known
        Those of the state, which has none at the start, and a sample of the members.
    pilots
        What the last pilots have found to work, and the members that had to join them.
    """

    strategy: Strategy
    tol: float
    known: Members
    step: int = 0
    modes: np.ndarray | None = None
    pilots: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Witnesses:
    """Some members: their parameters, the states that they were given, and the true ones."""

    values: Values
    states: np.ndarray
    truth: np.ndarray
    floors: np.ndarray | float = 0.0

    def error(self, job: Job) -> float:
        """The relative one of those that have not failed."""
        if not (good := np.isfinite(self.truth).all(axis=0)).any():
            return math.nan
        E, truth = (self.states - self.truth)[:, good], self.truth[:, good]
        return job.dynamics.meter.relative(E, truth, self.floors)


@dataclass(frozen=True)
class Forecast:
    """The blocks have kept their coefficients. A `projector` turns them to these modes."""

    modes: np.ndarray
    error: float
    witnesses: Witnesses | None
    projector: np.ndarray | None = None
    cause: str = ""


class _Restarted(Dynamics):
    """The same flows, of which a march sets out from the states of the `known` members."""

    def __init__(self, dynamics: Dynamics) -> None:
        vars(self).update(vars(dynamics), system=copy(dynamics.system))

    def set_out(self, model: Model, known: Members, modes: np.ndarray, pace: Pace) -> Ensemble:
        """Its ensemble has only those members to choose from, and the shape of the whole."""
        anomalies = known.z - known.z.mean(axis=1, keepdims=True)
        directions = np.linalg.eigh(anomalies @ anomalies.T)[1][:, -_DIRECTIONS:]
        drawn = model.parameters(known, {COEFFICIENTS: anomalies.T @ directions})
        ensemble = copy(model.ensemble)
        vars(ensemble).update(vars(model.ensemble), shape=model.ensemble.shape, drawn=drawn)
        vars(ensemble)["start"] = lambda members, _: modes @ known.z[:, members]
        self.system.problem, self._pace = ensemble, pace
        return ensemble

    def march(self, members: Indices, timing: Timing, double: bool = False) -> March[np.ndarray]:
        march = super().march(members, timing, double)
        march.pace = Pace(self._pace.t, self._pace.steps)
        return march


class Forecaster:
    """Takes all members on. It changes the strategy of a `Position` until they are within `tol`."""

    def __init__(self, model: Model) -> None:
        self._model, self._restarted = model, _Restarted(model.job.dynamics)

    def __call__(self, position: Position, due: int, run: Run) -> Forecast:
        """To a place in the schedule. Raises `TraceMismatch`."""
        while True:
            strategy, whole = position.strategy, self._model.job
            job = replace(whole, strategy=strategy, tol=position.tol)
            try:
                if strategy.route is RouteName.PILOTS:
                    return self._with_pilots(job, position, due, run)
                return self._at_full_order(job, position, due, run)
            except Unfit as unfit:
                position.strategy = strategy.after(unfit, position.tol, False, True)
            except (Collapse, NotFinite):
                position.strategy = strategy.at_full_order("a pilot has blown up")

    def _with_pilots(self, job: Job, position: Position, due: int, run: Run) -> Forecast:
        known, strategy, rounds = position.known, job.strategy, 0
        target = Target(job.tol, None, strategy.strictness, strategy.insist, strategy.frugal)
        promoted = list(position.pilots.get("promoted", ()))
        while True:
            pilots, state = self._pilots(job, target, position, known, promoted)
            advances = [pilots.advance(state)]
            while due and not advances[-1].window.snapshot:
                advances.append(pilots.advance(advances[-1].position))
            first, planned = advances[0], PlannedStretch(advances, [])
            stretch = Stretch(
                [a.window for a in advances], first.start, None if due else first.at_start
            )
            parts, worst = zip(*run(Following, stretch), strict=True)
            done = Followed.merged({range(i, i + 1): part for i, part in enumerate(parts)})
            if position.modes is not None:  # the pilots count by their places among the known
                state = replace(planned.position, pilots=[*known.indices[planned.position.pilots]])
                planned = PlannedStretch(
                    [*advances[:-1], replace(advances[-1], position=state)], []
                )
            if not (missed := missers(job, pilots, planned, done, rounds >= POLICY.rounds)):
                break
            offered = Members.joined(worst)
            new = np.isin(offered.indices, missed) & ~np.isin(offered.indices, known.indices)
            known = Members.joined([known, offered.at(np.flatnonzero(new))])
            promoted, rounds = promoted + missed, rounds + 1
        saved, state = advances[-1].saved[-1 if due else 0], advances[-1].position
        if due:
            position.pilots = {
                "count": len(state.pilots) - len(promoted),
                "promoted": promoted[-POLICY.most_first_pilots :],
                "pace": vars(state.pace),
                "tuning": vars(state.tuning),
                "work": state.work,
            }
        error, last = saved.with_estimate(done.errors[0]).records["measured_error"], advances[-1]
        if not due or (snapshot := last.window.snapshot) is None:
            return Forecast(saved.modes, error, None)
        assert state.followed is not None and state.witnessed is not None
        ensemble = job.problem if position.modes is None else self._restarted.system.problem
        values = ensemble.drawn.values(pilots.witnesses.members)  # type: ignore[union-attr]
        states = saved.modes @ (snapshot.kept @ state.followed[: last.window.model.rank])
        return Forecast(saved.modes, error, Witnesses(values, states, state.witnessed.levels[0]))

    def _pilots(
        self, job: Job, target: Target, position: Position, known: Members, promoted: list[int]
    ) -> tuple[Pilots, PilotState]:
        timing, before, modes = job.timing, position.pilots, position.modes
        if modes is None:
            graph = job.model.initial_graph()
            pilots = Pilots(job.dynamics, timing, job.schedule, target, job.witnesses, graph)
            state = pilots.first(job.pilots)
            return pilots, pilots.joined(state, promoted) if promoted else state
        pace = Pace(**deepcopy(before["pace"])) if before else Pace(job.schedule.start)
        ensemble = self._restarted.set_out(self._model, known, modes, pace)
        validation = replace(job, model=replace(job.model, problem=ensemble)).witnesses
        pilots = Pilots(self._restarted, timing, job.schedule, target, validation, None)
        chosen = np.flatnonzero(np.isin(known.indices, promoted)).tolist()
        chosen += more_pilots(ensemble, before.get("count", job.pilots), [*validation, *chosen])
        scouts = vars(pilots)["_scouts"][0]
        carried = np.vstack([known.z, np.zeros(len(known.indices))])
        return pilots, PilotState(
            chosen,
            [modes @ known.z[:, [*chosen, *validation]]],
            pace,
            Tuning(**before.get("tuning", {})),
            modes=modes,
            tracked=carried[:, [*scouts, *chosen, *validation]],
            shown=modes,
            followed=carried[:, pilots.witnesses.members],
            work=Work(*before.get("work", ())),
        )

    def _at_full_order(self, job: Job, position: Position, due: int, run: Run) -> Forecast:
        model, (points, size), known = self._model, job.problem.shape, position.known
        count = min(max(size // _WITNESS_SHARE, _WITNESSES[0]), _WITNESSES[1])
        random = np.random.default_rng([model.ensemble.seed, 7, due])
        some = known.at(random.choice(len(known.indices), count, replace=False))
        if job.strategy.tuned is not Tuned.DONE and due > position.step:
            method = _method(job, some.indices, job.schedule.label(due - position.step))
            position.strategy = replace(job.strategy, method=method, tuned=Tuned.DONE)
        interval = Interval(job.timing, position.strategy.method, position.step, due)
        tol = None if points <= min(FEW_POINTS, size) else position.tol
        exact = tol is None and not job.schedule.automatic
        witnesses = None if exact else self._witnesses(job, position, interval, some)
        error = _error_in_time(job, position, witnesses) if witnesses else 0.0
        causes, told = zip(*run(Stepping, interval, position.modes, tol), strict=True)
        cause = next((one[0] for one in causes if one), "")
        if tol is None:
            return Forecast(np.eye(points), error, witnesses, cause=cause)
        modes, projector = common_modes(job, tol, told)
        if witnesses is not None:
            witnesses = replace(witnesses, states=modes @ (projector @ witnesses.states))
            error = witnesses.error(job)
        return Forecast(modes, error, witnesses, projector, cause)

    def _witnesses(self, job: Job, start: Position, interval: Interval, some: Members) -> Witnesses:
        """They take the steps of the others, and finer ones too unless `dt` is given."""
        values, timing = self._model.values(some), interval.timing
        X = self._model.states(some, start.modes, values)
        Y = truth = interval.reached(job, some.indices, values, X, [])
        if job.schedule.automatic:
            finer = replace(timing, tol=max(timing.tol / FINER, FINEST / 10))
            truth = replace(interval, timing=finer).reached(job, some.indices, values, X, [])
        return Witnesses(values, Y, truth, _DIED_OUT * job.dynamics.meter.norms(X).max(axis=1))


def _error_in_time(job: Job, position: Position, witnesses: Witnesses) -> float:
    """Raises `Unfit` if it is too large. If it is tiny, the next steps become longer."""
    error, strategy = witnesses.error(job), position.strategy
    if strategy.insist and error > position.tol:
        raise Unfit("time", job.schedule.label(position.step), error)
    if error < position.tol / FINER and job.schedule.automatic:
        looser = min(3 * strategy.time_tol, _LOOSEST_STEP * position.tol)
        position.strategy = replace(strategy, time_tol=looser)
    return error


def _method(job: Job, members: np.ndarray, until: float) -> Method:
    """The fastest from the start. A member that it does not suit later turns to another."""
    if not job.schedule.automatic:
        return Method()
    with suppress(Exception):  # the blocks find the members that fail
        return fastest(job.dynamics, job.timing, members, [until], job.problem.shape[1]).settled()
    return Method("explicit", patience=1000)
