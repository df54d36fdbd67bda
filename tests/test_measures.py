"""Each error measure against its definition, in dense NumPy."""

import numpy as np
import pytest
from numpy.linalg import norm

import dorkdask as dk
from dorkdask import measures
from tests.retractions.matrices import best, normal, with_spectrum

SHAPE = (40, 28)


def rhs(u):
    return np.tri(40) @ u + np.sin(3 * u) - u * u


@pytest.fixture(params=[float, complex])
def states(request):
    random = np.random.default_rng(0)
    X = with_spectrum(random, SHAPE, [1, 0.6, 0.3], request.param)
    return X, X.to_dense() + 0.1 * normal(random, SHAPE, request.param)


def test_errors_of_a_retraction(states):
    X, full = states
    Q, _ = np.linalg.qr(full @ X.Z)
    swept, arguments = Q @ Q.conj().T @ full, (X, full - X.to_dense(), dk.SubspaceIteration())
    assert measures.local(*arguments) == pytest.approx(norm(swept - full))
    assert measures.projection_retraction(*arguments) == pytest.approx(norm(swept - best(full, 3)))


def test_errors_of_a_state(states):
    X, full = states
    assert measures.total(full, X) == pytest.approx(norm(full - X.to_dense()))
    for rank in (1, 3, 10):
        assert measures.normal_closure(full, rank) == pytest.approx(norm(full - best(full, rank)))


def test_errors_of_the_dynamics(states):
    X, full = states
    F, V = rhs(X.to_dense()), np.linalg.qr(X.Z)[0]
    across = (np.eye(40) - X.U @ X.U.conj().T) @ F @ (np.eye(28) - V @ V.conj().T)
    assert measures.dynamical_closure(rhs, full, X) == pytest.approx(norm(rhs(full) - F))
    assert measures.dirac_frenkel(rhs, full, X) == pytest.approx(norm(rhs(full) - (F - across)))


def test_a_tiny_difference_of_huge_matrices_keeps_its_digits():
    random = np.random.default_rng(1)
    full = with_spectrum(random, (100_000, 100_000), [1, 0.5, 1e-11])
    assert measures.normal_closure(full, 2) == pytest.approx(1e-11, rel=1e-3, abs=0)
    assert measures.total(full, dk.compress(full, rank=2)) == pytest.approx(1e-11, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    "measure",
    [
        measures.total,
        lambda full, X: measures.dynamical_closure(np.sin, full, X),
        lambda full, X: measures.dirac_frenkel(np.sin, full, X),
    ],
)
def test_bad_states_are_refused(states, measure):
    X, full = states
    for wrong in (full.T, full[:1], full[:, :1]):  # the last two would broadcast
        with pytest.raises(dk.DorkValueError, match="shape"):
            measure(wrong, X)
    with pytest.raises(dk.DorkTypeError, match="LowRank"):
        measure(X, full)
