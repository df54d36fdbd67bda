"""Which of a cluster's workers a run can use, whatever kind of tasks it sends them."""

import hashlib
import os
import pickle
import time
import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Future, get_worker

from ... import config
from ...errors import ClusterError, DorkError, StoreError
from ...store import Place
from ...tall import link, wire
from ...tall.wire import PeerLost, SchedulerLost, WorkerInfo
from ...waiting import Wait
from ..control import Control
from .shield import Shield

SAME_VERSIONS = "install the same versions on the client, the scheduler and the workers"
_TERMINATE = "distributed.worker.memory.terminate"


def listed(addresses: Collection[str]) -> str:
    """Some workers, for a message."""
    more = f" and {len(addresses) - 3} more" if len(addresses) > 3 else ""
    return f"the worker{'s' * (len(addresses) > 1)} at {', '.join(sorted(addresses)[:3])}{more}"


@dataclass
class _Record:
    """One worker process. It is ready once a task has found its `memory`, and no `fault`."""

    info: WorkerInfo
    heard: float
    since: float
    check: Future | None = None
    memory: int | None = None
    fault: DorkError | None = None


class Cluster:
    """A client's view of its workers, for the length of one run, as a context manager.

    Each worker is sent a small task, which checks its version of dorkdask and that it can write to
    the store. A worker that is busy, paused or frozen is not `ready` until it has run that task.
    Meanwhile the Ctrl-C that is meant for the run does not end workers that this process started.
    """

    def __init__(self, client: Client, control: Control) -> None:
        self.client, self.control = client, control
        self.patience = config.seconds("frozen-after")
        self._records: dict[str, _Record] = {}
        self._shield = Shield(client)
        self._place: Place | None = None
        self._begun = False
        self._told: set[str] = set()

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *error: object) -> None:
        self._drop_checks()
        self._shield.lift(self._records.keys())

    def living(self) -> dict[str, WorkerInfo]:
        """The workers that the scheduler has heard from within ``frozen-after``."""
        workers = wire.workers(self.client)
        now, before, self._records = time.monotonic(), self._records, {}
        for address, info in sorted(workers.items()):
            record = before.get(address)
            if record is None or record.info["local_directory"] != info["local_directory"]:
                record = _Record(info, now, now)
            elif record.info["last_seen"] != info["last_seen"]:
                record.heard = now
            record.info, self._records[address] = info, record
        self._shield.cover([a for a, r in self._records.items() if r is not before.get(a)])
        return {a: r.info for a, r in self._records.items() if now - r.heard < self.patience}

    def silences(self) -> dict[str, float]:
        """For how many seconds each worker that `living` last found, or left out, has been mute."""
        return {a: time.monotonic() - record.heard for a, record in self._records.items()}

    def process(self, address: str) -> str:
        """What tells the worker from one that is later started at the same address."""
        return self._records[address].info["local_directory"]

    def ready(self, place: Place | None) -> dict[str, int]:
        """The bytes that each usable worker may fill, or 0 for no limit. This does not wait.

        `place` is the locked store that they are to write to. A worker that fails its check is an
        error at the start, and is left out if it comes later.
        """
        if place != self._place:  # the lock was renewed, and the old checks would fail
            self._drop_checks()
            self._place = place
        ready = {}
        for address, info in self.living().items():
            if (record := self._records.get(address)) is None:  # it left during another's check
                continue
            if record.memory is None and record.fault is None:
                self._check(address, record)
            if record.fault is not None and not self._begun:
                raise record.fault
            if record.fault is not None:
                self._tell(f"{record.fault}. Going on without it")
            elif record.memory is not None and info["status"] == "running":
                ready[address] = record.memory
        return ready

    def has_faulty(self) -> bool:
        """Whether a worker has failed its check."""
        return any(record.fault for record in self._records.values())

    def workers(self, place: Place | None, grace: float | None = None) -> dict[str, int]:
        """Those that are `ready`, once all are that can be expected to. There is at least one.

        Tasks that any worker may take when it is free need wait only for a `grace`, in seconds.
        """
        wait, summons = Wait(config.seconds("wait-for-workers")), None
        while True:
            ready, now = self.ready(place), time.monotonic()
            if not self._records and summons is None:  # an adaptive cluster waits for a task
                summons = self.client.submit(int, key=f"dorkdask-summons-{uuid.uuid4().hex}")
            others = {a: r for a, r in self._records.items() if a not in ready and not r.fault}
            expected = [
                address
                for address, record in others.items()
                if record.memory is None
                and record.info["status"] == "running"
                and now - record.since < (grace or self.patience)
            ]
            if ready and not expected:
                break
            if self.control.reason:
                raise PeerLost("there is no worker")
            late = f"{listed(expected or others)} (starting, busy, paused or silent)"
            if wait.is_over(late if others else "a worker"):
                if ready:
                    break
                found = f", only {late}" if others else ""
                raise ClusterError(
                    f"the cluster has had no usable worker for {wait.limit:g} s{found}; start "
                    "some, or raise dorkdask.wait-for-workers in Dask's configuration"
                )
            time.sleep(min(0.002 + wait.elapsed / 20, 0.2))
        idle = [a for a, r in others.items() if r.info["status"] in ("running", "paused")]
        if idle and grace is None:
            self._tell(f"going on without {listed(idle)} (busy, paused or silent)")
        self._begun = True
        return ready

    def set_aside(self, addresses: Collection[str]) -> None:
        """Neither use these workers nor wait for them, until they have run a task."""
        for address in self._records.keys() & addresses:
            self._records[address].memory = None
            self._records[address].since = -self.patience

    def submit(self, address: str, key: str, task: Callable[..., object], *args: bytes) -> Future:
        """Run a task on one worker, ahead of those that wait there."""
        pinned = {"workers": [address], "allow_other_workers": False, "priority": 10**6}
        return self.client.submit(task, *args, key=key, **pinned)

    def result(self, address: str, future: Future) -> Any:
        """The value of a finished task that raises nothing of its own, while its worker lives."""

        def look() -> None:
            if wait.elapsed > 0.2 and address not in self.living():
                raise PeerLost("it is gone")
            if wait.is_over(f"a result from {listed([address])}"):
                raise PeerLost("it sends nothing")

        wait = Wait(config.seconds("stop-within"))
        try:
            return wire.patiently(self.client, lambda: self.client.gather(future), look)
        except SchedulerLost:
            raise
        except Exception as failure:
            if future.status == "error" and address in self.living():
                raise ClusterError(
                    f"the worker at {address} cannot run dorkdask ({failure!r}); {SAME_VERSIONS}"
                ) from failure
            raise PeerLost(f"lost the task on the worker at {address}") from failure

    def _check(self, address: str, record: _Record) -> None:
        if record.check is None:
            key = f"dorkdask-check-{uuid.uuid4().hex}"
            record.check = self.submit(address, key, _checked, pickle.dumps(self._place))
        if not record.check.done():
            return
        try:
            (theirs, source), memory, error = self.result(address, record.check)
            if theirs != (ours := edition())[0]:
                raise ClusterError(
                    f"the worker at {address} has dorkdask {theirs}, and the client has "
                    f"{ours[0]}; {SAME_VERSIONS}"
                )
            if error is not None:
                raise wire.unpacked(error)
            if source != ours[1]:
                self._tell(f"workers have other source code for dorkdask {theirs}; {SAME_VERSIONS}")
            record.memory = memory
        except PeerLost:
            pass
        except SchedulerLost:
            raise
        except DorkError as fault:
            record.fault = fault
        finally:
            record.check.release()
            record.check = None

    def _drop_checks(self) -> None:
        for record in self._records.values():
            if record.check is not None:
                record.check.release()
                record.check = None

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            config.logger.warning(message)


@cache
def edition() -> tuple[str, str]:
    """The version, and a hash that tells apart two copies from between releases."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parents[2].rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(os.linesep.encode(), b"\n"))
    return version("dorkdask"), digest.hexdigest()


def _checked(pickled: bytes) -> tuple[tuple[str, str], int, wire.Packed | None]:
    """The edition on this worker, the memory that it may use, and what is wrong with the store."""
    link.install()  # every worker of a group must listen before any connects
    worker = get_worker()
    manager = worker.memory_manager
    fractions = manager.memory_pause_fraction, dask.config.get(_TERMINATE)
    memory = int((manager.memory_limit or 0) * min(fraction or 1 for fraction in fractions))
    place: Place | None = pickle.loads(pickled)
    try:
        if place is not None and place.read(f"{place.scratch}/owner") is None:
            raise StoreError(
                f"the worker at {worker.address} cannot see {place}; use a path on a shared "
                "filesystem, or a URL such as s3://bucket/run.zarr"
            )
        if place is not None:
            place.write(f"{place.scratch}/{uuid.uuid4().hex}", b"", durable=False)
    except StoreError as error:
        return edition(), memory, wire.packed(error)
    return edition(), memory, None
