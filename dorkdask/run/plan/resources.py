"""The least memory and disk that a run needs, so that an impossible one is refused at once."""

import math

import numpy as np
from dask.utils import format_bytes

from ... import checks
from ...config import logger
from ...errors import StoreError
from ...model import Ensemble, Problem
from ...store import Place
from .job import Job
from .matrix_plan import takes_arrays
from .strategy import RouteName

COPIES = 8
"""A step holds about this many arrays of the size of a factor."""

# The pilots' steps and sketches hold at least the first number of copies of their block, and
# usually the second.
_LEAST_BLOCKS, _USUAL_BLOCKS = 8, 30


def least_rank(job: Job) -> int:
    """The rank, or the least that a rule starts with."""
    return job.rank if isinstance(job.rank, int) else getattr(job.rank, "initial", None) or 3


def _snapshot_bytes(job: Job) -> int:
    m, n = job.problem.shape
    return (m * n if job.rank is None else (m + n) * least_rank(job)) * job.dtype.itemsize


def _output_bytes(job: Job, step: int) -> int:
    if (plan := job.outputs) is None:
        return 0
    times = np.count_nonzero(plan.times > job.schedule.label(step)) if step > 0 else len(plan.times)
    rows = int(times) * len(plan.wanted.series) + plan.readings.size
    return rows * job.problem.shape[1] * plan.wanted.dtype.itemsize


def _label_bytes(job: Job) -> int:
    problem = job.problem
    labels = 1 + len(problem.parameters) if isinstance(problem, Ensemble) else 0
    return 8 * labels * problem.shape[1]


def dense_fits(problem: Problem | Ensemble, dtype: np.dtype) -> bool:
    """Whether full order can be run. An ensemble goes in blocks, and a `Problem` is held whole."""
    if isinstance(problem, Ensemble):
        return True
    needed = (
        4 * COPIES * math.prod(problem.shape) * dtype.itemsize
    )  # with all stages, and a companion
    return needed <= checks.available_memory() and takes_arrays(problem)


def check_memory(job: Job, numbers: int, limit: int | None, who: str) -> None:
    """Refuse a share of so many numbers if it cannot fit in `limit` bytes, or in this process."""
    problem = job.problem
    needed = numbers * job.dtype.itemsize + _label_bytes(job)
    remedy = "use more workers" if isinstance(problem, Ensemble) else "chunk the initial state"
    checks.fits_memory(who, needed, f"{remedy}, or a smaller problem", limit)
    logger.info("%s needs at least %s of memory, besides Python's", who, format_bytes(needed))


def pilot_columns(job: Job) -> int:
    """The members that run at full order beside the followers, at the start."""
    return job.pilots + job.strategy.witnesses


def _block_bytes(job: Job) -> int:
    return job.problem.shape[0] * pilot_columns(job) * np.result_type(job.dtype, float).itemsize


def pilots_fit(job: Job, workers: int, limit: int | None) -> bool:
    """Whether a share of the pilots' rows is likely to fit in `limit` bytes, or in this process."""
    return _USUAL_BLOCKS * _block_bytes(job) <= workers * (limit or checks.available_memory())


def check_pilots(job: Job, workers: int, limit: int | None, remedy: str) -> None:
    """Refuse such a share if it cannot fit."""
    who = "the pilots' block" if limit is None else "each worker's share of the pilots"
    share = _block_bytes(job) // workers
    checks.fits_memory(who, _LEAST_BLOCKS * share, f"{remedy}, or fewer pilots", limit)
    usual = format_bytes(_USUAL_BLOCKS * share)
    logger.info("%s needs about %s of memory, besides the other members and Python", who, usual)


def check_room(job: Job, place: Place | None, step: int) -> None:
    """Refuse snapshots, from the one after `step` on, that cannot fit where they are to go."""
    count = job.schedule.snapshots_after(step)
    needed = count * _snapshot_bytes(job) + _output_bytes(job, step)
    if place is None:
        operator = job.problem.operator
        if operator is None or not (operator.rows.chunks or operator.columns.chunks):
            remedy = "give a store, or save less often"
            what = f"a result of {count} snapshots" + " and their outputs" * bool(job.outputs)
            checks.fits_memory(what, 2 * needed, remedy)
        return
    # Unless a snapshot serves as its first level, a checkpoint is there twice while it is replaced.
    route, levels, (m, n) = job.strategy.route, job.timing.levels, job.problem.shape
    if route is RouteName.DENSE and job.rank is not None:
        needed += 2 * levels * m * n * job.dtype.itemsize
    else:
        needed += (2 * levels if route is RouteName.PILOTS else levels - 1) * _snapshot_bytes(job)
    free = place.free_bytes()
    if free is not None and needed > free and step < 0:
        free += sum(place.sizes().values())  # of a store that is to be replaced
    if needed > (math.inf if free is None else free):
        raise StoreError(
            f"{count} snapshots need at least {format_bytes(needed)}, and {place} has room for "
            f"{format_bytes(free or 0)}; make room, or save less often"
        )
    logger.info("%d snapshots need at least %s of storage", count, format_bytes(needed))
