"""Run files with dates, forcings, restarts, loops and outputs, against closed forms."""

import datetime
import re

import numpy as np
import pytest
import xarray as xr
from dask.utils import parse_bytes

import dorkdask as dk
from dorkdask.cli.times import length_in

# A tank that the rain fills: the level is its start plus the share times the integral of the rain.
TANK = """
import numpy as np, scipy.stats as st, dorkdask as dk

def tank(rain):
    return dk.Ensemble.from_member(
        lambda t, h, p: p["share"] * rain(t) / 86400 + 0 * h,
        np.array([1.0, 2.0, 3.0]),
        ("2030-01-01", "2030-01-03"),
        parameters={"share": st.uniform(0.5, 1)},
        size=6,
    )
"""
TANK_RUN = 'problem = "tank.py:tank"\n{}\n[forcings]\nrain = "rain.nc"\n'

LOOP = """
import numpy as np, scipy.stats as st, dorkdask as dk

nodes = np.random.default_rng(0).uniform(size=(12, 2))
loop = dk.Ensemble.from_step(
    lambda t, u, p: np.minimum(u * p["growth"], 2), lambda p: 1 + 0.01 * p["bumps"], (0, 3), dt=0.3,
    parameters={
        "rate": st.uniform(0, 0.2), "bumps": dk.RandomField(nodes, length=1, kernel="matern")
    },
    derived=lambda p: {"growth": 1 + p["rate"]}, size=6,
)
"""


@pytest.fixture
def tank(cli):
    """Writes the run file with these lines. The rain is 2 a day times the days since the start."""

    def write(lines, days=5, calendar="standard"):
        times = xr.date_range("2030-01-01", periods=days, calendar=calendar)
        cli.write("case/tank.py", TANK)
        cli.write("case/run.toml", TANK_RUN.format(lines))
        rain = xr.DataArray(2.0 * np.arange(days), {"time": times}, name="rain")
        rain.to_netcdf(cli.folder / "case" / "rain.nc")

    return write


def assert_tank(store, days):
    ds = dk.open_trajectory(store)
    np.testing.assert_array_equal((ds.time - np.datetime64("2030")) / np.timedelta64(1, "D"), days)
    level = np.array([1, 2, 3]) + np.square(days)[:, None, None] * ds.share.values[:, None]
    np.testing.assert_allclose(ds.dork.field(), level, rtol=3e-4)


def test_a_forced_run_saves_at_dates_and_goes_on_from_its_store(cli, tank):
    tank('save_at = [2030-01-02, "2030-01-01T06:00", 2030-01-02T13:00:00+01:00]')
    cli("run case/run.toml -o a.zarr")
    assert_tank("a.zarr", [0, 0.25, 1, 1.5, 2])
    assert "5, from 2030-01-01 to 2030-01-03\n" in cli("info a.zarr").stdout
    later = "case/run.toml --restart a.zarr --save-every 1d"
    assert "already reaches 2030-01-03" in cli.error(f"run {later} -o b.zarr")
    assert "3 snapshots" in cli(f"check {later} --end 2030-01-05").stdout
    cli(f"run {later} --end 2030-01-05 -o b.zarr")
    assert_tank("b.zarr", [2, 3, 4])
    assert "other members" in cli.error(f"run {later} --end 2030-01-05 --seed 3 -o c.zarr")


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("save_at = [2030-01-04]", "outside t_span"),
        ("save_at = [0.5]", "cannot be mixed"),
        ('save_at = ["02/01/2030"]', "no time of the model"),
        ("save_every = 6", "give it a unit"),
        ('save_every = "1m"', "no fixed length"),
        ("save_every = 6h", "between quotes"),
        ('save_every = "1h"\nsave_at = [2030-01-02]', "keep one"),
        ("end = 2030-01-09", "the forcing 'rain'"),
        ("end = 2030-1-9", "write a date as"),
        ('dt = "7h"', "dt="),
    ],
)
def test_check_refuses_bad_times_before_any_trial(cli, tank, lines, cause):
    tank(lines)
    result = cli("check case/run.toml", code=1)
    assert cause in result.stderr
    assert "trying" not in result.stderr


def test_lengths_of_time_are_read_or_refused():
    for text in ("1.5h", "90 Minutes", "1 h 30 min", "PT1H30M", "01:30:00", datetime.time(1, 30)):
        assert length_in(text) == datetime.timedelta(minutes=90)
    for text in ("1,5h", "1M", "P1M", "1y", "-1h", "0h", "h", "1:30", "90", "", "1h or so"):
        assert length_in(text) is None


def test_a_loop_with_derived_values_on_a_mesh_is_checked_and_run(cli):
    cli.write("loop.py", LOOP)
    cli.write("run.toml", 'problem = "loop.py:loop"\nsave_at = [0.9]\n')
    assert "3 snapshots" in cli("check run.toml").stdout
    assert "whole number" in cli.error("check run.toml --end 1")
    cli("run run.toml -o a.zarr --full-order")
    u = dk.open_trajectory("a.zarr").field.compute()
    expected = np.minimum(u[0] * (1 + u.rate) ** xr.DataArray([0, 3, 10], dims="time"), 2)
    np.testing.assert_allclose(u, expected.transpose(*u.dims))


OUTPUTS = """
[outputs]
total = "model.py:total"
middle = { at = { x = 1.6 } }
top = { index = -1, kind = "peak" }
dose = { function = "model.py:total", kind = "integral" }
half = { index = 0, kind = "crossing", level = 0.7 }
"""
TOTAL = "\ndef total(t, u, p):\n    return u.sum()\n"


def write_study(cli, keys="", outputs=OUTPUTS, model=""):
    cli.write_decay(TOTAL + model)
    cli.write("case/run.toml", f'problem = "model.py:decay"\ntol = 1e-6\n{keys}\n{outputs}')


@pytest.mark.parametrize("flags", ["", "--full-order"])
def test_outputs_are_those_of_the_closed_form(cli, flags):
    write_study(cli, "output_times = { every = 0.3 }")
    assert (
        "middle is read at the grid point x = 1.57143"
        in cli(f"run case/run.toml -o a.zarr {flags}").stderr
    )
    ds = dk.open_trajectory("a.zarr").compute()
    assert ds.output_time.values.tolist() == [0, 0.3, 0.6, 0.9, 1]
    decay, half = np.exp(-ds.output_time * ds.rate) * ds.start, np.log(ds.start / 0.7) / ds.rate
    expected = {
        "total": 12 * decay,
        "middle": 11 / 7 * decay,
        "top": 2 * ds.start,
        "dose": 12 * (ds.start - decay[-1]) / ds.rate,
        "half": half.where(half < 1),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(ds[name], values, rtol=1e-5)
    info = cli("info a.zarr").stdout
    assert "middle: series at 5 times" in info
    assert f"half: crossing, reached by {int((half < 1).sum())} of 6 members" in info


CELLS = """
import numpy as np, dorkdask as dk

cells = dk.Ensemble.from_member(
    lambda t, u, p: {"heat": p["k"] * u["heat"] ** 2, "charge": -p["load"]},
    {"heat": np.ones((2, 3)), "charge": 1.0}, (0, 1), coords={"y": [0, 1], "x": [0, 5, 10]},
    parameters={"k": [0.1, 0.2, 4.0, 0.3], "load": [2.0, 0.5, 0.1, 4.0]},
)
"""
CELLS_RUN = """
problem = "cells.py:cells"
[outputs]
life = { field = "charge", kind = "crossing", stop = true }
hot = { field = "heat", at = { x = 5, y = 1 } }
"""


@pytest.mark.slow
def test_info_counts_the_members_that_stopped_and_failed(cli):
    cli.write("cells.py", CELLS)
    cli.write("run.toml", CELLS_RUN)
    cli.error("run run.toml -o a.zarr -q")
    cli("run run.toml -o b.zarr --on-failure mask")
    info = " ".join(cli("info b.zarr").stdout.split())
    assert "Stopped 2 of 4 members, between 0.25 and 0.5" in info
    assert "Failed 1 of 4 members, at 0.2" in info
    assert cli("plot b.zarr -o b.png").stderr.count("1 of 4 members failed") == 1


@pytest.mark.slow
def test_check_counts_the_outputs_in_the_size(cli):
    write_study(cli, "members = 300\noutput_times = { every = 0.002 }")
    expected = re.search(
        r"disk +about (.*), for 2 snapshots and (.*) of", cli("check case/run.toml").stdout
    )
    cli("run case/run.toml -o a.zarr")
    ds, files = dk.open_trajectory("a.zarr"), (cli.folder / "a.zarr").rglob("*")
    held = sum(ds[name].nbytes for name in ("total", "middle", "top", "dose", "half"))
    assert parse_bytes(expected[2]) == pytest.approx(held, rel=0.01)
    assert parse_bytes(expected[1]) == pytest.approx(
        sum(f.stat().st_size for f in files if f.is_file()), rel=0.2
    )


@pytest.mark.parametrize(
    ("keys", "output", "cause"),
    [
        ("output_times = [0.5, 2]", "a = { index = 0 }", "outside t_span"),
        ("output_times = [2030-01-01]", "a = { index = 0 }", "cannot be mixed"),
        ("output_times = [0.5]", "", "nothing to record"),
        ("", "rate = { index = 0 }", "'rate'"),
        ("", 'a = "model.py:grows"', "shape"),
        ("", 'a = "model.py:totl"', "did you mean 'total'"),
        ("", "a = { index = 8 }", "counted from 0"),
        ("", "a = { at = { x = 7 } }", "not on the grid"),
        ("", "a = { at = { y = 1 } }", "unknown coordinate 'y'"),
        ("", "a = { index = 0, stop = true }", 'kind = "crossing"'),
        ("", "a = { index = 0 }\nseed = 1", "move it above"),
    ],
)
def test_check_refuses_bad_outputs_before_any_trial(cli, keys, output, cause):
    write_study(cli, keys, f"[outputs]\n{output}", "grows = lambda t, u, p: u[: 1 + int(t > 0.9)]")
    result = cli("check case/run.toml", code=1)
    assert cause in result.stderr
    assert "trying" not in result.stderr
