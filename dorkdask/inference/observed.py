"""Match observations and their errors to a model's outputs, by labels wherever they have any."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import DorkTypeError, DorkValueError
from ..parameters.labels import Grid, positions

_TIME_NAMES = ("output_time", "time", "t")

_SAME_TIME = 1e-6
"""Of the smallest gap between output times. It allows for rounding, as in ``0.1 * 3``."""


@dataclass(frozen=True)
class Observed:
    """For each output, arrays shaped like one member's. At a gap, `values` is NaN, and `sigma` 1.

    Examples
    --------
    >>> table = pd.DataFrame({"well": [0.7, 0.2]}, index=[3.0, 1.0])
    >>> Observed.of(table, 0.1, {"well": (3,)}, np.array([1.0, 2.0, 3.0])).values
    {'well': array([0.2, nan, 0.7])}
    """

    values: dict[str, np.ndarray]
    sigma: dict[str, np.ndarray]

    @classmethod
    def of(
        cls,
        observed: Any,
        sigma: Any,
        shapes: Mapping[str, tuple[int, ...]],
        times: Any,
        *,
        timeless: Collection[str] = (),
        grid: Grid = MappingProxyType({}),
    ) -> "Observed":
        """Check what the user gave. An output that is not observed is all gaps.

        Parameters
        ----------
        shapes
            Of one member's outputs. All but the `timeless` ones have the `times` first.
        grid
            The model's coordinates, which label an output that has their shape.
        """
        given, times = _by_name("observed", observed, list(shapes)), _plain_times(times)
        if given is None:
            raise DorkTypeError(
                f"observed is a {type(observed).__name__}; give a dict with an array for each of "
                f"the outputs {list(shapes)}, or a table with a column for each"
            )
        errors = _by_name("sigma", sigma, list(shapes)) or dict.fromkeys(shapes, sigma)
        found = cls({}, {})
        for name, shape in shapes.items():
            target = _Target(name, tuple(shape), None if name in timeless else times, grid)
            values, spread = np.full(shape, np.nan), np.ones(shape)
            if name in given:
                values = target.matched("observed", given[name])
                if np.isinf(values).any():
                    raise DorkValueError(f"observed[{name!r}] is infinite; use NaN for a gap")
                if name not in errors:
                    raise DorkValueError(f"sigma has no entry for the output {name!r}; add one")
                spread = np.where(np.isnan(values), 1.0, target.matched("sigma", errors[name]))
            if (bad := ~(np.isfinite(spread) & (spread > 0))).any():
                raise DorkValueError(
                    f"sigma is {spread[bad].flat[0]} for a reading of {name!r}; it is the standard "
                    "deviation of the error, and must be positive and finite"
                )
            found.values[name], found.sigma[name] = values, spread
        if all(np.isnan(values).all() for values in found.values.values()):
            raise DorkValueError("observed is all NaN, so there is nothing to fit; give a reading")
        return found


def times_of(observed: Any, timeless: Collection[str] = ()) -> np.ndarray | None:
    """All the times that label the observations, in order, if every one of them has such labels."""
    parts = observed if isinstance(observed, Mapping | pd.DataFrame) else {None: observed}
    found = []
    for name in parts:
        if name not in timeless:
            array = _labelled(parts[name], True)
            if array is None or (dim := _time_axis(array)) is None or dim not in array.coords:
                return None
            found.append(_plain_times(array[dim].to_index()))
    return np.unique(np.concatenate(found)) if found else None


def _by_name(what: str, given: Any, names: list[str]) -> dict[Hashable, Any] | None:
    """None if it does not say to which outputs it belongs."""
    if isinstance(given, pd.Series) and set(given.index) <= set(names):
        given = dict(given)
    elif isinstance(given, pd.Series | xr.DataArray) and what == "observed":
        given = {names[0] if given.name is None and len(names) == 1 else given.name: given}
    if not isinstance(given, Mapping | pd.DataFrame):
        return None
    if unknown := [name for name in given if name not in names]:
        index = isinstance(given, pd.DataFrame) and unknown[0] in _TIME_NAMES
        raise DorkValueError(
            f"{what} has {unknown[0]!r}, but the outputs are {names}; "
            + ("make the times the table's index" if index else "correct the name, or leave it out")
        )
    if not len(list(given)):
        raise DorkValueError(f"{what} is empty; give an entry for the outputs {names}")
    return {name: given[name] for name in given}


def _plain_times(times: Any) -> np.ndarray:
    """Datetimes as nanoseconds in UTC."""
    index = pd.Index(times if isinstance(times, pd.Index) else np.asarray(times))
    if isinstance(index, pd.DatetimeIndex):
        return (index.tz_convert(None) if index.tz else index).as_unit("ns").to_numpy()
    return index.to_numpy()


def _labelled(given: Any, timed: bool) -> xr.DataArray | None:
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given if isinstance(given, xr.DataArray) else None
    dims = ["time" if timed else "index", "column"][: given.ndim]
    labels = [_plain_times(axis) for axis in given.axes]
    return xr.DataArray(given.to_numpy(na_value=np.nan), dict(zip(dims, labels, strict=True)), dims)


def _time_axis(array: xr.DataArray) -> Hashable | None:
    named = [dim for dim in _TIME_NAMES if dim in array.dims]
    dated = [dim for dim in array.dims if array[dim].dtype.kind == "M"]
    return next(iter([*named, *dated, *(array.dims if array.ndim == 1 else ())]), None)


@dataclass(frozen=True)
class _Target:
    """One output."""

    name: str
    shape: tuple[int, ...]
    times: np.ndarray | None
    grid: Grid

    def matched(self, kind: str, given: Any) -> np.ndarray:
        """Of the output's shape. Only `sigma` is broadcast."""
        what, array = f"{kind}[{self.name!r}]", _labelled(given, self.times is not None)
        if array is not None:
            array = array.copy(data=_numbers(what, array.values))
            values = self._in_order(what, array, kind == "sigma")
        else:
            values = _numbers(what, given)
        if kind == "sigma":
            own = self.shape[self.times is not None :]
            if array is None and own and values.shape == own == self.shape[:-1]:
                raise DorkValueError(
                    f"{what} of shape {own} could lie along the times or along the output; give "
                    f"it the shape {(1, *own)} or {self.shape}"
                )
            sides = zip(values.shape[::-1], self.shape[::-1], strict=False)
            if values.ndim <= len(self.shape) and all(n in (1, m) for n, m in sides):
                values = np.broadcast_to(values, self.shape)
        if values.shape != self.shape:
            first = "" if self.times is None else f", with the {len(self.times)} output times first"
            raise DorkValueError(
                f"{what} has shape {values.shape}, but one member's output has {self.shape}{first}"
                "; give that shape, with NaN for gaps"
            )
        return values

    def _in_order(self, what: str, array: xr.DataArray, spare: bool) -> np.ndarray:
        """With `spare`, it may hold more times than the outputs have, or have no axis for them."""
        time = None if self.times is None else _time_axis(array)
        if spare and len(self.shape) > 1 and time not in _TIME_NAMES and time is not None:
            time = time if array[time].dtype.kind == "M" else None
        if time is None and self.times is not None and array.ndim and not spare:
            raise DorkValueError(
                f"{what} has the dimensions {array.dims}; name the one along the times 'time'"
            )
        others = [dim for dim in array.dims if dim != time]
        for known in (list(self.grid), [f"{self.name}_dim_{i}" for i in range(len(others))]):
            others = [*known] if set(others) == set(known) else others
        array = array.transpose(*([] if time is None else [time]), *others)
        for dim in others:
            if dim in array.coords and array.sizes[dim] > 1:
                array = array.isel({dim: self._order(what, dim, array[dim].values)})
        if time is None or time not in array.coords:
            return array.values
        return self._at_times(what, _plain_times(array[time].to_index()), array.values, spare)

    def _order(self, what: str, dim: Hashable, labels: np.ndarray) -> np.ndarray:
        own = self.grid.get(str(dim))
        order = positions(labels, np.arange(len(labels)) if own is None else np.asarray(own))
        if order is None:
            raise DorkValueError(
                f"{what} has the labels {labels[:3].tolist()}... along {dim!r}, and the output has "
                "none to match them to; make an output for each label, or put them in the "
                "output's order and drop the labels"
            )
        return order

    def _at_times(
        self, what: str, labels: np.ndarray, values: np.ndarray, spare: bool
    ) -> np.ndarray:
        times = self.times
        assert times is not None
        dated = times.dtype.kind == "M"
        if labels.dtype.kind not in ("M" if dated else "iuf"):
            raise DorkTypeError(
                f"{what} is labelled by {labels.dtype}, but the output times are "
                f"{'datetimes' if dated else 'numbers'}; label it by those times"
            )
        own, wanted = (
            (t - times[0]) / np.timedelta64(1, "s") if dated else t.astype(float)
            for t in (labels, times)
        )
        order = np.argsort(wanted)
        wanted = wanted[order]
        nearest = np.searchsorted((wanted[1:] + wanted[:-1]) / 2, own)
        gap = np.diff(wanted).min() if len(wanted) > 1 else abs(wanted[0])
        rounding = 4 * np.finfo(labels.dtype if labels.dtype.kind == "f" else float).eps
        hit = abs(wanted[nearest] - own) <= max(_SAME_TIME * gap, rounding * abs(wanted).max())
        read = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
        if not spare and (stray := read & ~hit).any():
            raise DorkValueError(
                f"{what} has a reading at {labels[stray][0]}, which is not among the output times; "
                "add it to output_times, or leave the reading out. A table's index is its times"
            )
        places = order[nearest[hit & read]]
        if (counts := np.bincount(places, minlength=1)).max() > 1:
            raise DorkValueError(
                f"{what} has several readings at {times[counts.argmax()]}; give their mean, or "
                "make an output for each"
            )
        found = np.full((len(times), *values.shape[1:]), np.nan)
        found[places] = values[hit & read]
        return found


def _numbers(what: str, given: Any) -> np.ndarray:
    try:
        values = np.ma.asarray(given)
        if values.dtype.kind in "biufO" and given is not None:
            return np.ma.filled(values.astype(float), np.nan)
    except (TypeError, ValueError):
        pass
    raise DorkTypeError(f"{what} must be real numbers in a regular array, with NaN for gaps")
