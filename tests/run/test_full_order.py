"""Ensembles at full order: in blocks, on threads and workers, stopped and resumed."""

import json
import tracemalloc
from contextlib import suppress
from dataclasses import replace

import dask
import numpy as np
import pytest
import scipy.stats as st

import dorkdask as dk
from dorkdask.pilots import Pilots, Unfit
from dorkdask.run.routes.full_order import route, stepping
from tests.models import truth
from tests.models.fronts import opaque_ignition
from tests.run.following import values

X = np.linspace(0, 1, 12)


def arrival(members=300, end=2, points=12):
    """A switch on the state, which keeps `solve` at full order."""
    x = np.linspace(1, 2, points)

    def rhs(t, s, p):
        return {"u": p["v"] * x - s["u"], "clock": np.where(s["u"][0] < 1, 1.0, 0.0)}

    drawn = {"parameters": {"v": st.uniform(1.5, 1)}, "size": members}
    return dk.Ensemble.from_member(rhs, lambda p: {"u": 0 * x, "clock": 0.0}, (0, end), **drawn)


def assert_is_exact(ds):
    t, v, field = (
        ds.time.values[:, None],
        ds.v.values,
        ds.dork.field().transpose("time", "member", ...),
    )
    x = np.linspace(1, 2, field["u"].shape[-1])
    exact = {"clock": np.minimum(t, -np.log(1 - 1 / v)), "u": (v * -np.expm1(-t))[..., None] * x}
    for name, B in exact.items():
        for got, wanted in zip(field[name].values[1:], B[1:], strict=True):
            assert np.linalg.norm(got - wanted) < 1e-4 * np.linalg.norm(wanted)


def strategy_of(store):
    name = json.loads((store / "zarr.json").read_text())["attributes"]["dorkdask_checkpoint"]
    return json.loads((store / "_run" / name / "state.json").read_text())["course"]


@pytest.mark.parametrize("run", [dk.solve, dk.monte_carlo])
def test_threads_workers_and_stores_agree(run, three_workers, tmp_path):
    with dask.config.set(num_workers=1):
        alone = run(arrival(), save_every=1)
    assert_is_exact(alone)
    with dask.config.set(num_workers=3):
        others = [run(arrival(), save_every=1, store=tmp_path / "threads")]
    others.append(run(arrival(), save_every=1, client=three_workers))
    others.append(run(arrival(), save_every=1, client=three_workers, store=tmp_path / "workers"))
    assert strategy_of(tmp_path / "workers")["method"]["name"] == "explicit"
    for ds in others:
        np.testing.assert_allclose(values(ds), values(alone), rtol=0, atol=1e-10)
        np.testing.assert_allclose(ds.measured_error, alone.measured_error, rtol=1e-5, atol=1e-14)


@pytest.mark.parametrize("run", [dk.solve, pytest.param(dk.monte_carlo, marks=pytest.mark.slow)])
def test_jobs_that_are_shorter_than_a_block_reach_the_end(run, tmp_path):
    jobs, ds = 0, None
    with dask.config.set(num_workers=1):
        while ds is None and (jobs := jobs + 1) < 200:
            with suppress(dk.Stopped):
                ds = run(arrival(200, 1.2), tol=1e-2, store=tmp_path, resume=True, walltime=1e-9)
    assert jobs > 8
    np.testing.assert_allclose(
        values(ds), values(run(arrival(200, 1.2), tol=1e-2)), rtol=0, atol=1e-10
    )


def test_long_tasks_end_by_themselves_and_go_on(monkeypatch):
    whole = dk.solve(arrival(), save_every=0.5)
    monkeypatch.setattr(stepping, "_SLICE", 0)
    np.testing.assert_allclose(
        values(dk.solve(arrival(), save_every=0.5)), values(whole), atol=1e-12
    )


def test_no_process_holds_all_members(monkeypatch):
    monkeypatch.setattr(route, "POLICY", replace(route.POLICY, block_bytes=2**19))
    model = arrival(8000, points=400)
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=1):
            ds = dk.solve(model, save_every=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 8000 * 400 / 2
    assert_is_exact(ds.isel(member=slice(0, None, 20)))


def test_the_factors_are_those_of_a_dense_svd():
    drawn = {"parameters": {"k": st.uniform(1, 9)}, "size": 700, "weights": 1 + X}
    model = dk.Ensemble.from_member(
        lambda t, u, p: -p["k"] * X * u * (u > -1), lambda p: 1 + X, (0, 1), **drawn
    )
    ds = dk.solve(model).isel(time=-1)
    exact = (1 + X) * np.exp(-np.outer(ds.k, X))
    rank, got = int(ds.n_modes), ds.dork.field().transpose("member", ...).values
    assert rank < 12
    np.testing.assert_allclose(ds.modes @ ds.modes.rename(mode="other"), np.eye(rank), atol=1e-12)
    wanted = np.linalg.svd(exact, compute_uv=False)[:rank]
    np.testing.assert_allclose(ds.singular_values, wanted, atol=1e-4 * wanted[0])
    errors = np.linalg.norm(got - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert errors.max() < 3e-4 and (errors < 10 * ds.member_error + 1e-5).all()


def test_without_native_code_the_members_share_their_steps(tmp_path):
    model = dk.Ensemble.from_member(
        lambda t, u, p: -p["k"] * u,
        lambda p: 1 + X,
        (0, 1),
        parameters={"k": np.linspace(1, 2, 300)},
    )
    with dask.config.set({"dorkdask.native": False}):
        ds = dk.monte_carlo(model, store=tmp_path)
    assert strategy_of(tmp_path)["method"]["name"] == "shared" and "NumPy" in ds.dorkdask_notes
    np.testing.assert_allclose(ds.field[-1], np.outer(np.exp(-ds.k), 1 + X), rtol=2e-4)


def test_a_native_run_is_resumed_without_native_code(tmp_path):
    with dask.config.set(num_workers=1):
        for _ in range(5):  # the initial snapshot takes four jobs, and the fifth stops in a block
            with pytest.raises(dk.Stopped):
                dk.monte_carlo(arrival(200, 0.4), store=tmp_path, resume=True, walltime=1e-9)
    with dask.config.set({"dorkdask.native": False}):
        assert_is_exact(dk.monte_carlo(arrival(200, 0.4), store=tmp_path, resume=True))


def test_a_stiff_model_that_is_not_traced_takes_lsoda(tmp_path):
    case = opaque_ignition(12)
    with pytest.warns(dk.DorkWarning, match="one member at a time"):
        ds = dk.monte_carlo(dk.Ensemble.from_member(**case), store=tmp_path)
    assert strategy_of(tmp_path)["method"]["name"] == "lsoda"
    exact = np.array([truth(case, member, "LSODA", 1e-10)["u"] for member in range(12)])
    assert np.linalg.norm(ds.field[-1] - exact) < 2e-4 * np.linalg.norm(exact)


def test_full_order_goes_on_from_the_followers(monkeypatch, tmp_path):
    drawn = {"parameters": {"k": st.uniform(1, 1)}, "size": 300}
    x = np.linspace(0, 1, 60)

    def solved(end):
        model = dk.Ensemble.from_member(
            lambda t, u, p: -p["k"] * x * u, lambda p: 1 + x, (0, end), **drawn
        )
        return dk.solve(model, pilots=16, save_every=0.5, store=tmp_path, resume=True)

    def dear(self, position):
        raise Unfit("cost", position.pace.t, np.nan)

    solved(1)
    monkeypatch.setattr(Pilots, "advance", dear)
    ds = solved(2)
    assert strategy_of(tmp_path)["takes_over"]
    exact = (1 + x) * np.exp(-ds.time.values[:, None, None] * np.outer(ds.k, x))
    for got, wanted in zip(values(ds), exact, strict=True):
        assert np.linalg.norm(got - wanted) < 1e-4 * np.linalg.norm(wanted)


@pytest.mark.parametrize("run", [dk.solve, dk.monte_carlo])
def test_a_trace_species_that_coarse_steps_turn_negative_is_no_blow_up(run):
    def robertson(t, y, p):
        made, lost = p["a"] * y[0] - 1e4 * y[1] * y[2], p["b"] * y[1] ** 2
        return np.array([-made, made - lost, lost])

    random = np.random.default_rng(0)
    parameters = {"a": random.uniform(0.02, 0.06, 1000), "b": random.uniform(2e7, 4e7, 1000)}
    case = {"rhs": robertson, "initial": lambda p: np.eye(3)[0], "t_span": (0, 1e4)}
    case |= {"parameters": parameters}
    found = run(dk.Ensemble.from_member(**case), tol=1e-4).isel(time=-1).dork.field()
    np.testing.assert_allclose(found.sum("x"), 1, atol=1e-3)
    for member in range(3):
        (wanted,) = truth(case, member, "LSODA", 1e-9).values()
        np.testing.assert_allclose(found.isel(member=member), wanted, atol=1e-4)


@pytest.mark.parametrize(
    ("rhs", "floored"), [(lambda u: 1 - np.exp(u), True), (np.negative, False)]
)
def test_a_field_that_sinks_into_the_rounding_of_its_terms_is_told_of(rhs, floored):
    rates = {"k": np.linspace(1, 1.02, 300)}
    model = dk.Ensemble.from_member(
        lambda t, u, p: p["k"] * rhs(u), 1 + X, (0, 32), parameters=rates
    )
    assert ("floor" in dk.monte_carlo(model).dorkdask_notes) == floored
