"""A few stacked unknowns of very different sizes."""

import numpy as np
import pytest
import scipy.stats as st

import dorkdask as dk

SIZES, RATES = np.array([1e-18, 1, 1e-6, 1e3, 1e-9]), np.arange(1.0, 6)


def decays(members):
    return dk.Ensemble.from_member(
        lambda t, u, p: -p["k"] * RATES * u,
        SIZES,
        (0, 0.5),
        parameters={"k": st.uniform(0.5, 1)},
        size=members,
    )


@pytest.mark.parametrize(("members", "dt"), [(3, None), (700, None), (700, 0.01), (100_000, None)])
def test_each_row_is_kept_to_its_own_size(members, dt):
    ds = dk.solve(decays(members), dt=dt).isel(time=-1)
    exact = SIZES * np.exp(-0.5 * np.outer(ds.k, RATES))
    np.testing.assert_allclose(ds.dork.field().transpose("member", ...), exact, rtol=5e-3)
    np.testing.assert_allclose(ds.dork.std(), exact.std(axis=0), rtol=1e-2)
    assert ds.n_modes <= min(members, len(SIZES))


def test_a_rank_that_is_asked_for_still_holds():
    assert (dk.solve(decays(50), rank=2).n_modes == 2).all()
