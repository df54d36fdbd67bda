import numpy as np
import pytest
import scipy.stats as st
import xarray as xr

import dorkdask as dk

X = np.linspace(0, 1, 12)


def ensemble(**changes):
    arguments = {
        "rhs": lambda t, u, p: -p["k"] * u,
        "initial": lambda p: 1 + X[:, None] * p["k"],
        "t_span": (0, 1),
        "parameters": {"k": st.uniform(1, 2)},
        "size": 12,
        "coords": {"x": X},
    }
    return dk.Ensemble(**arguments | changes)


def drawn(**changes):
    return dk.monte_carlo(ensemble(**changes), dt=1)


def test_a_member_depends_on_the_seed_the_name_and_its_index_alone():
    k = drawn().k.values
    more = drawn(size=50, parameters={"j": st.uniform(1, 2), "k": st.uniform(1, 2)})
    assert np.array_equal(more.k[:12], k)
    assert not np.isin(more.j, k).any()
    assert not np.isin(drawn(seed=1).k, k).any()


def test_parameters_follow_their_distributions_independently():
    ds = drawn(size=5000, parameters={"k": st.gamma(2), "j": st.norm(1, 3)})
    assert st.kstest(ds.k, st.gamma(2).cdf).pvalue > 1e-3
    assert st.kstest(ds.j, st.norm(1, 3).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(ds.k, ds.j)[0, 1]) < 4 / 5000**0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"k": np.ones(5)}}, "numbers of members differ"),
        ({"parameters": {"k": [1, np.nan]}, "size": None}, "nan for member 1"),
        ({"parameters": {"k": st.gamma}}, "with its arguments"),
        ({"parameters": {"time": st.norm()}}, "rename"),
        ({"size": None}, "give size"),
        ({"t_span": (1, 1)}, "end after"),
        ({"linear": np.eye(5)}, r"\(5, 5\).*12 rows"),
        ({"linear": (np.eye(12), np.eye(12))}, "mix the members"),
        ({"initial": lambda p: X}, r"x\[:, None\]"),
        ({"initial": lambda p: np.ones((7, 1))}, r"shape \(7, 1\)"),
        ({"initial": lambda p: np.log(X)[:, None]}, "-inf at point 0"),
        ({"rhs": lambda t, u, p: np.ones((7, 2))}, "wrong shape"),
        # With as many members as points, NumPy alone would take these for values of members.
        ({"rhs": lambda t, u, p: X * u}, r"v\[:, None\]"),
        ({"rhs": lambda t, u, p: p["k"].mean() * u}, "do not average over members"),
        ({"initial": lambda p: np.random.default_rng().random((12, 1))}, "random numbers"),
    ],
)
@pytest.mark.parametrize("rank", [None, 2])
def test_a_bad_model_is_refused(changes, message, rank):
    with pytest.raises(dk.DorkError, match=message) as raised:
        model = ensemble(**changes)
        dk.solve(model, dt=0.5, rank=rank) if rank else dk.monte_carlo(model, dt=0.5)
    assert isinstance(raised.value, ValueError | TypeError)


def test_a_labelled_initial_state_keeps_its_sides():
    grid = np.linspace(0, 1, 5)
    start = xr.DataArray(np.outer(grid, np.ones(5)), {"y": grid, "x": 2 * grid})
    field = dk.solve(dk.Problem(lambda t, u: -u, start, (0, 1)), dt=1, rank=1).dork.field()
    xr.testing.assert_allclose(field.isel(time=0, drop=True).transpose("y", "x"), start)
    with pytest.raises(ValueError, match=r"initial\.T"):
        dk.Problem(None, start, (0, 1), coords={"x": grid, "y": grid})
    with pytest.raises(ValueError, match=r"initial\.T"):
        dk.Ensemble(None, start.rename(y="member"), (0, 1), parameters={})
