"""Work on blocks of members that need nothing of each other, in threads or on any workers."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Protocol, TypeVar

from ...model import Values
from ...store import Sink

R = TypeVar("R", covariant=True)
T = TypeVar("T")


class BlockTask(Protocol[R]):
    """What every block is to do. It may be done twice for one block."""

    def reads(self, block: range) -> Sequence[tuple[str, str]]:
        """The checkpoints and names of what it takes from the sink."""

    def __call__(self, sink: Sink, block: range, values: Values, pause: Callable[[], bool]) -> R:
        """Do it, for members with these parameters. When `pause` says so, it should end soon."""


class Crew(AbstractContextManager["Crew"], Protocol):
    """Those who do the tasks. They go on by themselves if it is `parallel`."""

    parallel: bool

    def check(self) -> None:
        """Wait until someone can take part."""

    def shared(self, value: T) -> Callable[[], T]:
        """A small stand-in for something that many tasks need, and which travels only once."""

    def start(self, task: BlockTask[object], sink: Sink, blocks: Sequence[range]) -> None:
        """Begin a task, once the one before has ended for all its blocks."""

    def add(self, block: range) -> None:
        """Do the task for one more block."""

    def finished(self, patient: bool) -> list[tuple[range, object]]:
        """What has ended since the last call. If `patient`, this may take a moment."""

    def remove(self, sink: Sink) -> None:
        """Help to remove old checkpoints. `tidy` takes what is left."""
