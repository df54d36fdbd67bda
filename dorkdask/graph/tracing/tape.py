"""What one call of a traced function leaves behind, besides its graph."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from ..nodes import Node, same
from ..tables import Table

MOST_OPERATIONS = 50_000

_MOST_TESTS = 5


class Untraceable(TypeError):
    """The function did something to a traced array that has no place in a graph."""

    def __init__(self, what: str, remedy: str) -> None:
        super().__init__(f"{what}; {remedy}")


@dataclass
class Tape:
    """The limits of one trace, and what it learns about the model's use of time."""

    t: float
    room: int
    """How many more numbers the graph may hold."""
    operations: int = 0
    guards: list[tuple[Node, bool]] = field(default_factory=list)
    """Tests of the time, with their outcomes. The graph holds wherever they come out the same."""
    jumps: set[float] = field(default_factory=set)
    """The numbers that the time was compared with."""
    asked: list[Node] = field(default_factory=list)
    """Functions of the time whose numbers were needed, such as the row of a table, or tables."""
    refusal: Untraceable | None = None
    """The latest one, because NumPy replaces some exceptions with its own."""
    script: list[bool] | None = None
    """If the function may branch on what differs between members: how its first tests come out."""
    tests: list[Node] = field(default_factory=list)
    """Those tests, in the order that this call met them. Past the script they come out true."""
    tables: list[Node] = field(default_factory=list)
    """This call's look-ups, which may fail outside their range. A branch may be there for that."""
    made: dict[tuple, Table] = field(default_factory=dict)
    """The tables that were made of interpolants, in this call and those before it."""
    counts: dict[Node, Node] = field(default_factory=dict)
    """For each sum that is labelled as whole numbers, the same sum as floating ones."""

    def decide(self, test: Node) -> bool:
        """The outcome, in this call, of a test that differs between members."""
        if test.size != 1:
            raise ValueError("The truth value of an array with more than one element is ambiguous")
        known = (i for i, other in enumerate(self.tests) if same(test, other))
        place = next(known, len(self.tests))
        if self.script is None or place >= _MOST_TESTS:
            refuse_branch()
        self.tests[place : place + 1] = [test]
        return place >= len(self.script) or self.script[place]


current: ContextVar[Tape] = ContextVar("tape")


def _noting(compare: Callable[[float, Any], bool]) -> Callable[[float, Any], bool]:
    def method(t: float, limit: Any) -> bool:
        plain = isinstance(limit, int | float | np.number | np.ndarray)
        if plain and (tape := current.get(None)) is not None:
            tape.jumps.update(np.ravel(limit).real.astype(float).tolist())
        return compare(t, limit)

    return method


class Time(float):
    """The time as a number, which still notes what it is compared with."""

    __lt__, __le__ = _noting(float.__lt__), _noting(float.__le__)
    __gt__, __ge__ = _noting(float.__gt__), _noting(float.__ge__)


def refuse(what: str, remedy: str) -> NoReturn:
    """End the trace, naming the smallest change that would let it go on."""
    error = Untraceable(what, remedy)
    if (tape := current.get(None)) is not None:
        tape.refusal = error
    raise error


def refuse_branch() -> NoReturn:
    """End the trace at a test whose two sides cannot both be followed."""
    refuse(
        "Python branches on the state or a parameter",
        "use np.where(condition, a, b), np.maximum and np.minimum, and check values outside rhs",
    )


def make_room(entries: float) -> None:
    """End the trace before an array is made that the graph could not hold."""
    if entries > current.get().room:
        spend(int(entries))


def spend(entries: int | np.integer) -> None:
    """Count one operation that keeps this many numbers."""
    if (tape := current.get(None)) is None:
        refuse("a traced array was kept from an earlier call", "keep nothing between calls")
    tape.operations += 1
    tape.room -= int(entries)
    if tape.operations > MOST_OPERATIONS or tape.room < 0:
        refuse(
            f"the graph is too large, with {tape.operations:,} operations so far",
            "work on whole arrays, with slices in place of a loop over points",
        )
