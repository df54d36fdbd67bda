"""Take steps of a given length, or choose their lengths to meet a tolerance."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Generic, cast

import numpy as np

from ...algebra import LowRank, raised_in_traced
from ...errors import BlowUpError
from ...evaluation.out_of_range import Raised, is_out_of_range, passing_over
from ...tall.dense import finite
from ..flows.blocks import BlockFlow
from ..flows.factored import FactorFlow
from ..flows.flow import Flow, Integrator, S, State
from ..flows.meter import rms
from ..flows.whole_steps import USUAL_STEPS, Taken, is_plain
from ..schemes.chebyshev import MOST_STAGES, Chebyshev
from ..schemes.dormand_prince import DormandPrince
from ..schemes.embedded import embedded
from ..schemes.rosenbrock import Rosenbrock
from ..schemes.runge_kutta import RungeKutta
from .choice import choose, scheme
from .steps import Marchable, Pace, Step, Timing

MOST_STEPS = 10**7

# Steps are powers of this number, so that factorisations can be reused.
_RUNG = 2 ** (1 / 3)
_NO_FACTORISATION = DormandPrince | RungeKutta | Rosenbrock | Chebyshev

_FADED = 1e-9
"""Of its peak. Below this, rounding errors may be a large part of a field."""

_BRIEF = 1e-6
"""Of the span. A field that needs shorter steps than this is leaving zero, or arriving there."""


class NotFinite(BlowUpError):
    """A step of a given length ended in NaN or infinity, first for `member`, if that is known."""

    def __init__(self, step: int, member: int | None) -> None:
        super().__init__(step, member)
        self.step, self.member = step, member


class Collapse(BlowUpError):
    """No step is short enough at time `t`, for `member`, if that is known.

    If the user's function refused the last steps, `raised` is its exception.
    """

    NO_SLOPE, UNBOUNDED = "has no finite slope", "changes without limit"

    def __init__(
        self, t: float, member: int | None, cause: str, raised: Exception | None = None
    ) -> None:
        super().__init__(t, member, cause, raised)
        self.t, self.member, self.cause, self.raised = t, member, cause, raised

    @staticmethod
    def too_many(dt: float) -> str:
        """The cause, if steps can be taken but will never reach the end."""
        return f"needs steps of {dt:.1e}, and too many"


class March(Generic[S]):
    """A state on its way through time.

    Attributes
    ----------
    levels
        The state, and for a two-step scheme the one before it.
    members
        Those that the columns of a dense state stand for.
    on_rejection
        Is called when a step is to be taken again.
    """

    def __init__(
        self,
        flow: Marchable[S],
        timing: Timing,
        levels: list[S],
        pace: Pace | None = None,
        members: Sequence[int] | np.ndarray | None = None,
    ) -> None:
        self.flow, self.timing, self.levels, self.members = flow, timing, levels, members
        self.pace = pace or Pace(timing.t_span[0])
        self.on_rejection: Callable[[], None] = lambda: None
        self._raised: Raised | None = None

    def _member(self, column: int) -> int | None:
        return None if self.members is None else int(self.members[column])

    def _pass_on(self, error: Exception) -> None:
        """Raise a failure of the user's own linear algebra. Ours fails only on a blow-up."""
        own = not self.flow.low_rank or raised_in_traced(error)
        if own and isinstance(error, np.linalg.LinAlgError):
            raise error

    def _collapse(self, column: int, cause: str) -> Collapse:
        t, last = self.pace.t, self._raised
        error = last.behind(t, self.timing.t_span) if last else None
        known = error is None or (self.members is not None and len(self.members) == 1)
        return Collapse(t, self._member(column) if known else None, cause, error)

    def _settle(self, Y: State) -> S:
        return self.flow.settled(Y, self.levels[0])

    def reached(self, step: int, t: float) -> bool:
        """Whether it has come to a place in the schedule."""
        return self.timing.reached(self.pace, step, t)

    def advance(self, limit: float) -> Sequence[Step]:
        """Go one step further, and not beyond `limit`. A step may consist of two."""
        timing, pace = self.timing, self.pace
        if timing.dt is None:
            return self._controlled(limit)
        assert timing.integrator is not None
        start, X = timing.t_span[0], self.levels[0]
        step = Step(timing.integrator, start + pace.steps * timing.dt, timing.dt, timing.t_span)
        try:
            taken = self._natively(step, (timing.t_span[1] - start) / timing.dt)
            Y = self._settle(taken.state if taken else step.take(self.flow, *self.levels))
        except (BlowUpError, OverflowError, np.linalg.LinAlgError) as error:
            self._pass_on(error)
            raise NotFinite(pace.steps, None) from error
        dense = isinstance(self.flow, BlockFlow) and isinstance(Y, np.ndarray)
        if dense and (column := self.flow.not_finite(Y)) is not None:  # type: ignore[attr-defined]
            raise NotFinite(pace.steps, self._member(column))
        self.levels = [Y, X][: timing.levels]
        pace.steps += 1
        pace.t = start + pace.steps * timing.dt
        return (step,)

    def _natively(self, step: Step, count: float, norms: np.ndarray | None = None) -> Taken | None:
        """One of about `count` steps, if native code takes it."""
        if not isinstance(flow := self.flow, BlockFlow) or flow.native is None:
            return None
        flow.bounds, levels = step.bounds, cast(list[np.ndarray], self.levels)
        taken = flow.native.take(
            step.integrator, step.t, step.dt, flow.clipped, levels, count, norms, flow.spy
        )
        if taken and norms is not None and is_plain(taken.norms):
            flow.sized = taken.state, taken.norms
        return taken

    def _controlled(self, limit: float) -> Sequence[Step]:
        timing, pace, flow, X = self.timing, self.pace, self.flow, self.levels[0]
        (start, end), jumps = timing.t_span, timing.jumps
        # Between two jumps the model is evaluated strictly between them.
        i = bisect_right(jumps, pace.t)
        flow.bounds = bounds = (
            math.nextafter(jumps[i - 1], end) if i else start,
            math.nextafter(jumps[i], start) if i < len(jumps) else end,
        )
        limit, before, rejected = min([limit, *jumps[i : i + 1]]), flow.sizes(X), False
        if not pace.floors:
            self._begin(X, len(before))
        while True:
            integrator = timing.integrator or self._chosen(X, rejected)
            dt = _landing(self._longest(integrator), limit - pace.t)
            step = Step(integrator, pace.t, dt, bounds)
            saved = flow.state() if isinstance(flow, FactorFlow) else None
            steps, Y, ratios, power = self._attempt(step, X, before)
            column = int(ratios.argmax())
            ratio = float(ratios[column])
            growth = 0.85 * max(ratio, 1e-10) ** (-1 / power)
            if ratio <= 1:
                break
            if isinstance(flow, FactorFlow) and saved is not None:
                flow.restore(saved)
            self.on_rejection()
            with passing_over():
                self._raise_floors(X, rms(before), dt)
            pace.dt, rejected = dt * max(min(growth, 0.75), 0.1), True
            if pace.dt < max(8 * math.ulp(pace.t), 1e-20 * (end - start)):
                cause = Collapse.NO_SLOPE if ratio == math.inf else Collapse.UNBOUNDED
                raise self._collapse(column, cause)
        wanted = dt * min(growth, 1 if rejected else 5)
        # A step that was cut short to land says little about the next.
        pace.dt = max(wanted, pace.dt) if dt < 0.7 * pace.dt and growth > 1 else wanted
        pace.t = limit if dt == limit - pace.t else pace.t + dt
        pace.steps += 1
        self.levels = [Y]
        self._check_progress(column)
        return steps

    def _begin(self, X: State, fields: int) -> None:
        span, pace = self.timing.t_span[1] - self.timing.t_span[0], self.pace
        rounding = np.zeros(fields)
        if isinstance(self.flow, BlockFlow) and isinstance(X, np.ndarray):
            rounding = self.flow.rounding(pace.t, X)
        pace.floors = (10 * span * rounding / self.timing.tol).tolist()
        pace.dt, pace.milestone = pace.dt or span / 100, pace.t

    def _raise_floors(self, X: State, norms: np.ndarray, dt: float) -> None:
        """A step has failed. A field that has faded gets a floor if it can be no more accurate."""
        pace, (start, end) = self.pace, self.timing.t_span
        highest = _FADED * np.array(pace.peaks or np.zeros(len(norms)))
        if not (faded := (norms < highest) & (np.array(pace.floors) < highest)).any():
            return
        if dt < _BRIEF * (end - start):
            needed = highest
        elif isinstance(self.flow, BlockFlow) and isinstance(X, np.ndarray):
            # Enough to round differently, and too little for the curvature to count.
            shares = np.where(faded, self.timing.tol**0.5 / 10, 1e-10)
            needed = 10 * dt * self.flow.roughness(pace.t, X, shares) / self.timing.tol
        else:  # in factors, the fields share their rounding errors
            needed = highest * (len(norms) > 1)
        pace.floors = np.maximum(pace.floors, faded * np.fmin(needed, highest)).tolist()

    def _chosen(self, X: State, rejected: bool) -> Integrator:
        timing, pace, flow = self.timing, self.pace, self.flow
        assert isinstance(flow, BlockFlow) and isinstance(X, np.ndarray)
        assert timing.costs is not None
        if pace.steps >= pace.review:
            span = timing.t_span[1] - timing.t_span[0]
            longest = min(span / 15 * (timing.tol / 3e-5) ** 0.2, timing.longest)
            current = pace.method if pace.steps else ""
            pace.method = pace.method or "explicit"
            with passing_over():
                choice = choose(flow, pace.t, X, timing.costs, current, pace.dt, longest)
                pace.method, pace.radius, pace.stable = choice
            pace.review = pace.steps + min(max(pace.steps, 30), 200)
        elif pace.method == "chebyshev" and (rejected or pace.steps % 25 == 0):
            with passing_over():
                pace.radius = 1.2 * flow.stiffness(pace.t, X, whole=True)[0]
        return scheme(pace.method, pace.radius)

    def _longest(self, integrator: Integrator) -> float:
        # A smooth state hides an unstable step from the estimate, until rounding has grown.
        dt = min(self.pace.dt, self.pace.stable or math.inf)
        if isinstance(integrator, Chebyshev) and integrator.radius:
            dt = min(dt, MOST_STAGES**2 / (1.6 * integrator.radius))
        elif self.flow.linear.matrices and not isinstance(integrator, _NO_FACTORISATION):
            octave, rung = divmod(math.floor(math.log(dt, _RUNG) + 0.3), 3)
            dt = math.ldexp(_RUNG**rung, octave)  # so that half a rung is exactly another
        return min(dt, self.timing.longest)

    def _attempt(
        self, step: Step, X: S, before: np.ndarray
    ) -> tuple[Sequence[Step], S, np.ndarray, int]:
        """The steps taken, the state, each member's error over its allowance, and its order."""
        flow, pace = self.flow, self.pace
        steps: Sequence[Step] = (step,)
        estimator = embedded(step.integrator)
        power = estimator[1] if estimator else getattr(step.integrator, "order", 2) + 1
        try:
            if taken := self._natively(step, pace.steps + USUAL_STEPS, before):
                moved: State = taken.state
            elif estimator is None:
                saved = flow.state() if isinstance(flow, FactorFlow) else None
                whole = step.take(flow, X, None)
                if isinstance(flow, FactorFlow) and saved is not None:
                    flow.restore(saved)
                first, second = steps = step.halves()
                moved = second.take(flow, first.take(flow, X, None), None)
                error = moved - whole
            elif isinstance(flow, FactorFlow) and isinstance(X, LowRank):
                flow.begin_step(X, step.dt)
                moved, error = estimator[0](flow, step.t, step.dt, X)
                flow.end_step()
            else:
                assert isinstance(flow, Flow)
                moved, error = estimator[0](flow, step.t, step.dt, X)
            Y = self._settle(moved)
            errors, after = taken[1:] if taken else (flow.sizes(error), flow.sizes(Y))
        except (ArithmeticError, ValueError) as failure:
            if is_out_of_range(failure):
                self._raised = Raised(pace.t, failure)
            elif not isinstance(failure, BlowUpError | OverflowError | np.linalg.LinAlgError):
                raise
            self._pass_on(failure)
            return steps, X, np.array([math.inf]), power
        sizes = np.maximum(before, after)
        floors = np.maximum(0.3 * rms(finite(sizes)), pace.floors)[:, None]
        ratios = errors / np.maximum(np.maximum(sizes, floors), 1e-300)
        if step.dt < _BRIEF * (self.timing.t_span[1] - self.timing.t_span[0]):
            # A field that leaves zero like a high power of t has no small relative error.
            ratios[~before.any(axis=1) & np.isfinite(after).all(axis=1)] = 0
        tol = self.timing.allowance(step.integrator)
        ratios = ratios.max(axis=0) / tol
        ratios[np.isnan(ratios) | ~np.isfinite(after).all(axis=0)] = math.inf
        if ratios.max() <= 1:
            pace.peaks = np.maximum(pace.peaks or 0.0, rms(sizes)).tolist()
            pace.floors = np.maximum(pace.floors, pace.VANISHED * np.array(pace.peaks)).tolist()
        return steps, Y, ratios, power

    def _check_progress(self, column: int) -> None:
        pace, (_, end) = self.pace, self.timing.t_span
        if pace.steps % 1000:
            return
        gained, pace.milestone = pace.t - pace.milestone, pace.t
        slow = gained * MOST_STEPS < 1000 * (end - pace.t) and gained < 500 * self.timing.longest
        if slow and pace.steps > 2000:
            raise self._collapse(column, Collapse.too_many(gained / 1000))


def _landing(dt: float, remaining: float) -> float:
    """The step, changed so that no tiny one is left before the limit."""
    if remaining <= dt * (1 + 1e-9):
        return remaining
    return remaining / 2 if remaining < 1.4 * dt else dt
