"""Models as people write them, which a lazy or sampled evaluation could get wrong unnoticed."""

import numpy as np
import pytest
import scipy.stats as st
from scipy.sparse.linalg import LinearOperator

import dorkdask as dk
from tests.run.run_cases import distance, field

X = np.linspace(0, 1, 60)[:, None]
BUMP = np.sin(np.pi * X)
K = np.linspace(1, 2, 80)


def model(rhs, initial=BUMP, k=K, end=1, **more):
    return dk.Ensemble(rhs, lambda p: initial, (0, end), parameters={"k": k}, **more)


@pytest.mark.parametrize("rank", [{"tol": 1e-6}, {"rank": 20}])
@pytest.mark.parametrize(
    "switch", [lambda u, k: np.where(u > k, 5.0, 0), lambda u, k: np.tanh(np.clip(u - k, 0, None))]
)
def test_a_threshold_that_few_members_cross_is_not_missed(switch, rank):
    bump = np.sin(np.linspace(0, np.pi, 400))[:, None]
    rare = model(
        lambda t, u, p: switch(u, p["k"]) - 0.1 * u, bump, st.norm(1.7, 0.25), 0.2, size=2000
    )
    full = dk.monte_carlo(rare, dt=0.05)
    assert 0 < (field(full)[-1].max(axis=1) > 0.981).sum() < 15
    assert distance(dk.solve(rare, dt=0.05, **rank), full) < 1e-5


@pytest.mark.parametrize(("offset", "dtype", "error"), [(300, "f4", 3e-3), (1e5, "f8", 1e-4)])
@pytest.mark.parametrize("cube", [lambda v: v**3, lambda v: v * v * v])
def test_a_power_of_a_small_anomaly_keeps_its_digits(cube, offset, dtype, error):
    bump, k = np.sin(np.linspace(0, np.pi, 400))[:, None], np.linspace(1, 2, 1000)
    cubic = model(lambda t, u, p: -p["k"] * cube(u - offset), (offset + bump).astype(dtype), k, 0.2)
    ds = dk.solve(cubic, dt=0.01, rank=5, nonlinear="exact")
    assert abs(field(ds)[-1].T - offset - bump / np.sqrt(1 + 0.4 * k * bump**2)).max() < error


@pytest.mark.parametrize("rank", [{}, {"tol": 1e-8}])
@pytest.mark.parametrize("width", [1, 80])
def test_rhs_may_fill_one_buffer_again(rank, width):
    buffer = np.zeros((60, width))

    def rhs(t, X):
        buffer[0] = np.cos(t)
        return buffer

    problem = dk.Problem(rhs, np.ones((60, 80)), (0, 1))
    ds = (dk.solve if rank else dk.monte_carlo)(problem, dk.GdDORK(4), dt=0.1, **rank)
    np.testing.assert_allclose(field(ds)[-1, :, 0], 1 + np.sin(1), rtol=1e-6)


@pytest.mark.parametrize("reduce", [np.max, np.min])
def test_the_extreme_of_a_sweep_is_refused(reduce):
    with pytest.raises(ValueError, match="other members"):
        dk.solve(model(lambda t, u, p: -p["k"] / reduce(p["k"]) * u), dt=0.5, rank=2)


def test_a_pulse_between_measurements_counts_as_discarded():
    def rhs(t, u, p):
        return (0.325 < t < 0.375) * 20 * np.exp(-400 * (X - p["k"] + 1) ** 2) - u

    ds = dk.solve(model(rhs), dt=0.01, rank=5)
    error = distance(ds, dk.monte_carlo(model(rhs), dt=0.01))
    assert 0.01 < error / 3 < ds.discarded[-1] < 10 * error


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_spare_modes_see_the_last_members_from_the_first_step(start):
    late = model(
        lambda t, u, p: np.where(p["k"] > 1.7, np.sin(9 * X * p["k"]), 0),
        start + 0 * X,
        linear=-np.diag(X[:, 0]),
    )
    ds, full = dk.solve(late, dt=0.05, rank=20), dk.monte_carlo(late, dt=0.05)
    assert distance(field(ds)[1:], field(full)[1:]) < 1e-10


def test_a_linear_operator_works_from_either_side():
    A = np.eye(60, k=1) - np.eye(60)
    L = LinearOperator(A.shape, lambda v: A @ v, lambda v: A.T @ v)
    expected = dk.monte_carlo(model(lambda t, u, p: p["k"] * (A @ (u * u))), dt=0.1)
    advised = model(lambda t, u, p: p["k"] * ((u * u).T @ L.T).T)
    assert distance(dk.solve(advised, dt=0.1, tol=1e-8), expected) < 1e-7
    plain = model(lambda t, u, p: p["k"] * (L @ (u * u)))
    assert distance(dk.solve(plain, dt=0.1, tol=1e-8), expected) < 1e-7
    assert distance(dk.monte_carlo(advised, dt=0.1), expected) < 1e-13
    with pytest.raises(TypeError, match="no rmatvec"):
        dk.solve(model(None, linear=LinearOperator(A.shape, lambda v: A @ v)), dt=0.1, rank=2)


def test_an_implicit_solve_gives_matvec_plain_vectors():
    rates = -np.linspace(1, 2, 60)
    L = LinearOperator((60, 60), lambda v: rates * v, lambda v: rates * v)
    ds = dk.solve(model(None, linear=L), dk.IMEX(1), dt=0.5, rank=1)
    np.testing.assert_allclose(field(ds)[-1, 0], BUMP[:, 0] / (1 - 0.5 * rates) ** 2, atol=1e-10)
