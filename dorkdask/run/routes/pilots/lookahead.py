"""The pilots' way ahead of the followers, cut into stretches."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from ....errors import ClusterError
from ....pilots import Pilots, PilotState, Unfit, WindowResult
from ...plan.job import Job

_WINDOWS = 10
"""In a stretch, at most."""

# The pilots stay this far ahead, in bytes and in windows. Then a change of strategy mostly comes
# before the followers have done much.
_AHEAD_BYTES, _AHEAD_WINDOWS = 2**26, 200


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
    def bytes(self) -> int:
        """About what it holds."""
        modes = [saved.modes for advance in self.advances for saved in advance.saved]
        return 2 * sum(A.nbytes for A in self.position.levels + modes)


class Lookahead:
    """The stretches from `position` on. `pause` is called after each window.

    What is raised, and when, depends on counts alone, and not on how far the pilots happen to be.
    """

    def __init__(
        self, job: Job, lead: Pilots, position: PilotState, pause: Callable[[], None]
    ) -> None:
        self._job, self._lead, self._front, self._pause = job, lead, position, pause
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
        while size <= _AHEAD_BYTES and windows < _AHEAD_WINDOWS:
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
        while self._failure is None and self._lead.step(self._front) < steps:
            try:
                advance = self._lead.advance(self._front)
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
            if len(advances) == _WINDOWS or (advance.saved and planned.bytes > 4 * _AHEAD_BYTES):
                break
        if planned.advances:
            self._ahead.append(planned)
