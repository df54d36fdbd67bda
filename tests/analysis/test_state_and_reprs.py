"""Snapshots as `LowRank` matrices, and what objects say about themselves."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dorkdask as dk
from dorkdask.analysis.matrices import snapshots
from tests.analysis.synthetic_runs import chunked, dense, full_order, low_rank


def matrix(ds, index):
    """One snapshot with the points in C order as rows."""
    u = dense(ds).isel(time=index).transpose(..., "member")
    return u.values.reshape(-1, ds.sizes["member"])


@pytest.mark.parametrize("kind", [lambda ds: ds, chunked, full_order])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_a_state_is_the_snapshot_without_its_padding(kind, dtype):
    ds = kind(low_rank({"x": 4, "y": 5}, members=10, dtype=dtype))
    for time, index, rank in [(0.3 - 0.2, 1, 5), (None, -1, 3)]:
        X = ds.dork.state(time)
        assert (X.rank, X.dtype, type(X.Z)) == (rank, dtype, np.ndarray)
        assert_allclose(X.to_dense(), matrix(ds, index), atol=200 * np.finfo(dtype).eps)


def test_the_state_of_a_selection_has_orthonormal_modes():
    ds = low_rank().isel(x=[9, 2, 4, 5], member=slice(3, 9))
    X = ds.dork.state(0.1)
    assert_allclose(X.U.T @ X.U, np.eye(4), atol=1e-14)
    assert_allclose(X.to_dense(), matrix(ds, 1), atol=1e-13)


@pytest.mark.parametrize("kind", [chunked, full_order])
def test_a_state_can_be_truncated(kind):
    ds = kind(low_rank())
    U, s, Vh = np.linalg.svd(matrix(ds, 1))
    assert_allclose(ds.dork.state(0.1, rank=2).to_dense(), U[:, :2] * s[:2] @ Vh[:2], atol=1e-10)


def test_a_state_too_large_to_load_stays_chunked(monkeypatch):
    monkeypatch.setattr(snapshots, "MAX_LOADED", 0)
    ds = low_rank(dtype=complex).chunk(member=20)
    X = ds.dork.state(0)
    assert X.Z.chunks is not None
    assert_allclose(X.to_dense(), matrix(ds, 0), atol=1e-13)


def test_masked_points_must_be_filled():
    ds = low_rank(masked=True)
    with pytest.raises(dk.DorkValueError, match=r"ds\.fillna\(0\)"):
        ds.dork.state()
    assert_allclose(ds.fillna(0).dork.state().to_dense(), np.nan_to_num(matrix(ds, -1)), atol=1e-13)


@pytest.mark.parametrize("time", [0.1001, 1, "0.1", [0.1], np.nan])
def test_a_time_that_was_not_saved_is_refused(time):
    with pytest.raises(dk.DorkValueError, match=r"use one of 0, 0\.1, 0\.2"):
        low_rank().dork.state(time)


def test_seconds_since_1970_are_told_apart():
    ds = low_rank().assign_coords(time=1.7e9 + np.array([0, 0.25, 0.5]))
    with pytest.raises(dk.DorkValueError, match=r"1700000000, 1700000000\.25, 1700000000\.5$"):
        ds.dork.state(1.7e9 + 1)
    assert ds.dork.plot.members().get_title().endswith("time = 1700000000.5")


def test_reprs_of_the_accessor():
    ds = low_rank()
    assert repr(ds.dork) == "<ds.dork of speed (time: 3, member: 41, x: 12), low rank>"
    assert repr(full_order(ds).dork).endswith("full order>")
    assert "needs the variables" in repr(xr.Dataset().dork)
    assert "band, members" in repr(ds.dork.plot)
    assert repr(ds.dork.state()) == "<LowRank 12 x 41, rank 3, float64>"


@pytest.mark.parametrize(
    "method",
    [
        dk.GradientDescent(dk.Perturbative(2)),
        dk.IMEX(2, retraction=dk.Robust()),
        dk.Adaptive(1e-4, max_rank=9),
    ],
)
def test_the_repr_of_a_method_builds_it_again(method):
    assert eval(repr(method), vars(dk)) == method


def test_the_public_names_of_the_accessor():
    def public(thing):
        return " ".join(name for name in dir(thing) if not name.startswith("_"))

    dork = low_rank().dork
    assert public(dork) == (
        "corr cov difference eofs error exceedance field mean plot pool quantile rescale sem sobol "
        "state std var"
    )
    assert (
        public(dork.plot)
        == "animation band error hist map members modes overview rank singular_values sobol"
    )
