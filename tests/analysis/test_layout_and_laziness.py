"""Datasets are recognised after a selection, and nothing is computed before it is asked for."""

import subprocess
import sys
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from dorkdask.analysis.matrices import field
from dorkdask.errors import DorkTypeError, DorkValueError
from tests.analysis.synthetic_runs import assert_same, chunked, dense, full_order, low_rank

KINDS = [low_rank, lambda: full_order(low_rank())]


def refuse(*args, **kwargs):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("make", KINDS)
def test_building_a_result_computes_nothing(make):
    ds, other = chunked(make()), chunked(low_rank(seed=1))
    with dask.config.set(scheduler=refuse):
        dork = ds.dork
        results = [
            *(dork.field().sel(member=3), dork.mean(), dork.var(), dork.std(), dork.sem()),
            *(dork.cov("rate"), dork.corr({"x": 0.5}), dork.quantile(0.5), dork.exceedance(0)),
            *dork.eofs().values(),
            *dork.error(other).values(),
        ]
    assert all(isinstance(result.data, da.Array) for result in results)


def test_data_in_memory_gives_results_in_memory_except_the_field():
    ds = low_rank()
    assert isinstance(ds.dork.std().data, np.ndarray)
    assert isinstance(ds.dork.field().data, da.Array)


@pytest.mark.parametrize(
    "selection",
    [
        {"member": 3},
        {"x": -1},
        {"member": [9, 2, 2], "x": 4, "time": 1},
        {"member": [9, 2], "x": [1, 5, 0], "time": slice(1, None)},
        {"member": np.arange(41) % 7 == 0, "x": slice(None, None, -3)},
        {"time": 0, "member": 0, "x": 0},
    ],
)
def test_a_selection_from_the_field_multiplies_only_that(selection, monkeypatch):
    ds, sizes, multiply = chunked(low_rank()), [], field._multiply

    def counting(a, b, shared):
        result = multiply(a, b, shared)
        sizes.append(result.size)
        return result

    monkeypatch.setattr(field, "_multiply", counting)
    expected = dense(ds).isel(selection)
    assert_same(ds.dork.field().isel(selection), expected)
    assert sum(sizes) == expected.size


@pytest.mark.parametrize("make", KINDS)
def test_the_field_is_an_ordinary_dask_array_otherwise(make):
    ds = chunked(make())
    u, expected = ds.dork.field(), dense(ds)
    pairs = {"x": xr.DataArray([1, 2], dims="k"), "member": xr.DataArray([5, 6], dims="k")}
    assert_same(u.isel(pairs), expected.isel(pairs))
    assert u.isel(member=slice(0)).values.shape == (3, 0, 12)
    np.testing.assert_allclose(u.data[None, ..., 2], expected.values[None, ..., 2])
    u[0, 0, 0] = 99
    assert u[0, 0].values[0] == 99


@pytest.mark.filterwarnings("error::dask.array.PerformanceWarning")
@pytest.mark.parametrize("make", KINDS)
def test_many_blocks_raise_no_warning(make, monkeypatch):
    monkeypatch.setattr(field, "BLOCK_SIZE", 1)
    ds = make().isel(time=0).chunk(member=3)
    u = dense(ds)
    assert_same(ds.dork.field(), u)
    np.testing.assert_allclose(ds.dork.exceedance(0), (u > 0).mean("member"))


@pytest.mark.parametrize("kind", ["low rank", "full order"])
def test_quantiles_hold_a_small_part_of_a_snapshot(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(field, "BLOCK_SIZE", 2**16)
    monkeypatch.setattr(field, "SLAB_SIZE", 2**17)
    ds = low_rank({"x": 256}, members=8192, ranks=(3,))
    ds = full_order(ds) if kind == "full order" else ds
    ds.chunk(member=512).to_zarr(tmp_path / "run.zarr", consolidated=False)
    result = xr.open_zarr(tmp_path / "run.zarr", consolidated=False).dork.quantile(0.5)
    tracemalloc.start()
    result = result.compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < dense(ds).nbytes / 2
    assert_same(result, dense(ds).quantile(0.5, "member"))


@pytest.mark.parametrize("make", KINDS)
def test_renamed_and_pointwise_selections(make):
    ds = make()
    renamed = ds.rename(member="number")
    assert_same(renamed.dork.std(), dense(renamed).std("number"))
    picked = ds.isel(
        member=xr.DataArray([4, 4, 9], dims="sample"), x=xr.DataArray([1, 7], dims="station")
    )
    assert_same(picked.dork.std(), dense(picked).std("sample"))


def test_runs_joined_along_a_new_dimension():
    both = xr.concat([low_rank(), low_rank(seed=1)], "run")
    assert_same(both.dork.std(), dense(both).std("member"))


def test_decomposed_data_with_a_model_calendar_as_columns():
    days = xr.date_range("2000-01-01", periods=41, calendar="360_day", use_cftime=True)
    ds = low_rank(masked=True).isel(time=1, drop=True).rename(member="time")
    ds = ds.assign_coords(time=days).assign_attrs(dorkdask_columns="time", dorkdask_along="")
    for data in (ds, ds.drop_attrs(deep=False)):
        assert_same(data.dork.std(), dense(ds).std("time", skipna=False))
        assert data.dork.error(ds).error < 1e-14


@pytest.mark.parametrize("make", KINDS)
@pytest.mark.parametrize("drop", [False, True])
def test_one_member_has_a_field_but_no_statistics(make, drop):
    one = make().isel(member=3, drop=drop)
    assert_same(one.dork.field(), dense(one))
    with pytest.raises(DorkValueError, match="needs the dimension 'member'"):
        one.dork.mean()


def test_unusable_datasets_are_refused():
    ds = low_rank()
    with pytest.raises(DorkTypeError, match="'modes' and 'coefficients', or 'field'"):
        ds[["modes"]].dork.mean()
    with pytest.raises(DorkValueError, match="no snapshot yet"):
        xr.Dataset(coords={"time": []}).dork.mean()
    with pytest.raises(DorkValueError, match="empty along 'x'"):
        ds.sel(x=slice(5, 6)).dork.mean()
    for condition in (ds.x > 0.5, ds.rate > 0.5):
        with pytest.raises(DorkValueError, match=r"as happens after ds\.where"):
            ds.where(condition, drop=True).dork.mean()


def test_matplotlib_is_needed_only_to_draw():
    script = """
import sys, xarray as xr, dorkdask.analysis.plots
assert "matplotlib" not in sys.modules
sys.modules["matplotlib"] = None
try:
    xr.Dataset({"field": (("member", "x"), [[1.0, 2.0]])}).dork.plot.band()
except dorkdask.DorkError as error:
    print(error)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install 'dorkdask[plot]'" in output.stdout, output.stderr


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.mean("time"),
        lambda ds: ds.interp(time=0.05),
        lambda ds: ds + 273.15,
        lambda ds: ds - low_rank(seed=1),
    ],
)
def test_operations_that_act_on_each_factor_alone_are_refused(change):
    with pytest.raises(DorkValueError, match="change the two factors separately"):
        change(low_rank()).dork.mean()


def test_interpolation_in_space_is_that_of_the_field():
    ds = low_rank()
    assert_same(ds.interp(x=[0.3, 0.5]).dork.std(), dense(ds).interp(x=[0.3, 0.5]).std("member"))
