"""Members with fixed steps go through many panels in one stride, and are read on the way.

Only a stop can be told from the readings. Where anything else happens, the stride is given up for
shorter ones, and in the end for single panels, which find out who has failed and when.
"""

import numpy as np

from ..integrators import Pace
from ..integrators.members import Pause, started
from ..integrators.members.shared import SharedSteps
from ..integrators.members.watch import Watch
from ..model import Values
from . import polynomials
from .panels import Panel
from .passage import Passer, States
from .stride_tally import Stride, StrideTally

_FIRST, _GROWTH, _MOST_STEPS = 16, 4, 512
"""The panels of the first stride, and its growth until setting out no longer counts."""

_MOST_READINGS, _MOST_STATES = 2**19, 4
"""A stride holds so many numbers, or as many as so many states do."""

_MOST_WORK = 3e8
"""A run pauses only between strides. This takes about 0.3 s."""

_SINGLE_PANELS = 8
"""So many follow when even the shortest stride was given up."""

_SPARSE = 32
"""With more steps to an output time it is cheaper to land on each, if only series are wanted."""


class _GivenUp(Exception):
    """A member has failed, or has a reading that is not finite."""


class Strides:
    """Of the members of a `Passer`."""

    def __init__(self, passer: Passer, tally: StrideTally) -> None:
        self._passer, self._tally, self._plan = passer, tally, passer.plan
        self._count, self._waits = _FIRST, 0

    def taken(
        self, place: float, goal: float, states: States, look: Pause
    ) -> tuple[float, States] | None:
        """The place and the states after a stride towards the goal, or None if a panel is next."""
        if self._plan.panels.dt is None:
            return None
        self._waits = max(self._waits - 1, 0)
        going, degree = self._tally.going, self._plan.panels.degree
        while not self._waits and (count := self._panels(place, goal, states, len(going))) > 1:
            end, work = place + count * degree, self._passer.work
            try:
                after = self._through(round(place), round(end), going, states, look)
            except _GivenUp:
                self._count, self._waits = max(count // _GROWTH, 2), _SINGLE_PANELS * (count == 2)
                continue
            affordable = int(count * _MOST_WORK / (self._passer.work - work + 1))
            self._count = max(min(_GROWTH * self._count, affordable, _MOST_STEPS // degree), 2)
            if len(going) == len(self._tally.failed_at):
                return end, after
            states.put(going, after)
            return end, states
        return None

    def _panels(self, place: float, goal: float, states: States, members: int) -> int:
        """Of the next stride. Only the last few before the goal have less than the full degree."""
        panels, readings, steps = self._plan.panels, self._plan.readings, round(goal - place)
        room = max(_MOST_READINGS, _MOST_STATES * states.levels[0].size)
        fitting = room // max(readings.size * members * panels.degree, 1)
        count = min(self._count, fitting, steps + (panels.degree - 1) * (-steps // panels.degree))
        if panels.between:
            return count
        served = panels.count_until(place + count) - panels.count_until(place)
        is_cheap = panels.degree == 1 and readings.program is not None
        return count if is_cheap and served > max(count / _SPARSE, 1) else 0

    def _through(self, a: int, b: int, going: np.ndarray, states: States, look: Pause) -> States:
        """The states of those that are `going` at the end, or where they stop."""
        tally, panels, start = self._tally, self._plan.panels, states.of(going)
        served = range(panels.count_until(a), panels.count_until(b))
        whole = Panel((a, b), (panels.time(a), panels.time(b)), served, False)
        if not len(going):
            tally.open(whole)
            return start
        times = np.array([panels.time(place) for place in range(a, b + 1)])
        solution = self._solution(going, start, a)
        solution.watch = Watch(self._plan.readings, self._values(going), len(going), a, times)
        self._advance(solution, b, look)
        end = States(solution.levels, solution.pacing())
        stride = Stride(a, panels.degree, solution.watch.rows)
        with np.errstate(all="ignore"):
            zeros = tally.zeros_in(stride, going)
        ends, first = zeros.until < stride.count, panels.degree * zeros.until
        needed = np.arange(b - a + 1)[:, None] <= first + panels.degree
        sound = np.isfinite(end.levels[0]).all(axis=0) | ends
        if not (sound.all() and (np.isfinite(stride.Y).all(axis=1) | ~needed).all()):
            raise _GivenUp
        ended = np.flatnonzero(ends)
        own, low = going[ended], a + first[ended]
        path = self._path(own, start.of(ended), a, low, look) if len(ended) else None
        tally.open(whole)
        with np.errstate(all="ignore"):
            tally.add_stride(stride, zeros, going)
        if path is None:
            return end
        Y = stride.by_panel(stride.Y).swapaxes(1, 2)[..., zeros.until[ended], ended]
        last = polynomials.at_own(path, tally.add(low, low + panels.degree, Y, own))
        for X in end.levels:
            X[:, ended] = last
        return end

    def _path(
        self, own: np.ndarray, start: States, a: int, low: np.ndarray, look: Pause
    ) -> np.ndarray:
        """Take some members again, for their states at the nodes of the panel from `low` on."""
        solution, X = self._solution(own, start, a), start.levels[0]
        places = low + np.arange(self._plan.panels.degree + 1)[:, None]
        path = np.empty((len(places), *X.shape), X.dtype)
        for place in np.unique(places).tolist():
            self._advance(solution, place, look)
            nodes, columns = np.nonzero(places == place)
            path[nodes, :, columns] = solution.levels[0][:, columns].T
        return path

    def _values(self, own: np.ndarray) -> Values:
        passer = self._passer
        if len(own) == len(passer.members):
            return passer.values
        return {name: v[own] for name, v in passer.values.items()}

    def _solution(self, own: np.ndarray, start: States, step: int) -> SharedSteps:
        passer, pace = self._passer, Pace(self._plan.panels.time(step), step)
        arguments = passer.dynamics, passer.timing, passer.method, passer.members[own]
        solution = started(*arguments, self._values(own), start.levels, pace, start.pacing)
        assert isinstance(solution, SharedSteps)
        return solution

    def _advance(self, solution: SharedSteps, step: int, look: Pause) -> None:
        """Raises `_GivenUp`, or what `look` does."""
        passer, errors = self._passer, list[Exception]()

        def looking() -> bool:
            try:
                look()
            except Exception as error:
                errors.append(error)
                raise
            return False

        try:
            solution.advance(step, self._plan.panels.time(step), looking)
        except Exception as error:
            if errors or isinstance(error, MemoryError):
                raise
            raise _GivenUp from error
        passer.work, solution.work = passer.work + solution.work, 0.0
        passer.scheme = solution.scheme or passer.scheme
        passer.floors = np.fmax(passer.floors, solution.floors)
