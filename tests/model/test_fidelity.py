"""The trace takes the way that real numbers take, and is not used where it does not."""

import functools
import inspect
import math
import numbers
import os
import subprocess
import sys
from pathlib import Path, PureWindowsPath
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import scipy
import scipy.ndimage
import scipy.signal
import scipy.sparse as sp

import dorkdask as dk
from dorkdask.graph.tracing.libraries import package_of
from dorkdask.run.plan.traced_model import TracedModel, TraceMismatch
from dorkdask.run.plan.trial import tried
from tests.model.graphs import assert_traced, ensemble
from tests.model.routes import run

NEAR = abs(np.arange(8)[:, None] - np.arange(8)) <= 2


def checked(model):
    with np.errstate(all="ignore"):
        trial = tried(model, 0.0, True)
        return TracedModel(model, trial.dtype).with_graph(trial, None)


@pytest.mark.parametrize("route", ["factors", "dense"])
def test_a_product_of_booleans_says_whether_any_is_true(route):
    def rhs(t, s, p):
        return {"u": p["k"] * np.pi * np.cos(np.pi * t) + 0 * s["u"], "dose": NEAR @ (s["u"] > 0.6)}

    k, start = np.linspace(0.95, 1.05, 40), {"u": np.zeros(8), "dose": np.zeros(8)}
    ds = run(dk.Ensemble.from_member(rhs, start, (0, 1), parameters={"k": k}), route, dt=0.01)
    dose = ds.isel(time=-1).dork.field()["dose"].transpose("member", ...)
    # Each of the two switches may be placed one step off.
    np.testing.assert_allclose(dose[:, 3], 1 - 2 * np.arcsin(0.6 / k) / np.pi, atol=0.02)


@pytest.mark.parametrize(
    "term",
    [
        lambda u, p: scipy.signal.convolve(u > 0, np.ones(3, bool), "same"),
        lambda u, p: scipy.signal.fftconvolve(u > 0, np.ones(3, bool), "same"),
        lambda u, p: np.convolve(np.tile(u > 0, 20), np.ones(130, int), "same")[70:78] % 4,
        lambda u, p: np.correlate(u > 0, NEAR[0, :4], "same"),
        lambda u, p: np.inner(u > 0, u > -0.5) + np.vdot(u > 0, u > 0) + np.vecdot(u > 0, u > 0),
        lambda u, p: np.tensordot(NEAR, u > 0, 1) + np.linalg.multi_dot([NEAR, NEAR, u > 0]),
        lambda u, p: ((p["v"] > 0) * NEAR + (p["v"] > -0.5) * NEAR) @ u,
        lambda u, p: np.einsum("i,i,i->", u > 0, u > 0, u) + np.einsum("i->", u > 0),
        lambda u, p: np.add.reduce(3 * u, dtype=int) + np.cumprod(3 * u + 4, dtype=int),
        lambda u, p: np.count_nonzero(u > 0) & 1,
        lambda u, p: (2 * np.sum(u > 0) - 3 * (u > 0.5) + 1) // 2 * 2**40 * 2**22,
        lambda u, p: np.prod(u > -2) + np.prod(u > -2),
        lambda u, p: np.linalg.norm((100 * u).astype(np.int8)),
        lambda u, p: np.piecewise((3 * u).astype(int), [u > 0], [1.5, lambda i: i / 2]),
        lambda u, p: np.floor(49 * p["kind"] / 49),
        lambda u, p: np.mean(np.resize(u, 49) > -2) >= 1,
        lambda u, p: max(p["a"], np.sqrt(u[0])) + np.nan_to_num(min(np.sqrt(u[1]), 0.5), nan=2),
        lambda u, p: np.linspace(1, 2, 5)[math.floor(2 * p["a"])],
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_whole_numbers_and_nan(term):
    assert_traced(lambda t, u, p: term(u, p) + 0 * u, (8,))


helpers = ModuleType("helpers")
helpers.__file__, helpers.is_number = __file__, lambda value: np.isscalar(value)


@pytest.mark.parametrize(
    "test",
    [
        lambda v: np.isscalar(v),
        lambda v: helpers.is_number(v),
        lambda v: isinstance(v, float),
        lambda v: isinstance(v, int | float),
        lambda v: isinstance(v, np.ndarray),
        lambda v: isinstance(v, np.generic),
        lambda v: isinstance(v, numbers.Integral),
        lambda v: type(v) is float,
        lambda v: type(v) in (np.ndarray, np.float64),
        lambda v: hasattr(v, "__len__"),
        lambda v: hasattr(v, "shape"),
        lambda v: getattr(v, "size", 7),
        lambda v: np.ndim(v) + np.iterable(v),
    ],
)
@pytest.mark.parametrize("plain_time", [False, True])
def test_a_test_of_a_type_comes_out_as_for_real_numbers(test, plain_time):
    def rhs(t, u, p):
        values = t, 2 * t, np.sin(t), t > 0.5, u, u[0], p["a"], p["kind"], p["xi"], float(u[0])
        return u + sum(9**-i * test(v) for i, v in enumerate(values)) + [1][plain_time and int(t)]

    assert_traced(rhs, (3,))


def test_a_refusal_that_the_model_catches_is_still_a_refusal():
    def rhs(t, u, p):
        try:
            return u * [0, 1, 2][int(2 * t)]
        except Exception:
            return 0 * u

    assert_traced(rhs, (3,))


@functools.singledispatch
def unseen(value):
    """One for real numbers, and zero in a trace."""
    return 0.0


unseen.register(np.ndarray, lambda value: 1.0)

BETWEEN_SNAPSHOTS = {
    "in the middle": lambda t, u, p: np.sin(np.pi * t) ** 2 * unseen(u) - u,
    "in a short window": lambda t, u, p: (0.412 < t < 0.413) * unseen(u) - u,
    "above a threshold": lambda t, u, p: np.where(u > 40, unseen(u), 0) - u,
    "below one": lambda t, u, p: np.where(abs(u) < 1e-5, unseen(u), 0) - u,
    "past a bound": lambda t, u, p: np.minimum(u + 5, 0) * unseen(u) - u,
    "for the last members": lambda t, u, p: (p["a"] > 1.9) * unseen(u) - u,
}


def model_of(rhs, members=30):
    parameters = {"a": np.linspace(1, 2, members)}
    return dk.Ensemble.from_member(rhs, np.ones(4), (0, 1), parameters=parameters)


@pytest.mark.parametrize("name", BETWEEN_SNAPSHOTS)
def test_a_difference_that_the_start_does_not_show_is_found_before_the_run(name):
    rhs = BETWEEN_SNAPSHOTS[name]
    model = checked(model_of(rhs))
    assert not model.traced
    assert f"{__file__}, line {rhs.__code__.co_firstlineno}" in model.obstacle


def test_the_run_then_uses_the_function():
    with pytest.warns(dk.DorkWarning, match=r"at t = 0\.\d+.* point \d of member \d"):
        ds = dk.solve(model_of(BETWEEN_SNAPSHOTS["in the middle"], 3), tol=1e-6)
    gain = (1 - np.exp(-1)) * (1 - 1 / (1 + 4 * np.pi**2)) / 2
    np.testing.assert_allclose(ds.isel(time=-1).dork.field(), np.exp(-1) + gain, rtol=1e-5)


def test_a_difference_in_a_run_has_its_own_error_and_a_model_to_go_on_with():
    model = checked(model_of(lambda t, u, p: (abs(u - 7.5) < 1e-9) * unseen(u) - u))
    model.check(0.5, np.arange(2), np.full((4, 2), 7.0))
    with pytest.raises(TraceMismatch) as caught:
        model.check(0.5, np.arange(2), np.full((4, 2), 7.5))
    plain = model.untraced(str(caught.value))
    slope = plain.dynamics.block(range(1), {"a": np.ones(1)}).derivative(0.5, np.full((4, 1), 7.5))
    np.testing.assert_allclose(slope, -6.5)


def soil_law(u, soil):
    return soil["a"] if u < 0 else soil["a"] / (1 + soil["xi"][1] ** 2 * u**2)


BY_DICT = np.vectorize(soil_law)
BY_NAME = np.vectorize(soil_law, excluded=["soil"])
BY_ATTRIBUTE = np.vectorize(lambda u, soil: soil.range[int(u > 0)] * soil.scale)
BY_TABLE = np.vectorize(lambda u, table: table[int(u > 0)], excluded=[1])


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, u, p: BY_DICT(u, {"a": p["a"], "xi": [0, t], "name": "clay"}),
        lambda t, u, p: BY_DICT(u, p),
        lambda t, u, p: BY_DICT(np.linspace(-1, 1, 4), p) * u,
        lambda t, u, p: BY_NAME(u, soil=p),
        lambda t, u, p: BY_ATTRIBUTE(u, SimpleNamespace(range=(p["a"], p["v"]), scale=2)),
        lambda t, u, p: BY_TABLE(u, p["xi"]) + BY_TABLE(u, np.array([2.0, 3, 4, 5])),
        lambda t, u, p: dk.pointwise(lambda u, c: np.asarray(u) * c["a"])(u, {"a": p["a"]}),
    ],
)
def test_a_law_may_take_its_constants_in_a_dict(rhs):
    assert_traced(rhs, (4,))


def by_bytes(t, u, p):
    return np.frombuffer(u.tobytes())


def by_a_set(t, u, p):
    return u * len({p["a"], 1.0})


def by_a_new_vectorize(t, u, p):
    return np.vectorize(lambda v: v * p["a"])(u)


def by_a_filter_of_booleans(t, u, p):
    return u + dk.linear_map(scipy.ndimage.laplace)(
        (u > 0).astype(np.uint8) * np.arange(4, dtype="u1")
    )


def by_a_matrix_of_the_time(t, u, p):
    return sp.eye_array(4) * math.erfc(eval(repr(t))) @ u


@pytest.mark.parametrize("wrap", [lambda f: f, functools.partial, np.errstate(all="ignore")])
@pytest.mark.parametrize(
    "rhs",
    [by_bytes, by_a_set, by_a_new_vectorize, by_a_filter_of_booleans, by_a_matrix_of_the_time],
)
def test_every_obstacle_has_the_users_line_and_a_remedy(rhs, wrap):
    place, _, advice = checked(ensemble(wrap(rhs), (4,))).obstacle.partition(": ")
    first = inspect.getsourcelines(rhs)[1]
    assert place.startswith((f"{__file__}, line {first}", f"{__file__}, line {first + 1} "))
    assert "; " in advice and "\n" not in advice


def test_scipy_may_be_found_through_the_search_path(tmp_path):
    for name in ("scipy", "scipy.libs"):
        (tmp_path / name).symlink_to(Path(scipy.__file__).parents[1] / name)
    script = f"""
import numpy as np, scipy.sparse, dorkdask as dk
assert scipy.__file__.startswith({str(tmp_path)!r})
L = scipy.sparse.eye_array(4, k=1, format="csr")
def rhs(t, u, p):
    du = np.zeros(4)
    du[1:] = (L @ u)[1:]
    return du
dk.Ensemble.from_member(rhs, np.ones(4), (0, 1), parameters=dict(a=[1])).traced_rhs(np.dtype(float))
"""
    path = os.pathsep.join([str(tmp_path), str(Path(dk.__file__).parents[1])])
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": path}, check=True
    )


def test_a_library_is_known_by_its_place_on_any_system(tmp_path, monkeypatch):
    packages = PureWindowsPath(r"C:\env\Lib\site-packages")
    assert package_of(packages / r"pandas\core\frame.py") == packages / "pandas"
    assert package_of(PureWindowsPath(r"C:\Users\me\model.py")) is None
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "solver-1.0.dist-info").mkdir()
    assert package_of(tmp_path / "solver" / "core.py") == tmp_path / "solver"
    assert package_of(tmp_path / "solver_of_mine.py") is None
