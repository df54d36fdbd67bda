"""A folder or URL, and the few file operations that a store needs."""

import errno
import itertools
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import fsspec
import numpy as np
from fsspec import AbstractFileSystem
from zarr.storage import FsspecStore, LocalStore

from ..errors import DorkError, DorkTypeError, DorkValueError, StoreError
from . import remote

T = TypeVar("T")

TEMPORARY = ".dorkdask-"

_FLUSHING_THREADS = 4

_FOLDER_URL = re.compile(r"^(file|local):(//localhost(?=/)|//|(?=/))", re.IGNORECASE)
_DRIVE_IN_URL = re.compile(r"^file:///(?=[a-z]:)", re.IGNORECASE)
_URL = re.compile(r"([\w+.-]+::)*[\w+.-]+://")
_IN_ARCHIVE = re.compile(r"((?:zip|tar)://.*?)::(.+)")

# fsspec splits a URL at every "::". Only those that lead to another protocol are meant that way.
_COLONS_IN_A_NAME = re.compile(rf"::(?!{_URL.pattern})")
_STAND_IN = "dorkdask-two-colons"


@dataclass(frozen=True)
class Place:
    """The location of a store. Keys are paths within it.

    No name is ever taken as a pattern, so fsspec's `rm`, `cat`, `copy` and `glob` are not used.

    Only the holder of the store's lock has a `scratch` folder to write through, and the next
    holder removes it, which ends the writes of this one.
    """

    url: str = field(repr=False)
    options: Mapping[str, object] = field(default_factory=dict, repr=False)
    scratch: str | None = None
    _unflushed: list[str] | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, store: object, options: Mapping[str, object] | None = None) -> "Place":
        """The place that a user's path or URL names."""
        if not isinstance(store, str | os.PathLike):
            raise DorkTypeError(f"store is a {type(store).__name__}; give a path or an fsspec URL")
        url = _DRIVE_IN_URL.sub("", os.fsdecode(store)) if os.name == "nt" else os.fsdecode(store)
        if not (url := _FOLDER_URL.sub("", url)):
            raise DorkValueError("store is empty text; give a path or an fsspec URL")
        if not _URL.match(url):
            # Absolute, because workers have their own working folders.
            return cls(os.path.abspath(os.path.expanduser(url)), dict(options or {}))
        if (parts := _IN_ARCHIVE.fullmatch(url)) and not _URL.match(parts[2]):
            url = f"{parts[1]}::file://{os.path.abspath(os.path.expanduser(parts[2]))}"
        place = cls(url.rstrip("/"), dict(options or {}))
        if "?versionId=" in url:  # every key would be cut off there, and name the same object
            raise DorkValueError(f"store names one version of an object; give {place} alone")
        return place

    def __str__(self) -> str:
        """The location without any password or signature."""
        return self.url if self.local else re.sub(r"(?<=://)[^/]*@|\?.*=.*", "", self.url)

    def __reduce__(self) -> tuple:
        return Place, (self.url, self.options, self.scratch)

    @property
    def local(self) -> bool:
        """Whether this is a folder of the operating system."""
        return "://" not in self.url

    @property
    def lists(self) -> bool:
        """Whether folders can be listed. A web server need not have true pages of links."""
        return not self.url.lower().startswith(("http://", "https://"))

    def child(self, key: str) -> "Place":
        """The place of a folder within this one."""
        path, outer = self._within
        return replace(self, url=f"{path}{'' if path.endswith('/') else '/'}{key}{outer}")

    def split(self) -> tuple["Place | None", str]:
        """The folder that holds this one, if there is one, and the name of this one."""
        if self.local:
            folder, name = os.path.split(self.url)
            return replace(self, url=folder) if name else None, name
        path, outer = self._within
        protocol, _, path = path.rpartition("://")
        folder, _, name = path.rstrip("/").rpartition("/")
        has_folder = folder or (name and outer)
        return replace(self, url=f"{protocol}://{folder}{outer}") if has_folder else None, name

    @property
    def _within(self) -> tuple[str, str]:
        """The URL, cut before that of the archive which it lies in."""
        parts = _IN_ARCHIVE.fullmatch(self.url)
        return (parts[1], f"::{parts[2]}") if parts else (self.url, "")

    @property
    def _absent(self) -> tuple[type[Exception], ...]:
        """The errors for a file that is not there. An archive may raise that of a dict."""
        return FileNotFoundError, NotADirectoryError, *([KeyError] if self._within[1] else [])

    @cached_property
    def _remote(self) -> tuple[AbstractFileSystem, str]:
        filesystem, root = fsspec.url_to_fs(self._fsspec_url, **self.options)
        return filesystem, root.replace(_STAND_IN, "::")

    @property
    def _fsspec_url(self) -> str:
        return _COLONS_IN_A_NAME.sub(_STAND_IN, self.url)

    def for_zarr(self) -> LocalStore | FsspecStore:
        """This place, for Zarr to read."""
        if self.local:
            return LocalStore(self.url, read_only=True)
        store = FsspecStore.from_url(self._fsspec_url, dict(self.options), read_only=True)
        store.path = store.path.replace(_STAND_IN, "::")
        store.allowed_exceptions += self._absent
        return store

    def _on(
        self, key: str, call: Callable[[AbstractFileSystem, str], T], writes: bool = False
    ) -> T:
        """A call on the filesystem with the path of `key`."""

        def attempt() -> T:
            filesystem, root = self._remote
            filesystem.invalidate_cache()
            return call(filesystem, (f"{root}/{key}" if root else key).rstrip("/"))

        return self.patiently(attempt, writes)

    def patiently(self, call: Callable[[], T], writes: bool = False) -> T:
        """The result of a call on the store. At a URL it is repeated while its error may pass."""
        fence = self.check_lock if writes and self.scratch else lambda: None
        return call() if self.local else remote.retried(call, str(self), fence)

    @property
    def writes_whole(self) -> bool:
        """Whether a write is known to appear whole or not at all."""
        with self.trying("open"):
            return self.local or remote.writes_whole(self._remote[0])

    @contextmanager
    def trying(self, action: str) -> Iterator[None]:
        """Report any failure, of which each filesystem has its own kinds, as a `StoreError`."""
        try:
            yield
        except DorkError:
            raise
        except Exception as error:
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                cause += "; make room, and resume"
            cause = cause.replace(self.url, str(self))
            raise StoreError(f"cannot {action} {self}: {cause}") from error

    def read(self, key: str) -> bytes | None:
        """The content of a file, or None if there is none."""
        with self.trying("read"), suppress(*self._absent):
            if self.local:
                return Path(self.url, key).read_bytes()
            return self._on(key, lambda filesystem, path: filesystem.cat_file(path))
        return None

    def names(self, key: str = "") -> list[str]:
        """What a folder holds, as far as it can be listed."""

        def listed(filesystem: AbstractFileSystem, path: str) -> list[str]:
            found = (name.rstrip("/") for name in filesystem.ls(path, detail=False))
            return [name.rpartition("/")[2] for name in found if name != path]

        with self.trying("list"), suppress(FileNotFoundError, NotADirectoryError):
            if self.local:
                return os.listdir(Path(self.url, key))
            if self.lists:
                return self._on(key, listed)
        return []

    def sizes(self, key: str = "") -> dict[str, int]:
        """The size of each file below a folder, by its path from there, if it can be listed."""

        def measured(filesystem: AbstractFileSystem, path: str) -> dict[str, int]:
            found = filesystem.find(path, detail=True)
            return {name[len(path) :].lstrip("/"): entry["size"] for name, entry in found.items()}

        with self.trying("list"):
            if self.local:
                folder, sizes = Path(self.url, key), {}
                for parent, _, names in os.walk(folder):
                    within = "".join(f"{part}/" for part in Path(parent).relative_to(folder).parts)
                    for name in names:
                        with suppress(FileNotFoundError):
                            sizes[within + name] = os.stat(f"{parent}/{name}").st_size
                return sizes
            return self._on(key, measured) if self.lists else {}

    def sizes_of(self, key: str, names: Sequence[str]) -> Mapping[str, int | None]:
        """As `sizes`, for at least those of `names` that are there. A server may withhold one."""
        if self.lists:
            return self.sizes(key)
        sizes = {}

        def measure(name: str) -> None:
            with suppress(FileNotFoundError):
                sizes[name] = self._on(f"{key}/{name}", lambda files, path: files.size(path))

        with self.trying("read"), ThreadPoolExecutor(remote.REQUESTS_AT_ONCE) as pool:
            list(pool.map(measure, names))
        return sizes

    def check_lock(self) -> None:
        """Raise if the lock has passed to another run."""
        if self.read(f"{self.scratch}/owner") is None:
            raise StoreError(f"{self} was removed, or taken over by another run")

    def write(self, key: str, content: bytes | np.ndarray, durable: bool = True) -> None:
        """Replace a file. If `durable`, it survives the loss of this machine."""

        def put(filesystem: AbstractFileSystem, path: str) -> None:
            filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
            filesystem.pipe_file(path, bytes(content))

        with self.trying("write to"):
            if not self.local:
                self._on(key, put, writes=True)
                return
            now = durable and self._unflushed is None
            try:
                with self._temporary(f"{self.scratch}/", content, now) as temporary:
                    target = Path(self.url, key)
                    _make_folder(target.parent, flush=self._unflushed is None)
                    temporary.replace(target)
                if now:
                    _sync(target.parent)
            except FileNotFoundError:
                self.check_lock()
                raise
            if self._unflushed is not None:
                self._unflushed.append(key)

    @contextmanager
    def batch(self) -> Iterator["Place"]:
        """This place, for new files that need to be durable only once the block has ended.

        A disk takes about as long to flush hundreds of small files together as a few in turn.
        """
        keys: list[str] = []
        yield replace(self, _unflushed=keys) if self.local else self
        folders = {Path(self.url, parent) for key in keys for parent in Path(key).parents}
        with self.trying("write to"), ThreadPoolExecutor(_FLUSHING_THREADS) as pool:
            try:
                list(pool.map(_sync_file, (Path(self.url, key) for key in keys)))
                list(pool.map(_sync, folders))
            except FileNotFoundError:
                self.check_lock()
                raise

    def create(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists. Of two that try at once, one succeeds."""
        tries = itertools.count()

        def put(filesystem: AbstractFileSystem, path: str) -> None:
            again = next(tries)
            if not remote.writes_whole(filesystem):  # so it may have real folders
                filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
            try:
                filesystem.pipe_file(path, content, mode="create")
            except FileExistsError:
                # An earlier try may have lost only its answer.
                if not again or filesystem.cat_file(path) != content:
                    raise

        with self.trying("write to"), suppress(FileExistsError):
            if not self.local:
                self._on(key, put)
                return True
            target = Path(self.url, key)
            _make_folder(target.parent)
            with self._temporary(key[: key.rfind("/") + 1], content, True) as temporary:
                try:
                    os.link(temporary, target)
                except OSError:  # it exists, or the filesystem has no hard links
                    target.touch(exist_ok=False)
                    temporary.replace(target)
            _sync(target.parent)
            return True
        return False

    def patch(self, key: str, old: bytes, new: bytes) -> None:
        """Change a few bytes of a file in a folder where they lie, which a full disk allows."""
        assert self.local and len(old) == len(new)
        with self.trying("write to"), Path(self.url, key).open("r+b", buffering=0) as file:
            if (at := file.read().find(old)) >= 0:
                file.seek(at)
                file.write(new)
                os.fsync(file.fileno())

    @contextmanager
    def _temporary(self, folder: str, content: bytes | np.ndarray, durable: bool) -> Iterator[Path]:
        path = Path(self.url, f"{folder}{TEMPORARY}{uuid.uuid4().hex}")
        try:
            with path.open("wb") as file:
                file.write(content if isinstance(content, bytes) else content.data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            yield path
        finally:
            path.unlink(missing_ok=True)

    def remove(self, key: str) -> None:
        """Remove a file or a folder, if it is there."""
        with self.trying("remove files from"), suppress(FileNotFoundError):
            if not self.local:
                self._on(key, remote.remove_tree)
            elif (target := Path(self.url, key)).is_dir() and not target.is_symlink():
                # Moved aside first, so that nobody can add to it while it is emptied.
                doomed = target.rename(target.with_name(f"{TEMPORARY}{uuid.uuid4().hex}"))
                shutil.rmtree(doomed, ignore_errors=True)
            else:
                target.unlink()

    def free_bytes(self) -> int | None:
        """The room on the disk, if it can be known."""
        if not self.local:
            return None
        path = Path(self.url)
        return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free


def _sync_file(path: Path) -> None:
    with path.open("r+b", buffering=0) as file:
        os.fsync(file.fileno())


def _sync(folder: Path) -> None:
    """Make the names in a folder survive the loss of this machine."""
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some filesystems cannot
            raise
    finally:
        os.close(descriptor)


def _make_folder(folder: Path, flush: bool = True) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent, flush)
        folder.mkdir(exist_ok=True)
        if flush:
            with suppress(PermissionError):  # a parent of the store need not be readable
                _sync(folder.parent)
