"""The filter against Kalman's, on every route, on workers and in a store."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr
from scipy import stats
from scipy.integrate import solve_ivp

import dorkdask as dk
from dorkdask import assimilate
from dorkdask.errors import BlowUpError, DorkTypeError, DorkValueError, DorkWarning, StoreError
from dorkdask.graph.tracing import Tracer
from dorkdask.model.outputs import Peak
from dorkdask.problems.stencils import laplacian
from dorkdask.run.plan.comparison import Comparison, TraceMismatch

A = np.array([[-0.1, 1.0, 0.0], [-1.0, -0.1, 0.3], [0.0, 0.0, -0.4]])
PUSH = np.array([0.0, 0.5, 1.0])
TIMES = np.array([0.5, 1.0, 1.25, 2.0, 3.0])
SEEN = np.array([[1.2, 0.9], [0.7, np.nan], [np.nan, np.nan], [-0.2, 1.5], [0.1, 1.4]])
ENDS = {"ends": lambda t, u, p: u[::2]}


def swing(t, u, p):
    return A @ u + p["push"] * PUSH


def oscillator(size=200, rhs=swing, **more):
    parameters = {"start": stats.multivariate_normal([1, 0, 1]), "push": stats.norm(0.5, 0.4)}
    more = {"t_span": (0, 3), "parameters": parameters, "size": size} | more
    return dk.Ensemble.from_member(rhs, lambda p: p["start"], **more)


def filtered(ensemble, count=5, seen=SEEN, outputs=ENDS, sigma=0.3, **more):
    more = {"output_times": TIMES[:count], "estimate": ["push"]} | more
    return assimilate(ensemble, outputs, {"ends": seen[:count]}, sigma, **more)


def kalman(mean, P, F, H, times, seen, sigma, inflation=1.0, noise=None):
    """The means, covariances and innovations for ``dx/dt = F x``."""
    found = []
    for span, y in zip(np.diff(times, prepend=0), seen, strict=True):
        M, read = scipy.linalg.expm(span * F), ~np.isnan(y)
        mean, P = M @ mean, M @ P @ M.T + (0 if noise is None else noise(span))
        innovation = y - H @ mean
        if read.any():
            P, G = inflation**2 * P, H[read]
            K = np.linalg.solve(G @ P @ G.T + sigma**2 * np.eye(read.sum()), G @ P).T
            mean, P = mean + K @ innovation[read], P - K @ G @ P
        found.append((mean, P, innovation))
    return map(np.array, zip(*found, strict=True))


def of_oscillator(mean, P, **more):
    F = np.block([[A, PUSH[:, None]], [np.zeros((1, 4))]])
    return kalman(mean, P, F, np.eye(4)[[0, 2]], TIMES, SEEN, 0.3, **more)


def sample_of(ensemble):
    drawn = ensemble.drawn.given(range(ensemble.shape[1]))
    X = np.column_stack(list(drawn.values()))
    return X.mean(axis=0), np.cov(X.T)


def unknowns(ds, name="push"):
    """Along time, member, and then the state and the parameter."""
    field = ds.dork.field().transpose("time", "member", ...).values
    return np.concatenate([field, ds[name].values[..., None]], axis=-1)


def assert_like(X, means, covariances, within):
    spread = np.sqrt(np.einsum("tii->ti", covariances))
    assert abs((X.mean(axis=1) - means) / spread).max() < within
    assert abs(X.std(axis=1, ddof=1) / spread - 1).max() < within


@pytest.mark.parametrize(("size", "inflation"), [(200, 1.0), (200, 1.2), (6, 1.1)])
def test_it_is_kalmans_filter_for_the_members_own_prior(size, inflation):
    ensemble = oscillator(size)
    ds = filtered(ensemble, inflation=inflation)
    means, covariances, innovations = of_oscillator(*sample_of(ensemble), inflation=inflation)
    np.testing.assert_array_equal(ds.time, TIMES)
    assert_like(unknowns(ds), means, covariances, 2e-3)
    np.testing.assert_allclose(np.cov(unknowns(ds)[-1].T), covariances[-1], atol=1e-4)
    np.testing.assert_allclose(ds.ends_innovation, innovations, atol=1e-3)
    np.testing.assert_allclose(ds.dork.mean(), means[:, :3], atol=1e-3)
    # With no reading there is no update, so the forecast's spread is the result's.
    np.testing.assert_allclose(ds.ends_spread[2], np.diag(covariances[2])[[0, 2]] ** 0.5, 1e-3)
    assert np.isnan(ds.chi_square[2])
    last = ds.dork.field().isel(time=-1).values
    np.testing.assert_allclose(ds.singular_values[-1], np.linalg.svd(last, compute_uv=False))


def test_noise_in_the_model():
    ensemble = oscillator(4000, noise=lambda t, u, p: [0.5 * np.eye(3)[0]])
    with pytest.raises(DorkValueError, match="dt"):
        filtered(ensemble)

    def noise(span):
        times = (np.arange(200) + 0.5) * span / 200
        kicks = np.array([[*(0.5 * scipy.linalg.expm(t * A)[:, 0]), 0] for t in times])
        return kicks.T @ kicks * span / 200

    prior = np.array([1, 0, 1, 0.5]), np.diag([1, 1, 1, 0.16])
    means, covariances, _ = of_oscillator(*prior, noise=noise)
    assert_like(unknowns(filtered(ensemble, dt=0.0125)), means, covariances, 0.1)


def test_a_model_and_outputs_that_cannot_be_traced():
    ensemble = oscillator(12, lambda t, u, p: A @ np.array(u.tolist()) + float(p["push"]) * PUSH)
    with pytest.warns(DorkWarning, match="one member at a time"):
        ds = filtered(ensemble, outputs={"ends": lambda t, u, p: [float(u[0]), float(u[2])]})
    means, covariances, _ = of_oscillator(*sample_of(ensemble))
    assert_like(unknowns(ds), means, covariances, 5e-3)


def test_a_loop_with_what_is_derived_from_an_estimate():
    M = scipy.linalg.expm(0.25 * np.block([[A, PUSH[:, None]], [np.zeros((1, 4))]]))
    ensemble = dk.Ensemble.from_step(
        lambda t, u, p: M[:3, :3] @ u + p["added"],
        lambda p: p["start"],
        (0, 3),
        dt=0.25,
        parameters=oscillator().parameters,
        derived=lambda p: {"added": float(p["push"]) * M[:3, 3]},
        size=50,
    )
    means, covariances, _ = of_oscillator(*sample_of(ensemble))
    assert_like(unknowns(filtered(ensemble)), means, covariances, 1e-9)
    with pytest.raises(DorkValueError, match=r"output_times has t = 0\.6"):
        filtered(ensemble, 1, output_times=[0.6])


def rod(points, size, level=0.0):
    """Heat with an unknown start and source, and the same as a linear system for Kalman."""
    x = np.linspace(0, 1, points)
    L, source = 0.02 * laplacian(points, x[1], "mirror"), np.exp(-50 * (x - 0.3) ** 2)
    shapes = np.cos(np.pi * np.outer(x, range(4)))
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: L @ u + p["push"] * source,
        lambda p: level + shapes @ p["start"],
        (0, 3),
        parameters={"start": stats.multivariate_normal(np.ones(4)), "push": stats.norm(1, 0.5)},
        size=size,
        coords={"x": x},
    )
    lift, (mean, P) = scipy.linalg.block_diag(shapes, 1), sample_of(ensemble)
    F = np.block([[L.toarray(), source[:, None]], [np.zeros((1, points + 1))]])
    return ensemble, lift @ mean + level * np.append(np.ones(points), 0), lift @ P @ lift.T, F


@pytest.mark.parametrize(
    ("size", "route", "every", "level", "first"),
    [
        (20_000, "pilots", 40, 0.0, 0.5),
        (20_000, "pilots", 1, 0.0, 0.0),
        (60, "full order", 1, 0.0, 0.5),
        (600, "full order", 40, 1e4, 0.0),
    ],
)
def test_factored_states(size, route, every, level, first):
    ensemble, mean, P, F = rod(300, size, level)
    H, times = np.eye(301)[:300:every], np.array([first, 1, 2, 3])
    truth = np.array([H @ scipy.linalg.expm(t * F) @ (mean + P[-1] + P[0] / 4) for t in times])
    seen = truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape)
    outputs = {"heat": lambda t, u, p: u[::every]}
    ds = assimilate(ensemble, outputs, {"heat": seen}, 0.1, output_times=times, estimate="push")
    assert route in json.loads(ds.attrs["dorkdask_notes"])[-1]
    means, covariances, innovations = kalman(mean, P, F, H, times, seen, 0.1)
    spread = np.sqrt(np.einsum("tii->ti", covariances))
    assert abs((ds.dork.mean() - means[:, :-1]) / spread[:, :-1]).max() < 0.05
    assert abs(ds.dork.std(ddof=1) / spread[:, :-1] - 1).max() < 0.05
    assert abs((ds.push.mean("member") - means[:, -1]) / spread[:, -1]).max() < 0.05
    np.testing.assert_allclose(ds.heat_innovation, innovations, atol=5e-3)
    assert ds.n_modes.max() < 20
    assert 0.5 < ds.chi_square.mean() < 2


@pytest.mark.slow
@pytest.mark.parametrize("size", [100, 20_000])
def test_a_cycle_does_not_trace_again(monkeypatch, size):
    traces, trace = [], Tracer.__call__
    monkeypatch.setattr(Tracer, "__call__", lambda *given: traces.append(1) or trace(*given))

    def count(cycles):
        traces.clear()
        filtered(rod(300, size)[0], cycles, outputs={"ends": lambda t, u, p: u[::200]}, sigma=1)
        return len(traces)

    assert 0 < count(1) == count(3)


def test_named_fields_datetimes_and_a_table():
    def rhs(t, u, p):
        slope = swing(t, np.concatenate([u["a"], u["b"][None] / 1e6]), p) / 86400
        return {"a": slope[:2], "b": 1e6 * slope[2]}

    days = pd.Timestamp("2030-01-01") + pd.to_timedelta(np.append(0, TIMES), "D")
    ensemble = dk.Ensemble.from_member(
        rhs,
        lambda p: {"a": p["start"][:2], "b": 1e6 * p["start"][2]},
        (days[0], days[-1]),
        parameters=oscillator().parameters,
        size=100,
    )
    outputs = {"left": lambda t, u, p: u["a"][0], "right": lambda t, u, p: u["b"]}
    table = pd.DataFrame({"right": 1e6 * SEEN[:, 1], "left": SEEN[:, 0]}, days[1:]).iloc[::-1]
    sigma = {"left": 0.3, "right": 3e5}
    ds = assimilate(ensemble, outputs, table, sigma, output_times=days[:0:-1], estimate=["push"])
    means, _, innovations = of_oscillator(*sample_of(ensemble))
    np.testing.assert_array_equal(ds.time, days[1:])
    np.testing.assert_allclose(ds.dork.mean()["b"] / 1e6, means[:, 2], atol=1e-3)
    np.testing.assert_allclose(ds.left_innovation, innovations[:, 0], atol=1e-3)


def test_parameters_stay_within_their_bounds():
    priors = {
        "k": stats.uniform(0.2, 0.3),
        "gain": stats.expon(),
        "shares": stats.dirichlet([1, 2, 3]),
        "kept": stats.norm(),
    }
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: 0 * u, np.ones(1), (0, 3), parameters=priors, size=300
    )
    outputs = {"all": lambda t, u, p: np.stack([p["k"], p["gain"], p["shares"][0]])}
    seen = {"all": np.tile([0.55, -0.05, 0.9], (5, 1))}
    with pytest.warns(DorkWarning, match="diverged"):
        ds = assimilate(ensemble, outputs, seen, 0.02, output_times=TIMES, estimate=[*priors][:3])
    assert 0.2 <= ds.k.min() < ds.k.max() <= 0.5
    assert ds.k[-1].mean() > 0.48
    assert ds.gain.min() >= 0
    assert ds.gain[-1].mean() < 0.1
    assert ds.shares.min() >= 0
    np.testing.assert_allclose(ds.shares.sum("shares_dim_0"), 1)
    np.testing.assert_array_equal(ds.kept, ensemble.drawn.given(range(300))["kept"])


def test_a_forecast_has_the_estimated_parameters():
    ensemble = oscillator()
    ds = filtered(ensemble)
    later = dk.solve(ensemble.restart(ds, 5))
    M = scipy.linalg.expm(2 * np.block([[A, PUSH[:, None]], [np.zeros((1, 4))]]))
    expected = unknowns(ds)[-1] @ M.T
    np.testing.assert_allclose(later.dork.field()[-1], expected[:, :3], atol=2e-3)
    np.testing.assert_array_equal(later.push, ds.push[-1])


def test_a_random_field_is_estimated():
    x = np.linspace(0, 1, 20)
    field = dk.RandomField(x, length=0.3, terms=5)
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: p["rain"] + 0 * u, np.zeros(20), (0, 2), parameters={"rain": field}, size=99
    )
    truth = field(np.array([[1.0, -1, 0.5, 0, 1]]))[0]
    seen = {"depth": np.outer([1, 2], truth)}
    outputs = {"depth": lambda t, u, p: u}
    ds = assimilate(ensemble, outputs, seen, 0.01, output_times=[1, 2], estimate=["rain"])
    later = dk.solve(ensemble.restart(ds, 4))
    np.testing.assert_allclose(later.dork.mean()[-1], 4 * truth, atol=0.01)


@pytest.mark.parametrize("fault", ["blows up", "raises", "has no output"])
def test_members_that_fail_are_counted_and_left_out(fault):
    bad = np.isin(np.arange(40), [3, 17, 18])
    start = np.random.default_rng(0).normal(1, 0.1, 40)

    def rhs(t, u, p):
        if fault == "raises" and float(p["bad"]) and t > 0.3:
            raise RuntimeError("no convergence")
        return -u + (fault == "blows up") * p["bad"] * 20 * u**2

    def level(t, u, p):
        return u[0] * np.sqrt(1 - 2 * p["bad"] * (fault == "has no output"))

    parameters = {"start": start, "bad": 1.0 * bad}
    ensemble = dk.Ensemble.from_member(
        rhs, lambda p: p["start"] * np.ones(1), (0, 1), parameters=parameters
    )
    with pytest.warns(DorkWarning) as told:
        ds = assimilate(ensemble, {"level": level}, {"level": [0.4]}, 0.05, output_times=[1])
    assert any("3 of the members failed" in str(one.message) for one in told)
    good = start[~bad] / np.e
    gain = good.var(ddof=1) / (good.var(ddof=1) + 0.05**2)
    field = ds.dork.field().values[0, :, 0]
    assert ds.failed.values.tolist() == [3]
    assert field[~bad].mean() == pytest.approx(good.mean() + gain * (0.4 - good.mean()), 1e-3)
    assert set(field[bad]) <= set(field[~bad])


def test_all_members_fail():
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: p["k"] * u**2, np.ones(1), (0, 2), parameters={"k": [2.0, 3, 4]}
    )
    with pytest.raises(BlowUpError, match="failed by t = 2"):
        assimilate(ensemble, {"y": lambda t, u, p: u[0]}, {"y": [1]}, 1, output_times=[2])


def test_a_store_is_resumed_with_new_readings(tmp_path):
    store, whole = tmp_path / "a.zarr", filtered(oscillator())
    filtered(oscillator(), 2, store=store)
    written = (store / "coefficients/c/0/0/0").stat().st_mtime_ns
    ds = filtered(oscillator(), store=store)
    assert (store / "coefficients/c/0/0/0").stat().st_mtime_ns == written
    for one in (ds, filtered(oscillator(), store=store), xr.open_zarr(store)):
        assert one.attrs["dorkdask_status"] == "finished"
        for name in ("coefficients", "push", "ends_innovation", "ends_spread", "chi_square"):
            np.testing.assert_allclose(one[name], whole[name], atol=1e-9)
            assert one[name].dims == whole[name].dims
        assert "push" in one.coords
    more = np.vstack([SEEN, [0.5, 1.3]])
    longer = filtered(oscillator(t_span=(0, 4)), 6, more, output_times=[*TIMES, 4], store=store)
    assert longer.sizes["time"] == 6
    assert len(list((store / "_run").glob("checkpoint-*"))) == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"seen": SEEN + 1e-9}, "observed"),
        ({"sigma": 0.31}, "sigma"),
        ({"output_times": [0.5, 0.9, 1.25, 2, 3]}, "output_times"),
        ({"count": 1}, "observed"),
        ({"inflation": 1.1}, "inflation"),
        ({"estimate": []}, "estimate"),
        ({"outputs": {"ends": lambda t, u, p: u[:2]}}, "'ends' has changed"),
        ({"ensemble": oscillator(rhs=lambda t, u, p: 2 * swing(t, u, p))}, "rhs.* has changed"),
    ],
)
def test_a_changed_past_is_refused(stored, change, cause):
    with pytest.raises(DorkValueError, match=cause):
        filtered(**{"ensemble": oscillator(), "store": stored} | change)
    ds = dk.open_trajectory(stored)
    assert (ds.sizes["time"], ds.attrs["dorkdask_status"]) == (2, "finished")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    filtered(oscillator(), 2, store=(store := tmp_path_factory.mktemp("filter") / "a.zarr"))
    return store


def test_a_filter_and_a_run_do_not_share_a_store(stored, tmp_path):
    with pytest.raises(DorkValueError, match="cannot resume"):
        dk.solve(oscillator(), store=stored, resume=True)
    with pytest.raises(StoreError, match="exists"):
        filtered(oscillator(), store=stored, resume=False)
    dk.solve(oscillator(), store=tmp_path / "b")
    with pytest.raises(DorkValueError, match="not a filter"):
        filtered(oscillator(), store=tmp_path / "b")
    assert filtered(oscillator(), 1, store=tmp_path / "b", overwrite=True).sizes["time"] == 1


@pytest.mark.parametrize("size", [100, pytest.param(20_000, marks=pytest.mark.slow)])
def test_workers_and_a_resume_change_nothing(three_workers, tmp_path, size):
    ensemble, outputs = rod(300, size)[0], {"ends": lambda t, u, p: u[::200]}
    alone = filtered(ensemble, 3, outputs=outputs)
    assert ("pilots" in alone.attrs["dorkdask_notes"]) == (size > 100)
    held = filtered(ensemble, 2, outputs=outputs, client=three_workers)
    filtered(ensemble, 1, outputs=outputs, store=tmp_path / "a")
    stored = filtered(ensemble, 3, outputs=outputs, store=tmp_path / "a", client=three_workers)
    for ds in (held, stored):
        same = alone.sel(time=ds.time)
        np.testing.assert_allclose(ds.push, same.push, atol=1e-7)
        np.testing.assert_allclose(ds.dork.std(), same.dork.std(), atol=1e-7)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"estimate": ["pull"]}, "'pull'"),
        ({"inflation": 0.9}, "inflation"),
        ({"inflation": np.nan}, "inflation"),
        ({"sigma": 0}, "sigma"),
        ({"seen": SEEN[:, :1]}, "shape"),
        ({"seen": np.nan * SEEN}, "all NaN"),
        ({"output_times": [1, 1, 2, 2.5, 3]}, "twice"),
        ({"output_times": [1, 2, 3, 4, 5]}, "outside"),
        ({"outputs": {"end": ENDS["ends"]}}, "'ends'"),
        ({"outputs": {"push": ENDS["ends"]}}, "'push'"),
        ({"outputs": {"ends": lambda t, u, p: 1j * u[:2]}}, "complex"),
        ({"ensemble": oscillator(1)}, "only one"),
        ({"ensemble": oscillator(rhs=lambda t, u, p: 1j * u)}, "complex"),
        (
            {"ensemble": replace(oscillator(2), parameters={"start": A[:2], "push": [1, 2]})},
            "floats",
        ),
        ({"ensemble": "model"}, "Ensemble"),
    ],
)
def test_bad_input(change, cause, tmp_path):
    with pytest.raises((DorkValueError, DorkTypeError), match=cause):
        filtered(**{"ensemble": oscillator(), "store": tmp_path / "a"} | change)
    assert not (tmp_path / "a").exists()


def test_outputs_over_time_are_refused():
    with pytest.raises(DorkValueError, match="'ends' is a Peak"):
        filtered(oscillator(), outputs={"ends": Peak(ENDS["ends"])})


@pytest.mark.parametrize("size", [80, pytest.param(20_000, marks=pytest.mark.slow)])
def test_a_faint_reading_is_resolved(size):
    """Far from the source, the state and sigma are below the error that `tol` would allow."""
    x = np.linspace(0, 1, 200)
    L, bump = 0.002 * laplacian(200, x[1], "mirror"), np.exp(-400 * x**2)
    rates = np.random.default_rng(0).uniform(0.8, 1.2, size)
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: p["rate"] * (L @ u), bump, (0, 2), parameters={"rate": rates}
    )
    decays, shapes = scipy.linalg.eig(L.toarray())
    exact = (
        np.exp(2 * np.outer(rates, decays)) @ (shapes[100] * np.linalg.solve(shapes, bump))
    ).real
    seen, sigma = {"far": [exact.mean()]}, exact.std() / 10
    assert exact.max() < 1e-4
    ds = assimilate(ensemble, {"far": lambda t, u, p: u[100]}, seen, sigma, output_times=[2])
    assert abs(ds.far_innovation[0]) < 0.1 * sigma
    assert abs(ds.far_spread[0] - exact.std(ddof=1)) < 0.1 * sigma


@pytest.mark.slow
def test_a_rare_member_becomes_a_pilot():
    x = np.linspace(0, 1, 300)
    L, spot = 0.002 * laplacian(300, x[1], "mirror"), np.exp(-400 * (x - 0.7) ** 2)
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: L @ u - p["k"] * u + np.where(t > 1, 1, 0) * p["leak"] * spot,
        np.cos(3 * x),
        (0, 3),
        parameters={"k": stats.uniform(0, 1), "leak": 1.0 * (np.arange(30_000) == 4321)},
    )
    outputs, seen = {"end": lambda t, u, p: u[0]}, {"end": [0.6, np.nan, np.nan]}
    ds = assimilate(ensemble, outputs, seen, 0.1, output_times=[1, 2, 3], estimate="k")
    assert "pilots steer" in ds.attrs["dorkdask_notes"]
    one = ds.isel(member=4321)
    F = np.block([[L.toarray() - float(one.k[0]) * np.eye(300), spot[:, None]], [np.zeros(301)]])
    states = np.column_stack([one.dork.field(), np.ones(3)])
    np.testing.assert_allclose(states[1:], states[:-1] @ scipy.linalg.expm(F).T, atol=5e-4)


def test_a_graph_that_turns_out_wrong_is_given_up(monkeypatch):
    check = Comparison.check

    def failing(self, t, members, X):
        if t == TIMES[1]:
            raise TraceMismatch("a difference")
        check(self, t, members, X)

    monkeypatch.setattr(Comparison, "check", failing)
    with pytest.warns(DorkWarning, match="one member at a time"):
        ds = filtered(ensemble := oscillator(10))
    means, covariances, _ = of_oscillator(*sample_of(ensemble))
    assert_like(unknowns(ds), means, covariances, 5e-3)


@pytest.mark.slow
def test_lorenz_96_is_tracked_without_outliers():
    def rhs(t, u, p=None):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8

    random, times = np.random.default_rng(0), 0.05 * np.arange(1, 101)
    start = solve_ivp(rhs, (0, 10), 8 + random.normal(size=40)).y[:, -1]
    truth = solve_ivp(rhs, (0, 5), start, t_eval=times, rtol=1e-8, atol=1e-8).y.T
    prior = {"start": stats.multivariate_normal(start + random.normal(size=40))}
    ensemble = dk.Ensemble.from_member(
        rhs, lambda p: p["start"], (0, 5), parameters=prior, size=300
    )
    seen = {"all": truth + random.normal(size=truth.shape)}
    ds = assimilate(ensemble, {"all": lambda t, u, p: u}, seen, 1, output_times=times)
    assert np.sqrt(((ds.dork.mean().values - truth)[50:] ** 2).mean()) < 0.25
    assert ds.chi_square[50:].mean() == pytest.approx(1, abs=0.1)
    assert stats.kurtosis(ds.dork.field()[-1].values).max() < 3
