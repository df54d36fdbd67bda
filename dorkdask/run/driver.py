"""See a run through: claim its store, start it, and start it again if workers are lost."""

import json
import math
from contextlib import ExitStack
from dataclasses import replace

import xarray as xr

from .. import config
from ..errors import BlowUpError, ClusterError, Stopped
from ..evaluation.out_of_range import is_out_of_range
from ..integrators import Collapse, NotFinite
from ..model import Ensemble
from ..pilots import Unfit
from ..store import Place, Writer, claimed, open_trajectory
from ..store.claim import existing
from ..store.lock import Lock
from ..store.root import Root
from ..tall import chunked
from ..tall.wire import PeerLost, Regroup
from .cluster.groups import Team
from .cluster.workers import Cluster
from .control import Control
from .journal import Outcome
from .options import Options
from .plan import resources
from .plan.blowups import diagnosed, finer_steps_may_help, time_of, with_its_place
from .plan.job import Job
from .plan.planning import Request, planned
from .plan.strategy import RouteName
from .plan.traced_model import TraceMismatch
from .resume import check_same, progress, record_past, with_saved_times
from .routes import Destination, Site, route_of

_HOW = "run it again with resume=True (--resume) to go on"

_HANDED_OVER = 0.5
"""Full order goes on from followers whose error is within this share of what is allowed."""


class Driver:
    """The caller's process, for the length of one call."""

    def __init__(self, request: Request, options: Options) -> None:
        self.control = Control(request.schedule, options.progress, options.walltime)
        store, self._request, self._options = options.store, request, options
        self.place = None if store is None else Place.of(store, options.storage_options)
        self.job = planned(request, store is not None, options.interval)
        self._lock: Lock | None = None
        self._replaced: Root | None = None
        self._afresh = False

    def run(self) -> xr.Dataset:
        """The result, or the reason why there is none."""
        job, place, options = self.job, self.place, self._options
        root = self._resumable(place) if place is not None and options.resume else None
        step, strategy = progress(job, place, root) if place and root else (-1, job.strategy)
        if strategy.untraced:
            job = self._untraced(strategy.untraced)
        job = with_saved_times(job, place, root) if place and root else job
        self.job = job = job.on(strategy)
        if step < job.schedule.steps:
            resources.check_room(job, place, step)
            with ExitStack() as stack:
                stack.enter_context(self.control.listening(to_signals=place is not None))
                if place is not None:
                    self._lock = stack.enter_context(
                        claimed(place, options.overwrite, options.resume)
                    )
                    root = existing(place, options.overwrite)
                    self._replaced = root if options.overwrite else None
                client = options.client or (chunked.client() if job.is_chunked else None)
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

    def _untraced(self, reason: str) -> Job:
        """The job that calls the user's function. It is the same run to a store."""
        job = planned(self._request, False, self._options.interval, reason)
        return replace(
            job, fingerprint=self.job.fingerprint, asked=self.job.asked, outputs=self.job.outputs
        )

    def _resumable(self, place: Place) -> Root | None:
        """The root of this run's store, once it has a checkpoint."""
        root = existing(place, self._options.overwrite)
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
            except (Unfit, NotFinite, Collapse, TraceMismatch) as failure:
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
            except (ArithmeticError, ValueError) as error:
                # Followers only come near their true states, and cannot take a step again.
                strategy = self.job.strategy
                followed = strategy.route is RouteName.PILOTS and job.schedule.automatic
                if not (followed and is_out_of_range(error)):
                    raise
                if self._lock is not None and cluster is not None:
                    self._lock.renew()
                self.job = self.job.on(strategy.at_full_order(f"the model raised {error!r}"))
                tried = control.signalled
            else:
                if outcome.report["step"] == job.schedule.steps:
                    return outcome

    def _attempt(self, cluster: Cluster | None, team: Team | None, root: Root | None) -> Outcome:
        site = Site(Destination(self._locked, root, self._afresh), self.control, cluster, team)
        route = None
        while (root is None or self._afresh) and route is not route_of(self.job):
            route = route_of(self.job)
            self.job = route.prepared(self.job, site)  # which may find that another is better
        self.job = route_of(self.job).with_outputs(self.job, site)
        return route_of(self.job).attempt(self.job, site)

    def _change_strategy(
        self, failure: Unfit | NotFinite | Collapse | TraceMismatch, cluster: Cluster | None
    ) -> None:
        """Go on in another way, or raise the error that says why the run blew up."""
        job = self.job
        if self._lock is not None and cluster is not None:
            self._lock.renew()  # tasks of the last attempt may still be writing
        if isinstance(failure, TraceMismatch):
            self.job = self._untraced(str(failure))
            return
        masks = job.outputs is not None and job.outputs.masks
        if masks and not isinstance(failure, Unfit) and job.strategy.route is not RouteName.DENSE:
            self.job = job.on(job.strategy.at_full_order("a member may have failed"))
            return
        if isinstance(failure, Collapse) and finer_steps_may_help(job, failure):
            failure = Unfit("time", failure.t, math.inf)
        if isinstance(failure, Collapse) and failure.raised is not None:
            raise with_its_place(job, failure, failure.raised) from failure.raised.__cause__
        if not isinstance(failure, Unfit):
            cause, error = diagnosed(job, failure)
            if cause != "rank" or not (job.tol and job.strategy.insist and job.strategy.witnesses):
                raise error from failure.__cause__
            failure = Unfit("rank", time_of(job, failure), math.inf)
        fits = job.model.takes_arrays and resources.dense_fits(job.problem, job.dtype)
        strategy = job.strategy.after(failure, job.goal, isinstance(job.rank, int), fits)
        if not job.strategy.insist and failure.cause == "rank":
            raise BlowUpError(
                f"the solution stopped being finite by t = {failure.t:.6g}. The rank is the cause, "
                "and full order does not fit in memory; use more workers, or fewer members"
            )
        if masks and strategy.route is RouteName.FACTORS:
            strategy = job.strategy.at_full_order("followers went astray")
        if failure.cause == "cost" and strategy.route is not job.strategy.route and not job.outputs:
            strategy = replace(strategy, takes_over=self._can_take_over())
        self.job = job.on(strategy)

    def _can_take_over(self) -> bool:
        """Whether the store's last snapshot is a later state than the initial one, and good
        enough."""
        job, root = self.job, self._progress()[0]
        if (
            self._lock is None
            or root is None
            or root.count < 2
            or not isinstance(job.problem, Ensemble)
        ):
            return False
        measured = job.schedule.automatic and job.strategy.witnesses > 0
        return (
            measured
            and Writer(self._lock.place, root).last("measured_error") < _HANDED_OVER * job.goal
        )

    def _prepare(self, root: Root, step: int) -> None:
        assert self._lock is not None
        if not self._afresh:
            config.logger.info("resuming from t = %s", self._shown(step))
        writer = Writer(self._lock.place, root)
        if self._afresh or not route_of(self.job).keeps_blocks:
            writer.roll_back()
        root.attrs["dorkdask_settings"] = json.dumps(self.job.settings)
        writer.commit(None, notes=json.loads(root.attrs["dorkdask_notes"]))

    def _shown(self, step: int) -> str:
        return self.job.problem.clock.shown(self.job.schedule.label(step))

    def _stopped(self, step: int) -> Stopped:
        where = f"at t = {self._shown(step)}" if step >= 0 else "before it began"
        return Stopped(f"{self.control.reason} ended the run {where}; {_HOW}")

    def _gave_up(self, cause: str) -> ClusterError:
        step = self._progress()[1]
        kept = f". The run is saved up to t = {self._shown(step)}; {_HOW}"
        return ClusterError(cause + (kept if step >= 0 else ""))
