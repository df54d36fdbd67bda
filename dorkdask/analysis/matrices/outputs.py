"""The outputs of a run, each as a full-order dataset of its own."""

from __future__ import annotations

import json
from collections.abc import Hashable

import xarray as xr

from ...store.guard.marks import NOTE
from ...store.outputs import FAILED_AT, KIND, OUTPUT_ERROR, OUTPUT_TIME
from ...store.root import settings_of
from ...store.schema import KEYED
from .layout import MODE, along_name

OUTPUT = "output"
"""The dimension of the outputs' errors."""

LEVEL = "error_level"
"""The variable in which an output, or a rescaled, subtracted or pooled run, keeps its error."""

UNTIL = "searched_until"
"""The attribute of a crossing that says up to which time a NaN means that there was none."""

# So many members tell the size of an output. They are the first, which lie in one chunk of a store.
_SAMPLE = 256


def output_names(ds: xr.Dataset) -> list[str]:
    """The outputs that a dataset holds beside its field."""
    variables = ds.data_vars.variables
    return [str(name) for name, one in variables.items() if KIND in one.attrs and name != "field"]


def output_dims(ds: xr.Dataset) -> set[Hashable]:
    """The dimensions of the outputs, with that of the members."""
    return {dim for name in output_names(ds) for dim in ds.variables[name].dims}


def is_output(ds: xr.Dataset) -> bool:
    """Whether this is ``ds.dork[name]`` of an output."""
    return "field" in ds and KIND in ds.variables["field"].attrs


def output(ds: xr.Dataset, name: str) -> xr.Dataset:
    """One output as the field. It keeps the parameters, the failures and the other outputs."""
    columns, own = ds.attrs.get("dorkdask_columns", "member"), ds.variables[name].copy(deep=False)
    if own.attrs[KIND] == "crossing" and (end := _end(ds)) is not None:
        own.attrs = {UNTIL: end} | own.attrs
    others = [other for other in output_names(ds) if other != name]
    kept = [*others, *(f"{other}_{LEVEL}" for other in others), FAILED_AT]
    variables = {"field": own} | {key: ds.variables[key] for key in kept if key in ds.data_vars}
    if (level := typical_error(ds, name, own)) is not None:
        variables[LEVEL] = level
    of_field = {along_name(ds), MODE, OUTPUT, *json.loads(ds.attrs.get("dorkdask_rows", "[]"))}
    dims = output_dims(ds)
    dims |= {dim for one in ds.coords.values() if columns in one.dims for dim in one.dims}
    of_field -= {OUTPUT_TIME, *dims}
    coords = ds.coords.to_dataset().drop_vars(of_field, errors="ignore")
    coords = coords.drop_dims([dim for dim in coords.dims if dim not in dims])
    attrs = {k: v for k, v in ds.attrs.items() if k not in ("dorkdask_fields", KEYED, NOTE)}
    rows = [dim for dim in own.dims if str(dim).startswith(f"{name}_dim_")]
    rows = rows or [dim for dim in own.dims if dim not in (columns, OUTPUT_TIME)]
    attrs |= {
        "dorkdask_variable": name,
        "dorkdask_rows": json.dumps(rows),
        "dorkdask_columns": columns,
        "dorkdask_along": OUTPUT_TIME if own.attrs[KIND] == "series" else "",
    }
    return xr.Dataset(variables, coords.coords, attrs)


def without_outputs(ds: xr.Dataset) -> xr.Dataset:
    """The dataset with neither the outputs beside its field nor their labels."""
    if not (names := output_names(ds)):
        return ds
    bare = ds.drop_vars([*names, OUTPUT_ERROR], errors="ignore")
    used = {dim for one in bare.data_vars.variables.values() for dim in one.dims}
    labels = {OUTPUT, *output_dims(ds)} - used - {ds.attrs.get("dorkdask_columns", "member")}
    labels |= set() if along_name(ds) == OUTPUT_TIME else {OUTPUT_TIME}
    return bare.drop_vars(labels - {along_name(ds)}, errors="ignore")


def typical_error(ds: xr.Dataset, name: Hashable, values: xr.Variable) -> xr.Variable | None:
    """The error that low rank left in `values` of this output, in their units, if it is known."""
    if (kept := f"{name}_{LEVEL}") in ds and name in output_names(ds):
        return ds.variables[kept]
    if "coefficients" not in ds or OUTPUT_ERROR not in ds or OUTPUT not in ds.indexes:
        return None
    if name not in ds.indexes[OUTPUT]:
        return None
    relative = ds[OUTPUT_ERROR].sel({OUTPUT: name}).variable.fillna(0).max()
    first = {ds.attrs.get("dorkdask_columns", "member"): slice(_SAMPLE)}
    is_time = values.attrs.get(KIND) == "crossing"
    start = settings_of(ds.attrs).get("t_span", [0])[0] if is_time else 0
    sizes = abs(values.isel(first, missing_dims="ignore") - start).astype(float)
    level = relative * ((sizes**2).sum() / sizes.count().clip(min=1)) ** 0.5
    return xr.Variable((), level.data, {"long_name": f"typical error of {name}"})


def _end(ds: xr.Dataset) -> float | None:
    """The last time of a run that got there, as the model counts it."""
    end = settings_of(ds.attrs).get("t_span", [None])[-1]
    is_finished = ds.attrs.get("dorkdask_status") == "finished"
    return float(end) if is_finished and isinstance(end, int | float) else None
