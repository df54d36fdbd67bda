"""A run's outputs: their plan, and their part of the result."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...errors import DorkValueError
from ...integrators import Schedule
from ...model import Ensemble, Problem
from ...model.clock import Time
from ...model.outputs import SERIES, Crossing, Output, functions_of, kind_of
from ...outputs import OutputPlan
from ...outputs.plan import check_names
from ...store.outputs import FAILED_AT, FAILURE, KIND, OutputSchema
from .traced_model import TracedModel

MOST_TIMES = 10**6


@dataclass(frozen=True)
class Asked:
    """The arguments `outputs`, `output_times` and `on_failure`, if they ask for anything."""

    outputs: Mapping[str, Output]
    times: np.ndarray | None
    masks: bool

    @classmethod
    def of(
        cls,
        problem: Problem | Ensemble,
        outputs: Mapping[str, Output] | None,
        output_times: Time,
        on_failure: str,
    ) -> "Asked | None":
        """Refuses what is wrong without calling an output."""
        if not isinstance(on_failure, str) or on_failure not in ("raise", "mask"):
            raise DorkValueError(f"on_failure={on_failure!r} is not 'raise' or 'mask'")
        outputs = {} if outputs is None else outputs
        functions_of(outputs)
        times = (
            None if output_times is None else problem.clock.numbers("output_times", output_times)
        )
        if times is not None and SERIES not in map(kind_of, outputs.values()):
            raise DorkValueError(
                "output_times is for outputs that are plain functions, and there is none; give "
                "outputs={name: f}, or for snapshots use save_at"
            )
        if times is not None and not 0 < len(times) <= MOST_TIMES:
            raise DorkValueError(
                f"output_times has {len(times):,} times; give from 1 to {MOST_TIMES:,}"
            )
        if not outputs and on_failure == "raise":
            return None
        if not isinstance(problem, Ensemble):
            raise DorkValueError(
                f"{'outputs' if outputs else 'on_failure'} is for the members of an Ensemble, and "
                "a Problem has none; leave it out"
            )
        return cls(dict(outputs), times, on_failure == "mask")

    @property
    def ends_members(self) -> str:
        """The argument by which some members may end before the others, if there is one."""
        stops = any(isinstance(one, Crossing) and one.stop for one in self.outputs.values())
        return "Crossing(stop=True)" if stops else 'on_failure="mask"' * self.masks

    def plan(self, model: TracedModel, schedule: Schedule, tol: float) -> OutputPlan:
        """By default the times are the saved ones."""
        assert isinstance(model.problem, Ensemble)
        saved = np.array([schedule.label(step) for step in (0, *schedule.snapshots_from(0))])
        dt, jumps = (None, model.dynamics.system.jumps) if schedule.automatic else (schedule.dt, ())
        times = saved if self.times is None else self.times
        plan = OutputPlan.of(model.problem, self.outputs, times, dt, tol, self.masks, jumps)
        check_names(plan.readings)
        return plan


def settings_of(plan: OutputPlan) -> dict[str, object]:
    """What a resumed run must have too."""
    readings = plan.readings
    kinds = {n: kind + " that stops" * plan.is_stopping(n) for n, kind in plan.kinds.items()}
    outputs = {name: f"{kind} of shape {readings.shapes[name]}" for name, kind in kinds.items()}
    asked = {"outputs": outputs, "on_failure": "mask" * plan.masks}
    return {key: value for key, value in asked.items() if value}


def schemas_of(plan: OutputPlan) -> dict[str, OutputSchema]:
    """Of the variables that the result gets."""
    readings, schemas = plan.readings, {}
    units: dict[str, object] = {"units": "s"} if readings.ensemble.clock.dated else {}
    for name, kind in plan.kinds.items():
        stopping = {"dorkdask_stops": 1} if plan.is_stopping(name) else {}
        schemas[name] = OutputSchema(
            readings.shapes[name],
            np.dtype(complex if name in readings.complex else float),
            {KIND: kind, **(units | stopping if kind == Crossing.kind else {})},
            len(plan.times) if kind == SERIES else None,
        )
    if plan.masks:
        schemas[FAILED_AT] = OutputSchema((), np.dtype(float), {"long_name": FAILURE, **units})
    return schemas
