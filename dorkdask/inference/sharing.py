"""Run blocks of members here, in threads, or on the workers of a client."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, Generic, TypeVar

from distributed import Client, Future

from ..errors import DorkTypeError, collecting, warn
from ..evaluation.native import jit
from ..run.cluster.pickling import pickled, unpickled
from ..run.cluster.threads import thread_count
from ..run.process import tuned

S = TypeVar("S")
R = TypeVar("R")

_WORTH_SENDING = 1e8
"""Work in the units of `cost_of`, about 0.1 s. Less is done before the scheduler has shared it."""

_loaded = lru_cache(4)(unpickled)
"""A worker keeps the last few, with their native code."""


def check_client(client: object) -> None:
    """Refuse what is none."""
    if client is not None and (not isinstance(client, Client) or client.asynchronous):
        raise DorkTypeError(f"client={client!r} must be a blocking distributed.Client")


def _task(
    payload: bytes, function: Callable[[Any, Any], R], block: object, native: bool
) -> tuple[R, list[str]]:
    with jit.as_on_the_client(native), tuned(), collecting(warnings := list[str]()):
        return function(_loaded(payload), block), warnings


class Sharing(Generic[S]):
    """Applies functions of a `subject`, which travels to each worker once."""

    def __init__(self, subject: S, client: Client | None) -> None:
        self._subject, self._client = subject, client
        self._payload = b"" if client is None else pickled(subject)
        self._sent: Future | None = None

    def map(self, function: Callable[[S, Any], R], blocks: Sequence[Any], work: float) -> list[R]:
        """For each block. They take so much `work` in all."""
        if len(blocks) == 1:
            return [function(self._subject, blocks[0])]
        client = self._client
        if client is not None and client.status == "running" and work > _WORTH_SENDING:
            return self._on_workers(client, function, blocks)
        threads, apply = thread_count(), partial(function, self._subject)
        with tuned(), ThreadPoolExecutor(threads, "dorkdask") as pool:
            return list((pool.map if threads > 1 else map)(apply, blocks))

    def _on_workers(
        self, client: Client, function: Callable[[S, Any], R], blocks: Sequence[Any]
    ) -> list[R]:
        if self._sent is None or self._sent.status not in ("pending", "finished"):
            # As a task, and not scattered, so that it outlives the workers that hold it.
            self._sent = client.submit(bytes, self._payload, pure=False)
        native = not jit.obstacle()
        tasks = [client.submit(_task, self._sent, function, b, native, pure=False) for b in blocks]
        done = client.gather(tasks)
        for message in dict.fromkeys(message for _, warnings in done for message in warnings):
            warn(message)
        return [result for result, _ in done]
