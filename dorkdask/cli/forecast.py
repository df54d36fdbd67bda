"""What a run will cost, from trials with fewer members and perhaps an earlier end."""

import math
import signal
import sys
import tempfile
import threading
import time
from _thread import interrupt_main
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np
import psutil
import xarray as xr
from dask.utils import format_bytes, format_time

import dorkdask as dk

from ..algebra import EVERY
from ..analysis.matrices.outputs import output_names
from ..integrators import Schedule
from ..outputs.plan import OutputPlan, check_names
from ..run.plan.forcings import surveyed
from ..run.plan.job import DEFAULT_TOL, LEAST_STEPS
from ..run.plan.loops import step_of_loop
from ..store.outputs import OUTPUT_TIME
from ..tall import compute
from .plan import Plan
from .summary import how_and_how_well, outcomes, route_of, tabulated

# With fewer members, `solve` would choose another method than for the whole ensemble.
_MEMBERS = 2048
_MEMBERS_AT_FULL_ORDER = 128

_FIRST_STEPS = 4
"""Of the schedule, for the trial that runs however little time there is."""

# A step on factors holds about this many arrays of the size of the coefficients.
_COPIES = 8


@dataclass(frozen=True)
class Trial:
    """What one cost.

    Attributes
    ----------
    seconds, elapsed
        Of processor time, and by the clock.
    disk, disk_each
        The bytes of its store if that had all snapshots, and what each further member would add.
    outputs_each
        The part of `disk_each` that is outputs.
    held
        The bytes of memory that each member keeps for the length of the run.
    """

    members: int
    end: float
    seconds: float
    elapsed: float
    disk: float
    disk_each: float
    outputs_each: float
    held: int
    lines: list[tuple[str, str]]


def forecast(plan: Plan, target: str, deadline: float) -> str:
    """Try a plan until `time.monotonic` comes to the `deadline` at most, and report."""
    (start, end), size = plan.problem.t_span, plan.problem.shape[1]
    # The trials have no workers.
    plan = replace(plan, how={key: value for key, value in plan.how.items() if key != "split"})
    schedule, clock = _schedule(plan), plan.problem.clock
    _check_whole_span(plan, schedule)
    few = size
    if isinstance(plan.problem, dk.Ensemble):
        pilots = plan.how.get("pilots")
        least = _MEMBERS_AT_FULL_ORDER if plan.full_order else _MEMBERS
        few = min(size, max(least, 4 * pilots if isinstance(pilots, int) else 0))
    first = _longest(plan, schedule, few, deadline)
    last = _largest(plan, schedule, first, deadline)
    disk = last.disk + last.disk_each * (size - last.members)
    memory = _peak_memory() + last.held * (size - last.members)
    tried = f"{last.members:,} of {size:,} members, " * isinstance(plan.problem, dk.Ensemble)
    tried += f"t from {clock.shown(start)} to {clock.shown(last.end)}"
    if last.end < end:
        tried += f" of {clock.shown(end)}; all below may be far off, so give a longer "
        tried += "--walltime if you can"
    kept = f"{schedule.snapshots_after(-1):,} snapshots"
    if last.outputs_each:
        kept += f" and {format_bytes(int(last.outputs_each * size))} of outputs"
    lines = [
        ("Trial", tried),
        *last.lines,
        ("Expected time", _time(first, last, size, (end - start) / (last.end - start))),
        ("Expected memory", f"about {format_bytes(int(memory))}, in one process"),
        ("Expected disk", f"about {format_bytes(int(disk))}, for {kept}"),
    ]
    return tabulated(f"{target}: the trial finished", lines)


def _schedule(plan: Plan) -> Schedule:
    dt, how = plan.dt, plan.how
    if own := getattr(plan.problem, "loop_dt", None):
        dt = step_of_loop(own, how.get("integrator"), dt, how.get("max_dt"), plan.save_every)
    save_at = None if plan.save_at is None else plan.save_at.tolist()
    return Schedule.of(plan.problem.t_span, dt, plan.save_every, save_at)


def _check_whole_span(plan: Plan, schedule: Schedule) -> None:
    """Refuse what a trial that ends early would not meet, such as a gap in a forcing."""
    surveyed(plan.problem, not plan.full_order)
    if (outputs := plan.how.get("outputs")) and isinstance(plan.problem, dk.Ensemble):
        times = np.zeros(0) if plan.output_times is None else plan.output_times
        dt = None if schedule.automatic else schedule.dt
        check_names(OutputPlan.of(plan.problem, outputs, times, dt, DEFAULT_TOL).readings)


def _shortened(plan: Plan, schedule: Schedule, members: int, end: float) -> Plan:
    start, whole_end = plan.problem.t_span
    problem, how = replace(_thinned(plan.problem, members), t_span=(start, end)), plan.how
    if schedule.automatic and end < whole_end:
        how = {"max_dt": (whole_end - start) / LEAST_STEPS} | how  # not a share of the short span
    # The end is added so that a series has a time, however early the trial ends.
    save_at, output_times = (
        times if times is None or end == whole_end else np.append(times[times < end], end)
        for times in (plan.save_at, plan.output_times)
    )
    return replace(plan, problem=problem, how=how, save_at=save_at, output_times=output_times)


def _time(first: Trial, last: Trial, size: int, longer: float) -> str:
    seconds, about = last.seconds * longer, "about" if longer < 4 else "very roughly"
    if last.members == size:
        return f"{about} {format_time(seconds)} on one core"
    if first is last:
        most = format_time(seconds * size / last.members)
        return f"{format_time(seconds)} to {most} on one core; a longer --walltime narrows that"
    each = longer * (last.seconds - first.seconds) / (last.members - first.members)
    each = min(max(each, 0.0), seconds / last.members)
    seconds += each * (size - last.members)
    shared = f", of which workers can share {format_time(min(each * size, seconds))}"
    return f"{about} {format_time(seconds)} on one core{shared * bool(each)}"


def _longest(plan: Plan, schedule: Schedule, members: int, deadline: float) -> Trial:
    """The longest trial that leaves time for more members. The first also warms the process up."""

    def attempt(steps: int, seconds: float) -> Trial | None:
        return _tried(plan, schedule, members, schedule.label(steps), seconds)

    steps = min(_FIRST_STEPS, schedule.steps)
    trial = attempt(steps, math.inf)
    assert trial is not None
    if steps == schedule.steps:
        return trial
    # A short span may get another method, and its set-up says little about the cost of the rest.
    if whole := attempt(schedule.steps, 0.7 * (deadline - time.monotonic())):
        return whole
    while True:
        left = deadline - time.monotonic()
        further = min(int(steps * min(left / 2 / trial.elapsed, 32)), schedule.steps)
        if further < 1.5 * steps or not (longer := attempt(further, left)):
            return trial
        steps, trial = further, longer


def _largest(plan: Plan, schedule: Schedule, first: Trial, deadline: float) -> Trial:
    """Grow the ensemble until what its members cost stands out from what any run costs."""
    last, size = first, plan.problem.shape[1]
    while last.members < size and last.seconds <= 2 * first.seconds:
        left = deadline - time.monotonic()
        # Where a member holds memory of its own, it also costs its full share of the time.
        factor = 2 if last.held else int(min(max(left / last.elapsed, 2), 6))
        members = min(factor * last.members, size)
        if left < last.elapsed or not (larger := _tried(plan, schedule, members, first.end, left)):
            break
        last = larger
    return last


def _tried(plan: Plan, schedule: Schedule, members: int, end: float, limit: float) -> Trial | None:
    """None if it takes longer than the `limit`, in seconds."""
    if limit <= 0:
        return None
    shorter = _shortened(plan, schedule, members, end)
    problem, snapshots = shorter.problem, schedule.snapshots_after(-1)
    some = f"{members:,} members, " * isinstance(problem, dk.Ensemble)
    span = " to ".join(map(problem.clock.shown, problem.t_span))
    click.echo(f"trying {some}t from {span}", err=True)
    with tempfile.TemporaryDirectory(prefix="dorkdask-check-") as folder:
        store, began, clock = Path(folder, "trial.zarr"), time.process_time(), time.monotonic()
        walltime = limit if limit < math.inf else None
        try:
            with _cut_off(walltime):
                ds = shorter.run(store=store, walltime=walltime, progress=True)
        except dk.Stopped:
            if time.monotonic() - clock >= limit:
                click.echo("that trial did not fit in --walltime", err=True)
                return None
            raise KeyboardInterrupt from None  # there is nothing to resume
        times = max(time.process_time() - began, 1e-3), max(time.monotonic() - clock, 1e-3)
        rank, route = ds.sizes.get("mode", 0), route_of(ds)[0]
        numbers = _COPIES * rank if route == "factors" else 0  # other members go in blocks
        disk, each = _disk(ds, store, snapshots)
        own = _outputs(ds, snapshots if plan.output_times is None else len(plan.output_times))
        held = numbers * problem.dtype.itemsize
        lines = [*how_and_how_well(ds), *outcomes(ds)]
        return Trial(members, end, *times, disk + own * members, each + own, own, held, lines)


@contextmanager
def _cut_off(seconds: float | None) -> Iterator[None]:
    """Stop a run as SIGTERM does. At its walltime it would first go on to a useful checkpoint.

    No real signal is sent, and nothing happens while no run has a handler for it.
    """
    timer = threading.Timer(seconds or 0, interrupt_main, [signal.SIGTERM])
    if seconds is not None:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _disk(ds: xr.Dataset, store: Path, snapshots: int) -> tuple[float, float]:
    """The bytes of a store like this with so many snapshots, and of one member, less outputs."""
    whole, of_members = float(_bytes(store)), 0.0
    for name, variable in ds.variables.items():
        chunks = float(_bytes(store / str(name) / "c"))
        if name in output_names(ds):
            whole, chunks = whole - chunks, 0
        elif "time" in variable.dims and variable.ndim > 1:
            whole += chunks * (snapshots / ds.sizes["time"] - 1)
            if name == "coefficients":  # a checkpoint holds them once more
                of_members += chunks / ds.sizes["time"]
            chunks *= snapshots / ds.sizes["time"]
        of_members += chunks * ("member" in variable.dims)
    return whole, of_members / ds.sizes.get("member", 1)


def _outputs(ds: xr.Dataset, times: int) -> float:
    """The bytes of one member's outputs, if a series has so many `times`."""
    sizes: dict[Hashable, int] = {"member": 1, OUTPUT_TIME: times}
    return sum(
        ds[name].dtype.itemsize * math.prod(sizes.get(dim, n) for dim, n in ds[name].sizes.items())
        for name in output_names(ds)
    )


def _thinned(problem: dk.Problem | dk.Ensemble, members: int) -> dk.Problem | dk.Ensemble:
    size = problem.shape[1]
    if not isinstance(problem, dk.Ensemble) or members == size:
        return problem
    # At random, because a table is often sorted.
    picked = np.sort(np.random.default_rng(0).choice(size, members, replace=False))
    parameters = {
        name: np.asarray(value)[picked] if np.ndim(value) else value
        for name, value in problem.parameters.items()
    }
    initial = problem.saved.of_members(picked) if problem.saved else problem.initial
    if problem.operator is not None and problem.operator.shape[1] > 1:
        initial = compute(problem.operator.entries(EVERY, picked))
    return replace(problem, initial=initial, parameters=parameters, size=members)


def _bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def _peak_memory() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
