"""The statistics of the accessor: their arguments, names and units, for each field."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from ...errors import DorkTypeError, DorkValueError
from ...store.root import settings_of
from ..matrices import field
from ..matrices.failures import surviving, warn_of_failures
from ..matrices.fields import by_field, each, is_named, layouts
from ..matrices.layout import Layout
from . import accuracy, crossings, distribution, moments
from .operands import POINT_BY_POINT, Operand, aligned, column_operand, multiply_units, not_a_point
from .points import Point, locates

Statistic = xr.DataArray | xr.Dataset
Other = str | Point | xr.DataArray
Threshold = float | Sequence[float] | xr.DataArray


def values(ds: xr.Dataset) -> Statistic:
    """The field itself."""

    def of(layout: Layout) -> xr.DataArray:
        array = layout.label(field.field(layout), layout.name, layout.long_name, layout.units)
        array.attrs = dict(layout.values.attrs)
        return array

    return each(ds, of, lazy=True)


def mean(ds: xr.Dataset) -> Statistic:
    """The mean."""
    return _moment(ds, lambda one: _named(one, moments.mean(one), "mean", "mean", one.units))


def var(ds: xr.Dataset, ddof: float) -> Statistic:
    """The variance."""

    def of(one: Layout) -> xr.DataArray:
        units = multiply_units(one.units, one.units)
        return _named(one, moments.variance(one, ddof), "var", "variance", units)

    return _moment(ds, of)


def std(ds: xr.Dataset, ddof: float) -> Statistic:
    """The standard deviation."""

    def of(one: Layout) -> xr.DataArray:
        result = moments.variance(one, ddof) ** 0.5
        return _named(one, result, "std", "standard deviation", one.units)

    return _moment(ds, of)


def sem(ds: xr.Dataset, ddof: float) -> Statistic:
    """The standard error of the mean."""
    if settings_of(ds.attrs).get("sampling") == "sobol":
        raise DorkValueError(
            'sem needs independent members, and sampling="sobol" makes them avoid each other. Run '
            "a few seeds and take the standard error of their means. The error that random "
            "members would have, which is usually far larger, is std() / sqrt(members)"
        )

    def of(one: Layout) -> xr.DataArray:
        result = (moments.variance(one, ddof) / one.counted) ** 0.5
        return _named(one, result, "sem", "standard error of the mean", one.units)

    return _moment(ds, of)


def _moment(ds: xr.Dataset, statistic: Callable[[Layout], xr.DataArray]) -> Statistic:
    def of(one: Layout) -> xr.DataArray:
        crossings.warn_of_no_value(one, "mean or spread")
        return statistic(_survivors(one))

    return each(ds, of)


def _survivors(layout: Layout, other: xr.Variable | None = None) -> Layout:
    layout = surviving(layout, other)
    warn_of_failures(layout)
    return layout


def cov(ds: xr.Dataset, other: Other, ddof: float) -> Statistic:
    """The covariance."""

    def of(one: Layout, operand: Operand) -> xr.DataArray:
        result = moments.covariance(one, operand.values, ddof)
        units = multiply_units(one.units, operand.units)
        return _named(one, result, "cov", "covariance", units, f" with {operand.long_name}")

    return _with_operand(ds, other, of)


def corr(ds: xr.Dataset, other: Other) -> Statistic:
    """The correlation."""

    def of(one: Layout, operand: Operand) -> xr.DataArray:
        result = moments.correlation(one, operand.values, operand.rounding)
        array = _named(one, result, "corr", "correlation", "1", f" with {operand.long_name}")
        return array.assign_attrs(accuracy.remarks(one))

    return _with_operand(ds, other, of)


def _with_operand(
    ds: xr.Dataset, other: Other, statistic: Callable[[Layout, Operand], xr.DataArray]
) -> Statistic:
    """A point pairs each field that has it with itself. A scalar field pairs with all."""
    if isinstance(other, xr.Dataset):
        raise DorkTypeError(f"other is a Dataset; give a parameter or a point. {POINT_BY_POINT}")
    shared, skipped = None, []
    if is_named(ds):
        fields = layouts(ds)
        if isinstance(other, Mapping):
            skipped = [name for name, one in fields.items() if not locates(one, other)]
            if len(skipped) == len(fields):
                raise not_a_point(other, list(fields.values()))
        elif isinstance(other, str) and other in fields and other not in ds.coords:
            if fields[other].rows:
                raise DorkValueError(
                    f"the field {other!r} has many points; give one, as "
                    f"ds.dork.field()[{other!r}].sel(...). {POINT_BY_POINT}"
                )
            shared = column_operand(fields[other], {})

    def of(one: Layout) -> xr.DataArray | None:
        if one.name in skipped:
            return None
        operand = shared or column_operand(one, other)
        crossings.warn_of_no_value(one, "covariance or correlation with it")
        return statistic(_survivors(one, operand.values), operand)

    return each(ds, of)


def quantile(ds: xr.Dataset, q: float | Sequence[float], method: str) -> Statistic:
    """Quantiles."""
    levels = distribution.real_numbers(q, "q")

    def of(one: Layout) -> xr.DataArray:
        result = distribution.quantile(_survivors(one), np.atleast_1d(levels), method)
        array = _named(one, result, "quantile", "quantile", one.units)
        return _with_levels(array, "quantile", levels, {})

    return each(ds, of)


def exceedance(ds: xr.Dataset, threshold: Threshold | Mapping[str, Threshold]) -> Statistic:
    """The fraction of columns above a threshold."""
    thresholds = by_field(ds, threshold, "threshold")
    differ = isinstance(threshold, Mapping) and len(thresholds) > 1

    def of(one: Layout) -> xr.DataArray | None:
        if one.name not in thresholds:
            return None
        one, own, levels = _survivors(one), thresholds[one.name], None
        if isinstance(own, xr.DataArray) and own.ndim:
            varying = aligned(one, own, "threshold", (*one.stack, *one.rows))
            if varying.dtype.kind == "c":
                raise DorkTypeError("threshold is complex; give real numbers")
            result = distribution.exceedance(one, [varying]).squeeze("threshold")
        else:
            levels = distribution.real_numbers(own, "threshold")
            if differ and levels.ndim:
                raise DorkValueError(
                    f"threshold is a list for {one.name!r}; give one number for each field, or "
                    f"ask for that field alone"
                )
            result = distribution.exceedance(one, np.atleast_1d(levels).tolist())
        array = _named(one, result, "exceedance", "exceedance probability", "1")
        if levels is None:
            return array
        if differ:  # one coordinate cannot hold them all
            return array.squeeze("threshold").assign_attrs(threshold=float(levels))
        units = {"units": one.units} if one.units and len(thresholds) == 1 else {}
        return _with_levels(array, "threshold", levels, units)

    return each(ds, of)


def _named(
    layout: Layout, result: xr.Variable, suffix: str, what: str, units: str | None, tail: str = ""
) -> xr.DataArray:
    long_name = f"{what} of {layout.long_name}{tail}"
    return layout.label(layout.narrow(result), f"{layout.name}_{suffix}", long_name, units)


def _with_levels(
    array: xr.DataArray, dim: str, levels: np.ndarray, attrs: dict[str, str]
) -> xr.DataArray:
    array = array.assign_coords({dim: (dim, np.atleast_1d(levels), attrs)})
    return array if levels.ndim else array.squeeze(dim)
