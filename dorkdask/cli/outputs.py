"""The outputs of a run file: functions from a Python file, or readings at a grid point."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

import dorkdask as dk

from ..analysis.matrices.labels import show
from ..analysis.statistics.points import nearest
from ..config import logger
from ..errors import DorkTypeError, DorkValueError
from ..graph.tracing import Operand
from ..model.fields import Field
from ..model.forms import OneMember
from ..model.outputs import Function, Output
from .runfile import ModelReference, OutputSettings
from .spelling import unknown


@dataclass(frozen=True)
class Reading:
    """The value of one field at one point. `field` is None if the state is no dict."""

    field: str | None
    index: tuple[int, ...]

    def __call__(self, t: Operand, u: Operand, p: Operand) -> Operand:
        values = u if self.field is None else u[self.field]
        return values[self.index] if self.index else values


@dataclass(frozen=True)
class Above:
    """How far a function is above a level."""

    function: Function
    level: float

    def __call__(self, t: Operand, u: Operand, p: Operand) -> Operand:
        return self.function(t, u, p) - self.level


def outputs_from(
    given: ModelReference | Mapping[str, OutputSettings],
    ensemble: dk.Problem | dk.Ensemble,
    find: Callable[[ModelReference], object],
) -> Mapping[str, Output]:
    """The argument of ``solve``. `find` gives what a Python file defines."""
    if not isinstance(ensemble, dk.Ensemble):
        raise DorkValueError("outputs are read off members, and this is no ensemble; remove them")
    if not isinstance(given, ModelReference):
        return {name: _output(name, one, ensemble, find) for name, one in given.items()}
    if not isinstance(outputs := find(given), Mapping):
        raise DorkTypeError(
            f"{given} is a {type(outputs).__name__}; name a dict of outputs, or give this one a "
            f'name below [outputs], as in {given.name} = "{given.path.name}:{given.name}"'
        )
    return outputs


def _output(
    name: str, given: OutputSettings, ensemble: dk.Ensemble, find: Callable[..., Operand]
) -> Output:
    function: Function
    if given.function is None:
        try:
            function = _reading(name, given, ensemble)
        except DorkValueError as error:
            raise DorkValueError(f"outputs.{name}: {error}") from error
    elif not callable(function := find(given.function)) and given.kind != "series":
        raise DorkTypeError(
            f"outputs.{name}: {given.function} is a {type(function).__name__}, and kind needs a "
            "function f(t, u, p)"
        )
    if given.kind == "crossing":
        return dk.Crossing(Above(function, given.level) if given.level else function, given.stop)
    if given.kind == "series":
        return function
    return dk.Peak(function) if given.kind == "peak" else dk.Integral(function)


def _reading(name: str, given: OutputSettings, ensemble: dk.Ensemble) -> Reading:
    layout = ensemble.layout
    fields = {one.name: one for one in layout.fields}
    if given.field is None and len(fields) > 1:
        raise DorkValueError(f'say which field, as field = "...", of: {", ".join(fields)}')
    if given.field is not None and given.field not in fields:
        raise DorkValueError(unknown("field", given.field, fields))
    field = fields[given.field] if given.field else layout.fields[0]
    if given.at is None:
        index = _checked(given.index or (), field)
    else:
        index = _nearest(name, given.at, field, layout.coordinates)
    if isinstance(ensemble.form, OneMember):
        return Reading(field.name if layout.named else None, index)
    return Reading(None, (int(np.ravel_multi_index(index, field.shape)),))


def _checked(index: tuple[int, ...], field: Field) -> tuple[int, ...]:
    fits = all(-size <= i < size for i, size in zip(index, field.shape, strict=False))
    if len(index) != len(field.shape) or not fits:
        raise DorkValueError(
            f"{field.name} has the sizes {field.dims}; give a point of it with at, or with an "
            "index for each axis, counted from 0"
        )
    return tuple(i % size for i, size in zip(index, field.shape, strict=True))


def _nearest(
    name: str, at: Mapping[str, object], field: Field, coordinates: Mapping[str, xr.Variable]
) -> tuple[int, ...]:
    own = {key: one for key, one in coordinates.items() if set(one.dims) <= set(field.dims)}
    for key in at:
        if key not in own:
            raise DorkValueError(f"{unknown('coordinate', key, own)}; index gives a position")
    grid = xr.Dataset(coords=own)
    found = nearest(grid, dict(at.items()))
    if lacking := [dim for dim in field.dims if dim not in found]:
        raise DorkValueError(f"at has no place along {lacking[0]!r}; give one for each axis")
    place = ", ".join(f"{key} = {show(grid.isel(found)[key])}" for key in at)
    logger.info("%s is read at the grid point %s", name, place)
    return tuple(found[dim] for dim in field.dims)
