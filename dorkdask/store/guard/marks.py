"""The signs by which a dataset shows what was done to its factors.

Xarray keeps a variable's ``encoding`` when it selects, and drops it when it computes. Every result
of ours has encodings, as has a dataset that xarray opens from a file. So if the coordinate ``mode``
has kept its encoding and no factor has, the factors were computed with.

That says nothing of a method that changes one factor alone, and does not outlast a trip through a
file. A note in the attributes does.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from ..root import named_fields, settings_of

NOTE = "dorkdask_altered_by"
"""The attribute that names the method which has spoilt a dataset, or one factor."""

SEAL = {"source": "dorkdask"}
"""An encoding that no writer uses, for results that have no other."""


def is_untouched(variable: xr.Variable) -> bool:
    """Whether a variable is as it was made or opened, but for a selection."""
    return bool(variable.encoding)


def factor_names(ds: xr.Dataset) -> list[str]:
    """The variables that are factors, with the coefficients first."""
    modes = [entry.variable for entry in named_fields(ds.attrs)] or ["modes"]
    return [name for name in ("coefficients", *modes) if name in ds.data_vars]


def was_computed_with(ds: xr.Dataset) -> bool:
    """Whether the encodings show that xarray has computed with all factors at once."""
    is_reduced = "n_modes" in ds and "mode" not in ds.dims and "mode" not in ds.coords
    if not is_reduced and not ("mode" in ds.coords and is_untouched(ds.variables["mode"])):
        return False
    if "n_modes" not in ds and not any(str(key).startswith("dorkdask_") for key in ds.attrs):
        return False  # put together by hand
    names = [name for name in (*factor_names(ds), "n_modes") if name in ds]
    return not any(is_untouched(ds.variables[name]) for name in names)


def are_ranks(ds: xr.Dataset) -> bool:
    """Whether ``n_modes`` holds ranks. A mean or an interpolation makes it double precision."""
    return ds.variables["n_modes"].dtype != np.float64 and could_be_ranks(ds)


def could_be_ranks(ds: xr.Dataset) -> bool:
    """Whether ``n_modes``, unless it is lazy, has only whole numbers that a rank can be."""
    n_modes = ds.variables["n_modes"]
    if n_modes.chunks is not None:
        return True
    if n_modes.dtype.kind not in "biufc":
        return False
    settings = settings_of(ds.attrs)
    fixed = settings.get("rank")
    most = fixed if isinstance(fixed, int) else min(settings.get("shape", [np.inf]))
    # A weighted mean over space gives them back only up to rounding.
    ranks = np.round(n_modes.values.astype(complex).real, 6)
    return not ((ranks <= 0) | (ranks > max(most, ds.sizes.get("mode", 1))) | (ranks % 1 > 0)).any()


def note(before: xr.Dataset, after: xr.Dataset, culprit: str | None) -> None:
    """Mark a result as spoilt by `culprit`, or as no worse than the dataset that it came from."""
    if culprit := before.attrs.get(NOTE, culprit):
        spoil(after, culprit, factor_names(before))
    elif not was_computed_with(before):
        # Methods that are built on others, as sum is on reduce, overrule what those have noted.
        kept = {key: value for key, value in after.attrs.items() if key != NOTE}
        # A reduction may drop the attributes, which say what the variables are.
        ours = {k: v for k, v in before.attrs.items() if str(k).startswith("dorkdask_")}
        after.attrs = kept | ours
        _vouch(before, after)


def spoil(ds: xr.Dataset, culprit: str, factors: Iterable[str] = ()) -> None:
    """Mark a dataset as spoilt. `factors` are those that its attributes may no longer name."""
    ds.attrs = ds.attrs | {NOTE: culprit}
    # Attributes are easily lost, as with keep_attrs=False.
    spoilt = [name for name in (*factors, *factor_names(ds), "n_modes") if name in ds.data_vars]
    ds.update({name: ds.variables[name].drop_encoding() for name in spoilt})


def _vouch(before: xr.Dataset, after: xr.Dataset) -> None:
    if "n_modes" not in before or "n_modes" not in after:
        if "mode" in after.coords and was_computed_with(after):
            after.coords["mode"] = after.variables["mode"].drop_encoding()
        return
    ranks = after.variables["n_modes"]
    if are_ranks(before) and not are_ranks(after) and ranks.sizes == before["n_modes"].sizes:
        # Ranks that only went along, as in a mean over space, have become floating point.
        ranks = ranks.fillna(1).astype(np.int64)
    ranks = ranks.copy(deep=False)
    ranks.encoding = dict(SEAL)
    after["n_modes"] = ranks
