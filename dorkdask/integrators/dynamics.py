"""The flows of one equation, which share its factorisations."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse

from ..algebra import LowRank, Matrix
from ..caching import cached_property
from ..evaluation import Members, Multiplier, System, increments
from ..model import Ensemble, Values
from ..retractions import Adaptive
from .control.choice import Costs
from .control.march import March
from .control.steps import Timing
from .flows.blocks import BlockFlow, Rest
from .flows.factored import FactorFlow, Units
from .flows.flow import dense_value, evaluated
from .flows.meter import Meter
from .linear.jacobian import Band
from .linear.linear_part import LinearPart
from .linear.solvers import Inverse, Quotient, Similar
from .native.block_steps import BlockCode, BlockSteps


class Dynamics:
    """Makes a flow for any members of a `System`."""

    def __init__(self, system: System) -> None:
        self.system, problem = system, system.problem
        rows = system.partition.rows(problem.shape[0])
        self.meter = Meter(problem.layout, problem.root_weights, rows)
        self.unmass = None if system.mass is None else Inverse(system.mass)
        matrices = system.matrices
        if self.unmass is not None and matrices:
            quotient = Quotient(matrices[0].A, self.unmass)
            matrices = (Matrix(quotient, quotient.dtype),)
        self.linear = LinearPart(matrices)
        self.loop_dt: float | None = getattr(problem, "loop_dt", None)
        self.compiled: dict[Hashable, object] = {}
        """The native code that has been made for it."""

    @cached_property
    def band(self) -> Band | None:
        """For solves with each member's Jacobian matrix, if that is narrow enough."""
        if (pattern := self.system.pattern) is None:
            return None
        band = Band(pattern, pattern.shape[0], self.system.mass)
        return band if band.width <= 100 else None

    @cached_property
    def costs(self) -> Costs:
        """Of evaluating and solving, for one member."""
        size, system = self.system.problem.shape[0], self.system
        linear, solve = _costs(system.matrices[0].A) if system.matrices else (0.0, 0.0)
        mass = 0.0 if system.mass is None else _costs(system.mass)[1]
        return Costs(size, system.cost + mass, linear + mass * bool(linear), solve)

    @cached_property
    def _code(self) -> BlockCode | None:
        return BlockCode.of(self.system)

    def block(self, members: Members, values: Values) -> BlockFlow:
        """The flow of some members at full order."""
        system = self.system
        rest = system.on_blocks(values, len(members))
        flow = BlockFlow(
            rest if system.rest is not None or rest is None else _conforming(rest),  # type: ignore[arg-type]
            self.linear,
            unmass=self.unmass,
            band=lambda: self.band,
            meter=self.meter,
            uses_time=system.uses_time,
            coupled=not isinstance(system.problem, Ensemble),
            loop_dt=self.loop_dt,
        )
        if (kick := system.kick(values, len(members), lazy=False)) is None:
            flow.native = self._code and BlockSteps(self._code, values, len(members))
        else:

            def noise(t: float, dt: float, X: np.ndarray) -> np.ndarray:
                dW = self.increments(members, t, dt)
                X = X if system.noise else X.copy()  # the user's own function may change it
                value = dense_value(lambda t, X: kick(t, X, dW), flow.clipped(t), X)
                return value if self.unmass is None else self.unmass.act(value, False)

            flow.noise = noise
        return flow

    def march(self, members: Members, timing: Timing, double: bool = False) -> March[np.ndarray]:
        """Some members of an ensemble at the start, at full order, perhaps in double precision."""
        ensemble, dtype = self.system.problem, self.system.dtype
        assert isinstance(ensemble, Ensemble)
        values = ensemble.drawn.values(members)
        dtype = np.result_type(dtype, float) if double else dtype
        X = np.array(self._start(ensemble, members, values), dtype, order="C")
        return March(self.block(members, values), timing, [X], members=members)

    def _start(self, ensemble: Ensemble, members: Members, values: Values) -> np.ndarray:
        return ensemble.start(members, values)

    def factored(
        self, members: range, values: Values, rank: int | Adaptive, nonlinear: str, units: Units
    ) -> FactorFlow:
        """The flow of one process's members at low rank."""
        linear, sides = self.linear, (units.rows, units.columns)
        if not units.plain:
            pairs = zip(linear.matrices, sides, strict=False)
            linear = LinearPart(tuple(_similar(A, scale) for A, scale in pairs))
        rest = self.system.on_factors(values)
        flow = FactorFlow(rest, linear, rank, nonlinear, self.unmass, units, bool(self.loop_dt))
        if (kick := self.system.kick(values, len(members), lazy=True)) is not None:

            def noise(t: float, dt: float, Y: LowRank) -> object:
                dW = self.increments(members, t, dt)
                return evaluated(partial(flow.converted, lambda t, X: kick(t, X, dW)), t, Y)

            flow.noise = noise
        return flow

    def increments(self, members: Members, t: float, dt: float) -> np.ndarray:
        """The Wiener increments of the step from `t`."""
        problem = self.system.problem
        step = round((t - problem.t_span[0]) / dt)
        return increments(
            getattr(problem, "noise_seed", 0), self.system.processes, members, step, dt
        )


def _conforming(function: Callable[[float, np.ndarray], object]) -> Rest:
    """A function that works in place would spoil the step, so it gets copies once it has tried."""
    writes = False

    def evaluate(t: float, X: np.ndarray) -> np.ndarray:
        nonlocal writes
        if not writes:
            view = X.view()
            view.flags.writeable = False
            with suppress(ValueError):  # any other cause is raised again below
                return dense_value(function, float(t), view)
            writes = True
        return dense_value(function, float(t), X.copy())

    return evaluate


def _similar(A: Matrix, scale: np.ndarray | None) -> Matrix:
    if scale is None:
        return A
    if isinstance(A.A, np.ndarray):
        return Matrix(scale[:, None] * A.A / scale, A.dtype)
    if scipy.sparse.issparse(A.A):
        left, right = (scipy.sparse.diags_array(d) for d in (scale, 1 / scale))
        return Matrix((left @ A.A @ right).tocsr(), A.dtype)
    return Matrix(Similar(A.A, scale), A.dtype)


def _costs(A: object) -> tuple[float, float]:
    """Of a product with a matrix, and of a solve with it."""
    size = A.shape[0]  # type: ignore[attr-defined]
    if isinstance(A, Multiplier):
        return 25 * size, 25 * size
    if isinstance(A, np.ndarray):
        return size**2 / 5, size**2 / 5
    if not isinstance(A, scipy.sparse.sparray | scipy.sparse.spmatrix):
        return 30 * size, 3000 * size
    entries = A.tocoo()
    if abs(entries.row - entries.col).max(initial=0) <= 1:
        return entries.nnz + size, 20 * size
    # The fill of a sparse factorisation grows with the number of neighbours.
    neighbours = entries.nnz / size
    fill = 40 if neighbours < 4 else 15 * np.log2(size) if neighbours < 6 else 20 * size ** (1 / 3)
    return entries.nnz + size, float(fill) * size
