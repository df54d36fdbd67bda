"""How often a stored matrix is read, and which blocks a product touches."""

import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr

import dorkdask as dk
from dorkdask.algebra import image
from dorkdask.analysis.decompose import unfolding
from dorkdask.tall import products
from tests.chunked.layouts import Layout, chunks, distance, stored, with_spectrum

SHAPE = (200, 30)
SWEEPS = [dk.SubspaceIteration(), dk.Robust()]


def count_reads(folder, method, modes, blocks):
    layout = Layout(chunks(modes, -1) if modes else np.asarray, shape=SHAPE)
    (plain, X), step = layout.states(), layout.step()
    array, reads = stored(step, blocks, folder)
    Y = dk.retract(X, array, method)
    assert distance(Y, dk.retract(plain, step, method)) < layout.accuracy
    return reads()


@pytest.mark.parametrize("method", SWEEPS, ids=repr)
@pytest.mark.parametrize("modes", [None, 64, 45], ids="modes in {}".format)
@pytest.mark.parametrize(
    ("blocks", "expected"), [((64, 30), 1), ((7, 30), 1), ((64, 16), 2), ((200, 8), 2)], ids=str
)
def test_a_sweep_reads_whole_rows_once_and_other_chunks_twice(
    tmp_path, method, modes, blocks, expected
):
    assert count_reads(tmp_path, method, modes, blocks) == expected


def test_short_chunks_that_are_too_wide_to_join_are_read_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(image, "_JOINED_BYTES", 2000)
    assert count_reads(tmp_path, dk.Robust(), 64, (7, 30)) == 2


def test_each_iteration_is_one_read(tmp_path):
    assert count_reads(tmp_path, dk.GradientDescent(dk.Robust(), 3), 64, (64, 30)) == 3


def test_a_sum_of_stored_matrices_reads_each_once(tmp_path_factory):
    layout = Layout(shape=SHAPE)
    (plain, X), step = layout.states(), layout.step()
    (A, first), (B, second) = (
        stored(M, (64, 30), tmp_path_factory.mktemp("term")) for M in (step, step[::-1])
    )
    Y = dk.retract(X, 0.1 * X + A - B, dk.Robust())
    assert (first(), second()) == (1, 1)
    assert distance(Y, dk.retract(plain, 0.1 * plain + step - step[::-1], dk.Robust())) < 1e-13


def test_compress_reads_once_if_the_singular_values_fall_fast(tmp_path):
    values = 0.5 ** np.arange(60)
    A = with_spectrum(values, (400, 60))
    array, reads = stored(A, (150, 60), tmp_path)
    error = np.linalg.norm(dk.compress(array, rank=20).to_dense() - A)
    assert error < 1.01 * np.linalg.norm(values[20:])
    assert reads() == 1


def test_a_sparse_product_touches_only_the_blocks_that_it_couples(tmp_path):
    V = np.random.default_rng(0).standard_normal((400, 3))
    array, reads = stored(V, (50, 3), tmp_path)
    D = scipy.sparse.diags_array([1.0, -2.0, 3.0], offsets=[-1, 0, 1], shape=(400, 400)).tocsr()
    product = products.multiply(D, da.from_zarr(array))
    np.testing.assert_allclose(product.blocks[4], (D @ V)[200:250])
    assert reads() == 3 / 8
    np.testing.assert_allclose(product, D @ V)


def test_a_sparse_matrix_is_cut_up_once_unless_it_changes_and_is_not_kept():
    V = np.random.default_rng(0).standard_normal((60, 3))
    D = scipy.sparse.random_array((45, 60), density=0.1, dtype=complex, format="csr")
    lazy, before = da.from_array(V, (25, 3)), set(products._held)
    first, second = (set(products.multiply(D, lazy).dask.layers) for _ in range(2))
    assert any(name.startswith("operand") for name in first & second)
    D.data[:] = 1j * np.arange(D.nnz)
    np.testing.assert_allclose(products.multiply(D, lazy), D @ V)
    np.testing.assert_allclose(products.multiply_adjoint(D, lazy[:45]), D.conj().T @ V[:45])
    del D
    assert set(products._held) <= before


def test_chunks_that_are_joined_do_not_pile_up_in_memory(monkeypatch):
    monkeypatch.setattr(unfolding, "_LOADED_BYTES", 0)
    monkeypatch.setattr(unfolding, "_LEAST_COLUMNS", 8)
    A, read, held = with_spectrum(0.1 ** np.arange(9), (48, 90)), [], []

    class File:
        shape, dtype, ndim = A.shape, A.dtype, A.ndim

        def __getitem__(self, region):
            block = A[region].copy()
            read.append(weakref.ref(block))
            held.append(sum(one() is not None for one in read))
            return block

    lazy = da.from_array(File(), (4, -1), name=False, meta=np.empty((0, 0)))
    with dask.config.set(scheduler="synchronous"):
        dk.decompose(xr.DataArray(lazy, dims=("time", "x")), columns="time", rank=2, center=True)
    assert max(held) <= lazy.npartitions // 4
