"""A small labelled ensemble, and errors that are measured without dorkdask."""

import numpy as np
import xarray as xr


def ensemble(dtype=float):
    """A travelling wave in 9 members, with some noise, and land that includes a whole latitude."""
    days = xr.date_range("2001-01-01", periods=4, freq="D")
    coords = {
        "time": days,
        "member": np.arange(9),
        "lat": ("lat", np.linspace(-40, 40, 6), {"units": "degrees_north"}),
        "lon": np.linspace(0, 324, 10),
    }
    t, k, y, x = np.meshgrid(*(np.arange(n) for n in (4, 9, 6, 10)), indexing="ij")
    wave = np.exp(1j * (0.6 * x - 0.1 * t + 0.4 * k)) * np.cos(0.3 * y) + 3 + np.exp(-0.1 * k * y)
    values = wave if np.dtype(dtype).kind == "c" else wave.real
    values = values + 0.01 * np.random.default_rng(0).standard_normal(values.shape)
    # Multiples of 1/1024 survive packing into 16 bits.
    values = np.where((y == 2) | ((y == 4) & (x < 3)), np.nan, np.round(values * 1024) / 1024)
    attrs = {"units": "K", "long_name": "heat"}
    return xr.DataArray(values.astype(dtype), coords, tuple(coords), "heat", attrs)


def field(ds):
    return xr.dot(ds.modes, ds.coefficients, dim="mode").compute()


def errors(ds, data, columns):
    """The relative error of one snapshot, and the least that each rank allows."""
    matrix, found = (
        A.transpose(*data.dims).transpose(..., columns).values.reshape(-1, data.sizes[columns])
        for A in (data, field(ds))
    )
    np.testing.assert_array_equal(np.isnan(found), np.isnan(matrix))
    matrix, found = (np.nan_to_num(A).astype(np.result_type(A, float)) for A in (matrix, found))
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2
    best = np.sqrt(np.cumsum(squares[::-1])[::-1] / squares.sum())
    return np.linalg.norm(found - matrix) / np.linalg.norm(matrix), best
