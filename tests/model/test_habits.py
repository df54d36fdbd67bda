"""Calls that are written as for `solve_ivp`, and where warnings point."""

import numpy as np
import pytest

import dorkdask as dk

y0, RATES = np.ones(3), {"k": [1.0, 2.0]}


def rhs(t, u, p):
    return -p["k"] * u


def made(rhs=rhs, initial=y0, t_span=(0, 1), **more):
    return dk.Ensemble.from_member(rhs, initial, t_span, parameters=RATES, **more)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: dk.solve(made(), t_eval=[0, 1]), "t_eval .* save_at"),
        (lambda: dk.solve(made(), rtol=1e-6, atol=1e-9), "rtol .* tol, .* atol .* only tol"),
        (lambda: dk.monte_carlo(made(), method="BDF"), "in monte_carlo, method .* leave it out"),
        (lambda: dk.solve(made(), "BDF"), "or leave it out"),
        (lambda: dk.solve(made(), max_step=0.1), "max_dt"),
        (lambda: dk.solve(rhs, (0, 1), y0), "takes a model, and not its rhs"),
        (lambda: made(args=(2,)), r"args .* p\[name\]"),
        (lambda: dk.Ensemble.from_member(rhs, t_span=(0, 1), y0=y0), "y0 .* initial"),
        (lambda: made(rhs, (0, 1), y0), "order of the arguments"),
        (lambda: made(lambda t, y: -y), r"rhs takes \(t, y\); write it as rhs\(t, u, p\)"),
        (lambda: made(lambda t, y, a, b: -y), "p is a dict"),
        (lambda: made(initial=lambda: y0), r"initial\(p\)"),
        (lambda: dk.Problem(rhs, np.eye(3), (0, 1)), r"rhs\(t, X\), or use an Ensemble"),
    ],
)
def test_a_habit_gets_a_hint(call, hint):
    with pytest.raises(dk.DorkError, match=hint):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: dk.solve(made(lambda t, u, p: -np.sort(u))),
        lambda: dk.solve(
            dk.Problem(lambda t, X: X, np.eye(6), (0, 1)), dt=1, rank=dk.Adaptive(1e-6, max_rank=2)
        ),
    ],
    ids=["before the run", "during the run"],
)
def test_a_warning_points_at_the_call(call):
    with pytest.warns(dk.DorkWarning) as caught:
        call()
    assert {warning.filename for warning in caught} == {__file__}
