"""Small equations, and their solutions by SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

import dorkdask as dk

SERIES = [family(order) for family in (dk.DORK, dk.SoDORK) for order in (1, 2, 3, 4)]
ROBUST = [
    *(family(order) for family in (dk.GdDORK, dk.ProjectedRK) for order in (1, 2, 3, 4)),
    *(
        family(order)
        for family in (dk.ProjectorSplitting, dk.BUG, dk.IMEX, dk.ExponentialRK)
        for order in (1, 2)
    ),
    *(dk.ExponentialRK(order, integrating_factor=True) for order in (1, 2)),
    dk.CrankNicolsonLeapfrog(),
]
EVERY = SERIES + ROBUST


def order_of(integrator):
    return getattr(integrator, "order", 2)


def name_of(integrator):
    lawson = getattr(integrator, "integrating_factor", False)
    return f"{'Lawson' if lawson else type(integrator).__name__}{order_of(integrator)}"


def exact(derivative, initial, end, method="DOP853", rtol=1e-12):
    """The state at `end`, where ``derivative(t, X)`` works on arrays."""

    def flat(t, y):
        return derivative(t, y.reshape(initial.shape)).ravel()

    solution = solve_ivp(flat, (0, end), initial.ravel(), method, [end], rtol=rtol, atol=rtol / 100)
    assert solution.success
    return solution.y[:, -1].reshape(initial.shape)


def final(ds):
    """The last state of a run as a matrix, whatever its dimensions are called."""
    return ds.dork.state(float(ds.time[-1])).to_dense()


def full_order(problem, integrator, dt):
    """The last state of the full-order run with the same time scheme, as a matrix."""
    field = dk.monte_carlo(problem, integrator, dt=dt)["field"].isel(time=-1)
    columns = "member" if "member" in field.dims else "y"
    return field.transpose(..., columns).values.reshape(problem.shape)


def error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def orders(problem, integrator, expected, steps, **options):
    """The order that each halving of the step shows."""
    runs = (dk.solve(problem, integrator, dt=dt, **options) for dt in steps)
    errors = np.array([error(final(ds), expected) for ds in runs])
    return np.log2(errors[:-1] / errors[1:])


def riccati(dtype=float, sides=0):
    """A nonlinear equation that depends on time and keeps rank 3, and its solution at t = 1."""
    random = np.random.default_rng(0)

    def matrix(m, n):
        A = random.standard_normal((m, n))
        return (A + 1j * random.standard_normal((m, n)) if dtype is complex else A) / (2 * m**0.5)

    A, B, C, D, E = (matrix(*shape) for shape in [(14, 14), (11, 11)] * 2 + [(11, 14)])
    initial = np.linalg.qr(matrix(14, 3))[0] * [1, 0.7, 0.5] @ np.linalg.qr(matrix(11, 3))[0].T

    def rhs(t, X):
        return np.cos(2 * t) * (C @ X) + np.sin(t + 1) * (X @ D) + X @ (E @ X)

    def derivative(t, X):
        return rhs(t, X) + (sides > 0) * A @ X + (sides > 1) * X @ B.T

    problem = dk.Problem(rhs, initial, (0, 1), linear=[None, A, (A, B)][sides])
    return problem, exact(derivative, initial, 1)


def turning(values, size=30):
    """An equation that turns both subspaces of ``diag(values)``, and its solution at t = 1."""
    random = np.random.default_rng(0)
    A, B = ((R - R.T) / 2 for R in random.uniform(size=(2, size, size)))
    initial = np.diag(np.pad(values, (0, size - len(values))))

    def rhs(t, X):
        return A @ X + X + X @ B.T

    return dk.Problem(rhs, initial, (0, 1)), exact(rhs, initial, 1)
