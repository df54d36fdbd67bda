"""A Zarr array gives the values that it means, wherever it lies and whatever its fill value."""

import ntpath
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import dorkdask as dk
from dorkdask.cli.datafile import open_variables
from dorkdask.store import Place

PACKED = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
VALUES = 280 + np.outer(np.arange(6.0), np.linspace(0, 1, 5))


def field(source, columns="day"):
    return dk.decompose(source, columns=columns, tol=1e-12).dork.field().transpose(columns, ...)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("encoding", [PACKED, {"_FillValue": -999.0}], ids=["packed", "filled"])
def test_an_array_without_its_dataset_is_unpacked_and_masked(encoding, zarr_format, tmp_path):
    values = np.where(np.arange(5) == 0, np.nan, VALUES)
    ds = xr.Dataset({"T": (("day", "x"), values, {"units": "K"})}, {"x": np.arange(5.0)})
    options = {"zarr_format": zarr_format, "consolidated": False}
    ds.to_zarr(tmp_path / "all.zarr", encoding={"T": encoding}, **options)
    shutil.copytree(tmp_path / "all.zarr/T", tmp_path / "T.zarr")
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path / "all.zarr")
    for source in (tmp_path / "T.zarr", tmp_path / "all.zarr/T", f"zip://T::{archive}"):
        got = field(source)
        np.testing.assert_allclose(got, values, atol=1e-9)
        assert got.attrs == {"units": "K"}
        assert ("x" in got.coords) == (source != tmp_path / "T.zarr")


def test_a_group_is_found_in_an_archive(tmp_path):
    ds = xr.Dataset({"T": (("day", "x"), VALUES)})
    ds.to_zarr(tmp_path / "all.zarr", group="sea", consolidated=False)
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path / "all.zarr")
    np.testing.assert_array_equal(open_variables([f"zip://::{archive}"], ["sea/T"]), VALUES)


def test_the_dataset_of_an_array_is_found_in_a_path_of_windows(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("os.path", ntpath)
        folder, name = Place.of("C:\\data\\all.zarr\\T\\").split()
    assert (folder.url, name) == ("C:\\data\\all.zarr", "T")


@pytest.fixture
def with_zeros(tmp_path):
    """A dataset in format 2 as Zarr makes it by default, and its values."""
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    for name, values, dims in (("u", VALUES - 280, ["day", "x"]), ("x", np.arange(5.0), ["x"])):
        group.create_array(name, data=values, fill_value=0).attrs["_ARRAY_DIMENSIONS"] = dims
    return tmp_path / "a.zarr", VALUES - 280


def test_zeros_in_format_2_are_values(with_zeros, size_limit, tmp_path):
    path, values = with_zeros
    shutil.copytree(path / "u", tmp_path / "u.zarr")
    raw = xr.open_zarr(path, consolidated=False, mask_and_scale=False).u
    for source in (raw, tmp_path / "u.zarr", path / "u", path):
        with pytest.warns(dk.DorkWarning, match="taken as real"):
            got = field(source).compute()
        np.testing.assert_allclose(got, values, atol=1e-9)
    np.testing.assert_array_equal(got.x, np.arange(5.0))


def test_zeros_that_xarray_has_masked_are_named_with_remedies_that_work(with_zeros):
    path, values = with_zeros
    masked = xr.open_zarr(path, consolidated=False).u
    with pytest.raises(dk.DorkValueError, match=r"real zeros.*the path, or data\.fillna\(0\)"):
        field(masked)
    np.testing.assert_allclose(field(masked.fillna(0)), values, atol=1e-9)


def test_a_plain_array_of_format_2_has_no_mask(tmp_path):
    zarr.create_array(tmp_path, data=VALUES - 280, zarr_format=2, fill_value=0)
    np.testing.assert_allclose(field(tmp_path, "row"), VALUES - 280, atol=1e-9)
