"""The Runge-Kutta-Chebyshev scheme of Sommeijer, Shampine and Verwer (1998).

doi:10.1016/S0377-0427(97)00219-7
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from ...retractions import SubspaceIteration
from ..flows.flow import Flow, Slope, State
from .stack import Stack

_SWEEP = SubspaceIteration()

MOST_STAGES = 2000
"""Beyond this, rounding errors grow within a step."""


@lru_cache(maxsize=64)
def _recurrence(count: int) -> tuple[float, list[tuple[float, ...]]]:
    """The length of the first stage, and the weights and time of each later one."""
    w0 = 1 + 2 / (13 * count**2)
    T, dT, ddT = np.zeros((3, count + 1))
    T[0], T[1], dT[1] = 1, w0, 1
    for j in range(2, count + 1):
        T[j] = 2 * w0 * T[j - 1] - T[j - 2]
        dT[j] = 2 * T[j - 1] + 2 * w0 * dT[j - 1] - dT[j - 2]
        ddT[j] = 4 * dT[j - 1] + 2 * w0 * ddT[j - 1] - ddT[j - 2]
    w1, later = dT[count] / ddT[count], np.maximum(np.arange(count + 1), 2)
    b = ddT[later] / dT[later] ** 2
    times = w1 * b * dT
    stages = []
    for j in range(2, count + 1):
        mu, nu, slope = 2 * w0 * b[j] / b[j - 1], -b[j] / b[j - 2], 2 * w1 * b[j] / b[j - 1]
        first = -(1 - b[j - 1] * T[j - 1]) * slope
        stages.append(tuple(map(float, (1 - mu - nu, mu, nu, slope, first, times[j - 1]))))
    return float(times[1]), stages


@dataclass(frozen=True)
class Chebyshev:
    """Explicit and of order 2, with as many stages as make it stable for diffusion.

    A run chooses it for stiffness that depends on the state or the member, where solving with the
    Jacobian matrix would cost more.

    Parameters
    ----------
    radius : float
        A bound on the eigenvalues of the Jacobian matrix, which must be nearly real.
    """

    radius: float

    one_step: ClassVar[bool] = True
    error_order: ClassVar[int] = 3

    @staticmethod
    def above(radius: float) -> "Chebyshev":
        """With a safe bound, which is rounded so that a resumed run names the same scheme."""
        return Chebyshev(2.0 ** math.ceil(math.log2(1.5 * radius)))

    def stages(self, dt: float) -> int:
        """How many a step of this length takes."""
        return max(2, 1 + int(math.sqrt(1 + 1.54 * dt * self.radius)))

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        return self._advance(flow, t, dt, X, flow.derivative(t, X))

    def attempt(self, flow: Flow, t: float, dt: float, X: State) -> tuple[State, Slope]:
        """The next state, and an estimate of its error."""
        slope = flow.derivative(t, X)
        Y = self._advance(flow, t, dt, X, slope)
        return Y, 0.8 * (X - Y) + (0.4 * dt) * (slope + flow.derivative(t + dt, Y))

    def _advance(self, flow: Flow, t: float, dt: float, X: State, first: Slope) -> State:
        length, stages = _recurrence(self.stages(dt))
        # The last two stages take turns in places 2 and 3, and the latest slope is in place 4.
        stack = Stack(X, 5)
        stack.push(first)
        stack.push(X)
        Y = flow.move(X, stack.combine([1, length * dt]), _SWEEP, final=False)
        for j, (start, mu, nu, slope, initial, time) in enumerate(stages, start=1):
            stack.put(2 + j % 2, Y)
            stack.put(4, flow.derivative(t + time * dt, Y))
            weights = [start, initial * dt, *((nu, mu) if j % 2 else (mu, nu)), slope * dt]
            Y = flow.move(Y, stack.combine(weights), _SWEEP, final=j == len(stages))
        return Y


@dataclass(frozen=True)
class FixedChebyshev(Chebyshev):
    """With a `count` of stages for a step of any length."""

    count: int

    def stages(self, dt: float) -> int:
        return self.count
