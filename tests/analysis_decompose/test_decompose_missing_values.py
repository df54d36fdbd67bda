"""What the NetCDF library masks is masked, and raw variables are not taken for their values."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import dorkdask as dk
from dorkdask.analysis.decompose import unfolding
from dorkdask.cli.datafile import open_variables

PACKING = {"scale_factor": 0.01, "add_offset": 280.0}
FILES = {
    "default fill": ("f8", {}, np.ma.masked),
    "default fill, single": ("f4", {}, np.ma.masked),
    "range": ("f4", {"valid_range": np.float32([200, 350])}, -999),
    "least": ("f8", {"valid_min": 0.0}, -999),
    "packed range": ("i2", PACKING | {"valid_range": np.int16([-2000, 2000])}, 400),
    "negative scale": ("i2", PACKING | {"scale_factor": -0.01, "valid_min": np.int16(-2000)}, 400),
}


def values():
    return 280 + np.random.default_rng(0).normal(size=(6, 20))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kind", FILES)
def test_the_mask_is_that_of_the_netcdf_library(kind, lazy, tmp_path, monkeypatch):
    dtype, attrs, gap = FILES[kind]
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        group = file.createGroup("forecast")
        group.createDimension("member", 6)
        group.createDimension("x", 20)
        heat = group.createVariable("heat", dtype, ("member", "x"))
        heat.setncatts(attrs)
        heat[:] = values()
        heat[:, :3] = gap
        expected = heat[:].astype(float).filled(np.nan)
    assert np.isnan(expected).sum() == 18
    if lazy:
        monkeypatch.setattr(unfolding, "_LOADED_BYTES", 1)
    data = open_variables([str(tmp_path / "in.nc")], ["forecast/heat"])
    field = dk.decompose(data, columns="member", rank=6).dork.field()
    np.testing.assert_allclose(field, expected, rtol=1e-5)


def test_a_range_in_unpacked_units_or_from_before_arithmetic_masks_nothing(tmp_path):
    data = xr.DataArray(values(), dims=("member", "x"), attrs={"valid_range": [200.0, 350.0]})
    data.encoding = PACKING | {"dtype": "i2", "_FillValue": -32768}
    data.to_netcdf(tmp_path / "in.nc")
    data = xr.load_dataarray(tmp_path / "in.nc")
    for same in (data, (data - 280).assign_attrs(data.attrs)):
        field = dk.decompose(same, columns="member", rank=6).dork.field()
        np.testing.assert_allclose(field, same, atol=1e-10)


def test_a_raw_variable_is_refused_only_if_it_is_encoded(tmp_path):
    dims = ("member", "x")
    ds = xr.Dataset({"plain": (dims, values()), "single": (dims, values().astype("f4"))})
    ds["packed"] = ds.plain
    encoding = {"packed": PACKING | {"dtype": "i2", "_FillValue": -32768}}
    ds.to_zarr(tmp_path, encoding=encoding, consolidated=False, mode="w")
    for name in ("plain", "single"):
        X = dk.compress(zarr.open(tmp_path / name), rank=6)
        np.testing.assert_allclose(X.to_dense(), values(), rtol=1e-5)
    with pytest.raises(ValueError, match=r"'scale_factor'.*open_zarr"):
        dk.compress(zarr.open(tmp_path / "packed"), rank=6)
