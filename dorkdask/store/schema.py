"""The dataset that snapshots make: its variables, labels and chunks."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from .root import FORMAT

LARGE = ("modes", "coefficients", "field")

_CHUNK_BYTES, _MODES_IN_CHUNK = 2**23, 8

_LONG_NAMES = {
    "modes": "orthonormal modes",
    "singular_values": "singular values",
    "n_modes": "number of modes",
    "discarded": "relative error discarded so far",
    "sampling_error": "relative error of sampled terms",
}


@cache
def _versions() -> str:
    packages = ("dorkdask", "dask", "distributed", "numpy", "scipy", "xarray", "zarr")
    return json.dumps({package: version(package) for package in packages})


@dataclass(frozen=True)
class Schema:
    """What all snapshots of one dataset share.

    Attributes
    ----------
    rows
        The dimensions that make the rows, in C order, with their sizes.
    columns, size
        The dimension of the columns, and its size.
    along
        The dimension of the snapshots, or None for a single one. If it has no coordinate from the
        start, it is one of the `records`.
    rank
        The rank if it cannot change.
    records
        The numbers that are given with each snapshot.
    writers
        How many processes will share the columns.
    """

    rows: dict[str, int]
    columns: str
    size: int
    dtype: np.dtype
    settings: dict[str, Any]
    along: str | None = "time"
    low_rank: bool = True
    rank: int | None = None
    records: tuple[str, ...] = ()
    name: str = "u"
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    writers: int = 1

    @property
    def variables(self) -> dict[str, tuple[tuple[str, ...], np.dtype]]:
        """The dimensions of each variable within one snapshot, and its type."""
        records = {name: ((), np.dtype(float)) for name in self.records}
        if not self.low_rank:
            return {"field": ((self.columns, *self.rows), self.dtype), **records}
        return {
            "modes": (("mode", *self.rows), self.dtype),
            "coefficients": (("mode", self.columns), self.dtype),
            "singular_values": (("mode",), np.finfo(self.dtype).dtype),
            "n_modes": ((), np.dtype(np.int64)),
            **records,
        }

    @property
    def width(self) -> int:
        """The columns in a chunk.

        Unless they would be tiny, each writer gets several, so that a different number of writers
        can share them evenly when the run is resumed.
        """
        height = self.rank or _MODES_IN_CHUNK if self.low_rank else math.prod(self.rows.values())
        size = self.size * height * self.dtype.itemsize
        count = max(size / _CHUNK_BYTES, min(size / 2**16, max(12, 4 * self.writers)), 3)
        return math.ceil(self.size / (math.ceil(count / self.writers) * self.writers))

    def chunks(self, name: str) -> tuple[int, ...]:
        """The shape of a variable's chunks."""
        dims = self.variables[name][0]
        sizes = {"mode": self.rank or _MODES_IN_CHUNK, self.columns: self.width, **self.rows}
        if name == "modes":
            first, size = next(iter(self.rows.items()))
            needed = math.prod(sizes[dim] for dim in dims) * self.dtype.itemsize / _CHUNK_BYTES
            sizes[first] = math.ceil(size / math.ceil(needed / 2))
        snapshots = 1 if name in LARGE else 64 if dims else 512
        return (snapshots,) * bool(self.along) + tuple(sizes[dim] for dim in dims)

    def dataset(self, data: Mapping[str, Any], coords: Mapping[Any, Any]) -> xr.Dataset:
        """The dataset of these arrays, each with the dimensions that it has in a store."""
        variables = {}
        for name, (dims, _) in self.variables.items():
            attrs = {"long_name": _LONG_NAMES[name]} if name in _LONG_NAMES else {}
            if name in ("coefficients", "field"):
                attrs = dict(self.attrs)
            elif name == "singular_values" and "units" in self.attrs:
                attrs["units"] = self.attrs["units"]
            along = (self.along,) if self.along else ()
            variables[name] = xr.Variable(along + dims, data[name], attrs)
        if self.low_rank:
            coords = {**coords, "mode": np.arange(1, 1 + data["singular_values"].shape[-1])}
        return xr.Dataset(variables, coords, self.global_attrs)

    @property
    def global_attrs(self) -> dict[str, Any]:
        """The attributes of a dataset that has just been started."""
        return {
            "dorkdask_format": FORMAT,
            "dorkdask_status": "running",
            "dorkdask_variable": self.name,
            "dorkdask_rows": json.dumps(list(self.rows)),
            "dorkdask_columns": self.columns,
            "dorkdask_along": self.along or "",
            "dorkdask_settings": json.dumps(self.settings),
            "dorkdask_versions": _versions(),
            "dorkdask_notes": "[]",
        }
