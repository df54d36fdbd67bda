"""The projector-splitting integrator (Lubich and Oseledets)."""

from dataclasses import dataclass
from functools import partial

from ... import tall
from ...algebra import LowRank, Operator
from ...retractions import SubspaceIteration, orthonormalised
from ...tall.dense import H
from ..flows.flow import Flow, Slope, State
from .low_order import LowOrder


@dataclass(frozen=True)
class ProjectorSplitting(LowOrder):
    """The K, S and L substeps, on the increments of Euler's method or, symmetrised, of Heun's.

    Order 1 equals `SubspaceIteration`. Order 2 takes K, S, L on ``h (3 k₁ + k₂) / 8``, and then
    L, S, K on the rest of Heun's increment. The substeps do not evaluate `rhs` again.

    Parameters
    ----------
    order : 1 or 2

    References
    ----------
    Lubich and Oseledets (2014, doi:10.1007/s10543-013-0454-0).

    Examples
    --------
    >>> ProjectorSplitting(2)
    ProjectorSplitting(order=2)
    """

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        k1 = flow.derivative(t, X)
        Y = flow.move(X, X + dt * k1, SubspaceIteration(), final=self.order == 1)
        if self.order == 1:
            return Y
        k2 = flow.derivative(t + dt, Y)
        retraction = partial(_there_and_back, k1, k2, dt)
        return flow.move(X, X + (dt / 2) * (k1 + k2), retraction)


def _there_and_back(k1: Slope, k2: Slope, dt: float, X: LowRank, step: Operator) -> LowRank:
    """K, S and L over the first half of the step, then L, S and K over the second."""
    first = (dt / 8) * (3 * k1 + k2)
    target, second = X + step, step - first
    rows, columns = target.rows, target.columns
    U = target.space.span((X + first).apply(X.Z_qr[0]))
    V, R = columns.qr(target.adjoint(U))
    K = second.apply(V)
    return orthonormalised(K + tall.times(U, H(R) - rows.inner(U, K)), V, X)
