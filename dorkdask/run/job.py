"""Everything that a process needs to take its part in a run."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..integrators import Integrator
from ..problems.ensemble import Ensemble
from ..problems.problem import Problem
from ..retractions import RankRule
from ..store import Schema
from .schedule import Schedule


@dataclass(frozen=True)
class Job:
    """A run whose arguments are checked. `rank` is None at full order."""

    problem: Problem | Ensemble
    integrator: Integrator
    schedule: Schedule
    rank: int | RankRule | None
    nonlinear: str
    dtype: np.dtype
    fingerprint: dict[str, Any]
    checkpoint_every: float

    @property
    def levels(self) -> int:
        """The time levels that a step needs."""
        return 1 if getattr(self.integrator, "one_step", False) else 2

    @property
    def settings(self) -> dict[str, Any]:
        """What determines the result, for the dataset's attributes."""
        problem, schedule = self.problem, self.schedule
        settings: dict[str, Any] = {
            "kind": "full-order" if self.rank is None else "low-rank",
            "shape": list(problem.shape),
            "dtype": str(self.dtype),
            "t_span": list(problem.t_span),
            "dt": schedule.dt,
            "save_every": schedule.save_every,
            "integrator": _described(self.integrator),
        }
        if self.rank is not None:
            rank = self.rank if isinstance(self.rank, int) else _described(self.rank)
            settings |= {"rank": rank, "nonlinear": self.nonlinear}
        if isinstance(problem, Ensemble):
            settings |= {"seed": int(problem.seed), "parameters": sorted(problem.parameters)}
        return settings | {"fingerprint": self.fingerprint}

    def schema(self, writers: int) -> Schema:
        """The shape of the result."""
        problem, (rows, columns) = self.problem, self.problem._dimensions
        return Schema(
            rows,
            columns,
            problem.shape[1],
            self.dtype,
            self.settings,
            low_rank=self.rank is not None,
            rank=self.rank if isinstance(self.rank, int) else None,
            records=("time",) if self.rank is None else ("time", "discarded", "sampling_error"),
            name=problem.name,
            attrs=problem.attrs or {},
            writers=writers,
        )

    def coordinates(self) -> dict[str, Any]:
        """The labels of the rows and columns."""
        return self.problem._coordinates | self.problem._column_coordinates()


def _described(method: object) -> str:
    """A description that is the same in every process."""
    text = repr(method)
    if type(method).__repr__ is object.__repr__:
        given = getattr(method, "__dict__", {}).items()
        plain = (f"{k}={v!r}" for k, v in given if isinstance(v, int | float | str))
        text = f"{type(method).__name__}({', '.join(plain)})"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)
