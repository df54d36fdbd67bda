"""The state of all members at one time, from which an ensemble goes on."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from .. import checks, tall
from ..algebra import LowRank, floating
from ..errors import DorkTypeError, DorkValueError
from ..graph.tracing import Operand
from ..parameters.labels import aligned, positions
from ..parameters.parameters import Parameters
from .clock import Clock
from .fields import Field, Layout

_MEMBERS_COMPARED = 64


@dataclass(frozen=True, eq=False, repr=False)
class SavedState:
    """The `initial` of a restarted ensemble: a member's state is ``modes @ coefficients[member]``.

    The coefficients travel with the parameters, so a follower starts without its whole state.

    Attributes
    ----------
    modes
        None if the coefficients are the states themselves.
    sobol_widths
        The dimensions that the first ensemble gave its parameters, which those that stay must keep.
    """

    modes: np.ndarray | None
    coefficients: np.ndarray
    layout: Layout
    sobol_widths: Mapping[str, int]

    def of(self, coefficients: Operand) -> Operand:
        """The states that have these columns of coefficients."""
        return coefficients if self.modes is None else self.modes @ coefficients

    def of_members(self, members: np.ndarray) -> "SavedState":
        """The same for fewer members."""
        return replace(self, coefficients=self.coefficients[members])


def saved_state(
    state: Operand,
    layout: Layout,
    drawn: Parameters,
    replaced: Collection[str],
    clock: Clock | None = None,
) -> tuple[SavedState, float | None]:
    """From a result or from the members' fields, and its time if it has one."""
    modes: np.ndarray | None = None
    parts: list[Operand] = []
    if isinstance(state, LowRank):
        if state.shape != (layout.size, drawn.size):
            raise DorkValueError(
                f"the state has the shape {state.shape}, and the ensemble {layout.size:,} points "
                f"and {drawn.size:,} members; restart the ensemble that made it"
            )
        modes, rows = tall.compute(state.U), tall.compute(state.Z).conj()
    else:
        if isinstance(state, xr.Dataset) and "dorkdask_format" in state.attrs and _is_result(state):
            if not state.sizes.get("time", 1):
                raise DorkValueError("the result has no snapshot to restart from; resume its run")
            state = state.isel(time=-1) if "time" in state.dims else state
            modes, parts = _of_result(state, layout)
        else:
            parts = _fields_of(state, layout)
        parts = [_at_one_time(part) for part in parts]
        parts = [_of_these_members(part, drawn, replaced) for part in parts]
        rows = _joined(parts, layout, drawn.size) if modes is None else _loaded(parts[0])
    dtype = floating(rows.dtype if modes is None else np.result_type(rows, modes))
    rows = np.array(rows, dtype, order="C", copy=None if modes is None else True)
    _check_finite(modes, rows, layout)
    times = {_time_of(part, clock or Clock()) for part in parts} - {None}
    if len(times) > 1:
        raise DorkValueError(f"the fields of the state are at different times, {times}; select one")
    modes = None if modes is None else np.array(modes, dtype)
    return SavedState(modes, rows, layout, drawn.sobol_widths), next(iter(times), None)


def _variables(ds: xr.Dataset) -> dict[str, str]:
    """For each named field of a result the variable that holds it, as the store's format says."""
    named = json.loads(ds.attrs.get("dorkdask_fields", "[]"))
    return {entry["name"]: entry["variable"] for entry in named}


def _is_result(ds: xr.Dataset) -> bool:
    """The fields that were taken from one may still have its attributes."""
    held = list(_variables(ds).values()) or ["modes" if "coefficients" in ds else "field"]
    return all(name in ds for name in held)


def _of_result(ds: xr.Dataset, layout: Layout) -> tuple[np.ndarray | None, list[xr.DataArray]]:
    """The modes and the coefficients, or else the fields."""
    factored = "coefficients" in ds
    if factored and "n_modes" in ds and "mode" in ds.coords:
        ds = ds.isel(mode=np.flatnonzero(ds["mode"].values <= max(int(ds["n_modes"]), 1)))
    held = {name: ds[variable] for name, variable in _variables(ds).items()}
    parts = _fields_of(held or ds["modes" if factored else "field"], layout)
    if not factored:
        return None, parts
    modes = _joined(parts, layout, ds.sizes["mode"], along="mode").T
    return modes, [ds["coefficients"].transpose(..., "mode")]


def _fields_of(state: Operand, layout: Layout) -> list[Operand]:
    names = [one.name for one in layout.fields]
    if not isinstance(state, Mapping):
        if len(names) > 1:
            raise DorkValueError(
                f"the state is one {type(state).__name__}, but the fields are {names}; give a "
                "result, or a Dataset or dict with an array for each"
            )
        return [state]
    if set(state) != set(names):
        raise DorkValueError(
            f"the state has the fields {list(state)}, and the ensemble {names}; give exactly those"
        )
    return [state[name] for name in names]


def _at_one_time(part: Operand) -> Operand:
    if not isinstance(part, xr.DataArray) or "time" not in part.dims:
        return part
    if part.sizes["time"] != 1:
        raise DorkValueError(
            f"the state has {part.sizes['time']} times; select one, as with .isel(time=-1)"
        )
    return part.isel(time=0)


def _time_of(part: Operand, clock: Clock) -> float | None:
    if isinstance(part, xr.DataArray) and "time" in part.coords:
        return clock.number("the time of the state", part["time"].values)
    return None


def _of_these_members(part: Operand, drawn: Parameters, replaced: Collection[str]) -> Operand:
    """In the order of the members, whose parameters must be the ensemble's if it has them."""
    if not isinstance(part, xr.DataArray):
        return part
    if (count := part.sizes.get("member")) != drawn.size:
        has = "no dimension 'member'" if count is None else f"{count:,} members"
        raise DorkValueError(
            f"the state has {has}, and the ensemble has {drawn.size:,} members; give the state of "
            "every member"
        )
    if "member" in part.coords and not part.indexes["member"].equals(pd.RangeIndex(drawn.size)):
        if (order := positions(part["member"].values, np.arange(drawn.size))) is None:
            raise DorkValueError(
                f"the state has other members than the ensemble's 0 to {drawn.size - 1:,}; if they "
                "were resampled, drop the labels with .drop_vars('member')"
            )
        part = part.isel(member=order)
    some = np.unique(np.linspace(0, drawn.size - 1, _MEMBERS_COMPARED).astype(int))
    for name, ours in drawn.given(some).items():
        if name in part.coords and name not in replaced and "member" in part[name].dims:
            theirs = part[name].variable.transpose("member", ...)[some].values
            slack = 1e-6 * abs(1.0 * ours).max()
            if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=0, atol=slack):
                raise DorkValueError(
                    f"the state has other members: its values of {name!r} are not the ensemble's. "
                    f"Restart the ensemble that made it, or give {name!r} in parameters"
                )
    return part


def _joined(parts: list[Operand], layout: Layout, count: int, along: str = "member") -> np.ndarray:
    """A row for each of `count` members or modes, which is not the caller's own array."""
    remedy = "restart from a result of solve, which is factored"
    checks.fits_memory("the state", 16 * count * layout.size, remedy)
    fitted = [
        _fitted(*pair, layout, count, along) for pair in zip(parts, layout.fields, strict=True)
    ]
    return np.concatenate([A.reshape(count, -1) for A in fitted], axis=1)


def _fitted(part: Operand, field: Field, layout: Layout, count: int, along: str) -> np.ndarray:
    if isinstance(part, xr.DataArray):
        if set(part.dims) != {along, *field.dims}:
            raise DorkValueError(
                f"the state is on another grid: {field.name!r} has the dimensions {part.dims}, and "
                f"needs {(along, *field.dims)}"
            )
        grid = layout.grid(field)
        part = aligned(part.transpose(along, ...), [grid])
        for dim, labels in grid.items():
            labelled = labels is not None and dim in part.coords
            if labelled and positions(part[dim].values, np.asarray(labels)) is None:
                raise DorkValueError(
                    f"the state is on another grid: its {dim!r} is not the ensemble's; "
                    "interpolate it first"
                )
    array = _loaded(part)
    if array.shape != (count, *field.shape):
        raise DorkValueError(
            f"the state has other members or another grid: {field.name!r} has shape {array.shape}, "
            f"and needs {(count, *field.shape)}, with the {along}s first"
        )
    return array


def _loaded(part: Operand) -> np.ndarray:
    array = np.asarray(part)
    if array.dtype.kind not in "biufc" or np.ma.is_masked(part):
        raise DorkTypeError(
            f"a {type(part).__name__} of {array.dtype} is no state; give a result, or the members' "
            "fields as arrays of numbers, without gaps"
        )
    return array


def _check_finite(modes: np.ndarray | None, rows: np.ndarray, layout: Layout) -> None:
    if modes is not None and not np.isfinite(modes).all():
        where = layout.locate(int(np.argwhere(~np.isfinite(modes))[0, 0]))
        raise DorkValueError(f"the state is not finite at {where}; fill it in")
    if not np.isfinite(rows).all():
        member = np.argwhere(~np.isfinite(rows))[0, 0]
        raise DorkValueError(
            f"the state of member {member} is not finite; fill it in. A run with members that have "
            "failed goes on in its own store, with resume=True and a later end"
        )
