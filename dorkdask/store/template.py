"""The files of a store that has no snapshot yet, as xarray encodes them."""

import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore

from ..errors import DorkValueError
from .root import DOCUMENT, Root
from .schema import Schema

_CHECKED = {"compressors": [Crc32cCodec()], "_FillValue": None}


def template(schema: Schema, coords: Mapping[Any, Any]) -> tuple[Root, dict[str, bytes]]:
    """The root, and the labels and the metadata of the arrays that grow, by their keys."""
    labels = xr.Dataset(coords=coords).compute().drop_encoding()
    for name, label in labels.coords.items():
        if label.dtype.kind in "SU":  # Zarr specifies only strings of varying length
            labels.coords[name] = label.variable.copy(data=label.values.astype(str).astype(object))
    along = (schema.along,) if schema.along else ()
    data: dict[str, Any] = {}
    encoding: dict[str, Any] = {"mode": {"chunks": (512,), **_CHECKED}} if schema.low_rank else {}
    for name, (dims, dtype) in schema.variables.items():
        data[name] = np.zeros((0,) * len(along + dims), dtype)
        # A chunk that is absent means zero only where the rank can have been lower.
        absent = 0 if dtype.kind == "i" or ("mode" in dims and not schema.rank) else np.nan
        encoding[name] = {"chunks": schema.chunks(name), "fill_value": absent, **_CHECKED}

    # Only the metadata of this empty dataset is kept, with the sizes put in.
    empty = schema.dataset(data, labels.isel(dict.fromkeys(labels.dims, slice(0))).coords)
    documents = _encoded(empty, encoding)
    files = {key: text for key, text in _encoded(labels, {}).items() if key != DOCUMENT}
    root = Root(json.loads(documents[DOCUMENT])["attributes"])
    sizes = {schema.columns: schema.size, **schema.rows}
    for name in map(str, empty.variables):
        key = f"{name}/{DOCUMENT}"
        document = root.arrays[name] = json.loads(files.get(key) or documents[key])
        if key not in files:
            document["shape"] = [sizes.get(str(dim), 0) for dim in empty[name].dims]
            files[key] = json.dumps(document).encode()
    return root, files


def _encoded(dataset: xr.Dataset, encoding: dict[str, Any]) -> dict[str, bytes]:
    files: dict[str, Any] = {}
    how: dict[str, Any] = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            dataset.to_zarr(MemoryStore(files), encoding=encoding, **how)
    except (TypeError, ValueError) as error:
        raise DorkValueError(f"the coordinates or attributes cannot be saved: {error}") from error
    return {key: buffer.to_bytes() for key, buffer in files.items()}
