"""What each block of members does in a cycle. It keeps its coefficients, and hands back sums."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from ...caching import cached_property
from ...errors import BlowUpError, DorkError, collecting
from ...evaluation.readings import Probe, Readings
from ...integrators import Collapse, NotFinite, Pace, Timing
from ...integrators.members import Method, Solution, started
from ...model import Ensemble, Parameters, Values
from ...reduced.following import Stretch, follow
from ...run.plan.job import Job
from ...run.process import tuned
from ...run.routes.full_order.factoring import Merger, local_factors
from ...run.routes.full_order.route import block_width
from ...run.routes.in_blocks import cut
from ...run.routes.pilots.blocks import Followed
from ...store import Sink
from .estimates import Estimates
from .result import write_estimates
from .update import Moments, Update, whitening

Arrays = dict[str, np.ndarray]

_READ_AT_ONCE = 2**20
"""Of readings times members. If the whole field is read, no block may form it."""

_TABULATED = 2**21
"""So many numbers take 16 MB in each process."""

_OUTERMOST = 8
"""A block offers so many of its members as pilots, who are to hold the extremes."""

_LOCAL = 0.3
"""Of the tolerance, for what a block's own modes leave out, and again for the common ones."""

_user_code = threading.Lock()


@dataclass(frozen=True)
class Members:
    """Some members, with a column for each in their coefficients `z` and `latent` parameters."""

    indices: np.ndarray
    z: np.ndarray
    latent: np.ndarray

    def at(self, places: np.ndarray | Sequence[int]) -> "Members":
        """Some of them."""
        return Members(self.indices[places], self.z[:, places], self.latent[:, places])

    @classmethod
    def joined(cls, parts: Sequence["Members"]) -> "Members":
        """All of these, in this order."""
        return cls(*(np.hstack(A) for A in zip(*(vars(p).values() for p in parts), strict=True)))


@dataclass(frozen=True)
class Model:
    """What no cycle changes. It travels to a worker once."""

    job: Job
    readings: Readings
    estimates: Estimates

    @property
    def ensemble(self) -> Ensemble:
        """The user's."""
        return self.readings.ensemble

    @cached_property
    def _drawn(self) -> Parameters:
        """As tables if these are small, since each cycle needs them twice."""
        drawn = self.ensemble.drawn
        if drawn.derives or drawn.size * sum(map(math.prod, drawn.shapes.values())) > _TABULATED:
            return drawn
        return drawn.of_members(np.arange(drawn.size), {})

    def first(self, indices: np.ndarray) -> Members:
        """At the start, where they have no coefficients yet."""
        return Members(indices, np.zeros((0, len(indices))), self.estimates.first(indices))

    def parameters(self, members: Members, more: Mapping[str, np.ndarray]) -> Parameters:
        """As they are now, and `more` tables."""
        tables = self.estimates.values(members.latent) | dict(more)
        return self._drawn.of_members(members.indices, tables)

    def values(self, members: Members) -> Values:
        """The inputs of the graphs."""
        if not len(members.z):
            return self.ensemble.drawn.values(members.indices)
        if self.estimates.size and self._drawn.derives:
            return self.parameters(members, {}).values(range(len(members.indices)))
        return self._drawn.values(members.indices, self.estimates.values(members.latent))

    def states(self, members: Members, modes: np.ndarray | None, values: Values) -> np.ndarray:
        """At full order. Without `modes` they are at the start."""
        if modes is None:
            return self.job.model.initial_states(members.indices, values)  # type: ignore[arg-type]
        return modes @ members.z


@dataclass(frozen=True)
class Interval:
    """How members go at full order from one place in the schedule to another."""

    timing: Timing
    method: Method
    first: int
    last: int

    def solution(self, job: Job, indices: np.ndarray, values: Values, X: np.ndarray) -> Solution:
        """At the end. Raises `Collapse` and `NotFinite`."""
        schedule, automatic = job.schedule, job.schedule.automatic
        t = schedule.label(self.first) if automatic else schedule.time(self.first)
        levels, pace = [np.array(X, job.dtype)], Pace(t, 0 if automatic else self.first)
        solution = started(job.dynamics, self.timing, self.method, indices, values, levels, pace)
        if self.last > self.first:
            solution.advance(self.last, schedule.label(self.last))
        return solution

    def reached(
        self, job: Job, indices: np.ndarray, values: Values, X: np.ndarray, causes: list[str]
    ) -> np.ndarray:
        """The states at the end. Those of members that fail are NaN, for the `causes`."""
        try:
            return self.solution(job, indices, values, X).levels[0]
        except Exception as error:
            blew_up = isinstance(error, BlowUpError)
            if isinstance(error, DorkError | MemoryError) and not blew_up:
                raise
            named = isinstance(error, Collapse | NotFinite) and error.member is not None
            failed = (indices == (error.member if named else -1)) | (len(indices) == 1)  # type: ignore[attr-defined]
            raised = getattr(error, "raised", None) if blew_up else error
            what = "blew up" if raised is None else f"raised {raised!r}"
            causes += [f"member {index} {what}" for index in indices[failed]]
        Y = np.full(X.shape, np.nan)
        for half in np.array_split(np.flatnonzero(~failed), 2):
            if len(half):
                own = {name: v[half] for name, v in values.items()}
                Y[:, half] = self.reached(job, indices[half], own, X[:, half], causes)
        return Y


def _places(wanted: np.ndarray, block: Members) -> np.ndarray:
    first, last = block.indices[[0, -1]]
    return wanted[(first <= wanted) & (wanted <= last)] - first


def _finite(A: np.ndarray) -> np.ndarray:
    """For each column, whether all of it is."""
    return np.isfinite(A.sum(axis=0))


def file_of(kind: str, block: range) -> str:
    """The name of some arrays of a block in a checkpoint."""
    return f"{kind}-{block.start}"


@dataclass(frozen=True)
class Stage:
    """A `BlockTask`. It takes what the block has kept under a name in a checkpoint, if `source`
    names any, and keeps its own under `target`."""

    model: Callable[[], Model]
    source: tuple[str, str] | None
    target: tuple[str, str]

    def reads(self, block: range) -> Sequence[tuple[str, str]]:
        return [(self.source[0], file_of(self.source[1], block))] if self.source else []

    def __call__(
        self, sink: Sink, block: range, values: Values, pause: Callable[[], bool]
    ) -> tuple[object, list[str]]:
        model, warnings, indices = self.model(), list[str](), np.arange(block.start, block.stop)
        kept = sink.kept(*self.reads(block)[0]) if self.source else {}
        members = Members(indices, kept["z"], kept["latent"]) if kept else model.first(indices)
        safe = model.job.model.runs_in_threads and not model.readings.obstacle
        alone = nullcontext() if safe and self.source else _user_code
        with alone, tuned(), np.errstate(all="ignore"), collecting(warnings):
            kept, told = self.work(model, members, kept, sink)
        kept = {"latent": members.latent} | kept
        sink.keep(self.target[0], file_of(self.target[1], block), kept)
        return told, warnings

    def work(
        self, model: Model, members: Members, kept: Arrays, sink: Sink
    ) -> tuple[Arrays, object]:
        """What to keep, and what to hand back."""
        raise NotImplementedError


@dataclass(frozen=True)
class Following(Stage):
    """The forecast of followers. It gives their errors, and the start of the worst of them."""

    stretch: Stretch

    def work(
        self, model: Model, members: Members, kept: Arrays, sink: Sink
    ) -> tuple[Arrays, object]:
        indices = members.indices
        carried = np.vstack([members.z, np.zeros(len(indices))]) if kept else None
        done = follow(self.stretch, indices, model.values(members), carried)
        worst = members.at(np.array(list(done.worst)) - indices[0])
        return {"z": done.saved[0][0]}, (Followed(done.worst, [], done.squares[:1]), worst)


@dataclass(frozen=True)
class Stepping(Stage):
    """The forecast at full order. It gives the cause of a failure, and what `Merger` needs.

    Without a `tol` the states are not factored, and are their own coefficients.
    """

    interval: Interval
    modes: np.ndarray | None
    tol: float | None

    def work(
        self, model: Model, members: Members, kept: Arrays, sink: Sink
    ) -> tuple[Arrays, object]:
        job, count, causes = model.job, len(members.indices), list[str]()
        if self.tol is None:
            return {"z": self._reached(model, members, causes).astype(float)}, (causes[:1], {})
        job = replace(job, tol=_LOCAL * self.tol)
        merger, parts, floors = Merger(job), [], np.zeros(len(job.problem.layout.fields))
        for places in cut(range(count), block_width(job)):
            X = self._reached(model, members.at(np.array(places)), causes)
            good = _finite(X)
            told, own = local_factors(job, np.where(good, X, 0), floors)
            merger.add(told)
            parts.append((own["U"], np.where(good, own["C"], np.nan), told["norms"]))
        if len(parts) == 1:
            return {"z": parts[0][1], "modes": parts[0][0]}, (causes[:1], told)
        common = merger.common(None, 0.0)[0]
        z = np.hstack([(common.projector @ U) @ C for U, C, _ in parts])
        span = common.modes @ np.linalg.qr(np.nan_to_num(z).T, "r").T  # type: ignore[attr-defined]
        told = {"span": span, "norms": np.hypot.reduce([p[2] for p in parts]), "floors": floors}
        return {"z": z, "modes": common.modes}, (causes[:1], told)

    def _reached(self, model: Model, members: Members, causes: list[str]) -> np.ndarray:
        values = model.values(members)
        X = model.states(members, self.modes, values)
        return self.interval.reached(model.job, members.indices, values, X, causes)


def common_modes(job: Job, tol: float, told: Sequence[Arrays]) -> tuple[np.ndarray, np.ndarray]:
    """Those for all blocks, and the map from a state to its coefficients."""
    merger = Merger(replace(job, tol=_LOCAL * tol))
    for one in told:
        merger.add(one)
    common = merger.common(None, 0.0)[0]
    return common.modes, common.projector


@dataclass(frozen=True)
class Turning(Stage):
    """Turns coefficients to the common modes, if there are any, and gives the `wanted` members."""

    projector: np.ndarray | None
    wanted: np.ndarray

    def work(
        self, model: Model, members: Members, kept: Arrays, sink: Sink
    ) -> tuple[Arrays, object]:
        if self.projector is not None:
            members = replace(members, z=(self.projector @ kept["modes"]) @ members.z)
        return {"z": members.z}, members.at(_places(self.wanted, members))


@dataclass(frozen=True)
class Observation:
    """The readings at one time, as the rows of `Readings`, with NaN for gaps."""

    t: float
    values: np.ndarray
    sigma: np.ndarray

    @property
    def read(self) -> np.ndarray:
        """The rows that are no gaps."""
        return np.flatnonzero(~np.isnan(self.values))

    def misfits(self, outputs: np.ndarray) -> np.ndarray:
        """Of columns of outputs, in those rows."""
        read = self.read
        return (outputs[read] - self.values[read, None]) / self.sigma[read, None]


@dataclass(frozen=True)
class Reading(Stage):
    """Gives the `Moments` of the outputs, and those of the columns that an `Update` takes.

    A member that has failed is left out, and its column is NaN. Many misfits are replaced by their
    coefficients in a `basis`.
    """

    observation: Observation
    probe: Probe
    basis: np.ndarray | None
    seed: tuple[int, ...]

    def work(
        self, model: Model, members: Members, kept: Arrays, sink: Sink
    ) -> tuple[Arrays, object]:
        values, z = model.values(members), members.z
        outputs, misfits, width = [], [], max(_READ_AT_ONCE // model.readings.size, 1)
        for first in range(0, z.shape[1], width):
            own = slice(first, first + width)
            Y = self.probe.rows({name: v[own] for name, v in values.items()}, z[:, own])
            Y, whole = self.observation.misfits(Y), Y
            good = _finite(Y) & _finite(z[:, own])
            outputs.append(Moments.of(whole if good.all() else whole[:, good], diagonal=True))
            misfits.append(Y if self.basis is None else self.basis.T @ Y)
        Y, random = np.hstack(misfits), np.random.default_rng([*self.seed, members.indices[0]])
        columns = np.vstack([Y, z, members.latent, random.standard_normal(Y.shape)])
        good = _finite(columns)
        told = Moments.merged(outputs), Moments.of(columns if good.all() else columns[:, good])
        return {"z": z[:0], "columns": columns}, told


@dataclass(frozen=True)
class Updating(Stage):
    """Writes the snapshot. It gives the `Moments` of the coefficients, the `wanted` members, and
    those that lie furthest out.

    A member that has failed has no likelihood, so a copy of another takes its place.
    """

    update: Update
    wanted: np.ndarray

    def work(
        self, model: Model, members: Members, kept: Arrays, sink: Sink
    ) -> tuple[Arrays, object]:
        update, indices = self.update, members.indices
        new, good = update(kept["columns"]), _finite(kept["columns"])
        if not good.all():
            donors = new[:, good] if good.any() else update.after[:, None]
            places = np.random.default_rng(indices[0]).permutation(donors.shape[1])
            new[:, ~good] = donors[:, np.resize(places, np.count_nonzero(~good))]
        members = Members(indices, *np.split(new, [len(new) - model.estimates.size]))
        with sink.together() as batch:
            Z = members.z.T.astype(model.job.dtype, copy=False)
            batch.write_at("coefficients", Z, int(indices[0]), sink.count)
            write_estimates(batch, model.estimates.values(members.latent), int(indices[0]))
        if len(offered := _places(self.wanted, members)) < len(indices) > _OUTERMOST:
            own = Moments.of(new)
            white = whitening(own.products) @ (new - own.mean[:, None])
            inwards = np.argpartition(-np.einsum("ij,ij->j", white, white), _OUTERMOST)
            offered = np.union1d(offered, inwards[:_OUTERMOST])
        told = Moments.of(members.z), members.at(offered)
        return {"z": members.z, "latent": members.latent}, told
