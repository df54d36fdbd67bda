"""Outputs and failed members, against NumPy and xarray on the dense values."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dorkdask as dk
from dorkdask.store.guard import sealed
from tests.analysis.synthetic_runs import assert_same, chunked, dense, full_order, low_rank, named

FAILURES = {0: 0.05, 7: 0.15, 40: 0.15}


def study(full=False, failures=FAILURES, seed=0, members=41):
    """A run to t = 0.2. Members with a rate under 0.25 never arrive."""
    ds = low_rank(seed=seed, members=members)
    rng, times = np.random.default_rng(seed), np.array([0, 0.01, 0.07, 0.1, 0.2])
    rate, failed_at = ds.rate.values, np.full(members, np.nan)
    failed_at[list(failures)] = list(failures.values())
    well = np.exp(rate * times[:, None]) + 0.01 * rng.normal(size=(5, members))
    well[times[:, None] > failed_at] = np.nan
    arrival = np.where(0.05 / rate < np.fmin(0.2, failed_at), 0.05 / rate, np.nan)
    ds = ds.assign(
        well=(("output_time", "member"), well, {"dorkdask_output": "series", "units": "m"}),
        pair=(
            ("output_time", "member", "pair_dim_0"),
            np.stack([well, well**2], axis=-1),
            {"dorkdask_output": "series"},
        ),
        peak=("member", well.max(axis=0), {"dorkdask_output": "peak"}),
        arrival=("member", arrival, {"dorkdask_output": "crossing", "units": "s"}),
        measured_output_error=(("time", "output"), np.full((3, 4), 1e-7)),
        measured_error=("time", np.full(3, 1e-7)),
        failed_at=("member", failed_at),
    ).assign_coords(output_time=times, output=["well", "pair", "peak", "arrival"])
    ds["coefficients"] = ds.coefficients.where(~(ds.time > ds.failed_at))
    ds.attrs |= {
        "dorkdask_status": "finished",
        "dorkdask_rows": '["x"]',
        "dorkdask_settings": json.dumps({"t_span": [0, 0.2]}),
    }
    if full:
        others = ds.drop_dims("mode").drop_vars(["n_modes", "discarded"])
        return others.assign(field=full_order(ds).field)
    return sealed(ds)


def failing():
    return pytest.warns(dk.DorkWarning, match="3 of 41 members failed")


@pytest.fixture(params=["low rank", "lazy", "full order", "series", "lazy vector", "peak"])
def case(request):
    """A dataset with failed members, and its values."""
    ds = study(full=request.param == "full order")
    ds = chunked(ds).chunk(member=16) if "lazy" in request.param else ds
    name = {"series": "well", "lazy vector": "pair", "peak": "peak"}.get(request.param)
    return (ds.dork[name], ds[name].compute()) if name else (ds, dense(ds))


def test_statistics_skip_members_from_when_they_fail(case):
    ds, u = case
    count = u.count("member")
    expected = {
        ("mean",): u.mean("member"),
        ("std",): u.std("member"),
        ("sem",): u.std("member", ddof=1) / count**0.5,
        ("quantile", (0.1, 0.5)): u.quantile([0.1, 0.5], "member"),
        ("exceedance", 1.02): ((u > 1.02).sum("member") / count).assign_coords(threshold=1.02),
        ("cov", "rate"): xr.cov(u, u.rate, "member"),
        ("corr", "rate"): xr.corr(u, u.rate, "member"),
    }
    for (name, *args), values in expected.items():
        with failing() as caught:
            result = getattr(ds.dork, name)(*args)
        assert len(caught) == 1
        assert_same(result, values)
    assert_same(ds.dork.field(), u)


def test_nothing_is_said_of_failures_that_are_not_in_the_selection():
    ds = study()
    assert_same(ds.isel(time=0).dork.std(), dense(ds).isel(time=0).std("member"))
    assert_same(ds.sel(output_time=0.01).dork["well"].dork.mean(), ds.well[1].mean())
    assert ds.isel(member=ds.failed_at.isnull().values).dork.mean().notnull().all()
    with pytest.warns(dk.DorkWarning, match="1 of 41"):
        ds.isel(time=[1, 0]).dork.mean()


def test_a_gap_in_a_member_that_did_not_fail_is_not_skipped():
    ds = study(full=True)
    ds.field[2, 3] = np.nan
    with failing():
        results = ds.dork.mean(), ds.dork.quantile(0.5), ds.dork.exceedance(0)
    for result in results:
        assert result.isnull().all("x").values.tolist() == [False, False, True]


def test_where_all_have_failed_the_result_is_nan():
    ds = study().isel(member=[7, 40])
    with pytest.warns(dk.DorkWarning, match="2 of 2"):
        results = ds.dork.var(), ds.dork.quantile(0.5), ds.dork.exceedance(0)
    for result in results:
        assert result.isnull().all("x").values.tolist() == [False, False, True]


def test_named_fields_skip_failures_and_warn_once():
    ds, fields = named()
    failed_at = xr.DataArray(np.where(np.arange(9) == 2, 0.5, np.nan), dims="member")
    alive = ~(ds.time > failed_at)
    ds = ds.assign(coefficients=ds.coefficients.where(alive), failed_at=failed_at)
    ds["top"] = fields.total.max("time").assign_attrs(dorkdask_output="peak").variable
    with pytest.warns(dk.DorkWarning, match="1 of 9") as caught:
        result = ds.dork.corr("top")
    assert len(caught) == 1
    assert_same(result["T"], xr.corr(fields["T"].where(alive), ds.top, "member"), 1e-9)
    assert_same(ds.dork["top"].dork.mean(), ds.top.mean())


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.slow
def test_the_field_is_correlated_with_an_output_or_a_point(full):
    ds = study(full)
    u = dense(ds)
    with failing():
        assert_same(ds.dork.corr("peak"), xr.corr(u, ds.peak, "member"))
        assert_same(
            ds.dork.cov(ds.well[-1].drop_vars("output_time")),
            xr.cov(u, ds.well[-1], "member").drop_vars("output_time"),
        )
        assert_same(ds.dork.corr({"x": 0}), xr.corr(u, u.isel(x=0, drop=True), "member"))
        assert_same(ds.dork["well"].dork.corr("peak"), xr.corr(ds.well, ds.peak, "member"))
        assert_same(ds.dork["pair"].dork.corr("well"), xr.corr(ds.pair, ds.well, "member"))
    whole = study(full, failures={})
    assert_same(whole.dork.corr("well"), xr.corr(dense(whole), whole.well, "member"))


def test_a_spread_within_the_error_of_an_output_has_no_correlation():
    ds = study(failures={})
    ds.well[0] = 1 + 1e-9 * ds.rate
    assert ds.dork["well"].dork.corr("rate").isnull().values.tolist() == [True] + [False] * 4
    assert ds.dork.corr("well").isel(output_time=0).isnull().all()


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("full", [False, True])
def test_eofs_are_those_of_the_survivors(full, center):
    ds = study(full)
    with failing():
        found = ds.dork.eofs(2, center=center)
    for i in (1, 2):
        alive = ~(ds.time[i] > ds.failed_at).values
        expected = ds.isel(time=i, member=alive).dork.eofs(2, center=center)
        xr.testing.assert_allclose(found.isel(time=i, member=alive), expected)
        assert found.scores.isel(time=i, member=~alive).isnull().all()


def test_error_is_of_the_members_that_both_runs_have():
    ds, reference = study(), study(full=True, failures={7: 0.05, 40: 0.15}, seed=1)
    reference = reference.isel(output_time=[1, 4])
    for ours, theirs, a, b in (
        (ds, reference, dense(ds), dense(reference)),
        (ds.dork["well"], reference, *xr.align(ds.well, reference.well)),
    ):
        with failing():
            found = ours.dork.error(theirs).error
        dims = set(a.dims) & {"member", "x"}
        assert_same(found, (((a - b) ** 2).sum(dims) / (b**2).where(a.notnull()).sum(dims)) ** 0.5)


def test_state_refuses_failed_members_by_name():
    ds = study()
    assert ds.dork.state(0.0).shape == (12, 41)
    with pytest.raises(dk.DorkValueError, match="3 of 41 members have failed"):
        ds.dork.state()


def test_sobol_fits_the_survivors_of_each_time():
    a, b = np.random.default_rng(0).normal(size=(2, 4000))
    well = np.array([a + 2 * b, 3 * a + b])
    well[1, :40] = np.nan
    ds = xr.Dataset(
        {
            "well": (("output_time", "member"), well, {"dorkdask_output": "series"}),
            "failed_at": ("member", np.where(np.isnan(well[1]), 1.5, np.nan)),
        },
        {"output_time": [1.0, 2.0], "a": ("member", a), "b": ("member", b)},
    )
    with pytest.warns(dk.DorkWarning, match="40 of 4,000"):
        first = ds.dork["well"].dork.sobol().first
    assert first.dims == ("parameter", "output_time")
    np.testing.assert_allclose(first.T, [[0.2, 0.8], [0.9, 0.1]], atol=0.02)


def test_members_that_never_arrive_count_as_late():
    ds = study(failures={})
    arrival, truth = ds.dork["arrival"], 0.05 / ds.rate.values
    np.testing.assert_allclose(arrival.dork.quantile([0.1, 0.5]), np.quantile(truth, [0.1, 0.5]))
    assert arrival.dork.exceedance(0.2) == np.mean(truth > 0.2)
    never = f"{(truth > 0.2).sum()} of 41 members never reach arrival"
    for unknown in (
        lambda: arrival.dork.quantile(0.99),
        lambda: arrival.dork.exceedance(0.3),
        arrival.dork.mean,
        lambda: arrival.dork.corr("rate"),
        lambda: ds.dork.corr("arrival"),
        lambda: ds.dork.corr(ds.arrival),
    ):
        with pytest.warns(dk.DorkWarning, match=never):
            assert unknown().isnull().all()
    for refused in (arrival.dork.sobol, arrival.dork.eofs):
        with pytest.raises(dk.DorkValueError, match=never):
            refused()
    some = ds.dropna("member", subset=["arrival"])
    assert_same(some.dork.corr("arrival"), xr.corr(dense(ds), ds.arrival, "member"))
    millis = arrival.dork.rescale(1000, units="ms")
    assert millis.dork.exceedance(199) == np.mean(truth > 0.199)


def test_a_member_that_failed_before_it_arrived_is_not_late():
    ds = study(failures={1: 0.15, 6: 0.15})  # the first has arrived by then
    truth = np.delete(0.05 / ds.rate.values, 6)
    with pytest.warns(dk.DorkWarning, match="1 of 41 members failed"):
        assert ds.dork["arrival"].dork.quantile(0.5) == pytest.approx(np.median(truth))
        assert ds.dork["arrival"].dork.exceedance(0.1) == np.mean(truth > 0.1)


def test_nan_that_was_turned_into_zero_is_noticed():
    with pytest.raises(dk.DorkValueError, match="turned into 0"):
        study().fillna(0).dork.mean()
    with pytest.warns(dk.DorkWarning, match="fillna"):
        study(failures={}).fillna(0).dork["arrival"].dork.mean()
    with pytest.warns(dk.DorkWarning, match="skipna=False"):
        study(full=True).sum("x", keep_attrs=True).dork.mean()
    for ds in (study().sum("x"), study(full=True).sum("x", skipna=False, keep_attrs=True)):
        with failing():
            assert_same(ds.dork.mean(), dense(study()).mean("member").sum("x"))


def test_pooled_and_subtracted_runs_keep_outputs_and_failures():
    a, b = study(), study(failures={}, seed=1).drop_vars("failed_at").isel(output_time=[1, 4])
    pooled = a.dork.pool(b)
    well = xr.concat([a.well, b.well], "member", join="inner")
    np.testing.assert_array_equal(pooled.well, well)
    assert pooled.failed_at.count() == 3
    with pytest.warns(dk.DorkWarning, match="3 of 82"):
        assert_same(pooled.dork["well"].dork.std(), well.std("member"))
        assert_same(pooled.dork.std(), xr.concat([dense(a), dense(b)], "member").std("member"))
        assert_same(a.dork["well"].dork.pool(b).dork.std(), well.std("member"))
    with pytest.warns(dk.DorkWarning, match="never reach arrival"):
        less = b.dork.difference(a)
    with failing():
        assert_same(less.dork["well"].dork.mean(), (b.well - a.well).mean("member"))
        assert_same(less.dork.mean(), (dense(b) - dense(a)).mean("member"))
    with pytest.warns(dk.DorkWarning, match="'peak' is left out"):
        assert "peak" not in a.dork.pool(b.drop_vars("peak"))


def test_a_rescaled_run_keeps_its_outputs_also_in_files(tmp_path):
    ds = study()
    scaled = ds.dork.rescale(2, 1)
    scaled.to_netcdf(tmp_path / "a.nc")
    with warnings.catch_warnings(action="ignore", category=Warning):
        ds.dork["well"].to_zarr(tmp_path / "well.zarr")
        well = xr.open_zarr(tmp_path / "well.zarr")
    with xr.open_dataset(tmp_path / "a.nc") as copy, failing():
        assert_same(copy.dork.mean(), 2 * dense(ds).mean("member") + 1)
        assert_same(copy.dork["well"].dork.mean(), ds.well.mean("member"))
        assert_same(well.dork.mean(), ds.well.mean("member"))


@pytest.mark.slow
def test_lazy_runs_that_were_pooled_can_be_saved(tmp_path):
    a, b = (study(failures={}, seed=seed).chunk(member=16) for seed in (0, 1))
    a.dork.pool(b.isel(member=slice(20))).to_zarr(tmp_path / "both", consolidated=False)
    copy = dk.open_trajectory(tmp_path / "both")
    expected = np.append(a.peak, b.peak[:20]).mean()
    assert float(copy.dork["peak"].dork.mean()) == pytest.approx(expected)
    assert "run" in copy.coords


def test_a_histogram_has_the_share_that_arrives():
    ds = study(failures={})
    ax = ds.dork["arrival"].dork.plot.hist(bins=[0, 0.2])
    assert ax.patches[0].get_xy()[:, 1].max() == pytest.approx(100 * ds.arrival.count() / 41)
    assert f"{int(ds.arrival.isnull().sum())} never" in ax.get_title()
    with pytest.raises(dk.DorkValueError, match="pair_dim_0"):
        ds.dork["pair"].dork.plot.hist()


def test_the_overview_draws_each_output():
    ds = study()
    with pytest.warns(dk.DorkWarning, match="members failed"):
        titles = [ax.get_title() for ax in ds.dork.plot.overview().axes]
        ax = ds.dork["well"].dork.plot.band()
    assert {"well", "pair", "peak", "arrival"} <= {title.split(":")[0] for title in titles}
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [ds.output_time, ds.well.mean("member")])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates_name_snapshots_and_keep_their_spacing(calendar):
    dates = xr.date_range("2030-02-01", periods=21, freq="6h", calendar=calendar)
    ds = study().assign_coords(time=dates[[0, 1, 20]], output_time=dates[[0, 1, 7, 10, 20]])
    assert isinstance(ds.indexes["time"], pd.DatetimeIndex) == (calendar == "standard")
    assert np.allclose(ds.dork.state("2030-02-01").to_dense().T, dense(ds)[0])
    with failing():
        x = ds.dork["well"].dork.plot.band().lines[0].get_xdata()
        assert_same(ds.dork.std(), dense(ds).std("member"))
    np.testing.assert_allclose(4 * (x - x[0]), [0, 1, 7, 10, 20])
