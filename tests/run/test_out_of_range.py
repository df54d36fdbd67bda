"""Functions of Python floats, which raise where NumPy would give NaN."""

import math

import numpy as np
import pytest

import dorkdask as dk
from dorkdask.evaluation.native import jit
from dorkdask.run.routes.full_order import route

UNTRACED = pytest.mark.filterwarnings("ignore:the model runs one member at a time")


@pytest.fixture(params=["native", "numpy", pytest.param("untraced", marks=UNTRACED)])
def model(request, monkeypatch):
    """From a function of one float, and the slope in terms of its value."""
    monkeypatch.setattr(route, "_is_small", lambda ensemble: False)  # or NumPy would try first
    if request.param == "numpy":
        monkeypatch.setattr(jit, "obstacle", lambda: "turned off")

    def made(function, slope, k):
        vectorized = np.vectorize(function)

        def rhs(t, u, p):
            if request.param == "untraced":
                return slope(np.array([function(float(str(u[0])))]), p["k"])
            return slope(vectorized(u), p["k"])

        return dk.Ensemble.from_member(rhs, np.ones(1), (0, 1), parameters={"k": k})

    return made


@pytest.mark.parametrize(
    "function",
    [math.log, pytest.param(lambda u: -math.exp(1000 * (0.1 - u)), marks=pytest.mark.slow)],
    ids=["domain", "overflow"],
)
def test_a_stage_that_overshoots_is_rejected(model, function):
    raised = []

    def watched(u):
        try:
            return function(u) - function(0.1)
        except (ValueError, OverflowError):
            raised.append(u)
            raise

    ds = dk.solve(model(watched, lambda value, k: -200 * k * value, np.linspace(1, 2, 8)))
    assert raised
    np.testing.assert_allclose(ds.dork.field()[-1], 0.1, rtol=1e-3)


def test_an_exception_at_a_true_state_reaches_the_user(model):
    def slope(root, k):
        return np.where(root > 9, 0, k)  # which would hide a NaN

    k = np.linspace(0.1, 0.9, 8)
    k[5] = 2.5
    ensemble = model(lambda u: math.sqrt(2 - u), slope, k)
    with pytest.raises(ValueError, match=r"(?s)(math domain|nonnegative).* at t = 0\.(4|3999)"):
        dk.monte_carlo(ensemble)
    with pytest.warns(dk.DorkWarning, match="1 of 8 members"):
        ds = dk.monte_carlo(ensemble, on_failure="mask")
    assert abs(ds.failed_at[5] - 0.4) < 1e-3
    np.testing.assert_allclose(ds.field[-1, :, 0], np.where(k < 1, 1 + k, np.nan), rtol=1e-6)


@pytest.mark.slow
def test_the_exception_comes_back_from_a_worker(three_workers, tmp_path):
    root = np.vectorize(math.sqrt)
    k = np.where(np.arange(300) == 201, 2.5, 0.5)
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: p["k"] + 1e-9 * root(2 - u), np.ones(1), (0, 1), parameters={"k": k}
    )
    with pytest.raises(ValueError, match=r"(?s)(math domain|nonnegative).* member 201"):
        dk.solve(ensemble, client=three_workers, store=tmp_path)
