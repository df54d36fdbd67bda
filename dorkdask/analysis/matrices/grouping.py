"""Weighted and grouped reductions of a low-rank dataset.

Xarray also weights, or repeats for each group, the factor that lacks the dimension. Only a weighted
mean leaves that factor as it was. The others leave a note, as in `provenance`.
"""

from collections.abc import Hashable
from functools import wraps

import xarray as xr

from .provenance import factor_names, in_one_factor, note, spoil

_REDUCTIONS = ("max", "mean", "median", "min", "quantile", "std", "sum", "var")


def watch() -> None:
    """Have ``ds.weighted``, ``ds.groupby`` and ``ds.resample`` note what they do to factors."""
    sample = xr.Dataset({"a": ("x", [0.0])}, {"x": xr.date_range("2000", periods=1)})
    kinds = {
        "weighted": sample.weighted(sample["a"]),
        "groupby": sample.groupby("x"),
        "resample": sample.resample(x="D"),
    }
    for kind, grouped in kinds.items():
        for name in _REDUCTIONS:
            if hasattr(grouped, name):
                _wrap(type(grouped), name, f"{kind}(...).{name}")


def _wrap(owner: type, name: str, label: str) -> None:
    method = getattr(owner, name)

    @wraps(method)
    def watched(self: object, /, *args: object, **kwargs: object) -> object:
        result = method(self, *args, **kwargs)
        if "coefficients" not in result or len(factor_names(result)) < 2:
            return result
        ds, weights = getattr(self, "obj", None), getattr(self, "weights", None)
        if name == "mean" and isinstance(ds, xr.Dataset) and _is_linear(ds, result, weights):
            # These come back as they were, but for their type and rounding.
            result.update(ds.drop_dims(_reduced(ds, result)))
            note(ds, result, None)
        else:
            spoil(result, label)
        return result

    watched.__module__, watched.__qualname__ = owner.__module__, f"{owner.__name__}.{name}"
    setattr(owner, name, watched)


def _is_linear(before: xr.Dataset, after: xr.Dataset, weights: xr.DataArray | None) -> bool:
    gone = _reduced(before, after)
    return weights is not None and set(weights.dims) <= gone and in_one_factor(before, gone)


def _reduced(before: xr.Dataset, after: xr.Dataset) -> set[Hashable]:
    return {dim for name in factor_names(before) for dim in before[name].dims} - set(after.dims)
