"""Named fields against the dense fields that they stand for."""

import dask
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dorkdask as dk
from tests.analysis.synthetic_runs import assert_same, assert_same_fields, named


@pytest.fixture(params=["stored", "full order"])
def run(request, tmp_path):
    return named(full=True) if request.param == "full order" else named(store=tmp_path)


def matrix(u, time):
    return np.hstack([u[name][time].values.reshape(u.sizes["member"], -1) for name in u]).T


def test_each_statistic_has_a_variable_for_each_field(run):
    ds, u = run
    assert_same_fields(ds.dork.field(), u)
    assert_same_fields(ds.dork.mean(), u.mean("member"))
    assert_same_fields(ds.dork.std(), u.std("member"))
    assert_same_fields(ds.dork.var(), u.var("member"))
    assert_same_fields(ds.dork.sem(), u.std("member", ddof=1) / 3)
    assert_same_fields(ds.dork.quantile([0.2, 0.7]), u.quantile([0.2, 0.7], "member"))
    assert_same_fields(ds.dork.exceedance(0), (u > 0).mean("member").assign_coords(threshold=0.0))
    limits = {"T": 10, "n": 1e-7}
    assert_same_fields(ds.dork.exceedance(limits), (u > xr.Dataset(limits)).mean("member"))
    assert ds.dork.var()["n"].attrs == {"long_name": "variance of n", "units": "mol^2"}
    assert_same(ds.dork["n"].dork.mean(), u.n.mean("member"))
    assert_same_fields(ds.isel(x=1, member=[4, 2]).dork.field(), u.isel(x=1, member=[4, 2]))
    assert "T (time: 3, member: 9, y: 3, x: 4), n (" in repr(ds.dork)


def test_correlations_with_a_vector_a_scalar_field_and_a_point(run):
    ds, u = run
    xi = ds.xi.compute()
    for other, values in (("rate", u.rate), ("xi", xi), (ds.xi, xi), ("total", u.total)):
        assert_same_fields(ds.dork.corr(other), u.map(xr.corr, args=(values, "member")))
    point = u.n.isel(x=1, drop=True)
    assert_same_fields(ds.dork.cov({"x": 0.3}), u[["n"]].map(xr.cov, args=(point, "member")))


def test_a_store_stays_lazy(tmp_path):
    ds, _ = named(store=tmp_path)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        results = ds.dork.std(), ds.dork.corr("xi"), ds.dork.eofs(), ds.dork.error(ds)
    assert all(array.chunks for result in results for array in result.values())


def test_eofs_are_of_all_fields_together(run):
    ds, u = run
    weights = {"T": np.full((1, 4), 1 / 290), "n": 1e6}
    even = u * xr.Dataset({"T": 1 / 290, "n": 1e6, "total": 1})
    anomalies = even - even.mean("member")
    eofs = ds.dork.eofs(4, weights=weights)
    s = np.linalg.svd(matrix(anomalies, 1), compute_uv=False)
    assert_allclose(eofs.explained_variance_ratio[1], s[:4] ** 2 / (s**2).sum())
    for name in u:
        assert_same(xr.dot(eofs.scores, eofs[f"{name}_components"], dim="mode"), anomalies[name])


def test_the_error_is_that_of_the_worst_field(run):
    (ds, u), (reference, v) = run, named(seed=1)
    dims = ("member", "y", "x")
    expected = (((u - v) ** 2).sum(dims) / (v**2).sum(dims)) ** 0.5
    for other in (reference, v):
        result = ds.dork.error(other)
        assert_same_fields(result[list(u)], expected)
        assert_same(result.error, expected.to_array().max("variable"))
    result = ds.dork.error(v.assign(n=0 * v.n))
    assert result["n"].isnull().all()
    assert_same(result.error, expected[["T", "total"]].to_array().max("variable"))


@pytest.mark.parametrize("tol", [None, 0.4])
def test_a_state_holds_each_field_to_its_own_size(run, tol):
    ds, u = run
    X, exact = ds.dork.state(1, tol=tol), matrix(u, 1)
    for rows in (slice(12), slice(12, 16), slice(16, 17)):
        error = np.linalg.norm((X.to_dense() - exact)[rows]) / np.linalg.norm(exact[rows])
        assert error < (tol or 1e-7)


def test_units_differences_and_pools(run):
    (ds, u), (other, v) = run, named(seed=1)
    changed = ds.dork.rescale({"n": 1e6}, {"T": -273.15}, units={"T": "degC"})
    assert_same_fields(changed.dork.field(), u.assign(T=u["T"] - 273.15, n=1e6 * u.n))
    assert [one.attrs.get("units") for one in changed.dork.mean().values()] == ["degC", None, None]
    assert_same_fields(ds.dork.difference(other).dork.std(), (u - v).std("member"))
    pooled = ds.dork.pool(other)
    assert_same_fields(pooled.dork.std(), xr.concat([u, v], "member").std("member"))
    assert pooled.xi.shape == (18, 2)


def test_plots_draw_each_field_that_suits_them(run):
    ds, u = run
    bands, maps = ds.dork.plot.band(), ds.dork.plot.map("std")
    assert (list(bands), list(maps)) == (["n", "total"], ["T", "n"])
    assert_allclose(bands["n"].lines[0].get_ydata(), u.n[-1].mean("member"))
    assert_allclose(bands["total"].lines[0].get_ydata(), u.total.mean("member"))
    assert_allclose(maps["T"].collections[0].get_array(), u["T"][-1].std("member"))
    assert maps["T"].get_title() == "T: Standard deviation, time = 2"
    assert list(ds.dork.plot.members(1)) == ["n"]
    assert list(ds.dork.plot.modes()) == ["T", "n"]
    assert list(ds.dork.plot.map(ds.dork.corr("rate"), 1)) == ["T"]
    assert list(ds.dork.plot.map(ds.dork.mean().n)) == ["n"]
    assert len(ds.dork.plot.singular_values().lines) == 4
    error = ds.dork.plot.error(named(seed=1)[0])
    assert error.lines[-1].get_label() == "measured against full order"
    assert_allclose(error.lines[-1].get_ydata(), [np.nan, 1e-5, 2e-5])


def test_the_overview_has_every_field(run):
    titles = [ax.get_title() for ax in run[0].dork.plot.overview().axes]
    assert {title.split(":")[0] for title in titles} >= {"T", "n", "total", "Error"}


def test_an_animation_shows_each_snapshot_on_one_scale(tmp_path):
    ds, u = named()
    film, std = ds.dork.plot.animation("std"), u["T"].std("member")
    ax = plt.gcf().axes[0]
    assert_allclose(ax.collections[0].get_array(), std[0])
    film.save(tmp_path / "run.gif", writer="pillow", dpi=20)
    assert_allclose(ax.collections[0].get_array(), std[-1])
    assert_allclose(ax.collections[0].get_clim(), [std.min(), std.max()])
    assert ax.get_title() == "T: Standard deviation, time = 2"


@pytest.mark.parametrize("dims", [{"columns": "x", "along": "time"}, {"columns": "time"}])
def test_an_animation_without_members_shows_the_field(dims, tmp_path):
    u = xr.DataArray(np.random.default_rng(0).normal(size=(2, 3, 4)), dims=("time", "y", "x"))
    dk.decompose(u, tol=1e-12, **dims).dork.plot.animation().save(
        tmp_path / "u.gif", "pillow", dpi=20
    )
    assert_allclose(plt.gcf().axes[0].collections[0].get_array(), u[-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda dork: dork["P"], r"use one of \['T', 'n', 'total'\]"),
        (lambda dork: dork.corr("T"), "has many points"),
        (lambda dork: dork.corr({"z": 1}), "not a point of the grid"),
        (lambda dork: dork.exceedance({"P": 1}), "name some of the fields"),
        (lambda dork: dork.error(dork["n"]), "take one field of each"),
        (lambda dork: dork.plot.band(ax="any"), r"ds\.dork\[name\]"),
        (lambda dork: dork.plot.band(0.5), "use one of 0, 1, 2"),
        (lambda dork: dork["n"].dork.plot.animation(), "two dimensions of space"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(dk.DorkValueError, match=message):
        call(named()[0].dork)
    assert not plt.get_fignums()


@pytest.mark.parametrize("stored", [False, True])
def test_a_dict_of_one_field_gives_arrays_that_answer_to_its_name(stored, tmp_path):
    k = np.linspace(1, 2, 6)
    model = dk.Ensemble.from_member(
        lambda t, u, p: {"c_1": -p["k"] * u["c_1"]},
        lambda p: {"c_1": np.ones(3)},
        (0, 1),
        parameters={"k": k},
    )
    ds = dk.solve(model, tol=1e-6, store=tmp_path if stored else None)
    field = ds.dork.field().isel(time=-1)
    assert isinstance(field, xr.DataArray)
    for got in (field, field["c_1"], (2 * field)["c_1"] / 2):
        np.testing.assert_allclose(got, np.outer(np.exp(-k), np.ones(3)), rtol=1e-4)
    np.testing.assert_allclose(ds.dork.mean()["c_1"][-1], np.exp(-k).mean(), rtol=1e-4)
    np.testing.assert_array_equal(field["k"], k)
    with pytest.raises(KeyError):
        field["c"]
