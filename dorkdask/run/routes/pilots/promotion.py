"""Which followers become pilots, because they, or all together, miss the tolerance."""

import numpy as np

from ....errors import warn
from ....pilots import Pilots, Unfit
from ...plan.job import Job
from .blocks import Followed
from .lookahead import PlannedStretch

ROUNDS = 5
"""How often a stretch may be repeated with more pilots."""

_WORST = 10
"""A follower whose estimated error is this many times `tol` becomes a pilot."""


def missers(
    job: Job, lead: Pilots, planned: PlannedStretch, done: Followed, last: bool
) -> list[int]:
    """Those to repeat a stretch with, unless it is the `last` round. Raises `Unfit`."""
    tol, position, largest = job.tol, planned.position, max(done.worst.values())
    overall = float(np.max(done.errors, initial=0))
    if tol is None:
        # At a fixed rank, only members that spoil the whole are worth another round.
        known = [advance.error for advance in planned.advances]
        known += [s.records["discarded"] for advance in planned.advances for s in advance.saved]
        level = max(*known, 1e-9)
        limit = min(_WORST * level, 1) if overall > 5 * level else 1
    else:
        limit = (2 if overall > tol else _WORST) * tol
    if largest < limit:
        return []
    if not job.strategy.insist:
        if largest >= 1:
            warn("some members could not follow the pilots; ds.member_error is 1 for them")
        return []
    taken = set(position.pilots)
    chosen = [m for m, error in done.worst.items() if error >= limit and m not in taken]
    chosen = chosen[: max(min(max(len(position.pilots) // 2, 8), lead.room(position)), 0)]
    if chosen and not last:
        return chosen
    if largest < 1 and (tol is None or (largest < 2 * _WORST * tol and overall < 2 * tol)):
        return []
    raise Unfit("cost" if job.strategy.frugal else "rank", position.pace.t, largest / _WORST)
