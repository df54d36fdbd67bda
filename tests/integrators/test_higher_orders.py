"""Measured orders of the schemes that the automatic step uses, and of their error estimates."""

import numpy as np
import pytest
import scipy.linalg

import dorkdask as dk
from dorkdask.integrators import DormandPrince, LinearPart
from dorkdask.integrators.linear import phi
from dorkdask.integrators.schemes.chebyshev import Chebyshev
from dorkdask.integrators.schemes.embedded import embedded
from dorkdask.integrators.schemes.rosenbrock import Rosenbrock
from dorkdask.problems.stencils import derivative, laplacian
from dorkdask.run.plan.traced_model import TracedModel
from tests.integrators.equations import error, exact, orders, riccati

EXPONENTIAL = {
    f"{name}{order}": (dk.ExponentialRK(order, integrating_factor=name == "Lawson"), order)
    for name in ("ExponentialRK", "Lawson")
    for order in (3, 4)
}
ON_FACTORS = EXPONENTIAL | {
    "IMEX3": (dk.IMEX(3), 3),
    "IMEX4": (dk.IMEX(4), 4),
    "DormandPrince": (DormandPrince(), 5),
    "Chebyshev": (Chebyshev(400.0), 2),
}
ON_BLOCKS = ON_FACTORS | {"Rosenbrock": (Rosenbrock(), 3), "GdDORK4": (dk.GdDORK(4), 4)}


def members():
    """Two members of a small nonlinear system that depends on time."""
    A = np.random.default_rng(0).standard_normal((5, 5)) / 3

    def rhs(t, u, p=None):
        return np.sin(2 * t + u) - u**2 / 2

    start = np.linspace(0, 1, 10).reshape(5, 2)
    model = dk.Ensemble(rhs, start, (0, 1), linear=A, parameters={})
    return model, start, exact(lambda t, u: A @ u + rhs(t, u), start, 1, rtol=1e-13)


@pytest.mark.parametrize("name", ON_BLOCKS)
def test_order_at_full_order(name):
    (integrator, order), (model, _, expected) = ON_BLOCKS[name], members()
    runs = (dk.monte_carlo(model, integrator, dt=dt) for dt in (1 / 24, 1 / 48))
    coarse, fine = (error(ds.field.values[-1].T, expected) for ds in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("name", ON_FACTORS)
def test_order_on_factors(name):
    integrator, order = ON_FACTORS[name]
    problem, expected = riccati(complex, 2 if name in EXPONENTIAL else 1)
    # A stage has a higher rank than the solution, and these orders need its modes.
    measured = orders(problem, integrator, expected, (1 / 16, 1 / 32), tol=1e-12, witnesses=0)
    assert measured == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize("name", ON_BLOCKS)
def test_an_estimate_has_the_power_that_the_step_control_assumes(name):
    model, start, _ = members()
    flow = TracedModel(model, np.dtype(float)).dynamics.block(range(2), {})
    attempt, power = embedded(ON_BLOCKS[name][0])
    coarse, fine = (np.linalg.norm(attempt(flow, 0.3, dt, start)[1]) for dt in (0.02, 0.01))
    assert np.log2(coarse / fine) == pytest.approx(power, abs=0.2)


def third_phi(A):
    P = scipy.linalg.expm(A)
    for factorial in (1, 1, 2):
        P = np.linalg.solve(A, P - np.eye(len(A)) / factorial)
    return P


@pytest.mark.parametrize("A", [laplacian(260, 0.05, "zero"), derivative(260, 0.1)])
def test_third_phi_function_of_a_large_sparse_matrix(A):
    A, V = A - scipy.sparse.eye_array(260), np.random.default_rng(0).standard_normal((260, 2))
    assert error(phi.of_matrix(3, 1.0, A) @ V, third_phi(A.toarray()) @ V) < 1e-10


@pytest.mark.parametrize("unit", [1, 1j, 1 + 1j])
def test_exponential_of_a_large_sparse_matrix_and_its_adjoint(unit):
    A = unit * (derivative(260, 0.3) + scipy.sparse.eye_array(260, k=2))
    V, expected = np.exp(1j * np.arange(520.0)).reshape(260, 2), scipy.linalg.expm(A.toarray())
    for block in (V, V.real):
        assert error(phi.of_matrix(0, 1.0, A).act(block, False), expected @ block) < 1e-13
        assert error(phi.of_matrix(0, 1.0, A).act(block, True), expected.conj().T @ block) < 1e-13


def test_third_phi_function_of_a_pair_without_eigenvectors():
    A, X = np.eye(4, k=1) - np.eye(4), np.arange(16.0).reshape(4, 4)
    linear = LinearPart(dk.Problem(None, X, (0, 1), linear=(A, A)).matrices)
    whole = np.kron(A, np.eye(4)) + np.kron(np.eye(4), A)
    assert error(linear.phi(3, 1.0, X).ravel(), third_phi(whole) @ X.ravel()) < 1e-10
