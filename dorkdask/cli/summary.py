"""A store in a few lines. It reads no snapshot and no series, so its size hardly matters."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes, format_time

from ..analysis.matrices.fields import is_named, split
from ..analysis.matrices.labels import number
from ..analysis.matrices.outputs import OUTPUT, output_names
from ..analysis.matrices.weighting import WEIGHTS
from ..model.clock import Clock
from ..run.resume import in_words
from ..store.outputs import FAILED_AT, KIND, OUTPUT_ERROR, OUTPUT_TIME
from ..store.root import large_variables, settings_of

Lines = Iterator[tuple[str, str]]
Settings = dict[str, Any]

_KINDS = {"low-rank": "low-rank run", "full-order": "full-order run"}
_STATUSES = {
    # The store of a run that was killed cannot say so.
    "running": "running, or killed; if killed, --resume continues it",
    "stopped": "stopped; --resume continues it",
}
_SCHEME = "the time scheme is "
# For each route, a phrase of the note that tells of it, and what to say if there is no such note.
_ROUTES = {
    "pilots": ("pilots steer the modes", "pilots steer the modes, and the other members follow"),
    "factors": ("all members steer the modes", "all members steer the modes"),
    "dense": ("at full order", "every member runs at full order"),
}
_ERRORS = {
    "discarded": ("Dropped modes", "{:.2g} of the field, summed over the steps; not its error"),
    "sampling_error": (
        "Fit of rhs",
        "a term fitted from a few points was off by up to {:.2g} of that term, not of the field",
    ),
}


def summary(ds: xr.Dataset, store: str, seconds: float | None = None, stored: int = 0) -> str:
    """Say what was computed, how, and how well, in so many `seconds` and `stored` bytes."""
    if not (settings := settings_of(ds.attrs)):
        return f"{store}: no snapshot yet; its run is starting, or was killed while it did"
    kind, status = settings["kind"], ds.attrs["dorkdask_status"]
    if kind in _KINDS:
        status = _STATUSES.get(status, status)
    lines = [*_contents(ds, settings, stored), *how_and_how_well(ds), *outcomes(ds)]
    if seconds is not None:
        lines.append(("Took", format_time(seconds)))
    else:
        # A run has already shown its notes as it went.
        versions = json.loads(ds.attrs["dorkdask_versions"])
        lines.append(("Written by", ", ".join(map(" ".join, versions.items()))))
        said = {start + text for _, text in lines for start in ("", _SCHEME)}
        lines += [("Note", note) for note in _notes(ds) if note not in said]
    return tabulated(f"{store}: {_KINDS.get(kind, kind)}, {status}", lines)


def tabulated(title: str, lines: list[tuple[str, str]]) -> str:
    """Labelled lines below a title."""
    width = max(len(label) for label, _ in lines)
    return "\n".join([title, *(f"  {label:{width}}  {text}" for label, text in lines)])


def how_and_how_well(ds: xr.Dataset) -> list[tuple[str, str]]:
    """The lines on the method, the rank and the error."""
    settings = settings_of(ds.attrs)
    return [*_method(ds, settings), *_accuracy(ds, settings)]


def outcomes(ds: xr.Dataset) -> Lines:
    """The lines on the outputs, and on the members that stopped or failed."""
    clock, size = Clock.of_settings(settings_of(ds.attrs)), ds.sizes.get("member", 1)
    stops = []

    def shown(t: float) -> str:
        return clock.shown(round(t) if abs(t) > 1000 else t) if clock.dated else number(t)

    def some(times: np.ndarray) -> str:
        """Of the members, of which those that have no such time are NaN."""
        known = times[np.isfinite(times)]
        ends = dict.fromkeys(map(shown, (known.min(), known.max()) if known.size else ()))
        when = (", between " if len(ends) == 2 else ", at " * len(ends)) + " and ".join(ends)
        return f"{known.size:,} of {size:,} members{when}"

    for name in output_names(ds):
        one, kind = ds[name], ds[name].attrs[KIND]
        shape = [str(n) for dim, n in one.sizes.items() if dim not in ("member", OUTPUT_TIME)]
        text = f"{name}[{', '.join(shape)}]: {kind}" if shape else f"{name}: {kind}"
        if OUTPUT_TIME in one.dims:
            text += f" at {one.sizes[OUTPUT_TIME]:,} time" + "s" * (one.sizes[OUTPUT_TIME] != 1)
        if kind == "crossing" and "member" in one.dims:
            first = np.fmin.reduce(_small(one.transpose("member", ...)).reshape(size, -1), axis=1)
            text += f", {'somewhere ' * bool(shape)}reached by {some(first)}"
            stops += [first] * bool(one.attrs.get("dorkdask_stops"))
        errors = _small(ds[OUTPUT_ERROR].sel({OUTPUT: name})) if OUTPUT_ERROR in ds else np.zeros(0)
        if np.isfinite(errors).any():
            text += f"; measured error at most {np.nanmax(errors):.2g}"
        yield "Output", text
    if stops:
        yield "Stopped", some(np.fmin.reduce(stops))
    if FAILED_AT in ds.data_vars:
        times = np.atleast_1d(_small(ds[FAILED_AT]))
        yield "Failed", some(times) + "; statistics leave them out" * bool(np.isfinite(times).any())


def route_of(ds: xr.Dataset) -> tuple[str, str]:
    """How a run's members were computed in the end: a key of `_ROUTES`, and its note."""
    if "coefficients" not in ds:
        return "dense", _ROUTES["dense"][1]
    route = settings_of(ds.attrs).get("route")
    # Where the settings have no route, only the notes tell.
    for note in reversed(_notes(ds)):
        for candidate in [route] if route else _ROUTES:
            if _ROUTES[candidate][0] in note:
                return candidate, note
    return route or "factors", _ROUTES[route or "factors"][1]


def _notes(ds: xr.Dataset) -> list[str]:
    return json.loads(ds.attrs.get("dorkdask_notes", "[]"))


def _contents(ds: xr.Dataset, settings: Settings, stored: int) -> Lines:
    along, dtype = ds.attrs["dorkdask_along"], np.dtype(settings["dtype"])
    dense = 0
    for name, one in split(ds).items() if ds.data_vars else ():
        arrays = [one[key] for key in ("modes", "coefficients", "field") if key in one]
        sizes = {dim: n for array in arrays for dim, n in array.sizes.items() if dim != "mode"}
        shape = ", ".join(f"{dim}: {n:,}" for dim, n in sizes.items() if dim != along)
        units = f" [{unit}]" if (unit := arrays[-1].attrs.get("units")) else ""
        dense += dtype.itemsize * math.prod(sizes.values())
        yield "Field", f"{name}{units} ({shape}), {dtype.name}"
    if settings.get("parameters"):
        names = [_parameter(ds, name) for name in settings["parameters"]]
        sobol = ", Sobol points" if settings.get("sampling") == "sobol" else ""
        yield "Parameters", f"{', '.join(names)} (seed {settings['seed']}{sobol})"
    if along in ds.coords or along in ds.dims:
        yield "Snapshots", _snapshots(ds[along], settings)
    if dense:
        held = sum(ds[name].nbytes for name in large_variables(ds.attrs, ds.data_vars))
        size = f"{format_bytes(stored)} on disk" if stored else f"{format_bytes(held)} of numbers"
        if "coefficients" in ds:
            size += f"; the field itself would be {format_bytes(dense)}"
        yield "Size", size


def _parameter(ds: xr.Dataset, name: str) -> str:
    sizes = ds[name].sizes if name in ds.coords else {}
    shape = [str(n) for dim, n in sizes.items() if dim != ds.attrs["dorkdask_columns"]]
    return f"{name}[{', '.join(shape)}]" if shape else name


def _snapshots(labels: xr.DataArray, settings: Settings) -> str:
    values = np.atleast_1d(labels.values)
    text = "none yet"
    if len(values):
        first, last = _label(values[0]), _label(values[-1])
        text = f"{len(values):,}, from {first} to {last}" if len(values) > 1 else f"1, at {first}"
    if "t_span" not in settings:
        return f"{text}, along {labels.name}"
    end = _label(Clock.of_settings(settings).coordinate(settings["t_span"][1])[()])
    return text if len(values) and last == end else f"{text}; the run ends at {end}"


def _label(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, np.timedelta64):
        return str(value.astype("timedelta64[us]").item())
    if isinstance(value, float | np.floating):
        return number(float(str(value)), 10)
    return str(value).removesuffix(" 00:00:00")


def _method(ds: xr.Dataset, settings: Settings) -> Lines:
    is_weighted = any(str(name).endswith(WEIGHTS) for name in ds.coords)
    if settings.get("center"):
        yield "Factored", f"the {'weighted ' * is_weighted}anomalies; the first mode is the mean"
    elif is_weighted:
        yield "Factored", "the weighted data"
    if "parameters" in settings and settings["kind"] == "low-rank" and ds.sizes.get("time"):
        yield "Method", route_of(ds)[1]
    if "integrator" in settings:
        chosen = [note.removeprefix(_SCHEME) for note in _notes(ds) if note.startswith(_SCHEME)]
        for scheme in chosen or [settings["integrator"]]:
            yield "Integrator", scheme
        dt, unit = settings.get("dt"), " s" * ("origin" in settings)
        yield "Time step", "automatic" if dt is None else _label(dt) + unit
    if settings.get("nonlinear", "auto") != "auto":
        yield "Nonlinear term", settings["nonlinear"]


def _accuracy(ds: xr.Dataset, settings: Settings) -> Lines:
    errors = _small(ds["measured_error"]) if "measured_error" in ds else np.zeros(0)
    if measured := np.isfinite(errors).any():
        allowed = f"; tol is {settings['tol']:g}" if settings.get("tol") else ""
        yield "Measured error", f"at most {np.nanmax(errors):.2g}, relative to full order{allowed}"
    if "n_modes" not in ds:
        return
    if isinstance(rule := settings.get("rank"), str):
        rule = in_words(rule)
        if not measured or rule != f"chosen for tol={settings.get('tol')}":
            yield "Rank rule", rule
    if not ds["n_modes"].size:
        return
    ranks = np.atleast_1d(_small(ds["n_modes"]))
    low, high, final = ranks.min(), ranks.max(), int(ranks[-1])
    at_the_end = " in the last snapshot" if len(ranks) > 1 else ""
    yield "Rank", f"{final}" if low == high else f"{final}{at_the_end}, and {low} to {high} in all"
    if final and "singular_values" in ds:
        spectra = np.atleast_2d(_small(ds["singular_values"].transpose(..., "mode")))
        values = spectra[-1, :final]
        span = f"{values[0]:.3g}" + (f" down to {values[-1]:.3g}" if final > 1 else "")
        yield "Singular values", span + at_the_end
        if settings["kind"] == "decomposition":
            kept = np.linalg.norm(spectra[:, bool(settings.get("center")) :].astype(float), axis=1)
            yield "Left out", _left_out(ds, kept, bool(settings.get("center")))
    if measured:
        return  # the rest would only be mistaken for the error
    for name, (label, text) in _ERRORS.items():
        errors = _small(ds[name]) if name in ds else np.zeros(1)
        if (errors > 0).any():
            yield label, text.format(np.nanmax(errors))


def _left_out(ds: xr.Dataset, kept: np.ndarray, is_centred: bool) -> str:
    if (residual := _norm(ds, "residual")) is None:
        return "not recorded; decompose the data again to learn it"

    def share(whole: np.ndarray) -> float:
        return min(np.max(residual / np.maximum(whole, np.finfo(float).tiny)), 1)

    error, most = share(np.hypot(kept, residual)), "at most " * (len(kept) > 1)
    of = "variance" if is_centred else "sum of squares"
    text = f"{most}{100 * error**2:.3g}% of the {of}, a relative error of {error:.2g}"
    # Beside a large mean a tiny share of the squares can be most of the variance.
    if (anomalies := _norm(ds, "anomaly_norm")) is not None and anomalies.all():
        text += f"; up to {100 * share(anomalies) ** 2:.3g}% of the variance"
    return text


def _norm(ds: xr.Dataset, what: str) -> np.ndarray | None:
    """A decomposition's record for all fields, each on the scale at which it was factored."""
    if not is_named(ds):
        return _small(ds[what]) if what in ds else None
    pairs = [(f"{name}_{what}", f"{name}_scale") for name in split(ds)]
    if not all(name in ds for pair in pairs for name in pair):
        return None
    return np.linalg.norm([_small(ds[norm] * ds[scale]) for norm, scale in pairs], axis=0)


def _small(array: xr.DataArray) -> np.ndarray:
    # A command's client may still be the default scheduler.
    return array.variable.compute(scheduler="threads").values
