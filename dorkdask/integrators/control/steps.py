"""A step, the rule by which steps are taken, and how far they have come."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Protocol

import numpy as np

from ..flows.flow import Integrator, S, Slope, State
from ..linear.jacobian import Band
from ..linear.linear_part import LinearPart
from ..schemes.chebyshev import Chebyshev
from ..schemes.embedded import embedded
from ..schemes.exponential import ExponentialRK
from ..schemes.imex import IMEX, CrankNicolsonLeapfrog
from ..schemes.rosenbrock import Rosenbrock
from .choice import Costs


class Marchable(Protocol[S]):
    """What `BlockFlow` and `FactorFlow` have in common."""

    low_rank: bool
    is_linear: bool
    linear: LinearPart
    bounds: tuple[float, float]

    def advance(
        self, integrator: Integrator, t: float, dt: float, X: S, previous: S | None
    ) -> S: ...

    def settled(self, Y: State, like: S) -> S: ...

    def sizes(self, A: Slope, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Step:
    """One step, which other members can repeat. The model is evaluated within `bounds`."""

    integrator: Integrator
    t: float
    dt: float
    bounds: tuple[float, float]

    def take(self, flow: Marchable[S], X: S, previous: S | None = None) -> S:
        """The state after it."""
        flow.bounds = self.bounds
        return flow.advance(self.integrator, self.t, self.dt, X, previous)

    def halves(self) -> tuple["Step", "Step"]:
        """The same time in two steps."""
        half = replace(self, dt=self.dt / 2)
        return half, replace(half, t=self.t + half.dt)


@dataclass(frozen=True)
class Timing:
    """How a run steps: by `dt`, or without it so that no step errs by more than `tol`.

    Without an `integrator` the scheme is chosen as the run goes, by `costs`.
    """

    t_span: tuple[float, float]
    integrator: Integrator | None
    dt: float | None
    tol: float = 0.0
    longest: float = math.inf
    jumps: Sequence[float] = ()
    costs: Costs | None = None

    @property
    def levels(self) -> int:
        """The time levels that a step needs."""
        return 1 if self.integrator is None or getattr(self.integrator, "one_step", False) else 2

    def allowance(self, integrator: Integrator) -> float:
        """For a step's estimate. It is less if that is of the scheme's own error, which adds up."""
        adds_up = isinstance(integrator, Chebyshev) or embedded(integrator) is None
        return self.tol * (min(100 * self.tol, 1) ** 0.25 if adds_up else 1)

    def reached(self, pace: "Pace", step: int, t: float) -> bool:
        """Whether a march has come to a place in the schedule."""
        return pace.t >= t if self.dt is None else pace.steps >= step


@dataclass
class Pace:
    """Where a march is, and all that it remembers besides the state. It is fit for JSON."""

    VANISHED: ClassVar[float] = 1e-100
    """Of its peak. No steps are spent on a field below this, whose squares would soon underflow."""

    t: float
    steps: int = 0
    dt: float = 0.0
    method: str = ""
    radius: float = 0.0
    stable: float = 0.0
    """The longest stable step of the `method`, or zero if the estimate of the error finds it."""
    review: int = 0
    """The step before which the scheme is chosen again."""
    floors: list[float] = field(default_factory=list)
    """For each field, a norm below which its error no longer counts as relative."""
    milestone: float = 0.0
    """The time a thousand steps ago, at most."""
    peaks: list[float] = field(default_factory=list)
    """For each field, its largest norm so far."""

    @property
    def has_rounding_floor(self) -> bool:
        """Whether the accuracy of some field is limited by rounding errors."""
        return bool(np.any(self.floors > 2 * self.VANISHED * np.array(self.peaks or 0.0)))

    def notes_on_floors(self, norms: np.ndarray) -> list[str]:
        """What to tell of a snapshot whose fields have these norms."""
        if not np.any((norms > 0) & (norms < (self.floors or 0.0))):
            return []
        return [
            "a field was too small to tell from rounding errors, or from zero, so its error is "
            "relative to a floor and not to its own size"
        ]


def work_of(
    steps: Sequence[Step], stages: int, costs: Costs, band: Callable[[], Band | None]
) -> float:
    """What these steps, with so many stages in all, cost one member."""
    work, stages_each = 0.0, max(stages / len(steps), 1)
    for step in steps:
        scheme = getattr(step.integrator, "integrator", step.integrator)
        implicit = isinstance(scheme, IMEX | CrankNicolsonLeapfrog | ExponentialRK)
        stage = costs.explicit + implicit * (costs.solve - costs.linear)
        work += stages_each * stage
        if isinstance(scheme, Rosenbrock) and (solver := band()) is not None:
            forming, solving = solver.costs(costs.rest + costs.linear)
            work += forming + 4 * solving
    return work
