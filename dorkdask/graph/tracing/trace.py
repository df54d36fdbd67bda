"""Call a function with traced arrays, in the first of a few ways that works."""

import itertools
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft

from ...errors import DorkError
from ..nodes import TIME, Apply, Input, Node, same
from ..tables import Table
from .array import Traced
from .copying import Reach, copied, keeps_state, tests_types
from .fourier import BACKEND
from .libraries import Libraries, is_ours, origin_of
from .operators import as_python
from .rules import DECLARE, Operand
from .tape import MOST_OPERATIONS, Tape, Time, current, refuse_branch

Run = Callable[[Callable[..., Operand], Operand], Node]
"""Calls a function at a time, with traced arguments of its own making, and flattens the result."""


class NotTraced(Exception):
    """Says where the tracer stopped, why, and what would let it go on."""


@dataclass(frozen=True)
class Trace:
    """One call's graph, and what the call did with the time."""

    output: Node
    guards: list[tuple[Node, bool]]
    jumps: set[float]


class Tracer:
    """Traces one function at any time.

    Attributes
    ----------
    needs_time
        Whether the function must be given the time as a number, so that a trace holds only then.
    asked
        The functions of the time that made that necessary, which may still show where it jumps.
    """

    def __init__(self, function: Callable[..., Operand], run: Run, points: int) -> None:
        self._function, self._run, self._points = function, run, points
        self.needs_time, self.asked = False, list[Node]()
        # A test of a type does not fail on a traced array, but takes the wrong side. So the
        # function itself is the last resort, for the sake of one that cannot be copied.
        self._ways = list(itertools.product((False, True), Reach))
        if tests_types(function):
            self._ways.sort(key=lambda way: way[1] is Reach.NOTHING)
        self._reach, self._made = self._ways[0][1], dict[tuple, Table]()

    def refusal(self, cause: str) -> NotTraced:
        """For a fault of the function as a whole."""
        return NotTraced(f"{origin_of(self._function)}: {cause}")

    def __call__(self, t: float) -> Trace:
        """Raises `NotTraced`. Afterwards `needs_time` may have become true."""
        ways, failure = self._ways, None
        for needs_time, reach in ways[ways.index((self.needs_time, self._reach)) :]:
            tape = self._tape(t, reach)
            try:
                with _recording(tape):
                    time = Time(t) if needs_time else _clock()
                    output = _every_branch(partial(self._call, reach, time), tape)
                if tape.refusal and _was_caught(tape.refusal, self._function):
                    raise tape.refusal
            except Exception as error:
                self.asked += tape.asked
                if isinstance(error, DorkError) and needs_time and not (tape.refusal or tape.tests):
                    raise
                # Code that chokes on a traced constant hides what stopped the plainer way.
                if failure is None or reach < Reach.ARRAYS or tape.refusal:
                    failure = _explained(error, tape, self._function)
                if tape.room < 0 or tape.operations > MOST_OPERATIONS:
                    break
            else:
                self.needs_time, self._reach = needs_time, reach
                return Trace(output, tape.guards, tape.jumps)
        assert failure is not None
        raise failure

    def is_formula(self, t: float) -> bool:
        """Whether the function neither branches on the time, nor reads it, nor keeps anything.

        Any other may count on being called for one time after another. Only a copy is called.
        """
        tape = self._tape(t, Reach.ARRAYS)
        try:
            with _recording(tape):
                kept = keeps_state(self._function, self._points, lambda f: self._run(f, _clock()))
        except Exception:
            return False
        return not (kept or tape.guards)

    def _tape(self, t: float, reach: Reach) -> Tape:
        room = 30_000_000 + 150 * self._points
        return Tape(t, room, script=[] if reach else None, made=self._made)

    def _call(self, reach: Reach, time: Operand) -> Node:
        return self._run(copied(self._function, reach, self._points), time)


@contextmanager
def _recording(tape: Tape) -> Iterator[None]:
    token = current.set(tape)
    try:
        with scipy.fft.set_backend(BACKEND), np.errstate(all="ignore"):
            yield
    finally:
        current.reset(token)


def _clock() -> Traced:
    return as_python(Traced.of(Input("t", 1, np.dtype(float), TIME), ()))


def _every_branch(call: Callable[[], Node], tape: Tape) -> Node:
    """One call for each way through the function's tests, joined as by `numpy.where`."""
    script, tests = tape.script or [], list[Node]()
    tape.tests, tape.tables = tests, (tables := list[Node]())
    output = call()
    for place in reversed(range(len(script), len(tests))):
        tape.script = [*script, *[True] * (place - len(script)), False]
        other = _every_branch(call, tape)
        if len(tables) != len(tape.tables) or not all(map(same, tables, tape.tables)):
            refuse_branch()
        dtype = np.result_type(output.dtype, other.dtype, float)
        output = Apply(np.where, [tests[place], output, other], dtype)
    return output


def _was_caught(refusal: Exception, function: Callable[..., Operand]) -> bool:
    """Whether the user's code went on from it, along a way that real numbers would not take."""
    frames = traceback.extract_tb(refusal.__traceback__, 1)
    return bool(frames) and frames[0].filename not in Libraries(function)


def _explained(error: Exception, tape: Tape, function: Callable[..., Operand]) -> NotTraced:
    frames, libraries = traceback.extract_tb(error.__traceback__), Libraries(function)
    own = [i for i, frame in enumerate(frames) if frame.filename not in libraries]
    inner = frames[own[-1] + 1 :] if own else []
    if inner and not is_ours(inner[0].filename):
        name = inner[0].name
        name = f"the code in {Path(inner[0].filename).name}" if not name[0].isalpha() else name
        cause = f"{name} is code that cannot be followed; {DECLARE}"
    elif tape.refusal:
        cause = str(tape.refusal)
    elif tape.tests:
        cause = (
            f"{type(error).__name__} is raised on one side of a test of the state or a parameter; "
            "check values outside rhs, or use np.where(condition, a, b)"
        )
    elif isinstance(error, DorkError):
        cause = str(error)
    else:
        text = str(error).partition("\n")[0].rstrip(".")
        cause = (
            f"a traced array cannot be used here ({type(error).__name__}: {text}); write it with "
            f"NumPy's functions, or {DECLARE}"
        )
    if not own:
        return NotTraced(f"{origin_of(function)}: {cause}")
    where = frames[own[-1]]
    line = f" ({where.line})" if where.line else ""
    return NotTraced(f"{where.filename}, line {where.lineno}{line}: {cause}")
