"""One process's share of a low-rank state: the modes, and the coefficients of some columns."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import count

import numpy as np

from ... import tall
from ...algebra import Blockwise, Factored, LowRank, Operator, floating
from ...caching import cached_property
from ...errors import BlowUpError, DorkValueError, collecting
from ...integrators import FactorFlow, March, Pace, Step, Units
from ...model import Ensemble, Problem, Values
from ...pilots import Unfit
from ...retractions import Adaptive
from ...store import Sink, Writer
from ...tall import Axis, Tall, dense
from ..plan.job import Job
from ..plan.matrix_plan import first_step, pays
from ..plan.resources import dense_fits
from .companion import Companion, richer
from .factor_outputs import FactorOutputs

_COMPANION = 2
"""The first of a checkpoint's time levels that hold the companion."""


def initial_state(ensemble: Ensemble, columns: Axis, values: Values) -> Operator:
    """Of the members on one worker, never held all at once."""
    first, last = columns.start, columns.start + columns.size
    rows, A = Axis(ensemble.shape[0]), ensemble.operator
    if isinstance(A, Factored) and A.shape == ensemble.shape:
        U, Z = tall.compute(A.left), tall.compute(A.right[first:last])
        return (LowRank.from_factors if isinstance(A, LowRank) else Factored)(U, Z, rows, columns)

    def columns_at(block: slice) -> np.ndarray:
        return ensemble.start(range(first, last)[block], {n: v[block] for n, v in values.items()})

    return Blockwise(columns_at, rows, columns, ensemble.dtype)


def units_of(job: Job, norms: np.ndarray) -> Units:
    """Those in which fields of these norms, and all cells, count alike."""
    problem = job.problem
    rows = job.dynamics.meter.scale(norms) if len(norms) > 1 else problem.root_weights
    return Units(rows, problem.column_root_weights)


def saved_factors(job: Job, units: Units, Y: LowRank) -> tuple[Tall, Tall, np.ndarray]:
    """The modes, coefficients and singular values that a snapshot has for a scaled state."""
    if len(job.problem.layout.fields) > 1:
        assert units.rows is not None
        return Y.U / units.rows[:, None], Y.Z, Y.singular_values()
    X = units.unscaled(Y)
    return X.U, X.Z, X.singular_values()


class FactorStepper:
    """Every member takes part in each retraction."""

    def __init__(self, job: Job, columns: Axis) -> None:
        rank, problem = job.rank, job.problem
        assert rank is not None
        members, values = range(columns.start, columns.start + columns.size), {}
        if isinstance(problem, Ensemble):
            values = problem.drawn.values(members)
            self._initial = initial_state(problem, columns, values)
        else:
            self._initial = problem.operator
        if isinstance(rank, Adaptive) and job.strategy.strictness > 1:
            least = 20 * float(np.finfo(floating(job.dtype)).eps)
            rank = replace(rank, tol=max(rank.tol / job.strategy.strictness, least))
        self._job, self._units = job, units_of(job, np.array(job.strategy.norms))
        self._rows, self._columns = self._initial.rows, self._initial.columns
        self._flow = job.dynamics.factored(members, values, rank, job.nonlinear, self._units)
        self._march: March[LowRank] = March(self._flow, job.timing, [])
        self.outputs = FactorOutputs(job.outputs, self._columns, values) if job.outputs else None
        self._companion: Companion[LowRank] | None = None
        if isinstance(problem, Problem) and job.strategy.witnesses:
            rank = richer(rank, problem.shape, job.dtype)
            self._finer = job.dynamics.factored(members, {}, rank, job.nonlinear, self._units)
            self._companion = Companion(March(self._finer, job.timing, []))
        if isinstance(problem, Problem) and job.schedule.automatic:
            for flow in (self._flow, self._finer) if self._companion else (self._flow,):
                flow.expect_long_steps(job.schedule.end - job.schedule.start)

    @property
    def notes(self) -> list[str]:
        """The choices that were made for the user."""
        return self._flow.nonlinear.notes

    method = ""

    def begin(self) -> None:
        """Compress the initial state, and try `rhs` on it."""
        job, X = self._job, self._first(self._flow)
        self._march.levels, slope = [X], self._flow.try_on(job.schedule.start, X)
        if isinstance(job.problem, Problem) and job.schedule.automatic:
            self._march.pace.dt = first_step(job, self._flow, X, slope)
        if self.outputs is not None:
            self.outputs.arrived(self._place, self._factors)
        if self._companion is not None:
            with collecting([]):
                self._companion.march.levels = [self._first(self._finer)]

    def _first(self, flow: FactorFlow) -> LowRank:
        try:
            X = flow.first(self._units.scaled(self._initial))
            X = X.laid_out(self._rows, self._columns, self._job.dtype)
            return flow.settled(X, X)
        except BlowUpError:
            raise DorkValueError("the initial state holds NaN or infinite values") from None

    def advance(self, step: int, limit: float) -> None:
        """Come to a place in the schedule, or beyond it but not beyond the time `limit`."""
        job, march = self._job, self._march
        frugal = job.strategy.frugal and isinstance(job.problem, Problem)
        t = job.schedule.label(step)
        while not march.reached(step, t) or (self.outputs and not self.outputs.is_at_edge):
            if frugal and not pays(job.problem.shape, march.levels[0].rank) and self._may_leave:
                raise Unfit("cost", march.pace.t, 0.0)
            steps = march.advance(limit) if self.outputs is None else self._to_a_node(limit)
            if self._companion is not None:
                self._companion.follow(steps)

    @property
    def t(self) -> float:
        """Of the state."""
        return self._march.pace.t

    @property
    def _place(self) -> float:
        return self.t if self._job.schedule.automatic else self._march.pace.steps

    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        Y, rows = self._march.levels[0], self._units.rows
        U = tall.compute(Y.U)
        return U if rows is None else U / rows[:, None], dense.H(tall.compute(Y.Z))

    def _to_a_node(self, limit: float) -> Sequence[Step]:
        """One step, which passes no node of the outputs."""
        outputs, schedule = self.outputs, self._job.schedule
        assert outputs is not None
        node = outputs.next(limit if schedule.automatic else schedule.step_at(limit))
        steps = self._march.advance(node) if node > self._place else ()
        outputs.arrived(self._place, self._factors)
        return steps

    @cached_property
    def _may_leave(self) -> bool:
        return dense_fits(self._job.problem, self._job.dtype)

    def error(self) -> float:
        """That of a `Problem`, against its companion."""
        assert self._companion is not None
        return self._companion.error(self._march.levels[0])

    def states_of(self, members: np.ndarray) -> np.ndarray:
        """A few columns, in the model's units."""
        Y, rows = self._march.levels[0], self._units.rows
        X = tall.compute(Y.U) @ dense.H(Y.columns.take(Y.Z, members))
        return X if rows is None else X / rows[:, None]

    def write_snapshot(self, sink: Sink, measured: float | None) -> dict[str, object]:
        """Write this process's part, and return the small variables."""
        Y, nonlinear = self._march.levels[0], self._flow.nonlinear
        U, Z, s = saved_factors(self._job, self._units, Y)
        if Y.columns.group.index == 0:
            sink.write("modes", U)
        sink.write("coefficients", Z, Y.columns.start)
        if measured is not None and isinstance(self._job.problem, Ensemble):
            sink.write("member_error", measured * _shares(Y), Y.columns.start)
        error, nonlinear.error = nonlinear.error, 0.0
        return {"singular_values": s, "discarded": self._flow.discarded, "sampling_error": error}

    def write_checkpoint(self, writer: Writer, name: str, at_snapshot: bool) -> dict[str, object]:
        """The same for a checkpoint. A snapshot serves as its first time level, if it can."""
        held = self._march.levels
        levels = [(writer.count, "")] if at_snapshot and self._units.plain else []
        for level in range(len(levels), len(held)):
            levels.append((level, name))
            if held[level].columns.group.index == 0:
                writer.write_at("modes", held[level].U, 0, level, name)
            writer.write_at("coefficients", held[level].Z, self._columns.start, level, name)
        state: dict[str, object] = {
            "levels": levels,
            "ranks": [X.rank for X in held],
            "pace": asdict(self._march.pace),
        }
        if self.outputs is not None:
            self.outputs.keep(writer, name)
        if self._companion is not None:
            finer = self._companion.march.levels
            parts = [(X, part) for X in finer for part in self._parts(X.rank)]
            for level, (X, part) in enumerate(parts, start=_COMPANION):
                writer.write_at("modes", X.U[:, part], 0, level, name)
                writer.write_at("coefficients", X.Z[:, part], 0, level, name)
            ranks = {"ranks": [X.rank for X in finer]}
            state["companion"] = self._companion.state() | self._finer.state() | ranks
        return state | self._flow.state()

    def _parts(self, rank: int) -> list[slice]:
        """Of the companion's modes, since a store may have room for no more than the run's own."""
        width = self._march.levels[0].rank
        return [slice(first, min(first + width, rank)) for first in range(0, rank, width)]

    def _read(self, writer: Writer, parts: list[tuple[tuple[int, str], int]]) -> LowRank:
        """A state from these places, which each hold so many of its modes."""
        U, Z = (
            tall.keep(tall.hstack([writer.slot(name, *at).read(axis, rank) for at, rank in parts]))
            for name, axis in (("modes", self._rows), ("coefficients", self._columns))
        )
        return LowRank.from_factors(U, Z, self._rows, self._columns)

    def restore(self, writer: Writer, state: dict) -> None:
        """Continue from a checkpoint."""
        for level, rank in zip(state["levels"], state["ranks"], strict=True):
            self._march.levels.append(self._read(writer, [(level, rank)]))
        if self._companion is not None:
            saved, levels = state["companion"], count(_COMPANION)
            for rank in saved["ranks"]:
                parts = [
                    ((next(levels), state["name"]), p.stop - p.start) for p in self._parts(rank)
                ]
                self._companion.march.levels.append(self._read(writer, parts))
            self._companion.restore(saved)
            self._finer.restore(saved)
        self._flow.restore(state)
        step = state["step"]
        pace = state.get("pace", {"t": self._job.schedule.time(step), "steps": step})
        self._march.pace = Pace(**pace)
        if self.outputs is not None:
            self.outputs.restore(writer, state["name"], self._place)


def _shares(Y: LowRank) -> np.ndarray:
    """How far each member leans on the two weakest modes, with a mean square of 1."""
    Z = tall.compute(Y.Z)
    weak = np.linalg.norm(Z @ np.linalg.svd(Y.Z_qr[1])[2][-2:].conj().T, axis=1)
    mean = Y.columns.sum(float(weak @ weak)) / Y.columns.total
    return weak / mean**0.5 if mean else np.ones(len(Z))
