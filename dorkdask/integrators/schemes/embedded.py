"""An estimate of a step's error, for any one-step integrator."""

from collections.abc import Callable
from typing import cast

from ...retractions import SubspaceIteration
from ..flows.flow import Flow, Integrator, Slope, State
from .bug import BUG
from .projector_splitting import ProjectorSplitting
from .runge_kutta import RungeKutta, weighted

Attempt = Callable[[Flow, float, float, State], tuple[State, Slope]]

# For each order, the weights of the slopes in the difference from a scheme of one order less.
# That of order 4 is Zonneveld's, which needs one more stage.
_DIFFERENCES = {2: (-1 / 2, 1 / 2), 3: (1 / 6, -1 / 3, 1 / 6), 4: (-2 / 3, 2, 2, 2, -16 / 3)}
_FIFTH_STAGE = (5 / 32, 7 / 32, 13 / 32, -1 / 32)


class _Listening:
    """A flow that keeps the slopes that it gave."""

    def __init__(self, flow: Flow) -> None:
        self._flow, self.slopes = flow, list[Slope]()

    def derivative(self, t: float, X: State) -> Slope:
        self.slopes.append(self._flow.derivative(t, X))
        return self.slopes[-1]

    def __getattr__(self, name: str) -> object:
        return getattr(self._flow, name)


def embedded(integrator: Integrator) -> tuple[Attempt, int] | None:
    """A step with an estimate of its error, and the power of dt in that, if the scheme has one."""
    if power := getattr(integrator, "error_order", 0):
        return integrator.attempt, power  # type: ignore[attr-defined]
    standard = isinstance(integrator, RungeKutta) and integrator.tableau is None
    if not (standard or isinstance(integrator, BUG | ProjectorSplitting)):
        return None
    if (order := integrator.order) not in _DIFFERENCES:  # type: ignore[attr-defined]
        return None
    weights = (-1, 1) if isinstance(integrator, BUG) else _DIFFERENCES[order]

    def attempt(flow: Flow, t: float, dt: float, X: State) -> tuple[State, Slope]:
        listening = _Listening(flow)
        Y, slopes = integrator.step(cast(Flow, listening), t, dt, X, None), listening.slopes
        if order == 4:
            target = X + weighted(_FIFTH_STAGE, slopes, dt)
            listening.derivative(t + 0.75 * dt, flow.move(Y, target, SubspaceIteration(), False))
        return Y, weighted(weights, slopes, dt)

    return attempt, order
