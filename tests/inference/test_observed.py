import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dorkdask as dk
from dorkdask.inference.observed import Observed, times_of

TIMES = 0.1 * np.arange(1, 4)
SHAPES = {"a": (3,), "b": (3, 2), "peak": ()}
B = np.arange(6.0).reshape(3, 2)


def matched(observed, sigma=1.0, times=TIMES, **keywords):
    return Observed.of(observed, sigma, SHAPES, times, timeless=["peak"], **keywords)


def test_arrays_keep_their_gaps_and_get_their_errors():
    observed = {"a": np.ma.array([1, 2, 3], mask=[0, 1, 0]), "b": B, "peak": 4}
    found = matched(observed, {"a": [0.1, np.nan, 0.3], "b": [1, 2], "peak": 0.5})
    np.testing.assert_equal(found.values, {"a": [1, np.nan, 3], "b": B, "peak": 4})
    np.testing.assert_equal(found.sigma, {"a": [0.1, 1, 0.3], "b": [[1, 2]] * 3, "peak": 0.5})


def test_tables_are_matched_by_their_labels():
    table = pd.DataFrame({"a": pd.array([3, None, 1], "Float64")}, index=[0.3, 0.25, 0.1])
    found = matched(table, pd.Series([0.1, 0.3, 9.0], [0.1, 0.3, 7.0]))
    np.testing.assert_equal(found.values["a"], [1, np.nan, 3])
    np.testing.assert_equal(found.sigma["a"], [0.1, 1, 0.3])
    assert np.isnan(found.values["b"]).all()
    np.testing.assert_equal(times_of(table), [0.1, 0.25, 0.3])
    turned = pd.DataFrame(B, TIMES).iloc[::-1, ::-1]
    np.testing.assert_equal(matched({"b": turned}).values["b"], B)


def test_a_data_array_is_matched_to_the_times_and_the_grid():
    days = pd.date_range("2020-01-01", periods=3)
    array = xr.DataArray(B, {"date": days, "x": [0.5, 1.5]}, name="b").T[::-1, [2, 0, 1]]
    for observed in (array, array.to_dataset(), {"b": array}):
        found = matched(observed, times=days.values, grid={"x": [0.5, 1.5]})
        np.testing.assert_equal(found.values["b"], B)
    zoned = pd.Series([1.0, 2, 3], days.tz_localize("UTC").tz_convert("Asia/Tokyo"), name="a")
    np.testing.assert_equal(matched(zoned, times=days.values).values["a"], [1, 2, 3])


@pytest.mark.parametrize(
    ("observed", "sigma", "words"),
    [
        ({"c": [1, 2, 3]}, 1, "'c', but the outputs"),
        ({"a": [1, 2]}, 1, r"'a'.*shape \(2,\)"),
        ({"b": B.T}, 1, "'b'.*shape"),
        ([1, 2, 3], 1, "observed is a list"),
        ({"a": [np.nan] * 3}, 1, "all NaN"),
        ({"a": [1, np.inf, 3]}, 1, "infinite"),
        ({"a": ["x", "y", "z"]}, 1, "real numbers"),
        ({"a": [1, 2, 3]}, 0, "sigma is 0"),
        ({"a": [1, 2, 3]}, [1, -1, 1], "sigma is -1"),
        ({"a": [1, 2, 3]}, None, "sigma"),
        ({"a": [1, 2, 3]}, {"b": 1}, "no entry for the output 'a'"),
        ({"a": pd.Series([1, 2, 3])}, 1, "not among the output times"),
        ({"a": pd.Series([1, 2], [0.1, 0.1])}, 1, "several readings"),
        ({"a": pd.Series([1], pd.to_datetime(["2020"]))}, 1, "labelled by datetime"),
        ({"b": pd.DataFrame(B, TIMES, ["north", "east"])}, 1, "labels"),
    ],
)
def test_bad_observations_are_refused(observed, sigma, words):
    with pytest.raises(dk.DorkError, match=words):
        matched(observed, sigma)
