"""The files of a store that has no snapshot yet, as xarray encodes them."""

import json
import warnings
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from zarr.abc.buffer import Buffer
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from ..errors import DorkValueError
from .attributes import spell_out
from .labels import label_chunks
from .outputs import OUTPUT_TIME
from .root import DOCUMENT, Root
from .schema import Schema

Encoding = dict[str, dict[str, object]]

_CHECKED = {"compressors": [Crc32cCodec()], "_FillValue": None}

# The checksum comes before the compression: every release takes an array whose last codec is the
# checksum for one that is not compressed, and that it may write by itself.
_COMPRESSED = (Crc32cCodec(), ZstdCodec())

# What a store cannot hold as labels, and what a pandas index of them can be turned into.
_PLAIN_LABELS = {
    pd.Period: ("periods", "their first moments, index.to_timestamp()"),
    pd.Interval: ("intervals", "their middles, pd.IntervalIndex(index).mid"),
    pd.Timestamp: ("times with a time zone", "times in UTC, index.tz_convert(None)"),
}


def template(
    schema: Schema,
    labels: Mapping[Hashable, xr.Variable],
    long: Mapping[str, xr.Variable],
    in_blocks: bool,
) -> tuple[Root, dict[str, bytes]]:
    """The root, and by their keys the `labels` and the metadata of all other arrays."""
    short = xr.Dataset(coords=labels).drop_encoding()
    for name, label in short.coords.items():
        _check_plain(name, label.variable)
        if label.dtype.kind in "SU":  # Zarr specifies only strings of varying length
            short.coords[name] = label.variable.copy(data=label.values.astype(str).astype(object))
    along = (schema.along,) if schema.along else ()
    data: dict[str, np.ndarray] = {}
    encoding: Encoding = {"mode": {"chunks": (512,), **_CHECKED}} if schema.low_rank else {}
    for name, (dims, dtype) in schema.variables.items():
        data[name] = np.zeros((0,) * len(along + dims), dtype)
        # A chunk that is absent means zero only where the rank can have been lower.
        absent = 0 if dtype.kind == "i" or ("mode" in dims and not schema.rank) else np.nan
        encoding[name] = {"chunks": schema.chunks(name), "fill_value": absent, **_CHECKED}

    sizes = dict[Hashable, int]([("output", len(schema.measured_outputs)), *schema.sizes.items()])
    for name, output in schema.outputs.items():
        data[name] = np.zeros((0,) * len(output.dims(name, schema.columns)), output.dtype)
        encoding[name] = {"chunks": output.chunks(schema.width), "fill_value": np.nan, **_CHECKED}
        sizes.update(output.sizes(name))
    if schema.has_output_times:
        data[OUTPUT_TIME] = np.zeros(0)
        encoding[OUTPUT_TIME] = {"chunks": (4096,), "fill_value": np.nan, **_CHECKED}

    # Only the metadata of this empty dataset is kept, with the sizes put in.
    coords = dict(short.isel(dict.fromkeys(short.dims, slice(0))).coords.variables)
    for name, one in long.items():
        coords[name] = xr.Variable(one.dims, np.zeros((0,) * one.ndim, one.dtype), one.attrs)
        encoding[name] = {"chunks": label_chunks(one, schema, in_blocks), **_CHECKED}
        sizes.update(one.sizes)
    empty = schema.dataset(data, coords)
    documents = _encoded(empty, encoding)
    checked: Encoding = {str(name): {"compressors": _COMPRESSED} for name in short.variables}
    files = {key: text for key, text in _encoded(short, checked).items() if key != DOCUMENT}
    root = Root(json.loads(documents[DOCUMENT])["attributes"])
    for name in map(str, empty.variables):
        key = f"{name}/{DOCUMENT}"
        root.arrays[name] = json.loads(files.get(key) or documents[key])
        if key not in files:
            root.arrays[name]["shape"] = [sizes.get(dim, 0) for dim in empty[name].dims]
    root.attrs |= spell_out(root.arrays)
    for name, document in root.arrays.items():
        files[f"{name}/{DOCUMENT}"] = json.dumps(document).encode()
    return root, files


def _check_plain(name: Hashable, label: xr.Variable) -> None:
    """Refuse labels that have one of the types of pandas, for which Zarr has none."""
    if isinstance(label.dtype, np.dtype) and label.dtype.kind != "O":
        return
    first = next(iter(label.values.astype(object).flat), None)
    kind = next((kind for kind in _PLAIN_LABELS if isinstance(first, kind)), None)
    if kind is pd.Timestamp and getattr(first, "tz", None) is None:
        kind = None
    if isinstance(label.dtype, pd.DatetimeTZDtype):
        kind = pd.Timestamp
    if kind is not None:
        what, plain = _PLAIN_LABELS[kind]
    elif not isinstance(label.dtype, np.dtype):
        what, plain = f"of the type {label.dtype.name}", "their values, np.asarray(index)"
    else:
        return
    raise DorkValueError(
        f"the labels {name!r} are {what}, which a store cannot hold. Replace them by {plain}, or "
        "by text, index.astype(str), where index is the pandas.Index of them"
    )


def _encoded(dataset: xr.Dataset, encoding: Encoding) -> dict[str, bytes]:
    try:
        return _files(dataset, encoding)
    except (TypeError, ValueError) as error:
        raise DorkValueError(
            f"{_culprit(dataset)} cannot be saved: {error}. Turn them into numbers or into text"
        ) from error


def _culprit(dataset: xr.Dataset) -> str:
    for name, variable in dataset.variables.items():
        for what, part in (
            (f"the labels {name!r}", xr.Variable(variable.dims, variable.data)),
            (f"the attributes of {name!r}", variable.to_base_variable()),
        ):
            try:
                _files(xr.Dataset({name: part}), {})
            except (TypeError, ValueError):
                return what
    return "the coordinates or attributes"


def _files(dataset: xr.Dataset, encoding: Encoding) -> dict[str, bytes]:
    files: dict[str, Buffer] = {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        dataset.to_zarr(
            MemoryStore(files),
            encoding=encoding,
            zarr_format=3,
            consolidated=False,
            write_empty_chunks=True,
        )
    return {key: buffer.to_bytes() for key, buffer in files.items()}
