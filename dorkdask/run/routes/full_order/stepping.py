"""One block of members on its way through some snapshots, at full order."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from ....errors import collecting
from ....integrators import Pace
from ....integrators.members import Solution, obstacle, started
from ....model import Ensemble, Values
from ....outputs import Recorder
from ....store import Sink, Writer
from ....tall import Axis, dense
from ...plan.job import Job
from ...process import tuned
from ..in_blocks import file_of, write_labels
from .factoring import OUTPUTS, factors_file, local_factors
from .outliers import outliers_squares

Arrays = dict[str, np.ndarray]

_SLICE = 10.0
"""After so many seconds a task keeps what it has and ends, so that a stop or a loss costs
little."""

_user_code = threading.Lock()
"""A function that is not traced may fill one array again and again, and threads gain it nothing."""


@dataclass(frozen=True)
class Origin:
    """Where the blocks are when they set out.

    Attributes
    ----------
    checkpoint
        It has their files. Without one they are at the start.
    levels
        For each time level, its index and its checkpoint, or "" if it is a snapshot.
    rank
        If not 0, they go on from the last snapshot, which has so many modes.
    """

    step: int = 0
    checkpoint: str = ""
    levels: Sequence[tuple[int, str]] = ()
    rank: int = 0


@dataclass(frozen=True)
class Stepped:
    """What a block hands back. `seen` has, for each saved time, what the client needs of it."""

    finished: bool
    seen: list[Arrays]
    scheme: str
    warnings: list[str]


@dataclass(frozen=True)
class Starting:
    """The `BlockTask` that only raises if a member has no initial state."""

    job: Callable[[], Job]

    def reads(self, block: range) -> Sequence[tuple[str, str]]:
        return ()

    def __call__(self, sink: Sink, block: range, values: Values, pause: Callable[[], bool]) -> None:
        with _user_code, tuned(), np.errstate(all="ignore"):
            self.job().model.initial_states(block, values)


@dataclass(frozen=True)
class Stepping:
    """The `BlockTask` that goes through the places `steps` of the schedule.

    Attributes
    ----------
    unsaved
        So many of those come before the first that is saved.
    after
        The checkpoint in which each block leaves its file, also if it is not through.
    watched
        The members whose states the client wants.
    """

    job: Callable[[], Job]
    origin: Origin
    steps: Sequence[int]
    unsaved: int
    after: str
    watched: np.ndarray

    def reads(self, block: range) -> Sequence[tuple[str, str]]:
        files = file_of(block), factors_file(block)
        return [(self.origin.checkpoint, files[0]), *((self.after, name) for name in files)]

    def __call__(
        self, sink: Sink, block: range, values: Values, pause: Callable[[], bool]
    ) -> Stepped:
        job, warnings = self.job(), list[str]()
        kept = sink.kept(self.after, file_of(block), needed=False)
        if (
            "carried" in kept
            and kept["next"] < len(self.steps)
            and obstacle(job.dynamics, job.timing, job.strategy.method)
        ):
            kept = {}  # its members are at different times, which only native code can take up
        if not kept or kept["next"] < len(self.steps):
            alone = nullcontext() if job.model.runs_in_threads else _user_code
            with alone, tuned(), np.errstate(all="ignore"), collecting(warnings):
                deadline = time.monotonic() + min(_SLICE, job.checkpoint_every)
                kept = self._further(
                    sink, block, values, kept, lambda: time.monotonic() > deadline or pause()
                )
        finished = kept["next"] == len(self.steps)
        seen = list[Arrays]({} for _ in self.steps[self.unsaved :] if finished)
        for key, A in kept.items() if finished else ():
            if (parts := key.split(":"))[0] == "seen":
                seen[int(parts[1])][parts[2]] = A
        return Stepped(bool(finished), seen, str(kept["scheme"]), warnings)

    def _further(
        self, sink: Sink, block: range, values: Values, kept: Arrays, pause: Callable[[], bool]
    ) -> Arrays:
        job, first = self.job(), int(kept.get("next", 0))
        solution, schedule = self._solution(sink, block, values, kept), job.schedule
        seen = {key: A for key, A in kept.items() if key.startswith("seen:")}
        factors = sink.kept(self.after, factors_file(block), needed=False) if kept else {}
        own = (
            self.watched[(block.start <= self.watched) & (self.watched < block.stop)] - block.start
        )
        reached, before = first, None
        if self._checks_outliers(job) and not kept:  # else its members are at different times
            before = schedule.label(self.origin.step), solution.levels[0]
        with sink.together() as batch:
            for step in self.steps[first:]:
                if (reached > first and pause()) or not solution.advance(
                    step, schedule.label(step), pause
                ):
                    break
                if (index := reached - self.unsaved) >= 0:
                    X = solution.levels[0]
                    found = {"watched": X[:, own]}
                    if job.rank is None:
                        write_labels(batch, block, values)
                        batch.write_at("field", X, block.start, sink.count + index)
                    else:
                        told, stays = local_factors(job, X, solution.floors)
                        found |= told
                        factors |= {f"{index}:{name}": A for name, A in stays.items()}
                    seen |= {f"seen:{index}:{name}": A for name, A in found.items()}
                if self._checks_outliers(job):
                    now = schedule.label(step), solution.levels[0]
                    if before is not None and index >= 0 and now[0] > before[0]:
                        squares = outliers_squares(job, block, values, before, now[0], solution)
                        seen[f"seen:{index}:outliers"] = squares
                    before = now
                reached += 1
        if isinstance(solution, Recorder) and reached == len(self.steps):
            assert job.outputs is not None
            tallied, last = solution.tally.taken(), f"seen:{reached - 1 - self.unsaved}:{OUTPUTS}"
            seen |= tallied.of(own).arrays(last)
            seen[f"{last}failures"] = np.isfinite(tallied.failed_at).sum()
            if job.rank is None:
                sink.write_outputs(job.outputs.named.split(tallied), block.start, tallied.first)
            else:
                factors |= tallied.arrays(OUTPUTS)
        if factors:
            sink.keep(self.after, factors_file(block), factors)
        kept = seen | {"next": np.array(reached), "scheme": np.array(solution.scheme)}
        levels = self._levels_to_keep(sink, solution, reached == len(self.steps))
        # This comes last, because it says that all the rest is on the disk.
        sink.keep(self.after, file_of(block), kept | levels)
        return kept

    @staticmethod
    def _checks_outliers(job: Job) -> bool:
        """Only native steps are cheap enough, and a member that has ended has no error to find."""
        strategy, ends = job.strategy, job.outputs is not None and job.outputs.is_lenient
        return strategy.method.is_native and strategy.witnesses > 0 and not ends

    def _levels_to_keep(self, sink: Sink, solution: Solution, finished: bool) -> Arrays:
        """The first is a snapshot of `monte_carlo`, and at the start all can be computed again."""
        if finished and (not sink.durable or not self.steps[-1]):
            return {}
        first = finished and self.job().rank is None
        return solution.pacing() | {str(i): X for i, X in enumerate(solution.levels) if i >= first}

    def _solution(self, sink: Sink, block: range, values: Values, kept: Arrays) -> Solution:
        job, origin = self.job(), self.origin
        assert isinstance(job.problem, Ensemble)
        rows, levels = Axis(job.problem.shape[0]), list[np.ndarray]()
        if kept:
            levels = [kept[name] for name in ("0", "1") if name in kept]
        elif origin.rank:
            assert isinstance(sink, Writer)
            U, Z = (
                np.asarray(sink.slot(name, sink.count - 1).read(axis, origin.rank))
                for name, axis in (
                    ("modes", rows),
                    ("coefficients", Axis(len(block), start=block.start)),
                )
            )
            levels = [U @ dense.H(Z)]
        elif origin.checkpoint:
            assert isinstance(sink, Writer)
            needed = job.schedule.automatic or job.rank is not None or job.outputs is not None
            kept = sink.kept(origin.checkpoint, file_of(block), needed=needed)
            for i, level in enumerate(origin.levels):
                slot = None if str(i) in kept else sink.slot("field", *level)
                levels.append(
                    kept[str(i)]
                    if slot is None
                    else np.asarray(slot.read(rows, len(block), block.start))
                )
        else:
            levels = [job.model.initial_states(block, values)]
        levels = [X.astype(job.dtype, copy=False) for X in levels]
        if job.outputs is not None:
            return Recorder(
                job.outputs,
                job.dynamics,
                job.timing,
                job.strategy.method,
                block,
                values,
                levels,
                kept,
            )
        t = (
            job.schedule.label(origin.step)
            if job.schedule.automatic
            else job.schedule.time(origin.step)
        )
        pace = Pace(t, 0 if job.schedule.automatic else origin.step)
        return started(
            job.dynamics, job.timing, job.strategy.method, block, values, levels, pace, kept
        )
