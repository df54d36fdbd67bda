"""The route and the time schemes of a `Problem` whose step is automatic."""

import functools
import math

import numpy as np

from ...algebra import EVERY, LowRank
from ...integrators import (
    BlockFlow,
    DormandPrince,
    ExponentialRK,
    FactorFlow,
    Flow,
    Slope,
    State,
    Units,
    dense_value,
    for_matrix,
)
from ...model import Problem
from ...retractions import approximate
from .job import Job, Methods
from .traced_model import TracedModel

_SMALL = 2**14


def is_small(problem: Problem) -> bool:
    """Whether a step costs less at full order than at any rank."""
    return math.prod(problem.shape) <= _SMALL


def pays(shape: tuple[int, int], rank: int) -> bool:
    """Whether a step at this rank costs less than one at full order."""
    return sum(shape) * rank**2 < 2 * math.prod(shape)


def takes_arrays(problem: Problem) -> bool:
    """False if the state is chunked, or `rhs` needs the `LowRank` that a low-rank run gives it."""
    if problem.operator.rows.chunks or problem.operator.columns.chunks:
        return False
    X = np.array(problem.operator.entries(EVERY, EVERY), problem.dtype)
    X.flags.writeable = False  # as in a run
    try:
        dense_value(problem.rhs, problem.t_span[0], X)
    except Exception:
        return False
    return True


def first_step(job: Job, flow: Flow, X: State, slope: Slope) -> float:
    """A step in which the state changes by a share that the scheme can follow."""
    span, integrator = job.schedule.end - job.schedule.start, job.timing.integrator
    assert isinstance(flow, BlockFlow | FactorFlow)
    if flow.linear.matrices and not isinstance(integrator, ExponentialRK):
        slope = slope + flow.linear(X)
    size, rate = (float(np.hypot.reduce(flow.sizes(A), None)) for A in (X, slope))
    fifth = integrator is None or isinstance(integrator, DormandPrince)
    share = 3.5 * job.timing.tol**0.2 if fifth else 2 * job.timing.tol**0.25
    step = share * size / rate if rate else span
    return min(step, span) if step > 1e-4 * span else 1e-4 * span


def methods(model: TracedModel) -> Methods:
    """The schemes for full order and for factors."""
    start, end = model.problem.t_span
    rest = functools.cache(lambda: _stiffness(model))
    linear, is_linear = model.dynamics.linear, model.problem.rhs is None
    on_blocks, why_blocks = for_matrix(linear, is_linear, end - start, rest, dense=True)
    on_factors, why = for_matrix(linear, is_linear, end - start, rest, dense=False)
    if isinstance(on_blocks, DormandPrince) and len(model.problem.matrices) < 2:
        # The march then chooses as it goes, and sees stiffness in rhs too.
        return Methods(None, None, on_factors, {"factors": why})
    return Methods(None, on_blocks, on_factors, {"dense": why_blocks, "factors": why})


def _stiffness(model: TracedModel) -> float:
    """How fast `rhs` answers a rough change of the initial state's leading modes."""
    problem, t = model.problem, model.problem.t_span[0]
    assert isinstance(problem, Problem)
    flow = model.dynamics.factored(range(problem.shape[1]), {}, 1, "exact", Units(None))
    try:
        X = approximate(problem.operator, min(2, *problem.shape), slack=1)[0]
        rough = LowRank(*(side.random(1, (12,), float) for side in (X.rows, X.columns)))
        size = 1e-3 * (X.norm() or 1)
        Y = approximate(X + rough * (size / rough.norm()), min(3, *problem.shape), slack=1)[0]
        rate = flow.sizes(flow.rhs(t, Y) - flow.rhs(t, X)).item() / size
    except Exception:  # if the model is at fault, its first step says so
        return 0.0
    # That is a mean over the eigenvalues, and the largest is what limits the step.
    return 2 * rate if np.isfinite(rate) else 0.0
