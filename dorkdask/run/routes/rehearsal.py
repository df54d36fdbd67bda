"""The witnesses go through a run by themselves, before all members do."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import BlowUpError
from ...integrators import rms
from ...model import Ensemble
from ...pilots import Unfit, Witnesses, witnesses_of
from ..plan.job import Job
from ..plan.strategy import Strategy
from ..process import tuned

_WORTH = 25
"""A rehearsal is worth its work for this many times as many members."""


def rehearsed(job: Job, stop: Callable[[], object]) -> Strategy:
    """The strategy, with the sizes of the fields if needed. Raises `Unfit` for long steps."""
    problem, strategy, schedule = job.problem, job.strategy, job.schedule
    if not isinstance(problem, Ensemble):
        return strategy
    sizes = strategy.route == "factors" and len(problem.layout.fields) > 1 and not strategy.norms
    steps = strategy.route == "dense" and schedule.automatic and strategy.insist
    if not sizes and not (steps and 0 < _WORTH * strategy.witnesses <= problem.shape[1]):
        return strategy
    members = job.witnesses if strategy.witnesses else witnesses_of(problem, 4)
    with tuned(), np.errstate(all="ignore"):
        finer = Witnesses(job.dynamics, job.timing, members)
        march = job.dynamics.march(members, job.timing, double=True) if steps else finer.march
        seen, step = [rms(job.dynamics.meter.norms(march.levels[0]))], 0
        try:
            while step < schedule.steps and not stop():
                due = schedule.next_snapshot(step)
                t = schedule.label(due)
                while not march.reached(due, t) and not stop():
                    march.advance(t)
                if not march.reached(due, t):
                    break
                step = due
                seen.append(
                    np.maximum(rms(finer.meter.norms(march.levels[0])), march.pace.floors or 0)
                )
                if steps and (error := finer.error(march.levels[0], due, t)) > 0.7 * job.goal:
                    raise Unfit("time", t, error)
        except BlowUpError:
            pass  # the run itself says so, once it has saved what comes before
    if not sizes:
        return strategy
    # Each field is weighed by its smallest saved size, so that no snapshot of it is neglected.
    norms = np.array(seen)
    smallest = np.where(norms > 1e-6 * norms.max(axis=0), norms, np.inf).min(axis=0)
    return replace(strategy, norms=tuple(np.nan_to_num(smallest, posinf=0).tolist()))
