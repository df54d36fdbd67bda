"""Ways of writing a model that the tracer must follow. Each function here is one of them."""

import functools
import math
import types
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy import array, exp, zeros
from scipy.interpolate import interp1d

from dorkdask.evaluation import System
from dorkdask.graph.nodes import Apply, ordered
from tests.model.graphs import assert_traced, ensemble, states

n = 8
x = np.linspace(0, 1, n)
L = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
IDIOMS = {}


def idiom(function):
    IDIOMS[function.__name__] = function
    return function


@idiom
def boundary_values_written_into_the_state(t, u, p):
    u[0], u[-1] = p["a"], 0
    return L @ u


@idiom
def view_of_a_view(t, u, p):
    du = 2 * u
    inner = du[1:].T[::2]
    inner *= p["a"]
    du.reshape(2, -1)[1] -= u[:4]
    du[3] = 7
    return du + inner.sum()


@idiom
def overlapping_assignment(t, u, p):
    u[1:] += u[:-1]
    u[[0, 0, 2]] += 1
    u[:2], u[2:4] = u[2:4], u[:2]
    return u


@idiom
def copies_stay_apart(t, u, p):
    first, picked, kept = u[0], u[[1, 2]], u.copy()
    u[:3] = 0
    first += 1
    picked *= 2
    return u + kept * first + picked[0]


@idiom
def out_arguments(t, u, p):
    du = np.empty_like(u)
    np.multiply(u, p["a"], out=du)
    np.subtract(du[1:], u[:-1], du[1:])
    np.divide(1, u, out=du, where=u > 0.5)
    np.dot(np.eye(n)[::-1].copy(), du.copy(), out=du)
    np.clip(du, -1, 1, out=du)
    return du


@idiom
def functions_that_write(t, u, p):
    du = u.copy()
    np.putmask(du, u > 0.5, u**2)
    np.place(du, x > 0.8, [p["a"], 2])
    np.put(du, [0, -3], u[:2])
    np.copyto(du, 3.0, where=u < -0.7)
    np.put_along_axis(du, np.array([2]), p["v"], 0)
    square = np.outer(u, u)
    np.fill_diagonal(square, 0)
    square.flat[1 :: n + 1] = 1
    return du + square.sum(1)


@idiom
def flows_along_edges(t, u, p):
    start, end = np.array([0, 1, 1, 5, 7]), np.array([1, 2, 5, 6, 0])
    du, flow = np.zeros(n), np.tanh(u[start] - u[end])
    np.add.at(du, end, flow)
    np.subtract.at(du, start, flow)
    return du


@idiom
def loop_over_points(t, u, p):
    du = zeros(len(u))
    for i in range(1, n - 1):
        du[i] = p["a"] * (u[i + 1] - 2 * u[i] + u[i - 1]) + math.sin(u[i]) * max(u[i], 0)
    return du


@idiom
def recurrence(t, u, p):
    light = [1.0]
    for value in u[1:]:
        light.append(light[-1] * exp(-value))
    return array(light) * u


@idiom
def numbers_unpacked(t, u, p):
    a, b, *rest = u
    k1, k2, k3 = p["xi"]
    return [k1 * (b - a), a * k2 - b, *(k3 * r for r in rest)]


@idiom
def masks_from_the_state(t, u, p):
    du, wet = np.zeros_like(u), u > 0
    du[wet] = np.sqrt(u[wet]) * x[wet]
    du[~wet] -= p["a"] * u[~wet]
    u[u < -0.5] *= -1
    return du + u


@idiom
def places_from_the_state(t, u, p):
    du, hot = -u, np.where(u > 0.2)
    du[hot] = u[hot] ** 2
    du[np.flatnonzero(u < -0.3)] = 4
    return du


@idiom
def plain_array_changed_in_place(t, u, p):
    du = np.sin(3 * x)
    du += p["a"] * u
    du[0] = u[1]
    return du


@idiom
def plain_matrix_filled_in(t, u, p):
    K = np.eye(n)
    K[0, 1], K[2, 2] = p["a"], u[0]
    return K @ u


GHOSTS = np.zeros(n + 2)


@idiom
def work_array_of_the_module(t, u, p):
    GHOSTS[1:-1] = u
    GHOSTS[0] = p["a"]
    return np.diff(GHOSTS, 2)


@idiom
def array_as_a_default(t, u, p, out=np.zeros(n)):  # noqa: B008
    out[:] = -u
    return out


@idiom
def imports_inside(t, u, p):
    import numpy
    from numpy import zeros as made

    du = made(n) + numpy.ones(n)
    du[2:] = u[:-2]
    return du


@idiom
def upwind_by_the_sign_of_a_parameter(t, u, p):
    def slope(f):
        return f - np.roll(f, 1) if p["v"] > 0 else np.roll(f, -1) - f

    return 50 * (L @ u) - p["v"] * (slope(u) + slope(u**2))


@idiom
def thermostat(t, u, p):
    if u.mean() > 0.1 and t > 0.5:
        heat = 0
    elif u[0] < 0 or p["kind"] == 1:
        heat = p["a"]
    else:
        heat = u[1]
    return heat - u


@idiom
def checks_of_type(t, u, p):
    assert isinstance(u, np.ndarray) and u.shape == (n,) and u.dtype == float
    assert np.isscalar(p["a"]) and isinstance(p["a"], float)
    return np.asarray(u, dtype=np.float64) * p.get("a", 1) * p.get("absent", 2)


@idiom
def seasons(t, u, p):
    return -u * (2 if 0.1 <= t % 0.5 < 0.3 else p["a"]) + np.heaviside(t - 0.5, 1)


RAIN = np.random.default_rng(0).random((11, n))
rain_at = interp1d(np.linspace(0, 1, 11), RAIN, axis=0)


@idiom
def rows_of_a_table(t, u, p):
    return RAIN[int(10 * t)] * u + RAIN[np.searchsorted([0.3, 0.6], t)] + {0: 1, 1: 3}[round(t)]


@idiom
def interpolated_profiles(t, u, p):
    return rain_at(t) * u


@idiom
def table_made_inside(t, u, p):
    return interp1d([0, 1], [2, 3])(t) * u


@idiom
def real_and_imaginary_parts_set(t, u, p):
    z = np.zeros(n, complex)
    z.real, z.imag = u, u[::-1]
    return (z**2).real


@idiom
def shape_set(t, u, p):
    v = u.copy()
    v.shape = (2, 4)
    return v.T.ravel()


@idiom
def spectrum_changed_in_place(t, u, p):
    k = np.fft.rfftfreq(n)
    with np.errstate(all="ignore"):
        spectrum = np.fft.rfft(u) / k**2
    spectrum[0] = 0
    spectrum[k > 0.3] *= 0.5
    return np.fft.irfft(spectrum)


@idiom
def newton_steps(t, u, p):
    root = np.ones(n)
    for _ in range(12):
        root -= (root**3 + root - u) / (3 * root**2 + 1)
    return root


PROFILE = xr.DataArray(x, dims="x")


@idiom
def labelled_coefficient(t, u, p):
    return PROFILE.values * u + float(PROFILE.mean()) * p["a"] + u * PROFILE.data


class Grid:
    def __init__(self):
        self.work = np.zeros(n + 2)

    @property
    def blank(self):
        return np.zeros(n)

    @staticmethod
    def pair(a, b):
        return np.array([a, b])

    def laplace(self, u):
        self.work[1:-1] = u
        return np.diff(self.work, 2)


class Walled(Grid):
    def laplace(self, u):
        out = self.blank
        out[1:-1] = super().laplace(u)[1:-1]
        return out


@dataclass(frozen=True)
class Reactor:
    grid: Grid
    rates: dict

    def rhs(self, t, u, p):
        return self.grid.laplace(u) + self.rates["decay"](u) + Grid.pair(u, x)[0]


class Field:
    def __init__(self, values):
        self.values = np.array(values, dtype=float)

    def __add__(self, other):
        return Field(self.values + other.values)


def with_arguments(t, u, p, *, scale, grid):
    return scale * grid.laplace(u)


def logged(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


Constants = namedtuple("Constants", "rate profile")
SETTINGS = types.SimpleNamespace(work=np.zeros(n), constants=Constants(2.0, x))


@idiom
@logged
def namespaces(t, u, p):
    q = types.SimpleNamespace(**p)
    SETTINGS.work[:] = q.a * u
    return SETTINGS.work * SETTINGS.constants.rate + SETTINGS.constants.profile


IDIOMS["method"] = Reactor(Walled(), {"decay": lambda u: np.array([-s for s in u])}).rhs
IDIOMS["objects_made_inside"] = lambda t, u, p: (Field(u) + Field(x)).values
IDIOMS["partial"] = functools.partial(with_arguments, scale=2, grid=Grid())


@pytest.mark.parametrize("name", IDIOMS)
def test_idiom_is_traced(name):
    assert_traced(IDIOMS[name], (n,))


def test_a_function_compiled_by_numba_is_traced_from_its_source():
    numba = pytest.importorskip("numba")
    compiled = numba.njit(lambda u, a: a * np.exp(u))
    program = ensemble(lambda t, u, p: compiled(u, p["a"]), (n,)).traced_rhs(np.dtype(float))
    assert np.exp in [getattr(node, "function", None) for node in ordered([program.at(0)[0]])]


def test_tracing_leaves_the_users_arrays_alone():
    grid = Grid()
    assert_traced(lambda t, u, p: grid.laplace(u), (n,))
    assert type(grid.work) is np.ndarray
    np.testing.assert_array_equal(grid.work[1:-1], states((n,))[:, -1])


def test_a_linear_term_that_two_branches_share_is_found():
    model = ensemble(upwind_by_the_sign_of_a_parameter, (n,))
    system = System(model, np.dtype(float), model.traced_rhs(np.dtype(float)), horizon=1)
    np.testing.assert_allclose(system.matrices[0].A @ np.eye(n), 50 * L.toarray(), atol=1e-11)


@pytest.mark.parametrize("matrix", [L, L.toarray()], ids=["sparse", "dense"])
def test_a_parameter_times_a_matrix_is_not_formed(matrix):
    def rhs(t, u, p):
        return p["a"] * matrix @ u

    graph = assert_traced(rhs, (n,)).at(0)[0]
    assert max(node.size for node in ordered([graph])) == n


def test_a_loop_over_points_becomes_operations_on_arrays():
    def rhs(t, u, p):
        return [p["a"] * math.sin(u[i]) * u[i - 1] for i in range(200)]

    graph = assert_traced(rhs, (200,)).at(0)[0]
    assert sum(isinstance(node, Apply) for node in ordered([graph])) == 3
