"""What all routes do about outputs: size them on a few members, and measure them on others."""

import hashlib
import math
from dataclasses import replace

import numpy as np

from ...errors import BlowUpError, warn
from ...integrators.members import FINER, FINEST, Method, Pause
from ...model import Ensemble
from ...outputs import OutputPlan, Recorder, Tallied, TooRough, with_edges, with_scales
from ...pilots import Unfit
from ...store.outputs import OUTPUT_ERROR, OUTPUT_TIME
from ..plan.job import Job
from ..process import tuned
from .progress import Checkpoint

_REHEARSING, _REHEARSED_ENTRIES = 8, 2**15
"""So many members rehearse, or half as many if they would have more entries."""

_AMPLIFIED, _MOST_AMPLIFIED = 2.0, 100.0
"""Modes are stricter from the start for an output that magnifies errors more than the first."""

_MARGIN = 1.5
"""Shared panels err so many times less than they may on those few, for the sake of the others."""

_BEFORE_A_STOP = 0.9

_NARROWER = 64
"""What each narrowing takes off their error. It about halves the panels."""

_EVEN_PANELS = 256
"""For outputs that are too rough for any, on a route that must share them."""

_ROUGH_FOR_ALL, _ROUGH_FOR_ONE = 3.0, 30.0
"""How many times its allowance interpolation may err on shared panels. The estimate is high."""


def at_random(ensemble: Ensemble, count: int, purpose: int) -> np.ndarray:
    """Some members, who are others for each purpose."""
    size, random = ensemble.shape[1], np.random.default_rng([ensemble.seed, purpose])
    return np.sort(random.choice(size, min(count, size), replace=False))


def rehearsed_outputs(job: Job, shares_panels: bool, can_leave: bool, look: Pause) -> Job:
    """The job whose outputs have their sizes, and panels if the route `shares_panels`.

    It is the same after a resume. Raises `Unfit` if the route cannot have them and `can_leave`.
    """
    plan, ensemble, schedule, strategy = job.outputs, job.problem, job.schedule, job.strategy
    if plan is None or not plan.readings.size or not (schedule.automatic or strategy.witnesses):
        return job
    assert isinstance(ensemble, Ensemble)
    if shares_panels and plan.panels.edges and not strategy.narrowed:
        return job
    count = _REHEARSING // (1 + (_REHEARSING * ensemble.shape[0] > _REHEARSED_ENTRIES))
    members, plan = at_random(ensemble, count, 4), replace(plan, panels=plan.panels.unshared)
    timing = job.timing_of(job.methods.on_blocks, ensemble.t_span)
    with tuned(), np.errstate(all="ignore"):
        if not np.isfinite(plan.wanted.scales).all():
            plan = with_scales(plan, job.dynamics, timing, strategy.method, members, look)
        if not shares_panels:
            return replace(job, outputs=plan)
        snapshots = [schedule.label(step) for step in schedule.snapshots_from(0)]
        strict = plan.finer(_MARGIN * _NARROWER**strategy.narrowed)
        try:
            panels = with_edges(strict, job.dynamics, timing, members, snapshots, look).panels
        except (TooRough, BlowUpError):  # the route itself finds a blow-up, after what comes before
            if can_leave:
                raise Unfit("panels", schedule.start, math.inf) from None
            edges = np.linspace(*ensemble.t_span, _EVEN_PANELS + 1)[1:-1].tolist()
            panels = replace(plan.panels, edges=edges)
    if job.tol and strategy.strictness == 1 and plan.amplification > _AMPLIFIED:
        strictness = 2.0 ** round(math.log2(min(plan.amplification, _MOST_AMPLIFIED)))
        strategy = replace(strategy, strictness=strictness)
    return replace(job, outputs=replace(plan, panels=panels), strategy=strategy)


def before_any_end(job: Job, members: np.ndarray, look: Pause) -> float:
    """A time at which none of some members has come to its stop."""
    plan, timing, (start, end) = job.outputs, job.timing, job.problem.t_span
    if plan is None or not plan.stops:
        return end
    name = "given" if timing.integrator else "imex" if job.dynamics.system.matrices else "explicit"
    method = Method(name, patience=1000)  # type: ignore[arg-type]
    recorder = Recorder(replace(plan, masks=True), job.dynamics, timing, method, members)
    recorder.advance(0, end, look)
    return start + _BEFORE_A_STOP * (np.fmin.reduce(recorder.tally.stopped_at, initial=end) - start)


def signature(plan: OutputPlan | None) -> str:
    """For the name of a checkpoint, whose blocks must have had the same times and panels."""
    if plan is None:
        return ""
    arrays = plan.times, plan.wanted.scales, np.array(plan.panels.edges)
    return hashlib.sha256(b"".join(A.tobytes() for A in arrays)).hexdigest()


def witnesses_for(job: Job, members: np.ndarray) -> Recorder:
    """Members at full order with steps and panels of their own, from the start."""
    assert job.outputs is not None
    timing = job.timing_of(job.methods.on_blocks, job.problem.t_span)
    if timing.dt is None:
        timing = replace(timing, tol=max(timing.tol / FINER, FINEST / 10), integrator=None)
    return Recorder(job.outputs.for_witnesses, job.dynamics, timing, Method(), members)


class OutputJudge:
    """Measures the outputs of one attempt, which may go on from a checkpoint's `state`."""

    def __init__(self, job: Job, state: Checkpoint | None) -> None:
        assert job.outputs is not None
        self._job, self._plan, self._count = job, job.outputs, len(job.outputs.kinds)
        self._errors = np.array((state or {}).get("output_errors", np.zeros(self._count)))

    def state(self, saved_until: float, t: float) -> Checkpoint:
        """For the checkpoint of members that have come to the time `t`."""
        times = self._plan.times
        pending = times[(saved_until < times) & (times <= t)].tolist()
        return {"output_errors": self._errors.tolist(), "output_times": pending, "outputs_until": t}

    def check_panels(self, typical: float, largest: float, t: float) -> None:
        """The members' errors of interpolation over their allowance. Raises `Unfit`."""
        excess = max(typical / _ROUGH_FOR_ALL, largest / _ROUGH_FOR_ONE)
        if excess > 1 and self._job.schedule.automatic:
            if self._job.strategy.may_narrow:
                raise Unfit("panels", t, excess / _NARROWER)
            warn("an output changes too abruptly for its panels, and may be less accurate than tol")

    def measure(self, found: Tallied, truth: Tallied, t: float) -> None:
        """Take in the witnesses' outputs since the last call. Raises `Unfit`."""
        job, plan = self._job, self._plan
        errors = plan.errors(found, truth, t)
        share = len(found.series) / max(len(plan.times), 1)
        series = [is_series for is_series, *_ in plan.named.outputs.values()]
        self._errors = np.where(series, np.hypot(self._errors, errors * share**0.5), errors)
        if job.tol is None or not (worst := float(self._errors.max(initial=0))) > job.tol:
            return
        if job.strategy.insist:
            raise Unfit("outputs", t, worst)
        if t == job.schedule.end and worst > 1.5 * job.tol:
            name = list(plan.kinds)[self._errors.argmax()]
            warn(f"the measured error of the output {name!r} is {worst:.1e}, above tol={job.tol:g}")

    def count_failures(self, failed: int, t: float) -> None:
        """So many members have failed so far."""
        size, shown = self._job.problem.shape[1], self._job.problem.clock.shown(t)
        if failed == size:
            raise BlowUpError(
                f"every member has failed by t = {shown}, so none is left; leave out "
                'on_failure="mask" to see why the first does'
            )
        if failed and t == self._job.schedule.end:
            warn(f"{failed:,} of {size:,} members have failed, and are left out; see ds.failed_at")

    def records(self, step: int) -> dict[str, np.ndarray]:
        """Those of the snapshot at a place in the schedule."""
        plan = self._plan
        count = plan.panels.count_until(plan.panels.place(step, self._job.schedule.label(step)))
        return {OUTPUT_TIME: plan.times[:count], OUTPUT_ERROR: self._errors}
