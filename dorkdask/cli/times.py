"""Times of the model as a run file or a flag writes them: numbers, dates and lengths of time."""

import datetime
import math
import re
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..errors import DorkValueError
from ..model.clock import Clock

Moment = float | str
"""A number, or a date as ISO text, which suits any calendar."""

Length = float | datetime.timedelta

MOST_TIMES = 10**6

# A lone m is left out: it means months to some, and minutes to others.
_SECONDS = {
    "ms": 1e-3,
    **dict.fromkeys(("s", "sec", "second"), 1),
    **dict.fromkeys(("min", "minute"), 60),
    **dict.fromkeys(("h", "hr", "hour"), 3600),
    **dict.fromkeys(("d", "day"), 86400),
    **dict.fromkeys(("w", "week"), 604800),
}
_AMOUNT = re.compile(r"(\d+\.?\d*|\.\d+)\s*([a-z]+)\s*", re.ASCII)
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d)", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d){0,2}(\.\d+)?(Z|[+-]\d\d:?\d\d)?)?", re.ASCII)


@dataclass(frozen=True)
class Every:
    """Times at equal distances from the start of a run, and its end."""

    length: Length


def date_in(value: object) -> str | None:
    """A date of TOML, or text that is one, as ISO text."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    is_date = isinstance(value, str) and _DATE.fullmatch(value.strip())
    return str(value).strip() if is_date else None


def length_in(value: object) -> datetime.timedelta | None:
    """Such as ``"6h"``, ``"1 day 12 h"``, ``"PT30M"`` or ``06:00:00``, if it is positive."""
    text = value.isoformat() if isinstance(value, datetime.time) else value
    if not isinstance(text, str):
        return None
    text = " ".join(text.lower().split())
    if clock := _CLOCK.fullmatch(text):
        text = "{}h {}min {}s".format(*clock.groups())
    elif iso := re.fullmatch(r"p([\d.wd]*)(?:t([\d.hms]+))?", text):
        text = iso[1] + (iso[2] or "").replace("m", "min")
    parts = [
        (float(n), unit[:-1] if len(unit) > 2 and unit[-1] == "s" else unit)
        for n, unit in _AMOUNT.findall(text)
    ]
    if _AMOUNT.sub("", text) or not all(unit in _SECONDS for _, unit in parts):
        return None
    seconds = sum(amount * _SECONDS[unit] for amount, unit in parts)
    return datetime.timedelta(seconds=seconds) if 1e-6 <= seconds < 1e13 else None


def moments(clock: Clock, key: str, given: list[Moment] | Every | None) -> np.ndarray | None:
    """The values of `t`, which must lie in the span."""
    if not isinstance(given, Every):
        return None if given is None else clock.numbers(key, given)
    step = length(clock, f"{key}.every", given.length)
    assert step is not None
    start, end = clock.span
    if (end - start) / step > MOST_TIMES:
        raise DorkValueError(f"{key}.every gives more than {MOST_TIMES:,} times; make it longer")
    # As a person would write them: 0.3, and not 0.30000000000000004.
    first, each = Fraction(repr(start)), Fraction(repr(step))
    times = [float(first + k * each) for k in range(math.ceil((end - start) / step))]
    return Clock(clock.span).numbers(key, [*times, end])


def length(clock: Clock, key: str, given: Length | None) -> float | None:
    """In the units of `t`."""
    is_worded = isinstance(given, datetime.timedelta)
    if is_worded and not clock.dated:
        raise DorkValueError(
            f"{key} has a unit of time, but the model's t_span is in numbers; give a number in "
            "the model's own unit"
        )
    if given is not None and not is_worded and clock.dated:
        raise DorkValueError(
            f"{key} is the number {given:g}, but the model's t_span is in datetimes; give it a "
            'unit, as in "6h", "30min" or "1d"'
        )
    return clock.duration(key, given)
