"""EOFs and errors against dense SVDs."""

import numpy as np
import pytest
import xarray as xr

import dorkdask as dk
from dorkdask.analysis.matrices import roots
from dorkdask.errors import DorkTypeError, DorkValueError
from tests.analysis.synthetic_runs import assert_same, chunked, dense, full_order, low_rank


def singular_values(u):
    """Of each snapshot, along a last axis, without the masked points."""
    u = u.fillna(0).transpose("time", "member", ..., missing_dims="ignore")
    lead = u.dims.index("member") + 1
    return np.linalg.svd(u.values.reshape(*u.shape[:lead], -1), compute_uv=False)


@pytest.mark.parametrize("center", [True, False])
def test_eofs_are_the_svd_of_the_anomalies(ds, center):
    u = dense(ds)
    anomalies = u - u.mean("member") if center else u
    eofs = ds.dork.eofs(center=center).compute()
    s = singular_values(anomalies)
    leading = s[..., : eofs.sizes["mode"]]
    np.testing.assert_allclose(eofs.singular_values, leading, atol=1e-12)
    np.testing.assert_allclose(
        eofs.explained_variance, leading**2 / (u.sizes["member"] - 1), atol=1e-12
    )
    np.testing.assert_allclose(
        eofs.explained_variance_ratio, leading**2 / (s**2).sum(-1, keepdims=True), atol=1e-12
    )
    np.testing.assert_allclose((abs(eofs.scores) ** 2).sum("member") ** 0.5, leading, atol=1e-12)
    assert_same(xr.dot(eofs.scores, eofs.components.conj(), dim="mode"), anomalies)


def test_eofs_beyond_the_rank_are_zero():
    eofs = low_rank(ranks=(2, 5)).dork.eofs(4)
    np.testing.assert_allclose((eofs.components**2).sum("x"), [[1, 1, 0, 0], [1, 1, 1, 1]])
    assert eofs.explained_variance.attrs["units"] == "(m s-1)^2"
    assert eofs.scores.dims == ("time", "mode", "member")


def test_eofs_that_cannot_be_had(monkeypatch):
    with pytest.raises(DorkValueError, match="from 1 to 6"):
        low_rank().dork.eofs(7)
    with pytest.raises(DorkValueError, match="at least 2"):
        low_rank(members=1).dork.eofs()
    monkeypatch.setattr(roots, "MAX_ROOT_SIZE", 100)
    with pytest.raises(DorkValueError, match="too large for an exact SVD"):
        full_order(low_rank()).dork.eofs()
    assert low_rank().dork.error(full_order(low_rank()), best=False).error.max() < 1e-14


def test_weights_may_be_a_plain_array_with_the_shape_of_the_grid():
    ds = low_rank({"x": 4, "y": 4})
    expected = ds.dork.eofs(2, weights=1 + ds.x)
    xr.testing.assert_allclose(ds.dork.eofs(2, weights=1 + ds.x.values[:, None]), expected)
    with pytest.raises(DorkValueError, match=r"shape \(4,\).*'x': 4, 'y': 4"):
        ds.dork.eofs(2, weights=ds.x.values)
    with pytest.raises(DorkValueError, match="negative"):
        ds.dork.eofs(2, weights=-ds.x)


def norm(u):
    return (abs(u) ** 2).sum(set(u.dims) - {"time"}) ** 0.5


@pytest.mark.parametrize("theirs", [chunked, lambda ds: full_order(ds).chunk(member=7)])
@pytest.mark.parametrize("ours", [chunked, full_order])
@pytest.mark.parametrize("options", [{"dtype": complex}, {"masked": True}])
def test_error_and_best_error(ours, theirs, options):
    grid = {"x": 4, "y": 5}
    run = ours(low_rank(grid, 12, **options))
    reference = theirs(low_rank(grid, 12, ranks=(7, 7, 2), seed=1, **options))
    result = run.dork.error(reference.transpose(..., "x")).compute()
    u = dense(reference)
    assert_same(result.error, norm(dense(run) - u) / norm(u))
    if "modes" in run:
        s = singular_values(u)
        tails = [np.linalg.norm(s[i, rank:]) for i, rank in enumerate(run.n_modes.values)]
        np.testing.assert_allclose(result.best_error, tails / norm(u), atol=1e-14)
    else:
        assert list(result) == ["error"]


def test_a_tiny_error_is_not_lost_to_cancellation():
    ds = low_rank()
    other = ds.assign(modes=-ds.modes, coefficients=-(1 + 1e-11) * ds.coefficients)
    np.testing.assert_allclose(ds.dork.error(other).error, 1e-11, rtol=1e-3)


def test_error_is_taken_at_the_shared_times_and_members():
    ds, other = low_rank(), full_order(low_rank(seed=1))
    part = {"time": [0, 2], "member": [8, 3, 5]}
    expected = norm((dense(ds) - other.field).isel(part)) / norm(other.field.isel(part))
    reference = other.isel(part).assign_coords(time=[0, 0.2 + 1e-15])
    assert_same(ds.dork.error(reference).error, expected)
    assert_same(ds.isel(part).dork.error(other).error, expected)
    assert_same(ds.isel(time=2).dork.error(reference).error, expected[1])
    assert_same(ds.dork.error(reference.isel(time=1)).error, expected[1])


def test_masks_that_differ_give_no_number():
    assert low_rank(masked=True).dork.error(low_rank()).error.isnull().all()


@pytest.mark.parametrize("kind", [lambda ds: ds, chunked])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.assign_coords(time=ds.time + 0.05), "share no 'time'"),
        (lambda ds: ds.assign_coords(member=ds.member + 40), "share only 1 labels"),
        (lambda ds: ds.isel(x=slice(5)), "on the same grid"),
        (lambda ds: ds.assign_coords(x=2 * ds.x), "'x' differs"),
        (lambda ds: ds.assign_coords(rate=1 - ds.rate), "'rate' differs"),
    ],
)
def test_runs_that_do_not_match_are_refused(kind, change, message):
    with pytest.raises(DorkValueError, match=message):
        kind(low_rank()).dork.error(kind(change(low_rank()))).compute()


def test_a_reference_must_be_a_dataset():
    with pytest.raises(DorkTypeError, match="to_dataset"):
        low_rank().dork.error(dense(low_rank()))
    bare = dense(low_rank()).to_dataset(name="field")
    assert low_rank().dork.error(bare).error.max() < 1e-14


def test_the_eof_that_went_to_the_mean_is_warned_of():
    rng = np.random.default_rng(0)
    data = 288 + rng.normal(size=(40, 6)) * 0.4 ** np.arange(6) @ rng.normal(size=(6, 30))
    exact = np.linalg.svd(data - data.mean(0), compute_uv=False)
    data = xr.DataArray(data, dims=("time", "x"))
    plain, centred = (dk.decompose(data, columns="time", rank=3, center=c) for c in (False, True))
    with pytest.warns(dk.DorkWarning, match=r"EOF 3 is not to be trusted.*eofs\(2\)"):
        assert plain.dork.eofs().singular_values[2] < 0.7 * exact[2]
    np.testing.assert_allclose(plain.dork.eofs(2).singular_values, exact[:2], rtol=0.02)
    np.testing.assert_allclose(centred.dork.eofs().singular_values, exact[:3], rtol=0.02)
    with pytest.raises(dk.DorkValueError, match="has 3 EOFs"):
        centred.dork.eofs(4)
