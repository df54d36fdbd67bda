"""What the solvers for members at full order have in common."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from math import nextafter
from typing import Literal, Protocol

import numpy as np

from ..control.steps import Timing

Pause = Callable[[], object]
"""Is called now and then. If it gives something true, the work stops where it is."""

Arrays = Mapping[str, np.ndarray]

ROUNDING_FLOOR = 1e-9
"""Below this share of its largest norm, a field may be all rounding errors of larger terms."""


def never() -> bool:
    """As a `Pause`."""
    return False


@dataclass(frozen=True)
class Method:
    """How members are stepped. It is fit for JSON.

    Attributes
    ----------
    name
        With ``"shared"`` the members of a block share their steps, and any scheme can be taken.
        ``"lsoda"`` calls SciPy for each member. The others are native, with a step for each member.
    floor
        The share of a field's largest norm below which its error stops being relative.
    patience
        A member that has had so many tries of the explicit scheme turns to an implicit one, and one
        that fails natively to shared steps. With 0 neither happens.
    stable
        If not 0, the longest step of the explicit scheme. Beyond it the shortest waves would grow
        until the step's control sees them.
    """

    name: Literal["shared", "lsoda", "explicit", "rosenbrock", "imex", "given"] = "shared"
    floor: float = ROUNDING_FLOOR
    patience: int = 0
    stable: float = 0.0

    @property
    def is_native(self) -> bool:
        """Whether it needs native code."""
        return self.name not in ("shared", "lsoda")


class Solution(Protocol):
    """Some members on their way through time.

    Attributes
    ----------
    work
        So far, for all of them, in the units of `cost_of`.
    """

    work: float

    @property
    def levels(self) -> list[np.ndarray]:
        """The states, with a column for each member, and for a two-step scheme those before."""

    @property
    def floors(self) -> np.ndarray:
        """For each field, the norm below which errors are not relative."""

    @property
    def scheme(self) -> str:
        """The key in `REASONS` of the scheme that was chosen, if one was."""

    def advance(self, step: int, t: float, pause: Pause = never) -> bool:
        """Go to a place in the schedule, unless paused. Raises what a `March` does."""

    def pacing(self) -> dict[str, np.ndarray]:
        """All that it remembers besides the `levels`."""


def pieces(timing: Timing, start: float, end: float) -> Iterator[tuple[float, float, float]]:
    """From jump to jump: where each piece ends, and the times between which it is evaluated."""
    first, last = timing.t_span
    edges = [-np.inf, *timing.jumps, np.inf]
    for before, after in pairwise(edges):
        if after > start and before < end:
            low = first if before < first else nextafter(before, last)
            yield min(after, end), low, last if after > last else nextafter(after, first)
