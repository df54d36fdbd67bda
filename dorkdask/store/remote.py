"""What a store at a URL needs beyond fsspec's own calls."""

import errno
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from fsspec import AbstractFileSystem

from .. import config
from ..waiting import Wait

T = TypeVar("T")

REQUESTS_AT_ONCE = 16
"""Small requests mostly wait for the network, so many share that time."""

_OBJECT_STORES = {"s3", "gcs", "abfs", "memory"}

# s3fs gives EBUSY for "slow down", EREMOTEIO for an internal error, and EIO for other failures.
_PASSING = "EIO EBUSY EAGAIN EREMOTEIO ECOMM ENETUNREACH EHOSTUNREACH ECONNREFUSED ECONNRESET EPIPE"
_PASSING_NUMBERS = {getattr(errno, name) for name in _PASSING.split() if hasattr(errno, name)}
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_LASTING = (FileNotFoundError, FileExistsError, PermissionError)


def writes_whole(filesystem: AbstractFileSystem) -> bool:
    """Whether a file is known to appear whole or not at all. Most are opened and then filled."""
    protocol = filesystem.protocol
    return not _OBJECT_STORES.isdisjoint([protocol] if isinstance(protocol, str) else protocol)


def retried(call: Callable[[], T], what: str, before_retry: Callable[[], None]) -> T:
    """The result of a call that is repeated, for ``wait-for-store``, while its error may pass."""
    wait, pause = None, 0.1
    while True:
        try:
            return call()
        except Exception as error:
            if not _may_pass(error):
                raise
            wait = wait or Wait(config.seconds("wait-for-store"))
            if wait.is_over(f"{what} to answer, after {type(error).__name__}"):
                raise
        time.sleep(pause)
        pause = min(2 * pause, wait.limit / 8)
        before_retry()


def _may_pass(error: BaseException | None) -> bool:
    """Each filesystem has its own errors, but those of the network are behind them."""
    while error is not None and not isinstance(error, _LASTING):
        if (
            isinstance(error, ConnectionError | TimeoutError)
            or getattr(error, "errno", None) in _PASSING_NUMBERS
            or any(getattr(error, n, None) in _PASSING_STATUSES for n in ("status", "code"))
        ):
            return True
        error = error.__cause__ or error.__context__
    return False


def remove_tree(filesystem: AbstractFileSystem, path: str) -> None:
    """Remove a file, or all below a folder. `filesystem.rm` would take `path` as a pattern."""

    def remove_file(name: str) -> None:
        with suppress(FileNotFoundError):
            filesystem.rm_file(name)

    found = filesystem.find(path, withdirs=True, detail=True)
    inside = [name for name in found if f"{name}/".startswith(f"{path}/")]
    folders = {name for name in inside if found[name].get("type") == "directory"}
    with ThreadPoolExecutor(REQUESTS_AT_ONCE if filesystem.async_impl else 1) as pool:
        list(pool.map(remove_file, set(inside) - folders))
    for name in sorted(folders, reverse=True):
        with suppress(OSError):  # an object store has no folders
            filesystem.rmdir(name)
