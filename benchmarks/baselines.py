"""The leapfrog step of Fisher-KPP at full order, as fast as we can write it."""

import time

import numba
import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu
from timing import DT, LEAPFROG, kpp

import dorkdask as dk


def _start(points, members):
    """The diagonals of I - dt D, the rates, and the states after 1, 2 and 4 steps."""
    model = kpp(points, members, 4)
    ds = dk.monte_carlo(model, LEAPFROG, dt=DT, save_every=DT)
    diagonals = [(k == 0) - DT * model.linear.diagonal(k) for k in (-1, 0, 1)]
    return diagonals, ds.rate.values, *(ds.field.values[i].T.copy() for i in (1, 2, 4))


@numba.njit(fastmath=True)
def _compiled(before, u, growth, lower, inverse, upper, work, steps):
    points, members = u.shape
    for _ in range(steps):
        for j in range(members):
            work[0, j] = before[0, j] + growth[j] * u[0, j] * (1 - u[0, j])
        for i in range(1, points):
            for j in range(members):
                explicit = before[i, j] + growth[j] * u[i, j] * (1 - u[i, j])
                work[i, j] = explicit - lower[i] * work[i - 1, j]
        solved = np.zeros(members)
        for i in range(points - 1, -1, -1):
            for j in range(members):
                solved[j] = (work[i, j] - upper[i] * solved[j]) * inverse[i]
                before[i, j] = 2 * solved[j] - before[i, j]
        before, u = u, before
    return u


def compiled_entry_time(points):
    """Seconds for each entry and step of a Numba kernel, in blocks that stay in the cache."""
    times = []
    for members in (16, 24, 32):
        (lower, diagonal, upper), rate, before, u, expected = _start(points, members)
        lower, upper = np.append(0, lower), np.append(upper, 0)
        for i in range(1, points):
            lower[i] /= diagonal[i - 1]
            diagonal[i] -= lower[i] * upper[i - 1]
        arguments = before, u, DT * rate, lower, 1 / diagonal, upper, np.empty_like(u)
        np.testing.assert_allclose(_compiled(*arguments, 2), expected, atol=1e-12)
        steps = 2 * (10**6 // points)
        began = time.perf_counter()
        _compiled(*arguments, steps)
        times.append((time.perf_counter() - began) / (steps * points * members))
    return min(times)


def _tridiagonal(diagonals):
    *factors, _ = lapack.dgttrf(*diagonals)
    return lambda B: lapack.dgttrs(*factors, B, overwrite_b=True)[0]


def _sparse(diagonals):
    return splu(scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csc")).solve


SOLVERS = {"LAPACK": _tridiagonal, "SuperLU": _sparse}


def numpy_step_time(points, members, solver, steps=20):
    """Seconds for a step of the whole matrix in NumPy, with one of SciPy's solvers."""
    diagonals, rate, before, u, expected = _start(points, members)
    before, u = np.asfortranarray(before), np.asfortranarray(u)
    solve = SOLVERS[solver](diagonals)
    for step in range(steps + 2):
        if step == 2:
            np.testing.assert_allclose(u, expected, atol=1e-12)
            began = time.perf_counter()
        before, u = u, 2 * solve(before + DT * rate * u * (1 - u)) - before
    return (time.perf_counter() - began) / steps
