"""A built-in scheme as a list of instructions, read off the scheme's own code.

Such a scheme is linear in the states and the slopes. So one step on unit vectors shows what each
stage is made of, and two steps of unlike length show how that depends on the length.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from ...caching import cached_property
from ...retractions import Retraction
from .. import schemes
from ..flows.blocks import BlockFlow
from ..flows.flow import Integrator, Slope, State
from ..linear.jacobian import Map
from ..linear.linear_part import LinearPart
from ..schemes.embedded import embedded

_LINEAR = {
    "additive",
    "bug",
    "chebyshev",
    "dork",
    "dormand_prince",
    "embedded",
    "exponential",
    "imex",
    "loop",
    "noisy",
    "projected",
    "projector_splitting",
    "rosenbrock",
    "runge_kutta",
}
"""The modules of `schemes` whose steps are linear. A plan would drop a limiter unseen."""

STATE, PREVIOUS, FIRST_RESULT = range(3)
"""The numbers of the values. Each instruction gives one more."""

MOST_PLANNED = 200
"""Stages of a step. Reading a plan off a scheme takes time with their cube."""

Terms = tuple[tuple[int, float, float], ...]
"""``Σ (a + b dt) value``, for each (value, a, b)."""


class Kind(Enum):
    """What an instruction does with the sum of its terms. ``s`` is its share of the step."""

    KEEP = auto()
    DERIVATIVE = auto()  # at t + s dt
    RHS = auto()
    LINEAR = auto()
    SOLVE = auto()  # (I − s dt L)⁻¹
    EXPONENTIAL = auto()  # φₖ(s dt L)
    JACOBIAN = auto()  # forms and factors I − s dt J
    RESOLVE = auto()  # solves with that
    KICK = auto()  # what the noise adds


class Instruction(NamedTuple):
    """One call that a scheme makes of its flow."""

    kind: Kind
    terms: Terms
    share: float = 0.0
    k: int = 0


@dataclass(frozen=True, eq=False)
class Plan:
    """The `result` is one value. The estimate of its `error` goes with ``dt ** power``."""

    instructions: tuple[Instruction, ...]
    result: int
    error: Terms = ()
    power: int = 0

    @cached_property
    def kinds(self) -> frozenset[Kind]:
        """Those that it uses."""
        return frozenset(instruction.kind for instruction in self.instructions)

    @cached_property
    def carried(self) -> int | None:
        """The last slope, if it is the first of the next step."""
        first, last = self.instructions[0], self.instructions[-1]
        begins = first == Instruction(Kind.DERIVATIVE, alone(STATE))
        ends = last == Instruction(Kind.DERIVATIVE, alone(self.result), 1.0)
        return FIRST_RESULT + len(self.instructions) - 1 if begins and ends else None


def alone(value: int) -> Terms:
    """One value as a sum."""
    return ((value, 1.0, 0.0),)


def is_built_in(integrator: Integrator) -> bool:
    """Whether it is known to be linear, which a user's own need not be."""
    package, _, module = type(integrator).__module__.rpartition(".")
    return package == schemes.__name__ and module in _LINEAR


class _Recorder(BlockFlow):
    """A flow, and its own linear part, that answers each call with a new unit vector."""

    def __init__(self, size: int, has_linear: bool, uses_time: bool) -> None:
        super().__init__(lambda t, X: X, cast(LinearPart, self), uses_time=uses_time)
        self.matrices, self._size = (None,) * has_linear, size
        self.calls: list[tuple[Kind, np.ndarray, float, int]] = []

    def unit(self, value: int) -> np.ndarray:
        return np.eye(self._size, 1, -value)

    def _called(self, kind: Kind, X: Slope, length: float = 0.0, k: int = 0) -> np.ndarray:
        self.calls.append((kind, np.array(X)[:, 0], length, k))
        return self.unit(FIRST_RESULT + len(self.calls) - 1)

    def kept(self, X: Slope) -> np.ndarray:
        vector = np.asarray(X)
        is_unit = self._size > 1 and np.count_nonzero(vector) == 1 == vector.sum()
        return vector if is_unit else self._called(Kind.KEEP, X)

    def move(self, X: State, target: Slope, retraction: Retraction, final: bool = True) -> State:
        return self.kept(target)

    def derivative(self, t: float, X: State) -> np.ndarray:
        return self._called(Kind.DERIVATIVE, X, t)

    def rhs(self, t: float, X: State) -> np.ndarray:
        return self._called(Kind.RHS, X, t)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self._called(Kind.LINEAR, X)

    def solve(self, h: float, X: np.ndarray) -> np.ndarray:
        return self._called(Kind.SOLVE, X, h) if self.matrices else X

    def phi(self, k: int, h: float, X: np.ndarray) -> np.ndarray:
        return (
            self._called(Kind.EXPONENTIAL, X, h, k)
            if self.matrices
            else LinearPart(()).phi(k, h, X)
        )

    def resolvent(
        self, t: float, X: np.ndarray, h: float, typical: np.ndarray | None = None
    ) -> Map:
        self._called(Kind.JACOBIAN, X, h)
        return lambda B: self._called(Kind.RESOLVE, B)


def plan_of(
    integrator: Integrator,
    has_linear: bool,
    uses_time: bool,
    estimate: bool = False,
    levels: int = 1,
) -> Plan | None:
    """None if the scheme has no `estimate`, or its stages depend on the step in other ways.

    With two `levels` the step has the state before it.
    """
    if not is_built_in(integrator):
        return None
    # On arrays a retraction plays no part, and a user's own may have no hash.
    bare = {"retraction": None} if hasattr(integrator, "retraction") else {}
    return _plan(replace(integrator, **bare), has_linear, uses_time, estimate, levels)  # type: ignore[type-var,arg-type]


@lru_cache(maxsize=64)
def _plan(
    integrator: Integrator, has_linear: bool, uses_time: bool, estimate: bool, levels: int
) -> Plan | None:
    estimator = embedded(integrator) if estimate else None
    if estimate and estimator is None:
        return None

    def recorded(size: int, dt: float) -> tuple[_Recorder, np.ndarray, np.ndarray]:
        flow = _Recorder(size, has_linear, uses_time)
        X, previous = flow.unit(STATE), flow.unit(PREVIOUS) if levels > 1 else None
        Y, error = (
            estimator[0](flow, 0.0, dt, X)
            if estimator
            else (integrator.step(flow, 0.0, dt, X, previous), 0 * X)
        )
        return flow, flow.kept(Y)[:, 0], np.asarray(error)[:, 0]

    size = FIRST_RESULT + len(recorded(1, 4.0)[0].calls)
    (flow, Y, error), *longer = (recorded(size, dt) for dt in (1.0, 2.0, 4.0))
    if any(len(other.calls) != len(flow.calls) for other, _, _ in longer):
        return None
    one, two, four = (
        np.array([*(call[1] for call in f.calls), e]) for f, _, e in [(flow, Y, error), *longer]
    )
    a, b = 2 * one - two, two - one
    if not np.allclose(a + 4 * b, four, rtol=1e-10, atol=1e-13):
        return None
    *sums, estimated = (
        tuple((int(i), float(x[i]), float(y[i])) for i in np.flatnonzero(abs(x) + abs(y) > 1e-15))
        for x, y in zip(a, b, strict=True)
    )
    pairs = zip(flow.calls, sums, strict=True)
    instructions = tuple(Instruction(kind, terms, share, k) for (kind, _, share, k), terms in pairs)
    return Plan(instructions, int(Y.argmax()), estimated, estimator[1] if estimator else 0)
