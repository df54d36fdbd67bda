"""New datasets from old ones, still in factors: other units, a difference, pooled members."""

from __future__ import annotations

import json
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DorkValueError
from ...store.guard import guarded
from ...store.guard.marks import SEAL
from ...store.root import named_fields, settings_of
from ..matrices.field import blocks
from ..matrices.fields import by_field, is_named, layouts
from ..matrices.layout import MODE, Layout
from ..statistics.accuracy import LEVEL, error_level
from ..statistics.operands import aligned
from .matching import matched, paired, same_coordinates
from .members import warn_of_repeats, warn_of_strangers

Amount = complex | xr.DataArray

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
    fields, errors = {}, {}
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
        fields[name] = _described(new, attrs | ({"units": unit} if unit else {}))
        errors[name] = [abs(error * a) for error in _errors([old])]
    return _assembled(ds, fields, errors)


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
    fields, errors = {}, {}
    for name, pair in paired(ds, other).items():
        a, b = matched(*pair)
        _check_units(a, b)
        # Runs that differ in a parameter are what one subtracts, so only the grids must agree.
        same_coordinates(a, b, with_columns=False).compute()
        new = replace(subtracted(a, b), dataset=a.dataset, lazy=a.lazy or b.lazy)
        attrs = {"long_name": f"difference in {a.long_name}", "units": a.units}
        fields[name] = _described(new, {key: text for key, text in attrs.items() if text})
        errors[name] = _errors([a, b])
    warn_of_strangers(a, b, (pair[0].sizes[a.columns], pair[1].sizes[a.columns]))
    return _assembled(ds, fields, errors, [other])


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
    runs = {}
    for name in pairs[0]:
        first, rest = pairs[0][name][0], [pair[name][1] for pair in pairs]
        for other in rest:  # down to the snapshots that all have
            first = matched(first, other, with_columns=False)[0].dataset
        couples = [matched(first, other, with_columns=False) for other in rest]
        for a, b in couples:
            _check_units(a, b)
            same_coordinates(a, b, with_columns=False).compute()
        runs[name] = [couples[0][0], *(b for _, b in couples)]
    warn_of_repeats(max(runs.values(), key=lambda each: each[0].points))
    fields = {name: _pooled(each) for name, each in runs.items()}
    return _assembled(ds, fields, {name: _errors(each) for name, each in runs.items()}, others)


def _pooled(runs: list[Layout]) -> Layout:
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
    return _described(new, first.values.attrs)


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
    return ds.drop_dims(columns).assign_coords(labels)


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
    assert layout.modes is not None
    grid = xr.zeros_like(layout.modes.isel({MODE: 0}), float)
    largest = reduce(lambda a, b: a.where(a > b, b), (grid + error for error in errors))
    attrs = {"long_name": f"typical error of {layout.long_name}", "units": layout.units}
    return xr.Variable(largest.dims, largest.data, {k: v for k, v in attrs.items() if v})


def _assembled(
    source: xr.Dataset,
    fields: dict[str, Layout],
    errors: Mapping[str, list[xr.Variable]],
    others: Sequence[xr.Dataset] = (),
) -> xr.Dataset:
    """A dataset like `source`, without the singular values and relative errors that no longer hold.

    Each field keeps the largest of the `errors` of its parts, in its own units.
    """
    first = next(iter(fields.values()))
    ds = xr.Dataset()
    for one in fields.values():
        labels = one.dataset.coords.to_dataset().drop_vars(MODE, errors="ignore")
        ds = ds.merge(labels.drop_dims(MODE, errors="ignore"), compat="override", join="override")
    ds.attrs = dict(source.attrs)
    state, entries = "field" if first.modes is None else "modes", []
    dims = {entry.name: entry.dims for entry in named_fields(source.attrs)}
    for name, one in fields.items():
        variable = f"{name}_{state}" if is_named(source) else state
        variable += "_" * (variable == "n_modes")
        if one.modes is None:
            ds[variable] = one.values.transpose(*one.dims)
        else:
            attrs = one.values.attrs if is_named(source) else {}
            ds[variable] = xr.Variable(one.modes.dims, one.modes.data, attrs)
            if errors[name]:
                ds[f"{name}_{LEVEL}" if is_named(source) else LEVEL] = _level(one, errors[name])
        entries.append({"name": name, "variable": variable, "dims": dims.get(name)})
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
    return guarded(first.deliver(ds))
