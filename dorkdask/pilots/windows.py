"""The pilots go ahead at full order, and leave one window after another for the followers."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from ..evaluation import by_member
from ..graph.nodes import Node
from ..integrators import Dynamics, March, Pace, Schedule, Timing
from ..model import Ensemble
from ..outputs import OutputPlan, Panel
from ..reduced.estimator import Checks
from ..reduced.following import Stretch, Window
from ..reduced.snapshots import Snapshot, truncated
from ..reduced.start import Start
from ..tall import dense
from .block import PilotBlock
from .budget import Budget, Work
from .checking import Checker
from .fitting import Fit, Tuning, WindowFitter
from .measuring import FairSample, FollowedStates, Reference
from .policy import POLICY
from .reading import WindowReader
from .selection import more_pilots, random_members
from .target import Target, Unfit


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
    """

    pilots: list[int]
    levels: list[np.ndarray]
    pace: Pace
    tuning: Tuning = field(default_factory=Tuning)
    modes: np.ndarray | None = None
    tracked: np.ndarray | None = None
    shown: np.ndarray | None = None
    witnessed: Reference | None = None
    followed: np.ndarray | None = None
    work: Work = field(default_factory=Work)
    discarded: float = 0.0

    def with_arrays(self, change: Callable[[np.ndarray], np.ndarray]) -> "PilotState":
        """With a `change` to each array that has a row for each point."""
        modes, shown = (A if A is None else change(A) for A in (self.modes, self.shown))
        witnessed = self.witnessed and replace(
            self.witnessed, levels=list(map(change, self.witnessed.levels))
        )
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

    `error` is that of the pilots and validation members so far. The outputs' `panels` end in this
    window, and none goes on beyond it if it is `at_edge`.
    """

    window: Window
    position: PilotState
    saved: list[SavedModes]
    start: Start | None
    at_start: Snapshot | None
    error: float
    panels: Sequence[Panel] = ()
    at_edge: bool = True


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
        outputs: OutputPlan | None = None,
    ) -> None:
        self._reader = WindowReader(outputs, schedule) if outputs and outputs.kinds else None
        ensemble = dynamics.system.problem
        assert isinstance(ensemble, Ensemble)
        self._dynamics, self._schedule, self._target = dynamics, schedule, target
        self._ensemble, self._timing, self.validation = ensemble, timing, validation
        self._initial = initial
        scouts = np.array(more_pilots(ensemble, POLICY.scouts, validation.tolist()), int)
        self._scouts = scouts, ensemble.drawn.values(scouts)
        self._checker = Checker(ensemble, dynamics.system.partition, timing.dt is None)
        self._block: PilotBlock | None = None
        self.witnesses = FairSample(dynamics, timing, target, len(validation))
        self._budget = Budget(
            dynamics, timing, target, random_members(ensemble, POLICY.timed_members)
        )

    def first(self, pilots: int) -> PilotState:
        """At the start, with this many pilots."""
        chosen = more_pilots(self._ensemble, pilots, self.validation.tolist())
        march = self._dynamics.march(np.array([*chosen, *self.validation]), self._timing, True)
        return PilotState(chosen, march.levels, march.pace)

    def resume_at(self, pace: Pace) -> None:
        """Before any window, if the first does not begin at the start."""
        if self._reader is not None:
            self._reader.resumed_at = pace.t if self._timing.dt is None else pace.steps

    def step(self, position: PilotState) -> int:
        """Its place in the schedule."""
        pace = position.pace
        return self._schedule.step_at(pace.t) if self._timing.dt is None else pace.steps

    def room(self, position: PilotState) -> int:
        """How many more pilots there may be."""
        return min(POLICY.most_pilots, self._ensemble.shape[1] // POLICY.members_per_pilot) - len(
            position.pilots
        )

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
        due, target = self._schedule.next_snapshot(self.step(position)), self._target
        position, after, fit, checks = self._fitted(position, due)
        if fit.error >= 1 and (target.insist or not np.isfinite(fit.tracked).all()):
            raise Unfit("rank", after.pace.t, math.inf)
        ends = {0: (position, fit.first)} if fit.start is not None else {}
        if self._timing.reached(after.pace, due, self._schedule.label(due)):
            ends[due] = after, fit.tracked[: fit.model.rank]
        elif target.insist and fit.error > POLICY.hopeless * (target.tol or 1):
            raise Unfit("rank", after.pace.t, fit.error)
        saved, snapshots = dict[int, SavedModes](), dict[int, Snapshot]()
        for step, (state, z) in ends.items():
            snapshots[step], saved[step] = self._snapshot(state, after.shown, fit, z, step)
            after = replace(after, shown=saved[step].modes)
        window = Window(fit.model, fit.estimator, checks, snapshots.get(due))
        if len(self.witnesses.members):
            stretch = Stretch([window], fit.start, snapshots.get(0))
            after, outcomes = self._with_witnesses(after, stretch, fit)
            for (step, (state, _)), (z, estimates) in zip(ends.items(), outcomes, strict=True):
                one, known = saved[step], (state.levels[0], state.pace)
                truth = self.witnesses.advanced(
                    after.witnessed, step, one.records["time"], state.pace
                )
                followed, after = (
                    FollowedStates(one.modes @ z, estimates),
                    replace(after, witnessed=truth),
                )
                error, more = self.witnesses.errors(followed, truth, known, fit.modes, fit.error)
                saved[step] = replace(one, records=one.records | {"measured_error": error})
                snapshots[step] = replace(snapshots[step], unexplained=more)
        window = replace(window, snapshot=snapshots.get(due))
        result = WindowResult(
            window, after, [*saved.values()], fit.start, snapshots.get(0), fit.error
        )
        if self._reader is None:
            return result
        paces, modes = (position.pace, after.pace), fit.modes.vectors
        window, panels, at_edge = self._reader.read(window, modes, *paces, due)
        return replace(result, window=window, panels=panels, at_edge=at_edge)

    def _fitted(self, position: PilotState, due: int) -> tuple[PilotState, PilotState, Fit, Checks]:
        """Take steps until they can be followed. It gives the pilots before and after them."""
        budget, unseen = self._budget, math.inf
        while True:
            block, tuning = self._block_of(position), position.tuning
            march = March(block.flow, block.timing, position.levels, deepcopy(position.pace))
            march.members = block.members
            nodes = self._reader.nodes(due) if self._reader else ()
            taken = block.record(march, tuning, due, self._schedule.label(due), nodes)
            fitter = WindowFitter(
                block, self._target, self._scouts, self._initial, *taken, self._checker
            )
            more = self.room(position) > 0 and not tuning.saturated
            fit = fitter.fit(position.levels, march, position.modes, position.tracked, tuning, more)
            spent = budget.of_pilots(*taken, len(block.members), fitter.models)
            position = replace(position, work=position.work.plus(following=spent))
            work, t = position.work.plus(full=budget.of_full_order(*taken)), march.pace.t
            if isinstance(fit, Fit):
                break
            budget.checked(work, t, review=False)
            position = replace(position, tuning=fit.tuning)
            if fit.outliers:
                position = self.joined(position, fit.outliers)
            elif fit.unseen > POLICY.doubling_gain * unseen:
                position = replace(position, tuning=replace(fit.tuning, saturated=True))
            elif fit.unseen:
                count, unseen = min(len(position.pilots), self.room(position)), fit.unseen
                known = [*self.validation.tolist(), *position.pilots]
                position = self.joined(position, more_pilots(self._ensemble, count, known))
        checks, checking = fitter.checks(fit, position.pace.steps)
        work = work.plus(following=fit.following + checking)
        doubled = march.pace.steps.bit_length() > position.pace.steps.bit_length()
        after = replace(
            position,
            levels=march.levels,
            pace=march.pace,
            tuning=fit.tuning,
            modes=fit.modes.vectors,
            tracked=fit.tracked,
            work=budget.checked(work, t, review=doubled),
            discarded=position.discarded + fit.lost,
        )
        return position, after, fit, checks

    def _with_witnesses(
        self, after: PilotState, stretch: Stretch, fit: Fit
    ) -> tuple[PilotState, list[tuple[np.ndarray, np.ndarray]]]:
        """Take them as followers, and give their coefficients and estimates at snapshots."""
        if after.followed is not None or stretch.start is not None:
            carried, saved = self.witnesses.followed(stretch, after.followed)
            return replace(after, followed=carried), saved
        # The checkpoint had none, so they join here, with the error of the known members.
        truth = self.witnesses.advanced(None, self.step(after), after.pace.t, after.pace)
        levels = [fit.modes.coefficients(X) for X in truth.levels]
        errors = np.full(len(self.witnesses.members), fit.error)
        saved = [(one.kept @ levels[0], errors) for one in stretch.snapshots]
        return replace(after, witnessed=truth, followed=np.vstack([*levels, errors])), saved

    def _block_of(self, position: PilotState) -> PilotBlock:
        members = np.array([*position.pilots, *self.validation])
        if self._block is None or not np.array_equal(self._block.members, members):
            values = self._ensemble.drawn.values(members)
            costs = self._dynamics.costs
            # What the followers do for each stage favours a scheme with few stages.
            costs = replace(
                costs, followers=POLICY.follower_stage * self._ensemble.shape[1] / len(members)
            )
            self._block = PilotBlock(
                self._dynamics,
                replace(self._timing, costs=costs),
                members,
                len(position.pilots),
                values,
                by_member(values),
            )
        return self._block

    def _snapshot(
        self, position: PilotState, earlier: np.ndarray | None, fit: Fit, z: np.ndarray, step: int
    ) -> tuple[Snapshot, SavedModes]:
        """The snapshot of the tracked members' coefficients `z`."""
        meter, target, X = self._dynamics.meter, self._target, position.levels[0]
        floors = np.array(position.pace.floors or 0.0)
        norms = self._block_of(position).usual_norms(X)
        single = not self._ensemble.layout.named or len(norms) == 1
        vectors, t = fit.modes.vectors, self._schedule.label(step)
        z = np.where((abs(z) < 1e30).all(axis=0), z, 0)  # a scout that went astray
        scale, loss = (
            meter.scale(np.maximum(norms, floors)),
            POLICY.snapshot_loss * (target.tol or 0),
        )
        modes, snapshot = truncated(
            vectors, scale, z, target.rank, loss, single, earlier, meter.rows
        )
        E = modes @ (snapshot.kept @ z[:, len(self._scouts[0]) :]) - X
        error = meter.relative(E, X, floors) / POLICY.known_slack
        if target.insist and error > (target.tol or 10):
            raise Unfit("rank", t, error)
        dropped = dense.norm(snapshot.dropped @ z) / (dense.norm(z) or 1)
        records = {
            "time": t,
            "discarded": position.discarded + dropped,
            "sampling_error": fit.misfit if step else 0.0,
            "measured_error": math.nan,
        }
        return snapshot, SavedModes(step, modes, records, position.pace.notes_on_floors(norms))
