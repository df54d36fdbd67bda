"""The additive Runge-Kutta pairs ARK3(2)4L[2]SA and ARK4(3)6L[2]SA.

From Kennedy and Carpenter (2003), doi:10.1016/S0168-9274(02)00138-1.
"""

from collections.abc import Sequence

import numpy as np

from ...retractions import Retraction
from ..flows.flow import Flow, Slope, State
from .stack import Stack

Rows = Sequence[Sequence[float]]


class Additive:
    """Explicit in `rhs`, and diagonally implicit and L-stable in the linear part.

    A stage's own equation gives its linear term, so every target is a combination of ``X``,
    ``L X``, and the slopes and states of the stages before. The weights are worked out once.
    """

    def __init__(self, explicit: Rows, implicit: Rows, gamma: float, embedded: Sequence[float]):
        self.gamma, count = gamma, len(embedded)
        self._times = [sum(row) for row in explicit]
        # The stack is X, L X, k₁, Y₂, k₂, and so on. Slopes come with a factor dt.
        unit = np.eye(2 * count + 1)
        slopes, linear, self._stages = unit[2::2], [unit[1]], []
        self._is_slope = slopes.sum(axis=0) + unit[1] > 0
        for i, (a, b) in enumerate(zip(explicit, implicit, strict=True), start=1):
            known = unit[0] + np.dot(a, slopes[:i]) + np.dot(b, linear)
            self._stages.append(known)
            linear.append((unit[2 * i + 1] - known) / gamma)
        weights = np.array([*implicit[-1], gamma])
        self._result = unit[-2] + (weights - [*explicit[-1], 0]) @ slopes
        self._error = (weights - embedded) @ (slopes + linear)

    def attempt(
        self, flow: Flow, t: float, dt: float, X: State, retraction: Retraction, estimate: bool
    ) -> tuple[State, Slope | None]:
        """The next state, and an estimate of its error if that is asked for."""
        h, scale, Y = self.gamma * dt, np.where(self._is_slope, dt, 1.0), X
        stack = Stack(X, len(scale))
        stack.push(flow.linear(X) if flow.linear.matrices else 0 * X)
        stack.push(flow.rhs(t, X))
        for i, (weights, time) in enumerate(zip(self._stages, self._times, strict=True), start=1):
            target = flow.linear.solve(h, stack.combine((scale * weights)[: 2 * i + 1]))
            Y = flow.move(Y, target, retraction, final=False)
            stack.push(Y)
            stack.push(flow.rhs(t + time * dt, Y))
        Y = flow.move(Y, stack.combine(scale * self._result), retraction)
        # Filtered, because the embedded scheme does not damp what is stiff.
        return Y, flow.linear.solve(h, stack.combine(scale * self._error)) if estimate else None


_G3 = 1767732205903 / 4055673282236

PAIRS = {
    3: Additive(
        [
            [2 * _G3],
            [5535828885825 / 10492691773637, 788022342437 / 10882634858940],
            [
                6485989280629 / 16251701735622,
                -4246266847089 / 9704473918619,
                10755448449292 / 10357097424841,
            ],
        ],
        [
            [_G3],
            [2746238789719 / 10658868560708, -640167445237 / 6845629431997],
            [
                1471266399579 / 7840856788654,
                -4482444167858 / 7529755066697,
                11266239266428 / 11593286722821,
            ],
        ],
        _G3,
        [
            2756255671327 / 12835298489170,
            -10771552573575 / 22201958757719,
            9247589265047 / 10645013368117,
            2193209047091 / 5459859503100,
        ],
    ),
    4: Additive(
        [
            [1 / 2],
            [13861 / 62500, 6889 / 62500],
            [
                -116923316275 / 2393684061468,
                -2731218467317 / 15368042101831,
                9408046702089 / 11113171139209,
            ],
            [
                -451086348788 / 2902428689909,
                -2682348792572 / 7519795681897,
                12662868775082 / 11960479115383,
                3355817975965 / 11060851509271,
            ],
            [
                647845179188 / 3216320057751,
                73281519250 / 8382639484533,
                552539513391 / 3454668386233,
                3354512671639 / 8306763924573,
                4040 / 17871,
            ],
        ],
        [
            [1 / 4],
            [8611 / 62500, -1743 / 31250],
            [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
            [
                15267082809 / 155376265600,
                -71443401 / 120774400,
                730878875 / 902184768,
                2285395 / 8070912,
            ],
            [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
        ],
        1 / 4,
        [
            4586570599 / 29645900160,
            0,
            178811875 / 945068544,
            814220225 / 1159782912,
            -3700637 / 11593932,
            61727 / 225920,
        ],
    ),
}
