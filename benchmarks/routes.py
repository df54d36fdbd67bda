"""Pilots against retractions of the whole state, on a case that suits each, in CPU time.

    python benchmarks/routes.py

Errors are those of the whole last state, against a run at full order with a far smaller tolerance.
"""

import time

import dask
import numpy as np
from scipy.integrate import solve_ivp
from tables import header, row
from threadpoolctl import threadpool_limits

import dorkdask as dk
from dorkdask.evaluation.native import jit


def last(ds):
    return ds.isel(time=-1).dork.field().transpose("x", ...).values


def race(title, truth, runs):
    for name, run in runs.items():
        jit.forget()
        began = time.process_time()
        result = run()
        seconds = time.process_time() - began
        state = result if isinstance(result, np.ndarray) else last(result)
        error = np.linalg.norm(state - truth) / np.linalg.norm(truth)
        row(title, name, f"{seconds:.2f} s", f"{error:.0e}")
        title = ""


def ensemble(points=200, members=20_000):
    model = dk.problems.fisher_kpp(points, members)
    runs = {
        "Pilots, the default": lambda: dk.solve(model),
        'Retractions, with `pilots="all"`': lambda: dk.solve(model, pilots="all"),
        "Full order, with `monte_carlo`": lambda: dk.monte_carlo(model),
    }
    race(f"Fisher-KPP, {points} × {members:,}", last(dk.monte_carlo(model, tol=1e-7)), runs)


def matrix_equation(points=1024):
    problem = dk.problems.schroedinger(points)
    A, B = problem.linear

    def slope(t, y):
        X = y.reshape(points, points)
        return (A @ X + X @ B.T + problem.rhs(t, X)).ravel()

    def by_scipy(method, rtol):
        start, span = problem.initial.to_dense().ravel(), problem.t_span
        solved = solve_ivp(slope, span, start, method, span[1:], rtol=rtol, atol=rtol)
        return solved.y.reshape(points, points)

    runs = {
        "Retractions, the default": lambda: dk.solve(problem),
        "Retractions, with `GdDORK(4)`": lambda: dk.solve(problem, dk.GdDORK(4)),
        "Full order, with `solve_ivp`": lambda: by_scipy("RK45", 1e-5),
    }
    race(f"Schrödinger, {points:,} × {points:,}", by_scipy("DOP853", 1e-8), runs)


if __name__ == "__main__":
    header("Case", "Route", "Time", "Error")
    with dask.config.set(num_workers=1), threadpool_limits(1):
        dk.solve(dk.problems.fisher_kpp(50, 2000))  # the imports that a first run makes
        ensemble()
        matrix_equation()
