"""A resume refuses a model whose past has changed, and no other."""

import json
import pickle
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.stats as st
from scipy.interpolate import CubicSpline, PchipInterpolator, interp1d

import dorkdask as dk
from dorkdask.run.plan.fingerprint import behaviour, changes, fingerprint, graphs
from dorkdask.run.plan.traced_model import TracedModel
from dorkdask.run.plan.trial import tried
from tests.run.following import values

pytestmark = pytest.mark.filterwarnings("ignore:the model runs one member at a time")

slow = partial(pytest.param, marks=pytest.mark.slow)

x = np.linspace(0, 1, 10)
HOURS, RAIN = np.arange(201) / 200, np.random.default_rng(0).random(201)


def decay(term=lambda t, u, p: 0, end=1, size=30, **parameters):
    return dk.Ensemble.from_member(
        lambda t, u, p: term(t, u, p) - p["k"] * u,
        lambda p: 1 + x,
        (0, end),
        parameters={"k": st.uniform(0.5, 1)} | parameters,
        size=size,
    )


def forced(forcing, end=1):
    return decay(lambda t, u, p: forcing(t) * x, end)


@np.errstate(all="ignore")
def taken(ensemble):
    trial = tried(ensemble, 0.0, True)
    model = TracedModel(ensemble, trial.dtype, processes=trial.processes).with_graph(trial, None)
    return model, json.loads(json.dumps(fingerprint(model, trial), allow_nan=False))


def changed(before, now, until=0.5):
    model, prints = taken(now)
    return changes(model, taken(before)[1], prints, until, True)


def opaque(u):
    return np.frombuffer(np.asarray(u, float).tobytes())


def by_hand(hours, rain):
    return lambda t: rain[min(int(t * 200), len(rain) - 1)]


def reading(table):
    return lambda t, u, p: table(t) * u


QUICK = ("interp1d", "lagged", "declared", "by hand", "untraced")
FORCINGS = {
    "interp": lambda h, r: lambda t, u, p: np.interp(t, h, r) * x,
    "interp1d": lambda h, r: reading(interp1d(h, r)),
    "gridded": lambda h, r: reading(interp1d(h, np.outer(r, x), axis=0)),
    "lagged": lambda h, r: lambda t, u, p: np.interp(t - p["k"] / 100, h, r),
    "scaled": lambda h, r: lambda t, u, p: np.interp(t, h, r) * p["k"],
    "declared": lambda h, r: reading(dk.pointwise(lambda t: np.interp(t, h, r))),
    "by hand": lambda h, r: lambda t, u, p: by_hand(h, r)(t),
    "with a test": lambda h, r: lambda t, u, p: np.interp(t, h, r) if t <= h[-1] else 0.0,
    "untraced": lambda h, r: lambda t, u, p: np.interp(t, h, r) * opaque(u),
    "at other states": lambda h, r: lambda t, u, p: np.where(u > 3, np.interp(t, h, r), 0),
}


@pytest.mark.parametrize("kind", [kind if kind in QUICK else slow(kind) for kind in FORCINGS])
def test_a_forcing_may_grow_but_no_row_of_its_past_may_change(kind):
    before = decay(FORCINGS[kind](HOURS[:101], RAIN[:101]), end=0.5)
    assert not changed(before, decay(FORCINGS[kind](HOURS, RAIN)))
    corrected = RAIN + 1e-4 * (np.arange(201) == 77)
    (found,) = changed(before, decay(FORCINGS[kind](HOURS, corrected)))
    assert "0.375 and 0.39" in found


@pytest.mark.parametrize("kind", [CubicSpline, slow(interp1d), slow(PchipInterpolator)])
def test_a_corrected_row_of_a_long_table(kind):
    hours, rain = np.linspace(0, 1, 5001), np.resize(RAIN, 5001)
    corrected = rain + 1e-3 * (np.arange(5001) == 1234)
    assert changed(forced(kind(hours, rain)), forced(kind(hours, corrected)))

    def law(table):  # of the state, and far beyond what it reaches at first
        f = kind(1000 * hours - 50, table)
        return decay(lambda t, u, p: f(u))

    assert changed(law(rain), law(corrected))


def events(*times):
    def term(t, u, p):
        for time in times:
            u = u + np.exp(-(((t - time) / 1e-5) ** 2))
        return u

    return decay(term)


def rare(rate):
    return decay(lambda t, u, p: p["fail"] * np.sin(rate * t), size=3000, fail=st.bernoulli(0.002))


def noisy(strength):
    return replace(decay(), noise=lambda t, u, p: [np.interp(t, [0.2, 0.3], [1, strength]) * u])


def beyond(wrap, slope):
    law = wrap(lambda v: slope * np.maximum(opaque(v) - 9, 0))
    return decay(lambda t, u, p: law(u))


@pytest.mark.parametrize(
    ("before", "now"),
    [
        (decay(), forced(lambda t: np.interp(t, [0.3, 0.31, 0.32], [0, 1, 0]))),
        (forced(lambda t: np.interp(t, [0.3, 0.31, 0.32], [0, 1, 0])), decay()),
        (events(), events(0.3)),
        (events(0.3), events(0.3001)),
        (rare(1), rare(2)),
        (noisy(1), noisy(2)),
        (beyond(dk.pointwise, 1), beyond(dk.pointwise, 1.001)),
        (beyond(lambda f: f, 1), beyond(lambda f: f, 1.001)),
        (rare(1), replace(rare(1), initial=lambda p: 1 + x + p["fail"])),
    ],
)
def test_a_change_that_acts_only_later_or_elsewhere_is_seen(before, now):
    assert changed(before, now)


@pytest.mark.parametrize(
    ("before", "now"),
    [
        (events(), events(0.7)),
        (events(0.3), events(0.3, 0.7)),
        (forced(lambda t: t > 0.8), forced(lambda t: t > 0.9)),
    ],
)
def test_the_future_may_change(before, now):
    assert not changed(before, now)
    assert changed(before, now, until=1)


@pytest.mark.slow
def test_a_later_end_that_reaches_a_branch_which_is_traced_in_another_way():
    def term(t, u, p):
        return 0.1 * u if t < 0.6 else RAIN[int(t * 200)] if t < 0.8 else opaque(u)

    for end in (0.7, 1):
        assert not changed(decay(term, end=0.5), decay(term, end))


class Coin:
    def __init__(self, rate):
        self.rate = rate

    def rvs(self, size, random_state):
        return random_state.random(size) < self.rate


def three(value):
    return st.rv_discrete(values=([0, value, 9], [0.4, 1e-6, 0.6 - 1e-6]))


@pytest.mark.parametrize(
    ("before", "now"),
    [
        (st.bernoulli(2e-7), st.bernoulli(4e-7)),
        (st.bernoulli(0.5), st.bernoulli(0.500001)),
        (st.truncnorm(-5, 5), st.truncnorm(-5, 5.1)),
        (st.bernoulli([0.5, 2e-7]), st.bernoulli([0.5, 4e-7])),
        (three(1), three(2)),
        (Coin(1e-4), Coin(2e-4)),
    ],
)
def test_the_whole_of_a_distribution_counts_however_many_members_there_are(before, now):
    model = decay(size=10**12, fail=before)
    assert changed(model, decay(size=10**12, fail=now))
    assert not changed(model, decay(size=10**12, fail=pickle.loads(pickle.dumps(before))))


@pytest.mark.parametrize("wrap", [lambda u: u, opaque])
def test_rounding_is_no_change_even_in_a_stiff_model_or_a_sum_that_is_zero(wrap):
    def model(rounding):
        def rhs(t, s, p):
            spread = 1e9 * np.diff(np.pad(wrap(s["u"]) * rounding, 1, mode="edge"), 2)
            return {"u": spread + np.sin(t) * rounding, "total": (spread / 1e9).sum()}

        start = {"u": (1 + x) * rounding, "total": 0.0}
        return dk.Ensemble.from_member(rhs, lambda p: start, (0, 1), parameters={}, size=4)

    (_, before), (other, now) = taken(model(1.0)), taken(model(1 + 4.5e-16))
    assert before != now
    assert not changes(other, before, now, 1, True)


def test_a_loop_that_never_ends_at_a_made_up_state_is_given_up(monkeypatch):
    def model(rate):
        def term(t, u, p):
            while opaque(u).max() > 5:
                pass
            return rate * np.sin(t)

        return decay(term)

    monkeypatch.setattr(behaviour, "_LEAST_PATIENCE", 0.05)
    monkeypatch.setattr(behaviour, "_SLOWER_ELSEWHERE", 20)
    assert not changed(model(1), model(1))
    assert changed(model(1), model(2))


def test_another_version_may_trace_in_another_way(monkeypatch, log):
    before = taken(decay(lambda t, u, p: 2 * u))[1]
    model, now = taken(decay(lambda t, u, p: u + u))
    assert changes(model, before, now, 1, True) == ["the form of rhs has changed"]
    monkeypatch.setattr(graphs, "tracer", lambda: "later")
    assert not changes(model, before, now, 1, True)
    assert "only by its values" in log()


def many(forcing, end):
    return dk.Ensemble(
        lambda t, u, p: forcing(t) - p["k"] * u, x[:, None], (0, end), parameters={"k": x}
    )


def matrix(forcing, end):
    return dk.Problem(lambda t, X: forcing(t) * np.outer(x, x > 0.9) - X, np.outer(x, x), (0, end))


@pytest.mark.parametrize("model", [forced, many, matrix])
def test_a_store_is_extended_with_a_longer_forcing(model, tmp_path):
    def run(rows, rain=RAIN, **where):
        forcing = interp1d(HOURS[:rows:10], rain[:rows:10])
        return dk.solve(model(forcing, HOURS[rows - 1]), dt=0.05, rank=3, save_every=0.5, **where)

    run(101, store=tmp_path)
    with pytest.raises(dk.DorkValueError, match="rhs has changed at times that the run has passed"):
        run(201, RAIN + (HOURS == 0.4), store=tmp_path, resume=True)
    ds = run(201, store=tmp_path, resume=True)
    np.testing.assert_allclose(values(ds), values(run(201)), atol=1e-9)


def test_a_run_whose_table_ended_goes_on_with_a_longer_one(tmp_path):
    def run(rows, **where):
        table = interp1d(HOURS[:rows], HOURS[:rows])
        model = decay(lambda t, u, p: table(t) * opaque(u), size=3)
        return dk.monte_carlo(model, dt=0.05, save_every=0.25, **where)

    with suppress(ValueError):
        run(121, store=tmp_path)
    assert dk.open_trajectory(tmp_path).time[-1] == 0.5
    np.testing.assert_allclose(run(201, store=tmp_path, resume=True).field, run(201).field)


def test_an_rhs_that_reads_its_forcing_in_turn_still_resumes(tmp_path):
    def model(end):
        row = [0]

        def rhs(t, u, p):
            row[0] = max(row[0], int(t * 10))
            return RAIN[row[0]] - p["k"] * u

        return dk.Ensemble(rhs, x[:, None], (0, end), parameters={"k": x})

    how = {"dt": 0.05, "save_every": 0.5}
    dk.solve(model(0.5), **how, rank=3, store=tmp_path)
    ds = dk.solve(model(1), **how, rank=3, store=tmp_path, resume=True)
    np.testing.assert_allclose(values(ds), values(dk.solve(model(1), **how, rank=3)), atol=1e-9)


def test_every_column_of_an_initial_matrix_counts(tmp_path):
    model = replace(many(lambda t: 0, 1), initial=np.ones((10, 10)))
    dk.monte_carlo(model, dt=0.5, store=tmp_path)
    other = replace(model, initial=np.ones((10, 10)) + (x == 1))
    with pytest.raises(dk.DorkValueError, match="initial"):
        dk.monte_carlo(other, dt=0.5, store=tmp_path, resume=True)
