"""The flow of a model's low-rank state, in variables that weigh its fields and cells alike."""

from collections.abc import Callable

import numpy as np

from ...algebra import BlockOperator, LowRank, Operator, Scaled, as_operator, product_of
from ...errors import BlowUpError, DorkTypeError
from ...retractions import Adaptive
from ..linear.linear_part import LinearPart
from .flow import LowRankFlow, Rhs, Slope, State, evaluated

_PROBES = 4


class Units:
    """The state that is evolved is ``diag(rows) X diag(columns)``. Either may be None."""

    def __init__(self, rows: np.ndarray | None, columns: np.ndarray | None = None) -> None:
        self.rows, self.columns = rows, columns
        self.plain = rows is None and columns is None

    def scaled(self, A: Operator) -> Operator:
        """From the model's units."""
        return A if self.plain else Scaled(A, self.rows, self.columns)

    def unscaled(self, Y: LowRank) -> LowRank:
        """To the model's units, with orthonormal modes."""
        if self.plain:
            return Y
        U, Z = (
            A if d is None else A / d[:, None] for A, d in ((Y.U, self.rows), (Y.Z, self.columns))
        )
        Q, R = Y.rows.qr(U)
        return LowRank.from_factors(Q, Z @ R.conj().T, Y.rows, Y.columns)


class FactorFlow(LowRankFlow):
    """As `BlockFlow`, for a `LowRank`."""

    def __init__(
        self,
        rest: Rhs | None,
        linear: LinearPart,
        rank: int | Adaptive,
        nonlinear: str,
        unmass: BlockOperator | None,
        units: Units,
        is_loop: bool = False,
    ) -> None:
        super().__init__(rest and self._in_units(rest), linear, rank, nonlinear)
        self._unmass, self.units = unmass and as_operator(unmass), units
        self.bounds, self._span, self._is_loop = (-np.inf, np.inf), np.inf, is_loop
        self.noise: Callable[[float, float, LowRank], object] | None = None

    def expect_long_steps(self, span: float) -> None:
        """Suit a scheme of high order, in a run of this length."""
        self._span, self.nonlinear.uses = span, 4

    def begin_step(self, X: LowRank, dt: float) -> None:
        # A run of a few steps need not save its allowance for a hundred more.
        self.control.share = 0.3 * dt / self._span
        super().begin_step(X, 1.0 if self._is_loop else dt)  # a loop's terms are no rates

    def _in_units(self, rest: Rhs) -> Rhs:
        def evaluate(t: float, Y: LowRank) -> object:
            return self.converted(rest, min(max(t, self.bounds[0]), self.bounds[1]), Y)

        return evaluate

    def converted(self, function: Rhs, t: float, Y: LowRank) -> object:
        """``mass⁻¹ function(t, X)``, from and to the variables that are evolved."""
        if self._unmass is None and self.units.plain:
            return function(t, Y)
        F = evaluated(function, t, self.units.unscaled(Y))
        return self.units.scaled(F if self._unmass is None else product_of(self._unmass, F))

    def try_on(self, t: float, X: LowRank) -> Operator:
        """Call `rhs`, and leave no trace of that."""
        return evaluated(self._rhs, t, X)

    def settled(self, Y: State, like: LowRank) -> LowRank:
        """The end of a step, in the layout and type of its start."""
        assert isinstance(Y, LowRank)
        if Y.dtype.kind == "c" != like.dtype.kind:
            raise DorkTypeError("rhs made a real state complex; give a complex initial state")
        Y = Y.laid_out(like.rows, like.columns, like.dtype).detached()
        # The next step needs this factorisation anyway, and all workers have the same R.
        if not np.isfinite(Y.Z_qr[1]).all():
            raise BlowUpError
        return Y

    def sizes(self, A: Slope) -> np.ndarray:
        """The norm, as that of one field and member. For an expression it is an estimate."""
        if isinstance(A, LowRank):
            return np.array([[A.norm()]])
        assert isinstance(A, Operator)
        probes = A.columns.random(_PROBES, (11, self.draws.step), A.dtype)
        return np.array([[A.space.norms(A.apply(probes))[0] / _PROBES**0.5]])
