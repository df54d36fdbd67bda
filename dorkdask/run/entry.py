"""The public functions: `solve` and `monte_carlo`."""

import inspect
from collections.abc import Mapping
from typing import Any, Literal

import xarray as xr
from distributed import Client

from .. import checks
from ..errors import DorkTypeError, DorkValueError
from ..integrators import Integrator
from ..model import Ensemble, Problem
from ..model.clock import Duration, Time
from ..model.habits import with_hints
from ..model.outputs import Output
from ..retractions import Adaptive
from ..retractions.entry import chosen_rank
from .driver import Driver
from .options import Options, Store
from .plan.job import DEFAULT_TOL
from .plan.outputs import Asked
from .plan.planning import Request


@with_hints
def solve(
    problem: Problem | Ensemble,
    integrator: Integrator | None = None,
    *,
    dt: Duration | None = None,
    rank: int | Adaptive | None = None,
    tol: float | None = None,
    nonlinear: str = "auto",
    pilots: int | Literal["auto", "all"] = "auto",
    split: Literal["auto", "members", "points"] = "auto",
    witnesses: int | None = None,
    max_dt: Duration | None = None,
    save_every: Duration | None = None,
    save_at: Time = None,
    outputs: Mapping[str, Output] | None = None,
    output_times: Time = None,
    on_failure: Literal["raise", "mask"] = "raise",
    store: Store = None,
    client: Client | None = None,
    resume: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, object] | None = None,
    checkpoint_every: float | None = None,
    walltime: float | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Integrate a problem or an ensemble at low rank.

    Parameters
    ----------
    problem : Problem or Ensemble
    integrator : integrator, optional
        The time scheme. By default it is chosen from the model, and the notes say how. With `dt`,
        a model that is not written for one member gets ``IMEX()`` if `linear` is one matrix,
        ``ExponentialRK()`` if it is a pair, and otherwise ``GdDORK()``.
    dt : float or timedelta, optional
        A fixed time step, which must meet the end and each snapshot. Without it the step is
        automatic, and `tol` covers the error in time too.
    rank : int or Adaptive, optional
        The number of modes to save, or a rule for it.
    tol : float, optional
        The relative error that each field may have. It is 1e-4 if `rank` is not given either.
    nonlinear : "auto", "exact" or "sampled"
        How entrywise terms are evaluated. "auto" keeps quadratics, branches and bounds exact, and
        otherwise chooses by cost. The attribute ``dorkdask_notes`` says what it chose.
    pilots : "auto", int or "all"
        How many members run at full order and steer the modes, which the others follow. More join
        them where `tol` needs it. With "all", every member takes part in each retraction.
    split : "auto", "members" or "points"
        What the workers of a `client` share. They always share the followers. With "points" each
        also holds a slab of the pilots' grid, and otherwise the pilots run in this process. "auto"
        splits the points if the pilots have most of the work, or would not fit here.
    witnesses : int, optional
        At least so many members also run at full order, to give ``ds.measured_error``. By default
        8, unless `rank` and `dt` are both fixed and there are no pilots. A `Problem` has no
        members, and is solved a second time, more accurately, unless this is 0.
    max_dt : float or timedelta, optional
        The longest automatic step. If `rhs` uses the time, it is by default a 40th of the span.
        Give it for a shorter pulse in a `Problem`, or in a model that cannot be traced.
    save_every : float or timedelta, optional
        The time between snapshots. The first and last times are always saved.
    save_at : times, optional
        The times of the snapshots, in place of `save_every`. Datetimes, if `t_span` has them.
    outputs : dict, optional
        For each name a function ``f(t, u, p)`` of one member, or a `Peak`, `Integral` or `Crossing`
        of one. The result has a variable of that name, and `tol` covers each by itself.
    output_times : times, optional
        Those at which the plain functions are given. By default the times of the snapshots.
    on_failure : "raise" or "mask"
        With "mask", a member that blows up or raises is NaN from then on, and ``ds.failed_at`` has
        the time.
    store : path or fsspec URL, optional
        Where to write a Zarr store. Without one the result is in memory.
    client : distributed.Client, optional
        An ensemble's members are shared among its workers. A `Problem` uses them for its chunks.
    resume : bool
        Continue the store's run, perhaps to a later end, or start it if there is none.
    overwrite : bool
        Replace a dorkdask store that exists.
    storage_options : dict, optional
        For the filesystem of the URL. They are neither saved nor logged.
    checkpoint_every : float, optional
        Seconds between checkpoints, besides those at snapshots. By default 300.
    walltime : float, optional
        Seconds after which to stop at a checkpoint.
    progress : bool
        Show a progress bar.

    Returns
    -------
    xarray.Dataset
        Lazy if it is stored. ``ds.dork`` gives its field and its statistics.

    Raises
    ------
    BlowUpError
        If the solution stops being finite. A store keeps its snapshots.
    Stopped
        If Ctrl-C, SIGTERM or the walltime ends a stored run.

    Examples
    --------
    >>> kpp = dk.problems.fisher_kpp(points=50, members=2000)
    >>> ds = solve(kpp, tol=1e-4, save_every=2.5)
    >>> ds.dork.mean().sizes
    Frozen({'time': 6, 'x': 50})
    >>> bool(ds.measured_error.max() < 1e-4)
    True
    """
    _check_problem(problem)
    if nonlinear not in ("auto", "exact", "sampled"):
        raise DorkValueError(f"nonlinear={nonlinear!r} is not 'auto', 'exact' or 'sampled'")
    names = ("points", "members") if isinstance(problem, Ensemble) else ("rows", "columns")
    chosen = chosen_rank(rank, DEFAULT_TOL if rank is None is tol else tol, problem.shape, names)
    request = Request(
        problem,
        integrator,
        chosen,
        None,
        **_times(problem, dt, max_dt, save_every, save_at),
        nonlinear=nonlinear,
        pilots=pilots,
        witnesses=witnesses,
        split=split,
        outputs=Asked.of(problem, outputs, output_times, on_failure),
    )
    options = Options(
        store=store,
        storage_options=storage_options,
        client=client,
        resume=resume,
        overwrite=overwrite,
        checkpoint_every=checkpoint_every,
        walltime=walltime,
        progress=progress,
    )
    return Driver(request, options).run()


@with_hints
def monte_carlo(
    ensemble: Ensemble | Problem,
    integrator: Integrator | None = None,
    *,
    dt: Duration | None = None,
    tol: float | None = None,
    witnesses: int | None = None,
    max_dt: Duration | None = None,
    save_every: Duration | None = None,
    save_at: Time = None,
    outputs: Mapping[str, Output] | None = None,
    output_times: Time = None,
    on_failure: Literal["raise", "mask"] = "raise",
    store: Store = None,
    client: Client | None = None,
    resume: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, object] | None = None,
    checkpoint_every: float | None = None,
    walltime: float | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Integrate every member in full, and save the whole field.

    The arguments and the members are those of `solve`. Here `tol` is for the error in time. Without
    `dt` each member takes steps of its own. A `Problem` is integrated as a dense matrix.

    Returns
    -------
    xarray.Dataset
        It has the variable ``field`` in place of the factors.

    Examples
    --------
    >>> monte_carlo(dk.problems.fisher_kpp(points=50, members=20), dt=0.1).field.shape
    (2, 20, 50)
    """
    _check_problem(ensemble)
    if dt is not None and tol is not None:
        raise DorkValueError("at full order, tol chooses the step and dt fixes it; give one")
    tol = None if dt is not None else checks.tolerance("tol", DEFAULT_TOL if tol is None else tol)
    times = _times(ensemble, dt, max_dt, save_every, save_at)
    asked = Asked.of(ensemble, outputs, output_times, on_failure)
    request = Request(ensemble, integrator, None, tol, witnesses=witnesses, outputs=asked, **times)
    options = Options(
        store=store,
        storage_options=storage_options,
        client=client,
        resume=resume,
        overwrite=overwrite,
        checkpoint_every=checkpoint_every,
        walltime=walltime,
        progress=progress,
    )
    return Driver(request, options).run()


def _times(
    problem: Problem | Ensemble,
    dt: Duration | None,
    max_dt: Duration | None,
    save_every: Duration | None,
    save_at: Time,
) -> dict[str, Any]:
    """These arguments in the units of `t`."""
    clock = problem.clock
    return {
        "dt": clock.duration("dt", dt),
        "max_dt": clock.duration("max_dt", max_dt),
        "save_every": clock.duration("save_every", save_every, seconds=False),
        "save_at": None if save_at is None else tuple(clock.numbers("save_at", save_at).tolist()),
    }


def _check_problem(problem: object) -> None:
    if not isinstance(problem, Problem | Ensemble):
        hint = f"; call it: {problem.__name__}()" if inspect.isroutine(problem) else ""
        raise DorkTypeError(f"a {type(problem).__name__} is not a Problem or an Ensemble{hint}")
