"""Small ensembles with one feature each, and the schemes to step them with."""

import numpy as np
import scipy.sparse as sp

import dorkdask as dk
from dorkdask.integrators import Chebyshev, DormandPrince
from dorkdask.integrators.schemes.rosenbrock import Rosenbrock

POINTS = 30
x, dx = np.linspace(0, 1, POINTS, retstep=True)
DIFFUSION = (
    0.02 / dx**2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(POINTS,) * 2).tocsr()
)
BUMP = np.sin(np.pi * x) ** 2


def _model(rhs, members, initial=lambda p: p["a"] * BUMP, **more):
    random = np.random.default_rng(0)
    parameters = {name: random.uniform(0.5, 1, members) for name in "ab"}
    return dk.Ensemble.from_member(rhs, initial, (0, 0.4), parameters=parameters, **more)


def forced(members):
    def rhs(t, u, p):
        return p["b"] * u * (1 - u) + np.cos(3 * t + 4 * x) + p["a"] * np.sin(5 * t * x)

    return _model(rhs, members, linear=DIFFUSION)


def plain(members):
    return _model(lambda t, u, p: p["b"] * np.roll(u, 1) - u**3 + p["a"] * x, members)


def linear(members):
    return _model(None, members, linear=DIFFUSION)


def waves(members):
    def rhs(t, u, p):
        return 1j * p["b"] * abs(u) ** 2 * u + 0.1 * np.exp(2j * t * x)

    return _model(rhs, members, lambda p: p["a"] * BUMP * np.exp(2j * x), linear=1j * DIFFUSION)


def noisy(members):
    def noise(t, u, p):
        return [0.1 * u * (1 - u), 0.05 * p["a"] * np.cos(t) * BUMP]

    return _model(lambda t, u, p: p["b"] * u * (1 - u), members, linear=DIFFUSION, noise=noise)


def massive(members):
    mass = sp.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(POINTS,) * 2).tocsr()
    how = {"mass": mass, "linear": DIFFUSION, "noise": lambda t, u, p: [0.1 * u]}
    return _model(lambda t, u, p: mass @ (p["b"] - u**3), members, **how)


def fields(members):
    def rhs(t, s, p):
        made = p["b"] * s["u"] * s["v"] / (1 + s["u"])
        return {"u": DIFFUSION @ s["u"] - made, "v": made - 0.1 * np.cumsum(s["v"]) * dx}

    return _model(rhs, members, lambda p: {"u": p["a"] * BUMP, "v": 1 + x}, coords={"x": x})


def switched(members):
    return _model(
        lambda t, u, p: np.maximum(u - 0.4, 0) * p["b"] - 0.3 * u, members, linear=DIFFUSION
    )


def branching(members):
    return _model(
        lambda t, u, p: p["b"] * u**2 if t < 0.2 else -np.sin(u), members, linear=DIFFUSION
    )


def called_back(members):
    return _model(lambda t, u, p: p["b"] * np.cbrt(1 + np.i0(u)) - u, members, linear=DIFFUSION)


STEPPED = [
    *((forced, dk.IMEX(order)) for order in (1, 2, 3, 4)),
    (forced, dk.CrankNicolsonLeapfrog()),
    (forced, Chebyshev(600.0)),
    (forced, Rosenbrock()),
    (plain, DormandPrince()),
    (plain, dk.GdDORK(4)),
    (plain, dk.IMEX(3)),
    (plain, dk.ProjectorSplitting(2)),
    (linear, dk.IMEX(2)),
    (waves, dk.IMEX(4)),
    (waves, dk.CrankNicolsonLeapfrog()),
    (noisy, dk.IMEX(2)),
    (massive, dk.IMEX(3)),
    (fields, dk.GdDORK(2)),
    (fields, Rosenbrock()),
    (switched, dk.IMEX(2)),
    (called_back, dk.IMEX(2)),
]


def name_of(value):
    return getattr(value, "__name__", None) or repr(value)
