"""Followers that take cheaper steps than the pilots, against SciPy."""

from dataclasses import replace

import numpy as np
import pytest

import dorkdask as dk
from dorkdask.pilots import budget, fitting
from dorkdask.run.routes.pilots import route
from tests.models import truth
from tests.models.case import arguments, uniform
from tests.run.following import assert_same
from tests.run.run_cases import field
from tests.run.test_followers_resume import in_short_jobs

X, DX = np.linspace(0, 1, 80, retstep=True)

HEATING = {
    "steady": lambda t: 1.0,
    "periodic": lambda t: 1 + np.sin(9 * t),
    "switched": lambda t: 2.0 if t < 0.37 else 0.0,
}


def rod(heating):
    """Its conductivity depends on the state, so the stiff part is not linear."""

    def rhs(t, u, p):
        flux = p["k"] * (1 + u[1:] * u[:-1]) * np.diff(u)
        return np.diff(np.pad(flux, 1)) / DX**2 + p["power"] * HEATING[heating](t) * X**2 - u

    draws = {"k": uniform(0.04, 0.08), "power": uniform(1, 2)}
    return arguments(rhs, lambda p: 1 + np.cos(np.pi * X) / 2, 1, 400, **draws)


@pytest.fixture
def savings(monkeypatch):
    """The work of each shortcut over that of the pilots' steps. Small runs search for one too."""
    found, search = [], fitting.WindowFitter._cut_short
    monkeypatch.setattr(route, "costs_little", lambda job: False)
    monkeypatch.setattr(budget.Budget, "checked", lambda self, work, t, review: work)

    def noted(self, fit, *more):
        if (shorter := search(self, fit, *more)).cut_short:
            found.append(shorter.following / fit.following)
        return shorter

    monkeypatch.setattr(fitting.WindowFitter, "_cut_short", noted)
    monkeypatch.setattr(fitting.WindowFitter, "_building", lambda self: 1e4)
    return found


def error_of(ds, case, members):
    expected = np.array([truth(case, member, "LSODA", 1e-8)["u"] for member in members])
    return np.linalg.norm(field(ds)[-1, members] - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("heating", HEATING)
def test_cheaper_steps_keep_the_tolerance(heating, savings):
    case = rod(heating)
    ds = dk.solve(dk.Ensemble.from_member(**case), tol=1e-4)
    assert np.median(savings) < 0.6
    assert error_of(ds, case, [3, 200, 399]) < 1e-4


def test_the_measured_error_counts_the_steps_of_the_followers(savings, monkeypatch):
    """Here a fault makes their steps too long, which the pilots' steps do not show."""
    original = fitting.WindowFitter._cut_short

    def faulty(self, *given):
        fit = original(self, *given)
        steps = [replace(step, dt=1.001 * step.dt) for step in fit.model.steps]
        return replace(fit, model=replace(fit.model, steps=steps)) if fit.cut_short else fit

    monkeypatch.setattr(fitting.WindowFitter, "_cut_short", faulty)
    case = rod("steady")
    ds = dk.solve(dk.Ensemble.from_member(**case), tol=1e-3)
    error = error_of(ds, case, [3, 200, 399])
    assert error > 1e-4
    assert error / 2 < ds.measured_error[-1] < 2 * error


@pytest.mark.parametrize("how", [{"dt": 0.01}, {"integrator": dk.IMEX(2)}])
def test_a_given_step_or_integrator_holds_for_the_followers(how, savings):
    case = rod("steady") | {"t_span": (0, 0.02)}
    case["rhs"] = lambda t, u, p: p["k"] * np.diff(np.pad(u, 1, "edge"), 2) / DX**2 - u**2
    ds = dk.solve(dk.Ensemble.from_member(**case), **how)
    assert "pilots steer" in ds.attrs["dorkdask_notes"]
    assert not savings


@pytest.mark.slow
def test_a_resumed_run_takes_the_same_steps(savings, tmp_path):
    model = dk.Ensemble.from_member(**rod("periodic") | {"t_span": (0, 0.2)})
    how = {"tol": 1e-3, "save_every": 0.02}
    whole = dk.solve(model, **how)
    ds, seen = in_short_jobs(model, tmp_path, **how)
    assert savings
    assert len({one.sizes["time"] for one in seen}) > 1
    assert_same(ds, whole)
