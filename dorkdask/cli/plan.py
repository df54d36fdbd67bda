"""From a run's settings to the arguments of ``solve`` and ``monte_carlo``."""

import dataclasses
import datetime
import inspect
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import dorkdask as dk

from ..analysis.decompose.datafile import open_result
from ..config import logger
from ..errors import DorkTypeError, DorkValueError
from ..model.habits import is_rhs
from . import times
from .arguments import check_argument
from .cases import CASES, Case
from .datafile import open_forcing
from .methods import integrator_from, rank_rule_from
from .model import definitions
from .outputs import outputs_from
from .runfile import ModelReference, Settings, read_run_file
from .spelling import unknown
from .table import read_table


def settings_for(target: str, flags: dict[str, Any]) -> Settings:
    """The settings of a built-in case or a run file, overridden by the flags that were given."""
    path = Path(target)
    if target in CASES:
        settings = Settings(target)
    elif path.suffix.lower() == ".py" or ".py:" in target:
        raise DorkValueError(
            f'{target} is a model, and needs a run file; write problem = "{path.stem}.py:NAME" '
            "in a .toml file, and run that"
        )
    elif path.suffix or len(path.parts) > 1 or (path.exists() and not path.is_dir()):
        settings = read_run_file(path)
    else:
        raise DorkValueError(f"{unknown('case', target, CASES)}, or the path of a run file")
    given = {key: value for key, value in flags.items() if value is not None}
    if "rank" in given:
        given["tol"] = None
    elif "tol" in given and isinstance(settings.rank, dict):
        given["rank"] = settings.rank | {"tol": given.pop("tol")}
    elif "tol" in given:
        given["rank"] = None
    if "save_every" in given:
        given["save_at"] = None
    if "max_dt" in given:
        given["dt"] = "auto"
    elif given.get("dt", "auto") != "auto":
        given["max_dt"] = None
    return dataclasses.replace(settings, **given)


@dataclass(frozen=True)
class Plan:
    """What to compute. ``how`` holds the other keywords of ``solve``, or of ``monte_carlo``.

    All times are values of the model's `t`.
    """

    problem: dk.Problem | dk.Ensemble
    full_order: bool
    dt: float | None
    save_every: float | None
    how: dict[str, Any]
    save_at: np.ndarray | None = None
    output_times: np.ndarray | None = None

    def run(self, **where: Any) -> xr.Dataset:
        function = dk.monte_carlo if self.full_order else dk.solve
        clock, every = self.problem.clock, self.save_every
        listed = {"save_at": self.save_at, "output_times": self.output_times}
        when: dict[str, Any] = {k: clock.coordinate(t) for k, t in listed.items() if t is not None}
        when["save_every"] = datetime.timedelta(seconds=every) if every and clock.dated else every
        return function(self.problem, dt=self.dt, **when, **self.how, **where)


def plan_for(settings: Settings, *, full_order: bool) -> Plan:
    """Build the problem and its methods. This runs the user's model file, if there is one."""
    integrator = None if settings.integrator is None else integrator_from(settings.integrator)
    rank = rank_rule_from(settings.rank) if isinstance(settings.rank, dict) else settings.rank
    model, case, tol = settings.problem, None, settings.tol
    if isinstance(model, str) and (case := CASES.get(model)) is None:
        raise DorkValueError(f'{unknown("case", model, CASES)}, or your own "model.py:name"')
    with definitions() as find:
        build = find(model) if isinstance(model, ModelReference) else CASES[model].build
        problem = _problem(build, settings)
        outputs = outputs_from(settings.outputs, problem, find) if settings.outputs else None
    clock = problem.clock
    dt = times.length(clock, "dt", None if isinstance(settings.dt, str) else settings.dt)
    save_every = times.length(clock, "save_every", settings.save_every)
    save_at = times.moments(clock, "save_at", settings.save_at)
    output_times = times.moments(clock, "output_times", settings.output_times)
    if case is not None:
        if settings.dt == "auto" or settings.max_dt is not None:
            save_every = save_every or case.save_every
        else:
            # The case's integrator was chosen for a fixed step, and goes with it.
            integrator, dt = integrator or case.integrator, dt or case.dt
            save_every = save_every or _whole_steps(case, dt)
        if rank is None and tol is None:
            rank, tol = case.rank and min(case.rank, *problem.shape), case.tol
    how = {"integrator": integrator, "witnesses": settings.witnesses, "outputs": outputs}
    how |= {
        "max_dt": times.length(clock, "max_dt", settings.max_dt),
        "on_failure": settings.on_failure,
    }
    if not full_order:
        how |= {"rank": rank, "tol": tol, "nonlinear": settings.nonlinear}
        how |= {"pilots": settings.pilots, "split": settings.split}
    elif dt is None:
        how["tol"] = getattr(rank, "tol", tol)
    given = {key: value for key, value in how.items() if value is not None}
    save_every = save_every if save_at is None else None
    return Plan(problem, full_order, dt, save_every, given, save_at, output_times)


def _whole_steps(case: Case, dt: float) -> float:
    """The case's saving interval, or the nearest one that the user's own ``dt`` divides."""
    interval = max(1, round(case.save_every / dt, 0)) * dt
    return case.save_every if math.isclose(interval, case.save_every, rel_tol=1e-12) else interval


def _problem(model: Any, settings: Settings) -> Any:
    sizes = {
        key: value
        for key in ("points", "members", "seed")
        if (value := getattr(settings, key)) is not None
    }
    unused = dict(sizes)
    forcings = {name: open_forcing(name, one) for name, one in settings.forcings.items()}
    if is_rhs(model) and not {*inspect.signature(model).parameters} & {*settings.arguments}:
        raise DorkTypeError(
            f"{settings.problem} is a right-hand side, and not a model; in that file write "
            "model = dorkdask.Ensemble.from_member(rhs, initial, t_span, parameters=...), and "
            "name model in the run file"
        )
    if callable(model):
        problem = _call(model, unused, settings, forcings)
    elif settings.arguments or forcings:
        table = "arguments" if settings.arguments else "forcings"
        raise DorkValueError(
            f"[{table}] go to a function, and {settings.problem} is none; remove the table, "
            "or name a function that returns the problem"
        )
    else:
        problem = model
    if not isinstance(problem, dk.Problem | dk.Ensemble):
        raise DorkTypeError(
            f"{settings.problem} gives a {type(problem).__name__}; name a dorkdask Problem or "
            "Ensemble, or a function that returns one"
        )
    changes: dict[str, Any] = {}
    if isinstance(problem, dk.Ensemble):
        if "members" in unused:
            changes["size"] = unused.pop("members")
        if "seed" in unused:
            changes["seed"] = unused.pop("seed")
        if settings.parameters is not None:
            columns = read_table(settings.parameters, problem.parameters, _shapes(problem))
            rows = len(next(iter(columns.values())))
            if settings.members is None and _takes_members(model):
                # The names of the parameters came from a first call, with the default size.
                problem = _call(model, sizes | {"members": rows}, settings, forcings)
            changes |= _tabulated(problem, settings.parameters, columns, settings.members)
    elif settings.parameters is not None:
        raise DorkValueError(f"{settings.problem} is not an ensemble; remove the parameter table")
    for key in unused:
        raise DorkValueError(
            f"{settings.problem} has no setting {key!r}; remove --{key}, or {key} in the run file"
        )
    clock, (start, end) = problem.clock, problem.t_span
    if settings.end is not None:
        if (end := clock.number("end", settings.end)) <= start:
            raise DorkValueError(
                f"end = {clock.shown(end)} is not after the start; use end > {clock.shown(start)}"
            )
        changes["t_span"] = (start, end)
    problem = dataclasses.replace(problem, **changes) if changes else problem
    if settings.restart is not None:
        problem = _restarted(problem, settings.restart)
    # A resumed run compares these, because an argument may act where no trial of the model looks.
    arguments = json.dumps(settings.arguments, sort_keys=True, default=str)
    return problem.built_with(arguments)


def _restarted(problem: dk.Problem | dk.Ensemble, store: str) -> dk.Ensemble:
    """From the last snapshot of a store to the end of `problem`."""
    if not isinstance(problem, dk.Ensemble):
        raise DorkValueError(
            "only an ensemble has a restart; to go further, use --end and --resume"
        )
    state, clock, end = open_result(store), problem.clock, problem.t_span[1]
    try:
        if state.sizes.get("time"):
            last = clock.number("its time", state["time"].values[-1])
            if last >= end:
                raise DorkValueError(f"it already reaches {clock.shown(last)}; give a later --end")
        return problem.restart(state, clock.coordinate(end)[()])
    except (DorkValueError, DorkTypeError) as error:
        raise DorkValueError(f"cannot restart from {store}: {error}") from error


def _call(
    function: Callable[..., Any],
    sizes: dict[str, int],
    settings: Settings,
    forcings: Mapping[str, object],
) -> Any:
    """Call a problem's function, taking from ``sizes`` those that it has an argument for."""
    parameters = inspect.signature(function).parameters.values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    arguments = {**settings.arguments, **forcings}
    if both := settings.arguments.keys() & forcings.keys():
        raise DorkValueError(f"{min(both)!r} is in [arguments] and in [forcings]; keep one")
    for key in arguments:
        if key not in named and not takes_any:
            raise DorkValueError(f"{settings.problem}: {unknown('argument', key, named)}")
        if key in named and key not in forcings:
            check_argument(named[key], arguments[key])
    # Only by name: a function with **keywords could swallow a size and ignore it.
    arguments |= {key: sizes.pop(key) for key in list(sizes) if key in named}
    for key, parameter in named.items():
        if key not in arguments and parameter.default is parameter.empty:
            place = (
                "" if key in ("points", "members", "seed") else " below [arguments] or [forcings]"
            )
            raise DorkValueError(
                f"{settings.problem} needs the argument {key!r}; set it in the run file{place}"
            )
    return function(**arguments)


def _shapes(ensemble: dk.Ensemble) -> dict[str, tuple[int, ...]]:
    """The shape of each parameter as the model's functions get it, which a table must keep."""
    return ensemble.drawn.shapes | ensemble.drawn.grids


def _takes_members(model: Any) -> bool:
    return callable(model) and "members" in inspect.signature(model).parameters


def _tabulated(
    ensemble: Any, table: Path, columns: dict[str, np.ndarray], members: int | None
) -> dict[str, Any]:
    rows = len(next(iter(columns.values())))
    if members not in (None, rows):
        raise DorkValueError(
            f"members = {members}, but {table} has {rows} rows; leave members out, or change "
            "the table"
        )
    kept = {key: value for key, value in ensemble.parameters.items() if key not in columns}
    for key, value in kept.items():
        if np.ndim(value) and len(value) != rows:
            raise DorkValueError(
                f"the model gives {key!r} {len(value)} values, but {table} has {rows} rows; "
                f"add a column {key!r}"
            )
    rest = f"; {', '.join(kept)} as in the model" if kept else ""
    logger.info("%d members with %s from %s%s", rows, ", ".join(columns), table, rest)
    return {"parameters": dict(ensemble.parameters) | columns, "size": rows}
