"""The accessor on what `solve`, `monte_carlo` and `decompose` write."""

from dataclasses import replace

import dask
import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose

import dorkdask as dk
from dorkdask.analysis.matrices import field
from tests.analysis.synthetic_runs import assert_same, dense, low_rank

KPP = replace(dk.problems.fisher_kpp(points=40, members=30), t_span=(0, 4), attrs={"units": "kg"})
STEPS = {"integrator": dk.IMEX(2), "dt": 0.1, "save_every": 2}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    dk.solve(KPP, **STEPS, rank=6, store=folder / "fixed")
    dk.solve(KPP, **STEPS, tol=1e-7, store=folder / "adaptive")
    dk.monte_carlo(KPP, **STEPS, store=folder / "full")
    return folder


@pytest.mark.parametrize(
    ("name", "opener"),
    [("fixed", dk.open_trajectory), ("adaptive", xr.open_zarr), ("full", dk.open_trajectory)],
)
def test_statistics_of_a_store(stores, name, opener):
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        ds = opener(stores / name)
        std, cov, median = ds.dork.std(), ds.dork.cov("rate"), ds.dork.quantile(0.5)
    u = dense(ds)
    assert name != "adaptive" or len(set(ds.n_modes.values)) > 1
    assert_same(std, u.std("member"))
    assert_same(cov, xr.cov(u, u.rate, "member"))
    assert_same(median, u.quantile(0.5, "member"))
    assert std.attrs == {"long_name": "standard deviation of u", "units": "kg"}


def test_the_error_against_fewer_members_in_full(stores):
    ds = dk.open_trajectory(stores / "fixed")
    reference = dk.monte_carlo(replace(KPP, size=20), **STEPS)
    result = ds.dork.error(reference).compute()
    u, v = dense(ds).transpose(*reference.field.dims).values[:, :20], reference.field.values
    s = np.linalg.svd(v, compute_uv=False)
    scale = np.linalg.norm(s, axis=1)
    assert_allclose(result.error, np.linalg.norm(u - v, axis=(1, 2)) / scale, atol=1e-14)
    assert_allclose(result.best_error, np.linalg.norm(s[:, 6:], axis=1) / scale, atol=1e-14)
    with pytest.raises(dk.DorkValueError, match="differs between the run and the reference"):
        ds.dork.error(dk.monte_carlo(replace(KPP, seed=1, t_span=(0, 0.2)), dt=0.1)).compute()


@pytest.mark.parametrize("name", ["fixed", "full"])
def test_a_run_from_a_state_goes_on_as_the_first_did(stores, name):
    ds = dk.open_trajectory(stores / name)
    rest = replace(KPP, initial=ds.dork.state(2), t_span=(2, 4))
    again = dk.solve(rest, **STEPS, rank=6) if name == "fixed" else dk.monte_carlo(rest, **STEPS)
    assert_same(dense(again), dense(ds).sel(time=[2, 4]), 1e-10)


def test_a_complex_problem_on_a_2d_grid_restarts_over_its_own_store(tmp_path):
    rng = np.random.default_rng(0)
    A = 1j * rng.normal(size=(12, 12))
    X0 = rng.normal(size=(12, 2)) @ (rng.normal(size=(2, 5)) + 1j * rng.normal(size=(2, 5)))
    coords = {"lat": np.arange(3.0), "lon": np.arange(4.0)}
    first = dk.Problem(None, X0, (0, 0.5), linear=A, coords=coords)
    options = {"dt": 0.25, "rank": 2, "store": tmp_path / "run.zarr", "overwrite": True}
    X = dk.solve(first, dk.ExponentialRK(2), **options).dork.state()
    ds = dk.solve(replace(first, initial=X, t_span=(0.5, 1)), dk.ExponentialRK(2), **options)
    exact = scipy.linalg.expm(A) @ X0
    assert_allclose(ds.dork.state(1).to_dense(), exact, atol=1e-9)
    assert_allclose(ds.dork.std().sel(time=1), exact.std(axis=1).reshape(3, 4), atol=1e-9)


@pytest.mark.parametrize("name", ["adaptive", "full"])
def test_a_store_goes_through_netcdf_and_back(stores, name, tmp_path):
    ds = dk.open_trajectory(stores / name)
    ds.to_netcdf(tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as back:
        assert back.identical(ds)
        assert_same(back.dork.std(), dense(ds).std("member"))


def test_results_can_be_computed_on_a_cluster(stores, monkeypatch):
    monkeypatch.setattr(field, "BLOCK_SIZE", 600)
    monkeypatch.setattr(field, "SLAB_SIZE", 600)
    ds, full = (dk.open_trajectory(stores / name).isel(time=-1) for name in ("fixed", "full"))
    u, v = dense(ds), dense(full)
    lazy = [ds.dork.std(), ds.dork.field().isel(x=3), ds.dork.quantile(0.5), full.dork.quantile(1)]
    expected = [u.std("member"), u.isel(x=3), u.median("member"), v.max("member")]
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        for result, exact in zip(client.compute(lazy, sync=True), expected, strict=True):
            assert_allclose(result, exact, atol=1e-13)


def test_the_overview_of_a_matrix_problem_shows_the_matrix():
    ds = dk.solve(replace(dk.problems.allen_cahn(points=16), t_span=(0, 1)), dt=0.1, rank=4)
    figure = ds.dork.plot.overview()
    u = dense(ds).isel(time=-1).transpose("y", "x")
    assert_allclose(figure.axes[2].collections[0].get_array(), u, atol=1e-12)


@pytest.mark.parametrize("along", [None, "lead"])
def test_statistics_of_decomposed_data_are_those_of_the_data(along, tmp_path):
    u = dense(low_rank({"lat": 4, "lon": 5}, members=12, masked=True)).drop_vars("rate")
    u = u.rename(time="lead", member="time").assign_coords(time=xr.date_range("2000", periods=12))
    u = u if along else u.isel(lead=1)
    ds = dk.decompose(u, columns="time", along=along, tol=1e-10, store=tmp_path / "out.zarr")
    assert_same(ds.dork.field(), u)
    assert_same(ds.dork.std(), u.std("time", skipna=False))
    assert ds.dork.std().attrs["units"] == "m s-1"
    assert ds.dork.error(u.to_dataset(name="field")).error.max() < 1e-10
    spread = ds.dork.plot.overview().axes[2].collections[0].get_array().filled(np.nan)
    assert_allclose(spread, (u.isel(lead=-1) if along else u).std("time", skipna=False))
