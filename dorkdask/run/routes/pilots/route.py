"""A run with pilots: they go ahead, a stretch at a time, and blocks of followers come after."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ....errors import collecting
from ....model import Ensemble
from ....pilots import PilotState
from ....reduced.following import Stretch
from ....store import Collector, Place, Writer
from ....store.root import Root
from ...cluster.groups import Team
from ...cluster.tasks import Tasks
from ...cluster.threads import Threads
from ...control import Control
from ...journal import Journal, Outcome
from ...plan.job import Job
from ...process import tuned
from . import points, positions, promotion
from .blocks import Blocks, Done, Order, written
from .lookahead import Lookahead, PlannedStretch


class _Stop(BaseException):
    """No failure, and so not to be caught as one."""


class Stretches:
    """Runs to the end, or until `control` has a reason to stop.

    A store has a checkpoint before each stretch, and each block is in it as soon as it is through.
    """

    def __init__(self, job: Job, place: Place | None, team: Team | None, control: Control) -> None:
        assert isinstance(job.problem, Ensemble)
        self._job, self._ensemble, self._place = job, job.problem, place
        self._control, self._journal, drawn = control, Journal(job), job.problem.drawn
        self._crew = Tasks(drawn, team.cluster, place) if team else Threads(drawn)
        self._team = team
        self._sink: Writer | Collector | None = None
        self._step, self._shown_step, self._saved_until, self._checkpoint = 0, 0, -math.inf, ""
        self._rounds: list[list[int]] = []
        """The followers that have become pilots in this stretch."""
        self._written: frozenset[int] = frozenset()
        """The first members of the blocks that an earlier job has taken through it."""
        self._done: list[Done] = []
        self._left, self._goal = 0, 0
        """How many blocks are on their way, and to which step."""
        self._headway, self._leftovers = False, True
        """Whether anything has been gained, and whether the store may hold what was given up."""

    def run(self, root: Root | None, afresh: bool) -> Outcome:
        """From the checkpoint of the store that has this `root`, or from the start."""
        journal = self._journal
        try:
            with tuned(), np.errstate(all="ignore"), collecting(journal.warnings), self._crew:
                how = self._team, self._place, self._confer
                self._lead, notes = points.lead_for(self._job, *how)
                with closing(self._lead):
                    self._begin(root, afresh, notes)
                    while self._step < self._job.schedule.steps:
                        self._stretch()
                        if self._place is not None and self._lead.can_grow():
                            break
        except _Stop:
            pass
        finally:
            self._control.confer(journal.report(self._step))
        collected = self._sink if isinstance(self._sink, Collector) else None
        return Outcome(journal.report(self._step), collected)

    def _begin(self, root: Root | None, afresh: bool, notes: list[str]) -> None:
        job, journal, size = self._job, self._journal, self._ensemble.shape[1]
        position = None if root is None else self._restore(root, afresh)
        journal.notes = [note for note in journal.notes if not note.startswith(points.NOTES)]
        journal.note(*notes)
        position = position or self._lead.first(job.pilots)
        self._step = self._shown_step = self._lead.step(position)
        width = (self._sink if isinstance(self._sink, Writer) else job.schema(1)).width
        edges = range(0, size, width)
        self._blocks: Blocks = {range(a, min(a + width, size)): None for a in edges}
        for members in self._rounds:
            position = self._lead.joined(position, members)
        self._set_out(position)

    def _restore(self, root: Root, afresh: bool) -> PilotState | None:
        assert self._place is not None
        self._sink = writer = Writer(self._place, root)
        state = writer.checkpoint()
        assert state is not None
        self._journal.restore(state)
        self._saved_until = state["saved_until"] if root.count else -math.inf
        if afresh:
            return None
        self._checkpoint, self._rounds = state["name"], positions.promoted(writer, state["name"])
        return self._lead.restored(writer, state) if "pilots" in state else None

    def _set_out(self, position: PilotState) -> None:
        self._position = position
        self._ahead = Lookahead(self._job, self._lead, position, lambda: self._look(patient=False))

    def _confer(self) -> None:
        """Show the progress, and stop if that is wanted."""
        if self._left:
            share = 1 - self._left / len(self._blocks)
            reached = self._step + int(share * (self._goal - self._step))
            self._shown_step = max(self._shown_step, reached)
        stop = self._control.confer(self._journal.report(self._shown_step))
        # However short its walltime, a job must leave less to do than it found.
        if stop and (self._headway or self._control.signalled):
            raise _Stop

    def _look(self, patient: bool) -> None:
        """The same, and take in finished blocks."""
        self._confer()
        for done in self._crew.finished(patient) if self._left else ():
            self._done.append(done)
            self._left -= len(done.blocks)
            self._headway |= any(block.start not in self._written for block in done.blocks)

    def _stretch(self) -> None:
        while True:
            planned = self._ahead.next()
            order, done = self._followed(planned)
            last = len(self._rounds) >= promotion.ROUNDS
            if not (missers := promotion.missers(self._job, self._lead, planned, done, last)):
                break
            self._rounds.append(missers)
            if isinstance(self._sink, Writer):
                positions.keep_promoted(self._sink, self._checkpoint, self._rounds)
            self._headway = self._leftovers = True
            self._set_out(self._lead.joined(self._position, missers))
        self._ahead.drop()
        self._commit(planned, order, done)
        self._position, self._rounds, self._headway = planned.position, [], True

    def _followed(self, planned: PlannedStretch) -> tuple[Order, Done]:
        """Take all blocks through a stretch, and the pilots meanwhile further ahead."""
        job, first = self._job, planned.advances[0]
        windows = [
            a.window
            if a.saved and a.saved[-1].records["time"] > self._saved_until
            else replace(a.window, snapshot=None)
            for a in planned.advances
        ]
        at_start = first.at_start if job.schedule.start > self._saved_until else None
        self._goal = self._lead.step(planned.position)
        stretch = Stretch(windows, first.start, at_start)
        order, writer = Order(stretch, job.dtype, self._goal == job.schedule.steps), None
        if isinstance(sink := self._opened(), Writer):
            after = positions.name_after(self._checkpoint, planned)
            order = replace(order, before=self._checkpoint, after=after)
            self._written = written(sink, after)
            if self._leftovers and not self._written:
                sink.roll_back()
                self._leftovers = False
            writer = sink.for_tasks()
        # New work comes first, so that a short job gets some done.
        blocks = dict(sorted(self._blocks.items(), key=lambda one: one[0].start in self._written))
        self._crew.start(order, writer, blocks)
        self._done, self._left = [], len(blocks)
        if isinstance(sink, Writer):
            sink.tidy()  # meanwhile, because it may have a file for each block
        self._ahead.foresee()
        if self._crew.parallel and self._left:
            self._ahead.extend()
        while self._left:
            self._look(patient=True)
        if isinstance(sink, Writer):
            sink.shut_out_tasks()
        done, self._done = Done.merged(self._done), []
        return order, done

    def _opened(self) -> Writer | Collector:
        """Where snapshots go. A store is replaced only once pilots and workers can begin."""
        job = self._job
        self._crew.check()
        if self._sink is None and self._place is not None:
            schema, labels = job.schema(1), job.coordinates()
            self._sink = Writer.create(self._place, schema, labels, "threads", in_blocks=True)
        self._sink = sink = self._sink or Collector(job.schema(1))
        if isinstance(sink, Writer) and not self._checkpoint:
            self._save(sink, sink.name_checkpoint(), {})
        return sink

    def _save(self, writer: Writer, checkpoint: str, state: dict[str, object]) -> None:
        until = self._saved_until if writer.count else None
        state = state | self._journal.state(checkpoint, self._step) | {"saved_until": until}
        ended = self._step == self._job.schedule.steps
        writer.commit(None, *self._journal.status(self._step), state, tidy=False)
        self._checkpoint = checkpoint
        if isinstance(self._crew, Tasks):
            self._crew.remove(writer)
        if ended:
            writer.tidy()

    def _commit(self, planned: PlannedStretch, order: Order, done: Done) -> None:
        sink, journal, position = self._sink, self._journal, planned.position
        assert sink is not None
        saved = [s for advance in planned.advances for s in advance.saved]
        saved = [s for s in saved if s.records["time"] > self._saved_until]
        for method in planned.methods:
            journal.note_scheme(method)
        pilots = f"{len(position.pilots)} pilots steer the modes, and the other members follow"
        journal.notes = [note for note in journal.notes if " pilots steer " not in note] + [pilots]
        snapshots: list[dict[str, ArrayLike]] = []
        saved = [one.with_estimate(error) for one, error in zip(saved, done.errors, strict=True)]
        for one, snapshot, gram in zip(saved, order.stretch.snapshots, done.grams, strict=True):
            self._lead.write_modes(sink, one.modes, sink.count + len(snapshots))
            snapshots.append({**one.records, "singular_values": snapshot.singular_values(gram)})
            journal.note(*one.notes)
            journal.measured(one.records["measured_error"], one.records["time"])
            self._saved_until = one.records["time"]
        self._step = self._goal
        if isinstance(sink, Writer):
            if snapshots:
                sink.append(snapshots)
            self._save(sink, order.after, self._lead.keep(sink, order.after, position))
            return
        for block, kept in done.kept.items():
            self._blocks[block] = kept.carried
            for index, (Z, errors) in enumerate(kept.saved, sink.count):
                sink.write_at("coefficients", Z, block.start, index)
                sink.write_at("member_error", errors, block.start, index)
        for records in snapshots:
            sink.commit(records, *journal.status(self._step))
