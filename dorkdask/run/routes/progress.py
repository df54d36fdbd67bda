"""How far an attempt has come, and what it has saved.

Every route opens and commits through this.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from ...store import Collector, Place, Schema, Sink, Writer
from ...store.labels import Scheduler
from ...store.root import Root
from ...tall import Group
from ...tall.group import ALONE
from ..journal import Journal, Outcome
from ..plan.job import Job

Checkpoint = dict[str, Any]
"""The part of a checkpoint that is JSON."""

Records = Mapping[str, ArrayLike]
"""The small variables of a snapshot, with its ``time``."""


@dataclass(frozen=True)
class Destination:
    """Where an attempt saves.

    Attributes
    ----------
    place
        The locked store, if there is one.
    root
        That of a store to continue.
    afresh
        Whether to start from the beginning even so, and keep only the store's snapshots.
    """

    place: Place | None = None
    root: Root | None = None
    afresh: bool = False


class Progress:
    """One process's view. In a `group`, all make the same calls and the first commits.

    Attributes
    ----------
    step
        The place in the schedule that all members have come to.
    saved_until
        The time of the last snapshot.
    checkpoint
        The name of the last one of this strategy, if it has one.
    """

    def __init__(self, job: Job, destination: Destination, group: Group = ALONE) -> None:
        self.job, self.destination, self._group = job, destination, group
        self.journal, self._sink = Journal(job), None
        self.step, self.saved_until, self.checkpoint = 0, -math.inf, ""

    _sink: Sink | None

    @property
    def sink(self) -> Sink:
        """Once it is `restored` or `opened`."""
        assert self._sink is not None
        return self._sink

    @property
    def is_open(self) -> bool:
        """Whether it has a `sink`."""
        return self._sink is not None

    def restored(self) -> Checkpoint | None:
        """Take up the store, if there is one. Gives the checkpoint, unless the run starts anew."""
        place, root, schedule = self.destination.place, self.destination.root, self.job.schedule
        if place is None or root is None:
            return None
        self._sink = writer = Writer(place, root)
        state = writer.checkpoint()
        assert state is not None
        self.journal.restore(state)
        if root.count:
            self.saved_until = state.get(
                "saved_until", state.get("t", schedule.label(state["step"]))
            )
        if self.destination.afresh:
            return None
        self.checkpoint = state["name"]
        self.step = schedule.step_at(state["t"]) if schedule.automatic else state["step"]
        return state

    def opened(self, schema: Schema, in_blocks: bool = False) -> Sink:
        """The sink. This replaces a store, so it is called once the run is known to start."""
        place, group = self.destination.place, self._group
        if self._sink is None and place is None:
            self._sink = Collector(schema)
        elif self._sink is None and place is not None:
            self.meet()
            root = Root()
            if not group.index:
                scheduler: Scheduler = "threads" if in_blocks else None
                root = Writer.create(
                    place, schema, self.job.coordinates(), scheduler, in_blocks
                ).root
            self._sink = Writer(place, group.agree(root), count=0)
        return self.sink

    def meet(self) -> None:
        """Hold the first process until every other has come this far."""
        self._group.gather(None, lambda *_: None)

    def is_new(self, t: float) -> bool:
        """Whether this time is later than all that is saved."""
        return t > self.saved_until

    def commit(
        self, snapshots: Sequence[Records], checkpoint: str, state: Checkpoint, tidy: bool = True
    ) -> None:
        """Reveal these snapshots, whose large arrays are written, and the checkpoint at `step`."""
        sink, journal = self.sink, self.journal
        for records in snapshots:
            self.saved_until = float(records["time"])  # type: ignore[arg-type]
            journal.measured(float(records.get("measured_error", math.nan)), self.saved_until)  # type: ignore[arg-type]
        self.checkpoint = checkpoint
        if sink.durable:
            self.meet()
            if self._group.index:
                sink.count += len(snapshots)
                return
        if snapshots:
            sink.append(snapshots)
        until = {"saved_until": self.saved_until if sink.count else None}
        state = state | journal.state(checkpoint, self.step) | until
        sink.commit(None, *journal.status(self.step), state, tidy)

    def outcome(self) -> Outcome:
        """For the driver."""
        collected = self._sink if isinstance(self._sink, Collector) else None
        return Outcome(self.journal.report(self.step), collected)
