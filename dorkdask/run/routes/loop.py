"""The time loop in which every member is held, and which all processes go through in step."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import collecting
from ...model import Ensemble
from ...pilots import Unfit, Witnesses
from ...store import Collector, Place, Writer
from ...store.root import Root
from ...tall import Axis
from ..journal import Journal, Outcome, Report
from ..plan.job import Job
from ..process import tuned
from .dense_stepper import DenseStepper
from .factor_stepper import FactorStepper

# The processes confer about stopping and checkpoints this often, in seconds, and not at each step.
_BURST = 0.25


@dataclass(frozen=True)
class Share:
    """One process's part in one attempt at a run.

    Attributes
    ----------
    root
        That of a store to continue.
    afresh
        Whether to start from the beginning even so, and keep only the store's snapshots.
    """

    columns: Axis
    width: int
    writers: int
    place: Place | None
    root: Root | None
    afresh: bool = False


class Loop:
    """Runs a share to the end, or until `confer`, which is given reports, answers True."""

    def __init__(self, job: Job, share: Share, confer: Callable[[Report], bool]) -> None:
        self._job, self._share, self._confer = job, share, confer
        self._group, self._journal = share.columns.group, Journal(job)
        self._step, self._saved_until = 0, -math.inf
        self._sink: Writer | Collector
        self._witnesses: Witnesses | None = None

    def run(self) -> Outcome:
        job, share = self._job, self._share
        kind = DenseStepper if job.strategy.route == "dense" else FactorStepper
        try:
            with tuned(), np.errstate(all="ignore"), collecting(self._journal.warnings):
                self._stepper = kind(job, share.columns, share.width)
                exact = job.strategy.route == "dense" and not job.schedule.automatic
                if len(job.witnesses) and not exact and self._group.index == 0:
                    self._witnesses = Witnesses(job.dynamics, job.timing, job.witnesses)
                if share.root is None:
                    self._begin()
                else:
                    self._restore(share.root)
                self._march()
        finally:
            self._confer(self._journal.report(self._step))
        collected = self._sink if isinstance(self._sink, Collector) else None
        return Outcome(self._journal.report(self._step), collected)

    def _begin(self) -> None:
        job, group, place = self._job, self._group, self._share.place
        self._stepper.begin()
        schema = job.schema(self._share.writers)
        if place is None:
            self._sink = Collector(schema)
        else:
            # A store is replaced only when the model is known to start on every worker.
            self._meet()
            root = Root() if group.index else Writer.create(place, schema, job.coordinates()).root
            self._sink = Writer(place, group.agree(root), count=0)
        self._save(snapshot=True)

    def _restore(self, root: Root) -> None:
        assert self._share.place is not None
        self._sink = writer = Writer(self._share.place, root)
        state, schedule = writer.checkpoint(), self._job.schedule
        assert state is not None
        self._journal.restore(state)
        if self._share.afresh:
            reached = state.get("t", schedule.label(state["step"]))
            self._saved_until = state.get("saved_until", reached)
            self._stepper.begin()
            return
        self._step = schedule.step_at(state["t"]) if schedule.automatic else state["step"]
        self._stepper.restore(writer, state)
        if self._witnesses is not None:
            levels = writer.kept(state["name"], "witnesses")
            self._witnesses.restore(list(levels.values()), state["witnesses"])

    def _march(self) -> None:
        job, schedule, group = self._job, self._job.schedule, self._group
        burst, saved, stop = 1, time.monotonic(), False
        while self._step < schedule.steps and not stop:
            first, due, began = self._step, schedule.next_snapshot(self._step), time.monotonic()
            step = min(first + burst, due)
            self._stepper.advance(step, schedule.label(due))
            if self._witnesses is not None:
                self._witnesses.approach(step, schedule.label(step), schedule.label(due))
            self._step = step
            self._journal.note(*self._stepper.notes)
            self._journal.note_scheme(self._stepper.method)
            self._meet()
            now = time.monotonic()
            burst = int(min(_BURST * (step - first) / max(now - began, 1e-6), 4 * burst)) or 1
            late = now - saved >= job.checkpoint_every
            burst, late, stop = group.agree((burst, late, self._confer(self._journal.report(step))))
            wanted = step == due or ((late or stop) and self._share.place is not None)
            if wanted and schedule.label(step) > self._saved_until:
                self._save(snapshot=step == due)
                saved = time.monotonic()

    def _meet(self) -> None:
        """Hold the root until every process has come this far."""
        self._group.gather(None, lambda *_: None)

    def _measured(self) -> float | None:
        """The error of the witnesses now, if there are any. This also checks the model's graph."""
        job, t = self._job, self._job.schedule.label(self._step)
        if not isinstance(job.problem, Ensemble):
            return self._judged(self._stepper.error(), t) if job.strategy.witnesses else None
        if not (len(job.witnesses) or job.model.traced):
            return None
        members = job.witnesses if len(job.witnesses) else np.arange(min(job.problem.shape[1], 2))
        X = truth = self._stepper.states_of(members)
        error = 0.0
        if self._witnesses is not None:
            error, truth = (
                self._witnesses.error(X, self._step, t),
                self._witnesses.at(self._step, t),
            )
        if self._group.index == 0 and self._step:
            job.model.check(t, members[:2], truth[:, :2])
        return self._judged(self._group.agree(error), t) if len(job.witnesses) else None

    def _judged(self, error: float, t: float) -> float:
        job, dense = self._job, self._job.strategy.route == "dense"
        if job.strategy.insist and error > job.goal and (job.tol or dense):
            raise Unfit("time" if dense else "rank", t, error)
        return error

    def _save(self, snapshot: bool) -> None:
        stepper, sink, journal = self._stepper, self._sink, self._journal
        records: dict | None = None
        if snapshot:
            t, measured = self._job.schedule.label(self._step), self._measured()
            records = {"time": t} | ({} if measured is None else {"measured_error": measured})
            records |= stepper.write_snapshot(sink, measured)
            journal.measured(records.get("measured_error", math.nan), t)
        journal.note(*stepper.notes)
        if isinstance(sink, Collector):
            assert records is not None
            sink.commit(records, *journal.status(self._step))
            return
        name = self._group.agree(sink.name_checkpoint())
        state = stepper.write_checkpoint(sink, name, snapshot)
        if self._witnesses is not None:
            levels, state["witnesses"] = self._witnesses.saved()
            sink.keep(name, "witnesses", {str(i): X for i, X in enumerate(levels)})
        self._meet()
        if self._group.index:
            sink.count += snapshot
            return
        sink.commit(records, *journal.status(self._step), journal.state(name, self._step) | state)
