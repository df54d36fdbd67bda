"""What `decompose` returns, against a dense SVD."""

import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dorkdask as dk
from dorkdask.analysis.decompose import unfolding
from dorkdask.tall import passes
from tests.analysis_decompose.fields import ensemble, errors, field
from tests.chunked.layouts import stored


@pytest.fixture(params=["in memory", "stored"])
def store(request, tmp_path):
    return tmp_path / "out.zarr" if request.param == "stored" else None


@pytest.mark.parametrize("chunks", [None, {}], ids=str)
def test_masked_sea_temperature_is_near_the_best(samples, ostia, size_limit, chunks, store):
    with xr.open_dataset(samples / "ostia_monthly.nc", chunks=chunks) as source:
        ds = dk.decompose(source.surface_temperature, columns="time", rank=5, store=store)
    error, best = errors(ds, ostia, "time")
    assert error < 1.01 * best[5]
    assert ds.modes.dims == ("mode", "latitude", "longitude")
    assert ds.modes.dtype == ds.coefficients.dtype == np.float32
    assert (ds.modes.isnull() == ostia.isnull().all("time")).all()
    assert ds.coefficients.attrs == ostia.attrs
    for name, coordinate in ostia.coords.items():
        xr.testing.assert_identical(ds[name], coordinate)


def test_real_years_are_each_near_the_best(ostia, store):
    years = ostia[:48].coarsen(time=12).construct(time=("year", "month"))
    ds = dk.decompose(years, columns="month", along="year", rank=5, store=store)
    for year in range(4):
        error, best = errors(ds.isel(year=year), years[year], "month")
        assert error < 1.01 * best[5]
    xr.testing.assert_equal(ds.time, years.time)


def test_a_real_projection_in_a_360_day_calendar(samples, store):
    air = xr.load_dataset(samples / "A1B_north_america.nc").air_temperature
    ds = dk.decompose(air, columns="time", tol=2e-3, store=store)
    error, best = errors(ds, air, "time")
    assert error <= 2e-3
    assert ds.n_modes <= 1.1 * np.count_nonzero(best > 2e-3) + 1
    assert ds.time.dt.calendar == "360_day"


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_each_step_is_near_the_best_with_continuous_modes(size_limit, store, dtype):
    data = ensemble(dtype)
    lazy = data.chunk(time=2, lat=1, member=5)
    ds = dk.decompose(lazy, columns="member", along="time", rank=3, store=store).compute()
    assert ds.modes.dtype == dtype
    for t in range(4):
        error, best = errors(ds.isel(time=t), data[t], "member")
        assert error < 1.01 * best[3]
        values = np.linalg.svd(data[t].fillna(0).values.reshape(9, -1), compute_uv=False)
        np.testing.assert_allclose(ds.singular_values[t], values[:3], rtol=1e-4)
    U = ds.modes.fillna(0).values.reshape(4, 3, -1)
    np.testing.assert_allclose(U.conj() @ U.mT, [np.eye(3)] * 4, atol=1e-5)
    # Of all bases of a span, the closest to the last is the one whose overlap with it is positive.
    overlap = U[1:].conj() @ U[:-1].mT
    np.testing.assert_allclose(overlap, overlap.conj().mT, atol=1e-5)
    assert np.linalg.eigvalsh(overlap).min() > 0.9


def test_a_step_that_has_nothing_to_do_with_the_last():
    values = np.zeros((3, 40, 30))
    values[0, :3, :3], values[2, -3:, -3:] = np.diag([3, 2, 1]), np.diag([6, 5, 4])
    data = xr.DataArray(values, dims=("step", "x", "run"))
    ds = dk.decompose(data, columns="run", along="step", rank=3)
    np.testing.assert_allclose(field(ds).transpose(*data.dims), values, atol=1e-12)


def test_the_rank_follows_a_tolerance(size_limit, store):
    random, ranks = np.random.default_rng(0).standard_normal, [2, 11, 1, 4]
    data = xr.DataArray([random((40, r)) @ random((r, 30)) for r in ranks], dims=("z", "x", "run"))
    data[:, 7] = np.nan
    ds = dk.decompose(data.chunk(x=15), columns="run", along="z", tol=1e-9, store=store)
    assert ds.n_modes.values.tolist() == ranks
    np.testing.assert_allclose(field(ds).transpose(*data.dims), data, atol=1e-11)


def test_modes_that_carry_nothing_stay_off_the_mask():
    data = xr.DataArray(np.ones((8, 5)), dims=("x", "run"))
    data[:4] = np.nan
    U = dk.decompose(data, columns="run", rank=3).modes[:, 4:].values
    np.testing.assert_allclose(U @ U.T, np.eye(3), atol=1e-14)


def test_labels_come_back_and_the_accessor_reads_them(store):
    data = ensemble().assign_coords(height=2.0, area=(("lat", "lon"), np.ones((6, 10))))
    data = data.assign_coords(lead=("time", np.arange(4.0)), model=("member", list("aaabbbccc")))
    data.attrs["valid_range"] = [0, 9]
    ds = dk.decompose(data, columns="member", along="time", rank=9, store=store)
    xr.testing.assert_allclose(ds.dork.field().transpose(*data.dims), data)
    xr.testing.assert_allclose(ds.dork.std(), data.std("member"), atol=1e-12)
    assert ds.lat.attrs == {"units": "degrees_north"}
    assert ds.coefficients.attrs == {"units": "K", "long_name": "heat"}
    assert [ds.attrs[f"dorkdask_{key}"] for key in ("variable", "columns", "along", "status")] == [
        "heat",
        "member",
        "time",
        "finished",
    ]
    settings = json.loads(ds.attrs["dorkdask_settings"])
    assert settings == {"kind": "decomposition", "shape": [60, 9], "dtype": "float64", "rank": 9}
    if store:
        assert xr.open_zarr(store).equals(ds)


def test_stacked_columns(store):
    data = ensemble().stack(sample=["time", "member"])
    ds = dk.decompose(data, columns="sample", rank=4, store=store)
    error, best = errors(ds, data, "sample")
    assert error < 1.01 * best[4]
    np.testing.assert_array_equal(ds.member, data.member)


def test_small_snapshots_are_read_once_though_a_chunk_holds_several(tmp_path, monkeypatch):
    data = ensemble()
    array, reads = stored(data.values, (2, 9, 3, 10), tmp_path)
    monkeypatch.setattr(unfolding, "_LOADED_BYTES", 3 * data[0].nbytes)
    dk.decompose(data.copy(data=da.from_zarr(array)), columns="member", along="time", rank=3)
    assert reads() == 1


def test_progress_is_shown_only_on_request(capsys, size_limit, monkeypatch):
    monkeypatch.setattr(passes, "_QUIET_SECONDS", 0)
    data = ensemble().chunk(lat=3)
    dk.decompose(data, columns="member", along="time", rank=2)
    assert capsys.readouterr().err == ""
    dk.decompose(data, columns="member", along="time", rank=2, progress=True)
    shown = capsys.readouterr().err
    assert "4/4" in shown
    assert ("decompose" in shown) == (size_limit == "in chunks")
