"""Models that are wrong, cannot be traced, or have changed since their run began."""

import inspect
import math
import traceback
import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.sparse as sp
from scipy.interpolate import interp1d

import dorkdask as dk
from dorkdask.model import NotTraced
from dorkdask.run.plan.comparison import agree
from tests.model.routes import ROUTES, run, worst_error

n = 12
x = np.linspace(0, 1, n)
every_route = pytest.mark.parametrize("route", ROUTES)


def case(rhs, initial=lambda p: 0.1 + 0.5 * x * p["a"], members=60, **more):
    parameters = {"a": np.linspace(0.5, 1.5, members)}
    return {"rhs": rhs, "initial": initial, "t_span": (0, 1), "parameters": parameters} | more


def decay(t, u, p):
    return -p["a"] * u


PAIR = {"c": x, "T": 1 + x}
BAD = [
    (case(lambda t, u, p: u[1:]), r"returned shape \(11,\), but the state has shape \(12,\)"),
    (case(lambda t, u, p: u[:, None]), r"returned shape \(12, 1\)"),
    (case(lambda t, s, p: {"c": x, "T": x[:1]}, PAIR), r"shape \(1,\) for the field 'T'"),
    (case(lambda t, s, p: {"c": x}, PAIR), "no field 'T'"),
    (case(lambda t, s, p: s | {"S": x}, PAIR), "an extra field 'S'"),
    (case(lambda t, s, p: (s["c"], s["T"]), PAIR), "returned a tuple; return a dict"),
    (case(lambda t, u, p: None), "returned None"),
    (case(lambda t, u, p: -p["b"] * u), "parameter 'b', but its parameters are 'a'"),
    (case(decay, lambda p: p["b"] * x), "parameter 'b'"),
    (case(decay, lambda p: np.where(x > 0.5, np.nan, x)), "is nan at point 6"),
    (case(decay, lambda p: x[: 3 if p["a"] < 0.51 else 4]), r"initial returned shape \(4,\)"),
    (case(decay, mass=sp.diags_array(x)), "mass is singular: row 0"),
    (case(decay, mass=np.ones((n, n))), "mass is singular"),
    (case(decay, mass=np.eye(n + 1)), r"mass has shape \(13, 13\)"),
    (case(decay, mass=np.eye(n, 3)), "must be square"),
    (case(decay, weights=x - 0.5), "none may be negative"),
    (case(decay, weights=x[1:]), r"weights has shape \(11,\)"),
    (case(lambda t, u, p: np.random.default_rng().random(n) * u), "do not .* draw random numbers"),
    (case(lambda t, u, p: dk.linear_map(np.tanh)(u)), r"linear_map\(tanh\) is not linear"),
]


@pytest.mark.parametrize("route", ["pilots", "dense"])
@pytest.mark.parametrize(("model", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named_before_anything_is_written(model, message, route, tmp_path):
    with pytest.raises(dk.DorkError, match=message):
        run(model, route, store=tmp_path / "run.zarr")
    assert not list(tmp_path.iterdir())


@every_route
@pytest.mark.parametrize("for_one", [True, False])
@pytest.mark.filterwarnings("ignore:the model runs one member at a time")
@pytest.mark.parametrize("after", [-1, 0.5])
def test_the_users_own_exception_arrives_with_their_line(route, for_one, after):
    def rhs(t, u, p):
        if t > after:
            return u * np.array([[1, 2], [3]]).sum()
        return -u

    model = case(rhs) if for_one else dk.Ensemble(**case(rhs, lambda p: x[:, None] * p["a"]))
    with pytest.raises(ValueError, match="inhomogeneous") as caught:
        run(model, route)
    assert type(caught.value) is ValueError
    assert "[[1, 2], [3]]" in traceback.extract_tb(caught.tb)[-1].line


@every_route
def test_coupled_members_are_refused_though_a_made_up_state_gives_nan(route):
    def rhs(t, u, p):
        return (p["a"] - p["a"].mean()) * np.sqrt(u - 273)

    with pytest.raises(dk.DorkValueError, match="do not average over members"):
        run(dk.Ensemble(**case(rhs, lambda p: 280 + x[:, None] * p["a"])), route)


def sorts(t, u, p):
    return -np.sort(u)


def filters(t, u, p):
    return scipy.ndimage.laplace(u)


def branches_at_each_point(t, u, p):
    return [-v if v > 0.3 else -0.3 for v in u]


def checks_its_state(t, u, p):
    assert u.min() > -1
    return -u


def guards_a_table(t, u, p, table=interp1d([0, 0.5], [0, 0.5])):  # noqa: B008
    return -u * (table(u[-1]) if u[-1] < 0.5 else 0.5)


def solves_for_each_member(t, u, p):
    return -scipy.linalg.solve_banded((0, 0), 1 + u[None] ** 2, x)


UNTRACED = {
    sorts: r"np.sort cannot be traced; write it with other",
    filters: r"laplace is code that cannot be followed; wrap it in dorkdask.linear_map",
    branches_at_each_point: r"Python branches on the state or a parameter; use np.where",
    checks_its_state: r"AssertionError is raised on one side .* check values outside rhs",
    guards_a_table: r"Python branches on the state or a parameter; use np.where",
    solves_for_each_member: r"solve_banded is not linear in what varies; give it a fixed matrix",
}


@pytest.mark.parametrize("rhs", UNTRACED)
def test_an_untraced_model_runs_with_one_warning_that_says_what_to_change(rhs):
    model = case(rhs, members=6)
    with pytest.warns(dk.DorkWarning, match=UNTRACED[rhs]) as caught:
        ds = dk.solve(dk.Ensemble.from_member(**model), tol=1e-4)
    (warning,) = (one for one in caught if one.category is dk.DorkWarning)
    # A fault that shows only when branches are joined is put down to the function as a whole.
    line = inspect.getsourcelines(rhs)[1] + (rhs is not guards_a_table)
    assert f"{__file__}, line {line}" in str(warning.message)
    assert worst_error(ds, model) < 1e-4


@pytest.mark.slow
def test_a_loop_over_a_million_points_is_given_up_early_and_in_little_memory():
    size, reached = 1_000_000, [0]

    def rhs(t, u, p, note=reached.append):
        du = np.zeros(size)
        for i in range(1, size):
            du[i] = u[i - 1] - p["a"] * math.sin(u[i])
            if i % 1000 == 0:
                note(i)
        return du

    model = dk.Ensemble.from_member(**case(rhs, np.ones(size), members=2))
    tracemalloc.start()
    try:
        with pytest.raises(NotTraced, match=r"too large.*slices in place of a loop"):
            model.traced_rhs(np.dtype(float))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert max(reached) < 10_000 and peak < 150e6


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, u, p: np.sin(u[:, None] - u).sum(1),
        lambda t, u, p: np.outer(u, u) @ u,
        lambda t, u, p: np.tile(u, 100_000)[: len(u)],
        lambda t, u, p: np.kron(u, u)[: len(u)],
    ],
)
def test_a_huge_array_is_refused_before_it_is_made(rhs):
    model = dk.Ensemble.from_member(**case(rhs, np.ones(100_000), members=2))
    with pytest.raises(NotTraced, match="too large"):
        model.traced_rhs(np.dtype(float))


def test_a_declaration_that_is_untrue_from_the_start_is_not_used():
    model = case(lambda t, u, p: -dk.pointwise(np.cumsum)(u) / n, members=6)
    with pytest.warns(dk.DorkWarning, match="differs from the function itself"):
        assert worst_error(run(model, "dense"), model) < 1e-4


@every_route
@pytest.mark.parametrize("later", [np.cumsum, lambda v: v * np.nan ** (len(v) == n)])
def test_a_graph_that_goes_wrong_later_is_caught_at_a_snapshot(route, later):
    growth = dk.pointwise(lambda v: np.ones_like(v) if v.max() < 1.5 else later(v / v) ** 0.001)
    model = dk.Ensemble.from_member(**case(lambda t, u, p: growth(u), 1 + x / 10))
    how = {"save_every": 0.25, "dt": 0.05}
    solve = partial(dk.solve, tol=1e-4, **ROUTES[route]) if ROUTES[route] else dk.monte_carlo
    with pytest.warns(dk.DorkWarning, match="differs from the function itself"):
        if later is np.cumsum:  # once any point has passed 1.5, each grows at its own rate
            rates = np.diff(solve(model, **how).dork.field().isel(member=0), axis=0)[-1] / 0.25
            np.testing.assert_allclose(rates, np.arange(1, n + 1) ** 0.001, rtol=2e-4)
        else:
            with pytest.raises(dk.BlowUpError):
                solve(model, **how)


def test_nan_never_agrees():
    layout = dk.Ensemble.from_member(**case(decay)).layout
    good, gap = np.ones((n, 2)), np.where(x[:, None] > 0.5, np.nan, np.ones(2))
    assert agree(good, good, layout, 1e-16)
    for A, B in ((good, gap), (gap, good), (good * np.nan, good * np.nan)):
        assert not agree(A, B, layout, 1e-16)


def kelvin(heat=1e7, ignition=400, law=np.tanh, shift=1, late=0.2, table=(0, 1), scale=2):
    """Only `heat` acts at the start."""

    def rhs(t, u, p):
        hot = np.roll(law(np.maximum(u - ignition, 0)), shift) + np.interp(u, [500, 600], table)
        hot += dk.linear_map(lambda v: scale * v)(np.maximum(u - 700, 0))
        return 30 - 0.1 * u + heat * np.exp(-5000 / u) + hot + (t > late)

    return case(rhs, lambda p: 300 + 20 * x * p["a"])


@every_route
def test_a_run_resumes_only_with_the_same_structure_and_constants(route, tmp_path):
    where = {"store": tmp_path / "run.zarr", "resume": True, "save_every": 0.25}
    run(kelvin() | {"t_span": (0, 0.25)}, route, **where)
    for change in (
        *({"heat": 1e8}, {"ignition": 401}, {"law": np.sin}, {"shift": 2}, {"late": 0.2001}),
        *({"table": (0, 2)}, {"scale": 3}),
    ):
        with pytest.raises(dk.DorkError, match="rhs"):
            run(kelvin(**change), route, **where)
    assert worst_error(run(kelvin(), route, **where), kelvin()) < 1e-4
