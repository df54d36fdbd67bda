"""Members with steps of their own, in native code."""

import math

import numpy as np
import scipy.sparse

from ...evaluation import Members, as_complex, as_real, by_member, compile
from ...evaluation.native import jit
from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.lowering import INSTRUCTIONS
from ...model import Values
from ..control.choice import scheme
from ..control.march import MOST_STEPS, Collapse, March
from ..control.steps import Pace, Timing
from ..dynamics import Dynamics
from ..native.controller import DT, END, RATIO, SIZES, STATUS, TRIES, Controller, Limits, Status, T
from ..native.plan import plan_of
from .solution import Arrays, Method, Pause, never, pieces

_REVIEW = 2000
"""After every so many tries of a member, it is seen whether it can ever reach the end."""

_CACHED = 40_000
"""A step stays in the cache with two registers to a row, if a state then takes so many bytes."""

_GUARD_SAMPLES = 2**14

# The schemes that a member goes through, if one fails it.
_FIRST, _IMPLICIT, _ALONE = range(3)


def controller(dynamics: Dynamics, timing: Timing, name: str, when: float) -> Controller:
    """The native code of a method, between the jumps around a time. Raises `NotCompiled`."""
    system = dynamics.system
    integrator = timing.integrator if name == "given" else scheme(name, 0.0)
    key = name, None if system.rest is None else system.rest.program.at(when)[0]
    assert integrator is not None
    if (made := dynamics.compiled.get(key)) is None:
        try:
            check_model(dynamics, timing)
            if (plan := plan_of(integrator, bool(system.matrices), system.uses_time, True)) is None:
                raise NotCompiled("the scheme has no native form")
            small = not jit.obstacle() and 16 * jit.host().width * system.state.size <= _CACHED
            made = Controller(system, when, plan, 1 + small)
        except NotCompiled as obstacle:
            made = str(obstacle)
        dynamics.compiled[key] = made
    if not isinstance(made, Controller):
        raise NotCompiled(made)
    return made


def check_model(dynamics: Dynamics, timing: Timing) -> None:
    """Lanes are at different times, so one graph must hold from each jump to the next."""
    system, (start, end) = dynamics.system, timing.t_span
    if system.rest is None and system.problem.rhs is not None:
        raise NotCompiled("the model is not traced")
    held = (A.A for A in system.problem.matrices)
    if not all(isinstance(A, np.ndarray) or scipy.sparse.issparse(A) for A in held):
        raise NotCompiled("linear is not held as a matrix")
    if system.rest is None or "guards" in dynamics.compiled:
        return
    if (program := system.rest.program).needs_time:
        raise NotCompiled("rhs needs the time as a Python number")
    for _, low, high in pieces(timing, start, end) if program.guards(start) else ():
        # The ends count too, since a step may end near a branch and not at it.
        near = min(64 * math.ulp(max(abs(start), abs(end))), (high - low) / 2)
        count = math.ceil(_GUARD_SAMPLES * (high - low) / (end - start)) + 16
        times = np.linspace(low + near, high - near, count)
        for test, outcome in program.guards((low + high) / 2):
            (seen,) = compile([test]).bind({})({"t": times[None]})
            if (seen.astype(bool) != outcome).any():
                raise NotCompiled("rhs branches on the time more often than steps can end")
    dynamics.compiled["guards"] = True


class OwnSteps:
    """A `Solution`, all of whose members are at the time `t` if there is no `pacing`.

    Attributes
    ----------
    failures
        If this is set to a dict, a member that collapses is put there by its column, and the others
        go on. Its state is NaN.
    most_tries
        After about so many in one call, `advance` returns as if it were paused.
    """

    failures: dict[int, Collapse] | None = None
    most_tries = math.inf

    def __init__(
        self,
        dynamics: Dynamics,
        timing: Timing,
        method: Method,
        members: Members,
        values: Values,
        X: np.ndarray,
        t: float,
        pacing: Arrays,
    ) -> None:
        self._dynamics, self._timing, self._method = dynamics, timing, method
        self._members, self._values, self._dtype = members, values, X.dtype
        self._states = np.array(as_real(X).T, float, order="C")
        self._fixed: dict[Controller, np.ndarray] = {}
        self._fields, self.work = len(dynamics.system.problem.layout.fields), 0.0
        self.scheme = "" if method.name == "given" else method.name
        if "carried" in pacing:
            self._carried, self._turn = np.array(pacing["carried"]), np.array(pacing["turn"])
            return
        self._carried = carried = np.zeros((len(members), SIZES + 2 * self._fields))
        self._turn, span = np.full(len(members), _FIRST), timing.t_span[1] - timing.t_span[0]
        carried[:, T], carried[:, DT], carried[:, RATIO] = t, span / 100, 1e-4
        carried[:, SIZES : -self._fields] = norms = dynamics.meter.norms(X).T
        if (norms == 0).any():
            rounding = dynamics.block(members, values).rounding(t, X, each=True)
            carried[:, -self._fields :] = 10 * span * rounding.T / timing.tol

    @property
    def levels(self) -> list[np.ndarray]:
        size = self._dynamics.system.state.size
        return [np.array(as_complex(self._states.T, size), self._dtype)]

    @property
    def floors(self) -> np.ndarray:
        return self._carried[:, -self._fields :].max(axis=0)

    @property
    def tries(self) -> int:
        """The most that a member has had."""
        return int(self._carried[:, TRIES].max())

    @property
    def times(self) -> np.ndarray:
        """Those that the members have come to."""
        return self._carried[:, T].copy()

    @staticmethod
    def tries_in(pacing: Arrays) -> np.ndarray:
        """Those that each member has had."""
        return pacing["carried"][:, TRIES]

    def pacing(self) -> dict[str, np.ndarray]:
        return {"carried": self._carried.copy(), "turn": self._turn.copy()}

    def advance(self, step: int, t: float | np.ndarray, pause: Pause = never) -> bool:
        """Each member may have a time of its own to go to."""
        carried = self._carried
        enough = carried[:, TRIES] + self.most_tries
        for piece in pieces(self._timing, carried[:, T].min(), np.max(t)):
            carried[:, END] = np.minimum(t, piece[0])
            while len(left := np.flatnonzero(carried[:, T] < carried[:, END])):
                if not len(left := left[carried[left, TRIES] < enough[left]]):
                    return False
                turn = self._turn[left].min()
                some = left[self._turn[left] == turn]
                if turn == _ALONE:
                    self._march(some[0], float(carried[some[0], END]))
                else:
                    self._pass(some, turn, piece, pause, enough[some].max())
                if (carried[:, T] < t).any() and pause():
                    return False
        if np.finfo(self._dtype).bits < 64:  # as a run does that goes on from a store
            self._states[:] = self._states.astype(np.float32)
        return True

    def _controller(self, turn: int, when: float) -> Controller | None:
        name = self._method.name
        if turn == _IMPLICIT and not (name == "explicit" and self._method.patience):
            return None
        try:
            return controller(self._dynamics, self._timing, "rosenbrock" if turn else name, when)
        except NotCompiled:
            return None

    def _pass(
        self,
        some: np.ndarray,
        turn: int,
        piece: tuple[float, float, float],
        pause: Pause,
        enough: float,
    ) -> None:
        """Until each of these members is through the piece, has failed, or is due for a review."""
        carried, timing, patience = self._carried, self._timing, self._method.patience
        start, end = timing.t_span
        if (native := self._controller(turn, when := (piece[1] + piece[2]) / 2)) is None:
            self._turn[some] += 1
            return
        if native not in self._fixed:
            self._fixed[native] = native.fixed(by_member(self._values), len(carried))
        tries, began = carried[some, TRIES], carried[some, T]
        due = (tries.min() // _REVIEW + 1) * _REVIEW
        due = min(due, patience) if tries.min() < patience else due
        due = min(due, enough)
        longest = min(timing.longest, (turn == _FIRST and self._method.stable) or math.inf)
        limits = Limits(*piece[1:], timing.tol, longest, end - start, self._method.floor, due)
        before = self.work

        def spent(instructions: float) -> bool:
            self.work += instructions / INSTRUCTIONS
            return bool(pause())

        tables = [carried, self._states, self._fixed[native]]
        raised = native.run(tables, some[tries < due], limits, spent)
        taken, reached = carried[some, TRIES] - tries, carried[some, T]
        self.work = before + taken.sum() * native.cost / INSTRUCTIONS
        reviewed = (taken > 0) & (carried[some, TRIES] == due) & (reached < carried[some, END])
        gained = (reached - began) / np.maximum(taken, 1)
        slow = (gained * MOST_STEPS < end - reached) & (gained < timing.longest / 2)
        failed = (carried[some, STATUS] > 0) | (
            reviewed & slow & (taken > _REVIEW / 2) & (due > _REVIEW)
        )
        # Where many may collapse, only those that are too slow get another scheme.
        final = (not patience) | (carried[some, STATUS] > 0) & (self.failures is not None)
        for i in np.flatnonzero(failed & final):
            causes = {Status.NO_SLOPE: Collapse.NO_SLOPE, Status.UNBOUNDED: Collapse.UNBOUNDED}
            cause = causes.get(carried[some[i], STATUS], Collapse.too_many(gained[i]))
            t, last = float(reached[i]), raised.get(some[i])
            error = last.behind(t, timing.t_span) if last else None
            self.fail(some[i], Collapse(t, int(self._members[some[i]]), cause, error))
        if (
            turn == _FIRST
            and due == patience
            and reviewed.any()
            and self._controller(_IMPLICIT, when)
        ):
            failed |= reviewed
        self._turn[some[failed]] += 1
        carried[some[failed], STATUS] = 0

    def fail(self, i: int, collapse: Collapse) -> None:
        """End the member of a column."""
        if self.failures is None:
            raise collapse
        self.failures[int(i)], self._carried[i, T], self._states[i] = collapse, np.inf, np.nan

    def _march(self, i: int, end: float) -> None:
        """One member that native code has given up, which mostly shows only that it blows up."""
        members, carried, dynamics = self._members[i : i + 1], self._carried[i], self._dynamics
        flow = dynamics.block(members, {name: v[i : i + 1] for name, v in self._values.items()})
        X = as_complex(self._states[i, :, None], dynamics.system.state.size).copy()
        pace = Pace(
            float(carried[T]), floors=carried[-self._fields :].tolist(), milestone=float(carried[T])
        )
        pace.dt = max(float(carried[DT]), 1e3 * math.ulp(pace.t))
        march = March(flow, self._timing, [X], pace, members)
        try:
            while pace.t < end:
                march.advance(end)
        except Collapse as collapse:
            self.fail(i, collapse)
            return
        self._states[i] = as_real(march.levels[0])[:, 0]
        carried[T], carried[DT] = end, pace.dt
        carried[SIZES : -self._fields] = dynamics.meter.norms(march.levels[0])[:, 0]
