"""The ``ds.dork`` accessor."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import TypeVar

import xarray as xr

from ..algebra import LowRank
from ..errors import DorkError, DorkTypeError, DorkValueError
from .matrices import fields, outputs, snapshots
from .matrices.snapshots import Time
from .plots import Plots
from .runs import combining, comparison
from .runs.combining import Amount
from .sobol import Chosen, sobol
from .statistics import entry as statistics
from .statistics import eofs
from .statistics.entry import Other, Statistic, Threshold
from .statistics.eofs import Weights

Owner = TypeVar("Owner", bound=type)


def with_hints(owner: Owner) -> Owner:
    """The class, whose public methods explain arguments that they do not take."""
    for name, method in list(vars(owner).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(owner, name, _hinting(method))
    return owner


def _hinting(method: Callable[..., object]) -> Callable[..., object]:
    signature, name = inspect.signature(method), method.__name__

    @wraps(method)
    def checked(*args: object, **kwargs: object) -> object:
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            takes = ", ".join(list(signature.parameters)[1:]) or "no arguments"
            hint = ""
            if "dim" in kwargs or any(isinstance(one, str) for one in args):
                hint = (
                    ". Statistics are always over the members: reduce another dimension on the "
                    f"result, and take one field with ds.dork[name].dork.{name}(...)"
                )
            raise DorkTypeError(f"{error}: ds.dork.{name} takes {takes}{hint}") from None
        return method(*args, **kwargs)

    return checked


@xr.register_dataset_accessor("dork")
@with_hints
class DorkAccessor:
    """Statistics and plots of a low-rank, full-order or decomposed dataset, as ``ds.dork``.

    Statistics reduce the columns: the members of an ensemble, or the dimension given to
    `decompose`. They are lazy if the dataset is, and computed if it is in memory. Select times,
    points or members first with ``sel`` or ``isel``. A missing value gives a missing result.

    With named fields a statistic is a `Dataset` with one variable for each, and ``ds.dork[name]``
    is one field, or one output, as a dataset of its own. Members that have failed are left out,
    with a warning.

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
            return f"<ds.dork of {fields.description(self._ds)}>"
        except DorkError as error:
            return f"<ds.dork, unusable: {error}>"

    def __getitem__(self, name: str) -> xr.Dataset:
        names = outputs.output_names(self._ds)
        if isinstance(name, str) and name in names:
            return outputs.output(self._ds, name)
        each = fields.split(self._ds)
        if not isinstance(name, str) or name not in each:
            raise DorkValueError(
                f"{name!r} is not a field or an output; use one of {[*each, *names]}"
            )
        return each[name]

    def field(self) -> Statistic:
        """The field itself, along time, members and space, with its attributes. Always lazy.

        A selection from the result is made from the factors, so one member or one point costs
        only that. Each chunk holds all members of some points.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.field().isel(member=1).values
        array([3., 6.])
        """
        return statistics.values(self._ds)

    def mean(self) -> Statistic:
        """The mean over members.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.mean().values
        array([2., 4.])
        """
        return statistics.mean(self._ds)

    def var(self, *, ddof: float = 0) -> Statistic:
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
        return statistics.var(self._ds, ddof)

    def std(self, *, ddof: float = 0) -> Statistic:
        """The standard deviation over members. ``ddof`` is as in `var`.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.std().values
        array([1., 2.])
        """
        return statistics.std(self._ds, ddof)

    def sem(self, *, ddof: float = 1) -> Statistic:
        """The standard error of the mean, for independent members, which Sobol points are not.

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
        return statistics.sem(self._ds, ddof)

    def cov(self, other: Other, *, ddof: float = 1) -> Statistic:
        """The covariance with a parameter, an output or a point, as ``xr.cov(field, other)``.

        Parameters
        ----------
        other : str, dict or xarray.DataArray
            The name of a parameter or an output, a point such as ``{"x": 1.5}``, for which the
            nearest grid point is taken, or an array along members and perhaps time.
        ddof : float
            As in `var`. The default is that of ``xr.cov``.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.cov({"x": 0}).values
        array([2., 4.])
        """
        return statistics.cov(self._ds, other, ddof)

    def corr(self, other: Other) -> Statistic:
        """The correlation with ``other``, as in `cov`.

        It is NaN where either varies by no more than rounding, or than the run's measured error.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.assign_coords(rate=("member", [0.5, 0.2])).dork.corr("rate").values
        array([-1., -1.])
        """
        return statistics.corr(self._ds, other)

    def quantile(self, q: float | Sequence[float], *, method: str = "linear") -> Statistic:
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
        return statistics.quantile(self._ds, q, method)

    def exceedance(self, threshold: Threshold | Mapping[str, Threshold]) -> Statistic:
        """The fraction of members that are above a threshold by more than rounding.

        Parameters
        ----------
        threshold : float, list of float, xarray.DataArray or dict
            A list adds the dimension ``threshold``. An array may vary in time and space. A dict
            gives a number or an array for each of some named fields.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.exceedance(1.5).values
        array([0.5, 1. ])
        """
        return statistics.exceedance(self._ds, threshold)

    def eofs(
        self,
        n_modes: int | None = None,
        *,
        center: bool = True,
        weights: Weights | Mapping[str, Weights] = None,
    ) -> xr.Dataset:
        """The empirical orthogonal functions of each snapshot, with members as the samples.

        Parameters
        ----------
        n_modes : int, optional
            How many. The default is 10, or all if there are fewer.
        center : bool
            Whether to subtract the mean. If not, the result is the SVD of the snapshot.
        weights : array, str or dict, optional
            Factors for the field along space, such as the square root of the cell area, or a name
            as in `decompose`. A dict gives them by field. A decomposition has its own by default.

        Returns
        -------
        xarray.Dataset
            ``components``, ``scores``, ``singular_values``, ``explained_variance`` and
            ``explained_variance_ratio``, as in xeofs. Named fields are taken together, and each
            has its ``NAME_components``.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.eofs(1).explained_variance.values
        array([10.])
        """
        return eofs.eofs(self._ds, n_modes, center, weights)

    def sobol(self, parameters: Chosen = None) -> xr.Dataset:
        """The share of the variance that each parameter causes, at every point and time.

        The members are fitted with polynomials of the parameters, so no special design is needed
        (Sudret, 2008, doi:10.1016/j.ress.2007.04.002). It is computed at once: select times first.

        Parameters
        ----------
        parameters : list or dict, optional
            Their names, or lists of names that each count as one input. The default is all.

        Returns
        -------
        xarray.Dataset
            ``first`` is the share of a ``parameter`` alone, ``total`` includes its interactions,
            and ``unexplained`` is what the fit misses. A named field has ``NAME_first`` and so on.

        Examples
        --------
        >>> a, b = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> u = xr.DataArray(a + 2 * b, {"a": ("member", a), "b": ("member", b)}, "member")
        >>> u.to_dataset(name="field").dork.sobol().first.values.round(1)
        array([0.2, 0.8])
        """
        return sobol(self._ds, parameters)

    def state(
        self, time: Time = None, *, rank: int | None = None, tol: float | None = None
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
            Both are of the worst of named fields, which also get a variable each.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> float(ds.dork.error(2 * ds).error)
        0.5
        """
        return comparison.error(self._ds, reference, best)

    def rescale(
        self,
        scale: Amount | Mapping[str, Amount] = 1,
        offset: Amount | Mapping[str, Amount] = 0,
        *,
        units: str | Mapping[str, str | None] | None = None,
    ) -> xr.Dataset:
        """The dataset of ``scale * field + offset``, as for a change of units.

        Parameters
        ----------
        scale, offset : number, xarray.DataArray or dict
            An array may vary in time and space. Several fields need a dict, by name.
        units : str or dict, optional
            The new units. Without them, a field that changes has none.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.rescale(offset=273.15, units="K").dork.mean().values
        array([275.15, 277.15])
        """
        return combining.rescale(self._ds, scale, offset, units)

    def difference(self, other: xr.Dataset) -> xr.Dataset:
        """The dataset of this run less `other`, at the times and members that both have.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.rescale(3).dork.difference(ds).dork.mean().values
        array([4., 8.])
        """
        return combining.difference(self._ds, other)

    def pool(self, *others: xr.Dataset) -> xr.Dataset:
        """The dataset with the members of this run and of `others`, at the times that all have.

        Members are numbered anew, ``run`` says where each came from, and repeats give a warning.

        Examples
        --------
        >>> ds = xr.Dataset({"field": (("member", "x"), [[1.0, 2.0], [3.0, 6.0]])})
        >>> ds.dork.pool(2 * ds).run.values
        array([0, 0, 1, 1])
        """
        return combining.pool(self._ds, others)

    @property
    def plot(self) -> Plots:
        """Plots, such as ``ds.dork.plot.band()``. They need Matplotlib."""
        return Plots(self._ds)
