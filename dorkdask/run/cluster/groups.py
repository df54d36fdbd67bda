"""One attempt at a run on a group of Dask workers, watched from the client.

Each worker gets one long task, and the tasks talk to each other. The scheduler is not inside the
time loop.
"""

import logging
import math
import pickle
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NoReturn

from distributed import Future

from ... import config
from ...store import Place
from ...tall import wire
from ...tall.wire import LinkCut, PeerLost, Regroup
from ...waiting import Wait
from ..journal import Outcome
from ..plan.job import Job
from .group_task import Part, Role, take_part
from .pickling import pickled
from .workers import Cluster, listed

# After one task fails, the others have this many seconds to finish a snapshot and end.
_GRACE = 10

# A group takes in new workers once it has worked this many times as long as it took to start.
_WORTH_A_START = 10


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


class Team:
    """Forms the groups of one run, one after another, from workers that reach each other."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.payload = b""
        self._cuts: dict[tuple[str, str], Wait] = {}

    def workers(self, place: Place | None) -> dict[str, int]:
        """The memory that each worker of the next group may use. Waits for them."""
        return self.connected(self.cluster.workers(place))

    def connected(self, workers: dict[str, int]) -> dict[str, int]:
        """As many of the workers as have no cut link between them."""
        cuts = [ends for ends, wait in self._cuts.items() if wait.elapsed < wait.limit]
        workers = dict(workers)
        while cuts := [ends for ends in cuts if all(end in workers for end in ends)]:
            # Of two that are alike, the one that was called goes: it may be behind a firewall.
            ends = [end for pair in cuts for end in reversed(pair)]
            del workers[max(ends, key=ends.count)]
        return workers

    def avoid(self, ends: tuple[str, str]) -> bool:
        """Do without a link for a time that doubles at each cut. True at its first."""
        known = self._cuts.pop(ends, None) or self._cuts.pop(ends[::-1], None)
        self._cuts[ends] = Wait(2 * known.limit if known else 10 * self.cluster.patience)
        return known is None

    def attempt(
        self, job: Job, roles: Mapping[str, Role], place: Place | None, usable: Callable[[int], int]
    ) -> Outcome:
        """Run to the end or to a checkpoint, with a role for each worker's address.

        Raises `PeerLost` if it is worth another try.
        """
        self.payload = pickled(job)
        attempt = Attempt(self, list(roles), list(roles.values()), place, usable)
        try:
            return attempt.run()
        finally:
            attempt.release()


class Attempt:
    """The tasks of one group, and what the client has heard of them.

    With a `place` they can stop at a checkpoint. `usable` says how many of so many workers could
    take part.
    """

    doing = "the initial state"
    """What is waited for until the tasks report."""

    def __init__(
        self,
        team: Team,
        addresses: list[str],
        roles: Sequence[Role],
        place: Place | None,
        usable: Callable[[int], int],
    ) -> None:
        self._team, self._cluster, self._control = team, team.cluster, team.cluster.control
        self._addresses, self._roles, self._usable = addresses, roles, usable
        self._place, self._client = place, team.cluster.client
        self._processes = [self._cluster.process(address) for address in addresses]
        self._name = f"dorkdask-{uuid.uuid4().hex[:12]}"
        self.futures: list[Future] = []
        self._results: dict[str, Outcome | None] = {}
        self._errors: list[BaseException] = []
        self._age = Wait(self._cluster.patience)
        self._start_seconds: float | None = None
        self._step, self._stepping = None, Wait(math.inf, logging.INFO)
        self._retiring: Wait | None = None
        self._growing, self._looked = False, 0.0

    def start(self) -> None:
        """Submit the tasks."""
        for i, address in enumerate(self._addresses):
            part = Part(
                run=self._name,
                addresses=self._addresses,
                index=i,
                process=self._processes[i],
                patience=self._cluster.patience,
                saves=self._place is not None,
                role=self._roles[i],
            )
            # The model goes down the tree. Dask would try for ever to fetch it over a cut link.
            payload = b"" if i else self._team.payload
            key = f"{self._name}-share-{i}"
            self.futures.append(
                self._cluster.submit(address, key, take_part, payload, pickle.dumps(part))
            )

    def release(self) -> None:
        """A task whose future is gone notices within a moment, and ends."""
        for future in self.futures:
            future.release()

    def check(self) -> None:
        """For tasks that take requests, and so end only by failing. Raises the cause."""
        if any(future.done() for future in self.futures):
            self._fail()
        self._look_if_due()

    def ask(self, request: bytes, look: Callable[[], None]) -> bytes:
        """The root's reply. `look` is called meanwhile, and must call `check`."""
        while self._start_seconds is None:
            time.sleep(0.01)
            self._looked = -math.inf
            look()
        reply = wire.ask(self._client, self._addresses[0], self._name, request, look)
        if reply is None:
            self._errors.append(PeerLost(f"lost the worker at {self._addresses[0]}"))
            self._fail()
        return reply

    def _fail(self) -> NoReturn:
        with suppress(PeerLost):
            self._watch()
        self._errors.append(PeerLost("lost a worker"))
        raise self._cause()

    def run(self) -> Outcome:
        """For tasks that go to the end by themselves."""
        self.start()
        try:
            self._watch()
        except PeerLost as lost:
            self._errors.insert(0, lost)
        first, *others = (self._results.get(address) for address in self._addresses)
        if first is None or (first.collected is not None and self._errors):
            raise self._cause()
        for other in others:
            if first.collected is not None:
                assert other is not None and other.collected is not None
                first.collected.absorb(other.collected)
        return first

    def _watch(self) -> None:
        """Wait until the tasks have ended, or the root has, if all that counts is in the store."""
        grace = None
        while True:
            for address, future in zip(self._addresses, self.futures, strict=True):
                if address not in self._results and future.done():
                    self._collect(address, future)
            saved = self._place is not None and self._results.get(self._addresses[0])
            if saved or len(self._results) == len(self.futures):
                return
            if self._errors:
                grace = grace or Wait(_GRACE)
                if grace.is_over("the other workers to end, after one has failed"):
                    return
            self._look_if_due()
            time.sleep(min(0.002 + self._age.elapsed / 100, 0.05))

    def _look_if_due(self) -> None:
        if (now := self._age.elapsed) - self._looked > max(0.25, len(self.futures) / 200):
            self._looked = now
            self._look()

    def _collect(self, address: str, future: Future) -> None:
        try:
            self._results[address], report, error = self._cluster.result(address, future)
        except PeerLost as lost:
            self._results[address] = None
            self._errors.append(lost)
            return
        self._control.confer(report)
        if error is not None:
            self._errors.append(wire.unpacked(error))

    def _look(self) -> None:
        """Check on the workers, and exchange news with their root."""
        self._check_workers()
        if self._control.is_overdue():
            raise PeerLost("the workers did not stop in time")
        # Whether the far end of a cut link can still end its task tells whether it lives.
        if cut := {error.args[1] for error in self._errors if isinstance(error, LinkCut)}:
            wire.poll(self._client, cut - self._results.keys(), self._name, "abort")
        if self._errors:
            return
        stop = self._control.reason or self._retiring or self._should_grow()
        root = self._addresses[0]
        news = wire.poll(self._client, [root], self._name, "stop" if stop else "").get(root, {})
        if report := news.get("report"):
            self._control.confer(report)
        if news.get("stage") == "ended" and news["retiring"]:  # so its result will not come
            raise PeerLost(f"the worker at {root} has retired")
        if self._start_seconds is None and news.get("stage") in (None, "absent", "started"):
            self._check_start()
            return
        if self._start_seconds is None:
            self._start_seconds = self._age.elapsed
        if report and report["step"] != self._step:
            if self._step is None:
                self._start_seconds = self._age.elapsed
            self._step, self._stepping = report["step"], Wait(math.inf, logging.INFO)
        self._stepping.is_over("the workers to finish a step" if report else self.doing)

    def _check_workers(self) -> None:
        living = self._cluster.living()
        for address, process in zip(self._addresses, self._processes, strict=True):
            if address in living and living[address]["local_directory"] == process:
                continue
            if self._place is None or not wire.has_retired(self._client, address):
                raise PeerLost(f"the worker at {address} is gone or does not answer")
            if self._start_seconds is None:
                raise PeerLost(f"the worker at {address} retired before the run began")
            self._retiring = self._retiring or Wait(self._cluster.patience)
            if self._retiring.is_over(f"a checkpoint, as the worker at {address} retires"):
                raise PeerLost(f"the worker at {address} has retired")

    def _check_start(self) -> None:
        if self._control.reason:
            raise PeerLost("the workers have not begun")
        if not self._age.is_over("the workers to start their tasks and to reach each other"):
            return
        news = wire.poll(self._client, self._addresses, self._name, seconds=3)
        late = [
            address
            for address in self._addresses
            if news.get(address, {}).get("stage", "absent") == "absent"
            and address not in self._results
        ]
        if late:
            self._cluster.set_aside(late)
            raise PeerLost(f"{listed(late)} did not start in {self._age.limit:g} s")
        # All have started, so one that cannot connect is about to say so.
        if self._age.elapsed > 2 * self._age.limit + _GRACE:
            raise PeerLost("the workers cannot reach each other")

    @property
    def is_settled(self) -> bool:
        """Whether it has worked so long that another start would be worth its time."""
        return self._age.elapsed > _WORTH_A_START * (self._start_seconds or 0)

    def _should_grow(self) -> bool:
        """Whether to stop at a checkpoint, and go on with workers that have come since."""
        if self._place is not None and self._step is not None and not self._growing:
            workers = self._team.connected(self._cluster.ready(self._place))
            if (more := self._usable(len(workers)) - len(self._roles)) > 0 and self.is_settled:
                config.logger.info("taking in %d more worker(s)", more)
                self._growing = True
        return self._growing

    def _cause(self) -> BaseException:
        """The others fail too when one does, and that one knows the cause."""
        for error in self._errors:
            if not isinstance(error, PeerLost):
                return error
        living = self._cluster.living().keys() & self._results.keys()
        cuts = [e for e in self._errors if isinstance(e, LinkCut) and living >= set(e.args)]
        # Both ends may report one cut.
        distinct = {frozenset(cut.args): cut for cut in reversed(cuts)}
        if any([self._team.avoid(cut.args) for cut in distinct.values()]):  # noqa: C419
            return Regroup(str(cuts[0]))
        return (cuts or self._errors)[0]
