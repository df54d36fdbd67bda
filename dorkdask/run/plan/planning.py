"""From the arguments of a run to its job: the tolerances, the route and the time schemes."""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ... import checks
from ...errors import DorkTypeError, DorkValueError, warn
from ...integrators import (
    IMEX,
    CrankNicolsonLeapfrog,
    ExponentialRK,
    GdDORK,
    Integrator,
    LinearPart,
    Loop,
    Schedule,
    for_fixed_step,
    for_matrix,
    for_members,
)
from ...integrators.control.schedule import checked_step
from ...integrators.schemes.runge_kutta import RungeKutta
from ...model import Ensemble, Problem
from ...model.forcing import refusing_others
from ...model.forms import OneMember
from ...pilots import obstacle, pilots_wanted
from ...retractions import Adaptive
from . import matrix_plan
from .fingerprint import fingerprint
from .fingerprint.outputs import OUTPUT_PRINTS, prints_of
from .forcings import surveyed, surveyed_outputs
from .job import DEFAULT_TOL, Job, Methods, described
from .loops import step_of_loop
from .outputs import Asked
from .resources import dense_fits
from .strategy import RouteName, Strategy, Tuned
from .traced_model import TracedModel
from .trial import Trial, tried

WITNESSES = 8

_SMALL, _SMALLEST = 256, 50
"""Fewer members than the first have pilots only in place of full order, and than the second
never."""

_STEP_SHARE = 0.3
"""Of the tolerance, for the estimated error of one step."""


class NoPilots(Enum):
    """Why a run has none, whatever its model is like, in the words of its notes."""

    PLAINLY = ""
    RETRACTION = "a retraction was given"
    RANK_RULE = "the rank rule has settings of its own"
    EXACT = 'nonlinear="exact" was given'
    SAMPLED = 'nonlinear="sampled" was given'
    SMALL = "the ensemble is small"


@dataclass(frozen=True)
class Request:
    """The arguments that decide a result. `rank` is None at full order."""

    problem: Problem | Ensemble
    integrator: Integrator | None
    rank: int | Adaptive | None
    tol: float | None
    dt: float | None
    max_dt: float | None
    save_every: float | None
    nonlinear: str = "exact"
    pilots: int | str = "auto"
    witnesses: int | None = None
    split: str = "auto"
    save_at: tuple[float, ...] | None = None
    outputs: Asked | None = None

    @property
    def schedule(self) -> Schedule:
        """The steps and snapshots that are asked for."""
        return Schedule.of(self.problem.t_span, self.dt, self.save_every, self.save_at)

    def __post_init__(self) -> None:
        if own := getattr(self.problem, "loop_dt", None):
            dt = step_of_loop(own, self.integrator, self.dt, self.max_dt, self.save_every)
            object.__setattr__(self, "dt", dt)
            object.__setattr__(self, "tol", None)  # a loop has no error in time

    @property
    def for_one(self) -> bool:
        """Whether the model is written for one member."""
        return isinstance(getattr(self.problem, "form", None), OneMember)


def planned(request: Request, stored: bool, checkpoint_every: float, untraced: str = "") -> Job:
    """Check a request, try its model, and decide how to run it, perhaps `untraced` for a reason."""
    _check(request)
    problem, rank = request.problem, request.rank
    schedule = request.schedule
    soon = problem.t_span[0] if schedule.automatic else min(schedule.time(1), schedule.end)
    with np.errstate(all="ignore"), refusing_others():
        rows = surveyed(problem, rank is not None)
        trial = tried(
            problem, soon, rank is not None, bool(request.outputs and request.outputs.masks)
        )
        model = TracedModel(problem, trial.dtype, trial.takes_arrays, trial.processes)
        against_pilots = _against_pilots(request)
        needs_graph = request.for_one or schedule.automatic or against_pilots is None
        # What sampling loses depends on how the terms are grouped, so they stay as written.
        as_written = request.nonlinear == "sampled" and trial.made_up is not None
        if untraced:
            model = model.untraced(untraced)
        elif isinstance(problem, Ensemble) and (
            needs_graph or (not as_written and model.is_formula(soon))
        ):
            model = model.with_graph(trial, _horizon(request))
        prints = fingerprint(model, trial) | rows if stored else {}
        route, notes = _for_outputs(
            request, against_pilots, *_route(request, model, against_pilots)
        )
        methods = _methods(request, model, trial, route)
    if schedule.automatic:
        _check_pulses(model, request.max_dt)
    tol = request.tol if rank is None else _promised(rank)
    goal = tol or getattr(rank, "tol", DEFAULT_TOL)
    if schedule.automatic and goal < 50 * np.finfo(trial.dtype).eps:
        raise DorkValueError(
            f"tol={goal:g} is below what rounding in {trial.dtype} allows; use "
            f"tol >= {100 * np.finfo(trial.dtype).eps:.0e}"
        )
    measurable = isinstance(rank, Adaptive) or schedule.automatic or route is RouteName.PILOTS
    if isinstance(problem, Problem):  # its companion is dear, so it needs a promise to check
        measurable = tol is not None or schedule.automatic
    witnesses = WITNESSES * measurable if request.witnesses is None else request.witnesses
    frugal = tol is not None and request.pilots == "auto"
    if isinstance(problem, Problem):
        witnesses, frugal = min(witnesses, 1), _left_to_choose(request)
    strategy = Strategy(
        route,
        witnesses,
        _STEP_SHARE * goal * schedule.automatic,
        insist=(tol is not None or route is not RouteName.FACTORS)
        and goal > 1e3 * float(np.finfo(trial.dtype).eps),
        frugal=frugal,
        notes=tuple(notes),
        tuned=Tuned.NOT_YET,
        untraced=untraced,
    )
    chosen = methods.on_factors if route is RouteName.FACTORS else methods.on_blocks
    if methods.given is None and chosen and route not in methods.reasons:
        strategy = replace(strategy, notes=(*notes, f"the time scheme is {described(chosen)}"))
    asked = {}
    if isinstance(problem, Ensemble) and (rank is not None or schedule.automatic):
        asked = {"pilots": request.pilots} if rank is not None else {}
        asked |= {"witnesses": strategy.witnesses}
    asked |= {"split": request.split} if request.split != "auto" else {}
    outputs = request.outputs.plan(model, schedule, goal) if request.outputs else None
    rows = surveyed_outputs(outputs.readings) if outputs else {}
    if outputs and stored:
        prints = {**prints, **rows, OUTPUT_PRINTS: prints_of(outputs.readings)}
    return Job(
        model,
        methods,
        schedule,
        rank=rank,
        tol=tol,
        nonlinear=request.nonlinear,
        strategy=strategy,
        asked=asked,
        max_dt=request.max_dt,
        fingerprint=prints,
        checkpoint_every=checkpoint_every,
        outputs=outputs,
    )


def _promised(rank: int | Adaptive) -> float | None:
    """The tolerance, unless the rule is one that does not bound the error."""
    return (
        rank.tol
        if isinstance(rank, Adaptive) and not (rank.angle is not None or rank.max_rank)
        else None
    )


def _check(request: Request) -> None:
    problem, integrator = request.problem, request.integrator
    if integrator is not None and (
        isinstance(integrator, type) or not isinstance(integrator, Integrator)
    ):
        raise DorkTypeError(
            f"{integrator!r} is not an integrator; use one such as GdDORK(2), or leave it out"
        )
    if isinstance(integrator, IMEX | CrankNicolsonLeapfrog):
        LinearPart(problem.matrices).check_solvable()
    noisy = getattr(problem, "noise", None) is not None
    if noisy and request.dt is None:
        raise DorkValueError(
            "noise needs dt, because each member's path is drawn step by step; give dt"
        )
    two_step = integrator is not None and not getattr(integrator, "one_step", False)
    if two_step and (noisy or request.dt is None):
        lack = "cannot take noise" if noisy else "needs equal steps"
        remedy = "" if noisy else "give dt, or "
        raise DorkValueError(
            f"{described(integrator)} uses the step before, so it {lack}; {remedy}leave the "
            "integrator out"
        )
    if request.max_dt is not None:
        checked_step("max_dt", request.max_dt, problem.t_span)
        if request.dt is not None:
            raise DorkValueError("max_dt limits the automatic step, and dt replaces it; give one")
    if isinstance(request.pilots, str):
        if request.pilots not in ("auto", "all"):
            raise DorkValueError(f"pilots={request.pilots!r} is not 'auto', 'all' or a number")
    else:
        checks.integer("pilots", request.pilots, least=2)
    if not isinstance(request.split, str) or request.split not in ("auto", "members", "points"):
        raise DorkValueError(f"split={request.split!r} is not 'auto', 'members' or 'points'")
    if request.witnesses is not None:
        checks.integer("witnesses", request.witnesses, least=0)


def _check_pulses(model: TracedModel, max_dt: float | None) -> None:
    program = model.programs[0]
    width = float(f"{program.pulses.unmet:.1g}") if program else np.inf
    if width < (max_dt or np.inf):
        warn(
            f"rhs has a pulse about {width:g} long whose time differs between members, and steps "
            f"may pass over it; give max_dt={width:g}, or count each member's time from its pulse"
        )


def _horizon(request: Request) -> float | None:
    """Over which a linear term of `rhs` counts as stiff, or None to leave it there."""
    start, end = request.problem.t_span
    if request.dt is None:
        return end - start
    if isinstance(request.integrator, RungeKutta) or getattr(request.problem, "loop_dt", None):
        return None  # an explicit scheme would only add the two parts up again
    return 100 * request.dt if request.for_one and request.problem.linear is None else None


def _may_run_at_full_order(request: Request) -> bool:
    """Whether nothing was asked that only a retraction gives, if an ensemble has no pilots."""
    return request.integrator is None and (request.for_one or request.dt is None)


def _against_pilots(request: Request) -> NoPilots | None:
    problem, rank, pilots = request.problem, request.rank, request.pilots
    if not isinstance(problem, Ensemble) or rank is None or pilots == "all":
        return NoPilots.PLAINLY
    if getattr(request.integrator, "retraction", None) is not None:
        return NoPilots.RETRACTION
    if isinstance(rank, Adaptive) and rank != Adaptive(rank.tol, seed=rank.seed):
        return NoPilots.RANK_RULE
    if request.nonlinear != "auto":
        return NoPilots[request.nonlinear.upper()]
    if not isinstance(pilots, str):
        least = pilots + WITNESSES + 1
    elif isinstance(rank, Adaptive) and request.dt is None and _may_run_at_full_order(request):
        least = _SMALLEST  # their route then compares the costs
    else:
        least = max(_SMALL, 3 * pilots_wanted(problem, rank if isinstance(rank, int) else 0))
    return NoPilots.SMALL if problem.shape[1] < least else None


def _left_to_choose(request: Request) -> bool:
    """Whether nothing but `tol` was asked of a `Problem`, so that it may run at full order."""
    rank, how = request.rank, (request.integrator, request.dt, request.nonlinear, request.pilots)
    plain = isinstance(rank, Adaptive) and rank == Adaptive(rank.tol, seed=rank.seed)
    return plain and how == (None, None, "auto", "auto")


def _route(
    request: Request, model: TracedModel, against: NoPilots | None
) -> tuple[RouteName, list[str]]:
    problem = request.problem
    if model.obstacle and request.for_one:
        warn(f"the model runs one member at a time, which is slow. In {model.obstacle}")
        return RouteName.DENSE, []
    if request.rank is None:
        return RouteName.DENSE, []
    small = isinstance(problem, Problem) and matrix_plan.is_small(problem)
    if small and _left_to_choose(request) and dense_fits(problem, model.dtype):
        return RouteName.DENSE, ["the matrix is small, so it runs at full order"]
    if against is None and model.traced:
        free = request.dt is None and request.pilots == "auto"
        if free and isinstance(request.rank, Adaptive) and (why := obstacle(model.dynamics)):
            return RouteName.DENSE, [f"{why}, so every member runs at full order"]
        return RouteName.PILOTS, []
    few = against is NoPilots.SMALL or (
        against is None and problem.shape[1] < _SMALL and request.pilots == "auto"
    )
    if few and _may_run_at_full_order(request):
        return RouteName.DENSE, [f"{NoPilots.SMALL.value}, so every member runs at full order"]
    why = f"the model cannot be traced ({model.obstacle})" if against is None else against.value
    return RouteName.FACTORS, [f"all members steer the modes, because {why}"] * bool(why)


def _for_outputs(
    request: Request, against: NoPilots | None, route: RouteName, notes: list[str]
) -> tuple[RouteName, list[str]]:
    """Members can end one by one only at full order. Pilots turn to that when one fails."""
    if request.outputs is None:
        return route, notes
    if request.split == "points":
        raise DorkValueError('outputs and on_failure cannot have split="points"; leave split out')
    ending = request.outputs.ends_members
    if route is RouteName.FACTORS and ending and against not in (None, NoPilots.SMALL):
        cause = (against and against.value) or 'pilots="all" was given'
        raise DorkValueError(
            f"{ending} needs members that can end by themselves, but all share each retraction, "
            f"because {cause}; leave one of the two out"
        )
    stays = route is RouteName.DENSE or (route is RouteName.PILOTS and "stop" not in ending)
    if ending and not stays:
        return RouteName.DENSE, [f"for {ending}, every member runs at full order"]
    return route, notes


def _methods(request: Request, model: TracedModel, trial: Trial, route: RouteName) -> Methods:
    problem, given, dt = request.problem, request.integrator, request.dt
    if getattr(problem, "loop_dt", None):
        given = Loop()
    if given is None and dt is not None and not request.for_one:
        given = (GdDORK, IMEX, ExponentialRK)[len(problem.matrices)]()
    if given is not None:
        return Methods(given, given, given)
    dynamics, (start, end) = model.dynamics, problem.t_span
    if isinstance(problem, Problem):
        return matrix_plan.methods(model)
    if not trial.states:
        scheme, why = for_matrix(dynamics.linear, False, end - start, lambda: 0.0, dense=False)
        return Methods(None, None, scheme, {"factors": why})
    flow = dynamics.block(trial.members, problem.drawn.values(trial.members))
    X = trial.states[0][1]
    # Only a fixed rank can pass from pilots to factors.
    factors = route is RouteName.FACTORS or (
        route is RouteName.PILOTS and isinstance(request.rank, int)
    )
    if dt is None and factors:
        scheme, why = for_members(flow, start, X, end - start)
        return Methods(None, None, scheme, {"factors": why})
    if dt is None:
        return Methods(None, None, None)
    on_blocks = for_fixed_step(flow, start, X, dt, dynamics.costs, dense=True)
    on_factors = for_fixed_step(flow, start, X, dt, dynamics.costs, False) if factors else None
    return Methods(None, on_blocks, on_factors)
