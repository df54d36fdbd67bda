"""Steps of a given length at full order: native code against NumPy."""

import dask
import numpy as np
import pytest
import scipy.sparse as sp

import dorkdask as dk
from dorkdask.evaluation import System
from dorkdask.integrators import Dynamics, Noisy, NotFinite, Timing
from dorkdask.integrators.members import Method, fixed_steps, shared, started
from dorkdask.integrators.members.fixed_steps import FixedSteps
from dorkdask.integrators.schemes.rosenbrock import Rosenbrock
from tests.native import stepped_models as models

DT = 0.005


@pytest.fixture(autouse=True)
def always_worth_compiling(monkeypatch):
    monkeypatch.setattr(fixed_steps, "_ANY_STEP", -np.inf)


def solution(model, scheme, native, members=None, dt=DT, **state):
    dtype = np.dtype(model.dtype)
    processes = len(model.noise(0.0, models.x, {"a": 1.0})) if model.noise else 0
    rhs = model.traced_rhs(dtype) if model.rhs else None
    noise = model.traced_rhs(dtype, processes) if processes else None
    dynamics = Dynamics(System(model, dtype, rhs, noise, None, processes))
    timing = Timing(model.t_span, Noisy(scheme) if processes else scheme, dt)
    members = range(model.shape[1]) if members is None else members
    with dask.config.set({"dorkdask.native": native}):
        return started(dynamics, timing, Method(), members, **state)


def at(solution, step, dt=DT):
    assert solution.advance(step, step * dt)
    return np.array(solution.levels)


@pytest.mark.parametrize(("model", "scheme"), models.STEPPED, ids=models.name_of)
def test_native_steps_equal_those_of_numpy(model, scheme):
    native, plain = (solution(model(21), scheme, flag) for flag in (True, False))
    assert isinstance(native, FixedSteps) and not isinstance(plain, FixedSteps)
    # The two find their Jacobian matrices and time derivatives by other differences.
    allowed = 1e-10 if isinstance(scheme, Rosenbrock) else 1e-13
    for step in (3, 20):
        np.testing.assert_allclose(at(native, step), at(plain, step), rtol=0, atol=allowed)


@pytest.mark.parametrize("members", [np.array([7]), np.array([30, 2, 11]), range(3, 40)])
def test_a_member_does_not_depend_on_its_block(members):
    whole, some = (solution(models.noisy(40), dk.IMEX(2), True, own) for own in (None, members))
    np.testing.assert_array_equal(at(some, 70), at(whole, 70)[..., members])


@pytest.mark.parametrize("first", [True, False])
def test_either_path_goes_on_where_the_other_has_paused(first, monkeypatch):
    monkeypatch.setattr(shared, "block_width", lambda points, automatic: 16)
    model, scheme, calls = models.forced(40), dk.CrankNicolsonLeapfrog(), iter(range(100))
    before = solution(model, scheme, first)
    assert not before.advance(80, 0.4, lambda: next(calls) == 3)
    after = solution(model, scheme, not first, levels=before.levels, pacing=before.pacing())
    wanted = at(solution(model, scheme, False), 80)
    np.testing.assert_allclose(at(after, 80), wanted, rtol=0, atol=1e-13)


def test_a_blow_up_names_its_step_and_member():
    rates = np.ones(21)
    rates[[5, 13]] = 30, 60
    model = dk.Ensemble.from_member(
        lambda t, u, p: p["r"] * u**2, lambda p: models.BUMP, (0, 0.4), parameters={"r": rates}
    )
    found = []
    for native in (True, False):
        with pytest.raises(NotFinite) as caught, np.errstate(all="ignore"):
            at(solution(model, dk.GdDORK(2), native), 80)
        found.append((caught.value.step, caught.value.member))
    assert found[0] == found[1] and found[0][1] == 13


class Euler:
    one_step = True

    def step(self, flow, t, dt, X, previous):
        return np.minimum(X + dt * flow.derivative(t, X), 0.8)


def needs_pivots(members):
    """I − dt L has zeros on its diagonal."""
    L = sp.kron(sp.eye_array(15), np.array([[1, 1], [1, 1]]) / DT, "csr")
    return dk.Ensemble.from_member(
        None, lambda p: p["a"] * models.BUMP, (0, 1), parameters={"a": np.ones(members)}, linear=L
    )


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (models.plain, Euler()),
        (models.forced, dk.ExponentialRK(2)),
        (models.branching, dk.IMEX(2)),
        (needs_pivots, dk.IMEX(1)),
    ],
    ids=["own scheme", "exponential", "branches", "pivots"],
)
def test_what_has_no_native_form_is_left_to_numpy(model, scheme):
    left, plain = (solution(model(5), scheme, native) for native in (True, False))
    np.testing.assert_array_equal(at(left, 50), at(plain, 50))
