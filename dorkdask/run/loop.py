"""The time loop, which every process of a run goes through in step with the others."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import collecting
from ..store import Collector, Place, Writer
from ..store.root import Root
from ..tall import Axis
from .job import Job
from .process import tuned
from .steppers import FullOrderStepper, LowRankStepper

# The processes confer about stopping and checkpoints this often, in seconds, and not at each step.
_BURST = 0.25

Report = dict[str, Any]
"""The ``step`` reached, the ``warnings`` and ``notes`` so far, and counts of the messages."""


@dataclass(frozen=True)
class Share:
    """One process's part in one attempt at a run. `root` is that of a store to continue."""

    columns: Axis
    width: int
    writers: int
    place: Place | None
    root: Root | None


@dataclass(frozen=True)
class Outcome:
    """How far an attempt came, and its snapshots if there is no store."""

    report: Report
    collected: Collector | None


class Loop:
    """Runs a share to the end, or until `confer`, which is given reports, answers True."""

    def __init__(self, job: Job, share: Share, confer: Callable[[Report], bool]) -> None:
        self._job, self._share, self._confer = job, share, confer
        self._group = share.columns.group
        self._step, self._warnings = 0, list[str]()
        self._sink: Any = None

    def run(self) -> Outcome:
        job, share = self._job, self._share
        kind = FullOrderStepper if job.rank is None else LowRankStepper
        self._stepper = kind(job, share.columns, share.width)
        try:
            with tuned(), np.errstate(all="ignore"), collecting(self._warnings):
                if share.root is None:
                    self._begin()
                else:
                    self._restore(share.root)
                self._march()
        finally:
            self._confer(self._report())
        return Outcome(self._report(), self._sink if share.place is None else None)

    def _report(self) -> Report:
        return {
            "step": self._step,
            "warnings": list(self._warnings),
            "notes": list(self._stepper.notes),
        }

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
        self._sink = Writer(self._share.place, root)
        state = self._sink.checkpoint()
        self._step = state["step"]
        self._warnings += state["warnings"]
        self._stepper.restore(self._sink, state["levels"], state)

    def _march(self) -> None:
        job, schedule, group = self._job, self._job.schedule, self._group
        burst, saved, stop = 1, time.monotonic(), False
        while self._step < schedule.steps and not stop:
            first, due, began = self._step, schedule.next_snapshot(self._step), time.monotonic()
            self._stepper.advance(first, min(first + burst, due))
            self._step = min(first + burst, due)
            self._meet()
            now = time.monotonic()
            burst = int(min(_BURST * (self._step - first) / max(now - began, 1e-6), 4 * burst)) or 1
            late = now - saved >= job.checkpoint_every
            burst, late, stop = group.agree((burst, late, self._confer(self._report())))
            if self._step == due or ((late or stop) and self._share.place is not None):
                self._save(snapshot=self._step == due)
                saved = time.monotonic()

    def _meet(self) -> None:
        """Hold the root until every process has come this far."""
        self._group.gather(None, lambda *_: None)

    def _save(self, snapshot: bool) -> None:
        stepper, sink, schedule = self._stepper, self._sink, self._job.schedule
        status = "finished" if self._step == schedule.steps else "running"
        records = None
        if snapshot:
            records = stepper.records() | {"time": schedule.label(self._step)}
            for part in stepper.parts(0):
                sink.write(*part)
        notes = [*stepper.notes, *self._warnings]
        if isinstance(sink, Collector):
            assert records is not None
            sink.commit(records, status, notes)
            return
        # A snapshot serves as the first time level of its checkpoint.
        name = self._group.agree(sink.name_checkpoint())
        levels = [(sink.count, "")] if snapshot else []
        for level in range(len(levels), stepper.levels):
            levels.append((level, name))
            for part in stepper.parts(level):
                sink.write_at(*part, level, name)
        self._meet()
        if self._group.index:
            sink.count += snapshot
            return
        state = {"name": name, "step": self._step, "levels": levels, "warnings": self._warnings}
        sink.commit(records, status, notes, state | stepper.state())
