"""The scheme of a model that is a loop, whose function gives the next state and not a slope."""

from dataclasses import dataclass
from typing import ClassVar

from ...retractions import SubspaceIteration
from ..flows.flow import Flow, State


@dataclass(frozen=True)
class Loop:
    """The value is taken as it is, so that what a clamp has set stays exact."""

    one_step: ClassVar[bool] = True

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        # A step need not be small, and the DORK retractions count on that.
        return flow.move(X, flow.rhs(t, X), SubspaceIteration())
