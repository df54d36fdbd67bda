"""Every use of the less public parts of `distributed`.

Workers talk over the port that each already listens on, so the cluster's TLS applies and no new
port opens. A worker in a group keeps one connection open to its parent in the tree.
"""

import asyncio
import queue
import weakref
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import dask.array as da
from dask.sizeof import sizeof
from distributed import Client, Future, futures_of, get_worker, wait
from distributed.comm import connect
from distributed.core import Status, clean_exception, error_message

from ..errors import ClusterError

_CLOSED = (Status.closing, Status.closed, Status.failed)


class PeerLost(ClusterError):
    """Another worker of the group went away, or the client gave the run up."""


class _Mailbox:
    """What has arrived on one worker for one run."""

    def __init__(self) -> None:
        self.messages: dict[int, queue.SimpleQueue] = defaultdict(queue.SimpleQueue)
        self.comms: dict[int, Any] = {}
        self.report: dict[str, Any] = {}
        self.stop = False

    async def listen(self, peer: int, comm: Any) -> None:
        self.comms[peer], inbox = comm, self.messages[peer]
        try:
            with suppress(OSError):
                while True:
                    inbox.put(await comm.read())
        finally:
            inbox.put(None)


class _PostOffice:
    """The handlers on a worker. A mailbox lasts while its task or a connection holds it."""

    def __init__(self) -> None:
        self.boxes: weakref.WeakValueDictionary[str, _Mailbox] = weakref.WeakValueDictionary()

    async def accept(self, comm: Any, run: str, peer: int) -> None:
        await self.boxes.setdefault(run, _Mailbox()).listen(peer, comm)

    def poll(self, run: str, stop: bool) -> dict[str, Any]:
        box = self.boxes.get(run, _Mailbox())
        box.stop = stop
        return box.report


def install() -> _PostOffice:
    """Let the worker that runs this task take part in groups."""
    handlers: Any = get_worker().handlers
    office = handlers.setdefault("dorkdask_accept", _PostOffice().accept).__self__
    handlers["dorkdask_poll"] = office.poll
    return office


class WorkerLink:
    """The connections of the task that runs it to its neighbours, as a context manager."""

    def __init__(self, run: str, addresses: Sequence[str], index: int) -> None:
        self._run, self._addresses, self._index = run, addresses, index
        self._worker = get_worker()
        self._task = self._worker.state.tasks.get(self._worker.get_current_task())
        self._loop = self._worker.loop.asyncio_loop  # type: ignore[attr-defined]
        self._office = install()
        self._listener: asyncio.Task | None = None

    def __enter__(self) -> "WorkerLink":
        self.box = self._wait(self._open())
        return self

    def __exit__(self, *error: object) -> None:
        with suppress(Exception):
            asyncio.run_coroutine_threadsafe(self._close(), self._loop).result(2)

    def check(self) -> None:
        """Raise if nobody waits for this task any more."""
        running = self._task is not None and self._task.state in ("executing", "long-running")
        if not running or self._worker.status in _CLOSED:
            raise PeerLost("the run was cancelled")

    def send(self, to: int, message: bytes) -> None:
        self._wait(self._write(to, message))

    def receive(self, sender: int) -> bytes:
        inbox = self.box.messages[sender]
        while True:
            try:
                message = inbox.get(timeout=0.2)
            except queue.Empty:
                self.check()
                continue
            if message is None:
                raise PeerLost(f"lost the worker at {self._addresses[sender]}")
            return message

    def _wait(self, coroutine: Any) -> Any:
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            while True:
                try:
                    return future.result(0.2)
                except OSError as error:  # a timeout is one too
                    if future.done() and future.exception() is not None:
                        raise PeerLost(f"cannot reach another worker: {error}") from error
                self.check()
        finally:
            future.cancel()

    async def _open(self) -> _Mailbox:
        box = self._office.boxes.setdefault(self._run, _Mailbox())
        # Made here, on the event loop, so that the task's thread never races to make one.
        for peer in range(len(self._addresses)):
            box.messages[peer]
        if self._index:
            parent = self._index & (self._index - 1)
            comm = await connect(self._addresses[parent], **self._worker.connection_args)
            await comm.write(
                {"op": "dorkdask_accept", "run": self._run, "peer": self._index, "reply": False}
            )
            box.comms[parent] = comm
            self._listener = asyncio.create_task(box.listen(parent, comm))
        return box

    async def _write(self, to: int, message: bytes) -> None:
        while to not in self.box.comms:  # a child that has not started yet
            await asyncio.sleep(0.005)
        await self.box.comms[to].write(message)

    async def _close(self) -> None:
        await asyncio.gather(*(c.close() for c in self.box.comms.values()), return_exceptions=True)


def workers(client: Client, timeout: float) -> dict[str, dict[str, Any]]:
    """The cluster's workers now. Raises `OSError` if the scheduler does not answer in time."""
    if client.status != "running" or client.scheduler is None:
        raise OSError("the connection is closed")
    return client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=timeout)["workers"]


def poll(client: Client, address: str, run: str, stop: bool) -> dict[str, Any]:
    """Tell the root of a group whether to stop, and fetch its report if it answers soon."""
    with suppress(OSError, AttributeError):  # a client that has lost its scheduler has none
        replies = client.sync(
            client.scheduler.broadcast,
            msg={"op": "dorkdask_poll", "run": run, "stop": stop},
            workers=[address],
            on_error="ignore",
            callback_timeout=1,
        )
        return replies.get(address) or {}
    return {}


def packed(error: BaseException) -> Any:
    """An exception and its traceback, to return from a task.

    A task that raised it would have the worker log its arguments, which may hold credentials.
    """
    # Only a connection would unwrap the parts that are marked for pickling.
    return {name: getattr(part, "data", part) for name, part in error_message(error).items()}


def unpacked(message: Any) -> BaseException:
    """The exception that was `packed`."""
    _, error, traceback = clean_exception(**message)
    assert error is not None
    return error.with_traceback(traceback)


def rename_blocks(client: Client, A: da.Array, name: str, span: str) -> dict[Any, Future]:
    """Give the computed blocks of `A` new keys that have no history, without moving them.

    This is what scattering does, less the transfer. The scheduler's `span` loses its old records.
    """
    futures = futures_of(A)
    wait(futures)
    for future in futures:
        if future.status != "finished":
            future.result()
    who_has: dict[Any, list[str]] = {}
    nbytes = {}
    for address, sizes in client.run(_alias, [future.key for future in futures], name).items():
        for key, size in sizes:
            who_has.setdefault(tuple(key), []).append(address)
            nbytes[tuple(key)] = size
    if len(who_has) < len(futures):
        raise ClusterError("a worker that held part of the state was lost; resume the run")
    renamed: dict[Any, Future] = {key: Future(key, client) for key in who_has}
    client.sync(client.scheduler.update_data, who_has=who_has, nbytes=nbytes, client=client.id)
    client.run_on_scheduler(_trim_span, span, name)
    return renamed


def _trim_span(span_id: str, name: str, dask_scheduler: Any) -> None:
    """A span keeps a record of every graph and task group, even after their tasks are forgotten."""
    spans = getattr(dask_scheduler.extensions.get("spans"), "spans", {})
    if (span := spans.get(span_id)) is not None:
        groups = dask_scheduler.task_groups
        groups[name].span_id = span_id  # or its first use would start a span of its own
        span.groups = {group for group in span.groups if group.name in groups} | {groups[name]}
        span._metadata = None


async def _alias(keys: Sequence[Any], name: str, dask_worker: Any) -> list[tuple[Any, int]]:
    sizes = []
    for key in keys:
        if key in dask_worker.data:
            alias, value = (name, *key[1:]), dask_worker.data[key]
            dask_worker.update_data(data={alias: value})
            sizes.append((alias, sizeof(value)))
            await asyncio.sleep(0)  # spilled blocks are slow to load, and heartbeats must go on
    return sizes
