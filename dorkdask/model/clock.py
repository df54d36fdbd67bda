"""Between the times that a user gives, which may be datetimes, and the numbers that a run uses."""

import datetime
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import checks
from ..errors import DorkTypeError, DorkValueError

Time = Any
"""A number, or a datetime of Python, NumPy, pandas or cftime, or an ISO string."""

Duration = float | datetime.timedelta | np.timedelta64 | str

_GREGORIAN = ("proleptic_gregorian", "standard", "gregorian")
_ISO = re.compile(r"\d{4}-\d\d|\d{8}(T|$)")

_ROUNDING = 1e-12
"""Of the span. Times that are closer differ only by how they were added up, and count as one."""


@dataclass(frozen=True)
class Clock:
    """The times of a model. With an `origin` they are datetimes, and `t` is the seconds since it.

    Datetimes are kept to the microsecond, and those with a zone are turned to UTC.

    Attributes
    ----------
    origin
        A `numpy.datetime64`, or a datetime of cftime.
    """

    span: tuple[float, float] = (-math.inf, math.inf)
    origin: Time = None

    @classmethod
    def of(cls, t_span: Iterable[Time], origin: Time = None, restarted: bool = False) -> "Clock":
        """Numbers keep the `origin`. Datetimes begin a new count, unless they are `restarted`."""
        ends = [_items("t_span", end)[0] for end in t_span]
        if dated := [end for end in ends if is_datetime(end)]:
            if origin is None or not restarted:
                calendar = next(filter(_is_cftime, dated), None)
                origin = cls(origin=calendar).moment("t_span", dated[0])
            start, end = cls(origin=origin).counted("t_span", ends).tolist()
        else:
            start, end = cls().counted("t_span", ends).tolist()
        if not start < end:
            raise DorkValueError(f"t_span={t_span!r} must end after it starts")
        return cls((start, end), origin)

    @classmethod
    def of_settings(cls, settings: Mapping[str, Any]) -> "Clock":
        """That of a result."""
        origin, calendar = settings.get("origin"), settings.get("calendar")
        if origin is not None:
            origin = _in_calendar(origin, calendar) if calendar else np.datetime64(origin, "us")
        return cls(tuple(settings.get("t_span", cls.span)), origin)

    @property
    def dated(self) -> bool:
        """Whether the user's times are datetimes."""
        return self.origin is not None

    @property
    def settings(self) -> dict[str, str]:
        """What a result's settings hold of it, besides the span."""
        if not self.dated:
            return {}
        calendar = {"calendar": self.origin.calendar} if _is_cftime(self.origin) else {}
        return {"origin": self.shown(0.0)} | calendar

    @property
    def encoding(self) -> dict[str, str]:
        """The attributes with which any reader of CF turns the numbers into these times."""
        if not self.dated:
            return {}
        calendar = getattr(self.origin, "calendar", _GREGORIAN[0])
        return {"units": f"seconds since {self.shown(0.0)}", "calendar": calendar}

    def numbers(self, name: str, times: Time) -> np.ndarray:
        """The argument `name` as values of `t` within the span, sorted and each once."""
        (start, end), t = self.span, np.sort(self.counted(name, times))
        slack = max(_ROUNDING * (end - start), 4 * math.ulp(max(abs(start), abs(end))))
        if len(outside := t[(t < start - slack) | (t > end + slack)]):
            raise DorkValueError(
                f"{name} has the time {self.shown(outside[0])}, which is outside t_span, from "
                f"{self.shown(start)} to {self.shown(end)}; leave it out, or change t_span"
            )
        t[t <= start + slack], t[t >= end - slack] = start, end
        return t[np.diff(t, prepend=-np.inf) > slack]

    def number(self, name: str, time: Time) -> float:
        """One time as a value of `t`, in the span or not."""
        if len(t := self.counted(name, time)) != 1:
            raise DorkValueError(f"{name} has {len(t)} times; give one")
        return float(t[0])

    def onward(self, start: float | None, until: Time) -> tuple[float, float]:
        """The span of a restart from `start`, which by default is the end of this one."""
        start, end = self.span[1] if start is None else start, self.number("until", until)
        if end <= start:
            raise DorkValueError(
                f"until={until!r} is not after the state's time, {self.shown(start)}; give the "
                "new end"
            )
        return start, end

    def counted(self, name: str, times: Time) -> np.ndarray:
        """Values of `t` in the order given, in the span or not."""
        items = _items(name, times)
        if not len(items):
            return np.zeros(0)
        for one in items if items.dtype == object else items[:1]:
            self._check_kind(name, one)
        if not self.dated:
            # A float32 stands for the decimal that it is printed as.
            short = items.dtype.kind == "f" and items.dtype.itemsize < 8
            t = (items.astype(str) if short else items).astype(float)
        elif items.dtype.kind == "M" and not _is_cftime(self.origin):
            t = (items.astype("M8[us]") - self.origin) / np.timedelta64(1, "s")
        else:
            since = [self.moment(name, one) - self.origin for one in items]
            t = np.array(since, "m8[us]") / np.timedelta64(1, "s")
        if not np.isfinite(t).all():
            raise DorkValueError(f"{name}={items[~np.isfinite(t)][0]} is not finite")
        return t

    def duration(self, name: str, given: Duration | None, seconds: bool = True) -> float | None:
        """A length of time in the units of `t`. With datetimes a number means `seconds`, if so."""
        if given is None:
            return None
        if isinstance(given, xr.DataArray | np.ndarray) and not given.ndim:
            given = np.asarray(given)[()]
        if not self.dated and _is_timedelta(given):
            raise DorkTypeError(
                f"{name}={given!r} is a timedelta, but t_span is in numbers; give {name} as a "
                "number in the same unit, or t_span as datetimes"
            )
        if not self.dated or (seconds and _is_number(given)):
            return checks.positive(name, given)
        if _is_number(given):
            raise DorkTypeError(
                f"{name}={given!r} is a number, but t_span is in datetimes; give a timedelta, "
                "such as np.timedelta64(6, 'h')"
            )
        return checks.positive(name, _seconds_in(name, given))

    def coordinate(self, t: Time) -> np.ndarray:
        """Values of `t` as the user's kind of time, in the same shape. NaN is NaT, or None."""
        t = np.asarray(t, float)
        if not self.dated:
            return t
        since = np.round(t * 1e6).astype("m8[us]")
        if _is_cftime(self.origin):
            moments = [None if d is None else self.origin + d for d in since.ravel().tolist()]
            return np.array(moments, object).reshape(t.shape)
        coarse = np.asarray(self.origin + since)
        years = coarse[~np.isnat(coarse)].astype("M8[Y]").astype(int) + 1970
        # Nanoseconds are what xarray decodes to, but they reach only so far.
        return coarse.astype("M8[ns]") if ((years > 1677) & (years < 2262)).all() else coarse

    def shown(self, t: float) -> str:
        """A value of `t` for a message."""
        if not self.dated:
            return f"{t:.10g}"
        moment: Time = self.coordinate(t)[()]
        if _is_cftime(moment):
            return moment.isoformat()
        return str(np.datetime_as_string(moment, "us")).removesuffix(".000000")

    def moment(self, name: str, time: Time) -> Time:
        """A datetime as one of the origin's kind. Without an origin, cftime's stay as they are."""
        ours, theirs = getattr(self.origin, "calendar", None), getattr(time, "calendar", None)
        if isinstance(time, str) and not _ISO.match(time):
            raise DorkValueError(f"{name} has {time!r}; write a time as in '2030-01-31T12:00'")
        if time is pd.NaT or (isinstance(time, np.datetime64) and np.isnat(time)):
            raise DorkValueError(f"{name}=NaT is not finite")
        if theirs is not None and (theirs == ours or not self.dated):
            return time
        alike = {ours, theirs} <= {None, *_GREGORIAN}
        if not alike and not isinstance(time, str):
            raise DorkValueError(
                f"{name} has {time} in the calendar {theirs or 'standard'!r}, and the model has "
                f"{ours or 'standard'!r}; convert it, or give it as text"
            )
        try:
            if alike:
                stamp = pd.Timestamp(time.isoformat() if theirs else _plain(time))
                time = stamp.to_datetime64().astype("M8[us]")
            return time if ours is None else _in_calendar(str(time), ours)
        except ValueError as error:
            raise DorkValueError(f"{name} has {time!r}, which is no time: {error}") from None

    def _check_kind(self, name: str, time: Time) -> None:
        if _is_timedelta(time):
            remedy = "add it to the datetime at which it starts" if self.dated else "give numbers"
            raise DorkTypeError(
                f"{name} has the timedelta {time!r}, and takes points in time; {remedy}"
                + ("" if self.dated else ", or datetimes in t_span and here")
            )
        if not (_is_number(time) or is_datetime(time)):
            raise DorkTypeError(f"{name}={time!r} is not a real number or a datetime")
        if _is_number(time) == self.dated:
            has, wanted = ("number", "datetimes") if self.dated else ("datetime", "numbers")
            raise DorkTypeError(
                f"{name} has the {has} {time}, but t_span is in {wanted}; numbers and datetimes "
                "cannot be mixed"
            )


def _items(name: str, times: Time) -> np.ndarray:
    """A vector in which no item has been turned into another kind."""
    if hasattr(times, "dtype"):
        items = np.atleast_1d(np.asarray(times))
    else:
        many = isinstance(times, Iterable) and not isinstance(times, str | bytes | Mapping)
        given = list(times) if many else [times]
        if any(isinstance(one, list | tuple) or getattr(one, "ndim", 0) for one in given):
            raise DorkValueError(f"{name} is nested; give a flat list of times")
        scalars = (np.asarray(one)[()] if hasattr(one, "dtype") else one for one in given)
        items = np.fromiter(scalars, object, len(given))
    if items.ndim != 1:
        raise DorkValueError(f"{name} has the shape {items.shape}; give a flat list of times")
    return items


def _plain(time: Time) -> Time:
    return str(time) if isinstance(time, str) else time  # pandas refuses NumPy's strings


def _is_cftime(time: Time) -> bool:
    return type(time).__module__.startswith("cftime")


def _is_timedelta(time: Time) -> bool:
    return isinstance(time, datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset)


def _is_number(time: Time) -> bool:
    return isinstance(time, numbers.Real) and not isinstance(time, bool | np.timedelta64)


def is_datetime(time: Time) -> bool:
    """Whether it is one, or text that is meant as one."""
    if isinstance(time, str):
        return bool(re.search(r"\d[-/T]\d|^\d{8}$", time))
    return isinstance(time, datetime.date | np.datetime64) or _is_cftime(time)


def _in_calendar(text: str, calendar: str) -> Time:
    import cftime

    found = re.fullmatch(
        r"(\d{4,})-?(\d\d)(?:-?(\d\d))?(?:[T ](\d\d)(?::?(\d\d)(?::?(\d\d)(\.\d+)?)?)?)?Z?", text
    )
    if found is None:
        raise ValueError("write it as in '2030-01-30T12:00'")
    year, month, day, hour, minute, second = (int(part or 0) for part in found.groups()[:6])
    micro, day = round(float(found[7] or 0) * 1e6), day if found[3] else 1
    moment = cftime.datetime(year, month, day, hour, minute, second, micro, calendar=calendar)
    # xarray wants the calendar's own class, which only decoding gives.
    return cftime.num2date(0, f"seconds since {moment.isoformat()}", calendar)


def _seconds_in(name: str, given: Duration) -> float:
    unitless = isinstance(given, np.timedelta64) and np.datetime_data(given.dtype)[0] == "generic"
    worded = isinstance(given, str) and re.search("[a-zA-Z:]", given)
    try:
        if unitless or not (worded or _is_timedelta(given)):
            raise ValueError
        length = pd.Timedelta(f"{given.n}D" if isinstance(given, pd.offsets.Day) else given)
    except ValueError:
        raise DorkValueError(
            f"{name}={given!r} is no fixed length of time; give one such as "
            "np.timedelta64(6, 'h'), or for months give their first days as save_at"
        ) from None
    return math.nan if length is pd.NaT else length.total_seconds()
