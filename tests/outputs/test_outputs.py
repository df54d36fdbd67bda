"""Series, peaks, integrals and crossings against closed forms, on every route."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from scipy.special import erfc

import dorkdask as dk
from tests.outputs.output_cases import OUTPUTS, ROUTES, TIMES, TOL, check, exact, heat, notes, worst

RATE = {"k": scipy.stats.uniform(1, 2)}


def decay(size=60, points=3, t_span=(0, 1)):
    return dk.Ensemble.from_member(
        lambda t, u, p: -p["k"] * u, np.ones(points), t_span, parameters=RATE, size=size
    )


@pytest.mark.parametrize("route", ROUTES)
def test_closed_forms_over_all_members(route, tmp_path):
    ds = ROUTES[route](heat(), outputs=OUTPUTS, output_times=TIMES, save_at=[0.7], store=tmp_path)
    check(ds)
    assert ("pilots steer" in notes(ds)) == (route == "pilots")
    assert ds.pair.dims == ("output_time", "member", "pair_dim_0")
    truth = exact(ds)["well"]
    error = np.linalg.norm(ds.well.values - truth) / np.linalg.norm(truth)
    assert error / 3 < ds.measured_output_error.sel(output="well")[-1] < min(3 * error, TOL)
    with xr.open_zarr(tmp_path) as plain:
        assert plain.dorkdask_format == 3
        assert np.array_equal(plain.output_time, TIMES)
        assert all(plain[name].variable.equals(ds[name].variable) for name in OUTPUTS)


@pytest.mark.parametrize("route", ["monte_carlo", "pilots", "factors"])
def test_between_fixed_steps(route):
    check(ROUTES[route](heat(), dk.GdDORK(4), dt=0.02, outputs=OUTPUTS, output_times=TIMES))


def test_a_dork_scheme_at_a_fixed_rank():
    how = {"pilots": "all", "rank": 4, "dt": 0.01}
    check(dk.solve(heat(), dk.GdDORK(3), outputs=OUTPUTS, output_times=TIMES, **how))


@pytest.mark.parametrize(
    "route", ["full order", "pilots", pytest.param("factors", marks=pytest.mark.slow)]
)
def test_on_workers_and_after_stops(route, three_workers, tmp_path):
    how = {"outputs": OUTPUTS, "output_times": TIMES, "save_every": 1.0}
    check(ROUTES[route](heat(), client=three_workers, **how))
    with pytest.raises(dk.Stopped):
        ROUTES[route](heat(), store=tmp_path, walltime=1e-6, **how)
    check(ROUTES[route](heat(), store=tmp_path, resume=True, client=three_workers, **how))


@pytest.mark.parametrize("route", ROUTES)
def test_a_later_end_with_more_times(route, tmp_path):
    how = {"outputs": OUTPUTS, "store": tmp_path, "resume": True}
    ROUTES[route](heat(0.3), output_times=TIMES[TIMES <= 0.3], **how)
    with pytest.raises(dk.DorkValueError, match=r"output_times differs at 0\.1,"):
        ROUTES[route](heat(), output_times=[0.1, 1], **how)
    for f, cause in [
        (lambda t, u, p: u[3], "the output 'well' has changed"),
        (lambda t, u, p: u[2] + (u[2] > 1e9), "a term or a constant in an output"),
        (dk.Peak(OUTPUTS["well"]), "outputs was"),
    ]:
        with pytest.raises(dk.DorkValueError, match=cause):
            ROUTES[route](heat(), **how | {"outputs": OUTPUTS | {"well": f}})
    ds = ROUTES[route](heat(), output_times=TIMES[TIMES > 0.3], **how)
    assert np.array_equal(ds.output_time, TIMES)
    check(ds)


def test_by_default_the_times_are_the_saved_ones():
    ds = dk.solve(heat(), outputs={"well": OUTPUTS["well"]}, save_every=0.5, pilots=12)
    assert np.array_equal(ds.output_time, ds.time)
    assert worst(ds.well, exact(ds)["well"]) < 3 * TOL


def test_thousands_of_times_add_no_steps():
    calls = []
    counted = dk.pointwise(lambda u: calls.append(1) or -u)
    model = dk.Ensemble.from_member(
        lambda t, u, p: p["k"] * counted(u), np.ones(1), (0, 1), parameters=RATE, size=8
    )

    def count(times):
        calls.clear()
        dk.monte_carlo(model, outputs={"u0": lambda t, u, p: u[0]}, output_times=times)
        return len(calls)

    count([1])
    assert count(np.linspace(0, 1, 5000)) < 1.5 * count(np.linspace(0, 1, 100))


@pytest.mark.parametrize("route", ["monte_carlo", "pilots"])
def test_a_well_that_is_far_smaller_than_the_field(route):
    # Each cell of a cascade holds the tail of a Poisson distribution.
    def rhs(t, u, p):
        return p["k"] * (np.concatenate([[1], u[:-1]]) - u)

    model = dk.Ensemble.from_member(rhs, np.zeros(14), (0, 1), parameters=RATE, size=100)
    ds = ROUTES[route](model, outputs={"far": lambda t, u, p: u[-1]}, output_times=TIMES / 2)
    truth = scipy.stats.poisson.sf(13, ds.k.values * ds.output_time.values[:, None])
    assert truth.max() < 1e-5
    assert np.linalg.norm(ds.far.values - truth) < 3 * TOL * np.linalg.norm(truth)


@pytest.mark.parametrize(
    "run",
    [dk.monte_carlo, pytest.param(ROUTES["pilots"], marks=pytest.mark.slow)],
    ids=["own", "shared"],
)
def test_outputs_with_jumps_and_kinks(run):
    outputs = {
        "above": dk.Integral(lambda t, u, p: u[0] > 0.5),
        "excess": dk.Integral(lambda t, u, p: np.maximum(u[0] - 0.5, 0)),
        "corner": dk.Peak(lambda t, u, p: np.minimum(u[0], 1 - u[0])),
        "clipped": lambda t, u, p: np.maximum(u[0], 0.5),
        "pumped": lambda t, u, p: u[0] if t <= 0.25 else -u[0],
    }
    ds = run(decay(), outputs=outputs, output_times=np.linspace(0, 1, 201))
    k, t = ds.k.values, ds.output_time.values[:, None]
    half, u = np.log(2) / k, np.exp(-k * t)
    expected = half, 0.5 / k - half / 2, 0.5 + 0 * k, np.maximum(u, 0.5), np.where(t <= 0.25, u, -u)
    for name, values in zip(outputs, expected, strict=True):
        assert worst(ds[name], values) < 3 * TOL, name


def test_a_brief_pulse_is_not_passed_over():
    def rhs(t, u, p):
        return {"clock": 1.0, "mass": np.exp(-(((u["clock"] - p["k"] / 4) / 0.02) ** 2))}

    start = {"clock": 0.0, "mass": 0.0}
    model = dk.Ensemble.from_member(rhs, start, (0, 1), parameters=RATE, size=40)
    flux = lambda t, u, p: rhs(t, u, p)["mass"]  # noqa: E731
    outputs = {"top": dk.Peak(flux), "onset": dk.Crossing(lambda t, u, p: flux(t, u, p) - 0.9)}
    ds = dk.solve(model, outputs=outputs, max_dt=0.01)
    assert worst(ds.top, np.ones(40)) < 3 * TOL
    assert worst(ds.onset, ds.k / 4 - 0.02 * np.sqrt(-np.log(0.9))) < 3 * TOL


def test_the_peak_of_a_spike_in_few_members():
    # A comet's energy and angular momentum give its least distance.
    def rhs(t, u, p):
        return np.concatenate([u[2:], -u[:2] / np.hypot(u[0], u[1]) ** 3])

    speeds = np.where(np.arange(24) % 8, np.linspace(0.9, 1, 24), 0.1)
    model = dk.Ensemble.from_member(
        rhs, lambda p: np.array([1, 0, 0, p["v"]]), (0, 4), parameters={"v": speeds}
    )
    ds = dk.solve(model, outputs={"pull": dk.Peak(lambda t, u, p: 1 / np.hypot(u[0], u[1]))})
    assert abs(ds.pull * speeds**2 / (2 - speeds**2) - 1).max() < 3 * TOL


def test_an_output_that_is_all_rounding_ends():
    ds = dk.solve(decay(), outputs={"none": dk.Peak(lambda t, u, p: abs(u[0] * 3 / 3 - u[1]))})
    assert ds.none.max() < 1e-12


@pytest.mark.parametrize("route", ["monte_carlo", "pilots", "factors"])
def test_a_complex_state(route):
    model = dk.Ensemble.from_member(
        lambda t, u, p: 1j * p["k"] * u, np.ones(4, complex), (0, 1), parameters=RATE, size=60
    )
    outputs = {"z": lambda t, u, p: u[0], "sum": dk.Integral(lambda t, u, p: u[1].imag)}
    ds = ROUTES[route](model, outputs=outputs, output_times=TIMES / 2)
    k = ds.k.values
    assert worst(ds.z, np.exp(1j * k * ds.output_time.values[:, None])) < 3 * TOL
    assert ds["sum"].dtype == float
    assert worst(ds["sum"], (1 - np.cos(k)) / k) < 3 * TOL


@pytest.mark.parametrize("route", ["monte_carlo", "pilots"])
def test_an_output_that_cannot_be_traced(route):
    outputs = {"tail": lambda t, u, p: math.erfc(float(str(u[0])))}
    with pytest.warns(dk.DorkWarning, match="outputs are computed one member at a time"):
        ds = ROUTES[route](decay(), outputs=outputs, output_times=TIMES / 2)
    assert worst(ds["tail"], erfc(np.exp(-ds.k.values * TIMES[:, None] / 2))) < 3 * TOL


@pytest.mark.parametrize("route", ["monte_carlo", "pilots", "factors"])
def test_a_loop_has_the_outputs_of_its_steps(route):
    model = dk.Ensemble.from_step(
        lambda t, u, p: u * (1 - 0.05 * p["k"]),
        np.ones(3),
        (0, 1),
        dt=0.05,
        parameters=RATE,
        size=60,
    )
    first = lambda t, u, p: u[0]  # noqa: E731
    outputs = {
        "u0": first,
        "sum": dk.Integral(first),
        "half": dk.Crossing(lambda t, u, p: u[0] - 0.5),
    }
    with pytest.raises(dk.DorkValueError, match=r"has 0\.12, where a loop has no value"):
        ROUTES[route](model, outputs=outputs, output_times=[0.12])
    ds = ROUTES[route](model, outputs=outputs, output_times=[0.35, 0.1])
    u = (1 - 0.05 * ds.k.values) ** np.arange(21)[:, None]
    assert worst(ds.u0, u[[2, 7]]) < 3 * TOL
    assert worst(ds["sum"], np.trapezoid(u, dx=0.05, axis=0)) < 3 * TOL
    assert worst(ds.half, 0.05 * (u < 0.5).argmax(axis=0)) < 1e-12


def test_a_path_with_noise_is_read_at_its_steps():
    model = dk.problems.noisy_fisher_kpp(points=20, members=30)
    dt, outputs = model.t_span[1] / 50, {"top": dk.Peak(lambda t, u, p: u[5])}
    ds = dk.monte_carlo(model, dt=dt, outputs=outputs)
    every = dk.monte_carlo(model, dt=dt, save_every=dt)
    assert worst(ds.top, every.field.isel(x=5).max("time")) < 1e-12


def test_datetimes(tmp_path):
    model = dk.Ensemble.from_member(
        lambda t, u, p: -p["k"] / 86400 * u,
        np.ones(3),
        ("2030-01-01", "2030-01-02"),
        parameters=RATE,
        size=20,
    )
    hours = pd.date_range("2030-01-01", periods=25, freq="h")
    outputs = {"u0": lambda t, u, p: u[0], "half": dk.Crossing(lambda t, u, p: u[0] - 0.5)}
    ds = dk.solve(model, outputs=outputs, output_times=hours[::-1], store=tmp_path)
    assert worst(ds.u0.sel(output_time="2030-01-01T12:00"), np.exp(-ds.k / 2)) < 3 * TOL
    assert worst(ds.half, 86400 * np.log(2) / ds.k) < 3 * TOL
    with xr.open_zarr(tmp_path) as plain:
        assert (plain.output_time == hours).all()


def first(t, u, p):
    return u[0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"outputs": first}, "outputs is a function; give a dict"),
        ({"outputs": {"a": 3}}, "the output 'a' is a int"),
        ({"outputs": {"a": dk.Peak}}, "the output 'a' is a type"),
        ({"outputs": {"a": lambda u: u}}, "the output 'a'.*t, u, p"),
        ({"outputs": {"a": lambda t, u, p: None}}, "'a' returned a NoneType"),
        *[({"outputs": {name: first}}, f"already has a variable '{name}'") for name in ("k", "x")],
        ({"outputs": {"failed_at": first}}, "already has a variable 'failed_at'"),
        ({"outputs": {"a/b": first}}, "cannot name"),
        ({"outputs": {"a": lambda t, u, p: u[: 1 + (t > 0.5)]}}, r"had the shape \(1,\) at first"),
        ({"outputs": {"a": dk.Peak(lambda t, u, p: 1j * u)}}, "complex, and so has no peak"),
        ({"outputs": {"a": dk.Crossing(lambda t, u, p: u[0] > 1)}}, "no sign to change"),
        ({"outputs": {"a": first}, "output_times": [2]}, "outside t_span"),
        ({"outputs": {"a": first}, "output_times": []}, "has 0 times"),
        ({"outputs": {"a": first}, "output_times": ["2030-01-01"]}, "cannot be mixed"),
        ({"outputs": {"a": dk.Peak(first)}, "output_times": [1]}, "there is none"),
        ({"outputs": {"a": first}, "split": "points"}, 'cannot have split="points"'),
        ({"on_failure": "skip"}, "is not 'raise' or 'mask'"),
        ({"on_failure": "mask", "pilots": "all"}, 'because pilots="all" was given'),
        ({"outputs": {"a": dk.Crossing(first, stop=True)}, "pilots": "all"}, r"stop=True\) needs"),
    ],
)
def test_bad_input_is_refused_before_any_work(keywords, message, tmp_path):
    with pytest.raises(dk.DorkError, match=message):
        dk.solve(decay(), store=tmp_path / "run", **keywords)
    assert not (tmp_path / "run").exists()


def test_a_problem_has_no_members():
    with pytest.raises(dk.DorkValueError, match="a Problem has none"):
        dk.solve(dk.problems.lyapunov(16), outputs={"a": first})
