"""A `Problem` has no members to check it by, so it is solved a second time, more accurately."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Generic

import numpy as np

from ...errors import BlowUpError, collecting
from ...evaluation.out_of_range import is_out_of_range
from ...integrators import ExponentialRK, March, Pace, S, Step
from ...retractions import Adaptive

_FINER = 8


def richer(rank: int | Adaptive, shape: tuple[int, int], dtype: np.dtype) -> int | Adaptive:
    """The companion's rank, for a run with this one."""
    if isinstance(rank, int):
        return min(rank + max(rank // 2, 4), *shape)
    tol = max(rank.tol / _FINER, min(20 * float(np.finfo(dtype).eps), rank.tol))
    most = rank.max_rank and rank.max_rank + max(rank.max_rank // 2, 4)
    return replace(rank, tol=tol, max_rank=most, initial=None, angle=None)


class Companion(Generic[S]):
    """Goes from the start by itself, so its distance from the run includes the growth of errors.

    It takes each automatic step of the run in two halves, and a given `dt` as it is.
    """

    def __init__(self, march: March[S]) -> None:
        self.march, self._alive = march, True

    def follow(self, steps: Sequence[Step]) -> None:
        """Keep up with the run."""
        if not self._alive:
            return
        march, flow = self.march, self.march.flow
        try:
            with collecting([]):  # the run itself gives the warnings
                if march.timing.dt is not None:
                    march.advance(math.inf)
                    return
                for whole in steps:
                    exact = flow.is_linear and isinstance(whole.integrator, ExponentialRK)
                    for step in (whole,) if exact else whole.halves():
                        X = march.levels[0]
                        march.levels = [flow.settled(step.take(flow, X), X)]
        except (BlowUpError, OverflowError, np.linalg.LinAlgError):
            self._alive = False
        except Exception as error:
            if not is_out_of_range(error):
                raise
            self._alive = False

    def error(self, X: S, weights: np.ndarray | float = 1.0) -> float:
        """The relative error of the run's state. `weights` multiply the entries of a dense one."""
        if not self._alive:
            return math.inf
        truth = self.march.levels[0]
        gap, size = (
            float(np.hypot.reduce(abs(A * weights), None))
            if isinstance(A, np.ndarray)
            else A.norm()
            for A in (X - truth, truth)
        )
        return gap and (gap / size if math.isfinite(gap) and size else math.inf)

    def state(self) -> dict[str, object]:
        """What a checkpoint holds of it, besides its time levels."""
        return {"alive": self._alive, "pace": asdict(self.march.pace)}

    def restore(self, state: dict) -> None:
        """Go back to a `state`."""
        self._alive, self.march.pace = state["alive"], Pace(**state["pace"])
