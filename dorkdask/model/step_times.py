"""The times at which a loop calls its step."""

import math
from dataclasses import dataclass
from fractions import Fraction

from ..errors import DorkValueError

_NEAR = 1e-3
"""Of a step. A time that falls short of a step's by less differs from it only by rounding."""

_ROUNDING = 1e-10
"""Of a length of time that has been computed from a number of steps."""


def span_of(t_span: tuple[float, float]) -> float:
    """Its length, in decimal, so that (1000.1, 1000.2) is 0.1 long."""
    return float(Fraction(repr(t_span[1])) - Fraction(repr(t_span[0])))


def is_whole(length: float, dt: float) -> bool:
    """Whether a length of time is a whole number of steps."""
    return abs(round(length / dt) * dt - length) <= min(_ROUNDING * length, _NEAR * dt)


def check_whole(what: str, length: float, dt: float) -> None:
    """Refuse a length of time that would end within a step."""
    if not is_whole(length, dt):
        raise DorkValueError(
            f"{what} is {length / dt:.10g} steps of the loop's dt={dt!r}; make it a whole number "
            f"of steps, such as {max(round(length / dt), 1)} * dt"
        )


@dataclass(frozen=True)
class StepTimes:
    """``origin + k * dt`` for each ``k`` of `numbers`, rounded as Python does."""

    origin: float
    dt: float
    numbers: range

    def __call__(self, t: float) -> float:
        """That of the step which covers `t`. A step may index a table that has no other."""
        k = math.floor((t - self.origin) / self.dt + _NEAR)
        return self.origin + min(max(k, self.numbers[0]), self.numbers[-1]) * self.dt
