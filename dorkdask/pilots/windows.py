"""The pilots go ahead at full order, and leave one window after another for the followers."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from ..caching import cached_property
from ..evaluation import by_member, switches_with_state
from ..graph.nodes import Node
from ..integrators import Dynamics, March, Pace, Schedule, Timing, rms
from ..model import Ensemble
from ..reduced.following import Window
from ..reduced.snapshots import Snapshot, truncated
from ..reduced.start import Start
from .block import PilotBlock
from .fitting import Fit, Tuning, WindowFitter
from .reduction import Target, Unfit
from .selection import more_pilots, witness_weights
from .witnesses import Witnesses

_SCOUTS = 128
"""Followers that go with the pilots, so that saved modes suit more members than these."""

_TIMED = 4
"""The witnesses that also take finer steps, if the step is automatic and the model smooth."""

MOST_PILOTS = 400


@dataclass(frozen=True)
class PilotState:
    """All that the pilots carry from one window to the next.

    Attributes
    ----------
    levels
        The time levels of the pilots and then the witnesses.
    modes, tracked
        The last window's modes, and what the scouts, pilots and witnesses carry as followers.
    drift
        What the witnesses' coefficients have gained over `tracked`, by the followers' own steps.
    shown
        The modes of the last snapshot.
    work
        So far, for one member: at full order, and as a follower.
    """

    pilots: list[int]
    levels: list[np.ndarray]
    pace: Pace
    tuning: Tuning = field(default_factory=Tuning)
    modes: np.ndarray | None = None
    tracked: np.ndarray | None = None
    drift: np.ndarray | None = None
    shown: np.ndarray | None = None
    finer: tuple[list[np.ndarray], dict] | None = None
    work: tuple[float, float] = (0.0, 0.0)
    discarded: float = 0.0

    def with_arrays(self, change: Callable[[np.ndarray], np.ndarray]) -> "PilotState":
        """With a `change` to each array that has a row for each point."""
        modes, shown = (A if A is None else change(A) for A in (self.modes, self.shown))
        finer = self.finer and (list(map(change, self.finer[0])), self.finer[1])
        levels = list(map(change, self.levels))
        return replace(self, levels=levels, modes=modes, shown=shown, finer=finer)


@dataclass(frozen=True)
class SavedModes:
    """The pilots' part of a snapshot."""

    step: int
    modes: np.ndarray
    records: dict[str, float]


@dataclass(frozen=True)
class WindowResult:
    """One window's outcome. The first has a `start`, and the snapshot `at_start`.

    `error` is that of the pilots and witnesses so far.
    """

    window: Window
    position: PilotState
    saved: list[SavedModes]
    start: Start | None
    at_start: Snapshot | None
    error: float


class Pilots:
    """Makes one window after another. It holds no state, so any `PilotState` can be taken up."""

    def __init__(
        self,
        dynamics: Dynamics,
        timing: Timing,
        schedule: Schedule,
        target: Target,
        witnesses: np.ndarray,
        initial: Node | None,
    ) -> None:
        ensemble = dynamics.system.problem
        assert isinstance(ensemble, Ensemble)
        self._dynamics, self._schedule, self._target = dynamics, schedule, target
        self._ensemble, self._timing, self.witnesses = ensemble, timing, witnesses
        self._initial = initial
        scouts = np.array(more_pilots(ensemble, _SCOUTS, witnesses.tolist()), int)
        self._scouts = scouts, ensemble.drawn.values(scouts)
        self._block: PilotBlock | None = None

    @cached_property
    def _finer(self) -> Witnesses | None:
        if self._timing.dt is not None or not len(self.witnesses):
            return None
        # Each member passes a switch at its own place in a step, so their errors differ widely.
        rest, start = self._dynamics.system.rest, self._timing.t_span[0]
        count = None if rest and switches_with_state(rest.at(start)[0]) else _TIMED
        return Witnesses(self._dynamics, self._timing, self.witnesses[:count])

    def first(self, pilots: int) -> PilotState:
        """At the start, with this many pilots."""
        chosen = more_pilots(self._ensemble, pilots, self.witnesses.tolist())
        march = self._dynamics.march(np.array([*chosen, *self.witnesses]), self._timing, True)
        finer = self._finer.saved() if self._finer else None
        return PilotState(chosen, march.levels, march.pace, finer=finer)

    def step(self, position: PilotState) -> int:
        """Its place in the schedule."""
        pace = position.pace
        return self._schedule.step_at(pace.t) if self._timing.dt is None else pace.steps

    def room(self, position: PilotState) -> int:
        """How many more pilots there may be."""
        return min(MOST_PILOTS, self._ensemble.shape[1] // 3) - len(position.pilots)

    def joined(self, position: PilotState, members: Sequence[int]) -> PilotState:
        """With more pilots, who first catch up from the start."""
        timing = replace(self._timing, costs=self._dynamics.costs)
        march, count = self._dynamics.march(np.array(members), timing, True), len(position.pilots)
        while not march.reached(position.pace.steps, position.pace.t):
            march.advance(position.pace.t)
        pairs = zip(position.levels, march.levels, strict=True)
        levels = [np.hstack([X[:, :count], new, X[:, count:]]) for X, new in pairs]
        return replace(position, pilots=[*position.pilots, *members], levels=levels)

    def advance(self, position: PilotState) -> WindowResult:
        """The next window. Raises `Unfit`, or what a `March` does."""
        while True:
            block, due = (
                self._block_of(position),
                self._schedule.next_snapshot(self.step(position)),
            )
            march = March(block.flow, block.timing, position.levels, deepcopy(position.pace))
            march.members = block.members
            steps, recording = block.record(march, position.tuning, due, self._schedule.label(due))
            fitting = WindowFitter(
                block, self._target, self._scouts, self._initial, steps, recording
            )
            carried = position.modes, position.tracked
            more = self.room(position) > 0
            fit = fitting.fit(position.levels, march, *carried, position.tuning, more)
            if isinstance(fit, Fit):
                break
            tuning, wants_pilots = fit
            position = replace(position, tuning=tuning)
            if wants_pilots:
                count = min(len(position.pilots), self.room(position))
                taken = [*self.witnesses.tolist(), *position.pilots]
                position = self.joined(position, more_pilots(self._ensemble, count, taken))
        share = 2 * len(block.members) / self._ensemble.shape[1]
        after = replace(
            position,
            levels=march.levels,
            pace=march.pace,
            tuning=fit.tuning,
            modes=fit.modes.vectors,
            tracked=fit.tracked,
            drift=self._drift(position.drift, fit, block),
            work=(position.work[0] + fit.full, position.work[1] + fit.following + share * fit.full),
            discarded=position.discarded + fit.lost,
        )
        self._check_work(after)
        if fit.error >= 1 and (self._target.insist or not np.isfinite(fit.tracked).all()):
            raise Unfit("rank", march.pace.t, math.inf)
        saved, at_start, snapshot = [], None, None
        if fit.start is not None:
            at_start, first, begun = self._snapshot(position, fit, fit.first, 0)
            saved, after = [first], replace(after, shown=begun.shown)
        if march.reached(due, self._schedule.label(due)):
            snapshot, last, after = self._snapshot(after, fit, fit.tracked[: fit.model.rank], due)
            saved.append(last)
        elif self._target.insist and fit.error > 30 * (self._target.tol or 1):
            raise Unfit("rank", march.pace.t, fit.error)
        return WindowResult(
            Window(fit.model, fit.estimator, snapshot), after, saved, fit.start, at_start, fit.error
        )

    def _drift(self, before: np.ndarray | None, fit: Fit, block: PilotBlock) -> np.ndarray | None:
        if not (count := len(self.witnesses)) or (before is None and not fit.cut_short):
            return None
        z = fit.first[:, -count:] + (0 if before is None else fit.model.entry @ before)
        parameters = {name: values[:, -count:] for name, values in block.parameters.items()}
        (z,), _ = fit.model.advance(self.witnesses, parameters, [z], np.zeros(count))
        return self._dynamics.meter.rows.agree(z) - fit.tracked[:-1, -count:]

    def _block_of(self, position: PilotState) -> PilotBlock:
        members = np.array([*position.pilots, *self.witnesses])
        if self._block is None or not np.array_equal(self._block.members, members):
            values = self._ensemble.drawn.values(members)
            costs = self._dynamics.costs
            # What the followers do for each stage favours a scheme with few stages.
            costs = replace(costs, followers=400 * self._ensemble.shape[1] / len(members))
            self._block = PilotBlock(
                self._dynamics,
                replace(self._timing, costs=costs),
                members,
                len(position.pilots),
                values,
                by_member(values),
            )
        return self._block

    def _check_work(self, position: PilotState) -> None:
        (start, end), (full, followed) = self._timing.t_span, position.work
        share = 0.45 + 0.05 * (end - start) / (position.pace.t - start)
        if self._target.frugal and followed > min(share, 2) * full:
            raise Unfit("cost", position.pace.t, math.nan)

    def _snapshot(
        self, position: PilotState, fit: Fit, z: np.ndarray, step: int
    ) -> tuple[Snapshot, SavedModes, PilotState]:
        """The snapshot of the tracked members' coefficients `z`, measured against full order."""
        meter, target, X = self._dynamics.meter, self._target, position.levels[0]
        floors, count = np.array(position.pace.floors or 0.0), len(position.pilots)
        norms = np.maximum(rms(meter.norms(X)), floors)
        single = not self._ensemble.layout.named or len(norms) == 1
        vectors, t = fit.modes.vectors, self._schedule.label(step)
        z = np.where((abs(z) < 1e30).all(axis=0), z, 0)  # a scout that went astray
        how = target.rank, target.tol, single, position.shown, meter.rows
        modes, snapshot = truncated(vectors, meter.scale(norms), z, *how)
        E = modes @ (snapshot.kept @ z[:, len(self._scouts[0]) :]) - X
        in_pilots = meter.relative(E[:, :count], X[:, :count], floors)
        measured = in_time = 0.0
        if len(self.witnesses):
            weights = witness_weights(len(self.witnesses))
            measured = meter.relative(E[:, count:] * weights, X[:, count:] * weights, floors)
        if self._finer is not None and position.finer is not None:
            self._finer.restore(*position.finer)
            stepped = X[:, count:] + (0 if position.drift is None else vectors @ position.drift)
            in_time = self._finer.error(stepped[:, : len(self._finer.members)], step, t)
            position = replace(position, finer=self._finer.saved())
        if target.insist and not in_time <= target.in_time:
            raise Unfit("time", t, in_time)
        measured = math.hypot(measured, in_time)
        if target.insist and (worst := max(measured, in_pilots / 2)) > (target.tol or 10):
            raise Unfit("rank", t, worst)
        records = {
            "time": t,
            "discarded": position.discarded
            + float(np.linalg.norm(snapshot.dropped @ z)) / z.shape[1] ** 0.5,
            "sampling_error": fit.misfit if step else 0.0,
            "measured_error": measured if len(self.witnesses) else math.nan,
        }
        saved = SavedModes(step, modes, records)
        return replace(snapshot, time_error=in_time), saved, replace(position, shown=modes)
