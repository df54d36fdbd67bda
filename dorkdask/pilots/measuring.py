"""The witnesses of a run with pilots: a fair sample, with no say in any step, mode or fit."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from ..caching import cached_property
from ..integrators import Dynamics, March, Pace, Timing, rms
from ..integrators.members import FINER
from ..model import Ensemble
from ..reduced.following import Stretch, follow
from ..reduced.modes import Modes
from .policy import POLICY
from .selection import random_members
from .target import Target, Unfit


@dataclass(frozen=True)
class Reference:
    """The witnesses at full order."""

    levels: list[np.ndarray]
    pace: Pace


@dataclass(frozen=True)
class FollowedStates:
    """What they got as followers at a snapshot: the states, and the estimates of their errors."""

    states: np.ndarray
    estimates: np.ndarray


class FairSample:
    """At least `count` members, or none. They run at full order, and follow like any other."""

    def __init__(self, dynamics: Dynamics, timing: Timing, target: Target, count: int) -> None:
        ensemble = dynamics.system.problem
        assert isinstance(ensemble, Ensemble)
        cheap = min(POLICY.witness_entries // ensemble.shape[0], POLICY.most_witnesses)
        self.members = random_members(ensemble, count and max(count, cheap))
        self._dynamics, self._target, self._values = (
            dynamics,
            target,
            ensemble.drawn.values(self.members),
        )
        self._timing = replace(timing, tol=max(timing.tol / FINER, 1e-15), costs=dynamics.costs)
        if timing.dt is None:
            self._timing = replace(self._timing, integrator=None)

    @cached_property
    def _start(self) -> March[np.ndarray]:
        return self._dynamics.march(self.members, self._timing, double=True)

    def advanced(self, before: Reference | None, step: int, t: float, pilots: Pace) -> Reference:
        """From `before`, or from the start, to a place in the schedule that the `pilots` are at.

        They share their steps, as they must where the points are split, so that the errors do not
        depend on the workers.
        """
        dynamics, timing = self._dynamics, self._timing
        before = before or Reference(self._start.levels, self._start.pace)
        levels, pace = before.levels, Pace(**asdict(before.pace))
        if timing.reached(pace, step, t):
            return before
        if pace.t > timing.t_span[0] and not pace.floors:
            pace.floors, pace.peaks, pace.dt = list(pilots.floors), list(pilots.peaks), pilots.dt
        flow = dynamics.block(self.members, self._values)
        march = March(flow, timing, levels, pace, self.members)
        while not march.reached(step, t):
            march.advance(t)
        return Reference(march.levels, pace)

    def followed(
        self, stretch: Stretch, carried: np.ndarray | None
    ) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """What they carry after a stretch, and their coefficients and estimates at snapshots."""
        rows = self._dynamics.meter.rows
        result = rows.replicated(follow, stretch, self.members, self._values, carried)
        return result.carried, result.saved

    def errors(
        self,
        followed: FollowedStates,
        reference: Reference,
        known: tuple[np.ndarray, Pace],
        modes: Modes,
        known_error: float,
    ) -> tuple[float, float]:
        """Their error, and the part of it that their estimates lack. Raises `Unfit`.

        `known` are the members who go with the pilots. They take the steps that followers take, so
        their error is that of the rank alone.
        """
        meter, target, (X, pace) = self._dynamics.meter, self._target, known
        # The ensemble is at least as large as what its known members alone make it.
        least = rms(meter.norms(X)) * (X.shape[1] / self._dynamics.system.problem.shape[1]) ** 0.5
        floors, truth = np.maximum(least, pace.floors or 0.0), reference.levels[0]
        E, tol = followed.states - truth, target.tol or 10
        error = judged = meter.relative(E, truth, floors)
        # A few whose own estimates give them away will become pilots, and be measured again.
        usual = followed.estimates < POLICY.promotion * tol
        if 1 - POLICY.rare_witnesses <= np.mean(usual) < 1:
            truth = truth[:, usual]
            judged = meter.relative(E[:, usual], truth, floors)
        if target.insist and not judged <= tol:
            nearest = modes.vectors @ modes.coefficients(truth)
            of_rank = max(meter.relative(nearest - truth, truth, floors), known_error)
            in_time = self._timing.dt is None and judged > POLICY.time_dominates * of_rank
            raise Unfit("time" if in_time else "rank", pace.t, judged)
        return error, max(judged**2 - float(np.median(followed.estimates)) ** 2, 0) ** 0.5
