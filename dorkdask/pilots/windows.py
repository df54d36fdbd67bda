"""The pilots go ahead at full order, and leave one window after another for the followers."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from ..caching import cached_property
from ..evaluation import by_member
from ..graph.nodes import Node
from ..integrators import Dynamics, March, Pace, Schedule, Timing, rms
from ..model import Ensemble
from ..reduced.following import Stretch, Window, follow
from ..reduced.snapshots import Snapshot, truncated
from ..reduced.start import Start
from ..tall import dense
from .block import PilotBlock
from .checking import Checker
from .fitting import Fit, Tuning, WindowFitter
from .policy import POLICY
from .reduction import Target, Unfit
from .selection import more_pilots, random_members
from .witnesses import Witnesses

_SCOUTS = 128
"""Followers that go with the pilots, so that saved modes suit more members than these."""

MOST_PILOTS = 400


@dataclass(frozen=True)
class PilotState:
    """All that the pilots carry from one window to the next.

    Attributes
    ----------
    levels
        The time levels of the pilots and then the validation members.
    modes, tracked
        The last window's modes, and what the scouts and these members carry as followers.
    shown
        The modes of the last snapshot.
    witnessed, followed
        The witnesses at full order at the last snapshot, and what they carry as followers. Older
        checkpoints have neither.
    work
        So far, for one member: at full order, and as a follower.
    """

    pilots: list[int]
    levels: list[np.ndarray]
    pace: Pace
    tuning: Tuning = field(default_factory=Tuning)
    modes: np.ndarray | None = None
    tracked: np.ndarray | None = None
    shown: np.ndarray | None = None
    witnessed: tuple[list[np.ndarray], dict] | None = None
    followed: np.ndarray | None = None
    work: tuple[float, float] = (0.0, 0.0)
    discarded: float = 0.0

    def with_arrays(self, change: Callable[[np.ndarray], np.ndarray]) -> "PilotState":
        """With a `change` to each array that has a row for each point."""
        modes, shown = (A if A is None else change(A) for A in (self.modes, self.shown))
        witnessed = self.witnessed and (list(map(change, self.witnessed[0])), self.witnessed[1])
        levels = list(map(change, self.levels))
        return replace(self, levels=levels, modes=modes, shown=shown, witnessed=witnessed)


@dataclass(frozen=True)
class SavedModes:
    """The pilots' part of a snapshot."""

    step: int
    modes: np.ndarray
    records: dict[str, float]
    notes: list[str]

    def with_estimate(self, error: float) -> "SavedModes":
        """The estimates of all members count if they exceed what a sample of witnesses shows."""
        measured = float(np.maximum(self.records["measured_error"], error))
        return replace(self, records=self.records | {"measured_error": measured})


@dataclass(frozen=True)
class WindowResult:
    """One window's outcome. The first has a `start`, and the snapshot `at_start`.

    `error` is that of the pilots and validation members so far.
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
        validation: np.ndarray,
        initial: Node | None,
    ) -> None:
        ensemble = dynamics.system.problem
        assert isinstance(ensemble, Ensemble)
        self._dynamics, self._schedule, self._target = dynamics, schedule, target
        self._ensemble, self._timing, self.validation = ensemble, timing, validation
        self._initial = initial
        scouts = np.array(more_pilots(ensemble, _SCOUTS, validation.tolist()), int)
        self._scouts = scouts, ensemble.drawn.values(scouts)
        self._checker = Checker(ensemble, dynamics.system.partition, timing.dt is None)
        self._block: PilotBlock | None = None
        cheap = min(POLICY.witness_entries // ensemble.shape[0], POLICY.most_witnesses)
        self.witnesses = random_members(ensemble, len(validation) and max(len(validation), cheap))

    def first(self, pilots: int) -> PilotState:
        """At the start, with this many pilots."""
        chosen = more_pilots(self._ensemble, pilots, self.validation.tolist())
        march = self._dynamics.march(np.array([*chosen, *self.validation]), self._timing, True)
        return PilotState(chosen, march.levels, march.pace)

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
        due = self._schedule.next_snapshot(self.step(position))
        position, march, fitter, fit = self._fitted(position, due)
        checks, checking = fitter.checks(fit, position.pace.steps)
        share = 2 * march.levels[0].shape[1] / self._ensemble.shape[1]
        full, following = position.work
        after = replace(
            position,
            levels=march.levels,
            pace=march.pace,
            tuning=fit.tuning,
            modes=fit.modes.vectors,
            tracked=fit.tracked,
            work=(full + fit.full, following + fit.following + checking + share * fit.full),
            discarded=position.discarded + fit.lost,
        )
        self._check_work(after)
        if fit.error >= 1 and (self._target.insist or not np.isfinite(fit.tracked).all()):
            raise Unfit("rank", march.pace.t, math.inf)
        ends = {0: (position, fit.first)} if fit.start is not None else {}
        if march.reached(due, self._schedule.label(due)):
            ends[due] = after, fit.tracked[: fit.model.rank]
        elif self._target.insist and fit.error > 30 * (self._target.tol or 1):
            raise Unfit("rank", march.pace.t, fit.error)
        saved, snapshots = list[SavedModes](), dict[int, Snapshot]()
        for step, (state, z) in ends.items():
            snapshots[step], one = self._snapshot(replace(state, shown=after.shown), fit, z, step)
            saved, after = [*saved, one], replace(after, shown=one.modes)
        window = Window(fit.model, fit.estimator, checks, snapshots.get(due))
        if len(self.witnesses):
            stretch = Stretch([window], fit.start, snapshots.get(0))
            after, outcomes = self._witnesses_through(stretch, after, fit)
            for i, ((step, (state, _)), outcome) in enumerate(
                zip(ends.items(), outcomes, strict=True)
            ):
                saved[i], unexplained = self._measured(saved[i], state, fit, outcome, after)
                snapshots[step] = replace(snapshots[step], unexplained=unexplained)
            if due in ends:
                after = replace(after, witnessed=self._reference.saved())
        window = replace(window, snapshot=snapshots.get(due))
        return WindowResult(window, after, saved, fit.start, snapshots.get(0), fit.error)

    def _fitted(
        self, position: PilotState, due: int
    ) -> tuple[PilotState, March[np.ndarray], WindowFitter, Fit]:
        """Take a window's steps until they can be followed, perhaps with more pilots."""
        unseen = math.inf
        while True:
            block, tuning = self._block_of(position), position.tuning
            march = March(block.flow, block.timing, position.levels, deepcopy(position.pace))
            march.members = block.members
            recorded = block.record(march, tuning, due, self._schedule.label(due))
            fitter = WindowFitter(
                block, self._target, self._scouts, self._initial, *recorded, self._checker
            )
            more = self.room(position) > 0 and not tuning.saturated
            fit = fitter.fit(position.levels, march, position.modes, position.tracked, tuning, more)
            if isinstance(fit, Fit):
                return position, march, fitter, fit
            position = replace(position, tuning=fit.tuning)
            if fit.outliers:
                position = self.joined(position, fit.outliers)
            elif fit.unseen > POLICY.doubling_gain * unseen:
                position = replace(position, tuning=replace(fit.tuning, saturated=True))
            elif fit.unseen:
                count, unseen = min(len(position.pilots), self.room(position)), fit.unseen
                taken = [*self.validation.tolist(), *position.pilots]
                position = self.joined(position, more_pilots(self._ensemble, count, taken))

    @cached_property
    def _reference(self) -> Witnesses:
        return Witnesses(self._dynamics, self._timing, self.witnesses)

    @cached_property
    def _reference_at_start(self) -> tuple[list[np.ndarray], dict]:
        return self._reference.saved()

    def _truth(self, position: PilotState, step: int, t: float) -> np.ndarray:
        """The witnesses at full order, at a time from the last snapshot of `position` on."""
        start = self._reference_at_start
        self._reference.restore(*(position.witnessed or start))
        return self._reference.at(step, t)

    def _witnesses_through(
        self, stretch: Stretch, after: PilotState, fit: Fit
    ) -> tuple[PilotState, list[tuple[np.ndarray, np.ndarray]]]:
        """Take them as any followers, and give their coefficients and estimates at snapshots."""
        if after.followed is None and stretch.start is None:
            # The checkpoint had none, so they join here, with the estimate of the known members.
            self._truth(after, self.step(after), after.pace.t)
            levels = [fit.modes.coefficients(X) for X in self._reference.march.levels]
            errors = np.full(len(self.witnesses), fit.error)
            saved = [(one.kept @ levels[0], errors) for one in stretch.snapshots]
            return replace(after, followed=np.vstack([*levels, errors])), saved
        values = self._ensemble.drawn.values(self.witnesses)
        result = self._dynamics.meter.rows.replicated(
            follow, stretch, self.witnesses, values, after.followed
        )
        return replace(after, followed=result.carried), result.saved

    def _measured(
        self,
        saved: SavedModes,
        position: PilotState,
        fit: Fit,
        outcome: tuple[np.ndarray, np.ndarray],
        after: PilotState,
    ) -> tuple[SavedModes, float]:
        """With the witnesses' error, and the part of it that their estimates lack."""
        meter, target, t = self._dynamics.meter, self._target, saved.records["time"]
        (coefficients, estimates), truth = outcome, self._truth(after, saved.step, t)
        # The ensemble is at least as large as what its known members alone make it.
        X = position.levels[0]
        least = rms(meter.norms(X)) * (X.shape[1] / self._ensemble.shape[1]) ** 0.5
        floors = np.maximum(least, position.pace.floors or 0.0)
        E, tol = saved.modes @ coefficients - truth, target.tol or 10
        error = meter.relative(E, truth, floors)
        # A few whose own estimates give them away will become pilots, and be measured again.
        usual = estimates < POLICY.promotion * tol
        if np.mean(usual) >= 1 - POLICY.rare_witnesses:
            E, truth = E[:, usual], truth[:, usual]
        if target.insist and not (judged := meter.relative(E, truth, floors)) <= tol:
            nearest = fit.modes.vectors @ fit.modes.coefficients(truth)
            of_rank = max(meter.relative(nearest - truth, truth, floors), fit.error)
            in_time = self._timing.dt is None and judged > POLICY.time_dominates * of_rank
            raise Unfit("time" if in_time else "rank", t, judged)
        records = saved.records | {"measured_error": error}
        estimate = float(np.median(estimates))
        return replace(saved, records=records), max(
            meter.relative(E, truth, floors) ** 2 - estimate**2, 0
        ) ** 0.5

    def _block_of(self, position: PilotState) -> PilotBlock:
        members = np.array([*position.pilots, *self.validation])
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
    ) -> tuple[Snapshot, SavedModes]:
        """The snapshot of the tracked members' coefficients `z`."""
        meter, target, X = self._dynamics.meter, self._target, position.levels[0]
        floors = np.array(position.pace.floors or 0.0)
        norms = self._block_of(position).usual_norms(X)
        single = not self._ensemble.layout.named or len(norms) == 1
        vectors, t = fit.modes.vectors, self._schedule.label(step)
        z = np.where((abs(z) < 1e30).all(axis=0), z, 0)  # a scout that went astray
        how = target.rank, target.tol, single, position.shown, meter.rows
        modes, snapshot = truncated(vectors, meter.scale(np.maximum(norms, floors)), z, *how)
        E = modes @ (snapshot.kept @ z[:, len(self._scouts[0]) :]) - X
        if target.insist and (error := meter.relative(E, X, floors) / 2) > (target.tol or 10):
            raise Unfit("rank", t, error)
        dropped = dense.norm(snapshot.dropped @ z) / (dense.norm(z) or 1)
        records = {
            "time": t,
            "discarded": position.discarded + dropped,
            "sampling_error": fit.misfit if step else 0.0,
            "measured_error": math.nan,
        }
        return snapshot, SavedModes(step, modes, records, position.pace.notes_on_floors(norms))
