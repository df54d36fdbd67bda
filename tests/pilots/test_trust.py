"""The measured error and each member's estimate, against the solutions of all members."""

import json
from dataclasses import replace

import dask
import numpy as np
import pytest

import dorkdask as dk
from dorkdask.pilots import POLICY, checking, measuring
from dorkdask.run.routes.pilots import promotion
from tests.models.rare import RARE, Grid, judged
from tests.run.following import values

TOL, GRID = 1e-4, Grid(200)

ONE_OF_EACH_KIND = [
    "source_that_reaches_few_members",
    "category_with_a_dead_zone",
    "band_in_the_start",
    "tracer_that_few_members_have",
    pytest.param("rare_fast_forcing", marks=pytest.mark.slow),
    pytest.param("decay_by_twenty_orders", marks=pytest.mark.slow),
    "one_field_decays_beside_another",
]


def route(ds):
    return json.loads(ds.attrs["dorkdask_settings"])["route"]


def solved(name, **how):
    case = RARE[name](GRID)
    ds = dk.solve(case.ensemble(3000), **{"tol": TOL, "pilots": 24} | how)
    return ds, judged(ds, case, TOL)


@pytest.mark.parametrize("name", ONE_OF_EACH_KIND)
def test_members_that_are_unlike_the_pilots_are_put_right(name):
    ds, verdict = solved(name)
    assert route(ds) == "pilots"
    assert not verdict.faults()


@pytest.mark.parametrize("name", ["category_with_a_point_source", "rare_spell_of_decay"])
def test_those_that_are_not_put_right_have_large_estimates(name, monkeypatch):
    monkeypatch.setattr(promotion, "missers", lambda *_: [])
    with pytest.warns(dk.DorkWarning, match="measured error"):
        _, verdict = solved(name)
    assert verdict.faults() == ["error"]


def test_a_point_source_is_found_where_only_a_few_rows_can_be_checked(monkeypatch):
    monkeypatch.setattr(checking, "POLICY", replace(POLICY, rare_check_work=1))
    ds, verdict = solved("category_with_a_point_source")
    assert route(ds) == "pilots"
    assert not verdict.faults()


def test_a_jump_on_the_state_goes_to_full_order():
    ds, verdict = solved("time_of_arrival", pilots="auto")
    assert route(ds) == "dense"
    assert not verdict.faults()


def test_a_kink_that_few_members_pass_is_resolved_for_each():
    assert not solved("dose_that_few_members_get", pilots="auto")[1].faults()


@pytest.mark.parametrize("name", ["source_that_reaches_few_members", "steep_but_smooth_alarm"])
def test_at_full_order_the_error_of_a_few_odd_members_is_measured(name):
    case = RARE[name](GRID)
    ds = dk.solve(case.ensemble(3000, seed=4))
    verdict = judged(ds, case, TOL)
    assert route(ds) == "dense"
    assert verdict.error > 1 / 5 and not verdict.faults()


def test_witnesses_have_no_say_in_the_result(monkeypatch):
    model = RARE["heavy_tailed_frequency"](Grid(40)).ensemble(300)
    first = dk.solve(model, pilots=24)
    drawn = []
    others = lambda _, count: drawn.append(count) or np.arange(count)  # noqa: E731
    monkeypatch.setattr(measuring, "random_members", others)
    second = dk.solve(model, pilots=24)
    np.testing.assert_array_equal(values(first), values(second))
    assert len(drawn) == 1


def test_a_field_that_sinks_into_rounding_errors_gets_a_floor_and_a_note():
    x, k = np.linspace(1, 2, 30), np.linspace(4, 4.5, 8)
    rhs = lambda t, u, p: p["k"] * (1 - np.exp(u))  # noqa: E731
    model = dk.Ensemble.from_member(rhs, lambda p: x, (0, 8), parameters={"k": k})
    with dask.config.set({"dorkdask.native": False}):
        ds = dk.monte_carlo(model)
    exact = -np.log1p(np.expm1(-x) * np.exp(-8 * k[:, None]))
    assert "floor" in ds.attrs["dorkdask_notes"]
    assert abs(values(ds)[-1] - exact).max() < 1e-13
