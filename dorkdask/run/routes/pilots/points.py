"""Whether the pilots' points are split among workers, and the client's side of it if they are."""

import itertools
import pickle
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .... import checks, config
from ....errors import warn
from ....evaluation import LEAST_ROWS
from ....graph.nodes import Mapped, ordered
from ....model import Ensemble
from ....pilots import PilotState, WindowResult
from ....store import Collector, Place, Writer
from ....tall import wire
from ....tall.wire import PeerLost, Regroup
from ...cluster.groups import Attempt, Team
from ...cluster.pickling import pickled
from ...plan import resources
from ...plan.job import Job
from .job_pilots import JobPilots
from .slab_worker import RemoteArray, Request, serve, with_arrays

_WORTH_A_WORKER = 50_000
"""Rows. With fewer, messages and each worker's tracing take much of what sharing saves."""

_FOLLOWING = 3000
"""What a stage of a follower typically costs, in the units of `cost_of`."""

_FETCHED = 2**27
"""The bytes of modes that come to the client at a time, if there is no store."""


def lead_for(
    job: Job, team: Team | None, place: Place | None, pause: Callable[[], None]
) -> tuple[JobPilots, list[str]]:
    """The pilots, here or on the workers of a `team`, and what is to be told of them."""
    assert isinstance(job.problem, Ensemble)
    initial, asked = job.model.initial_graph(), job.asked.get("split", "auto")
    notes = []
    if initial is None and job.problem.operator is None:
        notes.append("initial cannot be traced, so each member's is computed in full")
    obstacle = "there is no client" if team is None else ""
    if initial is None:
        obstacle = obstacle or "followers need whole modes unless initial is a traced function"
    obstacle = obstacle or ("outputs need whole modes" if job.outputs else "")
    if asked == "points" and obstacle:
        notes.append(f'split="points" is not used, because {obstacle}')
    elif team is not None and not obstacle and (workers := _chosen(job, team, place)):
        count = f"{len(workers)} worker{'s' * (len(workers) > 1)}"
        return SplitPilots(job, team, workers, place, pause), [
            f"the points are split among {count}"
        ]
    remedy = "use a larger machine" if initial is None else 'use split="points" on a larger cluster'
    resources.check_pilots(job, 1, None, remedy)
    return JobPilots(job, job.dynamics, initial), notes


def _usable(job: Job, workers: int) -> int:
    """How many of so many workers get rows."""
    least = 2 * LEAST_ROWS if job.asked.get("split") == "points" else _WORTH_A_WORKER
    return max(min(workers, job.problem.shape[0] // least), 1)


def _chosen(job: Job, team: Team, place: Place | None) -> list[str]:
    """The workers that are to share the points, if any are."""
    asked, fits_here = job.asked.get("split", "auto"), resources.pilots_fit(job, 1, None)
    if asked == "members" or (asked == "auto" and fits_here and not _pays(job)):
        return []
    limits = {address: limit or 2**62 for address, limit in team.workers(place).items()}
    workers = sorted(limits, key=lambda address: -limits[address])[: _usable(job, len(limits))]
    limit = limits[workers[-1]]
    fits_there = resources.pilots_fit(job, len(workers), limit)
    if asked == "auto" and fits_here and (len(workers) == 1 or not fits_there):
        return []
    if asked == "auto" and not fits_there and checks.available_memory() > len(workers) * limit:
        return []
    resources.check_pilots(job, len(workers), limit, "use more or larger workers")
    return workers


def _pays(job: Job) -> bool:
    """Whether the pilots have more work than the followers, and of a kind that shares well."""
    system, costs, members = job.dynamics.system, job.dynamics.costs, job.problem.shape[1]
    graphs = [term.at(job.schedule.start)[0] for term in (system.rest, system.noise) if term]
    # For such a map the whole block would cross the network twice, at every stage.
    spread = any(
        isinstance(node, Mapped) and node.has_state and node.size > _WORTH_A_WORKER
        for node in ordered(graphs)
    )
    stage = costs.rest + costs.linear + 10 * costs.size
    leading = resources.pilot_columns(job) * stage
    return _usable(job, 2) == 2 and not spread and leading > members * _FOLLOWING


class SplitPilots(JobPilots):
    """Has a group of workers do what a `JobPilots` does. Its long arrays are `RemoteArray`.

    `pause` is called often while the workers take steps, and may raise.
    """

    def __init__(
        self,
        job: Job,
        team: Team,
        workers: Sequence[str],
        place: Place | None,
        pause: Callable[[], None],
    ) -> None:
        super().__init__(job, job.dynamics, None)
        self._team, self._workers, self._place, self._pause = team, list(workers), place, pause
        self._held: weakref.WeakSet[RemoteArray] = weakref.WeakSet()
        team.payload = pickled(job)
        self._attempt = Attempt(team, self._workers, [serve] * len(workers), None, int)
        self._attempt.doing = "the pilots"
        self._attempt.start()
        config.logger.info("%d points on %d workers", job.problem.shape[0], len(workers))

    def close(self) -> None:
        self._attempt.release()

    def _call(self, method: str, *arguments: object, patient: bool = False) -> Any:
        """The first worker's result. If `patient`, it is not given up for a wish to stop."""

        def look() -> None:
            if not patient:
                self._pause()
            self._attempt.check()

        request = Request(method, arguments, frozenset(held.key for held in self._held))
        try:
            result, failure, warnings = pickle.loads(self._attempt.ask(pickle.dumps(request), look))
        except PeerLost as lost:
            gone = set(self._workers) - self._team.cluster.living().keys()
            if gone and all(wire.has_retired(self._team.cluster.client, one) for one in gone):
                raise Regroup(f"the worker at {min(gone)} has retired") from lost
            raise
        for message in warnings:
            warn(message)
        if failure is not None:
            raise wire.unpacked(failure)
        with_arrays(result, self._held.add)
        return result

    def first(self, pilots: int) -> PilotState:
        return self._call("first", pilots)

    def joined(self, position: PilotState, members: Sequence[int]) -> PilotState:
        return self._call("joined", position, members)

    def advance(self, position: PilotState) -> WindowResult:
        return self._call("advance", position)

    def write_modes(self, sink: Writer | Collector, modes: np.ndarray, index: int) -> None:
        if isinstance(sink, Writer):
            self._call("write_modes", _sent(sink), modes, index, patient=True)
            return
        rank, step = modes.shape[1], max(_FETCHED * modes.shape[1] // modes.nbytes, 1)
        runs = itertools.starmap(slice, itertools.pairwise(range(0, rank + step, step)))
        parts = [self._call("gathered", modes, run, patient=True) for run in runs]
        super().write_modes(sink, np.hstack(parts), index)

    def keep(self, writer: Writer, checkpoint: str, position: PilotState) -> dict[str, object]:
        return self._call("keep", _sent(writer), checkpoint, position, patient=True)

    def restored(self, writer: Writer, state: dict[str, object]) -> PilotState:
        return self._call("restored", _sent(writer), state)

    def can_grow(self) -> bool:
        ready = self._team.connected(self._team.cluster.ready(self._place))
        return _usable(self.job, len(ready)) > len(self._workers) and self._attempt.is_settled


def _sent(writer: Writer) -> Writer:
    return Writer(writer.place, writer.root, writer.count)
