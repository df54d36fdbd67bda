"""See a run through: claim its store, start it, and start it again if workers are lost."""

import json
import math
from contextlib import ExitStack
from dataclasses import dataclass

import xarray as xr
from distributed import Client

from .. import config
from ..errors import BlowUpError, ClusterError, Stopped
from ..integrators import Collapse, NotFinite
from ..model import Ensemble
from ..pilots import Unfit
from ..store import Place, Writer, claimed, open_trajectory
from ..store.claim import existing
from ..store.lock import Lock
from ..store.root import Root
from ..tall import Axis, chunked
from ..tall.wire import PeerLost, Regroup
from .cluster.groups import Team, share_edges
from .cluster.watch import watching
from .cluster.workers import Cluster
from .control import Control
from .journal import Outcome
from .plan import resources
from .plan.blowups import diagnosed, time_of
from .plan.job import Job
from .resume import check_same, progress, record_past
from .routes.loop import Loop, Share
from .routes.pilots.route import Stretches
from .routes.rehearsal import rehearsed

_HOW = "run it again with resume=True (--resume) to go on"


@dataclass
class Driver:
    """The caller's process, for the length of one call."""

    job: Job
    place: Place | None
    client: Client | None
    resume: bool
    overwrite: bool
    control: Control
    _lock: Lock | None = None
    _replaced: Root | None = None
    _afresh: bool = False

    def run(self) -> xr.Dataset:
        """The result, or the reason why there is none."""
        job, place = self.job, self.place
        root = self._resumable(place) if place is not None and self.resume else None
        step, strategy = progress(job, place, root) if place and root else (-1, job.strategy)
        self.job = job = job.on(strategy)
        if step < job.schedule.steps:
            resources.check_room(job, place, step)
            with ExitStack() as stack:
                stack.enter_context(self.control.listening(to_signals=place is not None))
                if place is not None:
                    self._lock = stack.enter_context(claimed(place, self.overwrite, self.resume))
                    root = existing(place, self.overwrite)
                    self._replaced = root if self.overwrite else None
                client = self.client or (chunked.client() if self._chunked else None)
                cluster = stack.enter_context(Cluster(client, self.control)) if client else None
                outcome = self._to_the_end(cluster)
                if self._lock is not None:
                    record_past(self.job, self._lock.place)
            if outcome is not None and outcome.collected is not None:
                return outcome.collected.dataset(job.coordinates())
        else:
            config.logger.info("%s is finished already", place)
        assert place is not None
        return open_trajectory(place.url, storage_options=place.options)

    @property
    def _locked(self) -> Place | None:
        return None if self._lock is None else self._lock.place

    @property
    def _chunked(self) -> bool:
        """Whether a factor is a Dask array, which the workers then write."""
        if isinstance(self.job.problem, Ensemble) or self.job.rank is None:
            return False
        operator = self.job.problem.operator
        return bool(operator.rows.chunks or operator.columns.chunks)

    def _resumable(self, place: Place) -> Root | None:
        """The root of this run's store, once it has a checkpoint."""
        root = existing(place, self.overwrite)
        if root is None or not root.arrays or root == self._replaced:
            return None
        check_same(self.job, place, root)
        return root

    def _progress(self) -> tuple[Root | None, int]:
        """The store to continue, and the step to continue from, or -1."""
        if self._lock is None or (root := self._resumable(self._lock.place)) is None:
            return None, -1
        step, strategy = progress(self.job, self._lock.place, root)
        self._afresh = strategy != self.job.strategy
        return (None, -1) if self._afresh and not root.count else (root, step)

    def _to_the_end(self, cluster: Cluster | None) -> Outcome | None:
        job, control = self.job, self.control
        team = Team(cluster) if cluster and isinstance(job.problem, Ensemble) else None
        fruitless, tried, outcome = 0, False, None
        while True:
            root, step = self._progress()
            if step == job.schedule.steps:
                return outcome
            if control.reason and tried:
                if root is not None and self._lock is not None:
                    record_past(job, self._lock.place)
                raise self._stopped(step)
            if root is not None:
                self._prepare(root, step)
            tried = True
            try:
                outcome = self._attempt(cluster, team, root)
            except (Unfit, NotFinite, Collapse) as failure:
                self._change_strategy(failure, cluster)
                # The new strategy must reach the store, or the next short job would repeat it.
                tried = control.signalled
            except PeerLost as error:
                if self._lock is not None:
                    self._lock.renew()
                failed = not isinstance(error, Regroup)
                fruitless = 0 if self._progress()[1] > step else fruitless + failed
                if control.reason:
                    continue
                if fruitless >= config.count("tries"):
                    tries = "that try" if fruitless == 1 else f"{fruitless} tries in a row"
                    raise self._gave_up(
                        f"{error}, and {tries} reached no new checkpoint. The workers' logs show "
                        "whether they ran out of memory"
                    ) from error
                config.logger.warning("%s; going on with the workers that are left", error)
            except ClusterError as error:
                if control.reason and self._lock is not None:
                    raise self._stopped(self._progress()[1]) from error
                raise self._gave_up(str(error)) from error
            else:
                if outcome.report["step"] == job.schedule.steps:
                    return outcome

    def _attempt(self, cluster: Cluster | None, team: Team | None, root: Root | None) -> Outcome:
        if root is None or self._afresh:
            self.job = self.job.on(rehearsed(self.job, lambda: self.control.reason))
        if self.job.strategy.route == "pilots":
            return Stretches(self.job, self._locked, team, self.control).run(root, self._afresh)
        return self._here(cluster, root) if team is None else self._on(team, root)

    def _change_strategy(
        self, failure: Unfit | NotFinite | Collapse, cluster: Cluster | None
    ) -> None:
        """Go on in another way, or raise the error that says why the run blew up."""
        job = self.job
        # Coarse steps can leave the states at which a model has a value, by less than their error.
        if isinstance(failure, Collapse) and failure.cause == Collapse.NO_SLOPE:
            coarse = job.strategy.time_tol > max(1e-4 * job.goal, 1e-12)
            if coarse and job.strategy.insist and job.strategy.route != "factors":
                failure = Unfit("time", failure.t, math.inf)
        if not isinstance(failure, Unfit):
            cause, error = diagnosed(job, failure)
            if cause != "rank" or not (job.tol and job.strategy.insist and job.strategy.witnesses):
                raise error from failure.__cause__
            failure = Unfit("rank", time_of(job, failure), math.inf)
        if self._lock is not None and cluster is not None:
            self._lock.renew()  # tasks of the last attempt may still be writing
        limits = cluster.ready(self._locked).values() if cluster else ()
        limit = sum(limits) if limits and all(limits) else None
        fits = job.model.takes_arrays and resources.dense_fits(job.problem, job.dtype, limit)
        strategy = job.strategy.after(failure, job.goal, isinstance(job.rank, int), fits)
        if not job.strategy.insist and failure.cause == "rank":
            raise BlowUpError(
                f"the solution stopped being finite by t = {failure.t:.6g}. The rank is the cause, "
                "and full order does not fit in memory; use more workers, or fewer members"
            )
        self.job = job.on(strategy)

    def _prepare(self, root: Root, step: int) -> None:
        assert self._lock is not None
        if not self._afresh:
            config.logger.info("resuming from t = %.10g", self.job.schedule.label(step))
        writer = Writer(self._lock.place, root)
        if self._afresh or self.job.strategy.route != "pilots":  # followers keep whole blocks
            writer.roll_back()
        root.attrs["dorkdask_settings"] = json.dumps(self.job.settings)
        writer.commit(None, notes=json.loads(root.attrs["dorkdask_notes"]))

    def _width(self, root: Root | None, writers: int) -> int:
        if self._lock is None:
            even = self.job.aligned(-(-self.job.problem.shape[1] // writers))
            return even if self.job.strategy.route == "dense" else 1
        return Writer(self._lock.place, root).width if root else self.job.schema(writers).width

    def _here(self, cluster: Cluster | None, root: Root | None) -> Outcome:
        size, place = self.job.problem.shape[1], self._locked
        resources.check_memory(self.job, size, None, "the run")
        share = Share(Axis(size), self._width(root, 1), 1, place, root, self._afresh)
        with ExitStack() as stack:
            if cluster is not None:  # for the chunks of a Problem
                stack.enter_context(watching(cluster, place if self._chunked else None))
            return Loop(self.job, share, self.control.confer).run()

    def _on(self, team: Team, root: Root | None) -> Outcome:
        limits, place = team.workers(self._locked), self._locked
        writers, size = len(limits), self.job.problem.shape[1]
        width = self._width(root, writers)
        edges = share_edges(size, width, writers)
        addresses = list(limits)[: len(edges) - 1]
        config.logger.info("%d members on %d of %d workers", size, len(addresses), writers)
        limit = min(limits[address] or 2**62 for address in addresses)
        resources.check_memory(self.job, -(-size // len(addresses)), limit, "each worker")
        how = width, writers, place, root, self._afresh
        return team.attempt(self.job, addresses, edges, lambda columns: Share(columns, *how))

    def _stopped(self, step: int) -> Stopped:
        where = f"at t = {self.job.schedule.label(step):.10g}" if step >= 0 else "before it began"
        return Stopped(f"{self.control.reason} ended the run {where}; {_HOW}")

    def _gave_up(self, cause: str) -> ClusterError:
        step = self._progress()[1]
        kept = f". The run is saved up to t = {self.job.schedule.label(step):.10g}; {_HOW}"
        return ClusterError(cause + (kept if step >= 0 else ""))
