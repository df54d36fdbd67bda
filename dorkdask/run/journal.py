"""What a run has to tell: its notes, its warnings and the error that it has measured."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import TypedDict

from ..evaluation.native import jit
from ..integrators import REASONS
from ..store import Collector
from .plan.job import Job


class Report(TypedDict, total=False):
    """The `step` reached, and what has been told so far."""

    step: int
    warnings: list[str]
    notes: list[str]
    measured_error: float


Confer = Callable[[Report], bool]
"""Passes on a report, and answers whether to stop."""


@dataclass(frozen=True)
class Outcome:
    """How far an attempt came, and its snapshots if there is no store."""

    report: Report
    collected: Collector | None


class Journal:
    """Of one attempt. A checkpoint carries it to the next."""

    def __init__(self, job: Job) -> None:
        self._job, self.notes, self.warnings = job, list(job.strategy.notes), list[str]()
        self._latest, self._worst = math.nan, (0.0, 0.0)
        self._topics: dict[str, str] = {}
        if reason := job.scheme_reason:
            self.note(f"the time scheme is {reason}")
        if job.asked.get("split") == "points":
            self.note('split="points" is not used, because the run has no pilots', topic="split")
        if obstacle := jit.obstacle():
            self.note(f"the model is evaluated in NumPy, because {obstacle}")

    def note(self, *notes: str, topic: str = "") -> None:
        """Tell each once. A note on a `topic` takes the place of the one before."""
        if topic:
            outdated, self._topics[topic] = self._topics.get(topic), "".join(notes)
            self.notes = [note for note in self.notes if note != outdated]
        self.notes += [note for note in dict.fromkeys(notes) if note not in self.notes]

    def warn(self, *warnings: str) -> None:
        """The same for warnings."""
        self.warnings += [one for one in warnings if one not in self.warnings]

    def note_scheme(self, method: str) -> None:
        """Tell which scheme the automatic step has chosen, if it has."""
        if method:
            self.note(f"the time scheme is {REASONS[method]}")

    def measured(self, error: float, t: float) -> None:
        """Take in a snapshot's error. At the last, warn if one was too large."""
        self._latest, tol = error, self._job.tol
        self._worst = (error, t) if error > self._worst[0] else self._worst
        worst, when = self._worst
        # The witnesses are few, so their error is itself a little uncertain.
        if t == self._job.schedule.end and tol is not None and worst > 1.5 * tol:
            self.warnings.append(
                f"the measured error is {worst:.1e} at t = {when:.6g}, above tol={tol:g}; "
                "ds.measured_error has it for each time"
            )

    def report(self, step: int) -> Report:
        """A copy, for the caller."""
        told = list(self.warnings), list(self.notes)
        return Report(step=step, warnings=told[0], notes=told[1], measured_error=self._latest)

    def status(self, step: int) -> tuple[str, list[str]]:
        """The status and the notes of the dataset."""
        status = "finished" if step == self._job.schedule.steps else "running"
        return status, [*self.notes, *self.warnings]

    def state(self, name: str, step: int) -> dict[str, object]:
        """What every checkpoint holds."""
        job = self._job
        place = {"name": name, "step": step, "t": job.schedule.label(step)}
        told = {
            "warnings": self.warnings,
            "notes": self.notes,
            "worst": self._worst,
            "topics": self._topics,
        }
        return place | told | {"course": asdict(job.strategy)}

    def restore(self, state: dict) -> None:
        """Go on from a checkpoint."""
        self.warnings += state["warnings"]
        topics = state.get("topics", {})
        outdated = [note for topic, note in topics.items() if topic in self._topics]
        self.note(*(note for note in state.get("notes", ()) if note not in outdated))
        self._topics = topics | self._topics
        self._worst = tuple(state.get("worst", self._worst))
