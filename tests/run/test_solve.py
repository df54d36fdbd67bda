import numpy as np
import pytest
import scipy.sparse
import scipy.stats as st
import xarray as xr
from scipy.integrate import solve_ivp

import dorkdask as dk
from tests.run.run_cases import LEAPFROG, distance, field, kpp


@pytest.fixture(scope="module")
def dense_kpp():
    """Fisher-KPP with 120 points, 90 members and 500 steps, written out in NumPy."""
    model = dk.problems.fisher_kpp(120, 90)
    run = dk.monte_carlo(model, LEAPFROG, dt=0.025)
    a, b, rate = (run[name].values for name in ("a", "b", "rate"))
    x, dt = np.linspace(0, 40, 120), 0.025
    D = np.eye(120, k=1) + np.eye(120, k=-1) - 2 * np.eye(120)
    D[0, 1] = D[-1, -2] = 2
    D /= x[1] ** 2
    inverse = np.linalg.inv(np.eye(120) - dt * D)
    before = a * np.exp(-b * x[:, None] ** 2)
    u = inverse @ (before + dt * rate * before * (1 - before))
    for _ in range(499):
        before, u = u, inverse @ (before + dt * D @ before + 2 * dt * rate * u * (1 - u))
    return model, run, u.T[None]


def test_monte_carlo_is_the_dense_scheme(dense_kpp):
    _, run, expected = dense_kpp
    assert distance(field(run)[1:], expected) < 1e-12


@pytest.mark.parametrize(
    ("retraction", "bound"),
    [
        (None, 2e-8),
        (dk.Robust(), 2e-7),
        (dk.GradientDescent(dk.Robust()), 2e-8),
        (dk.GradientDescent(dk.Robust(), tol=1e-10), 2e-8),
        (dk.TruncatedSVD(), 2e-8),
    ],
    ids=str,
)
def test_rank_15_follows_the_dense_scheme(dense_kpp, retraction, bound):
    model, _, expected = dense_kpp
    ds = dk.solve(model, dk.CrankNicolsonLeapfrog(retraction), dt=0.025, rank=15)
    assert distance(field(ds)[1:], expected) < bound


def test_sampling_is_within_twice_the_error_of_the_exact_term(dense_kpp):
    model, _, expected = dense_kpp
    exact, sampled = (
        dk.solve(model, LEAPFROG, dt=0.025, rank=15, nonlinear=how) for how in ("exact", "sampled")
    )
    assert distance(field(sampled)[1:], expected) < 2 * distance(field(exact)[1:], expected)
    assert 0 == exact.sampling_error[-1] < sampled.sampling_error[-1]


def test_the_discarded_error_tells_whether_the_rank_is_enough(dense_kpp):
    model, _, expected = dense_kpp
    for rank in (4, 8, 12):
        ds = dk.solve(model, LEAPFROG, dt=0.025, rank=rank)
        assert 0.1 < ds.discarded[-1] / distance(field(ds)[1:], expected) < 30


@pytest.mark.parametrize(
    ("span", "dt", "every", "times"),
    [
        ((0, 1), 0.1, None, [0, 1]),
        ((0, 1), 0.1, 0.3, [0, 0.3, 0.6, 0.9, 1]),
        ((0, 1), 1 / 3, 7, [0, 1]),
        ((1000.1, 1000.4), 0.05, 0.1, [1000.1, 1000.2, 1000.3, 1000.4]),
        ((-1, 1), 0.5, 1, [-1, 0, 1]),
    ],
)
def test_snapshots_are_at_the_times_that_they_say(span, dt, every, times):
    clock = dk.Problem(lambda t, X: 2 * t, np.full((3, 2), 1 + span[0] ** 2), span)
    ds = dk.solve(clock, dt=dt, rank=1, save_every=every)
    assert ds.time.values.tolist() == times
    assert ds.time.dtype == float
    np.testing.assert_allclose(field(ds)[:, 0, 0], 1 + np.square(times), rtol=1e-12)


@pytest.mark.parametrize(
    ("initial", "factor", "kept"),
    [
        ("float32", 1, "float32"),
        ("float32", 1j, "complex64"),
        (int, 1, float),
        (float, 1j, complex),
    ],
)
@pytest.mark.parametrize("rank", [None, 2])
def test_the_type_of_the_state_is_kept(initial, factor, kept, rank, tmp_path):
    start = np.outer([1, 2, 3], [1, 2]).astype(initial)
    problem = dk.Problem(lambda t, X: factor * X, start, (0, 1), linear=-np.eye(3))
    how = {"dt": 0.01, "store": tmp_path / "run"}
    ds = dk.solve(problem, rank=rank, **how) if rank else dk.monte_carlo(problem, **how)
    assert field(ds).dtype == kept
    np.testing.assert_allclose(field(ds)[-1], start.T * np.exp(factor - 1), rtol=1e-4)


@pytest.mark.parametrize("sizes", [(6, 5), (4, 3, 5)])
@pytest.mark.parametrize("rank", [None, 12])
def test_a_grid_with_forcing_in_space_time_and_member(sizes, rank, tmp_path):
    coords = {name: np.linspace(0, 1, size) for name, size in zip("zyx", sizes, strict=False)}
    grid = np.meshgrid(*coords.values(), indexing="ij")
    s = sum((i + 1) * axis for i, axis in enumerate(grid)).reshape(-1, 1) / 4
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(len(s), len(s)))

    def rhs(t, u, p):
        return np.sin(s * p["k"] - t) - np.where(s > 0.3, p["k"], 0) * np.clip(u, -5, 5)

    model = dk.Ensemble(
        rhs,
        lambda p: np.cos(s * p["k"]),
        (0, 0.5),
        linear=D,
        parameters={"k": st.uniform(1, 1)},
        size=25,
        coords=coords,
    )
    how = {"dt": 0.01, "store": tmp_path / "run"}
    ds = dk.solve(model, rank=rank, **how) if rank else dk.monte_carlo(model, **how)
    assert field(ds).shape == (2, 25, *sizes)
    for member in (0, 24):
        p = {"k": ds.k.values[member]}
        expected = solve_ivp(
            lambda t, u, p=p: D @ u + rhs(t, u[:, None], p)[:, 0],
            (0, 0.5),
            np.cos(s * p["k"])[:, 0],
            rtol=1e-9,
            atol=1e-11,
        )
        np.testing.assert_allclose(field(ds)[-1, member].ravel(), expected.y[:, -1], atol=1e-4)


def test_an_integrator_of_ones_own():
    class Euler:
        def step(self, flow, t, dt, X, previous):
            return flow.move(X, X + dt * flow.derivative(t, X), dk.Robust())

    decay = dk.Problem(lambda t, X: -X, np.ones((4, 3)), (0, 1))
    for ds in (dk.solve(decay, Euler(), dt=0.25, rank=1), dk.monte_carlo(decay, Euler(), dt=0.25)):
        np.testing.assert_allclose(field(ds)[-1], 0.75**4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rank": 48}, "rank=48 exceeds the 47 members; use rank <= 47"),
        ({"rank": 2.5}, "not a whole number"),
        ({"tol": 1e-3}, "not both"),
        ({"dt": 0}, "dt=0 is not positive"),
        ({"dt": float("nan")}, "not finite"),
        ({"dt": 1e-300}, "steps"),
        ({"dt": 1e-12}, r"2e\+12 steps.*use dt >= 2e-09"),
        ({"dt": None, "max_dt": 1e-12}, r"2e\+12 steps.*use max_dt >= 2e-09"),
        ({"dt": None, "save_every": 1e-12}, r"snapshots.*use save_every >= 2e-06"),
        ({"dt": 0.3}, r"does not divide the time span.*dt=0\.2857"),
        ({"save_every": 0.25}, "does not divide save_every"),
        ({"save_every": 0.01}, "does not divide save_every"),
        ({"nonlinear": "deim"}, "'sampled'"),
        ({"integrator": dk.IMEX}, "not an integrator"),
        ({"integrator": dk.Robust()}, "not an integrator"),
        ({"problem": dk.problems.lyapunov(8), "integrator": dk.IMEX()}, "use ExponentialRK"),
        ({"client": "127.0.0.1:1"}, "distributed.Client"),
        ({"resume": True, "overwrite": True}, "give one"),
        ({"resume": True, "store": None}, "needs a store"),
        ({"problem": kpp(members=10**12), "store": None}, "needs .* of memory"),
        ({"problem": kpp(members=10**14)}, "snapshots need at least"),
    ],
)
def test_bad_arguments_are_refused_and_leave_nothing(changes, message, tmp_path):
    arguments = {"problem": kpp(), "dt": 0.1, "rank": 3, "store": tmp_path / "run"} | changes
    with pytest.raises(dk.DorkError, match=message):
        dk.solve(**arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("rank", [None, 3])
def test_nan_in_a_late_member_spares_the_store_that_it_would_replace(rank, tmp_path):
    before = dk.solve(kpp(), dt=0.5, rank=3, store=tmp_path / "old").compute()
    values = dict.fromkeys(["a", "b", "rate"], 1.0 * (np.arange(47) != 40))
    bad = kpp(parameters=values, initial=lambda p: np.ones((60, 1)) / p["a"])
    for name in ("old", "new"):
        how = {"dt": 0.5, "store": tmp_path / name, "overwrite": True}
        with pytest.raises(ValueError, match="inf at point 0 of member 40"):
            dk.solve(bad, rank=rank, **how) if rank else dk.monte_carlo(bad, **how)
    xr.testing.assert_identical(dk.open_trajectory(tmp_path / "old").compute(), before)
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    "how", [{}, {"rank": 2}, {"tol": 1e-6}, {"rank": 2, "nonlinear": "sampled"}]
)
def test_a_blow_up_names_its_time_and_keeps_its_snapshots(how, tmp_path):
    problem = dk.Problem(lambda t, X: X * X, np.ones((6, 5)), (0, 5))  # 1 / (1 - t)
    run = dk.solve if how else dk.monte_carlo
    with pytest.raises(dk.BlowUpError, match=r"finite at t = 1\.0\d"):
        run(problem, dt=0.01, save_every=0.3, store=tmp_path, **how)
    ds = dk.open_trajectory(tmp_path)
    assert ds.attrs["dorkdask_status"] == "failed"
    np.testing.assert_allclose(field(ds)[:, 0, 0], 1 / (1 - np.array([0, 0.3, 0.6, 0.9])), 0.01)


@pytest.mark.parametrize("rank", [None, 3])
def test_an_rhs_that_fails_at_once_leaves_no_store(rank, tmp_path):
    model, how = kpp(rhs=lambda t, u, p: p["typo"] * u), {"dt": 1, "store": tmp_path / "run"}
    with pytest.raises(KeyError, match="typo"):
        dk.solve(model, rank=rank, **how) if rank else dk.monte_carlo(model, **how)
    assert not list(tmp_path.iterdir())


def test_progress_is_shown_only_if_asked_for(capsys):
    dk.solve(kpp(), dt=0.1, rank=3)
    assert capsys.readouterr() == ("", "")
    dk.solve(kpp(), dt=0.1, rank=3, progress=True)
    assert "20/20" in capsys.readouterr().err
