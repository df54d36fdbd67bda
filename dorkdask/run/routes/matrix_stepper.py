"""A `Problem` as a dense matrix. In `solve`, its snapshots are factored."""

import json
import math
from dataclasses import asdict

import numpy as np

from ... import tall
from ...algebra import EVERY, LowRank, as_operator
from ...errors import DorkValueError
from ...integrators import BlockFlow, March, Pace
from ...retractions import approximate, truncated
from ...store import Sink, Writer
from ...tall import Axis, dense
from ..plan.job import Job
from ..plan.matrix_plan import first_step
from .companion import Companion
from .factor_stepper import saved_factors, units_of
from .progress import Checkpoint

_SHARE = 0.2
"""Of `tol`, for what a snapshot leaves out."""

_FILE = "members-0"


class MatrixStepper:
    """A `Stepper`."""

    def __init__(self, job: Job) -> None:
        self._job, self.notes = job, list[str]()
        self._rows, self._columns = map(Axis, job.problem.shape)
        self._march = self._new_march()
        self._shown: tuple[np.ndarray, np.ndarray] | None = None
        measured = job.strategy.witnesses and job.schedule.automatic
        self._companion = Companion(self._new_march()) if measured else None

    def _new_march(self) -> March[np.ndarray]:
        columns = range(self._columns.size)
        return March(self._job.dynamics.block(columns, {}), self._job.timing, [], members=columns)

    @property
    def method(self) -> str:
        """The scheme that the automatic step has chosen."""
        return self._march.pace.method

    def begin(self) -> None:
        job, march = self._job, self._march
        assert job.problem.operator is not None and isinstance(march.flow, BlockFlow)
        if not np.isfinite(X := tall.compute(job.problem.operator.entries(EVERY, EVERY))).all():
            raise DorkValueError("the initial state holds NaN or infinite values")
        march.levels = [X := np.array(X, job.dtype, order="C")]
        slope = march.flow.rhs(job.schedule.start, X.copy())
        if job.schedule.automatic:
            march.pace.dt = first_step(job, march.flow, X, slope)
        if self._companion is not None:
            self._companion.march.levels = [X.astype(np.result_type(X, float))]

    def advance(self, step: int, limit: float) -> None:
        while not self._march.reached(step, self._job.schedule.label(step)):
            steps = self._march.advance(limit)
            if self._companion is not None:
                self._companion.follow(steps)

    def _weights(self) -> np.ndarray:
        rows, columns = self._job.problem.root_weights, self._job.problem.column_root_weights
        return np.outer(1 if rows is None else rows, 1 if columns is None else columns)

    def error(self) -> float:
        """With a given `dt`, full order has none."""
        companion = self._companion
        return 0.0 if companion is None else companion.error(self._march.levels[0], self._weights())

    def write_snapshot(self, sink: Sink, measured: float | None) -> dict[str, object]:
        job, X = self._job, self._march.levels[0]
        if job.rank is None:
            width = sink.width if sink.durable else X.shape[1]
            for first in range(0, X.shape[1], width):
                sink.write("field", X[:, first : first + width].copy(), first)
            return {}
        units, fixed = units_of(job, np.ones(1)), isinstance(job.rank, int)
        rank = job.rank if isinstance(job.rank, int) else job.rank.max_rank
        A, tol = (
            as_operator(X * self._weights().astype(X.real.dtype)),
            None if fixed else _SHARE * job.goal,
        )
        start = self._start(1 if units.rows is None else units.rows[:, None].astype(job.dtype))
        Y, lost = approximate(A, rank, tol, start=start, spare=0 if fixed else 2)
        U, Z, s = saved_factors(job, units, Y)
        self._shown = tall.compute(U), tall.compute(Z)
        sink.write("modes", U)
        sink.write("coefficients", Z)
        records = {"singular_values": s, "discarded": lost, "sampling_error": 0.0}
        return records | (
            {} if measured is None else {"measured_error": math.hypot(measured, lost)}
        )

    def _start(self, scale: np.ndarray | int) -> LowRank | None:
        """The last snapshot as it was saved, which is all that a resumed run has of it."""
        if self._shown is None:
            return None
        modes, coefficients = (np.ascontiguousarray(factor) for factor in self._shown)
        Q, R = dense.qr(scale * modes)
        X = LowRank.from_factors(Q, coefficients @ dense.H(R), self._rows, self._columns)
        # Rounding decides where an empty mode points, so it would make a resume matter.
        s = X.singular_values()
        filled = int(np.count_nonzero(s > 1e3 * X.eps * s[0]))
        return X if filled == X.rank else truncated(X, filled) if filled else None

    def write_checkpoint(self, writer: Writer, name: str, at_snapshot: bool) -> dict[str, object]:
        held, factored = self._march.levels, self._job.rank is not None
        levels = [(writer.count, "")] if at_snapshot and not factored else []
        kept = {str(level): held[level] for level in range(len(levels), len(held))}
        levels += [(int(level), name) for level in kept]
        writer.keep(name, _FILE, kept | {"paces": np.array(json.dumps([asdict(self._march.pace)]))})
        state: dict[str, object] = {
            "levels": levels,
            "shown": self._shown and self._shown[0].shape[1],
        }
        if self._companion is not None:
            writer.keep(name, "companion", {"0": self._companion.march.levels[0]})
            state["companion"] = self._companion.state()
        return state

    def restore(self, writer: Writer, state: Checkpoint) -> None:
        job, step = self._job, state["step"]
        if self._companion is not None:
            self._companion.march.levels = [writer.kept(state["name"], "companion")["0"]]
            self._companion.restore(state["companion"])
        if state.get("shown"):
            U, Z = (
                tall.compute(writer.slot(name, writer.count - 1).read(axis, state["shown"]))
                for name, axis in (("modes", self._rows), ("coefficients", self._columns))
            )
            self._shown = U, Z
        kept = writer.kept(state["name"], _FILE, job.schedule.automatic or job.rank is not None)
        self._march.levels = [
            kept[str(i)]
            if str(i) in kept
            else np.asarray(writer.slot("field", *level).read(self._rows, self._columns.size))
            for i, level in enumerate(state["levels"])
        ]
        plain = [{"t": job.schedule.time(step), "steps": step}]
        self._march.pace = Pace(
            **(json.loads(kept["paces"].item()) if "paces" in kept else plain)[0]
        )
