"""The error of one run against another, and the least error that its rank allows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from ...errors import warn
from ..matrices.failures import presence, warn_of_failures, warning_once, zeroed
from ..matrices.fields import gathered, is_named
from ..matrices.layout import MODE, Layout
from ..matrices.roots import POINT, ROOT, energy, flatten, root
from ..statistics import moments
from .combining import subtracted
from .matching import matched, paired, same_coordinates

_MEANINGS = {"error": "relative error", "best_error": "least error possible at this rank"}


@warning_once()
def error(ds: xr.Dataset, reference: xr.Dataset, best: bool) -> xr.Dataset:
    """Relative errors in the Frobenius norm, at the snapshots and columns that both have."""
    results: dict[str, xr.DataArray] = {}
    found: dict[str, list[xr.Variable]] = {}
    for name, pair in paired(ds, reference).items():
        ours, theirs = _comparable(*matched(*pair))
        scale, norms = _norms(ours, theirs, best)
        errors = {key: norm / scale.where(scale > 0) for key, norm in norms.items()}
        if is_named(ds):
            label = name + "_" * (name in _MEANINGS)
            results[label] = ours.label(errors["error"], name, f"relative error of {name}", "1")
        for key, one in errors.items():
            # A field that is still zero has no relative error, and must not hide that of others.
            found.setdefault(key, []).append(one.where(scale != 0, -1))
    for key, each in found.items():
        worst = xr.Variable.concat(each, "_field").max("_field", skipna=False)
        results[key] = ours.label(worst.where(worst >= 0), key, _MEANINGS[key], "1")
    return replace(ours, lazy=ours.lazy or theirs.lazy).deliver(gathered(results))


def _comparable(ours: Layout, theirs: Layout) -> tuple[Layout, Layout]:
    """Both runs, with zero for a member that has failed in either, or has no crossing."""
    masks = [mask for run in (ours, theirs) if (mask := presence(run)) is not None]
    both = (masks[0] & masks[-1]) if masks else None
    if both is not None:
        warn_of_failures(replace(ours, present=both))
    if ours.is_crossing and theirs.is_crossing:
        here, there = ours.values.notnull(), theirs.values.notnull()
        differ = (here != there) if both is None else (here != there) & both
        if count := int(ours.computed(differ.any(set(differ.dims) - {ours.columns})).sum()):
            warn(
                f"{count:,} of {ours.count:,} members reach {ours.name} in only one of the runs, "
                "and the error is that of the others"
            )
        both = here & there
    return zeroed(ours, both), zeroed(theirs, both)


def _norms(ours: Layout, theirs: Layout, best: bool) -> tuple[xr.Variable, dict[str, xr.Variable]]:
    """The norm of the reference, and those of the errors."""
    # A point that only one of the two has masked makes the error NaN.
    valid = moments.mean(ours).notnull() | moments.mean(theirs).notnull()

    def norm(layout: Layout) -> xr.Variable:
        return energy(layout).where(valid, 0).sum(ours.rows, skipna=False) ** 0.5

    norms = {"error": norm(subtracted(ours.widened(), theirs.widened()))}
    if best and ours.modes is not None:
        norms["best_error"] = _tail(theirs, _rank(ours))
    return norm(theirs) * same_coordinates(ours, theirs), norms


def _rank(layout: Layout) -> xr.Variable:
    stored = xr.Variable((), layout.values.sizes[MODE])
    ds = layout.dataset
    return ds["n_modes"].variable.clip(max=stored) if "n_modes" in ds else stored


def _tail(layout: Layout, rank: xr.Variable) -> xr.Variable:
    """The norm of the singular values after the first ``rank``."""
    return xr.apply_ufunc(
        _tail_norm,
        flatten(layout, root(layout, center=False)),
        rank.chunk(1),
        input_core_dims=[[ROOT, POINT], []],
        dask="parallelized",
        dask_gufunc_kwargs={"meta": np.empty(0)},
    )


def _tail_norm(B: np.ndarray, rank: np.ndarray) -> np.ndarray:
    s = np.linalg.svd(np.nan_to_num(B), compute_uv=False)
    return np.linalg.norm(s * (np.arange(s.shape[-1]) >= np.asarray(rank)[..., None]), axis=-1)
