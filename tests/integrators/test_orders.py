"""Measured orders of convergence, against SciPy's solution."""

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
    order_of,
    orders,
    riccati,
    turning,
)

STEPS = (1 / 16, 1 / 32)
SSP3 = dk.Tableau([[], [1], [1 / 4, 1 / 4]], [1 / 6, 1 / 6, 2 / 3])
MIDPOINT = dk.Tableau([[0, 0], [1 / 2, 0]], [0, 1])
THREE_EIGHTHS = dk.Tableau([[], [1 / 3], [-1 / 3, 1], [1, -1, 1]], [1 / 8, 3 / 8, 3 / 8, 1 / 8])


@pytest.mark.parametrize(("dtype", "sides"), [(float, 0), (complex, 1)])
@pytest.mark.parametrize("integrator", EVERY, ids=name_of)
def test_order_when_rhs_depends_on_time(integrator, dtype, sides):
    problem, expected = riccati(dtype, sides)
    measured = orders(problem, integrator, expected, STEPS, rank=3)
    assert measured == pytest.approx(order_of(integrator), abs=0.1)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "integrator",
    [dk.GdDORK(3), *(scheme for scheme in ROBUST if isinstance(scheme, dk.ExponentialRK))],
    ids=name_of,
)
def test_order_with_a_linear_part_on_both_sides(integrator, dtype):
    problem, expected = riccati(dtype, sides=2)
    measured = orders(problem, integrator, expected, STEPS, rank=3)
    assert measured == pytest.approx(integrator.order, abs=0.1)


@pytest.mark.parametrize("family", [dk.DORK, dk.SoDORK, dk.GdDORK, dk.ProjectedRK])
@pytest.mark.parametrize(("tableau", "order"), [(MIDPOINT, 2), (SSP3, 3), (THREE_EIGHTHS, 4)])
def test_order_of_a_given_tableau(family, tableau, order):
    problem, expected = riccati()
    assert family(tableau=tableau).order == order
    measured = orders(problem, family(tableau=tableau), expected, STEPS, rank=3)
    assert measured == pytest.approx(order, abs=0.1)


def test_order_of_automatic_gd_dork():
    problem, expected = riccati()
    integrator = dk.GdDORK(4, retraction=dk.GradientDescent(dk.Robust(), tol=1e-12))
    assert orders(problem, integrator, expected, STEPS, rank=3) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(
    ("values", "rank"),
    [(np.logspace(0, -14, 10), 10), ([1, 0.5, 0.1], 8)],
    ids=["graded", "overestimated"],
)
@pytest.mark.parametrize("integrator", ROBUST, ids=name_of)
def test_small_singular_values_do_not_lower_the_order(integrator, values, rank):
    problem, expected = turning(values)
    measured = orders(problem, integrator, expected, STEPS, rank=rank)
    assert measured == pytest.approx(order_of(integrator), abs=0.15)


@pytest.mark.parametrize("integrator", [dk.SoDORK(2), dk.DORK(2), dk.SoDORK(4)], ids=name_of)
def test_a_series_that_diverges_in_a_run_warns(integrator):
    problem, _ = turning(np.logspace(0, -10, 10))
    with pytest.warns(dk.DorkWarning, match="diverges"):
        dk.solve(problem, integrator, dt=1 / 40, rank=10)


def test_classic_dork_that_overflows_gives_the_cause():
    problem, _ = turning(np.logspace(0, -10, 10))
    with pytest.warns(dk.DorkWarning, match="diverges"), pytest.raises(dk.BlowUpError):
        dk.solve(problem, dk.DORK(4), dt=1 / 10, rank=10)


def stiff(sides):
    """Diffusion with ``dt ‖A‖`` in the hundreds, forced so that the solution is known."""
    x = np.arange(1, 101) / 101
    A = laplacian(100, x[0], "zero")
    waves = np.sin(np.pi * np.outer(x, [1, 2]))

    def solution(t, rate=False):
        weights = [-2 * np.sin(2 * t), np.exp(t) / 4] if rate else [np.cos(2 * t), np.exp(t) / 4]
        return dk.LowRank(waves * weights, waves)

    def rhs(t, X):
        S = solution(t)
        linear = A @ S + S @ A.T if sides == 2 else A @ S
        return solution(t, rate=True) - linear + S * S - X * X

    problem = dk.Problem(rhs, solution(0), (0, 1), linear=(A, A) if sides == 2 else A)
    return problem, solution(1).to_dense()


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("family", "sides"), [(dk.IMEX, 1), (dk.ExponentialRK, 1), (dk.ExponentialRK, 2)]
)
def test_order_when_the_linear_part_is_stiff(family, sides, order):
    problem, expected = stiff(sides)
    measured = orders(problem, family(order), expected, (1 / 64, 1 / 128), rank=8)
    assert measured == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("dt", [1, 0.1])
def test_exponential_steps_of_any_length_are_exact_without_rhs(dt):
    problem, _ = riccati(complex, sides=2)
    A, B = problem.linear
    linear = dk.Problem(None, problem.initial, (0, 1), linear=(A, B))
    expected = scipy.linalg.expm(A) @ problem.initial @ scipy.linalg.expm(B).T
    assert error(final(dk.solve(linear, dt=dt, rank=3)), expected) < 1e-13


@pytest.mark.parametrize("integrator", ROBUST, ids=name_of)
def test_order_of_the_full_order_run(integrator):
    problem, expected = riccati(complex, sides=1)
    coarse, fine = (error(full_order(problem, integrator, dt), expected) for dt in STEPS)
    assert np.log2(coarse / fine) == pytest.approx(order_of(integrator), abs=0.1)


@pytest.mark.parametrize("integrator", EVERY, ids=name_of)
def test_rhs_may_return_a_dense_array(integrator):
    problem, _ = riccati()
    dense = dk.Problem(lambda t, X: problem.rhs(t, X.to_dense()), problem.initial, (0, 1))
    runs = (final(dk.solve(given, integrator, dt=1 / 8, rank=3)) for given in (dense, problem))
    assert error(*runs) < 1e-12


def test_a_run_that_starts_later_gives_rhs_the_true_time():
    problem, _ = riccati()
    later = dk.Problem(problem.rhs, problem.initial, (2, 2.5))
    expected = exact(lambda t, X: problem.rhs(t + 2, X), problem.initial, 0.5)
    assert error(final(dk.solve(later, dk.GdDORK(4), dt=1 / 32, rank=3)), expected) < 1e-7


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: dk.GdDORK(5), "order <= 4"),
        (lambda: dk.SoDORK(0), "order"),
        (lambda: dk.BUG(3), "order <= 2"),
        (lambda: dk.ProjectorSplitting("2"), "whole number"),
        (lambda: dk.ExponentialRK(retraction=dk.Robust), "not a retraction"),
        (lambda: dk.GdDORK(retraction="robust"), "not a retraction"),
        (lambda: dk.GdDORK(4, tableau=SSP3), "order of 3"),
        (lambda: dk.GdDORK(tableau=([[]], [1])), "not a Tableau"),
        (lambda: dk.Tableau([[0.5]], [1]), "implicit"),
        (lambda: dk.Tableau([[], [1]], [1, 1]), "sum to 1"),
        (lambda: dk.Tableau([[], [1]], [1]), "matching rows"),
        (lambda: dk.Tableau([1, 2], [0.5, 0.5]), "rows of numbers"),
        (lambda: dk.solve(riccati(sides=2)[0], dk.IMEX(), dt=0.5, rank=3), "use ExponentialRK"),
    ],
)
def test_bad_settings_are_named(make, cause):
    with pytest.raises(dk.DorkError, match=cause):
        make()
