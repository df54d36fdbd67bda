import pickle
from dataclasses import replace

import dask
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import dorkdask as dk
from dorkdask import surrogate

X = np.linspace(0, 20, 60)
TIMES = [0, 1, 2.5, 4, 6]
OUTPUTS = {
    "wells": lambda t, u, p: u[[3, 12]],
    "growth": lambda t, u, p: p["rate"] * np.sum(u * (1 - u)) * np.cos(t / 5),
}


def rhs(t, u, p):
    v = np.concatenate([u[1:2], u, u[-2:-1]])
    return (v[2:] - 2 * u + v[:-2]) / X[1] ** 2 + p["rate"] * u * (1 - u)


def kpp(rhs=rhs, **parameters):
    parameters = {"a": stats.uniform(0.2, 0.2), "rate": stats.uniform(0.25, 0.25)} | parameters
    return dk.Ensemble.from_member(
        rhs, lambda p: p["a"] * np.exp(-0.3 * X**2), (0, 7), parameters=parameters, size=50
    )


def by_scipy(ensemble, outputs=OUTPUTS, times=TIMES, **p):
    solution = solve_ivp(
        ensemble.rhs, (0, times[-1]), ensemble.initial(p), "LSODA", times, args=(p,),
        rtol=1e-10, atol=1e-12,
    )  # fmt: skip
    states = list(zip(times, solution.y.T, strict=True))
    return {name: np.array([f(t, u, p) for t, u in states]) for name, f in outputs.items()}


def assert_close(found, expected, tol=3e-4):
    for name, A in expected.items():
        assert found[name].shape == A.shape
        assert np.linalg.norm(found[name] - A) <= tol * np.linalg.norm(A), name


def member(outputs, i):
    return {name: A[i] for name, A in outputs.items()}


@pytest.fixture(scope="module")
def fast():
    return surrogate(kpp(), outputs=OUTPUTS, output_times=TIMES, tol=1e-6)


def test_it_is_right_inside_and_outside_its_range(fast):
    assert fast.rank < 30 and 0 < fast.measured_error < 1e-6
    a, rate = np.array([0.2, 0.33, 0.9, 0.3]), np.array([0.5, 0.3, 0.4, 3.0])
    found = fast(a=a, rate=rate)
    assert fast._evaluator({"a": a, "rate": rate})[1].tolist() == [True, True, False, False]
    for i in range(4):
        assert_close(member(found, i), by_scipy(kpp(), a=a[i], rate=rate[i]), 5e-6)
        assert_close(fast(a=a[i], rate=rate[i]), member(found, i), 1e-13)
    assert fast(a=a[:2, None], rate=rate[:2])["wells"].shape == (2, 2, 5, 2)


def test_its_own_estimate_gives_away_a_member_that_it_does_not_suit(fast):
    given = {"a": np.array([0.3, 0.3]), "rate": np.array([0.4, 1.2])}
    assert fast._evaluator.models.reduced(given)[1].tolist() == [True, False]


def test_derivatives_inside_and_outside(fast):
    found = fast.jacobian(a=0.3, rate=[0.4, 1.5])
    for i, rate in enumerate([0.4, 1.5]):
        for name in ("a", "rate"):
            p = {"a": 0.3, "rate": rate}
            up, down = (by_scipy(kpp(), **p | {name: p[name] + h}) for h in (1e-4, -1e-4))
            expected = {output: (up[output] - down[output]) / 2e-4 for output in OUTPUTS}
            assert_close({output: found[output][name][i] for output in OUTPUTS}, expected, 1e-3)


def test_an_optimiser_finds_the_parameters(fast):
    read = by_scipy(kpp(), a=0.27, rate=0.44)["wells"]
    fit = optimize.least_squares(
        lambda x: (fast(a=x[0], rate=x[1])["wells"] - read).ravel(), [0.35, 0.3]
    )
    np.testing.assert_allclose(fit.x, [0.27, 0.44], 1e-4)


def test_a_copy_on_a_worker_gives_the_same(fast, three_workers):
    expected = fast(a=0.3, rate=0.4)
    assert_close(pickle.loads(pickle.dumps(fast))(a=0.3, rate=0.4), expected, 0)
    assert_close(three_workers.submit(fast, a=0.3, rate=0.4).result(), expected, 0)
    with dask.config.set({"dorkdask.native": False}):
        assert_close(pickle.loads(pickle.dumps(fast) + b" ")(a=0.3, rate=0.4), expected, 1e-5)


@pytest.mark.parametrize("count", [20, pytest.param(400, marks=pytest.mark.slow)])
def test_a_random_field(count):
    field, times = dk.RandomField(X, length=4, mean=0.4, std=0.05), np.linspace(0.1, 6, count)
    ensemble, outputs = kpp(rate=field), {"u": lambda t, u, p: u[::6]}
    s = surrogate(ensemble, outputs=outputs, output_times=times)
    xi = np.random.default_rng(0).standard_normal(field.terms)
    assert s.rank and s.jacobian(a=0.3, rate=xi)["u"]["rate"].shape == (count, 10, field.terms)
    assert_close(s(a=0.3, rate=xi), by_scipy(ensemble, outputs, times, a=0.3, rate=field(xi)))
    with pytest.raises(dk.DorkValueError, match="numbers of its terms"):
        s(a=0.3, rate=field(xi))


def test_a_model_that_is_not_traced():
    ensemble = kpp(lambda t, u, p: -p["rate"] * np.frombuffer(u.tobytes()))
    with pytest.warns(dk.DorkWarning, match="one member at a time"):
        s = surrogate(ensemble, outputs=OUTPUTS, output_times=TIMES)
    assert s.rank is None
    assert_close(s(a=0.3, rate=2), by_scipy(ensemble, a=0.3, rate=2.0))


def test_a_loop_with_derived_parameters():
    def step(t, u, p):
        return u + 0.02 * rhs(t, u, p)

    ensemble = dk.Ensemble.from_step(
        step, 0.3 * np.exp(-0.3 * X**2), (0, 2), dt=0.02, size=10,
        parameters={"k": stats.norm(-1, 0.1)}, derived=lambda p: {"rate": np.exp(p["k"])},
    )  # fmt: skip
    s = surrogate(ensemble, outputs={"u": lambda t, u, p: u}, output_times=[2])
    for k in (-1.05, 1.0):
        u = 0.3 * np.exp(-0.3 * X**2)
        for _ in range(100):
            u = step(0, u, {"rate": np.exp(k)})
        assert_close(s(k=k), {"u": u[None]})
    with pytest.raises(dk.DorkValueError, match="where a loop has no value"):
        surrogate(ensemble, outputs=OUTPUTS, output_times=[0.03])


def test_a_member_that_blows_up_gets_nan():
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: p["k"] * u**2, np.ones(1), (0, 1), parameters={"k": [0.1, 0.2, 0.5]}
    )
    s = surrogate(ensemble, outputs={"u": lambda t, u, p: u[0]})
    with pytest.warns(dk.DorkWarning, match="1 of 2 members failed"):
        found = s(k=[0.3, 2.0])["u"]
    np.testing.assert_allclose(found[:, 1], [1 / 0.7, np.nan], 3e-4)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"a": 0.3}, "'rate' is missing"),
        ({"a": 0.3, "rate": 1, "c": 1}, "no parameter 'c'"),
        ({"a": [1, 2], "rate": [1, 2, 3]}, "numbers of members differ"),
        ({"a": np.nan, "rate": 1}, "'a'.*not finite"),
        ({"a": "x", "rate": 1}, "'a' must be real"),
    ],
)
def test_bad_parameters_are_refused(fast, given, words):
    with pytest.raises(dk.DorkError, match=words):
        fast(**given)


@pytest.mark.parametrize(
    ("ensemble", "keywords", "words"),
    [
        (replace(kpp(), noise=lambda t, u, p: [u]), {}, "has noise"),
        (kpp().restart(np.ones((50, 60)), 9), {}, "initial state of its own"),
        (kpp(), {"outputs": {}}, "outputs is empty"),
        (kpp(), {"output_times": [2, 1]}, "must increase"),
        (kpp(), {"output_times": [8]}, "outside t_span"),
        (kpp(), {"tol": 2}, "tol=2"),
        (kpp(), {"client": "here"}, "client"),
    ],
)
def test_bad_arguments_are_refused(ensemble, keywords, words):
    with pytest.raises(dk.DorkError, match=words):
        surrogate(ensemble, **{"outputs": OUTPUTS} | keywords)


@pytest.mark.parametrize("stop", [False, True])
def test_peaks_integrals_and_crossings(stop):
    outputs = {
        "peak": dk.Peak(lambda t, u, p: u[8] * (0.3 - u[8])),
        "total": dk.Integral(lambda t, u, p: u[[3, 12]]),
        "arrival": dk.Crossing(lambda t, u, p: u[10] - 0.1, stop=stop),
        "well": lambda t, u, p: u[3],
    }
    s = surrogate(kpp(), outputs=outputs, output_times=[1])
    assert (s.rank is None) == stop
    for rate in (0.4, 2.0):
        times = np.linspace(0, 7, 7001)
        u = by_scipy(kpp(), {"u": lambda t, u, p: u}, times, a=0.3, rate=rate)["u"]
        arrival = np.interp(0.1, u[:, 10], times)
        until = np.linspace(0, arrival if stop else 7, 7001)
        v = np.array([np.interp(until, times, own) for own in u.T])
        expected = {"peak": max(v[8] * (0.3 - v[8])), "total": np.trapezoid(v[[3, 12]], until)}
        expected |= {"arrival": arrival, "well": np.interp([1], until, v[3])}
        assert_close(s(a=0.3, rate=rate), expected)
