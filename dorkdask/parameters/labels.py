"""Match a labelled array to a model's grid, by the names and the labels of its dimensions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

T = TypeVar("T")

Grid = Mapping[str, ArrayLike | None]
"""Dimensions in order, with their labels if they have any."""

_SAME_LABEL = 1e-3
"""Of the smallest spacing. It allows for labels that were saved in single precision."""


def grid_of(array: xr.DataArray) -> Grid:
    """Its own."""
    return {str(dim): array[dim].values if dim in array.coords else None for dim in array.dims}


def aligned(given: T, grids: Sequence[Grid]) -> T | xr.DataArray:
    """A `DataArray` in the order of the grid that has most of its dimensions; all else as it is.

    Other dimensions keep their places, and labels that are not those of the grid keep their order,
    as on a staggered grid.
    """
    if not isinstance(given, xr.DataArray) or not grids:
        return given
    grid = max(grids, key=lambda grid: sum(dim in grid for dim in given.dims))
    known = (dim for dim in grid if dim in given.dims)
    dims = tuple(next(known) if dim in grid else dim for dim in given.dims)
    orders: dict[Hashable, np.ndarray] = {}
    for dim, labels in grid.items():
        if labels is not None and dim in given.dims and dim in given.coords:
            order = positions(given[dim].values, np.asarray(labels))
            if order is not None and (order != np.arange(len(order))).any():
                orders[dim] = order
    array = given if dims == given.dims else given.transpose(*dims)
    return array.isel(orders) if orders else array


def positions(own: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """Where each wanted label is, if both have the same ones."""
    if own.shape != wanted.shape:
        return None
    if np.array_equal(own, wanted):
        return np.arange(len(own))
    try:
        here, there = np.argsort(own, kind="stable"), np.argsort(wanted, kind="stable")
    except TypeError:
        return None
    if {own.dtype.kind, wanted.dtype.kind} <= set("iuf"):
        ordered = wanted[there].astype(float)
        gaps = np.diff(np.unique(ordered))
        slack = _SAME_LABEL * (gaps.min() if len(gaps) else abs(ordered[0]))
        slack = max(slack, 4 * np.finfo(np.result_type(own, np.float32)).eps * abs(ordered).max())
        same = (abs(own[here] - ordered) <= slack).all()
    else:
        same = np.array_equal(own[here], wanted[there])
    return here[np.argsort(there)] if same else None
