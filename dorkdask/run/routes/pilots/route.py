"""A run with pilots: they go ahead, a stretch at a time, and blocks of followers come after."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from ....caching import cached_property
from ....integrators import Pace
from ....outputs import Recorder
from ....pilots import POLICY, PilotState
from ....reduced.following import Stretch
from ....store import Schema, Writer
from ...plan.job import Job
from ..full_order import costs_little, keeps_each_row
from ..in_blocks import BlockRoute
from ..outputs import OutputJudge, at_random, signature, witnesses_for
from ..progress import Checkpoint, Records
from ..route import Site, Stop
from . import points, promotion
from .blocks import Followed, Following
from .lookahead import Lookahead, PlannedStretch
from .tallying import Tallying

FEW_BLOCKS = 4
"""Followers make at least so many blocks, unless these would have under 64 members."""

# Otherwise there are about the first number, with at least the second and at most the third
# members.
_BLOCKS, _NARROWEST, _WIDEST = 40, 5000, 2**16


class PilotRoute(BlockRoute):
    """Followers that miss the tolerance become pilots, and the stretch is repeated."""

    can_leave = True

    @classmethod
    def prepared(cls, job: Job, site: Site) -> Job:
        free = job.strategy.frugal and job.model.takes_arrays and job.asked.get("split") != "points"
        if free and keeps_each_row(job):
            return job.on(job.strategy.at_full_order("the state is too small for pilots to pay"))
        if free and job.schedule.automatic and costs_little(job):
            return job.on(job.strategy.at_full_order("there is too little work for pilots to pay"))
        return job

    @classmethod
    def schema(cls, job: Job, writers: int = 1) -> Schema:
        size = job.problem.shape[1]
        width = min(
            max(size / _BLOCKS, _NARROWEST), _WIDEST, size / min(FEW_BLOCKS, -(-size // 64))
        )
        return replace(job.schema, chunk_width=math.ceil(size / math.ceil(size / width)))

    def start(self, checkpoint: Checkpoint | None) -> None:
        job, site, position = self.job, self.site, None
        self._pilots, notes = points.lead_for(job, site.team, site.destination.place, self.pause)
        self.exits.enter_context(closing(self._pilots))
        self.journal.note(*notes, topic="split")
        self._judge = OutputJudge(job, checkpoint) if job.outputs else None
        self._rounds: list[list[int]] = []
        """The followers that have become pilots in this stretch."""
        if checkpoint is not None:
            writer = self.progress.sink
            assert isinstance(writer, Writer)
            self._rounds = promotion.promoted(writer, checkpoint["name"])
            position = self._pilots.restored(writer, checkpoint) if "pilots" in checkpoint else None
        position = position or self._pilots.first(job.pilots)
        self.progress.step = self._pilots.step(position)
        for members in self._rounds:
            position = self._pilots.joined(position, members)
        self._set_out(position)

    def _set_out(self, position: PilotState) -> None:
        self._position = position
        self._ahead = Lookahead(self.job, self._pilots, position, self.look)

    def advance(self) -> None:
        progress = self.progress
        while True:
            planned = self._ahead.next()
            task, done = self._followed(planned)
            last = len(self._rounds) >= POLICY.rounds
            if not (missers := promotion.missers(self.job, self._pilots, planned, done, last)):
                break
            self._rounds.append(missers)
            promotion.keep_promoted(progress.sink, progress.checkpoint, self._rounds)
            self.headway = self.leftovers = True
            self._set_out(self._pilots.joined(self._position, missers))
        self._ahead.drop()
        self._commit(planned, task, done)
        self._position, self._rounds, self.headway = planned.position, [], True
        if (
            progress.sink.durable
            and progress.step < self.job.schedule.steps
            and self._pilots.can_grow()
        ):
            raise Stop

    def _followed(self, planned: PlannedStretch) -> tuple[Following, Followed]:
        """Take all blocks through a stretch, and the pilots meanwhile further ahead."""
        job, progress, first = self.job, self.progress, planned.advances[0]
        windows = [
            a.window
            if a.saved and progress.is_new(a.saved[-1].records["time"])
            else replace(a.window, snapshot=None)
            for a in planned.advances
        ]
        at_start = first.at_start if progress.is_new(job.schedule.start) else None
        goal, sink = self._pilots.step(planned.position), self.opened()
        after = (
            planned.name_after(progress.checkpoint + signature(job.outputs))
            if sink.durable
            else sink.name_checkpoint()
        )
        stretch, last = Stretch(windows, first.start, at_start), goal == job.schedule.steps
        task = Following(
            stretch, job.dtype, progress.checkpoint, after, last, self._tallying(planned)
        )
        self.send(task, self.chunks(), goal, after)
        self._ahead.foresee()
        if self.crew.parallel and self.is_waiting:
            self._ahead.extend()
        return task, Followed.merged(dict(self.results(task)))

    def _tallying(self, planned: PlannedStretch) -> Tallying | None:
        plan, watched = self.job.outputs, self._watched
        return Tallying(plan.wanted, plan.named, planned.panels, watched) if plan else None

    @cached_property
    def _watched(self) -> np.ndarray:
        """The witnesses of the outputs."""
        count = self.job.strategy.witnesses
        cheap = min(POLICY.witness_entries // self.ensemble.shape[0], POLICY.most_witnesses)
        return at_random(self.ensemble, count and max(count, cheap), 5)

    @cached_property
    def _truth(self) -> Recorder:
        return witnesses_for(self.job, self._watched)

    def _measure_outputs(self, judge: OutputJudge, pace: Pace, done: Followed) -> None:
        """Raises `Unfit`."""
        assert done.watched is not None and self.job.outputs is not None
        squares, largest = done.ratios
        judge.check_panels((squares / self.ensemble.shape[1]) ** 0.5, largest, pace.t)
        if len(self._watched) and self.job.outputs.kinds:
            self._truth.advance(pace.steps, pace.t, self.look)
            judge.measure(done.watched, self._truth.tally.taken(), pace.t)

    def _commit(self, planned: PlannedStretch, task: Following, done: Followed) -> None:
        progress, journal, position = self.progress, self.journal, planned.position
        sink, judge = progress.sink, self._judge
        if judge is not None:
            self._measure_outputs(judge, position.pace, done)
        saved = [s for advance in planned.advances for s in advance.saved]
        saved = [s for s in saved if progress.is_new(s.records["time"])]
        for method in planned.methods:
            journal.note_scheme(method)
        count = len(position.pilots)
        journal.note(
            f"{count} pilots steer the modes, and the other members follow", topic="pilots"
        )
        snapshots = list[Records]()
        saved = [one.with_estimate(error) for one, error in zip(saved, done.errors, strict=True)]
        for one, snapshot, gram in zip(saved, task.stretch.snapshots, done.grams, strict=True):
            self._pilots.write_modes(sink, one.modes, sink.count + len(snapshots))
            snapshots.append({**one.records, "singular_values": snapshot.singular_values(gram)})
            snapshots[-1] = {**snapshots[-1], **(judge.records(one.step) if judge else {})}
            journal.note(*one.notes)
        progress.step = self._pilots.step(position)
        state = self._pilots.keep(sink, task.after, position) if isinstance(sink, Writer) else {}
        if judge is not None:
            saved_until = saved[-1].records["time"] if saved else progress.saved_until
            state |= judge.state(saved_until, position.pace.t)
        self.commit(snapshots, task.after, state)
