"""Exceptions that Python's floats raise where NumPy gives NaN or infinity.

A trial stage may overshoot to a state at which the user's function raises one. That rejects an
automatic step, and the exception reaches the user only if no step is short enough.
"""

import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from ..errors import DorkError

Report = Callable[[int, Exception], None]
"""Is told the column for which a function raised, and what it raised."""

# The words of `math`, which change in Python 3.14, and those of `int`.
_DOMAIN = re.compile(r"math domain error|expected .*(input|number)|cannot convert float NaN")

# These of our modules call the user's function, which has no frame if it is one like `math.exp`.
_CALLERS = ("dorkdask.graph.", "dorkdask.model.")

_JUST_BEFORE = 1e-6
"""Of the span. Steps that creep along the edge of a function's range gain less than this."""

_report: ContextVar[Report | None] = ContextVar("report", default=None)


class Raised(NamedTuple):
    """What rejected a step from the time `t`."""

    t: float
    error: Exception

    def behind(self, t: float, span: tuple[float, float]) -> Exception | None:
        """The error, unless the steps got well past it before they collapsed at `t`."""
        return self.error if t - self.t <= _JUST_BEFORE * (span[1] - span[0]) else None


def is_out_of_range(error: BaseException) -> bool:
    """Whether it is such an exception, and comes from a function of the user's."""
    domain = isinstance(error, ValueError) and _DOMAIN.match(str(error))
    if isinstance(error, DorkError) or not (domain or isinstance(error, ArithmeticError)):
        return False
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    module = str(frames[-1].f_globals.get("__name__")) if frames else ""
    return module.startswith(_CALLERS) or not module.startswith("dorkdask.")


@contextmanager
def passing_over() -> Iterator[None]:
    """Such an exception only ends this block, whose work is not essential."""
    try:
        yield
    except Exception as error:
        if not is_out_of_range(error):
            raise


@contextmanager
def on_trial(report: Report) -> Iterator[None]:
    """Meanwhile `by_columns` reports such exceptions, and does not raise them."""
    token = _report.set(report)
    try:
        yield
    finally:
        _report.reset(token)


def by_columns(
    function: Callable[..., np.ndarray], blocks: Sequence[np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    """The value at these blocks. `on_trial`, it is NaN in the columns that are out of range."""

    def halved(low: int, high: int) -> np.ndarray:
        try:
            value = function(*(np.ascontiguousarray(block[:, low:high]) for block in blocks))
            return np.broadcast_to(value, (shape[0], high - low))
        except Exception as error:
            if (report := _report.get()) is None or not is_out_of_range(error):
                raise
            if high - low == 1:
                report(low, error)
                return np.full((shape[0], 1), np.nan)
        middle = (low + high) // 2
        return np.hstack([halved(low, middle), halved(middle, high)])

    return halved(0, shape[1])
