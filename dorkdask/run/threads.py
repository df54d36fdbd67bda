"""Keep BLAS to one thread during a run.

Thin products are too small to gain from more, and workers that no nanny started would each take
every core.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_mutex = threading.Lock()
_limits: list[Any] = []


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last run to end lifts it."""
    with _mutex:
        _limits.append(_limits[0] if _limits else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _mutex:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
