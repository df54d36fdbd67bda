"""Factor labelled data, once or at each step of a dimension."""

import math
import os
import time
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from ...config import logger
from ...errors import DorkTypeError, DorkValueError, warn
from ...progress import bar_options
from ...retractions import RankRule, chosen_rank
from ...store import Collector, FieldSchema, Place, Schema, Writer, claimed, open_trajectory
from ...store.sources import reads_from
from ...tall import Tall, showing_progress
from ..matrices.weighting import WEIGHTS, Weights, weights_for
from .factoring import Rows, factored
from .unfolding import Unfolding
from .variables import File, Labelled, labelled

# On the coefficients, these would make other programs mask values that are out of the range.
_RANGES = ("valid_min", "valid_max", "valid_range")

# A commit rewrites a dozen small files, so quick steps share one.
_SECONDS_BETWEEN_COMMITS = 0.5
_NUMBERS_IN_A_CHUNK = 2**17


@dataclass(frozen=True)
class _Step:
    modes: Tall
    Z: Tall
    records: dict[str, ArrayLike]


def decompose(
    data: Labelled | File | Sequence[File],
    *,
    columns: str,
    along: str | None = None,
    rank: int | RankRule | None = None,
    tol: float | None = None,
    center: bool = False,
    weights: Weights | None = None,
    drop_gaps: bool = False,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, object] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Factor labelled data into modes and coefficients, within about 1% of the best error.

    Points that are NaN throughout, such as land, are skipped, and are NaN in the modes. The product
    of the factors is always the data in its own units, whatever the centring and the weights.

    Parameters
    ----------
    data : xarray.DataArray, xarray.Dataset, or one or more paths
        In memory, or lazy and of any size. The variables of a Dataset share their coefficients.
        Unless they have the same ``units``, each is first scaled to a root mean square of 1.
        Files are joined along `columns` and `along`.
    columns : str
        The dimension of the columns, such as the members or the times. All others but `along` make
        the rows.
    along : str, optional
        Factor anew at each step of this dimension, starting from the last factors. The first modes
        are singular vectors, and later ones stay as close to those before as their span allows.
    rank : int or Adaptive, optional
    tol : float, optional
        In place of `rank`: the relative error to stay within at each step, in the Frobenius norm.
        It holds for each variable, after centring and weighting.
    center : bool
        Factor the anomalies from the mean over `columns`. The mean is kept as the first mode, in
        addition to `rank`.
    weights : str, array or dict, optional
        Factors for the data along the rows, as in ``ds.dork.eofs``. "coslat" gives the root of the
        cosine of the latitude, and the name of a coordinate of cell areas gives their root. A dict
        has them for each variable.
    drop_gaps : bool
        Skip every point that lacks a value anywhere. Otherwise a gap is an error.
    store : path or fsspec URL, optional
        Write each step to this Zarr store as it is found.
    overwrite : bool
        Replace a dorkdask store that is there.
    storage_options : dict, optional
        For the filesystem of the URL.
    progress : bool
        Show a bar for the steps, and one for each long pass over chunked data.

    Returns
    -------
    xarray.Dataset
        ``modes``, ``coefficients``, ``singular_values``, ``n_modes`` and ``residual``, the norm of
        what was left out, with the dimensions and coordinates of `data`. For a Dataset, each
        variable has its ``NAME_modes`` and ``NAME_residual``. Lazy when stored.

    Examples
    --------
    >>> heat = xr.DataArray([[1.0, 2.0], [np.nan, np.nan], [3.0, 6.0]], dims=("x", "run"))
    >>> ds = decompose(heat, columns="run", tol=1e-6)
    >>> int(ds.n_modes)
    1
    >>> xr.dot(ds.modes, ds.coefficients, dim="mode").values
    array([[ 1.,  2.],
           [nan, nan],
           [ 3.,  6.]])
    """
    for label, flag in (("center", center), ("drop_gaps", drop_gaps)):
        if not isinstance(flag, bool | np.bool_):
            raise DorkTypeError(f"{label} is a {type(flag).__name__}; give True or False")
    if store is not None and str(store).lower().endswith((".nc", ".nc4")):
        warn(
            f"{store} will be a Zarr folder, not a NetCDF file; end its name in '.zarr', and for "
            "NetCDF call dk.open_trajectory(...).to_netcdf(...)"
        )
    source = _Source(labelled(data, columns, along), columns, along, weights, bool(center))
    chosen = chosen_rank(rank, tol, source.shape, ("points", f"labels of {columns!r}"))
    schema = source.schema(chosen)
    with ExitStack() as stack:
        stack.enter_context(showing_progress("decompose", progress))
        place = None if store is None else Place.of(store, storage_options)
        if place is not None and overwrite and reads_from(source.data, place):
            raise DorkValueError(f"the data is read from {place}, so give another store")
        lock = None if place is None else stack.enter_context(claimed(place, overwrite))
        notes = source.drop_gaps() if drop_gaps else []
        shown = bar_options() | {"disable": not (progress and along)}
        bar = tqdm(desc=along, total=source.count, unit="step", **shown)
        stack.enter_context(bar)
        steps = source.steps(chosen)
        # An old store is replaced only once the data has proved usable.
        steps = chain([next(steps)], steps)
        if lock is None:
            collector = Collector(schema)
            for step in steps:
                collector.write("modes", step.modes)
                collector.write("coefficients", step.Z)
                collector.commit(step.records, "finished", notes)
                bar.update()
            return collector.dataset(source.plain_coords()).assign_coords(source.coords)
        _write(Writer.create(lock.place, schema, source.plain_coords()), steps, notes, bar)
    return open_trajectory(store, storage_options=storage_options)


def _write(writer: Writer, steps: Iterator[_Step], notes: list[str], bar: tqdm) -> None:
    waiting: list[_Step] = []
    committed = -math.inf

    def commit(status: str) -> None:
        batch = waiting.copy()
        waiting.clear()
        if batch:
            writer.write_many([{"modes": step.modes, "coefficients": step.Z} for step in batch])
            writer.append([step.records for step in batch])
        if batch or status == "finished":
            writer.commit(None, status, notes)

    try:
        for step in steps:
            waiting.append(step)
            if time.monotonic() > committed + _SECONDS_BETWEEN_COMMITS:
                committed = time.monotonic()
                commit("running")
            bar.update()
    except BaseException:
        commit("running")
        raise
    commit("finished")


class _Source:
    """The variables to factor, and how."""

    def __init__(
        self, data: Labelled, columns: str, along: str | None, weights: Weights | None, center: bool
    ) -> None:
        self.data, self._columns, self._along, self._center = data, columns, along, center
        self._named = isinstance(data, xr.Dataset)
        self._norms = ("residual",) if center else ("residual", "anomaly_norm")
        if isinstance(data, xr.Dataset):
            arrays = {str(name): array for name, array in data.data_vars.items()}
        else:
            arrays = {"u" if data.name is None else str(data.name): data}
        self.count, width = data.sizes[along] if along else 1, data.sizes[columns]
        self.shape = sum(array.size for array in arrays.values()) // width // self.count, width
        if center and width < 2:
            raise DorkValueError(f"center needs at least 2 labels of {columns!r}; leave it out")
        self._variables = {
            name: Unfolding(array, columns, along, self.shape[0]) for name, array in arrays.items()
        }
        self._dtype = np.result_type(*(own.dtype for own in self._variables.values()))
        self._weights = weights_for(weights, arrays, (columns, along))
        # The weights of an earlier decomposition come along with its field.
        stale = [name for name in data.coords if str(name).endswith(WEIGHTS)]
        self.coords = (
            data.coords.to_dataset()
            .drop_vars(stale)
            .coords.assign(
                {self._of(name, WEIGHTS): factors for name, factors in self._weights.items()}
            )
        )

    def _of(self, name: str, what: str) -> str:
        return f"{name}_{what}" if self._named else what

    def plain_coords(self) -> Mapping[Hashable, xr.Variable]:
        """The coordinates, with the levels of a stacked dimension as plain ones, as Zarr needs."""
        indexes = self.data.xindexes
        stacked = [dim for dim in self.data.dims if dim in indexes and indexes.is_multi(dim)]
        return self.coords.to_dataset().reset_index(stacked).coords.variables

    def schema(self, rank: int | RankRule) -> Schema:
        fixed = rank + self._center if isinstance(rank, int) else None
        settings: dict[str, object] = {"shape": self.shape, "dtype": self._dtype.name}
        settings["rank"] = fixed or repr(rank)
        fields = {
            name: FieldSchema(own.rows, {k: v for k, v in own.attrs.items() if k not in _RANGES})
            for name, own in self._variables.items()
        }
        name, first = next(iter(fields.items()))
        if self._named:
            settings["points"] = {key: math.prod(one.dims.values()) for key, one in fields.items()}
        schema = Schema(
            first.dims,
            self._columns,
            self.shape[1],
            self._dtype,
            {"kind": "decomposition", **settings, **({"center": True} if self._center else {})},
            along=self._along,
            rank=fixed,
            records=self._norms,
            name=name,
            attrs=first.attrs,
            orthonormal=not (self._center or self._weights),
        )
        if self._named:
            each = (f"{name}_{what}" for name in fields for what in (*self._norms, "scale"))
            records = ("residual", *each)
            schema = replace(schema, rows={}, name="u", attrs={}, fields=fields, records=records)
        # One process writes, so small chunks would only make more files.
        return replace(schema, chunk_width=max(schema.width, _NUMBERS_IN_A_CHUNK // (fixed or 8)))

    def drop_gaps(self) -> list[str]:
        """Mask the points that have gaps, and say how many."""
        notes = [
            f"left out {lost:,} of the {lost + own.valid.sum():,} points of {name} for gaps"
            for name, own in self._variables.items()
            if (lost := own.drop_gaps())
        ]
        for note in notes:
            logger.info(note)
        return notes

    def steps(self, rank: int | RankRule) -> Iterator[_Step]:
        X, weights, variables = None, None, self._variables
        for matrices in zip(*variables.values(), strict=True):
            if weights is None:
                shape = sum(len(matrix) for matrix in matrices), self.shape[1]
                names = "points that are not masked", f"labels of {self._columns!r}"
                chosen_rank(rank, None, shape, names)
                weights = [self._column_of_weights(name) for name in variables]
            kinds = [str(own.attrs.get("units", (name,))) for name, own in variables.items()]
            rows = [
                Rows(matrix.astype(self._dtype, copy=False), own, kind)
                for matrix, own, kind in zip(matrices, weights, kinds, strict=True)
            ]
            with np.errstate(all="ignore"):
                found = factored(rows, rank, self._center, X)
            X = found.scaled
            records: dict[str, ArrayLike] = {"singular_values": found.singular_values}
            each = {"residual": found.residuals, "anomaly_norm": found.anomaly_norms}
            for i, name in enumerate(variables):
                records |= {self._of(name, what): each[what][i] for what in self._norms}
                if self._named:
                    records[f"{name}_scale"] = found.scales[i]
            records["residual"] = math.hypot(*found.residuals)
            modes = list(map(Unfolding.with_mask, variables.values(), found.modes))
            yield _Step(np.concatenate(modes) if modes[1:] else modes[0], found.Z, records)

    def _column_of_weights(self, name: str) -> np.ndarray | None:
        if name not in self._weights:
            return None
        own = self._variables[name]
        values = self._weights[name].set_dims(own.rows).values.ravel()[own.valid]
        if not np.isfinite(values).all() or not values.any():
            problem = "missing or infinite at a point" if values.any() else "zero at every point"
            raise DorkValueError(
                f"the weights of {name} are {problem} that has data; give each such point a "
                "weight, of which some are above zero"
            )
        return values[:, None].astype(np.finfo(self._dtype).dtype)
