"""Work on a matrix that stays on disk, and then on real, masked data.

    pip install iris-sample-data netCDF4
    python examples/out_of_core.py [--rows 2000000]

The sea temperatures are OSTIA analyses from the Iris sample data: British Crown copyright, under
the Open Government Licence. Every file goes to a temporary folder.
"""

import argparse
import tempfile
from pathlib import Path

import dask.array as da
import iris_sample_data
import numpy as np
import xarray as xr
import zarr
from distributed import Client

import dorkdask as dk


def pulses(rows: int, time: float, path: Path) -> zarr.Array:
    """A store with one column for each of 200 pulses, which travel at different speeds."""
    x = da.linspace(0, 1, rows, chunks=min(rows // 4, 20_000))[:, None]
    speed = np.linspace(0.1, 0.5, 200)
    da.to_zarr(da.exp(-(((x - 0.2 - speed * time) / 0.1) ** 2)), path)
    return zarr.open_array(path, mode="r")


def follow_a_stored_matrix(rows: int, folder: Path) -> None:
    before, after = (pulses(rows, time, folder / f"pulses-{time}.zarr") for time in (1.0, 1.05))
    X = dk.compress(before, rank=10, progress=True)
    print(X)

    # A sweep from the old modes reads the new matrix once.
    Y = dk.retract(X, after - X, dk.SubspaceIteration(), progress=True)
    for name, approximation in (("old factors", X), ("after one sweep", Y)):
        print(f"error, {name}: {(approximation - after).norm() / Y.norm():.1e}")

    # The modes stay in chunks throughout a run, and the workers write them to the store.
    growth = dk.Problem(lambda t, u: u * (1 - u), Y, (0, 0.2))
    ds = dk.solve(growth, dt=0.1, rank=10, store=folder / "growth.zarr", progress=True)
    print("mean before and after growth:", ds.dork.mean().mean("x").values.round(4))


def decompose_sea_temperature(folder: Path) -> None:
    path = Path(iris_sample_data.path) / "ostia_monthly.nc"
    with xr.open_dataset(path, chunks={}) as source:
        temperature = source.surface_temperature
        anomaly = temperature - temperature.mean("time")
        ds = dk.decompose(anomaly, columns="time", rank=5, store=folder / "ostia.zarr")
        explained = (ds.singular_values**2).sum() / (anomaly**2).sum()
        print(f"5 modes hold {float(explained):.1%} of the variance of sea temperature")
    print(f"{int(ds.modes.sel(mode=1).isnull().sum())} points of land are NaN in the modes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=100_000, help="each takes 3.2 kB of disk")
    args = parser.parse_args()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as folder:
        with Client(n_workers=2, threads_per_worker=1, memory_limit="1GB", **local):
            follow_a_stored_matrix(args.rows, Path(folder))
        decompose_sea_temperature(Path(folder))


if __name__ == "__main__":
    main()
