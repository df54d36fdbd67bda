"""Followers against every member at full order."""

import json
from dataclasses import dataclass

import dask
import numpy as np
import pytest
import scipy.stats as st

import dorkdask as dk
from dorkdask.pilots.selection import more_pilots, witnesses_of
from tests.models import truth
from tests.models.hard import lognormal_heat, lorenz96, sorption
from tests.models.paying import burgers, finite_element_heat
from tests.run.run_cases import distance, field, kpp


def notes(ds):
    return " | ".join(json.loads(ds.attrs["dorkdask_notes"]))


@dataclass(frozen=True)
class Midpoint:
    def step(self, flow, t, dt, X, previous):
        sweep = dk.SubspaceIteration()
        half = flow.move(X, X + dt / 2 * flow.derivative(t, X), sweep, final=False)
        return flow.move(half, X + dt * flow.derivative(t + dt / 2, half), sweep)


@pytest.mark.parametrize(
    "integrator",
    [
        *(kind(2) for kind in (dk.IMEX, dk.ExponentialRK, dk.GdDORK, dk.SoDORK, dk.DORK, dk.BUG)),
        dk.IMEX(3),
        dk.ProjectedRK(3),
        dk.ProjectorSplitting(2),
        dk.CrankNicolsonLeapfrog(),
        Midpoint(),
    ],
    ids=lambda integrator: type(integrator).__name__,
)
def test_followers_repeat_any_integrator(integrator):
    model, how = kpp(1, members=120), {"dt": 0.05, "save_every": 0.5}
    ds = dk.solve(model, integrator, tol=1e-6, pilots=16, **how)
    assert "pilots steer" in notes(ds)
    assert distance(ds, dk.monte_carlo(model, integrator, **how)) < 1e-6


@pytest.mark.parametrize("rank", [2, 6])
def test_a_fixed_rank_is_kept_and_is_nearly_the_best(rank):
    model = kpp(4, members=400)
    ds, full = dk.solve(model, dt=0.1, rank=rank), field(dk.monte_carlo(model, dt=0.1))[-1]
    best = np.linalg.norm(np.linalg.svd(full, compute_uv=False)[rank:])
    assert ds.n_modes.values.tolist() == [rank, rank]
    assert np.linalg.norm(field(ds)[-1] - full) < 2 * best


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_the_measured_error_is_the_true_one(tol):
    model = kpp(12.5, points=200, members=400)
    ds = dk.solve(model, tol=tol, pilots=24)
    error = distance(ds, dk.monte_carlo(model, dk.IMEX(4), dt=0.125))
    assert "pilots steer" in notes(ds)
    assert error < tol
    assert error / 3 < ds.measured_error.max() < 3 * error


def test_a_follower_never_calls_the_model():
    x, calls = np.linspace(0, 1, 300), []

    def initial(p):
        calls.append("initial")
        return np.exp(-p["k"] * x)

    def rhs(t, u, p):
        calls.append("rhs")
        return -p["k"] * u**2

    model = dk.Ensemble.from_member(
        rhs, initial, (0, 1), parameters={"k": st.uniform(1)}, size=9000
    )
    ds = dk.solve(model)
    k, start = ds.k.values[:, None], np.exp(-ds.k.values[:, None] * x)
    assert distance(ds, np.stack([start, start / (1 + k * start)])) < 1e-4
    assert len(calls) < 200


def test_boundary_values_do_not_need_more_modes_than_the_state():
    """Without more weight on their rows, following does not pay on this grid."""
    case = burgers(2000, 300)
    ds = dk.solve(dk.Ensemble.from_member(**case), tol=1e-3)
    assert "pilots steer" in notes(ds)
    assert "starting again" not in notes(ds)
    expected = truth(case, 7, "LSODA", 1e-7)["u"]
    assert np.linalg.norm(field(ds)[-1, 7] - expected) < 1e-3 * np.linalg.norm(expected)


def test_chaos_from_below_the_tolerance_goes_to_full_order():
    case = lorenz96(260, 8)
    ds = dk.solve(dk.Ensemble.from_member(**case), tol=1e-3)
    expected = np.array([truth(case, member, rtol=1e-11)["u"] for member in range(3)])
    assert "full order" in notes(ds)
    assert np.linalg.norm(field(ds)[-1, :3] - expected) < 1e-3 * np.linalg.norm(expected)


def test_growth_of_what_was_dropped_makes_the_run_start_again():
    x = np.linspace(0, 1, 400)
    weak = np.sin(np.pi * np.outer(x, np.arange(2, 8)))
    model = dk.Ensemble.from_member(
        lambda t, u, p: 1.2 * (u - u.mean()),
        lambda p: 1 + 1e-10 * (weak - weak.mean(axis=0)) @ p["xi"],
        (0, 16),
        parameters={"xi": np.random.default_rng(0).standard_normal((2000, 6))},
    )
    ds = dk.solve(model)
    anomaly = 1e-10 * model.parameters["xi"] @ (weak - weak.mean(axis=0)).T
    assert "starting again with more modes" in notes(ds)
    assert distance(ds, 1 + np.stack([anomaly, np.exp(1.2 * 16) * anomaly])) < 1e-4


def test_coarse_steps_that_leave_the_domain_of_a_model_are_not_blamed_on_it():
    case = sorption(163) | {"t_span": (0, 20)}
    ds = dk.monte_carlo(dk.Ensemble.from_member(**case), tol=10**-2.5, witnesses=0)
    expected = truth(case, 0, "LSODA", 1e-6)["u"]
    assert np.linalg.norm(field(ds)[-1, 0] - expected) < 10**-2.5 * np.linalg.norm(expected)


def _advection(members, n):
    x = np.arange(n) / n
    return {
        "rhs": lambda t, u, p: p["c"] * n * np.where(u > 0, np.roll(u, 1) - u, 0) - (u > 0),
        "initial": lambda p: np.maximum(np.sin(2 * np.pi * x), 0),
        "t_span": (0, 0.002),
        "parameters": {"c": np.linspace(1, 2, members)},
    }


@pytest.mark.parametrize(
    ("model", "points", "scheme"),
    [
        (burgers, 400, "IMEX(4)"),
        (lognormal_heat, 200, "Rosenbrock"),
        (finite_element_heat, 100, "Rosenbrock"),
        (_advection, 32, "DormandPrince"),  # its state sits on a jump, which is no stiffness
    ],
)
def test_the_scheme_suits_the_stiffness(model, points, scheme):
    with dask.config.set({"dorkdask.native": False}):  # so that steps are shared, as the pilots'
        ds = dk.monte_carlo(dk.Ensemble.from_member(**model(4, points)), tol=1e-2, witnesses=0)
    assert f"the time scheme is {scheme}" in notes(ds)


def test_pilots_hold_the_extremes_and_witnesses_are_others():
    model = kpp(members=5000)
    witnesses = witnesses_of(model, 8).tolist()
    pilots = more_pilots(model, 24, witnesses)
    assert len({*pilots, *witnesses}) == 32
    for values in model.drawn.values(range(5000)).values():
        assert {values.argmin(), values.argmax()} <= {*pilots, *witnesses}
    assert witnesses != witnesses_of(kpp(members=5000, seed=1), 8).tolist()


@pytest.mark.parametrize(
    ("how", "reason"),
    [
        ({"nonlinear": "exact"}, 'nonlinear="exact"'),
        ({"integrator": dk.IMEX(retraction=dk.Robust())}, "a retraction was given"),
        ({"problem": kpp(0.2, members=20)}, "the ensemble is small"),
        (
            {"problem": kpp(0.2, members=300, rhs=lambda t, u, p: -u * (u.rank > 0))},
            "cannot be traced",
        ),
    ],
)
def test_a_run_without_pilots_says_why(how, reason):
    ds = dk.solve(**{"problem": kpp(0.2, members=300), "dt": 0.1, "rank": 3} | how)
    assert "all members steer the modes, because" in notes(ds)
    assert reason in notes(ds)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"pilots": "some"}, "not 'auto', 'all' or a number"),
        ({"pilots": 1}, "pilots"),
        ({"witnesses": -1}, "witnesses"),
        ({"dt": 0.1, "max_dt": 0.2}, "give one"),
    ],
)
def test_bad_settings_are_named(how, message):
    with pytest.raises(dk.DorkValueError, match=message):
        dk.solve(kpp(), **how)
