"""Whatever has labels is matched to the model's grid by them."""

import numpy as np
import pytest
import scipy.stats as st
import xarray as xr

import dorkdask as dk
from tests.model.routes import ROUTES, run

X, Y = np.linspace(0, 1, 4), np.linspace(2, 3, 4)
MAP = xr.DataArray(X + 10 * Y[:, None], {"y": Y, "x": X})
SHUFFLED = MAP.T.isel(y=[3, 2, 1, 0], x=[1, 2, 0, 3]).assign_coords(y=np.float32(Y[::-1]))
GRID = {"y": Y, "x": X}


def source(f, initial=np.zeros((4, 4)), **more):  # noqa: B008
    more = {"coords": GRID, "size": 60} | more
    return dk.Ensemble.from_member(
        lambda t, u, p: p["f"], initial, (0, 1), parameters={"f": f}, **more
    )


def last(ds):
    return ds.isel(time=-1).dork.field().reset_coords(drop=True)


def assert_close(got, wanted):
    xr.testing.assert_allclose(got, wanted.broadcast_like(got), rtol=2e-3, check_dim_order=False)


@pytest.mark.parametrize(
    ("route", "labelled_by"), [*((route, "coords") for route in ROUTES), ("dense", "initial")]
)
def test_a_random_field_with_its_axes_and_labels_in_another_order(route, labelled_by):
    own = {"x": X[::-1], "y": Y[:3]}
    field = dk.RandomField(own, length=2, mean=MAP[:3], std=0.1 + MAP.x)
    zero = 0 * MAP[:3]
    how = {"coords": {"y": Y[:3], "x": X}} if labelled_by == "coords" else {"coords": None}
    ds = run(source(field, zero.values if labelled_by == "coords" else zero, **how), route)
    wanted = xr.DataArray(field(ds.f), {"member": ds.member.values, **own}).sortby("x")
    assert_close(last(ds), wanted)


def test_a_table_for_each_member():
    factor = xr.DataArray(np.arange(1.0, 61), {"member": np.arange(60)})
    assert_close(last(dk.solve(source(SHUFFLED * factor))), MAP * factor)


def test_a_table_of_an_ensemble_of_all_members():
    table = SHUFFLED.expand_dims(member=2)
    model = dk.Ensemble(
        lambda t, u, p: p["f"].reshape(-1, 16).T,
        lambda p: SHUFFLED.expand_dims(member=1, axis=2),
        (0, 1),
        parameters={"f": table},
        coords=GRID,
    )
    assert_close(last(dk.monte_carlo(model, dt=1)), 2 * MAP)


def test_what_initial_and_derived_return():
    model = dk.Ensemble.from_member(
        lambda t, u, p: p["f"],
        MAP[::-1],
        (0, 1),
        parameters={"k": st.uniform()},
        derived=lambda p: {"f": SHUFFLED},
        size=3,
        coords=GRID,
    )
    assert_close(last(dk.solve(model)), 2 * MAP)


def test_weights_and_mass():
    plain = source(st.uniform(), weights=MAP.values)
    np.testing.assert_allclose(
        source(st.uniform(), weights=SHUFFLED).root_weights, plain.root_weights
    )
    line = source(st.uniform(), np.zeros(4), coords={"y": Y}, mass=MAP[::-1, 0])
    np.testing.assert_array_equal(line.mass_matrix.diagonal(), MAP[:, 0])


def test_the_start_and_weights_of_a_problem():
    sizes = (MAP.x + 1) * MAP.y
    model = dk.Problem(None, MAP[::-1], (0, 1), coords=GRID, weights=sizes[::-1])
    plain = dk.Problem(None, MAP.values, (0, 1), weights=(Y, X + 1))
    np.testing.assert_array_equal(model.operator.to_dense(), MAP)
    np.testing.assert_allclose(model.root_weights, plain.root_weights)
    np.testing.assert_allclose(model.column_root_weights, plain.column_root_weights)


def test_other_labels_keep_their_order_as_on_a_staggered_grid():
    faces = MAP.assign_coords(x=X[::-1] + 0.1).expand_dims(member=60)
    assert_close(last(dk.solve(source(faces))), MAP)
