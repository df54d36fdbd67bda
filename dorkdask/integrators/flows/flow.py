"""The equation as an integrator sees it, at low rank or at full order."""

from collections.abc import Callable, Mapping
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from ...algebra import (
    LowRank,
    Operator,
    advice,
    broadcast,
    combination,
    floating,
    tangent_part,
    traced,
)
from ...errors import DorkTypeError, DorkValueError
from ...retractions import Adaptive, Draws, Retraction, check_precision, rank_control
from ...tall import Axis
from ..linear.linear_part import LinearPart
from .nonlinear import Nonlinear

State = LowRank | np.ndarray
"""A `LowRank` in a low-rank run, and a NumPy array in a full-order one."""

Slope = Operator | np.ndarray
"""A derivative, or a target: a lazy expression at low rank, and an array at full order."""

Rhs = Callable[[float, LowRank], object]

S = TypeVar("S", bound=State)
"""One kind of state."""


class Flow:
    """``dX/dt = linear(X) + rhs(t, X)``, and the way back to a state."""

    low_rank: bool

    def __init__(self, linear: LinearPart, is_linear: bool) -> None:
        self.linear, self.is_linear = linear, is_linear

    def rhs(self, t: float, X: State) -> Slope:
        """The part of the derivative that is not in `linear`."""
        raise NotImplementedError

    def derivative(self, t: float, X: State) -> Slope:
        """The whole derivative."""
        if not self.linear.matrices:
            return self.rhs(t, X)
        return self.linear(X) if self.is_linear else self.linear(X) + self.rhs(t, X)

    def move(self, X: State, target: Slope, retraction: Retraction, final: bool = True) -> State:
        """The state nearest to `target`, found from `X`. `final` is false for an inner stage."""
        assert not isinstance(target, Operator)
        return target

    def tangent(self, A: Slope, X: State) -> Slope:
        """The part of `A` that is tangent at `X`."""
        return A


@runtime_checkable
class Integrator(Protocol):
    """A time scheme."""

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        """The state at ``t + dt``. `previous` is that at ``t - dt``, and None in the first step."""


class LowRankFlow(Flow):
    """For states that are `LowRank`."""

    low_rank = True

    def __init__(
        self, rhs: Rhs | None, linear: LinearPart, rank: int | Adaptive, nonlinear: str = "auto"
    ) -> None:
        super().__init__(linear, rhs is None)
        self._rhs = rhs
        self.rank, self.control, self.draws = rank, rank_control(rank), Draws()
        promised = rank.tol if isinstance(rank, Adaptive) and rank.angle is None else None
        self.nonlinear = Nonlinear(nonlinear, promised)
        self._allowed_rate = 0.0

    @property
    def discarded(self) -> float:
        """The relative errors of the initial state and of every step so far, added up."""
        return self.control.discarded

    def first(self, A: Operator) -> LowRank:
        """The initial state `A` at a low rank."""
        check_precision(self.rank, floating(A.dtype))
        X, self.control.discarded = self.control.first(A)
        return X

    def advance(
        self, integrator: Integrator, t: float, dt: float, X: LowRank, previous: LowRank | None
    ) -> LowRank:
        """Take one step, and account for what it discards."""
        self.begin_step(X, dt)
        Y = integrator.step(self, t, dt, X, previous)
        self.end_step()
        if not isinstance(Y, LowRank):
            raise DorkTypeError("the integrator's step must return a LowRank; end it in flow.move")
        return Y

    def begin_step(self, X: LowRank, dt: float) -> None:
        """Prepare for the moves of a step from `X`."""
        self._start, self.draws.count = X, 0
        self._allowed_rate = (self.control.allowance(self.draws.step) or 0.0) / dt

    def end_step(self) -> None:
        """Count the step, and what it discarded."""
        self.control.discarded += self.control.latest
        self.draws.step += 1

    def state(self) -> dict[str, dict[str, object]]:
        """A copy of all that steps change, fit for JSON."""
        ledger: dict[str, object] = {"step": self.draws.step, **self.control.state()}
        return {"ledger": ledger, "nonlinear": self.nonlinear.state()}

    def restore(self, state: Mapping[str, Mapping]) -> None:
        """Go back to a `state`, to resume a run or to undo a step."""
        self.draws = Draws(state["ledger"]["step"])
        self.control.restore(state["ledger"])
        self.nonlinear.restore(state["nonlinear"])

    def rhs(self, t: float, X: LowRank) -> Operator:  # type: ignore[override]
        F = evaluated(self._rhs, t, X)
        return self.nonlinear.resolve(F, X, self.draws, self._allowed_rate)

    def tangent(self, A: Operator, X: LowRank) -> Operator:  # type: ignore[override]
        return tangent_part(A, X)

    def move(  # type: ignore[override]
        self, X: LowRank, target: Operator, retraction: Retraction, final: bool = True
    ) -> LowRank:
        Y = retraction(X, combination([(target, 1), (X, -1)]))
        if not isinstance(Y, LowRank) or Y.columns.total != X.columns.total:
            raise DorkTypeError(
                f"{retraction!r} must return a LowRank; on workers, build it with the built-in "
                "retractions, because Z holds only one worker's members"
            )
        return self.settle(Y, target, final)

    def settle(self, Y: LowRank, target: Operator, final: bool = True) -> LowRank:
        """Give `Y`, which approximates `target`, the rank that the run asks for."""
        Y = self.control.adapt(self._start, Y, target, self.draws, final)
        if final:
            self.control.measure(self._start, Y, target, self.draws)
        return Y


def evaluated(rhs: Rhs | None, t: float, X: LowRank) -> Operator:
    """``rhs(t, X)`` as an expression, or advice on what `rhs` does that a `LowRank` cannot."""
    return _conformed(traced(_value, rhs, t, X), X.rows, X.columns, X.dtype)


def dense_value(rhs: Callable[..., object] | None, t: float, X: np.ndarray) -> np.ndarray:
    """``rhs(t, X)`` as a new array of the shape of `X`."""
    value = _value(rhs, t, X)
    if type(value) is np.ndarray and value.shape == X.shape and value.dtype.kind in "fc":
        return value.copy("K")  # rhs may fill the same array for the next stage
    F = _conformed(value, Axis(len(X)), Axis(X.shape[1]), X.dtype)
    return F.to_dense().astype(floating(F.dtype), copy=False)


def _value(rhs: Callable[[float, S], object] | None, t: float, X: S) -> object:
    value = 0.0 if rhs is None else rhs(t, X)
    if value is None:
        raise DorkTypeError("rhs returned None; it must return the time derivative")
    return value


def _conformed(value: object, rows: Axis, columns: Axis, dtype: np.dtype) -> Operator:
    """What `rhs` returned, as an operator that is laid out like the state."""
    try:
        F = broadcast(value, rows, columns, dtype)
    except DorkValueError as error:
        raise DorkValueError(f"rhs returned the wrong shape: {error}") from None
    except DorkTypeError as error:
        raise DorkTypeError(f"rhs returned no matrix ({error}); {advice.GENERAL}") from None
    if F.rows is rows and F.columns is columns:
        return F
    return combination([(broadcast(0.0, rows, columns, dtype), 1), (F, 1)])
