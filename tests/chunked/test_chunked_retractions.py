"""Each retraction and rank rule gives on Dask arrays what it gives on NumPy arrays."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import dorkdask as dk
from tests.chunked.layouts import LAYOUTS, RANK, distance

RETRACTIONS = [
    dk.Perturbative(3),
    dk.Perturbative("auto"),
    dk.ClassicPerturbative(3),
    dk.Robust(),
    dk.SubspaceIteration(),
    dk.GradientDescent(dk.Robust()),
    dk.GradientDescent(dk.Perturbative(1), tol=1e-4),
    dk.TruncatedSVD(),
]
RANKS = [2, 7, dk.Adaptive(1e-2), dk.Adaptive(1e-3, angle=0.1)]


def assert_same(Y, expected, X, layout):
    assert (Y.rank, Y.dtype) == (expected.rank, layout.dtype)
    assert distance(Y, expected) < layout.accuracy
    for factor, before in ((Y.U, X.U), (Y.Z, X.Z)):
        assert type(factor) is type(before)
        assert np.asarray(factor).dtype == layout.dtype
        if isinstance(factor, da.Array):
            assert factor.chunks == (before.chunks[0], (Y.rank,))
    U = np.asarray(Y.U)
    assert distance(U.conj().T @ U, np.eye(Y.rank)) < layout.accuracy


def test_the_factors_are_orthonormalised_with_the_same_signs(layout):
    U, Z = layout.factors()
    expected, X = layout.states()
    assert distance(X, U @ Z.conj().T) < layout.accuracy
    assert distance(X.U, expected.U) < layout.accuracy
    values = np.linalg.svd(U @ Z.conj().T, compute_uv=False)[:RANK]
    assert distance(X.singular_values(), values) < layout.accuracy


@pytest.mark.parametrize("method", RETRACTIONS, ids=repr)
def test_retraction(layout, method):
    (plain, X), step = layout.states(), layout.step()
    expected = dk.retract(plain, step, method)
    Y = dk.retract(X, layout.full(step), method)
    assert_same(Y, expected, X, layout)
    target = plain.to_dense() + step
    best = np.linalg.norm(np.linalg.svd(target, compute_uv=False)[RANK:]) / np.linalg.norm(target)
    assert distance(Y, target) < 1.1 * best + layout.accuracy
    if not layout.deficient:  # modes that carry nothing are arbitrary
        assert distance(Y.U, expected.U) < layout.accuracy


@pytest.mark.parametrize("rank", RANKS, ids=repr)
def test_change_of_rank(layout, rank):
    (plain, X), step = layout.states(), layout.step()
    Y = dk.retract(X, layout.full(step), rank=rank)
    assert_same(Y, dk.retract(plain, step, rank=rank), X, layout)


def test_discover_rank(layout):
    (plain, X), step = layout.states(), layout.step()
    Y = dk.discover_rank(X, layout.full(step), tol=1e-3)
    assert_same(Y, dk.discover_rank(plain, step, tol=1e-3), X, layout)
    assert distance(Y, plain.to_dense() + step) <= 1e-3


def band(size):
    return scipy.sparse.diags_array([1.0, -2.0, 3.0], offsets=[-1, 0, 2], shape=(size, size))


def dense_band(size):
    return band(size).toarray()


EXPRESSIONS = {
    "factored": lambda X, A: 0.5 * X,
    "sparse on the left": lambda X, A: band(X.shape[0]) @ X,
    "sparse on the right": lambda X, A: X @ band(X.shape[1]),
    "sparse times stored": lambda X, A: band(X.shape[0]) @ (X + A),
    "dense on the left": lambda X, A: dense_band(X.shape[0]) @ (X + A),
    "term in memory": lambda X, A: X + np.eye(*X.shape) + A,
    "polynomial": lambda X, A: X * (1 - X) + X**3,
    "weighted": lambda X, A: X * A,
    "entrywise": lambda X, A: np.exp(X + A),
    "masked": lambda X, A: np.where(abs(X) > 0.01, X, A),
    "vectors": lambda X, A: np.arange(X.shape[0])[:, None] * (X + A) + np.arange(X.shape[1]),
    "adjoint": lambda X, A: (X + A).conj().T.conj().T,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
@pytest.mark.parametrize(
    "held", ["wide", "unequal chunks", "only the step", "only the modes", "complex", "float32"]
)
def test_expression(held, name):
    layout = LAYOUTS[held]
    (plain, X), A = layout.states(), layout.step()
    expected = EXPRESSIONS[name](plain.to_dense(), A)
    lazy = EXPRESSIONS[name](X, layout.full(A))
    assert distance(lazy.to_dense(), expected) < layout.accuracy
    assert lazy.norm() == pytest.approx(np.linalg.norm(expected), rel=layout.accuracy)
    scale = 0.01 / np.linalg.norm(expected)
    Y = dk.retract(X, scale * lazy, dk.Robust())
    assert distance(Y, dk.retract(plain, scale * expected, dk.Robust())) < layout.accuracy


@pytest.mark.parametrize("kind", [lambda A: A, aslinearoperator], ids=["sparse", "matrix-free"])
def test_a_step_that_is_not_an_array(layout, kind):
    plain, X = layout.states()
    step = 0.01 * scipy.sparse.eye_array(*layout.shape, dtype=layout.dtype, k=1).tocsr()
    assert (X + kind(step)).norm() == pytest.approx(
        np.linalg.norm(plain.to_dense() + step), rel=layout.accuracy
    )
    if not layout.deficient:
        assert distance(dk.retract(X, kind(step)), dk.retract(plain, step)) < layout.accuracy


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_norms_neither_overflow_nor_underflow(scale):
    layout = LAYOUTS["chunked rank axis"]
    (plain, X), A = layout.states(), layout.step()
    expected = np.linalg.norm(plain.to_dense() + A)
    assert (scale * X).norm() / scale == pytest.approx(plain.norm())
    assert (scale * X + layout.full(scale * A)).norm() / scale == pytest.approx(expected)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("method", [dk.Robust(), dk.TruncatedSVD(), dk.Perturbative(1)], ids=repr)
def test_a_value_that_is_not_finite_is_named(bad, method):
    layout = LAYOUTS["short last chunk"]
    (_, X), step = layout.states(), layout.step()
    step[-1, 3] = bad
    with pytest.raises(dk.DorkValueError, match="NaN or infinite"), dk.errors.collecting([]):
        dk.retract(X, layout.full(step), method)


def test_to_dense_refuses_a_huge_matrix_with_its_size():
    X = dk.LowRank(da.ones((10**6, 1), chunks=10**5), da.ones((10**7, 1), chunks=10**6))
    with pytest.raises(dk.DorkValueError, match=r"1000000 x 10000000 matrix needs 72\.76 TiB"):
        X.to_dense()
