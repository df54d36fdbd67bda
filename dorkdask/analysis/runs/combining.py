"""New datasets from old ones, still in factors: other units, a difference, pooled members."""

from __future__ import annotations

import json
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DorkValueError, warn
from ...store.guard import guarded
from ...store.guard.marks import SEAL
from ...store.outputs import FAILED_AT, KIND, OUTPUT_ERROR
from ...store.root import named_fields, settings_of
from ..matrices.field import blocks
from ..matrices.fields import by_field, is_named, layouts
from ..matrices.layout import MODE, Layout
from ..matrices.outputs import LEVEL, UNTIL, is_output, output, output_names
from ..statistics import crossings
from ..statistics.accuracy import error_level
from ..statistics.operands import aligned
from .matching import matched, paired, same_coordinates
from .members import warn_of_repeats, warn_of_strangers

Amount = complex | xr.DataArray
Combined = tuple[Layout, list[xr.Variable]]
"""A new field or output, and the errors of its parts."""

# These would be wrong for values that have changed.
_RANGES = ("valid_min", "valid_max", "valid_range", "actual_range")


def rescale(
    ds: xr.Dataset,
    scale: Amount | Mapping[str, Amount],
    offset: Amount | Mapping[str, Amount],
    units: str | Mapping[str, str | None] | None,
) -> xr.Dataset:
    """``scale * field + offset``. The offset is one more mode, the same in all members."""
    scales, offsets = by_field(ds, scale, "scale"), by_field(ds, offset, "offset")
    new_units = by_field(ds, units, "units")
    shifts = not all(_is(one, 0) for one in offsets.values())
    names = list(layouts(ds))
    for label, value, neutral in (
        ("scale", scale, 1),
        ("offset", offset, 0),
        ("units", units, None),
    ):
        if len(names) > 1 and not isinstance(value, Mapping) and not _is(value, neutral):
            raise DorkValueError(
                f"{label} would change all of the fields {names}; name those that are meant, as "
                f"in {label}={{{names[0]!r}: ...}}, or take one with ds.dork[{names[0]!r}]"
            )
    fields = {}
    for name, old in layouts(ds).items():
        a = _amount(old, scales.get(name, 1), "scale")
        b = _amount(old, offsets.get(name, 0), "offset")
        if old.modes is None:
            new = replace(old, values=old.values * a + b)
        else:
            modes, values, first = old.modes * a, old.values, {MODE: slice(1)}
            if shifts:
                modes = _joined([modes, xr.zeros_like(old.modes.isel(first)) + b], MODE)
                values = _joined([values, xr.ones_like(values.isel(first))], MODE)
            new = replace(old, modes=modes, values=values)
        unit = new_units.get(name) or (old.units if _is(a, 1) and _is(b, 0) else None)
        attrs = {key: value for key, value in old.values.attrs.items() if key != "units"}
        if old.is_crossing:
            attrs = _rescaled_crossing(attrs, a, b)
        new = _described(new, attrs | ({"units": unit} if unit else {}))
        fields[name] = new, [abs(error * a) for error in _errors([old])]
    names = output_names(ds)
    kept = [*names, *(f"{name}_{LEVEL}" for name in names), OUTPUT_ERROR]
    return _assembled(ds, fields, ds[[name for name in kept if name in ds]])


def _rescaled_crossing(attrs: dict[str, Any], a: object, b: object) -> dict[str, Any]:
    """A member that has no crossing is still the latest only if times keep their order."""
    if not (isinstance(a, int | float) and a > 0 and isinstance(b, int | float)):
        raise DorkValueError(
            "a crossing takes only a positive number as scale and a real one as offset; compute "
            "anything else from ds.dork.field()"
        )
    return attrs | ({UNTIL: a * attrs[UNTIL] + b} if UNTIL in attrs else {})


def _is(value: object, neutral: int | None) -> bool:
    return value is neutral or (isinstance(value, numbers.Number) and value == neutral)


def _errors(runs: Sequence[Layout]) -> list[xr.Variable]:
    return [error for run in runs if (error := error_level(run)) is not None]


def _amount(layout: Layout, value: object, name: str) -> complex | xr.Variable:
    if isinstance(value, xr.DataArray):
        return aligned(layout, value, name, (*layout.stack, *layout.rows))
    if not isinstance(value, int | float | complex | np.number) or not np.isfinite(value):
        raise DorkValueError(
            f"{name}={value!r} cannot be used; give a number, or a DataArray along time and space"
        )
    return np.asarray(value).item()  # a Python number leaves single precision as it is


def difference(ds: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """``ds - other``, member by member, at the snapshots and columns that both have."""
    fields = {}
    for name, pair in paired(ds, other).items():
        a, b = matched(*pair)
        fields[name] = _less(a, b)
    warn_of_strangers(a, b, (pair[0].sizes[a.columns], pair[1].sizes[a.columns]))
    outputs = _outputs([ds, other], lambda each: _less(*matched(each[0], each[1])))
    return _assembled(ds, fields, outputs, [other])


def _less(a: Layout, b: Layout) -> Combined:
    _check_units(a, b)
    # Runs that differ in a parameter are what one subtracts, so only the grids must agree.
    same_coordinates(a, b, with_columns=False).compute()
    ds, kind = a.dataset, a.values.attrs.get(KIND)
    if times := [
        run.dataset.variables[FAILED_AT] for run in (a, b) if FAILED_AT in run.dataset.data_vars
    ]:
        ds = ds.assign({FAILED_AT: np.fmin(times[0], times[-1])})
    if a.is_crossing:  # its NaN may now stand for a very early time as well
        kind = "difference"
        if any(crossings.censoring(run) for run in (a, b)):
            warn(
                f"some members never reach {a.name} in one of the runs, so its difference is NaN "
                "for them, and so is any statistic that includes them"
            )
    new = replace(subtracted(a, b), dataset=ds, lazy=a.lazy or b.lazy)
    attrs = {"long_name": f"difference in {a.long_name}", "units": a.units, KIND: kind}
    return _described(new, {key: text for key, text in attrs.items() if text}), _errors([a, b])


def _outputs(
    runs: Sequence[xr.Dataset], combine: Callable[[list[xr.Dataset]], Combined]
) -> xr.Dataset:
    """The outputs of the runs, combined. One that does not allow that is named and left out."""
    ds = xr.Dataset()
    names = dict.fromkeys(name for run in runs for name in output_names(run))
    for name in () if is_output(runs[0]) and not all(map(is_output, runs)) else names:
        try:
            if not all(name in output_names(run) for run in runs):
                raise DorkValueError("not every run has it")
            one, errors = combine([output(run, name) for run in runs])
        except DorkValueError as error:
            warn(f"the output {name!r} is left out: {error}")
            continue
        labels = {dim: one.dataset.variables[dim] for dim in one.dims if dim in one.dataset.coords}
        ds = ds.assign_coords({dim: labels[dim] for dim in labels if dim != one.columns})
        ds[name] = one.values.transpose(*one.dims)
        if errors:
            ds[f"{name}_{LEVEL}"] = _level(one, errors)
    return ds


def subtracted(a: Layout, b: Layout) -> Layout:
    """``a - b``, in factors if both are."""
    if a.modes is not None and b.modes is not None:
        modes, values = _joined([a.modes, -b.modes], MODE), _joined([a.values, b.values], MODE)
        return replace(a, modes=modes, values=values)
    # Each block of a product then needs one chunk of the dense field.
    chunks = {a.columns: (a if a.modes is None else b).values.chunksizes[a.columns]}
    first, second = (blocks(replace(one, values=one.values.chunk(chunks))) for one in (a, b))
    return replace(a, modes=None, values=first - second)


def pool(ds: xr.Dataset, others: Sequence[xr.Dataset]) -> xr.Dataset:
    """The members of several runs. Each run keeps its modes, which are zero in the others."""
    if not others:
        raise DorkValueError("there is no other run; give those to pool with, as in a.dork.pool(b)")
    pairs = [paired(ds, other) for other in others]
    runs = {
        name: _lined_up([first, *(pair[name][1] for pair in pairs)])
        for name, (first, _) in pairs[0].items()
    }
    warn_of_repeats(max(runs.values(), key=lambda each: each[0].points))
    fields = {name: _pooled(each) for name, each in runs.items()}
    outputs = _outputs([ds, *others], lambda each: _pooled(_lined_up(each)))
    return _assembled(ds, fields, outputs, others)


def _lined_up(runs: list[xr.Dataset]) -> list[Layout]:
    """The runs at the snapshots that all have."""
    first, *rest = runs
    for other in rest:
        first = matched(first, other, with_columns=False)[0].dataset
    couples = [matched(first, other, with_columns=False) for other in rest]
    for a, b in couples:
        _check_units(a, b)
        same_coordinates(a, b, with_columns=False).compute()
    return [couples[0][0], *(b for _, b in couples)]


def _pooled(runs: list[Layout]) -> Combined:
    first, columns = runs[0], runs[0].columns
    new = replace(first, dataset=_pooled_labels(runs), lazy=any(run.lazy for run in runs))
    modes = [run.modes for run in runs if run.modes is not None]
    if len(modes) < len(runs):
        new = replace(new, modes=None, values=_joined([blocks(run) for run in runs], columns))
    else:
        edges = np.cumsum([0, *(one.sizes[MODE] for one in modes)]).tolist()
        values = [
            run.values.pad({MODE: (start, edges[-1] - stop)}, constant_values=0).chunk({MODE: -1})
            for run, start, stop in zip(runs, edges, edges[1:], strict=False)
        ]
        new = replace(new, modes=_joined(modes, MODE), values=_joined(values, columns))
    attrs = dict(first.values.attrs)
    if first.is_crossing:
        ends = [found.until for run in runs if (found := crossings.censoring(run))]
        attrs |= {UNTIL: min(ends)} if ends else {}
    return _described(new, attrs), _errors(runs)


def _pooled_labels(runs: list[Layout]) -> xr.Dataset:
    """Members are numbered anew, and keep the parameters that all runs have."""
    ds, columns = runs[0].dataset, runs[0].columns
    labels: dict[Hashable, xr.Variable] = {}
    for name, coord in ds.coords.variables.items():
        if columns in coord.dims and all(name in run.dataset.coords for run in runs):
            parts = [run.dataset.variables[name] for run in runs]
            if name == columns and coord.dtype.kind in "iu":
                count = sum(run.count for run in runs)
                labels[name] = xr.Variable(columns, pd.RangeIndex(count), coord.attrs)
            elif all({**part.sizes, columns: 0} == {**coord.sizes, columns: 0} for part in parts):
                labels[name] = _joined([part.to_base_variable() for part in parts], columns)
    which = da.concatenate([da.full(run.count, i) for i, run in enumerate(runs)])
    attrs = {"long_name": "run that the member came from"}
    labels["run_" if columns == "run" else "run"] = xr.Variable(columns, which, attrs)
    ds = ds.drop_dims(columns).assign_coords(labels)
    if times := [run.dataset[FAILED_AT] for run in runs if FAILED_AT in run.dataset.data_vars]:
        never = [xr.Variable(columns, np.full(run.count, np.nan)) for run in runs]
        parts = [
            run.dataset.data_vars.variables.get(FAILED_AT, x)
            for run, x in zip(runs, never, strict=True)
        ]
        ds[FAILED_AT] = xr.Variable(columns, _joined(parts, columns).data, times[0].attrs)
    return ds


def _joined(parts: list[xr.Variable], dim: Hashable) -> xr.Variable:
    joined = xr.Variable.concat([part.transpose(*parts[0].dims) for part in parts], dim)
    return joined.chunk({MODE: -1}) if dim == MODE else joined


def _check_units(a: Layout, b: Layout) -> None:
    if a.units and b.units and a.units != b.units:
        raise DorkValueError(
            f"{a.name} is in {a.units} in one run and in {b.units} in the other; convert one with "
            "ds.dork.rescale"
        )


def _described(layout: Layout, attrs: Mapping[str, object]) -> Layout:
    kept = {key: value for key, value in attrs.items() if key not in _RANGES}
    return replace(layout, values=xr.Variable(layout.values.dims, layout.values.data, kept))


def _level(layout: Layout, errors: list[xr.Variable]) -> xr.Variable:
    """Along space too, so that a sum or an integral over space scales it as it does the field."""
    grid = xr.Variable((), 0.0)
    if layout.modes is not None:
        grid = xr.zeros_like(layout.modes.isel({MODE: 0}), float)
    largest = reduce(lambda a, b: a.where(a > b, b), (grid + error for error in errors))
    attrs = {"long_name": f"typical error of {layout.long_name}", "units": layout.units}
    return xr.Variable(largest.dims, largest.data, {k: v for k, v in attrs.items() if v})


def _assembled(
    source: xr.Dataset,
    fields: Mapping[str, Combined],
    outputs: xr.Dataset,
    others: Sequence[xr.Dataset] = (),
) -> xr.Dataset:
    """A dataset like `source`, without the singular values and relative errors that no longer hold.

    Each field keeps the largest of the errors of its parts, in its own units.
    """
    first = next(iter(fields.values()))[0]
    ds = xr.Dataset()
    for one, _ in fields.values():
        labels = one.dataset.coords.to_dataset().drop_vars(MODE, errors="ignore")
        ds = ds.merge(labels.drop_dims(MODE, errors="ignore"), compat="override", join="override")
    ds.attrs = dict(source.attrs)
    state, entries = "field" if first.modes is None else "modes", []
    dims = {entry.name: entry.dims for entry in named_fields(source.attrs)}
    for name, (one, errors) in fields.items():
        variable = f"{name}_{state}" if is_named(source) else state
        variable += "_" * (variable == "n_modes")
        if one.modes is None:
            ds[variable] = one.values.transpose(*one.dims)
        else:
            attrs = one.values.attrs if is_named(source) else {}
            ds[variable] = xr.Variable(one.modes.dims, one.modes.data, attrs)
        if errors and (one.modes is not None or is_output(source)):
            ds[f"{name}_{LEVEL}" if is_named(source) else LEVEL] = _level(one, errors)
        entries.append({"name": name, "variable": variable, "dims": dims.get(name)})
    ds = ds.assign_coords({k: v.variable for k, v in outputs.coords.items() if k not in ds.coords})
    ds = ds.assign(outputs.data_vars.variables)
    if FAILED_AT in first.dataset.data_vars:
        ds[FAILED_AT] = first.dataset.variables[FAILED_AT]
    if is_named(source):
        ds.attrs["dorkdask_fields"] = json.dumps(entries)
    if first.modes is not None:
        rank, attrs = first.modes.sizes[MODE], {} if is_named(source) else first.values.attrs
        ds["coefficients"] = xr.Variable(first.values.dims, first.values.data, attrs)
        ranks = np.full([ds.sizes[dim] for dim in first.stack], rank)
        ds["n_modes"] = xr.Variable(first.stack, ranks, encoding=SEAL)
        ds.coords[MODE] = xr.Variable(MODE, np.arange(1, rank + 1), encoding=SEAL)
    new = settings_of(source.attrs)
    if any(settings_of(other.attrs).get("sampling") == "sobol" for other in others):
        new["sampling"] = "sobol"
    if new:
        if isinstance(shape := new.get("shape"), list) and first.column_dim is not None:
            new["shape"] = [shape[0], first.count]
        ds.attrs["dorkdask_settings"] = json.dumps(new)
    return guarded(first.deliver(_evenly_chunked(ds)))


def _evenly_chunked(ds: xr.Dataset) -> xr.Dataset:
    """Zarr takes no short chunk but the last, and pooled runs have one at the end of each."""
    for name, variable in list(ds.variables.items()):
        uneven = {
            dim: max(sizes)
            for dim, sizes in variable.chunksizes.items()
            if min(sizes[:-1], default=sizes[0]) < max(sizes)
        }
        if uneven:
            ds[name] = variable.chunk(uneven)
    return ds
