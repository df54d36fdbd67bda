"""The flow of a dense block of members: at full order, or on their coefficients."""

from collections.abc import Callable

import numpy as np

from ...algebra import BlockOperator
from ...errors import DorkTypeError
from ...tall import Rows
from ..linear.jacobian import Band, Map, dominant, rounds_of
from ..linear.linear_part import LinearPart
from .flow import Flow, Integrator, Slope, State
from .meter import Meter
from .whole_steps import Spy, WholeSteps

Rest = Callable[[float, np.ndarray], np.ndarray]


class BlockFlow(Flow):
    """``mass @ dX/dt = linear(X) + rest(t, X)``, where `rest` returns a new array.

    With `loop_dt`, `rest` is the state after a step of that length.

    Attributes
    ----------
    bounds
        The times to which that of an evaluation is clipped.
    noise
        ``mass⁻¹ Σ gₖ dWₖ`` from the time, the length of the step and the state.
    watch
        If set, it is called in place of `rest` for the stages of a step.
    native, spy
        What takes whole steps in native code, and what `watch` is for such steps.
    sized
        A state whose `sizes` are known, and these.
    """

    low_rank = False

    def __init__(
        self,
        rest: Rest | None,
        linear: LinearPart,
        *,
        unmass: BlockOperator | None = None,
        band: Callable[[], Band | None] = lambda: None,
        meter: Meter | None = None,
        uses_time: bool = True,
        coupled: bool = False,
        loop_dt: float | None = None,
    ) -> None:
        super().__init__(linear, rest is None)
        self.band, self.meter, self.uses_time = band, meter, uses_time
        self.rest, self._unmass, self._coupled = rest, unmass, coupled
        self.bounds, self._loop_dt = (-np.inf, np.inf), loop_dt
        self.noise: Callable[[float, float, np.ndarray], np.ndarray] | None = None
        self.watch: Rest | None = None
        self.native: WholeSteps | None = None
        self.spy: Spy | None = None
        self.sized: tuple[np.ndarray, np.ndarray] | None = None
        self._last: tuple[float, State, np.ndarray] | None = None

    def clipped(self, t: float) -> float:
        """The time at which the model is evaluated for `t`."""
        return min(max(t, self.bounds[0]), self.bounds[1])

    def advance(
        self,
        integrator: Integrator,
        t: float,
        dt: float,
        X: np.ndarray,
        previous: np.ndarray | None,
    ) -> np.ndarray:
        """Take one step."""
        return np.asarray(integrator.step(self, t, dt, X, previous))

    def rhs(self, t: float, X: State) -> np.ndarray:
        assert isinstance(X, np.ndarray)
        return self._evaluated(self.watch or self.rest, t, X)

    def _evaluated(self, rest: Rest | None, t: float, X: np.ndarray) -> np.ndarray:
        if rest is None:
            return np.zeros_like(X)
        value = rest(self.clipped(t), X)
        if value.dtype.kind == "c" != X.dtype.kind:
            raise DorkTypeError("rhs made a real state complex; give a complex initial state")
        return value if self._unmass is None else self._unmass.act(value, False)

    def derivative(self, t: float, X: State) -> np.ndarray:
        # The slope that ends one step begins the next.
        last, t = self._last, self.clipped(t)
        if last is not None and last[1] is X and last[0] == t:
            return last[2]
        self._last = t, X, np.asarray(super().derivative(t, X))
        return self._last[2]

    def settled(self, Y: State, like: np.ndarray) -> np.ndarray:
        """The end of a step, in the type of its start."""
        return np.asarray(Y, like.dtype)

    def forget(self) -> None:
        """Drop the last slope and state, which are as large as the block."""
        self._last = self.sized = None

    def _massless(self, t: float) -> Map:
        """``mass @ dX/dt``."""
        rest, linear, t = self.rest, self.linear, self.clipped(t)
        if rest is None or not linear.matrices:
            return linear.times_mass if rest is None else lambda X: rest(t, X)
        return lambda X: linear.times_mass(X) + rest(t, X)

    def _rows(self, X: np.ndarray) -> Rows:
        return Rows(len(X)) if self.meter is None else self.meter.rows

    def not_finite(self, X: np.ndarray) -> int | None:
        """The first column that holds NaN or infinity, if one does."""
        none = np.zeros(X.shape[1], bool)
        found = self._rows(X).max(none if np.isfinite(X).all() else ~np.isfinite(X).all(axis=0))
        return int(found.argmax()) if found.any() else None

    def _typical(self, X: np.ndarray) -> np.ndarray | float:
        return 1.0 if self.meter is None else self.meter.typical(X)

    def resolvent(
        self, t: float, X: np.ndarray, h: float, typical: np.ndarray | None = None
    ) -> Map:
        """``(I − hJ)⁻¹``, with each member's Jacobian matrix at `X`."""
        band = self.band()
        assert band is not None
        sizes = self._typical(X) if typical is None else typical
        return band.resolvent(self._massless(t), X, h, sizes)

    def stiffness(self, t: float, X: np.ndarray, whole: bool, h: float = 0) -> tuple[float, bool]:
        """`dominant` for the whole derivative, or for `rhs` alone, perhaps after a solve with h."""

        def f(Y: np.ndarray) -> np.ndarray:
            value = self._evaluated(self.rest, t, Y)
            value = self.linear.solve(h, value) if h else value
            return value + self.linear(Y) if whole and self.linear.matrices else value

        typical, shape, rows = self._typical(X), X.shape, self._rows(X)
        if not self._coupled:
            native = self.native and not h and self.native.rounds(self.clipped(t), X, whole)
            return dominant(native or rounds_of(f, rows), X, typical, rows)
        # The columns of a Problem are one system.
        x, typical = X.reshape(-1, 1), np.broadcast_to(typical, shape).reshape(-1, 1)
        rows = Rows(X.size)
        iterate = rounds_of(lambda y: f(y.reshape(shape)).reshape(-1, 1), rows)
        return dominant(iterate, x, typical, rows)

    def rates(self, t: float, X: np.ndarray) -> np.ndarray:
        """For each row, how fast its slope answers a rough change of the state."""
        nudge = 1e-8 * np.asarray(self._typical(X))
        rows = self._rows(X)
        rough = rows.own(np.random.default_rng(0).random((rows.total, min(X.shape[1], 4))))
        f, count = self._massless(t), X.shape[1]
        base = X + 30 * nudge
        push = nudge * rough[:, np.arange(count) % rough.shape[1]]
        change = f(base + push) - f(base)
        change = change if self._loop_dt is None else (change - push) / self._loop_dt
        change = change if self._unmass is None else self._unmass.act(change, False)
        return np.nan_to_num(abs(change[:, :4] / nudge).max(axis=1), posinf=0)

    def rounding(self, t: float, X: np.ndarray, each: bool = False) -> np.ndarray:
        """For each field that is zero, the norm that rounding alone gives its slope.

        With `each` there is a column for each member, and otherwise the field must be zero in all.
        """
        assert self.meter is not None
        empty = self.meter.norms(X) == 0
        empty = empty if each else empty.all(axis=1)
        if not empty.any() or empty.all():
            return np.zeros(empty.shape)
        rows = self.meter.rows
        jitter = 1 + 1e-15 * rows.own(np.random.default_rng(0).standard_normal((rows.total, 1)))
        slopes = [Flow.derivative(self, t, Y) for Y in (X, X * jitter)]
        norms = self.meter.norms(slopes[1] - slopes[0])
        return empty * np.nan_to_num(norms if each else norms.max(axis=1))

    def roughness(self, t: float, X: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """For each field, the norm of its slope's rounding errors.

        That is a second difference, in which each field changes by its share of itself.
        """
        assert self.meter is not None
        rows, sizes = self.meter.rows, self.meter.scale(1 / shares, weighted=False)[:, None]
        nudge = X * sizes * rows.own(np.random.default_rng(0).standard_normal((rows.total, 1)))
        f = self._massless(t)
        change = f(X + nudge) - 2 * f(X) + f(X - nudge)
        change = change if self._unmass is None else self._unmass.act(change, False)
        return self.meter.norms(change).max(axis=1)

    def sizes(self, X: Slope) -> np.ndarray:
        """The norm of each field and member. The columns of a `Problem` count as one."""
        assert self.meter is not None
        if self.sized is not None and self.sized[0] is X:
            return self.sized[1]
        norms = self.meter.norms(np.asarray(X))
        return np.hypot.reduce(norms, axis=1, keepdims=True) if self._coupled else norms
