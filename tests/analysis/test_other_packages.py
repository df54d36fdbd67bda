"""The real xeofs, xskillscore and NetCDF on our datasets."""

import numpy as np
import pytest
import xarray as xr
import xeofs
import xskillscore

from tests.analysis.synthetic_runs import assert_same, chunked, dense, full_order, low_rank


@pytest.mark.parametrize("kind", [chunked, full_order])
@pytest.mark.parametrize("weighted", [False, True])
def test_xeofs_agrees(kind, weighted):
    ds = kind(low_rank({"x": 4, "y": 5}, masked=True)).isel(time=1, drop=True).drop_vars("rate")
    weights = 1 + ds.y if weighted else None
    model = xeofs.single.EOF(n_modes=4, solver="full").fit(dense(ds), "member", weights=weights)
    eofs = ds.dork.eofs(4, weights=weights).compute()
    for name in eofs:
        assert_same(eofs[name], getattr(model, name)(), 1e-10)


def test_xeofs_agrees_on_complex_data_up_to_a_phase():
    ds = low_rank(dtype=complex).isel(time=1, drop=True).drop_vars("rate")
    model = xeofs.single.ComplexEOF(n_modes=4, solver="full").fit(dense(ds), "member")
    eofs = ds.dork.eofs(4)
    phase = (model.components() * eofs.components.conj()).sum("x")
    np.testing.assert_allclose(abs(phase), 1)
    assert_same(eofs.components * phase, model.components(), 1e-10)
    assert_same(eofs.scores * phase, model.scores(), 1e-10)


@pytest.mark.parametrize("kind", [lambda ds: ds, full_order])
def test_xskillscore_scores_the_field_as_it_is(kind):
    ds = chunked(kind(low_rank()))
    u, truth = dense(ds), dense(low_rank(seed=1)).isel(member=0, drop=True)
    pairs = abs(u - u.rename(member="other").drop_vars("rate")).mean(["member", "other"])
    crps = (abs(u - truth).mean("member") - pairs / 2).mean("x")
    assert_same(xskillscore.crps_ensemble(truth, ds.dork.field(), dim="x"), crps)
    counts = xskillscore.rank_histogram(truth, ds.dork.field())
    below = (u < truth).sum("member").values.ravel()
    np.testing.assert_array_equal(counts, np.bincount(below, minlength=42))
    brier = xskillscore.brier_score(truth > 0, ds.dork.exceedance(0), dim="x")
    np.testing.assert_allclose(brier, (((u > 0).mean("member") - (truth > 0)) ** 2).mean("x"))


@pytest.mark.parametrize("chunks", [None, {}])
def test_netcdf_files_work_with_or_without_dask(chunks, tmp_path):
    ds = low_rank(masked=True)
    ds.to_netcdf(tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc", chunks=chunks) as back:
        assert_same(back.dork.std(), dense(ds).std("member", skipna=False))
