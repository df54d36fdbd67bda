"""What the routes share whose members go in blocks, as tasks that need nothing of each other."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from ...model import Ensemble, Values
from ...store import Collector, Sink
from ..cluster.crew import BlockTask, Crew
from ..cluster.tasks import Tasks
from ..cluster.threads import Threads
from ..journal import Outcome
from ..plan.job import Job
from .progress import Checkpoint, Progress, Records
from .route import Route, Site, Stop

R = TypeVar("R")

_FILE = "members-"


def file_of(block: range) -> str:
    """The name of what a block keeps in a checkpoint."""
    return f"{_FILE}{block.start}"


def cut(members: range, width: int) -> list[range]:
    """Blocks of this width, and the rest."""
    return [members[first : first + width] for first in range(0, len(members), width)]


def write_labels(sink: Sink, chunk: range, values: Values) -> None:
    """With the first snapshot, each chunk writes its members' numbers and parameters."""
    if not sink.count:
        sink.write_labels({"member": np.arange(chunk.start, chunk.stop), **values}, chunk.start)


class BlockRoute(Route):
    """A store has a checkpoint before each stretch, and a block is in it as soon as it is
    through."""

    keeps_blocks = True

    def __init__(self, job: Job, site: Site) -> None:
        super().__init__(Progress(job, site.destination), site.control.confer)
        assert isinstance(job.problem, Ensemble)
        self.ensemble, self.site, place = job.problem, site, site.destination.place
        drawn, cluster = job.problem.drawn, site.cluster
        self.crew: Crew = Tasks(drawn, cluster, place) if cluster else Threads(drawn, site.control)
        self.exits.enter_context(self.crew)
        self.headway = False
        """Whether anything has been gained.

        However short its walltime, a job must gain something.
        """
        self.leftovers = True
        """Whether the store may hold what was given up."""
        self._shown, self._goal, self._sent, self._left = 0, 0, 0, 0
        self._kept, self._earlier = False, set[str]()
        self._results: list[tuple[range, object]] = []

    @classmethod
    def attempt(cls, job: Job, site: Site) -> Outcome:
        return cls(job, site).run()

    def chunks(self) -> list[range]:
        """The members of each chunk of the result."""
        width = (self.progress.sink if self.progress.is_open else self.schema(self.job)).width
        return cut(range(self.ensemble.shape[1]), width)

    def opened(self) -> Sink:
        """The sink, with a checkpoint. A store is replaced only once the workers can begin."""
        self.crew.check()
        progress = self.progress
        sink = (
            progress.sink
            if progress.is_open
            else progress.opened(self.schema(self.job), in_blocks=True)
        )
        if not progress.checkpoint:
            self.commit([], sink.name_checkpoint(), {})
        return sink

    def commit(self, snapshots: list[Records], checkpoint: str, state: Checkpoint) -> None:
        """As `Progress.commit`. The old checkpoint has many files, and goes while blocks work."""
        self.progress.commit(snapshots, checkpoint, state, tidy=False)
        self.crew.remove(sink := self.progress.sink)
        if self.progress.step == self.job.schedule.steps:
            sink.tidy()

    def send(self, task: BlockTask[R], blocks: Iterable[range], goal: int, after: str = "") -> None:
        """Set blocks off to the step `goal`.

        Their work is kept in the checkpoint `after`, if there is one, and some may be there
        already.
        """
        self._sink = sink = self.progress.sink if self.progress.is_open else Collector(None)
        self._kept, self._earlier = bool(after), set(sink.holdings(after) if after else ())
        if after and self.leftovers and not any(name.startswith(_FILE) for name in self._earlier):
            sink.roll_back()
            self.leftovers = False
        # New work comes first, so that a short job gets some done.
        blocks = sorted(blocks, key=lambda block: file_of(block) in self._earlier)
        self.crew.start(task, sink, blocks)
        self._goal, self._sent, self._left, self._results = goal, len(blocks), len(blocks), []
        sink.tidy()

    def again(self, block: range) -> None:
        """Have a block that has come back go on."""
        self.crew.add(block)
        self._left += 1
        self._earlier.discard(file_of(block))
        self.headway = True

    @property
    def is_waiting(self) -> bool:
        """Whether blocks are on their way."""
        return self._left > 0

    def results(self, task: BlockTask[R]) -> Iterator[tuple[range, R]]:
        """Of the task that was sent, as they come."""
        while self._left or self._results:
            if not self._results:
                self.look(patient=True)
            while self._results:
                yield self._results.pop(0)  # type: ignore[misc]
        self._sink.shut_out_tasks()

    def pause(self) -> None:
        """Show the progress, and stop if that is wanted."""
        step = self.progress.step
        share = 1 - self._left / self._sent if self._left else 0
        self._shown = max(self._shown, step + int(share * (self._goal - step)))
        stop = self.confer(self.journal.report(self._shown))
        if stop and (self.headway or self.site.control.signalled):
            raise Stop

    def look(self, patient: bool = False) -> None:
        """The same, and take in the blocks that have come back."""
        self.pause()
        for block, result in self.crew.finished(patient) if self._left else ():
            self._results.append((block, result))
            self._left -= 1
            self.headway |= self._kept and file_of(block) not in self._earlier
