"""A store that commit 75722a2 wrote opens whole, and resumes to what that commit went on to."""

import dataclasses
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import dorkdask as dk
from dorkdask.cli import main
from tests.released.runs import ENSEMBLE, RUNS, SHORT, run


@pytest.fixture
def stores(name, tmp_path):
    with tarfile.open(Path(__file__).with_name("stores.tar.xz")) as archive:
        own = [member for member in archive if member.name.startswith(f"{name}/")]
        archive.extractall(tmp_path, own, filter="data")
    return tmp_path / name


def values(ds):
    """The field, as the documented format gives it without dorkdask."""
    if "field" in ds:
        return ds.field
    return xr.dot(ds.coefficients, ds.modes, dim="mode")


def assert_is_the_whole_run(ds, stores):
    ds, whole = ds.compute(scheduler="sync"), xr.open_zarr(stores / "whole", chunks=None).load()
    assert ds.dorkdask_status == "finished"
    error = 1e-9 if values(whole).dtype != np.float32 else 1e-5
    xr.testing.assert_allclose(values(ds), values(whole), rtol=0, atol=error)
    for variable in {"n_modes", "discarded", "sampling_error"} & set(whole):
        np.testing.assert_allclose(ds[variable], whole[variable], rtol=1e-4, atol=error)


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_store_opens_whole_and_resumes(name, stores):
    ds, plain = (
        dk.open_trajectory(stores / "stopped"),
        xr.open_zarr(stores / "stopped", chunks=None),
    )
    ds = ds.compute(scheduler="sync")
    assert ds.dorkdask_status == "stopped" and ds.time.values.tolist() == [0, 0.5]
    assert ds.equals(plain)
    xr.testing.assert_allclose(ds.dork.field(), values(plain), check_dim_order=False, atol=1e-6)
    assert_is_the_whole_run(run(name, store=stores / "stopped", resume=True), stores)


@pytest.mark.parametrize("name", SHORT)
def test_a_finished_store_is_extended(name, stores):
    assert_is_the_whole_run(run(name, store=stores / "short", resume=True), stores)


@pytest.mark.parametrize("name", ["fixed-rank", "monte-carlo"])
def test_a_finished_store_is_left_as_it_is(name, stores):
    def contents():
        return {path: path.read_bytes() for path in stores.rglob("*") if path.is_file()}

    before = contents()
    ds = run(name, store=stores / "whole", resume=True)
    assert contents() == before
    assert ds.dork.mean().attrs["units"] == "mol m-3"


@pytest.mark.parametrize("name", ["workers", "tol", "monte-carlo"])
def test_a_store_resumes_on_workers(name, stores, three_workers):
    def by_value(rhs):
        x = ENSEMBLE.coords["x"][:, None]
        return lambda t, u, p: (
            np.exp(-20 * (x - p["place"]) ** 2) * (1 + np.sin(6 * t)) - p["rate"] * u / (0.5 + u)
        )

    ds = run(name, wrap=by_value, store=stores / "stopped", resume=True, client=three_workers)
    assert_is_the_whole_run(ds, stores)


@pytest.mark.parametrize("name", ["fisher-kpp"])
def test_the_command_resumes_a_store(name, stores):
    flags = "--points 16 --members 12 --dt 0.025 --end 1 --save-every 0.5 --rank 4 --resume -q -o"
    result = CliRunner().invoke(main, ["run", name, *flags.split(), str(stores / "stopped")])
    assert result.exit_code == 0, result.output
    assert_is_the_whole_run(dk.open_trajectory(stores / "stopped"), stores)


@pytest.mark.parametrize("name", ["fixed-rank"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rhs": lambda t, u, p: 1.01 * ENSEMBLE.rhs(t, u, p)}, "rhs"),
        ({"linear": 1.01 * ENSEMBLE.linear}, "linear"),
        ({"seed": 4}, "seed"),
    ],
)
def test_another_model_is_refused(name, stores, change, message):
    model = dataclasses.replace(ENSEMBLE, **change)
    with pytest.raises(dk.DorkValueError, match=message):
        dk.solve(model, dt=0.025, save_every=0.5, rank=5, store=stores / "stopped", resume=True)
