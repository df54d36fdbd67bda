"""What the pilots are to achieve, and what they raise if they cannot."""

from dataclasses import dataclass
from typing import Literal


class Unfit(Exception):
    """The reduced model is not good enough.

    Attributes
    ----------
    cause
        ``"rank"`` or ``"time"`` if that error has reached `error`, and ``"cost"`` if following
        takes nearly as much work as full order. With ``"outputs"`` the error is an output's.
        With ``"panels"`` it is how many times too rough the outputs would be for narrower ones.
    """

    def __init__(
        self, cause: Literal["rank", "time", "cost", "outputs", "panels"], t: float, error: float
    ) -> None:
        super().__init__(cause, t, error)
        self.cause, self.t, self.error = cause, t, error


@dataclass(frozen=True)
class Target:
    """What the pilots are to achieve: a `tol`, or snapshots of a fixed `rank`.

    Attributes
    ----------
    strictness
        How many times less than usual each window may lose.
    insist, frugal
        Whether to raise `Unfit` for an error that is too large, and for too much work.
    """

    tol: float | None
    rank: int | None
    strictness: float = 1.0
    insist: bool = True
    frugal: bool = True
