"""Named fields, taken one at a time or stacked into one matrix."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Self, TypeVar, cast

import xarray as xr

from ...errors import DorkValueError, warn
from ...store.outputs import FAILED_AT
from ...store.root import NamedField, named_fields, settings_of
from ...store.schema import KEYED
from .failures import warning_once
from .layout import MODE, Layout, in_both_factors, read_layout
from .outputs import output_names
from .provenance import check_factors, check_not_coarsened, check_ungrouped
from .roots import POINT, flatten

Value = TypeVar("Value")

_ROW = "_row"

# The name of a statistic is that of its field and one of these.
_STATISTICS = ("mean", "var", "std", "sem", "cov", "corr", "quantile", "exceedance")


class OnlyField(xr.DataArray):
    """A result for a dict of one field. It answers to its name, as a `Dataset` of several does."""

    __slots__ = ()

    def __getitem__(self, key: object) -> Self:
        if isinstance(key, str) and key not in self.coords and key not in self.dims:
            field, _, statistic = str(self.name).rpartition("_")
            if key == self.name or (key == field and statistic in _STATISTICS):
                return cast(Self, xr.DataArray(self, name=key))
        return super().__getitem__(key)


def is_named(ds: xr.Dataset) -> bool:
    """Whether a dataset has named fields, so that its statistics are datasets too."""
    return "dorkdask_fields" in ds.attrs


def is_one_of_several(ds: xr.Dataset) -> bool:
    """Whether this is one field of a decomposition that has more."""
    return not is_named(ds) and len(settings_of(ds.attrs).get("points", ())) > 1


def split(ds: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each field as a dataset of its own. One without named fields is returned as it is."""
    check_not_coarsened(ds)
    if not is_named(ds):
        return {str(ds.attrs.get("dorkdask_variable") or "u"): ds}
    entries = named_fields(ds.attrs)
    if not (present := [entry for entry in entries if entry.variable in ds]):
        raise DorkValueError(
            f"the dataset has lost its fields; keep one of {[e.variable for e in entries]}"
        )
    _check_apart(ds, present)
    check_factors(ds)
    _warn_of_renamed(ds, entries)
    # The singular values are those of all fields together.
    shared = ds.drop_vars(
        [*(entry.variable for entry in present), "singular_values", "residual"], errors="ignore"
    )
    if "measured_error" in shared and len(entries) > 1:
        names = ", ".join(entry.name for entry in entries)
        error = shared.variables["measured_error"].copy(deep=False)
        error.attrs = error.attrs | {"long_name": f"relative error of the worst of {names}"}
        shared["measured_error"] = error
    attrs = {key: value for key, value in ds.attrs.items() if key != "dorkdask_fields"}
    every_dim = {dim for entry in present for dim in ds[entry.variable].dims}
    fields = {}
    for name, variable, dims in present:
        own = ds.variables[variable]
        if "coefficients" in ds:
            modes, coefficients = own.copy(deep=False), ds.variables["coefficients"].copy(False)
            modes.attrs, coefficients.attrs = {}, own.attrs
            arrays = {"modes": modes, "coefficients": coefficients}
        else:
            arrays = {"field": own}
        foreign = every_dim - {dim for array in arrays.values() for dim in array.dims}
        one = shared.drop_dims(foreign, errors="ignore")
        one.attrs = attrs | {"dorkdask_variable": name, "dorkdask_rows": json.dumps(dims)}
        fields[name] = one.assign(arrays)
    return fields


def _check_apart(ds: xr.Dataset, entries: list[NamedField]) -> None:
    if "coefficients" not in ds:
        return
    check_ungrouped(ds)
    for entry in entries:
        shared = set(ds.variables["coefficients"].dims) & set(ds.variables[entry.variable].dims)
        for dim in (ds.attrs.get("dorkdask_columns"), *(entry.dims or ())):
            if dim in shared:
                raise in_both_factors(dim, entry.variable)


def _warn_of_renamed(ds: xr.Dataset, entries: list[NamedField]) -> None:
    """A field may be dropped on purpose. One that is still there under another name was not."""
    known = {"coefficients", "singular_values", "member_error", *(one.variable for one in entries)}
    known |= {FAILED_AT, *output_names(ds)}
    first = MODE if "coefficients" in ds else ds.attrs.get("dorkdask_columns")
    for name, variable, dims in entries:
        for other, array in ds.data_vars.variables.items() if variable not in ds else ():
            if other not in known and {first, *dims} & set(ds.dims) <= set(array.dims):
                warn(
                    f"the field {name} is left out, as {variable!r} seems to have been renamed to "
                    f"{other!r}; keep that name, and rename the result instead"
                )
                break


def layouts(ds: xr.Dataset) -> dict[str, Layout]:
    """The layout of each field."""
    return {name: read_layout(one) for name, one in split(ds).items()}


def description(ds: xr.Dataset) -> str:
    """The name and shape of each field, and the kind of the dataset, in one line."""
    fields = list(layouts(ds).values())
    kind = "full order" if fields[0].modes is None else "low rank"
    return ", ".join([*(layout.summary for layout in fields), kind])


def each(
    ds: xr.Dataset, statistic: Callable[[Layout], xr.DataArray | None], lazy: bool = False
) -> xr.DataArray | xr.Dataset:
    """A statistic of the field, or of each named field for which it is not None."""
    fields = layouts(ds)
    with warning_once():
        results = {name: statistic(layout) for name, layout in fields.items()}
    found = {name: array for name, array in results.items() if array is not None}
    first = next(iter(fields.values()))
    if not is_named(ds):
        array = found[first.name] if lazy else first.deliver(found[first.name])
        return OnlyField(array) if KEYED in ds.attrs else array
    return gathered(found) if lazy else first.deliver(gathered(found))


def gathered(arrays: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Results of one dataset. A merge would compare, and so load, their lazy coordinates."""
    coords = xr.Dataset()
    for array in arrays.values():
        coords = coords.merge(array.coords.to_dataset(), compat="override", join="override")
    # A parameter may have the name of a field.
    coords = coords.drop_vars(list(arrays), errors="ignore")
    return coords.assign({name: array.variable for name, array in arrays.items()})


def by_field(ds: xr.Dataset, value: Value | Mapping[str, Value], label: str) -> dict[str, Value]:
    """An argument for each field: the same for all, or that of those which a mapping names."""
    names = list(split(ds))
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    if not value or set(value) - set(names):
        raise DorkValueError(f"{label} is given for {list(value)}; name some of the fields {names}")
    return dict(value)


def stacked(fields: list[Layout]) -> Layout:
    """The fields in turn as the rows of one matrix, each in C order."""
    first = fields[0]
    if len(fields) == 1:
        return first
    if any(set(layout.stack) != set(first.stack) for layout in fields):
        raise DorkValueError("the fields have different snapshots; take one with ds.dork[name]")
    parts = [flatten(one, one.values if one.modes is None else one.modes) for one in fields]
    joined = xr.Variable.concat([part.transpose(*parts[0].dims) for part in parts], POINT)
    rows = xr.Variable((*joined.dims[:-1], _ROW), joined.data)
    if first.modes is None:
        return replace(first, values=rows, rows=(_ROW,))
    return replace(first, modes=rows, rows=(_ROW,))
