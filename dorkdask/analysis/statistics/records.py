"""What a decomposition recorded: how it weighted the data, and how much data there was."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ...errors import warn
from ...store.guard.marks import is_untouched
from ...store.root import settings_of
from ..matrices.layout import MODE, Layout
from ..matrices.weighting import WEIGHTS


def is_decomposition(ds: xr.Dataset) -> bool:
    """Whether the dataset comes from `decompose`, and not from a run."""
    return settings_of(ds.attrs).get("kind") == "decomposition"


def is_centred(ds: xr.Dataset) -> bool:
    """Whether the first mode is the mean, and the others are those of the anomalies."""
    has_first = MODE not in ds.indexes or 1 in ds.indexes[MODE]
    return bool(settings_of(ds.attrs).get("center")) and has_first


def recorded(layout: Layout, what: str) -> xr.Variable | None:
    """One field's record of this name."""
    variables = layout.dataset.variables
    return variables.get(f"{layout.name}_{what}", variables.get(what))


def own_weights(layout: Layout) -> xr.Variable | None:
    """The weights that a field was factored with."""
    weights = recorded(layout, WEIGHTS)
    return None if weights is None else weights.to_base_variable()


def own_scale(layout: Layout) -> xr.Variable | float:
    """The factor that brought a field to the size of those that it was factored with."""
    # A run may have a parameter of this name, which is a coordinate.
    return layout.dataset.data_vars.variables.get(f"{layout.name}_scale", 1.0)


def spoilt_eof(ds: xr.Dataset, fields: Mapping[str, Layout]) -> int | None:
    """The number of the EOF that a decomposition without centring has given up for the mean.

    Singular values interlace, so taking off the mean can ruin only the last.
    """
    if not is_decomposition(ds) or settings_of(ds.attrs).get("center"):
        return None
    if not {"singular_values", "n_modes"} <= set(ds) or MODE not in ds.indexes:
        return None
    left = anomalies = xr.Variable((), 0.0)
    for one in fields.values():
        residual, norm = recorded(one, "residual"), recorded(one, "anomaly_norm")
        if residual is None or norm is None:
            return None
        left = left + (own_scale(one) * residual) ** 2
        anomalies = anomalies + (own_scale(one) * norm) ** 2
    values, ranks = ds.variables["singular_values"], ds.variables["n_modes"]
    squares, eps = values.astype(float) ** 2, float(np.finfo(values.dtype).eps)
    whole = squares.sum(MODE) + left
    last = squares.where(ds[MODE].variable.to_base_variable() == ranks).sum(MODE)
    has_mean = whole - anomalies > 0.1 * last + 100 * eps * whole
    is_inexact = left > (100 * eps) ** 2 * whole
    lowest = float(ranks.where(has_mean & is_inexact, np.inf).min().values)
    return int(lowest) if np.isfinite(lowest) else None


def total(
    ds: xr.Dataset,
    fields: Mapping[str, Layout],
    scales: Mapping[str, xr.Variable | float],
    kept: xr.Variable,
    center: bool,
    reweighted: bool,
) -> xr.Variable | None:
    """The sum of squares of the data, of which the factors hold `kept`.

    It is None, with a warning, where it is not known. A run is its own data.
    """
    settings, first = settings_of(ds.attrs), next(iter(fields.values()))
    if not is_decomposition(ds) or first.modes is None:
        return kept
    # What was left out has a mean of its own, unless the data was centred first.
    what = "anomaly_norm" if center and not settings.get("center") else "residual"
    norms = {
        name: norm for name, one in fields.items() if (norm := recorded(one, what)) is not None
    }
    if len(norms) == len(fields) and not reweighted and _is_whole(ds, fields):
        squares = sum((scales[name] * norm) ** 2 for name, norm in norms.items())
        return squares + (kept if what == "residual" else 0 * kept)
    if _is_exact(ds):
        return kept
    if norms:
        why = "what it left out is known only for the data as a whole, with its own weights"
        remedy = "select and weight the data before decompose"
    else:
        why = "this one has no record of what it left out, being old or derived from another"
        remedy = "decompose the data again"
    warn(
        "explained_variance_ratio is a share of the variance that the decomposition kept, and so "
        f"too high: {why}. For a share of the total, {remedy}"
    )
    return None


def _is_exact(ds: xr.Dataset) -> bool:
    """Whether the rank is as high as the data's can be. A derived dataset's rank says nothing."""
    settings = settings_of(ds.attrs)
    points, count = settings["shape"]
    full = min(points + bool(settings.get("center")), count)  # the mean is a mode of its own
    has_ranks = "singular_values" in ds and "n_modes" in ds
    return has_ranks and ds.sizes.get(MODE, 1) >= full and int(ds["n_modes"].min()) >= full


def _is_whole(ds: xr.Dataset, fields: Mapping[str, Layout]) -> bool:
    """Whether each point, column and mode is there once, and has not been changed."""
    settings, ranks = settings_of(ds.attrs), ds.variables.get("n_modes")
    points, count = settings["shape"]
    for name, one in fields.items():
        if (one.points, one.count) != (settings.get("points", {}).get(name, points), count):
            return False
        # Resampling keeps the size of a dimension, and repeats some of its labels.
        if not all(ds.indexes[dim].is_unique for dim in {*one.rows, one.columns} & {*ds.indexes}):
            return False
    factors = [one for one in ds.data_vars.variables.values() if MODE in one.dims]
    if ranks is None or not factors or not all(map(is_untouched, factors)):
        return False
    modes = ds[MODE].values.tolist()
    return sorted(modes) == list(range(1, len(modes) + 1)) and int(ranks.max()) <= len(modes)
