"""The time axes of a result. A store holds values of `t`, with the attributes of CF if they stand
for datetimes."""

import xarray as xr

from ..model.clock import Clock
from .root import settings_of

TIME_AXES = ("time", "output_time")


def encoded(ds: xr.Dataset) -> xr.Dataset:
    """Mark those time axes of a new dataset that hold numbers, if its settings have an origin."""
    clock = Clock.of_settings(settings_of(ds.attrs))
    for name in _numbered(ds):
        ds.variables[name].attrs |= clock.encoding
    return ds


def decoded(ds: xr.Dataset) -> xr.Dataset:
    """The same axes as datetimes, without the rounding errors of a general decoder."""
    clock = Clock.of_settings(settings_of(ds.attrs))
    for name in _numbered(ds) if clock.dated else ():
        axis = ds.variables[name]
        attrs = {key: value for key, value in axis.attrs.items() if key not in clock.encoding}
        encoding = clock.encoding | {"dtype": axis.dtype}
        times = xr.Variable(axis.dims, clock.coordinate(axis.values), attrs, encoding)
        ds = ds.assign_coords({name: times})
    return ds


def _numbered(ds: xr.Dataset) -> list[str]:
    return [name for name in TIME_AXES if name in ds.variables and ds[name].dtype.kind == "f"]
