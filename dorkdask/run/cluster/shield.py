"""Keep the signals that are meant for a run from the workers that its process started.

A terminal sends Ctrl-C, and a batch system SIGTERM, to every process of a job. The workers must
live to write the last checkpoint, and the user expects to find the cluster still there.
"""

import uuid
from collections.abc import Callable, Collection

import psutil
from distributed import Client

from ...tall import wire

# A SIGTERM takes effect this many seconds late at most, so no worker becomes immortal.
_RESPITE = 30


class Shield:
    """Workers that descend from this process ignore SIGINT, and put off SIGTERM, until `lift`."""

    def __init__(self, client: Client) -> None:
        self._client, self._name = client, uuid.uuid4().hex
        self._covered: set[str] = set()

    def cover(self, addresses: Collection[str]) -> None:
        """Shield those of these workers that need it."""
        if addresses and psutil.Process().children():
            self._covered.update(addresses)
            wire.call(self._client, addresses, _switch(self._name, True))

    def lift(self, present: Collection[str]) -> None:
        """Give the workers that are still there their own handlers back."""
        if addresses := self._covered.intersection(present):
            wire.call(self._client, addresses, _switch(self._name, False))


def _switch(name: str, on: bool) -> Callable[[], None]:
    """The function for the workers. It is sent by value, so as not to wait for our imports."""
    client = psutil.Process().pid, psutil.Process().create_time()
    respite = _RESPITE

    def switch() -> None:
        import asyncio
        import signal
        import threading

        ancestors = psutil.Process().parents()
        ours = any(p.pid == client[0] and abs(p.create_time() - client[1]) < 2 for p in ancestors)
        if not ours or threading.current_thread() is not threading.main_thread():
            return
        loop, numbers = asyncio.get_running_loop(), (signal.SIGINT, signal.SIGTERM)

        class Handler:
            def __init__(self) -> None:
                self.runs, self.terminated = {name}, False
                self.before = [signal.signal(number, self) for number in numbers]

            def __call__(self, number: int, frame: object) -> None:
                if number == signal.SIGTERM:
                    self.terminated = True
                    loop.call_soon_threadsafe(loop.call_later, respite, self.restore)

            def restore(self) -> None:
                if id(signal.getsignal(signal.SIGINT)) == id(self):
                    for number, before in zip(numbers, self.before, strict=True):
                        signal.signal(number, before or signal.SIG_DFL)
                    if self.terminated:  # after the reply to the client has left
                        loop.call_later(0.1, signal.raise_signal, signal.SIGTERM)

        current = signal.getsignal(signal.SIGINT)  # that of another run is of another class
        if (runs := getattr(current, "runs", None)) is None:
            if on:
                Handler()
        elif on:
            runs.add(name)
        else:
            runs.discard(name)
            if not runs:
                current.restore()  # type: ignore[union-attr]

    return switch
