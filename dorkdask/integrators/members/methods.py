"""Which methods a model can take, and the `Solution` of each."""

import numpy as np

from ...evaluation import Members
from ...evaluation.native.jit import NotCompiled
from ...model import Ensemble, Values
from ...model.forms import OneMember
from ..control.steps import Pace, Timing
from ..dynamics import Dynamics
from .fixed_steps import FixedSteps, repeated
from .lsoda import MOST_ROWS, Lsoda
from .own_steps import OwnSteps, controller
from .shared import SharedSteps
from .solution import Arrays, Method, Solution


def obstacle(dynamics: Dynamics, timing: Timing, method: Method) -> str:
    """Why a method cannot be taken in this process, if it cannot. This compiles it."""
    system = dynamics.system
    if method.name == "lsoda":
        alone = system.rest is None and isinstance(getattr(system.problem, "form", None), OneMember)
        return "" if alone and system.state.size <= MOST_ROWS else "the model is traced, or large"
    if method.name == "imex" and not system.matrices:
        return "the model has no stiff linear part"
    try:
        if method.is_native:
            controller(dynamics, timing, method.name, float(np.nextafter(*timing.t_span)))
    except NotCompiled as error:
        return str(error)
    return ""


def started(
    dynamics: Dynamics,
    timing: Timing,
    method: Method,
    members: Members,
    values: Values | None = None,
    levels: list[np.ndarray] | None = None,
    pace: Pace | None = None,
    pacing: Arrays | None = None,
) -> Solution:
    """By default at the start, in double precision. Otherwise at `pace`, or where `pacing` says.

    Where native code cannot run, the members share their steps.
    """
    ensemble, pace = dynamics.system.problem, pace or Pace(timing.t_span[0])
    assert isinstance(ensemble, Ensemble)
    values, pacing = ensemble.drawn.values(members) if values is None else values, pacing or {}
    levels = levels or [np.array(ensemble.start(members, values), dynamics.system.state.dtype)]
    if method.name == "lsoda":
        return Lsoda(dynamics, timing, members, values, levels[0], pace.t, pacing)
    shared = "paces" in pacing  # by a process that had no native code
    if method.is_native and not shared and not obstacle(dynamics, timing, method):
        return OwnSteps(dynamics, timing, method, members, values, levels[0], pace.t, pacing)
    kind = SharedSteps if repeated(dynamics, timing) is None else FixedSteps
    return kind(dynamics, timing, members, values, levels, pace, pacing)
