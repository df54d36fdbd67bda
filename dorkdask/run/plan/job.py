"""Everything that a process needs to take its part in a run.

To add a variable to the result:

- A number with each snapshot is a name in the `records` of `Job.schema`, with a long name in
  ``store/schema.py``. Every route hands its records to `Progress.commit`, so derive it there.
  Those of `monte_carlo` have no singular values.
- A summary over time, like `Peak`, is a class in ``model/outputs.py``, with its rows in `Wanted`
  and its rule in ``outputs/tally.py``.
- A number for each member is a `Part` of the `Schema`, as ``member_error`` is, and each block
  writes its own.

Add the name to `RESERVED` in ``model/fields.py``, so that no parameter or coordinate takes it, and
to docs/store-format.md. A store that was begun without a record resumes without it.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...caching import cached_property
from ...integrators import Dynamics, Integrator, Noisy, Schedule, Timing
from ...model import Ensemble, Problem
from ...outputs import OutputPlan
from ...pilots import pilots_wanted, witnesses_of
from ...retractions import Adaptive
from ...store import FieldSchema, Schema
from .outputs import schemas_of, settings_of
from .strategy import RouteName, Strategy
from .traced_model import TracedModel

DEFAULT_TOL = 1e-4

# A forcing that is zero at every stage of a step goes unseen, so such steps must not grow freely.
LEAST_STEPS = 40


@dataclass(frozen=True)
class Methods:
    """The time schemes. None leaves the choice to the automatic step.

    Attributes
    ----------
    given
        What the user asked for, or is promised by default.
    reasons
        For a route, which scheme was chosen for it and why.
    """

    given: Integrator | None
    on_blocks: Integrator | None
    on_factors: Integrator | None
    reasons: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    """A run whose arguments are checked.

    Attributes
    ----------
    rank
        None if the result is not factored.
    tol
        The error that is promised, if any is.
    asked
        The arguments that say how to get there.
    """

    model: TracedModel
    methods: Methods
    schedule: Schedule
    rank: int | Adaptive | None
    tol: float | None
    nonlinear: str
    strategy: Strategy
    asked: Mapping[str, object]
    max_dt: float | None
    fingerprint: Mapping[str, object]
    checkpoint_every: float
    outputs: OutputPlan | None = None

    @property
    def problem(self) -> Problem | Ensemble:
        """The user's model."""
        return self.model.problem

    @property
    def dynamics(self) -> Dynamics:
        """Its flows."""
        return self.model.dynamics

    @property
    def dtype(self) -> np.dtype:
        """Of the state."""
        return self.model.dtype

    @property
    def goal(self) -> float:
        """The error that the steps and the rank are chosen for."""
        return self.tol or getattr(self.rank, "tol", DEFAULT_TOL)

    @cached_property
    def timing(self) -> Timing:
        """How the run steps on its present strategy."""
        factored, span = self.strategy.route is RouteName.FACTORS, self.problem.t_span
        return self.timing_of(self.methods.on_factors if factored else self.methods.on_blocks, span)

    def timing_of(self, integrator: Integrator | None, span: tuple[float, float]) -> Timing:
        """The same with another scheme and span."""
        system = self.dynamics.system
        if not self.schedule.automatic:
            assert integrator is not None
            noisy = Noisy(integrator) if system.processes else integrator
            return Timing(span, noisy, self.schedule.dt)
        usual = (span[1] - span[0]) / LEAST_STEPS if system.uses_time else math.inf
        tol, longest = self.strategy.time_tol, self.max_dt or usual
        return Timing(span, integrator, None, tol, longest, system.jumps, self.dynamics.costs)

    @cached_property
    def witnesses(self) -> np.ndarray:
        """The members that also run at full order."""
        if not isinstance(self.problem, Ensemble):
            return np.zeros(0, int)
        return witnesses_of(self.problem, self.strategy.witnesses)

    @property
    def pilots(self) -> int:
        """How many there are at the start."""
        assert isinstance(self.problem, Ensemble)
        asked, rank = self.asked["pilots"], self.rank if isinstance(self.rank, int) else 0
        most = max(self.problem.shape[1] // 4, 2 * rank)
        return asked if isinstance(asked, int) else min(pilots_wanted(self.problem, rank), most)

    def on(self, strategy: Strategy) -> "Job":
        """The same run with another strategy."""
        return replace(self, strategy=strategy)

    @property
    def is_chunked(self) -> bool:
        """Whether a factor is a Dask array, which the workers then write."""
        if isinstance(self.problem, Ensemble) or self.rank is None:
            return False
        return bool(self.problem.operator.rows.chunks or self.problem.operator.columns.chunks)

    @property
    def scheme_reason(self) -> str:
        """Which scheme was chosen for the route and why, if one was."""
        return self.methods.reasons.get(self.strategy.route, "")

    @property
    def settings(self) -> dict[str, object]:
        """What determines the result, for the dataset's attributes."""
        problem, schedule, given = self.problem, self.schedule, self.methods.given
        settings: dict[str, object] = {
            "kind": "full-order" if self.rank is None else "low-rank",
            "shape": list(problem.shape),
            "dtype": str(self.dtype),
            "t_span": list(problem.t_span),
            "dt": None if schedule.automatic else schedule.dt,
            "save_every": schedule.save_every,
            "integrator": "automatic" if given is None else described(given),
        }
        if self.rank is not None:
            rank = self.rank if isinstance(self.rank, int) else described(self.rank)
            settings |= {"rank": rank, "nonlinear": self.nonlinear}
        if isinstance(problem, Ensemble):
            settings |= {"seed": int(problem.seed), "parameters": sorted(problem.parameters)}
            settings |= {"sampling": problem.sampling} if problem.sampling != "random" else {}
        settings |= {"save_at": list(schedule.save_at)} if schedule.save_at else {}
        settings |= problem.clock.settings
        settings |= settings_of(self.outputs) if self.outputs else {}
        settings |= {"max_dt": self.max_dt} if self.max_dt else {}
        settings |= {"tol": self.tol} if self.tol else {}
        settings |= {"route": self.strategy.route.value} if self.rank is not None else {}
        return settings | dict(self.asked) | {"fingerprint": self.fingerprint}

    @property
    def schema(self) -> Schema:
        """The shape of the result, whose chunks a route may change."""
        problem, factored, layout = self.problem, self.rank is not None, self.problem.layout
        first, size = layout.fields[0], problem.shape[1]
        measured = self.strategy.witnesses > 0 or self.strategy.route is RouteName.PILOTS
        fields = {one.name: FieldSchema(one.dims, one.attrs) for one in layout.fields}
        return Schema(
            first.dims,
            problem.columns,
            size,
            self.dtype,
            self.settings,
            low_rank=factored,
            rank=self.rank if isinstance(self.rank, int) else None,
            records=("time", *["discarded", "sampling_error"] * factored)
            + ("measured_error",) * measured,
            name=first.name if len(fields) == 1 else problem.name,
            attrs=first.attrs if len(fields) == 1 else {},
            fields=fields if len(fields) > 1 else None,
            keyed=layout.named,
            member_error=factored and measured and isinstance(problem, Ensemble),
            outputs=schemas_of(self.outputs) if self.outputs else {},
            measured_outputs=self._measured_outputs,
        )

    @property
    def _measured_outputs(self) -> tuple[str, ...]:
        return tuple(self.outputs.kinds) if self.outputs and self.strategy.witnesses else ()

    def coordinates(self) -> dict[str, object]:
        """The labels of the rows and columns."""
        problem = self.problem
        members = problem.drawn.coordinates() if isinstance(problem, Ensemble) else {}
        outputs = {"output": list(self._measured_outputs)} if self._measured_outputs else {}
        return {**problem.layout.coordinates, **members, **outputs}


def described(method: object) -> str:
    """A description that is the same in every process."""
    text = repr(method)
    if type(method).__repr__ is object.__repr__:
        given = getattr(method, "__dict__", {}).items()
        plain = (f"{k}={v!r}" for k, v in given if isinstance(v, int | float | str))
        text = f"{type(method).__name__}({', '.join(plain)})"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)
