"""The routes that hold all members at once, with a time loop that all processes go through in
step."""

import itertools
import time
from abc import abstractmethod
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal, Protocol

import numpy as np

from ... import config
from ...caching import cached_property
from ...errors import BlowUpError
from ...integrators import rms
from ...model import Ensemble
from ...outputs import Recorder
from ...pilots import Unfit, Witnesses, witnesses_of
from ...store import Schema, Sink, Writer
from ...tall import Axis, Group
from ...tall.link import WorkerLink
from ..cluster.groups import Team, share_edges
from ..cluster.watch import watching
from ..journal import Confer, Outcome
from ..plan import resources
from ..plan.job import Job
from ..process import tuned
from .factor_stepper import FactorStepper
from .matrix_stepper import MatrixStepper
from .outputs import OutputJudge, witnesses_for
from .progress import Checkpoint, Destination, Progress
from .route import Route, Site, Stop

# The processes confer about stopping and checkpoints this often, in seconds, and not at each step.
_BURST = 0.25


class Stepper(Protocol):
    """One process's share of the state."""

    @property
    def method(self) -> str:
        """The scheme that the automatic step has chosen, if it has."""

    @property
    def notes(self) -> list[str]:
        """The choices that were made for the user."""

    def begin(self) -> None:
        """Evaluate the initial state, and try `rhs` on it."""

    def advance(self, step: int, limit: float) -> None:
        """Come to a place in the schedule, or beyond it but not beyond the time `limit`."""

    def error(self) -> float:
        """That of a `Problem`, against its companion."""

    def write_snapshot(self, sink: Sink, measured: float | None) -> dict[str, object]:
        """Write this process's part, and return the small variables."""

    def write_checkpoint(self, writer: Writer, name: str, at_snapshot: bool) -> dict[str, object]:
        """The same for a checkpoint. A snapshot serves as its first time level, if it can."""

    def restore(self, writer: Writer, state: Checkpoint) -> None:
        """Continue from a checkpoint."""


class WholeRoute(Route):
    """For the `columns` of one process, among so many `writers`."""

    blame: ClassVar[Literal["rank", "time"]] = "rank"
    """For an error that is too large."""

    def __init__(
        self, job: Job, destination: Destination, columns: Axis, writers: int, confer: Confer
    ) -> None:
        super().__init__(Progress(job, destination, columns.group), confer)
        self._columns, self._writers, self._group = columns, writers, columns.group
        self._witnesses: Witnesses | None = None
        self._burst, self._saved_at = 1, time.monotonic()

    @classmethod
    def schema(cls, job: Job, writers: int = 1) -> Schema:
        return replace(job.schema, writers=writers)

    @classmethod
    def attempt(cls, job: Job, site: Site) -> Outcome:
        if site.team is not None:
            return cls._on_workers(job, site.destination, site.team)
        size, place = job.problem.shape[1], site.destination.place
        resources.check_memory(job, cls.numbers(job, size), None, "the run")
        with ExitStack() as stack:
            if site.cluster is not None:  # for the chunks of a Problem
                stack.enter_context(watching(site.cluster, place if job.is_chunked else None))
            return cls(job, site.destination, Axis(size), 1, site.control.confer).run()

    @classmethod
    def _on_workers(cls, job: Job, destination: Destination, team: Team) -> Outcome:
        place, root, size = destination.place, destination.root, job.problem.shape[1]
        limits, width = team.workers(place), 1
        if place is not None:
            width = (Writer(place, root) if root else cls.schema(job, len(limits))).width
        edges = share_edges(size, width, len(limits))
        roles = {
            address: partial(
                cls._role,
                destination,
                Axis(stop - start, start=start, elsewhere=size - stop + start),
                len(limits),
            )
            for address, (start, stop) in zip(limits, itertools.pairwise(edges), strict=False)
        }
        config.logger.info("%d members on %d of %d workers", size, len(roles), len(limits))
        limit = min(limits[address] or 2**62 for address in roles)
        resources.check_memory(job, cls.numbers(job, -(-size // len(roles))), limit, "each worker")
        return team.attempt(
            job, roles, place, lambda count: len(share_edges(size, width, count)) - 1
        )

    @classmethod
    def _role(
        cls,
        destination: Destination,
        columns: Axis,
        writers: int,
        job: Job,
        group: Group,
        link: WorkerLink,
        confer: Confer,
    ) -> Outcome:
        return cls(job, destination, replace(columns, group=group), writers, confer).run()

    @classmethod
    @abstractmethod
    def numbers(cls, job: Job, columns: int) -> int:
        """The least that a process with so many columns holds."""

    @abstractmethod
    def stepper(self) -> Stepper:
        """For this process."""

    def start(self, checkpoint: Checkpoint | None) -> None:
        job, progress, self._stepper = self.job, self.progress, self.stepper()
        if len(job.witnesses) and self._group.index == 0:
            self._witnesses = Witnesses(job.dynamics, job.timing, job.witnesses)
        self._judge = OutputJudge(job, checkpoint) if job.outputs else None
        if checkpoint is None:
            self._stepper.begin()
            if not progress.is_open:
                progress.opened(self.schema(job, self._writers))
                self._save(snapshot=True)
            return
        writer = progress.sink
        assert isinstance(writer, Writer)
        self._stepper.restore(writer, checkpoint)
        if self._witnesses is not None:
            levels = writer.kept(checkpoint["name"], "witnesses")
            self._witnesses.restore(list(levels.values()), checkpoint["witnesses"])

    def advance(self) -> None:
        job, schedule, progress = self.job, self.job.schedule, self.progress
        first, due, began = progress.step, schedule.next_snapshot(progress.step), time.monotonic()
        step = min(first + self._burst, due)
        self._stepper.advance(step, schedule.label(due))
        if self._witnesses is not None:
            self._witnesses.approach(step, schedule.label(step), schedule.label(due))
        progress.step = step
        self.journal.note(*self._stepper.notes)
        self.journal.note_scheme(self._stepper.method)
        progress.meet()
        now = time.monotonic()
        burst = int(min(_BURST * (step - first) / max(now - began, 1e-6), 4 * self._burst)) or 1
        late, stop = (
            now - self._saved_at >= job.checkpoint_every,
            self.confer(self.journal.report(step)),
        )
        self._burst, late, stop = self._group.agree((burst, late, stop))
        wanted = step == due or ((late or stop) and progress.sink.durable)
        if wanted and progress.is_new(schedule.label(step)):
            self._save(snapshot=step == due)
            self._saved_at = time.monotonic()
        if stop:
            raise Stop

    def measured(self, t: float) -> float | None:
        """The error now, if it is measured."""
        return self._stepper.error() if self.job.strategy.witnesses else None

    def outputs(self, t: float) -> dict[str, np.ndarray]:
        """Write and measure those up to the snapshot that is due, and give its records."""
        return {}

    def reached(self) -> float:
        """The time of the state, which may be beyond the place in the schedule."""
        return self.job.schedule.label(self.progress.step)

    def _save(self, snapshot: bool) -> None:
        job, stepper, progress, sink = self.job, self._stepper, self.progress, self.progress.sink
        snapshots: list[dict] = []
        if snapshot:
            measured = self.measured(t := job.schedule.label(progress.step))
            promised = job.strategy.insist and (job.tol or self.blame == "time")
            if promised and measured is not None and measured > job.goal:
                raise Unfit(self.blame, t, measured)
            records = {"time": t} | ({} if measured is None else {"measured_error": measured})
            snapshots = [records | stepper.write_snapshot(sink, measured) | self.outputs(t)]
        self.journal.note(*stepper.notes)
        name, state = "", dict[str, object]()
        if isinstance(sink, Writer):
            name = self._group.agree(sink.name_checkpoint())
            state = stepper.write_checkpoint(sink, name, snapshot)
            if self._judge is not None:
                saved_until = t if snapshot else progress.saved_until
                state |= self._judge.state(saved_until, self.reached())
            if self._witnesses is not None:
                levels, state["witnesses"] = self._witnesses.saved()
                sink.keep(name, "witnesses", {str(i): X for i, X in enumerate(levels)})
        progress.commit(snapshots, name, state)


class MatrixRoute(WholeRoute):
    """A `Problem` as a dense matrix."""

    blame = "time"

    @classmethod
    def numbers(cls, job: Job, columns: int) -> int:
        return resources.COPIES * job.problem.shape[0] * columns

    def stepper(self) -> Stepper:
        return MatrixStepper(self.job)


class FactorRoute(WholeRoute):
    """Every member takes part in each retraction."""

    @classmethod
    def numbers(cls, job: Job, columns: int) -> int:
        if isinstance(problem := job.problem, Ensemble):
            return resources.COPIES * (problem.shape[0] + columns) * resources.least_rank(job)
        axes = problem.operator.rows, problem.operator.columns
        held = sum(axis.size for axis in axes if axis.chunks is None)
        return resources.COPIES * held * resources.least_rank(job)

    @classmethod
    def prepared(cls, job: Job, site: Site) -> Job:
        """Each field is weighed by its smallest saved size, so that no snapshot of it is
        neglected."""
        problem, strategy, schedule = job.problem, job.strategy, job.schedule
        if not isinstance(problem, Ensemble) or len(problem.layout.fields) == 1 or strategy.norms:
            return job
        members, meter = (
            job.witnesses if strategy.witnesses else witnesses_of(problem, 4),
            job.dynamics.meter,
        )
        # If they blow up, the run itself says so, once it has saved what comes before.
        with tuned(), np.errstate(all="ignore"):
            march = Witnesses(job.dynamics, job.timing, members).march
            seen = [rms(meter.norms(march.levels[0]))]
            with suppress(BlowUpError):
                for due in schedule.snapshots_from(0):
                    while not march.reached(due, schedule.label(due)) and not site.control.reason:
                        march.advance(schedule.label(due))
                    if not march.reached(due, schedule.label(due)):
                        break
                    seen.append(
                        np.maximum(rms(meter.norms(march.levels[0])), march.pace.floors or 0)
                    )
        norms = np.array(seen)
        smallest = np.where(norms > 1e-6 * norms.max(axis=0), norms, np.inf).min(axis=0)
        return job.on(replace(strategy, norms=tuple(np.nan_to_num(smallest, posinf=0).tolist())))

    def stepper(self) -> Stepper:
        self._factors = FactorStepper(self.job, self._columns)
        return self._factors

    @cached_property
    def _truth(self) -> Recorder:
        return witnesses_for(self.job, self.job.witnesses)

    def outputs(self, t: float) -> dict[str, np.ndarray]:
        if self._judge is None or self._factors.outputs is None:
            return {}
        job, step = self.job, self.progress.step
        found, typical, largest = self._factors.outputs.write(self.progress.sink, job.witnesses)
        self._judge.check_panels(typical, largest, t)
        if len(job.witnesses):
            truth = found
            if not self._group.index:
                self._truth.advance(step, t)
                truth = self._truth.tally.taken()
            truth = self._group.agree(truth)
            self._judge.measure(found, truth, t)
        return self._judge.records(step)

    def reached(self) -> float:
        return self._factors.t

    def measured(self, t: float) -> float | None:
        """That of the witnesses. This also checks the model's graph."""
        job, step = self.job, self.progress.step
        if not isinstance(job.problem, Ensemble):
            return super().measured(t)
        if not (len(job.witnesses) or job.model.traced):
            return None
        members = job.witnesses if len(job.witnesses) else np.arange(min(job.problem.shape[1], 2))
        X = truth = self._factors.states_of(members)
        error = 0.0
        if self._witnesses is not None:
            error, truth = self._witnesses.error(X, step, t), self._witnesses.at(step, t)
        if self._group.index == 0 and step:
            job.model.check(t, members[:2], truth[:, :2])
        return self._group.agree(error) if len(job.witnesses) else None
