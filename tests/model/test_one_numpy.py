"""A function of all members that runs by default also runs on factors, traced or not."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dorkdask as dk
from tests.model.routes import relative

x, k = np.linspace(0, 1, 12)[:, None], np.linspace(1, 2, 20)
START = 0.5 + np.exp(-9 * x**2) / k
reverse = dk.linear_map(lambda v: np.asarray(v)[::-1])


def written_into_zeros(t, u, p):
    du = np.zeros(u.shape)
    du[1:] = p["k"] * (u[:-1] - u[1:])
    return du


def error_on_factors(rhs, reference=None, **how):
    model = dk.Ensemble(rhs, START, (0, 0.5), parameters={"k": k})
    ds = dk.solve(model, tol=1e-5, pilots="all", **how)

    def flat(t, y):
        return (reference or rhs)(t, y.reshape(START.shape), {"k": k}).ravel()

    exact = solve_ivp(flat, (0, 0.5), START.ravel(), rtol=1e-9, atol=1e-12).y[:, -1]
    return relative(ds.isel(time=-1).dork.field().values.T.ravel(), exact)


STEPS = pytest.mark.parametrize("how", [{}, {"integrator": dk.GdDORK(4), "dt": 0.05}])


@STEPS
@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, u, p: -p["k"] * u * np.max(u, axis=0),
        lambda t, u, p: -u * np.prod(u[:3], axis=0),
        lambda t, u, p: reverse(u) - p["k"] * u,
        written_into_zeros,
    ],
)
def test_what_only_the_graph_can_do(rhs, how):
    assert error_on_factors(rhs, **how) < 1e-4


@STEPS
def test_what_neither_the_graph_nor_a_lazy_expression_can_do(how):
    def rhs(t, u, p):
        return np.sort(u, axis=0) - p["k"] * u[::-1]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert error_on_factors(rhs, **how) < 1e-4
    assert any(f"{__file__}, line {rhs.__code__.co_firstlineno}" in str(w.message) for w in caught)


class Reader:
    """Goes through a file of forcing once, and cannot go back."""

    def __init__(self):
        self.rows, self.until, self.row = iter([1.0, 1.0, 1.0]), -1, None

    def __call__(self, t, u, p):
        if t > self.until:
            self.row, self.until = next(self.rows), t + 0.3
        return self.row - p["k"] * u


def test_a_function_that_reads_ahead_is_not_asked_for_later_times_first():
    how = {"integrator": dk.GdDORK(4), "dt": 0.05}
    reader = Reader()
    assert error_on_factors(reader, lambda t, u, p: 1 - p["k"] * u, **how) < 1e-4
    assert reader.until == pytest.approx(0.7, abs=0.06)


@pytest.mark.parametrize("run", [dk.monte_carlo, lambda model, dt: dk.solve(model, dt=dt, rank=3)])
def test_a_function_that_keeps_a_log_sees_every_step(run):
    times = []

    def rhs(t, u, p):
        times.append(t)
        return -u

    run(dk.Ensemble(rhs, START, (0, 1), parameters={"k": k}), dt=0.25)
    assert {0, 0.25, 0.5, 0.75} <= set(times)
