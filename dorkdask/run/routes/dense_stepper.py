"""One process's share of the state at full order. In `solve`, its snapshots are factored."""

import json
import math
from dataclasses import asdict

import numpy as np

from ... import tall
from ...algebra import EVERY, Blockwise, LowRank
from ...errors import DorkValueError
from ...integrators import BlockFlow, March, Pace, rms
from ...model import Ensemble, Problem
from ...retractions import approximate, truncated
from ...store import Collector, Writer
from ...tall import Axis, dense
from ..plan.job import Job
from ..plan.matrix_plan import first_step
from .companion import Companion
from .factor_stepper import saved_factors, units_of

# A block's flow holds arrays of its size, and is kept only while all blocks have so few entries.
_KEPT = 2**24

_SHARE = 0.2
"""Of `tol`, for what a snapshot leaves out."""


class DenseStepper:
    """An ensemble's columns are stepped in blocks that stay in the cache, each at its own pace."""

    notes: tuple[str, ...] = ()

    def __init__(self, job: Job, columns: Axis, width: int) -> None:
        self._job, self._columns, problem = job, columns, job.problem
        first, last = columns.start, columns.start + columns.size
        step, width = (job.block, width) if isinstance(problem, Ensemble) else (last, last)
        # No block crosses the edge of a chunk of the store.
        chunks = [range(a, min(a + width, last)) for a in range(first, last, width)]
        self._chunks = {c: [c[i : i + step] for i in range(0, len(c), step)] for c in chunks}
        self._values = (
            problem.drawn.values(range(first, last)) if isinstance(problem, Ensemble) else {}
        )
        self._levels: dict[range, list[np.ndarray]] = {}
        self._paces: dict[range, Pace] = {}
        self._flows: dict[range, BlockFlow] = {}
        self._shown: tuple[np.ndarray, np.ndarray] | None = None
        self._companion: Companion[np.ndarray] | None = None
        if isinstance(problem, Problem) and job.strategy.witnesses and job.schedule.automatic:
            self._companion = Companion(March(job.dynamics.block(range(last), {}), job.timing, []))

    @property
    def method(self) -> str:
        """The scheme that the automatic step has chosen for the first block."""
        return next(iter(self._paces.values())).method if self._paces else ""

    def _own(self, block: range) -> slice:
        return slice(block.start - self._columns.start, block.stop - self._columns.start)

    def _parameters(self, block: range) -> dict[str, np.ndarray]:
        return {name: values[self._own(block)] for name, values in self._values.items()}

    def _flow(self, block: range) -> BlockFlow:
        if (flow := self._flows.get(block)) is None:
            flow = self._job.dynamics.block(block, self._parameters(block))
            if self._job.problem.shape[0] * self._columns.size <= _KEPT:
                self._flows[block] = flow
        return flow

    def begin(self) -> None:
        """Evaluate the initial state, and try `rhs` on a block of it."""
        problem, start = self._job.problem, self._job.schedule.start
        for block in (block for blocks in self._chunks.values() for block in blocks):
            if isinstance(problem, Ensemble):
                X = problem.start(block, self._parameters(block))
            elif not np.isfinite(X := tall.compute(problem.operator.entries(EVERY, EVERY))).all():
                raise DorkValueError("the initial state holds NaN or infinite values")
            self._levels[block] = [np.array(X, self._job.dtype, order="C")]
            self._paces[block] = Pace(start)
        flow, X = self._flow(block), self._levels[block][0]
        slope = flow.rhs(start, X.copy())
        if isinstance(problem, Problem) and self._job.schedule.automatic:
            self._paces[block].dt = first_step(self._job, flow, X, slope)
        if self._companion is not None:
            self._companion.march.levels = [X.astype(np.result_type(X, float))]

    def advance(self, step: int, limit: float) -> None:
        """Come to a place in the schedule, or beyond it but not beyond the time `limit`."""
        t, timing = self._job.schedule.label(step), self._job.timing
        for block, pace in self._paces.items():
            if timing.reached(pace, step, t):
                continue
            march = March(self._flow(block), timing, self._levels[block], pace, block)
            while not march.reached(step, t):
                steps = march.advance(limit)
                if self._companion is not None:
                    self._companion.follow(steps)
            self._levels[block] = march.levels

    def error(self) -> float:
        """That of a `Problem`, against its companion. With a given `dt`, full order has none."""
        if self._companion is None:
            return 0.0
        rows, columns = self._job.problem.root_weights, self._job.problem.column_root_weights
        weights = np.outer(1 if rows is None else rows, 1 if columns is None else columns)
        return self._companion.error(self._joined(list(self._levels)), weights)

    def _joined(self, blocks: list[range], level: int = 0) -> np.ndarray:
        return np.hstack([self._levels[block][level] for block in blocks])

    def states_of(self, members: np.ndarray) -> np.ndarray:
        """A few columns."""
        X = np.zeros((self._job.problem.shape[0], len(members)), self._job.dtype)
        for block, levels in self._levels.items():
            for i in np.flatnonzero((block.start <= members) & (members < block.stop)):
                X[:, i] = levels[0][:, members[i] - block.start]
        return self._columns.sum(X)

    def write_snapshot(self, sink: Writer | Collector, measured: float | None) -> dict[str, object]:
        """Write this process's part, and return the small variables."""
        if self._job.rank is not None:
            return self._write_factors(sink, measured)
        for chunk, blocks in self._chunks.items():
            sink.write("field", self._joined(blocks), chunk.start)
        return {}

    def _write_factors(self, sink: Writer | Collector, measured: float | None) -> dict[str, object]:
        job, columns, meter = self._job, self._columns, self._job.dynamics.meter
        sizes = np.hstack([meter.norms(levels[0]) for levels in self._levels.values()])
        floors = np.max(
            [pace.floors or [0.0] * len(sizes) for pace in self._paces.values()], axis=0
        )
        largest = columns.group.reduce(sizes.max(axis=1), np.maximum)
        shares = columns.sum(
            ((sizes / np.where(largest > 0, largest, 1)[:, None]) ** 2).sum(axis=1)
        )
        norms = largest * np.sqrt(shares / columns.total)
        units = units_of(job, np.maximum(norms, columns.group.reduce(floors, np.maximum)))
        scale = 1 if units.rows is None else units.rows[:, None].astype(job.dtype)
        across = np.ones(columns.size) if units.columns is None else units.columns
        starts, blocks = [block.start for block in self._levels], list(self._levels)

        def columns_at(wanted: slice) -> np.ndarray:
            own = range(columns.start, columns.start + columns.size)[wanted]
            near = blocks[
                np.searchsorted(starts, own.start, "right") - 1 : np.searchsorted(starts, own.stop)
            ]
            X = self._joined(near)[:, own.start - near[0].start :][:, : len(own)]
            return scale * X * across[wanted].astype(X.real.dtype)

        A = Blockwise(columns_at, Axis(job.problem.shape[0]), columns, job.dtype)
        fixed, tol = isinstance(job.rank, int), _SHARE * job.goal / len(norms) ** 0.5
        rank = job.rank if isinstance(job.rank, int) else getattr(job.rank, "max_rank", None)
        start = self._start(scale, A.rows)
        Y, lost = approximate(A, rank, None if fixed else tol, start=start, spare=0 if fixed else 2)
        U, Z, s = saved_factors(job, units, Y)
        self._shown = tall.compute(U), tall.compute(Z)
        if columns.group.index == 0:
            sink.write("modes", U)
        sink.write("coefficients", Z, columns.start)
        records = {"singular_values": s, "discarded": lost, "sampling_error": 0.0}
        if measured is None:
            return records
        if isinstance(job.problem, Problem):
            return records | {"measured_error": math.hypot(measured, lost)}
        parts = [
            meter.norms(levels[0] - U @ dense.H(Z[self._own(block)]))
            for block, levels in self._levels.items()
        ]
        relative_to = np.maximum(sizes, np.maximum(0.1 * norms, floors)[:, None])
        errors = (np.hstack(parts) / np.where(relative_to > 0, relative_to, np.inf)).max(axis=0)
        sink.write("member_error", np.hypot(errors, measured), columns.start)
        left_out = math.sqrt(columns.sum(float(rms(errors)) ** 2 * columns.size) / columns.total)
        return records | {"measured_error": math.hypot(measured, left_out)}

    def _start(self, scale: np.ndarray | int, rows: Axis) -> LowRank | None:
        """The last snapshot as it was saved, which is all that a resumed run has of it."""
        if self._shown is None:
            return None
        modes, coefficients = (np.ascontiguousarray(factor) for factor in self._shown)
        Q, R = dense.qr(scale * modes)
        X = LowRank.from_factors(Q, coefficients @ dense.H(R), rows, self._columns)
        # Rounding decides where an empty mode points, so it would make workers matter.
        s = X.singular_values()
        filled = int(np.count_nonzero(s > 1e3 * X.eps * s[0]))
        return X if filled == X.rank else truncated(X, filled) if filled else None

    def write_checkpoint(self, writer: Writer, name: str, at_snapshot: bool) -> dict[str, object]:
        """The same for a checkpoint. A snapshot serves as its first time level, if it can."""
        count, factored = len(next(iter(self._levels.values()))), self._job.rank is not None
        levels = [(writer.count, "")] if at_snapshot and not factored else []
        levels += [(level, name) for level in range(len(levels), count)]
        for chunk, blocks in self._chunks.items():
            kept = {}
            for level in (level for level, folder in levels if folder):
                if factored:
                    kept[str(level)] = self._joined(blocks, level)
                else:
                    writer.write_at("field", self._joined(blocks, level), chunk.start, level, name)
            if self._job.schedule.automatic:
                kept["paces"] = np.array(json.dumps([asdict(self._paces[b]) for b in blocks]))
            if kept:
                writer.keep(name, f"members-{chunk.start}", kept)
        shown = self._shown and self._shown[0].shape[1]
        state: dict[str, object] = {"levels": levels, "shown": shown}
        if self._companion is not None:
            writer.keep(name, "companion", {"0": self._companion.march.levels[0]})
            state["companion"] = self._companion.state()
        return state

    def restore(self, writer: Writer, state: dict) -> None:
        """Continue from a checkpoint."""
        job, rows, step = self._job, Axis(self._job.problem.shape[0]), state["step"]
        if self._companion is not None:
            self._companion.march.levels = [writer.kept(state["name"], "companion")["0"]]
            self._companion.restore(state["companion"])
        if state.get("shown"):
            U, Z = (
                tall.compute(writer.slot(name, writer.count - 1).read(axis, state["shown"]))
                for name, axis in (("modes", rows), ("coefficients", self._columns))
            )
            self._shown = U, Z
        for chunk, blocks in self._chunks.items():
            kept = {}
            if job.schedule.automatic or job.rank is not None:
                kept = writer.kept(state["name"], f"members-{chunk.start}")
            for level in state["levels"]:
                if job.rank is None:
                    X = writer.slot("field", *level).read(rows, len(chunk), chunk.start)
                else:
                    X = kept[str(level[0])]
                for block in blocks:
                    own = X[:, block.start - chunk.start : block.stop - chunk.start].copy()
                    self._levels.setdefault(block, []).append(own)
            paces = [{"t": job.schedule.time(step), "steps": step}] * len(blocks)
            paces = json.loads(kept["paces"].item()) if "paces" in kept else paces
            self._paces |= {b: Pace(**pace) for b, pace in zip(blocks, paces, strict=True)}
