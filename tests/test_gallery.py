"""The gallery's scripts run at a small size, and agree with SciPy or with theory."""

import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline

import dorkdask as dk

GALLERY = Path(__file__).parents[1] / "examples" / "gallery"
GRIDS = {
    "aquifer": {"points": 30},
    "bracket": {"refinements": 2},
    "fibre": {"points": 64},
    "plankton": {"points": 30},
    "vortices": {"points": 24},
}


@pytest.fixture(autouse=True)
def _no_screen():
    matplotlib.use("agg")
    yield
    plt.close("all")


def flat(state):
    parts = state.values() if isinstance(state, dict | xr.Dataset) else [state]
    return np.concatenate([np.ravel(part) for part in parts])


def by_scipy(model, member):
    p = {
        name: given(member[name].values)
        if isinstance(given, dk.RandomField)
        else float(member[name])
        for name, given in model.parameters.items()
    }
    start = model.initial(p)
    inverse = None if model.mass is None else np.linalg.inv(model.mass.toarray())

    def slope(t, y):
        named = isinstance(start, dict)
        u = dict(zip(start, y.reshape(len(start), -1), strict=True)) if named else None
        change = flat(model.rhs(t, u or y.reshape(start.shape), p))
        return change if inverse is None else inverse @ change

    return solve_ivp(slope, model.t_span, flat(start), "DOP853", rtol=1e-8, atol=1e-10).y[:, -1]


def test_every_script_is_tested():
    assert {script.stem for script in GALLERY.glob("*.py")} == {
        *GRIDS,
        "battery",
        "landau",
        "tracer",
    }


@pytest.mark.parametrize("name", GRIDS)
def test_an_ensemble_agrees_with_scipy(name, monkeypatch, tmp_path):
    solve, models = dk.solve, []
    monkeypatch.setattr(
        dk, "solve", lambda model, **how: models.append(model) or solve(model, **how)
    )
    example = runpy.run_path(str(GALLERY / f"{name}.py"))
    result = example["run"](members=300, **GRIDS[name])
    ds = result[-1] if isinstance(result, tuple) else result

    members = [ds.isel(time=-1, member=j) for j in range(4)]
    truth = np.array([by_scipy(*models, member) for member in members])
    ours = np.array([flat(member.dork.field()) for member in members])
    assert np.linalg.norm(ours - truth) < 1e-4 * np.linalg.norm(truth)

    if name == "vortices":
        example["draw"](ds.isel(time=[0, -1])).save(tmp_path / "film.gif", writer="pillow")
    else:
        assert example["draw"](result).axes


def test_a_forecast_that_is_extended_agrees_with_one_run_of_scipy(tmp_path):
    example = runpy.run_path(str(GALLERY / "tracer.py"))
    ds = example["run"](members=300, points=10, days=2)
    grid = {dim: ds[dim].values for dim in "yx"}
    example["write_currents"](tmp_path / "currents.nc", ds.time.values[-1], grid)
    currents = xr.load_dataset(tmp_path / "currents.nc").transpose("time", "y", "x")
    # SciPy's interpolant takes the place of each Forcing.
    seconds = 3600.0 * np.arange(currents.sizes["time"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dk, "Forcing", lambda data: make_interp_spline(seconds, data.values, k=1))
        model = example["spill"](currents, grid, 300)
    member = ds.isel(time=-1, member=0)
    truth = by_scipy(model, member)
    assert ds.sizes["time"] == 17
    assert np.linalg.norm(flat(member.dork.field()) - truth) < 3e-4 * np.linalg.norm(truth)
    assert example["draw"](ds).axes


def test_a_batterys_life_agrees_with_an_event_of_scipy(monkeypatch):
    solve, calls = dk.solve, []
    monkeypatch.setattr(dk, "solve", lambda *a, **how: calls.append((*a, how)) or solve(*a, **how))
    example = runpy.run_path(str(GALLERY / "battery.py"))
    ds, (model, how) = example["run"](members=300, shells=8), calls[0]
    for j in range(4):
        p = {name: float(ds[name][j]) for name in model.parameters}

        def low(t, c, p):
            with np.errstate(invalid="ignore"):
                return np.nan_to_num(how["outputs"]["life"].f(t, c, p), nan=-1)

        run = solve_ivp(
            model.rhs,
            (0, 1.2),
            model.initial(p),
            "LSODA",
            args=(p,),
            events=low,
            rtol=1e-9,
            atol=1e-12,
        )
        assert ds.life[j] == pytest.approx(run.t_events[0][0], rel=1e-4)
    assert example["draw"](ds).axes


def test_landau_damping_has_the_rate_of_linear_theory():
    example = runpy.run_path(str(GALLERY / "landau.py"))
    ds = example["run"](positions=8, velocities=128)
    assert example["damping_rate"](ds) == pytest.approx(-0.1533, abs=0.002)
    assert example["draw"](ds).axes
