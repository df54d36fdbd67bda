"""Empirical orthogonal functions of each snapshot."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from ...errors import DorkValueError, warn
from ..matrices.failures import surviving, warn_of_failures, zeroed
from ..matrices.field import contract
from ..matrices.fields import by_field, gathered, is_named, layouts, stacked
from ..matrices.layout import MODE, Layout
from ..matrices.roots import POINT, ROOT, flatten, root, unflatten
from ..matrices.weighting import Weight, factors_for
from . import crossings, records
from .moments import degrees_of_freedom
from .operands import aligned, multiply_units

_EOF = "_eof"
DEFAULT_COUNT = 10

Weights = Weight | None


def available(layout: Layout, center: bool = False) -> int:
    """The most EOFs that a snapshot of this shape can have. A mode that is the mean gives none."""
    rank = layout.points if layout.modes is None else layout.modes.sizes[MODE]
    spent = center and records.is_centred(layout.dataset)
    return max(1, min(layout.points, min(layout.count, rank) - spent))


def eofs(
    ds: xr.Dataset,
    n_modes: int | None,
    center: bool,
    weights: Weights | Mapping[str, Weights] = None,
    with_ratio: bool = True,
) -> xr.Dataset:
    """The leading EOFs of all fields together, with the names, scaling and signs of xeofs."""
    fields, given = layouts(ds), by_field(ds, weights, "weights")
    own = {name: records.own_weights(one) for name, one in fields.items()}
    factors = own
    if weights is not None:
        factors = {name: _factors(one, given.get(name)) for name, one in fields.items()}
    reweighted = not all(_are_same(factors[name], own[name]) for name in fields)
    is_scaled = len(fields) > 1 and not reweighted
    scales = {name: records.own_scale(one) if is_scaled else 1.0 for name, one in fields.items()}
    wide = stacked([_weighted(one, factors[name], scales[name]) for name, one in fields.items()])
    crossings.require_values(wide, "EOFs")
    wide = surviving(wide)
    warn_of_failures(wide)
    if wide.present is not None:
        # The means that stand for a failed member are no anomaly, but they would be a sample.
        present = wide.present.all(set(wide.present.dims) & set(wide.rows))
        wide = replace(wide, present=present) if center else zeroed(wide, present)
    if wide.count < 2:
        raise DorkValueError(f"EOFs need at least 2 along {wide.columns!r}; select more")
    limit = available(wide, center)
    count = min(DEFAULT_COUNT, limit) if n_modes is None else n_modes
    if not isinstance(count, numbers.Integral) or not 1 <= count <= limit:
        raise DorkValueError(
            f"n_modes={n_modes!r} cannot be used, as this data has {limit} EOFs; use a whole "
            f"number from 1 to {limit}"
        )
    if center and (spoilt := records.spoilt_eof(ds, fields)) and count >= spoilt:
        warn(
            f"EOF {spoilt} is not to be trusted, nor its share of the variance: this decomposition "
            f"spent one of its {spoilt} modes on the mean. Decompose with center=True"
            + f", or take eofs({spoilt - 1})"
            * (spoilt > 1)
        )
    short = flatten(wide, root(wide, center=center))
    patterns, singular_values, kept = xr.apply_ufunc(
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
    first, variables, start = next(iter(fields.values())), {}, 0
    units = first.units if len({one.units for one in fields.values()}) == 1 else None

    def add(name: str, result: xr.Variable, meaning: str, units: str | None, *of: Layout) -> None:
        of = of or tuple(fields.values())
        long_name = f"{meaning} of {', '.join(one.long_name for one in of)}"
        array = of[0].label(of[0].narrow(result), name, long_name, units)
        variables[name] = array.rename({_EOF: MODE}).transpose(*first.stack, MODE, ...)

    for name, one in fields.items():
        part = unflatten(one, patterns.isel({POINT: slice(start, start := start + one.points)}))
        add(f"{name}_components" if is_named(ds) else "components", part, "EOF", None, one)
    add("scores", _scores(wide, patterns, center), "EOF score", units)
    add("singular_values", singular_values, "singular value", units)
    variance = singular_values**2 / degrees_of_freedom(wide, 1)
    add("explained_variance", variance, "explained variance", multiply_units(units, units))
    if with_ratio:
        known = records.total(ds, fields, scales, kept, center, reweighted)
        total = kept if known is None else known
        meaning = f"fraction of the {'kept ' * (known is None)}variance"
        add("explained_variance_ratio", singular_values**2 / total.where(total > 0), meaning, "1")
    return first.deliver(gathered(variables).assign_coords({MODE: np.arange(1, count + 1)}))


def _factors(layout: Layout, weights: Weights) -> xr.Variable | None:
    if weights is None:
        return None
    if isinstance(weights, xr.DataArray):
        factors = aligned(layout, weights, "weights", layout.rows)
        weights = xr.DataArray(factors)
    grid = xr.Variable(layout.rows, np.broadcast_to(0.0, layout.grid))
    return factors_for(weights, layout.label(grid, layout.name, layout.long_name, None))


def _are_same(a: xr.Variable | None, b: xr.Variable | None) -> bool:
    if a is None or b is None or a is b:
        return a is b
    return not (abs(a - b) > 1e-6 * abs(b)).any()


def _weighted(layout: Layout, weights: xr.Variable | None, scale: xr.Variable | float) -> Layout:
    """A field in double precision, times its weights."""
    wide, factors = layout.widened(), scale if weights is None else weights * scale
    if isinstance(factors, float) and factors == 1:
        return wide
    if wide.modes is None:
        return replace(wide, values=wide.values * factors)
    return replace(wide, modes=wide.modes * factors)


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
    if layout.present is not None:
        scores = scores.where(layout.present)
    return scores.where(patterns.notnull().any(POINT))
