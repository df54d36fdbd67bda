"""Models that are loops, against the same loop in Python."""

import ctypes
import ctypes.util
import json
import os
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import factorized

import dorkdask as dk
from dorkdask.integrators.members import fixed_steps
from tests.model.routes import ROUTES, relative, run
from tests.models import loops
from tests.models.loops import LOOPS, loop, plain

x = np.linspace(0, 1, 20)


def error(ds, case):
    """Of the worst field at the end, over all members."""
    right = plain(case, range(ds.sizes["member"]))
    fields = ds.isel(time=-1).compute(scheduler="sync").dork.field()
    return max(
        relative((fields[name] if len(right) > 1 else fields).transpose("member", ...), wanted)
        for name, wanted in right.items()
    )


def solved(case, route, **more):
    model = case if isinstance(case, dk.Ensemble) else dk.Ensemble.from_step(**case)
    return run(model, route, **more)


@pytest.fixture
def native(monkeypatch):
    """Whether native code has taken steps, which it now does however few they are."""
    calls, call = [], fixed_steps.Repeated.__call__
    monkeypatch.setattr(fixed_steps, "_SAVED", 1e9)
    monkeypatch.setattr(fixed_steps, "INSTRUCTIONS", 1e9)
    monkeypatch.setattr(
        fixed_steps.Repeated, "__call__", lambda *given: calls.append(1) or call(*given)
    )
    return lambda: bool(calls) or bool(fixed_steps.jit.obstacle())


@pytest.mark.parametrize("model", LOOPS)
def test_monte_carlo_is_the_loop(model):
    case = model(6, 24, 30)
    assert error(solved(case, "dense"), case) < 1e-13


@pytest.mark.parametrize("model", [loops.leapfrog, loops.upwind, loops.split, loops.gray_scott])
def test_so_is_native_code(model, native):
    case = model(20, 24, 71)
    assert error(solved(case, "dense"), case) < 1e-13 and native()


@pytest.mark.parametrize("route", ["pilots", "factors"])
@pytest.mark.parametrize(
    "model",
    [loops.leapfrog, loops.upwind]
    + [pytest.param(one, marks=pytest.mark.slow) for one in LOOPS[:1] + LOOPS[3:]],
)
def test_solve_is_the_loop_within_tol(model, route):
    case = model(120, 32, 24)
    ds = solved(case, route)
    assert error(ds, case) < 1e-4 and ds.measured_error.max() < 1e-4


def test_what_a_clamp_sets_is_exact(native):
    case = loops.upwind(20, 24, 30)
    right, field = plain(case, range(20))["u"], solved(case, "dense").field[-1].values
    assert (right == 1).any() and np.array_equal(field == 1, right == 1) and native()


def ticking(steps, start=0.7):
    """Its tests of the time all meet ties."""

    def step(t, u, p):
        return u * (1 - p["k"]) + x * (t % 0.3 < 0.1) + np.floor(t / 0.1) % 2 + (t <= 1.3)

    case = loop(step, lambda p: x, 0.1, steps, 60, k=(0.05, 0.1))
    return case | {"t_span": (start, round(start + steps / 10, 1))}


@pytest.mark.parametrize("route", ROUTES)
def test_the_time_is_that_of_the_loop_and_a_restart_keeps_the_count(route, native):
    first = dk.Ensemble.from_step(**ticking(9))
    ds = solved(first.restart(solved(first, route), 3.7), route)
    assert error(ds, ticking(30)) < (1e-13 if route == "dense" else 1e-4)


def test_the_step_gets_no_other_time(tmp_path):
    times = set()

    def step(t, u, p):
        times.add(float(np.asarray(t, float).item()))
        return np.sort(u * p["k"])

    case = loop(step, lambda p: x, 0.1, 7, 3, k=(0.5, 1))
    with pytest.warns(dk.DorkWarning, match="one member at a time"):
        solved(case, "dense", store=tmp_path)
    assert times == {k * 0.1 for k in range(7)}


def test_derived_and_a_field_that_is_a_number():
    def step(t, s, p):
        s["h"] += 0.1 * p["rain"]
        s["spilled"] += np.maximum(s["h"] - 1, 0).sum()
        s["h"] = s["h"].clip(None, 1)
        return s

    case = loop(step, lambda p: {"h": x, "spilled": 0.0}, 1, 10, 8, k=(0.5, 1))
    case["derived"] = lambda p: {"rain": np.sort(np.cos(9 * p["k"] * x))}
    assert error(solved(case, "dense"), case) < 1e-14


def test_a_field_that_stays_boolean_is_given_as_such():
    def step(t, s, p):
        s["heat"] = 0.5 * s["heat"] + p["k"] * np.roll(s["lit"], 1)
        s["heat"][s["lit"]] = 0
        s["lit"] |= ~s["lit"] & (s["heat"] > 1)
        return s

    start = {"lit": x < 0.1, "heat": x > 0.5}
    first = dk.Ensemble.from_step(**loop(step, lambda p: start, 1, 5, 8, k=(0.5, 1)))
    ds = solved(first.restart(solved(first, "dense"), 10), "dense")
    assert error(ds, loop(step, lambda p: start, 1, 10, 8, k=(0.5, 1))) < 1e-14


def test_datetimes():
    hour, span = np.timedelta64(1, "h"), ("2030-01-01", "2030-01-02")
    model = dk.Ensemble.from_step(
        lambda t, u, p: u + p["k"] * t, np.zeros(2), span, dt=6 * hour, parameters={"k": [1, 2]}
    )
    ds = dk.monte_carlo(model, save_at=["2030-01-01T18:00"])
    assert (ds.field[:, 0, 0] / 3600).values.tolist() == [0, 18, 36]
    later = dk.monte_carlo(model.restart(ds, "2030-01-02T06:00"), dt=6 * hour)
    assert later.field[-1, 0, 0] / 3600 == 60


def test_noise_is_added_before_each_step():
    case = loop(lambda t, u, p: u / 2, lambda p: 0 * x[:2], 0.25, 8, 4000, k=(0, 1))
    model = dk.Ensemble.from_step(**case, noise=lambda t, u, p: [np.ones(2)])
    variance = float(dk.monte_carlo(model).field[-1, :, 0].var())
    assert variance == pytest.approx(0.25 * sum(4.0**-k for k in range(1, 9)), rel=0.1)


@pytest.mark.parametrize(
    "route",
    ["pilots", *(pytest.param(one, marks=pytest.mark.slow) for one in ("factors", "dense"))],
)
def test_it_runs_on_workers_and_resumes(route, three_workers, tmp_path):
    where = {"store": tmp_path, "resume": True, "client": three_workers, "save_every": 1}
    solved(loops.catchment(100, 20, 10), route, **where)
    ds = solved(case := loops.catchment(100, 20, 20), route, **where)
    assert ds.time.values.tolist() == [0, 1, 2]
    assert error(ds, case) < (1e-13 if route == "dense" else 1e-4)


def test_a_compiled_library_and_a_factorisation_reach_the_workers(three_workers, tmp_path):
    libm, double = ctypes.CDLL(ctypes.util.find_library("m")), ctypes.c_double
    libm.modf.argtypes, libm.modf.restype = [double, np.ctypeslib.ndpointer(float)], double
    frexp = libm["frexp"]
    frexp.argtypes, frexp.restype = [double, ctypes.POINTER(ctypes.c_int)], double
    A = scipy.sparse.csr_array(np.random.default_rng(0).random((20, 20)) < 0.2) / 4
    solve, room = (
        factorized((A + 3 * scipy.sparse.eye_array(20).tocsr()[::-1]).tocsc()),
        ctypes.c_int * 1,
    )

    def step(t, u, p):
        (tmp_path / str(os.getpid())).touch()
        libm.modf(10 * p["k"], whole := np.zeros(1))
        return solve(u) + whole + frexp(p["k"], room())

    case = loop(step, lambda p: x, 1, 5, 40, k=(0.1, 1))
    with pytest.warns(dk.DorkWarning, match="one member at a time"):
        ds = solved(case, "dense", client=three_workers)
    assert error(ds, case) < 1e-14 and {one.name for one in tmp_path.iterdir()} - {str(os.getpid())}


def test_a_loop_and_an_equation_do_not_resume_each_other(tmp_path):
    given = lambda t, u, p: p["k"] * u, x, (0, 1)
    parameters = {"k": [0.5, 0.6]}
    models = {
        "loop": dk.Ensemble.from_step(*given, dt=0.5, parameters=parameters),
        "equation": dk.Ensemble.from_member(*given, parameters=parameters),
    }
    assert [model.loop_dt for model in models.values()] == [0.5, None]
    for first, second in (models, reversed(models)):
        ds = dk.monte_carlo(models[first], dt=0.5, store=tmp_path / first)
        assert (json.loads(ds.dorkdask_settings)["integrator"] == "Loop()") == (first == "loop")
        later = replace(models[second], t_span=(0, 2))
        with pytest.raises(dk.DorkValueError, match="integrator was"):
            dk.monte_carlo(later, dt=0.5, store=tmp_path / first, resume=True)


def test_a_blow_up_is_the_loops_own():
    case = loop(lambda t, u, p: p["k"] * u * u, lambda p: 1 + x, 1, 20, 4, k=(1, 2))
    with pytest.raises(dk.BlowUpError, match=r"member \d.*its loop does so"):
        solved(case, "dense")


@pytest.mark.parametrize(
    ("model", "asked", "message"),
    [
        ({"linear": np.eye(20)}, {}, "linear belongs to a differential equation"),
        ({"mass": np.ones(20)}, {}, "mass belongs to a differential equation"),
        ({"t_span": (0, 1.05)}, {}, r"time span from 0 to 1.05 is 10.5 steps"),
        ({"dt": 3}, {}, "whole number of steps"),
        ({"dt": 0}, {}, "dt=0 is not positive"),
        ({"dt": None}, {}, "dt=None"),
        ({"step": None}, {}, "step is a NoneType"),
        ({"step": lambda u, p: u}, {}, r"write it as step\(t, u, p\)"),
        ({"step": lambda t, u, p: None}, {}, "step returned None"),
        ({"step": lambda t, u, p: u[1:]}, {}, "step returned shape"),
        ({"step": lambda t, u, p: u + np.random.default_rng().random()}, {}, "step gives"),
        ({}, {"integrator": dk.GdDORK()}, "no integrator"),
        ({}, {"dt": 0.05}, "dt=0.05 is not the loop's own step"),
        ({}, {"save_at": [0.3, 0.55]}, "save_at has t = 0.55, which is between two steps"),
        ({}, {"max_dt": 0.1}, "no max_dt"),
        ({}, {"save_every": 0.25}, "save_every=0.25 is 2.5 steps"),
    ],
)
@pytest.mark.parametrize("solver", [dk.solve, dk.monte_carlo])
def test_refusals(solver, model, asked, message):
    case = loop(lambda t, u, p: u, lambda p: x, 0.1, 10, 3, k=(0, 1))
    with pytest.raises(dk.DorkError, match=message):
        solver(dk.Ensemble.from_step(**case | model), **asked)
