import numpy as np
import pytest

import dorkdask as dk
from tests.retractions.matrices import best, distance, normal, slope, with_spectrum

SHAPE, VALUES = (30, 22), [1.0, 0.8, 0.6, 0.5]


def example(dtype=float, seed=0):
    random = np.random.default_rng(seed)
    return with_spectrum(random, SHAPE, VALUES, dtype), normal(random, SHAPE, dtype), random


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("family", [dk.Perturbative, dk.ClassicPerturbative])
@pytest.mark.parametrize("order", range(1, 7))
def test_error_falls_like_the_step_to_the_order_plus_one(family, order, dtype):
    X, L, _ = example(dtype)
    steps = [0.2, 0.1, 0.05]
    errors = [
        distance(dk.retract(X, h * L, family(order)), best(X.to_dense() + h * L, 4)) for h in steps
    ]
    assert slope(steps, errors) == pytest.approx(order + 1, abs=0.1)


def closed_forms(U, Z, L1, L2, L3, L4):
    """The four corrections as Charous and Lermusiaux print them, with one transpose restored."""
    G, P = Z.T @ Z, np.eye(len(U)) - U @ U.T
    inverse = np.linalg.inv(G)

    def both(A):
        return A + A.T

    Y1 = P @ L1 @ Z @ inverse
    first = both(U.T @ L1 @ Z)
    Y2 = (P @ (L1 @ L1.T @ U + L2 @ Z) - Y1 @ first) @ inverse
    second = both(U.T @ L2 @ Z) + U.T @ L1 @ L1.T @ U + both(Y1.T @ L1 @ Z) - Y1.T @ Y1 @ G
    Y3 = P @ (L1 @ L1.T @ Y1 + both(L1 @ L2.T) @ U + L3 @ Z) - Y2 @ first - Y1 @ second
    Y3 = Y3 @ inverse
    third = both(U.T @ L3 @ Z + Y1.T @ L2 @ Z + U.T @ L1 @ L1.T @ Y1 + Y2.T @ L1 @ Z)
    third += U.T @ both(L1 @ L2.T) @ U - both(Y1.T @ Y2) @ G - Y1.T @ Y1 @ first
    Y4 = L1 @ L1.T @ Y2 + both(L1 @ L2.T) @ Y1 + (both(L1 @ L3.T) + L2 @ L2.T) @ U + L4 @ Z
    Y4 = (P @ Y4 - Y3 @ first - Y2 @ second - Y1 @ third) @ inverse
    return [U, Y1, Y2, Y3, Y4]


@pytest.mark.parametrize("count", [1, 4], ids=["one term", "a series"])
@pytest.mark.parametrize("order", range(1, 5))
def test_recurrence_equals_the_closed_forms(order, count):
    X, _, random = example()
    terms = [0.6**j * normal(random, SHAPE) * (j <= count) for j in range(1, 5)]
    Q, _ = np.linalg.qr(sum(closed_forms(X.U, X.Z, *terms)[: order + 1]))
    expected = Q @ Q.T @ (X.to_dense() + sum(terms))
    operators = [dk.algebra.as_operator(term) for term in terms[:count]]
    assert distance(dk.Perturbative(order).expand(X, operators), expected) < 1e-13


@pytest.mark.parametrize("family", [dk.Perturbative, dk.ClassicPerturbative])
def test_auto_takes_many_terms_for_a_small_step_and_one_for_a_large(family):
    X, L, _ = example()
    assert (
        distance(dk.retract(X, 0.02 * L, family("auto")), best(X.to_dense() + 0.02 * L, 4)) < 1e-14
    )
    first = dk.retract(X, 1.5 * L, family(1))
    assert distance(dk.retract(X, 1.5 * L, family("auto")), first.to_dense()) < 1e-14


@pytest.mark.parametrize("family", [dk.Perturbative, dk.ClassicPerturbative])
@pytest.mark.parametrize("order", [1, 4, "auto"])
def test_a_diverging_series_warns(family, order):
    X, L, _ = example()
    with pytest.warns(dk.DorkWarning, match="diverges"):
        dk.retract(X, 30 * L, family(order))


@pytest.mark.filterwarnings("ignore:the perturbation series diverges")
def test_only_the_classic_retraction_overshoots():
    X, L, _ = example()
    size = np.linalg.norm(X.to_dense() + 30 * L)
    assert dk.retract(X, 30 * L, dk.ClassicPerturbative(4)).norm() > 1e3 * size
    assert dk.retract(X, 30 * L, dk.Perturbative(4)).norm() <= size


@pytest.mark.parametrize("scale", [1e-150, 1e-30, 1e30, 1e150])
@pytest.mark.parametrize("family", [dk.Perturbative, dk.ClassicPerturbative])
def test_the_pseudoinverse_does_not_depend_on_scale(family, scale):
    random = np.random.default_rng(1)
    X, step = with_spectrum(random, SHAPE, [1, 0.1, 1e-9]), 1e-3 * normal(random, SHAPE)
    scaled = dk.retract(dk.LowRank(X.U, scale * X.Z), scale * step, family(3)).to_dense() / scale
    assert distance(dk.retract(X, step, family(3)), scaled) < 1e-9


def test_modes_below_the_cut_do_not_spoil_the_others():
    random = np.random.default_rng(2)
    X = with_spectrum(random, SHAPE, [1, 0.5, 1e-12, 0])
    step = 1e-3 * normal(random, SHAPE)
    target = X.to_dense() + step
    at_rank_two = np.linalg.norm(target - best(target, 2))
    assert distance(dk.retract(X, step, dk.Perturbative(3)), target) <= at_rank_two


@pytest.mark.parametrize("order", [0, -1, 1.5, "high", None, True])
def test_a_bad_order_is_refused(order):
    with pytest.raises(dk.DorkError, match="order"):
        dk.Perturbative(order)
