"""Snapshots at any times, and datetimes, against the closed form of a decay."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dorkdask as dk

X = np.linspace(1, 2, 24)
RATES = np.linspace(0.5, 1.5, 400)
DAY = 86400.0


def decay(t_span=(0, 1), unit=1.0):
    def rhs(t, u, p):
        return -p["k"] * X * u * (1 + t / unit) / unit

    return dk.Ensemble.from_member(rhs, X, t_span, parameters={"k": RATES})


def matrix(t_span=(0, 1), unit=1.0):
    def rhs(t, u):
        return -(X[:, None] * u * RATES) * ((1 + t / unit) / unit)

    return dk.Problem(rhs, np.outer(X, np.ones(len(RATES))), t_span)


def error(ds, t):
    t = np.asarray(t)[:, None, None]
    exact = X * np.exp(-RATES[:, None] * X * (t + t**2 / 2))
    found = ds.dork.field().transpose("time", ds.attrs["dorkdask_columns"], ...).values
    return (np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))).max()


ROUTES = {
    "pilots": lambda made, **more: dk.solve(decay(*made), pilots=12, **more),
    "full order": lambda made, **more: dk.monte_carlo(decay(*made), **more),
    "all": lambda made, **more: dk.solve(decay(*made), pilots="all", **more),
    "matrix": lambda made, **more: dk.solve(matrix(*made), **more),
}


@pytest.mark.parametrize("dt", [None, pytest.param(0.005, marks=pytest.mark.slow)])
@pytest.mark.parametrize("route", ROUTES)
def test_a_store_is_extended_with_further_times(route, dt, tmp_path):
    def run(end, save_at):
        return ROUTES[route]([(0, end)], dt=dt, save_at=save_at, store=tmp_path, resume=True)

    assert run(0.37, [0.3, 0.015, 0.1 + 0.2]).time.values.tolist() == [0, 0.015, 0.3, 0.37]
    run(0.61, [0.5])
    ds = run(1, [0.015, 0.37, 0.5, 0.615, 1])
    assert ds.time.values.tolist() == [0, 0.015, 0.3, 0.37, 0.5, 0.61, 0.615, 1]
    assert error(ds, ds.time) < 3e-4
    assert ds.attrs["dorkdask_format"] == 1
    with pytest.raises(dk.DorkError, match=r"save_at has the new time 0\.2,"):
        run(2, [0.2, 1.5])


@pytest.mark.parametrize("route", ROUTES)
def test_times_may_be_very_close(route):
    times = [1e-9, 0.5, 0.5 + 1e-10, 1 - 1e-9]
    ds = ROUTES[route]([], save_at=times)
    assert ds.time.values.tolist() == [0, *times, 1]
    assert error(ds, ds.time) < 3e-4


@pytest.mark.parametrize("route", ["pilots", "all"])
def test_a_stopped_run_keeps_its_times(route, tmp_path):
    how = {"store": tmp_path, "resume": True}
    with pytest.raises(dk.Stopped):
        ROUTES[route]([], save_at=[0.1, 0.9], walltime=1e-6, **how)
    with pytest.raises(dk.DorkError, match=r"save_at had the time 0\.9,"):
        ROUTES[route]([], save_at=[0.1], **how)
    ds = ROUTES[route]([], save_at=[0.1, 0.9], **how)
    assert error(ds, [0, 0.1, 0.9, 1]) < 3e-4


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"save_at": [0.5], "save_every": 0.1}, "give one"),
        ({"save_at": [0.25], "dt": 0.1}, "between two steps"),
        ({"save_at": [1.5]}, "outside t_span"),
        ({"save_every": np.timedelta64(1, "h")}, "save_every.* is a timedelta"),
    ],
)
def test_bad_times_are_refused(keywords, message, tmp_path):
    with pytest.raises(dk.DorkError, match=message):
        dk.solve(decay(), store=tmp_path / "run", **keywords)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("route", ROUTES)
def test_plain_xarray_reads_the_datetimes_of_an_extended_store(route, tmp_path):
    how = {"save_every": pd.Timedelta("6h"), "store": tmp_path, "resume": True}
    ROUTES[route]([("2030-02-28", "2030-02-28T12:00"), DAY], **how)
    ds = ROUTES[route]([("2030-02-28", "2030-03-01"), DAY], **how)
    expected = pd.date_range("2030-02-28", periods=5, freq="6h")
    np.testing.assert_array_equal(ds.time, expected)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path).time, expected)
    assert error(ds, np.arange(5) / 4) < 3e-4
    assert ds.attrs["dorkdask_format"] == 3
    with pytest.raises(dk.DorkError, match="origin was 2030-02-28"):
        ROUTES[route]([("2030-03-01", "2030-03-03"), DAY], **how)


def test_a_calendar_of_cftime(tmp_path):
    days = xr.date_range("2000-02-29", periods=3, calendar="360_day", use_cftime=True)
    model = decay((days[0], days[2]), 2 * DAY)
    for store in (None, tmp_path):
        ds = dk.solve(model, save_at="2000-02-30", store=store)
        assert ds.indexes["time"].equals(days)
        assert error(ds, [0, 0.5, 1]) < 3e-4
    assert xr.open_zarr(tmp_path).indexes["time"].equals(days)


def test_a_copy_keeps_its_datetimes_and_new_ones_count_from_their_start():
    model = decay(("2030-01-01", "2030-01-02"), DAY)
    assert "from 2030-01-01T00:00:00 to" in repr(replace(model, seed=1))
    assert replace(model, t_span=("2030-01-05", "2030-01-06")).t_span == (0, DAY)
