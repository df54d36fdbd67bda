"""The error of the steps of members that are unlike the rest, whom no sample of witnesses has."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ....integrators import Collapse, Pace
from ....integrators.members import FINER, FINEST, Solution, started
from ....model import Values
from ...plan.job import Job
from .policy import POLICY


def _oddness(sizes: np.ndarray) -> np.ndarray:
    """How many usual distances each member's norms are from the block's median, in any field."""
    distances = abs(sizes - (middle := np.median(sizes, axis=1, keepdims=True)))
    usual = np.maximum(np.median(distances, axis=1, keepdims=True), 1e-3 * middle + 1e-300)
    return (distances / usual).max(axis=0)


def outliers_squares(
    job: Job,
    block: range,
    values: Values,
    before: tuple[float, np.ndarray],
    t: float,
    solution: Solution,
) -> np.ndarray:
    """For each field, the sums of squares of their errors since the time and state `before`, and of
    the norms of the whole block. A sample of them takes finer steps."""
    meter, timing, X = job.dynamics.meter, job.timing, solution.levels[0]
    sizes = np.maximum(meter.norms(X), solution.floors[:, None])
    oddness, errors = _oddness(sizes), np.zeros(len(sizes))
    if count := int(np.count_nonzero(oddness > POLICY.outlier)):
        most = min(count, -(-len(block) // POLICY.outlier_share) + 3)
        own = np.sort(np.argsort(-oddness)[np.arange(most) * count // most])
        finer = replace(timing, tol=max(timing.tol / FINER, FINEST / 10))
        some, start = {name: v[own] for name, v in values.items()}, before[1][:, own]
        members, method = block.start + own, job.strategy.method
        again = started(job.dynamics, finer, method, members, some, [start], Pace(before[0]))
        with suppress(Collapse):  # it is about to blow up, which the next steps say
            if again.advance(0, t, lambda: again.work > 3 * solution.work):
                errors = (meter.norms(X[:, own] - again.levels[0]) ** 2).sum(axis=1) * count / most
    return np.array([errors, (sizes**2).sum(axis=1)])


def relative_error(squares: np.ndarray) -> float:
    """What they add to the error of the worst field, from the `squares` of all blocks."""
    errors, norms = squares
    return float(np.nan_to_num(np.sqrt(errors / np.where(norms > 0, norms, np.inf))).max())
