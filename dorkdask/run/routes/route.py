"""What every route offers, and the one loop that drives it."""

from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...errors import collecting
from ...store import Schema
from ..cluster.groups import Team
from ..cluster.workers import Cluster
from ..control import Control
from ..journal import Confer, Outcome
from ..plan.job import Job
from ..process import tuned
from .outputs import rehearsed_outputs
from .progress import Checkpoint, Destination, Progress


@dataclass(frozen=True)
class Site:
    """The caller's side of an attempt. An ensemble with a `cluster` has a `team` too."""

    destination: Destination
    control: Control
    cluster: Cluster | None
    team: Team | None


class Stop(BaseException):
    """Ends an attempt early. It is no failure, and so not to be caught as one."""


class Route(ABC):
    """One attempt to take a job through time, in one process.

    Attributes
    ----------
    exits
        What is put on this is closed when the attempt ends.
    """

    keeps_blocks: ClassVar[bool] = False
    """Whether a resumed run takes up what was written after the last commit."""

    shares_panels: ClassVar[bool] = True
    """Whether all members must be read at the same times, for their outputs."""

    can_leave: ClassVar[bool] = False
    """Whether full order takes its place if they cannot be."""

    def __init__(self, progress: Progress, confer: Confer) -> None:
        self.job, self.progress, self.confer = progress.job, progress, confer
        self.journal, self.exits = progress.journal, ExitStack()

    @classmethod
    def prepared(cls, job: Job, site: Site) -> Job:
        """The job with all that must be found out before a start from the beginning."""
        return job

    @classmethod
    def with_outputs(cls, job: Job, site: Site) -> Job:
        """The job with all that must be known of its outputs, before a start or a resume."""

        def look() -> None:
            if site.control.signalled:
                raise Stop

        with suppress(Stop):  # the route then stops before it begins
            return rehearsed_outputs(job, cls.shares_panels, cls.can_leave, look)
        return job

    @classmethod
    @abstractmethod
    def attempt(cls, job: Job, site: Site) -> Outcome:
        """Refuse a job that needs too much memory, and `run` any other where it belongs."""

    @classmethod
    @abstractmethod
    def schema(cls, job: Job, writers: int = 1) -> Schema:
        """The shape of the result, in the chunks that suit the route."""

    @abstractmethod
    def start(self, checkpoint: Checkpoint | None) -> None:
        """Go to the initial state, or to a checkpoint."""

    @abstractmethod
    def advance(self) -> None:
        """Go some way further, and commit what is due. May raise `Stop`."""

    def run(self) -> Outcome:
        """To the end, or until there is a reason to stop."""
        progress = self.progress
        try:
            with tuned(), np.errstate(all="ignore"), collecting(self.journal.warnings), self.exits:
                self.start(progress.restored())
                while progress.step < self.job.schedule.steps:
                    self.advance()
        except Stop:
            pass
        finally:
            self.confer(self.journal.report(progress.step))
        return progress.outcome()
