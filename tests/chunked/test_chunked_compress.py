"""`compress` is near the best, and the same whatever the chunks."""

import dask.array as da
import numpy as np
import pytest

import dorkdask as dk
from tests.chunked.layouts import RANK, distance, with_spectrum

K = np.arange(120)
SPECTRA = {
    "tenfold decay": 10.0**-K,
    "nearly flat": 1 - K / 1200,
    "harmonic": 1 / (1 + K),
    "signal above a floor": np.where(K < 14, 1, 0.7),
}


@pytest.mark.parametrize("options", [{"rank": RANK}, {"tol": 1e-2}], ids=str)
def test_the_result_does_not_depend_on_the_layout(layout, options):
    A = layout.states()[0].to_dense() + layout.step()
    expected, X = (dk.compress(M, **options) for M in (A, layout.full(A)))
    assert (X.rank, X.dtype) == (expected.rank, layout.dtype)
    assert distance(X, expected) < layout.accuracy
    values = np.linalg.svd(A, compute_uv=False)
    best = np.linalg.norm(values[X.rank :]) / np.linalg.norm(values)
    assert distance(X, A) < min(1.01 * best + layout.accuracy, options.get("tol", 1))
    assert distance(X.U[:, :2], expected.U[:, :2]) < layout.accuracy


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("chunks", [None, (110, -1), (160, 70)], ids=str)
def test_the_error_is_within_one_percent_of_the_best(spectrum, dtype, chunks):
    values = SPECTRA[spectrum]
    A = with_spectrum(values, (300, 130), dtype)
    X = dk.compress(A if chunks is None else da.from_array(A, chunks), rank=12)
    assert np.linalg.norm(X.to_dense() - A) < 1.01 * np.linalg.norm(values[12:])


def test_chunked_factors_stay_chunked():
    L, R = (np.random.default_rng(size).standard_normal((size, 6)) for size in (90, 50))
    X = dk.LowRank(da.from_array(L, (40, 4)), da.from_array(R, (20, 6)))
    Y = dk.compress(X - 1, tol=1e-10)
    assert (Y.U.chunks, Y.Z.chunks) == (((40, 40, 10), (7,)), ((20, 20, 10), (7,)))
    assert distance(Y, L @ R.T - 1) < 1e-13


@pytest.mark.parametrize("dtype", ["int16", "bool", ">f8"])
def test_other_types_are_converted(dtype):
    A = (np.arange(60)[:, None] % 3 == np.arange(20) % 3).astype(dtype)
    assert distance(dk.compress(da.from_array(A, (25, 20)), rank=3), A.astype(float)) < 1e-14


def test_what_lies_under_a_mask_is_never_used():
    A = np.ma.masked_equal([[1.0, 2.0], [1e20, 4.0], [5.0, 6.0]], 1e20)
    with pytest.raises(dk.DorkValueError, match="masked entries"):
        dk.compress(A, rank=1)
    with pytest.raises(dk.DorkValueError, match="NaN"):
        dk.compress(da.from_array(A, chunks=(2, 2)), rank=1)


def test_modes_that_cannot_fit_are_refused_without_a_cluster():
    A = da.ones((10**12, 40), chunks=(10**10, -1))
    with pytest.raises(dk.DorkValueError, match=r"TiB of memory.*start a distributed\.Client"):
        dk.compress(A, rank=10)
