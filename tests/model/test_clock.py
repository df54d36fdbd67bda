"""The ways to write times."""

import datetime as dt

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dorkdask as dk
from dorkdask.model.clock import Clock

PLAIN, DATED = Clock.of((0, 1)), Clock.of((dt.date(2030, 1, 1), "2030-01-03"))
NOLEAP = Clock.of((cftime.DatetimeNoLeap(2028, 2, 28), "2028-03-02"))
HOURS = pd.to_datetime(["2030-01-02T00:00", "2030-01-01T01:00", "2030-01-02T00:00"])


@pytest.mark.parametrize(
    "times",
    [
        HOURS,
        HOURS.values,
        HOURS.values.astype("M8[h]"),
        HOURS.to_pydatetime(),
        pd.Series(HOURS),
        xr.DataArray(HOURS),
        list(xr.DataArray(HOURS)),
        set(HOURS),
        HOURS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        np.array(["2030-01-02", "2030-01-01 01:00"]),
        ["2030-01-01T02:00+01:00", dt.date(2030, 1, 2)],
        [cftime.DatetimeGregorian(2030, 1, 1, 1), np.datetime64("2030-01-02")],
    ],
)
def test_datetimes_are_seconds_since_the_start(times):
    assert DATED.numbers("save_at", times).tolist() == [3600, 86400]


def test_numbers_that_differ_by_rounding_are_one():
    assert PLAIN.numbers("at", [0.3, 0.1 * 3, 1 + 2e-16, 0]).tolist() == [0, 0.3, 1]
    assert PLAIN.numbers("at", np.float32([0.1])).tolist() == [0.1]
    assert PLAIN.numbers("at", 0.5).tolist() == [0.5]
    assert PLAIN.numbers("at", []).tolist() == []


def test_text_is_read_in_the_calendar_of_the_model():
    assert NOLEAP.numbers("at", "2028-03-01").tolist() == [86400]
    assert NOLEAP.coordinate([86400.5])[0] == cftime.DatetimeNoLeap(2028, 3, 1, 0, 0, 0, 500000)
    assert Clock.of_settings(NOLEAP.settings).origin == NOLEAP.origin


def test_times_beyond_nanoseconds_do_not_wrap_round():
    clock = Clock.of(("2200-01-01", "2500-01-01"))
    assert clock.coordinate(clock.span)[1] == np.datetime64("2500-01-01")


@pytest.mark.parametrize(
    "length", [dt.timedelta(days=1), np.timedelta64(24, "h"), "1D", "P1D", pd.offsets.Day(), 86400]
)
def test_durations(length):
    assert DATED.duration("dt", length) == 86400


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLAIN.numbers("at", [0.5, np.nan]), "at=nan is not finite"),
        (lambda: PLAIN.numbers("at", HOURS), "cannot be mixed"),
        (lambda: PLAIN.numbers("at", np.array([1], "m8[ns]")), "timedelta"),
        (lambda: PLAIN.numbers("at", [[0.5]]), "flat list"),
        (lambda: PLAIN.numbers("at", True), "not a real number"),
        (lambda: DATED.numbers("at", ["2030-01-02", 60]), "cannot be mixed"),
        (lambda: DATED.numbers("at", [pd.NaT]), "NaT is not finite"),
        (lambda: DATED.numbers("at", np.array(["NaT"], "M8[s]")), "NaT is not finite"),
        (lambda: DATED.numbers("at", "2029-12-31"), "2029-12-31T00:00:00, which is outside"),
        (lambda: DATED.numbers("at", "1/2/2030"), "write a time as"),
        (lambda: DATED.numbers("at", NOLEAP.origin), "calendar 'noleap'"),
        (lambda: NOLEAP.numbers("at", "2028-02-29"), "is no time"),
        (lambda: DATED.duration("every", 6, seconds=False), "give a timedelta"),
        (lambda: DATED.duration("every", np.timedelta64(1, "M")), "no fixed length"),
        (lambda: DATED.duration("every", np.timedelta64(6)), "no fixed length"),
        (lambda: DATED.duration("every", "6"), "no fixed length"),
        (lambda: Clock.of((0, "2030-01-01")), "cannot be mixed"),
        (lambda: Clock.of((0, np.timedelta64(1, "ns"))), "timedelta"),
    ],
)
def test_bad_times_are_refused(call, message):
    with pytest.raises(dk.DorkError, match=message):
        call()
