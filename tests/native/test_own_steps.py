"""Members with steps of their own, against exact solutions and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dorkdask as dk
from dorkdask.integrators import Collapse
from dorkdask.integrators.members import Method, obstacle, rehearsed, started
from dorkdask.integrators.members.own_steps import OwnSteps
from dorkdask.run.plan.planning import Request, planned
from tests.models import FRONTS, truth

X = np.linspace(0, 1, 9)
SECOND = 60 * scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(9, 9)).tocsr()
RATES = np.linspace(0.5, 3, 21)
SCHEMES = ["explicit", "rosenbrock", "imex"]


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def job_of(rhs, initial, end=1, integrator=None, k=RATES, **more):
    model = dk.Ensemble.from_member(rhs, initial, (0, end), parameters={"k": k}, **more)
    return planned(Request(model, integrator, None, 1e-4, None, None, None), False, 300)


def solution_of(job, name, tol=1e-7, members=None, patience=0):
    members = np.arange(job.problem.shape[1]) if members is None else members
    method = Method(name, patience=patience)
    solution = started(job.dynamics, replace(job.timing, tol=tol), method, members)
    assert isinstance(solution, OwnSteps)
    return solution


def ended(job, name, **how):
    solution = solution_of(job, name, **how)
    assert solution.advance(0, job.schedule.end)
    return solution.levels[0]


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize("mass", [None, np.eye(9) + 0.2 * np.eye(9, k=1)])
def test_a_linear_model(name, unit, mass):
    job = job_of(
        lambda t, u, p: SECOND @ u - unit * p["k"] * X * u, lambda p: unit * (1 + X), 0.2, mass=mass
    )
    inverse = np.eye(9) if mass is None else np.linalg.inv(mass)
    flows = (scipy.linalg.expm(0.2 * inverse @ (SECOND - unit * k * np.diag(X))) for k in RATES)
    np.testing.assert_allclose(ended(job, name).T, [F @ (unit * (1 + X)) for F in flows], rtol=1e-5)


@pytest.mark.parametrize("integrator", [dk.GdDORK(3), dk.SoDORK(4), dk.BUG(), dk.IMEX(3)], ids=repr)
def test_a_given_scheme(integrator):
    job = job_of(lambda t, u, p: p["k"] * np.cos(3 * t) * u, lambda p: 1 + X, integrator=integrator)
    np.testing.assert_allclose(
        ended(job, "given"), np.outer(1 + X, np.exp(RATES * np.sin(3) / 3)), rtol=1e-5
    )


@pytest.mark.parametrize("name", SCHEMES[:2])
def test_a_member_depends_on_nothing_but_itself(name):
    job = job_of(
        lambda t, u, p: np.roll(u, 1) * np.sin(p["k"] * t * u) - (u > 1.2), lambda p: 1 + X
    )
    together = ended(job, name, tol=1e-4)
    some = np.array([20, 3, 11])
    np.testing.assert_array_equal(ended(job, name, tol=1e-4, members=some), together[:, some])
    paused, pauses = solution_of(job, name, tol=1e-4), 0
    while not paused.advance(0, 1.0, lambda: True):
        timing, pauses = replace(job.timing, tol=1e-4), pauses + 1
        paused = started(
            job.dynamics,
            timing,
            Method(name),
            np.arange(21),
            None,
            paused.levels,
            None,
            paused.pacing(),
        )
    assert pauses > 1
    np.testing.assert_array_equal(paused.levels[0], together)


def test_a_switch_is_resolved_for_every_member():
    def rhs(t, s, p):
        return {"u": p["k"] - s["u"], "clock": np.where(s["u"] < 1, 1.0, 0.0)}

    k = np.linspace(1.5, 2.5, 500)
    job = job_of(rhs, lambda p: {"u": 0.0, "clock": 0.0}, 2, k=k)
    np.testing.assert_allclose(ended(job, "explicit", tol=1e-5)[1], -np.log(1 - 1 / k), rtol=1e-4)


def test_a_member_slides_along_a_switch():
    job = job_of(lambda t, u, p: np.where(u < 1, p["k"], -1.0), lambda p: np.full(2, 0.9), 2)
    np.testing.assert_allclose(ended(job, "explicit", tol=1e-4), 1, rtol=3e-3)


def test_branches_on_the_time_and_tables():
    def rhs(t, u, p):
        if t < 0.3:
            return p["k"] * np.interp(t, [0, 0.1, 0.3], [0, 1, 0]) + 0 * u
        return -p["k"] * u

    job = job_of(rhs, lambda p: np.ones(2))
    np.testing.assert_allclose(
        ended(job, "explicit")[0], (1 + 0.15 * RATES) * np.exp(-0.7 * RATES), rtol=1e-5
    )


def test_a_rare_stiff_member_turns_to_an_implicit_scheme():
    k = np.append(RATES, 1e9)
    job = job_of(lambda t, u, p: p["k"] * (np.cos(t) - u) - np.sin(t), lambda p: np.ones(2), k=k)
    solution = solution_of(job, "explicit", tol=1e-6, patience=300)
    solution.advance(0, 1.0)
    np.testing.assert_allclose(solution.levels[0], np.cos(1), rtol=1e-5)
    assert 300 < solution.tries < 3000


@pytest.mark.parametrize("patience", [0, 300])
def test_a_blow_up_names_its_member(patience):
    job = job_of(
        lambda t, u, p: p["k"] * u**2,
        lambda p: np.ones(2),
        k=np.where(np.arange(21) == 13, 2.0, 0.1),
    )
    with pytest.raises(Collapse) as caught:
        ended(job, "explicit", patience=patience)
    assert caught.value.member == 13 and caught.value.t == pytest.approx(0.5, abs=1e-4)


def test_a_field_that_decays_by_many_orders_stays_accurate():
    job = job_of(lambda t, u, p: -p["k"] * (1 + X) * u, lambda p: 1 + X, 10, k=np.linspace(4, 5, 8))
    found = rehearsed(job.dynamics, job.timing, np.arange(8), [10.0], 1e-4, 10**6)
    exact = (1 + X[:, None]) * np.exp(-10 * np.outer(1 + X, np.linspace(4, 5, 8)))
    assert np.linalg.norm(found.states[0] - exact) < 1e-4 * np.linalg.norm(exact)


def test_a_model_that_needs_the_time_as_a_number_shares_its_steps():
    job = job_of(lambda t, u, p: [1.0, 2.0][int(t) % 2] * np.float64(t).item() * u, lambda p: 1 + X)
    assert obstacle(job.dynamics, job.timing, Method("explicit"))


@pytest.mark.parametrize("model", FRONTS, ids=lambda model: model.__name__)
def test_a_front_meets_its_tolerance(model):
    case = model(200, model.coarse)
    ds = dk.monte_carlo(dk.Ensemble.from_member(**case))
    answers = [truth(case, member, model.method, 1e-8) for member in range(0, 200, 50)]
    for name in answers[0]:
        field = ds.dork[name] if len(answers[0]) > 1 else ds
        got = (
            field.dork.field()
            .isel(time=-1, member=slice(0, 200, 50))
            .transpose("member", ...)
            .values
        )
        exact = np.array([answer[name] for answer in answers])
        assert np.linalg.norm(got - exact) < 2e-4 * np.linalg.norm(exact)
