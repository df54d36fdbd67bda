"""One attempt at a run on a group of Dask workers, watched from the client.

Each worker gets one long task, and the tasks talk to each other. The scheduler is not inside the
time loop.
"""

import itertools
import math
import pickle
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import cloudpickle
from distributed import Client, Future, get_worker, secede

from .. import config
from ..errors import ClusterError, DorkTypeError, StoreError
from ..store import Place
from ..tall import Axis, Group, wire
from ..tall.wire import PeerLost
from .control import Control
from .job import Job
from .loop import Loop, Outcome, Report, Share

# After one task fails, the others have this many seconds to finish a snapshot and end.
_GRACE = 10


def share_edges(size: int, width: int, workers: int) -> list[int]:
    """Where each worker's columns begin, and the last end. Shares are whole chunks."""
    chunks = -(-size // width)
    edges = [0]
    for i in range(1, min(workers, chunks)):
        edge = width * round(i * chunks / min(workers, chunks))
        # NumPy would broadcast a single member where it would not broadcast two.
        if edges[-1] + 2 <= edge <= size - 2:
            edges.append(edge)
    return [*edges, size]


class Cluster:
    """A client's view of its workers, and of which have gone silent."""

    def __init__(self, client: Client, job: Job, control: Control) -> None:
        self._client, self._control = client, control
        self._patience = config.seconds("frozen-after")
        self._heard: dict[str, tuple[float, float]] = {}
        try:
            self._payload = cloudpickle.dumps(job)
        except Exception as error:
            raise DorkTypeError(
                f"the model cannot be sent to workers ({error}); rhs and initial must not refer to "
                "open files, locks, clients or factorisations"
            ) from error

    def _living(self) -> dict[str, dict[str, Any]]:
        try:
            workers = wire.workers(self._client, self._patience)
        except (OSError, RuntimeError) as error:
            raise ClusterError(f"lost the scheduler ({error or 'no answer'})") from error
        now = time.monotonic()
        for address, worker in workers.items():
            if self._heard.get(address, (None,))[0] != worker["last_seen"]:
                self._heard[address] = worker["last_seen"], now
        return {
            address: worker
            for address, worker in sorted(workers.items())
            if now - self._heard[address][1] < self._patience
        }

    def workers(self) -> dict[str, int]:
        """The memory limit of each worker that can take part. Waits if there is none."""
        limit = config.seconds("wait-for-workers")
        deadline = time.monotonic() + limit
        for tries in itertools.count():
            living = self._living().items()
            usable = {a: w["memory_limit"] for a, w in living if w["status"] == "running"}
            if usable:
                break
            if self._control.reason:
                raise PeerLost("there is no worker")
            if time.monotonic() > deadline:
                raise ClusterError(f"the cluster has had no usable worker for {limit:g} s")
            if not tries:
                config.logger.info("waiting up to %g s for a worker", limit)
            time.sleep(0.2)
        return usable

    def attempt(
        self,
        addresses: Sequence[str],
        edges: Sequence[int],
        share: Callable[[Axis], Share],
        place: Place | None,
    ) -> Outcome:
        """Run to the end or to a stop. Raises `PeerLost` if it is worth another try."""
        run, futures = f"dorkdask-{uuid.uuid4().hex[:12]}", list[Future]()

        def submit(label: str, address: str, function: Any, *arguments: Any) -> Future:
            key, pinned = f"{run}-{label}", {"workers": [address], "allow_other_workers": False}
            futures.append(self._client.submit(function, *arguments, key=key, **pinned))
            return futures[-1]

        try:
            # Every worker must listen before any connects.
            for i, address in enumerate(addresses):
                submit(f"prepare-{i}", address, _prepare, pickle.dumps(place))
            self._results(futures, addresses, None)
            payload = submit("job", addresses[0], bytes, self._payload)
            for i, (start, stop) in enumerate(itertools.pairwise(edges)):
                columns = Axis(stop - start, start=start, elsewhere=edges[-1] - stop + start)
                part = pickle.dumps((share(columns), list(addresses), i))
                submit(f"share-{i}", addresses[i], _work, run, payload, part)
            first, *others = self._results(futures[-len(addresses) :], addresses, run)
        finally:
            # A task whose future is gone notices within a moment, and ends.
            for future in futures:
                future.release()
        for other in others:
            if first.collected is not None:
                first.collected.add_columns(other.collected)
        return first

    def _results(
        self, futures: Sequence[Future], addresses: Sequence[str], run: str | None
    ) -> list[Any]:
        """Wait for the tasks, while their workers live."""
        results: dict[int, Any] = {}
        errors: list[BaseException] = []
        began = looked = time.monotonic()
        deadline = math.inf
        while len(results) < len(futures) and (now := time.monotonic()) < deadline:
            for i, future in enumerate(futures):
                if i not in results and future.done():
                    results[i], error = self._result(future, addresses[i])
                    if error is not None:
                        errors.append(error)
                        deadline = min(deadline, now + _GRACE)
            if now - looked > max(0.25, len(futures) / 200):
                looked = now
                if (lost := self._look(addresses, run)) is not None:
                    errors.insert(0, lost)
                    break
            time.sleep(min(0.002 + (now - began) / 100, 0.05))
        if errors:
            # The others fail too when one does, and that one knows the cause.
            raise min(errors, key=lambda error: isinstance(error, PeerLost))
        return [results[i] for i in range(len(futures))]

    def _look(self, addresses: Sequence[str], run: str | None) -> PeerLost | None:
        """Check on the workers, and exchange news with their root once the run has begun."""
        living, stop = self._living(), self._control.reason is not None
        for address in addresses:
            if address not in living:
                return PeerLost(f"the worker at {address} is gone or does not answer")
        if run is None:
            return PeerLost("the workers are busy") if stop else None
        self._control.confer(wire.poll(self._client, addresses[0], run, stop))
        return None

    def _result(self, future: Future, address: str) -> tuple[Any, BaseException | None]:
        try:
            value, report, error = future.result(timeout=self._patience)
        except Exception as failure:
            if future.status == "error" and address in self._living():
                raise ClusterError(
                    f"the worker at {address} cannot run dorkdask ({failure!r}); install the same "
                    "versions on the client, the scheduler and the workers"
                ) from failure
            return None, PeerLost(f"lost the task on the worker at {address}")
        self._control.confer(report)
        return value, error and wire.unpacked(error)


def _prepare(pickled: bytes) -> tuple[None, Report, Any]:
    wire.install()
    place: Place | None = pickle.loads(pickled)
    try:
        if place is not None and place.read(f"{place.scratch}/owner") is None:
            raise StoreError(
                f"the worker at {get_worker().address} cannot see {place}; use a path on a shared "
                "filesystem, or a URL such as s3://bucket/run.zarr"
            )
        if place is not None:
            place.write(f"{place.scratch}/{uuid.uuid4().hex}", b"", durable=False)
    except StoreError as error:
        return None, {}, wire.packed(error)
    return None, {}, None


def _work(run: str, payload: bytes, part: bytes) -> tuple[Outcome | None, Report, Any]:
    # Out of the thread pool, so that two runs cannot each hold a thread that the other waits for.
    secede()
    share, addresses, index = pickle.loads(part)
    link = wire.WorkerLink(run, addresses, index)
    latest: Report = {}

    def confer(report: Report) -> bool:
        link.check()
        if index == 0:
            latest.update(report)
            link.box.report = report
        return link.box.stop

    try:
        with link:
            columns = replace(share.columns, group=Group(index, len(addresses), link))
            return Loop(_job(payload), replace(share, columns=columns), confer).run(), latest, None
    except (Exception, SystemExit) as error:
        return None, latest, wire.packed(error)


def _job(payload: bytes) -> Job:
    try:
        return pickle.loads(payload)
    except (ImportError, AttributeError) as error:
        raise ClusterError(
            f"the worker at {get_worker().address} cannot load the model ({error}); install its "
            "module there, or call cloudpickle.register_pickle_by_value(module) first"
        ) from error
