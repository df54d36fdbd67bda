"""What a block's flow asks of code that takes whole steps for it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..linear.jacobian import Rounds
from .flow import Integrator

Spy = Callable[[float], Callable[[np.ndarray], None] | None]
"""Is told the time of each stage, and may answer with a function that is to get its state."""

USUAL_STEPS = 30
"""Most runs try at least so many more than they have taken."""

_PLAIN = 1e100
"""Its square is a double, with room for what a step can change."""


def is_plain(norms: np.ndarray) -> bool:
    """Whether they can be found from sums of squares, with no scaling."""
    return bool(1 / _PLAIN < norms.max() < _PLAIN)


class Taken(NamedTuple):
    """The state after a step, and if it has an estimate the norms of that and of the state."""

    state: np.ndarray
    errors: np.ndarray
    norms: np.ndarray


class WholeSteps(Protocol):
    """Each call gives None for what it leaves to NumPy."""

    sharing: int
    """How many members, in this block and others, gain from the code."""

    @property
    def solve_share(self) -> float:
        """Of what a solve with the linear part costs in SciPy."""

    def take(
        self,
        scheme: Integrator,
        t: float,
        dt: float,
        clipped: Callable[[float], float],
        levels: Sequence[np.ndarray],
        steps: float,
        norms: np.ndarray | None,
        spy: Spy | None,
    ) -> Taken | None:
        """One of about so many `steps`. Given the `norms` of the state, it estimates its error."""

    def rounds(self, t: float, X: np.ndarray, whole: bool) -> Rounds | None:
        """Of the power iteration, for the whole derivative or for ``rhs``."""
