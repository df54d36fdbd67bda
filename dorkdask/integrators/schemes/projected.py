"""Projected Runge-Kutta methods (Kieri and Vandereycken)."""

from dataclasses import dataclass
from functools import partial

from ...algebra import LowRank, Operator, as_operator
from ...retractions import TruncatedSVD
from ..flows.flow import Flow, Slope, State
from .runge_kutta import RungeKutta, weighted


@dataclass(frozen=True, repr=False)
class ProjectedRK(RungeKutta):
    """Each slope is projected onto its tangent space, and each stage is a truncated SVD.

    Parameters
    ----------
    order : int
        1 to 4. By default 2, or the order of `tableau`.
    tableau : Tableau, optional

    References
    ----------
    Kieri and Vandereycken (2019, doi:10.1515/cmam-2018-0029).

    Examples
    --------
    >>> ProjectedRK(2)
    ProjectedRK(order=2)
    """

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        Y, slopes, tangents, time = X, [], [], t
        for weights, final in self.stages():
            slopes.append(flow.derivative(time, Y))
            tangents.append(flow.tangent(slopes[-1], Y))
            # The target is not projected, so that a rank rule sees what the projection drops.
            retraction = partial(_along, weighted(weights, tangents, dt))
            Y = flow.move(X, X + weighted(weights, slopes, dt), retraction, final)
            time = t + sum(weights) * dt
        return Y


def _along(projected: Slope, X: LowRank, step: Operator) -> LowRank:
    """Retract the projected step in place of the whole one."""
    return TruncatedSVD()(X, as_operator(projected))
