"""Functions of the linear part, against the exponential of a block matrix."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, expm_multiply

import dorkdask as dk
from dorkdask.algebra import as_operator
from dorkdask.integrators import LinearPart
from dorkdask.integrators.linear import phi
from tests.retractions.matrices import normal, with_spectrum


def linear_part(linear):
    shape = [A.shape[0] for A in (linear if isinstance(linear, tuple) else [linear] * 2)]
    return LinearPart(dk.Problem(None, np.zeros(shape), (0, 1), linear=linear).matrices)


def band(size, lower, middle, upper):
    diagonals = [np.full(size - abs(k), v + 0.0) for k, v in ((-1, lower), (0, middle), (1, upper))]
    return scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")


def mirrored(size):
    A = band(size, 1, -2, 1).tolil()
    A[0, 1] = A[-1, -2] = 2
    return A.tocsr()


MATRICES = {
    "mild diffusion": lambda n: band(n, 1, -2, 1),
    "stiff diffusion": lambda n: 1e4 * band(n, 1, -2, 1),
    "zero flux": lambda n: 300 * mirrored(n),
    "diffusion and growth": lambda n: band(n, 100, -197, 100),
    "diffusion and drift": lambda n: band(n, 103, -200, 97),
    "upwind": lambda n: band(n, 20, -20, 0),
    "waves": lambda n: band(n, -15, 0, 15),
    "dispersion": lambda n: 10j * band(n, 1, -2, 1),
    "damped dispersion": lambda n: (100 + 3j) * band(n, 1, -2, 1),
    "zero": lambda n: band(n, 0, 0, 0),
}


def reference(k, A, B):
    """``φₖ(A) B``, from the equation that it solves."""
    size, width = B.shape
    if k == 0:
        return scipy.linalg.expm(A) @ B
    M = np.zeros((size + k * width,) * 2, np.result_type(A, B))
    M[:size, :size], M[:size, size : size + width] = A, B
    M[size:, size:] = np.eye(k * width, k=width)
    return scipy.linalg.expm(M)[:size, -width:]


def assert_near(actual, expected, size, tol=1e-11):
    actual = actual if isinstance(actual, np.ndarray) else actual.to_dense()
    assert actual.dtype == expected.dtype
    assert np.linalg.norm(actual - expected) <= tol * max(size, np.linalg.norm(expected))


@pytest.mark.parametrize("k", [0, 1, 2])
def test_numbers_keep_their_digits_near_zero(k):
    z = np.outer([1, -1], np.logspace(-12, 1.5, 40)).ravel()
    with localcontext(prec=60):
        expected = [
            (x.exp() - sum(x**j / math.factorial(j) for j in range(k))) / x**k
            for x in map(Decimal, z)
        ]
    np.testing.assert_allclose(phi.of_numbers(k, z), np.array(expected, float), rtol=5e-15)


@pytest.mark.parametrize("k", [0, 1, 2])
@pytest.mark.parametrize("size", [12, 260])
@pytest.mark.parametrize("name", MATRICES)
def test_one_matrix(name, size, k):
    A, X = MATRICES[name](size), with_spectrum(np.random.default_rng(0), (size, 3), [1, 0.5])
    part, expected = linear_part(A), reference(k, 0.7 * A.toarray(), X.to_dense())
    assert_near(part.phi(k, 0.7, X), expected, 1)
    assert_near(part.phi(k, 0.7, X.to_dense()), expected, 1)
    adjoint = part.phi(k, 0.7, as_operator(X.to_dense())).adjoint(X.U)
    assert_near(adjoint, expected.conj().T @ X.U, 1)


@pytest.mark.parametrize("k", [0, 1, 2])
def test_a_matrix_that_is_known_only_by_its_action(k):
    A, X = MATRICES["upwind"](260), normal(np.random.default_rng(0), (260, 3))
    part = linear_part(aslinearoperator(A))
    assert_near(part.phi(k, 0.7, X), reference(k, 0.7 * A.toarray(), X), 1)


@pytest.mark.parametrize("k", [0, 1, 2])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("stiff diffusion", "zero flux"),
        ("stiff diffusion", "upwind"),
        ("upwind", "waves"),
        ("waves", "diffusion and drift"),
        ("dispersion", "dispersion"),
        ("upwind", "dispersion"),
        ("diffusion and growth", "zero"),
    ],
)
def test_two_matrices(left, right, dtype, k):
    A, B = MATRICES[left](9), MATRICES[right](7)
    X = with_spectrum(np.random.default_rng(0), (9, 7), [1, 0.5], dtype)
    L = np.kron(A.toarray(), np.eye(7)) + np.kron(np.eye(9), B.toarray())
    expected = reference(k, 0.7 * L, X.to_dense().reshape(-1, 1)).reshape(9, 7)
    part = linear_part((A, B))
    for state in (X, X.to_dense(), as_operator(X.to_dense())):
        assert_near(part.phi(k, 0.7, state), expected, 1)


def test_the_unit_of_time_does_not_matter():
    A, X = MATRICES["waves"](8), normal(np.random.default_rng(0), (8, 8))
    seconds, aeons = (linear_part((c * A, c * A)) for c in (1e-20, 1))
    assert_near(seconds.phi(1, 1e20, X), aeons.phi(1, 1, X), 1)


def test_two_large_matrices_and_a_term_that_is_not_factored():
    A, B = 5 * MATRICES["mild diffusion"](520), MATRICES["waves"](510) / 5
    random = np.random.default_rng(0)
    F, V = normal(random, (520, 510)), normal(random, (510, 2))
    L = scipy.sparse.kronsum(B, A)
    M = scipy.sparse.block_array([[L, F.reshape(-1, 1)], [None, np.zeros((1, 1))]], format="csr")
    expected = expm_multiply(0.2 * M, np.eye(1, M.shape[0], M.shape[0] - 1)[0])[:-1] / 0.2
    result = linear_part((A, B)).phi(1, 0.2, as_operator(F))
    assert_near(result.apply(V), expected.reshape(F.shape) @ V, 0)


@pytest.mark.parametrize("kind", [lambda A: A, lambda A: A.toarray(), aslinearoperator])
@pytest.mark.parametrize("name", MATRICES)
def test_implicit_solves(name, kind):
    A, X = MATRICES[name](20), normal(np.random.default_rng(0), (20, 3), complex)
    solved = linear_part(kind(A)).solve(0.01, as_operator(X))
    expected = np.linalg.solve(np.eye(20) - 0.01 * A.toarray(), X)
    assert_near(solved, expected, 0)
    assert_near(solved.adjoint(X), expected.conj().T @ X, 0)


@pytest.mark.parametrize(
    ("linear", "cause"),
    [
        (np.ones((3, 2)), "square"),
        (np.eye(4), "3 rows"),
        ((np.eye(3), np.eye(3)), "2 columns"),
        (np.full((3, 3), np.nan), "NaN"),
        ("laplacian", "linear is a str"),
    ],
)
def test_a_bad_linear_part_is_named(linear, cause):
    with pytest.raises(dk.DorkError, match=cause):
        dk.Problem(None, np.ones((3, 2)), (0, 1), linear=linear)
