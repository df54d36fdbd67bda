"""Each integrator gives on Dask arrays what it gives on NumPy arrays."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from scipy.integrate import solve_ivp

import dorkdask as dk
from tests.chunked.layouts import LAYOUTS, RANK, distance

INTEGRATORS = [
    dk.GdDORK(2),
    dk.SoDORK(2),
    dk.DORK(2),
    dk.ProjectedRK(2),
    dk.ProjectorSplitting(2),
    dk.BUG(2),
    dk.IMEX(2),
    dk.CrankNicolsonLeapfrog(),
    dk.ExponentialRK(2),
]
DT = 0.01
PLAIN, BOTH = LAYOUTS["short last chunk"], LAYOUTS["chunked rank axis"]


def laplacian(size, dtype=float):
    diagonals = [1.0, -2.0, 1.0]
    return scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1], shape=(size, size), dtype=dtype)


def problems(layout, reaction=lambda X: X * (1 - X), steps=2, pair=False):
    """A forced reaction and diffusion, in memory and in this layout."""
    A, B = (laplacian(size, layout.dtype) for size in layout.shape)
    if layout.deficient:
        # The modes that carry nothing are arbitrary, so the span of the others must stay put.
        reaction, A = (lambda X: -X), -scipy.sparse.eye_array(layout.shape[0])
    forcings = layout.step(), layout.full(layout.step())
    return [
        dk.Problem(
            lambda t, X, F=F: reaction(X) + F, X, (0, steps * DT), linear=(A, B) if pair else A
        )
        for X, F in zip(layout.states(), forcings, strict=True)
    ]


def last(ds):
    final = ds.isel(time=-1).compute()
    return final.modes.values.T @ final.coefficients.values


def compare(layout, pair_of_problems, integrator=None, **options):
    expected, ds = (dk.solve(p, integrator, dt=DT, **options) for p in pair_of_problems)
    np.testing.assert_array_equal(ds.n_modes, expected.n_modes)
    assert ds.modes.dtype == layout.dtype
    assert distance(last(ds), last(expected)) < layout.accuracy
    return ds


@pytest.mark.parametrize("integrator", INTEGRATORS, ids=repr)
def test_integrator(layout, integrator):
    steps = 2 if isinstance(integrator, dk.CrankNicolsonLeapfrog) else 1
    both = problems(layout, steps=steps)
    ds = compare(layout, both, integrator, rank=RANK)
    X = both[1].initial
    assert isinstance(ds.modes.data, da.Array) == isinstance(X.U, da.Array)
    assert isinstance(ds.coefficients.data, da.Array) == isinstance(X.Z, da.Array)


@pytest.mark.parametrize("layout", [PLAIN, BOTH], ids=["modes", "both"])
@pytest.mark.parametrize("rank", [dk.Adaptive(1e-2), dk.Adaptive(1e-4, angle=0.01)], ids=repr)
def test_rank_rule(layout, rank):
    # A start of full rank, so that the guard modes are not arbitrary.
    start = layout.states()[0].to_dense() + 0.1 * layout.step()
    source = 100 * layout.step()[::-1]
    both = [
        dk.Problem(lambda t, X, F=F: F - X, A, (0, 2 * DT))
        for A, F in ((start, source), (layout.full(start), layout.full(source)))
    ]
    ds = compare(layout, both, dk.GdDORK(1), rank=rank)
    assert ds.n_modes[-1] > ds.n_modes[0]


@pytest.mark.parametrize("layout", [PLAIN, BOTH], ids=["modes", "both"])
@pytest.mark.parametrize("nonlinear", ["exact", "sampled"])
def test_a_term_that_is_no_polynomial(layout, nonlinear):
    compare(layout, problems(layout, np.sin, steps=1), dk.IMEX(1), rank=RANK, nonlinear=nonlinear)


def test_sampling_picks_the_same_rows(layout):
    plain, X = layout.states()
    np.testing.assert_array_equal(X.rows.pivots(X.U), plain.rows.pivots(plain.U))


def test_a_linear_part_on_both_sides():
    compare(BOTH, problems(BOTH, steps=1, pair=True), rank=RANK)


def test_a_chunked_start_streams_to_a_store_resumes_and_matches_a_dense_solver(tmp_path):
    start = PLAIN.states()[0].to_dense()[:, :RANK]
    D, store = laplacian(len(start)), tmp_path / "run.zarr"
    for end in (0.1, 0.2):
        problem = dk.Problem(lambda t, X: X * (1 - X), PLAIN.full(start), (0, end), linear=D)
        ds = dk.solve(
            problem, dk.GdDORK(4), dt=0.05, rank=RANK, save_every=0.1, store=store, resume=True
        )

    def rhs(t, x):
        return (D @ x.reshape(start.shape)).ravel() + x * (1 - x)

    exact = solve_ivp(rhs, (0, 0.2), start.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    assert ds.sizes["time"] == 3
    assert distance(last(xr.open_zarr(store)), exact.reshape(start.shape)) < 1e-4
