"""Forcings against the exact integral of what is linear between rows."""

import pickle
import tracemalloc
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import cumulative_trapezoid

import dorkdask as dk
from dorkdask.evaluation.native.batch import NativeKernel
from dorkdask.graph import series

HOUR = 3600.0
COORDS = {"y": np.arange(4.0), "x": np.linspace(0, 1, 4)}
TIMES = pd.Timestamp("2030-01-01") + pd.to_timedelta([0, 1, 2, 4, 4.01, 4.02, 7, 9, 12], "h")
DATA = xr.DataArray(
    np.random.default_rng(0).random((len(TIMES), 4, 4)), {"time": TIMES, **COORDS}, name="rain"
)
DATA[4] *= 300  # a burst that only a step to its row can see
FLIPPED = DATA.transpose("x", "time", "y").isel(y=slice(None, None, -1))
GAINS = np.linspace(1, 2, 60)


def basin(data, end=TIMES[-1], traced=True, **keywords):
    """It starts at the second row."""
    rain = dk.Forcing(data, **keywords)

    def rhs(t, u, p):
        gain = p["gain"] if traced else np.frombuffer(np.array(p["gain"]).tobytes())[0]
        return gain * rain(t) / HOUR

    return dk.Ensemble.from_member(
        rhs, np.ones((4, 4)), (TIMES[1], end), parameters={"gain": GAINS}, coords=COORDS
    )


def error(ds):
    hours = (TIMES[1:] - TIMES[0]) / pd.Timedelta("1h")
    fallen = DATA[1:].copy(data=cumulative_trapezoid(DATA[1:], hours, axis=0, initial=0))
    exact = 1 + ds.coords.get("gain", 1) * fallen.sel(time=ds.time)
    return float(abs(ds.dork.field() / exact - 1).max())


@pytest.fixture
def on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "BLOCK_BYTES", 2 * 16 * 8)
    FLIPPED.to_netcdf(tmp_path / "rain.nc")
    with xr.open_dataarray(tmp_path / "rain.nc") as data:
        yield data


@pytest.mark.parametrize("how", [{"pilots": 8}, {"pilots": "all"}, {}, {"dt": 36.0}], ids=str)
def test_a_file_is_put_on_the_grid_and_the_clock_of_the_model(how, on_disk):
    run = dk.solve if "pilots" in how else dk.monte_carlo
    ds = run(basin(on_disk), save_at=TIMES[[2, 6]], **how)
    assert error(ds) < 3e-4
    assert "pilots" not in how or ('"route": "pilots"' in ds.dorkdask_settings) == (
        how["pilots"] == 8
    )


def test_steps_end_at_the_rows_in_a_model_that_is_not_traced():
    with pytest.warns(dk.DorkWarning, match="one member at a time"):
        assert error(dk.solve(basin(FLIPPED, traced=False))) < 3e-4


def test_a_problem():
    rain = dk.Forcing(FLIPPED)
    problem = dk.Problem(
        lambda t, u: rain(t) / HOUR, np.ones((4, 4)), TIMES[[1, -1]], coords=COORDS
    )
    assert error(dk.solve(problem)) < 3e-4
    assert error(dk.solve(problem, rank=4)) < 3e-4


@pytest.mark.slow
def test_workers_read_the_file(on_disk, three_workers):
    assert error(dk.solve(basin(on_disk), pilots=8, client=three_workers)) < 3e-4
    assert error(dk.solve(basin(on_disk), pilots=8, split="points", client=three_workers)) < 3e-4
    assert error(dk.monte_carlo(basin(on_disk), client=three_workers)) < 3e-4


@pytest.mark.filterwarnings("ignore:the model runs one member")
@pytest.mark.parametrize("traced", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_forcing_may_grow_but_its_past_must_stay(traced, tmp_path):
    how = {"store": tmp_path, "resume": True}
    dk.monte_carlo(basin(DATA[:7], TIMES[6], traced), **how)
    revised = DATA.copy()
    revised[4, 1, 2] *= 1 + 1e-6
    with pytest.raises(dk.DorkError, match=r"'rain' has changed .* between 2030-01-01T0[34]"):
        dk.monte_carlo(basin(revised, traced=traced), **how)
    ds = dk.monte_carlo(basin(FLIPPED, traced=traced), **how)
    assert ds.sizes["time"] == 3
    assert error(ds) < 3e-4


def test_an_output_reads_it_as_the_model_does(tmp_path):
    def run(data, end):
        rain = dk.Forcing(data)
        outputs = {"now": lambda t, u, p: rain(t), "most": dk.Peak(lambda t, u, p: rain(t)[0, 1])}
        return dk.solve(basin(DATA, end), outputs=outputs, store=tmp_path, resume=True)

    with pytest.raises(dk.DorkError, match="has a gap"):
        run(with_gap(3), TIMES[6])
    ds = run(FLIPPED, TIMES[6])
    np.testing.assert_allclose(ds.now[:, 0], DATA[[1, 6]])
    np.testing.assert_allclose(ds.most, DATA[4, 0, 1], rtol=1e-4)
    with pytest.raises(dk.DorkError, match="'rain' has changed"):
        run(DATA.where(DATA < 10, 0), TIMES[-1])


def with_gap(row):
    data = DATA.copy()
    data[row, 0, 0] = np.nan
    return data


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_gap(6), "'rain' has a gap at 2030-01-01T07"),
        (DATA[:-1], "does not cover the time 2030-01-01T12"),
        (DATA[2:], "does not cover the time 2030-01-01T01"),
        (DATA.assign_coords(x=DATA.x + 0.1), "another grid: its 'x'"),
        (DATA.isel(x=[0, 1]), "another grid: its 'x'"),
        (DATA.rename(x="lon"), "another grid: it has 'lon'"),
        (DATA.assign_coords(time=np.arange(9.0)), "cannot be mixed"),
        (DATA.convert_calendar("noleap"), "calendar 'noleap'"),
        (DATA[[0, 1, 1, 8]], "two rows at"),
        (DATA.rename(time="t"), "needs a dimension 'time'"),
        (DATA.to_dataset(), "takes a DataArray"),
    ],
)
def test_bad_data_is_refused_before_any_work(data, message, tmp_path):
    with pytest.raises(dk.DorkError, match=message):
        dk.solve(basin(data), store=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_rows_that_the_run_does_not_need_may_have_gaps():
    data = with_gap([0, 7])
    assert error(dk.monte_carlo(basin(data[::-1], TIMES[6]))) < 3e-4


def test_a_cycle_need_not_cover_the_span():
    @dataclass
    class Climate:
        sun: dk.Forcing

    climate = Climate(dk.Forcing(xr.DataArray([0.0, 4.0, 0.0], {"time": [0, 0.25, 1]})))
    model = dk.Ensemble.from_member(
        lambda t, u, p: p["gain"] * climate.sun(t % 1) + 0 * u,
        np.ones(2),
        (0, 3),
        parameters={"gain": GAINS},
    )
    np.testing.assert_allclose(dk.monte_carlo(model).field[-1, :, 0], 1 + 6 * GAINS, rtol=1e-6)


def test_members_may_read_it_at_times_of_their_own(on_disk):
    rain, lags = dk.Forcing(on_disk), np.linspace(0, 11.5, 60)
    model = dk.Ensemble.from_member(
        lambda t, u, p: rain(HOUR * p["lag"] + 1e-9 * t),
        np.zeros((4, 4)),
        (0, 1),
        parameters={"lag": lags},
        coords=COORDS,
    )
    ds = dk.monte_carlo(model)
    expected = DATA.interp(time=TIMES[0] + pd.to_timedelta(lags, "h"))
    np.testing.assert_allclose(ds.field[-1], expected, rtol=1e-8)


@pytest.mark.parametrize("hours", [(1, 1.9), (0, 3.5), (0, 12)])
def test_native_lanes_may_be_between_other_rows(hours, on_disk):
    graph = basin(on_disk).traced_rhs(np.dtype(float)).at(0.0)[0]
    kernel, t = NativeKernel([graph]), np.linspace(*hours, 50)
    (found,) = kernel.bind({("p", "gain"): np.full((1, 50), HOUR)})({"t": HOUR * (t[None] - 1)})
    expected = DATA.interp(time=TIMES[0] + pd.to_timedelta(t, "h"))
    np.testing.assert_allclose(found.T.reshape(-1, 4, 4), expected, rtol=1e-9)


def test_a_forcing_that_cannot_be_found_is_refused():
    find = cache(lambda: dk.Forcing(DATA[:, 0, 0]))
    model = dk.Ensemble.from_member(
        lambda t, u, p: find()(t) - u, np.ones(2), (0, 1), parameters={"gain": GAINS}
    )
    with pytest.raises(dk.DorkError, match="make it once"):
        dk.solve(model)


def test_alone_it_counts_from_its_start():
    expected = DATA.interp(time=["2030-01-01T01:30", "2030-01-01T08:00"]).values
    np.testing.assert_allclose(dk.Forcing(DATA)([1.5 * HOUR, 8 * HOUR]), expected)
    np.testing.assert_allclose(dk.Forcing(DATA, "2029-12-31T23:00")(2.5 * HOUR), expected[0])
    np.testing.assert_allclose(
        dk.Forcing(DATA.convert_calendar("noleap"))("2030-01-01T08"), expected[1]
    )


def test_a_file_is_never_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "BLOCK_BYTES", 2**16)
    monkeypatch.setattr(series, "CACHE_BYTES", 2**19)
    t = np.arange(500.0)
    whole = xr.DataArray(np.outer(t, np.ones(2000)), {"time": t}, ("time", "x"))
    whole.to_netcdf(tmp_path / "large.nc")
    with xr.open_dataarray(tmp_path / "large.nc") as data:
        sent = pickle.dumps(dk.Forcing(data))
        tracemalloc.start()
        forcing = pickle.loads(sent)
        found = [forcing(time)[-1] for time in t[:-1:3] + 0.5]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    np.testing.assert_allclose(found, t[:-1:3] + 0.5)
    assert max(len(sent), peak) < whole.nbytes / 5
