"""The pilots of a job, in a process that holds all of their rows or some."""

import numpy as np

from ....graph.nodes import Node
from ....integrators import Dynamics
from ....pilots import Pilots, PilotState, Target, WindowResult
from ....store import Collector, Writer
from ...plan.job import Job
from . import positions


class JobPilots(Pilots):
    """Also does all else that a run needs the pilots' long arrays for."""

    def __init__(self, job: Job, dynamics: Dynamics, initial: Node | None) -> None:
        strategy, rank = job.strategy, job.rank if isinstance(job.rank, int) else None
        target = Target(job.tol, rank, strategy.strictness, strategy.insist, strategy.frugal)
        super().__init__(dynamics, job.timing, job.schedule, target, job.witnesses, initial)
        self.job, self.rows = job, dynamics.meter.rows

    def advance(self, position: PilotState) -> WindowResult:
        """At a snapshot, the graph is compared with the user's function too."""
        advance = super().advance(position)
        if advance.window.snapshot is not None:
            position = advance.position
            members = np.array([*position.pilots, *self.validation][-2:])
            self._compare(position.pace.t, members, position.levels[0][:, -2:])
        return advance

    def _compare(self, t: float, members: np.ndarray, X: np.ndarray) -> None:
        self.job.model.check(t, members, X)

    def write_modes(self, sink: Writer | Collector, modes: np.ndarray, index: int) -> None:
        """Those of a snapshot."""
        sink.write_at("modes", modes.astype(self.job.dtype), 0, index)

    def keep(self, writer: Writer, checkpoint: str, position: PilotState) -> dict[str, object]:
        """Write the arrays of a position, and return the rest."""
        return positions.keep(writer, checkpoint, position, self.rows)

    def restored(self, writer: Writer, state: dict[str, object]) -> PilotState:
        """The reverse, however the rows were shared when it was kept."""
        return positions.restored(writer, state, self.rows)

    def can_grow(self) -> bool:
        """Whether to stop at this checkpoint, and go on with workers that have come since."""
        return False

    def close(self) -> None:
        """Let go of what other processes hold for it."""
