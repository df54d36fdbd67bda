"""The kinds of value that flags take."""

import math
import re
from collections.abc import Callable
from typing import Any

import click

from .times import date_in, length_in

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


class Real(click.ParamType):
    """A finite number. Click's own ranges let NaN and infinity through."""

    name = "number"

    def __init__(self, *, positive: bool) -> None:
        self.positive = positive

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            self.fail(f"{value!r} is not a finite number; write one such as 0.5 or 1e-3")
        if self.positive and number <= 0:
            self.fail(f"{value} is not positive; give a number above 0")
        return number


class ModelTime(click.ParamType):
    """A number, or for a model with dates what `worded` reads, as in the `example`."""

    name = "time"

    def __init__(self, number: Real, worded: Callable[[object], object], example: str) -> None:
        self.number, self.worded, self.example = number, worded, example

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        try:
            return self.worded(value) or self.number.convert(value, param, ctx)
        except click.BadParameter as error:
            self.fail(f"{error.message}, or for a model with dates one such as {self.example}")


MOMENT = ModelTime(Real(positive=False), date_in, "2030-01-31T12:00")
LENGTH = ModelTime(Real(positive=True), length_in, "30min, 6h or 7d")


class Count(click.ParamType):
    """A whole number, which may be written as 1e5."""

    name = "integer"

    def __init__(self, least: int = 1) -> None:
        self.least = least

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        # No decimal point: 20.000 means twenty thousand in much of the world.
        written = re.fullmatch(r"([0-9]{1,40})(?:[eE]\+?([0-9]{1,2}))?", str(value))
        number = written and int(written[1]) * 10 ** int(written[2] or 0)
        if number is None or number < self.least:
            self.fail(f"{value!r} cannot be used; give a whole number >= {self.least}")
        return number


class OrWord(click.ParamType):
    """A number of some kind, or one of a few words."""

    def __init__(self, number: click.ParamType, *words: str) -> None:
        self.number, self.words, self.name = number, words, number.name

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        if (word := str(value).strip().lower()) in self.words:
            return word
        try:
            return self.number.convert(value, param, ctx)
        except click.BadParameter as error:
            self.fail(f"{error.message}, or {' or '.join(self.words)}")


class Duration(click.ParamType):
    """Seconds of wall-clock time, from ``90``, ``90s``, ``30m``, ``2h``, ``1d`` or ``01:30:00``."""

    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        seconds = 0.0
        # Not MM:SS or HH:MM, on which batch systems disagree.
        if clock := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", str(value)):
            seconds = 3600.0 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
        elif amount := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([a-z]*)", str(value)):
            seconds = float(amount[1]) * _SECONDS.get(amount[2], 0)
        if seconds <= 0:
            self.fail(f"{value!r} is not a positive duration; write 90s, 30m, 2h, 1d or HH:MM:SS")
        return seconds
