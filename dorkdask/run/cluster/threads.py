"""A `Crew` without a cluster: this thread, or as many as Dask would use."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import TypeVar

import dask
from dask.system import CPU_COUNT

from ...model import Parameters
from ...store import Sink
from ..control import Control
from .crew import BlockTask

T = TypeVar("T")


def thread_count() -> int:
    """As many as Dask would use."""
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else CPU_COUNT
    return dask.config.get("num_workers", None) or min(CPU_COUNT, usable)


class Threads(AbstractContextManager["Threads"]):
    """Its tasks are asked to pause when `control` has a reason to stop, and when it is closed."""

    def __init__(self, drawn: Parameters, control: Control) -> None:
        self._drawn, self._control, self._closed = drawn, control, False
        self._pool = ThreadPoolExecutor(count := thread_count(), "dorkdask")
        self._waiting: deque[range] = deque()
        self._running: set[Future[tuple[range, object]]] = set()
        self.parallel = count > 1

    def __exit__(self, *error: object) -> None:
        self._closed = True
        self._pool.shutdown(cancel_futures=True)

    def check(self) -> None:
        """Threads need no check."""

    def shared(self, value: T) -> Callable[[], T]:
        return lambda: value

    def start(self, task: BlockTask[object], sink: Sink, blocks: Sequence[range]) -> None:
        self._task, self._sink = task, sink.for_tasks()
        for block in blocks:
            self.add(block)

    def add(self, block: range) -> None:
        if self.parallel:
            self._running.add(self._pool.submit(self._done, block))
        else:
            self._waiting.append(block)

    def _pause(self) -> bool:
        return self._closed or self._control.reason is not None

    def _done(self, block: range) -> tuple[range, object]:
        return block, self._task(self._sink, block, self._drawn.values(block), self._pause)

    def finished(self, patient: bool) -> list[tuple[range, object]]:
        if patient and self._waiting:
            return [self._done(self._waiting.popleft())]
        ended, self._running = wait(self._running, 0.2 * patient, FIRST_COMPLETED)
        return [future.result() for future in ended]

    def remove(self, sink: Sink) -> None:
        """One process has no help."""
