"""Give up on a function that loops for ever at a made-up state."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class Overdue(BaseException):
    """No `Exception`, which the function might catch."""


@contextmanager
def limited_to(seconds: float) -> Iterator[None]:
    """Raise `Overdue` at the first line of Python, in what is called, after so much CPU time."""
    deadline, before = time.thread_time() + seconds, sys.gettrace()
    lines = 0

    def watch(frame: FrameType, event: str, argument: object) -> Any:
        nonlocal lines
        lines += 1
        if lines % 1024 == 0 and time.thread_time() > deadline:  # the clock is slow to read
            raise Overdue
        return watch

    sys.settrace(watch)
    try:
        yield
    finally:
        sys.settrace(before)
