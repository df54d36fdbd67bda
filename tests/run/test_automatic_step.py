"""Runs without `dt`: on factors, at full order, and for a `Problem` with its companion."""

import dataclasses
import json

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.stats as st
from numpy.testing import assert_allclose, assert_array_equal

import dorkdask as dk
from dorkdask.integrators.linear import linear_part
from dorkdask.problems.stencils import laplacian
from tests.integrators.equations import ROBUST, SERIES, error, final, name_of, order_of, riccati
from tests.problems.references import assert_within, errors, solution
from tests.run.run_cases import field, kpp

BOTH = pytest.mark.parametrize("pilots", ["auto", "all"], ids=["dense", "factors"])
ONE_STEP = [
    *(s for s in ROBUST + SERIES if getattr(s, "one_step", False) and order_of(s) != 3),
    dk.GdDORK(tableau=dk.Tableau([[], [1], [1 / 4, 1 / 4]], [1 / 6, 1 / 6, 2 / 3])),
    *(family(3) for family in (dk.GdDORK, dk.IMEX, dk.ExponentialRK)),
]
x = np.arange(1, 21) / 21
WAVES = np.sin(np.pi * np.outer(x, [1, 2, 3]))


def notes(ds):
    return " ".join(json.loads(ds.dorkdask_notes))


@pytest.mark.filterwarnings("ignore:.*diverges")
@pytest.mark.parametrize("integrator", ONE_STEP, ids=name_of)
def test_every_family_meets_tol(integrator):
    problem, expected = riccati(sides=1)
    tol = 3e-2 if order_of(integrator) == 1 else 1e-3
    ds = dk.solve(problem, integrator, tol=tol, max_dt=0.5)
    true = error(final(ds), expected)
    assert true < 1.5 * tol
    assert 0.4 * true < ds.measured_error[-1] < 2 * true


@BOTH
def test_steps_land_on_saved_times_and_honour_max_dt(pilots):
    times = []
    decay = dk.Problem(lambda t, X: times.append(t) or -X, WAVES, (0, 1))
    ds = dk.solve(decay, tol=1e-3, save_every=0.3, max_dt=0.05, pilots=pilots, witnesses=0)
    assert_array_equal(ds.time, [0, 0.3, 0.6, 0.9, 1])
    assert errors(ds, np.exp(-ds.time.values)[:, None, None] * WAVES).max() < 1e-7
    assert np.diff(np.unique(times)).max() <= 0.025 + 1e-12
    assert "measured_error" not in ds


@pytest.mark.parametrize("switch", [1, 0.777])
@pytest.mark.parametrize("integrator", [None, dk.GdDORK(4)])
@pytest.mark.parametrize("kind", ["Problem", "Ensemble"])
def test_a_forcing_that_jumps(kind, integrator, switch):
    def rhs(t, u, *p):
        return 0 * u + (3.0 if t < switch else 0.0)

    model = getattr(dk, kind)(
        rhs, np.ones((6, 4)), (0, 2), **{"parameters": {}} if kind == "Ensemble" else {}
    )
    assert_allclose(final(dk.solve(model, integrator, rank=1)), 1 + 3 * switch, rtol=3e-4)


def test_a_short_pulse_is_not_stepped_over():
    pulse = dk.Problem(
        lambda t, X: 0 * X + (10.0 if 0.6 < t < 0.63 else 0), np.ones((4, 3)), (0, 1)
    )
    assert_allclose(final(dk.solve(pulse)), 1.3, rtol=3e-4)


@BOTH
def test_mass_and_weights(pilots):
    M, A = np.eye(20) + (np.eye(20, k=1) + np.eye(20, k=-1)) / 4, laplacian(20, 0.2, "zero")
    start, rows, columns = WAVES @ WAVES[:12].T, 100**x, 10 ** -x[:12]
    problem = dk.Problem(lambda t, X: -X * X, start, (0, 1), linear=A)
    ds = dk.solve(dataclasses.replace(problem, mass=M, weights=(rows, columns)), pilots=pilots)
    unmass = np.linalg.inv(M)
    plain = dk.Problem(lambda t, X: -unmass @ (X * X), start, (0, 1), linear=unmass @ A)
    assert_within(ds, solution(plain, [0, 1]), 1e-4, np.sqrt(np.outer(rows, columns)))


def test_stiffness_across_the_columns_of_rhs():
    A = 100 * laplacian(20, x[0], "zero") + 980 * scipy.sparse.eye_array(20)
    ds = dk.solve(dk.Problem(lambda t, X: X @ A - X, WAVES @ WAVES.T, (0, 0.2)), tol=1e-3)
    assert "Chebyshev" in notes(ds)
    expected = np.exp(-0.2) * WAVES @ WAVES.T @ scipy.linalg.expm(0.2 * A.toarray())
    assert error(final(ds), expected) < 3e-3


def test_a_chunked_problem_is_never_formed_and_resumes(tmp_path):
    start = dk.LowRank(da.from_array(WAVES[:, :1], chunks=(10, -1)), WAVES[:8, :1])
    growth = dk.Problem(lambda t, X: X, start, (0, 0.4))
    how = {"tol": 1e-3, "save_every": 0.2, "store": tmp_path, "resume": True}
    dk.solve(dataclasses.replace(growth, t_span=(0, 0.2)), **how)
    ds = dk.solve(growth, **how)
    assert "full order" not in notes(ds)
    true = error(final(ds), np.exp(0.4) * start.to_dense())
    assert true < 1e-3 and float(ds.measured_error[-1]) == pytest.approx(true, rel=0.2)


def seeded(size):
    """A mode that starts too small to be kept, and outgrows the others."""
    modes = np.linalg.qr(np.random.default_rng(0).random((40, 6)))[0]
    values = np.array([1, 1e-3, 1e-7, 1e-7, 1e-7, size])
    A = modes * [0, 0, 0, 0, 0, 18] @ modes.T
    start = modes * values @ modes.T
    return dk.Problem(None, start, (0, 1), linear=A), scipy.linalg.expm(A) @ start


def test_the_companion_sees_growth_and_the_run_is_repeated():
    problem, expected = seeded(3e-8)
    blind = dk.solve(problem, tol=1e-4, pilots="all", witnesses=0)
    assert blind.discarded[-1] < 1e-5 and error(final(blind), expected) > 0.5
    ds = dk.solve(problem, tol=1e-4, pilots="all")
    assert "starting again with more modes" in notes(ds) and error(final(ds), expected) < 1e-4


@pytest.mark.parametrize("dt", [None, 0.25])
def test_a_fixed_rank_is_never_overruled(dt):
    problem, expected = seeded(3e-8)
    ds = dk.solve(problem, dt and dk.ExponentialRK(1), rank=2, dt=dt, witnesses=1)
    assert ds.sizes["mode"] == 2 and "again" not in notes(ds) and "full order" not in notes(ds)
    assert float(ds.measured_error[-1]) == pytest.approx(error(final(ds), expected), rel=0.01)


@pytest.mark.parametrize("pilots", ["auto", "all", 10])
def test_a_fixed_rank_of_an_ensemble_is_never_overruled(pilots):
    ds = dk.solve(kpp(points=30, members=40), rank=2, pilots=pilots)
    assert ds.sizes["mode"] == 2 and ds.measured_error[-1] > 1e-3


def test_full_order_takes_over_when_the_rank_does_not_pay_and_snapshots_stay(tmp_path):
    source = dk.LowRank(*np.random.default_rng(0).standard_normal((2, 130, 30)))
    rhs = lambda t, X: max(t - 0.5, 0) * source  # noqa: E731
    problem, how = dk.Problem(rhs, np.ones((130, 130)), (0, 1)), {"save_every": 0.25, "max_dt": 1}
    ds = dk.solve(problem, **how, store=tmp_path)
    assert "does not pay" in notes(ds)
    kept = dk.solve(dataclasses.replace(problem, t_span=(0, 0.5)), **how, pilots="all")
    assert_array_equal(ds.n_modes[:3], kept.n_modes)
    late = np.maximum(ds.time.values - 0.5, 0)[:, None, None]
    assert_array_equal(ds.time, [0, 0.25, 0.5, 0.75, 1])
    assert_within(ds, 1 + late**2 / 2 * source.to_dense(), 1e-4)


def test_an_rhs_that_needs_factors_gets_them():
    ds = dk.solve(dk.Problem(lambda t, X: -dk.LowRank(X.U, X.Z), WAVES, (0, 1)))
    assert "full order" not in notes(ds) and error(final(ds), WAVES / np.e) < 1e-4


def test_an_error_that_cannot_be_mended_is_a_warning_with_its_figure():
    def lorenz(t, X):
        a, b, c = X
        return np.array([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c])

    chaos = dk.Problem(lorenz, np.array([[-8], [8], [27]], np.float32), (0, 12))
    with pytest.warns(dk.DorkWarning, match=r"measured error is \d.* above tol"):
        dk.solve(chaos, tol=2e-5)


def test_factorisations_are_reused_and_few_are_kept(monkeypatch):
    made, make = [], linear_part.resolvent
    monkeypatch.setattr(linear_part, "resolvent", lambda A, h: made.append(h) or make(A, h))
    problem = dk.Problem(
        lambda t, X: np.cos(t) + 0 * X, WAVES, (0, 3), linear=laplacian(20, 1, "zero")
    )
    dk.solve(problem, dk.IMEX(3), tol=1e-3)
    assert len(made) == len(set(made)) < 15
    monkeypatch.setattr(linear_part, "_KEPT_ENTRIES", 0)
    linear = linear_part.LinearPart(problem.matrices)
    made.clear()
    for h in [*range(1, 20), 19, 1]:
        linear.solve(h, WAVES)
    assert made == [*range(1, 20), 1]


class Failing:
    """An rhs that fails once after each of some times."""

    def __init__(self, rhs, *times):
        self._rhs, self.pending = rhs, list(times)

    def __call__(self, t, *arguments):
        if self.pending and t > self.pending[0]:
            raise OSError(f"failed after {self.pending.pop(0)}")
        return self._rhs(t, *arguments)


@pytest.mark.parametrize(
    ("run", "how"),
    [
        (dk.solve, {}),
        (dk.solve, {"pilots": "all"}),
        (dk.solve, {"rank": 3}),
        (dk.solve, {"integrator": dk.CrankNicolsonLeapfrog(), "dt": 0.1, "tol": 1e-3}),
        (dk.monte_carlo, {}),
    ],
    ids=["dense", "factors", "rank", "two-step", "monte_carlo"],
)
def test_a_resumed_problem_is_the_unbroken_one(run, how, tmp_path):
    def problem(*times):
        rhs = Failing(lambda t, X: X - X * X, *times)
        return dk.Problem(rhs, 0.2 + WAVES @ WAVES.T / 9, (0, 1), linear=laplacian(20, 1, "zero"))

    how = how | {"save_every": 0.5} | ({} if "dt" in how else {"max_dt": 0.15})
    model, where = problem(0.4, 0.8), {"store": tmp_path, "resume": True, "checkpoint_every": 1e-9}
    for _ in range(2):
        with pytest.raises(OSError, match="failed after"):
            run(model, **how, **where)
    ds, unbroken = run(model, **how, **where), run(problem(), **how)
    assert_allclose(field(ds), field(unbroken), atol=1e-11)
    assert_allclose(ds.measured_error, unbroken.measured_error, rtol=1e-3, atol=1e-13)


def rough(size):
    """Members of so many points that few share a block, and whose steps differ."""
    return dk.Ensemble.from_member(
        lambda t, u, p: np.sin(p["a"] * u + t),
        lambda p: np.linspace(0, 1, 2048),
        (0, 1),
        parameters={"a": st.uniform(0, 4)},
        size=size,
    )


@pytest.mark.parametrize(
    ("run", "how"),
    [(dk.monte_carlo, {}), (dk.solve, {}), (dk.solve, {"pilots": "all"})],
    ids=["monte_carlo", "dense", "factors"],
)
@pytest.mark.slow
def test_stopped_and_resumed_on_other_workers(run, how, three_workers, tmp_path):
    model, how = rough(40), how | {"tol": 1e-3, "save_every": 0.5, "max_dt": 0.25}
    unbroken, where = run(model, **how), {"store": tmp_path, "resume": True}
    for client in (three_workers, None, three_workers):
        with pytest.raises(dk.Stopped):
            run(model, **how, **where, client=client, walltime=1e-9)
    ds = run(model, **how, **where, client=three_workers)
    assert_allclose(field(ds), field(unbroken), atol=0 if run is dk.monte_carlo else 1e-9, rtol=0)
    assert_allclose(ds.measured_error, unbroken.measured_error, rtol=1e-3, atol=1e-12)
