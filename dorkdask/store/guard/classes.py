"""Subclasses of xarray's classes, whose methods note what they do to factors."""

import inspect
from collections.abc import Callable, Hashable, Iterable
from functools import wraps
from typing import Any, Self, TypeVar

import numpy as np
import xarray as xr
from xarray.computation.rolling import DatasetCoarsen, DatasetRolling
from xarray.computation.weighted import DatasetWeighted
from xarray.core.groupby import DatasetGroupBy
from xarray.core.resample import DatasetResample

from .linearity import DATASET_METHODS, GROUP_METHODS, WINDOW_METHODS, Arguments, in_one_factor
from .marks import NOTE, SEAL, factor_names, note, spoil

T = TypeVar("T")

Review = Callable[[T, str, Callable[[], Arguments], object], None]
"""Gets the object, the name of its method, a way to the arguments, and the result to mark."""


def _reviewed(names: Iterable[str], review: Review[T]) -> Callable[[type[T]], type[T]]:
    """Have a class pass what these inherited methods return to `review`."""

    def override(owner: type, name: str) -> None:
        method = getattr(owner, name)

        @wraps(method)
        def reviewed(self: T, /, *args: object, **kwargs: object) -> object:
            def arguments() -> Arguments:
                call = inspect.signature(method).bind(self, *args, **kwargs)
                call.apply_defaults()
                return call.arguments

            result = method(self, *args, **kwargs)
            review(self, name, arguments, result)
            return result

        # Pickle finds a function by these.
        reviewed.__module__, reviewed.__qualname__ = __name__, f"{owner.__name__}.{name}"
        setattr(owner, name, reviewed)

    def decorate(owner: type[T]) -> type[T]:
        for name in names:
            if hasattr(owner, name):
                override(owner, name)
        return owner

    return decorate


def _has_factors(ds: xr.Dataset) -> bool:
    is_factored = "coefficients" in ds and "mode" in ds.variables["coefficients"].dims
    return is_factored and len(factor_names(ds)) > 1


def _review_method(
    ds: xr.Dataset, name: str, arguments: Callable[[], Arguments], result: object
) -> None:
    if isinstance(result, xr.Dataset) and _has_factors(ds):
        note(ds, result, None if DATASET_METHODS[name](ds, arguments()) else name)
        guarded(result)


def _review_windows(
    windows: DatasetRolling | DatasetCoarsen,
    name: str,
    arguments: Callable[[], Arguments],
    result: object,
) -> None:
    if isinstance(result, xr.Dataset) and _has_factors(ds := windows.obj):
        is_rolling = isinstance(windows, DatasetRolling)
        dims = windows.dim if isinstance(windows, DatasetRolling) else windows.windows
        label = f"{'rolling' if is_rolling else 'coarsen'}(...).{name}"
        note(ds, result, None if WINDOW_METHODS[name](ds, {"dim": dims}) else label)
        guarded(result)


def _review_groups(
    groups: DatasetWeighted | DatasetGroupBy | DatasetResample,
    name: str,
    arguments: Callable[[], Arguments],
    result: object,
) -> None:
    if not (isinstance(result, xr.Dataset) and "coefficients" in result):
        return
    if isinstance(groups, DatasetWeighted):
        ds, kind = groups.obj, "weighted"
        gone: set[Hashable] = {dim for one in factor_names(ds) for dim in ds[one].dims}
        gone -= set(result.dims)
        if name == "mean" and set(groups.weights.dims) <= gone and in_one_factor(ds, gone):
            # These come back as they were, but for their type and rounding.
            result.update(ds.drop_dims(gone))
            note(ds, result, None)
            guarded(result)
            return
    else:
        kind = "resample" if isinstance(groups, DatasetResample) else "groupby"
    spoil(result, f"{kind}(...).{name}")


@_reviewed(WINDOW_METHODS, _review_windows)
class _Rolling(DatasetRolling):
    __slots__ = ()


@_reviewed(WINDOW_METHODS, _review_windows)
class _Coarsen(DatasetCoarsen):
    __slots__ = ()


@_reviewed(GROUP_METHODS, _review_groups)
class _Weighted(DatasetWeighted):
    __slots__ = ()


@_reviewed(GROUP_METHODS, _review_groups)
class _GroupBy(DatasetGroupBy):
    __slots__ = ()


@_reviewed(GROUP_METHODS, _review_groups)
class _Resample(DatasetResample):
    __slots__ = ()


_SUBCLASSES = {own.__base__: own for own in (_Rolling, _Coarsen, _Weighted, _GroupBy, _Resample)}

_HANDING_ON = (
    *("rolling", "cumulative", "coarsen", "weighted", "groupby", "groupby_bins", "resample"),
    *("where", "map", "map_blocks", "isnull", "notnull", "isin", "ffill", "bfill"),
)
"""The other methods whose result has one of xarray's own classes."""


def _hand_on(ds: xr.Dataset, name: str, arguments: Callable[[], Arguments], result: object) -> None:
    if not _has_factors(ds):
        return
    if isinstance(result, xr.Dataset):
        guarded(result)
    elif type(result) in _SUBCLASSES:
        result.__class__ = _SUBCLASSES[type(result)]


@_reviewed(DATASET_METHODS, _review_method)
@_reviewed(_HANDING_ON, _hand_on)
class LowRankDataset(xr.Dataset):
    """A dataset of factors, which notes the operations that do not apply to their product."""

    __slots__ = ()

    def _replace(self, *args: Any, **kwargs: Any) -> Self:
        # Parts that hold no factor, such as the coordinates, have xarray's own class again.
        new = super()._replace(*args, **kwargs)
        variables = new.data_vars.variables
        has_modes = any("mode" in variable.dims for variable in variables.values())
        if new is not self and not has_modes and "coefficients" not in variables:
            new.__class__ = xr.Dataset  # type: ignore[assignment]
        return new


_SHIFTS = ("__add__", "__radd__", "__iadd__", "__sub__", "__rsub__", "__isub__")
_SCALINGS = ("__mul__", "__rmul__", "__truediv__", "__neg__")


def _review_arithmetic(
    factor: xr.Variable, name: str, arguments: Callable[[], Arguments], result: object
) -> None:
    if not (isinstance(result, xr.Variable) and "mode" in factor.dims):
        return
    if name in _SHIFTS and _shifts(arguments()["other"]):
        result.attrs = result.attrs | {NOTE: name}
    if set(result.dims) == set(factor.dims):
        result.__class__ = _Factor


def _shifts(amount: object) -> bool:
    """Whether this adds the same to every mode of a factor. Zeros and NaN only mask it."""
    if isinstance(amount, xr.Variable):
        if "mode" in amount.dims or amount.chunks is not None:
            return "mode" not in amount.dims
    elif not isinstance(amount, int | float | complex | np.number):
        return False
    return bool(np.nan_to_num(np.asarray(amount)).any())


@_reviewed((*_SHIFTS, *_SCALINGS), _review_arithmetic)
class _Factor(xr.Variable):
    """The variable behind ``ds.modes`` or ``ds.coefficients``. Adding a number is never right."""

    __slots__ = ()


def guarded(ds: xr.Dataset) -> xr.Dataset:
    """Make a new dataset guard its factors, if it has any. Nothing is copied."""
    if "coefficients" in ds:
        ds.__class__ = LowRankDataset
        for name in factor_names(ds):
            if type(variable := ds.variables[name]) is xr.Variable:
                variable.__class__ = _Factor
    return ds


def sealed(ds: xr.Dataset) -> xr.Dataset:
    """The dataset, guarded, and with no encoding but `SEAL`, which its factors have."""
    ds = ds.copy()  # drop_encoding would read the lazy coordinates, in older versions of xarray
    ds.encoding = {}
    for name, variable in ds.variables.items():
        is_sealed = name == "n_modes" or ("coefficients" in ds and "mode" in variable.dims)
        variable.encoding = dict(SEAL) if is_sealed else {}
    return guarded(ds)
