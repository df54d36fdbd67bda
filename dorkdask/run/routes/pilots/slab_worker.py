"""One worker's part in ``split="points"``: it holds some rows of the pilots, and takes requests.

Every worker makes the same calls on its own `JobPilots`. Long arrays stay here, and the client gets
a `RemoteArray` in place of each.
"""

import gc
import itertools
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....caching import cached_property
from ....errors import BlowUpError, DorkError, collecting
from ....integrators import SlabDynamics
from ....model import Ensemble
from ....pilots import PilotState, Unfit, WindowResult
from ....store import Collector, Writer
from ....tall import Group, Slab, wire
from ....tall.link import WorkerLink
from ....tall.slab import Halo
from ....tall.wire import PeerLost
from ...cluster.pickling import pickled
from ...plan.job import Job
from ...process import tuned
from .job_pilots import JobPilots

# Freed memory is kept for the next request only this many seconds, or Dask might pause the worker,
# and it would take no followers.
_BUSY = 0.5


@dataclass(frozen=True, eq=False)
class RemoteArray:
    """Stands for an array whose rows are on the workers. They keep it while the client has this."""

    key: int
    shape: tuple[int, ...]
    nbytes: int


@dataclass(frozen=True, repr=False)
class Request:
    """A method of `SlabPilots` with its arguments, and the keys of the arrays to keep."""

    method: str
    arguments: tuple
    wanted: frozenset[int]


def with_arrays(value: Any, change: Callable[[Any], Any]) -> Any:
    """An argument or a result of a `JobPilots`, with each array that has a row for each point."""
    if isinstance(value, WindowResult):
        saved = [replace(one, modes=change(one.modes)) for one in value.saved]
        return replace(value, position=with_arrays(value.position, change), saved=saved)
    if isinstance(value, PilotState):
        return value.with_arrays(change)
    return change(value) if isinstance(value, RemoteArray) else value


class _EveryWorker(Exception):
    """Holds an error that all workers raise together, after which they can go on."""


class SlabPilots(JobPilots):
    """On each worker of a group."""

    def __init__(self, job: Job, group: Group) -> None:
        assert isinstance(job.problem, Ensemble)
        dynamics = SlabDynamics(job.dynamics, group) if group.size > 1 else job.dynamics
        super().__init__(job, dynamics, job.problem.traced_initial())
        self._group = group

    def _compare(self, t: float, members: np.ndarray, X: np.ndarray) -> None:
        whole, failure = self.gathered(X, slice(None)), None
        try:
            if whole is not None:
                super()._compare(t, members, whole)
        except DorkError as error:
            failure = error
        if failure := self._group.agree(failure):
            raise _EveryWorker(failure)

    def gathered(self, A: np.ndarray, columns: slice) -> np.ndarray | None:
        """All rows of some columns, on the first worker only."""
        parts = self._group.gather([A[:, columns]], list.__add__)
        if self._group.index:
            return None
        return self.rows.joined(parts) if isinstance(self.rows, Slab) else parts[0]

    def write_modes(self, sink: Writer | Collector, modes: np.ndarray, index: int) -> None:
        """Each chunk is written by the worker that holds most of it, which fetches the rest."""
        rows = self.rows
        if not isinstance(rows, Slab):
            return super().write_modes(sink, modes, index)
        assert isinstance(sink, Writer)
        chunks = list(itertools.pairwise(sink.slot("modes", index).edges))
        takers, loads = np.empty_like(rows.owners), np.zeros(self._group.size)
        for start, stop in chunks:
            counts = np.bincount(rows.owners[start:stop], minlength=len(loads))
            taker = counts.argmax() if 2 * counts.max() > 1.1 * counts.sum() else loads.argmin()
            takers[start:stop] = taker
            loads[taker] += stop - start
        halo = Halo(rows, takers, np.arange(rows.total))
        own = halo(modes.astype(self.job.dtype, copy=False))
        for start, stop in chunks:
            if takers[start] == self._group.index:
                first = int(np.searchsorted(halo.indices, start))
                sink.write_at("modes", own[first : first + stop - start], start, index)


class _Server:
    def __init__(self, job: Job, group: Group, link: WorkerLink) -> None:
        self._job, self._group, self._link = job, group, link
        self._arrays: dict[int, np.ndarray] = {}
        self._keys = itertools.count()

    @cached_property
    def _lead(self) -> SlabPilots:
        return SlabPilots(self._job, self._group)

    def run(self) -> None:
        while True:
            request = self._next(math.inf)
            with tuned(), np.errstate(all="ignore"):
                while request is not None:
                    self._answer(pickle.loads(request))
                    request = self._next(_BUSY)

    def _next(self, seconds: float) -> bytes | None:
        return self._group.agree(None if self._group.index else self._link.request(seconds))

    def _answer(self, request: Request) -> None:
        self._arrays = {key: self._arrays[key] for key in request.wanted}
        arguments = [with_arrays(one, lambda A: self._arrays[A.key]) for one in request.arguments]
        result, failure, warnings = None, None, list[str]()
        try:
            with collecting(warnings):
                result = with_arrays(getattr(self._lead, request.method)(*arguments), self._held)
        except (Unfit, BlowUpError) as error:
            failure = wire.packed(error)
        except _EveryWorker as error:
            failure = wire.packed(error.args[0])
        self._group.gather(None, lambda *_: None)  # all have written what they were to
        if not self._group.index:
            self._link.reply(pickled((result, failure, warnings)))

    def _held(self, A: np.ndarray) -> RemoteArray:
        key, shape = next(self._keys), (self._lead.rows.total, *A.shape[1:])
        self._arrays[key] = A
        return RemoteArray(key, shape, math.prod(shape) * A.itemsize)


def serve(job: Job, group: Group, link: WorkerLink, confer: object) -> None:
    """Answer requests until the client lets go."""
    try:
        _Server(job, group, link).run()
    except PeerLost as lost:
        error = type(lost)(*lost.args)  # without the frames, which hold the arrays
    del job
    gc.collect()  # the next group may need the room at once
    raise error
