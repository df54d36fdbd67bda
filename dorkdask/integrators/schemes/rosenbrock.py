"""The linearly implicit scheme ROS34PW2 of Rang and Angermann (2005).

doi:10.1007/s10543-005-0035-y
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..flows.blocks import BlockFlow
from ..flows.flow import Flow, Slope, State
from .stack import Stack

_GAMMA = 0.435866521508459
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.871733043016918, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_COUPLING = _GAMMA * np.eye(4) + np.array(
    [
        [0, 0, 0, 0],
        [-0.871733043016918, 0, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, 0, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0],
    ]
)
_WEIGHTS = np.array([0.24212380706095346, -1.2232505839045147, 1.545260255335102, _GAMMA])
_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295])

# In the variables u = Γ k, which need no product with the Jacobian matrix.
_INVERSE = np.linalg.inv(_COUPLING)
_POINTS, _CARRIED = _ALPHA @ _INVERSE, np.eye(4) - _GAMMA * _INVERSE
_RESULT, _ERROR = np.append(1, _WEIGHTS @ _INVERSE), np.append(0, (_WEIGHTS - _EMBEDDED) @ _INVERSE)


@dataclass(frozen=True)
class Rosenbrock:
    """Of order 3 and L-stable, with each member's own Jacobian matrix, which need not be exact.

    A run chooses it for stiffness that depends on the state or the member, on a 1-D grid or in a
    small system. It works on dense blocks only.
    """

    one_step: ClassVar[bool] = True
    error_order: ClassVar[int] = 3

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        return np.asarray(self._stages(flow, t, dt, X).combine(_RESULT))

    def attempt(self, flow: Flow, t: float, dt: float, X: State) -> tuple[State, Slope]:
        """The next state, and an estimate of its error."""
        stack = self._stages(flow, t, dt, X)
        return np.asarray(stack.combine(_RESULT)), stack.combine(_ERROR)

    def _stages(self, flow: Flow, t: float, dt: float, X: State) -> Stack:
        assert isinstance(flow, BlockFlow) and isinstance(X, np.ndarray)
        h, stack, slope = _GAMMA * dt, Stack(X, 5), flow.derivative(t, X)
        solve, drift = flow.resolvent(t, X, h), None
        if flow.uses_time and (later := t + 1e-5 * dt) > t:
            drift = (flow.derivative(later, X) - slope) * (dt / (later - t))
        for i in range(4):
            if i:
                point = np.asarray(stack.combine([1, *_POINTS[i, :i]]))
                slope = flow.derivative(t + _ALPHA[i].sum() * dt, point)
            known = h * (slope if drift is None else slope + _COUPLING[i].sum() * drift)
            stack.push(solve(known + stack.combine([0, *_CARRIED[i, :i]]) if i else known))
        return stack
