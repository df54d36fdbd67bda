"""Whether following is less work than full order. It goes by counts, and never by the clock."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..caching import cached_property
from ..evaluation import WHOLE
from ..evaluation.native import jit
from ..evaluation.native.lowering import INSTRUCTIONS
from ..integrators import Collapse, Dynamics, Step, Timing
from ..integrators.members import fastest, repeated
from .costs import full_work
from .policy import POLICY
from .recording import Recording
from .target import Target, Unfit


class Work(NamedTuple):
    """For one member so far: at full order, and as a follower with its share of the pilots'."""

    full: float = 0.0
    following: float = 0.0

    def plus(self, full: float = 0.0, following: float = 0.0) -> "Work":
        """With more of either."""
        return Work(self.full + full, self.following + following)


def building(recording: Recording) -> float:
    """Of one reduced model, and of trying it."""
    return POLICY.building + POLICY.building_each * recording.entries


class Budget:
    """Keeps the accounts of a run."""

    def __init__(
        self, dynamics: Dynamics, timing: Timing, target: Target, sample: np.ndarray
    ) -> None:
        self._dynamics, self._timing, self._target, self._sample = dynamics, timing, target, sample
        self._members = dynamics.system.problem.shape[1]

    @cached_property
    def _native_step(self) -> float | None:
        """Of a loop at full order. Its code tells that better than the estimate does."""
        dynamics = self._dynamics
        if not (dynamics.loop_dt and self._target.frugal and dynamics.system.partition is WHOLE):
            return None
        native = repeated(dynamics, self._timing)
        return None if native is None else POLICY.native_loop * native.cost / INSTRUCTIONS

    def of_pilots(
        self, steps: Sequence[Step], recording: Recording, count: int, models: int
    ) -> float:
        """A member's share in the steps of `count` pilots, and in building some `models`."""
        on_grid = count * self.of_full_order(steps, recording)
        on_grid += models * POLICY.building_each * recording.entries
        calls = POLICY.stage_calls * recording.stages + models * POLICY.building
        return (POLICY.steady_work * on_grid + calls) / self._members

    def of_full_order(self, steps: Sequence[Step], recording: Recording) -> float:
        """An estimate for one member, as if it took the pilots' steps."""
        if self._native_step:
            return len(steps) * self._native_step
        return full_work(self._dynamics, steps, recording.stages, native=not jit.obstacle())

    def checked(self, work: Work, t: float, review: bool) -> Work:
        """The same up to `t`, with full order measured if in doubt. Raises `Unfit`.

        Only at a `review` is it measured although the estimate says that following pays.
        """
        timing, (start, end) = self._timing, self._timing.t_span
        grace = POLICY.grace if timing.dt is None or self._native_step else POLICY.grace_with_dt
        # The pilots' work is spent, and full order would have to start again.
        done = (t - start) / (end - start)
        due = (work.following - grace / self._members) * (1 - done / 2)
        stake = POLICY.stake * (self._members <= POLICY.staking_members)
        share = min(POLICY.worth_following + stake / done, POLICY.worth_at_first)
        if not self._target.frugal or due <= (POLICY.doubt if review else share) * work.full:
            return work
        if timing.dt is None and self._dynamics.system.partition is WHOLE:
            timing = replace(timing, tol=self._target.tol or timing.tol)
            with suppress(Collapse):  # the pilots got further, so the estimate must do
                found = fastest(self._dynamics, timing, self._sample, [t], self._members)
                work = Work(found.work, work.following)
        if due > share * work.full:
            raise Unfit("cost", t, math.nan)
        return work
