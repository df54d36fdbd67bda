"""Parameters that the user's own code derives from the others."""

import os
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats as st
from scipy.sparse.linalg import spsolve

import dorkdask as dk
from dorkdask.parameters import derived as memory
from tests.model.routes import ROUTES, relative, run

x = np.linspace(0, 1, 30)
LAPLACE = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(30, 30), format="csc")


def head(p):
    return spsolve(LAPLACE + p["k"] * sp.eye_array(30, format="csc"), p["rain"] * x)


def model(note=lambda p: None, size=300, end=1):
    def derived(p):
        note(p)
        return {"head": head(p), "rate": 2 * p["k"]}

    return dk.Ensemble.from_member(
        lambda t, u, p: p["rate"] * (p["head"] - u),
        lambda p: 3 * p["head"],
        (0, end),
        parameters={"k": st.uniform(1, 1), "rain": np.linspace(1, 2, size)},
        derived=derived,
    )


def error(ds):
    ds = ds.isel(time=-1).compute(scheduler="sync")
    k, pairs = ds.k.values, zip(ds.k.values, ds.rain.values, strict=True)
    heads = np.array([np.linalg.solve(LAPLACE.toarray() + a * np.eye(30), b * x) for a, b in pairs])
    right = heads * (1 + 2 * np.exp(-2 * k * float(ds.time)))[:, None]
    return relative(ds.dork.field().transpose("member", ...), right)


@pytest.mark.parametrize("route", ROUTES)
def test_it_is_called_once_for_a_member_and_is_not_stored(route, tmp_path):
    calls = Counter()
    ds = run(
        model(lambda p: calls.update([p["rain"]])),
        route,
        save_every=0.08 if route == "pilots" else 1,
        store=tmp_path,
    )
    assert error(ds) < 1e-4
    assert len(calls) == 300 and calls.total() == 301  # the first is tried twice
    assert not {"head", "rate"} & ({*ds.variables} | {path.name for path in tmp_path.iterdir()})


@pytest.mark.parametrize("solver", [dk.solve, pytest.param(dk.monte_carlo, marks=pytest.mark.slow)])
def test_it_runs_on_the_workers_and_resumes(solver, three_workers, tmp_path):
    def note(p):
        with (tmp_path / f"calls-{os.getpid()}").open("a") as file:
            file.write(".")

    where = {"store": tmp_path / "run", "resume": True, "client": three_workers}
    solver(model(note, 1200, end=0.5), **where)
    calls = {path.name: path.stat().st_size for path in tmp_path.glob("calls-*")}
    assert calls.pop(f"calls-{os.getpid()}") < 400 and 1200 <= sum(calls.values()) < 1500
    other = replace(model(size=1200), derived=lambda p: {"head": head(p), "rate": 2.01 * p["k"]})
    with pytest.raises(dk.DorkValueError, match="has changed"):
        solver(other, **where)
    assert error(solver(model(size=1200), **where)) < 1e-4


def test_it_is_computed_again_if_it_does_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(memory, "_SHARE_OF_MEMORY", 0)
    assert error(run(model(), "pilots")) < 1e-4


def test_a_restart_derives_anew_only_for_new_parameters():
    calls = []
    first = model(calls.append, end=0.5)
    half = dk.solve(first)
    calls.clear()
    ds = run(first.restart(half, 1), "pilots")
    assert error(ds) < 2e-4 and len(calls) < 20
    dry = dk.solve(first.restart(half, 9, parameters={"rain": np.zeros(300)}))
    assert abs(dry.dork.field()[-1]).max() < 1e-3


def test_it_gets_a_random_field_and_may_return_p_with_an_index():
    field = dk.RandomField(x, length=0.3)
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: x[p["top"]] + 0 * u,
        np.zeros(2),
        (0, 1),
        parameters={"f": field},
        derived=lambda p: p | {"top": p["f"].argmax()},
        size=20,
    )
    ds = dk.monte_carlo(ensemble)
    np.testing.assert_allclose(ds.field[-1, :, 0], x[field(ds.f).argmax(axis=1)], atol=1e-12)


def test_the_users_exception_names_the_member():
    with pytest.raises(ZeroDivisionError, match="for member 299"):
        dk.solve(model(lambda p: 1 / (2 - float(p["rain"]))))


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"q": 1}, "must be a function"),
        (lambda: {}, r"write it as derived\(p\)"),
        (lambda p: p["k"], "return a dict"),
        (lambda p: {"k": 2 * p["k"]}, "a parameter already"),
        (lambda p: {1: 1.0}, "use text"),
        (lambda p: {"q": p["rate"]}, "reads the parameter 'rate'"),
        (lambda p: {"q": LAPLACE}, "entries of a sparse matrix"),
        (lambda p: {"q": np.random.default_rng().random()}, "random numbers"),
        (lambda p: {"q": np.nan if p["k"] == 20 else 1.0}, "not finite for member 20"),
        (lambda p: {"q": np.ones(1 + (p["k"] == 20))}, "member 20.*one shape"),
        (lambda p: {"q": max(0, p["k"] - 19.5)}, "member 2.*0.0 in place of 0"),
        (lambda p: {"q" if p["k"] < 20 else "r": 1.0}, "the same names"),
    ],
)
def test_bad_functions(derived, message):
    with pytest.raises(dk.DorkError, match=message):
        given = {"parameters": {"k": np.arange(30)}, "derived": derived}
        dk.solve(dk.Ensemble.from_member(lambda t, u, p: -u, x, (0, 1), **given))
