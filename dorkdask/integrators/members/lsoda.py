"""Members of a model that is not traced, one at a time through SciPy's LSODA.

All that such a model costs is the calls of its function, and LSODA keeps a Jacobian matrix for many
steps.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from ...evaluation import Members, as_complex, as_real
from ...evaluation.out_of_range import passing_over
from ...model import Ensemble, Values
from ...model.forms import OneMember
from ..control.march import March
from ..control.steps import Pace, Timing
from ..dynamics import Dynamics
from .solution import Arrays, Pause, never

MOST_ROWS = 500
"""Its Jacobian matrices are full, and take a call for each row."""

_SMALLEST = 1e-9
"""An entry's error is relative down to this share of a usual entry of its field."""

_MOST_STEPS = 20_000
"""Between snapshots. A member that needs more is left to a `March`, which says what is wrong."""


class Lsoda:
    """A `Solution`, all of whose members are at the time `t` if there is no `pacing`."""

    scheme = "lsoda"

    def __init__(
        self,
        dynamics: Dynamics,
        timing: Timing,
        members: Members,
        values: Values,
        X: np.ndarray,
        t: float,
        pacing: Arrays,
    ) -> None:
        self._dynamics, self._timing, self._members, self._values = (
            dynamics,
            timing,
            members,
            values,
        )
        self._X, self.work = np.array(X), 0.0
        self._times = np.array(pacing.get("times", np.full(len(members), t)))
        self.floors = np.zeros(len(dynamics.system.problem.layout.fields))

    @property
    def levels(self) -> list[np.ndarray]:
        return [self._X.copy()]

    def pacing(self) -> dict[str, np.ndarray]:
        return {"times": self._times.copy()}

    def advance(self, step: int, t: float, pause: Pause = never) -> bool:
        for i in np.flatnonzero(self._times < t).tolist():
            self._X[:, i], self._times[i] = self._member(i, float(self._times[i]), t), t
            if self._times.min() < t and pause():
                return False
        return True

    def _slope(self, members: Members, values: Values) -> Callable[[float, np.ndarray], np.ndarray]:
        system, flow = self._dynamics.system, self._dynamics.block(members, values)
        problem, size = system.problem, system.state.size
        assert isinstance(problem, Ensemble) and problem.rhs is not None
        if system.matrices or system.mass is not None or system.state.dtype.kind == "c":
            return lambda t, y: as_real(flow.derivative(t, as_complex(y, size)[:, None].copy()))[
                :, 0
            ]
        assert isinstance(problem.form, OneMember)
        return problem.form.alone(problem.rhs, values)

    def _member(self, i: int, start: float, end: float) -> np.ndarray:
        dynamics, timing = self._dynamics, self._timing
        members, values = (
            self._members[i : i + 1],
            {n: v[i : i + 1] for n, v in self._values.items()},
        )
        X = np.array(self._X[:, i : i + 1], dynamics.system.state.dtype)
        y = as_real(X)[:, 0]
        atol = np.resize(_SMALLEST * timing.tol * dynamics.meter.typical(X), len(y))
        told: dict = {"message": ""}
        with warnings.catch_warnings(action="ignore", category=ODEintWarning), passing_over():
            (_, y), told = odeint(
                self._slope(members, values),
                y,
                [start, end],
                full_output=True,
                rtol=timing.tol,
                atol=atol,
                tcrit=[end],
                hmax=0.0 if np.isinf(timing.longest) else timing.longest,
                mxstep=_MOST_STEPS,
                tfirst=True,
            )
        if told["message"] == "Integration successful." and np.isfinite(y).all():
            self.work += told["nfe"][0] * dynamics.costs.rest
            return as_complex(y, len(X))
        march = March(dynamics.block(members, values), timing, [X], Pace(start), members)
        while march.pace.t < end:
            march.advance(end)
            self.work += 10 * dynamics.costs.rest
        return march.levels[0][:, 0]
