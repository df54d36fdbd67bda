"""Small runs, and ways to compare them that do not go through the accessor."""

import dataclasses

import numpy as np
import xarray as xr

import dorkdask as dk

LEAPFROG = dk.CrankNicolsonLeapfrog()


def kpp(end=2.0, points=60, members=47, **changes):
    model = dk.problems.fisher_kpp(points, members)
    return dataclasses.replace(model, t_span=(0, end), **changes)


def saturating(end=1.0, members=47):
    def rhs(t, u, p):
        return p["rate"] * u * (1 - u) / (1 + u * u)

    return kpp(end, members=members, rhs=rhs)


def field(ds):
    """The values as (time, member, points...)."""
    if "field" in ds:
        return ds.field.values
    ds = ds.compute(scheduler="sync")
    return xr.dot(ds.coefficients, ds.modes, dim="mode").values


def distance(ds, reference):
    """The largest relative distance over the snapshots."""
    A, B = (field(x) if isinstance(x, xr.Dataset) else x for x in (ds, reference))
    assert A.shape == B.shape
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(A, B, strict=True))


def assert_same_run(ds, reference):
    assert np.array_equal(ds.time, reference.time)
    assert ds.attrs["dorkdask_status"] == "finished"
    xr.testing.assert_equal(ds.coords.to_dataset(), reference.coords.to_dataset())
    assert distance(ds, reference) < 1e-9
