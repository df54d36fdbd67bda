"""What every retraction promises."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import dorkdask as dk
from tests.retractions.matrices import best, distance, normal, skewness, slope, with_spectrum

ROBUST = [
    dk.Robust(),
    dk.SubspaceIteration(),
    dk.TruncatedSVD(),
    dk.GradientDescent(dk.Robust()),
    dk.GradientDescent(dk.Robust(), tol=1e-12),
]
STABLE = [
    *ROBUST,
    dk.Perturbative(1),
    dk.Perturbative(4),
    dk.Perturbative("auto"),
    dk.GradientDescent(dk.Perturbative(2), 3),
]
EVERY = [*STABLE, dk.ClassicPerturbative(2), dk.ClassicPerturbative("auto")]
SHAPE, VALUES = (30, 22), [1.0, 0.8, 0.6, 0.5]


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=repr)


def example(dtype=float, values=VALUES):
    random = np.random.default_rng(0)
    return with_spectrum(random, SHAPE, values, dtype), normal(random, SHAPE, dtype)


@each(EVERY)
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_near_the_truncated_svd_in_the_same_type(method, dtype):
    X, L = example(dtype)
    Y = dk.retract(X, 0.01 * L, method)
    assert Y.U.dtype == Y.Z.dtype == dtype
    assert skewness(Y) < 20 * np.finfo(dtype).eps
    assert distance(Y, best(X.to_dense() + 0.01 * L, 4)) < 0.01**2 / 2


@each(EVERY)
def test_a_complex_step_from_a_real_point(method):
    (X, _), (_, L) = example(), example(complex)
    assert distance(dk.retract(X, 0.01 * L, method), best(X.to_dense() + 0.01 * L, 4)) < 0.01**2 / 2


@each(EVERY)
@pytest.mark.parametrize("dtype", [float, complex])
def test_modes_move_in_proportion_to_the_step(method, dtype):
    X, L = example(dtype, values=[1, 1, 1, 1])  # equal values leave singular vectors free to turn
    steps = [1e-2, 1e-4, 1e-6]
    moved = [np.linalg.norm(dk.retract(X, h * L, method).U - X.U) for h in steps]
    assert slope(steps, moved) == pytest.approx(1, abs=0.01)
    assert moved[0] < steps[0]


@each(EVERY)
def test_a_zero_step_changes_nothing(method):
    X, _ = example()
    Y = dk.retract(X, np.zeros(SHAPE), method)
    np.testing.assert_allclose(Y.U, X.U, atol=1e-14)
    np.testing.assert_allclose(Y.Z, X.Z, atol=1e-14)


@each(EVERY)
def test_every_kind_of_step_gives_the_same(method):
    X, _ = example()
    step = with_spectrum(np.random.default_rng(1), SHAPE, [0.05, 0.02, 0.01])
    array = step.to_dense()
    expected = dk.retract(X, array, method).to_dense()
    for kind in (step, scipy.sparse.csr_array(array), aslinearoperator(array), 2 * step - array):
        assert distance(dk.retract(X, kind, method), expected) < 1e-12


@each(STABLE)
@pytest.mark.filterwarnings("ignore:the perturbation series diverges")
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.integers(1, 12), st.integers(1, 12)),
    exponents=st.lists(st.floats(-16, 0), min_size=1, max_size=6),
    size=st.floats(-12, 12),
    dtype=st.sampled_from([float, complex]),
)
def test_the_norm_never_exceeds_that_of_the_target(method, seed, shape, exponents, size, dtype):
    random = np.random.default_rng(seed)
    X = with_spectrum(random, shape, 10 ** np.array(exponents[: min(shape)]), dtype)
    step = 10**size * normal(random, shape, dtype)
    Y = dk.retract(X, step, method)
    assert Y.norm() <= np.linalg.norm(X.to_dense() + step) * (1 + 1e-13)
    assert skewness(Y) < 1e-14


@each(ROBUST[1:])
def test_singular_values_down_to_1e_14_are_followed(method):
    values = np.logspace(0, -14, 8)
    X, _ = example(values=values)
    random = np.random.default_rng(1)
    left, right = (np.eye(size) + 0.05 * normal(random, (size, size)) for size in SHAPE)
    target = left @ X.to_dense() @ right
    assert distance(dk.retract(X, target - X, method), target) < 3e-15


@each(ROBUST)
@pytest.mark.parametrize(
    "values", [np.logspace(0, -14, 8), [1, 0.5, 0, 0, 0]], ids=["graded", "overestimated"]
)
def test_small_singular_values_do_no_harm(method, values):
    X, L = example(values=values)
    Y = dk.retract(X, 1e-3 * L, method)
    assert skewness(Y) < 1e-14
    assert distance(Y, X.to_dense() + 1e-3 * L) < 1e-3


@each([*ROBUST, dk.Perturbative(4), dk.ClassicPerturbative(4)])
def test_a_zero_matrix(method):
    zero = dk.LowRank(np.eye(30, 3), np.zeros((22, 3)))
    still = dk.retract(zero, np.zeros(SHAPE), method)
    assert still.norm() == 0 and skewness(still) < 1e-14
    _, L = example()
    assert distance(dk.retract(zero, L, method), L) < 1


@each(ROBUST[1:])
def test_a_step_of_low_rank_from_zero_is_exact(method):
    zero = dk.LowRank(np.eye(30, 4), np.zeros((22, 4)))
    step, _ = example()
    assert distance(dk.retract(zero, step, method), step.to_dense()) < 1e-14


def test_robust_spans_what_the_first_order_series_spans():
    X, L = example(complex)
    series = dk.retract(X, 0.3 * L, dk.Perturbative(1))
    assert distance(dk.retract(X, 0.3 * L, dk.Robust()), series.to_dense()) < 1e-14


@pytest.mark.parametrize("inner", [dk.Robust(), dk.Perturbative(1), dk.ClassicPerturbative(1)])
def test_each_iteration_of_gradient_descent_gains(inner):
    X, L = example()
    expected = best(X.to_dense() + 0.3 * L, 4)
    errors = [
        distance(dk.retract(X, 0.3 * L, dk.GradientDescent(inner, count)), expected)
        for count in range(1, 6)
    ]
    assert (np.array(errors[1:]) < np.array(errors[:-1]) / 3).all()


def test_automatic_gradient_descent_stops_at_its_tolerance_or_its_limit():
    X, L = example()
    expected, calls = best(X.to_dense() + 0.3 * L, 4), []

    def counted(X, step):
        calls.append(X)
        return dk.Robust()(X, step)

    counts = []
    for tol in (1e-3, 1e-12):
        assert (
            distance(dk.retract(X, 0.3 * L, dk.GradientDescent(counted, tol=tol)), expected) < tol
        )
        counts.append(len(calls))
        calls.clear()
    assert counts[0] < counts[1] < 32
    dk.retract(X, 0.3 * L, dk.GradientDescent(counted, 2, tol=1e-12))
    assert len(calls) == 2


@pytest.mark.parametrize("size", [0.01, 1, 100])
@pytest.mark.parametrize("rank", [1, 3, 22])
def test_truncated_svd_is_the_best_for_any_step(size, rank):
    X, _ = example(complex)
    step = with_spectrum(np.random.default_rng(1), SHAPE, size * 0.8 ** np.arange(rank), complex)
    expected = best(X.to_dense() + step.to_dense(), 4)
    for kind in (step, step.to_dense()):
        assert distance(dk.retract(X, kind, dk.TruncatedSVD()), expected) < 1e-12 * max(size, 1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: dk.GradientDescent(dk.Robust), "not a retraction"),
        (lambda: dk.GradientDescent("robust"), "not a retraction"),
        (lambda: dk.GradientDescent(dk.Robust(), 0), "iterations"),
        (lambda: dk.GradientDescent(dk.Robust(), tol=0), "tol"),
        (lambda: dk.retract(example()[0], np.zeros((3, 3))), "shape"),
        (lambda: dk.retract(*example(), rank=23), "rank <= 22"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(dk.DorkError, match=cause):
        make()


@each(EVERY)
def test_nan_in_the_step_is_refused(method):
    X, L = example()
    L[3, 4] = np.nan
    with pytest.raises(dk.DorkValueError, match="NaN"):
        dk.retract(X, L, method)
