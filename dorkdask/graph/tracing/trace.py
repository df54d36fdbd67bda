"""Call a function with traced arrays, in the first of a few ways that works."""

import itertools
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.fft

from ...errors import DorkError
from ..nodes import TIME, Apply, Input, Node, same
from .array import Traced
from .copying import HOME, Libraries, Reach, copied
from .fourier import Backend
from .operators import as_python
from .rules import Operand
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
        self._reach = Reach.NOTHING

    def __call__(self, t: float) -> Trace:
        """Raises `NotTraced`. Afterwards `needs_time` may have become true."""
        ways, failure = list(itertools.product((False, True), Reach)), None
        for needs_time, reach in ways[ways.index((self.needs_time, self._reach)) :]:
            tape = Tape(t, 30_000_000 + 150 * self._points, script=[] if reach else None)
            token = current.set(tape)
            try:
                clock = Traced.of(Input("t", 1, np.dtype(float), TIME), ())
                time = Time(t) if needs_time else as_python(clock)
                with scipy.fft.set_backend(Backend), np.errstate(all="ignore"):
                    output = _every_branch(partial(self._call, reach, time), tape)
            except Exception as error:
                self.asked += tape.asked
                if isinstance(error, DorkError) and needs_time and not (tape.refusal or tape.tests):
                    raise
                # Code that chokes on a traced constant hides what stopped the plainer way.
                if failure is None or reach < Reach.ARRAYS or tape.refusal:
                    failure = _explained(error, tape, Libraries(self._function))
                if tape.room < 0 or tape.operations > MOST_OPERATIONS:
                    break
            else:
                self.needs_time, self._reach = needs_time, reach
                return Trace(output, tape.guards, tape.jumps)
            finally:
                current.reset(token)
        assert failure is not None
        raise failure

    def _call(self, reach: Reach, time: Operand) -> Node:
        return self._run(copied(self._function, reach, self._points), time)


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


def _explained(error: Exception, tape: Tape, libraries: Libraries) -> NotTraced:
    frames = traceback.extract_tb(error.__traceback__)
    own = [i for i, frame in enumerate(frames) if frame.filename not in libraries]
    where = frames[own[-1] if own else -1]
    called = [f for f in frames[own[-1] + 1 :] if not f.filename.startswith(HOME)] if own else []
    cause = str(tape.refusal or f"{type(error).__name__}: {error}")
    if called and called[0] is frames[own[-1] + 1]:
        cause = (
            f"{called[0].name} is code that cannot be followed; wrap it in dorkdask.linear_map if "
            "it is linear, or in dorkdask.pointwise if it acts on each entry"
        )
    elif tape.tests and not tape.refusal:
        cause = (
            f"{type(error).__name__} is raised on one side of a test of the state or a parameter; "
            "check values outside rhs, or use np.where(condition, a, b)"
        )
    if not own:
        return NotTraced(f"{libraries.origin}: {cause}")
    line = f" ({where.line})" if where.line else ""
    return NotTraced(f"{where.filename}, line {where.lineno}{line}: {cause}")
