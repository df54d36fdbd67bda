"""Settings of the whole process that make steps fast, for as long as any run lasts."""

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

_mutex = threading.Lock()
_settings = ExitStack()
_runs = 0


class _Threshold(NamedTuple):
    """A parameter of `mallopt`: its number, and the value of a process that has not set it."""

    number: int
    default: int
    during_a_run: int


_THRESHOLDS = {
    b"MALLOC_TRIM_THRESHOLD_": _Threshold(-1, default=2**17, during_a_run=2**30),
    b"MALLOC_TOP_PAD_": _Threshold(-2, default=2**17, during_a_run=2**26),
    b"MALLOC_MMAP_THRESHOLD_": _Threshold(-3, default=2**17, during_a_run=2**25),
    b"MALLOC_MMAP_MAX_": _Threshold(-4, default=2**16, during_a_run=0),
}


@contextmanager
def tuned() -> Iterator[None]:
    """The first run to start applies the settings, and the last to end lifts them."""
    global _runs
    with _mutex:
        if not _runs:
            # Thin products are too small to gain from threads, and workers that no nanny started
            # would each take every core.
            _settings.callback(_blas().limit(limits=1).restore_original_limits)
            _settings.enter_context(_reusing_memory())
        _runs += 1
    try:
        yield
    finally:
        with _mutex:
            _runs -= 1
            if not _runs:
                _settings.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _fixed_thresholds() -> dict[bytes, int]:
    """Those that glibc read when the process began. A nanny changes `os.environ` afterwards."""
    if platform.libc_ver()[0] != "glibc":
        return {}
    try:
        entries = Path("/proc/self/environ").read_bytes().split(b"\0")
    except OSError:
        return {}
    given = dict(entry.partition(b"=")[::2] for entry in entries)
    fixed = {name: given[name] for name in _THRESHOLDS if name in given}
    if b"glibc.malloc" in given.get(b"GLIBC_TUNABLES", b""):
        return {}
    return {n: int(v) for n, v in fixed.items()} if all(map(bytes.isdigit, fixed.values())) else {}


@contextmanager
def _reusing_memory() -> Iterator[None]:
    """Have glibc keep what a step frees for the next, where that can be undone.

    Left alone, it learns to do so, and one call of `mallopt` would end its learning for good. But a
    nanny starts its worker with a fixed threshold, so that each temporary is handed back to the
    system, which must map and zero it again.
    """
    if not (fixed := _fixed_thresholds()):
        yield
        return
    libc = ctypes.CDLL(None)
    for threshold in _THRESHOLDS.values():
        libc.mallopt(threshold.number, threshold.during_a_run)
    try:
        yield
    finally:
        for name, threshold in _THRESHOLDS.items():
            libc.mallopt(threshold.number, fixed.get(name, threshold.default))
        libc.malloc_trim(0)
