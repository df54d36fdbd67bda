"""Changes of rank in a single retraction, and rank discovery."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dorkdask as dk
from tests.retractions.matrices import best, distance, normal, skewness, with_spectrum

SHAPE = (60, 45)


def example(dtype=float, seed=0):
    random = np.random.default_rng(seed)
    X = with_spectrum(random, SHAPE, [1.0, 0.7, 0.5], dtype)
    return X, with_spectrum(random, SHAPE, 0.1 * 0.4 ** np.arange(40), dtype)


def needed(A, tol):
    s = np.linalg.svd(A, compute_uv=False)
    return int((np.sqrt(np.cumsum(s[::-1] ** 2)) > tol * np.linalg.norm(s)).sum())


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("rank", [1, 2, 6, 45])
def test_another_fixed_rank_is_near_the_best(rank, dtype):
    X, step = example(dtype)
    target = (X + step).to_dense()
    Y = dk.retract(X, step, rank=rank)
    assert Y.rank == rank and skewness(Y) < 1e-14
    assert distance(Y, target) <= 1.01 * np.linalg.norm(target - best(target, rank)) + 1e-14


@pytest.mark.parametrize("rank", [6, dk.Adaptive(1e-9), dk.Adaptive(1e-9, angle=0)], ids=repr)
def test_modes_stay_continuous_when_the_rank_rises(rank):
    X, step = example()
    Y = dk.retract(X, 1e-3 * step, rank=rank)
    assert Y.rank > 3
    assert np.linalg.norm(Y.U[:, :3] - X.U) < 1e-4


def test_modes_stay_continuous_when_the_rank_falls():
    X, step = example()
    wide = dk.retract(X, 1e-8 * step, rank=6)
    Y = dk.retract(wide, np.zeros(SHAPE), rank=dk.Adaptive(1e-4, angle=0.1))
    assert Y.rank == 3
    assert np.linalg.norm(Y.U - X.U) < 1e-8


@pytest.mark.parametrize(
    "method",
    [None, dk.Robust(), dk.SubspaceIteration(), dk.TruncatedSVD(), dk.Perturbative(2)],
    ids=repr,
)
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-12])
def test_guard_modes_meet_the_tolerance_with_few_to_spare(tol, method):
    X, step = example(complex)
    target = (X + step).to_dense()
    Y = dk.retract(X, step, method, rank=dk.Adaptive(tol))
    assert distance(Y, target) <= tol * np.linalg.norm(target)
    assert needed(target, tol) + 2 <= Y.rank <= needed(target, tol) + 4


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    decay=st.floats(0.05, 1),
    size=st.floats(-8, 4),
    digits=st.floats(1, 12),
)
def test_guard_modes_meet_the_tolerance_for_any_step(seed, shape, decay, size, digits):
    random = np.random.default_rng(seed)
    X = with_spectrum(random, shape, [1.0])
    step = with_spectrum(random, shape, 10**size * decay ** np.arange(min(shape))).to_dense()
    target = X.to_dense() + step
    Y = dk.retract(X, step, rank=dk.Adaptive(10**-digits))
    assert distance(Y, target) <= 10**-digits * np.linalg.norm(target)


def at_angle(X, angle):
    """A step that leaves the tangent space by this angle."""
    random, V = np.random.default_rng(3), np.linalg.qr(X.Z)[0]
    A, B = normal(random, SHAPE), normal(random, SHAPE)
    left, right = np.eye(60) - X.U @ X.U.T, np.eye(45) - V @ V.T
    along, across = A - left @ A @ right, left @ B @ right
    along, across = along / np.linalg.norm(along), across / np.linalg.norm(across)
    return 0.01 * (np.cos(angle) * along + np.sin(angle) * across)


@pytest.mark.parametrize("angle", [1e-9, 0.1, 1.0])
def test_the_angle_decides_whether_the_rank_rises(angle):
    X, _ = example()
    rule = dk.Adaptive(1e-14, angle=angle, increment=2)
    assert dk.retract(X, at_angle(X, 0.7 * angle), rank=rule).rank == 3
    assert dk.retract(X, at_angle(X, 1.4 * angle), rank=rule).rank == 5


def test_the_angle_rule_at_most_doubles_the_rank():
    X, step = example()
    assert dk.retract(X, step, rank=dk.Adaptive(1e-12, angle=0, increment=10)).rank == 6


@pytest.mark.parametrize("angle", [None, 0.01])
def test_a_seed_makes_the_result_repeatable(angle):
    X, step = example()
    first, again, other = (
        dk.retract(X, step, rank=dk.Adaptive(1e-4, angle=angle, seed=seed)) for seed in (1, 1, 2)
    )
    assert np.array_equal(first.U, again.U) and np.array_equal(first.Z, again.Z)
    assert not np.array_equal(first.U, other.U)


@pytest.mark.parametrize("angle", [None, 0.01])
def test_reaching_max_rank_warns(angle):
    X, step = example()
    with pytest.warns(dk.DorkWarning, match="max_rank=5"):
        assert dk.retract(X, step, rank=dk.Adaptive(1e-9, angle=angle, max_rank=5)).rank == 5


@pytest.mark.parametrize("angle", [None, 0.01])
def test_a_max_rank_that_is_enough_does_not_warn(angle):
    X, _ = example()
    Y = dk.retract(X, 0.1 * X, rank=dk.Adaptive(1e-9, angle=angle, max_rank=6))
    assert distance(Y, 1.1 * X.to_dense()) < 1e-14


@pytest.mark.parametrize("angle", [None, 0, 0.1])
def test_a_zero_matrix_and_a_zero_step(angle):
    zero = dk.LowRank(np.eye(60, 4), np.zeros((45, 4)))
    Y = dk.retract(zero, np.zeros(SHAPE), rank=dk.Adaptive(1e-6, angle=angle))
    assert Y.norm() == 0 and 1 <= Y.rank <= 2 and skewness(Y) < 1e-14


def test_single_precision_keeps_its_type_and_warns_of_a_tolerance_beyond_it():
    X, step = example(np.float32)
    Y = dk.retract(X, step, rank=dk.Adaptive(1e-4))
    assert Y.dtype == np.float32 and distance(Y, (X + step).to_dense()) < 1e-4 * Y.norm()
    with pytest.warns(dk.DorkWarning, match="precision"):
        assert dk.retract(X, step, rank=dk.Adaptive(1e-12)).rank < 30


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": 1},
        {"tol": "small"},
        {"angle": 5},
        {"angle": -0.1},
        {"increment": 0},
        {"max_rank": 0},
        {"initial": 9, "max_rank": 8},
        {"hold": -1},
        {"seed": 0.5},
    ],
    ids=str,
)
def test_bad_settings_are_named(options):
    with pytest.raises(dk.DorkError, match=next(iter(options))):
        dk.Adaptive(**{"tol": 1e-6, **options})


def hidden_rank():
    """A matrix of rank 20, and a step to one of rank 125."""
    random = np.random.default_rng(0)
    U, V = (np.linalg.qr(random.uniform(size=(size, 20)))[0] for size in (500, 220))
    S = random.uniform(size=(20, 20))
    L = random.uniform(size=(500, 105)) @ random.uniform(size=(105, 220))
    return dk.LowRank(U, V @ S.T / np.linalg.norm(S)), 0.1 * L / np.linalg.norm(L)


def test_discovery_goes_from_rank_20_to_exactly_125():
    X, step = hidden_rank()
    Y = dk.discover_rank(X, step, tol=1e-6, max_rank=200)
    assert Y.rank == 125
    assert distance(Y, X.to_dense() + step) < 1e-6


def test_discovery_stops_at_max_rank_and_gives_the_error():
    X, step = example()
    target = (X + step).to_dense()
    with pytest.warns(dk.DorkWarning, match="max_rank=8") as caught:
        Y = dk.discover_rank(X, step, tol=1e-9, max_rank=8)
    assert Y.rank == 8
    assert f"{distance(Y, target) / np.linalg.norm(target):.2e}" in str(caught[0].message)
