"""Every member at full order. No process holds more than a block, and `solve` factors the
snapshots.

With a store a stretch goes to the next snapshot. Without one it goes to the end, so that no state
is held in between.
"""

import hashlib
import json
import math
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from .... import checks
from ....integrators import Collapse, Pace, rms
from ....integrators.members import (
    FINER,
    FINEST,
    Interrupted,
    Solution,
    fastest,
    obstacle,
    rehearsed,
    started,
)
from ....integrators.members.solution import Method
from ....model import Ensemble
from ....outputs import Recorder, Tallied
from ....pilots import Unfit
from ....store import Schema, Writer
from ....tall import Axis
from ...plan.job import Job
from ...plan.strategy import Tuned
from ...process import tuned
from ..in_blocks import BlockRoute, cut
from ..outputs import OutputJudge, at_random, before_any_end, signature
from ..progress import Checkpoint, Records
from ..route import Site
from .factoring import OUTPUTS, Arrays, Merger, Turning, singular_values_of
from .outliers import relative_error
from .policy import POLICY
from .stepping import Origin, Starting, Stepped, Stepping

_EARLY = 0.7 ** np.arange(12)[::-1]
"""Shares of the span."""


def block_width(job: Job) -> int:
    """It depends on the ensemble's shape and outputs, and not on the workers."""
    points, members = job.problem.shape
    needed = points * members * job.dtype.itemsize / POLICY.block_bytes
    least = POLICY.least_members if job.outputs is None else POLICY.least_with_outputs
    few = 1 if job.outputs and job.outputs.panels.between else POLICY.few_blocks
    count = max(needed, min(members / least, POLICY.enough_blocks), few)
    return POLICY.lanes * math.ceil(members / math.ceil(count) / POLICY.lanes)


def _is_small(ensemble: Ensemble) -> bool:
    points, size = ensemble.shape
    return size < POLICY.trial_members and points * size <= POLICY.trial_entries


def costs_little(job: Job) -> bool:
    """Whether all members are through at full order before pilots would have shown a gain."""
    ensemble, each = job.problem, POLICY.least_for_pilots / job.problem.shape[1]
    assert isinstance(ensemble, Ensemble)
    if _is_small(ensemble):
        return True
    if POLICY.least_evaluations * job.dynamics.costs.explicit > each:
        return False
    timing, members = replace(job.timing, tol=job.goal), at_random(ensemble, 8, 4)
    try:
        with tuned(), np.errstate(all="ignore"):
            fastest(
                job.dynamics, timing, members, [job.schedule.end], ensemble.shape[1], limit=each
            )
    except (Interrupted, Collapse):
        return False
    return True


class _Gathered(NamedTuple):
    """What all blocks have told. `outputs` is by block, and the others are by new snapshot."""

    watched: list[np.ndarray]
    mergers: list[Merger]
    outputs: list[Arrays]
    outliers: list[float]


class FullOrderRoute(BlockRoute):
    """Witnesses take finer steps in this process, and have no say in the others' steps."""

    shares_panels = False

    @classmethod
    def prepared(cls, job: Job, site: Site) -> Job:
        strategy, schedule, ensemble = job.strategy, job.schedule, job.problem
        assert isinstance(ensemble, Ensemble)
        strategy = replace(strategy, block=strategy.block or block_width(job))
        size = ensemble.shape[1]
        if not schedule.automatic or strategy.tuned is Tuned.DONE:
            return job.on(strategy)
        if (
            strategy.tuned is Tuned.NOT_YET
            and _is_small(ensemble)
            and strategy.witnesses
            and not job.outputs
        ):
            return job.on(replace(strategy, tuned=Tuned.ON_TRIAL))
        if strategy.tuned is Tuned.ON_TRIAL:
            return job.on(strategy)
        count = min(max(size // POLICY.rehearsal_share // 4 * 4, 4), POLICY.most_rehearsing)
        steps = schedule.snapshots_from(0)
        times = [
            schedule.label(step)
            for step in steps[:: -math.ceil(len(steps) / POLICY.rehearsal_times)][::-1]
        ]
        timing, lenient = replace(job.timing, tol=job.goal), job.outputs and job.outputs.is_lenient
        members = at_random(ensemble, count, 4)
        try:
            with tuned(), np.errstate(all="ignore"):
                if lenient:  # they may end long before a snapshot
                    end = float(before_any_end(job, members, lambda: site.control.signalled))
                    times = (end - (end - schedule.start) * (1 - _EARLY)).tolist()
                found = rehearsed(
                    job.dynamics,
                    timing,
                    members,
                    times,
                    job.goal,
                    size,
                    lambda: site.control.signalled,
                    bool(lenient),
                )
        except Interrupted:
            return job.on(strategy)  # the route stops before it begins
        method = Method("given" if timing.integrator else "explicit", patience=1000)
        if found is not None:
            method, strategy = found.settled(), replace(strategy, time_tol=found.timing.tol)
        return job.on(replace(strategy, method=method, tuned=Tuned.DONE))

    @classmethod
    def schema(cls, job: Job, writers: int = 1) -> Schema:
        width = block_width(job)
        # The coefficients of one block would make a tiny file.
        blocks = 1 if job.rank is None else job.problem.shape[1] // width // POLICY.enough_blocks
        return replace(job.schema, chunk_width=width * max(blocks, 1))

    def start(self, checkpoint: Checkpoint | None) -> None:
        job, strategy, progress = self.job, self.job.strategy, self.progress
        self.pause()
        chunks = self.chunks()
        self._width = strategy.block if job.rank is not None and strategy.block else len(chunks[0])
        self._blocks = [block for chunk in chunks for block in cut(chunk, self._width)]
        self._job, self._origin = self.crew.shared(job), Origin()
        self._shown_modes: np.ndarray | None = None
        needed = (
            POLICY.block_copies * job.problem.shape[0] * len(self._blocks[0]) * job.dtype.itemsize
        )
        if self.site.cluster is None:
            checks.fits_memory("a block of members", needed, "use a larger machine")
        elif all(limits := self.site.cluster.workers(self.site.destination.place).values()):
            checks.fits_memory("a block of members", needed, "use larger workers", max(limits))
        self._note_method()
        state = checkpoint or {}
        if progress.is_open and job.rank is not None and progress.sink.count:
            self._take_up_factors(checkpoint)
        if progress.step and "levels" in state:
            self._origin = Origin(
                progress.step, progress.checkpoint, [tuple(one) for one in state["levels"]]
            )
        self._witnesses = self._started_witnesses(state)
        self._judge = OutputJudge(job, state) if job.outputs else None

    def _note_method(self) -> None:
        job, method = self.job, self.job.strategy.method
        if method.is_native:
            self.journal.note("each member takes steps of its own, in native code", topic="steps")
        elif job.strategy.tuned is Tuned.DONE and job.schedule.automatic and job.model.traced:
            why = obstacle(
                job.dynamics, job.timing, Method("given" if job.timing.integrator else "explicit")
            )
            because = f", because {why}" if why else ""
            self.journal.note(f"the members of a block share their steps{because}", topic="steps")

    def _take_up_factors(self, checkpoint: Checkpoint | None) -> None:
        """The last modes, and after pilots whose error allows it the last snapshot as the state."""
        job, progress, sink = self.job, self.progress, self.progress.sink
        assert isinstance(sink, Writer)
        rank = sink.last("n_modes")
        self._shown_modes = np.asarray(
            sink.slot("modes", sink.count - 1).read(Axis(job.problem.shape[0]), int(rank))
        )
        if job.strategy.takes_over and "levels" not in (checkpoint or {}):
            progress.step = job.schedule.step_at(progress.saved_until)
            self._origin = Origin(progress.step, rank=int(rank))

    def _started_witnesses(self, state: Checkpoint) -> Solution | None:
        job, strategy, size = self.job, self.job.strategy, self.ensemble.shape[1]
        if not (strategy.witnesses and job.schedule.automatic):
            self._watched = np.arange(min(size, 2) * job.model.traced)
            return None
        more = min(size // POLICY.witness_share, POLICY.most_witnesses) * strategy.method.is_native
        self._watched = members = at_random(self.ensemble, max(strategy.witnesses, more), 5)
        timing = replace(job.timing, tol=max(job.timing.tol / FINER, FINEST / 10))
        kept = self.progress.sink.kept(state["name"], "witnesses", needed=False) if state else {}
        if job.outputs is not None:
            kept = kept if np.array_equal(kept.get("members", ()), members) else {}
            levels = [kept["0"]] if kept else None
            plan = job.outputs.for_witnesses
            return Recorder(
                plan, job.dynamics, timing, strategy.method, members, None, levels, kept
            )
        if not np.array_equal(kept.get("members", ()), members):
            return started(job.dynamics, timing, strategy.method, members)  # they catch up
        if "carried" in kept and obstacle(job.dynamics, timing, strategy.method):
            kept = {"0": kept["0"], "work": kept["work"]}
        pace = Pace(job.schedule.label(self.progress.step))
        solution = started(
            job.dynamics, timing, strategy.method, members, None, [kept["0"]], pace, kept
        )
        solution.work = float(kept["work"])
        return solution

    def _stretch(self) -> tuple[list[int], int]:
        """The places of the snapshots to go through, and how many of them are saved already."""
        schedule, progress = self.job.schedule, self.progress
        steps = schedule.snapshots_from(progress.step)
        steps = steps if progress.step else [0, *steps]
        unsaved = sum(not progress.is_new(schedule.label(step)) for step in steps)
        return steps[: unsaved + 1] if self.site.destination.place else steps, unsaved

    def _truths(self, steps: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
        """The witnesses' states and floors at each."""
        job, witnesses, truths = self.job, self._witnesses, []
        on_trial = job.strategy.tuned is Tuned.ON_TRIAL

        def pause() -> bool:
            self.look()
            if on_trial and witnesses is not None and witnesses.work > POLICY.trial_work:
                raise Unfit("cost", job.schedule.start, math.nan)
            return False

        for step in steps if witnesses is not None else ():
            assert witnesses is not None
            witnesses.advance(step, job.schedule.label(step), pause)
            truths.append((witnesses.levels[0], witnesses.floors))
        return truths

    def advance(self) -> None:
        job, progress, (steps, unsaved) = self.job, self.progress, self._stretch()
        if not progress.is_open and self.site.destination.place is not None:
            # A store is replaced only when every member is known to start.
            self.send(starting := Starting(self._job), self._blocks, 0)
            list(self.results(starting))
        # They go first while they may end the trial, and otherwise while the blocks are on their
        # way.
        truths = self._truths(steps) if job.strategy.tuned is Tuned.ON_TRIAL else None
        sink, after = self.opened(), self._name(steps)
        task = Stepping(self._job, self._origin, steps, unsaved, after, self._watched)
        self.send(task, self._blocks, steps[-1], after)
        truths = self._truths(steps) if truths is None else truths
        watched, mergers, lasts, outliers = self._gathered(task)
        of_outputs = self._of_outputs(steps[unsaved:], lasts)
        times = [job.schedule.label(step) for step in steps[unsaved:]]
        errors = [
            self._measured(t, X, truths[unsaved + i] if truths else None, outliers[i])
            for i, (t, X) in enumerate(zip(times, watched, strict=True))
        ]
        snapshots = [
            {"time": t} | ({"measured_error": e} if job.strategy.witnesses else {})
            for t, e in zip(times, errors, strict=True)
        ]
        records = self._factored(snapshots, mergers, errors, after) if mergers else snapshots
        first = [(sink.count + len(records) - 1, "")] if job.rank is None else [(0, after)]
        levels = first + [(1, after)] * (job.timing.levels - 1)
        if self._witnesses is not None and sink.durable:
            own = {
                "0": self._witnesses.levels[0],
                "members": self._watched,
                "work": np.array(self._witnesses.work),
            }
            sink.keep(after, "witnesses", self._witnesses.pacing() | own)
        progress.step, self.headway = steps[-1], True
        state = self._judge.state(times[-1], times[-1]) if self._judge else {}
        joined = [{**one, **more} for one, more in zip(records, of_outputs, strict=True)]
        self.commit(list(joined), after, state | {"levels": levels})
        self._origin = Origin(steps[-1], after, levels) if steps[-1] else Origin()

    def _name(self, steps: list[int]) -> str:
        """Of the next checkpoint. Two attempts share it only if their blocks would be the same."""
        job = self.job
        parts = [
            self.progress.checkpoint,
            steps,
            asdict(job.strategy),
            job.schedule.end,
            job.fingerprint,
            *[signature(job.outputs)] * bool(job.outputs),
        ]
        return f"checkpoint-{hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]}"

    def _gathered(self, task: Stepping) -> _Gathered:
        lasts = list[Arrays]()
        count = len(task.steps) - task.unsaved
        squares = np.zeros((count, 2, len(self.ensemble.layout.fields)))
        mergers = [Merger(self.job) for _ in range(count * (self.job.rank is not None))]
        columns, early, turn = [list[np.ndarray]() for _ in range(count)], dict[range, Stepped](), 0
        for block, stepped in self.results(task):
            self.journal.warn(*stepped.warnings)
            if not stepped.finished:
                self.again(block)
                continue
            early[block] = stepped
            while turn < len(self._blocks) and self._blocks[turn] in early:
                stepped, turn = early.pop(self._blocks[turn]), turn + 1
                self.journal.note_scheme(stepped.scheme if turn == 1 else "")
                lasts.append({k: A for k, A in stepped.seen[-1].items() if k.startswith(OUTPUTS)})
                for i, seen in enumerate(stepped.seen):
                    columns[i] += [seen["watched"]] if seen["watched"].size or turn == 1 else []
                    squares[i] += seen.get("outliers", 0.0)
                    if mergers:
                        mergers[i].add(seen)
        watched = [np.hstack(own) for own in columns]
        return _Gathered(watched, mergers, lasts, list(map(relative_error, squares)))

    def _of_outputs(self, steps: list[int], told: list[Arrays]) -> list[Records]:
        """Their records for each new snapshot. Raises `Unfit`."""
        judge, t = self._judge, self.job.schedule.label(steps[-1])
        if judge is None:
            return [{}] * len(steps)
        judge.count_failures(sum(int(one[f"{OUTPUTS}failures"]) for one in told), t)
        if isinstance(self._witnesses, Recorder):
            found = Tallied.joined([Tallied.restored(one, OUTPUTS) for one in told])
            judge.measure(found, self._witnesses.tally.taken(), t)
        return list(map(judge.records, steps))

    def _measured(
        self,
        t: float,
        X: np.ndarray,
        truth: tuple[np.ndarray, np.ndarray] | None,
        of_outliers: float,
    ) -> float:
        """The error of the steps. This also checks the model's graph."""
        job, members = self.job, self._watched
        if job.outputs is not None and job.outputs.masks:
            sound = np.isfinite(X if truth is None else X + truth[0]).all(axis=0)
            X, members, truth = (
                X[:, sound],
                members[sound],
                truth and (truth[0][:, sound], truth[1]),
            )
        if t > job.schedule.start and len(members):
            job.model.check(t, members[:2], (X if truth is None else truth[0])[:, :2])
        if truth is None or not len(members):
            return 0.0
        norms = rms(job.dynamics.meter.norms(truth[0]))
        floors = truth[1] if job.strategy.method.floor else self._rounding(t, members, truth[0])
        self.journal.note(*Pace(t, floors=floors.tolist()).notes_on_floors(norms))
        error = math.hypot(job.dynamics.meter.relative(X - truth[0], *truth), of_outliers)
        if job.strategy.insist and error > job.goal:
            raise Unfit("time", t, error)
        return error

    def _rounding(self, t: float, members: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The norms below which the rounding of a field's terms, which witnesses share, is above
        the tolerance."""
        job = self.job
        flow = job.dynamics.block(members, self.ensemble.drawn.values(members))
        shares = np.full(len(self.ensemble.layout.fields), job.goal**0.5 / 10)
        return (t - job.schedule.start) / 100 * flow.roughness(t, X, shares) / job.goal

    def _factored(
        self,
        snapshots: list[dict[str, float]],
        mergers: list[Merger],
        errors: list[float],
        after: str,
    ) -> list[Records]:
        """Write the modes and the coefficients, and add what is known of them to the records."""
        job, sink, commons, records = self.job, self.progress.sink, [], list[Records]()
        for index, (merger, error) in enumerate(zip(mergers, errors, strict=True), sink.count):
            common, singular_values = merger.common(self._shown_modes, error)
            self._shown_modes = common.modes.astype(job.dtype)
            sink.write_at("modes", self._shown_modes, 0, index)
            commons.append(common)
            records.append({"singular_values": singular_values, "sampling_error": 0.0})
        task, chunks = (
            Turning(
                commons,
                job.dynamics.meter,
                job.dtype,
                after,
                self._width,
                job.outputs.named if job.outputs else None,
            ),
            self.chunks(),
        )
        if sink.durable:
            self.headway = False  # a job that stopped within this would have to do it again
            self.send(task, chunks, self.progress.step)
            parts = dict(self.results(task))
        else:
            parts = {chunk: task(sink, chunk, {}, bool) for chunk in chunks}
        lost = (
            np.hypot.reduce([parts[chunk][0] for chunk in chunks]) / self.ensemble.shape[1] ** 0.5
        )
        for i, roots in enumerate(zip(*(parts[chunk][1] for chunk in chunks), strict=True)):
            values = singular_values_of(list(roots), commons[i].modes.shape[1])
            records[i] = {**records[i], "singular_values": values}
        for i, (merger, snapshot) in enumerate(zip(mergers, snapshots, strict=True)):
            left_out = float(np.max(lost[i] / np.where(merger.norms > 0, merger.norms, np.inf)))
            total = (
                {"measured_error": math.hypot(errors[i], left_out)}
                if job.strategy.witnesses
                else {}
            )
            records[i] = {**snapshot, **records[i], **total, "discarded": left_out}
        return records
