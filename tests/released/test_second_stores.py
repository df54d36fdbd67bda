"""A store that commit b964315 wrote opens whole, and resumes to what that commit went on to."""

import dataclasses
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dorkdask as dk
from tests.released.second_runs import RUNS, front, run
from tests.run.following import values


@pytest.fixture(scope="module")
def archive():
    with tarfile.open(Path(__file__).with_name("second-stores.tar.xz")) as opened:
        yield opened


@pytest.fixture
def stores(name, archive, tmp_path):
    own = [member for member in archive if member.name.startswith(f"{name}/")]
    archive.extractall(tmp_path, own, filter="data")
    return tmp_path / name


def assert_resumes(name, stores, which):
    """Its snapshots stay as they are. The new ones and the old whole run are each within tol."""
    before = dk.open_trajectory(stores / which).compute(scheduler="sync")
    assert before.equals(xr.open_zarr(stores / which, chunks=None))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the model runs one member at a time")
        ds = run(name, store=stores / which, resume=True)
    assert ds.dorkdask_status == "finished"
    got, whole = values(ds), values(xr.open_zarr(stores / "whole", chunks=None))
    np.testing.assert_allclose(got[: before.sizes["time"]], values(before), rtol=0, atol=1e-14)
    tol = RUNS[name][2].get("tol", 1e-4)
    for A, B in zip(got, whole, strict=True):
        assert np.linalg.norm(A - B) < 2 * tol * np.linalg.norm(B)


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_store_opens_whole_and_resumes(name, stores):
    assert dk.open_trajectory(stores / "stopped").dorkdask_status == "stopped"
    assert_resumes(name, stores, "stopped")


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_store_is_extended(name, stores):
    assert_resumes(name, stores, "short")


@pytest.mark.parametrize("name", ["dense"])
def test_another_model_is_refused(name, stores):
    with pytest.raises(dk.DorkValueError, match="has changed"):
        dk.solve(front(20, rate=0.021), save_every=0.5, store=stores / "short", resume=True)


@pytest.mark.parametrize("name", ["dense"])
def test_a_model_that_is_now_traced_in_another_way_resumes(name, stores, log):
    model = front(20)
    model = dataclasses.replace(model, rhs=lambda *call, rhs=model.rhs: np.negative(-rhs(*call)))
    ds = dk.solve(model, save_every=0.5, store=stores / "short", resume=True)
    assert ds.time[-1] == 2 and "only by its values" in log()
