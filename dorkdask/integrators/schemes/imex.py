"""Schemes that are implicit in the linear part and explicit in the rest.

``I − hL`` is factored once for each ``h``, and solves act on the r columns of a factor. Automatic
steps are rounded to powers of ∛2, so that they meet the same ``h`` again. Each stage is retracted.
"""

from dataclasses import dataclass
from typing import ClassVar

from ...retractions import Retraction, SubspaceIteration, check_retraction
from ..flows.flow import Flow, Slope, State
from .additive import PAIRS
from .low_order import Stiff
from .stack import Stack

_SWEEP = SubspaceIteration()

_GAMMA = 1 - 0.5**0.5
_DELTA = 1 - 1 / (2 * _GAMMA)


@dataclass(frozen=True)
class IMEX(Stiff):
    """Implicit-explicit Runge-Kutta, and the default when `linear` is one matrix.

    Order 1 is forward-backward Euler. Order 2 is the (2, 2, 2) scheme of Ascher, Ruuth and Spiteri
    (1997, doi:10.1016/S0168-9274(97)00056-1), and orders 3 and 4 are the pairs of Kennedy and
    Carpenter (2003). All are L-stable and have no parasitic mode, so they suit long horizons.

    Parameters
    ----------
    order : 1 to 4
    retraction : retraction, optional
        By default ``SubspaceIteration()``.

    Examples
    --------
    >>> stiff = dk.Problem(lambda t, X: 1e6, np.zeros((2, 2)), (0, 1), linear=-1e6 * np.eye(2))
    >>> dk.solve(stiff, IMEX(2), dt=0.1, rank=1).dork.field()[-1, 0].values.round(6)
    array([1., 1.])
    """

    highest: ClassVar[int] = 4

    @property
    def error_order(self) -> int:
        """The power of dt in the estimate of `attempt`, or 0 if there is none."""
        return self.order if self.order in PAIRS else 0

    def attempt(self, flow: Flow, t: float, dt: float, X: State) -> tuple[State, Slope]:
        """The next state, and an estimate of its error."""
        Y, error = PAIRS[self.order].attempt(flow, t, dt, X, self.retraction or _SWEEP, True)
        assert error is not None
        return Y, error

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        retraction, solve = self.retraction or _SWEEP, flow.linear.solve
        if self.order in PAIRS:
            return PAIRS[self.order].attempt(flow, t, dt, X, retraction, False)[0]
        if self.order == 1:
            return flow.move(X, solve(dt, X + dt * flow.rhs(t, X)), retraction)
        h, stack = _GAMMA * dt, Stack(X, 4)
        stack.push(flow.rhs(t, X))
        Y = flow.move(X, solve(h, stack.combine([1, h])), retraction, final=False)
        stack.push(flow.rhs(t + h, Y))
        stack.push(Y)
        # The stage's own equation gives its linear term, with no product by the stiff matrix.
        c = (1 - _GAMMA) / _GAMMA
        known = stack.combine([1 - c, _DELTA * dt - c * h, (1 - _DELTA) * dt, c])
        return flow.move(Y, solve(h, known), retraction)


@dataclass(frozen=True)
class CrankNicolsonLeapfrog:
    """Crank-Nicolson for `linear` and leapfrog for `rhs`, with one retraction for each step.

    It is of order 2 and the cheapest scheme, but leapfrog has a parasitic mode that grows where
    the solution is damped. For long horizons use `IMEX`. The first step is ``IMEX(1)``. Later
    ones retract ``2 (I − hL)⁻¹ (Xₙ₋₁ + h rhs(Xₙ)) − Xₙ₋₁``, where ``L`` is `linear`.

    Parameters
    ----------
    retraction : retraction, optional
        By default ``SubspaceIteration()``.

    References
    ----------
    Ascher, Ruuth and Wetton (1995, doi:10.1137/0732037).

    Examples
    --------
    >>> kpp = dk.problems.fisher_kpp(points=50, members=20)
    >>> dk.solve(kpp, CrankNicolsonLeapfrog(), dt=0.05, rank=8).sizes["mode"]
    8
    """

    retraction: Retraction | None = None

    def __post_init__(self) -> None:
        if self.retraction is not None:
            check_retraction("retraction", self.retraction)

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        slope, solve = flow.rhs(t, X), flow.linear.solve
        if previous is None:
            target = solve(dt, X + dt * slope)
        else:
            target = 2 * solve(dt, previous + dt * slope) - previous
        return flow.move(X, target, self.retraction or _SWEEP)
