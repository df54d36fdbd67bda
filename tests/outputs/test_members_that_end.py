"""Members that stop at a crossing, and members that fail."""

import math

import dask
import numpy as np
import pytest
import scipy.stats
from scipy.integrate import solve_ivp

import dorkdask as dk
from tests.outputs.output_cases import ROUTES, TOL, notes, worst

TIMES = np.linspace(0, 2, 41)


def draining(t, u, p):
    """A cell whose model has no value once it is empty, which is soon after its cut-off."""
    return {
        "charge": -p["amps"] * (1 + 0.2 * np.sin(5 * t)),
        "heat": -np.log(u["charge"]) - u["heat"],
    }


def voltage(t, u, p):
    return 4 + 0.3 * np.log(u["charge"]) - 0.1 * u["heat"]


def cell(size=40, end=2.0):
    start, ampss = {"charge": 1.0, "heat": 0.0}, {"amps": scipy.stats.uniform(0.3, 1)}
    return dk.Ensemble.from_member(draining, start, (0, end), parameters=ampss, size=size)


CUT_OFF = {
    "life": dk.Crossing(lambda t, u, p: voltage(t, u, p) - 2.5, stop=True),
    "volts": voltage,
    "energy": dk.Integral(lambda t, u, p: p["amps"] * voltage(t, u, p)),
    "hottest": dk.Peak(lambda t, u, p: u["heat"]),
    "later": dk.Crossing(lambda t, u, p: voltage(t, u, p) - 2.49),
}


def by_scipy(amps):
    def named(y):
        return {"charge": max(y[0], 1e-9), "heat": y[1]}

    def slope(t, y):
        return [*draining(t, named(y), p).values(), amps * voltage(t, named(y), p)]

    def event(t, y):
        return voltage(t, named(y), p) - 2.5

    p, event.terminal = {"amps": amps}, True
    run = solve_ivp(
        slope, (0, 2), [1, 0, 0], events=event, dense_output=True, rtol=1e-9, atol=1e-11
    )
    volts = [voltage(t, named(run.sol(t)), p) for t in np.minimum(TIMES, run.t[-1])]
    return [*run.t_events[0], np.nan][0], *run.y[:, -1], volts


def check_cells(ds, limit=3 * TOL):
    life, charge, heat, energy, volts = map(
        np.array, zip(*map(by_scipy, ds.amps.values), strict=True)
    )
    assert 0 < np.isnan(life).sum() < len(life) / 2
    last = ds.dork.field().isel(time=-1)
    for found, expected in [
        (ds.life, life),
        (last.charge, charge),
        (last.heat, heat),
        (ds.hottest, heat),
        (ds.energy, energy),
        (ds.volts, volts.T),
    ]:
        assert worst(found, expected) < limit, found.name
    assert ds.later.isnull().all()


@pytest.mark.parametrize("run", [dk.solve, dk.monte_carlo])
def test_a_cut_off_just_before_the_model_ends(run):
    check_cells(run(cell(), outputs=CUT_OFF, output_times=TIMES))


def test_without_native_code():
    with dask.config.set({"dorkdask.native": False}):
        check_cells(dk.solve(cell(6), outputs=CUT_OFF, output_times=TIMES, witnesses=2))


@pytest.mark.parametrize("run", [dk.solve, dk.monte_carlo])
def test_stopped_members_stay_so_on_workers_and_after_a_resume(run, three_workers, tmp_path):
    how = {"outputs": CUT_OFF, "store": tmp_path, "resume": True}
    run(cell(end=1.0), output_times=TIMES[:21], **how)
    check_cells(run(cell(), output_times=TIMES, client=three_workers, **how))


@pytest.mark.parametrize("end", [3, pytest.param(1e5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("root", [np.sqrt, np.cbrt], ids=["no value beyond", "sliding beyond"])
def test_a_tank_that_runs_dry(root, end):
    rates = np.linspace(1, 2, 9)
    model = dk.Ensemble.from_member(
        lambda t, u, p: [-p["k"] * root(u[0]), 1], [1.0, 0.0], (0, end), parameters={"k": rates}
    )
    ds = dk.solve(model, outputs={"dry": dk.Crossing(lambda t, u, p: u[0], stop=True)})
    expected = (2 if root is np.sqrt else 1.5) / rates
    assert worst(ds.dry, expected) < 3 * TOL
    assert worst(ds.dork.field()[-1, :, 1], expected) < 3 * TOL


def test_a_loop_stops_after_the_step_that_crosses():
    model = dk.Ensemble.from_step(
        lambda t, u, p: u - p["k"], np.ones(2), (0, 9), dt=1, parameters={"k": [0.3, 0.15, 0.01]}
    )
    ds = dk.monte_carlo(model, outputs={"empty": dk.Crossing(lambda t, u, p: u[0], stop=True)})
    assert worst(ds.empty, [4, 7, np.nan]) == 0
    assert worst(ds.field[-1, :, 0], [-0.2, -0.05, 0.91]) < 1e-12


def test_fixed_steps_stop_between_two():
    model = dk.Ensemble.from_member(
        lambda t, u, p: -p["k"] * u, np.ones(2), (0, 1), parameters={"k": [0.1, 1, 2]}
    )
    outputs = {"half": dk.Crossing(lambda t, u, p: u[0] - 0.5, stop=True)}
    ds = dk.monte_carlo(model, dk.GdDORK(4), dt=0.02, outputs=outputs)
    assert worst(ds.half, [np.nan, np.log(2), np.log(2) / 2]) < 1e-6
    assert worst(ds.field[-1, :, 1], [np.exp(-0.1), 0.5, 0.5]) < 1e-6


def runaway(rates, rhs=lambda t, u, p: p["k"] * u**2):
    """A member is ``1 / (1 - k t)``."""
    return dk.Ensemble.from_member(rhs, np.ones(3), (0, 1), parameters={"k": rates})


RATES = np.where(np.arange(300) % 140 == 77, 1.6, np.linspace(0.1, 0.5, 300))
WATCHED = {
    "u0": lambda t, u, p: u[0],
    "top": dk.Peak(lambda t, u, p: u[0]),
    "hot": dk.Crossing(lambda t, u, p: u[0] - 50),
}


@pytest.mark.parametrize("route", ["monte_carlo", "full order", "pilots"])
def test_a_runaway_is_left_out(route, tmp_path):
    how = {"outputs": WATCHED, "output_times": TIMES[:12], "save_every": 0.5, "store": tmp_path}
    with pytest.warns(dk.DorkWarning, match="2 of 300 members have failed"):
        ds = ROUTES[route](runaway(RATES), on_failure="mask", **how)
    failed, t = RATES > 1, ds.output_time.values[:, None]
    assert worst(ds.failed_at, np.where(failed, 1 / RATES, np.nan)) < 3 * TOL
    assert worst(ds.hot, np.where(failed, 0.98 / RATES, np.nan)) < 3 * TOL
    assert worst(1 / ds.u0, 1 - RATES * t) < 3 * TOL
    last = np.where(failed, np.nan, 1 / (1 - RATES))
    assert worst(ds.top, last) < 3 * TOL
    assert worst(ds.dork.field().isel(time=-1, x=0), last) < 3 * TOL
    assert ds.dork.field().isel(time=1).notnull().all()
    with pytest.warns(dk.DorkWarning, match="2 of 300"):
        assert worst(ds.dork.mean()[-1, 0], np.nanmean(last)) < 3 * TOL


def test_members_that_are_huge_but_finite_do_not_spoil_the_others():
    def step(t, u, p):
        u[1:-1] += p["k"] * np.diff(u, 2)
        return u

    rates, start = np.linspace(0.1, 0.9, 100), 1.0 * (np.arange(80) < 40)
    model = dk.Ensemble.from_step(step, start, (0, 900), dt=1, parameters={"k": rates})
    with pytest.warns(dk.DorkWarning, match="members have failed"):
        ds = dk.solve(model, on_failure="mask")
    for j in (0, 30, 70):
        u = start.copy()
        for _ in range(900):
            u = step(0, u, {"k": rates[j]})
        assert worst(ds.dork.field()[-1, j] / abs(u).max(), u / abs(u).max()) < 10 * TOL
    first = ds.isel(time=0)
    assert first.singular_values[0] == pytest.approx(10 * np.linalg.norm(start))


def test_pilots_stay_if_no_member_fails():
    ds = dk.solve(runaway(np.minimum(RATES, 0.5)), on_failure="mask", pilots=12)
    assert "pilots steer" in notes(ds) and ds.failed_at.isnull().all()


@pytest.mark.filterwarnings("ignore:the model runs one member at a time")
@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_member_that_raises(dt):
    def rhs(t, u, p):
        return p["k"] + 0 * u * math.sqrt(2 - float(str(u[0])))

    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        dk.monte_carlo(runaway([0.5, 0.7, 2.5, 0.9], rhs), dt=dt)
    with pytest.warns(dk.DorkWarning, match="1 of 4 members"):
        ds = dk.monte_carlo(runaway([0.5, 0.7, 2.5, 0.9], rhs), dt=dt, on_failure="mask")
    assert worst(ds.failed_at, [np.nan, np.nan, 0.4, np.nan]) < (0.03 if dt else 3 * TOL)
    assert worst(ds.field[-1, :, 0], [1.5, 1.7, np.nan, 1.9]) < 1e-6


@pytest.mark.filterwarnings("ignore:the model runs one member at a time")
def test_the_very_first_member_may_raise(tmp_path):
    def rhs(t, u, p):
        if p["k"] < 0:
            raise ValueError("no such rate")
        return p["k"] + 0 * u

    with pytest.warns(dk.DorkWarning, match="2 of 5 members"):
        ds = dk.solve(runaway([-1, 1, 2, -3, 4], rhs), on_failure="mask", store=tmp_path)
    assert np.allclose(ds.failed_at, [0, np.nan, np.nan, 0, np.nan], atol=TOL, equal_nan=True)
    assert worst(ds.dork.field()[-1, :, 0], [np.nan, 2, 3, np.nan, 5]) < 1e-6


def test_a_failure_before_any_crossing_still_ends_the_run():
    with pytest.raises(dk.BlowUpError, match="member 1"):
        dk.solve(runaway([0.5, 2]), outputs={"low": dk.Crossing(lambda t, u, p: u[0], stop=True)})


def test_if_every_member_fails_that_is_an_error():
    with pytest.raises(dk.BlowUpError, match="every member has failed"):
        dk.solve(runaway([2, 3, 4]), on_failure="mask")
