"""Oceanography: a forecast of a spill, forced from a NetCDF file and extended day by day."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.stats as st
import xarray as xr

import dorkdask as dk

START = pd.Timestamp("2030-06-01")


def write_currents(path, end, grid):
    """What an ocean model would deliver: a tide and a slow eddy, in m/s, for every hour."""
    time = xr.DataArray(pd.date_range(START, end, freq="h"), dims="time")
    hours = (time - time[0]) / np.timedelta64(1, "h")
    y, x = (xr.DataArray(grid[dim] / 20e3, {dim: grid[dim]}) for dim in "yx")
    tide, eddy = 0.15 * np.sin(2 * np.pi * hours / 12.42), 0.04 * (1 + np.sin(hours / 20))
    east = 0.04 + tide + eddy * np.sin(np.pi * x / 2) * np.cos(np.pi * y)
    north = 0.3 * tide - eddy / 2 * np.cos(np.pi * x / 2) * np.sin(np.pi * y)
    xr.Dataset({"east": east, "north": north}, {"time": time}).to_netcdf(path)


def spill(currents, grid, members):
    """It goes as far as the currents do. The file has x before y, and is matched by name."""
    east, north = dk.Forcing(currents["east"]), dk.Forcing(currents["north"])
    y, x = np.meshgrid(grid["y"], grid["x"], indexing="ij")
    h = grid["x"][1] - grid["x"][0]

    def rhs(t, c, p):  # t in seconds since START
        g = np.pad(c, 1, mode="edge")
        left, right, below, above = g[1:-1, :-2], g[1:-1, 2:], g[:-2, 1:-1], g[2:, 1:-1]
        carried = (east(t) * (right - left) + north(t) * (above - below)) / (2 * h)
        return p["mixing"] * (left + right + below + above - 4 * c) / h**2 - p["speed"] * carried

    return dk.Ensemble.from_member(
        rhs,
        lambda p: np.exp(-((x - 10e3) ** 2 + (y - 9e3) ** 2) / 3e3**2),
        (START, currents.time[-1]),
        parameters={"mixing": st.uniform(20, 30), "speed": st.norm(1, 0.1)},
        size=members,
        coords=grid,
        name="tracer",
    )


def run(members=2_000, points=32, days=3):
    grid = {"y": np.arange(points) * 20e3 / points, "x": np.arange(2 * points) * 20e3 / points}
    with tempfile.TemporaryDirectory() as folder:
        file, store = Path(folder, "currents.nc"), Path(folder, "forecast.zarr")
        for end in pd.date_range(START, periods=days + 1)[1:]:
            write_currents(file, end, grid)  # each morning the file is a day longer
            with xr.open_dataset(file) as currents:
                model = spill(currents, grid, members)
                ds = dk.solve(model, save_every="3h", store=store, resume=True)
        return ds.load()


def draw(ds):
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    last = ds.isel(time=-1)
    last.dork.mean().plot(ax=axes[0], cmap="Blues")
    last.dork.exceedance(0.1).plot(ax=axes[1], cmap="magma_r")
    axes[1].set_title("above 0.1")
    ds.sel(x=20e3, y=10e3, method="nearest").dork.plot.band(ax=axes[2]).set_title("at a fish farm")
    return figure


if __name__ == "__main__":
    draw(run()).savefig("tracer.png")
