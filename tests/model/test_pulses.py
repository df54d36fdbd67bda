"""The automatic step does not pass over a short pulse of a traced forcing."""

import math
import warnings

import numpy as np
import pytest
import scipy.stats as st
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator
from scipy.special import expit

import dorkdask as dk
from dorkdask.run.plan.planning import Request, planned
from tests.model.routes import ROUTES, relative, run

T0, W = 0.3712, 1e-6
x = np.linspace(0, 1, 6)
ROWS = np.r_[0, T0 - W, T0, T0 + W, 1], np.array([0, 0, 1, 0, 0.0])
SPLINE, DENSITY = PchipInterpolator(*ROWS), st.norm(T0, W)


def bell(t, peak=T0, width=W):
    return np.exp(-(((t - peak) / width) ** 2)) / (width * np.pi**0.5)


def forced(rhs, members=3):
    parameters = {"a": np.linspace(1, 2, members)}
    return dk.Ensemble.from_member(rhs, np.ones(6), (0, 1), parameters=parameters)


def stops(model):
    return np.array(model.traced_rhs(np.dtype(float)).jumps)


@pytest.mark.parametrize("route", ROUTES)
def test_a_film_that_a_laser_heats(route):
    def rhs(t, T, p):
        flow = 2 * (T["electrons"] - T["lattice"])
        laser = 10 * bell(t, p["delay"], p["width"]) * np.exp(-x)
        return {"electrons": laser - flow, "lattice": flow / 3}

    start = {"electrons": np.full(6, 300.0), "lattice": np.full(6, 300.0)}
    parameters = {"delay": st.norm(0.4, 1e-3), "width": st.uniform(1e-3, 1e-3)}
    film = dk.Ensemble.from_member(rhs, start, (0, 1), parameters=parameters, size=70)
    member = run(film, route, tol=1e-5).isel(time=-1, member=41)
    p = {name: float(member[name]) for name in parameters}

    def flat(t, y):
        return np.concatenate([*rhs(t, {"electrons": y[:6], "lattice": y[6:]}, p).values()])

    exact = solve_ivp(flat, (0, 1), np.full(12, 300.0), max_step=2e-3, rtol=1e-8).y[:, -1]
    assert relative(member.dork.field()["lattice"] - 300, exact[6:] - 300) < 3e-3


# Each has an area of 1, so that u goes from 1 to 2.
PULSES = {
    "gaussian": lambda t, p: bell(t),
    "a billionth of the span": lambda t, p: bell(t, width=1e-9),
    "math": lambda t, p: math.exp(-(((t - T0) / W) ** 2)) / (W * math.pi**0.5),
    "as a number": lambda t, p: float(bell(t)),
    "on a wave": lambda t, p: bell(t) + np.sin(2 * np.pi * t),
    "random width": lambda t, p: bell(t, width=W * 100 ** p["a"] / 1e3),
    "random time": lambda t, p: bell(t, p["a"] / 3),
    "moving": lambda t, p: bell(t, 0.2 + 0.5 * x),
    "train": lambda t, p: bell(t % 0.25, 0.1) / 4,
    "at the start": lambda t, p: t / W**2 * np.exp(-t / W),
    "triangle": lambda t, p: np.maximum(0, 1 - abs(t - T0) / W) / W,
    "box": lambda t, p: 1 / W if abs(t - T0) < W / 2 else 0,
    "table": lambda t, p: np.interp(t, *ROWS) / W,
    "spline": lambda t, p: SPLINE(t) / W,
    "density": lambda t, p: st.norm.pdf(t, T0, W),
    "random density": lambda t, p: st.norm.pdf(t, p["a"] / 3, W * p["a"]),
    "frozen density": lambda t, p: DENSITY.pdf(t),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_has_its_whole_effect(name):
    ds = dk.monte_carlo(forced(lambda t, u, p: 0 * u + PULSES[name](t, p)), witnesses=0)
    np.testing.assert_allclose(ds.field[-1], 2, rtol=1e-3)


# Each has an area of 1 and is proportional to u.
MIXED = {
    "sech": lambda s, u: u / (2 * np.cosh(np.clip(s, -300, 300)) ** 2),
    "rational": lambda s, u: u / (1 + s**4) * 2**0.5 / np.pi,
    "exponent": lambda s, u: np.exp(np.log(u) - s**2) / np.pi**0.5,
    "two gates": lambda s, u: u * expit(s) * expit(-s),
}


@pytest.mark.parametrize("name", MIXED)
def test_a_pulse_that_forms_after_the_state_has_entered(name):
    ds = dk.monte_carlo(forced(lambda t, u, p: MIXED[name]((t - T0) / W, u) / W), witnesses=0)
    np.testing.assert_allclose(ds.field[-1], np.e, rtol=1e-3)


def test_every_pulse_of_a_long_train_has_a_stop():
    times = stops(forced(lambda t, u, p: u * bell(t % 0.005, 0.002)))
    peaks = 0.002 + 0.005 * np.arange(200)
    assert abs(times[:, None] - peaks).min(axis=0).max() < W / 10


@pytest.mark.parametrize(
    "forcing",
    [
        lambda t, u, p: -u,
        lambda t, u, p: u * np.sin(20 * t),
        lambda t, u, p: np.maximum(0, np.sin(60 * t)) - u,
        lambda t, u, p: u * np.exp(-1000 * t * p["a"]),
        lambda t, u, p: u * np.tanh(100 * (t - p["a"] / 3)),
        lambda t, u, p: u / (2 + u * np.cos(9 * t)) + np.exp(-((x - np.sin(t)) ** 2)),
        lambda t, u, p: u * bell(t, width=0.1),
    ],
)
def test_other_forcings_get_no_stops(forcing):
    assert not stops(forced(forcing, 100)).size


def test_too_many_places_for_a_pulse_get_a_warning_until_max_dt_is_given():
    model = forced(lambda t, u, p: bell(t, p["a"] / 3) - u, 100)

    def plan(max_dt):
        return planned(Request(model, None, None, 1e-4, None, max_dt, None), False, 1)

    for max_dt in (None, 1e-3):
        with pytest.warns(dk.DorkWarning, match="give max_dt=2e-06"):
            plan(max_dt)
    with warnings.catch_warnings(action="error"):
        assert plan(2e-6).timing.longest == 2e-6


def test_max_dt_shows_a_pulse_to_a_problem():
    problem = dk.Problem(lambda t, X: 0 * X + bell(t, width=4e-3), np.ones((4, 3)), (0, 1))
    ds = dk.monte_carlo(problem, max_dt=8e-3, witnesses=0)
    np.testing.assert_allclose(ds.field[-1], 2, rtol=1e-3)
