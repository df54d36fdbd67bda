import json
import shutil
import subprocess
import sys
import threading
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import dorkdask as dk
from tests.run.run_cases import assert_same_run, field, kpp

pytestmark = pytest.mark.filterwarnings("error::zarr.errors.ZarrUserWarning")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "run.zarr"
    dk.solve(kpp(), dt=0.25, rank=4, save_every=1, store=path)
    return path


@pytest.fixture
def store(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "run.zarr")


@pytest.mark.parametrize("consolidated", [None, False])
def test_the_layout_as_plain_xarray_sees_it(saved, consolidated):
    ds = xr.open_zarr(saved, consolidated=consolidated)
    assert ds.modes.dims == ("time", "mode", "x")
    assert ds.coefficients.dims == ("time", "mode", "member")
    assert ds.member.attrs["standard_name"] == "realization"
    assert ds["mode"].values.tolist() == [1, 2, 3, 4]
    assert {ds[name].dims for name in ("a", "b", "rate")} == {("member",)}
    assert {"a", "b", "rate"} <= set(ds.coords)
    assert ds.attrs["dorkdask_format"] == 1
    assert json.loads(ds.attrs["dorkdask_settings"])["dt"] == 0.25
    np.testing.assert_allclose(ds.singular_values, np.linalg.svd(field(ds))[1][:, :4], rtol=1e-9)
    assert ds.compute().equals(dk.solve(kpp(), dt=0.25, rank=4, save_every=1))


def test_a_complex_field_needs_no_dorkdask(tmp_path):
    start = np.outer([1, 2j, 3], [1j, 2])
    dk.solve(dk.Problem(lambda t, X: 0 * X, start, (0, 1)), dt=1, rank=1, store=tmp_path)
    code = (
        "import sys, xarray as xr; ds = xr.open_zarr(sys.argv[1]);"
        "print(xr.dot(ds.modes, ds.coefficients, dim='mode').transpose(..., 'y').values.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True)
    np.testing.assert_allclose(eval(printed)[-1], start, atol=1e-14)


def test_a_rank_that_changes_over_many_snapshots(tmp_path):
    source = np.diag(np.arange(30) < 18) * 1.0
    problem = dk.Problem(
        lambda t, X: (3.3 < t < 3.5) * source + np.eye(30, 1) * np.eye(1, 30),
        np.eye(30, 1) * np.eye(1, 30),
        (0, 7),
        linear=-8 * np.eye(30),
    )
    how = {"dt": 0.1, "tol": 1e-4, "save_every": 0.1}
    ds = dk.solve(problem, **how, store=tmp_path).compute()
    assert ds.n_modes[0] < 8 < 18 <= ds.n_modes.max() == ds.sizes["mode"]
    assert ds.n_modes[-1] < 8
    for name in ("modes", "coefficients", "singular_values"):
        assert not ds[name].where(ds["mode"] > ds.n_modes, 0).any()
    xr.testing.assert_equal(ds, dk.solve(problem, **how))


def test_opening_is_lazy(saved):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        ds = dk.open_trajectory(saved)
    assert ds.modes.chunks
    assert ds.coefficients.chunks


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_copy_that_xarray_wrote_opens(saved, zarr_format, tmp_path):
    part = dk.open_trajectory(saved).isel(time=[1], member=slice(0, 4))
    part.to_zarr(tmp_path / "copy", zarr_format=zarr_format, consolidated=zarr_format == 2)
    xr.testing.assert_equal(dk.open_trajectory(tmp_path / "copy"), part)


def test_a_store_is_kept_unless_overwritten_and_then_other_files_are(store):
    (store / "notes.txt").write_text("mine")
    (store / "code" / "c").mkdir(parents=True)
    (store / "code" / "c" / "model.c").write_text("mine")
    xr.Dataset({"mean": 1.5}).to_zarr(store / "mean.zarr", consolidated=False)
    (store / "modes" / "zarr.json").unlink()
    with pytest.raises(dk.StoreError, match=r"exists.*overwrite"):
        dk.monte_carlo(kpp(), dt=1, store=store)
    assert dk.open_trajectory(store).sizes["time"] == 3
    assert set(dk.monte_carlo(kpp(), dt=1, store=store, overwrite=True)) == {"field"}
    assert not (store / "modes").exists()
    assert (store / "notes.txt").read_text() == "mine"
    assert (store / "code" / "c" / "model.c").exists()
    assert xr.open_zarr(store / "mean.zarr", consolidated=False)["mean"].values == 1.5


def test_a_store_without_consolidated_metadata_is_not_taken_for_empty(store, tmp_path):
    before = dk.open_trajectory(store).compute()
    before.to_zarr(tmp_path / "copy", consolidated=False)
    zarr.open_group(store, use_consolidated=False).attrs["author"] = "me"
    with pytest.raises(dk.StoreError, match="consolidate_metadata"):
        dk.open_trajectory(store)
    for path, message in ((store, "consolidate_metadata"), (tmp_path / "copy", "is a copy")):
        with pytest.raises(dk.StoreError, match=message):
            dk.solve(kpp(), dt=1, rank=2, store=path, resume=True)
    with warnings.catch_warnings(action="ignore"):  # of the files in _run
        zarr.consolidate_metadata(store)
    xr.testing.assert_equal(dk.open_trajectory(store), before)


def test_a_decomposition_does_not_overwrite_the_array_that_it_reads(store):
    data = xr.DataArray(da.from_zarr(zarr.open(store / "modes")), dims=("time", "k", "x"))
    with pytest.raises(dk.DorkValueError, match="data is read from"):
        dk.decompose(data, columns="k", along="time", rank=2, store=store, overwrite=True)


@pytest.mark.parametrize("opened", [dk.open_trajectory, xr.open_zarr])
def test_a_decomposition_does_not_overwrite_its_own_data(store, opened):
    before = field(opened(store))
    how = {"columns": "member", "along": "time", "rank": 2, "store": store, "overwrite": True}
    with pytest.raises(dk.DorkValueError, match="data is read from"):
        dk.decompose(2 * opened(store).dork.field(), **how)
    np.testing.assert_array_equal(field(opened(store)), before)
    assert dk.decompose(opened(store).dork.field().compute(), **how).sizes["mode"] == 2


@pytest.mark.parametrize("kind", ["folder", "file", "zarr"])
@pytest.mark.parametrize("how", [{}, {"overwrite": True}, {"resume": True}])
def test_what_is_not_a_store_is_never_touched(kind, how, tmp_path):
    target = tmp_path / "thesis"
    if kind == "zarr":
        xr.Dataset({"modes": ("x", [1.0])}).to_zarr(target, consolidated=False)
    else:
        file = target if kind == "file" else target / "chapter.tex"
        file.parent.mkdir(exist_ok=True)
        file.write_text("precious")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(dk.StoreError, match="not a dorkdask store"):
        dk.solve(kpp(), dt=1, rank=2, store=target, **how)
    with pytest.raises(dk.StoreError, match="not a dorkdask store"):
        dk.open_trajectory(target)
    assert sorted(tmp_path.rglob("*")) == before


def flip(path):
    content = bytearray(path.read_bytes())
    content[9] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "lost": lambda path: path.unlink(),
    "cut": lambda path: path.write_bytes(b"{"),
    "bit": flip,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    "key",
    ["zarr.json", "modes/c/2/0/0", "coefficients/c/2/0/1", "time/c/0", "n_modes/c/0", "a/c/0"],
)
def test_damage_is_reported_and_can_be_overwritten(store, key, damage):
    DAMAGE[damage](store / key)
    with pytest.raises(dk.StoreError, match="damaged"):
        dk.open_trajectory(store).compute()
    with pytest.raises(dk.StoreError, match="damaged"):
        dk.solve(kpp(3), dt=0.25, rank=4, save_every=1, store=store, resume=True).compute()
    assert dk.solve(kpp(), dt=2, rank=2, store=store, overwrite=True).compute().sizes["time"] == 2


def test_a_newer_format_and_a_missing_store_are_explained(store):
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"dorkdask_format": 1', '"dorkdask_format": 4'))
    with pytest.raises(dk.StoreError, match=r"format 4.*upgrade"):
        dk.open_trajectory(store)
    with pytest.raises(dk.StoreError, match="no store at"):
        dk.open_trajectory(store.with_name("absent"))


def test_a_store_in_use_can_be_read_but_not_written(tmp_path):
    reached, release, base = threading.Event(), threading.Event(), kpp()

    def rhs(t, u, p):
        if t > 1.2:
            reached.set()
            assert release.wait(60)
        return base.rhs(t, u, p)

    how = {"dt": 0.25, "rank": 4, "save_every": 0.5, "store": tmp_path}
    thread = threading.Thread(target=dk.solve, args=[kpp(rhs=rhs)], kwargs=how)
    thread.start()
    try:
        assert reached.wait(60)
        for more in ({}, {"resume": True}, {"overwrite": True}):
            with pytest.raises(dk.StoreError, match="in use by another run"):
                dk.solve(base, **how, **more)
        early = dk.open_trajectory(tmp_path)
        assert early.attrs["dorkdask_status"] == "running"
    finally:
        release.set()
        thread.join()
    whole = dk.open_trajectory(tmp_path)
    assert_same_run(whole, dk.solve(base, **how | {"store": None}))
    np.testing.assert_array_equal(field(early), field(whole)[:3])


def test_the_attributes_of_a_field_do_not_change_its_stored_values(tmp_path):
    units = {"units": "days since 2000-01-01"}
    attrs = units | {"scale_factor": 2.0, "add_offset": 5.0, "missing_value": 1.0}
    initial = np.arange(6.0).reshape(3, 2)
    still = dk.Problem(lambda t, u: 0 * u, initial, (0, 1), attrs=attrs)
    ds = dk.solve(still, dt=1, rank=2, store=tmp_path)
    assert ds.coefficients.attrs == units
    assert ds.singular_values.dtype == float
    np.testing.assert_allclose(ds.dork.state().to_dense(), initial, atol=1e-12)
