"""The ``ds.dork`` accessor."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..algebra import LowRank
from ..errors import DorkError, DorkTypeError
from . import comparison, distribution, eofs, field, moments, snapshots
from .layout import Layout, read_layout
from .operands import aligned, column_operand, multiply_units
from .plots import Plots

Other = str | Mapping[Hashable, Any] | xr.DataArray


@xr.register_dataset_accessor("dork")
class DorkAccessor:
    """Statistics and plots of a low-rank, full-order or decomposed dataset, as ``ds.dork``.

    Statistics reduce the columns: the members of an ensemble, or the dimension given to
    `decompose`. They are lazy if the dataset is, and computed if it is in memory. Select times,
    points or members first with ``sel`` or ``isel``. A missing value gives a missing result.

    Examples
    --------
    >>> modes = xr.DataArray([[0.6, 0.8]], dims=("mode", "x"))
    >>> coefficients = xr.DataArray([[5.0, 10.0, 15.0]], dims=("mode", "member"))
    >>> ds = xr.Dataset({"modes": modes, "coefficients": coefficients})
    >>> ds.dork.mean().values
    array([6., 8.])
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def __repr__(self) -> str:
        try:
            return f"<ds.dork of {read_layout(self._ds).summary}>"
        except DorkError as error:
            return f"<ds.dork, unusable: {error}>"

    def field(self) -> xr.DataArray:
        """The field itself, always lazy.

        A selection from the result is made from the factors, so one member or one point costs
        only that. Each chunk holds all members of some points.

        Returns
        -------
        xarray.DataArray
            Along time, members and space, with the attributes of the field.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.field().isel(member=1).values
        array([3., 6.])
        """
        layout = read_layout(self._ds)
        array = layout.label(field.field(layout), layout.name, layout.long_name, layout.units)
        array.attrs = dict(layout.values.attrs)
        return array

    def mean(self) -> xr.DataArray:
        """The mean over members.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.mean().values
        array([2., 4.])
        """
        layout = read_layout(self._ds)
        return _statistic(layout, moments.mean(layout), "mean", "mean", layout.units)

    def var(self, *, ddof: float = 0) -> xr.DataArray:
        """The variance over members.

        Parameters
        ----------
        ddof : float
            The divisor is the number of members less ``ddof``.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.var().values
        array([1., 4.])
        """
        layout = read_layout(self._ds)
        units = multiply_units(layout.units, layout.units)
        return _statistic(layout, moments.variance(layout, ddof), "var", "variance", units)

    def std(self, *, ddof: float = 0) -> xr.DataArray:
        """The standard deviation over members.

        Parameters
        ----------
        ddof : float
            As in `var`.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.std().values
        array([1., 2.])
        """
        layout = read_layout(self._ds)
        result = moments.variance(layout, ddof) ** 0.5
        return _statistic(layout, result, "std", "standard deviation", layout.units)

    def sem(self, *, ddof: float = 1) -> xr.DataArray:
        """The standard error of the mean, for independent members.

        Parameters
        ----------
        ddof : float
            As in `var`. The default is that of ``scipy.stats.sem``.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.sem().values
        array([1., 2.])
        """
        layout = read_layout(self._ds)
        result = (moments.variance(layout, ddof) / layout.count) ** 0.5
        return _statistic(layout, result, "sem", "standard error of the mean", layout.units)

    def cov(self, other: Other, *, ddof: float = 1) -> xr.DataArray:
        """The covariance with a parameter or a point, as ``xr.cov(field, other)``.

        Parameters
        ----------
        other : str, dict or xarray.DataArray
            The name of a parameter, a point such as ``{"x": 1.5}``, for which the nearest grid
            point is taken, or an array along members and perhaps time.
        ddof : float
            As in `var`. The default is that of ``xr.cov``.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.cov({"x": 0}).values
        array([2., 4.])
        """
        layout = read_layout(self._ds)
        operand = column_operand(layout, other)
        result = moments.covariance(layout, operand.values, ddof)
        units = multiply_units(layout.units, operand.units)
        return _statistic(layout, result, "cov", "covariance", units, f" with {operand.long_name}")

    def corr(self, other: Other) -> xr.DataArray:
        """The correlation with a parameter or a point, and NaN where either does not vary.

        Parameters
        ----------
        other : str, dict or xarray.DataArray
            As in `cov`.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.assign_coords(rate=("member", [0.5, 0.2])).dork.corr("rate").values
        array([-1., -1.])
        """
        layout = read_layout(self._ds)
        operand = column_operand(layout, other)
        result = moments.correlation(layout, operand.values)
        return _statistic(layout, result, "corr", "correlation", "1", f" with {operand.long_name}")

    def quantile(self, q: float | Sequence[float], *, method: str = "linear") -> xr.DataArray:
        """Exact quantiles over members. They visit the whole field, so select times first.

        Parameters
        ----------
        q : float or list of float
            Between 0 and 1. A list adds the dimension ``quantile``.
        method : str
            As in ``np.quantile``.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.quantile(0.75).values
        array([2.5, 5. ])
        """
        layout = read_layout(self._ds)
        levels = distribution.real_numbers(q, "q")
        result = distribution.quantile(layout, np.atleast_1d(levels), method)
        array = _statistic(layout, result, "quantile", "quantile", layout.units)
        return _with_levels(array, "quantile", levels, {})

    def exceedance(self, threshold: float | Sequence[float] | xr.DataArray) -> xr.DataArray:
        """The fraction of members that are strictly above a threshold.

        Parameters
        ----------
        threshold : float, list of float or xarray.DataArray
            A list adds the dimension ``threshold``. An array may vary in time and space.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.exceedance(1.5).values
        array([0.5, 1. ])
        """
        layout = read_layout(self._ds)
        if isinstance(threshold, xr.DataArray) and threshold.ndim:
            varying = aligned(layout, threshold, "threshold", (*layout.stack, *layout.rows))
            if varying.dtype.kind == "c":
                raise DorkTypeError("threshold is complex; give real numbers")
            levels, result = None, distribution.exceedance(layout, [varying]).squeeze("threshold")
        else:
            levels = distribution.real_numbers(threshold, "threshold")
            result = distribution.exceedance(layout, np.atleast_1d(levels).tolist())
        array = _statistic(layout, result, "exceedance", "exceedance probability", "1")
        units = {"units": layout.units} if layout.units else {}
        return array if levels is None else _with_levels(array, "threshold", levels, units)

    def eofs(
        self,
        n_modes: int | None = None,
        *,
        center: bool = True,
        weights: xr.DataArray | None = None,
    ) -> xr.Dataset:
        """The empirical orthogonal functions of each snapshot, with members as the samples.

        Parameters
        ----------
        n_modes : int, optional
            How many. The default is 10, or all if there are fewer.
        center : bool
            Whether to subtract the mean. If not, the result is the SVD of the snapshot.
        weights : xarray.DataArray, optional
            Factors for the field along space, such as the square root of the cell area.

        Returns
        -------
        xarray.Dataset
            ``components``, ``scores``, ``singular_values``, ``explained_variance`` and
            ``explained_variance_ratio``, as in xeofs.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.eofs(1).explained_variance.values
        array([10.])
        """
        layout = read_layout(self._ds)
        factors = None if weights is None else aligned(layout, weights, "weights", layout.rows)
        return layout.deliver(eofs.eofs(layout, n_modes, center, factors))

    def state(
        self, time: Any = None, *, rank: int | None = None, tol: float | None = None
    ) -> LowRank:
        """One snapshot as a `LowRank`, which can be the ``initial`` of a new run.

        Parameters
        ----------
        time : optional
            A saved time, or a label of the dimension ``along``. The default is the last.
        rank, tol : optional
            Compress to this rank or relative error. By default nothing but rounding is lost.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.state().to_dense().round(6)
        array([[1., 3.],
               [2., 6.]])
        """
        return snapshots.state(self._ds, time, rank, tol)

    def error(self, reference: xr.Dataset, *, best: bool = True) -> xr.Dataset:
        """The relative error in the Frobenius norm, at the times that both runs have saved.

        Parameters
        ----------
        reference : xarray.Dataset
            A full-order or low-rank run on the same grid. If one run has only some of the
            other's members, those are compared.
        best : bool
            Whether to add ``best_error``, which costs an SVD of each reference snapshot.

        Returns
        -------
        xarray.Dataset
            ``error``, and for a low-rank run ``best_error``: that of the reference's truncated SVD.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> float(ds.dork.error(2 * ds).error)
        0.5
        """
        return comparison.error(self._ds, reference, best)

    @property
    def plot(self) -> Plots:
        """Plots, such as ``ds.dork.plot.band()``. They need Matplotlib."""
        return Plots(self._ds)


def _statistic(
    layout: Layout, result: xr.Variable, suffix: str, what: str, units: str | None, tail: str = ""
) -> xr.DataArray:
    long_name = f"{what} of {layout.long_name}{tail}"
    array = layout.label(layout.narrow(result), f"{layout.name}_{suffix}", long_name, units)
    return layout.deliver(array)


def _with_levels(array: xr.DataArray, dim: str, levels: np.ndarray, attrs: dict) -> xr.DataArray:
    array = array.assign_coords({dim: (dim, np.atleast_1d(levels), attrs)})
    return array if levels.ndim else array.squeeze(dim)
