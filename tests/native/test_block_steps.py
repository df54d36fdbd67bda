"""A step that a block takes in native code is the one that the scheme's own code takes in NumPy."""

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import dorkdask as dk
from dorkdask.evaluation import System
from dorkdask.evaluation.native.batch import Batch
from dorkdask.evaluation.native.jit import NotCompiled
from dorkdask.evaluation.native.machine import Tile
from dorkdask.evaluation.native.shared_lu import shared_lu
from dorkdask.integrators import Dynamics, Timing
from dorkdask.integrators.native.block_steps import BlockCode, BlockSteps
from dorkdask.integrators.schemes.chebyshev import Chebyshev
from dorkdask.integrators.schemes.dormand_prince import DormandPrince
from dorkdask.integrators.schemes.embedded import embedded
from dorkdask.integrators.schemes.rosenbrock import Rosenbrock

N, MEMBERS = 14, 11
x = np.linspace(0, 1, N)
SECOND = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
MASS = sp.csr_array(sp.eye_array(N) + SECOND / 6)
TABLE = np.random.default_rng(0).uniform(1, 2, (3, N))


def ring(u):
    return np.roll(u, 1) - 2 * u + np.roll(u, -1)


def start(p):
    return p["a"] + np.sin(3 * x)


MODELS = {
    "tridiagonal": (lambda t, u, p: 90 * SECOND @ u + p["a"] * np.cos(9 * t * x) - u**3, start, {}),
    "ring": (lambda t, u, p: 90 * (1 + x) * ring(u) - np.exp(p["a"] * x) * u**2, start, {}),
    "periodic": (lambda t, u, p: 90 * ring(u) - p["a"] * u**3, start, {}),
    "wave": (lambda t, u, p: 90j * ring(u) - p["a"] * u**3, lambda p: start(p) + 1j * x, {}),
    "mass": (lambda t, u, p: 90 * SECOND @ u - p["a"] * u**2, start, {"mass": MASS}),
    "linear": (None, start, {"linear": 90 * SECOND}),
    "complex": (
        lambda t, u, p: (60 + 20j) * (SECOND @ u) + 1j * u**3,
        lambda p: start(p) + 1j * x,
        {},
    ),
    "fields": (
        lambda t, u, p: {"v": 90 * SECOND @ u["v"] - u["v"] * u["w"], "w": u["v"] ** 2},
        lambda p: {"v": start(p), "w": 1e-3 * x},
        {"coords": {"x": x**2}},
    ),
    "table": (lambda t, u, p: 90 * SECOND @ u - TABLE[0] ** float(t) * u**2, start, {}),
    "callback": (lambda t, u, p: 90 * SECOND @ u - abs(np.fft.fft(u)) / 9, start, {}),
}
ESTIMATING = [DormandPrince(), dk.IMEX(4), dk.GdDORK(4), Chebyshev(4e3), Rosenbrock()]
FIXED = [dk.IMEX(2), dk.IMEX(3), dk.GdDORK(3), dk.CrankNicolsonLeapfrog()]


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(BlockCode, "pays", lambda *_: True)


def dynamics_of(rhs, initial, options, span=(0, 1)):
    parameters = {"a": np.linspace(0.5, 1.5, MEMBERS)}
    ensemble = dk.Ensemble.from_member(rhs, initial, span, parameters=parameters, **options)
    dtype = np.asarray(ensemble.start(range(1), ensemble.drawn.values(range(1)))).dtype
    return Dynamics(System(ensemble, dtype, rhs and ensemble.traced_rhs(dtype), horizon=1))


@pytest.mark.parametrize("model", MODELS)
def test_a_step_its_estimate_and_its_stages_are_those_of_numpy(model, always):
    dynamics, t, dt = dynamics_of(*MODELS[model]), 0.3, 0.004
    march = dynamics.march(range(MEMBERS), Timing((0, 1), None, None))
    flow, (X,) = march.flow, march.levels
    for scheme in ESTIMATING + FIXED:
        ours, theirs = [], []

        def spy(t, ours=ours):
            return lambda X: ours.append((t, X))

        def watch(t, X, theirs=theirs):
            theirs.append((t, X.copy()))
            return flow.rest(t, X)

        flow.forget()
        flow.watch = flow.rest and watch
        norms = flow.sizes(X) if scheme in ESTIMATING else None
        levels = [X, 0.99 * X][: 1 if getattr(scheme, "one_step", False) else 2]
        taken = flow.native.take(scheme, t, dt, flow.clipped, levels, 1, norms, spy)
        # Differences give a Jacobian matrix to half the digits.
        tol = 1e-7 if isinstance(scheme, Rosenbrock) else 1e-12
        if norms is None:
            Y = scheme.step(flow, t, dt, *(*levels, None)[:2])
        else:
            Y, error = embedded(scheme)[0](flow, t, dt, X)
            np.testing.assert_allclose(taken.norms, flow.sizes(Y), rtol=10 * tol)
            np.testing.assert_allclose(taken.errors, flow.sizes(error), rtol=0, atol=10 * tol)
        np.testing.assert_allclose(taken.state, Y, rtol=0, atol=tol * abs(Y).max())
        # The slope that ends a step is the first of the next, and is seen once.
        theirs = theirs[isinstance(scheme, DormandPrince | Chebyshev) :]
        assert [t for t, _ in ours] == [t for t, _ in theirs]
        for (_, A), (_, B) in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(A, B, rtol=0, atol=tol * abs(B).max())


@pytest.mark.parametrize("model", ["tridiagonal", "mass", "complex", "fields"])
def test_the_stiffness_is_the_one_that_numpy_finds(model, always):
    march = dynamics_of(*MODELS[model]).march(range(MEMBERS), Timing((0, 1), None, None))
    flow, (X,) = march.flow, march.levels
    assert flow.native.rounds(0.3, X, True) and flow.native.rounds(0.3, X, False)
    ours = [flow.stiffness(0.3, X, whole) for whole in (True, False)]
    flow.native = None
    theirs = [flow.stiffness(0.3, X, whole) for whole in (True, False)]
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_a_march_follows_a_model_that_branches_on_the_time(always):
    def rhs(t, u, p):
        return 90 * SECOND @ u + (p["a"] * u**2 / 3 if t < 0.37 else 5 - u**3)

    dynamics = dynamics_of(rhs, start, {})
    timing = Timing((0, 1), None, None, 1e-8, jumps=dynamics.system.jumps, costs=dynamics.costs)
    march = dynamics.march(range(MEMBERS), timing)
    while not march.reached(0, 1.0):
        march.advance(1.0)
    for a, u in zip(np.linspace(0.5, 1.5, MEMBERS)[::5], march.levels[0].T[::5], strict=True):
        p, how = {"a": a}, {"rtol": 1e-11, "atol": 1e-12}
        wanted = solve_ivp(rhs, (0, 1), start(p), "LSODA", args=(p,), **how).y[:, -1]
        np.testing.assert_allclose(u, wanted, rtol=1e-6)


@pytest.mark.parametrize("size", [1e-180, 1e180])
def test_states_whose_squares_are_out_of_range_keep_their_accuracy(size, always):
    dynamics = dynamics_of(lambda t, u, p: -9 * p["a"] * u, lambda p: size * (1 + x), {})
    march = dynamics.march(range(MEMBERS), Timing((0, 1), DormandPrince(), None, 1e-8))
    with np.errstate(all="ignore"):
        while not march.reached(0, 1.0):
            march.advance(1.0)
    wanted = size * np.outer(1 + x, np.exp(-9 * np.linspace(0.5, 1.5, MEMBERS)))
    np.testing.assert_allclose(march.levels[0], wanted, rtol=0, atol=1e-6 * wanted.max())


def test_a_small_block_and_a_process_without_native_code_compile_nothing():
    dynamics = dynamics_of(*MODELS["tridiagonal"])
    march = dynamics.march(range(MEMBERS), Timing((0, 1), None, None))
    flow, arguments = march.flow, (dk.IMEX(2), 0, 0.01, march.flow.clipped, march.levels)
    assert flow.native.take(*arguments, 10, None, None) is None
    with dask.config.set({"dorkdask.native": False}):
        assert flow.native.take(*arguments, 1e6, None, None) is None
    assert flow.native.take(*arguments, 1e6, None, None) is not None


def solved(A, B):
    tile, one = Tile(), sp.csr_array(sp.eye_array(N))
    pointer, vector = tile.allocate(1), tile.allocate(N)
    lu = shared_lu(tile, one, sp.csr_array(one - A))
    batch = Batch(tile, [(vector, N)], lu.solve(vector, vector, pointer), [(vector, N)])
    tiles, factors = batch.machine.tiles(MEMBERS), lu.factors(1.0)
    tiles.view(np.int64)[:, pointer, 0] = factors.address
    return batch([B], MEMBERS, tiles)[0]


@pytest.mark.parametrize("seed", range(5))
def test_shared_factors_solve_matrices_that_are_not_dominant(seed):
    random = np.random.default_rng(seed)
    B, skew = random.standard_normal((N, MEMBERS)), random.uniform(1, 9, N - 1)
    scattered = sp.random_array((N, N), density=0.2, random_state=random).toarray()
    for A in (
        np.eye(N) + np.diag(skew, 1) - np.diag(skew, -1),
        scattered + 2 * np.eye(N)[random.permutation(N)],
    ):
        np.testing.assert_allclose(A @ solved(sp.csr_array(A), B), B, atol=1e-11)


def test_a_tridiagonal_matrix_that_needs_pivots_is_refused():
    A = sp.diags_array([1.0, 1e-9, 1.0], offsets=[-1, 0, 1], shape=(N, N))
    with pytest.raises(NotCompiled):
        solved(A, np.ones((N, MEMBERS)))


@pytest.mark.parametrize("how", [{}, {"dt": 0.01}])
def test_pilots_record_their_native_steps_for_the_followers(how, always, monkeypatch):
    grid, rates = np.linspace(0, 1, 200), np.linspace(1, 2, 600)
    taken, take = [], BlockSteps.take
    monkeypatch.setattr(BlockSteps, "take", lambda *a: taken.append(take(*a)) or taken[-1])
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: -p["a"] * np.cos(t) * u**2, 1 + grid, (0, 1), parameters={"a": rates}
    )
    ds = dk.solve(ensemble, tol=1e-4, pilots=24, **how)
    exact = (1 + grid) / (1 + np.sin(1) * rates[:, None] * (1 + grid))
    assert taken and all(taken)
    assert np.linalg.norm(ds.dork.field().values[-1] - exact) < 1e-4 * np.linalg.norm(exact)
