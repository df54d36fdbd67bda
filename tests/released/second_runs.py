"""The runs in `second-stores.tar.xz`, which commit b964315 wrote. The archive is never rewritten.

Each run is there as ``whole``, as ``stopped`` soon after the second snapshot, and as
``short``, which finished at half the time.
"""

import dataclasses

import numpy as np
import scipy.stats as st
from scipy.interpolate import interp1d

import dorkdask as dk

X, DX = np.linspace(0, 1, 16, retstep=True)
LEAPFROG = dk.CrankNicolsonLeapfrog()


def spread(u):
    return np.diff(np.pad(u, 1, mode="edge"), 2) / DX**2


def ensemble(rhs, size, initial=lambda p: 0.1 + p["a"] * np.exp(-9 * X**2), **more):
    drawn = {"k": st.uniform(1, 1), "a": st.uniform(0.3, 0.3)}
    return dk.Ensemble.from_member(
        rhs, initial, (0, 2), parameters=drawn, size=size, coords={"x": X}, **more
    )


def front(size, rate=0.02, **more):
    return ensemble(lambda t, u, p: rate * spread(u) + p["k"] * u * (1 - u), size, **more)


def bloom(size):
    def rhs(t, c, p):
        uptake = p["k"] * c["N"] / (1 + c["N"]) * np.exp(-X) * c["P"]
        return {"N": 0.01 * spread(c["N"]) - uptake, "P": uptake, "eaten": c["P"].mean()}

    return ensemble(rhs, size, lambda p: {"N": 5 + X, "P": p["a"] + 0 * X, "eaten": 0.0})


def layers(size):
    def rhs(t, u, p):
        return np.roll(u, 1, axis=1) - u + p["k"] * u * (1 - u)

    return ensemble(rhs, size, lambda p: p["a"] * np.exp(-np.arange(5)[:, None] * X))


def waves(size):
    def rhs(t, u, p):
        return 0.01j * spread(u) - 1j * p["k"] * abs(u) ** 2 * u

    return ensemble(rhs, size, lambda p: p["a"] * np.exp(1j * X - X**2))


def forced(size):
    rain = interp1d(np.arange(9) / 4, [0, 1, 3, 0, 0, 2, 1, 1, 0])
    return ensemble(lambda t, u, p: rain(t) * X - p["k"] * u * (1 + (t > 0.7)), size)


def opaque(size):
    def rhs(t, u, p):
        u = np.frombuffer(np.asarray(u, float).tobytes())
        return p["k"] * u * (1 - u)

    return ensemble(rhs, size)


def noisy(size):
    return front(size, noise=lambda t, u, p: [0.05 * u])


def matrix(size):
    x = np.linspace(0, 1, size)
    start = np.outer(np.sin(np.pi * x), np.cos(x)) + 0.3 * np.outer(x, x**2)
    return dk.Problem(lambda t, A: A - 0.5 * A * A, start, (0, 2))


FOLLOWING = {"pilots": 16, "tol": 1e-4}

RUNS = {
    "pilots": (dk.solve, front(80), FOLLOWING),
    "pilots-given-up": (dk.solve, front(300), {}),
    "pilots-dt": (dk.solve, front(80), FOLLOWING | {"dt": 0.025}),
    "pilots-leapfrog": (dk.solve, front(80), FOLLOWING | {"dt": 0.025, "integrator": LEAPFROG}),
    "pilots-rank": (dk.solve, front(80), {"pilots": 16, "rank": 6, "dt": 0.025}),
    "pilots-fields": (dk.solve, bloom(80), FOLLOWING),
    "pilots-complex": (dk.solve, waves(80), FOLLOWING),
    "pilots-forced": (dk.solve, forced(80), FOLLOWING),
    "pilots-noise": (dk.solve, noisy(80), {"pilots": 16, "tol": 1e-3, "dt": 0.025}),
    "pilots-points": (dk.solve, layers(80), FOLLOWING | {"split": "points"}),
    "factors": (dk.solve, front(20), {"pilots": "all"}),
    "factors-fields": (dk.solve, bloom(20), {"pilots": "all"}),
    "factors-noise": (dk.solve, noisy(20), {"pilots": "all", "tol": 1e-3, "dt": 0.025}),
    "dense": (dk.solve, front(20), {}),
    "dense-dt": (dk.solve, front(20), {"dt": 0.025, "tol": 1e-4}),
    "dense-rank": (dk.solve, front(20), {"rank": 6}),
    "dense-stiff": (dk.solve, front(20, rate=5), {}),
    "dense-fields": (dk.solve, bloom(20), {}),
    "dense-opaque": (dk.solve, opaque(6), {}),
    "dense-workers": (dk.solve, front(20), {"dt": 0.0005, "tol": 1e-4}),
    "monte-carlo": (dk.monte_carlo, front(20), {}),
    "monte-carlo-fields": (dk.monte_carlo, bloom(20), {}),
    "monte-carlo-complex": (dk.monte_carlo, waves(20), {}),
    "monte-carlo-forced": (dk.monte_carlo, forced(20), {}),
    "monte-carlo-noise": (dk.monte_carlo, noisy(20), {"dt": 0.025}),
    "monte-carlo-imex": (dk.monte_carlo, front(20, rate=5), {"integrator": dk.IMEX(3)}),
    "problem-small": (dk.solve, matrix(12), {}),
    "problem-factors": (dk.solve, matrix(12), {"integrator": dk.GdDORK(3), "tol": 1e-4}),
    "problem-full-order": (dk.monte_carlo, matrix(12), {}),
}

ON_WORKERS = ["pilots-points", "dense-workers"]
"""These were written by two workers."""


def run(name, end=2, **more):
    function, model, how = RUNS[name]
    every = 0.125 if name.startswith("pilots") else 0.5  # followers stop only after ten snapshots
    return function(dataclasses.replace(model, t_span=(0, end)), save_every=every, **how, **more)
