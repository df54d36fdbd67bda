"""Which followers become pilots, because they, or all together, miss the tolerance."""

import numpy as np

from ....errors import warn
from ....pilots import POLICY, Pilots, Unfit
from ....store import Sink, Writer
from ...plan.job import Job
from .blocks import Followed
from .lookahead import PlannedStretch


def missers(
    job: Job, pilots: Pilots, planned: PlannedStretch, done: Followed, last: bool
) -> list[int]:
    """Those to repeat a stretch with, unless it is the `last` round. Raises `Unfit`."""
    tol, position, largest = job.tol, planned.position, max(done.worst.values())
    overall = float(np.max(done.errors, initial=0))
    if tol is None:
        # At a fixed rank, only members that spoil the whole are worth another round.
        known = [advance.error for advance in planned.advances]
        known += [s.records["discarded"] for advance in planned.advances for s in advance.saved]
        level = max(*known, 1e-9)
        limit = min(POLICY.promotion * level, 1) if overall > POLICY.spoiled * level else 1
    else:
        limit = (POLICY.crowd_promotion if overall > tol else POLICY.promotion) * tol
    if largest < limit:
        return []
    if not job.strategy.insist:
        if largest >= 1:
            warn("some members could not follow the pilots; ds.member_error is 1 for them")
        return []
    taken = set(position.pilots)
    chosen = [m for m, error in done.worst.items() if error >= limit and m not in taken]
    chosen = chosen[
        : max(min(max(len(position.pilots) // 2, POLICY.least_promoted), pilots.room(position)), 0)
    ]
    # It mostly takes two more rounds, each with the work of the first.
    affordable = not job.strategy.frugal or position.work.following * 2 < position.work.full
    if chosen and affordable and not last:
        return chosen
    if largest < 1 and (
        tol is None
        or (
            largest < POLICY.tolerated * POLICY.promotion * tol and overall < POLICY.tolerated * tol
        )
    ):
        return []
    raise Unfit(
        "cost" if job.strategy.frugal else "rank", position.pace.t, largest / POLICY.promotion
    )


def keep_promoted(writer: Sink, checkpoint: str, rounds: list[list[int]]) -> None:
    """Note who has become a pilot in each round of the stretch that follows a checkpoint."""
    writer.keep(checkpoint, "promoted", {str(i): np.array(new) for i, new in enumerate(rounds)})


def promoted(writer: Writer, checkpoint: str) -> list[list[int]]:
    """The reverse."""
    if "promoted" not in writer.holdings(checkpoint):
        return []
    return [new.tolist() for new in writer.kept(checkpoint, "promoted").values()]
