"""Means, variances and covariances over the columns, in double precision."""

from __future__ import annotations

import numbers

import xarray as xr

from ...errors import DorkValueError
from ..matrices.failures import filled
from ..matrices.field import contract
from ..matrices.layout import Layout, widen
from ..matrices.roots import ROOT, root, squared
from . import accuracy


def mean(layout: Layout) -> xr.Variable:
    """The mean over the columns."""
    layout = layout.widened()
    return _on_grid(layout, layout.values.mean(layout.columns, skipna=False))


def variance(layout: Layout, ddof: float) -> xr.Variable:
    """The variance over the columns. That of complex data is real."""
    divisor = degrees_of_freedom(layout, ddof)
    if layout.modes is not None:
        return squared(root(layout, center=True)).sum(ROOT, skipna=False) / divisor
    return _variance_of(layout, layout.values) * (layout.count / divisor)


def covariance(layout: Layout, other: xr.Variable, ddof: float) -> xr.Variable:
    """The covariance with ``other``. The field is the one conjugated, as in ``xr.cov``."""
    divisor = degrees_of_freedom(layout, ddof)
    layout = layout.widened()
    # These anomalies sum to zero to within rounding of their spread, not of their mean, so the
    # large operand needs no centring and is read once.
    shifted = _shifted(layout, filled(layout, other.chunk()))
    anomalies = shifted - shifted.mean(layout.columns, skipna=False)
    sums = xr.dot(layout.values, anomalies.conj(), dim=[layout.columns])
    return _on_grid(layout, sums).conj() / divisor


def correlation(layout: Layout, other: xr.Variable, level: xr.Variable) -> xr.Variable:
    """Pearson's correlation with ``other``, whose spread is mere error up to `level`.

    It is NaN where either varies by no more than its rounding, or the error of the run.
    """
    ours = variance(layout, 0) ** 0.5
    theirs = (_variance_of(layout, filled(layout, other)) * (layout.count / layout.counted)) ** 0.5
    spread = ours.where(ours > accuracy.least_spread(layout)) * theirs.where(theirs > level)
    result = covariance(layout, other, 0) * (1 / spread)
    return result / abs(result).clip(min=1).fillna(1)


def degrees_of_freedom(layout: Layout, ddof: float) -> float | xr.Variable:
    """The divisor of a variance. It is NaN where too few members are left."""
    if not isinstance(ddof, numbers.Real) or not 0 <= ddof < layout.count:
        raise DorkValueError(
            f"ddof={ddof!r} does not suit {layout.count} along {layout.columns!r}; use a number "
            f"with 0 <= ddof < {layout.count}"
        )
    divisor = layout.counted - ddof
    return divisor.where(divisor > 0) if isinstance(divisor, xr.Variable) else divisor


def _on_grid(layout: Layout, reduced: xr.Variable) -> xr.Variable:
    """A linear reduction of ``layout.values`` as the same reduction of the field."""
    return reduced if layout.modes is None else contract(reduced, layout.modes)


def _shifted(layout: Layout, values: xr.Variable) -> xr.Variable:
    """``values`` less their first column, so that identical columns become exactly zero."""
    values = widen(values)
    return values - values.isel({layout.columns: 0})


def _variance_of(layout: Layout, values: xr.Variable) -> xr.Variable:
    shifted = _shifted(layout, values)
    result = shifted.real.var(layout.columns, skipna=False)
    if values.dtype.kind == "c":
        result = result + shifted.imag.var(layout.columns, skipna=False)
    return result
