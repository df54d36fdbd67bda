"""One cycle after another, in the caller's process."""

import math
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ...algebra import as_operator
from ...errors import BlowUpError
from ...retractions import approximate
from ...run.cluster.crew import Crew
from ...run.control import Control
from ...run.plan.strategy import RouteName, Strategy
from ...run.routes.full_order import costs_little
from ...run.routes.in_blocks import cut
from ...store import Sink, Writer
from ...store.root import PRIVATE
from .blocks import Members, Model, Observation, Reading, Stage, Turning, Updating
from .forecast import FEW_POINTS, Forecast, Forecaster, Position
from .result import FilterSchema, append
from .update import Moments, Update, root

_KNOWN = 1024
"""The client has a fair sample of so many members, from which it takes pilots and witnesses."""

_OF_SPREAD, _OF_SIGMA = 0.005, 0.02
"""A forecast may err by the first share of the spread, and its outputs by the second of `sigma`.
Errors add up over the cycles, and the filter cannot tell them from what it has learnt."""

_SLACK, _MOST_TIGHTENING = 3, 0.01
"""A forecast is repeated if its tolerance was so many times too loose for that. An error is
proportional to the tolerance only roughly, so that is multiplied by no less than the second."""

_FINEST = 1e-9
"""A tolerance is not made finer than this, or than a thousand rounding errors."""

_NO_SPREAD = 1e-12
"""Of the state. Members that are closer differ only by rounding."""

_MANY_READINGS = 256
"""More at one time are replaced by the combinations in which the members differ."""

_RECENT, _DIVERGED, _BY_CHANCE = 20, 3.0, 1e-6
"""The filter has diverged if, over up to so many cycles, the squares of the innovations are so many
times what they should be, and the chance of that is so small."""


class Filter:
    """Holds the `position`, and commits it with each snapshot."""

    def __init__(
        self, model: Model, schema: FilterSchema, inflation: float, crew: Crew, control: Control
    ) -> None:
        self._schema, self._inflation, self._crew, self._control = schema, inflation, crew, control
        self.use(model)
        size, random = schema.size, np.random.default_rng([model.ensemble.seed, 6])
        self._sample = np.sort(random.choice(size, min(_KNOWN, size), replace=False))
        self.warnings: dict[str, str] = {}
        self._recent: list[list[float]] = []
        self._checkpoint = ""

    def use(self, model: Model) -> None:
        """For the cycles from now on."""
        self.model, self._shared = model, self._crew.shared(model)
        self._forecaster, self._comparisons = Forecaster(model), model.job.model.comparisons()

    def start(self, sink: Sink) -> None:
        """From the store's checkpoint if it has one, and otherwise from the initial state."""
        self.sink, job = sink, self.model.job
        if isinstance(sink, Writer) and (state := sink.checkpoint()) is not None:
            kept = sink.kept(name := state["name"], "client")
            known = Members(kept["indices"], kept["z"], kept["latent"])
            strategy, step = Strategy.of(state["course"]), job.schedule.step_at(state["t"])
            self.position = Position(
                strategy, state["tol"], known, step, kept["modes"], state["pilots"]
            )
            self.warnings, self._recent, self._checkpoint = state["warnings"], state["recent"], name
            return
        strategy = job.strategy
        free = strategy.route is RouteName.PILOTS and job.problem.shape[0] > FEW_POINTS
        if not free or (job.schedule.automatic and costs_little(job)):
            strategy = replace(strategy, route=RouteName.DENSE, notes=())
        self.position = Position(strategy, job.goal, self.model.first(self._sample))

    def _run(self, source: Any, target: tuple[str, str], kind: type[Stage], *more: Any) -> list:
        """What the blocks hand back, in their order."""
        sink, crew, done = self.sink, self._crew, dict[range, Any]()
        blocks = cut(range(self._schema.size), sink.width)
        crew.start(kind(self._shared, source, target, *more), sink, blocks)
        while len(done) < len(blocks):
            done.update(crew.finished(patient=True))
        self.warnings |= {text: text for _, warnings in done.values() for text in warnings}
        return [done[block][0] for block in blocks]

    def cycle(self, observation: Observation, state: dict[str, object]) -> None:
        """Go to these readings and take them in. The checkpoint gets this `state` too."""
        sink, position, job = self.sink, replace(self.position), self.model.job
        scratch, after = sink.name_checkpoint(), sink.name_checkpoint()
        due, read = job.schedule.step_at(observation.t), observation.read
        while True:
            before = (self._checkpoint, "members") if self._checkpoint else None
            run = partial(self._run, before, (scratch, "forecast"))
            forecast = self._forecaster(position, due, run)
            outputs, columns, basis = self._read(forecast, observation, scratch)
            misfits, rank = len(read) if basis is None else basis.shape[1], forecast.modes.shape[1]
            if columns.count < 2:
                raise BlowUpError(
                    f"the members have failed by t = {job.problem.clock.shown(observation.t)}: "
                    f"{forecast.cause or 'their outputs are not finite'}"
                )
            needed = self._allowed(forecast.modes, columns.rows(slice(misfits, misfits + rank)))
            resolved = self._resolved(forecast, observation, position.tol)
            needed = min(needed, resolved)
            if needed > position.tol / _SLACK or not self._tighten(position, needed):
                break
        inflation = self._inflation if len(read) else 1.0
        update = Update.of(columns, misfits, inflation)
        wanted = np.union1d(self._sample, position.pilots.get("promoted", ())).astype(int)
        told = self._run((scratch, "columns"), (after, "members"), Updating, update, wanted)
        states, known = Moments.merged(t[0] for t in told), Members.joined([t[1] for t in told])
        self._check(observation.t, forecast.modes, known)
        whole = np.column_stack([root(states.products), states.mean * states.count**0.5])
        records = {
            "time": observation.t,
            "singular_values": np.linalg.svd(whole, compute_uv=False),
            "measured_error": forecast.error,
        }
        records |= self._diagnosed(observation, forecast, outputs, update, basis, inflation)
        if forecast.error > 1.5 * job.goal:
            self.warnings["error"] = (
                f"a forecast has erred by more than tol={job.goal:g}; see ds.measured_error"
            )
        position.step, position.modes, position.known = due, forecast.modes, known
        self._retuned(position, min(self._allowed(forecast.modes, states), resolved))
        self._commit(position, records, after, state)
        if isinstance(sink, Writer):
            sink.place.remove(f"{PRIVATE}/{scratch}")

    def _read(
        self, forecast: Forecast, observation: Observation, scratch: str
    ) -> tuple[Moments, Moments, np.ndarray | None]:
        """The sums of the outputs and of the columns, and the basis of the misfits."""
        model, source, basis = self.model, (scratch, "forecast"), None
        (probe,) = model.readings.on_modes(forecast.modes, [observation.t])
        many = len(observation.read) > _MANY_READINGS
        if many or forecast.projector is not None:
            turned, wanted = (scratch, "turned"), self._sample[: many * _KNOWN]
            told, source = self._run(source, turned, Turning, forecast.projector, wanted), turned
            if many:
                some = Members.joined(told)
                misfits = observation.misfits(probe.rows(model.values(some), some.z))
                basis = _basis(misfits, len(some.indices) == self._schema.size)
        seed = model.ensemble.seed, 8, self.sink.count
        told = self._run(source, (scratch, "columns"), Reading, observation, probe, basis, seed)
        outputs, columns = map(Moments.merged, zip(*told, strict=True))
        return outputs, columns, basis

    def _check(self, t: float, modes: np.ndarray, known: Members) -> None:
        """Compare the graphs with the user's functions. Raises `TraceMismatch`."""
        model, some = self.model, known.at([0, -1])
        X, obstacle = modes @ some.z, model.readings.obstacle
        for comparison in self._comparisons:
            comparison.check(t, some.indices, X)
        model.readings.check(t, model.values(some), X)
        if model.readings.obstacle != obstacle:
            raise OutputsDiffer

    def _allowed(self, modes: np.ndarray, states: Moments) -> float:
        """The relative error that is small beside the spread of the states."""
        norms = self.model.job.dynamics.meter.norms
        spread = np.hypot.reduce(norms(modes @ root(states.covariance)), axis=1)
        sizes = np.hypot(spread, norms(modes @ states.mean[:, None])[:, 0])
        share = float(np.max(spread / np.where(sizes > 0, sizes, 1)))
        return _OF_SPREAD * share if share > _NO_SPREAD else math.inf

    def _resolved(self, forecast: Forecast, observation: Observation, tol: float) -> float:
        """The tolerance at which the witnesses' outputs would err by little beside `sigma`."""
        if (witnesses := forecast.witnesses) is None:
            return math.inf
        outputs = partial(self.model.readings.bind(witnesses.values).rows, observation.t)
        gaps = abs(
            np.subtract(
                *(observation.misfits(outputs(X)) for X in (witnesses.states, witnesses.truth))
            )
        )
        if not (gaps := gaps[:, np.isfinite(gaps).all(axis=0)]).size:
            return math.inf
        # The median, since an output with a jump may differ in one member at any tolerance.
        error = float(np.median(gaps, axis=1).max())
        return tol * max(_OF_SIGMA / error, _MOST_TIGHTENING) if error else math.inf

    def _retuned(self, position: Position, tol: float) -> None:
        finest = max(_FINEST, 1e3 * float(np.finfo(self._schema.dtype).eps))
        tol = min(max(tol, finest), self.model.job.goal)
        time_tol = position.strategy.time_tol * tol / position.tol
        position.strategy, position.tol = replace(position.strategy, time_tol=time_tol), tol

    def _tighten(self, position: Position, tol: float) -> bool:
        """Whether it could be."""
        before = position.tol
        self._retuned(position, min(tol, before))
        return position.tol < before

    def _diagnosed(
        self,
        observation: Observation,
        forecast: Forecast,
        outputs: Moments,
        update: Update,
        basis: np.ndarray | None,
        inflation: float,
    ) -> dict[str, Any]:
        """The records of the innovations and the failures, with warnings of them."""
        readings, count = self.model.readings, len(observation.read)
        when = self.model.ensemble.clock.shown(observation.t)
        chi_square, failed = update.chi_square, self._schema.size - outputs.count
        if basis is not None:
            misfit = observation.misfits(outputs.mean[:, None])
            chi_square += float(((misfit - basis @ (basis.T @ misfit)) ** 2).sum())
        self._recent = [[chi_square, count], *self._recent][:_RECENT]
        squares, counts = np.cumsum(self._recent, axis=0).T
        wrong = (squares > _DIVERGED * counts) & (special.chdtrc(counts, squares) < _BY_CHANCE)
        if wrong.any():
            self.warnings.setdefault(
                "diverged",
                f"the filter has diverged by t = {when}: its innovations are "
                f"{np.sqrt(squares / counts)[wrong].max():.2g} times as large as its spread and "
                "sigma allow. ds.chi_square shows whether it recovers. Use more inflation, more "
                "members or a wider prior, and check sigma and the model",
            )
        if failed:
            self.warnings.setdefault(
                "failed",
                f"{failed:,} of the members failed by t = {when}, and copies of others took their "
                f"place: {forecast.cause or 'their outputs are not finite'}. ds.failed counts them "
                "for each cycle",
            )
        records = {"chi_square": chi_square / count if count else math.nan, "failed": failed}
        both = observation.values - outputs.mean, inflation * np.sqrt(outputs.covariance)
        for name, (innovation, spread) in readings.named(np.column_stack(both)).items():
            records |= {f"{name}_innovation": innovation, f"{name}_spread": spread}
        return records

    @property
    def notes(self) -> list[str]:
        """For the dataset."""
        pilots = self.position.strategy.route is RouteName.PILOTS
        route = "pilots steer the modes" if pilots else "every member runs at full order"
        return [*self.position.strategy.notes, route, *self.warnings.values()]

    def _commit(self, position: Position, records: dict, name: str, state: dict) -> None:
        sink, self.position, self._checkpoint = self.sink, position, name
        position.strategy = replace(position.strategy, notes=position.strategy.notes[-1:])
        assert position.modes is not None
        sink.write_at("modes", position.modes.astype(self._schema.dtype), 0, sink.count)
        sink.keep(name, "client", vars(position.known) | {"modes": position.modes})
        own = {"name": name, "t": records["time"], "step": position.step, "tol": position.tol}
        own |= {"course": asdict(position.strategy), "pilots": position.pilots}
        own |= {"warnings": self.warnings, "recent": self._recent}
        append(sink, self._schema, records)
        sink.commit(None, "running", self.notes, state | own)
        report = {"step": position.step, "measured_error": records["measured_error"]}
        self._control.confer({**report, "warnings": list(self.warnings.values())})  # type: ignore[typeddict-item]


class OutputsDiffer(Exception):
    """Their graph was wrong, so the cycle must be repeated with the functions themselves."""


def _basis(misfits: np.ndarray, of_all: bool) -> np.ndarray | None:
    """The directions in which a sample's misfits differ, unless it is too small to show them all.

    What the basis leaves out is information that the filter does without, and no error.
    """
    misfits = misfits[:, np.isfinite(misfits).all(axis=0)]
    if misfits.shape[1] < 2:
        return None
    anomalies = misfits - misfits.mean(axis=1, keepdims=True)
    size = np.linalg.norm(anomalies) / misfits.shape[1] ** 0.5
    basis = np.asarray(approximate(as_operator(anomalies), None, _OF_SPREAD / max(size, 1))[0].U)
    return basis if of_all or 2 * basis.shape[1] < misfits.shape[1] else None
