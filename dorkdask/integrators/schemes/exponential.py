"""Exponential Runge-Kutta schemes.

With ``fᵢ`` for `rhs` at stage i, order 1 retracts ``T = exp(hL) X + h φ₁(hL) f₁``, and order 2
then ``T + h φ₂(hL) (f₂ − f₁)``. The integrating factor applies the explicit method of that order
to ``exp(−tL) X``, with one sweep for each stage.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from operator import add
from typing import ClassVar

from ...retractions import GradientDescent, SubspaceIteration
from ..flows.flow import Flow, Slope, State
from .low_order import Stiff
from .runge_kutta import STANDARD, weighted

_SWEEP = SubspaceIteration()
_TWO_SWEEPS = GradientDescent(_SWEEP, 2)

# Order 3 estimates its error by the distance from the midpoint rule. Order 4 takes one more slope,
# at 3/4 of the step, and finds how far that is from the parabola through the others.
_MIDPOINT = (1 / 6, -1 / 3, 1 / 6)
_FIFTH_STAGE, _PARABOLA = (3 / 16, 9 / 32, 9 / 32, 0), (-1 / 4, 3 / 4, 3 / 4, 3 / 4, -2)


@dataclass(frozen=True)
class ExponentialRK(Stiff):
    """Exponential time differencing, for a linear part that is stiff or a pair ``(A, B)``.

    The linear part is integrated exactly, so its stiffness does not limit the step, and a
    constant `rhs` gives no error in time. Orders 2 and 3 are the schemes of Cox and Matthews, and
    order 4 is Krogstad's.

    Parameters
    ----------
    order : 1 to 4
    retraction : retraction, optional
        By default two sweeps of ``SubspaceIteration()``, because the steps can be long.
    integrating_factor : bool
        Use Lawson's form, which is an explicit Runge-Kutta method in a frame that moves with the
        linear part. It is cheaper, and more accurate where that part makes the solution oscillate,
        as in Schrödinger equations. Where it damps strongly, steady states come out wrong.

    References
    ----------
    Cox and Matthews (2002, doi:10.1006/jcph.2002.6995).
    Krogstad (2005, doi:10.1016/j.jcp.2004.08.006).
    The integrating factor: Lawson (1967, doi:10.1137/0704033).

    Examples
    --------
    >>> A = -1e6 * np.eye(2)
    >>> stiff = dk.Problem(lambda t, X: 2e6, np.zeros((2, 2)), (0, 1), linear=(A, A))
    >>> dk.solve(stiff, ExponentialRK(1), dt=1, rank=1).dork.field()[-1, 0].values.round(6)
    array([1., 1.])
    """

    _: KW_ONLY
    integrating_factor: bool = False

    highest: ClassVar[int] = 4

    @property
    def error_order(self) -> int:
        """The power of dt in the estimate of `attempt`, or 0 if there is none."""
        return self.order if self.order > 2 else 0

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        return self._advance(flow, t, dt, X, False)[0]

    def attempt(self, flow: Flow, t: float, dt: float, X: State) -> tuple[State, Slope]:
        """The next state, and an estimate of its error."""
        Y, error = self._advance(flow, t, dt, X, True)
        return Y, 0 * X if error is None else error

    def _advance(
        self, flow: Flow, t: float, dt: float, X: State, estimate: bool
    ) -> tuple[State, Slope | None]:
        if flow.is_linear:
            # The target has the rank of X, so one sweep is exact.
            return flow.move(X, flow.linear.phi(0, dt, X), self.retraction or _SWEEP), None
        form = self._lawson if self.integrating_factor else self._differencing
        return form(flow, t, dt, X, estimate)

    def _differencing(
        self, flow: Flow, t: float, dt: float, X: State, estimate: bool
    ) -> tuple[State, Slope | None]:
        retraction, phi, k1 = self.retraction or _TWO_SWEEPS, flow.linear.phi, flow.rhs(t, X)

        def reached(share: float, *terms: Slope) -> Slope:
            """The solution if `rhs` at ``t + s dt`` were ``Σ sʲ terms[j] / j!``."""
            h = share * dt
            driven = ((h * share**j) * phi(j + 1, h, term) for j, term in enumerate(terms))
            return reduce(add, driven, phi(0, h, X))

        def stage(near: State, share: float, *terms: Slope) -> tuple[State, Slope]:
            Y = flow.move(near, reached(share, *terms), retraction, final=False)
            return Y, flow.rhs(t + share * dt, Y)

        if self.order <= 2:
            target = reached(1, k1)
            Y = flow.move(X, target, retraction, final=self.order == 1)
            if self.order == 2:
                Y = flow.move(Y, target + dt * phi(2, dt, flow.rhs(t + dt, Y) - k1), retraction)
            return Y, None
        halfway, middle = stage(X, 0.5, k1)
        if self.order == 3:
            Y, last = stage(halfway, 1, 2 * middle - k1)
        else:
            halfway, again = stage(halfway, 0.5, k1, 4 * (middle - k1))
            Y, last = stage(halfway, 1, k1, 2 * (again - k1))
            middle = (middle + again) / 2
        rise, bend = 4 * middle - 3 * k1 - last, 4 * (k1 - 2 * middle + last)
        Y = flow.move(Y, reached(1, k1, rise, bend), retraction)
        if not estimate:
            return Y, None
        if self.order == 3:
            return Y, (dt / 4) * phi(3, dt, bend)
        fifth = stage(Y, 0.75, k1, rise, bend)[1]
        return Y, dt * phi(1, dt, weighted(_PARABOLA, [k1, middle, middle, last, fifth], 1))

    def _lawson(
        self, flow: Flow, t: float, dt: float, X: State, estimate: bool
    ) -> tuple[State, Slope | None]:
        retraction, tableau = self.retraction or _SWEEP, STANDARD[self.order]
        slopes, times = [flow.rhs(t, X)], [0.0]

        def carried(share: float, weights: Sequence[float], start: State | None) -> Slope:
            """The start and the weighted slopes, each carried on by the linear part."""
            at: dict[float, Slope] = {} if start is None else {0.0: start}
            for time, weight, slope in zip(times, weights, slopes, strict=False):
                if weight:
                    term = (dt * weight) * slope
                    at[time] = at[time] + term if time in at else term
            phi = flow.linear.phi
            return reduce(
                add, (A if s == share else phi(0, (share - s) * dt, A) for s, A in at.items())
            )

        def stage(near: State, weights: Sequence[float]) -> State:
            share = sum(weights)
            Y = flow.move(near, carried(share, weights, X), retraction, final=False)
            slopes.append(flow.rhs(t + share * dt, Y))
            times.append(share)
            return Y

        Y = flow.move(reduce(stage, tableau.a[1:], X), carried(1, tableau.b, X), retraction)
        if not estimate:
            return Y, None
        if self.order == 4:
            stage(Y, _FIFTH_STAGE)
        return Y, carried(1, _MIDPOINT if self.order == 3 else _PARABOLA, None)
