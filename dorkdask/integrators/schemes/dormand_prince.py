"""The explicit pair of Dormand and Prince (1980), doi:10.1016/0771-050X(80)90013-3."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...retractions import SubspaceIteration
from ..flows.flow import Flow, Slope, State
from .stack import Stack

_ROWS = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_TIMES = [1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1]
_ERROR = np.array([0, 71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_SWEEP = SubspaceIteration()


@dataclass(frozen=True)
class DormandPrince:
    """Of order 5, with six stages. A run chooses it when nothing is stiff."""

    one_step: ClassVar[bool] = True
    error_order: ClassVar[int] = 5

    def stages(self, dt: float) -> int:
        """How many a step of any length takes."""
        return len(_ROWS)

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        return self._stages(flow, t, dt, X)[0]

    def attempt(self, flow: Flow, t: float, dt: float, X: State) -> tuple[State, Slope]:
        """The next state, and an estimate of its error."""
        Y, stack = self._stages(flow, t, dt, X)
        stack.push(flow.derivative(t + dt, Y))
        return Y, stack.combine(dt * _ERROR)

    def _stages(self, flow: Flow, t: float, dt: float, X: State) -> tuple[State, Stack]:
        stack, Y = Stack(X, 8), X
        for row, time in zip(_ROWS, [0, *_TIMES], strict=False):
            stack.push(flow.derivative(t + time * dt, Y))
            target = stack.combine([1.0, *(dt * weight for weight in row)])
            Y = flow.move(Y, target, _SWEEP, final=row is _ROWS[-1])
        return Y, stack
