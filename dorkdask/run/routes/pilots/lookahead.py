"""The pilots' way ahead of the followers, cut into stretches."""

import hashlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....errors import ClusterError
from ....outputs import Panel
from ....pilots import POLICY, Pilots, PilotState, Unfit, WindowResult
from ...plan.job import Job


@dataclass(frozen=True)
class PlannedStretch:
    """A stretch that the pilots have been through, and the time schemes that they took."""

    advances: list[WindowResult]
    methods: list[str]

    @property
    def position(self) -> PilotState:
        """At its end."""
        return self.advances[-1].position

    @property
    def panels(self) -> list[Panel]:
        """Of the outputs."""
        return [panel for advance in self.advances for panel in advance.panels]

    @property
    def bytes(self) -> int:
        """About what it holds."""
        modes = [saved.modes for advance in self.advances for saved in advance.saved]
        return 2 * sum(A.nbytes for A in self.position.levels + modes)

    def name_after(self, checkpoint: str) -> str:
        """Of the next checkpoint. Two attempts share it only if they agree in every bit.

        Then the blocks that one has written fit the modes of the other. What the tracked members
        carry has been through every window.
        """
        digest, position = hashlib.sha256(checkpoint.encode()), self.position
        arrays = [position.modes, position.tracked, position.followed]
        for advance in self.advances:
            arrays += [advance.window.model.entry, advance.window.checks.usual]
            arrays += [saved.modes for saved in advance.saved]
            arrays += [one.kept for one in (advance.at_start, advance.window.snapshot) if one]
        for A in arrays:
            digest.update(A.tobytes() if isinstance(A, np.ndarray) else b"")  # or workers hold it
        return f"checkpoint-{digest.hexdigest()[:24]}"


class Lookahead:
    """The stretches from `position` on. `pause` is called after each window.

    What is raised, and when, depends on counts alone, and not on how far the pilots happen to be.
    """

    def __init__(
        self, job: Job, pilots: Pilots, position: PilotState, pause: Callable[[], None]
    ) -> None:
        self._job, self._pilots, self._front, self._pause = job, pilots, position, pause
        self._ahead: deque[PlannedStretch] = deque()
        self._failure: Exception | None = None

    def next(self) -> PlannedStretch:
        """The stretch that the followers take next. Raises what the pilots met at its beginning."""
        if not self._ahead:
            self.extend()
        if not self._ahead:
            assert self._failure is not None
            raise self._failure
        return self._ahead[0]

    def drop(self) -> None:
        """The followers are through that one."""
        self._ahead.popleft()

    def foresee(self) -> None:
        """Raise now what would change the strategy soon."""
        size = windows = index = 0
        while size <= POLICY.bytes_ahead and windows < POLICY.windows_ahead:
            if index == len(self._ahead):
                self.extend()
            if index == len(self._ahead):
                if isinstance(self._failure, Unfit):
                    raise self._failure
                return
            size += self._ahead[index].bytes
            windows += len(self._ahead[index].advances)
            index += 1

    def extend(self) -> None:
        """Take the pilots through one more stretch, unless they have ended or failed."""
        planned, steps = PlannedStretch([], []), self._job.schedule.steps
        whole = planned
        while self._failure is None and self._pilots.step(self._front) < steps:
            try:
                advance = self._pilots.advance(self._front)
            except ClusterError:
                raise
            except Exception as failure:  # the followers first save all that comes before it
                self._failure = failure
                break
            self._front = advance.position
            # Only the last position is needed, and each is large.
            advances = [replace(a, position=self._front) for a in (*planned.advances, advance)]
            planned = PlannedStretch(advances, [*planned.methods, self._front.pace.method])
            self._pause()
            if not advance.at_edge:
                continue
            whole = planned
            if (
                len(advances) >= POLICY.stretch_windows
                or (advance.saved and planned.bytes > POLICY.stretch_bytes)
                or self._series_bytes(planned) > POLICY.series_bytes
            ):
                break
        if whole.advances:
            self._ahead.append(whole)

    def _series_bytes(self, planned: PlannedStretch) -> int:
        """Of one member."""
        rows = len(self._job.outputs.wanted.series) if self._job.outputs else 0
        return 8 * rows * sum(len(panel.served) for panel in planned.panels)
