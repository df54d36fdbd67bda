"""A `Crew` of ordinary Dask tasks, which any worker may take, or take again.

No task depends on another, so workers need not reach each other, and one that is lost takes only
its own blocks with it. What many tasks need is left with the scheduler, where workers fetch it.
"""

import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import groupby
from typing import Any, Generic, TypeVar

import dask
from distributed import Future, KilledWorker

from ... import config
from ...errors import ClusterError, StoreError
from ...evaluation.native import jit
from ...model import Parameters
from ...store import Collector, Place, Sink, Writer
from ...store.collector import Kept
from ...store.root import Root
from ...tall import wire
from ...tall.board import Board, Notice, fetch
from ...tall.wire import PeerLost
from .crew import BlockTask
from .pickling import pickled, unpickled
from .watch import Watch
from .workers import SAME_VERSIONS, Cluster, edition

T = TypeVar("T")

Blocks = dict[range, Kept]
"""The members of each block, and what they need of the checkpoints if there is no store."""

_Results = list[tuple[range, object, Collector | None]]
"""For each block, also what it has written if there is no store."""

_PENDING = 4096
"""The most tasks that the scheduler has at a time."""

# A task has several blocks, up to the first number, while that leaves the second for each thread.
_MOST_BLOCKS, _TASKS_FOR_A_THREAD = 16, 3

# Workers remove an old checkpoint if it has this many files for each of at least two tasks. They
# are waited for while one of those ends every so many seconds.
_FILES_FOR_A_TASK, _SLOWEST_REMOVAL = 32, 2.0

_SLOWEST_CHECK = 3.0
"""Once one worker is ready, the others have this many seconds to show a fault before the start."""


@dataclass(frozen=True, repr=False)
class _Call:
    """Dask neither looks inside this nor logs it. The `place` may hold credentials."""

    version: str
    order: Notice
    place: bytes
    blocks: Blocks
    tables: dict[range, Notice]


@dataclass(frozen=True, repr=False)
class _Removal:
    """Some files of the store, as hidden from Dask as a `_Call`."""

    place: bytes
    keys: list[str]


@dataclass(frozen=True)
class _Share:
    """The blocks of one task, how often it was given up for killing workers, and who may run it."""

    blocks: Blocks
    deaths: int = 0
    workers: list[str] = field(default_factory=list)


class Tasks(AbstractContextManager["Tasks"]):
    """A task is not asked to pause. One that could last long must end by itself, and be added."""

    parallel = True

    def __init__(self, drawn: Parameters, cluster: Cluster, place: Place | None) -> None:
        self._drawn, self._cluster, self._client = drawn, cluster, cluster.client
        self._place, self._watch = place, Watch(cluster, place, _SLOWEST_CHECK)
        self._board = Board(self._client, self._watch.look)
        self._tables: dict[range, Notice] = {}
        self._running: dict[Future, _Share] = {}
        self._waiting: deque[_Share] = deque()
        self._choosy, self._threads = False, 0
        cluster.ready(place)  # so that workers are checked while the pilots begin

    def __exit__(self, *error: object) -> None:
        for future in self._running:
            future.release()
        self._board.clear()

    def check(self) -> None:
        """Wait for a worker that can take part."""
        self._watch.look()

    def shared(self, value: T) -> Callable[[], T]:
        return _Shared(value, self._board.post(f"shared-{uuid.uuid4().hex}", pickled(value)))

    def start(self, task: BlockTask[object], sink: Sink, blocks: Sequence[range]) -> None:
        (drawn, tables), self._task, self._sink = self._drawn.apart(), task, sink
        writer = sink.for_tasks() if isinstance(sink, Writer) else None
        order = task, drawn, writer and writer.root, sink.count, config.flag("native")
        notice = self._board.post("order", pickled(order))
        self._call = _Call(edition()[0], notice, pickle.dumps(writer and writer.place), {}, {})
        self._began = time.monotonic()
        for block in set(blocks) - self._tables.keys() if tables else ():
            rows = {name: table[block.start : block.stop] for name, table in tables.items()}
            self._tables[block] = self._board.post(f"rows-{block}", pickle.dumps(rows))
        self._threads = sum(info["nthreads"] for info in self._cluster.living().values())
        self._waiting = deque(
            map(_Share, _shared_out(self._blocks(blocks), self._threads, sink.durable))
        )
        self._submit()

    def _blocks(self, members: Sequence[range]) -> Blocks:
        task, sink = self._task, self._sink
        return {b: sink.lend(task.reads(b)) if isinstance(sink, Collector) else {} for b in members}

    def add(self, block: range) -> None:
        self._waiting.append(_Share(self._blocks([block])))
        self._submit()

    def _submit(self) -> None:
        count = min(len(self._waiting), _PENDING - len(self._running))
        if not count or count < min(len(self._waiting), _PENDING // 4):
            return
        living = self._cluster.living()  # says so if the scheduler is lost
        workers = list(self._cluster.workers(self._place, _SLOWEST_CHECK)) if self._choosy else []
        shares = [replace(self._waiting.popleft(), workers=workers) for _ in range(count)]
        if workers or not living or not self._drawn.derives:
            return self._map(shares, workers=workers or None)
        # A worker keeps what it has derived, so a block goes to the same one while that is there.
        threads = [address for address, info in living.items() for _ in range(info["nthreads"])]

        def home(share: _Share) -> str:
            return threads[next(iter(share.blocks)).start * len(threads) // self._drawn.size]

        for address, own in groupby(sorted(shares, key=home), home):
            self._map(list(own), workers=[address], allow_other_workers=True)

    def _map(self, shares: list[_Share], **where: Any) -> None:
        calls = [
            replace(
                self._call,
                blocks=share.blocks,
                tables={block: self._tables[block] for block in share.blocks if self._tables},
            )
            for share in shares
        ]
        name = f"dorkdask-block-{uuid.uuid4().hex}"
        keys = [(name, i) for i in range(len(shares))]
        # Without a store, what members carry is in the graph, so that it outlives any worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            futures = self._client.map(_called, calls, key=keys, **where)
        self._running |= zip(futures, shares, strict=True)

    def finished(self, patient: bool) -> list[tuple[range, object]]:
        self._watch.look()
        if patient:  # each look costs the scheduler something, so they get rarer
            time.sleep(min(0.002 + (time.monotonic() - self._began) / 50, 0.1))
        ended = [future for future in self._running if future.done()]
        good = [future for future in ended if future.status == "finished"]
        for future in set(ended) - set(good):
            self._failed(future)
        try:
            gather = lambda: self._client.gather(good)  # noqa: E731
            results = wire.patiently(self._client, gather, self._watch.look) if good else []
        except (KilledWorker, CancelledError):  # one was lost, and the next call sees how it fared
            return []
        finished = []
        for future, (done, error) in zip(good, results, strict=True):
            share = self._running.pop(future)
            future.release()
            if error is not None:
                self._elsewhere(share, wire.unpacked(error))
            for block, result, written in done:
                finished.append((block, result))
                if written is not None and isinstance(self._sink, Collector):
                    self._sink.absorb(written)
        self._submit()
        return finished

    def remove(self, sink: Sink) -> None:
        if not isinstance(sink, Writer):
            return
        keys, place, futures = sink.litter(), pickle.dumps(sink.place), list[Future]()
        if (count := min(len(keys) // _FILES_FOR_A_TASK, self._threads)) < 2:
            return
        name = f"dorkdask-remove-{uuid.uuid4().hex}"
        with suppress(Exception):  # the run may be finished, and then it needs no scheduler
            calls = [_Removal(place, keys[i::count]) for i in range(count)]
            futures = self._client.map(_removed, calls, key=[(name, i) for i in range(count)])
        try:
            left, since = len(futures), time.monotonic()
            while left and time.monotonic() - since < _SLOWEST_REMOVAL:
                time.sleep(0.01)
                if left > (left := sum(not future.done() for future in futures)):
                    since = time.monotonic()
        finally:
            for future in futures:
                future.release()

    def _failed(self, future: Future) -> None:
        if future.status == "cancelled":
            self._cluster.living()
            raise PeerLost("a task was cancelled")
        if future.status != "error":  # its result was lost, and is being computed again
            return
        failure = wire.patiently(self._client, future.exception, self._watch.look)
        share = self._running.pop(future)
        future.release()
        if not isinstance(failure, KilledWorker):
            error = ClusterError(f"a worker cannot run dorkdask ({failure!r}); {SAME_VERSIONS}")
            self._elsewhere(share, error)
        elif share.deaths + 1 < config.count("tries"):
            self._waiting.append(replace(share, deaths=share.deaths + 1))
        else:
            first, last = next(iter(share.blocks)), next(reversed(share.blocks))
            raise ClusterError(
                f"the workers that took members {first[0]} to {last[-1]} died, time after time; "
                "check their logs and their memory"
            )

    def _elsewhere(self, share: _Share, error: BaseException) -> None:
        """Raise a task's error, unless a worker that came late and fails its check may be why."""
        if share.workers or not isinstance(error, StoreError | ClusterError):
            raise error
        if not self._choosy:
            if self._place is not None:
                self._place.check_lock()
            self._cluster.workers(self._place)
            if not self._cluster.has_faulty():
                raise error
        self._choosy = True
        self._waiting.append(share)


def _shared_out(blocks: Blocks, threads: int, stored: bool) -> list[Blocks]:
    """Large tasks first, to spare the scheduler, and single blocks last, to end together."""
    left, shares = deque(blocks.items()), []
    while left:
        count = len(left) // (_TASKS_FOR_A_THREAD * threads) if threads and stored else 1
        shares.append(dict(left.popleft() for _ in range(min(max(count, 1), _MOST_BLOCKS))))
    return shares


class _Shared(Generic[T]):
    """A value that travels as its notice. A worker fetches it once, and keeps the last two."""

    def __init__(self, value: T, notice: Notice) -> None:
        self._value, self._notice = value, notice

    def __call__(self) -> T:
        return self._value

    def __reduce__(self) -> tuple:
        return partial, (_fetched, self._notice)


_fetching = threading.Lock()
_recent = lru_cache(maxsize=2)(lambda notice: unpickled(fetch(notice)))


def _fetched(notice: Notice) -> object:
    with _fetching:  # so that the threads of a worker trace and compile a model only once
        return _recent(notice)


@lru_cache(maxsize=2)
def _order(notice: Notice) -> tuple[BlockTask[object], Parameters, Root | None, int, bool]:
    return unpickled(fetch(notice))


def _called(call: _Call) -> tuple[_Results, wire.Packed | None]:
    try:
        if edition()[0] != call.version:
            raise ClusterError(f"a worker has dorkdask {edition()[0]}; {SAME_VERSIONS}")
        (task, drawn, root, count, native), results = _order(call.order), _Results()
        writer = None if root is None else Writer(pickle.loads(call.place), root, count)
        for block, held in call.blocks.items():
            if writer is not None:
                writer.place.check_lock()
            tables = pickle.loads(fetch(call.tables[block])) if call.tables else {}
            sink = writer or Collector(None, count, held)
            with jit.as_on_the_client(native):
                result = task(sink, block, drawn.values(block, tables), bool)
            results.append((block, result, sink if isinstance(sink, Collector) else None))
        return results, None
    except (Exception, SystemExit) as error:
        return [], wire.packed(error)


def _removed(call: _Removal) -> None:
    with suppress(Exception):  # the client meets the same error, and reports it
        place: Place = pickle.loads(call.place)
        place.check_lock()
        for key in call.keys:
            place.remove(key)
