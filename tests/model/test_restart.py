"""An ensemble goes on from a result, or from the user's own array."""

import tracemalloc
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import scipy.stats as st
import xarray as xr

import dorkdask as dk
from tests.model.routes import ROUTES, notes, relative, run

slow = partial(pytest.param, marks=pytest.mark.slow)

x = np.linspace(0, 1, 40)
HUMP = 0.1 + np.exp(-9 * x**2)


def logistic(size=300, **more):
    return dk.Ensemble.from_member(
        lambda t, u, p: p["k"] * u * (1 - u),
        lambda p: p["a"] * HUMP,
        (0, 1),
        parameters={"k": st.uniform(0.5, 1), "a": st.uniform(0.3, 0.3)},
        **{"size": size, "coords": {"x": x}} | more,
    )


def exact(u, k, t):
    return 1 / (1 + (1 / np.asarray(u) - 1) * np.exp(-np.asarray(k)[:, None] * t))


def last(ds):
    return ds.isel(time=-1).dork.field().transpose("member", ...)


@cache
def first(route="pilots"):
    return run(logistic(), route, save_every=0.5)


@pytest.mark.parametrize(
    ("before", "route"), [*(("pilots", r) for r in ROUTES), *((r, "pilots") for r in ROUTES)][1:]
)
def test_a_result_goes_on_by_any_route(before, route):
    ds = run(logistic().restart(first(before), 2), route)
    assert ds.time.values.tolist() == [1, 2]
    assert set(ds.coords) - {"mode"} == {"time", "x", "member", "k", "a"}
    assert relative(last(ds), exact(ds.a.values[:, None] * HUMP, ds.k, 2)) < 2e-4


@pytest.mark.parametrize(
    "form",
    [
        lambda u: u,
        lambda u: u.values,
        lambda u: {"u": u.T[::-1, ::-1]},
        lambda u: u.expand_dims("time"),
        lambda u: dk.compress(u.values.T, tol=1e-10),
    ],
)
def test_an_updated_array_with_new_parameters(form):
    state, rates = 0.5 * last(first()).compute() + 0.1 * first().x, np.linspace(0, 1, 300)
    ds = run(logistic().restart(form(state), 1.5, parameters={"k": rates}), "pilots")
    assert relative(last(ds), exact(state, rates, 0.5)) < 1e-4


@pytest.mark.parametrize("factored", [False, True])
def test_a_member_whose_state_is_like_no_other(factored):
    model = logistic(3000)
    state = np.tile(0.4 * HUMP, (3000, 1))
    state[1777] = 0.5 + 0.4 * np.sin(30 * x)
    ds = dk.solve(model.restart(dk.compress(state.T, rank=2) if factored else state, 2))
    assert relative(last(ds)[1777], exact(state, ds.k, 1)[1777]) < 3e-3


def test_an_earlier_snapshot_and_a_chain_of_restarts():
    model = logistic().restart(first().sel(time=0.5), 1.5)
    assert model.t_span == (0.5, 1.5)
    ds = dk.solve(model.restart(dk.solve(model), 2))
    assert relative(last(ds), exact(ds.a.values[:, None] * HUMP, ds.k, 2)) < 3e-4


def test_the_field_is_never_formed():
    size, points = 10_000, 5000
    model = dk.Ensemble.from_member(
        lambda t, u, p: -p["k"] * u,
        np.ones(points),
        (0, 1),
        parameters={"k": st.uniform()},
        size=size,
    )
    ds = dk.solve(model, dt=0.5)
    tracemalloc.start()
    try:
        restarted = model.restart(ds, 2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.01 * 8 * size * points
    later = dk.solve(restarted, dt=0.5)
    assert "pilots steer" in notes(later) and "cannot be traced" not in notes(later)
    heun = 1 - ds.k.values / 2 + ds.k.values**2 / 8
    assert relative(last(later)[:, 0], heun**4) < 1e-4


@pytest.mark.parametrize("route", ["pilots", slow("factors"), slow("dense")])
def test_named_complex_fields(route):
    model = dk.Ensemble.from_member(
        lambda t, s, p: {"field": 1j * p["k"] * s["field"], "n": p["k"] * t},
        {"field": np.outer([1, 2], HUMP) + 0j, "n": 1.0},
        (0, 1),
        parameters={"k": np.linspace(1, 2, 60)},
    )
    half = run(model, route)
    for state in (half, last(half)):
        got, k = last(run(model.restart(state, 2), route)), model.parameters["k"]
        assert relative(got["n"], 1 + 2 * k) < 3e-4
        assert relative(got["field"][:, 1], 2 * np.exp(2j * k)[:, None] * HUMP) < 3e-4


def test_an_ensemble_of_all_members():
    model, how = dk.problems.fisher_kpp(30, 20), {"dt": 0.1}
    half = dk.monte_carlo(replace(model, t_span=(0, 5)), **how)
    ds = dk.monte_carlo(model.restart(half, model.t_span[1]), **how)
    assert relative(last(ds), last(dk.monte_carlo(model, **how)).values) < 1e-12


@pytest.mark.parametrize("how", [{}, slow({"split": "points"}), slow({"pilots": "all"})])
def test_on_workers_in_a_store_and_across_a_resume(how, three_workers, tmp_path):
    model, where = logistic(), {"store": tmp_path, "resume": True, "client": three_workers}
    dk.solve(model.restart(first(), 1.5), **how, **where)
    other = first().copy(deep=True)
    other.coefficients[-1, :, 200] *= 1.001
    with pytest.raises(dk.DorkValueError, match="initial"):
        dk.solve(model.restart(other, 2), **how, **where)
    ds = dk.solve(model.restart(first(), 2), **how, **where).compute(scheduler="sync")
    assert relative(last(ds), exact(ds.a.values[:, None] * HUMP, ds.k, 2)) < 2e-4


def test_sobol_points_stay_when_a_parameter_is_replaced():
    model = logistic(64, sampling="sobol")
    ds = dk.monte_carlo(model)
    later = dk.monte_carlo(model.restart(ds, 2, parameters={"a": np.ones(64)}))
    np.testing.assert_array_equal(later.k, ds.k)


def test_noise_is_not_drawn_again():
    model = dk.Ensemble.from_member(
        None, np.zeros(2), (0, 1), parameters={}, size=2000, noise=lambda t, u, p: [np.ones(2)]
    )
    half = dk.monte_carlo(model, dt=0.25)
    variance = last(dk.monte_carlo(model.restart(half, 2), dt=0.25)).var("member")
    np.testing.assert_allclose(variance, 2, atol=4 * 2 * (2 / 2000) ** 0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: {"until": 1}, "not after the state's time, 1"),
        (lambda ds: {"parameters": {"rate": st.norm()}}, "no parameter 'rate'"),
        (lambda ds: {"parameters": {"k": np.ones(7)}}, "numbers of members differ"),
        (lambda ds: {"state": ds.isel(member=slice(10))}, "has 10 members"),
        (lambda ds: {"state": ds.assign_coords(member=ds.member + 1)}, "other members"),
        (lambda ds: {"state": dk.monte_carlo(logistic(seed=1))}, "other members: its values of"),
        (lambda ds: {"state": ds.isel(x=slice(5))}, "another grid"),
        (lambda ds: {"state": ds.assign_coords(x=2 * x)}, "another grid"),
        (lambda ds: {"state": last(ds).rename(x="y")}, "another grid"),
        (lambda ds: {"state": last(ds).values.T}, "members first"),
        (lambda ds: {"state": ds.dork.field()}, "3 times; select one"),
        (lambda ds: {"state": ds.isel(time=[])}, "no snapshot"),
        (lambda ds: {"state": ds.dork.mean().isel(time=-1)}, "no dimension 'member'"),
        (lambda ds: {"state": {"v": last(ds)}}, "has the fields"),
        (lambda ds: {"state": last(ds).where(ds.member != 5)}, "member 5 is not finite"),
        (lambda ds: {"state": "run.zarr"}, "no state"),
    ],
)
def test_bad_restarts(change, message):
    with pytest.raises(dk.DorkError, match=message):
        logistic().restart(**{"state": first(), "until": 2} | change(first()))


@pytest.mark.parametrize(
    "form",
    [
        lambda ds: ds,
        lambda ds: ds.dork.state(),
        last,
        lambda ds: last(ds).values,
        lambda ds: last(ds).values.T,
    ],
)
@pytest.mark.parametrize("coords", [None, {"x": x}])
def test_the_states_of_all_members_as_initial_are_refused(form, coords):
    with pytest.raises(dk.DorkError, match=r"use ensemble\.restart"):
        replace(logistic(coords=coords), initial=form(first()))


@pytest.mark.parametrize(
    "more",
    [
        {"initial": np.ones((3, 40))},
        {"initial": lambda p: np.outer([1, 2, 3], x)},
        {"initial": np.outer([1, 2, 3], x), "coords": {"y": [0, 1, 2], "x": x}},
        {"initial": np.outer([1, 2, 3], x), "rhs": lambda t, u, p: np.roll(u, 1, axis=1)},
        {"initial": xr.DataArray(np.outer([1, 2, 3], x), dims=("species", "x"))},
    ],
)
def test_a_grid_may_have_as_many_rows_as_there_are_members(more):
    assert replace(logistic(3), **more).shape == (120, 3)


def test_a_restart_goes_on_counting_from_the_first_datetime():
    model = dk.Ensemble.from_member(
        lambda t, u, p: p["k"] * t + 0 * u,
        np.ones(3),
        ("2030-01-01", "2030-01-01T00:01"),
        parameters={"k": [1.0, 2.0]},
    )
    first = dk.solve(model)
    for state in (first, first.dork.field().isel(time=-1)):
        ds = dk.solve(model.restart(state, "2030-01-01T00:02"))
        assert list(ds.time.dt.minute) == [1, 2]
        np.testing.assert_allclose(ds.dork.field()[-1, :, 0], [7201, 14401], rtol=1e-4)
    with pytest.raises(dk.DorkError, match="cannot be mixed"):
        model.restart(first, 120)
