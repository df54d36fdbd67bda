"""Whether the model, the step or the rank made a run blow up. A few members at full order tell."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from ... import tall
from ...algebra import EVERY
from ...errors import BlowUpError
from ...integrators import Collapse, March, NotFinite, Timing
from ...integrators.members import Interrupted, fastest, well_past
from ...model import Ensemble
from ...pilots import witnesses_of
from .job import Job
from .strategy import RouteName

Cause = Literal["model", "step", "rank", "unknown"]

# The search for the cause must not take long.
_MOST_STEPS, _MOST_ENTRIES, _MOST_WORK = 5000, 2**18, 3e9

_REMEDIES = {
    "model": (
        "The model itself is the cause: {detail}. Check its terms and parameters, or end sooner"
    ),
    "step": (
        "The step is the cause, since smaller ones stay finite; take a smaller dt, or leave it out"
    ),
    "rank": (
        "The rank is the cause, since members at full order stay finite; raise it, or give tol. "
        "At low rank a small value can dip below 0, so guard log and roots with np.maximum"
    ),
    "unknown": "Take a smaller dt or a higher rank, or check the model",
}


def time_of(job: Job, failure: NotFinite | Collapse) -> float:
    """When it happened."""
    return failure.t if isinstance(failure, Collapse) else job.schedule.time(failure.step + 1)


def finer_steps_may_help(job: Job, collapse: Collapse) -> bool:
    """A small part of a field may err by more than its size, and leave the model's valid states.

    A trace species that turns negative then has no slope, or blows up.
    """
    strategy, finest = job.strategy, max(1e-4 * job.goal, 1e-12)
    if strategy.time_tol <= finest or not strategy.insist or strategy.route is RouteName.FACTORS:
        return False
    if collapse.cause == Collapse.NO_SLOPE:
        return True
    if collapse.cause != Collapse.UNBOUNDED or collapse.member is None:
        return False
    if not isinstance(job.problem, Ensemble):
        return False
    timing, member = replace(job.timing, tol=finest), np.array([collapse.member])
    try:
        with np.errstate(all="ignore"):
            fastest(job.dynamics, timing, member, [well_past(collapse, timing)], limit=_MOST_WORK)
    except (Collapse, Interrupted):
        return False
    return True


def with_its_place(job: Job, collapse: Collapse, raised: Exception) -> Exception:
    """The user's own exception, with a note of where no step could avoid it."""
    known = collapse.member is not None and isinstance(job.problem, Ensemble)
    who = f" for {job.problem.columns} {collapse.member}" * known
    raised.add_note(f"The model raised this{who} at t = {collapse.t:.10g}, however short the step.")
    return raised


def diagnosed(job: Job, failure: NotFinite | Collapse) -> tuple[Cause, BlowUpError]:
    """The cause, and the error to raise."""
    member, t = failure.member, time_of(job, failure)
    whole = isinstance(failure, Collapse) and not isinstance(job.problem, Ensemble)
    who = "the solution" if member is None or whole else f"{job.problem.columns} {member}"
    if isinstance(failure, NotFinite):
        what = f"{who} stopped being finite at t = {t:.10g}, in step {failure.step + 1}"
    else:
        what = f"the step collapsed at t = {t:.10g}, where {who} {failure.cause}"
    with np.errstate(all="ignore"):
        if isinstance(failure, Collapse) and member is not None:
            cause, detail = "model", "no step is short enough for it, at full order"
        elif job.dynamics.loop_dt:
            cause, detail = _cause_in_a_loop(job, member, t)
        else:
            cause, detail = _cause(job, member, t)
    return cause, BlowUpError(f"{what}. {_REMEDIES[cause].format(detail=detail)}")  # type: ignore[return-value]


def _cause_in_a_loop(job: Job, member: int | None, t: float) -> tuple[Cause, str]:
    """It has no other steps to try."""
    assert isinstance(job.problem, Ensemble)
    if member is None and job.strategy.route is not RouteName.DENSE:
        march = job.dynamics.march(witnesses_of(job.problem, 16), job.timing, double=True)
        with suppress(NotFinite):
            while not march.reached(round((t - job.schedule.start) / job.schedule.dt), t):
                march.advance(t)
            return "rank", ""
    return "model", "its loop does so at full order, perhaps because dt is not stable"


def _cause(job: Job, member: int | None, t: float) -> tuple[Cause, str]:
    problem, dynamics, (start, end) = job.problem, job.dynamics, job.problem.t_span
    automatic = job.schedule.automatic
    until = min(t + (1e-3 * (t - start) if automatic else 0), end)
    free = Timing((start, end), None, None, 1e-4, math.inf, dynamics.system.jumps, dynamics.costs)
    free = replace(free, integrator=job.methods.on_blocks) if len(problem.matrices) == 2 else free

    def followed(timing: Timing) -> np.ndarray | None:
        if isinstance(problem, Ensemble):
            members = witnesses_of(problem, 16) if member is None else np.array([member])
            march = dynamics.march(members, timing, double=True)
        elif math.prod(problem.shape) > _MOST_ENTRIES:
            return None
        else:
            X = tall.compute(problem.operator.entries(EVERY, EVERY))
            flow = dynamics.block(range(X.shape[1]), {})
            march = March(flow, timing, [np.array(X, np.result_type(job.dtype, float), order="C")])
        steps = 0 if timing.dt is None else round((until - start) / timing.dt)
        while not march.reached(steps, until):
            if march.pace.steps > max(_MOST_STEPS, steps):
                return None
            march.advance(until)
        return march.levels[0]

    try:
        truth = followed(free)
    except Collapse as collapse:
        return (
            "model",
            f"at full order and with any step, it {collapse.cause} at t = {collapse.t:.6g}",
        )
    except Exception:  # such as an rhs that works only on factors
        return "unknown", ""
    if truth is None:
        return "unknown", ""
    if automatic or job.strategy.route is RouteName.DENSE:
        return "rank" if automatic else "step", ""
    try:
        X = followed(job.timing)
    except NotFinite:
        return "step", ""
    astray = X is None or dynamics.meter.relative(X - truth, truth) > 1
    return "step" if (
        astray and not dynamics.system.processes
    ) or member is not None else "rank", ""
