"""Whether a store's run is the one that is asked for, and how far it has come."""

import json
import math
import re
from dataclasses import fields, replace

import numpy as np

from ..errors import DorkValueError, StoreError
from ..retractions import Adaptive
from ..store import Place, Writer
from ..store.root import Root, damaged, settings_of
from .plan.fingerprint import changes, is_whole, with_past
from .plan.fingerprint.outputs import OUTPUT_PRINTS, changed_outputs
from .plan.forcings import changed_past
from .plan.job import Job
from .plan.strategy import RouteName, Strategy

# A store that lacks these is from before they could be chosen. The route is not asked for,
# and the split does not change a result.
_NEWER, _FREE = ("pilots", "witnesses", "tol"), ("route", "split")

_REMEDY = "Go back to what it was, or start anew with another store or overwrite=True (--overwrite)"


def progress(job: Job, place: Place, root: Root) -> tuple[int, Strategy]:
    """The step of the last checkpoint, and the strategy that led to it."""
    if (state := Writer(place, root).checkpoint()) is None:
        raise StoreError(f"{place} has no checkpoint to resume from; overwrite it, or keep it")
    step = job.schedule.step_at(state["t"]) if job.schedule.automatic else state["step"]
    if "course" not in state:
        return step, Strategy(RouteName.DENSE if job.rank is None else RouteName.FACTORS)
    return step, Strategy.of(state["course"])


def check_same(job: Job, place: Place, root: Root) -> None:
    """Refuse a run that differs from the saved one in more than a later end."""
    try:
        saved = json.loads(root.attrs["dorkdask_settings"])
    except (KeyError, ValueError):
        raise damaged(place, "its settings are lost") from None
    now = json.loads(json.dumps(job.settings))
    prints, covered = (saved.pop("fingerprint", {}), now.pop("fingerprint")), saved.get("t_span")
    if covered and covered[1] <= now["t_span"][1]:
        saved["t_span"] = [covered[0], now["t_span"][1]]
    output_prints, _ = (one.pop(OUTPUT_PRINTS, None) for one in prints)
    planned, _ = saved.pop("save_at", []), now.pop("save_at", [])
    keys = ["kind"] if saved.get("kind") != now["kind"] else saved | now
    found = [
        _change(key, saved.get(key), now.get(key))
        for key in keys
        if saved.get(key) != now.get(key) and key not in _FREE
        if key not in _NEWER or (key in saved and saved.get("rank") == now.get("rank"))
    ]
    found = found or _other_snapshots(job, Writer(place, root), planned, covered[1])
    if not found and job.outputs and output_prints:
        until = _reached(job, place, root, covered[1])
        found = changed_outputs(job.outputs.readings, output_prints, until)
    if not found and prints[0] != prints[1]:
        until = _reached(job, place, root, covered[1])
        readings = job.outputs.readings if job.outputs else None
        found = changed_past(job.problem, prints[0], until, readings)
        found = found or changes(job.model, *prints, until, job.rank is not None)[:3]
    if found:
        raise DorkValueError(f"cannot resume {place}: {'; '.join(found)}. {_REMEDY}")


def with_saved_times(job: Job, place: Place, root: Root) -> Job:
    """The job whose output times begin with those of a store. It may leave out any that are saved,
    and differ in no other that the run has passed."""
    plan, writer = job.outputs, Writer(place, root)
    if plan is None or not len(plan.times) or (state := writer.checkpoint()) is None:
        return job
    saved, now = writer.output_times(), plan.times
    until, close = state.get("saved_until"), 1e-12 * plan.wanted.span
    until = -math.inf if until is None else until + close
    past = now[now <= until]
    nearest = np.append(saved, math.inf)[np.searchsorted(saved, past - close)]
    new = past[nearest > past + close].tolist()
    # Members may be ahead of the last snapshot, and hold outputs that are not revealed yet.
    pending = {t for t in state.get("output_times", ()) if t > until}
    ahead = {t for t in now.tolist() if until < t <= state.get("outputs_until", until)}
    if differing := [*new, *(pending ^ ahead)]:
        raise DorkValueError(
            f"cannot resume {place}: output_times differs at "
            f"{job.problem.clock.shown(min(differing))}, which the run has passed. {_REMEDY}"
        )
    return replace(job, outputs=plan.with_times(np.concatenate([saved, now[now > until]])))


def _other_snapshots(job: Job, writer: Writer, planned: list[float], end: float) -> list[str]:
    """Up to the old `end`, `save_at` may leave out times that are saved, and differ in no other."""
    asked = {t for t in job.schedule.save_at if t < end}
    if not asked and not planned:
        return []
    saved, shown = writer.recorded("time").tolist(), job.problem.clock.shown
    if new := asked - {*saved, *planned}:
        return [f"save_at has the new time {shown(min(new))}, before the old end at {shown(end)}"]
    if lost := {*planned} - {*saved, *asked}:
        return [f"save_at had the time {shown(min(lost))}, which is not saved yet, and now has not"]
    return []


def _reached(job: Job, place: Place, root: Root, end: float) -> float:
    """The latest time that a store may have used. Members can be ahead of a checkpoint's time."""
    schedule, state = job.schedule, Writer(place, root).checkpoint()
    if state is None:
        return end
    t = max(state.get("t", schedule.label(state["step"])), state.get("saved_until") or -math.inf)
    if schedule.automatic:
        step = schedule.step_at(t)
        at_a_snapshot = schedule.next_snapshot(step - 1) == step and schedule.label(step) == t
        t = t if at_a_snapshot else schedule.label(schedule.next_snapshot(step))
    return min(t, end)


def record_past(job: Job, place: Place) -> None:
    """After a run, add to its store's fingerprint what could not be tried beforehand."""
    if is_whole(job.fingerprint) or (root := Root.read(place)) is None or not root.arrays:
        return
    until = _reached(job, place, root, job.schedule.end)
    whole = with_past(job.model, job.fingerprint, until, job.rank is not None)
    if whole is not job.fingerprint:
        root.attrs["dorkdask_settings"] = json.dumps(
            settings_of(root.attrs) | {"fingerprint": whole}
        )
        notes = json.loads(root.attrs["dorkdask_notes"])
        Writer(place, root).commit(None, root.attrs["dorkdask_status"], notes)


def in_words(rule: str) -> str:
    """A rank rule as the settings hold it, without the arguments that have their defaults.

    >>> in_words(repr(Adaptive(1e-3, max_rank=20)))
    'chosen for tol=0.001, max_rank=20'
    """
    if (match := re.fullmatch(r"Adaptive\((.*)\)", rule)) is None:
        return rule
    defaults = {f"{one.name}={one.default}" for one in fields(Adaptive)}
    return "chosen for " + ", ".join(part for part in match[1].split(", ") if part not in defaults)


def _change(key: str, before: object, now: object) -> str:
    def shown(value: object) -> str:
        if value is None:
            return "automatic" if key == "dt" else "not set"
        if key == "shape" and isinstance(value, list):
            return "{:,} x {:,}".format(*value)
        return in_words(str(value))

    name = {"shape": "the size (points x members)", "kind": "the run"}.get(key, key)
    return f"{name} was {shown(before)} and is now {shown(now)}"
