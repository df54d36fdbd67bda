"""Each built-in case against its equation, written out again here and solved by SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import dorkdask as dk
from dorkdask import problems
from tests.integrators.equations import error, exact, final, full_order
from tests.retractions.matrices import best


def second_difference(u, axis):
    return np.roll(u, 1, axis) - 2 * u + np.roll(u, -1, axis)


def first_difference(u, axis):
    return (np.roll(u, -1, axis) - np.roll(u, 1, axis)) / 2


def oscillations(problem):
    """The closed form: each pair of rows of X turns at its own frequency."""
    X, velocity = problem.initial[:26], problem.initial[26:]
    omega = np.sqrt(-np.diag(problem.linear, -26))[:, None]
    cos, sin = np.cos(10 * omega), np.sin(10 * omega)
    return np.vstack([X * cos + velocity * sin / omega, velocity * cos - X * omega * sin])


def test_oscillators():
    problem = problems.oscillators()
    s = np.linalg.svd(problem.initial[:26], compute_uv=False)
    assert (abs(s[:14] - 100) < 40).all()
    np.testing.assert_allclose(s[[14, -1]], [10 ** (-5 - 5 / 12), 1e-10], rtol=1e-3)
    ds = dk.solve(problem, dk.GdDORK(4), dt=0.025, rank=16)
    assert error(final(ds), oscillations(problem)) < 1e-5


@pytest.mark.parametrize(
    ("seed", "steps"),
    [
        pytest.param(seed, steps, marks=[pytest.mark.slow] * (seed > 0 and steps > 134))
        for seed in range(5)
        for steps in (134, 968)
    ],
)
def test_dork_beats_projected_runge_kutta_on_the_oscillators(seed, steps):
    problem = problems.oscillators(seed)
    projected, so, gd = (
        error(final(dk.solve(problem, family(2), dt=10 / steps, rank=16)), oscillations(problem))
        for family in (dk.ProjectedRK, dk.SoDORK, dk.GdDORK)
    )
    assert so < projected and gd < projected


def test_advection_diffusion():
    x, y = np.meshgrid(np.arange(48) / 48, np.arange(48) / 48, indexing="ij")
    squared, R = (x - 0.5) ** 2 + (y - 0.5) ** 2, 1 / 16
    spin = 8 * R / 3 / np.where(squared < R**2, R**2, squared)
    c_x, c_y = best(4 / 3 - spin * (y - 0.5), 4), best(spin * (x - 0.5), 4)
    bumps = [
        (1, 0.5, 0.5, 200),
        (1, 0.3, 0.5, 500),
        (1, 0.354, 0.5, 400),
        (2, 0.4, 0.35, 400),
        (1, 0.15, 0.65, 400),
        (1, 0.65, 0.25, 450),
        (1, 0.35, 0.65, 450),
    ]
    initial = sum(a * np.exp(-k * ((x - p) ** 2 + (y - q) ** 2)) for a, p, q, k in bumps)

    def derivative(t, u):
        diffusion = 1e-3 * 48**2 * (second_difference(u, 0) + second_difference(u, 1))
        return diffusion - 48 * (c_x * first_difference(u, 0) + c_y * first_difference(u, 1))

    problem = replace(problems.advection_diffusion(48), t_span=(0, 0.1))
    ds = dk.solve(problem, dk.GdDORK(4), dt=0.001, tol=1e-6)
    assert error(final(ds), exact(derivative, initial, 0.1)) < 1e-5


@pytest.mark.parametrize(("end", "dt"), [(0.05, 0.01), (1, 0.5)])
def test_lyapunov_with_steps_far_beyond_the_explicit_limit(end, dt):
    x = np.arange(1, 257) / 257
    A = 257**2 * (np.eye(256, k=1) - 2 * np.eye(256) + np.eye(256, k=-1))
    C = np.column_stack([10 * np.exp(-100 * (x - centre) ** 2) for centre in (0.2, 0.5, 0.7)])
    steady, decay = scipy.linalg.solve_continuous_lyapunov(A, -C @ C.T), scipy.linalg.expm(end * A)
    expected = steady + decay @ (np.outer(np.sin(np.pi * x), np.sin(np.pi * x)) - steady) @ decay
    problem = replace(problems.lyapunov(), t_span=(0, end))
    assert error(final(dk.solve(problem, dt=dt, tol=1e-9)), expected) < 1e-9
    at_rank = error(final(dk.solve(problem, dt=dt, rank=8)), expected)
    assert at_rank < 2 * error(best(expected, 8), expected)


def converges(problem, expected, dt, bound):
    """The default scheme is within `bound` at `dt`, and four times further off at twice that."""
    coarse, fine = (error(final(dk.solve(problem, dt=h, tol=1e-8)), expected) for h in (2 * dt, dt))
    assert fine < bound
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


def test_allen_cahn():
    x, y = np.meshgrid(*[np.linspace(0, 2 * np.pi, 40, endpoint=False)] * 2, indexing="ij")
    initial = 0.3 * np.sin(x) * np.sin(y) + 0.1 * np.cos(2 * x + 1) * np.cos(y - 0.5)

    def derivative(t, u):
        return 0.01 * (second_difference(u, 0) + second_difference(u, 1)) / y[0, 1] ** 2 + u - u**3

    converges(problems.allen_cahn(40), exact(derivative, initial, 10), dt=0.1, bound=1e-3)


def test_schroedinger():
    j, k = np.mgrid[1:41, 1:41]
    initial = sum(np.exp(-((j - a) ** 2 + (k - b) ** 2) / 16) for a, b in ((24, 20), (20, 16)))
    A = np.eye(40, k=1) + np.eye(40, k=-1)
    expected = exact(
        lambda t, X: 1j * ((A @ X + X @ A) / 2 + 0.1 * abs(X) ** 2 * X), initial + 0j, 1
    )
    converges(problems.schroedinger(40), expected, dt=0.025, bound=1e-4)


def members_of(ensemble, *names):
    ds = dk.solve(replace(ensemble, t_span=(0, 1e-3)), dt=1e-3, rank=1)
    return [ds[name].values for name in names]


def test_fisher_kpp():
    ensemble, x = problems.fisher_kpp(81, 30), np.linspace(0, 40, 81)[:, None]
    a, b, rate = members_of(ensemble, "a", "b", "rate")
    for values, low, high in ((a, 0.2, 0.4), (b, 0.1, 1.1), (rate, 0.25, 0.5)):
        assert low < values.min() and values.max() < high and np.ptp(values) > 0.7 * (high - low)

    def derivative(t, u):
        mirrored = np.pad(u, ((1, 1), (0, 0)), mode="reflect")
        return np.diff(mirrored, 2, axis=0) / 0.5**2 + rate * u * (1 - u)

    converges(ensemble, exact(derivative, a * np.exp(-b * x**2), 12.5), dt=0.125, bound=1e-3)


def test_burgers():
    ensemble, x = problems.burgers(64, 30), np.arange(64)[:, None] / 64
    amplitude, ripple, force = members_of(ensemble, "amplitude", "ripple", "force")

    def derivative(t, u):
        forcing = force * np.sin(2 * np.pi * (x - t))
        return 0.01 * 64**2 * second_difference(u, 0) - 32 * first_difference(u**2, 0) + forcing

    initial = amplitude * np.sin(2 * np.pi * x) + ripple * np.cos(4 * np.pi * x)
    converges(ensemble, exact(derivative, initial, 1), dt=0.01, bound=1e-3)


SMALL = {
    "oscillators": (problems.oscillators, 0.2),
    "advection_diffusion": (
        lambda: replace(problems.advection_diffusion(64), t_span=(0, 0.2)),
        0.002,
    ),
    "lyapunov": (lambda: problems.lyapunov(64), 0.05),
    "allen_cahn": (lambda: problems.allen_cahn(64), 0.1),
    "schroedinger": (lambda: problems.schroedinger(64), 0.02),
    "fisher_kpp": (lambda: problems.fisher_kpp(100, 60), 0.125),
    "noisy_fisher_kpp": (lambda: problems.noisy_fisher_kpp(40, 60), 0.125),
    "burgers": (lambda: problems.burgers(96, 60), 0.01),
}


def test_every_case_is_listed_here():
    assert set(SMALL) == set(problems.__all__)


@pytest.mark.parametrize("from_rank_one", [False, True], ids=["as given", "from rank 1"])
@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize("name", SMALL)
def test_tol_alone_bounds_the_error(name, tol, from_rank_one):
    make, dt = SMALL[name]
    problem = make()
    if from_rank_one:
        start = dk.solve(replace(problem, t_span=(0, dt)), dt=dt, rank=1).dork.state(0)
        problem = replace(problem, initial=start)
    ds = dk.solve(problem, dt=dt, tol=tol)
    assert error(final(ds), full_order(problem, None, dt)) < 10 * tol
    assert ds.n_modes[-1] < min(problem.shape)


@pytest.mark.parametrize("name", sorted(set(problems.__all__) - {"oscillators"}))
@pytest.mark.parametrize("points", [0, 2, 10.5])
def test_a_bad_size_is_named(name, points):
    with pytest.raises(dk.DorkError, match="points"):
        getattr(problems, name)(points)
