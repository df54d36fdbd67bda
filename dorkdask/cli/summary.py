"""A store in a few lines. It reads the small variables only, so its size does not matter."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes, format_time

Lines = Iterator[tuple[str, str]]

_KINDS = {"low-rank": "low-rank run", "full-order": "full-order run"}
_STATUSES = {
    # The store of a run that was killed cannot say so.
    "running": "running, or killed; if killed, --resume continues it",
    "stopped": "stopped; --resume continues it",
}
_ERRORS = {
    "discarded": ("Discarded", "{:.2g}, relative to the field and summed over the steps"),
    "sampling_error": ("Sampling error", "at most {:.2g}, relative"),
}


def summary(ds: xr.Dataset, store: str, seconds: float | None = None) -> str:
    """Say what was computed, how, and how well. ``seconds`` is the time that the command took."""
    settings = json.loads(ds.attrs["dorkdask_settings"])
    kind, status = settings["kind"], ds.attrs["dorkdask_status"]
    if kind in _KINDS:
        status = _STATUSES.get(status, status)
    lines = [*_contents(ds, settings), *_method(settings), *_accuracy(ds, settings)]
    if seconds is not None:
        lines.append(("Took", format_time(seconds)))
    else:
        # A run has already shown its notes as it went.
        versions = json.loads(ds.attrs["dorkdask_versions"])
        lines.append(("Written by", ", ".join(map(" ".join, versions.items()))))
        lines += [("Note", note) for note in json.loads(ds.attrs.get("dorkdask_notes", "[]"))]
    width = max(len(label) for label, _ in lines)
    rows = [f"  {label:{width}}  {text}" for label, text in lines]
    return "\n".join([f"{store}: {_KINDS.get(kind, kind)}, {status}", *rows])


def _contents(ds: xr.Dataset, settings: dict[str, Any]) -> Lines:
    along = ds.attrs["dorkdask_along"]
    arrays = [ds[name] for name in ("modes", "coefficients", "field") if name in ds]
    sizes = {dim: n for array in arrays for dim, n in array.sizes.items() if dim != "mode"}
    shape = ", ".join(f"{dim}: {n:,}" for dim, n in sizes.items() if dim != along)
    units = f" [{unit}]" if (unit := arrays[-1].attrs.get("units")) else ""
    dtype = np.dtype(settings["dtype"])
    yield "Field", f"{ds.attrs['dorkdask_variable']}{units} ({shape}), {dtype.name}"
    if settings.get("parameters"):
        yield "Parameters", f"{', '.join(settings['parameters'])} (seed {settings['seed']})"
    if along:
        yield "Snapshots", _snapshots(ds[along], settings)
    if all(sizes.values()):
        size = f"{format_bytes(sum(array.nbytes for array in arrays))} before compression"
        if "field" not in ds:
            dense = dtype.itemsize * int(np.prod(list(sizes.values()), dtype=object))
            size += f"; the field itself would be {format_bytes(dense)}"
        yield "Size", size


def _snapshots(labels: xr.DataArray, settings: dict[str, Any]) -> str:
    values = labels.values
    text = "none yet"
    if len(values):
        first, last = _label(values[0]), _label(values[-1])
        text = f"{len(values):,}, from {first} to {last}" if len(values) > 1 else f"1, at {first}"
    if "t_span" not in settings:
        return f"{text}, along {labels.name}"
    end = _label(float(settings["t_span"][1]))
    return text if len(values) and last == end else f"{text}; the run ends at {end}"


def _label(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, np.timedelta64):
        return str(value.astype("timedelta64[us]").item())
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def _method(settings: dict[str, Any]) -> Lines:
    if "integrator" in settings:
        yield "Integrator", settings["integrator"]
        yield "Time step", _label(settings["dt"])
    if settings.get("nonlinear"):
        yield "Nonlinear term", settings["nonlinear"]


def _accuracy(ds: xr.Dataset, settings: dict[str, Any]) -> Lines:
    if "n_modes" not in ds:
        return
    if isinstance(settings.get("rank"), str):
        yield "Rank rule", settings["rank"]
    if not ds["n_modes"].size:
        return
    small = ds[[name for name in ("n_modes", "singular_values", *_ERRORS) if name in ds]]
    # A command's client may still be the default scheduler.
    small = small.reset_coords(drop=True).compute(scheduler="threads")
    ranks = np.atleast_1d(small["n_modes"].values)
    low, high, final = ranks.min(), ranks.max(), int(ranks[-1])
    at_the_end = " in the last snapshot" if len(ranks) > 1 else ""
    yield "Rank", f"{final}" if low == high else f"{final}{at_the_end}, and {low} to {high} in all"
    if final:
        values = np.atleast_2d(small["singular_values"].transpose(..., "mode").values)[-1]
        span = f"{values[0]:.3g}" + (f" down to {values[final - 1]:.3g}" if final > 1 else "")
        yield "Singular values", span + at_the_end
    for name, (label, text) in _ERRORS.items():
        errors = small[name].values if name in small else np.zeros(1)
        if (errors > 0).any():
            yield label, text.format(np.nanmax(errors))
