"""Blocks of followers without a cluster: in this thread, or in as many as Dask would use."""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import partial

import dask
import numpy as np
from dask.system import CPU_COUNT

from ...model import Parameters
from ...store import Writer
from ..routes.pilots.blocks import Blocks, Done, Order, work


def _count() -> int:
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else CPU_COUNT
    return dask.config.get("num_workers", None) or min(CPU_COUNT, usable)


class Threads(AbstractContextManager["Threads"]):
    """Takes blocks through stretches. They go on by themselves if it is `parallel`."""

    def __init__(self, drawn: Parameters) -> None:
        self._drawn, self._count = drawn, _count()
        self._pool = ThreadPoolExecutor(self._count, "dorkdask")
        self._waiting: deque[Callable[[], Done]] = deque()
        self._running: set[Future[Done]] = set()
        self.parallel = self._count > 1

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def check(self) -> None:
        """Threads need no check."""

    def start(self, order: Order, writer: Writer | None, blocks: Blocks) -> None:
        """Begin a stretch."""

        def task(members: range, carried: np.ndarray | None) -> Done:
            return work(order, writer, members, self._drawn.values(members), carried)

        if self.parallel:
            self._running = {self._pool.submit(task, *block) for block in blocks.items()}
        else:
            self._waiting = deque(partial(task, *block) for block in blocks.items())

    def finished(self, patient: bool) -> list[Done]:
        """What has ended since the last call. If `patient`, this may take a moment."""
        if patient and self._waiting:
            return [self._waiting.popleft()()]
        ended, self._running = wait(self._running, 0.2 * patient, FIRST_COMPLETED)
        return [future.result() for future in ended]
