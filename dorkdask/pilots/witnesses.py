"""A few members at full order, against which a run without pilots is measured."""

from dataclasses import asdict, replace

import numpy as np

from ..integrators import BlockFlow, Dynamics, Pace, Timing
from ..integrators.members import FINER
from .selection import witness_weights


class Witnesses:
    """Members that go their own way to any time that is asked for."""

    def __init__(self, dynamics: Dynamics, timing: Timing, members: np.ndarray) -> None:
        self.members, self.meter = members, dynamics.meter
        finer = replace(timing, tol=max(timing.tol / FINER, 1e-15), costs=dynamics.costs)
        finer = finer if timing.dt else replace(finer, integrator=None)
        self.march = dynamics.march(members, finer, double=True)

    def at(self, step: int, t: float) -> np.ndarray:
        """Their state at a place in the schedule."""
        self.approach(step, t, t)
        return self.march.levels[0]

    def approach(self, step: int, t: float, limit: float) -> None:
        """Come to a place in the schedule, or beyond it but not beyond the time `limit`."""
        while not self.march.reached(step, t):
            self.march.advance(limit)

    def error(self, X: np.ndarray, step: int, t: float) -> float:
        """The relative error of the run's own state of these members, in the worst field."""
        truth, floors = self.at(step, t), np.array(self.march.pace.floors or 0.0)
        weights = witness_weights(len(self.members))
        return self.meter.relative((X - truth) * weights, truth * weights, floors)

    def saved(self) -> tuple[list[np.ndarray], dict]:
        """The arrays and the plain values that `restore` takes."""
        return list(self.march.levels), asdict(self.march.pace)

    def restore(self, levels: list[np.ndarray], pace: dict) -> None:
        """Go back to what was `saved`."""
        self.march.levels, self.march.pace = list(levels), Pace(**pace)
        assert isinstance(self.march.flow, BlockFlow)
        self.march.flow.forget()
