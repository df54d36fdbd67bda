"""Each statistic against xarray's own on the dense field."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import dorkdask as dk
from dorkdask.analysis.matrices import field
from dorkdask.errors import DorkTypeError, DorkValueError
from tests.analysis.synthetic_runs import assert_same, chunked, dense, full_order, low_rank


def test_moments(ds):
    u = dense(ds)
    assert_same(ds.dork.field(), u)
    assert_same(ds.dork.mean(), u.mean("member"))
    assert_same(ds.dork.var(), u.var("member", skipna=False))
    assert_same(ds.dork.std(ddof=1), u.std("member", ddof=1, skipna=False))


def test_standard_error_is_scipys():
    ds = low_rank()
    assert_same(ds.dork.sem(), dense(ds).reduce(scipy.stats.sem, "member"))


def test_covariance_and_correlation_with_a_parameter(ds):
    u = dense(ds)
    assert_same(ds.dork.cov("rate"), xr.cov(u, u.rate, "member"))
    assert_same(ds.dork.corr("rate"), xr.corr(u, u.rate, "member"))


@pytest.mark.parametrize("kind", [chunked, full_order])
@pytest.mark.parametrize("dtype", [float, complex])
def test_covariance_and_correlation_with_the_nearest_point(kind, dtype):
    ds = kind(low_rank({"x": 4, "y": 5}, members=10, dtype=dtype, masked=True))
    u = dense(ds)
    point = u.isel(x=2, y=3, drop=True)
    assert_same(ds.dork.cov({"x": 0.7, "y": 0.74}, ddof=0), xr.cov(u, point, "member", ddof=0))
    assert_same(ds.dork.corr({"y": 0.74, "x": 0.7}), xr.corr(u, point, "member"))


@pytest.mark.parametrize("lon", [-95, 265, 625])
def test_a_point_is_found_by_latitude_and_a_wrapped_longitude(lon):
    ds = low_rank({"j": 3, "i": 4})
    i, j = np.meshgrid(np.arange(4.0), np.arange(3.0))
    curved = ds.assign_coords(lat=(("j", "i"), 60 + 5 * j + i), lon=(("j", "i"), 240 + 10 * i + j))
    regular = ds.rename(j="lat", i="lon").assign_coords(lat=[60, 65, 70], lon=[240, 250, 260, 270])
    expected = xr.cov(dense(ds), dense(ds).isel(j=1, i=2, drop=True), "member").values
    for grid in (curved, regular):
        np.testing.assert_allclose(grid.dork.cov({"lat": 66.5, "lon": lon - 1}), expected)
        with pytest.raises(DorkValueError, match="not on the grid"):
            grid.dork.cov({"lat": 66.5, "lon": lon + 180})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_is_neither_correlated_nor_above_a_threshold(dtype):
    rng = np.random.default_rng(0)
    for _ in range(4):
        u = xr.DataArray(rng.normal(size=(12, 5)).astype(dtype), dims=("x", "member"))
        u[0], u[1], u[2, :3] = 273.25, 0, 0
        ds, other = dk.decompose(u, columns="member", rank=5), u[5]
        corr = ds.dork.corr(other)
        assert corr[:2].isnull().all()
        assert_same(corr[2:], xr.corr(u[2:], other, "member"), 1e-3)
        assert ds.dork.corr({"x": 1}).isnull().all()
        assert ds.isel(x=1).dork.corr(other).isnull()
        for limit in (0, 273.25):
            np.testing.assert_allclose(ds.dork.exceedance(limit), (u > limit).mean("member"))


def test_sobol_points_have_no_standard_error():
    sobol = low_rank().assign_attrs(dorkdask_settings='{"sampling": "sobol"}')
    other = low_rank(seed=1)
    for ds in (sobol, other.dork.pool(sobol), other.dork.difference(sobol)):
        with pytest.raises(DorkValueError, match="a few seeds"):
            ds.dork.sem()


def test_an_array_operand_is_matched_by_its_labels():
    ds = low_rank()
    other = dense(ds).isel(x=0, drop=True, member=slice(None, None, -1))
    part = ds.isel(member=slice(5, 20), time=1)
    expected = xr.cov(dense(part), other.isel(time=1), "member")
    assert_same(part.dork.cov(other), expected)


def test_quantile_and_exceedance(ds):
    u = dense(ds)
    if u.dtype.kind == "c":
        for statistic in (ds.dork.quantile, ds.dork.exceedance):
            with pytest.raises(DorkTypeError, match="complex numbers have no order"):
                statistic(0.5)
        return
    # Xarray's quantile alone drops scalar coordinates.
    quantiles = u.quantile([0, 0.33, 1], "member", skipna=False)
    assert_same(ds.dork.quantile([0, 0.33, 1]), quantiles.assign_coords(u.sum("member").coords))
    levels = xr.DataArray([-0.2, 0.4], coords={"threshold": [-0.2, 0.4]})
    expected = (u > levels).where(u.notnull()).mean("member")
    assert_same(ds.dork.exceedance([-0.2, 0.4]), expected)


def test_scalar_levels_and_quantile_methods():
    ds = low_rank()
    u = dense(ds)
    assert_same(ds.dork.quantile(0.31, method="lower"), u.quantile(0.31, "member", method="lower"))
    assert_same(ds.dork.exceedance(0), (u > 0).mean("member").assign_coords(threshold=0.0))


def test_exceedance_is_strict_and_takes_a_threshold_that_varies():
    ds = xr.Dataset({"field": (("member", "x"), [[1.0, 1, 1], [2, 2, 2]])}, {"x": [0, 1, 2]})
    limit = xr.DataArray([np.nan, 0.0, 1.0], {"x": [2, 1, 0]})
    np.testing.assert_array_equal(ds.dork.exceedance(limit), [0.5, 1, np.nan])


@pytest.mark.parametrize("kind", [chunked, full_order, lambda ds: chunked(full_order(ds))])
def test_blocks_smaller_than_a_snapshot(kind, monkeypatch):
    monkeypatch.setattr(field, "BLOCK_SIZE", 25)
    monkeypatch.setattr(field, "SLAB_SIZE", 25)
    ds = kind(low_rank({"x": 3, "y": 4}, members=9, ranks=(2, 3)))
    u = dense(ds)
    assert_same(ds.dork.field(), u)
    assert_same(ds.dork.quantile([0.2, 0.5]), u.quantile([0.2, 0.5], "member"))
    assert_same(ds.dork.exceedance(0.1).drop_vars("threshold"), (u > 0.1).mean("member"))


@pytest.mark.parametrize("kind", [chunked, lambda ds: chunked(full_order(ds))])
def test_a_spread_of_a_millionth_of_the_mean(kind):
    anomalies = low_rank(ranks=(4,))
    ds = anomalies.assign(coefficients=anomalies.coefficients + 1e6 * (anomalies.mode <= 4))
    u = dense(anomalies)
    ds = kind(ds)
    # Rounding the shifted data already costs 1e-10. A one-pass formula would lose 1e-4.
    assert_same(ds.dork.std(), u.std("member"), 1e-9)
    assert_same(ds.dork.corr("rate"), xr.corr(u, u.rate, "member"), 1e-8)
    assert_same(ds.dork.cov({"x": 0}), xr.cov(u, u.isel(x=0, drop=True), "member"), 1e-9)


def test_a_quiet_point_keeps_its_digits_beside_a_loud_one():
    rng = np.random.default_rng(0)
    u = xr.DataArray(rng.normal(size=(50, 2)) * [1, 1e-9], dims=("member", "x"))
    rotation = xr.DataArray([[0.6, 0.8], [-0.8, 0.6]], dims=("mode", "x"))
    ds = xr.Dataset({"modes": rotation, "coefficients": xr.dot(rotation, u, dim="x")})
    np.testing.assert_allclose(ds.dork.std(), u.std("member"), rtol=1e-6)


@pytest.mark.parametrize("kind", [chunked, full_order])
def test_identical_members_have_no_spread_and_no_correlation(kind):
    ds = low_rank()
    ds["coefficients"].values[:] = ds.coefficients.values[..., :1]
    ds = kind(ds)
    assert (ds.dork.std() == 0).all()
    assert ds.dork.corr("rate").isnull().all()


@pytest.mark.parametrize("kind", [chunked, full_order])
def test_an_unwritten_chunk_spoils_its_snapshot_and_no_other(kind):
    ds = low_rank(members=12)
    ds["coefficients"][1, :, 4:8] = np.nan
    dork = kind(ds).dork
    eofs = dork.eofs(2)
    results = [dork.mean(), dork.std(), dork.corr("rate"), dork.quantile(0.5), dork.exceedance(0)]
    for result in [*results, *eofs.values(), dork.error(low_rank(members=12)).error]:
        missing = result.isnull().compute()
        assert missing[1].all()
        assert not missing[[0, 2]].any()


@pytest.mark.parametrize("kind", [chunked, full_order])
def test_single_precision_is_kept_but_summed_in_double(kind):
    ds = low_rank(dtype=np.float32, ranks=(3,))
    ds["coefficients"][:, :3] += 1000
    ds = kind(ds)
    exact = dense(ds.map(lambda variable: variable.astype(float)))
    results = [ds.dork.field(), ds.dork.mean(), ds.dork.quantile(0.5), ds.dork.cov("rate")]
    assert {result.compute().dtype for result in results} == {np.dtype("float32")}
    assert_same(ds.dork.std(), exact.std("member"), 2e-7)


def test_names_and_units():
    dork = low_rank().dork
    assert dork.field().attrs == {"units": "m s-1", "long_name": "speed"}
    assert dork.field().dims == ("time", "member", "x")
    assert dork.std().attrs == {"long_name": "standard deviation of speed", "units": "m s-1"}
    assert dork.std().name == "u_std"
    assert dork.std().x.attrs == {"units": "m"}
    assert dork.var().attrs["units"] == "(m s-1)^2"
    assert dork.cov("rate").attrs["units"] == "(m s-1) K"
    assert dork.corr({"x": 0.99}).attrs["long_name"] == "correlation of speed with speed at x = 1"
    assert dork.quantile([0.5]).dims == ("quantile", "time", "x")
    assert dork.exceedance(1).threshold.attrs == {"units": "m s-1"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda dork: dork.var(ddof=41), "ddof=41"),
        (lambda dork: dork.quantile(95), "for 95% use 0.95"),
        (lambda dork: dork.quantile([]), "give a real number"),
        (lambda dork: dork.quantile(0.5, method="best"), "method='best'"),
        (lambda dork: dork.exceedance("1"), "give a real number"),
        (lambda dork: dork.exceedance(np.nan), "give a real number"),
        (lambda dork: dork.exceedance(xr.DataArray([1.0], dims="z")), "dimension 'z'"),
        (lambda dork: dork.cov("rat"), "use one of .*'rate'"),
        (lambda dork: dork.cov({"x": 7}), "x=7 is not on the grid"),
        (lambda dork: dork.cov({"z": 0}), "one label for each of"),
        (lambda dork: dork.cov(xr.DataArray([1.0, 2], dims="member")), "2 values along"),
        (lambda dork: dork.cov(xr.DataArray([1.0, 2], {"member": [0, 1]})), "lacks some"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(DorkValueError, match=message):
        call(low_rank().dork)
