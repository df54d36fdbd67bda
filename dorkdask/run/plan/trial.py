"""A trial of the model's own functions on a few members, before a run.

It finds the type of the state, and catches members that depend on each other.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ... import tall
from ...algebra import EVERY, LowRank, floating
from ...errors import DorkError, DorkValueError
from ...evaluation import System
from ...integrators import Meter, dense_value, evaluated
from ...model import Ensemble, Problem
from ...model.forms import AllMembers, Given, OneMember, processes_of
from ...tall import Axis, Tall

_MEMBERS, _SEARCHED = 5, 100


def first_members(ensemble: Ensemble) -> range:
    """Those that are tried."""
    return range(min(_MEMBERS, ensemble.shape[1]))


@dataclass(frozen=True)
class Trial:
    """What was found.

    Attributes
    ----------
    states
        Times and states of the `members`: the initial ones, and some nearby that are less special.
    slopes
        `rhs` at those.
    made_up
        Some columns of `rhs` at a state with entries between 0.3 and 0.8, if it has a value there.
    """

    dtype: np.dtype
    members: range | np.ndarray
    made_up: Tall | None
    states: list[tuple[float, np.ndarray]] = field(default_factory=list)
    slopes: list[np.ndarray] = field(default_factory=list)
    takes_arrays: bool = True
    processes: int = 0


def tried(problem: Problem | Ensemble, t: float, low_rank: bool, may_fail: bool = False) -> Trial:
    """Try a model at a time `t` near its start. If members `may_fail`, on some that do not."""
    problem.check_sizes()
    if isinstance(problem, Problem):
        columns = np.unique(np.linspace(0, problem.shape[1] - 1, 9)[1::2].astype(int))
        slope = _made_up(problem, range(problem.shape[1]), t, low_rank, columns)
        return Trial(_promoted(problem, [slope]), columns, slope)
    members = _sound_members(problem, t) if may_fail else first_members(problem)
    X = _alone_alike(
        "initial", members, lambda some: problem.start(some, problem.drawn.values(some))
    )
    X = np.array(X, np.result_type(X, float), order="C")
    random = np.random.default_rng(0).random((2, *X.shape))
    nearby = X * (1 + 0.02 * random[0]) + 0.002 * Meter(problem.layout, None).typical(X) * random[1]
    released = isinstance(problem.form, AllMembers)
    made_up = _made_up(problem, members, t, low_rank, EVERY) if released else None
    states, slopes, takes_arrays = [(t, X)], [], True
    if problem.rhs is not None:
        takes_arrays = not (released and low_rank) or _takes_arrays(problem, members, t, X)
        try:
            slopes.append(_slope(problem, members, *states[0], takes_arrays))
        except Exception as error:
            if isinstance(error, DorkError) or not released:
                raise
            if isinstance(error, ValueError) and _works_for_a_vector(problem):
                raise DorkValueError(
                    f"rhs fails on {len(members)} members of {len(X)} points ({error}); write "
                    "v[:, None] for a value at each point, and pass values for members as "
                    "parameters, or use Ensemble.from_member"
                ) from error
            # It may work only on a worker. If it is at fault, the first step says so.
            return Trial(
                _promoted(problem, [made_up]), members, made_up, processes=_processes(problem, X)
            )
    try:
        if problem.rhs is not None:
            slopes.append(_slope(problem, members, t, nearby, takes_arrays))
        states.append((t, nearby))
    except CoupledMembersError:
        raise
    except Exception:  # the model need not accept any state but its own
        pass
    dtype = _promoted(problem, [made_up, *slopes])
    states = [(t, X.astype(np.result_type(X, dtype))) for t, X in states]
    return Trial(dtype, members, made_up, states, slopes, takes_arrays, _processes(problem, X))


def _sound_members(ensemble: Ensemble, t: float) -> range:
    """The first few in a row for which `rhs` does not raise, or else the very first."""
    members = range(0)
    for member in range(min(_SEARCHED, ensemble.shape[1])):
        alone = range(member, member + 1)
        try:
            X = np.array(ensemble.start(alone, ensemble.drawn.values(alone)))
            _slope(ensemble, alone, t, X, True)
        except Exception:
            if members:
                break
        else:
            members = range(members.start if members else member, member + 1)
            if len(members) == _MEMBERS:
                break
    return members or first_members(ensemble)


def _promoted(problem: Problem | Ensemble, slopes: list[Tall | None]) -> np.dtype:
    others = (*slopes, *problem.matrices, problem.mass_matrix)
    is_complex = any(A is not None and A.dtype.kind == "c" for A in others)
    return np.result_type(problem.dtype, np.complex64) if is_complex else problem.dtype


def _processes(ensemble: Ensemble, X: np.ndarray) -> int:
    if ensemble.noise is None:
        return 0
    seen, t = ensemble.drawn.seen(ensemble.drawn.values(range(X.shape[1]))), ensemble.t_span[0]
    if isinstance(ensemble.form, OneMember):
        u, p = ensemble.form.unpacked(X[:, 0].copy()), OneMember.parameters(seen, 0)
        return processes_of(ensemble.noise(t, u, p))
    return processes_of(ensemble.noise(t, X.copy(), Given(seen)))


def _slope(ensemble: Ensemble, members: range, t: float, X: np.ndarray, arrays: bool) -> np.ndarray:
    system = System(ensemble, X.dtype, takes_arrays=arrays)

    def of(some: range) -> np.ndarray:
        rhs = system.on_blocks(ensemble.drawn.values(some), len(some))
        return dense_value(rhs, t, X[:, _within(members, some)].copy())

    return _alone_alike(ensemble.function_name, members, of)


def _within(members: range, some: range) -> slice:
    return slice(some.start - members.start, some.stop - members.start)


def _takes_arrays(ensemble: Ensemble, members: range, t: float, X: np.ndarray) -> bool:
    """False for an `rhs` that needs the `LowRank` which a low-rank run has always given it."""
    for arrays in (True, False):
        try:
            _slope(ensemble, members, t, X, arrays)
        except CoupledMembersError:
            raise
        except Exception:
            continue
        return arrays
    return True


def _works_for_a_vector(ensemble: Ensemble) -> bool:
    """Whether `rhs` is written for one member."""
    assert ensemble.rhs is not None
    values = ensemble.drawn.values(range(1))
    u, p = ensemble.start(range(1), values)[:, 0].copy(), ensemble.drawn.seen(values)
    try:
        ensemble.rhs(ensemble.t_span[0], u, OneMember.parameters(p, 0))
    except Exception:
        return False
    return True


class CoupledMembersError(DorkValueError):
    """A function gives a member values that depend on more than its own."""


def _alone_alike(name: str, members: range, of: Callable[[range], np.ndarray]) -> np.ndarray:
    """A function's value for some members, which must not change when others are left out."""
    whole = of(members)
    # Two parts, because one of them may hold the largest or smallest value of a parameter.
    for some in (members[:2], members[-2:]):
        part, expected = of(some), whole[:, _within(members, some)]
        finite = np.isfinite(expected)
        eps = np.finfo(floating(part.dtype)).eps
        slack = eps**0.5 * abs(expected[finite]).max(initial=0) + 1e3 * eps * (name != "initial")
        if (np.isfinite(part) != finite).any() or (abs(part - expected)[finite] > slack).any():
            raise CoupledMembersError(
                f"{name} gives a member other values when it is called again, or with other "
                "members; do not average over members or draw random numbers in it, and pass what "
                "differs between members as parameters"
            )
    return whole


def _made_up(
    problem: Problem | Ensemble,
    members: range,
    t: float,
    low_rank: bool,
    columns: slice | np.ndarray,
) -> Tall | None:
    if problem.rhs is None:
        return None
    rows, axis = Axis(problem.shape[0]), Axis(len(members))
    if low_rank and isinstance(problem, Problem):
        rows, axis = problem.operator.rows, problem.operator.columns
    U, Z = (0.72 + 0.1 * side.random(1, (9,), float) for side in (rows, axis))
    system = System(problem, problem.dtype)
    values = problem.drawn.values(members) if isinstance(problem, Ensemble) else {}
    try:
        if not low_rank:
            return dense_value(system.on_blocks(values, len(members)), t, U @ Z.T)[:, columns]
        F = evaluated(system.lazily(values), t, LowRank(U, Z))
        return tall.keep(F.entries(EVERY, columns)).astype(floating(F.dtype))
    except Exception as error:
        if isinstance(error, DorkError) and isinstance(problem, Problem):
            raise
        # The model need not accept a made-up state. If it is at fault, a real one shows that.
        return None
