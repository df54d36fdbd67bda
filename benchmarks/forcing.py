"""What a `Forcing` costs: time against SciPy's interp1d, and memory against the size of its file.

python benchmarks/forcing.py [--megabytes N]
"""

import argparse
import resource
import tempfile
import time
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import scipy.stats as st
import xarray as xr
from scipy.interpolate import interp1d

import dorkdask as dk


def wind(t, points):
    x = np.arange(points) / points
    return 1 + 0.5 * np.sin(2 * np.pi * x + 7 * np.reshape(t, (-1, 1)))


def channel(speed, points, members):
    def rhs(t, c, p):
        return p["gain"] * speed(t) * (np.roll(c, 1) - c) - 0.1 * c

    start = 2 + np.sin(2 * np.pi * np.arange(points) / points)
    drawn = {"gain": st.uniform(0.5, 1)}
    return dk.Ensemble.from_member(rhs, start, (0, 1), parameters=drawn, size=members)


def seconds(run, model):
    began = time.process_time()
    run(model)
    return time.process_time() - began


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def against_scipy(points=1000, members=500):
    t = np.linspace(0, 1, 25)
    data = xr.DataArray(wind(t, points), {"time": t}, ("time", "x"))
    ways = {"Forcing": dk.Forcing(data), "interp1d": interp1d(t, data.values, axis=0)}
    for run in (dk.monte_carlo, dk.solve):
        for name, speed in ways.items():
            best = min(seconds(run, channel(speed, points, members)) for _ in range(2))
            print(f"{run.__name__} with {name}: {best:.2f} s of CPU")


def from_a_file(megabytes, points=20_000):
    t = np.linspace(0, 1, megabytes * 2**20 // (8 * points))
    with tempfile.TemporaryDirectory() as folder:
        with netCDF4.Dataset(path := Path(folder, "wind.nc"), "w") as file:
            file.createDimension("time", len(t))
            file.createDimension("x", points)
            file.createVariable("time", "f8", "time")[:] = t
            rows = file.createVariable("wind", "f8", ("time", "x"))
            for i, now in enumerate(t):
                rows[i] = wind(now, points)[0]
        with xr.open_dataarray(path) as data:
            # Few steps, since it is the reading that is measured. All rows are searched for gaps.
            run = partial(dk.monte_carlo, dt=0.005)
            before, taken = peak(), seconds(run, channel(dk.Forcing(data), points, 2))
    print(f"a file of {megabytes} MiB: {taken:.0f} s of CPU, and {peak() - before:.0f} MiB more")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabytes", type=int, default=1024)
    from_a_file(parser.parse_args().megabytes)
    against_scipy()
