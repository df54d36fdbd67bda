"""What holds in every step, and over long runs."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import dorkdask as dk
from dorkdask.problems.stencils import laplacian
from tests.integrators.equations import (
    EVERY,
    ROBUST,
    error,
    exact,
    final,
    full_order,
    name_of,
    riccati,
)
from tests.retractions.matrices import skewness, slope

ONE_OF_EACH = [integrator for integrator in EVERY if getattr(integrator, "order", 2) == 2]


@pytest.mark.parametrize("integrator", [dk.GdDORK(1), dk.SoDORK(1)], ids=name_of)
@pytest.mark.slow
def test_modes_are_orthonormal_after_ten_thousand_steps(integrator):
    R = np.random.default_rng(0).standard_normal((14, 14))
    problem = dk.Problem(None, riccati()[0].initial, (0, 1), linear=R - R.T)
    ds = dk.solve(problem, integrator, dt=1e-4, rank=3)
    U = ds.modes.isel(time=-1).transpose(..., "mode").values
    assert abs(U.T @ U - np.eye(3)).max() < 1e-13
    assert error(final(ds), scipy.linalg.expm(R - R.T) @ problem.initial) < 1e-2


@pytest.mark.parametrize("integrator", ONE_OF_EACH, ids=name_of)
def test_modes_move_in_proportion_to_the_step(integrator):
    problem, steps, moved = riccati(complex, sides=1)[0], [1e-2, 1e-4, 1e-6], []
    for dt in steps:
        ds = dk.solve(
            replace(problem, t_span=(0, 3 * dt)), integrator, dt=dt, rank=3, save_every=dt
        )
        moved.append(abs(ds.modes.diff("time")).max().item())
    assert slope(steps, moved) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("rank", [4, dk.Adaptive(1e-6), dk.Adaptive(1e-6, angle=0.1)], ids=repr)
@pytest.mark.parametrize("integrator", ONE_OF_EACH, ids=name_of)
def test_zero_stays_zero_and_rest_stays_at_rest(integrator, rank):
    zero = dk.Problem(lambda t, X: X * (1 - X), np.zeros((9, 7)), (0, 1))
    X = dk.solve(zero, integrator, dt=0.25, rank=rank).dork.state(1)
    assert X.norm() == 0 and skewness(X) < 1e-14
    still = dk.Problem(lambda t, X: 0.0, riccati()[0].initial, (0, 1))
    assert error(final(dk.solve(still, integrator, dt=0.25, rank=rank)), still.initial) < 1e-14


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (6, 1), (5, 3), (3, 5)])
@pytest.mark.parametrize("integrator", [i for i in ROBUST if i in ONE_OF_EACH], ids=name_of)
def test_the_largest_possible_rank(integrator, shape):
    initial = np.random.default_rng(0).uniform(size=shape)
    problem = dk.Problem(lambda t, X: X * (1 - X), initial, (0, 1))
    expected = initial / (initial + (1 - initial) / np.e)
    assert error(final(dk.solve(problem, integrator, dt=0.1, rank=min(shape))), expected) < 3e-3


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("integrator", ONE_OF_EACH, ids=name_of)
def test_single_precision_keeps_its_type(integrator, dtype):
    problem, expected = riccati(complex if dtype == "complex64" else float, sides=1)
    single = replace(problem, initial=problem.initial.astype(dtype))
    ds = dk.solve(single, integrator, dt=1 / 16, rank=3)
    assert ds.modes.dtype == ds.coefficients.dtype == dtype
    assert error(final(ds), expected) < 5e-3


def test_discarded_tells_a_rank_that_is_enough_from_one_that_is_not():
    problem = dk.problems.schroedinger(48)  # it neither damps errors nor amplifies them
    expected, errors = full_order(problem, None, 0.02), []
    for rank in (2, 5, 10):
        ds = dk.solve(problem, dt=0.02, rank=rank, nonlinear="exact")
        errors.append(error(final(ds), expected))
        assert 1 / 3 < ds.discarded[-1] / errors[-1] < 3
    assert errors[0] > 1e3 * errors[-1]


def test_a_logistic_ensemble_stays_bounded_and_accurate_to_t_100():
    x, rates = np.linspace(0, 10, 30), np.linspace(0.25, 0.5, 16)
    A, initial = 0.1 * laplacian(30, x[1], "mirror"), 0.02 + 0.3 * np.exp(-(x[:, None] ** 2))
    ensemble = dk.Ensemble(
        lambda t, u, p: p["rate"] * u * (1 - u),
        lambda p: initial,
        (0, 100),
        linear=A,
        parameters={"rate": rates},
    )
    field = dk.solve(ensemble, dt=0.1, save_every=10, rank=12).dork.field()
    assert 0 < field.min() and field.max() < 1 + 1e-6
    expected = np.tile(initial, 16)
    for state in field.transpose("time", "x", "member").values[1:]:
        expected = exact(lambda t, u: A @ u + rates * u * (1 - u), expected, 10, rtol=1e-9)
        assert error(state, expected) < 3e-4
    assert error(state, expected) < 1e-6
