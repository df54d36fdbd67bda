"""Some members at full order land on the nodes of a panel, and are read there."""

import itertools
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import BlowUpError, DorkError
from ..evaluation.readings import BoundReadings
from ..integrators import Collapse, Dynamics, Pace, Timing
from ..integrators.members import FINEST, Method, Pause, Solution, started
from ..integrators.members.lsoda import Lsoda
from ..integrators.members.own_steps import OwnSteps
from ..integrators.members.shared import SharedSteps
from ..integrators.members.solution import Arrays
from ..model import Values
from .plan import OutputPlan

_WATCHED_STEPS, _MOST_LOOKS = 50, 8
"""On its way to a node a member is seen after every so many steps, in case it has passed its stop.

After so many looks it fails, and gets shorter pieces."""

_OF_EACH = ("carried", "turn")
"""The parts of a `Solution`'s pacing that have a row for each member."""


@dataclass(frozen=True)
class States:
    """Of some members at an edge, with what their `Solution` remembers."""

    levels: list[np.ndarray]
    pacing: dict[str, np.ndarray]

    def of(self, some: np.ndarray) -> "States":
        """Those of some. Members that shared their steps keep the first pace as a guess."""
        if len(some) == self.levels[0].shape[1]:
            return self
        pacing = {name: A[some] for name, A in self.pacing.items() if name in _OF_EACH}
        return States([X[:, some] for X in self.levels], pacing | _guess(self.pacing))

    def put(self, some: np.ndarray, other: "States") -> None:
        """Replace those of some. The first step of a two-step scheme adds a time level."""
        for i, X in enumerate(other.levels):
            if i == len(self.levels):
                self.levels.append(self.levels[0].copy())
            self.levels[i][:, some] = X
        for name in other.pacing.keys() & _OF_EACH:
            self.pacing[name][some] = other.pacing[name]
        if guess := _guess(other.pacing):
            self.pacing.pop("paces", None)
            self.pacing.update(guess)

    def copy(self) -> "States":
        """To `put` others into."""
        pacing = {name: A.copy() for name, A in self.pacing.items()}
        return States([X.copy() for X in self.levels], pacing)


def _guess(pacing: Arrays) -> dict[str, np.ndarray]:
    if "paces" in pacing:
        return {"pace": np.array(json.dumps(json.loads(pacing["paces"].item())[0]))}
    return {"pace": pacing["pace"]} if "pace" in pacing else {}


@dataclass
class Passage:
    """What came of it. A member's readings and states are NaN from where it has failed.

    Attributes
    ----------
    readings, path
        Along the nodes. The second has the states, if a member may stop.
    failures
        For a column, the error and its time, or NaN if that is not known.
    steps
        Of each member.
    """

    readings: np.ndarray
    path: np.ndarray
    end: States
    steps: np.ndarray
    failures: dict[int, tuple[Exception, float]] = field(default_factory=dict)


class PastStop(Collapse):
    """A member was taken no further, since it has crossed its stop."""


class _Ended(Exception):
    """Has an error of the `Pause` as its cause, which is no member's failure."""


@dataclass
class Passer:
    """Makes passages for the columns of a block, and counts the work."""

    plan: OutputPlan
    dynamics: Dynamics
    timing: Timing
    method: Method
    members: np.ndarray
    values: Values
    work: float = 0.0
    floors: np.ndarray | float = 0.0
    scheme: str = ""

    def taken_up(self, states: States, place: float) -> States:
        """With the pacing of the `Solution` that this process has, which all later ones are."""
        solution = self._solution(np.arange(len(self.members)), self.values, states, place)
        self.method = Method() if isinstance(solution, SharedSteps) else self.method
        return States(states.levels, solution.pacing())

    @contextmanager
    def finer(self, times: float) -> Iterator[None]:
        """Meanwhile, a step may err so many times less."""
        usual = self.timing
        self.timing = replace(usual, tol=max(usual.tol / times, min(usual.tol, FINEST)))
        try:
            yield
        finally:
            self.timing = usual

    def __call__(
        self, own: np.ndarray, start: States, places: np.ndarray, times: np.ndarray, look: Pause
    ) -> Passage:
        """From ``places[0]``, where they are, through the others, which are read at the `times`.

        Both have a column for each member, or one for all. `look` is called now and then.
        """

        def looking() -> bool:
            try:
                look()
            except Exception as error:
                raise _Ended from error
            return False

        try:
            return self._grouped(own, start, places, times, looking)
        except _Ended as ended:
            assert ended.__cause__ is not None
            raise ended.__cause__ from None

    def _grouped(
        self, own: np.ndarray, start: States, places: np.ndarray, times: np.ndarray, look: Pause
    ) -> Passage:
        """Only in native code can members be at different times."""
        if places.shape[1] == 1 or "carried" in start.pacing:
            return self._tried(own, start, places, times, look)
        group = np.unique(places[[0, -1]], axis=1, return_inverse=True)[1].ravel()
        parts = [np.flatnonzero(group == i) for i in range(group.max() + 1)]
        found = [
            self._tried(own[some], start.of(some), places[:, some[:1]], times[:, some[:1]], look)
            for some in parts
        ]
        return _joined(start, parts, found)

    def _tried(
        self, own: np.ndarray, start: States, places: np.ndarray, times: np.ndarray, look: Pause
    ) -> Passage:
        """An error ends the steps of all, so its member is found by trying the others apart."""
        X, stops = start.levels[0], self.plan.stops
        shape = len(times), self.plan.readings.size, len(own)
        path = np.full((len(times) * stops, *X.shape), np.nan, X.dtype)
        passage = Passage(
            np.full(shape, np.nan, self.plan.wanted.dtype), path, start, np.zeros(len(own))
        )
        whole = len(own) == len(self.members)
        values = self.values if whole else {name: v[own] for name, v in self.values.items()}
        solution = self._solution(own, values, start, places[0, 0])
        try:
            self._through(passage, solution, own, values, places, times, look)
            return passage
        except (_Ended, MemoryError):
            raise
        except Exception as error:
            ours = isinstance(error, DorkError) and not isinstance(error, BlowUpError)
            if ours or not self.plan.is_lenient:
                raise
            failure = error
        if len(own) == 1:
            end = States([np.full_like(X, np.nan)], start.pacing)
            t = self._time_of(failure, solution)
            return replace(passage, end=end, failures={0: (failure, t)})
        blamed = self.members[own] == getattr(failure, "member", None)
        rest = np.array_split(np.flatnonzero(~blamed), 2)
        parts = [some for some in (np.flatnonzero(blamed), *rest) if len(some)]
        found = [
            self._tried(own[some], start.of(some), _of(places, some), _of(times, some), look)
            for some in parts
        ]
        return _joined(start, parts, found)

    def _time_of(self, failure: Exception, solution: Solution) -> float:
        if self.timing.dt is not None:
            return self.plan.panels.time(_steps_of(solution.pacing())[0] + 1)
        return failure.t if isinstance(failure, Collapse) else np.nan

    def _solution(self, own: np.ndarray, values: Values, start: States, place: float) -> Solution:
        steps = 0 if self.timing.dt is None else round(place)
        pace = Pace(self.plan.panels.time(place), steps)
        if "pace" in start.pacing and self.timing.dt is None:
            pace = replace(Pace(**json.loads(start.pacing["pace"].item())), t=pace.t, review=0)
        pacing = {name: A for name, A in start.pacing.items() if name != "times"}
        arguments = self.dynamics, self.timing, self.method, self.members[own], values
        return started(*arguments, start.levels, pace, pacing)

    def _through(
        self,
        passage: Passage,
        solution: Solution,
        own: np.ndarray,
        values: Values,
        places: np.ndarray,
        times: np.ndarray,
        look: Pause,
    ) -> None:
        readings, before = self.plan.readings.bind(values), _steps_of(solution.pacing())
        if isinstance(solution, OwnSteps) and self.plan.is_lenient:
            solution.failures = {}
        watches = self.plan.stops and self.timing.dt is None and not isinstance(solution, Lsoda)
        if watches and isinstance(solution, OwnSteps):
            solution.most_tries = _WATCHED_STEPS
        for node, (place, t) in enumerate(zip(places[1:], times, strict=True)):
            due = look if not watches or isinstance(solution, OwnSteps) else _now_and_then(look)
            if self.plan.halves:
                self._reaches(solution, (places[node] + place) / 2, due)
            for _ in range(_MOST_LOOKS) if isinstance(solution, OwnSteps) else itertools.count():
                if self._reaches(solution, place, due):
                    break
                self._end_those_past_a_stop(solution, readings, passage.readings[0], t)
            else:
                assert isinstance(solution, OwnSteps)
                for i in np.flatnonzero(solution.times < place).tolist():
                    cause, reached = "needs too many steps", float(solution.times[i])
                    solution.fail(i, Collapse(reached, int(self.members[own[i]]), cause))
            X = solution.levels[0]
            passage.readings[node] = readings.rows(float(t[0]) if len(t) == 1 else t, X)
            passage.path[node : node + 1] = X
            for column, collapse in (getattr(solution, "failures", None) or {}).items():
                passage.failures[column] = collapse, collapse.t
                passage.readings[node, :, column] = np.nan
        passage.end = States(solution.levels, solution.pacing())
        steps = _steps_of(passage.end.pacing) - before
        passage.steps[:] = steps if len(steps) == len(own) else steps.max()
        self.work, self.scheme = self.work + solution.work, solution.scheme or self.scheme
        self.floors = np.fmax(self.floors, solution.floors)

    def changes(self, own: np.ndarray, t: np.ndarray, X: np.ndarray, dt: np.ndarray) -> np.ndarray:
        """What the model's slope says that the readings of some states change by in a time `dt`."""
        values = {name: v[own] for name, v in self.values.items()}
        slope = self.dynamics.block(self.members[own], values).derivative(float(t.mean()), X)
        readings, little = self.plan.readings.bind(values), 1e-4 * dt
        return 1e4 * (readings.rows(t, X) - readings.rows(t - little, X - little * slope))

    def _reaches(self, solution: Solution, place: np.ndarray, pause: Pause) -> bool:
        if len(place) == 1:
            return solution.advance(round(place[0]), self.plan.panels.time(float(place[0])), pause)
        assert isinstance(solution, OwnSteps)
        return solution.advance(0, place, pause)

    def _end_those_past_a_stop(
        self, solution: Solution, readings: BoundReadings, first: np.ndarray, goal: np.ndarray
    ) -> None:
        """Beyond it a model may need steps without end, as where it slides along zero."""
        rows = self.plan.wanted.crossings[self.plan.wanted.stops]
        if isinstance(solution, OwnSteps):
            times = np.minimum(solution.times, goal)
        else:
            paces = json.loads(solution.pacing()["paces"].item())
            times = np.full(first.shape[1], min(pace["t"] for pace in paces))
        now = readings.rows(times, solution.levels[0])
        past = (now[rows].real * first[rows].real < 0).any(axis=0) & (times < goal)
        for column in np.flatnonzero(past).tolist():
            error = PastStop(float(times[column]), None, "takes very many steps past its stop")
            if not isinstance(solution, OwnSteps):
                raise error
            solution.fail(column, error)


def _now_and_then(look: Pause) -> Pause:
    """For shared steps, which ask after each whether to pause."""
    calls = itertools.count(1)
    return lambda: look() or next(calls) % _WATCHED_STEPS == 0


def _steps_of(pacing: Arrays) -> np.ndarray:
    if "carried" in pacing:
        return OwnSteps.tries_in(pacing)
    paces = json.loads(pacing["paces"].item()) if "paces" in pacing else [{"steps": 0}]
    return np.array([pace["steps"] for pace in paces])


def _of(A: np.ndarray, some: np.ndarray) -> np.ndarray:
    return A if A.shape[1] == 1 else A[:, some]


def _joined(start: States, parts: list[np.ndarray], found: list[Passage]) -> Passage:
    order, end = np.argsort(np.concatenate(parts)), start.copy()
    failures = dict[int, tuple[Exception, float]]()
    for some, one in zip(parts, found, strict=True):
        end.put(some, one.end)
        failures |= {int(some[column]): failure for column, failure in one.failures.items()}
    readings = np.concatenate([one.readings for one in found], axis=-1)[..., order]
    path = np.concatenate([one.path for one in found], axis=-1)[..., order]
    return Passage(
        readings, path, end, np.concatenate([one.steps for one in found])[order], failures
    )
