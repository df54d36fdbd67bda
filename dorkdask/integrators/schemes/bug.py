"""The basis-update and Galerkin integrator (Ceruti, Kusch and Lubich)."""

from dataclasses import dataclass

from ... import tall
from ...algebra import LowRank, Operator
from ...retractions import truncated
from ...tall.dense import H
from ..flows.flow import Flow, Slope, State
from .low_order import LowOrder


@dataclass(frozen=True)
class BUG(LowOrder):
    """Double both bases, take a Galerkin step in them, and truncate.

    Order 1 extends the bases to ``[U, k₁ V]`` and ``[V, k₁ᴴ U]``, where ``k₁`` is the slope, and
    projects Euler's step onto both. Order 2 is the midpoint variant: it takes half such a step
    without truncating, extends those bases with the slope ``k₂`` there, and projects ``X + h k₂``.
    At a fixed rank r its midpoint has rank 2r.

    Parameters
    ----------
    order : 1 or 2

    References
    ----------
    Order 1: Ceruti, Kusch and Lubich (2022, doi:10.1007/s10543-021-00907-7).
    Order 2: Ceruti, Einkemmer, Kusch and Lubich (2024, doi:10.1007/s10543-024-01032-x).

    Examples
    --------
    >>> source = np.diag([0.0, 1.0, 0.0, 0.0])
    >>> problem = dk.Problem(lambda t, X: source, np.diag([1.0, 0, 0, 0]), (0, 1))
    >>> dk.solve(problem, BUG(2), dt=0.5, tol=1e-8).singular_values[-1, :2].values
    array([1., 1.])
    """

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        Y, slope = X, flow.derivative(t, X)
        if self.order == 2:
            Y = flow.move(X, X + (dt / 2) * slope, _Galerkin(X, slope), final=False)
            slope = flow.derivative(t + dt / 2, Y)
        return flow.move(X, X + dt * slope, _Galerkin(Y, slope))


@dataclass(frozen=True)
class _Galerkin:
    """Projects onto the bases of `point`, each joined by its image under `slope`."""

    point: State
    slope: Slope

    def __call__(self, X: LowRank, step: Operator) -> LowRank:
        assert isinstance(self.point, LowRank) and isinstance(self.slope, Operator)
        target, U, V = X + step, self.point.U, self.point.Z_qr[0]
        rows, columns = target.rows, target.columns
        left = target.space.span(tall.hstack([U, self.slope.apply(V)]))
        right, _ = columns.qr(tall.hstack([V, self.slope.adjoint(U)]))
        S = rows.inner(left, target.apply(right))
        Y = LowRank.from_factors(left, columns.adopt(tall.times(right, H(S))), rows, columns)
        return truncated(Y, min(S.shape), near=X.U)
