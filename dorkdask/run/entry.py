"""The public functions: `solve` and `monte_carlo`."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from distributed import Client

from .. import checks
from ..errors import DorkTypeError, DorkValueError
from ..integrators import IMEX, CrankNicolsonLeapfrog, ExponentialRK, GdDORK, Integrator, LinearPart
from ..problems.ensemble import Ensemble
from ..problems.problem import Problem
from ..retractions import Adaptive, RankRule
from ..retractions.entry import chosen_rank
from ..store import Place
from .control import Control
from .driver import Driver
from .job import Job
from .schedule import Schedule
from .trial import trial

_CHECKPOINT_EVERY = 300.0


def solve(
    problem: Problem | Ensemble,
    integrator: Integrator | None = None,
    *,
    dt: float,
    rank: int | Adaptive | None = None,
    tol: float | None = None,
    nonlinear: str = "auto",
    save_every: float | None = None,
    store: Any = None,
    client: Client | None = None,
    resume: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    checkpoint_every: float | None = None,
    walltime: float | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Integrate a problem or an ensemble at low rank.

    Parameters
    ----------
    problem : Problem or Ensemble
    integrator : integrator, optional
        By default ``IMEX()`` if `linear` is one matrix, ``ExponentialRK()`` if it is a pair, and
        otherwise ``GdDORK()``.
    dt : float
        The time step. It must divide the time span and `save_every`.
    rank : int or Adaptive, optional
    tol : float, optional
        Short for ``rank=Adaptive(tol)``.
    nonlinear : "auto", "exact" or "sampled"
        How entrywise terms are evaluated. "auto" keeps quadratics, branches and bounds exact, and
        otherwise chooses by cost. The attribute ``dorkdask_notes`` says what it chose.
    save_every : float, optional
        The time between snapshots. The first and last times are always saved.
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
    >>> kpp = dk.problems.fisher_kpp(points=50, members=200)
    >>> ds = solve(kpp, dt=0.1, rank=10, save_every=2.5)
    >>> ds.coefficients.sizes
    Frozen({'time': 6, 'mode': 10, 'member': 200})
    """
    _check_problem(problem)
    if nonlinear not in ("auto", "exact", "sampled"):
        raise DorkValueError(f"nonlinear={nonlinear!r} is not 'auto', 'exact' or 'sampled'")
    names = ("points", "members") if isinstance(problem, Ensemble) else ("rows", "columns")
    chosen = chosen_rank(rank, tol, problem.shape, names)
    where = (store, storage_options, client, resume, overwrite)
    when = (dt, save_every, checkpoint_every, walltime)
    return _run(problem, integrator, chosen, nonlinear, *where, *when, progress)


def monte_carlo(
    ensemble: Ensemble | Problem,
    integrator: Integrator | None = None,
    *,
    dt: float,
    save_every: float | None = None,
    store: Any = None,
    client: Client | None = None,
    resume: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    checkpoint_every: float | None = None,
    walltime: float | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Integrate every member in full, with the members and the time scheme of `solve`.

    The arguments are those of `solve`. A `Problem` is integrated as a dense matrix.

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
    where = (store, storage_options, client, resume, overwrite)
    when = (dt, save_every, checkpoint_every, walltime)
    return _run(ensemble, integrator, None, "exact", *where, *when, progress)


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem | Ensemble):
        hint = f"; call it: {problem.__name__}()" if hasattr(problem, "__code__") else ""
        raise DorkTypeError(f"a {type(problem).__name__} is not a Problem or an Ensemble{hint}")


def _run(
    problem: Problem | Ensemble,
    integrator: Integrator | None,
    rank: int | RankRule | None,
    nonlinear: str,
    store: Any,
    storage_options: Mapping[str, Any] | None,
    client: Client | None,
    resume: bool,
    overwrite: bool,
    dt: float,
    save_every: float | None,
    checkpoint_every: float | None,
    walltime: float | None,
    progress: bool,
) -> xr.Dataset:
    if integrator is None:
        integrator = (GdDORK, IMEX, ExponentialRK)[len(problem._matrices)]()
    elif isinstance(integrator, type) or not isinstance(integrator, Integrator):
        raise DorkTypeError(f"{integrator!r} is not an integrator; use one such as GdDORK(2)")
    elif isinstance(integrator, IMEX | CrankNicolsonLeapfrog):
        LinearPart(problem._matrices).check_solvable()
    if client is not None and (not isinstance(client, Client) or client.asynchronous):
        raise DorkTypeError(f"client={client!r} must be a blocking distributed.Client")
    if resume and overwrite:
        raise DorkValueError("resume keeps the store and overwrite replaces it; give one")
    if store is None and (resume or walltime is not None):
        raise DorkValueError(f"{'resume' if resume else 'walltime'} needs a store; give one")
    schedule = Schedule.of(problem.t_span, dt, save_every)
    interval = _CHECKPOINT_EVERY if checkpoint_every is None else checkpoint_every
    interval = checks.positive("checkpoint_every", interval)
    walltime = None if walltime is None else checks.positive("walltime", walltime)
    control = Control(schedule.steps, progress, walltime)
    place = None if store is None else Place.of(store, storage_options)
    dtype, fingerprint = trial(problem, schedule.time(1), rank is not None, place is not None)
    job = Job(problem, integrator, schedule, rank, nonlinear, dtype, fingerprint, interval)
    return Driver(job, place, client, resume, overwrite, control).run()
