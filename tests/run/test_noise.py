"""Stochastic equations, against closed forms."""

import dataclasses
import json

import numpy as np
import pytest
import scipy.linalg
import scipy.stats as st
from numpy.testing import assert_allclose

import dorkdask as dk
from dorkdask.problems.stencils import laplacian

x = np.arange(1, 25) / 25
WAVES = np.sin(np.pi * np.outer([1, 2], x))
A = 0.1 * laplacian(24, x[0], "zero")

ROUTES = {
    "pilots": lambda model, **how: dk.solve(model, tol=1e-5, pilots=30, **how),
    "factors": lambda model, **how: dk.solve(model, dk.IMEX(), tol=1e-5, pilots="all", **how),
    "dense": lambda model, **how: dk.monte_carlo(model, **how),
}


def last(ds):
    return ds.isel(time=-1).dork.field()


def gap(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def ornstein_uhlenbeck(size):
    noise = lambda t, u, p: [0.5 * WAVES[0], 0.3 * WAVES[1]]  # noqa: E731
    return dk.Ensemble.from_member(
        None, lambda p: WAVES[0], (0, 1), parameters={}, size=size, linear=A, noise=noise
    )


def brownian(size, drift=1.0, volatility=0.5):
    """Geometric Brownian motion `S`, with the Wiener process `W` that drives it."""
    return dk.Ensemble.from_member(
        lambda t, u, p: {"S": drift * u["S"], "W": 0.0},
        lambda p: {"S": 1.0, "W": 0.0},
        (0, 1),
        parameters={},
        size=size,
        noise=lambda t, u, p: [{"S": volatility * u["S"], "W": 1.0}],
    )


def growth(form, size=150):
    """Logistic growth with diffusion, and both kinds of noise."""
    shaped = (lambda v: v) if form == "one" else (lambda v: v[:, None])
    return (dk.Ensemble.from_member if form == "one" else dk.Ensemble)(
        lambda t, u, p: p["rate"] * u * (1 - u),
        lambda p: 0.5 * shaped(WAVES[0]) + 0 * p["rate"],
        (0, 0.5),
        parameters={"rate": st.uniform(1, 1)},
        size=size,
        linear=A,
        noise=lambda t, u, p: [0.2 * p["rate"] * u * (1 - u), 0.05 * np.cos(t) * shaped(WAVES[1])],
    )


def test_mean_and_variance_of_an_ornstein_uhlenbeck_field():
    size, B = 8000, np.array([0.5, 0.3]) * WAVES.T
    ds = dk.solve(ornstein_uhlenbeck(size), dt=0.005, tol=1e-4, pilots=24)
    assert "pilots steer" in ds.dorkdask_notes
    decay = scipy.linalg.expm(A.toarray())
    steady = scipy.linalg.solve_continuous_lyapunov(A.toarray(), -B @ B.T)
    variance = np.diag(steady - decay @ steady @ decay.T)
    assert (abs(ds.dork.mean()[-1] - decay @ WAVES[0]) < 4 * np.sqrt(variance / size)).all()
    assert_allclose(ds.dork.var()[-1], variance, rtol=4 * (2 / size) ** 0.5)


def test_mean_and_variance_of_geometric_brownian_motion():
    size = 40_000
    S = last(dk.monte_carlo(brownian(size, volatility=0.3), dt=0.02)).S.values
    variance = np.exp(2) * np.expm1(0.09)
    assert abs(S.mean() - np.e) < 4 * (variance / size) ** 0.5  # Stratonovich's is 4.6% more
    assert abs(S.var() - variance) < 4 * ((S - np.e) ** 2).std() / size**0.5


def test_strong_order_is_a_half():
    errors = []
    for dt in (1 / 8, 1 / 128):
        end = last(dk.monte_carlo(brownian(4000), dt=dt))
        errors.append(float(abs(end.S - np.exp(1 - 0.125 + 0.5 * end.W)).mean()))
    assert np.log2(errors[0] / errors[1]) / 4 == pytest.approx(0.5, abs=0.07)


def test_weak_order_is_one():
    errors = []
    for dt in (1 / 4, 1 / 16):
        end = last(dk.monte_carlo(brownian(20_000, drift=0), dt=dt))
        # The exact solution on the same paths takes most of the sampling error away.
        errors.append(float((np.log(abs(end.S)) - (0.5 * end.W - 0.125)).mean()))
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(1, abs=0.25)


def test_strong_order_is_one_for_additive_noise():
    """``dX = W dt`` has ``X(1) = ∫ W dt``, whose distance from any sum over steps is known."""
    model = dk.Ensemble.from_member(
        lambda t, u, p: {"X": u["W"], "W": 0.0},
        lambda p: {"X": 0.0, "W": 0.0},
        (0, 1),
        parameters={},
        size=4000,
        noise=lambda t, u, p: [{"W": 1.0}],
    )
    errors = []
    for dt in (1 / 4, 1 / 16):
        path = dk.monte_carlo(model, dt=dt, save_every=dt).dork.field()
        # Given the saved points, the integral is the trapezoidal sum plus Brownian bridges.
        bridges = np.random.default_rng(0).normal(0, dt / 12**0.5, 4000)
        errors.append(float(abs(path.X[-1] - path.W.integrate("time") - bridges).mean()))
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("form", ["one", "all"])
@pytest.mark.parametrize("route", ["pilots", "factors"])
def test_a_member_has_the_same_path_on_every_route(route, form):
    ds = ROUTES[route](growth(form), dt=0.05)
    assert ("pilots steer" in ds.dorkdask_notes) == (route == "pilots")
    expected = last(dk.monte_carlo(growth("one", 150), dk.IMEX(), dt=0.05)).values
    assert gap(last(ds).values, expected) < 3e-5
    assert ds.measured_error.max() < 3e-5


@pytest.mark.parametrize("route", ["pilots", "factors"])
def test_noise_on_some_named_fields(route):
    model = dk.Ensemble.from_member(
        lambda t, u, p: {"a": -u["a"] * u["b"], "b": u["a"].mean() - u["b"]},
        lambda p: {"a": 1 + WAVES[0], "b": 1.0},
        (0, 0.5),
        parameters={},
        size=150,
        noise=lambda t, u, p: [{"a": 0.2 * WAVES[1] * u["a"]}, {"b": 0.1}],
    )
    integrator = dk.IMEX() if route == "factors" else None
    found, expected = (
        last(ROUTES[route](model, dt=0.05)),
        dk.monte_carlo(model, integrator, dt=0.05),
    )
    for name in "ab":
        assert gap(found[name].values, last(expected)[name].values) < 3e-5


def test_a_model_that_cannot_be_traced_has_the_same_paths():
    model = growth("one", 6)
    opaque = dataclasses.replace(
        model, noise=lambda t, u, p: model.noise(t, np.frombuffer(u.tobytes()), p)
    )
    with pytest.warns(dk.DorkWarning, match="one member at a time"):
        ds = dk.monte_carlo(opaque, dt=0.05)
    assert_allclose(last(ds), last(dk.monte_carlo(model, dt=0.05)), atol=1e-12)


def test_a_path_depends_on_the_seed_and_not_on_the_size():
    few, many = (last(dk.monte_carlo(ornstein_uhlenbeck(n), dt=0.1)).values for n in (5, 50))
    assert_allclose(few, many[:5], atol=1e-14)
    other = dataclasses.replace(ornstein_uhlenbeck(5), seed=1)
    assert gap(last(dk.monte_carlo(other, dt=0.1)).values, few) > 0.1


@pytest.mark.parametrize("route", ROUTES)
def test_paths_are_the_same_on_workers_and_after_a_resume(route, three_workers, tmp_path):
    model, run, how = growth("one"), ROUTES[route], {"dt": 0.05, "save_every": 0.25}
    unbroken = run(model, **how)
    run(dataclasses.replace(model, t_span=(0, 0.25)), **how, store=tmp_path, client=three_workers)
    ds = run(model, **how, store=tmp_path, client=three_workers, resume=True)
    assert json.loads(ds.dorkdask_settings)["t_span"] == [0, 0.5]
    assert gap(last(ds).values, last(unbroken).values) < (1e-13 if route == "dense" else 1e-5)


@pytest.mark.parametrize("run", [dk.solve, dk.monte_carlo])
def test_noise_needs_dt(run):
    with pytest.raises(ValueError, match=r"noise needs dt.*give dt"):
        run(growth("one"), tol=1e-3)


def test_noise_that_is_no_list_is_refused():
    model = dataclasses.replace(growth("one"), noise=lambda t, u, p: 0.1 * u)
    with pytest.raises(TypeError, match="return a list"):
        dk.solve(model, dt=0.1)


def test_fisher_kpp_with_a_noisy_rate():
    model = dk.problems.noisy_fisher_kpp(points=40, members=300)
    ds, full = dk.solve(model, dt=0.25, tol=1e-3), dk.monte_carlo(model, dt=0.25)
    assert gap(last(ds).values, last(full).values) < 3e-3
    calm = dk.monte_carlo(dk.problems.fisher_kpp(points=40, members=300), dt=0.25)
    assert 0.03 < gap(last(full).values, last(calm).values) < 0.5
