"""Take a place for writing, without harm to what is there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..errors import Stopped, StoreError
from .lock import Lock
from .place import TEMPORARY, Place
from .root import DOCUMENT, PRIVATE, Root, damaged, group_document

_MARK = group_document({"dorkdask": "lock and checkpoint"})


def existing(place: Place, replacing: bool = False) -> Root | None:
    """The root of the store at `place`, or None if it is free. Anything else is refused."""
    if place.local and os.path.lexists(place.url) and not os.path.isdir(place.url):
        raise StoreError(f"{place} is a file and not a dorkdask store; give another path")
    ours = place.read(f"{PRIVATE}/{DOCUMENT}") == _MARK
    try:
        if (root := Root.read(place)) is not None:
            return root
        if ours:
            raise damaged(place, f"{DOCUMENT} is missing, or has lost its attributes")
    except StoreError:
        if ours and replacing:
            return Root()
        raise
    if any(not name.startswith(TEMPORARY) for name in place.names()):
        raise StoreError(f"{place} exists and is not a dorkdask store; give another path")
    return None


@contextmanager
def claimed(place: Place, overwrite: bool, resume: bool = False) -> Iterator[Lock]:
    """Hold the lock of a store. What it holds stays until `Writer.create` replaces it.

    If the block fails, the store says so, or is removed if it has no snapshot.
    """
    had_folder = place.local and os.path.isdir(place.url)
    kept = StoreError(
        f"{place} exists; replace it with overwrite=True (--overwrite), continue its run with "
        "resume=True (--resume), or choose another path"
    )
    if (root := existing(place, overwrite)) is None:
        place.create(DOCUMENT, Root().encoded())
    elif root.attrs.get("dorkdask_status") != "running" and not (overwrite or resume):
        raise kept
    if place.read(f"{PRIVATE}/{DOCUMENT}") is None:
        place.create(f"{PRIVATE}/{DOCUMENT}", _MARK)
    lock = Lock(place)
    try:
        if not (overwrite or resume) and (existing(place) or Root()).arrays:
            raise kept
        yield lock
    except BaseException as error:
        if error is not kept:
            with suppress(StoreError):
                _abandon(lock, error, had_folder)
        raise
    finally:
        lock.release()


def _abandon(lock: Lock, error: BaseException, keep_folder: bool) -> None:
    lock.renew()
    place = lock.place
    if (root := Root.read(place)) is None:
        return
    if not root.arrays:
        clear(place)
        lock.release()
        place.remove(PRIVATE)
        place.remove(DOCUMENT)
        if place.local and not keep_folder:
            with suppress(OSError):
                os.rmdir(place.url)
    elif root.attrs.get("dorkdask_status") == "running":
        stopped = isinstance(error, Stopped | KeyboardInterrupt)
        root.attrs["dorkdask_status"] = "stopped" if stopped else "failed"
        place.write(DOCUMENT, root.encoded())


def clear(place: Place) -> None:
    """Remove every array. Other files that a user has put in the folder stay."""
    for name in place.names():
        is_array = name != PRIVATE and {DOCUMENT, "c"} & set(place.names(name))
        if is_array or name.startswith(TEMPORARY):
            place.remove(name)
    clear_checkpoints(place)


def clear_checkpoints(place: Place, but: str | None = None) -> None:
    """Remove the checkpoints, whole or not, other than one."""
    for name in place.names(PRIVATE):
        if name.startswith(("checkpoint-", TEMPORARY)) and name != but:
            place.remove(f"{PRIVATE}/{name}")
