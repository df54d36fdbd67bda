"""The public function: its arguments, and its store."""

import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from ... import checks
from ...errors import ClusterError, DorkTypeError, DorkValueError, Stopped
from ...evaluation.readings import Readings
from ...model import Ensemble, Parameters
from ...model.clock import Duration, Time
from ...model.fields import check_name
from ...model.outputs import SERIES, Function, functions_of, kind_of
from ...retractions import Adaptive
from ...run.cluster.crew import Crew
from ...run.cluster.tasks import Tasks
from ...run.cluster.threads import Threads
from ...run.cluster.workers import Cluster
from ...run.control import Control
from ...run.options import Options, Store
from ...run.plan.fingerprint import changes
from ...run.plan.forcings import changed_past
from ...run.plan.job import DEFAULT_TOL, Job
from ...run.plan.planning import Request, planned
from ...run.plan.strategy import RouteName
from ...run.plan.traced_model import TraceMismatch
from ...run.process import tuned
from ...run.resume import record_past
from ...run.routes.full_order import FullOrderRoute
from ...run.routes.pilots.route import PilotRoute
from ...store import Collector, Place, Writer, claimed, open_trajectory
from ...store.claim import existing
from ...store.root import Root, settings_of
from ...tall.wire import PeerLost
from ..observed import Observed
from .blocks import Model, Observation
from .cycles import Filter, OutputsDiffer
from .estimates import Estimates
from .forecast import FEW_POINTS
from .result import FilterSchema, created

_CHEAP_BLOCK = 512
"""With fewer members of a small, traced model, the calls for a block cost more than its work."""


def assimilate(
    ensemble: Ensemble,
    outputs: Mapping[str, Function],
    observed: Any,
    sigma: Any,
    *,
    output_times: Time,
    estimate: Iterable[str] = (),
    inflation: float = 1,
    store: Store = None,
    client: Client | None = None,
    tol: float = DEFAULT_TOL,
    dt: Duration | None = None,
    max_dt: Duration | None = None,
    resume: bool = True,
    overwrite: bool = False,
    storage_options: Mapping[str, object] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run an ensemble Kalman filter: correct the members by the readings, one time after another.

    Parameters
    ----------
    ensemble : Ensemble
        The prior.
    outputs : dict
        For each name ``f(t, u, p)``, which gives what one member would read.
    observed : dict, Dataset or DataFrame
        For each output an array with the times first, and NaN for gaps. Labels are matched.
    sigma : float or dict
        The standard deviations of the readings' errors, which are normal and independent.
    output_times : times
        Those of the readings.
    estimate : list of str
        The parameters to update too. They stay within the bounds of their distributions.
    inflation : float
        Multiplies the members' deviations from their mean, before each update.
    tol : float
        The relative error of a forecast. It is made finer where the spread or `sigma` needs it.
    resume : bool
        Continue a `store` that exists, with the readings that are later than its last.
    store, client, dt, max_dt, overwrite, storage_options, progress
        As for `solve`.

    Returns
    -------
    xarray.Dataset
        Like that of `solve`, with a snapshot after each update. The estimated parameters lie along
        ``time`` and ``member``. Each output has ``{name}_innovation`` and ``{name}_spread``.
        ``chi_square`` is near 1 while the filter works, and ``failed`` counts members.

    Examples
    --------
    >>> from scipy import stats
    >>> decay = dk.Ensemble.from_member(
    ...     lambda t, u, p: -p["k"] * u, np.ones(1), (0, 3), parameters={"k": stats.uniform(0, 1)},
    ...     size=500,
    ... )  # fmt: skip
    >>> level, seen = {"level": lambda t, u, p: u[0]}, {"level": [0.61, 0.37, 0.22]}
    >>> ds = assimilate(decay, level, seen, 0.02, output_times=[1, 2, 3], estimate=["k"])
    >>> round(float(ds.k.isel(time=-1).mean()), 1)
    0.5
    """
    if not isinstance(ensemble, Ensemble):
        raise DorkTypeError(f"a {type(ensemble).__name__} is not an Ensemble, which a filter needs")
    if (inflation := checks.positive("inflation", inflation)) < 1:
        raise DorkValueError(f"inflation={inflation:g} would shrink the spread; use 1 or more")
    options = Options(
        store=store,
        storage_options=storage_options,
        client=client,
        resume=bool(resume and store is not None and not overwrite),
        overwrite=overwrite,
        checkpoint_every=None,
        walltime=None,
        progress=progress,
    )
    estimates, readings = Estimates(ensemble.drawn, estimate), _readings(ensemble, outputs)
    observations, clock = _observations(readings, observed, sigma, output_times), ensemble.clock
    request = Request(
        ensemble,
        None,
        Adaptive(checks.tolerance("tol", tol)),
        None,
        dt=clock.duration("dt", dt),
        max_dt=clock.duration("max_dt", max_dt),
        save_every=None,
        nonlinear="auto",
        save_at=tuple(one.t for one in observations),
    )
    try:
        job = planned(request, store is not None, options.interval)
    except DorkValueError as error:
        if not str(error).startswith("save_at"):
            raise
        raise DorkValueError(str(error).replace("save_at", "output_times", 1)) from None
    _check_job(job)
    return _run(Model(job, readings, estimates), observations, inflation, request, options)


def _readings(ensemble: Ensemble, outputs: Mapping[str, Function]) -> Readings:
    if not functions_of(outputs):
        raise DorkValueError("outputs is empty; give a function for each thing that is observed")
    for name, output in outputs.items():
        check_name("output", name, taken=ensemble.parameters)
        if kind_of(output) != SERIES:
            raise DorkValueError(
                f"the output {name!r} is a {type(output).__name__}, which has no value at one time "
                "for a filter to compare; give a plain function, or use calibrate"
            )
    readings = Readings(ensemble, outputs)
    if readings.complex:
        raise DorkValueError(
            f"the output {min(readings.complex)!r} is complex; return its real and imaginary parts"
        )
    return readings


def _observations(readings: Readings, observed: Any, sigma: Any, times: Time) -> list[Observation]:
    """In the order of time."""
    clock = readings.ensemble.clock
    given, ordered = clock.counted("output_times", times), clock.numbers("output_times", times)
    if len(ordered) != len(given) or not len(given):
        fault = "has a time twice" if len(given) else "is empty"
        raise DorkValueError(f"output_times {fault}; give each time of a reading once")
    shapes = {name: (len(given), *shape) for name, shape in readings.shapes.items()}
    grid = readings.ensemble.layout.grids[0]
    found = Observed.of(observed, sigma, shapes, clock.coordinate(given), grid=grid)
    values, sigmas = (
        np.hstack([arrays[name].reshape(len(given), -1) for name in shapes])[np.argsort(given)]
        for arrays in (found.values, found.sigma)
    )
    return list(map(Observation, ordered.tolist(), values, sigmas))


def _check_job(job: Job) -> None:
    if job.dtype.kind == "c":
        raise DorkValueError(
            "the filter takes no complex state; make its real and imaginary parts two fields"
        )
    if job.problem.shape[1] < 2:
        raise DorkValueError("a filter needs the spread of several members, and there is only one")
    if not job.model.takes_arrays:
        raise DorkValueError("rhs takes only a LowRank, and a filter needs it to take arrays too")


def _schema(model: Model, inflation: float) -> FilterSchema:
    job, shapes = model.job, model.readings.shapes
    own = {"estimate": list(model.estimates.shapes), "inflation": inflation}
    own |= {"observed": [[name, list(shape)] for name, shape in shapes.items()]}
    settings = {k: v for k, v in job.settings.items() if k not in ("save_at", "route")} | own
    plain = (PilotRoute if job.strategy.route is RouteName.PILOTS else FullOrderRoute).schema(job)
    cheap = job.model.traced and job.problem.shape[0] <= FEW_POINTS
    width = max(plain.width, _CHEAP_BLOCK * cheap)
    estimated = model.estimates.shapes
    return FilterSchema.of(plain, estimated, shapes, settings=settings, chunk_width=width)


def _run(
    model: Model, observations: list[Observation], inflation: float, request: Request, how: Options
) -> xr.Dataset:
    job, schema = model.job, _schema(model, inflation)
    coords = {k: v for k, v in job.coordinates().items() if k not in schema.estimated}
    if clash := [name for name in coords if name in schema.variables]:
        raise DorkValueError(f"the result has a variable {clash[0]!r}; rename what has that name")
    place = None if how.store is None else Place.of(how.store, how.storage_options)
    control, marks = Control(job.schedule, how.progress, None), _marks(model, observations)
    with ExitStack() as stack:
        if place is not None and how.resume:  # before the store is touched
            _resumable(model, schema, observations, place)
        stack.enter_context(control.listening(to_signals=place is not None))
        stack.enter_context(tuned())
        stack.enter_context(np.errstate(all="ignore"))
        lock = stack.enter_context(claimed(place, how.overwrite, how.resume)) if place else None
        locked, nothing = lock.place if lock else None, Parameters({}, size=schema.size, seed=0)
        root = _resumable(model, schema, observations, locked) if locked and how.resume else None
        cluster = stack.enter_context(Cluster(how.client, control)) if how.client else None
        crew: Crew = Tasks(nothing, cluster, locked) if cluster else Threads(nothing, control)
        stack.enter_context(crew).check()
        sink = Writer(locked, root) if locked and root else created(schema, locked, coords)
        if isinstance(sink, Writer) and root:
            sink.roll_back()
            root.attrs["dorkdask_settings"] = json.dumps(schema.settings)
        cycles = Filter(model, schema, inflation, crew, control)
        cycles.start(sink)
        if cycles.position.strategy.untraced:
            _untrace(cycles, request, cycles.position.strategy.untraced)
        while sink.count < len(observations):
            if control.reason:
                raise Stopped(f"{control.reason} ended the filter; run it again to go on")
            try:
                cycles.cycle(observations[sink.count], marks[sink.count])
            except TraceMismatch as mismatch:
                _untrace(cycles, request, str(mismatch))
            except OutputsDiffer:
                cycles.use(cycles.model)
            except PeerLost as error:
                raise ClusterError(
                    f"{error}; a filter with a store goes on when it is run again"
                ) from error
        sink.shut_out_tasks()
        sink.commit(None, "finished", cycles.notes)
        control.confer({"step": job.schedule.steps, "warnings": list(cycles.warnings.values())})
        if locked:
            record_past(job, locked)
    if isinstance(sink, Collector):
        return sink.dataset(coords)
    assert place is not None
    return open_trajectory(place.url, storage_options=place.options)


def _untrace(cycles: Filter, request: Request, reason: str) -> None:
    """Go on with the user's own function."""
    job, position = planned(request, False, 1.0, reason), cycles.position
    cycles.use(replace(cycles.model, job=job))
    if not position.strategy.untraced:
        strategy = position.strategy.at_full_order("the traced model differs from the function")
        position.strategy = replace(strategy, untraced=reason)


def _marks(model: Model, observations: Sequence[Observation]) -> list[dict[str, object]]:
    """For each cycle, what its checkpoint holds to know the outputs and all readings so far."""
    parts = (np.hstack([o.t, np.nan_to_num(o.values, nan=np.inf), o.sigma]) for o in observations)
    sums = accumulate(parts, lambda crc, part: zlib.crc32(part + 0.0, crc), initial=0)
    outputs = _outputs_mark(model, observations[0].t).tolist()
    return [{"readings": crc, "outputs": outputs} for crc in sums][1:]


def _outputs_mark(model: Model, t: float) -> np.ndarray:
    """A random combination of each output, at two states that are not special."""
    ensemble, readings, random = model.ensemble, model.readings, np.random.default_rng(0)
    values = ensemble.drawn.values(range(2))
    X = ensemble.start(range(2), values)
    X = X + 0.01 * (abs(X).max() or 1) * random.random(X.shape)
    Y = np.nan_to_num(readings.called(t, values, X)) * (1 + random.random((readings.size, 1)))
    return np.array([Y[rows].sum(axis=0) for rows in readings.rows.values()])


def _resumable(
    model: Model, schema: FilterSchema, observations: list[Observation], place: Place
) -> Root | None:
    """The root of the store, if it has snapshots. Refuses one of another filter."""
    if (root := existing(place)) is None or not root.arrays:
        return None
    saved, now = settings_of(root.attrs), json.loads(json.dumps(schema.settings))
    state, found = Writer(place, root).checkpoint(), []
    prints = saved.pop("fingerprint", {}), now.pop("fingerprint")
    if "observed" not in saved or state is None:
        found = ["it holds a run that is not a filter"]
    else:
        saved["t_span"], now["t_span"] = saved["t_span"][0], now["t_span"][0]
        found = [
            f"{key} was {saved.get(key)} and is now {now.get(key)}"
            for key in saved | now
            if saved.get(key) != now.get(key)
        ]
        marks, until = _marks(model, observations), model.ensemble.clock.shown(state["t"])
        if len(marks) < root.count or marks[root.count - 1]["readings"] != state["readings"]:
            found.append(
                f"observed, sigma or output_times has changed up to t = {until}, which the filter "
                "has passed. Keep the past readings, and append the new ones"
            )
        elif not found:
            pairs = zip(model.readings.shapes, state["outputs"], marks[0]["outputs"], strict=True)  # type: ignore[call-overload]
            found = [
                f"the output {n!r} has changed"
                for n, a, b in pairs
                if not np.allclose(a, b, 1e-7, 0)
            ]
        found = found or changed_past(model.job.problem, prints[0], state["t"])
        if not found and prints[0] != prints[1]:
            found = changes(model.job.model, *prints, state["t"], True)[:3]
    if found:
        raise DorkValueError(
            f"cannot resume {place}: {'; '.join(found)}. Go back to what it was, or start anew "
            "with another store or overwrite=True"
        )
    return root
