"""Empirical orthogonal functions of each snapshot."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace

import numpy as np
import xarray as xr

from ..errors import DorkValueError
from .field import contract
from .layout import MODE, Layout
from .operands import multiply_units
from .roots import POINT, ROOT, flatten, root, unflatten

_EOF = "_eof"
DEFAULT_COUNT = 10


def available(layout: Layout) -> int:
    """The most EOFs that a snapshot of this shape can have."""
    points = math.prod(layout.dataset.sizes[dim] for dim in layout.rows)
    return min(points, layout.count, points if layout.modes is None else layout.modes.sizes[MODE])


def eofs(
    layout: Layout, n_modes: int | None, center: bool, weights: xr.Variable | None
) -> xr.Dataset:
    """The leading EOFs, with the names, scaling and signs of xeofs."""
    if layout.count < 2:
        raise DorkValueError(f"EOFs need at least 2 along {layout.columns!r}; select more")
    limit = available(layout)
    count = min(DEFAULT_COUNT, limit) if n_modes is None else n_modes
    if not isinstance(count, numbers.Integral) or not 1 <= count <= limit:
        raise DorkValueError(
            f"n_modes={n_modes!r} cannot be used, as this data has {limit} EOFs; use a whole "
            f"number from 1 to {limit}"
        )
    wide = layout.widened()
    if weights is not None and wide.modes is not None:
        wide = replace(wide, modes=wide.modes * weights)
    elif weights is not None:
        wide = replace(wide, values=wide.values * weights)
    short = flatten(wide, root(wide, center=center))
    patterns, singular_values, total = xr.apply_ufunc(
        _leading,
        short,
        kwargs={"count": int(count)},
        input_core_dims=[[ROOT, POINT]],
        output_core_dims=[[_EOF, POINT], [_EOF], []],
        dask="parallelized",
        dask_gufunc_kwargs={
            "output_sizes": {_EOF: int(count)},
            "meta": (np.empty(0, short.dtype), np.empty(0), np.empty(0)),
        },
    )
    units, energy = layout.units, singular_values**2
    results = {
        "components": (unflatten(wide, patterns), "EOF", None),
        "scores": (_scores(wide, patterns, center), "EOF score", units),
        "singular_values": (singular_values, "singular value", units),
        "explained_variance": (
            energy / (layout.count - 1),
            "explained variance",
            multiply_units(units, units),
        ),
        "explained_variance_ratio": (
            energy / total.where(total > 0),
            "fraction of the variance",
            "1",
        ),
    }
    variables = {}
    for name, (result, meaning, its_units) in results.items():
        array = layout.label(
            layout.narrow(result), name, f"{meaning} of {layout.long_name}", its_units
        )
        variables[name] = array.rename({_EOF: MODE}).transpose(*layout.stack, MODE, ...)
    # A merge would compare, and so load, the lazy coordinates that the variables share.
    merged = xr.merge(variables.values(), compat="override", join="exact", combine_attrs="override")
    return merged.drop_attrs(deep=False).assign_coords({MODE: np.arange(1, count + 1)})


def _leading(B: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The leading right singular vectors and values of roots, and their squared norms."""
    masked = np.isnan(B).any(axis=-2, keepdims=True)
    _, s, Vh = np.linalg.svd(np.where(masked, 0, B), full_matrices=False)
    V = Vh[..., :count, :].conj()
    peak = np.take_along_axis(V, np.abs(V).argmax(axis=-1, keepdims=True), axis=-1)
    V = V * (np.abs(peak) / peak)
    # Beyond the rank of a snapshot the vectors are arbitrary, so they are zero, as in a store.
    s = np.where(s > s.shape[-1] * np.finfo(float).eps * s[..., :1], s, 0)
    V = np.where(masked, np.nan, V * (s[..., :count, None] > 0))
    s = np.where(masked.all(axis=-1), np.nan, s)
    return V, s[..., :count], (s**2).sum(axis=-1)


def _scores(layout: Layout, patterns: xr.Variable, center: bool) -> xr.Variable:
    """The projection of each column on the patterns."""
    spatial = flatten(layout, layout.values if layout.modes is None else layout.modes)
    scores = contract(patterns.fillna(0), spatial.fillna(0), POINT)
    if layout.modes is not None:
        scores = contract(scores, layout.values)
    if center:
        scores = scores - scores.mean(layout.columns, skipna=False)
    return scores.where(patterns.notnull().any(POINT))
