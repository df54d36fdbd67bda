"""Models that are loops, in the idioms of hand-written codes.

``model(members, n, steps)`` gives the arguments of `Ensemble.from_step`.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_banded
from scipy.sparse.linalg import splu

from .case import arguments, uniform


def loop(step, initial, dt, steps, members, **ranges):
    draws = {name: uniform(*ends) for name, ends in ranges.items()}
    case = arguments(step, initial, steps * dt, members, **draws)
    return {"step": case.pop("rhs"), "dt": dt, **case}


def plain(case, members):
    """The final fields of some members, from a loop in Python. A single field is called "u"."""
    (start, end), dt, finals = case["t_span"], case["dt"], []
    for member in members:
        p = {name: values[member] for name, values in case["parameters"].items()}
        p |= case["derived"](p) if "derived" in case else {}
        u = case["initial"](p)
        u = {name: np.array(v) for name, v in u.items()} if isinstance(u, dict) else u.copy()
        for k in range(round((end - start) / dt)):
            u = case["step"](start + k * dt, u, p)
        finals.append(u if isinstance(u, dict) else {"u": u})
    return {name: np.array([u[name] for u in finals]) for name in finals[0]}


def string(members, n=200, steps=300):
    """Staggered in space and time. As a difference quotient it would be a damped equation."""
    x, h = np.linspace(0, 1, n, retstep=True)
    dt = 0.4 * h

    def step(t, s, p):
        v = s["v"] + dt * np.diff(s["y"]) / h
        return {"v": v, "y": s["y"] + dt * p["c"] ** 2 * np.diff(np.pad(v, 1)) / h}

    def initial(p):
        return {"v": np.zeros(n - 1), "y": p["size"] * np.exp(-(((x - 0.3) / 0.05) ** 2))}

    return loop(step, initial, dt, steps, members, c=(0.8, 1.2), size=(0.5, 1.5))


def leapfrog(members, n=200, steps=300):
    """A wave with two time levels, whose left end is shaken for a while."""
    x, h = np.linspace(0, 1, n, retstep=True)
    dt = 0.5 * h

    def step(t, s, p):
        u, new = s["u"], np.zeros(n)
        curvature = u[2:] - 2 * u[1:-1] + u[:-2]
        new[1:-1] = 2 * u[1:-1] - s["old"][1:-1] + (p["c"] * dt / h) ** 2 * curvature
        if t < 0.1:
            new[0] = 0.1 * np.sin(np.pi * t / 0.1) ** 2
        return {"u": new, "old": u}

    def initial(p):
        return dict.fromkeys(["u", "old"], p["size"] * np.exp(-(((x - 0.5) / 0.08) ** 2)))

    return loop(step, initial, dt, steps, members, c=(0.9, 1.1), size=(0.5, 1.5))


def upwind(members, n=200, steps=300):
    """A saturation that is updated in place, and held between 0 and 1."""
    x, h = np.linspace(0, 1, n, retstep=True)
    dt, well = 0.5 * h, np.exp(-(((x - 0.3) / 0.1) ** 2))

    def step(t, u, p):
        u[1:] -= p["speed"] * dt / h * (u[1:] - u[:-1])
        u += dt * (p["supply"] * well - 0.5)
        u[0] = 0.5
        u[u < 0] = 0
        np.minimum(u, 1.0, out=u)
        return u

    start = 0.5 + 0.3 * np.sin(2 * np.pi * x)
    return loop(step, lambda p: start, dt, steps, members, speed=(0.8, 1.2), supply=(3, 6))


def split(members, n=200, steps=200, solver="sparse"):
    """Exact logistic growth, and then implicit diffusion. With "own" each member has its matrix."""
    x, h = np.linspace(0, 1, n, retstep=True)
    dt = 0.01
    second = 0.01 * dt / h**2 * np.outer([1.0, -2.0, 1.0], np.ones(n))
    unit = np.outer([0.0, 1.0, 0.0], np.ones(n))
    lu = splu(sp.dia_array((unit - second, [1, 0, -1]), (n, n)).tocsc())

    def step(t, u, p):
        gain = np.exp(p["rate"] * dt)
        u = u * gain / (1 + u * (gain - 1))
        if solver == "sparse":
            return lu.solve(u)
        return solve_banded((1, 1), unit - second * (p["size"] if solver == "own" else 1), u)

    bump = np.exp(-(((x - 0.5) / 0.1) ** 2))
    return loop(step, lambda p: p["size"] * bump, dt, steps, members, rate=(1, 3), size=(0.3, 0.9))


def gray_scott(members, n=32, steps=200):
    """On a torus. It changes the arrays of its dict, and returns that."""
    spot = np.exp(-np.add.outer(*[(np.arange(n) - n / 2) ** 2] * 2) / 20)

    def laplace(Z):
        return np.roll(Z, 1, 0) + np.roll(Z, -1, 0) + np.roll(Z, 1, 1) + np.roll(Z, -1, 1) - 4 * Z

    def step(t, s, p):
        U, V = s["U"], s["V"]
        eaten = U * V * V
        U += 0.16 * laplace(U) - eaten + p["feed"] * (1 - U)
        V += 0.08 * laplace(V) + eaten - (p["feed"] + p["kill"]) * V
        return s

    start = {"U": 1 - spot / 2, "V": spot / 4}
    return loop(step, lambda p: start, 1, steps, members, feed=(0.034, 0.036), kill=(0.059, 0.061))


def soliton(members, n=128, steps=200):
    """The nonlinear Schrödinger equation, by Strang splitting with FFTs. It starts real."""
    x, h = np.linspace(-15, 15, n, endpoint=False, retstep=True)
    dt = 0.01
    half = np.exp(-0.25j * dt * (2 * np.pi * np.fft.fftfreq(n, h)) ** 2)

    def step(t, u, p):
        u = np.fft.ifft(half * np.fft.fft(u))
        u *= np.exp(1j * p["g"] * dt * abs(u) ** 2)
        return np.fft.ifft(half * np.fft.fft(u))

    bump = 1 / np.cosh(x)
    return loop(step, lambda p: p["size"] * bump, dt, steps, members, g=(0.8, 1.2), size=(0.9, 1.1))


def catchment(members, n=50, steps=100):
    """It counts its steps, and reads a table that has a row for each and no more."""
    dt, rain, x = 0.1, np.random.default_rng(5).random(100)[:steps], np.linspace(0, 1, n)

    def step(t, u, p):
        k = round(t / dt)
        u = u + dt * (rain[k] * x - p["loss"] * u)
        if k % 10 == 0:
            u *= 0.9
        u[1:] += 0.3 * (u[:-1] - u[1:])
        return u

    return loop(step, lambda p: x, dt, steps, members, loss=(0.5, 1))


LOOPS = [string, leapfrog, upwind, split, gray_scott, soliton, catchment]
